"""Vector-valued piecewise polynomials. Between the edges a and b of piece i,

    y(t) = sum_k coefficients[i, k] s^k,        s = (2t - a - b) / (b - a).

`edges` is (pieces + 1,) and `coefficients` is (pieces, degree + 1, columns). The degrees are low, so powers
of s in [-1, 1] are well enough conditioned. SciPy has such polynomials too, but importing it takes longer
than a whole solve.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tbopt.common.arrays import TINY, Array, Indices, Mask, midpoints
from tbopt.trajectory.nodes import basis, chebyshev, interpolation, powers, spread, subdivide

# The last term but one counts too, divided by this, since symmetry can make the last one vanish.
_BEFORE_LAST_DIVISOR = 5
# A margin on the parts predicted, and their limits, as the prediction holds only for nearly resolved pieces.
_SAFETY, _FEWEST_PARTS, _MOST_PARTS = 1.2, 2, 6
# As a share of the horizon. Splitting would never end at a singularity.
_SHORTEST_SPLIT = 1e-10
# Roots are bracketed by this many samples for each degree. False position then needs few iterations.
_SAMPLES_PER_DEGREE, _ROOT_ITERATIONS = 4, 5
# Maxima are bracketed by four samples for each degree of a run's polynomials, so that none lies between two.
_PEAK_SAMPLES = chebyshev(24)
# Each grid narrows the bracket fourfold, and so the error of a smooth maximum sixteenfold.
_ZOOM, _ZOOMS = np.linspace(0, 1, 9), 7
# A generous bound on how far a maximum rises above its sample, as a share of the range in its piece.
_MOST_RISE = 0.2

# From pieces (n,) and times (n, k) in them, to values (n, k, columns).
Sampler = Callable[[Indices, Array], Array]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A piecewise polynomial, with `coefficients` (pieces, degree + 1, columns) as in the formula above."""

    edges: Array
    coefficients: Array

    @classmethod
    def through(cls, edges: Array, nodes: Array, values: Array) -> "Piecewise":
        """The interpolant of `values` (pieces, nodes, columns) at `nodes` in [0, 1] of each piece."""
        # Fitting the departure from one value keeps a constant exactly constant.
        reference = values[:, -1:, :]
        coefficients = interpolation(nodes) @ (values - reference)
        coefficients[:, :1, :] += reference
        return cls(edges, coefficients)

    @property
    def degree(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    @property
    def level(self) -> Mask:
        """(pieces, columns): where the function is constant."""
        return np.asarray(~self.coefficients[:, 1:].any(axis=1))

    @property
    def first(self) -> Array:
        return np.asarray(self.coefficients[0, ::2].sum(axis=0) - self.coefficients[0, 1::2].sum(axis=0))

    @property
    def last(self) -> Array:
        return np.asarray(self.coefficients[-1].sum(axis=0))

    def __call__(self, times: ArrayLike, *, from_left: bool = False) -> Array:
        """(times, columns). At an edge this is the value after it, or with `from_left` the one before."""
        flat = np.asarray(times, float).ravel()
        return self.in_pieces(self.piece_of(flat, from_left=from_left), flat[:, None])[:, 0]

    def piece_of(self, times: Array, *, from_left: bool = False) -> Indices:
        return self.edges[1:-1].searchsorted(times, "left" if from_left else "right")

    def in_pieces(self, pieces: Indices, times: Array) -> Array:
        """(len(pieces), times per piece, columns), each row of `times` by its own piece's polynomial."""
        start, end = self.edges[pieces, None], self.edges[pieces + 1, None]
        values = powers(((times - start) / (end - start)).ravel(), self.degree + 1)
        return values.reshape(*times.shape, self.degree + 1) @ self.coefficients[pieces]

    def at_nodes(self, nodes: Array) -> Array:
        """(pieces, nodes, columns) at `nodes` in [0, 1] of each piece."""
        return basis(nodes, self.degree + 1) @ self.coefficients

    def on(self, edges: Array, nodes: Array) -> Array:
        """As `at_nodes`, in the pieces between other `edges`, each of which lies within one piece."""
        if len(edges) == len(self.edges) and edges[0] == self.edges[0] and edges[-1] == self.edges[-1]:
            return self.at_nodes(nodes)
        return self.in_pieces(self.piece_of(midpoints(edges)), spread(edges, nodes))

    def derivative(self) -> "Piecewise":
        if self.degree == 0:
            return Piecewise(self.edges, np.zeros_like(self.coefficients))
        factors = np.arange(1, self.degree + 1)[:, None] * 2 / np.diff(self.edges)[:, None, None]
        return Piecewise(self.edges, self.coefficients[:, 1:] * factors)

    def with_slopes(self, edges: Array, nodes: Array) -> tuple[Array, Array]:
        """The results of `on` for the function and for its derivative."""
        both = np.zeros((*self.coefficients.shape[:2], 2, self.coefficients.shape[2]))
        both[:, :, 0] = self.coefficients
        both[:, : max(self.degree, 1), 1] = self.derivative().coefficients
        values = Piecewise(self.edges, both.reshape(*both.shape[:2], -1)).on(edges, nodes)
        return values[:, :, : both.shape[3]], values[:, :, both.shape[3] :]

    def columns(self, kept: list[int]) -> "Piecewise":
        """The curve of these columns alone."""
        return Piecewise(self.edges, self.coefficients[..., kept])

    def split(self, edges: Array) -> "Piecewise":
        """The same function on finer `edges`, which include the present ones."""
        nodes = chebyshev(self.degree) if self.degree else np.array([0.5])
        return Piecewise.through(edges, nodes, self.on(edges, nodes))

    def sizes(self) -> Array:
        """The largest magnitude of each column, to a few per cent."""
        return np.asarray(np.abs(self.at_nodes(chebyshev(4))).max(axis=(0, 1)))

    def resolving_edges(self, resolution: float) -> Array:
        """Edges that split the pieces whose highest Chebyshev terms are above the relative `resolution`.

        Those terms estimate the error of interpolation (Trefethen 2013). Since s^d = T_d(s) / 2^(d-1) + ...,
        the last is c_d / 2^(d-1). It falls as n^-d in each of n parts, so n is the d-th root of its excess.
        """
        last, before_last = np.abs(self.coefficients[:, -1]), np.abs(self.coefficients[:, -2])
        tail = (last + before_last / _BEFORE_LAST_DIVISOR) / 2 ** (self.degree - 1)
        excess = (tail / np.maximum(self.sizes(), TINY)).max(axis=1) / resolution
        excess[np.diff(self.edges) < _SHORTEST_SPLIT * self.edges[-1]] = 0.0
        parts = np.clip(np.ceil(_SAFETY * excess ** (1 / self.degree)), _FEWEST_PARTS, _MOST_PARTS)
        return subdivide(self.edges, np.where(excess > 1, parts, 1))

    def crossings(self, levels: Array) -> Array:
        """The times inside pieces at which a column crosses its entry of `levels`."""
        nodes = chebyshev(_SAMPLES_PER_DEGREE * max(self.degree, 1))
        gaps = self.at_nodes(nodes) - levels
        above = gaps > 0
        pieces, before, columns = np.nonzero(above[:, :-1] != above[:, 1:])
        low, high = nodes[before], nodes[before + 1]
        at_low, at_high = gaps[pieces, before, columns], gaps[pieces, before + 1, columns]
        polynomials = self.coefficients[pieces, :, columns]
        root = low
        # False position never leaves its bracket.
        for _ in range(_ROOT_ITERATIONS if len(pieces) else 0):
            root = low + (high - low) * at_low / (at_low - at_high)
            value = (powers(root, self.degree + 1) * polynomials).sum(axis=1) - levels[columns]
            replaces_low = (value > 0) == (at_low > 0)
            low, at_low = np.where(replaces_low, root, low), np.where(replaces_low, value, at_low)
            high, at_high = np.where(replaces_low, high, root), np.where(replaces_low, at_high, value)
        return self.edges[pieces] + root * np.diff(self.edges)[pieces]


def piece_maxima(sample: Sampler, edges: Array, level: float | None = None) -> tuple[Array, Array]:
    """The largest value of a smooth function in each piece, and its time. Both are (pieces, columns).

    A sample above both its neighbours brackets a maximum. If that could reach `level` or the column's highest
    sample, a grid search narrows the bracket: it needs no derivative, and treats all pieces in one call.
    """
    pieces, times = np.arange(len(edges) - 1), spread(edges, _PEAK_SAMPLES)
    values = sample(pieces, times)
    heights, when = values.max(axis=1), np.take_along_axis(times, values.argmax(axis=1), axis=1)
    threshold = heights.max(axis=0) if level is None else np.minimum(heights.max(axis=0), level)
    padded = np.pad(values, ((0, 0), (1, 1), (0, 0)), constant_values=-np.inf)
    summits = (values >= padded[:, :-2]) & (values > padded[:, 2:])
    summits &= values + _MOST_RISE * np.ptp(values, axis=1, keepdims=True) > threshold
    for column in np.flatnonzero(summits.any(axis=(0, 1))):
        homes, top = np.nonzero(summits[:, :, column])
        grid, rows = times[homes], np.arange(len(homes))
        for _ in range(_ZOOMS):
            low, high = grid[rows, np.maximum(top - 1, 0)], grid[rows, np.minimum(top + 1, grid.shape[1] - 1)]
            grid = low[:, None] * (1 - _ZOOM) + high[:, None] * _ZOOM
            closer = sample(homes, grid)[:, :, column]
            top = closer.argmax(axis=1)
        np.maximum.at(heights[:, column], homes, closer[rows, top])
        won = closer[rows, top] == heights[homes, column]
        when[homes[won], column] = grid[rows, top][won]
    return heights, when
