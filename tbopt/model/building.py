"""From a problem's expression trees to its model."""

import math
from dataclasses import replace
from typing import Any

import casadi
import numpy as np

from tbopt.expressions.functions import FUNCTIONS, WORST
from tbopt.expressions.tree import Algebra, Call, names_in, walk
from tbopt.model.algebra import ALGEBRA, Term, column, number
from tbopt.model.breaks import Breaks
from tbopt.model.constraints import Constraints
from tbopt.model.instants import Instants
from tbopt.model.model import Model, Outputs
from tbopt.model.numbers import decided_formulas, numbers_of
from tbopt.model.point import Point
from tbopt.model.translation import Translation
from tbopt.problem import Problem
from tbopt.problem.equations import Constraint, Equations
from tbopt.problem.totals import separated
from tbopt.problem.windows import integrand_of


def model_of(
    problem: Problem, algebra: Algebra = ALGEBRA, earlier: tuple[Point, Breaks] | None = None
) -> Model:
    """Read a problem's formulas in `algebra`, in the symbols of an `earlier` model or else in new ones."""
    equations, translate = separated(problem.equations), Translation(problem, algebra, earlier)
    point, sign = translate.point, -1.0 if equations.maximize else 1.0
    dynamics = column(
        [*(translate(equations.dynamics[x].tree) for x in problem.states), *translate.line_rates()]
    )
    running, terminal = (
        column([number(0.0) if part is None else number(sign) * translate(part.tree)])
        for part in (equations.running, equations.terminal)
    )

    optimised, rules = _Functionals(translate, sign), equations.constraints.items()
    path = _constraints(translate, {name: rule for name, rule in rules if rule.at_all_times})
    end = _constraints(translate, {name: rule for name, rule in rules if not rule.at_all_times}, optimised)
    if equations.total is not None:
        terminal += sign * translate(equations.total.tree, optimised).sx
    terminal, left, right, excess = casadi.substitute(
        [terminal, end.left, end.right, end.excess], [point.t], [point.T]
    )
    end = replace(end, left=left, right=right, excess=excess)
    (q, integrands), (peaks, peaked) = optimised.columns("integral"), optimised.columns("peak")
    _, starts = decided_formulas(problem)

    reported = _Functionals(translate)
    formulas = column(translate(output.tree, reported) for output in equations.outputs.values())
    outputs = Outputs(
        tuple(equations.outputs), formulas, *reported.columns("integral"), *reported.columns("peak")
    )
    pointwise = casadi.vcat(
        [dynamics, running, integrands, path.excess, outputs.integrands, outputs.peaked, peaked]
    )
    return Model(
        **numbers_of(problem),
        point=point,
        sign=sign,
        dynamics=dynamics,
        running=running,
        terminal=terminal,
        path=path,
        end=end,
        q=q,
        integrands=integrands,
        integrated=optimised.integrated,
        instants=_instants(translate, optimised, reported, problem.start_time),
        draw_objectives=casadi.substitute(optimised.candidates, point.t, point.T),
        peaks=peaks,
        peaked=peaked,
        decided_states=np.isin(
            np.arange(point.x.numel()), [i for i, x in enumerate(problem.states) if x in starts]
        ),
        decided_starts=column(translate(formula.tree) for formula in starts.values()),
        breaks=translate.breaks,
        outputs=outputs,
        forced=casadi.depends_on(pointwise, point.t) or bool(translate.breaks),
        kinked=_has_kinks(equations) or translate.norms.kinked,
        translate=translate,
    )


class _Functionals:
    """A symbol for each distinct `integral` and `peak` in some expressions; `final` is the value itself.

    An `at` is among the integrals, as `instants` says.
    """

    def __init__(self, translate: Translation, sign: float = 1.0) -> None:
        self._translate, self._sign = translate, sign
        # The minimised objectives of which the worst are taken.
        self.candidates: Any = casadi.SX(0, 1)
        self._symbols: dict[str, dict[Call, Term]] = {"integral": {}, "peak": {}}

    def __call__(self, node: Call) -> Term:
        if node.function == WORST:
            count, *costs = (self._translate(argument, self).sx for argument in node.arguments)
            self.candidates = self._sign * casadi.vcat(costs)
            return Term(self._sign * _mean_of_the_largest(self.candidates, float(count)))
        if node.function == "final":
            return self._translate(node.arguments[0])
        kind = "peak" if node.function == "peak" else "integral"
        return self._symbols[kind].setdefault(node, Term(casadi.SX.sym(kind)))

    @property
    def integrated(self) -> tuple[Call, ...]:
        return tuple(self._symbols["integral"])

    def columns(self, function: str) -> tuple[Any, Any]:
        """Give the symbols for one function, and the arguments that they are taken of."""
        symbols = self._symbols[function]
        return column(symbols.values()), column(map(self._argument, symbols))

    def _argument(self, call: Call) -> Term:
        return number(0.0) if call.function == "at" else self._translate(integrand_of(call))


def _instants(
    translate: Translation, optimised: _Functionals, reported: _Functionals, start_time: float
) -> Instants:
    """Pick the instants among the integrals, which come after that of the running cost."""
    integrated = *optimised.integrated, *reported.integrated
    calls = {row: call.arguments for row, call in enumerate(integrated, start=1) if call.function == "at"}
    return Instants(
        rows=np.array(list(calls), np.intp),
        steering=np.flatnonzero([call.function == "at" for call in optimised.integrated]),
        formulas=column(translate(formula) for formula, _ in calls.values()),
        times=column(translate(time) - number(start_time) for _, time in calls.values()),
    )


def _mean_of_the_largest(values: Any, count: float) -> Any:
    """Average the `count` largest values, by insertion into a sorted list. A fraction weighs the last."""
    length = math.ceil(count)
    largest = casadi.SX(casadi.DM(np.full(length, -np.inf)))
    for value in values.elements():
        above = casadi.vertcat(np.inf, largest[: length - 1, :])
        largest = casadi.fmax(largest, casadi.fmin(above, value))
    return casadi.dot(largest, np.minimum(count - np.arange(length), 1.0)) / count


def _constraints(
    translate: Translation, rules: dict[str, Constraint], functionals: _Functionals | None = None
) -> Constraints:
    direction = np.array([-1.0 if rule.relation == ">=" else 1.0 for rule in rules.values()])
    sides = [
        [translate(side.tree, functionals) for side in (rule.left, rule.right)] for rule in rules.values()
    ]
    return Constraints(
        translate.point,
        decisions=translate.decisions,
        names=tuple(rules),
        equal=np.array([rule.relation == "==" for rule in rules.values()], bool),
        direction=direction,
        left=column(left for left, _ in sides),
        right=column(right for _, right in sides),
        excess=column(a - b if sign > 0 else b - a for (a, b), sign in zip(sides, direction, strict=True)),
    )


def _has_kinks(equations: Equations) -> bool:
    """Whether the optimiser can move a kink, as of `abs` or `max`. One in time alone it cannot."""
    steered = equations.evolving | equations.decided
    used = [*equations.definitions.values(), *equations.dynamics.values(), *equations.costs.values()]
    used += equations.constraint_sides
    used += [formula for name, formula in equations.parameters.items() if name in steered]
    kinked = {name for name, function in FUNCTIONS.items() if function.kinked}
    nodes = (node for expression in used for node in walk(expression.tree))
    kinks = (node for node in nodes if isinstance(node, Call) and node.function in kinked)
    return any(names_in(kink) & steered for kink in kinks)
