"""The figures of an analysis: elasticities and eigenvalues, branches of equilibria, a phase portrait."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.analysis.arcs import Arc
from tbopt.analysis.branches import Branches
from tbopt.analysis.equilibria import Equilibrium
from tbopt.analysis.portrait import Portrait
from tbopt.analysis.result import Analysis
from tbopt.common.arrays import TINY, Array
from tbopt.errors import ProblemError
from tbopt.presentation.figures import strata, style, symbols
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.curves import steady_if_flat
from tbopt.presentation.figures.quantities import picked
from tbopt.results.result import Show

_R0 = "R0"
_MOST_PANELS = 24
_MOST_RUNS_NAMED = 12
_DASHES = {"stable": "-", "neutral": "-.", "unstable": "--", "undecided": ":", "unknown": ":"}


def analysis_figure(analysis: Analysis, show: Show, canvas: Canvas) -> Figure:
    """The largest elasticities of R0, where it has any, beside the eigenvalues."""
    bars = [(name, value) for name, value in analysis.elasticities.items() if value]
    bars = sorted(bars, key=lambda bar: abs(bar[1]))[-style.MOST_BARS :]
    parts = picked(
        show, ["elasticities"] * bool(bars) + ["eigenvalues"] * (not analysis._delayed), analysis.problem
    )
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
    if orders := analysis.problem._orders:
        # Matignon's edge, out to the fastest oscillation.
        height = max(
            [abs(root.imag) for point in analysis.equilibria for root in point.eigenvalues], default=0
        )
        reach = (height or axes.get_ylim()[1]) * (1 / np.tan(min(orders.values()) * np.pi / 2) + 1j)
        edge = np.array([reach, 0, reach.conjugate()])
        axes.plot(edge.real, edge.imag, "--", color=style.GREY, label="Edge of stability")
    axes.set(xlabel="Real part of eigenvalue", ylabel="Imaginary part")


def branches_figure(branches: Branches, x: str | None, show: Show, canvas: Canvas) -> Figure:
    """A panel for each state, or for the sum of its strata, against the R0 that `x` names.

    Without `x` they are against the varied name, and R0 has a panel too. Of many, the infected come first.
    """
    problem, arcs = branches.problem, branches.curves
    states = [name for name in problem.states if all(name in arc.states for arc in arcs)]
    several = len({arc.strains for arc in arcs} - {()}) > 1
    numbers = _numbers(branches)
    selected = picked(show, [*[_R0] * bool(numbers and not x), *states], problem)
    groups = list(strata.families(problem, selected).items())
    if show is None and len(groups) > _MOST_PANELS:
        groups = sorted(groups, key=lambda group: group[1][0] not in (_R0, *problem.equations.infected))
        groups = groups[:_MOST_PANELS]

    def across(values: Any) -> Any:
        return np.interp(values, *numbers[x]) if x else np.asarray(values)

    panels, kinds = canvas.panels(len(groups)), dict[object, int]()
    for (family, names), axes in zip(groups, panels, strict=True):
        if family == _R0 and family not in states:
            _draw_numbers(axes, branches, numbers)
            continue
        for arc in arcs:
            look = style.line(
                kinds.setdefault((arc.kind, arc.strains), len(kinds)), linestyle=_DASHES[arc.stability]
            )
            total = sum(arc.states[name] for name in names)
            axes.plot(
                across(arc.values),
                total,
                marker="." if len(arc.values) == 1 else "",
                label=_name(arc, strains=several),
                **look,
            )
        for label, marker, points in (("Fold", "o", branches.folds), ("Hopf point", "s", branches.hopf)):
            if points:
                totals = [sum(point.state[name] for name in names) for point in points]
                axes.plot(
                    across([point.value for point in points]),
                    totals,
                    marker,
                    color="black",
                    markersize=3,
                    label=label,
                )
        steady_if_flat(axes)
        style.name_panel(axes, problem, family)
        if len(names) > 1:
            axes.set_ylabel(f"Total {axes.get_ylabel()}")
    ratios = np.diff(np.log(branches.values)) if branches.values[0] > 0 else np.zeros(0)
    low, high = sorted(across([branches.values[0], branches.values[-1]]))
    for axes in panels:
        if len(ratios) > 1 and np.allclose(ratios, ratios[0]) and (not x or 0 < 10 * low < high):
            axes.set_xscale("log")
        if x:
            axes.axvline(1, **style.BOUND)
        axes.set_xlim(low, high)
        axes.set_xlabel(
            symbols.of_r0(problem, x) or style.safe(x)
            if x
            else style.label(problem, branches.name, style.letters(axes))
        )
    return canvas.finish()


def _numbers(branches: Branches) -> dict[str, tuple[Array, Array]]:
    """R0 and each of several strains' own, as the rising values at which it is known and it at those."""
    numbers = {}
    for name in branches.curves[0].r0 if branches.curves else ():
        values, r0 = np.hstack([[arc.values, arc.r0[name]] for arc in branches.curves])
        values, first = np.unique(values[np.isfinite(r0)], return_index=True)
        if len(values):
            numbers[name] = values, r0[np.isfinite(r0)][first]
    return numbers


def _draw_numbers(axes: Axes, branches: Branches, numbers: dict[str, tuple[Array, Array]]) -> None:
    """R0, or each of several strains' own."""
    strains = [name for name in numbers if name != _R0]
    for i, name in enumerate(strains or [_R0]):
        label = symbols.of_r0(branches.problem, name) if strains else None
        axes.plot(*numbers[name], label=label, **style.line(i, color=style.GREY))
    axes.axhline(1, **style.BOUND)
    axes.set_ylabel(symbols.R0)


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


def _name(equilibrium: Equilibrium | Arc, *, strains: bool = False) -> str:
    which = f" ({', '.join(equilibrium.strains)})" if strains and equilibrium.strains else ""
    verdict = equilibrium.stability.replace("unknown", "stability unknown")
    return style.safe(f"{equilibrium.kind.capitalize()}{which}, {verdict}", 44)
