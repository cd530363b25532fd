"""Bounds that depend on time, made constant.

A control u between l(t) and h(t) gives way to its share w of that range, from 0 to 1:

    u = l + w (h - l),      or u = l + w with w >= 0, or u = h + w with w <= 0, where one side is open.

A held control could not follow its share, so it keeps its place, and its bounds become constraints. So do
those of a control with a `max_change`, which is no limit on its share.
A control that is off at a baseline b(t) has that for both bounds, so u = b and its share is idle.
"""

import math
from dataclasses import replace
from typing import Self

from tbopt.expressions.parser import constant
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Expression, Name, Product, Sum
from tbopt.model import Model
from tbopt.problem import Problem
from tbopt.problem.equations import Constraint, ControlRule
from tbopt.problem.memory import from_the_start
from tbopt.rewrites.posing import with_equations
from tbopt.rewrites.rewrite import Context, Exactness, Rewrite, Stage

_ZERO, _ONE, _NO_FLOOR, _NO_CEILING = map(constant, (0.0, 1.0, -math.inf, math.inf))
# A held control's constant bounds lie this share of its range outside those that vary, and so never bind.
_CLEARANCE = 1e-3


class ConstantBounds(Rewrite):
    """The controls keep their order."""

    stage, exactness, linearisable = Stage.SEARCH, Exactness.EXACT, True

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        equations = model.problem.equations
        off_on_a_curve = any(equations.controls[name].off for name in equations.baseline_curves)
        if not (equations.has_varying_bounds or off_on_a_curve):
            return None
        return cls.from_problem(model, _with_constant_bounds(model.problem))


def _with_constant_bounds(problem: Problem) -> Problem:
    equations = problem.equations
    controls, definitions, constraints = {}, dict(equations.definitions), dict(equations.constraints)
    for name, rule in equations.controls.items():
        share = f"the share of {name}"
        if rule.off and name in equations.baseline_curves:
            controls[share], definitions[name] = ControlRule(_ZERO, _ZERO, _ZERO, None, True), rule.baseline
        elif not equations.varies(rule):
            controls[name] = rule
        elif rule.off:
            controls[name] = replace(rule, lower=rule.baseline, upper=rule.baseline)
        elif rule.hold is None and not rule.max_change:
            controls[share], formula = _as_share(rule, Name(share))
            definitions[name] = from_the_start(equations, name, formula)
        else:
            controls[name], limits = _as_constraints(problem, name)
            constraints |= limits
    return with_equations(problem, controls=controls, definitions=definitions, constraints=constraints)


def _as_share(rule: ControlRule, share: Name) -> tuple[ControlRule, Expression]:
    """Make the rule for w, and the formula for u."""
    lower, upper = rule.lower.tree, rule.upper.tree
    if lower == _NO_FLOOR.tree:
        bounds, tree = (_NO_FLOOR, _ZERO), Sum((("+", upper), ("+", share)))
    elif upper == _NO_CEILING.tree:
        bounds, tree = (_ZERO, _NO_CEILING), Sum((("+", lower), ("+", share)))
    else:
        width = Sum((("+", upper), ("-", lower)))
        bounds, tree = (_ZERO, _ONE), Sum((("+", lower), ("+", Product((("*", share), ("*", width))))))
    return ControlRule(*bounds, baseline=_ZERO, hold=None, off=False), expression_of(tree)


def _as_constraints(problem: Problem, name: str) -> tuple[ControlRule, dict[str, Constraint]]:
    """Make a control's rule with constant bounds, and a constraint for each bound that varies."""
    rule, control, limits = problem.equations.controls[name], problem.controls[name], {}
    finite = [bound for bound in (control.lower, control.upper) if math.isfinite(bound)]
    margin = _CLEARANCE * (max(finite) - min(finite) or abs(finite[0]) or 1.0)
    left, timed = expression_of(Name(name)), problem.equations.timed
    if not timed.isdisjoint(rule.lower.names):
        limits[f"lower bound of {name}"] = Constraint(left, ">=", rule.lower, at_all_times=True)
        rule = replace(rule, lower=constant(control.lower - margin))
    if not timed.isdisjoint(rule.upper.names):
        limits[f"upper bound of {name}"] = Constraint(left, "<=", rule.upper, at_all_times=True)
        rule = replace(rule, upper=constant(control.upper + margin))
    return rule, limits
