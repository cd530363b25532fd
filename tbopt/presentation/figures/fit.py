"""The figure of a fit: the model against the data, and what is left over."""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.fitting import Fit, Observation
from tbopt.fitting.bands import Band
from tbopt.fitting.profiles import Profile
from tbopt.presentation.figures import style, symbols
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.quantities import picked
from tbopt.results.result import Show

# More observations than this get small dots.
_MOST_LARGE_DOTS = 60
# In inches.
_NARROWEST_PANEL = 2.1
# A profile that spans this factor gets a logarithmic axis.
_LOGARITHMIC_SPAN = 100
# The bands may extend a panel by this many times the span of the data and the curve.
_BAND_ROOM = 2


def fit_figure(fit: Fit, show: Show, canvas: Canvas) -> Figure:
    """For each observed expression, a panel of the data and the model above its residuals. Then profiles."""
    selected = picked(show, [*fit.observations, *fit.profiles], fit.problem)
    observed = [name for name in selected if name in fit.observations]
    profiled = [name for name in selected if name in fit.profiles and (show is None or name not in observed)]
    if canvas.borrowed:
        panels = canvas.panels(len(observed) + len(profiled))
        pairs: list[tuple[Axes, Axes | None]] = [(axes, None) for axes in panels[: len(observed)]]
        profiles = panels[len(observed) :]
    else:
        pairs, profiles = _layout(len(observed), len(profiled), canvas)
    for name, (upper, lower) in zip(observed, pairs, strict=True):
        observation = fit.observations[name]
        _draw(upper, observation, fit._bands[name])
        style.title(upper, style.label(fit.problem, name, style.letters(upper)))
        column = f"Increase in {observation.column}" if observation.increments else observation.column
        upper.set_ylabel(style.safe(column, 22))
        if lower is not None:
            _draw_residuals(lower, observation)
            upper.tick_params(labelbottom=False)
        (lower or upper).set_xlabel(textwrap.fill(_time_label(fit), style.letters(upper)))
    for name, axes in zip(profiled, profiles, strict=True):
        _draw_profile(axes, fit.profiles[name])
        when = "" if fit.r0_time is None else f" at $t$ = {fit.r0_time:g}"
        axes.set_xlabel(symbols.R0 + when if name == "R0" else style.symbol(fit.problem, name))
        axes.set_ylabel("2 × fall in\nlog-likelihood")
    return canvas.finish()


def _layout(count: int, profiles: int, canvas: Canvas) -> tuple[list[tuple[Axes, Axes | None]], list[Axes]]:
    """Pairs of panels for the data and their residuals, and below them panels for the profiles."""
    columns = style.columns_for(count or 1, canvas.width, _NARROWEST_PANEL)
    across = max(min(profiles, int(canvas.width / 1.6)), 1)
    rows, lower_rows = math.ceil(count / columns), math.ceil(profiles / across)
    heights = [rows * (0.8 + style.panel_height(canvas.width / columns)), 1.4 * lower_rows]
    figure = style.new_figure(canvas.width, sum(heights))
    parts = figure.add_gridspec(sum(map(bool, heights)), 1, height_ratios=list(filter(None, heights)))
    pairs: list[tuple[Axes, Axes | None]] = []
    if count:
        grid = parts[0].subgridspec(2 * rows, columns, height_ratios=[2.4, 1] * rows)
        for row, column in (divmod(i, columns) for i in range(count)):
            upper = style.tidy(figure.add_subplot(grid[2 * row, column]))
            pairs.append((upper, style.tidy(figure.add_subplot(grid[2 * row + 1, column], sharex=upper))))
        figure.align_ylabels()
    panels = []
    if profiles:
        grid = parts[-1].subgridspec(lower_rows, across)
        panels = [style.tidy(figure.add_subplot(grid[divmod(i, across)])) for i in range(profiles)]
    canvas.adopt(figure.axes)
    return pairs, panels


def _draw_profile(axes: Axes, profile: Profile) -> None:
    look = style.mixed(color=style.COLOURS[3], marker=".", markersize=4, linewidth=1.1)
    axes.plot(profile.values, profile.statistic, label="Profile", **look)
    axes.axhline(profile.threshold, label="95% level", **style.BOUND)
    # Limits that the data do not set may lie many orders of magnitude out.
    if profile.values[0] > 0 and profile.values[-1] > _LOGARITHMIC_SPAN * profile.values[0]:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=3, min_n_ticks=2)
    axes.set(xlim=axes.get_xlim(), ylim=(0, 1.6 * profile.threshold))
    ends = style.mixed(color=style.COLOURS[1], marker="|", linewidth=1.0)
    axes.plot(profile.linearised, [profile.threshold] * 2, label="Linearised interval", **ends)


def _time_label(fit: Fit) -> str:
    label = style.time_label(fit.problem)
    if fit.problem.start_time or fit.origin == 0:
        return label
    if isinstance(fit.origin, str):
        return f"{label} from {fit.origin}"
    if fit._outlook.converted:
        return f"{label} from {style.safe(fit.time_column)} {fit.origin:.10g}"
    # These numbers were not converted, so the column's own name is the one sure label.
    return style.safe(f"{fit.time_column} {'−' if fit.origin > 0 else '+'} {abs(fit.origin):.10g}")


def _draw(upper: Axes, observation: Observation, band: Band) -> None:
    dots = style.mixed(color="black", markersize=_dot(observation), zorder=3)
    upper.plot(observation.time, observation.observed, "o", label="Data", **dots)
    upper.plot(band.time, band.fitted, label="Fitted", **style.line(0))
    bottom, top = upper.get_ylim()
    for ends, alpha, label in ((band.curve, 0.4, "the curve"), (band.new, 0.15, "new observations")):
        if np.isfinite(ends).any():
            shade = style.mixed(color=style.COLOURS[0], alpha=alpha, linewidth=0)
            upper.fill_between(band.time, ends[0], ends[1], label=f"95% for {label}", **shade)
    # A band may be vast where the data say little, and must not squash them.
    room = _BAND_ROOM * (top - bottom)
    upper.set_ylim(max(upper.get_ylim()[0], bottom - room), min(upper.get_ylim()[1], top + room))
    # The problem's own values may be far off, and must not squash what matters.
    low, high = upper.get_ylim()
    near = (observation.initial > 2 * low - high) & (observation.initial < 2 * high - low)
    if near.any():
        upper.plot(observation.time, observation.initial, label="Before the fit", zorder=1, **style.BASELINE)
        if not near.all():
            upper.set_ylim(low, high)


def _dot(observation: Observation) -> float:
    return 1.5 if len(observation.time) > _MOST_LARGE_DOTS else 3.0


def _draw_residuals(lower: Axes, observation: Observation) -> None:
    lower.set_ylabel("Data − fit")
    lower.axhline(0, **style.BOUND)
    lower.vlines(observation.time, 0, observation.residuals, color=style.GREY, linewidth=0.8)
    lower.plot(
        observation.time, observation.residuals, "o", color="black", markersize=0.75 * _dot(observation)
    )
    reach = 1.2 * float(np.abs(observation.residuals).max()) or 1.0
    lower.set_ylim(-reach, reach)
    lower.locator_params(axis="y", nbins=3)
