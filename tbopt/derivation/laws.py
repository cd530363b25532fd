"""Each control's law: a formula where one comes quickly, and otherwise the condition that fixes it.

The Hamiltonian's derivative by a control u in [a, b] is split as

    dH/du = rest + weight * shape(u),

with neither `rest` nor `weight` depending on u. For a minimum, which a maximum mirrors:

    weight = 0                     u = a where dH/du > 0 and b where dH/du < 0      "switching"
    weight < 0, shape = u          H is concave, so u is a or b                     "at a bound"
    shape = u, u^n or exp(c u)     u = min(b, max(a, shape^-1(-rest/weight)))       "formula"
    otherwise                      dH/du = 0 between the bounds                     "implicit"

See Lenhart and Workman (2007) for bounded and bang-bang controls. For a control that is held over periods,
the mean of dH/du over each period takes the place of dH/du (Bourdin and Trélat 2016).
"""

import math
from dataclasses import dataclass

import sympy

from tbopt.derivation.calculus import Calculus
from tbopt.derivation.symbolic import KINKS, Symbolic, Writer
from tbopt.expressions.tree import Call, Expression, Name, Node, Number, Power, Product, times, walk
from tbopt.expressions.typesetting import Equation, Note
from tbopt.problem import Problem

_ZERO = Number(0.0)


@dataclass(frozen=True)
class DerivedLaw:
    """A control's law. `slope` is the Hamiltonian's derivative, and `value` the control's formula if any."""

    kind: str
    slope: Node | None
    value: Node | None
    items: tuple[Equation | Note, ...]


