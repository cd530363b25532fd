"""Memory as further ordinary states: reservoirs for Caputo's derivative, and chains for delays.

A state of order alpha has the Laplace transform X - x(0)/s = s^-alpha F. With `kernel`'s rational function in
the place of s^-alpha, the state exchanges with reservoirs y_k, each of which follows it at its own rate:

    dx/dt = gain * (f - anchor * (x - x(0)) - sum_k exchange_k * (x - y_k)),
    dy_k/dt = rate_k * (x - y_k),        y_k(0) = x(0).

So f stands once, and the costate of the fractional problem is the gain times that of x.

A delayed value is the outflow of a pipe, dw/dt + dw/da = 0 for ages a from 0 to the delay. Collocation at the
four Radau points of each section of the pipe gives a chain, which is Pade's approximation of degrees 3 and 4.
A chain rings after a jump, so the method has the delays themselves unless the mesh must move.
"""

from dataclasses import replace
from typing import Self

import casadi
import numpy as np

from tbopt.common.arrays import finite_or_zero
from tbopt.expressions.names import FrozenMap
from tbopt.expressions.parser import constant
from tbopt.expressions.printing import expression_of, text
from tbopt.expressions.tree import (
    Expression,
    Name,
    Node,
    Number,
    Product,
    delay_of,
    delayed_in,
    is_delayed,
    minus,
    plus,
    rebuilt,
    times,
)
from tbopt.method import Outcome, Start
from tbopt.model import Model
from tbopt.problem import Problem
from tbopt.problem.memory import with_formulas_changed
from tbopt.rewrites.kernel import reservoirs
from tbopt.rewrites.posing import with_equations
from tbopt.rewrites.rewrite import Context, Homotopy, Stage
from tbopt.trajectory.nodes import differentiation, radau

# The search's own steps are good to about this.
_SKETCH_ACCURACY = 5e-3
# The accuracy of each approximation, in tolerances. The first can be rough, since an error in the equations
# costs a policy only its square. The chains of each have twice as many sections as the last.
_ACCURACIES = (100, 0.1, 3e-3, 1e-4, 3e-6)
_SECTION_POINTS = 4
# The search leaves out a delay below this share of the horizon, whose chain would only make its steps short.
_NEGLIGIBLE_DELAY = 2e-3


class OrdinaryStates(Homotopy):
    """The further states come after the problem's own, and before any delay lines that stay."""

    stage = Stage.METHOD

    def __init__(self, original: Model, tolerance: float, level: int = 0) -> None:
        self._tolerance, self._level = tolerance, level
        problem, self._gains = _with_reservoirs(original, _ACCURACIES[level] * tolerance)
        problem = _with_chains(original, problem, 2**level) if _needs_chains(original) else problem
        super().__init__(original, _model_like(original, problem))

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        return cls(model, context.tolerance) if model.problem._orders or _needs_chains(model) else None

    def closer(self) -> Self | None:
        last = self._level == len(_ACCURACIES) - 1
        return None if last else type(self)(self.original, self._tolerance, self._level + 1)

    def carry(self, start: Start) -> Start:
        start, own = super().carry(start), self.original.problem.states
        growing = dict(zip(own, start.survey.fast_growing, strict=False))
        followers = [growing.get(name.rpartition(" of ")[2], False) for name in self.model.state_names]
        return replace(start, survey=replace(start.survey, fast_growing=np.array(followers)))

    def restore(self, outcome: Outcome) -> Outcome:
        outcome = super().restore(outcome)
        if (candidate := outcome.candidate) is None:
            return outcome
        gains = [self._gains.get(name, 1.0) for name in self.original.state_names]
        costates = replace(candidate.costates, coefficients=candidate.costates.coefficients * gains)
        return replace(outcome, candidate=replace(candidate, costates=costates))


def sketched(model: Model) -> Model:
    """An ordinary model that is close enough to this one for the search to find its basins."""
    if not model.memory:
        return model
    problem = _with_reservoirs(model, _SKETCH_ACCURACY, pointwise=False)[0]
    return _model_like(model, _with_chains(model, problem, 1, _NEGLIGIBLE_DELAY * model.durations[1]))


def _needs_chains(model: Model) -> bool:
    """Whether it has delays, and a free horizon or a decision that moves a step."""
    if not model.memory.lines:
        return False
    free = np.flatnonzero(model.controls.movable[model.breaks.decided]).tolist()
    return model.duration is None or casadi.depends_on(model.breaks.arguments, model.breaks.point.u[free, :])


