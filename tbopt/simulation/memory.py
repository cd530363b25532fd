"""Adaptive integration of a model with delays or fractional orders, as its equations are written.

Each step solves X = known + weights @ g(X) at the nodes by Newton's method, with the terms of `past`. Its
error is estimated from d, by which the polynomial through g at the nodes misses g at the step's start:

    error = h^alpha |d| / 50 / (1 + h^alpha |dg/dx|) * min(1, h/H)^(1 - alpha).

The 50 is about the ratio of d to the largest integral of that miss, and the divisor allows for a stiff state,
which forgets an error within the step. The last factor is the share of it that a fractional state remembers
after a time H. It keeps the steps from shrinking for ever where x starts off as t^alpha. The rule is our own.

Several runs that differ in their numbers, but not in their delays, orders or breaks, share their steps.
"""

from typing import NamedTuple

import casadi
import numpy as np

from tbopt.common.arrays import EXTINCT, TINY, Array, finite_or_zero, midpoints
from tbopt.common.deadline import overdue
from tbopt.model import Batch, Model, Point, per_model
from tbopt.simulation.explicit import INTEGRAL_MARGIN, negligible_integrals
from tbopt.simulation.newton import Step, newton_step
from tbopt.simulation.past import NODE_WEIGHTS, NODES, STARTING_NODES, Past
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.nodes import interpolation, merge, powers

_AT_THE_START = (powers(np.zeros(1), len(NODES)) @ interpolation(NODES))[0]
_MISS_OVER_ERROR, _OF_A_SOURCE = 50, 5
# H, and the shortest step, as shares of the horizon.
_REMEMBERED_FOR, _SHORTEST_STEP = 1e-2, 1e-12
# The next step aims a little below the tolerance, and its length stays within these factors of the last.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.1, 4.0
# Newton's method goes on to this share of the tolerance. A step in which it takes longer is too long.
_NEWTON_SHARE, _MOST_ITERATIONS = 0.03, 25
# An iteration is slow if it leaves this share of the error.
_SLOW = 0.05
# More runs than this begin without the exact Jacobian. Iterations are then more, but far cheaper.
_MOST_EXACT_RUNS = 8
# Steps beyond those that the stops force. Each step of a fractional model sums over all before it.
MOST_STEPS = 20_000
# A fractional state is a sum over its past, and has no digits of its own below this share of its peak.
_OF_THE_PEAK = 1e-4
# Any other keeps its digits however small it is, except in a step below this share of the run.
_SHORT_STEP = 1e-5
# The ratio of two units must not overflow.
_SMALLEST_UNIT = 1e-200
_ROUNDING = 100 * np.finfo(float).eps
# A jump is felt in a higher derivative after each delay. It is stepped on so many times, at so many stops.
_ECHOES, _MOST_ECHOES = 4, 1_000
# A control's jump has such echoes if it is this share of its size.
_LOUD_JUMP = 1e-3


class Steps(NamedTuple):
    """The `states` (steps, nodes, runs, states) between `edges`, and the `totals` (runs, integrals).

    The last edge is before the horizon if some run broke down, or the time ran out.
    """

    edges: Array
    states: Array
    totals: Array

    @property
    def values(self) -> Array:
        """(steps, nodes, columns), with the runs side by side."""
        return self.states.reshape(len(self.edges) - 1, len(STARTING_NODES), -1)

    @property
    def curve(self) -> Piecewise:
        return Piecewise.through(self.edges, STARTING_NODES, self.values)


def stepped(
    model: Model,
    policy: Policy,
    edges: Array,
    parameters: Array,
    initial: Array,
    floors: Array,
    tolerance: float,
    resolution: float | None,
    most_steps: int = MOST_STEPS,
) -> Steps:
    """Run `policy` from each row of `initial` with that row of `parameters`, stopping at all `edges`.

    Below its entry of `floors`, a state's error may be absolute. The lines' initial values are not used.
    """
    stops, horizon = _with_echoes(model, policy, edges), policy.horizon
    stepper = _Stepper(model, policy, parameters, initial, floors, tolerance, resolution)
    pieces, modes = policy.curve.piece_of(midpoints(stops)), model.modes_between(stops, policy.decisions)
    now, length, allowed = 0.0, horizon, most_steps + len(stops)
    with np.errstate(all="ignore"):
        for stop, piece, mode in zip(stops[1:], pieces, modes, strict=True):
            while now < stop and length >= _SHORTEST_STEP * horizon and len(stepper.kept) < allowed:
                parts = np.ceil((stop - now) / length)
                end = now + (stop - now) / parts if parts > 1 else stop
                excess = np.inf if overdue() else stepper.attempt(now, end, piece, mode)
                factor = np.clip(
                    _SAFETY * (excess + TINY) ** (-1 / len(STARTING_NODES)), _LEAST_FACTOR, _MOST_FACTOR
                )
                if excess <= 1:
                    # A step that a stop cut short says nothing against a longer one.
                    now, length = end, max((end - now) * factor, length if parts == 1 and factor > 1 else 0)
                else:
                    # At a singular point the error falls far more slowly than the order says.
                    length = (end - now) * max(factor**3, _LEAST_FACTOR)
            if now < stop:
                break
    states = np.reshape(stepper.kept, (-1, len(initial), len(STARTING_NODES), model.nx)).swapaxes(1, 2)
    return Steps(stepper.past.edges[: len(states) + 1], states, stepper.totals)


