"""Panels of an optimum's costates, and of its switching functions over their controls."""

from dataclasses import replace
from itertools import compress

import numpy as np
from matplotlib.axes import Axes

from tbopt.common.arrays import Array
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Name
from tbopt.presentation.figures import strata, style
from tbopt.presentation.figures.courses import Course
from tbopt.presentation.figures.quantities import Quantity, quantity_of
from tbopt.problem.shown import COSTATE, SWITCHING, Adjoint, Item
from tbopt.solution import Solution
from tbopt.solution.adjoints import curves_of

# A costate below this share of the largest is rounding.
_VANISHING_SHARE = 1e-12
_SWITCHING = {"linewidth": 0.8, "marker": "o", "markersize": 2.5, "fillstyle": "none", "markevery": 0.1}


def quantity_in(course: Course, adjoint: Adjoint, title: str) -> Quantity | None:
    """The costates, or the control under a switching function. None for a run that is no optimum."""
    if course.solution is None:
        return None
    subject = quantity_of(course.problem, Item(adjoint.subject, title))
    if adjoint.kind != COSTATE:
        return subject
    # This refuses a costate that does not exist.
    curves_of(course.solution, adjoint)
    curves = (replace(x, formula=expression_of(Name(f"{COSTATE}({x.name})"))) for x in subject.curves)
    return replace(subject, curves=tuple(curves), symbol=f"Costate of {subject.symbol}")


def draw_switching(axes: Axes, controls: dict[Course, Quantity]) -> None:
    """Draw each run's switching function over its control, on an axis of its own at the right."""
    right, noise = style.tidy(axes.twinx()), 0.0
    for course, quantity in controls.items():
        assert course.solution is not None
        name = quantity.curves[0].name or ""
        ((time, values, floor),) = curves_of(course.solution, Adjoint(SWITCHING, name, (name,))).values()
        look = style.mixed(course.look, _SWITCHING) if len(controls) > 1 else style.line(1)
        right.plot(time, values, **look)
        noise = max(noise, floor)
    key = style.mixed(_SWITCHING, color=style.GREY) if len(controls) > 1 else look
    held = any(course.problem.controls[name].hold for course in controls)
    strata.key(axes, f"Switching function{', as means where held' * held} (right axis)", **key)
    right.axhline(0.0, color=style.GREY, linewidth=0.4)
    # Between its bounds a control has a slope of 0, whose errors the axis should not magnify.
    right.update_datalim([(time[0], -noise), (time[0], noise)])
    right.autoscale(axis="y")
    right.spines["right"].set_visible(True)
    right.set_ylabel(rf"$\partial H/\partial${quantity.symbol}")


def vanishing_costates(solution: Solution) -> set[str]:
    """The states whose costate is 0 but for rounding, which an axis should not magnify."""
    costates, sizes = (
        np.array([np.abs(values).max() for values in curves.values()])
        for curves in (solution.costates, solution.states)
    )
    # A costate may also be tiny because its state is huge, and then their product is not.
    tiny = np.all(
        [measure <= _VANISHING_SHARE * measure.max() for measure in (costates, costates * sizes)], axis=0
    )
    return set(compress(solution.problem.states, tiny))


def costate_values(solution: Solution) -> dict[str, Array]:
    """The costates under the names that `quantity_in` gives them."""
    vanishing = vanishing_costates(solution)
    return {f"{COSTATE}({name})": x * (name not in vanishing) for name, x in solution.costates.items()}
