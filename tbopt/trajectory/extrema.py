"""The highest values of functions that are smooth within each piece.

Each piece is sampled at Chebyshev points. A sample above both its neighbours brackets a maximum, and a grid
search narrows that bracket: it needs no derivative, and treats all pieces in one call.
"""

from collections.abc import Callable

import numpy as np

from tbopt.common.arrays import Array, Indices
from tbopt.trajectory.nodes import chebyshev, spread

# Four samples for each degree of a run's polynomials, so that no summit lies hidden between two.
_SAMPLES = chebyshev(24)
# Each grid narrows the bracket fourfold, and so the error of a smooth maximum sixteenfold.
_ZOOM, _ZOOMS = np.linspace(0, 1, 9), 7
# A generous bound on how far a summit rises above its sample, as a share of the range in its piece.
_MOST_RISE = 0.2

# From pieces (n,) and times (n, k) in them, to values (n, k, columns).
Sampler = Callable[[Indices, Array], Array]


def piece_maxima(sample: Sampler, edges: Array, level: float | None = None) -> tuple[Array, Array]:
    """Both (pieces, columns): the largest value in each piece, and its time.

    Each summit between samples is closed in on if it could reach `level` or the column's highest sample.
    """
    pieces, times = np.arange(len(edges) - 1), spread(edges, _SAMPLES)
    values = sample(pieces, times)
    heights, when = values.max(axis=1), np.take_along_axis(times, values.argmax(axis=1), axis=1)
    wanted = heights.max(axis=0) if level is None else np.minimum(heights.max(axis=0), level)
    padded = np.pad(values, ((0, 0), (1, 1), (0, 0)), constant_values=-np.inf)
    summits = (values >= padded[:, :-2]) & (values > padded[:, 2:])
    summits &= values + _MOST_RISE * np.ptp(values, axis=1, keepdims=True) > wanted
    for column in np.flatnonzero(summits.any(axis=(0, 1))):
        own, top = np.nonzero(summits[:, :, column])
        grid, rows = times[own], np.arange(len(own))
        for _ in range(_ZOOMS):
            low, high = grid[rows, np.maximum(top - 1, 0)], grid[rows, np.minimum(top + 1, grid.shape[1] - 1)]
            grid = low[:, None] * (1 - _ZOOM) + high[:, None] * _ZOOM
            closer = sample(own, grid)[:, :, column]
            top = closer.argmax(axis=1)
        np.maximum.at(heights[:, column], own, closer[rows, top])
        won = closer[rows, top] == heights[own, column]
        when[own[won], column] = grid[rows, top][won]
    return heights, when
