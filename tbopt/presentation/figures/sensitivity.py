"""Figures of an optimum's derivatives."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.errors import ProblemError
from tbopt.presentation.figures import solve, strata, style
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import Course
from tbopt.presentation.figures.quantities import picked_controls
from tbopt.presentation.figures.scan import OUTPUTS, quantities_shown, quantity_label, with_decisions
from tbopt.results.result import Show
from tbopt.studies.sensitivity import Sensitivity

_MOST_CURVES = 4
# The controls' shifts are drawn for this relative change of each name.
_RELATIVE_CHANGE = 0.1


def sensitivity_figure(result: Sensitivity, kind: str, show: Show, canvas: Canvas) -> Figure:
    return (_tornado if kind == "tornado" else _shifts)(result, show, canvas)


def runs(result: Sensitivity) -> Iterator[Course]:
    return solve.runs(result.solution)


def _tornado(result: Sensitivity, show: Show, canvas: Canvas) -> Figure:
    """The largest elasticities of the objective, outputs and decisions. Strata share a panel, as dots."""
    problem = result.solution.problem
    elasticities = {
        name: {"": row["objective"]} | row.get("decisions", {}) | row["outputs"]
        for name, row in result.elasticities.items()
    }
    outputs = quantities_shown(problem, with_decisions(problem, [None, *result.solution.outputs]), show)
    groups = strata.families(problem, outputs, OUTPUTS)
    panels = canvas.panels(len(groups), height=0.75 + 0.135 * min(len(elasticities), style.MOST_BARS))
    for axes, (family, entries) in zip(panels, groups.items(), strict=True):
        table = {name: [row.get(entry, np.nan) for entry in entries] for name, row in elasticities.items()}
        sizes = {name: np.nanmax(np.abs(row)) for name, row in table.items() if np.isfinite(row).any()}
        names = sorted(sizes, key=sizes.__getitem__)[-style.MOST_BARS :]
        if len(entries) == 1:
            _draw_bars(axes, {name: table[name][0] for name in names}, result.weights)
        else:
            for i, look in enumerate(strata.looks_of(axes, problem, entries, OUTPUTS)):
                axes.plot([table[name][i] for name in names], range(len(names)), **strata.as_dots(look))
        axes.set_yticks(range(len(names)), [style.symbol(problem, name, 18) for name in names])
        axes.axvline(0, color=style.GREY, linewidth=0.6)
        axes.margins(y=0.02)
        style.title(axes, quantity_label(problem, family, style.letters(axes) - 3))
        axes.set_xlabel("Elasticity (% per %)")
    return canvas.finish()


def _draw_bars(axes: Axes, values: Mapping[str, float], weights: tuple[str, ...]) -> None:
    for weight, text, hatch in ((False, "Parameter", None), (True, "Weight", "////")):
        bars = {i: value for i, (name, value) in enumerate(values.items()) if (name in weights) == weight}
        if bars:
            axes.barh(list(bars), list(bars.values()), color=style.COLOURS[weight], label=text, hatch=hatch)


def _shifts(result: Sensitivity, show: Show, canvas: Canvas) -> Figure:
    """Each control, and beside it how it would shift for a tenth more of the names that move it most."""
    solution, problem = result.solution, result.solution.problem
    if not problem.controls:
        raise ProblemError('plot: the problem has decisions, and no controls to draw. Use plot("tornado").')
    names = picked_controls(show, problem.controls, problem)
    groups, controls = strata.families(problem, names), solution.controls
    columns = 2 if canvas.width > 4 else 1
    panels = canvas.panels(2 * len(groups), columns=columns, height=1.6)
    for (family, entries), left, right in zip(groups.items(), panels[::2], panels[1::2], strict=True):
        looks = strata.looks_of(left, problem, entries) if len(entries) > 1 else [{}]
        for entry, look in zip(entries, looks, strict=True):
            left.plot(solution.time, controls[entry], **style.line(0, color="black") | look)
        style.name_panel(left, problem, family)
        _draw_shifts(right, result, entries, looks)
        right.set_ylabel(f"Change in {style.symbol(problem, family)}")
    style.time_axis(panels, problem, solution.horizon)
    # Each panel of shifts has a legend of its own.
    canvas.adopt(panels[::2])
    return canvas.finish()


def _draw_shifts(axes: Axes, result: Sensitivity, entries: list[str], looks: list[dict[str, Any]]) -> None:
    """Draw the largest shifts of a control. Strata keep their colours, and leave room for fewer names."""
    time, problem = result.solution.time, result.solution.problem
    shifts = {
        name: _RELATIVE_CHANGE * result.values[name] * np.array([slopes[entry] for entry in entries])
        for name, slopes in result.control_derivatives.items()
    }
    sizes = {name: np.trapezoid(np.abs(np.nan_to_num(shift)), time).sum() for name, shift in shifts.items()}
    # The weights come first, since they are what a reader doubts.
    moving = [name for name in sizes if sizes[name] > 1e-3 * max(sizes.values())]
    chosen = sorted(moving, key=lambda name: (name not in result.weights, -sizes[name]))
    for i, name in enumerate(chosen[: math.ceil(_MOST_CURVES / len(entries))]):
        label = style.symbol(problem, name, 18)
        if len(entries) > 1:
            axes.plot([], [], label=label, **style.line(i, color="black"))
        for shift, look in zip(shifts[name], looks, strict=True):
            axes.plot(time, shift, label=None if look else label, **style.line(i, **look))
    axes.axhline(0, **style.BOUND)
    for switch in result.switches:
        axes.axvline(switch.time, **style.BOUND)
    style.legend_within(axes, [axes], loc="center left", bbox_to_anchor=(1, 0.5))
    style.title(axes, f"Shift for {_RELATIVE_CHANGE:.0%} more of each")
