"""Panels of curves against time, for one run or several."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.common.arrays import Array
from tbopt.errors import ProblemError
from tbopt.evaluation.intervals import Band
from tbopt.expressions.tree import Expression, Node
from tbopt.presentation.figures import adjoints, quantities, strata, style
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import Course, histories_of
from tbopt.presentation.figures.quantities import Curve, Quantity
from tbopt.presentation.figures.spending import draw_spending
from tbopt.problem import Problem
from tbopt.problem.shown import NEEDS_AN_OPTIMUM, SWITCHING, Item, adjoint_of, items_of
from tbopt.problem.spending import cost_named
from tbopt.problem.values import sample_times
from tbopt.results.result import Show

# A bound further off than this many times the control's own span would flatten its curve.
_FARTHEST_BOUND = 20
_MOST_STRATA_WITH_BACKDROP = 4
_MOST_DECISIONS_NOTED = 12
_BACKDROP_EDGE: dict[str, Any] = {"edgecolor": style.GREY, "linewidth": 0.4, "linestyle": "--"}

# Draws what lies under one curve of the first course, such as random paths. It is given the curve's colour
# if that is a stratum's.
Underlay = Callable[[Axes, Curve, Any], None]


def curves_figure(
    courses: Sequence[Course],
    show: Show,
    canvas: Canvas,
    *,
    total: bool = False,
    history: bool = False,
    under: Underlay | None = None,
) -> Figure:
    """A panel for each item of `show`, with each course that has it. `total` adds the strata's sum."""
    plans, courses = courses, [*courses, *(histories_of(courses) if history else [])]
    problems = [course.problem for course in courses]
    if len(units := {problem.time_unit for problem in problems} - {""}) > 1:
        raise ProblemError(
            f"plot: these results count time in {' and '.join(sorted(units))}. Draw them apart."
        )
    items = default_items(problems) if show is None else quantities.expanded(items_of(show), problems)
    if not items:
        raise ProblemError("plot: the problem has no controls. Choose other panels with show.")
    costs = [cost_named(problems[0], item.text) for item in items]
    by_panel = [{} if cost else _by_course(item, courses) for item, cost in zip(items, costs, strict=True)]
    # Where colours mean strata, only dashes are left for the runs.
    stratified = any(len(quantity.curves) > 1 for by_course in by_panel for quantity in by_course.values())
    if stratified and sum(not course.backdrop for course in plans) > len(style.DASHES):
        raise ProblemError(
            f"plot: more than {len(style.DASHES)} runs cannot be told apart together with their strata. "
            "Choose totals or single groups with show, as in sum(I) or I[old]."
        )
    curves = {course: _curves_drawn(course, by_panel, total) for course in courses if course.bands}
    bands = {course: course.bands(curves[course]) for course in courses if course.bands}
    pen = _Pen(bands, {courses[0]: under} if under else {})
    panels = canvas.panels(len(items))
    for axes, item, cost, by_course in zip(panels, items, costs, by_panel, strict=True):
        if cost:
            draw_spending(axes, plans, cost, item.title)
            continue
        for course, quantity in by_course.items():
            look = dict(course.look)
            if stratified and not course.backdrop:
                look["color"] = "black"
            if len(quantity.curves) > 1:
                _draw_strata(axes, course, quantity, look, total, pen)
            else:
                _draw_curve(axes, course, quantity.curves[0], look, pen)
        first = next(iter(by_course.values()))
        style.title(axes, style.safe(first.label, style.letters(axes)))
        axes.set_ylabel(first.symbol)
        controls = [
            (course.problem, curve.name, course.time[-1])
            for course, quantity in by_course.items()
            for curve in quantity.curves
            if curve.name in course.problem.controls and not course.backdrop
        ]
        draw_bounds(axes, controls)
        steady_if_flat(axes)
        if (adjoint := adjoint_of(next(iter(by_course)).problem, item.text)) and adjoint.kind == SWITCHING:
            adjoints.draw_switching(axes, by_course)
    timed = max(problems, key=lambda problem: bool(problem.time_unit))
    start, end = min(course.time[0] for course in courses), max(course.time[-1] for course in courses)
    style.time_axis(panels, timed, end, start)
    # Bars are of the plan alone, and empty years of a history would read as nothing spent.
    style.time_axis(compress(panels, costs), problems[0], end)
    alone = courses[0].names_policy or len(plans) == 1
    return canvas.finish(_decisions_note(courses[0], canvas) if alone else "")


