"""From the controls' values at the collocation points to a policy that is good between them too.

Corners. A polynomial cannot turn the corner at which a control meets a bound. But the control that the
Hamiltonian H would choose without bounds is smooth, and where H is quadratic one Newton step gives it:

    v = u - (dH/du) / (d2H/du2),     policy = the polynomial through v, cut off at the bounds.

This is the control law of the sweep, applied once. Arrays are (intervals, points, columns).

Constraints. The program limits a polynomial through each constraint's excess at the points. Where a control
is steep, the excess strays from that polynomial by the order of the interval's length. Projecting the policy
back costs no further solve, and changes the objective only by the square of that. At each time, the controls
u take Newton steps onto each broken constraint g in turn, with D their sizes:

    u <- u - g * D^2 g_u / (g_u . D^2 g_u),   cut off at the bounds.
"""

import numpy as np

from tbopt.checks.scales import path_values
from tbopt.common.arrays import Array, Mask, finite_or_zero
from tbopt.direct.nlp.mesh import Mesh
from tbopt.model import Model, Point
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.trajectory import Piecewise, Policy, Trajectory
from tbopt.trajectory.nodes import chebyshev, radau, spread, subdivide

# The barrier leaves a control about this far from a bound on which it presses, as a share of its size.
_BARRIER_GAP = 1e-6
# Newton's step may undo the barrier's push up to this share of a control's size, which the objective feels
# only squared. An end constraint feels it in full, so there the limit is the tolerance over `_END_MARGIN`.
_MOST_STEP, _END_MARGIN = 1e-2, 30
# Below the mean width over this, the barrier pushes harder, and undoing that moves the states less.
_NARROW_FACTOR = 3
# A jump between two intervals below this share of a control's size is the mesh's doing, and is closed. At a
# knot a jump may be real, so only `_AT_A_KNOT` of that is closed.
_SPURIOUS_JUMP, _AT_A_KNOT = 0.02, 1e-2
# An interval this much narrower than the next is too short to say where that one starts.
_SLIVER_RATIO = 0.02

# A piece that still breaks a limit is cut into this many parts, up to this many times over, which shortens it
# by a factor of a million. Beyond `_MOST_NEW_PIECES`, a finer mesh is the cheaper remedy.
_PARTS, _MOST_LEVELS, _MOST_NEW_PIECES = 6, 8, 2_000
# Pieces below this share of the horizon are not cut again, as rounding would blur their nodes.
_SHORTEST_PIECE = 1e-11
# Passes over all constraints, which end early once no control moves by more than this share of its size.
_MOST_PASSES, _LEAST_MOVE = 12, 1e-13
# Where each piece is sampled: at four times as many places as its polynomial has coefficients.
_PROBES = chebyshev(16)


def nodal_controls(
    model: Model,
    mesh: Mesh,
    sizes: Array,
    states: Array,
    controls: Array,
    costates: Array,
    multipliers: Array,
    first_costate: Array,
    tolerance: float,
) -> Array:
    """(intervals, 1 + points, controls): values at each start and point, through which the policy passes.

    `multipliers` are the Hamiltonian's, the same at all points.
    """
    nodes, horizon = radau(mesh.degree)[0], mesh.horizon
    by_control = Hamiltonian.of(model).by_control
    point = mesh.points(model, states, controls)
    slope, curvature = (a.reshape(controls.shape) for a in by_control(*point, costates, multipliers)[1:])
    gap = sizes * (tolerance / _END_MARGIN if len(model.end) else _BARRIER_GAP)
    leeway = np.maximum(_NARROW_FACTOR * mesh.widths.mean() / mesh.widths, 1.0)[:, None, None]
    longest = leeway * (gap if len(model.end) else _MOST_STEP * sizes)
    law = _unbounded(model, controls, slope, curvature, longest)
    smooth = np.asarray(np.isfinite(law).all(axis=1))
    if not (quadratic := Hamiltonian.of(model).quadratic).all():
        smooth &= quadratic | ~_swings_back(model, mesh, law)
    values = np.where(smooth[:, None], law, _snapped(model, controls, gap))

    starts = Piecewise.through(mesh.edges, nodes, values).at_nodes(np.zeros(1))[:, 0]
    spurious = _SPURIOUS_JUMP * np.maximum(sizes, np.ptp(values[1:], axis=1))
    spurious[np.isin(mesh.edges[1:-1], mesh.knots)] *= _AT_A_KNOT
    # Values beyond a bound only make sense between two intervals that both extend there.
    ends = np.where(smooth[1:], values[:-1, -1], model.controls.clip(values[:-1, -1]))
    inside = (starts[1:] > model.controls.lower) & (starts[1:] < model.controls.upper)
    wide = (mesh.widths[:-1] > _SLIVER_RATIO * mesh.widths[1:])[:, None]
    comparable = smooth[:-1] | (wide & (~smooth[1:] | inside))
    # A control follows a discontinuity of the model, however small.
    comparable &= ~np.isin(mesh.edges[1:-1], model.break_times(horizon, controls[0, 0]))[:, None]
    joined = comparable & (np.abs(starts[1:] - ends) < spurious)
    starts[1:] = np.where(joined, ends, starts[1:])

    # No collocation point lies at t = 0, but the state and the costate are at their best there.
    first = model.controls.clip(starts[0])
    point = model.at(np.zeros(1), model.start(first), first, horizon)
    _, (slope,), (curvature,) = by_control(*point, first_costate, multipliers)
    law = first - slope / curvature
    agrees = np.abs(law - starts[0]) < _SPURIOUS_JUMP * np.maximum(sizes, np.ptp(values[0], axis=0))
    starts[0] = np.where(smooth[0] & (curvature > 0) & agrees, law, starts[0])
    return np.concatenate([starts[:, None], values], axis=1)


