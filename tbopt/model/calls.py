"""Calling CasADi functions on NumPy arrays without copying them.

An ordinary call converts every number to and from CasADi's own matrices, which costs more than
evaluating a model does.
"""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]


def call(function: Any, *arguments: ArrayLike | None) -> list[Array]:
    """The nonzeros of each output, flat. Arguments are flat too; None stands for zeros."""
    return call_with_buffer(function, arguments)[0]


def call_with_buffer(function: Any, arguments: Sequence[ArrayLike | None]) -> tuple[list[Array], Any]:
    """As `call`, and the buffer too, which holds a solver's statistics."""
    buffer, evaluate = function.buffer()
    inputs = [None if a is None else np.require(a, float, "CW").ravel() for a in arguments]
    outputs = [np.full(function.nnz_out(i), np.nan) for i in range(function.n_out())]
    for i, values in enumerate(inputs):
        if values is not None and values.size:
            buffer.set_arg(i, values.data)
    for i, values in enumerate(outputs):
        if values.size:
            buffer.set_res(i, values.data)
    evaluate()
    return outputs, buffer


class Batch:
    """A function of column vectors, evaluated at many points at once.

    Each argument is (points, size), or (size,) where all points share it; a scalar argument may also
    be (points,). Each result is (points, nonzeros).
    """

    def __init__(self, name: str, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self.function = casadi.Function(name, list(inputs), list(outputs))
        self._sizes = [self.function.nnz_in(i) for i in range(len(inputs))]

    def __call__(self, *arguments: ArrayLike) -> list[Array]:
        columns = [
            np.reshape(np.asarray(a, float), (-1, size)) if size else None
            for a, size in zip(arguments, self._sizes, strict=True)
        ]
        points = max(len(a) for a in columns if a is not None)
        filled = [a if a is None or len(a) == points else np.repeat(a, points, axis=0) for a in columns]
        function = self.function.map(points) if points > 1 else self.function
        return [values.reshape(points, -1) for values in call(function, *filled)]

    def pattern(self, output: int) -> tuple[Indices, Indices]:
        """The row and the column of each nonzero of an output."""
        rows, columns = self.function.sparsity_out(output).get_triplet()
        return np.array(rows, np.intp), np.array(columns, np.intp)


def sparse(rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int]) -> Any:
    """A CasADi matrix from entries at distinct places. The three arrays broadcast."""
    row, column, value = (a.ravel() for a in np.broadcast_arrays(rows, columns, values))
    order = np.argsort(column * shape[0] + row, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(column, minlength=shape[1]))])
    pattern = casadi.Sparsity(shape[0], shape[1], starts.tolist(), row[order].tolist())
    return casadi.DM(pattern, casadi.DM(value[order].astype(float).tolist()))
