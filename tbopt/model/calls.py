"""Calling CasADi functions on NumPy arrays without copying them.

An ordinary call converts every number to and from CasADi's own matrices, which costs more than
evaluating a model does.
"""

import threading
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from tbopt.common.arrays import Array, Indices
from tbopt.common.interrupts import interruptible
from tbopt.model.threads import muted

# Enough points that Python's cost for a call is lost among them, and few enough to be set up at once. Where
# the second number would fill several calls, even a tiny function is worth that.
_POINTS_PER_CALL, _MANY_POINTS, _SEVERAL_CALLS = 32, 256, 4
# A large function outweighs that cost in fewer points, and is slow to set up: a call takes so many numbers.
_NUMBERS_PER_CALL = 30_000
# Up to this many points, calling the plain function for each beats setting up a mapped one.
_FEW_POINTS = 10
# Where the model depends on time, every integrator takes this many steps, lest one pass over a pulse.
FEWEST_FORCED_STEPS = 400


def call(function: Any, *arguments: ArrayLike | None) -> list[Array]:
    """The nonzeros of each output, flat. Arguments are flat too; None stands for zeros."""
    return call_with_buffer(function, arguments)[0]


@interruptible
def call_with_buffer(function: Any, arguments: Sequence[ArrayLike | None]) -> tuple[list[Array], Any]:
    """As `call`, and the buffer too, which holds a solver's statistics."""
    buffer, evaluate = function.buffer()
    inputs = [None if a is None else np.array(a, float).ravel() for a in arguments]
    outputs = [np.full(function.nnz_out(i), np.nan) for i in range(function.n_out())]
    for i, values in enumerate(inputs):
        if values is not None and values.size:
            buffer.set_arg(i, values.data)
    for i, values in enumerate(outputs):
        if values.size:
            buffer.set_res(i, values.data)
    evaluate()
    return outputs, buffer


def cvodes_options(tolerance: float, most_steps: int, forced_span: float | None) -> dict[str, Any]:
    """CVODES's options. `forced_span` is the length of a run whose rates depend on time, or else None."""
    quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
    longest = {} if forced_span is None else {"max_step_size": forced_span / FEWEST_FORCED_STEPS}
    return {"reltol": tolerance, "abstol": tolerance, "max_num_steps": most_steps, **quiet, **longest}


def call_cvodes(integrator: Any, start: Array, constants: Array, inputs: Array) -> tuple[Array, Array] | None:
    """The states and the quadratures at each output time, both flat; None if CVODES fails."""
    try:
        states, _, integrals, *_ = muted("stderr", call, integrator, start, None, constants, inputs)
    except RuntimeError:
        return None
    return (states, integrals) if np.isfinite(states).all() and np.isfinite(integrals).all() else None


def _points_per_call(numbers: int, points: int = _POINTS_PER_CALL) -> int:
    """At most `points` with so many `numbers` each. Halving keeps it a divisor of the usual totals."""
    while points > 1 and points * numbers > _NUMBERS_PER_CALL:
        points //= 2
    return points


class Kernel:
    """A function of `points` columns, bound once and for all to arrays (points, nonzeros) of its own."""

    def __init__(self, function: Any, points: Sequence[int]) -> None:
        self._buffer, self.evaluate = function.buffer()
        self.inputs = [np.zeros((n, function.nnz_in(i) // n)) for i, n in enumerate(points)]
        count = points[-1]
        self.outputs = [np.zeros((count, function.nnz_out(i) // count)) for i in range(function.n_out())]
        for bind, arrays in ((self._buffer.set_arg, self.inputs), (self._buffer.set_res, self.outputs)):
            for i, values in enumerate(arrays):
                if values.size:
                    bind(i, values.reshape(-1).data)
        # A result that is read in one thread shares its model with a solve that goes on in another.
        self.lock = threading.Lock()


class Batch:
    """A function of column vectors, evaluated at many points at once.

    Each argument is (points, size), or (size,) where all points share it; a scalar argument may also
    be (points,). Each result is (points, nonzeros). A function that is slow in itself need not be `mapped`.
    """

    def __init__(
        self, name: str, inputs: Sequence[Any], outputs: Sequence[Any], *, mapped: bool = True
    ) -> None:
        self.function = casadi.Function(name, list(inputs), list(outputs))
        self._sizes = [self.function.nnz_in(i) for i in range(len(inputs))]
        self._numbers: int = self.function.nnz_in() + self.function.nnz_out()
        self._mapped = mapped
        self._patterns: dict[int, tuple[Indices, Indices]] = {}
        self._kernels: dict[int, Kernel] = {}

    def __call__(self, *arguments: ArrayLike) -> list[Array]:
        arrays = {
            i: np.asarray(argument, float).reshape(-1, size)
            for i, (argument, size) in enumerate(zip(arguments, self._sizes, strict=True))
            if size
        }
        points = max(map(len, arrays.values())) if all(map(len, arrays.values())) else 0
        most = _MANY_POINTS if points >= _SEVERAL_CALLS * _MANY_POINTS else _POINTS_PER_CALL
        chunk = _points_per_call(self._numbers, most) if self._mapped and points > _FEW_POINTS else 1
        if chunk not in self._kernels:
            function = self.function.map(chunk) if chunk > 1 else self.function
            self._kernels[chunk] = Kernel(function, [chunk] * len(self._sizes))
        kernel = self._kernels[chunk]
        results = [np.empty((points, filled.shape[1])) for filled in kernel.outputs]
        with kernel.lock:
            for first in range(0, points, chunk):
                count = min(chunk, points - first)
                for i, values in arrays.items():
                    kernel.inputs[i][:count] = values if len(values) == 1 else values[first : first + count]
                kernel.evaluate()
                for result, filled in zip(results, kernel.outputs, strict=True):
                    result[first : first + count] = filled[:count]
        return results

    def pattern(self, output: int) -> tuple[Indices, Indices]:
        """The row and the column of each nonzero of an output."""
        if output not in self._patterns:
            rows, columns = self.function.sparsity_out(output).get_triplet()
            self._patterns[output] = np.array(rows, np.intp), np.array(columns, np.intp)
        return self._patterns[output]


class March:
    """A recurrence: `step` maps (state, inputs, constants) to the next state and a result."""

    def __init__(self, step: Any) -> None:
        self._chunk = count = _points_per_call(step.nnz_in() + step.nnz_out())
        self._kernel = Kernel(step.mapaccum(count, {"base": -1}) if count > 1 else step, [1, count, count])

    def __call__(self, start: Array, inputs: Array, constants: ArrayLike = ()) -> Array:
        """The results (steps, nonzeros) for `inputs` (steps, size). Inputs of 0 fill the last call."""
        kernel = self._kernel
        results = np.empty((len(inputs), kernel.outputs[-1].shape[1]))
        with kernel.lock:
            kernel.inputs[0][:], kernel.inputs[2][:] = start, constants
            for first in range(0, len(inputs), self._chunk):
                chunk = inputs[first : first + self._chunk]
                kernel.inputs[1][: len(chunk)], kernel.inputs[1][len(chunk) :] = chunk, 0.0
                kernel.evaluate()
                results[first : first + len(chunk)] = kernel.outputs[-1][: len(chunk)]
                kernel.inputs[0][:] = kernel.outputs[0][-1]
        return results
