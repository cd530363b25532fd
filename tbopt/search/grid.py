"""Step policies, as vectors of the numbers that can be chosen.

The steps are shares of the horizon, and have every edge of a hold period, so each such policy is one that the
user could apply. Its variables are each control's values in turn, one for each step or for each period, and
then the horizon. Arrays of policies are (policies, variables).
"""

import numpy as np

from tbopt.common.arrays import WHOLE_STEPS, Array, Mask, midpoints
from tbopt.model import Model
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.nodes import gauss, merge, spread, subdivide

# Enough to show when a measure starts or stops, and few enough for a descent to be cheap.
STEPS = 32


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
        policies = np.column_stack([means, horizons + np.zeros(len(values))])
        return np.clip(policies, *map(self.spread, self._model.controls.bounds, self._model.durations))

    def nearest(self, policy: Policy) -> Array:
        """(variables,) the step policy nearest to any `policy`, such as that of a similar problem."""
        return np.asarray(self.policies(step_means(policy, self.shares)[None], policy.horizon)[0])

    def policy(self, variables: Array) -> Policy:
        values, horizon = variables[self.places.T], variables[-1]
        changes = np.append(True, (values[1:] != values[:-1]).any(axis=1))
        edges = np.append(self._edges[:-1][changes] * (horizon / self._horizon), horizon)
        return Policy(Piecewise(edges, values[changes][:, None]), *self._model.controls.bounds)


def step_means(policy: Policy, shares: Array) -> Array:
    """(steps, controls): the means of `policy` between `shares` of its horizon."""
    edges, (nodes, weights) = merge(shares, policy.edges / policy.horizon), gauss(3)
    values = policy(spread(edges, nodes).ravel() * policy.horizon)
    means = weights @ values.reshape(len(edges) - 1, len(nodes), -1)
    firsts = np.searchsorted(midpoints(edges), shares[:-1])
    return np.add.reduceat(means * np.diff(edges)[:, None], firsts) / np.diff(shares)[:, None]
