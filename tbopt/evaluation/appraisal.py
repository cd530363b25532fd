"""How a given policy stands: the limits that it breaks, and what it loses against the optimum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tbopt.checks.candidate import Candidate
from tbopt.checks.changes import too_fast
from tbopt.checks.constraints import Spans, report_constraints
from tbopt.common.arrays import Array
from tbopt.errors import ProblemError, SolveError
from tbopt.model import Model
from tbopt.problem import Problem
from tbopt.simulation.ode import Run
from tbopt.solution import Solution
from tbopt.solving import solve
from tbopt.trajectory.nodes import merge, spread

# A limit that is passed by less than this share of its size is kept. A policy's table has about four digits.
LIMIT_TOLERANCE = 1e-4
# Where a control is compared with its bounds in each piece. At an edge itself, a bound may have jumped.
_NODES = np.linspace(1e-4, 1 - 1e-4, 9)


@dataclass(frozen=True)
class Limit:
    """One constraint under the policy.

    `value` is its left side; for one that holds at all times, at its worst. `violation` is relative, and
    `during` lists when the run is at the limit or beyond it.
    """

    value: float
    violation: float
    kept: bool
    during: Spans = ()


@dataclass(frozen=True)
class Gap:
    """What a policy loses against the optimum; positive is worse."""

    optimal_objective: float
    loss: float
    relative_loss: float


def limits_of(model: Model, run: Run, allowed: float) -> dict[str, Limit]:
    """Each constraint's standing in the run. It is kept if its relative violation is at most `allowed`."""
    with np.errstate(all="ignore"):
        checked = report_constraints(model, Candidate.of_run(model, run), run, np.abs(run.integrals))
    return {
        name: Limit(report.value, report.violation, report.violation <= allowed, report.during)
        for name, report in checked.reports.items()
    }


def broken_in_words(problem: Problem, name: str, limit: Limit) -> str:
    when = ""
    if limit.during:
        span = limit.during[0][0], limit.during[-1][1]
        first, last = (problem._when(t - problem.start_time) for t in span)
        when = f" at t = {first}" if first == last else f" between t = {first} and {last}"
    return f"The run breaks the constraint {name}{when}: its left side reaches {limit.value:.6g}."


def outside_bounds(model: Model, run: Run) -> Iterator[str]:
    """A sentence on each control or decision that leaves its bounds. A baseline is always allowed."""
    problem, edges = model.problem, _edges(model, run)
    times = spread(edges, _NODES).ravel()
    columns = run.policy.on(edges, _NODES).reshape(len(times), -1).T
    controls = {**problem.controls, **problem.decisions}
    for (name, control), values in zip(controls.items(), columns, strict=True):
        lower, upper = np.full((2, len(times)), [[control.lower], [control.upper]])
        if name in problem.controls and problem.equations.varies(problem.equations.controls[name]):
            lower, upper = problem._bounds_at(name, problem.start_time + times)
        excess = np.maximum(lower - values, values - upper)
        size = np.abs(values).max()
        if name in problem.decisions:
            size = min(control.upper - control.lower, size)
        if not _at_baseline(problem, name, times, values) and excess.max() > LIMIT_TOLERANCE * size:
            worst = excess.argmax()
            when = f" at t = {problem._when(times[worst], 3)}" if np.ptp(excess) else ""
            bounds = f"{lower[worst]:g} to {upper[worst]:g}"
            yield f"{name} = {values[worst]:g} lies outside its bounds, {bounds}{when and ','}{when}."


def unheld(model: Model, run: Run) -> Iterator[str]:
    """A sentence on each held control that changes within a period, unless it follows its baseline."""
    edges, horizon = _edges(model, run), run.policy.horizon
    for column, (name, control) in enumerate(model.problem.controls.items()):
        if control.hold and not control.off:
            values = run.policy.on(edges, _NODES)[:, :, column]
            if _at_baseline(model.problem, name, spread(edges, _NODES), values):
                continue
            periods = model.controls.hold_edges(column, horizon)
            # A table's rounded times leave slivers beside the periods' edges.
            wide = np.diff(edges) > LIMIT_TOLERANCE * min(control.hold, horizon)
            held = run.policy((periods[:-1] + periods[1:]) / 2)[:, column]
            period_of_piece = model.controls.period_of(column, (edges[:-1] + edges[1:]) / 2, horizon)
            changes = np.abs(values - held[period_of_piece, None])[wide]
            if (changes > LIMIT_TOLERANCE * np.abs(values).max()).any():
                yield f"{name} changes within a period, though the problem holds it for {control.hold:g}."


def changing_too_fast(model: Model, run: Run) -> Iterator[str]:
    """A sentence on each control that breaks its `max_change`, unless it follows its baseline."""
    edges = _edges(model, run)
    for j in model.controls.changes:
        values = run.policy.on(edges, _NODES)[:, :, j]
        if not _at_baseline(model.problem, model.controls.names[j], spread(edges, _NODES), values):
            yield from filter(None, [too_fast(model, run.policy, j, LIMIT_TOLERANCE)])


def _at_baseline(problem: Problem, name: str, elapsed: Array, values: Array) -> bool:
    baseline = problem._baseline_at(name, problem.start_time + elapsed)
    allowed = LIMIT_TOLERANCE * np.abs(baseline).max() if name in problem.equations.baseline_curves else 0.0
    return bool(np.abs(values - baseline).max() <= allowed)


def _edges(model: Model, run: Run) -> Array:
    """The edges of the run's steps, with the model's breaks and hold periods."""
    horizon = run.policy.horizon
    edges = merge(run.states.edges, model.break_times(horizon, run.policy.decisions))
    return merge(edges, model.controls.period_edges(horizon))


def gap_to_optimum(problem: Problem, optimum: object, objective: float | None) -> Gap:
    """What `objective` loses against `optimum`, which is a solution, or True to solve the problem now."""
    if objective is None:
        raise ProblemError(f"{problem.origin}: a gap to the optimum needs an [objective].")
    if optimum is True:
        try:
            optimum = solve(problem)
        except SolveError as error:
            raise SolveError(f"There is no optimum to measure the gap to. {error}", error.solution) from None
    if not isinstance(optimum, Solution):
        raise ProblemError(f"gap must be True, False or a Solution, not {optimum!r}.")
    if optimum.problem != problem or not optimum.status.verified:
        raise ProblemError("gap takes a verified solution of this very problem, or True to solve it now.")
    loss = (objective - optimum.objective) * (-1 if problem.equations.maximize else 1)
    return Gap(optimum.objective, loss, loss / abs(optimum.objective) if optimum.objective else math.nan)
