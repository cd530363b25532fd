"""Where a mesh is too coarse, and a finer one."""

from dataclasses import dataclass, replace

import numpy as np

from tbopt.checks import Verdict
from tbopt.checks.constraints import path_violations
from tbopt.checks.improvement import improvement
from tbopt.checks.residuals import Residuals
from tbopt.direct.mesh import Form, Mesh, clear_of
from tbopt.direct.scaling import growth_ahead
from tbopt.direct.translation import Collocation
from tbopt.model import Array, Model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.simulation.ode import Run
from tbopt.trajectory.nodes import merge, subdivide

# Aim this far below each limit, so that one more mesh is usually the last.
_AIM = 0.15
_MOST_PARTS = 4


@dataclass(frozen=True, eq=False)
class Errors:
    """Each interval's share of several errors, as multiples of what the tolerance allows.

    `objective` is its effect on the re-run's objective, `optimality` its Pontryagin residual, `controls` its
    share of the controls' mean square error, `states` its local error, and `costates` the part of
    the residual that is due to its costates' error. `predicted_miss` is the signed sum behind `objective`.
    """

    predicted_miss: float
    objective: Array
    optimality: Array
    controls: Array
    states: Array
    costates: Array


def local_errors(
    model: Model, solved: Collocation, measured: Residuals, sizes: Array, tolerance: float
) -> Errors:
    mesh, candidate = solved.mesh, solved.candidate
    weights = measured.weights[:, :, None]
    firsts = np.searchsorted(
        mesh.interval_of((measured.edges[:-1] + measured.edges[1:]) / 2), np.arange(mesh.intervals)
    )

    def by_interval(values: Array) -> Array:
        return np.add.reduceat(values.sum(axis=1), np.minimum(firsts, len(values) - 1))

    allowed = tolerance * measured.objective_scale
    # To first order, a defect in the dynamics moves the objective by itself times the costate.
    priced_defects = (measured.costates * measured.state_defects).sum(axis=2)
    missed = by_interval((measured.running + priced_defects) * measured.weights) - solved.costs
    missed_integrals = by_interval(measured.integrands * weights) - solved.integrals
    missed += missed_integrals @ measured.integral_prices

    # A fast state forgets most of a defect before the interval ends.
    damped = weights / (1 + measured.stiffness * np.diff(measured.edges)[:, None, None])
    state_sizes = measured.state_sizes
    integral_sizes = np.abs(measured.integrands * weights).sum(axis=(0, 1)) + 1e-300
    defects = by_interval(measured.state_defects * damped) / state_sizes
    defects *= growth_ahead(candidate.states(mesh.edges), model.initial)
    states = np.hstack([defects, missed_integrals / integral_sizes])
    costates = by_interval(measured.costate_defects * damped) * state_sizes

    gain = measured.gain
    if measured.suboptimality > tolerance:
        # What the method's own costates do not show comes from their error, which arose elsewhere.
        own = replace(measured.points, costates=candidate.costates(measured.points.times))
        gain = np.minimum(gain, improvement(model, own)[0].reshape(gain.shape))
    costates = _scaled_to(
        np.nan_to_num(np.abs(costates).sum(axis=1)), 2 * (measured.gain - gain).sum() / allowed
    )

    smooth = (mesh.forms == Form.NODAL).all(axis=0) | (mesh.forms == Form.HELD).all(axis=0)
    smooth &= ~Hamiltonian.of(model).linear
    ranges = np.where(np.isfinite(model.upper - model.lower), model.upper - model.lower, 0.0)
    steps = np.where(smooth, measured.steps / np.maximum(sizes, 1e-2 * ranges), 0.0) ** 2
    errors = (
        np.abs(missed) / allowed,
        by_interval(2 * gain + measured.slackness) / allowed,
        by_interval(steps * weights).max(axis=1) / (candidate.policy.horizon * tolerance),
        np.abs(states).max(axis=1) / tolerance,
        costates,
    )
    return Errors(float(abs(missed.sum()) / allowed), *(np.fmin(e, 1e30) for e in errors))


