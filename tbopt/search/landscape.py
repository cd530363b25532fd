"""What the screened policies show of the objective: where it is low, and where ridges part its basins.

Policies are compared by an exact penalty function, in which `scale` is the size of the objective:

    merit = objective + _VIOLATION_PENALTY * scale * largest relative violation.

The hill-valley test (Ursem 1999, section 3.1) puts two policies a and b in different basins if, at some s of
`ALONG_A_LINE`,

    merit(a + s*(b - a)) > max(merit(a), merit(b)).

`has_ridge` asks this of every two points on the line, since a and b need not be minima yet.
"""

from functools import cached_property

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.method import Survey
from tbopt.model import Model
from tbopt.rewrites.memory import sketched
from tbopt.search.screen import Screen, TrialPolicy, is_stiff
from tbopt.search.shapes import (
    along_decisions,
    box_of,
    constants,
    random_shape,
    variations,
    without_absurd_values,
)
from tbopt.search.stepping import IMPLICIT
from tbopt.trajectory import Policy

# Breaking a limit by a tenth counts as much as the whole objective. Few limits have a larger multiplier.
_VIOLATION_PENALTY = 10.0
# A rise by less than this share of the objective may be the screen's own error.
_LEAST_RIDGE = 1e-4
# A state counts as fast growing if it grows by this factor within some run.
_FAST_GROWTH = 100.0
# A smaller relative violation, as of a total that is conserved, or a smaller squared distance is rounding.
_ROUNDING_LEVEL = 1e-9
# Where on the line between two policies a ridge is looked for.
ALONG_A_LINE = np.array([0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0])
# So many starts are simply the furthest from the others, since good trials tend to share one basin.
_FAR_STARTS = 2
# The levels of the survey's extreme policies. An interior-point method needs them inside the bounds.
_EXTREME_LEVELS = (0.95, 0.0, -0.95)
# The factors by which a free horizon is varied, which span a decade.
_HORIZON_FACTORS = (1.0, 0.3, 3.0)


