"""Taking several step policies downhill at once, by scaled gradient projection.

    x <- the point within the bounds and the `budgets` that is nearest to x - scaling * gradient

A variable's scaling is a step length |s|/|y|, from its latest moves s and changes y of the gradient, as in
the method of Barzilai and Borwein. Each has its own, since a large province's programme and a small one's
differ by orders of magnitude. A step is taken if it lowers the merit of `stepping`, and is otherwise
shortened. Other constraints are left to the method of multipliers (Nocedal and Wright 2006, section 17.4):
for each penalty rho in turn the merit is lowered, and the multipliers m then follow the excesses c,

    m <- max(0, m + rho * c),  without the max for an equality.

Every iterate is a true simulation, so a descent cannot lose its way as a collocation can from a poor start.
It only needs to get near the minimum: the method does the rest.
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

# A smaller gain in merit is no progress. It is about the screen's own error.
LEAST_GAIN = 1e-4
# It stands for an infinite slope, as of a root at 0, and its square does not overflow.
_STEEPEST_SLOPE = 1e10
# A gradient is the work of so many runs, and NumPy's part of a step is this much.
_RUNS_IN_A_GRADIENT, _WORK_OF_A_STEP = 4, 2e5


@dataclass(frozen=True)
class _Tuning:
    # The rho in turn. A mild one first lets a start cross to the best side.
    penalties: tuple[float, ...] = (10.0, 50.0, 300.0)
    mild_penalty: float = 30.0  # With a minimum's multipliers, this makes the merit nearly the Lagrangian.
    most_steps: int = 20  # Under each penalty.
    patience: int = 2  # A descent has converged after so many steps in a row without progress.
    first_step: float = 0.3  # As a share of a variable's range.
    longest_step: float = 0.35  # Likewise. It keeps a start in its own basin.
    backtracking: float = 3  # A refused step divides the scaling by this.
    forgetting: float = 0.2  # The sums of s^2 and y^2 fall by this factor at each step.
    pooling: float = 0.1  # This share of the mean of its control's sums is added to steady a variable's.
    first_weight: float = 1e-6  # The first step's weight in the sums, which the first real move outweighs.
    # A refused step may have hit the wall of a penalty, whose slope says nothing of the ground before it. So
    # its change of the gradient counts as at most this many times the gradient.
    most_steepening: float = 2
    same_point: float = 0.05  # Policies this close, in the root mean square and the horizon, coincide.
    same_if_weak: float = 0.15  # Weak or brief efforts must be within this share of their own size,
    always_same: float = 0.005  # or else within this share of the range.
    logarithmic_range: float = 10  # The merit is like log(objective) until that has fallen by this factor.


_TUNING = _Tuning()


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a descent has ended. Its `merit` allows for what mending the constraints would cost."""

    variables: Array
    multipliers: Array
    merit: float


