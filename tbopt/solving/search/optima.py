"""The search as a whole: the order of its steps, and the time that each may take."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tbopt.deadline import Deadline
from tbopt.method import Method, Outcome, Settings, Start
from tbopt.model import Model
from tbopt.solving.search.carrying import Descents
from tbopt.solving.search.choice import best_valley, better_feasible_policy, same_optimum
from tbopt.solving.search.downhill import downhill
from tbopt.solving.search.hops import with_hops
from tbopt.solving.search.landscape import Landscape
from tbopt.solving.search.patterns import best_patterns, patterned
from tbopt.solving.search.screen import TrialPolicy, key_of
from tbopt.solving.search.valleys import InitialGuess, Valley, most_promising_first
from tbopt.solving.status import superseded, unfinished
from tbopt.trajectory import Policy

# A descent is far cheaper than a look, so more starts descend than valleys are looked at.
_DESCENTS, _MOST_VALLEYS = 8, 5
# The screen, the patterns, and then the further looks each get at most this share of the time that is left.
_SHARE_FOR_STARTS = 0.2
# Random starts leave this share of the time limit for finishing.
_SHARE_FOR_FINISHING = 1 / 3
# A start whose objective is higher than the best one's by this share waits until there is an answer.
_FAR_BEHIND = 0.05
# Where no policy could be simulated, the start has this level: well inside the bounds, and not symmetric.
_FALLBACK_LEVEL = 0.45


@dataclass(frozen=True, eq=False)
class SearchResult:
    """`best` is the answer, and `optima` are the distinct verified ones with their starts, best first.

    `looks` has the latest outcome in every valley, from which the search of a similar problem can start.
    That search may also take over the runs of the `landscape`, and the `descents`.
    """

    best: Outcome
    optima: tuple[tuple[Outcome, int], ...]
    looks: tuple[Outcome, ...]
    warnings: tuple[str, ...]
    landscape: Landscape
    descents: Descents | None


class Search:
    """The `earlier` result is that of a similar problem. It spares work, and never adds a valley.

    `scouted` policies are the ends of a search on a smaller problem with the same controls. They take the
    place of this search's own descents.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        method: Method,
        deadline: Deadline,
        earlier: SearchResult | None,
        scouted: Sequence[Policy] = (),
    ) -> None:
        self._model, self._settings, self._method, self._deadline = model, settings, method, deadline
        self._searching = settings.search == "on"
        self._random_starts = settings.starts if settings.starts > 1 else 0
        looks, landscape = (earlier.looks, earlier.landscape) if earlier else ((), None)
        self._neighbours = {one: one.run.policy for one in looks if one.run and one.memory}
        self._descents = earlier.descents if earlier else None
        # Whether the one start is the end from which the one neighbour was reached.
        self._same_valley = False
        self._scouted = scouted
        self._started = time.perf_counter()
        self._landscape = Landscape(
            model, self._time_for_starts(), thorough=self._searching, earlier=landscape
        )
        self._valleys: list[Valley] = []
        # The valley in which each start ended: the search's own starts, and the random ones.
        self._own_ends: list[Valley] = []
        self._random_ends: list[Valley] = []
        # The looks that ended in a valley which was known already. Rough as they are, none may be better.
        self._repeats: list[Outcome] = []
        self._better: dict[Outcome, Outcome | None] = {}
        self._warnings: list[str] = []
        self._quickest_look = 0.0
        self._extras: Deadline | None = None

    def run(self, *, runners_up: bool = True) -> SearchResult:
        """Without `runners_up`, valleys that cannot win are left rough."""
        promising, behind = self._initial_guesses()
        self._landscape.screen.extend_to(self._deadline)

        # A first answer, from the valleys that there is time to look at quickly.
        self._own_ends.append(self._look(promising[0], self._deadline))
        waiting = self._look_at_each(promising[1:], self._time_for_starts())
        if not any(valley.outcome.run for valley in self._valleys):
            # Another start is a cheaper remedy than the method's own.
            behind = self._look_at_each(behind, self._time_for_starts())
        self._look_at_random_starts()
        self._finish_contenders()

        # The promising starts that had to wait, and any policy that beats the answer so far.
        if self._searching and (better := self._better_than(self._best.outcome)) and better.run:
            waiting.insert(0, InitialGuess(better.run.policy, better.objective, narrow=True))
        if untried := len(self._look_at_each(waiting, self._deadline)):
            self._warnings.append(f"The time limit left {untried} promising starts of the search untried.")
        self._finish_contenders()

        # Extras, which get little time: the starts that were far behind, and the runners-up.
        extra = self._time_for_extras()
        self._look_at_each(behind, extra)
        self._finish_contenders()
        for valley in most_promising_first(self._valleys):
            if runners_up and self._best.outcome.optimal and valley.outcome.run and not extra.passed:
                self._finish(valley, extra)
        if self._best.interrupted:
            # What began as an extra has turned out to be the answer.
            self._best.finish(self._deadline)
        return self._result()

    @property
    def _best(self) -> Valley:
        return best_valley(self._valleys)

    def _time_for_starts(self) -> Deadline:
        return self._deadline.within(_SHARE_FOR_STARTS * self._deadline.remaining)

    def _time_for_extras(self) -> Deadline:
        """All extras share one deadline, which starts to run with the first of them."""
        self._extras = self._extras or self._deadline.for_extras(time.perf_counter() - self._started)
        return self._extras

    def _initial_guesses(self) -> tuple[list[InitialGuess], list[InitialGuess]]:
        """Those that may well lead to the best optimum, and those that are far behind."""
        landscape = self._landscape
        if not self._searching and self._settings.method == "sweep":
            return [InitialGuess(landscape.constant(0.0))], []
        if not self._searching and self._neighbours:
            return [InitialGuess(landscape.screen.policy_like(next(iter(self._neighbours.values()))))], []
        if self._scouted:
            narrow = bool(patterned(landscape).any())
            return [InitialGuess(policy, narrow=narrow) for policy in self._scouted], []
        if not landscape.ranked:
            return [InitialGuess(landscape.constant(_FALLBACK_LEVEL))], []
        ends = self._ends()
        patterns = self._patterns(ends) if self._searching else []
        landscape.add_minima(patterns + ends)
        # An end that breaks a constraint owes some of its objective to that, though seldom two margins.
        best, margin = ends[0].objective, _FAR_BEHIND * abs(ends[0].objective)
        cutoff = min(landscape.merit(ends[0]), best + 2 * margin) + margin
        promising = [self._guess(end) for end in ends if end.objective <= cutoff]
        # The first end stays in front. From there the method's barrier finds patterns of its own.
        promising[1:1] = [self._guess(pattern, narrow=True) for pattern in patterns]
        return promising, [self._guess(end) for end in ends if not end.objective <= cutoff]

    def _ends(self) -> list[TrialPolicy]:
        """A policy near the bottom of each valley, the best first."""
        landscape, known = self._landscape, self._descents
        starts = landscape.spread_out(_DESCENTS if self._searching else 1)
        keys = frozenset(key_of(start.values, start.horizon) for start in starts)
        if known is not None and known.serve(self._model, keys):
            ends = sorted(landscape.screen.run(known.values, known.horizons), key=landscape.merit)
            if len(ends) == len(known.values) and np.isfinite(landscape.merit(ends[-1])):
                self._same_valley = len(ends) == len(self._neighbours) == 1
                return ends
        ends = downhill(landscape, starts)
        ends = (with_hops(landscape, ends) if self._searching else ends)[:_MOST_VALLEYS]
        values, horizons = np.array([end.values for end in ends]), np.array([end.horizon for end in ends])
        # Descents that the time cut short may have missed a valley.
        self._descents = (
            None if landscape.screen.deadline.passed else Descents(self._model, keys, values, horizons)
        )
        return ends

    def _patterns(self, ends: list[TrialPolicy]) -> list[TrialPolicy]:
        """The best patterns of the held controls, where those have any. They get a share of the time."""
        screen, controls = self._landscape.screen, patterned(self._landscape)
        if not controls.any():
            return []
        screen.extend_to(self._time_for_starts())
        best = best_patterns(self._landscape, controls, ends)
        if screen.deadline.passed:
            self._warnings.append("The time limit cut short the search for the best periods to act in.")
        screen.extend_to(self._deadline)
        if not best:
            return []
        trials = screen.run(np.array([one.values for one in best]), np.array([one.horizon for one in best]))
        return [trial for trial in trials if np.isfinite(trial.objective)]

    def _guess(self, trial: TrialPolicy, *, narrow: bool = False) -> InitialGuess:
        # Keeping a limit that is broken by some share is taken to cost that share of the objective.
        estimate = trial.objective + self._landscape.scale * trial.violation
        return InitialGuess(self._landscape.screen.policy(trial), estimate, narrow)

    def _look_at_each(self, guesses: list[InitialGuess], deadline: Deadline) -> list[InitialGuess]:
        """It returns those for which there was no time."""
        for number, guess in enumerate(guesses):
            if any(valley.ends_search for valley in self._valleys):
                break
            valley = self._look(guess, deadline) if deadline.remaining >= self._quickest_look else None
            if valley is None or valley.outcome.timed_out:
                return guesses[number:]
            self._own_ends.append(valley)
        return []

    def _look_at_random_starts(self) -> None:
        landscape, random = self._landscape, np.random.default_rng(self._settings.seed)
        wanted = 0 if any(valley.ends_search for valley in self._valleys) else self._random_starts
        for tried in range(wanted):
            if self._deadline.remaining < _SHARE_FOR_FINISHING * self._deadline.limit:
                self._warnings.append(f"The time limit left {wanted - tried} of {wanted} starts untried.")
                return
            trial = landscape.random_trial(random)
            if trial is not None and np.isfinite(trial.objective):
                (end,) = downhill(landscape, [trial])
                landscape.add(end)
                self._random_ends.append(self._look(self._guess(end), self._deadline))

    def _look(self, guess: InitialGuess, deadline: Deadline) -> Valley:
        """The valley, new or known, in which a first look from `guess` ends."""
        neighbour = None if guess.narrow else self._take_neighbour(guess.policy)
        start = Start(guess.policy, self._landscape.survey, neighbour, guess.narrow)
        attempt = self._method(self._model, self._settings, start)
        started = time.perf_counter()
        valley = Valley(guess, attempt, deadline)
        self._quickest_look = min(self._quickest_look or np.inf, time.perf_counter() - started)
        for known in self._valleys:
            # A finished valley takes no more looks if it fell short of the checks, or if this one is better.
            closed = known.finished and (not known.outcome.optimal or valley.outcome.beats(known.outcome))
            if not closed and same_optimum(self._landscape, known.outcome, valley.outcome):
                self._repeats.append(valley.outcome)
                return known
        if not (valley.outcome.timed_out and self._valleys):
            self._valleys.append(valley)
        return valley

    def _take_neighbour(self, policy: Policy) -> Outcome | None:
        """The nearest optimum of the similar problem in the valley of `policy`. Each serves once."""
        steps_of, known = self._landscape.screen.steps_of, self._neighbours
        for one in sorted(known, key=lambda one: np.abs(steps_of(known[one]) - steps_of(policy)).sum()):
            if (
                self._same_valley
                or not self._searching
                or not self._landscape.ridge_between(policy, known[one])
            ):
                del known[one]
                return one
        return None

    def _finish_contenders(self) -> None:
        """Finish each look that, allowing for its error, could still beat the best that is finished."""
        for valley in most_promising_first(self._valleys):
            done = [v for v in self._valleys if v.finished]
            if any(v.ends_search for v in done):
                return
            best = best_valley(done).outcome if done else Outcome()
            if not best.feasible or best.run is None:
                # One failed look gets the method's recoveries, and the others would fare alike.
                if valley.outcome.run or not done:
                    self._finish(valley, self._deadline)
            elif valley.finished or valley.lower_bound >= best.objective:
                continue
            elif valley.outcome.run or self._landscape.ridge_between(valley.guess.policy, best.run.policy):
                # One that is behind so far must not keep a verified answer waiting for long.
                behind = best.optimal and valley.outcome.objective > best.objective
                self._finish(valley, self._time_for_extras() if behind else self._deadline)

    def _finish(self, valley: Valley, deadline: Deadline) -> None:
        if not valley.finished:
            valley.finish(deadline, as_extra=deadline is not self._deadline)

    def _better_than(self, outcome: Outcome) -> Outcome | None:
        """A feasible policy that the search has met and that beats `outcome`, if there is one."""
        if outcome.unbounded or (outcome.feasible and not self._searching):
            return None
        if repeats := [one for one in self._repeats if outcome.feasible and one.beats(outcome)]:
            return min(repeats, key=lambda one: one.objective)
        if outcome not in self._better:
            looks, tolerance = [valley.outcome for valley in self._valleys], self._settings.tolerance
            with self._deadline.with_overtime().enforced():
                self._better[outcome] = better_feasible_policy(self._landscape, outcome, tolerance, looks)
        return self._better[outcome]

    def _result(self) -> SearchResult:
        settings, valley = self._settings, self._best
        best = valley.outcome if valley.finished else unfinished(valley.outcome, self._deadline)
        # Whoever fixes the discretisation is asking what that gives.
        fixed = (settings.mesh, settings.steps, settings.relaxation, settings.relative_change)
        asked_for = any(choice is not None for choice in fixed) and best.feasible and not best.optimal
        if not asked_for and (better := self._better_than(best)) is not None:
            best = superseded(best, better)
        unsolved = [v for v in self._valleys if v.finished and not v.outcome.feasible]
        if best.optimal and any(v.lower_bound < best.objective for v in unsolved):
            self._warnings.append(
                "A start of the search that promised a better policy could not be solved. "
                "Try `tbopt solve` with --starts 20."
            )
        optima = self._distinct_optima(valley)
        if optima and optima.total() < self._random_starts:
            self._warnings.append(f"{optima.total()} of {settings.starts} starts reached a verified optimum.")
        looks = tuple(v.outcome for v in self._valleys)
        return SearchResult(
            best, tuple(optima.items()), looks, tuple(self._warnings), self._landscape, self._descents
        )

    def _distinct_optima(self, best: Valley) -> Counter[Outcome]:
        """The verified optima, best first, with their starts: the random ones, if any were asked for."""
        ends = self._random_ends if self._random_starts else self._own_ends
        verified = [valley for valley in self._valleys if valley.finished and valley.outcome.optimal]
        optima = Counter[Outcome]()
        for valley in sorted(verified, key=lambda valley: (valley is not best, valley.outcome.objective)):
            same = (known for known in optima if same_optimum(self._landscape, known, valley.outcome))
            optima[next(same, valley.outcome)] += ends.count(valley)
        return optima
