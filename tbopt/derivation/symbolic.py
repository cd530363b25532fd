"""From expression trees to SymPy and back. No text is ever handed to SymPy to read."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import sympy

from tbopt.expressions.functions import FUNCTIONS
from tbopt.expressions.printing import text
from tbopt.expressions.tree import (
    DELAYED,
    Algebra,
    Call,
    Name,
    Node,
    Number,
    Power,
    Product,
    Sum,
    children,
    evaluate,
    is_delayed,
    names_in,
    plus,
    rebuilt,
    sum_of,
    terms_of,
    times,
    walk,
)

# A SymPy expression. SymPy has no type annotations.
Symbolic = Any

# A sum of more terms is built from its halves.
_LONGEST_SUM = 16
# Whole numbers and denominators below this stay exact. Larger ones read better with an exponent.
_LARGEST_EXACT = 1e9
# Above these exponents a formula's numbers become floats. Exponents multiply in a power of a power.
_LARGEST_EXACT_POWER, _LARGEST_NESTED_POWER = 100, 4


def _unevaluated(name: str, partials: Callable[..., Any]) -> Any:
    """A function that SymPy leaves as it is written. Its own `Abs`, `Min` and `Max` assume complex values."""

    def fdiff(call: Symbolic, which: int = 1) -> Symbolic:
        return sympy.S.One * partials(SimpleNamespace(**_FUNCTIONS), *call.args)[which - 1]

    return type(name, (sympy.Function,), {"fdiff": fdiff})


# Sign and step appear in derivatives at kinks. Their own derivatives are taken to be 0.
_UNEVALUATED = {name: _unevaluated(name, lambda *_: [0]) for name in ("sign", "step")}
_UNEVALUATED |= {name: _unevaluated(name, f.sympy) for name, f in FUNCTIONS.items() if callable(f.sympy)}
_FUNCTIONS = {name: getattr(sympy, f.sympy) for name, f in FUNCTIONS.items() if isinstance(f.sympy, str)}
_FUNCTIONS |= _UNEVALUATED
KINKS = tuple(_UNEVALUATED.values())
# Brackets that SymPy cannot multiply out. It would turn exp(-0.03*(t - 2025)) into 2.4e26*exp(-0.03*t).
_Bracket = _unevaluated("bracket", lambda *_: [1])


def _exact(value: float) -> Symbolic:
    return sympy.Integer(int(value)) if value % 1 == 0 and abs(value) < _LARGEST_EXACT else sympy.Float(value)


_EXACT_ALGEBRA = Algebra(_exact, _FUNCTIONS, sympy.pi)
_FLOAT_ALGEBRA = Algebra(sympy.Float, _FUNCTIONS, sympy.pi)


class NotRealError(ArithmeticError):
    """A formula holds a constant that is infinite or imaginary."""


def to_sympy(tree: Node, symbols: Mapping[str, Symbolic]) -> Symbolic:
    """Translate a tree, with whole numbers kept exact. Raises `NotRealError`."""
    algebra = _EXACT_ALGEBRA
    # Innermost first: whole numbers raised exactly to a huge power would never finish.
    for power in reversed([node for node in walk(tree) if isinstance(node, Power)]):
        exponent = evaluate(power.exponent, symbols, _FLOAT_ALGEBRA)
        if exponent.is_Number and not math.isfinite(exponent):
            raise NotRealError
        nested = any(isinstance(node, Power) for node in walk(power.base))
        if exponent.is_Number and abs(exponent) > (_LARGEST_NESTED_POWER if nested else _LARGEST_EXACT_POWER):
            algebra = _FLOAT_ALGEBRA
    brackets: dict[str, Symbolic] = {}

    def bracketed(node: Node, in_exponent: bool = False) -> Node:
        if is_delayed(node):
            return node
        if (
            in_exponent
            and isinstance(node, Sum)
            and Name("t") in children(node)
            and names_in(node) == {"t"}
            and len(node.terms) > 1
        ):
            brackets[name := f"bracket {len(brackets)}"] = _Bracket(evaluate(node, symbols, algebra))
            return Name(name)
        inside = in_exponent or (isinstance(node, Call) and node.function == "exp")
        return rebuilt(node, lambda child: bracketed(child, inside))

    formula = evaluate(_balanced(bracketed(tree)), {**symbols, **brackets} if brackets else symbols, algebra)
    if formula.has(sympy.I, sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
        raise NotRealError
    return formula


def _balanced(node: Node) -> Node:
    """Long sums as sums of halves: SymPy sorts a sum anew for each term that is added to it."""
    if isinstance(node, Sum) and len(node.terms) > _LONGEST_SUM:
        half = len(node.terms) // 2
        return plus(_balanced(Sum(node.terms[:half])), _balanced(Sum(node.terms[half:])))
    if isinstance(node, Power):
        return Power(_balanced(node.base), node.exponent)
    return rebuilt(node, _balanced)


class Writer:
    """Turns SymPy's formulas into trees, with factors in the order of `names` and the costates last."""

    def __init__(self, names: Sequence[str], costates: Sequence[str]) -> None:
        self._ranks = {name: rank for rank, name in enumerate([*names, *costates])}
        self._first_costate = len(names)
        self._trees: dict[str, Node] = {}

    def at(self, name: str, shift: Symbolic) -> Node:
        """The value of `name` at t + `shift`."""
        return Call(DELAYED, (Name(name), Sum((("+", Name("t")), *terms_of(self(shift))))))

    def symbol_for(self, tree: Node, like: str = "") -> Symbolic:
        """A symbol that is written as `tree`. Among factors it stands where `like` would, or else first."""
        key = text(tree)
        self._trees[key], self._ranks[key] = tree, self._ranks.get(like, -1)
        return sympy.Symbol(key)

    def __call__(self, formula: Symbolic, *, bracketed: bool = False) -> Node:
        terms = [self._signed(term) for term in sorted(sympy.Add.make_args(formula), key=self._term_order)]
        if bracketed or len(terms) == 2:
            terms.insert(0, terms.pop(next((i for i, (sign, _) in enumerate(terms) if sign == "+"), 0)))
        return sum_of(terms)

    def _ranks_in(self, formula: Symbolic) -> list[int]:
        return sorted(self._ranks.get(symbol.name, -1) for symbol in formula.free_symbols)

    def _term_order(self, term: Symbolic) -> tuple[list[int], list[int]]:
        ranks = self._ranks_in(term)
        return [rank for rank in ranks if rank >= self._first_costate], ranks

    def _factor_order(self, factor: Symbolic) -> tuple[bool, bool, list[int]]:
        costates, ranks = self._term_order(factor)
        return bool(costates), not factor.as_base_exp()[0].is_Atom, ranks

    def _signed(self, term: Symbolic) -> tuple[str, Node]:
        """A term's sign and its tree, with one fraction for all its divisors and the costates beside that."""
        coefficient, rest = term.as_coeff_Mul()
        negative = bool(coefficient < 0)
        exact = coefficient.is_Rational and coefficient.q < _LARGEST_EXACT
        top, bottom = (abs(coefficient) * coefficient.q, coefficient.q) if exact else (abs(coefficient), 1)
        if not math.isfinite(top):
            raise NotRealError
        over: list[Node] = [] if float(top) == 1 else [Number(float(top))]
        under: list[Node] = [] if bottom == 1 else [Number(float(bottom))]
        beside: list[Node] = []
        for factor in sorted(sympy.Mul.make_args(rest), key=self._factor_order) if rest != 1 else []:
            if factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
                under.append(self._power(factor.base, -factor.exp))
                continue
            if factor.is_Add:
                minus = [part.as_coeff_Mul()[0] < 0 for part in factor.args]
                # A difference is turned round to spare the term a minus sign, but 1 - u stays as it is.
                if all(minus) or (negative and any(minus) and factor.as_coeff_Add()[0] == 0):
                    factor, negative = -factor, not negative
            (beside if self._term_order(factor)[0] else over).append(self._factor(factor))
        short = len(over + beside) <= 2 and all(isinstance(node, Name) for node in over + beside)
        if not under or short or (len(beside) == 1 and not over):
            over, beside = over + beside, []
        sign, over = "-" if negative else "+", over or [Number(1.0)]
        if not under:
            return sign, times(*over)
        fraction = [*(("*", node) for node in over), ("/", times(*under))]
        return sign, Product((*fraction, *(("*", node) for node in beside)))

    def _factor(self, factor: Symbolic) -> Node:
        if factor.is_Symbol:
            return self._trees.get(factor.name, Name(factor.name))
        if factor.is_Add:
            return self(factor, bracketed=True)
        if factor.is_Pow:
            return self._power(factor.base, factor.exp)
        if factor is sympy.E:
            return Call("exp", (Number(1.0),))
        if factor is sympy.pi and "pi" not in self._ranks:
            return Name("pi")
        if isinstance(factor, _Bracket):
            return self(factor.args[0], bracketed=True)
        if factor.is_Function:
            return Call(type(factor).__name__, tuple(self(argument) for argument in factor.args))
        if not (factor.is_number and factor.is_real):
            raise NotRealError
        return Number(float(factor))

    def _power(self, base: Symbolic, exponent: Symbolic) -> Node:
        if exponent.is_Number and float(exponent) in (0.5, 1.0):
            return self(base) if float(exponent) == 1 else Call("sqrt", (self(base),))
        return Power(self(base), self(exponent))
