"""What is spent on each programme: the terms of a cost, sorted by the control that each depends on.

The cost is an output that is an integral over the run. Its integrand is multiplied out as far as it takes to
part the controls, so `w*(3*u*I + v) + rent` has `w*3*u*I` for u, `w*v` for v and `rent` for neither. The
parts add up to the integrand, and have its unit, which need not be money.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from tbopt.errors import ProblemError
from tbopt.expressions.names import split_name
from tbopt.expressions.printing import expression_of, text
from tbopt.expressions.tree import Expression, Name, Node, Number, Product, Sum, plus, sum_of, terms_of
from tbopt.problem.equations import Equations
from tbopt.problem.problem import Problem, parse_expression
from tbopt.problem.totals import separated
from tbopt.problem.values import sample_times, values_in_time
from tbopt.text.quoting import described

COST = "cost"
# No name has a space, so neither of these is a control's.
SHARED, FIXED = "several controls", "other costs"
# With more parts than colours, the entries of each family of controls are taken together.
_MOST_PARTS = 7
# Multiplying out definitions that use one another twice could double the terms at each step.
_MOST_TERMS = 20_000

# An operator, "*" or "/", and what it applies to.
_Factor = tuple[str, Node]


@dataclass(frozen=True)
class Spending:
    """The `rates` of a cost by control. `title` names the cost, and any discount that they are without."""

    rates: Mapping[str, Expression]
    title: str


def cost_named(problem: Problem, item: str) -> str | None:
    """What an item of `show` such as `spending(find + prevent)` asks to have split, if it asks for that."""
    match = re.fullmatch(r"spending(?:\s*\((.+)\))?", item)
    if match is None or item in problem._declared or item in problem.equations.outputs:
        return None
    return (match[1] or COST).strip()


def required_spending(problem: Problem, cost: str) -> Spending:
    """The parts of an output, or else of a formula in time."""
    is_output = cost == COST or problem._matching(cost, problem.equations.outputs, "outputs.")
    if is_output and (spending := spending_of(problem, cost)):
        return spending
    if cost in problem._declared or not is_output:
        family = problem._matching(cost, problem._names)
        rate = expression_of(plus(*map(Name, family))) if family else parse_expression(problem, cost, "show")
        if spending := _split(problem, rate, cost, undiscounted=False):
            return spending
    raise ProblemError(
        f"{problem.origin}: show: spending cannot split {described(cost)} by control. It takes an output "
        'that is an integral with controls in it, by default one like cost = "integral(900*u1*I + 40*u2*L)", '
        "or a rate, as in spending(u1 + u2)."
    )


def spending_of(problem: Problem, output: str = COST) -> Spending | None:
    """The parts of an output or of a family's sum. None unless it is an integral with a control in it."""
    outputs = problem.equations.outputs
    entries = problem._matching(output, outputs, "outputs.")
    rate = integrand_in(problem.equations, plus(*(outputs[name].tree for name in entries)))
    return _split(problem, rate, output, undiscounted=True) if rate else None


def _split(problem: Problem, integrand: Expression, cost: str, *, undiscounted: bool) -> Spending | None:
    equations = problem.equations
    if not _controls_in(equations, integrand.tree):
        return None
    terms = list(islice(_terms(equations, integrand.tree), _MOST_TERMS + 1))
    if len(terms) > _MOST_TERMS:
        return None
    shared = dict.fromkeys(factor for factor in terms[0][1] if all(factor in other for _, other in terms))
    discounts = [factor for factor in shared if undiscounted and _discounts(problem, _product([factor]))]
    users = [_controls_in(equations, Product(factors)) for _, factors in terms]
    families = [{split_name(name)[0] for name in names} for names in users]
    inseparable = any(len(names) > len(near) for names, near in zip(users, families, strict=True))
    if inseparable or len(set().union(*users)) > _MOST_PARTS:
        users = families
    parts: dict[str, list[tuple[str, Node]]] = {}
    for (sign, factors), names in zip(terms, users, strict=True):
        kept = list(factors)
        for factor in discounts:
            kept.remove(factor)
        owner = SHARED if len(names) > 1 else min(names, default=FIXED)
        parts.setdefault(owner, []).append((sign, _product(kept)))
    order = [*(key for name in equations.controls for key in (split_name(name)[0], name)), SHARED, FIXED]
    rates = {name: expression_of(sum_of(parts[name])) for name in order if name in parts}
    without = f", without the factor {text(_product(discounts)).removeprefix('1*')}" * bool(discounts)
    return Spending(rates, f"{problem.label(cost)} by programme{without}")


def integrand_in(equations: Equations, total: Node) -> Expression | None:
    """The rate at which a formula for the whole run builds up, if it is made of integrals alone."""
    if not terms_of(total):
        return None
    parts = separated(replace(equations, running=None, terminal=None, total=expression_of(total)))
    return parts.running if parts.terminal is None and parts.total is None else None


def _controls_in(equations: Equations, node: Node) -> set[str]:
    return equations.reached([expression_of(node)]).intersection(equations.controls)


def _terms(equations: Equations, node: Node) -> Iterator[tuple[str, tuple[_Factor, ...]]]:
    """The sign and the factors of each term of `node`, once it is multiplied out."""
    if isinstance(node, Name) and node.name in equations.definitions and _controls_in(equations, node):
        yield from _terms(equations, equations.definitions[node.name].tree)
    elif isinstance(node, Sum):
        for outer, term in node.terms:
            yield from (("+" if sign == outer else "-", inner) for sign, inner in _terms(equations, term))
    elif isinstance(node, Product):
        steered = [factor for factor in node.factors if _controls_in(equations, factor[1])]
        if [operator for operator, _ in steered] == ["*"]:
            others = tuple(factor for factor in node.factors if factor is not steered[0])
            yield from ((sign, others + inner) for sign, inner in _terms(equations, steered[0][1]))
        else:
            yield "+", node.factors
    else:
        yield "+", (("*", node),)


def _discounts(problem: Problem, factor: Node) -> bool:
    """Whether a factor is like a discount: it depends on time alone, starts at 1 and falls, but not to 0."""
    equations, formula = problem.equations, expression_of(factor)
    if not formula.names.isdisjoint(equations.evolving | equations.decided):
        return False
    end = problem.horizon_bounds[1]
    constants = {**problem.parameters, "horizon": end}
    values = values_in_time(equations, constants, formula, sample_times(equations, end))
    return bool(values[0] == 1 and 0 < values[-1] < 1 and (values[1:] <= values[:-1]).all())


def _product(factors: Sequence[_Factor]) -> Node:
    """The product of any factors, of which there may be none, or a divisor first."""
    return Product((("*", Number(1.0)), *factors))