def _swings_back(model: Model, mesh: Mesh, law: Array) -> Mask:
    """(intervals, controls): where all points lie beyond one bound, and the polynomial through them does not.

    Newton's step grows without limit as the curvature goes, as it does where a control acts too late to help.
    """
    nodes, (lower, upper) = radau(mesh.degree)[0], model.controls.bounds
    between = Piecewise.through(mesh.edges, nodes, law).at_nodes(nodes[0] + (1 - nodes[0]) * _PROBES)
    below = (law <= lower).all(axis=1) & (between > lower).any(axis=1)
    return np.asarray(below | ((law >= upper).all(axis=1) & (between < upper).any(axis=1)))


def _unbounded(model: Model, controls: Array, slope: Array, curvature: Array, allowed: Array) -> Array:
    """Newton's step to the Hamiltonian's lowest point, or NaN where the bounded result moves over `allowed`.

    Inside the bounds the step only undoes the barrier's push, and a long one is not to be trusted.
    """
    law = controls - slope / curvature
    moved = np.abs(model.controls.clip(law) - controls)
    return np.where((curvature > 0) & np.isfinite(law) & (moved < allowed), law, np.nan)


def _snapped(model: Model, controls: Array, gap: Array) -> Array:
    """The controls, put exactly on a bound in the intervals that lie along it."""
    for bound in model.controls.bounds:
        along = (np.abs(controls - bound) < gap).all(axis=1, keepdims=True)
        controls = np.where(along, bound, controls)
    return controls


def within_constraints(
    model: Model, mesh: Mesh, policy: Policy, states: Piecewise, sizes: Array, slack: float, backoff: Array
) -> Policy:
    """`policy`, changed only where it breaks a constraint by more than the relative `slack`.

    Each inequality is first tightened by its relative entry of `backoff`.
    """
    enforced = mesh.scheme.enforced & model.path.involving(model.controls.continuous)
    if not enforced.any():
        return policy
    nodes, reach = chebyshev(policy.curve.degree), sizes * model.controls.continuous
    result, levels = policy, np.zeros(len(policy.edges) - 1)
    for _ in range(_MOST_LEVELS):
        edges = result.edges
        _, excess, scale = path_values(model, Trajectory(result, states).on(model, edges, _PROBES))
        violation = np.where(model.path.equal, np.abs(excess), excess + backoff * scale) / scale
        worst = violation.reshape(len(edges) - 1, len(_PROBES), -1).max(axis=1)
        broken = ((worst > slack) & enforced).any(axis=1)
        parts = np.where(broken & (levels > 0) & (np.diff(edges) > _SHORTEST_PIECE * edges[-1]), _PARTS, 1)
        if not broken.any() or parts.sum() > len(policy.edges) + _MOST_NEW_PIECES:
            break
        edges = subdivide(edges, parts)
        redo, levels = np.repeat(broken, parts), np.repeat(levels + broken, parts)
        values = result.curve.on(edges, nodes)
        times, controls = spread(edges, nodes)[redo].ravel(), policy.on(edges, nodes)[redo]
        point = model.at(times, states.on(edges, nodes)[redo], controls, policy.horizon)
        values[redo] = _projected(model, point, enforced, backoff * scale, reach).reshape(controls.shape)
        result = Policy.within(Piecewise.through(edges, nodes, values), policy.lower, policy.upper)
        levels = levels[np.searchsorted(edges, result.edges[:-1], "right") - 1]
    return result


def _projected(model: Model, point: Point, enforced: Mask, margins: Array, reach: Array) -> Array:
    """Controls near those of `point` that meet the `enforced` constraints by `margins`."""
    controls, (lower, upper) = point.u.reshape(len(point.t), -1), model.controls.bounds
    for _ in range(_MOST_PASSES):
        before = controls
        for i in np.flatnonzero(enforced):
            excess, slopes = model.path.slopes(*point._replace(u=controls))
            over, slope = excess[:, i : i + 1], slopes.reshape(len(controls), -1, model.nu)[:, i]
            over = over if model.path.equal[i] else np.maximum(over + margins[i], 0.0)
            blocked = np.where(over * slope > 0, controls <= lower, controls >= upper)
            direction = np.where(blocked, 0.0, slope * reach**2)
            step = over * direction / (direction * slope).sum(axis=1, keepdims=True)
            controls = model.controls.clip(controls - finite_or_zero(step))
        if (np.abs(controls - before) <= _LEAST_MOVE * reach).all():
            break
    return np.asarray(controls)
