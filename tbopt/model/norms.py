"""Norms of controls, such as sqrt(u^2 + 2 v^2), which have no derivative where all the controls are 0.

A norm is a root of a sum, each of whose terms is curved in the controls. It is read as

    (|u|^2 + 2 |v|^2 + _APEX)^(1/2) - _APEX^(1/2).

The constant changes no digit, and gives the norm a slope of 0 at its apex. The absolute values are corners,
which `corners.lifted` makes into controls above 0, so that IPOPT nears the apex from one side only.
"""

from dataclasses import replace
from typing import Any, cast

import casadi

from tbopt.expressions.tree import Algebra
from tbopt.model.algebra import Term, number

# Its power of -2, which bounds the second derivative of any root, is still a number.
_APEX = 1e-100


class Norms:
    """Gives an `algebra` that reads norms so. `kinked` says whether one has needed an absolute value."""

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
        """The terms of a sum, each with its factors that have no control."""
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
