"""Other problems made from a user's: equivalent ones that suit a method, and restricted ones to compare with.

The names that are made up here have spaces in them, so that no user's name can be the same.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from tbopt.expressions.functions import WORST
from tbopt.expressions.names import FrozenMap
from tbopt.expressions.parser import constant
from tbopt.expressions.printing import expression_of, text
from tbopt.expressions.tree import Call, Expression, Name, Node, Number, Product, Sum, rebuilt, walk
from tbopt.problem.equations import Constraint, ControlRule, Equations
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.problem import Problem
from tbopt.problem.rules import in_order
from tbopt.problem.totals import peak_effects

_ZERO, _ONE, _NO_FLOOR, _NO_CEILING = map(constant, (0.0, 1.0, -math.inf, math.inf))
# A held control's own bounds lie this share of its range outside those that vary, so that they never bind.
_CLEARANCE = 1e-3


def with_equations(original: Problem, equations: Equations) -> Problem:
    mistakes = Mistakes(original.origin)
    return original._with(in_order(equations, mistakes), mistakes)


def with_constant_bounds(problem: Problem) -> Problem:
    """The same problem, with no bound that depends on time. Its controls are in the same order.

    A control u between l(t) and h(t) gives way to its share w of that range, from 0 to 1:

        u = l + w (h - l),      or u = l + w with w >= 0, or u = h + w with w <= 0, where one side is open.

    A held control could not follow its share, so it keeps its place, and its bounds become constraints.
    """
    equations = problem.equations
    if not equations.has_varying_bounds:
        return problem
    controls, definitions, constraints = {}, dict(equations.definitions), dict(equations.constraints)
    for name, rule in equations.controls.items():
        own = problem.controls[name]
        if not equations.varies(rule):
            controls[name] = rule
        elif rule.off:
            controls[name] = replace(rule, lower=rule.baseline, upper=rule.baseline)
        elif rule.hold is None:
            share = f"the share of {name}"
            controls[share], definitions[name] = _as_share(rule, Name(share))
        else:
            finite = [bound for bound in (own.lower, own.upper) if math.isfinite(bound)]
            margin = _CLEARANCE * (max(finite) - min(finite) or abs(finite[0]) or 1.0)
            for side, relation, outer in (
                ("lower", ">=", own.lower - margin),
                ("upper", "<=", own.upper + margin),
            ):
                if not equations.timed.isdisjoint((bound := getattr(rule, side)).names):
                    limit = Constraint(expression_of(Name(name)), relation, bound, at_all_times=True)
                    constraints[f"{side} bound of {name}"] = limit
                    rule = (
                        replace(rule, lower=constant(outer))
                        if side == "lower"
                        else replace(rule, upper=constant(outer))
                    )
            controls[name] = rule
    rewritten = replace(
        equations,
        controls=FrozenMap(controls),
        definitions=FrozenMap(definitions),
        constraints=FrozenMap(constraints),
    )
    return with_equations(problem, rewritten)


def _as_share(rule: ControlRule, share: Name) -> tuple[ControlRule, Expression]:
    lower, upper = rule.lower.tree, rule.upper.tree
    if lower == _NO_FLOOR.tree:
        bounds, tree = (_NO_FLOOR, _ZERO), Sum((("+", upper), ("+", share)))
    elif upper == _NO_CEILING.tree:
        bounds, tree = (_ZERO, _NO_CEILING), Sum((("+", lower), ("+", share)))
    else:
        width = Sum((("+", upper), ("-", lower)))
        bounds, tree = (_ZERO, _ONE), Sum((("+", lower), ("+", Product((("*", share), ("*", width))))))
    return ControlRule(*bounds, baseline=_ZERO, hold=None, off=False), expression_of(tree)


def has_epigraph_form(problem: Problem) -> bool:
    total = problem.equations.total
    return total is not None and any(
        isinstance(n, Call) and n.function in ("peak", WORST) for n in walk(total.tree)
    )


def epigraph_form(problem: Problem) -> tuple[Problem, list[Node]]:
    """The same problem with a smooth objective, and what each peak among its new decisions is taken of.

    A peak(e) is a further decision z, with e <= z at all times. That is exact while a higher peak costs more.
    A peak that costs nothing would leave its decision without a value, so it is left out.

    After those come the decisions for the mean of the m worst of J_1 to J_N (Rockafellar and Uryasev 2000):

        z + (s_1 + ... + s_N) / m,   with J_k <= z + s_k and s_k >= 0.

    For the worst case alone there is no s. Where the objective is maximised, the signs are reversed.
    """
    equations = problem.equations
    assert equations.total is not None
    constants = {name: value for name, value in problem.parameters.items() if name not in equations.decided}
    effects = peak_effects(equations, constants)
    names = {call: f"the peak of {text(call.arguments[0])}" for call, signs in effects.items() if signs}
    free = ControlRule(_NO_FLOOR, _NO_CEILING, _ZERO, hold=None, off=False)
    decisions = dict.fromkeys(names.values(), free)
    limits = {
        name: _limit(call.arguments[0], "<=", Name(name), at_all_times=True) for call, name in names.items()
    }
    sign, relation = ("-", ">=") if equations.maximize else ("+", "<=")

    def lifted(node: Node) -> Node:
        if isinstance(node, Call) and node.function == "peak":
            return Name(names[node]) if node in names else Number(1.0)
        if not (isinstance(node, Call) and node.function == WORST):
            return rebuilt(node, lifted)
        (count, *costs), level = node.arguments, Name("the level of the worst draws")
        beyond = (
            [] if count == _ONE.tree else [Name(f"the excess of draw {k}") for k in range(1, len(costs) + 1)]
        )
        decisions.update({level.name: free} | {s.name: replace(free, lower=_ZERO) for s in beyond})
        for k, cost in enumerate(costs):
            limit = Sum((("+", level), (sign, beyond[k]))) if beyond else level
            limits[f"the objective in draw {k + 1}"] = _limit(
                lifted(cost), relation, limit, at_all_times=False
            )
        return Sum((("+", level), *((sign, Product((("*", s), ("/", count)))) for s in beyond)))

    total = expression_of(lifted(equations.total.tree))
    rewritten = replace(
        equations,
        total=total,
        decisions=FrozenMap({**equations.decisions, **decisions}),
        constraints=FrozenMap({**equations.constraints, **limits}),
    )
    return with_equations(problem, rewritten), [call.arguments[0] for call in names]


def _limit(left: Node, relation: str, right: Node, *, at_all_times: bool) -> Constraint:
    return Constraint(expression_of(left), relation, expression_of(right), at_all_times)


def with_constant_controls(problem: Problem) -> Problem:
    """Each control is held for the whole run, however long that is."""
    controls = {name: replace(rule, hold=_NO_CEILING) for name, rule in problem.equations.controls.items()}
    return with_equations(problem, replace(problem.equations, controls=FrozenMap(controls)))


def with_decisions_as_parameters(problem: Problem, values: Mapping[str, float] = FrozenMap()) -> Problem:
    """For studies that choose nothing. Each decision has its entry of `values`, or else its baseline."""
    equations = problem.equations
    if not equations.decisions:
        return problem
    fixed = {
        name: constant(values[name]) if name in values else rule.baseline
        for name, rule in equations.decisions.items()
    }
    parameters = FrozenMap({**equations.parameters, **fixed})
    return with_equations(problem, replace(equations, parameters=parameters, decisions=FrozenMap()))
