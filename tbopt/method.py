"""What every method of solution is given, and what it gives back."""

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
    # For studies that differentiate the outputs, or take small differences of them.
    sharpen: bool | None = None
    # The sweep's.
    steps: int | None = None
    relaxation: float | None = None
    relative_change: float | None = None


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
