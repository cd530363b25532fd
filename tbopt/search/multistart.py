"""The multistart: a queue of basins, each solved coarsely and then finished, the most promising first.

A basin contends while, allowing for its error, it could still beat the incumbent, which is the best that is
finished. Contenders may take until the time limit. The others are extras, and share one allowance of work.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tbopt.common.deadline import Deadline
from tbopt.method import WORK_TO_SET_UP, Attempt, Method, Outcome, Settings, Start
from tbopt.model import Model
from tbopt.search.choice import ROUGH_ERROR, better_feasible_policy, same_optimum, superseded, unfinished
from tbopt.search.starts import InitialGuess, Starts
from tbopt.trajectory import Policy

# The true error may be this many times its estimate.
_ERROR_SAFETY_FACTOR = 2


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The `best` outcome, and the distinct verified `optima` with their counts of starts, best first.

    `outcomes` has the latest in every basin. The search of a similar problem can start from those, and reuse
    the descents of the `starts`.
    """

    best: Outcome
    optima: tuple[tuple[Outcome, int], ...]
    outcomes: tuple[Outcome, ...]
    warnings: tuple[str, ...]
    starts: Starts


class Basin:
    """The method's progress in one basin: an initial guess, then a coarse solve, then a finished solve.

    `guesses` are all that have led into it, and `work` is what its coarse solve took.
    """

    def __init__(self, guess: InitialGuess) -> None:
        self.guess, self.guesses = guess, [guess]
        self.attempt: Attempt | None = None
        self.outcome, self.finished, self.work = Outcome(), False, 0.0

    def solve_coarsely(self, attempt: Attempt, deadline: Deadline) -> None:
        before = deadline.spent
        self.attempt, self.outcome = attempt, attempt.coarse_solve(deadline)
        self.work = deadline.spent - before

    def finish(self, deadline: Deadline, *, as_extra: bool) -> None:
        """Refine the solve. An extra that runs out of work stays unfinished, in case it proves the best."""
        assert self.attempt is not None
        self.outcome = self.attempt.finish(deadline)
        self.finished = not (as_extra and self.outcome.timed_out and deadline.passed)

    @property
    def lower_bound(self) -> float:
        """An estimate of the lowest objective that the method may yet reach."""
        outcome, guess = self.outcome, self.guess
        if self.attempt is None:
            return -np.inf if guess.random else guess.estimate - guess.uncertainty
        if outcome.run is None or outcome.verdict is None:
            return guess.estimate
        error = _ERROR_SAFETY_FACTOR * min(outcome.accuracy, ROUGH_ERROR) * outcome.verdict.scale
        return outcome.objective - error

    @property
    def priority(self) -> tuple[bool, float]:
        """The queue's sort key. A rough outcome waits, since another start is cheaper than a recovery."""
        if self.attempt is None:
            return False, self.lower_bound
        return self.outcome.accuracy > ROUGH_ERROR, self.outcome.objective

    @property
    def ends_search(self) -> bool:
        """Whether the problem has turned out to have no optimum to look for."""
        return self.outcome.infeasible or self.outcome.unbounded


def _best_basin(basins: Sequence[Basin]) -> Basin:
    """The best feasible basin, preferring a verified one among equals. With none, the most accurate."""
    feasible = [basin for basin in basins if basin.outcome.feasible]
    unbeaten = [b for b in feasible if not any(rival.outcome.beats(b.outcome) for rival in feasible)]
    if unbeaten:
        return min(unbeaten, key=lambda b: (not b.outcome.optimal, not b.finished, b.outcome.objective))
    return min(basins, key=lambda b: (not b.finished, not b.outcome.infeasible, b.outcome.accuracy))


