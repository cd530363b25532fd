"""Singular and constrained arcs, on which a control lies between its bounds though its cost need not bend.

Along a constraint, the control is what keeps that constraint at its limit. On a singular arc, the Hamiltonian
is linear in the control and its slope stays 0 (Lenhart and Workman 2007). A control that keeps a limit only
through a delay does so at other times than the limit binds, and none of its arcs is named.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise

import casadi
import numpy as np

from tbopt.checks.changes import limit_names
from tbopt.checks.constraints import ConstraintReport, Spans
from tbopt.common.arrays import Mask
from tbopt.expressions.printing import expression_of, text
from tbopt.expressions.tree import Expression, Node, Number, functionals_in, is_delayed, rebuilt
from tbopt.model import Model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.problem.equations import Equations
from tbopt.problem.memory import with_formulas_changed
from tbopt.rewrites.simplification import simplified
from tbopt.simulation.ode import Run
from tbopt.trajectory.nodes import gauss, spread

# As a share of the run. No figure would show a shorter stretch of time.
BRIEF = 5e-3
# A quantity this close to its peak is at it, as a constraint with so little room binds.
_AT_THE_PEAK = 1e-5


@dataclass(frozen=True)
class Arc:
    """A part of a phase between the bounds. Its `kind` is "singular" or "constraint".

    `constraints` are those that it runs along. A peak in the objective counts as one, such as "peak(I)".
    """

    kind: str
    start: float
    end: float
    constraints: tuple[str, ...] = ()


def bridged(spans: Iterable[tuple[float, float]], duration: float) -> Spans:
    """Join spans across the brief gaps in which a policy of finite accuracy slips off a limit."""
    joined: list[tuple[float, float]] = []
    for start, end in spans:
        if joined and start - joined[-1][1] < BRIEF * duration:
            start = joined.pop()[0]
        joined.append((start, end))
    return tuple(joined)


def _controls_keeping(equations: Equations, formulas: list[Expression]) -> set[str]:
    """The first controls to appear as the formulas are differentiated in time."""
    usable, seen = {name for name, rule in equations.controls.items() if not rule.off}, set[str]()
    while (new := equations.reached(formulas) - seen) and not new & usable:
        seen |= new
        formulas = [rate for name, rate in equations.dynamics.items() if name in new]
    return new & usable


class ArcFinder:
    def __init__(self, model: Model, run: Run, constraints: Mapping[str, ConstraintReport]) -> None:
        self._model, self._run, self._constraints = model, run, constraints
        self._equations, self._duration = model.problem.equations, run.policy.horizon

    def within(self, control: str, start: float, end: float) -> tuple[Arc, ...]:
        """The arcs of a continuous control that is between its bounds from `start` to `end`."""
        limits = {name: spans for name, (controls, spans) in self._limits.items() if control in controls}
        if any(control in self._keeping_late(formulas) for _, formulas, spans in self._binding if spans):
            return ()
        brief, edges = BRIEF * self._duration, [start]
        for time in sorted(time for spans in limits.values() for span in spans for time in span):
            if edges[-1] + brief < time < end - brief:
                edges.append(time)

        def binding(piece: tuple[float, float]) -> tuple[str, ...]:
            """The limits that bind for more than half of the piece."""
            first, last = piece
            return tuple(
                name
                for name, spans in limits.items()
                if sum(max(min(b, last) - max(a, first), 0) for a, b in spans) > (last - first) / 2
            )

        arcs = []
        for names, alike in groupby(pairwise([*edges, end]), binding):
            pieces = list(alike)
            if names or self._linear[list(self._equations.controls).index(control)]:
                arcs.append(Arc("constraint" if names else "singular", pieces[0][0], pieces[-1][1], names))
        return tuple(arcs)

    @cached_property
    def _linear(self) -> Mask:
        """By control, whether the Hamiltonian is linear in it, if only because another control is at 0."""
        model = self._model.with_problem(simplified(self._model.problem))
        policy, hamiltonian = self._run.policy, Hamiltonian.of(model)
        if model.kinked:
            return hamiltonian.linear & ~self._bent_later
        times = self._duration * gauss(7)[0]
        point = model.at(times, self._run.states(times), policy(times), self._duration)
        # Any weights will do that have no simple ratio, by which terms could cancel.
        weights = (np.sqrt(np.arange(count) + np.pi) for count in (model.nx, len(model.path) + model.nq))
        curvatures = hamiltonian.by_control(*point, *(np.tile(w, (len(times), 1)) for w in weights))[2]
        return np.asarray((hamiltonian.linear | (curvatures == 0).all(axis=0)) & ~self._bent_later)

    @cached_property
    def _bent_later(self) -> Mask:
        """By control, whether a formula is not linear in its delayed values."""
        model, bent = self._model, np.zeros(self._model.nu, bool)
        for j, name in enumerate(model.controls.names):
            if lines := model.memory.lines_of(name):
                terms = casadi.vcat([model.running, model.dynamics, model.path.excess, model.integrands])
                bent[j] = not casadi.is_linear(terms, model.point.x[lines])
        return bent

    @cached_property
    def _binding(self) -> list[tuple[str, list[Expression], Spans]]:
        """The constraints and peaks that bind, with their formulas and times."""
        rules = self._equations.constraints
        binding = [
            (name, [rules[name].left, rules[name].right], report.during)
            for name, report in self._constraints.items()
            if name in rules and report.during
        ]
        return [*binding, *self._peaks()]

    @cached_property
    def _limits(self) -> dict[str, tuple[set[str], Spans]]:
        """For each limit that binds, the controls that keep it, and when."""
        limits = {
            name: (_controls_keeping(self._equations, formulas), bridged(spans, self._duration))
            for name, formulas, spans in self._binding
        }
        for name, control, _ in limit_names(self._model):
            spans = self._constraints[name].during if name in self._constraints else ()
            limits[name] = {self._model.controls.names[control]}, bridged(spans, self._duration)
        return limits

    def _keeping_late(self, formulas: list[Expression]) -> set[str]:
        """The controls that keep a limit on `formulas` only through a delay."""
        memory = self._model.memory
        if not memory.lines:
            return set()

        def without_lines(node: Node) -> Node:
            return Number(1.0) if is_delayed(node) else rebuilt(node, without_lines)

        def present(formula: Expression) -> Expression:
            return expression_of(without_lines(memory.in_lines(formula.tree)))

        at_once = _controls_keeping(
            with_formulas_changed(self._equations, present), [*map(present, formulas)]
        )
        return _controls_keeping(self._equations, formulas) - at_once

    def _peaks(self) -> Iterator[tuple[str, list[Expression], Spans]]:
        """Each peak in the objective as a limit: its name, its formula, and when the run is at it."""
        model, run, total = self._model, self._run, self._equations.total
        functionals = functionals_in(total.tree) if total else []
        calls = list(dict.fromkeys(call for call in functionals if call.function == "peak"))
        if not calls:
            return
        formulas = [expression_of(call.arguments[0]) for call in calls]
        sample = run.sampler(model, model.batch("objective_peaks", lambda: [model.expressions(formulas)]))
        times = spread(run.states.edges, gauss(8)[0])
        heights = sample(np.arange(len(times)), times).reshape(times.size, -1)
        times = model.problem.start_time + times.ravel()
        for call, formula, height in zip(calls, formulas, heights.T, strict=True):
            at_peak = height >= height.max() - _AT_THE_PEAK * np.abs(height).max()
            changes = np.diff(1 * at_peak, prepend=0, append=0)
            spans = zip(times[changes[:-1] > 0].tolist(), times[changes[1:] < 0].tolist(), strict=True)
            yield text(call), [formula], tuple(spans)
