"""A valley as the method knows it: an initial guess, a rough first look, and perhaps a finished solve."""

from dataclasses import dataclass

import numpy as np

from tbopt.deadline import Deadline
from tbopt.method import Attempt
from tbopt.trajectory import Policy

# An estimated error above this says only that the outcome is rough, and nothing about its objective.
ROUGH = 0.1
# The true error may be this many times its estimate.
_SAFETY_FACTOR = 2


@dataclass(frozen=True, eq=False)
class InitialGuess:
    """A policy to start from, and an `estimate` of the objective there. See `Start` for `narrow`."""

    policy: Policy
    estimate: float = np.inf
    narrow: bool = False


class Valley:
    """It begins with the first look of `attempt`. `outcome` is the latest, and only `finish` changes it."""

    def __init__(self, guess: InitialGuess, attempt: Attempt, deadline: Deadline) -> None:
        self.guess, self._attempt = guess, attempt
        self.outcome = attempt.first_look(deadline)
        self.finished = False
        # Whether it was cut short by the time for extras, and could go on.
        self.interrupted = False

    def finish(self, deadline: Deadline, *, as_extra: bool = False) -> None:
        self.outcome, self.finished = self._attempt.finish(deadline), True
        self.interrupted = as_extra and self.outcome.timed_out

    @property
    def lower_bound(self) -> float:
        """An estimate of the lowest objective that refining may yet reach."""
        outcome = self.outcome
        if outcome.run is None or outcome.verdict is None:
            return self.guess.estimate
        return outcome.objective - _SAFETY_FACTOR * min(outcome.accuracy, ROUGH) * outcome.verdict.scale

    @property
    def ends_search(self) -> bool:
        """Whether the problem has turned out to have no optimum to look for."""
        return self.outcome.infeasible or self.outcome.unbounded


def most_promising_first(valleys: list[Valley]) -> list[Valley]:
    """By objective, with the rough and the failed ones last."""
    return sorted(valleys, key=lambda valley: (valley.outcome.accuracy > ROUGH, valley.outcome.objective))
