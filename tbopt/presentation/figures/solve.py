"""The figure of a solution."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from tbopt.common.status import Status
from tbopt.errors import SolveError
from tbopt.model import model_of
from tbopt.presentation.figures import style
from tbopt.presentation.figures.adjoints import costate_values
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import Course, course_from, ends_of
from tbopt.presentation.figures.curves import curves_figure
from tbopt.problem import Problem
from tbopt.results.result import Show
from tbopt.simulation.outputs import time_course_of
from tbopt.solution import LocalOptimum, Solution
from tbopt.solution.adjoints import has_costates
from tbopt.solution.solution import baseline_run


def solution_figure(
    solution: Solution, show: Show, canvas: Canvas, total: bool, baseline: bool, history: bool
) -> Figure:
    """By default a panel for each state, with and without control, and then one for each control."""
    courses = [course_of(solution, look=style.line(0, zorder=3), names_policy=True)]
    if (second := solution._runner_up) and second._run:
        courses.append(course_of(second, look=style.line(1, linestyle="-.")))
    if baseline and math.isfinite(solution.baseline_objective):
        courses += baseline_of(solution.problem, solution.horizon)
    return curves_figure(courses, show, canvas, total=total, history=history)


def runs(solution: Solution, name: str = "") -> Iterator[Course]:
    if solution.status.verified:
        yield course_of(solution, name)
    else:
        yield course_of(solution, name or "Policy", caveat=" (not verified)")


def course_of(solution: Solution, name: str = "", **fields: Any) -> Course:
    if solution._run is None:
        raise SolveError(f"There is no policy to draw. {solution.message}", solution)
    name = name or _policy_name(solution)
    fields = {"decisions": solution.decisions, "periods": ends_of(solution.periods), **fields}
    course = course_from(solution.problem, name, solution._course, **fields)
    if not has_costates(solution):
        return course
    return replace(course, values={**course.values, **costate_values(solution)}, solution=solution)


def baseline_of(problem: Problem, horizon: float) -> list[Course]:
    """The run without control, if the model can be followed there."""
    model = model_of(problem)
    if (run := baseline_run(model, horizon - problem.start_time)) is None:
        return []
    name = "Without control" if problem.controls else "Decisions at baseline"
    name = "Status quo" if problem.equations.history else name
    return [course_from(problem, name, time_course_of(model, run), look=style.BASELINE, backdrop=True)]


def _policy_name(solution: Solution) -> str:
    """What a legend calls the policy. An unverified one is never called optimal."""
    if isinstance(solution, LocalOptimum) and solution._beaten:
        return "Runner-up"
    names = {Status.OPTIMAL: "Optimal policy", Status.SAMPLED: "Sampled policy"}
    return names.get(solution.status, f"Not verified ({solution.status})")
