"""The algebra that turns an expression tree into a CasADi scalar."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import casadi
import numpy as np

from tbopt.common.arrays import Mask
from tbopt.expressions.functions import FUNCTIONS, Function
from tbopt.expressions.tree import Algebra

_binary = casadi.SX.binary
_unary = casadi.SX.unary
# e in `Norms`. Its power of -2, which bounds the second derivative of any root, is still a number.
_APEX = 1e-100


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
    """Stack terms as a dense column, which may be empty."""
    entries = [term.sx for term in terms]
    return casadi.vcat(entries) if entries else casadi.SX(0, 1)


def dependence(values: Any, symbols: Any) -> Mask:
    """(values, symbols): which of the symbols each entry of a column has."""
    depends = np.zeros((values.numel(), symbols.numel()), bool)
    if depends.size:
        depends[tuple(casadi.jacobian_sparsity(values, symbols).get_triplet())] = True
    return depends


def power_in(point: tuple[Any, Any], base: Term, exponent: Term) -> Term:
    """Take a power. A constant to the power of a state is an exponential, as in the risk 1 - (1 - p)^I.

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


class Norms:
    """Gives an `algebra` for norms of controls, such as sqrt(u^2 + 2 v^2), which have no derivative at 0.

    A norm is a root of a sum, each of whose terms is curved in the controls. That one is read as (|u|^2 + 2
    |v|^2 + e)^(1/2) - e^(1/2). The constant changes no digit, and gives the norm a slope of 0 at its apex.
    The absolute values are kinks, which `rewrites.kinks` makes into controls above 0, so that IPOPT nears the
    apex from one side only. `kinked` says whether a norm has needed one.
    """

    def __init__(self, algebra: Algebra, controls: Any) -> None:
        self._controls, self._abs, self.kinked = controls, algebra.functions["abs"], False
        self._plain_power = algebra.power
        root = {"sqrt": lambda base: self._power(base, number(0.5))}
        self.algebra = replace(algebra, power=self._power, functions={**algebra.functions, **root})

    def _power(self, base: Term, exponent: Term) -> Term:
        is_root = exponent.sx.is_constant() and 0 < float(exponent.sx) < 1
        if is_root and len(terms := self._terms(base.sx)) > 1:
            curved = casadi.which_depends(casadi.vcat([term for _, term in terms]), self._controls, 2, True)
            if self._controls.numel() and all(curved):
                total = sum(weight * self._of_magnitude(term) for weight, term in terms)
                return Term(total + _APEX) ** exponent - number(_APEX) ** exponent
        return cast(Term, self._plain_power(base, exponent))

    def _terms(self, formula: Any, weight: Any = 1) -> list[tuple[Any, Any]]:
        """Split a sum into its terms, each with its factors that have no control."""
        parts = [formula.dep(i) for i in range(formula.n_dep())]
        if formula.is_op(casadi.OP_ADD):
            return [term for part in parts for term in self._terms(part, weight)]
        if formula.is_op(casadi.OP_TWICE):
            return self._terms(parts[0], 2 * weight)
        if formula.is_op(casadi.OP_DIV) and not casadi.depends_on(parts[1], self._controls):
            return self._terms(parts[0], weight / parts[1])
        for factor, other in (parts, parts[::-1]) if formula.is_op(casadi.OP_MUL) else ():
            if not casadi.depends_on(factor, self._controls):
                return self._terms(other, weight * factor)
        return [(weight, formula)]

    def _of_magnitude(self, term: Any) -> Any:
        if not term.is_op(casadi.OP_SQ):
            return term
        if term.dep(0).is_op(casadi.OP_SQ):
            return self._of_magnitude(term.dep(0)) ** 2
        self.kinked = True
        return self._abs(Term(term.dep(0))).sx ** 2
