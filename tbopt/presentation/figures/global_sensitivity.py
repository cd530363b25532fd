"""Figures of a global sensitivity study: its indices, and the samples behind them."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.presentation.figures import strata, style
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.quantities import chosen
from tbopt.presentation.figures.scan import OUTPUTS, mark_failures, quantities_shown, quantity_label
from tbopt.results.result import Show
from tbopt.studies.batch.tables import figures_of
from tbopt.studies.global_sensitivity import GlobalSensitivity

_Estimate = tuple[float, tuple[float, float]]


def global_figure(study: GlobalSensitivity, kind: str, show: Show, canvas: Canvas) -> Figure:
    outputs = quantities_shown(study.problem, study._quantities, show)
    if chosen("kind", kind, ("indices", "samples")) == "indices":
        _indices(study, outputs, canvas)
    else:
        _samples(study, outputs[:1] if show is None else outputs, canvas)
    lacking = "solves have no verified optimum" if study.solved else "points have no R0"
    return canvas.finish(f"{study.failed} of {len(study.rows)} {lacking}" * bool(study.failed))


def _indices(study: GlobalSensitivity, outputs: Sequence[str], canvas: Canvas) -> None:
    """Draw Sobol indices and PRCC. An output's strata are dots, with room for the total index alone."""
    problem, names = study.problem, list(study.ranges)
    groups = strata.families(problem, outputs, OUTPUTS)
    panels = canvas.panels(2 * len(groups), columns=2, height=0.8 + 0.22 * len(names))
    places = np.arange(len(names), dtype=float)
    for (family, entries), left, right in zip(groups.items(), panels[::2], panels[1::2], strict=True):
        sobol = "Sobol index" if len(entries) == 1 else "Total Sobol index"
        for axes, index in ((left, sobol), (right, "PRCC")):
            style.title(axes, quantity_label(problem, family, style.letters(axes)))
            axes.axvline(0, **style.BOUND)
            axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=index)
            axes.set_yticks(places, [style.symbol(problem, name, 14) for name in names])
        indices = [
            [(study.sobol[n].of(entry or None), study.prcc[n].of(entry or None)) for n in names]
            for entry in entries
        ]
        if len(entries) == 1:
            _bars(left, places - 0.19, [(s.first, s.first_interval) for s, _ in indices[0]], 0, "First order")
            _bars(left, places + 0.19, [(s.total, s.total_interval) for s, _ in indices[0]], 1, "Total")
            _bars(right, places, [(c.value, c.interval) for _, c in indices[0]], 3, "")
        else:
            looks = strata.looks_of(left, problem, entries, OUTPUTS)
            for pairs, look in zip(indices, map(strata.as_dots, looks), strict=True):
                left.plot([s.total for s, _ in pairs], places, **look)
                right.plot([c.value for _, c in pairs], places, **look)
        left.set_xlim(right=max(left.get_xlim()[1], 1.0))
        right.set_xlim(-1.05, 1.05)


def _bars(axes: Axes, places: np.ndarray, estimates: Sequence[_Estimate], colour: int, label: str) -> None:
    values, intervals = zip(*estimates, strict=True)
    axes.barh(places, values, 0.38, color=style.COLOURS[colour], label=label)
    low, high = np.transpose(intervals)
    axes.hlines(places, low, high, color="black", linewidth=1, label="95% interval")


def _samples(study: GlobalSensitivity, outputs: Sequence[str], canvas: Canvas) -> None:
    pairs = list(product(outputs, study.ranges))
    for axes, (quantity, name) in zip(canvas.panels(len(pairs)), pairs, strict=True):
        values, results = [row.values[name] for row in study.rows], figures_of(study.rows, quantity or None)
        axes.plot(values, results, ".", color=style.COLOURS[0], ms=2.5, alpha=0.5, rasterized=True)
        mark_failures(axes, [row.values[name] for row in study.rows if row.failed], study.solved)
        if study.ranges[name].log:
            axes.set_xscale("log")
        axes.set_xlabel(style.label(study.problem, name, style.letters(axes)))
        axes.set_ylabel(quantity_label(study.problem, quantity, 20))
