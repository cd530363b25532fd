"""A problem's formulas as they read at its own values, so that no method depends on how they were spelt.

    b^p            is b^n, where the constant p has the whole value n
    c * f(u)       is 0, where the constant c is 0 and f has a control or a decision
    |u|, (u^a)^b   are u and u^(a b), where the control u is never negative
    b^q, q > 0     is 0, where b is 0 because controls are fixed at 0, unless q is whole

The methods read from the formulas which controls are linear, quadratic or kinked. And as written, u^p with
p = 1 has the curvature p (p - 1) u^(p - 2), which at u = 0 is 0 times infinity.

Those forms lose the derivatives by p and c. The `differentiable` ones keep them, and are finite at b = 0:

    b^p            is b^n (b^2 + e)^((p - n)/2), whose derivative by p is b^n log|b|
    c * f(u)       stays, with b (b + d)^(q - 1) for each root or fractional power b^q in f
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Self, TypeVar

from tbopt.expressions.names import FrozenMap
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import (
    Call,
    Expression,
    Name,
    Node,
    Number,
    Power,
    Product,
    Sum,
    delayed_in,
    evaluate,
    names_in,
    rebuilt,
)
from tbopt.model import Model
from tbopt.problem.problem import Problem
from tbopt.problem.totals import FLOATS
from tbopt.rewrites.rewrite import Context, Exactness, Rewrite, Stage

Formula = TypeVar("Formula", Expression, Expression | None)

# e above. It is below any value that matters, and 1/e^3 in the derivatives does not overflow.
_NUDGE = Number(1e-100)
# d above. A root's slope at 0 is then below 1/d, which a bound that binds is stiff enough to withstand.
_FOOT = Number(1e-12)
# An exponent this near to a whole number is one but for rounding, as the middle of a scan's grid may be.
_WHOLE_EXPONENT = 1e-14


class Simplification(Rewrite):
    """The same problem, with the same names."""

    stage, exactness, linearisable = Stage.SEARCH, Exactness.EXACT, True

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        problem = simplified(model.problem, differentiable=context.differentiable)
        return None if problem is model.problem else cls.from_problem(model, problem)


def simplified(problem: Problem, *, differentiable: bool = False) -> Problem:
    """Simplify all but the outputs, which steer nothing. If nothing changes, `problem` itself returns."""
    equations, simplify = problem.equations, _Simplifier(problem, differentiable)
    rules = {
        name: replace(rule, left=simplify(rule.left), right=simplify(rule.right))
        for name, rule in equations.constraints.items()
    }
    dynamics = {name: simplify(rate) for name, rate in equations.dynamics.items()}
    running, terminal, total = map(simplify, (equations.running, equations.terminal, equations.total))
    if not simplify.changed:
        return problem
    equations = replace(
        equations,
        definitions=FrozenMap(simplify.definitions),
        dynamics=FrozenMap(dynamics),
        constraints=FrozenMap(rules),
        running=running,
        terminal=terminal,
        total=total,
    )
    return replace(problem, equations=equations)


class _Simplifier:
    def __init__(self, problem: Problem, differentiable: bool) -> None:
        equations, self._differentiable, self.changed = problem.equations, differentiable, False
        levers = {**problem.controls, **problem.decisions}
        self._chosen = equations.dependants(levers) | equations.decided
        self._steered = self._chosen | equations.evolving
        self._never_negative = {
            Name(name)
            for name, lever in levers.items()
            if (lever.baseline if lever.off else lever.lower) >= 0
            and not (lever.off and name in equations.baseline_curves)
        }
        self._constants = {name: x for name, x in problem.parameters.items() if name not in equations.decided}
        self._constants |= {name: lever.baseline for name, lever in problem.decisions.items() if lever.off}
        self._constants |= {} if problem.horizon is None else {"horizon": problem.horizon}
        if "pi" in problem._names:
            # A user's own pi, such as a control, must not pass for the number.
            self._constants.setdefault("pi", math.nan)
        for name, formula in equations.parameters.items():
            if name in equations.decided:
                self._learn(name, formula)
        self._zeros = _fixed_at_zero(problem, differentiable)
        self.definitions: dict[str, Expression] = {}
        for name, formula in equations.definitions.items():
            self.definitions[name] = self(formula)
            self._learn(name, self.definitions[name])
            self._zeros |= {name} if self._zeros and self._is_idle(formula.tree) else set()

    def __call__(self, formula: Formula) -> Formula:
        # The delay lines are named by their formulas, which must therefore stay.
        if formula is None or formula.names.isdisjoint(self._steered) or delayed_in(formula):
            return formula
        if (tree := self._simplified(formula.tree)) == formula.tree:
            return formula
        self.changed = True
        return expression_of(tree)

    def _learn(self, name: str, formula: Expression) -> None:
        if (value := _value(formula.tree, self._constants)) is not None:
            self._constants[name] = value

    def _simplified(self, node: Node) -> Node:
        if isinstance(node, Name | Number):
            return node
        node = rebuilt(self._unnested(node), self._simplified)
        power = _as_power(node) if self._zeros else None
        if power and (_value(power.exponent, self._constants) or 0) % 1 and self._is_idle(node):
            return Number(0.0)
        if isinstance(node, Power) and not isinstance(node.exponent, Number):
            return self._with_whole_power(node)
        if isinstance(node, Product) and self._vanishes(node):
            return self._with_finite_slopes(node) if self._differentiable else Number(0.0)
        return node

    def _unnested(self, node: Node) -> Node:
        """Resolve |u| and powers of powers of u, from the outside in."""
        if isinstance(node, Call) and node.function == "abs" and node.arguments[0] in self._never_negative:
            return node.arguments[0]
        outer = _as_power(node)
        inside = _as_power(self._unnested(outer.base)) if outer else None
        if outer and inside and inside.base in self._never_negative:
            return Power(inside.base, Product((("*", inside.exponent), ("*", outer.exponent))))
        return node

    def _with_whole_power(self, node: Power) -> Node:
        value = _value(node.exponent, self._constants)
        if value is None or abs(value - round(value)) > _WHOLE_EXPONENT:
            return node
        if names_in(node.base).isdisjoint(self._steered):
            return node
        power = Power(node.base, Number(float(round(value))))
        if not (self._differentiable and names_in(node.exponent)):
            return power
        square = Sum((("+", Power(node.base, Number(2.0))), ("+", _NUDGE)))
        rest = Product((("*", Sum((("+", node.exponent), ("-", Number(value))))), ("/", Number(2.0))))
        return Product((("*", power), ("*", Power(square, rest))))

    def _vanishes(self, node: Product) -> bool:
        zero = any(sign == "*" and _value(factor, self._constants) == 0 for sign, factor in node.factors)
        return zero and not names_in(node).isdisjoint(self._chosen)

    def _is_idle(self, node: Node) -> bool:
        """Whether it is 0 because of what is fixed at 0, whatever the parameters are."""
        if isinstance(node, Product):
            return any(sign == "*" and self._is_idle(factor) for sign, factor in node.factors)
        if isinstance(node, Sum):
            return all(self._is_idle(term) for _, term in node.terms)
        if power := _as_power(node):
            return (_value(power.exponent, self._constants) or 0) > 0 and self._is_idle(power.base)
        return isinstance(node, Name) and node.name in self._zeros

    def _with_finite_slopes(self, node: Node) -> Node:
        """Give each root a finite slope. Definitions are written out, since others need them as they are."""
        if isinstance(node, Name) and node.name in self._chosen and node.name in self.definitions:
            return self._with_finite_slopes(self.definitions[node.name].tree)
        node = rebuilt(node, self._with_finite_slopes)
        power = _as_power(node)
        if power is None or (isinstance(power.exponent, Number) and power.exponent.value % 1 == 0):
            return node
        rest = Power(Sum((("+", power.base), ("+", _FOOT))), Sum((("+", power.exponent), ("-", Number(1.0)))))
        return Product((("*", power.base), ("*", rest)))


def _fixed_at_zero(problem: Problem, differentiable: bool) -> set[str]:
    """Name the controls and decisions that cannot leave 0, and by which no derivative can be asked."""
    equations, zeros = problem.equations, set()
    rules = {**equations.controls, **({} if differentiable else equations.decisions)}
    for name, rule in rules.items():
        lever = problem.controls.get(name) or problem.decisions[name]
        if lever.off and name in equations.baseline_curves:
            continue
        values = (lever.baseline,) if lever.off else (lever.lower, lever.upper)
        formulas = (rule.baseline,) if lever.off else (rule.lower, rule.upper)
        if not any(values) and not (differentiable and any(formula.names for formula in formulas)):
            zeros.add(name)
    return zeros


def _value(node: Node, constants: Mapping[str, float]) -> float | None:
    """Evaluate a finite constant, or return None for anything else."""
    try:
        value = float(evaluate(node, constants, FLOATS))
    except (KeyError, ArithmeticError, ValueError, TypeError):
        return None
    return value if math.isfinite(value) else None


def _as_power(node: Node) -> Power | None:
    if isinstance(node, Call) and node.function == "sqrt":
        return Power(node.arguments[0], Number(0.5))
    return node if isinstance(node, Power) else None
