"""The figure of a robust policy."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.evaluation.over_draws import SimulationOverDraws
from tbopt.presentation.figures import solve, style
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import Course
from tbopt.presentation.figures.curves import curves_figure, draw_bands
from tbopt.presentation.figures.quantities import Curve
from tbopt.results.result import Show
from tbopt.studies.robust.result import Robust


def robust_figure(result: Robust, show: Show, canvas: Canvas, total: bool) -> Figure:
    """The policy and that for the best guess, at the problem's own values, over bands for the draws."""
    name = "Robust policy" if result.status.verified else f"Not verified ({result.status})"
    courses = [solve.course_of(result.solution, name, look=style.line(0, zorder=3), names_policy=True)]
    if result.nominal._run is not None:
        name = "Policy for the best guess" + " (not verified)" * (not result.nominal.status.verified)
        courses.append(solve.course_of(result.nominal, name, look=style.line(1)))
    return curves_figure(courses, show, canvas, total=total, under=partial(draw_draws, result))


def runs(result: Robust) -> Iterator[Course]:
    """The run under the robust policy, at the problem's own values."""
    return solve.runs(result.solution, "Robust policy")


def draw_draws(result: Robust | SimulationOverDraws, axes: Axes, curve: Curve, colour: Any) -> None:
    if result.band_time is not None and (levels := result.bands.get(curve.name or "")):
        draw_bands(axes, result.band_time, levels, "draws", colour)
        if not colour:
            axes.plot(result.band_time, levels[0.5], label="Median of draws", color="black", linewidth=0.6)