def refine(
    model: Model,
    solved: Collocation,
    errors: Errors,
    verdict: Verdict | None,
    tolerance: float,
    *,
    polish: bool,
    prune: bool = False,
) -> Mesh:
    """A finer mesh. With `polish`, it also serves controls that are too flat for the checks to feel.

    With `prune`, edges that no longer serve are removed.
    """
    mesh = solved.mesh
    shares = [errors.objective, errors.optimality, errors.costates]
    if polish and errors.costates.sum() < 100:
        shares.append(errors.controls)

    parts = np.ones(mesh.intervals)
    if verdict is not None and verdict.run is not None:
        # The checks tell how large an error is, and the local errors only where it comes from.
        ratio = {name: check.value / check.limit for name, check in verdict.checks.items() if check.limit}
        unexplained = [
            ratio.get("states", 0.0),
            ratio.get("pontryagin", 0.0) - errors.optimality.sum() - errors.costates.sum(),
        ]
        if ratio["resimulation"] > 1:
            shares[0] = _scaled_to(errors.objective, max(errors.objective.sum(), ratio["resimulation"]))
            unexplained.append(ratio["resimulation"] - errors.objective.sum())
        overshoot = _path_overshoot(model, solved, verdict.run) / tolerance
        if ratio.get("constraints", 0.0) > 1:
            parts = np.where(overshoot > 0.3, np.clip(np.ceil(1.5 * overshoot ** (1 / 3)), 2, 6), 1)
            broken_ends = [verdict.constraints[name].violation / tolerance for name in model.end.names]
            unexplained += [ratio["constraints"] - 2 * overshoot.max(), *broken_ends]
        if max(unexplained) > 0.5:
            shares.append(_scaled_to(errors.states, max(unexplained)))

    total = np.sum(shares, axis=0)
    corners = _corners(solved, total)
    # An edge on a corner removes most of an interval's error without any further splitting.
    # Along a scan the corner will move on, though, and the mesh should last a while.
    total[mesh.interval_of(corners)] /= 1 if prune else 30
    parts = np.maximum(parts, _parts(total, mesh.degree + 1))
    if parts.max() == 1 and not len(corners):
        parts[total >= np.median(total)] = 2
    parts[np.diff(mesh.edges) < 1e-10 * mesh.edges[-1]] = 1
    edges = subdivide(mesh.edges, parts)
    if prune:
        edges = np.setdiff1d(edges, _idle_edges(solved, np.sum(shares, axis=0) + errors.states / 1e3))
    return mesh.with_edges(np.append(clear_of(edges, corners), corners))


def _idle_edges(solved: Collocation, errors: Array) -> Array:
    """Edges, no two of them neighbours, whose intervals would still have a negligible error if joined."""
    mesh, widths = solved.mesh, np.diff(solved.mesh.edges)
    growth = ((widths[1:] + widths[:-1]) / np.maximum(widths[1:], widths[:-1])) ** (2 * mesh.degree + 1)
    curve = solved.candidate.policy.curve
    level = curve.level[curve.piece_of(mesh.middles)]
    idle = ((errors[1:] + errors[:-1]) * growth < 0.3 * _AIM / mesh.intervals) & (
        level[1:] == level[:-1]
    ).all(axis=1)
    for i in range(1, len(idle)):
        idle[i] &= not idle[i - 1]
    return np.asarray(mesh.edges[1:-1][idle])


def _scaled_to(shape: Array, total: float) -> Array:
    return np.asarray(shape * (min(total, 1e9) / shape.sum())) if shape.sum() > 0 else shape


def _parts(errors: Array, order: int) -> Array:
    """The fewest parts for each interval that bring the sum of the errors down to the aim."""
    levels = _AIM * np.geomspace(1, 0.3 / len(errors), 24)[:, None]
    # Far from the tolerance, mend the worst first: the rest may be nothing but its echo.
    levels = np.maximum(levels, 0.01 * errors.max() / _MOST_PARTS**order)
    parts = np.maximum(np.ceil((errors / levels) ** (1 / (order + 1))), 1)
    enough = np.append((errors / parts**order).sum(axis=1)[:-1] <= _AIM, True)
    return np.asarray(np.minimum(parts[np.argmax(enough)], _MOST_PARTS))


def _corners(solved: Collocation, errors: Array) -> Array:
    """The times at which a control meets a bound inside an interval whose error counts."""
    mesh = solved.mesh
    corners = solved.corners
    home = mesh.interval_of(corners)
    room = np.minimum(corners - mesh.edges[home], mesh.edges[home + 1] - corners) / np.diff(mesh.edges)[home]
    corners = corners[(errors[home] > _AIM / mesh.intervals) & (room > 1e-3)]
    return merge(mesh.edges[[0, -1]], corners)[1:-1]


def _path_overshoot(model: Model, solved: Collocation, run: Run) -> Array:
    """By interval, the largest relative violation that is not due to the drift from earlier ones."""
    mesh, overshoot = solved.mesh, np.zeros(solved.mesh.intervals)
    if len(model.path):
        edges, coefficients = run.states.edges, run.states.coefficients.copy()
        home = mesh.interval_of((edges[:-1] + edges[1:]) / 2)
        coefficients[:, 0] -= (run.states(mesh.edges[:-1]) - solved.candidate.states(mesh.edges[:-1]))[home]
        undrifted = replace(run, states=replace(run.states, coefficients=coefficients))
        np.maximum.at(overshoot, home, np.fmin(path_violations(model, undrifted)[0].max(axis=1), 1.0))
    return overshoot
