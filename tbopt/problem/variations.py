"""`with_values` for many sets of numbers under the same names, as in the draws of a run.

Most of its work is to check the horizon, the controls and the windows. Where the names reach none of those,
that need not be done again, and only the parameters and initial values that follow them are worked out.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from tbopt.expressions.names import FrozenMap
from tbopt.expressions.parser import constant
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Expression, evaluate, functionals_in
from tbopt.problem.equations import Equations
from tbopt.problem.problem import Problem
from tbopt.problem.totals import FLOATS
from tbopt.problem.windows import named_times


class Variations:
    """Makes the problems with other finite numbers for some `names`, each a parameter or a state."""

    def __init__(self, problem: Problem, names: Collection[str]) -> None:
        self.problem, equations = problem, problem.equations
        formulas, moved = {**equations.parameters, **equations.initial}, set(names)
        self._quick = moved <= formulas.keys() and moved.isdisjoint(equations.behind(_checked(equations)))
        self._followers = {}
        for name, formula in formulas.items():
            if name not in moved and not moved.isdisjoint(formula.names):
                moved.add(name)
                self._followers[name] = formula
        decisions = {name: decision.baseline for name, decision in problem.decisions.items()}
        self._scope = {**problem.parameters, **problem.states, **decisions}
        self._scope["horizon"] = problem.horizon_bounds[1]

    def __call__(self, values: Mapping[str, float]) -> Problem:
        problem, equations = self.problem, self.problem.equations
        if not self._quick or (numbers := self._with_followers(values)) is None:
            return problem.with_values(values)
        formulas = {name: constant(value) for name, value in values.items()}
        parameters, initial = (
            FrozenMap({name: formulas.get(name, formula) for name, formula in table.items()})
            for table in (equations.parameters, equations.initial)
        )
        return replace(
            problem,
            equations=replace(equations, parameters=parameters, initial=initial),
            parameters=FrozenMap({name: numbers[name] for name in problem.parameters}),
            states=FrozenMap({name: numbers[name] for name in problem.states}),
        )

    def _with_followers(self, values: Mapping[str, float]) -> dict[str, float] | None:
        """Every number by name, or None if one is wrong. `with_values` then says which."""
        scope = {**self._scope, **values}
        try:
            for name, formula in self._followers.items():
                scope[name] = float(evaluate(formula.tree, scope, FLOATS))
        except (ArithmeticError, TypeError, ValueError):
            return None
        return scope if all(math.isfinite(scope[name]) for name in (*values, *self._followers)) else None


def _checked(equations: Equations) -> Iterator[Expression]:
    """The formulas beside the parameters and initial values that `values.work_out` evaluates."""
    yield from equations.horizon
    yield from equations.orders.values()
    yield from (expression_of(call.arguments[1]) for _, call in equations.delayed)
    yield from map(expression_of, named_times(equations))
    for rule in (*equations.controls.values(), *equations.decisions.values()):
        for field in vars(rule).values():
            parts = field if isinstance(field, tuple) else (field,)
            yield from (part for part in parts if isinstance(part, Expression))
    if equations.total and any(call.function == "peak" for call in functionals_in(equations.total.tree)):
        yield equations.total
