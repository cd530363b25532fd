"""One sweep: a control, the states and costates that it leads to, and the control law that they give.

Two measures say how far it is from a fixed point. Each is the largest over its variables.

    change          = sqrt(mean over time of (clip(law) - u)^2) / size of u,    for each control u
    relative_change = sum |new - old| / sum |new|,                        for each control, state and costate

The second, with sums over the grid, is that of Lenhart and Workman (2007). It shrinks with the relaxation's
share even far from the optimum, which the first does not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tbopt.checks import Candidate
from tbopt.common.arrays import TINY, Array
from tbopt.model import Model
from tbopt.sweep.control_law import LawOnGrid, control_law
from tbopt.sweep.passes import STAGES, Grid, Pass, backward, forward
from tbopt.trajectory import Piecewise, Policy

# Below this `change`, the corners of the law are taken to be those of the control.
_NEARLY_SETTLED = 0.01
# A control that is 0 throughout is measured against this share of its range.
_LEAST_SIZE = 1e-6


@dataclass(frozen=True, eq=False)
class Sweep:
    """One iterate. `totals` are the states beside the running cost so far; `objective` is minimised."""

    model: Model
    grid: Grid
    controls: Array
    totals: Pass
    states: Pass
    costates: Pass
    objective: float
    law: LawOnGrid

    @classmethod
    def of(cls, model: Model, grid: Grid, controls: Array) -> "Sweep":
        totals = forward(model, grid, controls)
        states = totals.columns(slice(model.nx))
        costates, terminal = backward(model, states, controls)
        law = control_law(model, grid, states.values, costates.values, controls)
        objective = float(totals.values[-1, -1, -1] + terminal)
        return cls(model, grid, controls, totals, states, costates, objective, law)

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.objective + self.costates.values[0].sum() + self.law.unclipped.sum()))

    @cached_property
    def clipped_law(self) -> Array:
        """The law within the bounds."""
        return self.model.controls.clip(self.law.unclipped)

    @cached_property
    def control_sizes(self) -> Array:
        """Each control's largest magnitude, or its range where that is less."""
        width = self.model.controls.widths
        size = np.maximum(np.abs(self.controls), np.abs(self.clipped_law)).max(axis=(0, 1))
        return np.where(width > 0, np.clip(size, _LEAST_SIZE * np.minimum(width, 1), width), 1.0)

    @cached_property
    def change(self) -> float:
        gaps = (self.clipped_law - self.controls).reshape(-1, self.model.nu)
        mean_squares = self.grid.weights.ravel() @ gaps**2 / self.grid.horizon
        return float((np.sqrt(mean_squares) / self.control_sizes).max())

    @cached_property
    def objective_size(self) -> float:
        """What the objective would be if no gains and losses cancelled."""
        cost = self.totals.values[:, :, -1]
        return float(np.abs(cost[:, 2] - cost[:, 0]).sum() + abs(self.objective - cost[-1, -1])) or TINY

    @cached_property
    def policy(self) -> Policy:
        return Policy.within(self._curve(self.law.unclipped), *self.model.controls.bounds)

    def _curve(self, unclipped: Array) -> Piecewise:
        """Parabolas through controls, but flat where all three lie past a bound, lest one swing back."""
        lower, upper = self.model.controls.bounds
        for bound, past in ((lower, unclipped <= lower), (upper, unclipped >= upper)):
            unclipped = np.where(past.all(axis=1, keepdims=True), bound, unclipped)
        return self.grid.curve(unclipped)

    def controls_at(self, nodes: Array) -> Array:
        """The controls at `nodes` of each step, with the corners that the three stages alone do not show."""
        lower, upper = self.model.controls.bounds
        corners = self._curve(self.law.unclipped).at_nodes(nodes).clip(lower, upper)
        unsettled = self.grid.curve(self.controls - self.clipped_law).at_nodes(nodes)
        if self.change > _NEARLY_SETTLED:
            corners = self.grid.curve(self.clipped_law).at_nodes(nodes)
        return np.asarray(np.clip(corners + unsettled, lower, upper))

    def relative_change(self, before: "Sweep") -> float:
        new, old = (
            np.concatenate([sweep.controls, sweep.states.values, sweep.costates.values], axis=2)
            for sweep in (self, before)
        )
        return float((np.abs(new - old).sum(axis=(0, 1)) / (np.abs(new).sum(axis=(0, 1)) + TINY)).max())

    def controls_on(self, grid: Grid) -> Array:
        """The controls on a finer grid, with their corners kept sharp."""
        past = np.where(self.controls == self.clipped_law, self.law.unclipped, self.controls)
        values = self._curve(past if self.finite and self.change <= _NEARLY_SETTLED else self.controls)
        return self.model.controls.clip(values.on(grid.edges, STAGES))

    def candidate(self) -> Candidate:
        """The law as the policy. The states and the objective are those of u, so the checks see any gap."""
        return Candidate(self.policy, self.states.curve, self.costates.curve, self.objective)