def default_items(problems: Sequence[Problem]) -> list[Item]:
    """The states, the controls, and then what the decisions set in time, such as a lockdown."""
    names = quantities.family_names(problems, "states") + quantities.family_names(problems, "controls")
    for problem in problems:
        equations = problem.equations
        scheduled = (equations.decided & equations.timed) - equations.evolving
        names += strata.families(problem, filter(scheduled.__contains__, equations.definitions))
    return list(map(Item, dict.fromkeys(names)))


def draw_bounds(axes: Axes, controls: Iterable[tuple[Problem, Any, float]]) -> None:
    """Mark the bounds of controls, each given by its problem, name and final time, beside their curves.

    A bound that several share is drawn once, and one too far off to draw is named instead.
    """
    low, high = axes.dataLim.intervaly
    reach = _FARTHEST_BOUND * (max(high - low, abs(low), abs(high)) or math.inf)
    distant, seen = dict[str, None](), set[bytes]()
    for problem, name, end in controls:
        varies = problem.equations.varies(problem.equations.controls[name])
        time = sample_times(problem.equations, end) if varies else np.array([problem.start_time])
        for side, bound in zip(("lower", "upper"), problem._bounds_at(name, time), strict=True):
            level = bound.min() == bound.max()
            mark = bound[: 1 if level else None].tobytes()
            if not np.isfinite(bound).any() or mark in seen:
                continue
            seen.add(mark)
            near = (bound >= low - reach) & (bound <= high + reach)
            if not near.any():
                distant[f"{side} bound {bound[0]:g}" if level else f"{side} bound far off"] = None
            elif level:
                axes.axhline(bound[0], label="Bounds", **style.BOUND)
            else:
                axes.plot(time, np.where(near, bound, np.nan), label="Bounds", **style.BOUND)
    if distant:
        words = "\n".join(list(distant)[:4])
        axes.text(
            0.98, 0.98, words, transform=axes.transAxes, ha="right", va="top", fontsize=style.SMALL_TEXT
        )
    axes.autoscale(axis="y")


def draw_bands(axes: Axes, time: Array, levels: Mapping[float, Array], noun: str, colour: Any) -> None:
    """Bands between quantiles, by level. A stratum, which has a `colour`, gets only the outer one."""
    for low, high, alpha in ((0.025, 0.975, 0.15), (0.25, 0.75, 0.3))[: 1 if colour else 2]:
        shade = style.mixed(color=colour or style.COLOURS[0], alpha=alpha, linewidth=0)
        axes.fill_between(
            time, levels[low], levels[high], label=f"Middle {high - low:.0%} of {noun}", **shade
        )


def steady_if_flat(axes: Axes) -> None:
    """Draw a constant as a level line, where the axis would magnify its rounding errors."""
    low, high = axes.dataLim.intervaly
    if np.isfinite(high - low) and 0 < high - low < 1e-7 * abs(high):
        axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))


def _by_course(item: Item, courses: Sequence[Course]) -> dict[Course, Quantity]:
    """The item in each course whose problem has it. A model may lack a state that another has."""
    by_course, faults = {}, []
    for course in courses:
        try:
            if not (adjoint := adjoint_of(course.problem, item.text)):
                by_course[course] = quantities.quantity_of(course.problem, item)
            elif quantity := adjoints.quantity_in(course, adjoint, item.title):
                by_course[course] = quantity
        except ProblemError as fault:
            faults.append(fault)
    if not by_course:
        raise faults[0] if faults else ProblemError(f"plot: {item.text} {NEEDS_AN_OPTIMUM}")
    return by_course


