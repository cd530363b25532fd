"""Error against time: what each method pays for its accuracy on one problem."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

from tbopt.common.progress import Advance
from tbopt.common.status import Status
from tbopt.method import Settings
from tbopt.problem import Problem
from tbopt.solution import Solution
from tbopt.solving.solver import Solver

if TYPE_CHECKING:
    import pandas as pd

_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
# The reference is solved at the first of these that can be verified.
_REFERENCE_TOLERANCES = (1e-10, 1e-9, 1e-8, 1e-7, 1e-6)
# A quick solve is timed several times, since whatever else the machine does weighs most on those.
_REPEATS = 3
_QUICK_SECONDS = 0.5
# A solve may take this many times as long as the comparison's own did, or ten seconds.
_PATIENCE = 30
_LEAST_SECONDS = 10.0


@dataclass(frozen=True)
class Measurement:
    """One method at one tolerance. `error` is the objective's, relative to the reference."""

    method: str
    tolerance: float
    status: Status
    objective: float
    error: float
    iterations: int
    seconds: float


@dataclass(frozen=True)
class WorkPrecision:
    """Measurements against a reference. An error below its tolerance is only known to be below it."""

    reference_objective: float
    reference_method: str
    reference_tolerance: float
    rows: tuple[Measurement, ...]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame([asdict(row) for row in self.rows])


def relative_gap(first: float, second: float) -> float:
    """The difference of two numbers, relative to the larger."""
    return 0.0 if first == second else abs(first - second) / max(abs(first), abs(second))


def work_precision(solved: Sequence[Solution], progress: Advance) -> WorkPrecision | None:
    """Repeat each of these solves over a range of tolerances. None if no reference can be verified."""
    problem = solved[0].problem
    verified = [_patient(solution) for solution in solved if solution.status == Status.OPTIMAL]
    reference = _reference(problem, verified)
    if reference is None:
        return None
    finest = reference.settings["tolerance"]
    tolerances = [tolerance for tolerance in _TOLERANCES if tolerance > 5 * finest]
    rows = []
    for index, solution in enumerate(solved):
        measurements = _measurements(problem, _patient(solution), tolerances, reference.objective)
        for done, row in enumerate(measurements, 1):
            rows.append(row)
            progress(index * len(tolerances) + done, len(solved) * len(tolerances))
    return WorkPrecision(reference.objective, reference.method, finest, tuple(rows))


def _patient(solution: Solution) -> Settings:
    """The settings of a solve, with a time limit that keeps a hopeless tolerance from stalling the study."""
    settings = Settings(**solution.settings)
    limit = max(_PATIENCE * solution.seconds, _LEAST_SECONDS)
    return replace(settings, time_limit=min(settings.time_limit, limit))


def _reference(problem: Problem, candidates: Sequence[Settings]) -> Solution | None:
    """The solution at the tightest tolerance that any of the `candidates` can verify."""
    for tolerance in _REFERENCE_TOLERANCES:
        for settings in candidates:
            # A reference is free of the textbook options, which would cap its accuracy.
            free = Settings(
                method=settings.method,
                tolerance=tolerance,
                time_limit=settings.time_limit,
                search=settings.search,
            )
            solution = _timed(problem, free)
            if solution.status == Status.OPTIMAL:
                return solution
    return None


def _measurements(
    problem: Problem, settings: Settings, tolerances: Sequence[float], reference: float
) -> Iterator[Measurement]:
    """Measurements at ever tighter tolerances, up to the first that fails outright."""
    for tolerance in tolerances:
        runs = [_timed(problem, replace(settings, tolerance=tolerance))]
        if runs[0].seconds < _QUICK_SECONDS:
            runs += [_timed(problem, replace(settings, tolerance=tolerance)) for _ in range(_REPEATS - 1)]
        best = min(runs, key=lambda run: run.seconds)
        error = relative_gap(best.objective, reference) if math.isfinite(best.objective) else math.nan
        yield Measurement(
            best.method, tolerance, best.status, best.objective, error, best.iterations, best.seconds
        )
        if best.status not in (Status.OPTIMAL, Status.INACCURATE) or best._timed_out:
            return


def _timed(problem: Problem, settings: Settings) -> Solution:
    """A solve from nothing: its time covers building the model, refining and checking."""
    started = time.perf_counter()
    solution = Solver(problem, settings).solve(problem, extras=False)
    return replace(solution, seconds=time.perf_counter() - started)
