"""Contours of R0 over a heat map, at round levels that each carry their number."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from tbopt.common.arrays import Array
from tbopt.presentation.figures import style, symbols

# Keywords for `Axes.plot`: where R0 is 1.
THRESHOLD = style.mixed(color=style.COLOURS[1], linestyle="--", linewidth=1.5, label=f"{symbols.R0} = 1")
_MOST_LEVELS = 8
# A map that varies by less than this share shows only rounding.
_FLAT = 1e-8
# A label needs this share of the map between two contours. It is measured on so many points a side.
_ROOM, _FINE = 0.07, 60


def draw_contours(axes: Axes, across: Array, up: Array, values: Any) -> None:
    """Draw on `axes`, whose scales are set, the contours of the masked `values` (up, across)."""
    least, most = values.min(), values.max()
    if not values.count() or not most - least > _FLAT * most:
        return
    for level in _levels(values):
        # White shows on the dark half of the colours.
        look = {
            "color": "white" if level < (least + most) / 2 else "black",
            "linestyle": "-",
            "linewidth": 0.6,
        }
        look = THRESHOLD if level == 1 else look
        lines = axes.contour(
            across,
            up,
            values,
            [level],
            colors=look["color"],
            linestyles=look["linestyle"],
            linewidths=look["linewidth"],
        )
        if len(longest := max(lines.allsegs[0], key=len, default=np.zeros(0))):
            axes.clabel(
                lines, fmt="%g", fontsize=style.SMALL_TEXT, inline_spacing=2, manual=[_middle(axes, longest)]
            )
    if least < 1 < most:
        axes.plot([], [], **THRESHOLD)


def _levels(values: Any) -> list[float]:
    """1 where R0 crosses it, and then those round levels that have room."""
    fine = values.filled(np.nan)
    for _ in range(2):
        places = np.arange(fine.shape[1])
        fine = np.transpose([np.interp(np.linspace(0, places[-1], _FINE), places, row) for row in fine])
    fine = np.sort(fine[np.isfinite(fine)] if np.isfinite(fine).any() else values.compressed())
    low, high = np.quantile(fine, [_ROOM, 1 - _ROOM])
    low, high = (low, high) if high - low > _FLAT * high else (values.min(), values.max())
    # Even levels would crowd into one corner of a map that spans decades.
    locator = (
        LogLocator(subs=(1, 2, 5))
        if 0 < 30 * low < high
        else MaxNLocator(_MOST_LEVELS, steps=[1, 2, 2.5, 5, 10])
    )
    levels = [1.0] if values.min() < 1 < values.max() else []
    for level in np.asarray(locator.tick_values(low, high), float).tolist():
        room = np.abs(np.searchsorted(fine, levels) - np.searchsorted(fine, level)) / len(fine)
        if fine[0] + _FLAT * high < level < fine[-1] - _FLAT * high and (room > _ROOM).all():
            levels.append(level)
    return levels


def _middle(axes: Axes, line: Any) -> tuple[float, float]:
    """The point halfway along a line as it is drawn. Matplotlib's own choice is often cut off at an edge."""
    points = axes.transData.transform(line)
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    x, y = axes.transData.inverted().transform(
        [np.interp(lengths[-1] / 2, lengths, side) for side in points.T]
    )
    return float(x), float(y)