class Search:
    """One multistart. The `earlier` result, of a similar problem, spares work and never adds a basin."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        method: Method,
        deadline: Deadline,
        earlier: SearchResult | None,
    ) -> None:
        self._model, self._settings, self._method, self._deadline = model, settings, method, deadline
        self._searching = settings.search == "on"
        outcomes = earlier.outcomes if earlier else ()
        self._warm_starts = {old: old.run.policy for old in outcomes if old.run and old.warm_start}
        self._starts = Starts(model, settings, deadline, earlier.starts if earlier else None)
        self._landscape = self._starts.landscape
        self._queue: list[Basin] = []
        # The distinct basins that have had their coarse solve.
        self._basins: list[Basin] = []
        # Coarse solves that ended in a known basin. Rough as they are, none may be better than the answer.
        self._duplicates: list[Outcome] = []
        self._extras_deadline: Deadline | None = None

    def run(self, *, runners_up: bool = True, scouted: Sequence[Policy] = ()) -> SearchResult:
        """Find the best optimum. `scouted` policies, found on a smaller problem, replace the descents."""
        self._queue += map(Basin, self._starts.from_descents(scouted, list(self._warm_starts.values())))
        if not self._deadline.allows(WORK_TO_SET_UP * self._model.operations):
            self._deadline = self._deadline.within(0)

        # The first coarse solve shows whether to go on, and whether to search the patterns of periods.
        first = self._queue[0]
        self._solve_coarsely(first, self._deadline)
        if not first.ends_search and not self._deadline.passed:
            if not scouted and (patterns := self._starts.from_patterns(first.outcome)):
                self._queue[1:] = map(Basin, patterns)
            self._queue += map(Basin, self._starts.at_random())
        self._work_off_queue(runners_up)

        # A feasible policy that beats the best optimum lies in a basin that all starts have missed.
        better = self._better_policy()
        if self._searching and better and better.run and not self._deadline.passed:
            self._queue.append(Basin(InitialGuess(better.run.policy, -np.inf, narrow=True)))
            self._work_off_queue(runners_up)
            better = self._better_policy()
        return self._result(better)

    def _work_off_queue(self, runners_up: bool) -> None:
        while task := self._next_task(runners_up):
            basin, deadline = task
            if basin.attempt is None:
                self._solve_coarsely(basin, deadline)
            else:
                basin.finish(deadline, as_extra=deadline is not self._deadline)

    def _next_task(self, runners_up: bool) -> tuple[Basin, Deadline] | None:
        """The most promising unfinished basin for which there is time, and its deadline."""
        if self._deadline.passed or any(basin.ends_search and basin.finished for basin in self._basins):
            return None
        for basin in sorted(self._queue, key=lambda basin: basin.priority):
            deadline = None if basin.finished else self._deadline_for(basin, runners_up)
            if deadline and deadline.allows(basin.work):
                return basin, deadline
        return None

    def _deadline_for(self, basin: Basin, runners_up: bool) -> Deadline | None:
        """Until when the method may work on a basin; None if it is not worth any more."""
        finished = [rival for rival in self._basins if rival.finished]
        if not finished:
            return self._deadline
        incumbent = _best_basin(finished).outcome
        begun = basin.attempt is not None
        failed = begun and basin.outcome.run is None
        if not incumbent.feasible or incumbent.run is None:
            # One failed solve has had the method's recoveries, and another would fare alike.
            return None if failed else self._deadline

        contends = basin.lower_bound < incumbent.objective
        if failed and not (contends and self._ridge_between(basin.guess.policy, incumbent.run.policy)):
            return None
        # A contender that is behind so far must not keep a verified answer waiting for long.
        behind = begun and incumbent.optimal and basin.outcome.objective > incumbent.objective
        if contends and not behind:
            return self._deadline

        self._extras_deadline = self._extras_deadline or self._deadline.for_extras()
        is_extra = contends or not begun or (runners_up and incumbent.optimal)
        return self._extras_deadline if is_extra else None

    def _solve_coarsely(self, basin: Basin, deadline: Deadline) -> None:
        """Make the coarse solve, and record its basin as new, or merge it with one that is known."""
        guess = basin.guess
        warm_start = None if guess.narrow else self._take_warm_start(guess.policy)
        start = Start(guess.policy, self._landscape.survey, warm_start, guess.narrow)
        basin.solve_coarsely(self._method(self._model, self._settings, start), deadline)
        for twin in self._basins:
            # A finished basin absorbs no more starts if it fell short of the checks, or if this is better.
            closed = twin.finished and (not twin.outcome.optimal or basin.outcome.beats(twin.outcome))
            if not closed and same_optimum(self._ridge_between, twin.outcome, basin.outcome):
                self._duplicates.append(basin.outcome)
                self._queue.remove(basin)
                twin.guesses.append(guess)
                return
        self._basins.append(basin)

    def _ridge_between(self, first: Policy, second: Policy) -> bool:
        return self._landscape.ridge_between(first, second, self._deadline)

    def _take_warm_start(self, policy: Policy) -> Outcome | None:
        """The nearest optimum of the similar problem in the basin of `policy`. Each serves once."""
        on_grid, policies = self._landscape.screen.grid.nearest, self._warm_starts
        if len(policies) == 1 and self._starts.single_basin:
            return policies.popitem()[0]
        for optimum in sorted(policies, key=lambda o: np.abs(on_grid(policies[o]) - on_grid(policy)).sum()):
            if not self._searching or not self._ridge_between(policy, policies[optimum]):
                del policies[optimum]
                return optimum
        return None

    def _better_policy(self) -> Outcome | None:
        """A feasible policy that the search has met and that beats the best basin's, if there is one."""
        settings, best = self._settings, _best_basin(self._basins).outcome
        # Whoever fixes the discretisation is asking what that gives.
        options = (settings.mesh, settings.steps, settings.relaxation, settings.relative_change)
        fixed = any(option is not None for option in options)
        asked_for = not self._searching or (fixed and not best.optimal)
        if best.unbounded or (best.feasible and asked_for):
            return None
        if better := [duplicate for duplicate in self._duplicates if best.feasible and duplicate.beats(best)]:
            return min(better, key=lambda duplicate: duplicate.objective)
        outcomes = [basin.outcome for basin in self._basins]
        with self._deadline.with_overtime().enforced():
            return better_feasible_policy(self._landscape, best, settings.tolerance, outcomes)

    def _result(self, better: Outcome | None) -> SearchResult:
        winner, warnings = _best_basin(self._basins), []
        best = winner.outcome if winner.finished else unfinished(winner.outcome, self._deadline)
        best = superseded(best, better) if better else best
        if best.optimal and self._deadline.ran_out:
            warnings.append(
                f"The time limit of {self._deadline.limit:g} s cut the search short, so a better policy may "
                "have been missed. Raise --time-limit."
            )
        unsolved = [basin for basin in self._basins if basin.finished and not basin.outcome.feasible]
        if best.optimal and any(basin.lower_bound < best.objective for basin in unsolved):
            warnings.append(
                "A start of the search that promised a better policy could not be solved. "
                "Try `tbopt solve` with --starts 20."
            )
        optima, starts = self._distinct_optima(winner), self._settings.starts
        if optima and starts > 1 and optima.total() < starts:
            warnings.append(f"{optima.total()} of {starts} starts reached a verified optimum.")
        outcomes = tuple(basin.outcome for basin in self._basins)
        return SearchResult(best, tuple(optima.items()), outcomes, tuple(warnings), self._starts)

    def _distinct_optima(self, best: Basin) -> Counter[Outcome]:
        """The verified optima, best first, with their starts: the random ones, if any were asked for."""
        verified = [basin for basin in self._basins if basin.finished and basin.outcome.optimal]
        optima, random = Counter[Outcome](), self._settings.starts > 1
        for basin in sorted(verified, key=lambda basin: (basin is not best, basin.outcome.objective)):
            same = (listed for listed in optima if same_optimum(self._ridge_between, listed, basin.outcome))
            optima[next(same, basin.outcome)] += sum(guess.random == random for guess in basin.guesses)
        return optima
