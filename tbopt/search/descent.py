"""Taking several step policies downhill at once, by scaled gradient projection.

    x <- the point within the bounds and the `budgets` that is nearest to x - ease * gradient

The ease of a variable is a step length |s|/|y|, from its latest moves s and changes y of the gradient, as in
the method of Barzilai and Borwein. Each has its own, since a large province's programme and a small one's
differ by orders of magnitude. A step is taken if it lowers the merit of `stepping`, and is otherwise
shortened. Other constraints are left to the method of multipliers (Nocedal and Wright 2006, section 17.4):
for each penalty rho in turn the merit is lowered, and the multipliers m then follow the excesses c,

    m <- max(0, m + rho * c),  without the max for an equality.

Every iterate is a true simulation, so a descent cannot lose its way as a collocation can from a poor start.
It only needs to get near the bottom: the method does the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbopt.common.arrays import TINY, Array, Mask
from tbopt.common.deadline import Deadline
from tbopt.search.budgets import Budgets
from tbopt.search.landscape import ALONG_A_LINE, Landscape, has_ridge, squared_distances
from tbopt.search.shapes import HORIZON_RANGE

# The penalties rho in turn, and the steps under each. A mild one first lets a start cross to the best side.
_PENALTIES, _MOST_STEPS = (10.0, 50.0, 300.0), 20
# With a minimum's multipliers, this rho makes the merit nearly the Lagrangian.
_MILD_PENALTY = 30.0
# As shares of a variable's range: the first step, and the longest, which keeps a start in its own valley.
_FIRST_STEP, _LONGEST_STEP = 0.3, 0.35
# A refused step divides the ease by this.
_BACKTRACKING = 3
# What is remembered of earlier steps falls by the first. A variable's sums have the second share of the mean
# of its control's added, which steadies them.
_MEMORY, _SHARED = 0.2, 0.1
# A refused step may have hit the wall of a penalty, whose slope says nothing of the ground before it. So its
# change of the gradient counts as at most this many times the gradient.
_MOST_STEEPENING = 2
# The sums begin with the first step's length, at so small a weight that the first real move outweighs it.
_FIRST_WEIGHT = 1e-6
# A start has arrived once so many steps in a row gain less than this, which is about the screen's own error.
_STEPS_WITHOUT_GAIN, _LEAST_GAIN = 2, 1e-4
# Two policies this close, in the root mean square and in their horizons, have met. The worse one stops.
_MET = 0.05
# Weak or brief efforts must be closer: within this share of their own size, or else the second of the range.
_MET_IF_WEAK, _ALWAYS_MET = 0.15, 0.005
# The merit is close to the objective's logarithm until that has fallen by this factor from the best so far.
_LOGARITHMIC_RANGE = 10
# It stands for an infinite slope, as of a root at 0, and its square does not overflow.
_STEEPEST = 1e10
# A gradient is the work of so many runs, and NumPy's part of a step is this much.
_RUNS_IN_A_GRADIENT, _WORK_OF_A_STEP = 4, 2e5


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a descent has ended. Its `merit` allows for what mending the constraints would cost."""

    variables: Array
    multipliers: Array
    merit: float


