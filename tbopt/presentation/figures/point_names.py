"""Names beside the points of a plane, placed so that they cover nothing."""

import math
import re
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from tbopt.common.arrays import Array
from tbopt.presentation.figures import style

# In points. Places for a name are tried on these rings around a point, the nearest first.
_RINGS = (9, 17, 28, 42, 60, 80, 105)
_DIRECTIONS = np.exp(2j * math.pi * np.arange(16) / 16)
_CLEARANCE = 3.5
# A name over another is worse than one over any number of points or lines.
_OVERPRINT = 1e4
# In inches: what a panel loses to its ticks and labels.
_PANEL_FRAME = np.array([0.65, 0.45])


def name_points(axes: Axes, places: Array, names: Sequence[str]) -> None:
    """Name the points of a plane, each at the nearest place that is clear of points, lines and names.

    A line ties each name, which is `safe` text, to its point, so that none can be misread. Call this once the
    panel's limits are final. The first names get the best places.
    """
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    place = axes.get_subplotspec()
    rows = 1 if place is None else place.get_gridspec().nrows
    size = 72 * (
        np.array([style.inches(axes), axes.figure.bbox.height / axes.figure.dpi / rows]) - _PANEL_FRAME
    )
    ink = [np.zeros((0, 2))]
    for line in axes.lines:
        points = (np.asarray(line.get_xydata(), float) - low) / (high - low) * size
        joined = line.get_linestyle() != "None"
        ink += [points, *(np.linspace(points[:-1], points[1:], 40) if joined else ())]
    taken, boxes = np.vstack(ink), np.zeros((0, 2, 2))
    for where, name in zip(places, names, strict=True):
        point, half = (where - low) / (high - low) * size, _extent(name) / 2
        ways = np.column_stack([_DIRECTIONS.real, _DIRECTIONS.imag])
        # The box lies beyond the ring, whichever way it is from the point.
        reach = ways / np.abs(ways).max(axis=1, keepdims=True) * half
        offsets = np.vstack([ring * ways + reach for ring in _RINGS])
        centres = point + offsets
        covered = (np.abs(centres[:, None] - taken) < half + _CLEARANCE).all(axis=2).sum(axis=1)
        near = np.abs(centres[:, None] - boxes[:, 0]) < half + boxes[:, 1] + _CLEARANCE / 2
        covered = covered + _OVERPRINT * near.all(axis=2).sum(axis=1)
        outside = (np.maximum(half - centres, 0) + np.maximum(centres + half - size, 0)).sum(axis=1)
        best = int(np.argmin(10 * (covered + 5 * outside) + np.repeat(np.arange(len(_RINGS)), len(ways))))
        axes.annotate(
            name,
            tuple(where),
            xytext=tuple(offsets[best]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=style.SMALL_TEXT,
            bbox={"pad": 0.5, "color": "white", "alpha": 0.85, "linewidth": 0},
            # The line to a later name passes under the earlier ones.
            zorder=4 - len(boxes) / len(names),
            arrowprops={"arrowstyle": "-", "color": style.GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2},
        ).set_in_layout(False)
        boxes = np.append(boxes, [[centres[best], half]], axis=0)
        taken = np.vstack([taken, np.linspace(point, centres[best], 12)])


def _extent(text: str) -> Array:
    """About the width and the height in points. A LaTeX command counts as one letter."""
    lines = re.sub(r"[${}_^]|\\math\w+", "", text).split("\n")
    longest = max(len(re.sub(r"\\[A-Za-z]+", "x", line)) for line in lines)
    return np.multiply(style.SMALL_TEXT, [0.56 * longest, 1.15 * len(lines)], dtype=float)