class Descent:
    """Gradient projection with fixed `substeps`. Patterns of the `switched` controls are told apart."""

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
        self._floors = np.where(by_excess(model.path.equal, model.end.equal), -np.inf, 0.0)
        scales = by_excess(*np.split(screen.constraint_scales, [len(model.path)]))
        self._weights = by_excess(shares, np.ones(len(model.end)))
        self._constants = landscape.scale / _TUNING.logarithmic_range, scales, self._weights, self._floors
        self._penalties = _TUNING.penalties[-1:] if self.budgets.enforced.all() else _TUNING.penalties

    def minima(self, starts: Array, deadline: Deadline, near: Minimum | None = None) -> list[Minimum]:
        """The ends of the descents, best first. Starts `near` a minimum begin with its multipliers."""
        multipliers = np.tile(near.multipliers if near else np.zeros(len(self._floors)), (len(starts), 1))
        scaling = np.tile(self.units**2 / self._grid.durations, (len(starts), 1))
        points, merits = self.budgets.projected(starts, scaling, self.low, self.high), np.zeros(0)
        for penalty in self._penalties[-2:] if near else self._penalties:
            points, merits, excesses = self._descended(points, multipliers, penalty, deadline)
            before, multipliers = multipliers, np.maximum(multipliers + penalty * excesses, self._floors)
            # The starts differ in their multipliers, so each is charged its multipliers times its excesses.
            charges = np.maximum(multipliers * excesses, 0.0) - (multipliers**2 - before**2) / (2 * penalty)
            merits += charges @ self._weights
            best = np.argsort(merits)[: np.isfinite(merits).sum()]
            points, merits, multipliers = points[best], merits[best], multipliers[best]
            if not len(best):
                break
        return list(map(Minimum, points, multipliers, merits.tolist()))

    def merits(self, policies: Array, near: Minimum, deadline: Deadline) -> Array:
        """The merits of `policies`, with the multipliers of a minimum `near` them."""
        deadline.spend(len(policies) * self._stepping.work)
        arguments = self._screen.arguments(policies)
        (merits,) = self._stepping.merit(*arguments, near.multipliers, _TUNING.mild_penalty, *self._constants)
        return np.fmin(merits[:, 0], np.inf)

    def ridge_between(self, worse: Minimum, better: Minimum, deadline: Deadline) -> bool:
        """The hill-valley test."""
        line = worse.variables + ALONG_A_LINE[:, None] * (better.variables - worse.variables)
        return has_ridge(self.merits(line, better, deadline))

    def coincide(self, points: Array, others: Array) -> Mask:
        """(points, others): whether each two are so close that one descent serves for both."""
        scale = np.sqrt(self._grid.durations / self._grid.owners[-1]) / self.units
        sizes = np.linalg.norm(((points - self._rest) * scale)[:, :-1], axis=1, keepdims=True)
        radius = np.clip(_TUNING.same_if_weak * sizes, _TUNING.always_same, _TUNING.same_point)
        close = squared_distances(points * scale, others * scale) < radius**2
        if self._switched.any():
            # They differ if a period is at a bound in only one of them.
            sides = [(1.0 * (x >= self.high) - (x <= self.low))[:, self._switched] for x in (points, others)]
            close &= squared_distances(*sides) == 0
        same_horizon = np.abs(points[:, -1:] - others[:, -1]) < _TUNING.same_point * self.units[-1]
        return np.asarray(close & same_horizon)

    def _descended(
        self, points: Array, multipliers: Array, penalty: float, deadline: Deadline
    ) -> Sequence[Array]:
        """Descend under one penalty, to the points, merits and excesses. A duplicate's merit is infinite."""
        points, units, durations = points.copy(), self.units, self._grid.durations
        merits, excesses, slopes = self._evaluated(points, multipliers, penalty, deadline)
        # The sums of s^2 and y^2, in units of the ranges and for each unit of time.
        moves = np.full(points.shape, _TUNING.first_weight * _TUNING.first_step**2)
        changes = _TUNING.first_weight * self._mean((slopes * units / durations) ** 2) + TINY
        damping, stalled = np.ones(len(points)), np.where(np.isfinite(merits), 0, _TUNING.patience)
        for _ in range(_TUNING.most_steps):
            active = np.flatnonzero(stalled < _TUNING.patience)
            if not len(active) or deadline.passed:
                break
            here, gradient = points[active], slopes[active]
            lengths = np.sqrt(self._pooled(moves[active]) / self._pooled(changes[active]))
            scaling = damping[active, None] * np.fmin(lengths, _STEEPEST_SLOPE) * units**2 / durations
            reach = damping[active, None] * _TUNING.longest_step * units
            box = np.maximum(self.low, here - reach), np.minimum(self.high, here + reach)
            trials = self.budgets.projected(here - scaling * gradient, scaling, *box)
            values, new_excess, new_slopes = self._evaluated(trials, multipliers[active], penalty, deadline)

            step = (trials - here) / units * np.isfinite(values)[:, None]
            change = (new_slopes - gradient) * units / durations * (step != 0)
            taken = values < merits[active]
            steepest = np.abs(gradient * units / durations).max(axis=1)
            steepening = np.abs(change).max(axis=1) / (steepest + TINY)
            change /= np.where(taken, 1.0, np.maximum(steepening / _TUNING.most_steepening, 1.0))[:, None]
            fading = np.where(self._mean(step**2) > 0, _TUNING.forgetting, 1.0)
            moves[active] = fading * moves[active] + step**2
            changes[active] = fading * changes[active] + change**2

            # A refused step counts with the gain that its slope predicted.
            gains = np.where(taken, merits[active] - values, np.abs((gradient * (trials - here)).sum(axis=1)))
            stalled[active] = np.where(gains < LEAST_GAIN, stalled[active] + 1, 0)
            factors = np.where(taken, _TUNING.backtracking, 1 / _TUNING.backtracking)
            damping[active] = np.minimum(damping[active] * factors, 1)
            better = active[taken]
            points[better], merits[better] = trials[taken], values[taken]
            excesses[better], slopes[better] = new_excess[taken], new_slopes[taken]
            overtaken = (self.coincide(points, points) & (merits[:, None] > merits)).any(axis=1)
            merits[overtaken], stalled[overtaken] = np.inf, _TUNING.patience
        return points, merits, excesses

    def _pooled(self, sums: Array) -> Array:
        return sums + _TUNING.pooling * self._mean(sums)

    def _mean(self, values: Array) -> Array:
        """For each variable, the mean over time among those of its control."""
        return np.asarray((values @ self._means)[:, self._grid.owners])

    def _evaluated(
        self, points: Array, multipliers: Array, penalty: float, deadline: Deadline
    ) -> Sequence[Array]:
        """The merits, the excesses c and the gradients."""
        deadline.spend(_RUNS_IN_A_GRADIENT * len(points) * self._stepping.work + _WORK_OF_A_STEP)
        arguments = self._screen.arguments(points)
        merits, excesses, slopes = self._stepping.slopes(*arguments, multipliers, penalty, *self._constants)
        slopes, places = np.nan_to_num(slopes.clip(-_STEEPEST_SLOPE, _STEEPEST_SLOPE)), self._grid.places
        by_step, by_horizon = np.split(slopes, [places.size], axis=1)
        by_step = by_step.reshape(len(points), -1, len(places))
        gradients = np.column_stack([self._grid.summed(np.swapaxes(by_step, 1, 2)), by_horizon.sum(axis=1)])
        return np.fmin(merits[:, 0], np.inf), excesses, gradients
