"""Telling constraints that cannot be met from a solve that merely failed, and naming them.

The elastic program lets each constraint g <= 0 be broken by a slack s >= 0, and minimises those:

    minimise  the mean over time of the path slacks + the sum of the end slacks,   subject to  g <= s.

If that is 0, its solution is a feasible start. If not, the constraints with multipliers are those to blame.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi
import numpy as np

from tbopt.checks import Candidate
from tbopt.checks.scales import end_values, path_values
from tbopt.common.deadline import Deadline
from tbopt.direct.adaptation.first_mesh import first_mesh, too_large
from tbopt.direct.adaptation.refinement_loop import FIRST_TARGET
from tbopt.direct.adaptation.round import Task
from tbopt.direct.guess import Guess, without_costates
from tbopt.direct.nlp.collocation import to_collocation
from tbopt.direct.nlp.ipopt_options import Preset
from tbopt.direct.nlp.mesh import Mesh, Scheme
from tbopt.method import GUESS_DEGREE
from tbopt.model import Model
from tbopt.simulation.breakdown import describe_point
from tbopt.text.suggestions import listing
from tbopt.trajectory.nodes import chebyshev, spread, subdivide

# A violation is the problem's own, and not the mesh's, if this share of it survives halving each interval.
_SURVIVING_SHARE, _HALVINGS = 0.9, 3
# IPOPT leaves slacks up to this size where there should be none.
_NO_SLACK = 1e-7
# A constraint is to blame if its multiplier is at least this share of the largest.
_TO_BLAME = 1e-4
# The elastic solution is only a start, and is read to this tolerance.
_START_TOLERANCE = 1e-3
# Where each piece of a guess is looked at. Its start is the end of the piece before.
_PROBES = chebyshev(GUESS_DEGREE)[1:]


class Feasibility(NamedTuple):
    """A `guess` that meets the constraints, or a sentence on those that are `impossible`, or neither."""

    guess: Guess | None = None
    impossible: str = ""


@dataclass(frozen=True, eq=False)
class _Nearest:
    """The least violation on a mesh, where it is reached, and each constraint to blame with its own."""

    violation: float
    mesh: Mesh
    guess: Guess
    involved: dict[str, float]


def broken_at_start(model: Model, tolerance: float) -> str:
    """Name a constraint that the initial state breaks whatever the controls do, if there is one."""
    if not len(model.path) or model.duration is None or model.decided_states.any():
        return ""
    start = model.at(np.zeros(1), model.initial, model.controls.rest, model.duration)
    (left,), (excess,), scale = path_values(model, start)
    steered = (
        model.path.involving(~model.controls.jumpless)
        | model.path.depending_on(model.path.decisions)
        | model.breaks.moving.any()
    )
    broken = ~steered & (model.path.violation(excess) > tolerance * scale)
    if not broken.any():
        return ""
    first = int(np.argmax(broken))
    tied = (model.path.involves[first] & model.controls.jumpless).any()
    remedy = "the baselines, at which controls with a max_change start" if tied else "the initial values"
    return (
        f"The constraint {_quoted(model, model.path.names[first])} is broken at t = "
        f"{model.problem._when(0)}, where its left "
        f"side is {left[first]:.6g}. Change its limit or {remedy}."
    )


def least_violation(task: Task, guesses: Iterable[Guess], scheme: Scheme, deadline: Deadline) -> Feasibility:
    """Find out whether the constraints can be met.

    A coarse mesh or a poor start can make a sound problem look infeasible. So the verdict stands only if
    the least violation survives finer meshes and other starts.
    """
    nearest: _Nearest | None = None
    for guess in guesses:
        mesh = first_mesh(task.model, replace(task.settings, mesh=None), scheme, guess, finer=2)
        reached = _minimise_violation(task, mesh, guess, deadline)
        if reached is not None and not reached.involved:
            return Feasibility(reached.guess)
        if reached is not None and (nearest is None or reached.violation < nearest.violation):
            nearest = reached
    if nearest is None:
        return Feasibility()
    for _ in range(_HALVINGS):
        halved = nearest.mesh.with_edges(subdivide(nearest.mesh.edges, np.full(nearest.mesh.intervals, 2)))
        before, nearest = nearest.violation, _minimise_violation(task, halved, nearest.guess, deadline)
        if nearest is None:
            break
        if not nearest.involved:
            return Feasibility(nearest.guess)
        # A moving break that another knot has stopped might yet do better beyond it.
        if nearest.violation > _SURVIVING_SHARE * before and not _stopped(task.model, nearest):
            return Feasibility(impossible=_blame(task.model, nearest.guess.candidate, nearest.involved))
    return Feasibility()


def _stopped(model: Model, nearest: _Nearest) -> bool:
    """Whether a decision inside its bounds moves a break, on a mesh with fixed knots that it cannot pass."""
    values, controls = nearest.guess.candidate.policy.decisions, model.controls
    room = np.minimum(values - controls.lower, controls.upper - values) > _START_TOLERANCE * controls.widths
    inner_knots = len(nearest.mesh.knots) > 2 + (nearest.mesh.events >= 0).sum()
    return bool(model.breaks.moving.any() and inner_knots and (room & controls.decided).any())


def _minimise_violation(task: Task, mesh: Mesh, guess: Guess, deadline: Deadline) -> _Nearest | None:
    """Solve the elastic program on one mesh; None if IPOPT fails."""
    if deadline.passed or too_large(task.model, mesh):
        return None
    model = task.model
    mesh = mesh.following(model, guess.candidate.policy)
    elastic = task.prepare(mesh, guess, FIRST_TARGET, Preset.SAFEGUARDED, elastic=True)
    result = task.run_ipopt(elastic, deadline)
    if not result.converged:
        return None
    program = elastic.solver.transcription
    breaches = np.zeros(program.rows)
    breaches[program.breakable_rows] = result.iterate.variables[program.breaches].sum(axis=0)
    worst = np.append(breaches[program.path_rows].max(axis=(0, 1)), breaches[program.end_rows])
    solved = to_collocation(model, program, result.iterate, _START_TOLERANCE)
    candidate, times = solved.candidate, solved.mesh.times.ravel()
    # The rows ask for a little more than the constraints do, and that is no reason to call them infeasible.
    point = solved.mesh.points(model, solved.states, candidate.policy(times, from_left=True))
    _, excess, scale = path_values(model, point)
    seen = model.path.violation(excess).max(axis=0) / scale
    worst[: len(seen)] = np.minimum(worst[: len(seen)], np.maximum(seen, 0.0))
    np.maximum.at(worst, program.opened[1], breaches[program.opening_rows])
    multipliers = np.abs(result.iterate.row_multipliers)
    totals = np.append(multipliers[program.path_rows].sum(axis=(0, 1)), multipliers[program.end_rows])
    np.add.at(totals, program.opened[1], multipliers[program.opening_rows])
    names = (*model.path.names, *model.end.names)
    # A constraint that repeats a bound shares its multiplier, without being to blame.
    like_bounds = model.path.on_controls_alone & (model.path.involves.sum(axis=1) == 1)
    innocent = np.append(like_bounds, np.zeros(len(model.end), bool)) & (worst <= _NO_SLACK)
    blamed = (totals > _TO_BLAME * totals.max()) & ~innocent
    blamed &= worst.max() > max(task.settings.tolerance, _NO_SLACK)
    involved = {names[i]: worst[i] for i in np.flatnonzero(blamed)}
    # The elastic program's multipliers are for the violation, and would mislead the real one.
    nearest = without_costates(
        model, candidate.policy, candidate.states, candidate.integrals, guess.control_sizes
    )
    return _Nearest(float(worst.max()), solved.mesh, nearest, involved)


def _blame(model: Model, nearest: Candidate, involved: dict[str, float]) -> str:
    """Say which constraints cannot be met, and how near the policy comes."""
    name, *others = sorted(involved, key=involved.__getitem__, reverse=True)
    if name in model.end.names:
        sizes = np.append(nearest.states.sizes(), np.abs(nearest.integrals))
        left = end_values(model, nearest.ending(model), nearest.integrals, sizes)[0]
        reached = f"{left[0, model.end.names.index(name)]:.6g}"
    else:
        times, i = spread(nearest.states.edges, _PROBES).ravel(), model.path.names.index(name)
        left, excess, _ = path_values(model, nearest.at(model, times, from_left=True))
        worst = np.argmax(model.path.violation(excess)[:, i])
        reached = f"{left[worst, i]:.6g} at t = {model.problem._when(times[worst])}"
    together = f" together with {listing(_quoted(model, other) for other in others)}" if others else ""
    return (
        f"The constraint {_quoted(model, name)} cannot be met{together}: under the policy that comes "
        f"nearest, its left side is {reached}. Relax it, or widen the controls' bounds"
        f"{' or their max_change' if model.controls.changes else ''}."
    )


def _quoted(model: Model, name: str) -> str:
    rule = model.problem.equations.constraints[name]
    return f"{name} ({rule.left.text.strip()} {rule.relation} {rule.right.text.strip()})"


def undefined_derivative(model: Model, guess: Candidate) -> str:
    """Name an equation with no finite slope along the guess, of which IPOPT would give only the row."""
    keys = [*(f"dynamics.{name}" for name in model.state_names), "objective.running"]
    keys += [f"constraints.{name}" for name in model.path.names]
    formulas = casadi.vcat([model.dynamics, model.running, model.path.excess])
    slopes = model.batch("all_slopes", lambda: [casadi.jacobian(formulas, model.point.variables)])
    times = spread(guess.states.edges, _PROBES).ravel()
    point = guess.at(model, times)
    points, entries = np.nonzero(~np.isfinite(slopes(*point)[0]))
    if not len(points):
        return ""
    row, column = (indices[entries[0]] for indices in slopes.pattern(0))
    first, names = points[0], (*model.state_names, *model.controls.names)
    return (
        f"The derivative of {keys[row]} by {names[column]} is NaN or infinite at t = "
        f"{model.problem._when(times[first], 6)}, "
        f"where {describe_point(model, point.x[first], point.u[first])}. "
        "Look for a root or a fractional power of 0, and add a small constant under it."
    )
