"""Evaluating CasADi expressions on whole NumPy arrays, one operation at a time.

CasADi's own map runs through the expression once for each point, which over thousands of points is
about ten times slower. The operations are read from the function's tape of instructions, which is no stable
part of CasADi. So the map is used if the tape cannot be read, or if it gives other values than the map does.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np

from tbopt.common.arrays import Array
from tbopt.expressions.functions import FUNCTIONS
from tbopt.model.calls import Batch


def _indicator(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: 1.0 * test(*operands)


_NAMED: dict[str, Callable[..., Any]] = {
    # On two numbers, an operator takes a tenth of the time of NumPy's function.
    "OP_ADD": operator.add,
    "OP_SUB": operator.sub,
    "OP_MUL": operator.mul,
    "OP_DIV": np.divide,
    "OP_POW": np.power,
    "OP_CONSTPOW": np.power,
    "OP_NEG": np.negative,
    **{f.casadi: f.on_arrays(np) for f in FUNCTIONS.values() if isinstance(f.casadi, str)},
    # CasADi rewrites some products and quotients as these.
    "OP_SQ": np.square,
    "OP_EXPM1": np.expm1,
    "OP_INV": np.reciprocal,
    "OP_TWICE": lambda value: value + value,
    # Functions that are given piece by piece, and derivatives at kinks, use these.
    "OP_LT": _indicator(np.less),
    "OP_LE": _indicator(np.less_equal),
    "OP_EQ": _indicator(np.equal),
    "OP_NE": _indicator(np.not_equal),
    "OP_NOT": _indicator(np.logical_not),
    "OP_AND": _indicator(np.logical_and),
    "OP_OR": _indicator(np.logical_or),
    "OP_SIGN": np.sign,
    "OP_IF_ELSE_ZERO": lambda condition, value: np.where(condition != 0, value, 0.0),
}
_OPERATIONS = {getattr(casadi, name): apply for name, apply in _NAMED.items() if hasattr(casadi, name)}
# The tape is tried at this many points, and may differ by the rounding of another order of operations.
_TRIAL_POINTS, _AGREEMENT = 4, 1e-9


class _Instruction(NamedTuple):
    """An operation's code, and the slots that it reads and writes.

    An input's `sources` and an output's `target` are an argument's number and a place in that argument.
    """

    code: int
    sources: list[int]
    target: list[int]
    constant: Any


def _instruction(function: Any, number: int) -> _Instruction:
    code = function.instruction_id(number)
    constant = np.float64(function.instruction_constant(number)) if code == casadi.OP_CONST else None
    sources, target = function.instruction_input(number), function.instruction_output(number)
    return _Instruction(code, sources, target, constant)


class Vectorised:
    """A column of expressions. Each entry of an argument is a number or a row with one value per point."""

    def __init__(self, inputs: Sequence[Any], column: Any) -> None:
        self._map = Batch("vectorised", inputs, [casadi.densify(column)])
        self._sizes: list[int] = [symbols.numel() for symbols in inputs]
        self._rows: int = column.numel()
        self._tape: list[_Instruction] | None
        try:
            function = self._map.function
            self._slots: int = function.sz_w()
            tape = [_instruction(function, i) for i in range(function.n_instructions())]
            self._tape = tape if self._agrees(tape) else None
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError):
            # The tape has changed its form.
            self._tape = None

    def __call__(self, points: int, *arguments: Any) -> Array:
        """(rows, points)."""
        if self._tape is None:
            return self.mapped(points, *arguments)
        return self._played(self._tape, points, arguments)

    def _played(self, tape: Sequence[_Instruction], points: int, arguments: Sequence[Any]) -> Array:
        result = np.full((self._rows, points), np.nan)
        work: list[Any] = [None] * self._slots
        reads, writes, sets = casadi.OP_INPUT, casadi.OP_OUTPUT, casadi.OP_CONST
        for code, sources, target, constant in tape:
            if code == reads:
                work[target[0]] = arguments[sources[0]][sources[1]]
            elif code == writes:
                result[target[1]] = work[sources[0]]
            elif code == sets:
                work[target[0]] = constant
            elif len(sources) == 2:
                work[target[0]] = _OPERATIONS[code](work[sources[0]], work[sources[1]])
            else:
                (source,) = sources
                work[target[0]] = _OPERATIONS[code](work[source])
        return result

    def mapped(self, points: int, *arguments: Any) -> Array:
        """The same by CasADi's map, which is quicker for a few points."""
        columns = [np.empty((points, size)) for size in self._sizes]
        for column, argument in zip(columns, arguments, strict=True):
            for i in range(column.shape[1]):
                column[:, i] = argument[i]
        return np.ascontiguousarray(self._map(*columns)[0].T) if self._rows else np.empty((0, points))

    def _agrees(self, tape: Sequence[_Instruction]) -> bool:
        """Whether the tape gives CasADi's values. An unknown instruction raises `KeyError`."""
        # Between 0 and 1 the roots, logarithms and complements of a model mostly exist.
        size = sum(self._sizes)
        values = np.random.default_rng(size).uniform(0.1, 0.9, (size, _TRIAL_POINTS))
        trial = np.split(values, np.cumsum(self._sizes)[:-1])
        with np.errstate(all="ignore"):
            played, mapped = self._played(tape, _TRIAL_POINTS, trial), self.mapped(_TRIAL_POINTS, *trial)
            return np.allclose(played, mapped, rtol=_AGREEMENT, atol=0, equal_nan=True)
