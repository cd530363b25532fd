"""From the values of smooth controls at the collocation points to curves with sharp corners.

A polynomial cannot turn the corner at which a control meets a bound. But the control that the Hamiltonian H
would choose without bounds is smooth, and where H is quadratic one Newton step gives it exactly:

    v = u - (dH/du) / (d2H/du2),     policy = the polynomial through v, cut off at the bounds.

This is the control law of the sweep, applied once. Arrays are (intervals, points, columns).
"""

import numpy as np

from tbopt.common.arrays import Array
from tbopt.direct.nlp.mesh import Mesh
from tbopt.model import Model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.trajectory import Piecewise
from tbopt.trajectory.nodes import radau

# The barrier leaves a control about this far from a bound on which it presses, as a share of its size.
_BARRIER_GAP = 1e-6
# Newton's step may undo the barrier's push up to this share of a control's size, which the objective feels
# only squared. An end constraint feels it in full, so there the limit is the tolerance over `_UNFELT`.
_MOST_STEP, _UNFELT = 1e-2, 30
# Below the mean width over this, the barrier pushes harder, and undoing that moves the states less.
_NARROW = 3
# A step between two intervals below this share of a control's size is the mesh's doing, and is closed. At a
# knot a step may be real, so only `_AT_A_KNOT` of that is closed.
_SEAM, _AT_A_KNOT = 0.02, 1e-2
# An interval this much narrower than the next is too short to say where that one starts.
_SLIVER = 0.02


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
    gap = sizes * (tolerance / _UNFELT if len(model.end) else _BARRIER_GAP)
    leeway = np.maximum(_NARROW * mesh.widths.mean() / mesh.widths, 1.0)[:, None, None]
    longest = leeway * (gap if len(model.end) else _MOST_STEP * sizes)
    chosen = _unbounded(model, controls, slope, curvature, longest)
    smooth = np.asarray(np.isfinite(chosen).all(axis=1))
    wanted = np.where(smooth[:, None], chosen, _snapped(model, controls, gap))

    starts = Piecewise.through(mesh.edges, nodes, wanted).at_nodes(np.zeros(1))[:, 0]
    seam = _SEAM * np.maximum(sizes, np.ptp(wanted[1:], axis=1))
    seam[np.isin(mesh.edges[1:-1], mesh.knots)] *= _AT_A_KNOT
    # Values beyond a bound only make sense between two intervals that both extend there.
    ends = np.where(smooth[1:], wanted[:-1, -1], model.controls.clip(wanted[:-1, -1]))
    inside = (starts[1:] > model.controls.lower) & (starts[1:] < model.controls.upper)
    wide = (mesh.widths[:-1] > _SLIVER * mesh.widths[1:])[:, None]
    comparable = smooth[:-1] | (wide & (~smooth[1:] | inside))
    # A control follows a jump of the model, however small.
    comparable &= ~np.isin(mesh.edges[1:-1], model.break_times(horizon, controls[0, 0]))[:, None]
    joined = comparable & (np.abs(starts[1:] - ends) < seam)
    starts[1:] = np.where(joined, ends, starts[1:])

    # No collocation point lies at t = 0, but the state and the costate are at their best there.
    first = model.controls.clip(starts[0])
    point = model.at(np.zeros(1), model.start(first), first, horizon)
    _, (slope,), (curvature,) = by_control(*point, first_costate, multipliers)
    chosen = first - slope / curvature
    agrees = np.abs(chosen - starts[0]) < _SEAM * np.maximum(sizes, np.ptp(wanted[0], axis=0))
    starts[0] = np.where(smooth[0] & (curvature > 0) & agrees, chosen, starts[0])
    return np.concatenate([starts[:, None], wanted], axis=1)


def _unbounded(model: Model, controls: Array, slope: Array, curvature: Array, allowed: Array) -> Array:
    """Newton's step to the Hamiltonian's lowest point, or NaN where the bounded result moves over `allowed`.

    Inside the bounds the step only undoes the barrier's push, and a long one is not to be trusted.
    """
    chosen = controls - slope / curvature
    moved = np.abs(model.controls.clip(chosen) - controls)
    return np.where((curvature > 0) & np.isfinite(chosen) & (moved < allowed), chosen, np.nan)


def _snapped(model: Model, controls: Array, gap: Array) -> Array:
    """The controls, put exactly on a bound in the intervals that lie along it."""
    for bound in model.controls.bounds:
        along = (np.abs(controls - bound) < gap).all(axis=1, keepdims=True)
        controls = np.where(along, bound, controls)
    return controls
