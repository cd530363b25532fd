"""Where the method should begin, found with an effort that fits the problem.

Several unlike policies are taken downhill, and with one valley they soon meet and stop. Hops follow where the
valleys are known to be many: over the seasons for a free horizon, and over the patterns of periods for a held
control in which the Hamiltonian curves downwards.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tbopt.arrays import TINY, Array, Mask
from tbopt.deadline import Deadline
from tbopt.method import Outcome, Settings
from tbopt.model import Model
from tbopt.model.traits import Traits
from tbopt.solving.search.exploration import Exploration
from tbopt.solving.search.landscape import Landscape
from tbopt.solving.search.neighbours import OtherPatterns, other_horizons
from tbopt.solving.search.screen import TrialPolicy
from tbopt.solving.search.valleys import InitialGuess
from tbopt.trajectory import Policy

# A descent is far cheaper than a look, so more starts descend than valleys are looked at.
_DESCENTS, _MOST_VALLEYS = 8, 5
# The most work for the descents with their hops over the seasons, and for the patterns.
_WORK_FOR_VALLEYS, _WORK_FOR_PATTERNS = 4e9, 1e10
# Each of those stages leaves this share of the time to the method.
_SHARE_FOR_THE_METHOD = 0.5
# Hops end after so many in a row without gain: over the seasons, for a pattern, and more for each period.
_PATIENCE, _PATIENCE_FOR_A_PATTERN, _PATIENCE_FOR_A_PERIOD = 3, 10, 0.5
# The share of its objective that the method may gain on a descent, and on one with held controls alone.
_DOUBT, _DOUBT_IF_HELD = 0.05, 1e-3
# The method gets at most so many patterns.
_MOST_PATTERNS = 3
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
            narrow = bool(self._switched(Outcome()).any())
            return [InitialGuess(policy, -np.inf, narrow=narrow) for policy in scouted]
        if not landscape.ranked:
            return [InitialGuess(landscape.constant(_FALLBACK_LEVEL))]
        landscape.minima = self._bottoms()
        return [self._guess(trial, _DOUBT) for trial in landscape.minima]

    def further(self, look: Outcome, *, scouted: bool) -> list[InitialGuess]:
        """The best patterns, if the costates of the first `look` call for any, and the random starts."""
        landscape, guesses = self.landscape, []
        if self._searching and not scouted and landscape.ranked and (switched := self._switched(look)).any():
            doubt = _DOUBT if self._model.controls.continuous.any() else _DOUBT_IF_HELD
            guesses = [
                self._guess(trial, doubt, narrow=True) for trial in self._patterns(switched, look, doubt)
            ]
        random, wanted = np.random.default_rng(self._settings.seed), self._settings.starts
        allowance = self._allowance()
        for _ in range(wanted if wanted > 1 else 0):
            starts = [
                trial for trial in landscape.random_trials(random, allowance) if np.isfinite(trial.objective)
            ]
            ends = starts and (self._explored(starts, allowance).valleys(1) or starts)
            guesses += [InitialGuess(landscape.policy(end), random=True) for end in ends]
        return guesses

    def _allowance(self, work: float = np.inf) -> Deadline:
        return self._deadline.within((1 - _SHARE_FOR_THE_METHOD) * self._deadline.remaining, work)

    def _explored(
        self, starts: Sequence[TrialPolicy], allowance: Deadline, switched: Mask | None = None
    ) -> Exploration:
        return Exploration(
            self.landscape,
            starts,
            np.zeros(self._model.nu, bool) if switched is None else switched,
            allowance,
        )

    def _bottoms(self) -> list[TrialPolicy]:
        """A policy in each valley, the best first."""
        model, landscape, allowance = self._model, self.landscape, self._allowance(_WORK_FOR_VALLEYS)
        starts = landscape.spread_out(_DESCENTS if self._searching else 1)
        seasonal = self._searching and model.forced and model.duration is None
        numbers, keys = _numbers_of(model), frozenset(start.variables.tobytes() for start in starts)
        if self._descents is not None:
            then, known, ends = self._descents
            if (
                keys == known
                and (np.abs(numbers / 2 - then / 2) <= _MOST_CHANGE * np.abs(then) / 2 + TINY).all()
            ):
                trials = sorted(landscape.screened(ends, allowance), key=landscape.merit)
                if len(trials) == len(ends) and np.isfinite(landscape.merit(trials[-1])):
                    self.one_valley = len(ends) == 1
                    return trials
        exploration = self._explored(starts, allowance)
        if seasonal:
            exploration.hop(partial(other_horizons, landscape), _PATIENCE)
        trials = exploration.valleys(_MOST_VALLEYS) or starts[:1]
        # Descents that the time cut short may have missed a valley.
        ends = np.array([trial.variables for trial in trials])
        self._descents = None if allowance.ran_out else (numbers, keys, ends)
        return trials

    def _switched(self, look: Outcome) -> Mask:
        """The held controls in which the Hamiltonian curves downwards, at the look's costates if any."""
        model, candidate, controls = self._model, look.candidate, self._model.controls
        held = controls.held & controls.movable & ~controls.decided
        if not held.any() or not self.landscape.ranked:
            return held & False
        best, grid = self.landscape.ranked[0], self.landscape.screen.grid
        times = grid.shares[1:] * best.horizon
        traits = Traits(model, model.at(times, best.states, best.variables[grid.places.T], best.horizon))
        if candidate is None or not candidate.priced or not traits.downwards[held].any():
            return held & traits.downwards
        priced = Traits(model, candidate.at(model, times, from_left=True), candidate.prices(model, times))
        return held & (traits.concave | priced.wells)

    def _patterns(self, switched: Mask, look: Outcome, doubt: float) -> list[TrialPolicy]:
        landscape, grid, allowance = (
            self.landscape,
            self.landscape.screen.grid,
            self._allowance(_WORK_FOR_PATTERNS),
        )
        starts = [*landscape.minima, *landscape.spread_out(_DESCENTS)]
        if look.run:
            starts += landscape.screened(grid.nearest(look.run.policy)[None], allowance)
        exploration = self._explored(starts, allowance, switched)
        patience = round(_PATIENCE_FOR_A_PERIOD * grid.spread(switched, 0.0).sum()) + _PATIENCE_FOR_A_PATTERN
        exploration.hop(OtherPatterns(landscape, exploration.descent, switched), patience)
        self.patterns = len(exploration.minima) if len(exploration.minima) > 1 else 0
        return exploration.valleys(_MOST_PATTERNS, within=doubt)

    def _guess(self, trial: TrialPolicy, doubt: float, *, narrow: bool = False) -> InitialGuess:
        # Keeping a limit that is broken by some share is taken to cost that share of the objective.
        mending, policy = self.landscape.scale * trial.violation, self.landscape.policy(trial)
        return InitialGuess(policy, trial.objective + mending, doubt * abs(trial.objective) + mending, narrow)


def _numbers_of(model: Model) -> Array:
    controls = model.controls
    holds = [hold or 0.0 for hold in controls.holds]
    others = [model.given_initial, *controls.bounds, controls.baseline, holds, model.durations]
    return np.asarray(np.nan_to_num(np.concatenate([model.parameters, *others])))
