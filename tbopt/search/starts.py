"""The initial guesses from which the method starts, found with an effort that fits the problem.

Several diverse policies are taken downhill, and with one basin they soon coincide and stop. Hops follow where
the basins are known to be many: over the seasons of a free horizon, and over the `patterns` of held controls.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tbopt.common.arrays import TINY, Array
from tbopt.common.deadline import Deadline
from tbopt.method import Outcome, Settings
from tbopt.model import Model
from tbopt.search.hopping import DESCENTS, BasinHopping, other_horizons
from tbopt.search.landscape import Landscape
from tbopt.search.patterns import curved_downwards, explored_patterns
from tbopt.search.screen import TrialPolicy
from tbopt.search.stepping import IMPLICIT
from tbopt.trajectory import Policy


@dataclass(frozen=True)
class _Tuning:
    most_basins: int = 5  # The method gets at most so many basins,
    most_patterns: int = 3  # or so many patterns.
    more_if_constrained: int = 4  # Further descents, since a constraint narrows the way into a basin.
    work_for_descents: float = 4e9  # The most work for the descents with their hops over the seasons,
    work_for_patterns: float = 1e10  # and for the patterns.
    share_for_method: float = 0.5  # Each of those stages leaves this share of the time to the method.
    patience: int = 3  # Hops over the seasons end after so many in a row without gain.
    uncertainty: float = 0.05  # The share of its objective that the method may gain on a descent,
    uncertainty_if_held: float = 1e-3  # and on one with held controls alone.
    uncertainty_if_sketched: float = 0.03  # It is added where the descents approximate a model's memory.
    # A scan descends anew once a number has changed by this share. A basin shows well before it is the best.
    most_change: float = 0.2
    # Where no policy could be simulated, the start has this level: well inside the bounds, and not symmetric.
    fallback_level: float = 0.45


_TUNING = _Tuning()


@dataclass(frozen=True, eq=False)
class InitialGuess:
    """A policy to start from, with an `estimate` of the optimum near it and the `uncertainty` of that.

    A `random` one was asked for, and gets a coarse solve in any case. See `Start` for `narrow`.
    """

    policy: Policy
    estimate: float = np.inf
    uncertainty: float = 0.0
    narrow: bool = False
    random: bool = False


class Starts:
    """The source of initial guesses. `patterns` counts the local optima met in a search among patterns."""

    def __init__(
        self, model: Model, settings: Settings, deadline: Deadline, earlier: "Starts | None"
    ) -> None:
        self._model, self._settings, self._deadline = model, settings, deadline
        self._searching = settings.search == "on"
        self.landscape = Landscape(model, self._allowance(), thorough=self._searching)
        self.single_basin, self.patterns = False, 0
        # The numbers and the starts of the last descents, and where those ended.
        self._descents: tuple[Array, frozenset[bytes], Array] | None = earlier._descents if earlier else None

    def from_descents(self, scouted: Sequence[Policy], warm_starts: Sequence[Policy]) -> list[InitialGuess]:
        """A guess in each basin, the best first. `warm_starts` are the optima of a similar problem."""
        landscape, grid = self.landscape, self.landscape.screen.grid
        if not self._searching and self._settings.method == "sweep":
            return [InitialGuess(landscape.constant(0.0))]
        if not self._searching and warm_starts:
            return [InitialGuess(grid.policy(grid.nearest(warm_starts[0])))]
        if scouted:
            narrow = bool(curved_downwards(landscape, Outcome()).any())
            return [InitialGuess(policy, -np.inf, narrow=narrow) for policy in scouted]
        if not landscape.ranked:
            return [InitialGuess(landscape.constant(_TUNING.fallback_level))]
        landscape.minima = self._minima()
        return [self._guess(trial, _TUNING.uncertainty) for trial in landscape.minima]

    def from_patterns(self, outcome: Outcome) -> list[InitialGuess]:
        """The best patterns, if they are searched. They replace the guesses `from_descents`."""
        allowance = self._allowance(_TUNING.work_for_patterns)
        hopping = explored_patterns(self.landscape, outcome, allowance) if self._searching else None
        if hopping is None:
            return []
        self.patterns = len(hopping.minima) if len(hopping.minima) > 1 else 0
        continuous = self._model.controls.continuous.any()
        uncertainty = _TUNING.uncertainty if continuous else _TUNING.uncertainty_if_held
        minima = hopping.best_minima(_TUNING.most_patterns, uncertainty)
        return [self._guess(trial, uncertainty, narrow=True) for trial in minima]

    def at_random(self) -> list[InitialGuess]:
        """The random starts that were asked for, each taken downhill."""
        random, count = np.random.default_rng(self._settings.seed), self._settings.starts
        landscape, allowance, guesses = self.landscape, self._allowance(), []
        for _ in range(count if count > 1 else 0):
            starts = [t for t in landscape.random_trials(random, allowance) if np.isfinite(t.objective)]
            ends = starts and (BasinHopping(landscape, starts, allowance).best_minima(1) or starts)
            guesses += [InitialGuess(landscape.policy(end), random=True) for end in ends]
        return guesses

    def _allowance(self, work: float = np.inf) -> Deadline:
        return self._deadline.within((1 - _TUNING.share_for_method) * self._deadline.remaining, work)

    def _minima(self) -> list[TrialPolicy]:
        """A minimum in each basin, the best first. Those of a similar problem are reused if they can be."""
        model, landscape, allowance = self._model, self.landscape, self._allowance(_TUNING.work_for_descents)
        count = DESCENTS + _TUNING.more_if_constrained * model.constrained
        starts = landscape.diverse_trials(count if self._searching else 1)
        seasonal = self._searching and model.forced and model.duration is None
        numbers, keys = _numbers_of(model), frozenset(start.variables.tobytes() for start in starts)
        if self._descents is not None:
            old_numbers, old_keys, ends = self._descents
            allowed = _TUNING.most_change * np.abs(old_numbers) / 2 + TINY
            if keys == old_keys and (np.abs(numbers / 2 - old_numbers / 2) <= allowed).all():
                trials = sorted(landscape.screened(ends, allowance), key=landscape.merit)
                if len(trials) == len(ends) and np.isfinite(landscape.merit(trials[-1])):
                    self.single_basin = len(ends) == 1
                    return trials
        if allowance.passed:
            return starts[:1]
        hopping = BasinHopping(landscape, starts, allowance)
        if seasonal:
            hopping.hop(partial(other_horizons, landscape), _TUNING.patience)
        trials = hopping.best_minima(_TUNING.most_basins)
        # A descent has no error control, and can be lured to where its substeps are unstable.
        astray = starts[0].substeps != IMPLICIT and all(self._clearly_worse(end, starts[0]) for end in trials)
        if not trials or astray:
            trials = starts[:1] + trials
        # Descents that the time cut short may have missed a basin.
        ends = np.array([trial.variables for trial in trials])
        self._descents = None if allowance.ran_out else (numbers, keys, ends)
        return trials

    def _clearly_worse(self, end: TrialPolicy, start: TrialPolicy) -> bool:
        margin = _TUNING.uncertainty * self.landscape.scale
        return end.objective > start.objective + margin and end.violation >= start.violation

    def _guess(self, trial: TrialPolicy, uncertainty: float, *, narrow: bool = False) -> InitialGuess:
        # Keeping a limit that is broken by some share is taken to cost that share of the objective.
        repair = self.landscape.scale * trial.violation
        uncertainty += _TUNING.uncertainty_if_sketched * bool(self._model.memory)
        error = uncertainty * abs(trial.objective) + repair
        return InitialGuess(self.landscape.policy(trial), trial.objective + repair, error, narrow)


def _numbers_of(model: Model) -> Array:
    """All that can differ between two problems of the same form."""
    controls = model.controls
    holds = [hold or 0.0 for hold in controls.holds]
    numbers = [model.given_initial, *controls.bounds, controls.baseline, holds, model.durations]
    numbers += controls.changes.values()
    return np.asarray(np.nan_to_num(np.concatenate([model.parameters, *numbers])))