def _with_echoes(model: Model, policy: Policy, edges: Array) -> Array:
    """Add the times at which the delays repeat an edge, and further repeats of the real jumps."""
    delays, horizon = np.unique(model.memory.delays), policy.horizon
    rounding = model.same_break(horizon)
    inner = policy.edges[1:-1]
    loud = (np.abs(policy(inner) - policy(inner, from_left=True)) > _LOUD_JUMP * policy.sizes()).any(axis=1)
    jumps = np.concatenate([[0.0], inner[loud], model.break_times(horizon, policy.decisions)])
    marks = np.append(policy.edges, model.forcing_edges(horizon, policy.decisions))
    edges = merge(edges, np.add.outer(marks, delays).ravel(), rounding)
    for _ in range(_ECHOES):
        jumps = merge(edges[[0, -1]], np.add.outer(jumps, delays).ravel(), rounding)[1:-1]
        if len(jumps) > _MOST_ECHOES:
            break
        edges = merge(edges, jumps, rounding)
    return edges


class _Stepper:
    """Takes the steps. `kept` has the states (runs, STARTING_NODES, states) of each."""

    def __init__(
        self,
        model: Model,
        policy: Policy,
        parameters: Array,
        initial: Array,
        floors: Array,
        tolerance: float,
        resolution: float | None,
    ) -> None:
        self._model, self._policy, self._tolerance, self._resolution = model, policy, tolerance, resolution
        self._parameters, self._floors = np.repeat(parameters, len(STARTING_NODES), axis=0), floors
        self._rates, self._slopes = _integrands(model)
        named = (
            *zip(model.parameter_names, parameters.T, strict=True),
            *zip(model.problem.states, initial.T, strict=False),
        )
        numbers = {name: values[:, None] for name, values in named}
        self.past = Past(
            model, initial, lambda times: model.memory.before(times, numbers), model.beside(policy.horizon)
        )
        self.kept: list[Array] = []
        self._exact = len(initial) <= _MOST_EXACT_RUNS
        self.totals = np.zeros((len(initial), model.all_integrands.numel()))
        self._integral_sizes = self.totals + negligible_integrals(model, policy)
        self._peaks, self._own = np.abs(initial), np.arange(model.nx) < len(model.problem.states)

    def attempt(self, start: float, end: float, piece: int, modes: Array) -> float:
        """Try a step, and keep it if the result, which is its error over the tolerance, is at most 1."""
        model, policy, length = self._model, self._policy, end - start
        times, runs = start + length * STARTING_NODES, len(self.totals)
        controls = policy.curve.in_pieces(np.array([piece]), times[None])[0].clip(policy.lower, policy.upper)
        point = Point(
            np.tile(times, runs), (), np.tile(controls, (runs, 1)), self._parameters, policy.horizon, modes
        )
        known, weights = self.past.next_step(length)
        fractional, is_short = model.memory.orders < 1, length < _SHORT_STEP * policy.horizon
        floors = self._floors * (fractional | is_short) + _OF_THE_PEAK * self._peaks * fractional + EXTINCT
        if (solved := self._newton(point, known, weights, floors)) is None:
            # A failure in so short a step shows states that are stiff together.
            self._exact |= length < _REMEMBERED_FOR * policy.horizon
            return np.inf
        states, values, own_rates, sizes = solved
        misses = np.abs(values[:, 0] - _AT_THE_START @ values[:, 1:]) / _MISS_OVER_ERROR
        orders, brief = model.memory.orders, min(1.0, length / (_REMEMBERED_FOR * policy.horizon))
        # A source is read between its nodes, and its error counts for as long as it lasts.
        reach = np.where(
            self._own,
            length**orders / (1 + length**orders * own_rates) * brief ** (1 - orders),
            _OF_A_SOURCE * brief,
        )
        integrands = values[:, 1:, model.nx :]
        integral_sizes = np.maximum(self._integral_sizes, policy.horizon * np.abs(integrands).max(axis=1))
        of_integrals = INTEGRAL_MARGIN * length * misses[:, model.nx :] / integral_sizes
        excess = max((misses[:, : model.nx] * reach / sizes).max(), of_integrals.max()) / self._tolerance
        if self._resolution:
            tails = np.abs(interpolation(STARTING_NODES)[-1] @ states) / 2 ** len(NODES[1:]) / sizes
            excess = max(excess, (tails * brief).max() / self._resolution)
        if not excess <= 1:
            return excess if excess > 1 else np.inf
        self.past.add(end, states, values[:, 1:, : model.nx])
        self.kept.append(states)
        self.totals += length * (NODE_WEIGHTS @ integrands)
        self._peaks = np.maximum(self._peaks, np.abs(states).max(axis=1))
        self._integral_sizes = integral_sizes
        return float(excess)

    def _newton(
        self, point: Point, known: Array, weights: Array, floors: Array
    ) -> tuple[Array, Array, Array, Array] | None:
        """The states, g and the integrands, how fast each state decays by itself, and the states' sizes."""
        nx, states = self._model.nx, known.copy()
        # The first guess is that nothing moves. Of a fractional state, `known` alone would be far off.
        states[:, 1:] = np.where(self._own | weights.any(axis=(1, 2)), known[:, :1], known[:, 1:])
        before, step = np.inf, None
        for _ in range(_MOST_ITERATIONS):
            point = point._replace(x=states)
            values = self._rates(*point)[0].reshape(*states.shape[:2], -1)
            if not np.isfinite(values).all():
                return None
            if step is None:
                step, own_rates, noise = self._linearised(point, weights)
            sizes = np.maximum(np.abs(states), np.abs(values[:, :, :nx]) * ~self._own).max(axis=1) + floors
            sizes += noise / self._tolerance
            residual = known[:, 1:] + np.einsum("sij,rjs->ris", weights, values[:, 1:, :nx]) - states[:, 1:]
            # The solve's rounding must not fill a compartment that is empty.
            change = step(residual) * (residual.any(axis=1) | states.any(axis=1))[:, None]
            error = (np.abs(change) / sizes[:, None]).max()
            if error <= max(_NEWTON_SHARE * self._tolerance, _ROUNDING):
                return states, values, own_rates, sizes
            states[:, 1:] += change
            # The Jacobian is renewed where the iteration is slow.
            before, step = error, None if self._exact and error > _SLOW * before else step
        return None

    def _linearised(self, point: Point, weights: Array) -> tuple[Step, Array, Array]:
        """Newton's step, and for each run and state its own rate of decay and what rounding leaves in it."""
        (rows, columns), (runs, _, nx) = self._slopes.pattern(0), point.x.shape
        entries = finite_or_zero(self._slopes(*point)[0]).reshape(runs, len(STARTING_NODES), -1)[:, 1:]
        own_rates, flows = np.zeros((2, runs, nx))
        own_rates[:, rows[rows == columns]] = np.maximum(-entries[:, :, rows == columns].max(axis=1), 0.0)
        np.add.at(flows.T, rows, np.abs(entries[:, -1] * point.x[:, -1, columns]).T)
        reach = np.abs(weights[:, -1]).sum(axis=1)
        noise = _ROUNDING * flows * np.where(self._own, reach / (1 + reach * own_rates), 1.0)
        # In each state's own unit, the rounding of a large one does not swamp a tiny one.
        units = np.abs(point.x).max(axis=1, keepdims=True)
        units = np.where(units > 0, np.maximum(units, _SMALLEST_UNIT), self._floors + _SMALLEST_UNIT)
        step = newton_step(
            weights, entries * units[..., columns] / units[..., rows], rows, columns, self._exact
        )
        return lambda residual: units * step(residual / units), own_rates, noise


@per_model
def _integrands(model: Model) -> tuple[Batch, Batch]:
    """g beside the model's `all_integrands`, and the Jacobian of g."""
    own = casadi.vcat([model.dynamics[: len(model.problem.states), :], model.sources])
    values = casadi.densify(casadi.vcat([own, model.all_integrands]))
    return Batch("g", model.point, [values]), Batch("dg", model.point, [casadi.jacobian(own, model.point.x)])
