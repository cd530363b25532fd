"""Figures of strategies: their objectives, the cost-effectiveness plane, and their controls."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.presentation.figures import strata, style
from tbopt.presentation.figures.callouts import name_points
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import MOST_RUNS, Drawn, runs_of_rows
from tbopt.presentation.figures.quantities import chosen, picked
from tbopt.problem import Problem
from tbopt.results.result import Show
from tbopt.studies.strategies import Strategies, Strategy

_MOST_SHOWN = 32
# Controls whose upper bounds differ by more than this factor cannot be read on one axis.
_UNLIKE = 4


def strategies_figure(result: Strategies, kind: str, show: Show, canvas: Canvas) -> Figure:
    rows = shown(result, _MOST_SHOWN)
    if chosen("kind", kind, ("comparison", "controls")) == "controls":
        _controls(result, [row for row in rows if row.controls] or rows, show, canvas)
    else:
        parts = picked(show, ["objective", *["plane"] * bool(result.frontier)], result.problem)
        height = max(2.5, 0.15 * len(rows) + 0.6)
        for part, axes in zip(parts, canvas.panels(len(parts), narrowest=2.8, height=height), strict=True):
            if part == "objective":
                _objectives(axes, result.problem, rows)
            else:
                _plane(axes, result, rows)
    some = f"{len(rows)} of {len(result.rows)} strategies: the frontier, then the best"
    return canvas.finish(some * (len(rows) < len(result.rows)))


def runs(result: Strategies) -> Iterator[Drawn]:
    """The run of each strategy, or of many, those on the frontier and then the best."""
    named = {name_of(result.problem, row): row for row in shown(result, MOST_RUNS)}
    return runs_of_rows(result.problem, named, len(result.rows))


def name_of(problem: Problem, row: Strategy, width: int = 34) -> str:
    """A strategy's controls as symbols, on lines of about `width` letters."""
    lines = [""]
    for name in row.controls:
        lines[-1] += " + " * bool(lines[-1])
        if lines[-1].count("+") * (len(name) + 3) + len(name) > width:
            lines.append("")
        lines[-1] += style.symbol(problem, name)
    return "\n".join(lines) or row.name


def shown(result: Strategies, most: int) -> list[Strategy]:
    sign = -1 if result.problem.equations.maximize else 1
    best = sorted(
        result.rows, key=lambda row: sign * row.objective if row.status == Status.OPTIMAL else math.inf
    )
    kept = list(dict.fromkeys([result.rows[0], *result.frontier, *best]))[:most]
    return [row for row in result.rows if row in kept]


def _objectives(axes: Axes, problem: Problem, rows: Sequence[Strategy]) -> None:
    bars = axes.barh(range(len(rows)), np.nan_to_num([row.objective for row in rows]), color=style.COLOURS[0])
    texts = [f"{row.objective:.5g}" if row.status == Status.OPTIMAL else row.status for row in rows]
    axes.bar_label(bars, texts, padding=3, fontsize=style.SMALL_TEXT)
    axes.set_yticks(range(len(rows)), [name_of(problem, row, 24) for row in rows])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Optimal objective")
    axes.margins(x=0.3)


def _plane(axes: Axes, result: Strategies, named: Sequence[Strategy]) -> None:
    cost, burden = result.cost or "", result.burden or ""
    # Without the run with no control there is nothing to subtract from.
    relative = bool(np.isfinite(list(result.reference.values())).all())

    def places(rows: Sequence[Strategy]) -> np.ndarray:
        pairs = [
            (r.averted, r.extra_cost) if relative else (r.outputs[burden], r.outputs[cost]) for r in rows
        ]
        return np.reshape(pairs, (-1, 2))

    axes.plot(*places(result.frontier).T, marker="o", markersize=4, label="Frontier", **style.line(0))
    for i, (kind, label) in enumerate((("strong", "Dominated"), ("extended", "Dominated by a mix")), 1):
        if rows := [row for row in result.rows if row.dominance == kind]:
            axes.plot(
                *places(rows).T,
                style.MARKERS[i],
                color=style.COLOURS[i],
                fillstyle="none",
                markersize=4,
                label=label,
            )
    axes.margins(0.12, 0.15)
    rows = sorted((row for row in named if row.dominated is not None), key=lambda row: bool(row.dominated))
    name_points(axes, places(rows), [name_of(result.problem, row) for row in rows])
    across, up = style.label(result.problem, burden), style.label(result.problem, cost)
    axes.set(xlabel=across + " averted" * relative, ylabel=up + " beyond no control" * relative)


def _controls(result: Strategies, rows: Sequence[Strategy], show: Show, canvas: Canvas) -> None:
    problem = result.problem
    if not problem.controls:
        raise ProblemError("plot: the problem has decisions, and no controls to draw.")
    groups = strata.families(problem, picked(show, problem.controls, problem))
    stratified = any(len(names) > 1 for names in groups.values())
    uppers = {name: problem.controls[name].upper for names in groups.values() for name in names}
    unlike = 0 < _UNLIKE * min(uppers.values()) < max(uppers.values()) < math.inf
    units = uppers if unlike else dict.fromkeys(uppers, 1.0)
    panels = canvas.panels(len(rows))
    for axes, row in zip(panels, rows, strict=True):
        style.title(axes, name_of(problem, row, style.letters(axes)))
        if unlike:
            axes.set_ylabel("Share of maximum")
        if axes is not panels[0] and not canvas.borrowed:
            axes.sharey(panels[0])
        if row.time is None:
            axes.text(0.5, 0.5, row.status, transform=axes.transAxes, ha="center", fontsize=style.TEXT)
        for i, (family, names) in enumerate(groups.items() if row.time is not None else ()):
            used = [name for name in names if name in row.controls or family in row.controls]
            look = style.mixed(style.line(i), ({"color": "black"} if stratified else {}))
            look["label"] = style.label(problem, family)
            owns: list[dict[str, Any]] = [{}]
            if used and len(names) > 1:
                axes.plot([], [], **look)
                del look["label"]
                owns = strata.looks(axes, problem.strata, [strata.place_of(problem, name) for name in used])
            for name, own in zip(used, owns, strict=False):
                axes.plot(
                    np.asarray(row.time), np.divide(row.curves[name], units[name]), **style.mixed(look, own)
                )
        style.time_axis([axes], problem, problem.horizon_bounds[1] if row.time is None else row.horizon)
