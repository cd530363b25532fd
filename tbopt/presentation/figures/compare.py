"""The figures of the direct method against the sweep."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from tbopt.common.arrays import Array
from tbopt.common.status import Status
from tbopt.errors import SolveError
from tbopt.presentation.figures import solve, strata, style
from tbopt.presentation.figures.adjoints import vanishing_costates
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import Course
from tbopt.presentation.figures.curves import draw_bounds, steady_if_flat
from tbopt.presentation.figures.quantities import picked
from tbopt.results.result import Show
from tbopt.solution import Solution
from tbopt.studies.compare.result import Comparison
from tbopt.studies.compare.work_precision import Measurement, WorkPrecision

_METHODS = {"direct": "Direct", "sweep": "Sweep"}
# The direct method's curve is the wider, so that it shows where the sweep's lies on it.
_LINES = {"direct": style.line(0, linewidth=2.2), "sweep": style.line(1)}
# With a space, so that no name of a problem is the same.
_CONVERGENCE, _STUDY = "sweep convergence", "error study"


def comparison_figure(comparison: Comparison, show: Show, canvas: Canvas) -> Figure:
    """A panel for each control and each costate, one for the sweep's convergence and one for a study."""
    problem, sweep, study = comparison.direct.problem, comparison.sweep, comparison.study
    drawn = [solution for solution in comparison._solutions if solution._run is not None]
    if not drawn:
        raise SolveError(f"There is no policy to draw. {comparison.message}", comparison.direct)
    has_history = sweep is not None and any(row["change"] > 0 for row in sweep.history)
    extras = [_CONVERGENCE] * has_history + [_STUDY] * (study is not None)
    selected = picked(show, [*problem.controls, *problem.states, *extras], problem)
    groups = strata.families(problem, selected)
    named = dict(zip(groups, canvas.panels(len(groups)), strict=True))
    if sweep is not None and _CONVERGENCE in named:
        _draw_convergence(named.pop(_CONVERGENCE), sweep)
    if study is not None and _STUDY in named:
        _draw_study(named.pop(_STUDY), study, name_methods=False)
    vanishing = set(problem.states).intersection(*map(vanishing_costates, drawn))
    for family, axes in named.items():
        names = groups[family]
        _draw_methods(axes, drawn, names)
        style.name_panel(axes, problem, family)
        if names[0] in problem.controls:
            draw_bounds(axes, [(problem, name, drawn[0].horizon) for name in names])
        else:
            axes.set_ylabel(f"Costate of {style.symbol(problem, family)}")
        steady_if_flat(axes)
        if vanishing.issuperset(names):
            axes.set_ylim(-1, 1)
    style.time_axis(named.values(), problem, drawn[0].horizon)
    return canvas.finish()


def runs(comparison: Comparison) -> Iterator[Course]:
    for solution in comparison._solutions:
        yield from solve.runs(solution, _METHODS[solution.method])


def _draw_methods(axes: Axes, solutions: list[Solution], names: list[str]) -> None:
    """Draw both methods' curves. The direct method's strata are coloured, and the sweep's are black."""
    problem = solutions[0].problem
    for solution in solutions:
        label = _METHODS[solution.method] + f" ({solution.status})" * (solution.status != Status.OPTIMAL)
        curves, look = solution.controls | solution.costates, style.mixed(_LINES[solution.method], zorder=3)
        if len(names) == 1:
            axes.plot(solution.time, curves[names[0]], label=label, **look)
            continue
        direct = solution.method == "direct"
        look |= {"color": style.GREY, "linewidth": 1.6} if direct else {"color": "black", "linewidth": 0.5}
        axes.plot([], [], label=label, **look)
        stratum_looks = strata.looks_of(axes, problem, names) if direct else [{}] * len(names)
        for name, stratum in zip(names, stratum_looks, strict=True):
            axes.plot(solution.time, curves[name], **style.mixed(look, stratum, linewidth=look["linewidth"]))


def study_figure(study: WorkPrecision) -> Figure:
    """Each method's error against its time, with each point's tolerance."""
    canvas = Canvas()
    (axes,) = canvas.panels(1, height=3.4)
    _draw_study(axes, study, name_methods=True)
    placed: list[Array] = []
    # Loose tolerances often give the same result. Of points that lie together, the tightest is named.
    for row, point in reversed(_points(study)):
        place = axes.transLimits.transform(np.log10(point))
        if all((np.abs(place - earlier) > (0.08, 0.04)).any() for earlier in placed):
            placed.append(place)
            text = f"1e{round(math.log10(row.tolerance))}"
            look = style.mixed(fontsize=style.SMALL_TEXT, color=style.GREY)
            axes.annotate(text, point, xytext=(5, 4), textcoords="offset points", **look)
    style.title(axes, "Error against time, at each tolerance")
    return canvas.finish()


def _draw_convergence(axes: Axes, sweep: Solution) -> None:
    rows = [row for row in sweep.history if row["change"] > 0]
    axes.semilogy(
        [row["sweep"] for row in rows], [row["change"] for row in rows], marker=".", **_LINES["sweep"]
    )
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    style.title(axes, "Convergence")
    axes.set(xlabel="Sweep", ylabel="Change of control")


def _draw_study(axes: Axes, study: WorkPrecision, *, name_methods: bool) -> None:
    axes.set(xscale="log", yscale="log", xlabel="Seconds", ylabel="Relative error")
    points = _points(study)
    for index, (method, label) in enumerate(_METHODS.items()):
        if line := [point for row, point in points if row.method == method]:
            look = style.line(index, marker=style.MARKERS[index], markersize=4)
            axes.plot(*np.transpose(line), label=label if name_methods else None, **look)
    if unverified := [point for row, point in points if row.status != Status.OPTIMAL]:
        axes.plot(*np.transpose(unverified), "kx", markersize=8, label="Not verified")
    bottom, top = study.reference_tolerance / 200, max(axes.get_ylim()[1], 10 * study.reference_tolerance)
    axes.axhspan(bottom, study.reference_tolerance, color="0.92", label="Within the reference's tolerance")
    axes.set_ylim(bottom, top)
    low, high = axes.get_xlim()
    if high < 100 * low:
        marks = (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 4, 5, 7)
        axes.xaxis.set_major_locator(LogLocator(subs=marks))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    style.title(axes, "Error against time")


def _points(study: WorkPrecision) -> list[tuple[Measurement, tuple[float, float]]]:
    """Each row that has an error, with its seconds and that error as drawn."""
    # Far below the reference's tolerance an error means nothing, and 0 is off the axis.
    least = study.reference_tolerance / 100
    return [(row, (row.seconds, max(row.error, least))) for row in study.rows if math.isfinite(row.error)]
