"""The figure of a solution."""

import math
from collections.abc import Iterator
from dataclasses import replace

from matplotlib.figure import Figure

from tbopt.common.status import Status
from tbopt.errors import SolveError
from tbopt.model import model_of
from tbopt.presentation.figures import style
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import (
    Course,
    Drawn,
    course_from,
)
from tbopt.presentation.figures.curves import curves_figure
from tbopt.problem import Problem
from tbopt.results.result import Show
from tbopt.simulation.ode import IntegrationError, integrate
from tbopt.simulation.outputs import time_course_of
from tbopt.solution import LocalOptimum, Solution
from tbopt.trajectory import Policy


def solution_figure(solution: Solution, show: Show, canvas: Canvas, total: bool, baseline: bool) -> Figure:
    """By default a panel for each state, with and without control, and then one for each control."""
    courses = [replace(course_of(solution), look=style.line(0) | {"zorder": 3}, names_policy=True)]
    if (second := solution._runner_up) is not None and second._run is not None:
        courses.append(replace(course_of(second), look=style.line(1) | {"linestyle": "-."}))
    if baseline and math.isfinite(solution.baseline_objective):
        courses += baseline_of(solution.problem, solution.horizon)
    return curves_figure(courses, show, canvas, total=total)


def runs(solution: Solution) -> Iterator[Drawn]:
    course = course_of(solution)
    yield (course, "") if solution.status.verified else (replace(course, name="Policy"), " (not verified)")


def course_of(solution: Solution) -> Course:
    if solution._run is None:
        raise SolveError(f"There is no policy to draw. {solution.message}", solution)
    values = solution.states | solution.controls
    return Course(solution.problem, policy_name(solution), solution.time, values, solution.decisions)


def baseline_of(problem: Problem, horizon: float) -> list[Course]:
    """The run without control, if the model can be followed there."""
    model = model_of(problem)
    try:
        run = integrate(model, Policy.constant(model.controls.baseline, horizon - problem.start_time))
    except IntegrationError:
        return []
    name = "Without control" if problem.controls else "Decisions at baseline"
    return [
        replace(
            course_from(problem, name, time_course_of(model, run), {}), look=style.BASELINE, backdrop=True
        )
    ]


def policy_name(solution: Solution) -> str:
    """What a legend calls the policy. An unverified one is never called optimal."""
    if isinstance(solution, LocalOptimum) and solution._beaten:
        return "Runner-up"
    names = {Status.OPTIMAL: "Optimal policy", Status.SAMPLED: "Sampled policy"}
    return names.get(solution.status, f"Not verified ({solution.status})")
