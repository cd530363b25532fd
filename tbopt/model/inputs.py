"""How a problem's numbers follow from the ones that a user may set."""

from collections.abc import Sequence
from typing import Any

import casadi

from tbopt.expressions.tree import Expression, evaluate
from tbopt.model.algebra import ALGEBRA, Term, column, number
from tbopt.model.model import Model


def dependent_numbers(
    model: Model, names: Sequence[str], *, as_shifts: bool = False, time: float | None = None
) -> Any:
    """Make the CasADi function from the named values, which a user may set, to the model's numbers.

    Its outputs are `parameters`, `initial`, `lower`, `upper`, `horizon` (lowest and highest) and `holds`
    (0 for none). Its input replaces each named value. With `as_shifts` it is added to each instead, so
    that one named parameter still follows another from which it is defined. As in the model, a value that
    follows a decision leaves out its formula. A baseline is taken at `time`, or else at the start.
    """
    equations = model.problem.equations
    symbols = {name: Term(casadi.SX.sym(name)) for name in names}
    scope: dict[str, Term] = {}

    def value(expression: Expression, name: str | None = None) -> Term:
        if "horizon" in expression.names and "horizon" not in scope:
            scope["horizon"] = value(equations.horizon[0], "horizon")
        follows = not expression.names.isdisjoint(equations.decided)
        term: Term = number(0.0) if follows else evaluate(expression.tree, scope, ALGEBRA)
        if name is None or name not in symbols:
            return term
        return term + symbols[name] if as_shifts else symbols[name]

    for name, expression in equations.parameters.items():
        scope[name] = value(expression, name)
    in_bounds = equations.reached(
        side for r in equations.controls.values() if not r.off for side in (r.lower, r.upper)
    )
    for name, definition in equations.definitions.items():
        if name in in_bounds:
            scope[name] = value(definition)
    rules = {**equations.controls, **equations.decisions}
    when = equations.start_time if time is None else time
    off = {name: value(equations.frozen(r.baseline, when), name) for name, r in rules.items() if r.off}
    outputs = {
        "parameters": column(scope[name] for name in model.parameter_names),
        "initial": column(value(expression, name) for name, expression in equations.initial.items()),
        "lower": column(off[name] if r.off else value(r.lower) for name, r in rules.items()),
        "upper": column(off[name] if r.off else value(r.upper) for name, r in rules.items()),
        "horizon": column(value(bound, "horizon") for bound in equations.horizon),
        "holds": column(number(0.0) if r.off or r.hold is None else value(r.hold) for r in rules.values()),
    }
    return casadi.Function(
        "numbers", [column(symbols.values())], list(outputs.values()), ["values"], [*outputs]
    )