class LawFinder:
    """Works out the law of the control `name`."""

    def __init__(
        self, problem: Problem, calculus: Calculus, write: Writer, hamiltonian: str, name: str
    ) -> None:
        self._problem, self._calculus, self._write, self._name = problem, calculus, write, name
        self._rule = problem.equations.controls[name]
        self._control, self._symbol = Name(name), calculus.symbols[name]
        values = problem.controls[name]
        self._lower = self._bound(self._rule.lower, values.lower, "highest")
        self._upper = self._bound(self._rule.upper, values.upper, "lowest")
        self._sense = -1 if problem.equations.maximize else 1
        self._partial = Call("partial", (Name(hamiltonian), self._control))
        self._best = (self._mean(Name(hamiltonian)), " is highest" if self._sense < 0 else " is lowest")

    def find(self) -> DerivedLaw:
        if self._rule.off:
            baseline = self._rule.baseline.tree
            equation = Equation(self._control, "=", baseline, "(switched off)")
            return DerivedLaw("off", None, baseline, (equation,))
        slope = self._calculus.hamiltonian_by(self._name)
        kind, value, items = self._solve(slope)
        tree = self._write(slope)
        opening: list[Equation | Note] = [Equation(self._partial, "=", tree)]
        if self._rule.hold is not None:
            words = (" is held for periods of ", self._rule.hold.tree, ", so its law holds in each period.")
            opening.insert(0, Note(self._control, *words))
        return DerivedLaw(kind, tree, value, (*opening, *items))

    def _bound(self, bound: Expression, extreme: float, tightest: str) -> Node | None:
        """A bound's formula, or None if it is infinite. A held control has its `tightest` in each period."""
        if not math.isfinite(extreme):
            return None
        varies = not self._problem.equations.timed.isdisjoint(bound.names)
        return Call(tightest, (bound.tree,)) if varies and self._rule.hold is not None else bound.tree

    def _solve(self, slope: Symbolic) -> tuple[str, Node | None, list[Equation | Note]]:
        """The kind of the law, the control's formula if it has one, and the lines that state the law."""
        u = self._symbol
        slope = self._calculus.written_out(slope, self._name)
        if slope is None or any(kink.has(u) for kink in slope.atoms(*KINKS)):
            return "implicit", None, self._implicit(kinked=slope is not None)
        weight, shape = slope.diff(u), u
        if weight.has(u):
            rest, varying = slope.as_independent(u, as_Add=True)
            weight, shape = varying.as_independent(u, as_Add=False)
        elif any(power.base.has(u) and not power.exp.is_Integer for power in slope.atoms(sympy.Pow)):
            # The slope of sqrt(u^2) is a sign in disguise.
            return "implicit", None, self._implicit(kinked=True)
        else:
            rest = slope.xreplace({u: sympy.S.Zero})
        # A factor such as a discount is always positive.
        signed = (factor for factor in sympy.Mul.make_args(weight) if not isinstance(factor, sympy.exp))
        size = self._calculus.constant(sympy.Mul(*signed))
        if size == 0:
            return "switching", None, self._switching(weight)
        wrong_curvature = size is not None and size * self._sense < 0
        if wrong_curvature and shape == u:
            return "at a bound", None, [self._at_a_bound()]
        root = None if wrong_curvature else self._root(-rest, weight, shape)
        if root is None:
            return "implicit", None, self._implicit(kinked=False)
        never_below = self._lower == _ZERO and shape != u and isinstance(root, Power)
        value = root if self._lower is None or never_below else Call("max", (self._lower, root))
        value = value if self._upper is None else Call("min", (self._upper, value))
        items: list[Equation | Note] = [Equation(self._control, "=", value)]
        if size is None:
            sign = "positive" if self._sense > 0 else "negative"
            items.append(Note(f"This law holds only where the factor below is {sign}."))
            items.append(Equation(self._mean(self._write(weight)), ">" if self._sense > 0 else "<", _ZERO))
        return "formula", value, items

    def _root(self, target: Symbolic, weight: Symbolic, shape: Symbolic) -> Node | None:
        """The control at which `weight*shape` is `target`, for shapes that rise and are easily undone."""
        u, write = self._symbol, self._write
        if weight.could_extract_minus_sign():
            target, weight = -target, -weight
        if self._rule.hold is None:
            level = self._quotient(write(target), weight) if target.is_Add else write(target / weight)
        elif self._calculus.constant(weight) is None:
            level = Product((("*", self._mean(write(target))), ("/", self._mean(write(weight)))))
        else:
            level = self._quotient(self._mean(write(target)), weight)
        if shape == u:
            return level
        positive = Call("max", (_ZERO, level))
        base, exponent = shape.as_base_exp()
        if base == u and (self._calculus.constant(exponent) or 0) > 0:
            if self._problem.controls[self._name].lower >= 0:
                return Power(positive, write(1 / exponent))
            if exponent.is_odd:
                size = Power(Call("abs", (level,)), write(1 / exponent))
                return times(Call("sign", (level,)), size)
        if base is sympy.E and (self._calculus.constant(exponent / u) or 0) > 0:
            return self._quotient(Call("log", (positive,)), exponent / u)
        return None

    def _quotient(self, top: Node, bottom: Symbolic) -> Node:
        over, under = (self._write(part) for part in sympy.fraction(bottom)[::-1])
        if under == Number(1.0):
            return top if over == under else times(over, top)
        # A fraction inside a fraction is hard to read, so the weight then stands in front.
        divides = any(isinstance(node, Product) and "/" in dict(node.factors) for node in walk(top))
        if divides or over != Number(1.0):
            return Product((("*", over), ("/", under), ("*", top)))
        return Product((("*", top), ("/", under)))

    def _mean(self, node: Node) -> Node:
        return node if self._rule.hold is None else Call("mean", (node,))

    def _at_bounds(self, strict: bool) -> list[Equation]:
        """The sign of the Hamiltonian's derivative at each finite bound."""
        signs = (">", "<") if strict else (">=", "<=")
        condition, slope = "if" if strict else "only if", self._mean(self._partial)
        return [
            Equation(self._control, "=", bound, condition, slope, sign, _ZERO)
            for bound, sign in zip((self._lower, self._upper), signs[:: self._sense], strict=True)
            if bound is not None
        ]

    def _switching(self, weight: Symbolic) -> list[Equation | Note]:
        cause = ("The" if weight == 0 else "With these values the") + " Hamiltonian is linear in "
        unbounded = self._lower is None or self._upper is None
        zero = (
            " In a period in which its mean is 0, the value may lie between the bounds."
            if self._rule.hold is not None
            else " Where it stays 0 over an interval the arc is singular, and needs further conditions."
        )
        return [
            Note(cause, self._control, ", so this derivative is its switching function." + zero),
            *self._at_bounds(strict=True),
            *([Note("Where its sign asks for a bound that is infinite, there is no optimum.")] * unbounded),
        ]

    def _at_a_bound(self) -> Note:
        bend = "concave" if self._sense > 0 else "convex"
        opening = f"With these values the Hamiltonian is {bend} in "
        return Note(opening, self._control, ", which therefore lies at the bound where ", *self._best, ".")

    def _implicit(self, *, kinked: bool) -> list[Equation | Note]:
        kink = " At a kink the derivative may jump across 0 instead." if kinked else ""
        meaning = (". It is the value within its bounds at which ", *self._best)
        ending = f", and so meets these conditions.{kink}"
        return [
            Note("No closed form is given for ", self._control, *meaning, ending),
            Equation(self._mean(self._partial), "=", _ZERO, "between the bounds"),
            *self._at_bounds(strict=False),
        ]
