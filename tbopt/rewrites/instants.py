"""`at(x, time)` in the objective or a constraint, written in final values and integrals.

At the time s, with the dynamics f and the hold period [a, b) in which s lies,

    a state is         x(s) = x(T) - integral from s to T of f dt,
    a held control is  u(s) = integral from a to b of u dt / (b - a),

and a series or a step is what its piece makes it. Both hold exactly in collocation and in Runge-Kutta steps,
whose quadrature is that of the states. Counting back from the end needs no initial value, and loses no digits
as an epidemic declines. The integral of f is cut at each later such time, so that all share its parts.

Each part has a constant costate k, and so adds k f to the Hamiltonian within its window. The state's true
costate is therefore its costate here plus that k, which gives it the jumps of conditions at interior points.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Self

import numpy as np

from tbopt.common import limits
from tbopt.common.arrays import midpoints
from tbopt.errors import ProblemError
from tbopt.expressions.functions import CHANGE
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import (
    Call,
    Expression,
    Name,
    Node,
    Number,
    Product,
    is_discontinuity,
    minus,
    names_in,
    plus,
    rebuilt,
    times,
    walk,
)
from tbopt.method import Outcome
from tbopt.model import Model
from tbopt.problem import Problem
from tbopt.problem.series import TimeSeries
from tbopt.problem.values import values_in_time
from tbopt.problem.windows import END, optimised_formulas, timed_calls
from tbopt.rewrites.posing import with_equations
from tbopt.rewrites.rewrite import Context, Exactness, Rewrite, Stage
from tbopt.trajectory import Piecewise


class InstantsAsIntegrals(Rewrite):
    """It comes after the rewrites that change what a state or a control is."""

    stage, exactness, linearisable = Stage.SEARCH, Exactness.EXACT, True

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        formulas = optimised_formulas(model.problem.equations)
        calls = [(key, call) for key, formula in formulas for call in timed_calls(formula.tree)]
        if not (instants := [(key, call) for key, call in calls if call.function == "at"]):
            return None
        _require_small(model.problem, instants)
        return cls.from_problem(model, _without_instants(model, [call.arguments[1] for _, call in instants]))

    def restore(self, outcome: Outcome) -> Outcome:
        """Give the costates their jumps."""
        model, candidate, run = self.model, outcome.candidate, outcome.run
        if candidate is None or run is None or not candidate.has_costates:
            return outcome
        constant = replace(candidate, peaks=run.peaks).end_gradient(model).integral_costates
        edges, coefficients = candidate.costates.edges, candidate.costates.coefficients.copy()
        middles = model.problem.start_time + midpoints(edges)
        for call, costate in zip(model.integrated, constant, strict=True):
            if call.function == CHANGE:
                first, last = (_value(model.problem, time) for time in call.arguments[1:])
                place = model.state_names.index(names_in(call.arguments[0]).pop())
                coefficients[:, 0, place] += costate * ((first < middles) & (middles < last))
        return replace(outcome, candidate=replace(candidate, costates=Piecewise(edges, coefficients)))


def _without_instants(model: Model, named: list[Node]) -> Problem:
    equations = model.problem.equations
    inner = (time for time in dict.fromkeys(named) if time != END)
    cuts = [*sorted(inner, key=lambda time: _value(model.problem, time)), END]
    moments = {time: _Moment(model, cuts[i:]) for i, time in enumerate(cuts)}

    def written_out(node: Node) -> Node:
        if isinstance(node, Call) and node.function == "at":
            return moments[node.arguments[1]].of(node.arguments[0])
        return rebuilt(node, written_out)

    def rewritten(formula: Expression) -> Expression:
        """It keeps its text, which messages quote."""
        if not any(timed_calls(formula.tree)):
            return formula
        tree = written_out(formula.tree)
        return Expression(formula.text, tree, frozenset(names_in(tree)))

    constraints = {
        name: replace(rule, left=rewritten(rule.left), right=rewritten(rule.right))
        for name, rule in equations.constraints.items()
    }
    total = equations.total and rewritten(equations.total)
    return with_equations(model.problem, constraints=constraints, total=total)


class _Moment:
    """Writes pointwise formulas as they are at the first of some `cuts`, which end with the horizon.

    The pieces of the series, the steps and the hold periods are chosen at the problem's own numbers. Within
    them the time stays a formula, so derivatives by the parameters hold.
    """

    def __init__(self, model: Model, cuts: list[Node]) -> None:
        self._model, self._problem, self._time, self._cuts = model, model.problem, cuts[0], cuts
        self._equations, self._written = model.problem.equations, dict[str, Node]()
        end = model.problem.horizon_bounds[1]
        self._just_after = min(_value(model.problem, cuts[0]) + model.beside(model.durations[1]), end)

    def of(self, node: Node) -> Node:
        equations = self._equations
        if isinstance(node, Name) and node.name in equations.varying:
            if node.name not in self._written:
                self._written[node.name] = self._variable(node)
            return self._written[node.name]
        if not (is_discontinuity(node) and names_in(node) & equations.timed):
            return rebuilt(node, self.of)
        if self._time == END:
            return Call("final", (node,))
        if node.function != "mod":
            return Number(_value(self._problem, node, self._just_after))
        dividend, divisor = node.arguments
        whole = self.of(Call("floor", (_over(dividend, divisor),)))
        return minus(self.of(dividend), times(self.of(divisor), whole))

    def _variable(self, node: Name) -> Node:
        equations, name = self._equations, node.name
        if name in equations.definitions:
            return self.of(equations.definitions[name].tree)
        if name in equations.controls:
            return self._control(node)
        if self._time == END:
            return Call("final", (node,))
        if name in equations.series:
            return self._series(equations.series[name])
        if name in equations.initial:
            changes = (Call(CHANGE, (node, *window)) for window in pairwise(self._cuts))
            return minus(Call("final", (node,)), plus(*changes))
        return self._time

    def _series(self, series: TimeSeries) -> Node:
        passed = int(np.searchsorted(series.times, self._just_after, "right"))
        level = Number(series.values[max(passed - 1, 0)])
        if series.stepped or passed in (0, len(series.times)):
            return level
        slope = (series.values[passed] - level.value) / (series.times[passed] - series.times[passed - 1])
        return plus(level, times(Number(slope), minus(self._time, Number(series.times[passed - 1]))))

    def _control(self, node: Name) -> Node:
        """Its mean over its period. One that is off, or held for ever, has the whole run for that."""
        controls, start = self._model.controls, self._problem.start_time
        place, hold = controls.names.index(node.name), self._equations.controls[node.name].hold
        edges = controls.hold_edges(place, self._model.durations[1])
        period = int(np.searchsorted(edges[1:-1], self._just_after - start))

        def edge(number: int) -> Node:
            if hold is None or number in (0, len(edges) - 1):
                return END if number else Number(start)
            return plus(Number(start), times(Number(number), hold.tree))

        first, last = edge(period), edge(period + 1)
        return _over(Call("integral", (node, first, last)), minus(last, first))


def _over(numerator: Node, denominator: Node) -> Node:
    return Product((("*", numerator), ("/", denominator)))


def _value(problem: Problem, node: Node, time: float = math.nan) -> float:
    """Evaluate a formula of time and the constants. A free horizon is at its latest."""
    constants = {**problem.parameters, "horizon": problem.horizon_bounds[1]}
    return float(values_in_time(problem.equations, constants, expression_of(node), np.float64(time)))


def _require_small(problem: Problem, instants: list[tuple[str, Call]]) -> None:
    """Refuse instants whose definitions, once written into one another, would be beyond the limits."""
    equations, terms, depths = problem.equations, dict[str, int](), dict[str, int]()

    def measured(tree: Node, table: Mapping[str, int]) -> list[int]:
        return [table.get(node.name, 1) if isinstance(node, Name) else 1 for node in walk(tree)]

    for name, definition in equations.definitions.items():
        if name in equations.varying:
            terms[name] = sum(measured(definition.tree, terms))
            depths[name] = 1 + max(measured(definition.tree, depths))
    total = 0
    for key, call in instants:
        total += sum(measured(call, terms))
        if total > limits.TERMS or max(measured(call, depths)) > limits.NESTING // 2:
            raise ProblemError(
                f"{problem.origin}: {key}: with its definitions written out, at(...) is too large to "
                "optimise. Take an integral over a short window in its place."
            )
