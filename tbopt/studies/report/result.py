"""What the studies of a report have found."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

from tbopt.analysis import Analysis
from tbopt.common.status import Status
from tbopt.evaluation.result import Simulation
from tbopt.problem import Problem
from tbopt.solution import Solution
from tbopt.studies.compare import Comparison
from tbopt.studies.robust.result import Robust
from tbopt.studies.sensitivity import Sensitivity
from tbopt.studies.strategies import Strategies
from tbopt.studies.tradeoff import Tradeoff


@dataclass(frozen=True, eq=False)
class Findings:
    """Each study's result, or None with a reason in `left_out`. `model` and `conditions` are HTML.

    `weighed` has the outputs that are the strategies' cost and burden, if there are any.
    """

    problem: Problem
    weighed: tuple[str, str] | None
    tolerance: float
    time_limit: float
    search: str
    solution: Solution | None = None
    simulation: Simulation | None = None
    comparison: Comparison | None = None
    sensitivity: Sensitivity | None = None
    strategies: Strategies | None = None
    tradeoff: Tradeoff | None = None
    robust: Robust | None = None
    analysis: Analysis | None = None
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
        sources = (self.problem, self.solution, self.simulation, self.comparison, self.sensitivity)
        further = (self.tradeoff, self.robust, self.analysis)
        every = [text for one in (*sources, *further) if one is not None for text in one.warnings]
        if self.comparison is not None and self.comparison.message:
            every.append(self.comparison.message)
        if self.strategies is not None:
            # That there is no cost to weigh is a reason in `left_out`, and no fault.
            every += self.strategies._faults
        return tuple(dict.fromkeys(map(self._pathless, every)))

    def without(self, *parts: str, reason: str) -> "Findings":
        return replace(self, left_out={**self.left_out, **dict.fromkeys(parts, self._pathless(reason))})

    def _pathless(self, message: str) -> str:
        """A message without the folder of the user's file, which the page's readers have no business with."""
        origin = self.problem.origin
        return message.replace(origin, PurePath(origin).name or origin)
