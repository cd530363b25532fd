"""Names beside the points of a plane, each tied to its point by a line so that none can be misread."""

import math
import re
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from tbopt.common.arrays import Array
from tbopt.presentation.figures import style

# In points. Places are tried on these rings around a point, the nearest first.
_RINGS = (9, 17, 28, 42, 60)
_DIRECTIONS = np.exp(2j * math.pi * np.arange(16) / 16)
_CLEARANCE = 3.5
# In inches: what a panel loses to its ticks and labels.
_FRAME = np.array([0.65, 0.45])


def name_points(axes: Axes, places: Array, names: Sequence[str]) -> None:
    """Each of `names`, which are `safe`, goes to the nearest place that is clear of points, lines and names.

    Call this once the panel's limits are final. The first names get the best places.
    """
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    place = axes.get_subplotspec()
    rows = 1 if place is None else place.get_gridspec().nrows
    size = 72 * (np.array([style.inches(axes), axes.figure.bbox.height / axes.figure.dpi / rows]) - _FRAME)
    ink = [np.zeros((0, 2))]
    for line in axes.lines:
        points = (np.asarray(line.get_xydata(), float) - low) / (high - low) * size
        joined = line.get_linestyle() != "None"
        ink += [points, *(np.linspace(points[:-1], points[1:], 40) if joined else ())]
    taken = np.vstack(ink)
    for where, name in zip(places, names, strict=True):
        point, half = (where - low) / (high - low) * size, _extent(name) / 2
        ways = np.column_stack([_DIRECTIONS.real, _DIRECTIONS.imag])
        # The box lies beyond the ring, whichever way it is from the point.
        reach = ways / np.abs(ways).max(axis=1, keepdims=True) * half
        offsets = np.vstack([ring * ways + reach for ring in _RINGS])
        centres = point + offsets
        covered = (np.abs(centres[:, None] - taken) < half + _CLEARANCE).all(axis=2).sum(axis=1)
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
            bbox={"pad": 1, "color": "none"},
            arrowprops={"arrowstyle": "-", "color": style.GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2},
        ).set_in_layout(False)
        box = np.stack(np.meshgrid(*(np.linspace(-side, side, 2 + int(side / 2)) for side in half)), axis=2)
        taken = np.vstack([taken, centres[best] + box.reshape(-1, 2), np.linspace(point, centres[best], 12)])


def _extent(text: str) -> Array:
    """About the width and the height in points. A LaTeX command counts as one letter."""
    lines = re.sub(r"[${}_^]|\\math\w+", "", text).split("\n")
    longest = max(len(re.sub(r"\\[A-Za-z]+", "x", line)) for line in lines)
    return np.multiply(style.SMALL_TEXT, [0.56 * longest, 1.15 * len(lines)], dtype=float)
