"""A peak or a worst case in the objective, in epigraph form.

A peak(e) becomes a further decision z, with e <= z at all times. That is exact while a higher peak costs
more. A peak that costs nothing would leave its decision without a value, so it is left out.

After those come the decisions for the mean of the m worst of J_1 to J_N (Rockafellar and Uryasev 2000):

    z + (s_1 + ... + s_N) / m,   with J_k <= z + s_k and s_k >= 0.

For the worst case alone there is no s. Where the objective is maximised, the signs are reversed.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import casadi
import numpy as np

from tbopt.checks import Check
from tbopt.common.arrays import Array
from tbopt.expressions.functions import WORST
from tbopt.expressions.parser import constant
from tbopt.expressions.printing import expression_of, text
from tbopt.expressions.tree import Call, Name, Node, Number, Product, Sum, rebuilt, walk
from tbopt.method import Outcome, Start
from tbopt.model import Batch, Model
from tbopt.model.algebra import column
from tbopt.model.inputs import dependent_numbers
from tbopt.problem import Problem
from tbopt.problem.equations import Constraint, ControlRule
from tbopt.problem.totals import peak_effects
from tbopt.rewrites.posing import with_equations
from tbopt.rewrites.rewrite import Context, Exactness, Rewrite, Stage
from tbopt.simulation.ode import IntegrationError, integrate
from tbopt.text.suggestions import listing
from tbopt.trajectory import Policy

_FREE = ControlRule(constant(-math.inf), constant(math.inf), constant(0.0), hold=None, off=False)
# The first z need only be near its peak, and lies this share above it, so that the start is inside the limit.
_START_TOLERANCE, _HEADROOM = 1e-5, 1e-2
_NOT_TIGHT = "The objective seems to gain from a higher peak here, and a peak can only be a cost."


class Epigraph(Rewrite):
    """The search simulates the problem as it is, and only the method sees the further decisions."""

    stage, exactness, linearisable = Stage.METHOD, Exactness.EXACT, True
    # What the peaks that have become decisions are taken of.
    _peaked: list[Node]

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        total = model.problem.equations.total
        nodes = walk(total.tree) if total else ()
        if not any(isinstance(node, Call) and node.function in ("peak", WORST) for node in nodes):
            return None
        problem, peaked = epigraph_form(model.problem)
        rewrite = cls.from_problem(model, problem)
        rewrite._peaked = peaked
        return rewrite

    def carry(self, start: Start) -> Start:
        return self.extended(start, *self._first_values(start.policy))

    def restore(self, outcome: Outcome) -> Outcome:
        """Work out the objective again from the true peaks. The verdict passes only if it agrees."""
        run, restored = outcome.run, super().restore(outcome)
        verdict = restored.verdict
        if run is None or verdict is None or verdict.run is None:
            return restored
        ending = self.model.at_end(run.final, run.policy.decisions, run.policy.horizon)
        running = run.objective - self.model.terminal_cost(*ending, run.integrals, ())[0].item()
        true_run = verdict.run.with_objective(self.original, running)
        checks, shift = dict(verdict.checks), (true_run.objective - run.objective) / verdict.scale
        resimulation = checks["resimulation"]
        checks["resimulation"] = Check(max(resimulation.value, abs(shift)), resimulation.limit)
        violations = [report.violation for report in verdict.constraints.values()]
        if (constraints := checks.pop("constraints", None)) and violations:
            checks["constraints"] = Check(max(violations), constraints.limit)
        # Only a peak that is rewarded has its decision far above it.
        message = _NOT_TIGHT if verdict.passed and shift > _HEADROOM else outcome.message
        return replace(restored, verdict=replace(verdict, checks=checks, run=true_run), message=message)

    def lost_derivatives(self, names: Sequence[str]) -> dict[str, list[str]]:
        """Find the weights of the peaks, if one peak costs nothing and so was left out."""
        model = self.original
        if model.peaks.numel() <= self.model.nu - model.nu:
            return {}
        shifts = casadi.SX.sym("shift", len(names))
        parameters = dependent_numbers(model, names, as_shifts=True)(shifts)[0]
        slopes = casadi.substitute(casadi.gradient(model.terminal, model.peaks), model.point.p, parameters)
        lost = [name for i, name in enumerate(names) if casadi.depends_on(slopes, shifts[i])]
        cause = f"A peak has a weight of 0, so there are no derivatives by {listing(lost)}."
        return {f"{cause} Give it a small one.": lost} if lost else {}

    def _first_values(self, policy: Policy) -> tuple[Array, Array]:
        """Put the further decisions a little inside their limits under `policy`, and give their sizes too."""
        model, count, peaks = self.original, self.model.nu - self.original.nu, len(self._peaked)
        try:
            resolution = _START_TOLERANCE if peaks else None
            run = integrate(model, policy, tolerance=_START_TOLERANCE, resolution=resolution)
        except IntegrationError:
            return np.ones(count), np.ones(count)
        heights = np.zeros(0)
        if peaks:
            peaked = Batch("peaked", model.point, [column(map(model.translate, self._peaked))])
            heights = run.highest(model, peaked)[0]
        values, sizes = heights + _HEADROOM * np.abs(heights), np.abs(heights)
        if count == peaks:
            return values, sizes
        objectives = Batch("objectives", [*model.point, model.q, model.peaks], [model.draw_objectives])
        costs = objectives(*run.ending(model), run.integrals, run.peaks)[0][0]
        size = np.abs(costs).max()
        # Any level will do with the excesses that go with it, and the objective is near the best.
        level = run.objective + _HEADROOM * size
        excesses = (np.maximum(costs - level, 0.0) + _HEADROOM * size)[: count - peaks - 1]
        values = np.concatenate([values, [model.sign * level], excesses])
        return values, np.append(sizes, np.full(count - peaks, size))


def epigraph_form(problem: Problem) -> tuple[Problem, list[Node]]:
    """Make the problem with a smooth objective, and list what each peak among its new decisions is of."""
    equations = problem.equations
    assert equations.total is not None
    constants = {name: value for name, value in problem.parameters.items() if name not in equations.decided}
    effects = peak_effects(equations, constants)
    names = {call: f"the peak of {text(call.arguments[0])}" for call, signs in effects.items() if signs}
    decisions = {**equations.decisions, **dict.fromkeys(names.values(), _FREE)}
    constraints = dict(equations.constraints)
    sign, relation = ("-", ">=") if equations.maximize else ("+", "<=")

    def constrain(name: str, left: Node, relation: str, right: Node, *, at_all_times: bool) -> None:
        constraints[name] = Constraint(expression_of(left), relation, expression_of(right), at_all_times)

    def smooth(node: Node) -> Node:
        if isinstance(node, Call) and node.function == "peak":
            return Name(names[node]) if node in names else Number(1.0)
        if not (isinstance(node, Call) and node.function == WORST):
            return rebuilt(node, smooth)
        (count, *costs), level = node.arguments, Name("the level of the worst draws")
        draws = range(1, len(costs) + 1)
        excesses = [] if count == Number(1.0) else [Name(f"the excess of draw {k}") for k in draws]
        decisions[level.name] = _FREE
        decisions.update({s.name: replace(_FREE, lower=constant(0.0)) for s in excesses})
        for k, cost in zip(draws, costs, strict=True):
            limit = Sum((("+", level), (sign, excesses[k - 1]))) if excesses else level
            constrain(f"the objective in draw {k}", smooth(cost), relation, limit, at_all_times=False)
        return Sum((("+", level), *((sign, Product((("*", s), ("/", count)))) for s in excesses)))

    for call, name in names.items():
        constrain(name, call.arguments[0], "<=", Name(name), at_all_times=True)
    total = expression_of(smooth(equations.total.tree))
    rewritten = with_equations(problem, total=total, decisions=decisions, constraints=constraints)
    return rewritten, [call.arguments[0] for call in names]
