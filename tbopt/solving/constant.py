"""The best constant policy, as a yardstick for what varying the controls gains."""

from dataclasses import replace

from tbopt.common.deadline import Deadline
from tbopt.common.status import Status
from tbopt.method import Settings
from tbopt.rewrites.posing import with_constant_controls
from tbopt.solution import BestConstant, Solution
from tbopt.solving.solver import Solver


def with_best_constant(solution: Solution, settings: Settings, deadline: Deadline) -> Solution:
    """The decisions and a free horizon are chosen anew. It takes the direct method, with the same search."""
    problem = with_constant_controls(solution.problem)
    options = Settings(
        tolerance=settings.tolerance, search=settings.search, starts=settings.starts, seed=settings.seed
    )
    best = Solver(problem, options).solve(problem, extras=False, deadline=deadline)
    if best.status != Status.OPTIMAL:
        impossible = best.status == Status.INFEASIBLE
        warning = (
            "No constant policy keeps the constraints."
            if impossible
            else "The best constant policy was not found."
        )
        return replace(solution, warnings=(*solution.warnings, f"{warning} {best.message}"))
    gain = (best.objective - solution.objective) * (-1 if problem.equations.maximize else 1)
    values = {name: float(curve[0]) for name, curve in best.controls.items()}
    relative = gain / abs(best.objective) if best.objective else float("nan")
    return replace(
        solution, constant=BestConstant(best.objective, values, dict(best.decisions), gain, relative)
    )
