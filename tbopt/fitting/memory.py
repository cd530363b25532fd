"""Predictions of a model with delays or a fractional order, which CVODES cannot integrate.

`simulation.memory` runs it instead, with a further state of order 1 that counts each `integral`. The
derivatives are differences of second order, f' = (f(q + h) - f(q - h))/2h, or (4 f(q + h) - 3 f(q) -
f(q + 2h))/2h with h of either sign beside a bound. Runs that differ in no delay, order or break share their
steps, so they cost little more than one, and the integrator's error cancels in their differences.
"""

from collections.abc import Mapping
from dataclasses import replace

import casadi
import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.timeline import Timeline
from tbopt.errors import ProblemError
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Name, Node, rebuilt
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.prediction import ROUGH, Predictor
from tbopt.model import Model, model_of
from tbopt.model.timing import timing_names
from tbopt.problem import Problem
from tbopt.problem.memory import with_formulas_changed
from tbopt.problem.variations import Variations
from tbopt.rewrites.posing import with_counts, with_equations
from tbopt.rewrites.status_quo import with_baselines_defined
from tbopt.simulation.cohort import MOST_WITH_MEMORY
from tbopt.simulation.memory import stepped
from tbopt.simulation.ode import negligible_states
from tbopt.trajectory import Policy

# A trial point is given up after so many steps, and sooner while exploring.
_MOST_STEPS, _MOST_ROUGH_STEPS = 5_000, 500
# Rows are read from the steps' polynomials, whose last term may be this many tolerances. Their error is less.
_RESOLUTION = 100
# A difference on shared steps has only rounding to fear, and this is about the cube root of that.
_SHARED_STEP = 1e-5


def predictor_of(
    model: Model, unknowns: Unknowns, controls: Mapping[str, float], timeline: Timeline
) -> Predictor:
    """The predictor that suits an `observing_model`."""
    kind = MemoryPredictor if has_memory(model, unknowns.names) else Predictor
    return kind(model, unknowns, controls, timeline)


def has_memory(model: Model, names: tuple[str, ...]) -> bool:
    """Whether the model has a memory, or gets one from other values for `names`."""
    return bool(model.memory) or not model.problem.equations.shaping_memory.isdisjoint(names)


def require_no_history(problem: Problem, names: tuple[str, ...]) -> None:
    """Refuse to vary a delay or an order where the problem could only ever take 0 or 1."""
    if problem.equations.history and (varied := problem.equations.shaping_memory.intersection(names)):
        raise ProblemError(
            f"{min(varied)} sets a delay or the order, and [history] cannot lead up to a model with either. "
            "Start the run where the history starts.",
            origin=problem.origin,
        )


