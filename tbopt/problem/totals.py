"""An objective written as one number for the whole run, in `integral`, `final` and `peak`."""

import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import replace

from tbopt.expressions.functions import FUNCTIONS, WORST
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import (
    Algebra,
    Call,
    Node,
    Number,
    Product,
    Sum,
    children,
    evaluate,
    functionals_in,
    rebuilt,
    sum_of,
)
from tbopt.problem.equations import Equations
from tbopt.problem.windows import integrand_of

FLOATS = Algebra(float, {name: row.floats for name, row in FUNCTIONS.items()}, math.pi)
# The effect of a peak is probed at so many sets of values, which spread over this many decades each way.
_PEAK_PROBES, _PROBED_DECADES = 40, 6


def separated(equations: Equations) -> Equations:
    """The same objective, with all of the total that can be a running or a terminal cost moved there.

    What is left in `total` has a peak or an `at`, or is not linear in its integrals.
    """
    if equations.total is None:
        return equations
    parts: dict[str, list[tuple[str, Node]]] = {"running": [], "terminal": [], "total": []}
    for key, cost in equations.costs.items():
        if key != "total":
            parts[key].append(("+", cost.tree))
    for key, sign, term in _terms(equations.total.tree):
        parts[key].append((sign, term))
    running, terminal, total = (expression_of(sum_of(terms)) if terms else None for terms in parts.values())
    return replace(equations, running=running, terminal=terminal, total=total)


def _terms(node: Node) -> Iterator[tuple[str, str, Node]]:
    """The part of the objective to which each term belongs, its sign, and the term as that part has it."""
    varying = [f for f in node.factors if functionals_in(f[1])] if isinstance(node, Product) else []
    if isinstance(node, Call) and node.function == WORST:
        yield "total", "+", node
    elif all(call.function == "final" for call in functionals_in(node)):
        yield "terminal", "+", _without_final(node)
    elif isinstance(node, Call) and node.function == "integral":
        yield "running", "+", integrand_of(node)
    elif isinstance(node, Sum):
        for outer, term in node.terms:
            yield from ((key, "+" if sign == outer else "-", inner) for key, sign, inner in _terms(term))
    elif isinstance(node, Product) and [operator for operator, _ in varying] == ["*"]:
        for key, sign, inner in _terms(varying[0][1]):
            yield key, sign, Product(tuple(("*", inner) if f is varying[0] else f for f in node.factors))
    else:
        yield "total", "+", node


def _without_final(node: Node) -> Node:
    """`node` as a terminal cost, with x for each final(x)."""
    if isinstance(node, Call) and node.function == "final":
        return node.arguments[0]
    return rebuilt(node, _without_final)


def peak_effects(equations: Equations, constants: Mapping[str, float]) -> dict[Call, set[int]]:
    """For each peak in the total, the signs with which raising it has changed the minimised objective.

    The probes give each integral, final value and peak, and each name that is not constant, a positive value.
    """
    total = equations.total
    if total is None or not any(call.function == "peak" for call in functionals_in(total.tree)):
        return {}
    worst = isinstance(total.tree, Call) and total.tree.function == WORST
    # The mean of the worst rises with each of its parts, and so does a sum, which are probed one by one.
    parts = children(total.tree)[1:] if worst else _summands(total.tree)
    return {call: signs for part in parts for call, signs in _probed(equations, constants, part).items()}


def _summands(node: Node) -> list[Node]:
    """The terms of a sum or of a mean, unless they might share a peak."""
    mean = isinstance(node, Product) and len(node.factors) == 2 and isinstance(node.factors[1][1], Number)
    inner = node.factors[0][1] if isinstance(node, Product) and mean else node
    if not isinstance(inner, Sum) or any(sign == "-" for sign, _ in inner.terms):
        return [node]
    calls = [call for _, term in inner.terms for call in set(functionals_in(term))]
    return [term for _, term in inner.terms] if len(set(calls)) == len(calls) else [node]


def _probed(equations: Equations, constants: Mapping[str, float], part: Node) -> dict[Call, set[int]]:
    """The `peak_effects` within one `part` of the total, from doubling each peak at random values."""
    total, calls = expression_of(part), list(dict.fromkeys(functionals_in(part)))
    effects: dict[Call, set[int]] = {call: set() for call in calls if call.function == "peak"}
    generator, sense = random.Random(0), -1 if equations.maximize else 1
    used = equations.reached([total])
    fixed = [name for name in equations.definitions if name in used - equations.varying]
    for _ in range(_PEAK_PROBES if effects else 0):
        values = {call: 10 ** generator.uniform(-_PROBED_DECADES, _PROBED_DECADES) for call in calls}
        scope = {
            name: constants.get(name, generator.random())
            for name in sorted(used)
            if name != "pi" or name in constants
        }
        try:
            for name in fixed:
                scope[name] = evaluate(equations.definitions[name].tree, scope, FLOATS)
            before = evaluate(total.tree, scope, FLOATS, values.__getitem__)
            for call, signs in effects.items():
                raised = values | {call: 2 * values[call]}
                rise = sense * (evaluate(total.tree, scope, FLOATS, raised.__getitem__) - before)
                signs |= {1} if rise > 0 else {-1} if rise < 0 else set()
        except (ArithmeticError, ValueError, TypeError):
            continue
    return effects
