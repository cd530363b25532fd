"""The problems of a trade-off: the user's own, with one output as the objective and a limit on another.

    minimise f   subject to   g <= limit,   and the file's own constraints

A peak in g gives way to a further decision that lies above it, as in `rewrites.epigraph`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tbopt.errors import ProblemError
from tbopt.expressions.names import FrozenMap
from tbopt.expressions.parser import constant
from tbopt.expressions.printing import expression_of, text
from tbopt.expressions.tree import Call, Expression, Name, Node, Number, functionals_in, plus, rebuilt, times
from tbopt.problem import Problem
from tbopt.problem.equations import Constraint
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.rules import Scope, in_order
from tbopt.problem.totals import peak_effects
from tbopt.rewrites.epigraph import epigraph_form
from tbopt.rewrites.status_quo import may_rest
from tbopt.studies.batch import Row

# The parameter that is the limit, and the constraint. With its space, no user's name can be the same.
LIMIT = "the limit"
# A control whose median lies within this share of its range from a bound, 0 or its baseline may rest there.
_NEAR_REST = 0.05


@dataclass(frozen=True)
class Least:
    """Poses the least of the output `minimised`, with `limited` at most the parameter `LIMIT`.

    The controls and decisions in `fixed` keep those values, or with None their baselines. Without
    `minimised`, the file's objective stays.
    With `exactly`, the limit must be used up, unless it is on a peak alone. The objective also has the
    `offset`, and the output `beside` it with its weight. Saved rows hold the `repr`, so no name may change.
    """

    minimised: str | None = None
    limited: str | None = None
    fixed: tuple[tuple[str, float | None], ...] = ()
    exactly: bool = False
    offset: float = 0.0
    beside: tuple[float, str] | None = None

    def __call__(self, problem: Problem) -> Problem:
        if self.minimised is None:
            return problem
        total = problem.equations.outputs[self.minimised]
        if self.offset:
            total = expression_of(plus(total.tree, Number(self.offset)))
        if self.beside:
            weight, second = Number(self.beside[0]), problem.equations.outputs[self.beside[1]].tree
            total = expression_of(plus(total.tree, times(weight, second)))
        if self.limited is not None:
            limited = problem.equations.outputs[self.limited]
            problem, total = _with_limit(problem, limited, "==" if self.exactly else "<=", total)
        tables = {key: dict(getattr(problem.equations, key)) for key in ("controls", "decisions")}
        for name, value in self.fixed:
            table = tables["controls" if name in problem.controls else "decisions"]
            baseline = table[name].baseline if value is None else constant(value)
            table[name] = replace(table[name], baseline=baseline, off=True)
        return _minimising(problem, total, **{key: FrozenMap(table) for key, table in tables.items()})


def with_total(problem: Problem, name: str) -> tuple[Problem, str]:
    """The output that `name` means, and the problem, to which the sum of an indexed output is added."""
    outputs = problem.equations.outputs
    if name in outputs:
        return problem, name
    entries, name = problem._matching(name, outputs, "outputs."), f"total_{name}"
    while name in outputs:
        name += "_"
    total = expression_of(plus(*(outputs[entry].tree for entry in entries)))
    equations = replace(problem.equations, outputs=FrozenMap({**outputs, name: total}))
    return problem._with(equations, Mistakes(problem.origin)), name


def check_output(problem: Problem, option: str, name: str) -> None:
    """Refuse an output that cannot be minimised."""
    equations, formula = problem.equations, problem.equations.outputs[name]
    mistakes = Mistakes(problem.origin)
    Scope(equations, mistakes).check_optimised(formula, f"{option}: outputs.{name}")
    mistakes.raise_any()
    where = f"{problem.origin}: {option}: '{name}'"
    chosen = {*equations.evolving, *equations.decided, *(["horizon"] if problem.horizon is None else [])}
    if chosen.isdisjoint(problem.equations.behind([formula])):
        raise ProblemError(f"{where} depends on no state, control or decision. Name another output.")
    constants = {key: value for key, value in problem.parameters.items() if key not in equations.decided}
    for call, signs in peak_effects(replace(equations, total=formula, maximize=False), constants).items():
        if -1 in signs:
            raise ProblemError(
                f"{where} falls as {text(call)} rises, and a peak can only be minimised. Name another output."
            )


def at_rest(problem: Problem, cost: str, row: Row) -> tuple[tuple[str, float | None], ...]:
    """The controls and decisions in the cost that stay near one plain value in `row`, with that value."""
    paid, fixed = (
        problem.equations.behind([problem.equations.outputs[cost]]),
        list[tuple[str, float | None]](),
    )
    for name, control in {**problem.controls, **problem.decisions}.items():
        if name not in paid or control.off:
            continue
        if name in problem.equations.baseline_curves and may_rest(problem, name):
            gaps = np.abs(row.curves[name] - problem._baseline_at(name, row.time))
            if gaps.max() <= _NEAR_REST * (control.upper - control.lower):
                fixed.append((name, None))
                continue
        if name in problem.controls:
            level = float(np.median(row.curves[name]))
            lower, upper = problem._bounds_at(name, row.time)
        else:
            level, lower, upper = row.decisions[name], control.lower, control.upper
        plain = [control.lower, control.upper, control.baseline, 0.0]
        if control.max_change:
            steps = (limit if control.hold or math.isinf(limit) else 0.0 for limit in control.max_change)
            lowest, highest = (control.baseline + step for step in steps)
            plain = [value for value in plain if lowest <= value <= highest]
        allowed = [value for value in plain if np.all((lower <= value) & (value <= upper))]
        nearest = min(allowed, key=lambda value: abs(value - level), default=math.inf)
        if math.isfinite(nearest) and abs(nearest - level) <= _NEAR_REST * (control.upper - control.lower):
            fixed.append((name, nearest))
    return tuple(fixed)


def _minimising(problem: Problem, total: Expression, **tables: Any) -> Problem:
    equations = replace(problem.equations, running=None, terminal=None, total=total, maximize=False, **tables)
    mistakes = Mistakes(problem.origin)
    return problem._with(in_order(equations, mistakes), mistakes)


def _with_limit(
    problem: Problem, limited: Expression, relation: str, total: Expression
) -> tuple[Problem, Expression]:
    """The problem with the limit, and `total` in terms of any decision that has taken a peak's place."""
    limit, tree = expression_of(Name(LIMIT)), limited.tree
    if isinstance(tree, Call) and tree.function == "peak":
        rule = Constraint(expression_of(tree.arguments[0]), "<=", limit, at_all_times=True)
    else:
        if any(call.function == "peak" for call in functionals_in(tree)):
            count = len(problem.decisions)
            problem, peaked = epigraph_form(_minimising(problem, limited))
            names = dict(zip(peaked, list(problem.decisions)[count:], strict=True))

            def without_peaks(node: Node) -> Node:
                if isinstance(node, Call) and node.function == "peak" and node.arguments[0] in names:
                    return Name(names[node.arguments[0]])
                return rebuilt(node, without_peaks)

            limited, total = problem.equations.total or limited, expression_of(without_peaks(total.tree))
        rule = Constraint(limited, relation, limit, at_all_times=False)
    parameters = FrozenMap({**problem.equations.parameters, LIMIT: constant(0.0)})
    constraints = FrozenMap({**problem.equations.constraints, LIMIT: rule})
    return _minimising(problem, total, parameters=parameters, constraints=constraints), total
