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

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import casadi
import numpy as np

from tbopt.common.arrays import Array, finite_or_zero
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
from tbopt.rewrites.kernel import Reservoirs, points_for, reservoirs
from tbopt.rewrites.posing import with_equations
from tbopt.rewrites.rewrite import Context, Homotopy, Stage
from tbopt.simulation.instants import instant_times
from tbopt.trajectory.nodes import differentiation, merge, radau

# The search's own steps are good to about this.
_SKETCH_ACCURACY = 5e-3
# For each approximation, its accuracy in tolerances, and its fastest rate in units of the horizon. The first
# can be rough, since an error in the equations costs a policy only its square. Rounding in the fastest rates
# can keep IPOPT from converging, so they come last. The chains of each have twice the sections of the last.
_LEVELS = ((100, 1e6), (0.1, 2e7), (3e-3, 4e8), (1e-4, 1e10), (3e-6, 2e11))
_SECTION_POINTS = 4
# Towards a spike of the costates, each interval is this many times shorter than the last.
_GRADING = 2.5
# The search leaves out a delay below this share of the horizon, whose chain would only make its steps short.
_NEGLIGIBLE_DELAY = 2e-3


class OrdinaryStates(Homotopy):
    """The further states come after the problem's own, and before any delay lines that stay."""

    stage = Stage.METHOD

    def __init__(self, original: Model, tolerance: float, level: int = 0) -> None:
        self._tolerance, self._level = tolerance, level
        (share, fastest), self._kernels = _LEVELS[level], {}
        for order in dict.fromkeys(original.problem._orders.values()):
            own_rate, spiked = _own_rate(original, order), _is_spiked(original)
            points = points_for(order, share * tolerance, fastest, own_rate, spiked=spiked)
            self._kernels[order] = reservoirs(order, original.durations[1], points)
        problem = _with_reservoirs(original.problem, self._kernels)
        problem = _with_chains(original, problem, 2**level) if needs_chains(original) else problem
        super().__init__(original, _model_like(original, problem))

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        return cls(model, context.tolerance) if model.problem._orders or needs_chains(model) else None

    def closer(self) -> Self | None:
        last = self._level == len(_LEVELS) - 1
        return None if last else type(self)(self.original, self._tolerance, self._level + 1)

    def carry(self, start: Start) -> Start:
        start, own = super().carry(start), self.original.problem.states
        growing = dict(zip(own, start.survey.fast_growing, strict=False))
        followers = [growing.get(name.rpartition(" of ")[2], False) for name in self.model.state_names]
        edges = start.edges
        if edges is not None and self._kernels and _is_spiked(self.original):
            edges = _graded(
                self.original, edges, 1 / max(kernel.rates.max() for kernel in self._kernels.values())
            )
        return replace(start, survey=replace(start.survey, fast_growing=np.array(followers)), edges=edges)

    def restore(self, outcome: Outcome) -> Outcome:
        outcome = super().restore(outcome)
        if (candidate := outcome.candidate) is None:
            return outcome
        gains = [self._kernels[order].gain if order < 1 else 1.0 for order in self.original.memory.orders]
        costates = replace(candidate.costates, coefficients=candidate.costates.coefficients * gains)
        return replace(outcome, candidate=replace(candidate, costates=costates))


def sketched(model: Model) -> Model:
    """An ordinary model that is close enough to this one for the search to find its basins."""
    if not model.memory:
        return model
    orders, horizon = dict.fromkeys(model.problem._orders.values()), model.durations[1]
    kernels = {
        order: reservoirs(order, horizon, points_for(order, _SKETCH_ACCURACY, np.inf)) for order in orders
    }
    problem = _with_reservoirs(model.problem, kernels)
    return _model_like(model, _with_chains(model, problem, 1, _NEGLIGIBLE_DELAY * model.durations[1]))


def needs_chains(model: Model) -> bool:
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


def _with_reservoirs(problem: Problem, kernels: Mapping[float, Reservoirs]) -> Problem:
    """The problem of order 1. The numbers of the `kernels`, by order, are parameters for a scan to change."""
    equations = problem.equations
    parameters, initial, dynamics = map(dict, (equations.parameters, equations.initial, equations.dynamics))

    def parameter(role: str, order: float, value: float) -> Name:
        parameters[key := f"{role} of kernel {list(kernels).index(order)}"] = constant(float(value))
        return Name(key)

    for name, order in problem._orders.items():
        kernel, x = kernels[order], Name(name)
        parameters[start := f"the start of {name}"] = equations.initial[name]
        losses = [times(parameter("anchor", order, kernel.anchor), minus(x, Name(start)))]
        for k, (rate, exchange) in enumerate(zip(kernel.rates, kernel.exchanges, strict=True), start=1):
            gap = minus(x, Name(reservoir := f"reservoir {k} of {name}"))
            initial[reservoir] = equations.initial[name]
            dynamics[reservoir] = expression_of(times(parameter(f"rate {k}", order, rate), gap))
            losses.append(times(parameter(f"exchange {k}", order, exchange), gap))
        net = minus(equations.dynamics[name].tree, plus(*losses))
        dynamics[name] = expression_of(times(parameter("gain", order, kernel.gain), net))
    return with_equations(problem, parameters=parameters, initial=initial, dynamics=dynamics, orders={})


def _own_rate(model: Model, order: float) -> float:
    """The largest |df/dx| of a state by itself at the start, with the horizon as the unit of time."""
    diagonal = casadi.densify(casadi.diag(casadi.jacobian(model.dynamics, model.point.x)))
    controls = [
        np.where(np.isfinite(bound), bound, model.controls.typical) for bound in model.controls.bounds
    ]
    point = model.at(np.zeros(2), model.initial, np.array(controls), model.durations[1])
    rates = model.batch("own_rates", lambda: [diagonal])(*point)[0][:, model.memory.orders == order]
    return max(float(np.abs(finite_or_zero(rates)).max()) * point.T**order, 1.0)


def _is_spiked(model: Model) -> bool:
    """Whether the optimum depends on a state at a single time, and some control can follow the costates."""
    ends = casadi.vcat([model.terminal, model.end.excess, model.instants.steering_formulas])
    return bool(casadi.depends_on(ends, model.point.x) and model.controls.continuous.any())


def _graded(model: Model, edges: Array, briefest: float) -> Array:
    """Add edges that close in on each such time. Refinement would take a solve for each."""
    spikes = np.append(instant_times(model, edges[-1])[model.instants.steering], edges[-1])
    for time in spikes[spikes > 0]:
        room = time - edges[edges < time - model.same_break(edges[-1])].max()
        layers = np.arange(1, np.log(room / briefest) / np.log(_GRADING) + 1)
        edges = merge(edges, time - room / _GRADING**layers)
    return edges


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
