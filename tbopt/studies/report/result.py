"""What the studies of a report have found."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

from tbopt.common.status import Status
from tbopt.evaluation.result import Simulation
from tbopt.problem import Problem
from tbopt.results.kinds import kind_of, report_sections
from tbopt.results.result import Result
from tbopt.solution import Solution


@dataclass(frozen=True, eq=False)
class Findings:
    """What the page shows. `results` has each study's by its kind, and `left_out` the reason for any other.

    `model` and `conditions` are HTML. `weighed` has the outputs that are the strategies' cost and burden,
    if there are any. `every` and `show` are as the user gave them, and `by_period` is the run for those.
    """

    problem: Problem
    weighed: tuple[str, str] | None
    tolerance: float
    time_limit: float
    search: str
    recovered: str | None = None
    solution: Solution | None = None
    simulation: Simulation | None = None
    every: float | str | None = None
    show: Mapping[str, str] = field(default_factory=dict)
    by_period: Simulation | None = None
    results: Mapping[str, Any] = field(default_factory=dict)
    model: str | None = None
    conditions: str | None = None
    left_out: Mapping[str, str] = field(default_factory=dict)

    @property
    def options(self) -> dict[str, Any]:
        """What every solve is given."""
        return {"tolerance": self.tolerance, "time_limit": self.time_limit, "search": self.search}

    @property
    def status(self) -> Status:
        if self.solution is not None:
            return self.solution.status
        return Status.FAILED if self.simulation is None else Status.SIMULATED

    @property
    def optimum(self) -> Solution | None:
        """The solution, if it is verified."""
        return self.solution if self.status.verified else None

    @property
    def message(self) -> str:
        """Why there is no verified result, if there is none."""
        return self.left_out.get("simulation", "") if self.solution is None else self.solution._failure()

    @property
    def warnings(self) -> tuple[str, ...]:
        studies = [self.results.get(name) for name in report_sections() if name != "strategies"]
        sources = filter(None, [self.problem, self.solution, self.simulation, *studies])
        texts = [text for source in sources for text in getattr(source, "warnings", ())]
        if self.by_period:
            # What it says of the policy itself, the solve has said already.
            texts += [text for text in self.by_period.warnings if text.startswith("show:") or "draw" in text]
        if (comparison := self.results.get("comparison")) and comparison.message:
            texts.append(comparison.message)
        if strategies := self.results.get("strategies"):
            # That there is no cost to weigh is a reason in `left_out`, and no fault.
            texts += strategies._faults
        return tuple(dict.fromkeys(map(self._pathless, texts)))

    def with_result(self, result: Result) -> "Findings":
        return replace(self, results={**self.results, kind_of(result).name: result})

    def without(self, *parts: str, reason: str) -> "Findings":
        return replace(self, left_out={**self.left_out, **dict.fromkeys(parts, self._pathless(reason))})

    def _pathless(self, message: str) -> str:
        """A message without the folder of the user's file, which the page's readers have no business with."""
        origin = self.problem.origin
        return message.replace(origin, PurePath(origin).name or origin)
