"""Quadrature rules, interpolation nodes and polynomial bases on the unit interval.

    gauss(n)        n nodes inside the interval       exact for degree 2n - 1
    radau(n)        n nodes, the last at 1            exact for degree 2n - 2
    chebyshev(d)    (1 - cos(pi j/d))/2, j = 0..d     for interpolation of degree d (Trefethen 2013)

CasADi supplies the nodes tau of the two rules. With s = 2 tau - 1, their weights solve

    sum_j w_j s_j^k = mean of s^k over [-1, 1],        k = 0..n-1.

In the Bernstein basis (Farouki 2012), a polynomial of degree n is

    p(tau) = sum_j b_j * C(n, j) * tau^j * (1 - tau)^(n - j).

The basis functions are never negative and add up to 1, so min(b) <= p <= max(b), with p(0) = b_0 and
p(1) = b_n. A limit on the coefficients is therefore a limit at all times, where one on the values at some
points lets p overshoot between them. It gives up a little where p only touches the limit inside the interval,
and that shrinks with the square of the interval's length.
"""

import math
from functools import cache, lru_cache

import casadi
import numpy as np

from tbopt.common.arrays import Array

# Smaller entries of an inverse are rounding. They must not fill the rows of the end coefficients.
_ROUNDED_ENTRY = 1e-13
# As a share of the whole span. Edges that are nearer than this differ only by rounding.
_SAME_EDGE = 1e-13


def powers(nodes: Array, count: int) -> Array:
    """(nodes, count): the basis of `Piecewise`, powers of a variable that runs from -1 to 1."""
    basis = np.ones((count, len(nodes)))
    variable = 2 * nodes - 1
    for power in range(1, count):
        np.multiply(basis[power - 1], variable, out=basis[power])
    return basis.T


def basis(nodes: Array, count: int) -> Array:
    """`powers`, for the few sets of nodes that recur."""
    return _basis(nodes.tobytes(), count)


def interpolation(nodes: Array) -> Array:
    """(powers, nodes): from the values at `nodes` to the coefficients of their interpolant."""
    return _interpolation(nodes.tobytes())


@lru_cache(maxsize=256)
def _basis(nodes: bytes, count: int) -> Array:
    return powers(np.frombuffer(nodes), count)


@lru_cache(maxsize=256)
def _interpolation(nodes: bytes) -> Array:
    points = np.frombuffer(nodes)
    return np.linalg.inv(powers(points, len(points))).astype(float)


def bernstein_basis(nodes: Array, degree: int) -> Array:
    """(nodes, degree + 1): from the Bernstein coefficients to the values at `nodes`."""
    j = np.arange(degree + 1)
    binomials = np.array([math.comb(degree, k) for k in range(degree + 1)])
    return np.asarray(binomials * nodes[:, None] ** j * (1 - nodes[:, None]) ** (degree - j))


def bernstein_coefficients(nodes: Array) -> Array:
    """(coefficients, nodes): from the values at `nodes` to the coefficients of their interpolant."""
    matrix = np.linalg.inv(bernstein_basis(nodes, len(nodes) - 1))
    return np.where(np.abs(matrix) < _ROUNDED_ENTRY, 0.0, matrix)


def _with_weights(points: list[float]) -> tuple[Array, Array]:
    """The nodes as an array, and the weights of their interpolatory quadrature rule."""
    nodes = np.array(points)
    degrees = np.arange(len(nodes))
    means = np.where(degrees % 2 == 0, 1 / (degrees + 1), 0.0)
    return nodes, np.linalg.solve(powers(nodes, len(nodes)).T, means).astype(float)


@cache
def radau(count: int) -> tuple[Array, Array]:
    """Nodes, the last at 1, and weights."""
    return _with_weights(casadi.collocation_points(count, "radau"))


@cache
def differentiation(count: int) -> Array:
    """(points, 1 + points): slopes at the Radau points from the values at 0 and at those points."""
    nodes = radau(count)[0]
    return np.asarray(
        2 * np.arange(1, count + 1) * powers(nodes, count) @ interpolation(np.append(0.0, nodes))[1:]
    )


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Nodes, all inside the interval, and weights."""
    return _with_weights(casadi.collocation_points(count, "legendre"))


@cache
def chebyshev(degree: int) -> Array:
    """Nodes from 0 to 1, closer at both ends, on which interpolation is well behaved."""
    return np.asarray((1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2)


def spread(edges: Array, nodes: Array) -> Array:
    """(pieces, nodes): the times of `nodes` in each piece. Nodes at 0 and 1 give the edges exactly."""
    return edges[:-1, None] * (1 - nodes) + edges[1:, None] * nodes


def subdivide(edges: Array, parts: Array) -> Array:
    """Edges that cut each piece into its number of equal `parts`."""
    counts = np.concatenate([[0], np.cumsum(parts.astype(int))])
    return np.interp(np.arange(counts[-1] + 1), counts, edges)


def merge(edges: Array, others: Array, rounding: float = 0.0) -> Array:
    """`edges` and those of `others` between them that are distinct beyond their own or a given rounding."""
    close = _SAME_EDGE * (edges[-1] - edges[0]) + rounding
    others = np.sort(others[(others > edges[0]) & (others < edges[-1])])
    after = np.searchsorted(edges, others)
    apart = np.minimum(edges[after] - others, others - edges[after - 1]) > close
    apart[1:] &= others[1:] - others[:-1] > close
    return np.sort(np.concatenate([edges, others[apart]]))
