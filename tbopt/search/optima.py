"""The search as a whole: one queue of valleys, which the method looks at and finishes, the best hope first.

A valley contends while, allowing for its error, it could still beat the best that is finished. Contenders may
take until the time limit. The others are runners-up, and share one allowance of work.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tbopt.common.deadline import Deadline
from tbopt.method import WORK_TO_SET_UP, Method, Outcome, Settings, Start
from tbopt.model import Model
from tbopt.search.choice import best_valley, better_feasible_policy, same_optimum, superseded, unfinished
from tbopt.search.starts import Starts
from tbopt.search.valleys import InitialGuess, Valley
from tbopt.trajectory import Policy


@dataclass(frozen=True, eq=False)
class SearchResult:
    """`best` is the answer, and `optima` are the distinct verified ones with their starts, best first.

    `looks` has the latest outcome in every valley. The search of a similar problem can start from those, and
    take over what went into the `starts`.
    """

    best: Outcome
    optima: tuple[tuple[Outcome, int], ...]
    looks: tuple[Outcome, ...]
    warnings: tuple[str, ...]
    starts: Starts


class Search:
    """The `earlier` result is that of a similar problem. It spares work, and never adds a valley."""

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
        looks = earlier.looks if earlier else ()
        self._neighbours = {one: one.run.policy for one in looks if one.run and one.warm_start}
        self._starts = Starts(model, settings, deadline, earlier.starts if earlier else None)
        self._landscape = self._starts.landscape
        self._queue: list[Valley] = []
        # Those that the method has looked at, but for any that ended in a valley which was known already.
        self._valleys: list[Valley] = []
        # Rough as those repeats are, none may be better than the answer.
        self._repeats: list[Outcome] = []
        self._extras: Deadline | None = None

    def run(self, *, runners_up: bool = True, scouted: Sequence[Policy] = ()) -> SearchResult:
        """`scouted` policies are the ends of a search on a smaller problem, and replace this one's own."""
        self._queue += map(Valley, self._starts.first(scouted, list(self._neighbours.values())))
        if not self._deadline.allows(WORK_TO_SET_UP * self._model.operations):
            self._deadline = self._deadline.within(0)
        self._look(self._queue[0], self._deadline)
        if not self._queue[0].ends_search and not self._deadline.passed:
            if not scouted and (patterns := self._starts.best_patterns(self._queue[0].outcome)):
                self._queue[1:] = map(Valley, patterns)
            self._queue += map(Valley, self._starts.at_random())
        self._work_off(runners_up)
        better = self._better_than(self._best.outcome)
        if self._searching and better and better.run and not self._deadline.passed:
            self._queue.append(Valley(InitialGuess(better.run.policy, -np.inf, narrow=True)))
            self._work_off(runners_up)
            better = self._better_than(self._best.outcome)
        return self._result(better)

    @property
    def _best(self) -> Valley:
        return best_valley(self._valleys)

    def _work_off(self, runners_up: bool) -> None:
        while not self._deadline.passed and not any(
            one.ends_search and one.finished for one in self._valleys
        ):
            waiting = (valley for valley in self._queue if not valley.finished)
            for valley in sorted(waiting, key=lambda one: one.priority):
                if (deadline := self._deadline_for(valley, runners_up)) and deadline.allows(valley.work):
                    break
            else:
                return
            if valley.attempt is None:
                self._look(valley, deadline)
            else:
                valley.finish(deadline, as_extra=deadline is not self._deadline)

    def _deadline_for(self, valley: Valley, runners_up: bool) -> Deadline | None:
        """Until when the method may work on a valley; None if it is not worth any more."""
        done, outcome = [one for one in self._valleys if one.finished], valley.outcome
        best = best_valley(done).outcome if done else Outcome()
        failed = valley.attempt is not None and outcome.run is None
        if not best.feasible or best.run is None:
            # One failed look gets the method's recoveries, and the others would fare alike.
            return None if failed and done else self._deadline
        contends = valley.lower_bound < best.objective
        if failed and not (contends and self._ridge_between(valley.guess.policy, best.run.policy)):
            return None
        # One that is behind so far must not keep a verified answer waiting for long.
        if contends and not (valley.attempt and best.optimal and outcome.objective > best.objective):
            return self._deadline
        self._extras = self._extras or self._deadline.for_extras()
        return self._extras if contends or valley.attempt is None or (runners_up and best.optimal) else None

    def _look(self, valley: Valley, deadline: Deadline) -> None:
        guess = valley.guess
        neighbour = None if guess.narrow else self._take_neighbour(guess.policy)
        start = Start(guess.policy, self._landscape.survey, neighbour, guess.narrow)
        valley.look(self._method(self._model, self._settings, start), deadline)
        for known in self._valleys:
            # A finished valley takes no more looks if it fell short of the checks, or if this one is better.
            closed = known.finished and (not known.outcome.optimal or valley.outcome.beats(known.outcome))
            if not closed and same_optimum(self._ridge_between, known.outcome, valley.outcome):
                self._repeats.append(valley.outcome)
                self._queue.remove(valley)
                known.guesses.append(guess)
                return
        self._valleys.append(valley)

    def _ridge_between(self, one: Policy, other: Policy) -> bool:
        return self._landscape.ridge_between(one, other, self._deadline)

    def _take_neighbour(self, policy: Policy) -> Outcome | None:
        """The nearest optimum of the similar problem in the valley of `policy`. Each serves once."""
        nearest, known = self._landscape.screen.grid.nearest, self._neighbours
        if len(known) == 1 and self._starts.one_valley:
            return known.popitem()[0]
        for one in sorted(known, key=lambda one: np.abs(nearest(known[one]) - nearest(policy)).sum()):
            if not self._searching or not self._ridge_between(policy, known[one]):
                del known[one]
                return one
        return None

    def _better_than(self, outcome: Outcome) -> Outcome | None:
        """A feasible policy that the search has met and that beats `outcome`, if there is one."""
        settings = self._settings
        # Whoever fixes the discretisation is asking what that gives.
        fixed = (settings.mesh, settings.steps, settings.relaxation, settings.relative_change)
        asked_for = not self._searching or (any(own is not None for own in fixed) and not outcome.optimal)
        if outcome.unbounded or (outcome.feasible and asked_for):
            return None
        if repeats := [one for one in self._repeats if outcome.feasible and one.beats(outcome)]:
            return min(repeats, key=lambda one: one.objective)
        looks = [valley.outcome for valley in self._valleys]
        with self._deadline.with_overtime().enforced():
            return better_feasible_policy(self._landscape, outcome, settings.tolerance, looks)

    def _result(self, better: Outcome | None) -> SearchResult:
        valley, warnings = self._best, []
        best = valley.outcome if valley.finished else unfinished(valley.outcome, self._deadline)
        best = superseded(best, better) if better else best
        if best.optimal and self._deadline.ran_out:
            warnings.append(
                f"The time limit of {self._deadline.limit:g} s cut the search short, so a better policy may "
                "have been missed. Raise --time-limit."
            )
        unsolved = [one for one in self._valleys if one.finished and not one.outcome.feasible]
        if best.optimal and any(one.lower_bound < best.objective for one in unsolved):
            warnings.append(
                "A start of the search that promised a better policy could not be solved. "
                "Try `tbopt solve` with --starts 20."
            )
        optima, starts = self._distinct_optima(valley), self._settings.starts
        if optima and optima.total() < starts > 1:
            warnings.append(f"{optima.total()} of {starts} starts reached a verified optimum.")
        looks = tuple(one.outcome for one in self._valleys)
        return SearchResult(best, tuple(optima.items()), looks, tuple(warnings), self._starts)

    def _distinct_optima(self, best: Valley) -> Counter[Outcome]:
        """The verified optima, best first, with their starts: the random ones, if any were asked for."""
        verified = [valley for valley in self._valleys if valley.finished and valley.outcome.optimal]
        optima, random = Counter[Outcome](), self._settings.starts > 1
        for valley in sorted(verified, key=lambda valley: (valley is not best, valley.outcome.objective)):
            same = (known for known in optima if same_optimum(self._ridge_between, known, valley.outcome))
            optima[next(same, valley.outcome)] += sum(guess.random == random for guess in valley.guesses)
        return optima
