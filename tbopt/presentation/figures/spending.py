"""A panel of stacked bars: what each control costs in each period."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from tbopt.common.arrays import Array
from tbopt.errors import ProblemError
from tbopt.expressions.tree import Expression
from tbopt.presentation.figures import style
from tbopt.presentation.figures.courses import Course
from tbopt.problem.spending import FIXED, SHARED, required_spending
from tbopt.solution.periods import Tabulation, usual_length

# Black is left for the line of the run without control.
_FILLS = tuple(colour for colour in style.COLOURS if colour != "#000000")
_HATCHES = ("", "////", "....", "xxxx")
_BAR_SHARE, _BARS_WITHOUT_PERIODS = 0.86, 12


def draw_spending(axes: Axes, courses: Sequence[Course], cost: str, title: str) -> None:
    """Stack the first course's totals, and draw over them the sum in any run without control."""
    course = courses[0]
    if not course.names_policy and sum(not other.backdrop for other in courses) > 1:
        raise ProblemError("plot: spending is stacked for one result at a time. Draw them apart.")
    problem, edges = course.problem, _edges(course)
    spending, lengths = required_spending(problem, cost), np.diff(edges)
    above, below = np.zeros((2, len(lengths)))
    for i, (name, rate) in enumerate(spending.rates.items()):
        totals, (turn, fill) = _totals(course, rate, edges), divmod(i, len(_FILLS))
        axes.bar(
            edges[:-1] + lengths / 2,
            totals,
            _BAR_SHARE * lengths,
            # A saving hangs below the axis.
            np.where(totals < 0, below, above),
            label=name.capitalize() if name in (SHARED, FIXED) else style.safe(problem.label(name)),
            color=_FILLS[fill],
            hatch=_HATCHES[turn % len(_HATCHES)],
            edgecolor="white",
            linewidth=0.3,
        )
        above, below = above + np.maximum(totals, 0), below + np.minimum(totals, 0)
    for other in (other for other in courses if other.backdrop):
        without = np.sum([_totals(other, rate, edges) for rate in spending.rates.values()], axis=0)
        if without.any():
            look = style.mixed(other.look, color="black")
            axes.plot(np.repeat(edges, 2)[1:-1], np.repeat(without, 2), label=other.name, **look)
    # Otherwise the foot of a bar of no height would be the panel's top.
    axes.use_sticky_edges = False
    axes.set_ylim(bottom=None if axes.dataLim.y0 < 0 else 0)
    style.title(axes, style.safe(title or spending.title, style.letters(axes)))
    each = problem.time_unit if problem.time_unit and np.allclose(lengths, 1) else "period"
    axes.set_ylabel(style.safe(f"Total in each {each}"))


def _edges(course: Course) -> Array:
    """The result's own periods, or those that its problem suggests, or else round ones."""
    if course.periods:
        return np.array(course.periods)
    start, duration = course.time[0], course.time[-1] - course.time[0]
    marks = MaxNLocator(_BARS_WITHOUT_PERIODS, steps=[1, 2, 5, 10]).tick_values(0, duration)
    every = usual_length(course.problem, duration) or marks[1] - marks[0]
    return np.asarray(start + Tabulation(course.problem, every, {}).edges(duration))


def _totals(course: Course, rate: Expression, edges: Array) -> Array:
    """The rate's integral between each two edges, by the trapezoidal rule on the course's dense times."""
    time, values = course.along(rate)
    so_far = np.append(0.0, np.cumsum(np.diff(time) * (values[1:] + values[:-1]) / 2))
    return np.asarray(np.diff(np.interp(edges, time, so_far)))