class Landscape:
    """The policies screened so far. Without `thorough`, they are constants alone."""

    def __init__(self, model: Model, deadline: Deadline, *, thorough: bool) -> None:
        # Policies are screened on `model`, which is an ordinary one, and compared in the end on `exact`.
        self.exact, model = model, sketched(model)
        self.model, self.box = model, box_of(model)
        self.screen = Screen(model, self.box.horizon)
        self._trials: list[TrialPolicy] = []
        # Those of the trials at which the search's own descents have ended, the best first.
        self.minima: list[TrialPolicy] = []
        self._add_constants(deadline)
        if len(self._finite) < 2:
            # With nothing to compare, the explicit steps are taken to be at fault.
            self.screen.substeps = IMPLICIT
            self._add_constants(deadline)
        self.scale = self._objective_scale()
        if not (ranked := self.ranked):
            return
        grid = self.screen.grid
        if box := without_absurd_values(self.box, self.screen, ranked[0]):
            self.box = box
            self._add_constants(deadline)
        if thorough:
            self._add(variations(self.box, grid.middles), self.ranked[0].horizon, deadline)
        if model.controls.decided.any():
            self.screened(along_decisions(self.box, grid, self.ranked[0], model.controls.decided), deadline)

    def screened(self, policies: Array, deadline: Deadline) -> list[TrialPolicy]:
        """Simulate `policies`, and add their trials to the landscape."""
        trials = self.screen.run(policies, deadline)
        self._trials += trials
        return trials

    @property
    def ranked(self) -> list[TrialPolicy]:
        """The trials that have a merit, the best first."""
        return sorted((trial for trial in self._trials if np.isfinite(self.merit(trial))), key=self.merit)

    @property
    def _finite(self) -> list[TrialPolicy]:
        return [trial for trial in self._trials if np.isfinite(trial.objective)]

    @cached_property
    def survey(self) -> Survey:
        model, trials, paths = self.model, self._finite, len(self.model.path)
        own = len(self.exact.problem.states)
        fast_growing, violated = np.zeros(self.exact.nx, bool), np.ones(paths, bool)
        if trials:
            states = np.array([np.vstack([model.initial, trial.states]) for trial in trials])
            grown = (states > _FAST_GROWTH * np.minimum.accumulate(states, axis=1)).any(axis=(0, 1))
            fast_growing[:own] = np.logical_and(grown, (states > 0).all(axis=(0, 1)))[:own]
            violated[:] = np.array([trial.excesses[:paths] for trial in trials]).max(axis=0) > _ROUNDING_LEVEL
        extremes = tuple(map(self.constant, _EXTREME_LEVELS))
        feasible = any(trial.violation <= _ROUNDING_LEVEL for trial in trials)
        stiff = any(is_stiff(trial.substeps) for trial in self._trials)
        return Survey(self.box.high - self.box.low, fast_growing, violated, feasible, extremes, stiff)

    def merit(self, trial: TrialPolicy) -> float:
        return trial.objective + _VIOLATION_PENALTY * self.scale * trial.violation

    def policy(self, trial: TrialPolicy) -> Policy:
        return self.screen.grid.policy(trial.variables)

    def constant(self, level: float) -> Policy:
        return Policy.constant(self.box.values(np.full(self.model.nu, level)), self.box.horizon)

    def random_trials(self, random: np.random.Generator, deadline: Deadline) -> list[TrialPolicy]:
        """The trial of one random shape, or none if there is no time for it."""
        shape = random_shape(self.box, self.screen.grid.middles, random)
        return self._add(shape[None], random.choice(_HORIZON_FACTORS) * self.box.horizon, deadline)

    def diverse_trials(self, count: int) -> list[TrialPolicy]:
        """The best trial, those furthest from it, and then those furthest from any better one.

        The distance is the root mean square over time in units of the box, with the horizon's logarithm.
        """
        ranked = self.ranked
        grid = self.screen.grid
        places = np.array([trial.variables for trial in ranked])
        places[:, -1] = np.log(places[:, -1])
        places *= np.sqrt(grid.durations) / grid.spread(self.box.units, 1.0)
        distances = squared_distances(places, places)
        to_better = np.where(np.tri(len(ranked), k=-1, dtype=bool), distances, np.inf).min(axis=1)
        # Poor trials are far from all others, so those nearer the top count for more.
        standing, chosen = np.linspace(1, 0, len(ranked), endpoint=False) ** 2, [0]
        while len(chosen) < count:
            to_chosen = distances[chosen].min(axis=0)
            scores = to_chosen if len(chosen) <= _FAR_STARTS else np.minimum(to_chosen, to_better) * standing
            if scores.max() < _ROUNDING_LEVEL:
                break
            chosen.append(int(scores.argmax()))
        return [ranked[i] for i in chosen]

    def ridge_between(self, policy: Policy, rival: Policy, deadline: Deadline) -> bool:
        """The hill-valley test. A line that there is no time to screen has no ridge."""
        first, last = map(self.screen.grid.nearest, (policy, rival))
        line = self.screen.run(first + ALONG_A_LINE[:, None] * (last - first), deadline)
        merits = np.array([self.merit(trial) for trial in line])
        return len(line) == len(ALONG_A_LINE) and has_ridge(merits / self.scale)

    def _add_constants(self, deadline: Deadline) -> None:
        horizons = np.clip(self.box.horizon * np.array(_HORIZON_FACTORS), *self.model.durations)
        for horizon in np.unique(horizons):
            self._add(constants(self.box, len(self.screen.grid.middles)), horizon, deadline)

    def _add(self, shapes: Array, horizon: float, deadline: Deadline) -> list[TrialPolicy]:
        return self.screened(self.screen.grid.policies(self.box.values(shapes), horizon), deadline)

    def _objective_scale(self) -> float:
        """The size of the objective where the constraints are kept, or come nearest to it."""
        sizes = [abs(t.objective) for t in sorted(self._finite, key=lambda t: (t.violation, t.objective))]
        return next((size for size in sizes if size > 0), 1.0)


def squared_distances(points: Array, others: Array) -> Array:
    """(points, others), as |a - b|^2 = a.a + b.b - 2 a.b, which takes little memory."""
    return np.asarray((points**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * points @ others.T)


def has_ridge(merits: Array) -> bool:
    """Whether, along a line, some merit is clearly above one before it and one after it."""
    before, after = np.minimum.accumulate(merits), np.minimum.accumulate(merits[::-1])[::-1]
    return bool((merits - np.maximum(before, after) > _LEAST_RIDGE).any())
