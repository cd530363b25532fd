"""The figure of a robust policy."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from matplotlib.figure import Figure

from tbopt.evaluation.intervals import Band, bands_in
from tbopt.evaluation.over_draws import SimulationOverDraws
from tbopt.expressions.tree import Expression, Name, Node
from tbopt.presentation.figures import solve, style
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import Course, ends_of
from tbopt.presentation.figures.curves import curves_figure
from tbopt.results.result import Show
from tbopt.studies.robust.result import Robust


def robust_figure(
    result: Robust, show: Show, canvas: Canvas, total: bool, baseline: bool | None, history: bool
) -> Figure:
    """The policy and that for the best guess, at the problem's own values, over bands for the draws."""
    name = "Robust policy" if result.status.verified else f"Not verified ({result.status})"
    courses = [solve.course_of(result.solution, name, look=style.line(0, zorder=3), names_policy=True)]
    if result.nominal._run is not None:
        name = "Policy for the best guess" + " (not verified)" * (not result.nominal.status.verified)
        courses.append(solve.course_of(result.nominal, name, look=style.line(1)))
    courses[0] = replace(courses[0], periods=ends_of(result.periods))
    if show is not None if baseline is None else baseline:
        courses += solve.baseline_of(result.problem, result.solution.horizon)
    return curves_figure(with_bands(result, courses, show), show, canvas, total=total, history=history)


def runs(result: Robust) -> Iterator[Course]:
    """The run under the robust policy, at the problem's own values."""
    return solve.runs(result.solution, "Robust policy")


def with_bands(result: Robust | SimulationOverDraws, courses: list[Course], show: Show) -> list[Course]:
    """The courses, with bands for the first and for the run without control.

    A result keeps the bands of its states. For any other that the user chooses, its draws are run again.
    """
    if result.band_time is None:
        return courses
    kept: dict[Node, Band] = {Name(name): (result.band_time, levels) for name, levels in result.bands.items()}

    def bands(formulas: Sequence[Expression], *, backdrop: bool) -> dict[Node, Band]:
        known = {} if backdrop else kept
        # Only a rule, or a baseline, gives a control other values in other draws.
        fixed = {Name(name) for name in result.problem.controls if name not in getattr(result, "rules", ())}
        wanted = [x for x in formulas if x.tree not in known and x.tree not in fixed]
        if not wanted or (show is None and not backdrop) or not (trials := result._paired):
            return known
        return known | bands_in(trials.baseline if backdrop else trials.policy, wanted)

    return [
        replace(course, bands=partial(bands, backdrop=course.backdrop))
        if course.backdrop or not i
        else course
        for i, course in enumerate(courses)
    ]
