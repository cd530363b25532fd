"""Where the method should begin, found with an effort that fits the problem.

Several unlike policies are taken downhill, and with one valley they soon meet and stop. Hops follow where the
valleys are known to be many: over the seasons for a free horizon, and over the `patterns` of some held
controls.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tbopt.common.arrays import TINY, Array
from tbopt.common.deadline import Deadline
from tbopt.method import Outcome, Settings
from tbopt.model import Model
from tbopt.search.exploration import DESCENTS, Exploration
from tbopt.search.landscape import Landscape
from tbopt.search.neighbours import other_horizons
from tbopt.search.patterns import curved_downwards, explored_patterns
from tbopt.search.screen import TrialPolicy
from tbopt.search.stepping import IMPLICIT
from tbopt.search.valleys import InitialGuess
from tbopt.trajectory import Policy

# The method gets at most so many valleys, or so many patterns.
_MOST_VALLEYS, _MOST_PATTERNS = 5, 3
# A constraint narrows the way into a valley, so this many more starts are taken downhill.
_MORE_IF_CONSTRAINED = 4
# The most work for the descents with their hops over the seasons, and for the patterns.
_WORK_FOR_VALLEYS, _WORK_FOR_PATTERNS = 4e9, 1e10
# Each of those stages leaves this share of the time to the method.
_SHARE_FOR_THE_METHOD = 0.5
# Hops over the seasons end after so many in a row without gain.
_PATIENCE = 3
# The share of its objective that the method may gain on a descent, and on one with held controls alone.
_DOUBT, _DOUBT_IF_HELD = 0.05, 1e-3
# Along a scan, descents are repeated once a number has changed by this share. A valley shows well before it
# is the best.
_MOST_CHANGE = 0.2
# Where no policy could be simulated, the start has this level: well inside the bounds, and not symmetric.
_FALLBACK_LEVEL = 0.45


class Starts:
    """`patterns` counts the local optima met among the patterns of periods, where those were searched."""

    def __init__(
        self, model: Model, settings: Settings, deadline: Deadline, earlier: "Starts | None"
    ) -> None:
        self._model, self._settings, self._deadline = model, settings, deadline
        self._searching = settings.search == "on"
        self.landscape = Landscape(model, self._allowance(), thorough=self._searching)
        self.one_valley, self.patterns = False, 0
        # The numbers and the starts of the last descents, and where those ended.
        self._descents: tuple[Array, frozenset[bytes], Array] | None = earlier._descents if earlier else None

    def first(self, scouted: Sequence[Policy], neighbours: Sequence[Policy]) -> list[InitialGuess]:
        """One in each valley, the best first. `neighbours` are the optima of a similar problem."""
        landscape, grid = self.landscape, self.landscape.screen.grid
        if not self._searching and self._settings.method == "sweep":
            return [InitialGuess(landscape.constant(0.0))]
        if not self._searching and neighbours:
            return [InitialGuess(grid.policy(grid.nearest(neighbours[0])))]
        if scouted:
            narrow = bool(curved_downwards(landscape, Outcome()).any())
            return [InitialGuess(policy, -np.inf, narrow=narrow) for policy in scouted]
        if not landscape.ranked:
            return [InitialGuess(landscape.constant(_FALLBACK_LEVEL))]
        landscape.minima = self._bottoms()
        return [self._guess(trial, _DOUBT) for trial in landscape.minima]

    def best_patterns(self, look: Outcome) -> list[InitialGuess]:
        """If there are any, they replace the `first` ones, from which their search began."""
        allowance = self._allowance(_WORK_FOR_PATTERNS)
        exploration = explored_patterns(self.landscape, look, allowance) if self._searching else None
        if exploration is None:
            return []
        self.patterns = len(exploration.minima) if len(exploration.minima) > 1 else 0
        doubt = _DOUBT if self._model.controls.continuous.any() else _DOUBT_IF_HELD
        return [
            self._guess(trial, doubt, narrow=True) for trial in exploration.valleys(_MOST_PATTERNS, doubt)
        ]

    def at_random(self) -> list[InitialGuess]:
        """As many as were asked for, each taken downhill."""
        random, wanted = np.random.default_rng(self._settings.seed), self._settings.starts
        landscape, allowance, guesses = self.landscape, self._allowance(), []
        for _ in range(wanted if wanted > 1 else 0):
            starts = [one for one in landscape.random_trials(random, allowance) if np.isfinite(one.objective)]
            ends = starts and (Exploration(landscape, starts, allowance).valleys(1) or starts)
            guesses += [InitialGuess(landscape.policy(end), random=True) for end in ends]
        return guesses

    def _allowance(self, work: float = np.inf) -> Deadline:
        return self._deadline.within((1 - _SHARE_FOR_THE_METHOD) * self._deadline.remaining, work)

    def _bottoms(self) -> list[TrialPolicy]:
        """A policy in each valley, the best first."""
        model, landscape, allowance = self._model, self.landscape, self._allowance(_WORK_FOR_VALLEYS)
        count = DESCENTS + _MORE_IF_CONSTRAINED * model.constrained
        starts = landscape.spread_out(count if self._searching else 1)
        seasonal = self._searching and model.forced and model.duration is None
        numbers, keys = _numbers_of(model), frozenset(start.variables.tobytes() for start in starts)
        if self._descents is not None:
            then, known, ends = self._descents
            near = np.abs(numbers / 2 - then / 2) <= _MOST_CHANGE * np.abs(then) / 2 + TINY
            if keys == known and near.all():
                trials = sorted(landscape.screened(ends, allowance), key=landscape.merit)
                if len(trials) == len(ends) and np.isfinite(landscape.merit(trials[-1])):
                    self.one_valley = len(ends) == 1
                    return trials
        if allowance.passed:
            return starts[:1]
        exploration = Exploration(landscape, starts, allowance)
        if seasonal:
            exploration.hop(partial(other_horizons, landscape), _PATIENCE)
        trials = exploration.valleys(_MOST_VALLEYS)
        # A descent has no error control, and can be lured to where its substeps are unstable.
        if not trials or (
            starts[0].substeps != IMPLICIT and all(self._clearly_worse(one, starts[0]) for one in trials)
        ):
            trials = starts[:1] + trials
        # Descents that the time cut short may have missed a valley.
        ends = np.array([trial.variables for trial in trials])
        self._descents = None if allowance.ran_out else (numbers, keys, ends)
        return trials

    def _clearly_worse(self, end: TrialPolicy, start: TrialPolicy) -> bool:
        return (
            end.objective > start.objective + _DOUBT * self.landscape.scale
            and end.violation >= start.violation
        )

    def _guess(self, trial: TrialPolicy, doubt: float, *, narrow: bool = False) -> InitialGuess:
        # Keeping a limit that is broken by some share is taken to cost that share of the objective.
        mending, policy = self.landscape.scale * trial.violation, self.landscape.policy(trial)
        return InitialGuess(policy, trial.objective + mending, doubt * abs(trial.objective) + mending, narrow)


def _numbers_of(model: Model) -> Array:
    controls = model.controls
    holds = [hold or 0.0 for hold in controls.holds]
    others = [model.given_initial, *controls.bounds, controls.baseline, holds, model.durations]
    return np.asarray(np.nan_to_num(np.concatenate([model.parameters, *others])))
