"""Polynomials in the Bernstein basis, whose coefficients bound them.

On [0, 1], a polynomial of degree n is

    p(s) = sum_j b_j * C(n, j) * s^j * (1 - s)^(n - j).

The basis functions are never negative and add up to 1, so min(b) <= p(s) <= max(b) everywhere, with
p(0) = b_0 and p(1) = b_n. A limit on the coefficients is therefore a limit at all
times, where a limit on the values at some points lets p overshoot between them. It gives up a little where
p only touches the limit inside the interval, and that shrinks with the square of the interval's length.
Farouki (2012) reviews these properties.
"""

import math

import numpy as np

from tbopt.common.arrays import Array

# The end coefficients are single values. Entries below this are rounding, and must not make their rows dense.
_ROUNDING = 1e-13


def bernstein_basis(nodes: Array, degree: int) -> Array:
    """(nodes, degree + 1): from the coefficients to the values at `nodes`."""
    j = np.arange(degree + 1)
    binomials = np.array([math.comb(degree, k) for k in range(degree + 1)])
    return np.asarray(binomials * nodes[:, None] ** j * (1 - nodes[:, None]) ** (degree - j))


def bernstein_coefficients(nodes: Array) -> Array:
    """(coefficients, nodes): from the values at `nodes` to the coefficients of their interpolant."""
    matrix = np.linalg.inv(bernstein_basis(nodes, len(nodes) - 1))
    return np.where(np.abs(matrix) < _ROUNDING, 0.0, matrix)