def _model_like(original: Model, problem: Problem) -> Model:
    """The model of `problem`. A scan builds one for each number of states."""
    latest = original.cached(("ordinary states", len(problem.states)), lambda: [original])
    latest[0] = latest[0].with_problem(problem)
    return latest[0]


def _with_reservoirs(
    model: Model, accuracy: float, *, pointwise: bool = True
) -> tuple[Problem, dict[str, float]]:
    """The problem of order 1, and the gain of each state. Its numbers are parameters, for a scan."""
    problem, equations = model.problem, model.problem.equations
    parameters, initial, dynamics = (
        dict(equations.parameters),
        dict(equations.initial),
        dict(equations.dynamics),
    )
    orders, gains = list(dict.fromkeys(problem._orders.values())), {}
    fastest = _fastest_rate(model) if orders else 0.0
    kernels = [
        reservoirs(order, model.durations[1], fastest, accuracy, pointwise=pointwise) for order in orders
    ]
    for name, order in problem._orders.items():
        kernel, x = kernels[number := orders.index(order)], Name(name)

        def parameter(role: str, value: float, number: int = number) -> Name:
            parameters[key := f"{role} of order {number}"] = constant(float(value))
            return Name(key)

        parameters[start := f"the start of {name}"] = equations.initial[name]
        losses = [times(parameter("anchor", kernel.anchor), minus(x, Name(start)))]
        for k, (rate, exchange) in enumerate(zip(kernel.rates, kernel.exchanges, strict=True), start=1):
            gap = minus(x, Name(reservoir := f"reservoir {k} of {name}"))
            initial[reservoir] = equations.initial[name]
            dynamics[reservoir] = expression_of(times(parameter(f"rate {k}", rate), gap))
            losses.append(times(parameter(f"exchange {k}", exchange), gap))
        net = minus(equations.dynamics[name].tree, plus(*losses))
        dynamics[name], gains[name] = expression_of(times(parameter("gain", kernel.gain), net)), kernel.gain
    return with_equations(
        problem, parameters=parameters, initial=initial, dynamics=dynamics, orders={}
    ), gains


def _fastest_rate(model: Model) -> float:
    """The largest rate at which a state acts on itself at the start, with the controls at either bound."""
    slopes = model.batch(
        "own_slopes", lambda: [casadi.densify(casadi.diag(casadi.jacobian(model.dynamics, model.point.x)))]
    )
    controls = [
        np.where(np.isfinite(bound), bound, model.controls.typical) for bound in model.controls.bounds
    ]
    rates = slopes(*model.at(np.zeros(2), model.initial, np.array(controls), model.durations[1]))[0]
    return float(np.abs(finite_or_zero(rates[:, : len(model.problem.states)])).max())


def _with_chains(model: Model, problem: Problem, sections: int, negligible: float = 0.0) -> Problem:
    """The problem without delays. The last state of each chain has the name of its line."""
    memory, equations = model.memory, problem.equations
    if not memory.lines:
        return problem
    kept = {line for line, delay in zip(memory.lines, memory.delays, strict=True) if delay > negligible}

    def chained(node: Node) -> Node:
        if is_delayed(node):
            return Name(text(node)) if node in kept else chained(node.arguments[0])
        return rebuilt(node, chained)

    def changed(formula: Expression) -> Expression:
        return expression_of(chained(memory.in_lines(formula.tree))) if delayed_in(formula) else formula

    equations = with_formulas_changed(equations, changed)
    initial, dynamics = dict(equations.initial), dict(equations.dynamics)
    ages = (np.arange(sections)[:, None] + radau(_SECTION_POINTS)[0]).ravel() / sections
    slopes = (-sections * differentiation(_SECTION_POINTS)).tolist()
    for line, starts in zip(
        memory.lines, memory.before(-np.outer(ages, memory.delays)).T.tolist(), strict=True
    ):
        names = [*(f"point {k} of {text(line)}" for k in range(1, len(ages))), text(line)]
        points = [chained(line.arguments[0]), *map(Name, names)]
        for k, name in enumerate(names if line in kept else ()):
            section, row = divmod(k, _SECTION_POINTS)
            terms = map(times, map(Number, slopes[row]), points[section * _SECTION_POINTS :])
            initial[name] = constant(starts[k])
            dynamics[name] = expression_of(Product((("*", plus(*terms)), ("/", delay_of(line)))))
    equations = replace(equations, initial=FrozenMap(initial), dynamics=FrozenMap(dynamics))
    return with_equations(replace(problem, equations=equations))
