"""The algebra that turns an expression tree into a CasADi scalar."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import casadi

from tbopt.expressions.functions import FUNCTIONS, Function
from tbopt.expressions.tree import Algebra

_binary = casadi.SX.binary
_unary = casadi.SX.unary


class Term:
    """A CasADi scalar whose operators skip the type dispatch that makes CasADi's own slow."""

    __slots__ = ("sx",)

    def __init__(self, sx: Any) -> None:
        self.sx = sx

    def __add__(self, other: "Term") -> "Term":
        return Term(_binary(casadi.OP_ADD, self.sx, other.sx))

    def __sub__(self, other: "Term") -> "Term":
        if self.sx.is_one() and other.sx.is_op(casadi.OP_EXP):
            # A risk of 1 - exp(-I/N) would round to 0 while a few cases are left, and lose the next wave.
            return -Term(_unary(casadi.OP_EXPM1, other.sx.dep(0)))
        return Term(_binary(casadi.OP_SUB, self.sx, other.sx))

    def __mul__(self, other: "Term") -> "Term":
        return Term(_binary(casadi.OP_MUL, self.sx, other.sx))

    def __truediv__(self, other: "Term") -> "Term":
        return Term(_binary(casadi.OP_DIV, self.sx, other.sx))

    def __pow__(self, other: "Term") -> "Term":
        # The operator expands whole powers into products, whose derivatives are finite at 0.
        return Term(self.sx**other.sx)

    def __neg__(self) -> "Term":
        return Term(_unary(casadi.OP_NEG, self.sx))


def number(value: float) -> Term:
    return Term(casadi.SX(value))


def column(terms: Iterable[Term]) -> Any:
    """The terms as a dense column, which may be empty."""
    entries = [term.sx for term in terms]
    return casadi.vcat(entries) if entries else casadi.SX(0, 1)


def power_in(point: tuple[Any, Any], base: Term, exponent: Term) -> Term:
    """A constant to the power of a state is an exponential, as in the risk 1 - (1 - p)^I.

    `point` has the symbols of the states and of the controls.
    """
    if exponent.sx.is_constant() or not casadi.depends_on(exponent.sx, point[0]):
        return base**exponent
    if casadi.depends_on(base.sx, casadi.vcat(point)):
        return base**exponent
    return Term(casadi.exp(exponent.sx * casadi.log(base.sx)))


def _function(row: Function) -> Callable[..., Term]:
    if isinstance(row.casadi, str):
        apply = partial(_unary if row.arity == 1 else _binary, getattr(casadi, row.casadi))
    else:
        apply = partial(row.casadi, casadi)
    return lambda *terms: Term(apply(*(term.sx for term in terms)))


ALGEBRA = Algebra(number, {name: _function(row) for name, row in FUNCTIONS.items()}, number(math.pi))
