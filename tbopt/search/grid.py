"""Step policies, as vectors of the numbers that can be chosen.

The steps are shares of the horizon, and have every edge of a hold period, so each such policy is one that the
user could apply. Its variables are each control's values in turn, one for each step or for each period, and
then the horizon. Arrays of policies are (policies, variables).
"""

import numpy as np

from tbopt.common.arrays import TINY, WHOLE_STEPS, Array, Mask, midpoints
from tbopt.model import Model
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.chain import Chain
from tbopt.trajectory.nodes import gauss, merge, spread, subdivide

# Enough to show when a measure starts or stops, and few enough for a descent to be cheap.
STEPS = 32
# A variable that is not meant to move still may, this much less easily than the others, if a chain needs it.
_LEAST_EASE = 1e-6


class StepGrid:
    """The steps of a policy, and the map between their values and its variables.

    Hold periods and pulses do not stretch with a free horizon, but `horizon` is then a guess anyway.

    Attributes:
        places: (controls, steps) the variable that each value is.
        owners: (variables,) the control of each, and one past the last control for the horizon.
        durations: (variables,) the share of the horizon for which each lasts.
    """

    def __init__(self, model: Model, horizon: float) -> None:
        self._model, self._horizon, controls = model, horizon, model.controls
        fixed = merge(controls.period_edges(horizon), model.forcing_edges(horizon))
        self._edges = subdivide(fixed, np.ceil(np.diff(fixed) / horizon * STEPS - WHOLE_STEPS))
        self.shares = self._edges / horizon
        self.middles, self.widths = midpoints(self.shares), np.diff(self.shares)
        changes = np.ones((model.nu, len(self.middles)), bool)
        for j in np.flatnonzero(~controls.continuous).tolist():
            changes[j, 1:] = np.diff(controls.period_of(j, self.middles * horizon, horizon)) > 0
        self._firsts = np.flatnonzero(changes)
        self.places = np.cumsum(changes).reshape(changes.shape) - 1
        self.owners = np.append(self._firsts // len(self.middles), model.nu)
        self.durations = np.append(self.summed(np.tile(self.widths, (model.nu, 1))), 1.0)

    def summed(self, by_step: Array) -> Array:
        """From (..., controls, steps) to the sum for each variable but the horizon."""
        return np.add.reduceat(by_step.reshape(*by_step.shape[:-2], -1), self._firsts, axis=-1)

    def spread(self, by_control: Array | Mask, of_horizon: float) -> Array:
        """(variables,) each control's entry for all its variables."""
        return np.asarray(np.append(by_control, of_horizon)[self.owners])

    def policies(self, values: Array, horizons: Array | float) -> Array:
        """The admissible policies nearest to `values` (policies, steps, controls)."""
        means = self.summed(np.swapaxes(values, 1, 2) * self.widths) / self.durations[:-1]
        return self.admissible(np.column_stack([means, horizons + np.zeros(len(values))]))

    def admissible(self, policies: Array) -> Array:
        """The nearest policies that keep the bounds and each `max_change`."""
        low, high = map(self.spread, self._model.controls.bounds, self._model.durations)
        return self.gradual(np.clip(policies, low, high), 1 / self.durations, low, high)

    def gradual(self, points: Array, scaling: Array, low: Array, high: Array) -> Array:
        """The nearest points within the bounds that keep each `max_change`.

        Each variable moves with its own `scaling`. A continuous control's values count as those at the
        middles of its steps.
        """
        controls, result = self._model.controls, np.clip(points, low, high)
        for j in controls.changes:
            own = self.owners == j
            spans = controls.spans(j, self.middles[: own.sum()])
            allowed = controls.allowed(j, np.outer(1 if controls.holds[j] else result[:, -1], spans))
            allowed = np.broadcast_to(allowed, (2, len(points), len(spans)))
            moves = np.diff(result[:, own], prepend=controls.baseline[j])
            too_fast = (np.array([-moves, moves]) > allowed).any(axis=(0, 2))
            targets, ease, lower, upper = (x[:, own] for x in np.broadcast_arrays(points, scaling, low, high))
            weights = 1 / np.maximum(ease / (ease.max(axis=1, keepdims=True) + TINY), _LEAST_EASE)
            for i in np.flatnonzero(too_fast):
                parabolas = -weights[i] * targets[i], weights[i], lower[i], upper[i]
                chain = Chain(*parabolas, allowed[0, i], allowed[1, i], controls.baseline[j].item())
                result[i, own] = chain.lowest()
        return result

    def nearest(self, policy: Policy) -> Array:
        """(variables,) the step policy nearest to any `policy`, such as that of a similar problem."""
        return np.asarray(self.policies(step_means(policy, self.shares)[None], policy.horizon)[0])

    def policy(self, variables: Array) -> Policy:
        values, horizon = variables[self.places.T], variables[-1]
        if (ramped := self._model.controls.limited & self._model.controls.continuous).any():
            return self._with_ramps(values, horizon, ramped)
        changes = np.append(True, (values[1:] != values[:-1]).any(axis=1))
        edges = np.append(self._edges[:-1][changes] * (horizon / self._horizon), horizon)
        return Policy(Piecewise(edges, values[changes][:, None]), *self._model.controls.bounds)

    def _with_ramps(self, values: Array, horizon: float, ramped: Mask) -> Policy:
        """The policy in which the `ramped` controls run straight from one step's middle to the next."""
        controls, shares = self._model.controls, subdivide(self.shares, np.full(len(values), 2))
        ends = np.repeat(values, 4, axis=0).reshape(-1, 2, len(ramped))
        for j in np.flatnonzero(ramped):
            corners = np.append(0.0, self.middles), np.append(controls.baseline[j], values[:, j])
            ends[:, :, j] = np.interp(np.column_stack([shares[:-1], shares[1:]]), *corners)
        edges = np.append(
            subdivide(self._edges, np.full(len(values), 2))[:-1] * (horizon / self._horizon), horizon
        )
        return Policy(Piecewise.through(edges, np.array([0.0, 1.0]), ends), *controls.bounds)


def step_means(policy: Policy, shares: Array) -> Array:
    """(steps, controls): the means of `policy` between `shares` of its horizon."""
    edges, (nodes, weights) = merge(shares, policy.edges / policy.horizon), gauss(3)
    values = policy(spread(edges, nodes).ravel() * policy.horizon)
    means = weights @ values.reshape(len(edges) - 1, len(nodes), -1)
    firsts = np.searchsorted(midpoints(edges), shares[:-1])
    return np.add.reduceat(means * np.diff(edges)[:, None], firsts) / np.diff(shares)[:, None]
