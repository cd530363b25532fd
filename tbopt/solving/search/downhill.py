"""Taking several screened policies downhill at once, to one start in each distinct valley.

This is the method of multipliers (Nocedal and Wright 2006, section 17.4). For each penalty rho in turn,
`descent` lowers the augmented Lagrangian of `shooting`, and the multipliers m then follow the excesses c:

    m <- max(0, m + rho * c),  without the max for an equality.

Every iterate is a true simulation of a step policy, so a descent cannot lose its way as a collocation can
from a poor start. It only needs to get near the bottom: the method does the rest.

Points are (starts, steps*controls + 1): a step policy's values and then its horizon, in units of the box.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbopt.arrays import Array, Indices, Mask
from tbopt.solving.search.descent import Descent
from tbopt.solving.search.landscape import ALONG_A_LINE, Landscape, has_ridge, squared_distances
from tbopt.solving.search.screen import TrialPolicy
from tbopt.solving.search.shapes import HORIZON_RANGE
from tbopt.solving.search.shooting import Shooting

# Steps of the descent at each penalty. The method does the rest.
_MOST_STEPS = 25
# With constraints, the descent is repeated with new multipliers and a steeper penalty each time.
_PENALTIES = (30.0, 120.0, 500.0)
# Two starts this close, in their horizons and in the root mean square, have met. The worse one stops.
_MET = 0.05
# The most Runge-Kutta steps within a step of the screen. Only policies far from any optimum need more.
_MOST_SUBSTEPS = 8
# Runge-Kutta steps over the horizon, beyond which a descent would cost more than it saves.
_MOST_EXPLICIT_STEPS = 1_024
# Without a descent, ridges are looked for among this many starts.
_MOST_WITHOUT_DESCENT = 3
# The merit is close to the objective's logarithm until that has fallen by this factor from the best so far.
_LOGARITHMIC_RANGE = 10


class Heat(NamedTuple):
    """One descent in a race: its penalty, its most steps, and how many of the best go on to the next."""

    penalty: float
    steps: int
    survivors: int


class Bottom(NamedTuple):
    """Where a descent has ended. Its `merit` allows for what mending the constraints would cost."""

    values: Array
    horizon: float
    merit: float


def can_descend(landscape: Landscape) -> bool:
    screen = landscape.screen
    affordable = not screen.stiff and screen.most_substeps * len(screen.middles) <= _MOST_EXPLICIT_STEPS
    return affordable and not screen.deadline.passed and bool(landscape.model.controls.movable.any())


def downhill(landscape: Landscape, starts: Sequence[TrialPolicy]) -> list[TrialPolicy]:
    """One trial for each valley that the `starts` lie in, the best first. The screen's deadline applies."""
    screen = landscape.screen
    ends = MethodOfMultipliers(landscape).ends(starts) if can_descend(landscape) else []
    if ends := [end for end in ends if np.isfinite(end.objective)]:
        return ends
    kept: list[TrialPolicy] = []
    for start in starts[:_MOST_WITHOUT_DESCENT]:
        if all(landscape.ridge_between(screen.policy(start), screen.policy(other)) for other in kept):
            kept.append(start)
    return kept


