"""A valley as the method knows it: an initial guess, then a rough first look, and then a finished solve."""

from dataclasses import dataclass

import numpy as np

from tbopt.common.deadline import Deadline
from tbopt.method import Attempt, Outcome
from tbopt.trajectory import Policy

# An estimated error above this says only that the outcome is rough, and nothing about its objective.
ROUGH = 0.1
# The true error may be this many times its estimate.
_SAFETY_FACTOR = 2


@dataclass(frozen=True, eq=False)
class InitialGuess:
    """A policy to start from, with an `estimate` of the objective there and the `doubt` about that.

    A `random` one was asked for, and is looked at in any case. See `Start` for `narrow`.
    """

    policy: Policy
    estimate: float = np.inf
    doubt: float = 0.0
    narrow: bool = False
    random: bool = False


class Valley:
    """`guesses` are all that have led into it, and `work` is what its first look took."""

    def __init__(self, guess: InitialGuess) -> None:
        self.guess, self.guesses = guess, [guess]
        self.attempt: Attempt | None = None
        self.outcome, self.finished, self.work = Outcome(), False, 0.0

    def look(self, attempt: Attempt, deadline: Deadline) -> None:
        before = deadline.spent
        self.attempt, self.outcome = attempt, attempt.coarse_solve(deadline)
        self.work = deadline.spent - before

    def finish(self, deadline: Deadline, *, as_extra: bool) -> None:
        """An extra that has used up its allowance can go on, should it turn out to be the best."""
        assert self.attempt is not None
        self.outcome = self.attempt.finish(deadline)
        self.finished = not (as_extra and self.outcome.timed_out and deadline.passed)

    @property
    def lower_bound(self) -> float:
        """An estimate of the lowest objective that the method may yet reach."""
        outcome, guess = self.outcome, self.guess
        if self.attempt is None:
            return -np.inf if guess.random else guess.estimate - guess.doubt
        if outcome.run is None or outcome.verdict is None:
            return guess.estimate
        return outcome.objective - _SAFETY_FACTOR * min(outcome.accuracy, ROUGH) * outcome.verdict.scale

    @property
    def priority(self) -> tuple[bool, float]:
        """The lowest goes first. Another start is a cheaper remedy for a poor look than the method's own."""
        if self.attempt is None:
            return False, self.lower_bound
        return self.outcome.accuracy > ROUGH, self.outcome.objective

    @property
    def ends_search(self) -> bool:
        """Whether the problem has turned out to have no optimum to look for."""
        return self.outcome.infeasible or self.outcome.unbounded
