"""Keeping a policy inside the constraints on its controls between the collocation points.

The program limits a polynomial through each constraint's excess at the points. Where a control is steep, the
excess itself strays from that polynomial by the order of the interval's length. Pulling the policy back
costs no further solve, and changes the objective only by the square of that.

At each time, the controls u take Newton steps onto each broken constraint g in turn, with D their sizes:

    u <- u - g * D^2 g_u / (g_u . D^2 g_u),   cut off at the bounds.
"""

import numpy as np

from tbopt.checks.scales import path_values
from tbopt.common.arrays import Array, Mask
from tbopt.direct.nlp.mesh import Mesh
from tbopt.model import Model, Point
from tbopt.trajectory import Piecewise, Policy, Trajectory
from tbopt.trajectory.nodes import chebyshev, spread, subdivide

# A piece that still breaks a limit is cut into this many parts, up to this many times over, which shortens it
# by a factor of a million. Beyond `_MOST_NEW_PIECES`, a finer mesh is the cheaper remedy.
_PARTS, _MOST_LEVELS, _MOST_NEW_PIECES = 6, 8, 2_000
# Pieces below this share of the horizon are not cut again, as rounding would blur their nodes.
_SHORTEST_PIECE = 1e-11
# Passes over all constraints, which end early once no control moves by more than rounding.
_PASSES, _ROUNDING = 12, 1e-13
# Where each piece is looked at: four times as many places as its polynomial has coefficients.
_PROBES = chebyshev(16)


def within_constraints(
    model: Model, mesh: Mesh, policy: Policy, states: Piecewise, sizes: Array, slack: float, backoff: Array
) -> Policy:
    """`policy`, changed only where it breaks a constraint by more than the relative `slack`.

    Each inequality is first tightened by its relative entry of `backoff`.
    """
    kept = mesh.scheme.enforced & model.path.involving(model.controls.continuous)
    if not kept.any():
        return policy
    nodes, reach = chebyshev(policy.curve.degree), sizes * model.controls.continuous
    result, levels = policy, np.zeros(len(policy.edges) - 1)
    for _ in range(_MOST_LEVELS):
        edges = result.edges
        _, excess, scale = path_values(model, Trajectory(result, states).on(model, edges, _PROBES))
        violation = np.where(model.path.equal, np.abs(excess), excess + backoff * scale) / scale
        worst = violation.reshape(len(edges) - 1, len(_PROBES), -1).max(axis=1)
        broken = ((worst > slack) & kept).any(axis=1)
        parts = np.where(broken & (levels > 0) & (np.diff(edges) > _SHORTEST_PIECE * edges[-1]), _PARTS, 1)
        if not broken.any() or parts.sum() > len(policy.edges) + _MOST_NEW_PIECES:
            break
        edges = subdivide(edges, parts)
        redo, levels = np.repeat(broken, parts), np.repeat(levels + broken, parts)
        values = result.curve.on(edges, nodes)
        times, controls = spread(edges, nodes)[redo].ravel(), policy.on(edges, nodes)[redo]
        point = model.at(times, states.on(edges, nodes)[redo], controls, policy.horizon)
        values[redo] = _projected(model, point, kept, backoff * scale, reach).reshape(controls.shape)
        result = Policy.within(Piecewise.through(edges, nodes, values), policy.lower, policy.upper)
        levels = levels[np.searchsorted(edges, result.edges[:-1], "right") - 1]
    return result


def _projected(model: Model, point: Point, kept: Mask, margins: Array, reach: Array) -> Array:
    """Controls near those of `point` that meet the `kept` constraints by `margins`."""
    controls, (lower, upper) = point.u.reshape(len(point.t), -1), model.controls.bounds
    for _ in range(_PASSES):
        before = controls
        for i in np.flatnonzero(kept):
            excess, slopes = model.path.slopes(*point._replace(u=controls))
            over, slope = excess[:, i : i + 1], slopes.reshape(len(controls), -1, model.nu)[:, i]
            over = over if model.path.equal[i] else np.maximum(over + margins[i], 0.0)
            blocked = np.where(over * slope > 0, controls <= lower, controls >= upper)
            direction = np.where(blocked, 0.0, slope * reach**2)
            step = over * direction / (direction * slope).sum(axis=1, keepdims=True)
            controls = model.controls.clip(controls - np.nan_to_num(step, posinf=0.0, neginf=0.0))
        if (np.abs(controls - before) <= _ROUNDING * reach).all():
            break
    return np.asarray(controls)
