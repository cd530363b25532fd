"""Figures of a trade-off: the curve with its marginal cost, and the policy that each budget buys."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.errors import ProblemError
from tbopt.presentation.figures import strata, style
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import MOST_RUNS, Course, evenly_chosen, runs_of_rows
from tbopt.presentation.figures.quantities import chosen, picked, picked_controls
from tbopt.results.result import Show
from tbopt.studies.tradeoff import Tradeoff

PANELS = ("burden", "icer")
_MOST_POLICIES = 6
# The palest part of the colour map is too faint for a line on white.
_PALEST_SHADE = 0.8
# Marginal costs that differ by more than this factor get a logarithmic axis.
_LOGARITHMIC_SPAN = 30


def tradeoff_figure(result: Tradeoff, kind: str, show: Show, canvas: Canvas) -> Figure:
    if chosen("kind", kind, ("curve", "controls")) == "controls":
        _controls(result, show, canvas)
        return canvas.finish()
    return shared_figure({"": result}, show, canvas)


def shared_figure(results: Mapping[str, Tradeoff], show: Show, canvas: Canvas) -> Figure:
    """The curves of one trade-off or of several, by their names, which are `safe` text."""
    first = next(iter(results.values()))
    if len(pairs := dict.fromkeys(f"{x.burden} against {x.cost}" for x in results.values())) > 1:
        raise ProblemError(f"plot: these curves are of {' and of '.join(pairs)}. Draw them apart.")
    has_icer = any(math.isfinite(row.icer) for result in results.values() for row in result.rows)
    parts = picked(show, PANELS[: 1 + has_icer], first.problem)
    panels = canvas.panels(len(parts), narrowest=2.8, height=2.3)
    for part, axes in zip(parts, panels, strict=True):
        if axes is not panels[0] and not canvas.borrowed:
            axes.sharex(panels[0])
        for i, (name, result) in enumerate(results.items()):
            look = style.line(i, marker=style.MARKERS[i % len(style.MARKERS)], ms=3, label=name)
            (_curve if part == "burden" else _marginal_cost)(axes, result, look)
        axes.set_xlabel(f"Budget: {style.label(first.problem, first.cost)}")
    return canvas.finish()


def runs(result: Tradeoff) -> Iterator[Course]:
    named = {f"Budget {row.budget:z.6g}": row for row in evenly_chosen(result.rows, MOST_RUNS)}
    # A budget's objective is its burden, so its replay is not checked against the problem's.
    return runs_of_rows(result.problem, named, len(result.rows), checked=False)


def _curve(axes: Axes, result: Tradeoff, look: dict[str, Any]) -> None:
    # A budget without an optimum leaves a gap in the line.
    places = [(row.budget, math.nan if row.failed else row.burden) for row in result.rows]
    # Among several curves, each one's marks have its colour.
    own = {"color": look["color"]} if (name := look["label"]) else {}
    axes.plot(*np.transpose(places), **style.mixed(look, label=name or "Least for the budget"))
    if optimum := result.optimum:
        place = optimum.outputs[result.cost], optimum.outputs[result.burden]
        star = style.mixed(marker="*", linestyle="", ms=10, color=style.COLOURS[1], mec="black", mew=0.6)
        label = "Optimum at the file's own weights"
        axes.plot(*place, **star | (own or {"label": label}))
        if name:
            strata.key(axes, label, **star | {"color": "white"})
    for row in result.rows:
        if row.failed and math.isfinite(row.budget):
            axes.axvline(
                row.budget, label="No verified optimum" + f": {name}" * bool(name), **style.BOUND | own
            )
    axes.set_ylabel(style.label(result.problem, result.burden))


def _marginal_cost(axes: Axes, result: Tradeoff, look: dict[str, Any]) -> None:
    icers = [row.icer if math.isfinite(row.icer) else math.nan for row in result.rows]
    axes.plot([row.budget for row in result.rows], icers, **look)
    lowest, highest = axes.dataLim.intervaly
    if highest > _LOGARITHMIC_SPAN * lowest:
        axes.set_yscale("log")
    axes.set_ylabel("Cost of averting\none more (ICER)")


def _controls(result: Tradeoff, show: Show, canvas: Canvas) -> None:
    """Draw what each budget buys. Colours stand for budgets, so each stratum of a control has a panel."""
    problem = result.problem
    chosen_by_solver = {**problem.controls, **problem.decisions}
    names = picked_controls(show, chosen_by_solver, problem)
    controls = [name for name in names if name in problem.controls]
    decisions = strata.families(problem, [name for name in names if name in problem.decisions])
    panels = canvas.panels(len(controls) + len(decisions))
    rows = [row for row in result.rows if row.time is not None]
    shown = evenly_chosen(rows, _MOST_POLICIES)
    for axes, name in zip(panels, controls, strict=False):
        for i, (row, shade) in enumerate(zip(shown, np.linspace(0, _PALEST_SHADE, len(shown)), strict=True)):
            look = style.line(i, color=colormaps[style.COLOUR_MAP](shade))
            axes.plot(np.asarray(row.time), row.curves[name], label=f"Budget {row.budget:z.6g}", **look)
    end = max((row.horizon for row in shown), default=problem.horizon_bounds[1])
    style.time_axis(panels[: len(controls)], problem, end)
    for axes, entries in zip(panels[len(controls) :], decisions.values(), strict=True):
        looks = strata.looks_of(axes, problem, entries) if len(entries) > 1 else [{"color": style.GREY}]
        for name, stratum in zip(entries, looks, strict=True):
            look = style.mixed({"marker": "o", "markersize": 3}, stratum, markevery=None)
            axes.plot([row.budget for row in rows], [row.decisions[name] for row in rows], **look)
        axes.set_xlabel(f"Budget: {style.label(problem, result.cost, style.letters(axes) - 8)}")
    for axes, name in zip(panels, [*controls, *decisions], strict=True):
        style.name_panel(axes, problem, name)
