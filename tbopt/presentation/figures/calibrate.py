"""The figure of a calibration: each target over the model's band, and each prior against its posterior."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.common.arrays import Array
from tbopt.evaluation.draws import quantiles, scipy_law
from tbopt.presentation.figures import style
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.quantities import picked
from tbopt.problem.equations import Distribution
from tbopt.results.result import Show
from tbopt.studies.calibration.result import Agreement, Calibration

# In inches: the narrowest panel of a target, that of a prior, and the height of the second.
_NARROWEST_TARGET, _NARROWEST_PRIOR, _PRIOR_HEIGHT = 2.1, 1.5, 1.3
# More rows than this get small dots.
_MOST_LARGE_DOTS = 30
# A prior's panel leaves out this share of it at either end, and reaches at most so many widths of the draws.
_TAIL, _MOST_WIDTHS = 0.005, 6
_BARS, _CURVE_POINTS = 20, 200
_POSTERIOR = style.mixed(color=style.COLOURS[0], alpha=0.4, linewidth=0)


def calibration_figure(result: Calibration, show: Show, canvas: Canvas) -> Figure:
    problem = result.problem
    selected = picked(show, dict.fromkeys([*result.targets, *result.parameters]), problem)
    targets, priors = (
        [name for name in selected if name in own] for own in (result.targets, result.parameters)
    )
    count = len(targets)
    panels = canvas.panels(count + len(priors)) if canvas.borrowed else _layout(count, len(priors), canvas)
    for name, axes in zip(targets, panels[:count], strict=True):
        _draw_target(axes, result.targets[name])
        style.title(axes, style.safe(problem.label(name), style.letters(axes)))
        times = result.targets[name].curve_time
        if times[-1] > times[0]:
            style.time_axis([axes], problem, times[-1], times[0])
        axes.set_xlabel(style.time_label(problem))
    for name, axes in zip(priors, panels[count:], strict=True):
        _draw_prior(axes, result.priors[name], result._draws[name])
        axes.set_xlabel(style.label(problem, name, style.letters(axes)))
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
    return canvas.finish("" if result.converged else "Not verified: the draws cannot be trusted")


def _layout(targets: int, priors: int, canvas: Canvas) -> list[Axes]:
    """Rows of panels for the targets, and below them lower ones for the priors."""
    blocks = []
    for count, narrowest, low in ((targets, _NARROWEST_TARGET, False), (priors, _NARROWEST_PRIOR, True)):
        if count:
            rows = math.ceil(count / max(int(canvas.width / narrowest), 1))
            columns = math.ceil(count / rows)
            height = _PRIOR_HEIGHT if low else style.panel_height(canvas.width / columns)
            blocks.append((count, rows, columns, rows * height))
    heights = [block[-1] for block in blocks]
    figure = style.new_figure(canvas.width, sum(heights))
    parts = figure.add_gridspec(len(blocks), 1, height_ratios=heights)
    for place, (count, rows, columns, _) in enumerate(blocks):
        grid = parts[place].subgridspec(rows, columns)
        for i in range(count):
            style.tidy(figure.add_subplot(grid[divmod(i, columns)]))
    return canvas.adopt(figure.axes)


def _draw_target(axes: Axes, target: Agreement) -> None:
    median, low, high = target.curve
    times = target.curve_time
    if len(times) == 1:
        # A model that is calibrated at its start alone has no curve, and gets a bar.
        axes.set(xticks=times, xlim=(times[0] - 1, times[0] + 1))
        times, (median, low, high) = times + np.array([-0.25, 0.25]), np.tile(target.curve, 2)
    axes.plot(times, median, label="Model's median", **style.line(0))
    axes.fill_between(times, low, high, label="Posterior", **_POSTERIOR)
    size = 1.5 if len(target.time) > _MOST_LARGE_DOTS else 3.0
    axes.plot(target.time, target.observed, "o", color="black", markersize=size, label="Target", zorder=3)
    if target.low is not None and target.high is not None:
        axes.vlines(target.time, target.low, target.high, color="black", linewidth=size / 4, zorder=3)


def _draw_prior(axes: Axes, prior: Distribution, draws: Array) -> None:
    if prior.kind == "values":
        values, counts = np.unique(prior.numbers, return_counts=True)
        shares = (draws[:, None] == values).mean(axis=0)
        axes.vlines(values, 0, shares, **style.mixed(_POSTERIOR, linewidth=6))
        axes.plot(values, counts / counts.sum(), label="Prior", marker="_", **style.BASELINE)
        axes.set_ylim(bottom=0)
        return
    heights, edges = np.histogram(draws, _BARS, density=True)
    axes.stairs(heights, edges, fill=True, label="Posterior", **_POSTERIOR)
    reach = _MOST_WIDTHS * np.ptp(edges)
    low, high = quantiles(prior, np.array([_TAIL, 1 - _TAIL]))
    ends = np.clip(low, edges[0] - reach, edges[0]), np.clip(high, edges[-1], edges[-1] + reach)
    values = np.linspace(*ends, _CURVE_POINTS)
    axes.plot(values, scipy_law(prior).pdf(values), label="Prior", **style.BASELINE)
    axes.set_ylim(bottom=0)
