"""The public `compare`: solving by both methods, and measuring how far apart they end."""

import math
from dataclasses import replace
from typing import Any

import casadi
import numpy as np

from tbopt.common.interrupts import interruptible
from tbopt.common.progress import Advance, unwatched
from tbopt.common.status import Status
from tbopt.errors import SolveError
from tbopt.model import model_of
from tbopt.problem import Problem
from tbopt.rewrites import Pipeline
from tbopt.solution import Solution
from tbopt.solving import solve
from tbopt.solving.options import checked_settings
from tbopt.studies.compare.result import Comparison
from tbopt.studies.compare.work_precision import relative_gap, work_precision
from tbopt.sweep import unsupported
from tbopt.trajectory.nodes import gauss, merge, spread

# Two verified objectives may each be off by an estimated tolerance. Well beyond that, they are two optima.
_TOLERANCES_APART = 5


@interruptible
def compare(
    problem: Problem,
    *,
    tolerance: float = 1e-6,
    study: bool = False,
    time_limit: float = 300.0,
    search: str | bool = "on",
    max_iterations: int | None = None,
    steps: int | None = None,
    relaxation: float | None = None,
    relative_change: float | None = None,
) -> Comparison:
    """Solve by collocation and by the forward-backward sweep, and measure how far apart they end.

    Args:
        problem: From `load` or `Problem.from_dict`.
        tolerance: As in `solve`, for both methods.
        study: Also measure each method's error and time over a range of tolerances.
        time_limit: Seconds for each solve.
        search: As in `solve`. Each method makes its own search, and never starts from the other's answer.
        max_iterations: The most sweeps.
        steps: Fixes the sweep's number of steps.
        relaxation: Fixes the share of the new control that each sweep takes.
        relative_change: Stops the sweep when its values change by less than this.

    Raises:
        ProblemError: The problem or an option is wrong.
        SolveError: Neither method has a verified result. If only one fails, `status` says so.
    """
    comparison = comparison_of(
        problem,
        tolerance=tolerance,
        study=study,
        time_limit=time_limit,
        search=search,
        max_iterations=max_iterations,
        steps=steps,
        relaxation=relaxation,
        relative_change=relative_change,
    )
    if all(solution.status != Status.OPTIMAL for solution in comparison._solutions):
        raise SolveError(f"{problem.origin}: {comparison.message}", comparison.direct)
    return comparison


def comparison_of(
    problem: Problem,
    *,
    tolerance: float,
    study: bool,
    time_limit: float,
    search: str | bool,
    progress: Advance = unwatched,
    **sweep_options: Any,
) -> Comparison:
    """As `compare`, but a comparison comes back even if neither method is verified."""
    shared = {"tolerance": tolerance, "time_limit": time_limit, "search": search}
    checked_settings(problem, method="sweep", **shared, **sweep_options)
    refusal = unsupported(Pipeline(model_of(problem)).searched)
    # Loading IPOPT happens once in a process, and is no part of the direct method's time.
    casadi.has_nlpsol("ipopt")
    direct = best_attempt(problem, **shared)
    sweep = None if refusal else best_attempt(problem, method="sweep", **shared, **sweep_options)
    comparison = compared(direct, sweep, refusal, tolerance)
    if not study:
        return comparison
    measured = work_precision(comparison._solutions, progress)
    if measured is None:
        reason = "There is no study, because no solve was verified at a tolerance tight enough to measure by."
        return replace(comparison, warnings=(*comparison.warnings, reason))
    return replace(comparison, study=measured)


def control_gaps(first: Solution, second: Solution) -> dict[str, float]:
    """Each control's RMS difference over its range, or over its largest size. Empty without two policies."""
    if first._run is None or second._run is None:
        return {}
    first_policy, second_policy = first._run.policy, second._run.policy
    # Both are polynomials between these edges, so the quadrature is exact.
    edges = merge(first_policy.edges, second_policy.edges)
    degree = max(first_policy.curve.degree, second_policy.curve.degree)
    nodes, weights = gauss(min(degree + 1, 9))
    times = spread(edges, nodes).ravel()
    shares = np.outer(np.diff(edges), weights).ravel() / first_policy.horizon
    ranges = np.array([control.upper - control.lower for control in first.problem.controls.values()])
    scales = np.where(np.isfinite(ranges), ranges, np.maximum(first_policy.sizes(), second_policy.sizes()))
    differences = (first_policy(times) - second_policy(times)) / np.where(scales > 0, scales, 1.0)
    return dict(zip(first.problem.controls, np.sqrt(shares @ differences**2).tolist(), strict=True))


def best_attempt(problem: Problem, **options: Any) -> Solution:
    """As `solve`, but an unverified solution is returned and not raised."""
    try:
        return solve(problem, **options)
    except SolveError as error:
        if not isinstance(error.solution, Solution):
            raise
        return error.solution


def compared(direct: Solution, sweep: Solution | None, refusal: str, tolerance: float) -> Comparison:
    """The comparison of two finished solves. `refusal` says why there is no sweep, if there is none."""
    solutions = [direct] if sweep is None else [direct, sweep]
    failures = [
        f"The {solution.method} method ended with status {solution.status}. {solution.message}".strip()
        for solution in solutions
        if solution.status != Status.OPTIMAL
    ]
    warnings = [warning for solution in solutions for warning in solution.warnings]
    gaps = control_gaps(direct, sweep) if sweep else {}
    objective_gap = relative_gap(direct.objective, sweep.objective) if sweep and gaps else None
    if sweep and not failures:
        warnings += _disagreement(direct, sweep, tolerance)
    return Comparison(
        direct=direct,
        sweep=sweep,
        objective_gap=objective_gap,
        control_gap=max(gaps.values(), default=None),
        control_gaps=gaps,
        message=" ".join(filter(None, [*failures, refusal])),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _disagreement(direct: Solution, sweep: Solution, tolerance: float) -> list[str]:
    """A warning if two verified objectives are too far apart to be the same optimum."""
    # Beside an optimum of zero every gap is large, so the run without control gives the scale a floor.
    floor = 1e-6 * abs(direct.baseline_objective) if math.isfinite(direct.baseline_objective) else 0.0
    scale = max(abs(direct.objective), abs(sweep.objective), floor)
    if abs(direct.objective - sweep.objective) <= _TOLERANCES_APART * tolerance * scale:
        return []
    sweep_wins = (sweep.objective > direct.objective) == direct.problem.equations.maximize
    return [
        "The objectives differ by more than the tolerance explains, so the methods may have found two local "
        f"optima. The {'sweep' if sweep_wins else 'direct'} method's is better. Try more starts."
    ]