class MethodOfMultipliers:
    """Among `patterns`, near starts have not met until the same values are at their bounds, and a limit at
    all times is taken to bind for moments only.
    """

    def __init__(self, landscape: Landscape, *, patterns: bool = False) -> None:
        self._patterns = patterns
        model, screen, box = landscape.model, landscape.screen, landscape.box
        self._screen, self._deadline, self._shape = screen, screen.deadline, (len(screen.middles), model.nu)
        substeps, scale = min(screen.most_substeps, _MOST_SUBSTEPS), landscape.scale / _LOGARITHMIC_RANGE
        self._shooting = Shooting(
            model, screen.shares, substeps, scale, screen.constraint_scales, momentary=patterns
        )

        def flat(controls: Array, horizon: float) -> Array:
            return np.append(np.broadcast_to(controls, self._shape), horizon)

        shortest, longest = model.durations
        self._units = flat(box.units, box.horizon)
        self._low = flat(model.controls.lower, max(shortest, box.horizon / HORIZON_RANGE)) / self._units
        self._high = flat(model.controls.upper, longest) / self._units
        # Long and short steps then have gradients of one size, and the horizon is like one more control.
        self._metric = flat(1 / np.diff(screen.shares)[:, None], 1.0) / len(screen.middles)
        self._penalties = _PENALTIES if model.constrained else _PENALTIES[:1]

    def ends(self, starts: Sequence[TrialPolicy]) -> list[TrialPolicy]:
        """Where the starts end, the best first, leaving out each that no ridge parts from a better one."""
        points = np.array([np.append(trial.values, trial.horizon) for trial in starts]) / self._units
        heats = [Heat(penalty, _MOST_STEPS, len(starts)) for penalty in self._penalties]
        points, _, multipliers = self._race(points, heats)
        if not len(points):
            return []

        kept: list[int] = []
        for i in range(len(points)):
            ridges = (self._ridge_between(points[i], points[j], multipliers[j]) for j in kept)
            if not self._deadline.passed and all(ridges):
                kept.append(i)
        ends = points[kept] * self._units
        return self._screen.run(ends[:, :-1].reshape(len(kept), *self._shape), ends[:, -1])

    def bottoms(
        self, values: Sequence[Array], horizons: Array | float, heats: Sequence[Heat]
    ) -> list[Bottom]:
        """The winners among some step policies, the best first."""
        points = np.column_stack([np.reshape(values, (len(values), -1)), horizons + np.zeros(len(values))])
        points, merits, _ = self._race(points / self._units, heats)
        return [
            Bottom(end[:-1].reshape(self._shape), float(end[-1]), float(merit))
            for end, merit in zip(points * self._units, merits, strict=True)
        ]

    def _race(self, points: Array, heats: Sequence[Heat]) -> tuple[Array, Array, Array]:
        """The points, merits and multipliers of those that come through all heats, the best first."""
        least = self._shooting.least_multipliers
        multipliers, merits = np.zeros((len(points), len(least))), np.zeros(len(points))
        for heat in heats:
            points, merits, alive = self._descend(points, multipliers, heat)
            best = np.flatnonzero(alive)[np.argsort(merits[alive])][: heat.survivors]
            points, merits, multipliers = points[best], merits[best], multipliers[best]
            if not len(best):
                break
            _, _, excesses = self._shooting(points * self._units, multipliers, heat.penalty)
            multipliers = np.maximum(multipliers + heat.penalty * excesses, least)
        return points, merits, multipliers

    def _descend(self, points: Array, multipliers: Array, heat: Heat) -> tuple[Array, Array, Mask]:
        """The new points, their merits, and which are still alive: finite, and not met by a better one."""

        def function(own: Indices, at: Array) -> tuple[Array, Array]:
            merits, slopes, _ = self._shooting(at * self._units, multipliers[own], heat.penalty)
            slopes *= self._units * self._metric
            held = self._screen.held(slopes[:, :-1].reshape(len(own), *self._shape))
            return merits, np.column_stack([held.reshape(slopes[:, :-1].shape), slopes[:, -1]])

        descent, alive = Descent(function, points, self._low, self._high), np.ones(len(points), bool)
        for _ in range(heat.steps):
            if not descent.active.any() or self._deadline.passed:
                break
            descent.step()
            behind = (descent.values[:, None] > descent.values) & alive
            met_better = np.asarray((behind & self._have_met(descent.points)).any(axis=1))
            descent.stop(met_better)
            alive = alive & ~met_better
        return descent.points, descent.values, alive & np.isfinite(descent.values)

    def _have_met(self, points: Array) -> Mask:
        """(starts, starts) whether each two have."""
        horizons = points[:, -1]
        met = squared_distances(points) < _MET**2 * points.shape[1]
        if self._patterns:
            met &= squared_distances(1.0 * (points >= self._high) - (points <= self._low)) == 0
        return np.asarray(met & (np.abs(horizons[:, None] - horizons) < _MET))

    def _ridge_between(self, point: Array, better: Array, multipliers: Array) -> bool:
        line = (point + ALONG_A_LINE[:, None] * (better - point)) * self._units
        merits = self._shooting(line, np.tile(multipliers, (len(line), 1)), self._penalties[0])[0]
        return has_ridge(np.nan_to_num(merits, nan=np.inf))
