"""What every method of solution is given, and what it gives back."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from tbopt.checks import Candidate, Verdict


@dataclass(frozen=True)
class Settings:
    """The options of `tbopt.solve`, already validated. None leaves a choice to the method."""

    method: str = "direct"
    tolerance: float = 1e-6
    time_limit: float = 300.0
    sampled: bool = False
    starts: int = 1
    seed: int = 0
    max_iterations: int | None = None
    # The direct method's.
    mesh: int | Sequence[float] | None = None
    degree: int | None = None
    ipopt: Mapping[str, Any] | None = None
    # The sweep's.
    steps: int | None = None
    relaxation: float | None = None
    relative_change: float | None = None


class Deadline:
    """The moment at which a solve gives up."""

    def __init__(self, seconds: float) -> None:
        self.limit = seconds
        self._end = time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return self._end - time.monotonic()

    @property
    def passed(self) -> bool:
        return self.remaining <= 0

    @property
    def message(self) -> str:
        return f"The time limit of {self.limit:g} s ran out. Raise it, or loosen the tolerance."


@dataclass(eq=False)
class Outcome:
    """A method's best candidate, with its verdict, and how the method got there.

    It is optimal only if the method `converged` and the verdict passed. Otherwise `message` gives the
    cause and a remedy. `history` has one row of plain values for each mesh or each sweep.
    """

    candidate: Candidate | None = None
    verdict: Verdict | None = None
    converged: bool = False
    infeasible: bool = False
    iterations: int = 0
    message: str = ""
    history: list[dict[str, Any]] = field(default_factory=list)
    recoveries: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # From several starts: each distinct optimum's objective, and how many starts reached it.
    local_optima: list[tuple[float, int]] = field(default_factory=list)

    @property
    def optimal(self) -> bool:
        return self.converged and self.verdict is not None and self.verdict.passed