class Descent:
    """Two policies differ if a period of a `switched` control is at a bound in one of them alone."""

    def __init__(self, landscape: Landscape, substeps: int, switched: Mask | None) -> None:
        model, screen, box, grid = landscape.model, landscape.screen, landscape.box, landscape.screen.grid
        self._screen, self._stepping, self._grid = screen, screen.stepping(substeps), grid
        self._switched = grid.spread(np.zeros(model.nu) if switched is None else switched, 0.0) > 0
        self.budgets = Budgets(model, grid)
        self.units, self._rest = grid.spread(box.units, box.horizon), grid.spread(box.rest, 0.0)
        shortest, longest = model.durations
        self.low = grid.spread(model.controls.lower, max(shortest, box.horizon / HORIZON_RANGE))
        self.high = grid.spread(model.controls.upper, longest)
        alike = grid.owners[:, None] == np.arange(model.nu + 1)
        self._means = alike * grid.durations[:, None]

        def by_excess(path: Any, end: Any) -> Array:
            return np.append(np.broadcast_to(path, (2 * len(grid.middles), len(model.path))), end)

        # Under held controls a limit binds only for moments, and each of those counts in full.
        shares = np.tile(grid.widths, 2)[:, None] / 2 if model.controls.continuous.any() else 0.5
        self._least = np.where(by_excess(model.path.equal, model.end.equal), -np.inf, 0.0)
        scales = by_excess(*np.split(screen.constraint_scales, [len(model.path)]))
        self._weights = by_excess(shares, np.ones(len(model.end)))
        self._weighing = landscape.scale / _LOGARITHMIC_RANGE, scales, self._weights, self._least
        self._penalties = _PENALTIES[-1:] if self.budgets.kept.all() else _PENALTIES

    def minima(self, starts: Array, deadline: Deadline, near: Minimum | None = None) -> list[Minimum]:
        """The best first. Starts `near` a minimum begin with its multipliers, and a steeper penalty."""
        multipliers = np.tile(near.multipliers if near else np.zeros(len(self._least)), (len(starts), 1))
        ease = np.tile(self.units**2 / self._grid.durations, (len(starts), 1))
        points, merits = self.budgets.projected(starts, ease, self.low, self.high), np.zeros(0)
        for penalty in self._penalties[-2:] if near else self._penalties:
            points, merits, excesses = self._descended(points, multipliers, penalty, deadline)
            before, multipliers = multipliers, np.maximum(multipliers + penalty * excesses, self._least)
            # The starts differ in their multipliers, so they are compared by objective and priced excess.
            charges = np.maximum(multipliers * excesses, 0.0) - (multipliers**2 - before**2) / (2 * penalty)
            merits += charges @ self._weights
            best = np.argsort(merits)[: np.isfinite(merits).sum()]
            points, merits, multipliers = points[best], merits[best], multipliers[best]
            if not len(best):
                break
        return list(map(Minimum, points, multipliers, merits.tolist()))

    def merits(self, policies: Array, near: Minimum, deadline: Deadline) -> Array:
        """With the multipliers of a minimum."""
        deadline.spend(len(policies) * self._stepping.work)
        given = self._screen.arguments(policies)
        (merits,) = self._stepping.merit(*given, near.multipliers, _MILD_PENALTY, *self._weighing)
        return np.asarray(np.fmin(merits[:, 0], np.inf))

    def parted(self, one: Minimum, better: Minimum, deadline: Deadline) -> bool:
        """The hill-valley test."""
        line = one.variables + ALONG_A_LINE[:, None] * (better.variables - one.variables)
        return has_ridge(self.merits(line, better, deadline))

    def have_met(self, points: Array, others: Array) -> Mask:
        """(points, others) whether each two have."""
        scale = np.sqrt(self._grid.durations / self._grid.owners[-1]) / self.units
        sizes = np.linalg.norm(((points - self._rest) * scale)[:, :-1], axis=1, keepdims=True)
        near = np.clip(_MET_IF_WEAK * sizes, _ALWAYS_MET, _MET)
        met = squared_distances(points * scale, others * scale) < near**2
        if self._switched.any():
            sides = (1.0 * (own >= self.high) - (own <= self.low) for own in (points, others))
            met &= squared_distances(*(own[:, self._switched] for own in sides)) == 0
        return np.asarray(met & (np.abs(points[:, -1:] - others[:, -1]) < _MET * self.units[-1]))

    def _descended(
        self, points: Array, multipliers: Array, penalty: float, deadline: Deadline
    ) -> Sequence[Array]:
        """The points, their merits and their excesses. One that has met a better one has no merit."""
        points, units, durations = points.copy(), self.units, self._grid.durations
        merits, excesses, slopes = self._evaluated(points, multipliers, penalty, deadline)
        # The sums of s^2 and y^2, in units of the ranges and for each unit of time.
        moves = np.full(points.shape, _FIRST_WEIGHT * _FIRST_STEP**2)
        changes = _FIRST_WEIGHT * self._mean((slopes * units / durations) ** 2) + TINY
        boldness, idle = np.ones(len(points)), np.where(np.isfinite(merits), 0, _STEPS_WITHOUT_GAIN)
        for _ in range(_MOST_STEPS):
            if not len(own := np.flatnonzero(idle < _STEPS_WITHOUT_GAIN)) or deadline.passed:
                break
            here, gradient = points[own], slopes[own]
            moved, changed = (sums[own] + _SHARED * self._mean(sums[own]) for sums in (moves, changes))
            lengths = np.sqrt(moved / changed)
            ease = boldness[own, None] * np.fmin(lengths, _STEEPEST) * units**2 / durations
            reach = boldness[own, None] * _LONGEST_STEP * units
            box = np.maximum(self.low, here - reach), np.minimum(self.high, here + reach)
            trials = self.budgets.projected(here - ease * gradient, ease, *box)
            values, new_excesses, new_slopes = self._evaluated(trials, multipliers[own], penalty, deadline)

            step = (trials - here) / units * np.isfinite(values)[:, None]
            change = (new_slopes - gradient) * units / durations * (step != 0)
            taken = values < merits[own]
            steepening = np.abs(change).max(axis=1) / (
                np.abs(gradient * units / durations).max(axis=1) + TINY
            )
            change /= np.where(taken, 1.0, np.maximum(steepening / _MOST_STEEPENING, 1.0))[:, None]
            fading = np.where(self._mean(step**2) > 0, _MEMORY, 1.0)
            moves[own], changes[own] = fading * moves[own] + step**2, fading * changes[own] + change**2
            # A refused step counts with the gain that its slope predicted.
            gains = np.where(taken, merits[own] - values, np.abs((gradient * (trials - here)).sum(axis=1)))
            idle[own] = np.where(gains < _LEAST_GAIN, idle[own] + 1, 0)
            boldness[own] = np.minimum(boldness[own] * np.where(taken, _BACKTRACKING, 1 / _BACKTRACKING), 1)
            better = own[taken]
            points[better], merits[better] = trials[taken], values[taken]
            excesses[better], slopes[better] = new_excesses[taken], new_slopes[taken]
            overtaken = (self.have_met(points, points) & (merits[:, None] > merits)).any(axis=1)
            merits[overtaken], idle[overtaken] = np.inf, _STEPS_WITHOUT_GAIN
        return points, merits, excesses

    def _mean(self, values: Array) -> Array:
        """For each variable, the mean over time among those of its control."""
        return np.asarray((values @ self._means)[:, self._grid.owners])

    def _evaluated(
        self, points: Array, multipliers: Array, penalty: float, deadline: Deadline
    ) -> Sequence[Array]:
        """The merits, the excesses c and the gradients."""
        deadline.spend(_RUNS_IN_A_GRADIENT * len(points) * self._stepping.work + _WORK_OF_A_STEP)
        given = self._screen.arguments(points)
        merits, excesses, slopes = self._stepping.slopes(*given, multipliers, penalty, *self._weighing)
        slopes, places = np.nan_to_num(slopes.clip(-_STEEPEST, _STEEPEST)), self._grid.places
        by_step, by_horizon = np.split(slopes, [places.size], axis=1)
        by_step = by_step.reshape(len(points), -1, len(places))
        gradients = np.column_stack([self._grid.summed(np.swapaxes(by_step, 1, 2)), by_horizon.sum(axis=1)])
        return np.fmin(merits[:, 0], np.inf), excesses, gradients
