"""What the steps so far contribute to the next step of a model with memory.

In each step the integrand g is a polynomial through its values at the `NODES`. For a state of order alpha,
g is its rate, and Caputo's equation is the Volterra equation

    x(t) = x(0) + 1/Gamma(alpha) * integral from 0 to t of (t - s)^(alpha - 1) g(s) ds.

Product integration takes that integral of the polynomials exactly. In units of a step, from its start,

    1/Gamma(alpha) * integral from 0 to u of (u - s)^(alpha - 1) s^m ds = m! u^(m + alpha) / (m + alpha)!.

For a delay line, g is its source, and the method of steps reads w(t) = g(t - tau) from the same polynomials.
Either way, the values at a step's nodes are `known` + `weights` @ g, where g are the step's own values.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from tbopt.common.arrays import Array
from tbopt.model import Model
from tbopt.trajectory.nodes import interpolation, powers, radau

# Radau's points make a step stable however stiff the model is. With seven, the states have degree 7.
NODES, NODE_WEIGHTS = radau(7)
STARTING_NODES = np.append(0.0, NODES)
_POWERS = np.arange(len(NODES))
# From values at the nodes to the coefficients of powers of the time since a step's start, and since its end.
_FROM_START, _FROM_END = (np.linalg.inv(np.vander(NODES - origin, increasing=True)) for origin in (0, 1))
# So many of its lengths after a step's start, Radau's own rule has the kernel to 1e-10. Further on, the exact
# formula would lose more than that to cancellation.
_FAR = 2.0


class Past:
    """The steps of some runs that share their times. Values are (runs, nodes, states).

    `before` gives the lines' sources (runs, times, lines) at times (times, lines) before the start.
    """

    def __init__(self, model: Model, initial: Array, before: Callable[[Array], Array], beside: float) -> None:
        self._memory, self._before, self._beside = model.memory, before, beside
        orders = self._memory.orders
        self._fractional = {alpha: np.flatnonzero(orders == alpha) for alpha in set(orders.tolist()) - {1.0}}
        self._initial = self.last = initial
        self.count, self.edges = 0, np.zeros(2)
        self._values = np.zeros((len(initial), 1, len(NODES), model.nx))
        self._unit_weights = np.array([_within_a_step(alpha) for alpha in orders.tolist()])

    def add(self, end: float, states: Array, integrands: Array) -> None:
        """Keep a step up to `end`, with its values of g."""
        if self.count == self._values.shape[1]:
            self._values = np.concatenate([self._values] * 2, axis=1)
            self.edges = np.append(self.edges, np.zeros(self.count))
        self._values[:, self.count], self.edges[self.count + 1] = integrands, end
        self.count, self.last = self.count + 1, states[:, -1]

    def next_step(self, length: float) -> tuple[Array, Array]:
        """For a step of this length: `known` at its start and nodes, and `weights` (states, nodes, nodes)."""
        times = self.edges[self.count] + length * STARTING_NODES
        known = np.repeat(self.last[:, None], len(times), axis=1)
        weights = self._unit_weights * (length**self._memory.orders)[:, None, None]
        for alpha, states in self._fractional.items() if self.count else ():
            kernel = self._kernel(alpha, times[1:]).reshape(len(NODES), -1)
            values = self._values[:, : self.count, :, states].reshape(len(known), kernel.shape[1], -1)
            known[:, 1:, states] = self._initial[:, None, states] + kernel @ values
        if self._memory.lines:
            lines = self._memory.columns
            known[:, :, lines], weights[lines] = self._delayed(times, length)
        return known, weights

    def _kernel(self, alpha: float, times: Array) -> Array:
        """(times, steps, nodes): the weights of the earlier values of g in the Volterra integral."""
        edges = self.edges[: self.count + 1]
        lengths = np.diff(edges)
        since_end = (times[:, None] - edges[1:]) / lengths
        weights = (since_end[:, :, None] + (1 - NODES)) ** (alpha - 1) * (NODE_WEIGHTS / math.gamma(alpha))
        near = since_end < _FAR - 1
        weights[near] = _moments(alpha, since_end[near] + 1) @ _FROM_START
        weights[near] -= _moments(alpha, since_end[near]) @ _FROM_END
        return np.asarray(weights * lengths[:, None] ** alpha)

    def _delayed(self, times: Array, length: float) -> tuple[Array, Array]:
        """The lines' `known` and `weights`. Only a step that is longer than a delay has any of the latter."""
        then, start = times[:, None] - self._memory.delays, times[0]
        # Where a source jumps, each end of the step takes its own side.
        inside = then + min(self._beside, length * NODES[0]) * (1 - 2 * STARTING_NODES[:, None])
        inside[0] = np.minimum(inside[0], start)
        edges = np.append(self.edges[: self.count + 1], start + length)
        steps = np.maximum(edges.searchsorted(inside) - 1, 0)
        shares = (then - edges[steps]) / (edges[steps + 1] - edges[steps])
        basis = (powers(shares.ravel(), len(NODES)) @ interpolation(NODES)).reshape(*shares.shape, -1)
        early, own = inside <= 0, (steps == self.count) & (inside > 0)
        sources = self._values[..., self._memory.columns].swapaxes(2, 3)
        stored = sources[:, np.minimum(steps, self.count - 1), np.arange(then.shape[1])]
        known = (stored * (basis * ~(early | own)[:, :, None])).sum(axis=3)
        if early.any():
            known = np.where(early, self._before(inside), known)
        return known, (basis * own[:, :, None])[1:].swapaxes(0, 1)


def _moments(alpha: float, times: Array) -> Array:
    """(times, powers): the fractional integral of each power of s."""
    return np.asarray(times[:, None] ** (_POWERS + alpha) * _moment_factors(alpha))


@cache
def _moment_factors(alpha: float) -> Array:
    return np.array([math.factorial(m) / math.gamma(m + alpha + 1) for m in range(len(NODES))])


def _within_a_step(alpha: float) -> Array:
    return _moments(alpha, NODES) @ _FROM_START