class MemoryPredictor(Predictor):
    """Values that the problem cannot take, such as an order above 1, give NaN as a breakdown does."""

    def __init__(
        self, model: Model, unknowns: Unknowns, controls: Mapping[str, float], timeline: Timeline
    ) -> None:
        require_no_history(model.problem, unknowns.names)
        super().__init__(model, unknowns, controls, timeline)
        problem = with_baselines_defined(model.problem, model.problem.controls.keys() - controls.keys())
        problem = with_counts(_with_horizon_written_out(problem))
        self._counting, self._varied = model_of(problem), Variations(problem, unknowns.names)
        levels = np.array([controls[name] for name in problem.controls], float)
        self._policy = Policy.constant(levels, float(self.grid[-1]) or model.durations[1])
        self._counts = slice(len(model.problem.states), len(problem.states))
        shared = timing_names(problem.equations) | problem.equations.shaping_memory
        self._shared = [name for name in problem.parameters if name in shared]
        self._apart = np.isin(
            unknowns.names, list(problem.equations.behind(expression_of(Name(x)) for x in shared))
        )

    def values(self, estimates: Array, tolerance: float) -> Array:
        return np.asarray(self.of_many(estimates[None], tolerance)[0][0])

    def path(self, estimates: Array, tolerance: float) -> Array:
        return np.asarray(self.of_many(estimates[None], tolerance)[1][0])

    def derivatives(self, estimates: Array, tolerance: float) -> Array:
        unknowns, count = self.unknowns, len(estimates)
        # The cube root balances a difference's own error against the integrator's.
        shares = np.where(self._apart, tolerance ** (1 / 3), _SHARED_STEP)
        steps = np.minimum(shares * self._sizes(estimates), unknowns.widths / 3)
        high, low = estimates + steps > unknowns.upper, estimates - steps <= unknowns.lower
        near = np.where(high, -steps, steps)
        far = np.where(high | low, 2 * near, -near)
        points = estimates + np.vstack([np.zeros(count), np.diag(near), np.diag(far)])
        table = np.moveaxis(self.of_many(points, tolerance)[0], 0, -1)
        at_near, at_far = np.split(table[..., 1:] - table[..., :1], 2, axis=-1)
        return np.asarray((at_near * far / near - at_far * near / far) / (far - near))

    def of_many(self, sets: Array, tolerance: float) -> tuple[Array, Array]:
        """The `values`, and the problem's states at the times of `grid`, for each row of estimates."""
        table = np.full((len(sets), len(self._at), len(self.model.outputs.names)), np.nan)
        paths = np.full((len(sets), len(self.grid), self._counts.start), np.nan)
        problems: dict[int, Problem] = {}
        alike: dict[tuple[float, ...], list[int]] = {}
        for index, estimates in enumerate(sets):
            try:
                problems[index] = problem = self._varied(self.unknowns.named(estimates))
            except ProblemError:
                continue
            alike.setdefault(tuple(problem.parameters[name] for name in self._shared), []).append(index)
        size = MOST_WITH_MEMORY
        pending = [group[i : i + size] for group in alike.values() for i in range(0, len(group), size)]
        while pending:
            group = pending.pop()
            if (result := self._together([problems[index] for index in group], tolerance)) is not None:
                table[group], paths[group] = result
            elif half := len(group) // 2:
                # One run that breaks down stops all that share its steps.
                pending += [group[:half], group[half:]]
        return table, paths

    def _together(self, problems: list[Problem], tolerance: float) -> tuple[Array, Array] | None:
        model, policy, runs = self._counting.with_problem(problems[0]), self._policy, len(problems)
        parameters = np.array([list(problem.parameters.values()) for problem in problems], float)
        lines = model.initial[model.memory.columns]
        initial = np.array([[*problem.states.values(), *lines] for problem in problems])
        try:
            edges = model.forcing_edges(policy.horizon, policy.decisions)
        except ProblemError:
            # A trial period near 0 makes more breaks than the limit.
            return None
        floors, most = (
            negligible_states(model, policy),
            _MOST_STEPS if tolerance < ROUGH else _MOST_ROUGH_STEPS,
        )
        steps = stepped(
            model, policy, edges, parameters, initial, floors, tolerance, _RESOLUTION * tolerance, most
        )
        if steps.edges[-1] < policy.horizon:
            return None
        # At a break, a row has what begins there.
        curve, after = steps.curve, self.grid + model.beside(policy.horizon)
        path = curve.in_pieces(curve.piece_of(after), self.grid[:, None]).reshape(len(after), runs, -1)
        path[0], counts = steps.states[0, 0], self._counts
        rows = path[self._at]
        rows[..., counts] = path[self._to][..., counts] - path[self._from][..., counts]
        times, within = (np.repeat(moments[self._at], runs) for moments in (self.grid, after))
        point = model.at(times, rows.reshape(-1, model.nx), policy.decisions, policy.horizon, within)
        observe = model.batch("observed", lambda: [casadi.densify(model.outputs.formulas)])
        values = observe(*point._replace(p=np.tile(parameters, (len(rows), 1))))[0]
        return values.reshape(len(rows), runs, -1).swapaxes(0, 1), path[..., : counts.start].swapaxes(0, 1)

    def _sizes(self, estimates: Array) -> Array:
        """The scale of each estimate. That of a year of the calendar is the length of the run."""
        sizes, start = self.unknowns.sizes(estimates), self.model.problem.start_time
        dated = (start <= estimates) & (estimates <= start + self._policy.horizon)
        return np.where(dated, np.minimum(sizes, self._policy.horizon), sizes)


def _with_horizon_written_out(problem: Problem) -> Problem:
    """A run ends with the data, and that must not change what `horizon` means in the formulas."""

    def written_out(node: Node) -> Node:
        return problem.equations.horizon[1].tree if node == Name("horizon") else rebuilt(node, written_out)

    equations = with_formulas_changed(problem.equations, lambda x: expression_of(written_out(x.tree)))
    return with_equations(replace(problem, equations=equations))
