"""Eliminating the states from a program, by solving its defect rows for them.

The variables w are the states x and the free ones u. With the defect rows c, A = dc/dx and B = dc/du, a move
du keeps those rows to first order if it is completed to

    Z du = (-A^-1 B du, du).

Any function with the gradient g then has the gradient Z^T g = g_u + B^T y, where y = -A^-T g_x (Nocedal and
Wright 2006, section 15.3). In the order of time A is block lower triangular, so only each interval's own
block is factorised. That is most of the work, and so the factors of one point serve for the next few, as in
the chord method: the residuals are exact, and are corrected until they vanish.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from tbopt.common.arrays import Array, Indices
from tbopt.common.deadline import overdue
from tbopt.direct.nlp.layout import Layout

# With more than this share of a block filled, as by a contact matrix, dense factors are the quicker.
_DENSE_SHARE = 0.01


class EliminationError(ArithmeticError):
    """The defect rows do not determine the states here, or the time has run out."""


class Submatrix:
    """Some rows and columns of the sparse matrices that share one pattern."""

    def __init__(self, numbered: Any) -> None:
        """The entries of `numbered` are the places of the nonzeros, counted from 1."""
        self._pattern = csr_array(numbered)
        self._places: Indices = self._pattern.data - 1

    def __call__(self, nonzeros: Array) -> Any:
        pattern = self._pattern
        return csr_array((nonzeros[self._places], pattern.indices, pattern.indptr), pattern.shape)


class Interval(NamedTuple):
    """An interval's `states`, and the Jacobian of its defect rows by them and by the other `inputs`.

    The inputs are the states at its start, and then free variables. The first `reach` of the free variables
    that act on states have done so by its end.
    """

    states: slice
    inputs: Indices
    by_states: Submatrix
    by_inputs: Submatrix
    reach: int


def intervals_of(program: Layout, jacobian: Any) -> tuple[list[Interval], Indices]:
    """The intervals, and the free variables that act on states, in the order in which they first do.

    `jacobian` is numbered as for `Submatrix`. The layout has the states first, and their defect rows in the
    same places.
    """
    size, intervals, acting = program.states[0].size, [], np.zeros(0, np.intp)
    for first in range(0, program.states.size, size):
        states = slice(first, first + size)
        rows = jacobian[states]
        used = np.flatnonzero(np.bincount(rows.indices))
        inputs = used[(used < states.start) | (used >= states.stop)]
        acting = np.append(acting, np.setdiff1d(inputs[inputs >= program.states.size], acting))
        parts = Submatrix(rows[:, states]), Submatrix(rows[:, inputs])
        intervals.append(Interval(states, inputs, *parts, len(acting)))
    return intervals, acting


class Linearisation:
    """A and B at one point, from the `nonzeros` of the program's Jacobian."""

    def __init__(self, intervals: list[Interval], nonzeros: Array) -> None:
        self._blocks = [
            (interval, _factorised(interval.by_states(nonzeros)), interval.by_inputs(nonzeros))
            for interval in intervals
        ]

    def completed(self, move: Array, residuals: Array) -> Array:
        """`move` of all variables, with the states' part that takes the rows from `residuals` to 0."""
        move = move.copy()
        for interval, solve, by_inputs in self._blocks:
            move[interval.states] = -solve(residuals[interval.states] + by_inputs @ move[interval.inputs])
        return move

    def multipliers(self, gradient: Array) -> Array:
        """The multipliers y of the defect rows, for the `gradient` by all variables."""
        gradient, parts = gradient.copy(), []
        for interval, solve, by_inputs in reversed(self._blocks):
            parts.append(-solve(gradient[interval.states], transposed=True))
            gradient[interval.inputs] += parts[-1] @ by_inputs
        return np.concatenate(parts[::-1])

    def sensitivities(self, acting: Indices) -> Iterator[Array]:
        """For each interval, the rows of Z for its states, by the free variables within its reach."""
        before = np.zeros((0, 0))
        for interval, solve, by_inputs in self._blocks:
            carried = interval.inputs < interval.states.start
            inputs = 1.0 * (interval.inputs[:, None] == acting[: interval.reach])
            inputs[carried, : before.shape[1]] = before[interval.inputs[carried] - interval.states.start]
            before = solve(by_inputs @ -inputs)
            yield before


def _factorised(matrix: Any) -> Callable[..., Array]:
    """A function that solves `matrix`, or its transpose, for a vector or for columns."""
    if overdue():
        raise EliminationError
    if matrix.nnz > _DENSE_SHARE * matrix.shape[0] ** 2:
        factors, pivots, singular = lapack.dgetrf(matrix.toarray(order="F"), overwrite_a=True)
        if singular:
            raise EliminationError
        return partial(_solved, lambda right, trans: lapack.dgetrs(factors, pivots, right, trans)[0])
    try:
        sparse: Any = splu(matrix.tocsc())
    except RuntimeError:
        raise EliminationError from None
    return partial(_solved, lambda right, transposed: sparse.solve(right, "T" if transposed else "N"))


def _solved(solve: Callable[[Array, bool], Array], right: Array, transposed: bool = False) -> Array:
    if right.ndim > 1 and overdue():
        raise EliminationError
    return solve(right, transposed)
