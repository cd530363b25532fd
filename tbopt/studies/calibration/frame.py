"""Coordinates w in which a cloud of points z is roughly standard normal, even if it lies along a curve.

With y the cloud's principal components, the widest first and each scaled to a variance of 1,

    w_k = (y_k - q_k(y_1, ..., y_k-1)) / s_k,

where q_k is the quadratic that predicts y_k best, and s_k is what scatter it leaves. Data that fix only a sum
or a product of parameters leave such a thin curved ridge. The map is triangular, so it is undone one
coordinate after another, and its Jacobian is constant, so a density needs no correction.

Points are (points, coordinates). The maps use no BLAS, whose last digits depend on the number of threads.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tbopt.common.arrays import Array

# A quadratic takes the widest components, and only so many that it has this many distinct points for a term.
_MOST_PREDICTORS, _POINTS_PER_TERM = 12, 4
# It is used if it leaves at most this share of the variance, at points that it was not fitted to.
_WORTH_BENDING = 0.8
# Added to each variance as a share of the largest, so that a flat cloud still has a frame.
_LEAST_VARIANCE = 1e-14


@dataclass(frozen=True, eq=False)
class Frame:
    """`axes` has a principal direction in each column. `bends` has, by k, how many y predict y_k, and how."""

    centre: Array
    axes: Array
    widths: Array
    bends: dict[int, tuple[int, Array]]
    scatters: Array

    @classmethod
    def around(cls, points: Array) -> Self:
        centre = points.mean(axis=0)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
        least = _LEAST_VARIANCE * (variances[-1] or 1.0)
        widths, axes = np.sqrt(np.maximum(variances[::-1], least)), axes[:, ::-1].copy()
        # A walker that stays put repeats its point, which would then seem to predict itself.
        distinct = (np.unique(points, axis=0) - centre) @ axes / widths
        bends, scatters = {}, np.ones(len(centre))
        affordable = [n for n in range(_MOST_PREDICTORS + 1) if _POINTS_PER_TERM * _count(n) <= len(distinct)]
        # Each round takes the components that have the same predictors.
        most = min(affordable[-1], len(centre) - 1) if affordable else 0
        for predictors in range(1, most + 1):
            places = range(predictors, predictors + 1 if predictors < most else len(centre))
            weights, left = _quadratics(distinct[:, :predictors], distinct[:, places])
            for k, own, variance in zip(places, weights.T, left, strict=True):
                if variance < _WORTH_BENDING * distinct[:, k].var():
                    bends[k], scatters[k] = (predictors, own.copy()), np.sqrt(max(variance, _LEAST_VARIANCE))
        return cls(centre, axes, widths, bends, scatters)

    def inward(self, points: Array) -> Array:
        components = np.einsum("pz,zy->py", points - self.centre, self.axes) / self.widths
        straight = components.copy()
        for k, (predictors, weights) in self.bends.items():
            straight[:, k] -= np.einsum("pt,t->p", _terms(components[:, :predictors]), weights)
        return np.asarray(straight / self.scatters)

    def outward(self, straight: Array) -> Array:
        components = straight * self.scatters
        for k, (predictors, weights) in self.bends.items():
            components[:, k] += np.einsum("pt,t->p", _terms(components[:, :predictors]), weights)
        return np.asarray(self.centre + np.einsum("py,zy->pz", components * self.widths, self.axes))


def _quadratics(predictors: Array, columns: Array) -> tuple[Array, Array]:
    """The weights (terms, columns) by least squares, and each column's mean square error at new points."""
    terms = _terms(predictors)
    inverse = terms @ np.linalg.pinv(terms.T @ terms, hermitian=True)
    weights = inverse.T @ columns
    # The residual at a point that is left out of the fit is its own over 1 less its leverage.
    leverages = np.minimum((terms * inverse).sum(axis=1, keepdims=True), 1 - _LEAST_VARIANCE)
    return weights, np.mean(((columns - terms @ weights) / (1 - leverages)) ** 2, axis=0)


def _count(predictors: int) -> int:
    return (predictors + 1) * (predictors + 2) // 2


def _terms(predictors: Array) -> Array:
    """(points, terms): 1, each predictor, and each product of two."""
    padded = np.column_stack([np.ones(len(predictors)), predictors])
    first, second = np.triu_indices(padded.shape[1])
    return np.asarray(padded[:, first] * padded[:, second])
