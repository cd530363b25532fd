"""The refinement rule: from a mesh's errors to a finer mesh.

Cutting an interval into n parts divides its error e by n^p, where p is the local order. The fewest intervals
that bring the total down to a goal leave the same error in each new one, which is the principle of
equidistribution (de Boor 1978). With that error called the level,

    n = ceil((e / level)^(1 / (p + 1))),   and the level is the highest at which the sum of e / n^p <= goal.

Here e, in units of the target, is the sum of the estimates of `error_estimate` for the objective, the
optimality, the costates and, once the costates are fair, the controls and the breaks. Whatever the checks
show beyond those is shared out by the states' estimate. An interval in which a smooth control meets a bound
gets an edge there, and its e is divided by 30. Then

    goal = max(0.15, sum of e / 300),  with 1e5 for 300 if there is no junction,
    p = degree + 1 and n <= 4,  but at a junction p = 2 and n <= 6.

A junction is where a control in Bernstein form meets a bound, or a constraint starts to bind. Arrays are
(intervals,). The constants are our own, and were found by trial on the benchmarks.
"""

from dataclasses import dataclass, replace

import numpy as np

from tbopt.checks import Verdict
from tbopt.checks.constraints import path_violations
from tbopt.common.arrays import Array, Mask, midpoints
from tbopt.direct.adaptation.echoes import mirrored
from tbopt.direct.adaptation.error_estimate import ErrorEstimate, scaled_to
from tbopt.direct.adaptation.round import Round
from tbopt.direct.nlp.collocation import Collocation
from tbopt.direct.nlp.mesh import Form, Mesh, clear_of
from tbopt.model import Model
from tbopt.simulation.ode import Run
from tbopt.trajectory.nodes import merge, subdivide


@dataclass(frozen=True)
class _Tuning:
    """The constants of the rule."""

    # Go this far below each limit, so that one more mesh is usually the last.
    goal: float = 0.15
    # One round lowers the error by at most this factor, with junctions and without. Far from the target, the
    # smaller errors may only be caused by the worst one.
    most_gain: float = 300
    most_smooth_gain: float = 1e5
    # At a junction the error falls with the square of the length, so it takes more parts.
    junction_order: int = 2
    most_parts: int = 4
    most_parts_at_a_junction: int = 6
    # The levels that are tried, from the whole goal down to this share of an even part of it.
    levels: int = 32
    lowest_level: float = 0.1
    # The controls' error is measured by the costates, and means nothing while theirs is this many targets.
    poor_costates: float = 100
    # A check that has used this share of its limit is attended to.
    noticeable: float = 0.5
    # An edge on a corner divides its interval's error by about this, without any further cut.
    gain_at_a_corner: float = 30
    # Where the rule would cut nothing although a check fails, the intervals above this quantile are halved.
    worst_quantile: float = 0.8
    # Two intervals are joined if that leaves this share of an even part of the goal.
    idle: float = 0.3
    # For that, the states' local error is divided by this, since it overstates its effect.
    states_overstate: float = 1e3


_TUNING = _Tuning()
# No interval is cut below this share of the horizon, nor at a corner within this share of its ends.
_SHORTEST_INTERVAL, _NEAR_AN_EDGE = 1e-10, 1e-3
# As shares of a control's size: this near to a bound is on it, and a second difference this large is a bend.
_ON_A_BOUND, _BEND = 1e-4, 0.05


