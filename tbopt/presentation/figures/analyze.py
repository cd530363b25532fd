"""The figures of an analysis: elasticities and eigenvalues, branches of equilibria, a phase portrait."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.analysis.branches import Branches
from tbopt.analysis.equilibria import Equilibrium
from tbopt.analysis.portrait import Portrait
from tbopt.analysis.result import Analysis
from tbopt.common.arrays import TINY
from tbopt.errors import ProblemError
from tbopt.presentation.figures import strata, style, symbols
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.curves import steady_if_flat
from tbopt.presentation.figures.quantities import picked
from tbopt.results.result import Show

_R0 = "R0"
_MOST_PANELS = 24
_MOST_RUNS_NAMED = 12
_DASHES = {"stable": "-", "neutral": "-.", "unstable": "--", "undecided": ":"}

Point = tuple[float, Equilibrium]


def analysis_figure(analysis: Analysis, show: Show, canvas: Canvas) -> Figure:
    """The largest elasticities of R0, where it has any, beside the eigenvalues."""
    bars = [(name, value) for name, value in analysis.elasticities.items() if value]
    bars = sorted(bars, key=lambda bar: abs(bar[1]))[-style.MOST_BARS :]
    parts = picked(show, [*["elasticities"] * bool(bars), "eigenvalues"], analysis.problem)
    panels = canvas.panels(len(parts), narrowest=2.8, height=max(2.2, 0.15 * len(bars) + 0.5))
    for part, axes in zip(parts, panels, strict=True):
        axes.axvline(0, **style.BOUND)
        if part == "eigenvalues":
            _draw_eigenvalues(axes, analysis)
            continue
        axes.barh(range(len(bars)), [value for _, value in bars], color=style.COLOURS[0])
        axes.set_yticks(range(len(bars)), [style.symbol(analysis.problem, name) for name, _ in bars])
        axes.set_xlabel(f"Elasticity of {symbols.R0} = {analysis.r0:.5g}")
    return canvas.finish()


def _draw_eigenvalues(axes: Axes, analysis: Analysis) -> None:
    for i, equilibrium in enumerate(analysis.equilibria):
        roots = np.array(equilibrium.eigenvalues, complex)
        look = style.line(i, marker=style.MARKERS[i % len(style.MARKERS)], linestyle="")
        label = f"{i + 1}: {_name(equilibrium)}"
        axes.plot(roots.real, roots.imag, fillstyle="none", markersize=5, label=label, **look)
    axes.set(xlabel="Real part of eigenvalue", ylabel="Imaginary part")


def branches_figure(branches: Branches, show: Show, canvas: Canvas) -> Figure:
    """R0, then a panel for each state, or for the sum of its strata. Of many, the infected come first."""
    problem = branches.problem
    equilibria = [equilibrium for row in branches.equilibria for equilibrium in row]
    states = [name for name in problem.states if all(name in equilibrium.state for equilibrium in equilibria)]
    curves = _curves(branches, states)
    several = len({equilibrium.strains for equilibrium in equilibria} - {()}) > 1
    r0 = np.array(branches.r0, float)
    selected = picked(show, [*[_R0] * bool(np.isfinite(r0).any()), *states], problem)
    groups = list(strata.families(problem, selected).items())
    if show is None and len(groups) > _MOST_PANELS:
        groups = sorted(groups, key=lambda group: group[1][0] not in (_R0, *problem.equations.infected))
        groups = groups[:_MOST_PANELS]
    panels, kinds = canvas.panels(len(groups)), dict[object, int]()
    for (family, names), axes in zip(groups, panels, strict=True):
        if family == _R0 and family not in states:
            axes.plot(branches.values, r0, color=style.GREY, linewidth=1.3)
            axes.axhline(1, **style.BOUND)
            axes.set_ylabel(symbols.R0)
            continue
        for curve in curves:
            last = curve[-1][1]
            kind = kinds.setdefault((last.kind, last.strains), len(kinds))
            look = style.line(kind, linestyle=_DASHES[last.stability])
            axes.plot(
                [value for value, _ in curve],
                [sum(equilibrium.state[name] for name in names) for _, equilibrium in curve],
                marker="." if len(curve) == 1 else "",
                label=_name(last, strains=several),
                **look,
            )
        steady_if_flat(axes)
        style.name_panel(axes, problem, family)
        if len(names) > 1:
            axes.set_ylabel(f"Total {axes.get_ylabel()}")
    ratios = np.diff(np.log(branches.values)) if branches.values[0] > 0 else np.zeros(0)
    for axes in panels:
        if len(ratios) > 1 and np.allclose(ratios, ratios[0]):
            axes.set_xscale("log")
        axes.set_xlim(branches.values[0], branches.values[-1])
        axes.set_xlabel(style.label(problem, branches.name, style.letters(axes)))
    return canvas.finish()


def _curves(branches: Branches, states: list[str]) -> list[list[Point]]:
    """The equilibria joined into curves of one kind and stability, each to its nearest at the next value."""
    equilibria = [equilibrium for row in branches.equilibria for equilibrium in row]
    points = [[equilibrium.state[name] for name in states] for equilibrium in equilibria]
    sizes = np.abs(points).max(axis=0) + TINY if points else 1.0

    def distance(first: Equilibrium, second: Equilibrium) -> float:
        if (first.kind, first.strains) != (second.kind, second.strains):
            return np.inf
        gap = np.array([first.state[name] - second.state[name] for name in states]) / sizes
        # The two arms of a fold are close near it, and only their stability tells them apart.
        return float(np.abs(gap).max()) + 0.1 * (first.stability != second.stability)

    curves: list[list[Point]] = []
    ends: list[list[Point]] = []
    for value, row in zip(branches.values, branches.equilibria, strict=True):
        pairs = sorted(
            (distance(end[-1][1], equilibrium), i, j)
            for i, end in enumerate(ends)
            for j, equilibrium in enumerate(row)
        )
        before: dict[int, int] = {}
        for gap, i, j in pairs:
            if gap < np.inf and j not in before and i not in before.values():
                before[j] = i
        previous, ends = ends, []
        for j, equilibrium in enumerate(row):
            curve = previous[before[j]] if j in before else []
            if not curve or curve[-1][1].stability != equilibrium.stability:
                curve = curve[-1:]
                curves.append(curve)
            curve.append((value, equilibrium))
            ends.append(curve)
    return curves


def portrait_figure(portrait: Portrait, canvas: Canvas) -> Figure:
    """Each run from a dot at its start, and the equilibria: filled where stable."""
    flat, height = len(portrait.states) == 2, min(0.85 * canvas.width, 4.4)
    if flat or canvas.borrowed:
        axes: Any = canvas.panels(1, height=height)[0]
    else:
        (axes,) = canvas.adopt([style.new_figure(canvas.width, height).add_subplot(projection="3d")])
    if not flat and axes.name != "3d":
        raise ProblemError('plot: a portrait of three states needs axes with projection="3d".')
    runs = [np.array([run[name] for name in portrait.states]) for run in portrait.runs]
    spans = np.ptp(np.hstack(runs), axis=1, keepdims=True) + TINY
    for i, run in enumerate(runs):
        look = style.line(i, linewidth=0.9)
        label = f"Run {i + 1}" if len(runs) <= _MOST_RUNS_NAMED else None
        axes.plot(*run, marker=".", markevery=[0], label=label, **look)
        if flat:
            _draw_arrow(axes, run, spans, look["color"])
    for equilibrium in portrait.equilibria:
        if all(name in equilibrium.state for name in portrait.states):
            free = equilibrium.kind == "disease-free"
            colour = style.COLOURS[2 if free else 6]
            axes.plot(
                *([equilibrium.state[name]] for name in portrait.states),
                "s" if free else "o",
                color=colour,
                markerfacecolor={True: colour, False: "white", None: "lightgrey"}[equilibrium.stable],
                markersize=5,
                zorder=5,
                label=_name(equilibrium),
            )
    for letter, name in zip("xyz", portrait.states, strict=False):
        getattr(axes, f"set_{letter}label")(
            style.label(portrait.problem, name), fontsize=style.TEXT, labelpad=2
        )
    if not flat:
        axes.tick_params(labelsize=style.SMALL_TEXT, pad=0)
        axes.locator_params(nbins=int(canvas.width))
        # The layout does not leave room for the third label.
        axes.set_box_aspect(None, zoom=0.85)
    return canvas.finish()


def _draw_arrow(axes: Axes, run: Any, spans: Any, colour: str) -> None:
    """An arrowhead a third of the way along the run."""
    lengths = np.cumsum(np.linalg.norm(np.diff(run) / spans, axis=0))
    if len(lengths) and lengths[-1] > 0.05:
        i = int(np.searchsorted(lengths, lengths[-1] / 3))
        arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", tuple(run[:, i + 1]), tuple(run[:, i]), arrowprops=arrow)


def _name(equilibrium: Equilibrium, *, strains: bool = False) -> str:
    which = f" ({', '.join(equilibrium.strains)})" if strains and equilibrium.strains else ""
    return style.safe(f"{equilibrium.kind.capitalize()}{which}, {equilibrium.stability}", 44)
