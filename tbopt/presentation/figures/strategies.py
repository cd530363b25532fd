"""Figures of strategies: their objectives and IARs, the cost-effectiveness plane, and their controls."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.presentation.figures import strata, style
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import MOST_RUNS, Course, runs_of_rows
from tbopt.presentation.figures.point_names import name_points
from tbopt.presentation.figures.quantities import chosen, picked
from tbopt.results.result import Show
from tbopt.studies.strategies import Strategies, Strategy
from tbopt.studies.strategies.result import strategy_name

_MOST_SHOWN = 32
# A plane with more points names only those that matter, and numbers any whose name has more letters.
_MOST_NAMED_IN_FULL, _SHORT_NAME = 8, 6
# The letters on a line of the name beside a bar.
_BAR_NAME = 26
# More dots show no more of a cloud, and make a vector file large.
_MOST_DOTS = 500
# Controls whose upper bounds differ by more than this factor cannot be read on one axis.
_UNLIKE_BOUNDS = 4


def strategies_figure(result: Strategies, kind: str, show: Show, canvas: Canvas) -> Figure:
    rows = shown(result, _MOST_SHOWN)
    kind = chosen("kind", kind, ("comparison", "controls", "acceptability"))
    if kind == "acceptability":
        return canvas.finish(_acceptability(result, canvas))
    if kind == "controls":
        _controls(result, [row for row in rows if row.controls] or rows, show, canvas)
    else:
        offered = ["objective", *["plane"] * bool(result.frontier), *["iar"] * bool(result.recovered)]
        parts = picked(show, offered, result.problem)
        lines = sum(name_of(result, row, _BAR_NAME).count("\n") + 1 for row in rows)
        height = 2.5 if parts == ["plane"] else max(2.5, 0.15 * lines + 0.6)
        for part, axes in zip(parts, canvas.panels(len(parts), narrowest=2.8, height=height), strict=True):
            if part == "plane":
                _plane(axes, result, rows)
            else:
                _bars(axes, result, rows, part)
    note = f"{len(rows)} of {len(result.rows)} strategies: the frontier, then the best"
    return canvas.finish(note * (len(rows) < len(result.rows)))


def runs(result: Strategies) -> Iterator[Course]:
    """The run of each strategy, or of many, those on the frontier and then the best."""
    named = {name_of(result, row): row for row in shown(result, MOST_RUNS)}
    return runs_of_rows(result.problem, named, len(result.rows))


def name_of(result: Strategies, row: Strategy, width: int = 34) -> str:
    """A strategy's own name, or else its controls as symbols, on lines of about `width` letters."""
    if row.name != strategy_name(row.controls):
        return style.safe(row.name, width)
    lines = [""]
    for name in row.controls:
        lines[-1] += " + " * bool(lines[-1])
        if lines[-1].count("+") * (len(name) + 3) + len(name) > width:
            lines.append("")
        lines[-1] += style.symbol(result.problem, name)
    return "\n".join(lines) or row.name


def shown(result: Strategies, most: int) -> list[Strategy]:
    """At `most` so many rows, in their order: no control, the frontier, the named, and then the best."""
    sign = -1 if result.problem.equations.maximize else 1
    best = sorted(
        result.rows, key=lambda row: sign * row.objective if row.status == Status.OPTIMAL else math.inf
    )
    leading = list(dict.fromkeys([result.rows[0], *result.frontier, *filter(result._is_named, best), *best]))[
        :most
    ]
    return [row for row in result.rows if row in leading]


def _bars(axes: Axes, result: Strategies, rows: Sequence[Strategy], figure: str) -> None:
    """Draw the "objective" or the "iar" of each row."""
    heading, digits = {"objective": ("Optimal objective", 5), "iar": ("Infection averted ratio", 4)}[figure]
    values = [getattr(row, figure) for row in rows]
    bars = axes.barh(range(len(rows)), np.nan_to_num(values), color=style.COLOURS[0])
    texts = [
        row.status if row.failed else f"{value:.{digits}g}".replace("nan", "–")
        for row, value in zip(rows, values, strict=True)
    ]
    axes.bar_label(bars, texts, padding=3, fontsize=style.SMALL_TEXT)
    axes.set_yticks(range(len(rows)), [name_of(result, row, _BAR_NAME) for row in rows])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel=heading)
    axes.margins(x=0.3)


def _plane(axes: Axes, result: Strategies, named: Sequence[Strategy]) -> None:
    """Draw the cost-effectiveness plane, with names beside the `named` strategies."""
    cost, burden = result.cost or "", result.burden or ""
    # Without the run with no control there is nothing to subtract from.
    relative = bool(np.isfinite(list(result.reference.values())).all())

    def places(rows: Sequence[Strategy]) -> np.ndarray:
        pairs = [
            (r.averted, r.extra_cost) if relative else (r.outputs[burden], r.outputs[cost]) for r in rows
        ]
        return np.reshape(pairs, (-1, 2))

    axes.plot(
        *places(result.frontier).T, marker="o", markersize=4, label="Frontier", **style.line(0, zorder=3)
    )
    for i, (kind, label) in enumerate((("strong", "Dominated"), ("extended", "Dominated by a mix")), 1):
        if rows := [row for row in result.rows if row.dominance == kind]:
            look = style.mixed(color=style.COLOURS[i], fillstyle="none", markersize=4)
            axes.plot(*places(rows).T, style.MARKERS[i], label=label, **look)
    _clouds(axes, result, named)
    axes.margins(0.12, 0.15)
    names = _point_names(axes, result, [row for row in named if row.dominated is not None])
    name_points(axes, places(list(names)), list(names.values()))
    across, up = style.label(result.problem, burden), style.label(result.problem, cost)
    axes.set(xlabel=across + " averted" * relative, ylabel=up + " beyond no control" * relative)


