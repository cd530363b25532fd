"""Which names decide when something happens in a run, as the t0 in step(t - t0) or in exp(-(t - t0)^2) does.

A name that only scales a term in time, or is added to it, moves no break and no pulse.
"""

from collections.abc import Iterator

from tbopt.expressions.tree import Call, Expression, Node, Power, Product, is_functional, names_in, walk
from tbopt.problem.equations import Equations
from tbopt.problem.memory import with_present_values


def timing_names(equations: Equations) -> set[str]:
    """Find all that stands with time in a call, a power or a divisor, and all that sets a window."""
    formulas: list[Expression] = []
    if equations.delayed:
        # A delayed control has its baseline's breaks and pulses from before the start.
        formulas += equations.baseline_curves.values()
        # The t in I(t - delay) makes no break and no pulse.
        equations = with_present_values(equations)
    formulas += [*equations.dynamics.values(), *equations.costs.values(), *equations.outputs.values()]
    formulas += equations.constraint_sides
    used = equations.reached(formulas)
    formulas += [formula for name, formula in equations.definitions.items() if name in used]
    names = {
        name for formula in formulas for node in walk(formula.tree) for name in _timing(node, equations.timed)
    }
    # A parameter that follows a decision has no number of its own, and so counts as a definition.
    decided = {name: formula for name, formula in equations.parameters.items() if name in equations.decided}
    for name, formula in reversed([*decided.items(), *equations.definitions.items()]):
        if name in names:
            names |= formula.names
    return names


def _timing(node: Node, timed: set[str]) -> Iterator[str]:
    if is_functional(node):
        yield from (name for time in node.arguments[1:] for name in names_in(time))
        return
    divisors = [factor for sign, factor in node.factors if sign == "/"] if isinstance(node, Product) else []
    for names in map(names_in, [node] if isinstance(node, Call | Power) else divisors):
        if not timed.isdisjoint(names):
            yield from names