@dataclass(frozen=True)
class _Pen:
    """Draws every curve of a formula, over its band or whatever else its course has under it."""

    bands: Mapping[Course, Mapping[Node, Band]]
    underlays: Mapping[Course, Underlay]

    def draw(
        self, axes: Axes, course: Course, curve: Curve, look: Mapping[str, Any], tint: Any = None
    ) -> None:
        """`tint` is the colour of a stratum."""
        if under := self.underlays.get(course):
            under(axes, curve, tint)
        if band := self.bands.get(course, {}).get(curve.formula.tree):
            time, levels = band
            if course.backdrop:
                draw_bands(axes, time, levels, f"draws, {course.name.lower()}", style.GREY)
                # Its ends would otherwise be lost where the policy's band covers them.
                axes.collections[-1].set(alpha=None, facecolor=(style.GREY, 0.12), **_BACKDROP_EDGE)
            elif tint or len(self.bands) > 1:
                draw_bands(axes, time, levels, "draws", tint or style.COLOURS[0])
            else:
                draw_bands(axes, time, levels, "draws", None)
                axes.plot(time, levels[0.5], label="Median of draws", color="black", linewidth=0.6)
        axes.plot(*course.along(curve.formula), **look)


def _parts_drawn(course: Course, quantity: Quantity, total: bool) -> tuple[bool, bool]:
    """Whether a course has the quantity's own curves, and whether it has their total."""
    name, count = quantity.curves[0].name, len(quantity.curves)
    if course.backdrop and name in course.problem.controls:
        return False, False
    # Rates of control, costates and formulas such as shares seldom add up to anything.
    total = total and count > 1 and name in course.problem._declared and name not in course.problem.controls
    return not course.backdrop or count <= _MOST_STRATA_WITH_BACKDROP, total


def _curves_drawn(
    course: Course, by_panel: Iterable[Mapping[Course, Quantity]], total: bool
) -> list[Expression]:
    curves: list[Curve] = []
    for quantity in filter(None, (by_course.get(course) for by_course in by_panel)):
        separately, summed = _parts_drawn(course, quantity, total)
        # The bands of strata without control would hide those with it.
        curves += quantity.curves * (separately and not (course.backdrop and len(quantity.curves) > 1))
        curves += [quantity.total] * summed
    return [curve.formula for curve in curves]


def _draw_curve(axes: Axes, course: Course, curve: Curve, look: dict[str, Any], pen: _Pen) -> None:
    control, name = course.problem.controls.get(curve.name or ""), course.name
    # A constant baseline is no news, and a control that is off already shows its own.
    if (
        control
        and course.backdrop
        and (control.off or curve.name not in course.problem.equations.baseline_curves)
    ):
        return
    if control and control.off and course.names_policy:
        name, look = "Switched off", style.line(2)
    pen.draw(axes, course, curve, look | {"label": name})


def _draw_strata(
    axes: Axes, course: Course, quantity: Quantity, look: dict[str, Any], total: bool, pen: _Pen
) -> None:
    separately, total = _parts_drawn(course, quantity, total)
    if separately:
        looks = strata.looks(axes, course.problem.strata, [curve.place for curve in quantity.curves])
        faint = {"marker": "", "linewidth": 0.7} if course.backdrop else {}
        for curve, stratum in zip(quantity.curves, looks, strict=True):
            pen.draw(axes, course, curve, style.mixed(look, stratum, faint), stratum["color"])
    if total:
        bold = style.mixed(look, linewidth=1.0 if course.backdrop else 2.2)
        pen.draw(axes, course, quantity.total, bold, "black")
        strata.key(axes, "Total", color="black", linewidth=2.2)
    if separately or total:
        axes.plot([], [], label=course.name, **look)


def _decisions_note(course: Course, canvas: Canvas) -> str:
    if len(course.decisions) > _MOST_DECISIONS_NOTED:
        return ""
    # A date needs its year and then some digits.
    return canvas.note(
        [
            f"{style.label(course.problem, name)} = {value:.{6 if abs(value) >= 1000 else 4}g}"
            for name, value in course.decisions.items()
        ]
    )