def _point_names(axes: Axes, result: Strategies, rows: Sequence[Strategy]) -> dict[Strategy, str]:
    """What stands beside the points, the frontier's first. The legend says what each number means.

    Of many points, only those on the frontier or in `[strategies]` are marked.
    """
    crowded = len(rows) > _MOST_NAMED_IN_FULL
    frontier = [row for row in result.frontier if row in rows]
    marked = dict.fromkeys([*frontier, *(filter(result._is_named, rows) if crowded else rows)])
    names = {row: name_of(result, row) for row in marked}
    for number, row in enumerate((row for row in marked if crowded and len(row.name) > _SHORT_NAME), 1):
        strata.key(axes, f"({number}) {names[row]}", linestyle="")
        names[row] = f"({number})"
    return names


def _clouds(axes: Axes, result: Strategies, named: Sequence[Strategy]) -> None:
    """Draw each strategy in the draws. Those for which no colour is left are grey."""
    colours = dict(zip(_in_colour(result), style.COLOURS, strict=False))
    for row in dict.fromkeys([*colours, *named]):
        if row.controls and row.averted_draws is not None and row.extra_cost_draws is not None:
            step = math.ceil(result.draws / _MOST_DOTS)
            look = style.mixed(markersize=2.5, markeredgewidth=0, alpha=0.4, zorder=1, color=style.GREY)
            look |= {"color": colours[row], "label": name_of(result, row)} if row in colours else {}
            axes.plot(row.averted_draws[::step], row.extra_cost_draws[::step], "o", **look)


def _in_colour(result: Strategies) -> list[Strategy]:
    """As many strategies as there are colours, in their order: the frontier, then the most often best."""
    shares = result.acceptability.shares.max(axis=1) if result.acceptability else np.zeros(len(result.rows))
    frontier = set(result.frontier)
    costed = [i for i, row in enumerate(result.rows) if row.averted_draws is not None]
    costed.sort(key=lambda i: (not shares[i], result.rows[i] not in frontier, -shares[i]))
    return [result.rows[i] for i in sorted(costed[: len(style.COLOURS)])]


def _acceptability(result: Strategies, canvas: Canvas) -> str:
    """Draw the share of the draws in which each strategy is best, and say if some are left out."""
    if (curve := result.acceptability) is None:
        raise ProblemError("plot: the acceptability curve needs strategies that were costed over --draws.")
    coloured = _in_colour(result)
    (axes,) = canvas.panels(1, narrowest=2.8, height=2.5)
    for i, row in enumerate(coloured):
        if (shares := curve.shares[result.rows.index(row)]).any():
            axes.plot(curve.willingness, shares, **style.line(i, label=name_of(result, row)))
    axes.set(xlim=curve.willingness[[0, -1]], ylim=(-0.03, 1.03), ylabel="Share of draws in which it is best")
    axes.set_xlabel("Willingness to pay for each unit averted")
    ever_best = int(curve.shares.any(axis=1).sum())
    return f"{len(coloured)} of the {ever_best} strategies that are ever best" * (ever_best > len(coloured))


def _controls(result: Strategies, rows: Sequence[Strategy], show: Show, canvas: Canvas) -> None:
    problem = result.problem
    if not problem.controls:
        raise ProblemError("plot: the problem has decisions, and no controls to draw.")
    groups = strata.families(problem, picked(show, problem.controls, problem))
    stratified = any(len(names) > 1 for names in groups.values())
    uppers = {name: problem.controls[name].upper for names in groups.values() for name in names}
    unlike = 0 < _UNLIKE_BOUNDS * min(uppers.values()) < max(uppers.values()) < math.inf
    units = uppers if unlike else dict.fromkeys(uppers, 1.0)
    panels = canvas.panels(len(rows))
    for axes, row in zip(panels, rows, strict=True):
        style.title(axes, name_of(result, row, style.letters(axes)))
        if unlike:
            axes.set_ylabel("Share of maximum")
        if axes is not panels[0] and not canvas.borrowed:
            axes.sharey(panels[0])
        if row.time is None:
            axes.text(0.5, 0.5, row.status, transform=axes.transAxes, ha="center", fontsize=style.TEXT)
        for i, (family, names) in enumerate(groups.items() if row.time is not None else ()):
            used = [name for name in names if name in row.controls or family in row.controls]
            look = style.line(i, label=style.label(problem, family))
            look |= {"color": "black"} if stratified else {}
            stratum_looks: list[dict[str, Any]] = [{}]
            if used and len(names) > 1:
                axes.plot([], [], **look)
                del look["label"]
                stratum_looks = strata.looks_of(axes, problem, used)
            for name, stratum in zip(used, stratum_looks, strict=False):
                curve = np.divide(row.curves[name], units[name])
                axes.plot(np.asarray(row.time), curve, **style.mixed(look, stratum))
        style.time_axis([axes], problem, problem.horizon_bounds[1] if row.time is None else row.horizon)