def refine(
    original: Model, errors: ErrorEstimate, verdict: Verdict, *, prune: bool, stalled: bool = False
) -> Mesh:
    """Make a finer mesh. With `prune`, as along a scan, edges that no longer serve are removed.

    If the rounds have `stalled`, the errors do not arise where the residual shows them.
    """
    solved, mesh = errors.solved, errors.solved.mesh
    verdict, overshoot = verdict.at(errors.target), np.zeros(mesh.intervals)
    if verdict.run is not None and _used(verdict, "constraints") > _TUNING.noticeable:
        overshoot = _path_overshoot(original, solved, verdict.run) / errors.target
    total = _total_error(errors, verdict, overshoot, stalled)
    corners = _corners(solved, total)
    # Along a scan the corner will move on, and the mesh should last a while.
    total[mesh.interval_of(corners)] /= 1 if prune else _TUNING.gain_at_a_corner
    total, junctions = (
        mirrored(errors.model, mesh, total),
        _junctions(errors.model, solved, errors.control_sizes),
    )
    parts = equidistributed(total, mesh.degree + 1, junctions)
    parts = np.maximum(parts, _parts_for_limits(overshoot, mesh.degree))
    if parts.max() == 1 and not len(corners):
        parts[total >= np.quantile(total, _TUNING.worst_quantile)] = 2
    parts[mesh.widths < _SHORTEST_INTERVAL * mesh.horizon] = 1
    edges = subdivide(mesh.edges, parts)
    if prune:
        edges = np.setdiff1d(edges, _idle_edges(solved, total + errors.states / _TUNING.states_overstate))
    rough = junctions & (parts > 1) & mesh.scheme.switching.any()
    beside = edges[rough[mesh.interval_of(edges)] | np.isin(edges, mesh.edges[1:][rough])]
    finer = mesh.with_edges(np.append(clear_of(edges, corners), corners))
    return finer.with_echoes(errors.model, np.append(beside, corners))


def equidistributed(errors: Array, smooth_order: int, junctions: Mask) -> Array:
    """Find the fewest parts for each interval that bring the sum of the errors down to the goal."""
    order = np.where(junctions, _TUNING.junction_order, smooth_order)
    most = np.where(junctions, _TUNING.most_parts_at_a_junction, _TUNING.most_parts)
    most_gain = _TUNING.most_gain if junctions.any() else _TUNING.most_smooth_gain
    goal = max(_TUNING.goal, errors.sum() / most_gain)
    levels = goal * np.geomspace(1, _TUNING.lowest_level / len(errors), _TUNING.levels)[:, None]
    parts = np.clip(np.ceil((errors / levels) ** (1 / (order + 1))), 1, most)
    # What is left in an interval that has its most parts must wait for the next round.
    left = np.where(parts < most, errors / parts**order, 0.0).sum(axis=1)
    enough = np.append(left[:-1] <= goal, True)
    return np.asarray(parts[enough.argmax()])


def _used(verdict: Verdict, name: str) -> float:
    """Express a check's value as a share of its limit."""
    return verdict.checks[name].value / verdict.checks[name].limit if name in verdict.checks else 0.0


def _total_error(errors: ErrorEstimate, verdict: Verdict, overshoot: Array, stalled: bool) -> Array:
    """Sum up e. The checks tell how large an error is, and the estimates only where it comes from.

    What a check shows beyond the estimates is put down to the local errors of the states.
    """
    estimates = [errors.objective, errors.optimality, errors.costates]
    if errors.costates.sum() < _TUNING.poor_costates:
        estimates += [errors.controls, errors.breaks]
    if verdict.run is None:
        return np.asarray(np.sum(estimates, axis=0))
    explained = 0.0 if stalled else errors.optimality.sum() + errors.costates.sum()
    unexplained = [_used(verdict, "states"), _used(verdict, "pontryagin") - explained]
    if (missed := _used(verdict, "resimulation")) > 1:
        estimates[0] = scaled_to(errors.objective, max(errors.objective.sum(), missed))
        unexplained.append(missed - errors.objective.sum())
    if (broken := _used(verdict, "constraints")) > _TUNING.noticeable:
        model, target, reports = errors.model, errors.target, verdict.constraints
        unexplained += [reports[name].violation / target for name in model.end.names]
        # A limit that the program lacks is broken by no fault of the mesh.
        lacking = np.array(model.path.names)[~errors.solved.mesh.scheme.enforced]
        if not any(reports[name].violation > target for name in lacking):
            unexplained.append(broken - overshoot.max() / _TUNING.noticeable)
    if max(unexplained) > _TUNING.noticeable:
        estimates.append(scaled_to(errors.states, max(unexplained)))
    return np.asarray(np.sum(estimates, axis=0))


