"""Solving one problem of the population, and judging the result by code that is not tbopt's."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import tbopt
from benchmarks.population import multiple_shooting, single_shooting
from benchmarks.population.equations import Equations
from benchmarks.population.problems import OUTBREAKS, draw, has_start_up_costs

TIME_LIMIT = 30
# The best objective of the independent search for each problem of seed 0; null where it found no policy.
REFERENCES = Path(__file__).with_name("references.json")
# The default tolerance, and as much again because the checks only estimate the distance to the optimum.
MARGIN = 2e-6
# With start-up costs nearly every pattern of periods is a local optimum, and no search is sure of the best.
START_UP_MARGIN = 2e-3
# The second run reads the policy at exported times only, so it is held to less than tbopt's own.
_RERUN_MARGIN = 1e-4


@dataclass(frozen=True)
class Result:
    """`gap` is the share by which the objective lies above the reference; NaN without one of the two.

    `confirmed` says that SciPy's run of the policy gives that objective and keeps the limit.
    """

    number: int
    kind: str
    status: str
    feasible: bool
    confirmed: bool
    gap: float
    optima: int
    seconds: float
    recoveries: tuple[str, ...]

    @property
    def beaten(self) -> bool:
        margin = START_UP_MARGIN if has_start_up_costs(self.kind) else MARGIN
        return self.status == "optimal" and self.gap > margin

    @property
    def sound(self) -> bool:
        return self.feasible and self.confirmed and not self.beaten


def stored_references() -> list[float | None]:
    return json.loads(REFERENCES.read_text())


def reference(number: int, seed: int = 0) -> float | None:
    """The best objective of the independent search."""
    best = (multiple_shooting if number < OUTBREAKS else single_shooting).best_objective(draw(number, seed))
    return best if np.isfinite(best) else None


def judged(number: int, reference: float | None, seed: int = 0, **options: Any) -> Result:
    data = draw(number, seed)
    try:
        solution = tbopt.solve(tbopt.Problem.from_dict(data), **({"time_limit": TIME_LIMIT} | options))
    except tbopt.SolveError as error:
        solution = error.solution
    return Result(
        number=number,
        kind=data["name"],
        status=solution.status,
        feasible=solution.feasible,
        confirmed=solution.feasible and confirmed(data, solution),
        gap=solution.objective / reference - 1 if reference else np.nan,
        optima=len(solution.local_optima),
        seconds=solution.seconds,
        recoveries=solution.recoveries,
    )


def confirmed(data: dict[str, Any], solution: tbopt.Solution) -> bool:
    """Whether SciPy's run of the policy gives its objective and keeps its limit."""
    equations, times = Equations(data), solution.time
    columns = [*solution.controls.values(), *(np.full(len(times), x) for x in solution.decisions.values())]
    course = equations.follow_curve(times, np.column_stack(columns), equations.watched)
    agrees = abs(course.objective / solution.objective - 1) < _RERUN_MARGIN
    return bool(agrees and course.used(equations.kind) < equations.limit * (1 + 10 * _RERUN_MARGIN))