def _parts_for_limits(overshoot: Array, degree: int) -> Array:
    """Find the parts with which a limit holds in each interval, where its overshoot falls as n^-degree."""
    parts = np.clip(np.ceil((overshoot / _TUNING.goal) ** (1 / degree)), 2, _TUNING.most_parts)
    least = max(_TUNING.goal / _TUNING.noticeable, overshoot.max() / _TUNING.most_gain)
    return np.where(overshoot > least, parts, 1)


def enforcing(mesh: Mesh, original: Model, last: Round) -> Mesh:
    """Put the limits that the last round broke into the scheme of `mesh`."""
    enforced = mesh.scheme.enforced.copy()
    for i, name in enumerate(original.path.names if last.verdict.run else ()):
        enforced[i] |= last.verdict.constraints[name].violation > last.solver.target
    return replace(mesh, scheme=replace(mesh.scheme, enforced=enforced))


def _junctions(model: Model, solved: Collocation, sizes: Array) -> Mask:
    """Mark the intervals in which a control meets a bound or bends, or a limit's multiplier is rough."""
    mesh, candidate = solved.mesh, solved.candidate
    rough = mesh.scheme.in_form(model, Form.BERNSTEIN)
    junctions = np.zeros(mesh.intervals, bool)
    if rough.any():
        values, (lower, upper) = solved.coefficients, model.controls.bounds
        on_bound = np.minimum(values - lower, upper - values) < _ON_A_BOUND * sizes
        bends = np.abs(np.diff(values, 2, axis=1)).max(axis=1, initial=0.0) > _BEND * sizes
        junctions = (((on_bound.any(axis=1) & ~on_bound.all(axis=1)) | bends) & rough).any(axis=1)
    if candidate.path_multipliers is not None:
        junctions[mesh.interval_of(np.setdiff1d(candidate.path_multipliers.edges, mesh.edges))] = True
    return junctions


def _idle_edges(solved: Collocation, errors: Array) -> Array:
    """Find edges, no two of them neighbours, whose intervals would have a negligible error if joined."""
    mesh, widths = solved.mesh, solved.mesh.widths
    # Joining must be safe, so the error is taken to grow at the highest order that it can have.
    growth = ((widths[1:] + widths[:-1]) / np.maximum(widths[1:], widths[:-1])) ** (2 * mesh.degree + 1)
    curve = solved.candidate.policy.curve
    level = curve.level[curve.piece_of(mesh.middles)]
    joined = (errors[1:] + errors[:-1]) * growth
    idle = (joined < _TUNING.idle * _TUNING.goal / mesh.intervals) & (level[1:] == level[:-1]).all(axis=1)
    for i in range(1, len(idle)):
        idle[i] &= not idle[i - 1]
    return np.asarray(mesh.edges[1:-1][idle])


def _corners(solved: Collocation, errors: Array) -> Array:
    """Find the times at which a control meets a bound inside an interval whose error counts."""
    mesh, corners = solved.mesh, solved.corners
    home = mesh.interval_of(corners)
    room = np.minimum(corners - mesh.edges[home], mesh.edges[home + 1] - corners) / mesh.widths[home]
    corners = corners[(errors[home] > _TUNING.goal / mesh.intervals) & (room > _NEAR_AN_EDGE)]
    return merge(mesh.edges[[0, -1]], corners)[1:-1]


def _path_overshoot(model: Model, solved: Collocation, run: Run) -> Array:
    """Find each interval's largest relative violation that is not due to the drift from earlier ones."""
    mesh, overshoot = solved.mesh, np.zeros(solved.mesh.intervals)
    enforced = mesh.scheme.enforced[: len(model.path)]
    if enforced.any():
        edges, coefficients = run.states.edges, run.states.coefficients.copy()
        home = mesh.interval_of(midpoints(edges))
        coefficients[:, 0] -= (run.states(mesh.edges[:-1]) - solved.candidate.states(mesh.edges[:-1]))[home]
        undrifted = replace(run, states=replace(run.states, coefficients=coefficients))
        by_piece = path_violations(model, undrifted)[0][:, enforced].max(axis=1)
        np.maximum.at(overshoot, home, np.fmin(by_piece, 1.0))
    return overshoot
