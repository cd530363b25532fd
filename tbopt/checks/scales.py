"""What "relative" is relative to, for the objective and for each constraint.

The objective is measured against its own size, and a constraint against its limit. The rest of this module is
for where those are 0. Its rules are our own.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np

from tbopt.checks.candidate import Candidate
from tbopt.common.arrays import TINY, Array, Mask
from tbopt.model import Batch, Model, Point
from tbopt.model.constraints import Constraints

# Where terms cancel, a scale is still this share of their magnitudes. Six digits of it are then nine of
# theirs, which an integrator can deliver.
_CANCELLED = 1e-3
# An objective that is 0 is measured against what it would be if all variables were off by this share.
_NUDGE = 1e-3
# A quantity counts as 0 below this share of the yardstick that would replace it.
_ZERO = 1e-6
# The scale of an objective that is exactly 0, at the policy and all around it.
NO_SCALE = TINY


def objective_scale(
    model: Model, point: Point, weights: Array, running: Array, candidate: Candidate, terminal: float
) -> float:
    """Find the size of the objective from the `running` cost at quadrature points, or else a yardstick."""
    magnitudes = weights @ np.abs(running) + abs(terminal)
    size = max(abs(weights @ running + terminal), _CANCELLED * magnitudes)
    # Each variable is nudged by another share, so that no difference of two stays 0.
    state_nudge, control_nudge = (
        _NUDGE * np.abs(values).max(axis=0) * np.linspace(0.5, 1.0, values.shape[1])
        for values in (point.x, point.u)
    )
    control_nudge = np.where(control_nudge > 0, control_nudge, _NUDGE * np.minimum(model.controls.widths, 1))
    nudged, ending = (
        before._replace(x=before.x + state_nudge, u=before.u - control_nudge)
        for before in (point, candidate.ending(model))
    )
    integrals, instants = candidate.integrals.copy(), model.instants.steering
    integrals[instants] *= 1 + _NUDGE * np.linspace(0.5, 1.0, len(instants))
    off_terminal = model.terminal_cost(*ending, integrals, candidate.peaks)[0].item()
    change = weights @ np.abs(model.costs(*nudged)[0][:, 0] - running) + abs(off_terminal - terminal)
    return float(change if size < _ZERO * change < np.inf else size) or NO_SCALE


class ConstraintValues(NamedTuple):
    """`left` sides and `excess` are (points, constraints). `scale` is (constraints,)."""

    left: Array
    excess: Array
    scale: Array


def path_values(model: Model, point: Point) -> ConstraintValues:
    """Evaluate the constraints that hold at all times, with their scales."""
    sizes = [np.abs(values.reshape(len(point.t), -1)).max(axis=0) for values in (point.x, point.u)]
    return _measure(model, model.path, point, np.zeros(model.nq), np.concatenate(sizes))


def end_values(model: Model, ending: Point, integrals: Array, sizes: Array) -> ConstraintValues:
    """Evaluate budgets and end conditions. `sizes` are those of the states, then of the integrals.

    With a row of `sizes` for each point, each point is a run of its own, and has its own row of scales.
    """
    ending = ending._replace(t=np.atleast_1d(ending.t))
    decisions = np.abs(np.atleast_2d(ending.u)).max(axis=0)[model.controls.decided]
    decisions = np.broadcast_to(decisions, (*sizes.shape[:-1], len(decisions)))
    return _measure(model, model.end, ending, integrals, np.concatenate([sizes, decisions], axis=-1))


def _measure(model: Model, rules: Constraints, point: Point, q: Array, sizes: Array) -> ConstraintValues:
    """Evaluate and scale constraints. For variables z, `offset` is g - g_z z and `reach` is |g_z| sizes."""
    if not len(rules):
        return ConstraintValues(np.zeros((len(point.t), 0)), np.zeros((len(point.t), 0)), np.zeros(0))
    at_all_times = rules is model.path

    def build() -> tuple[Batch, Mask, Mask]:
        z = model.point.variables if at_all_times else casadi.vcat([model.point.x, model.q, rules.decisions])
        size, jacobian = casadi.SX.sym("size", sizes.shape[-1]), casadi.jacobian(rules.excess, z)
        offset = rules.excess - jacobian @ z
        reach = casadi.fabs(jacobian) @ (size if at_all_times else _with_instants(model, size))
        outputs = [rules.left, rules.right, rules.excess, offset, reach]
        batch = Batch("sides", [*model.point, model.q, size], [casadi.densify(o) for o in outputs])
        left_varies, right_varies = (np.array(casadi.which_depends(side, z, 1, True)) for side in outputs[:2])
        return batch, left_varies, right_varies

    batch, left_varies, right_varies = model.cached(("sides", at_all_times), build)
    values = batch(*point, q, sizes)
    magnitudes = np.nan_to_num(np.abs(values), posinf=0.0)
    left, right, _, offset, reach = magnitudes if sizes.ndim > 1 else magnitudes.max(axis=1)
    # The limit itself is the natural scale. A limit of 0 leaves the constant term, or else the variables.
    both_vary = np.maximum(np.minimum(left, right), _CANCELLED * reach)
    limit = np.select([~right_varies, ~left_varies], [right, left], both_vary)
    scale = np.select([limit > 0, offset > _ZERO * reach, reach > 0], [limit, offset, reach], 1.0)
    return ConstraintValues(values[0], values[2], scale)


def _with_instants(model: Model, sizes: Any) -> Any:
    """Give each `at` among the integrals the size that its states have in the run, as a final value has."""
    sizes, places = casadi.SX(sizes), (model.nx + model.instants.steering).tolist()
    if places:
        slopes = casadi.jacobian(model.instants.steering_formulas, model.point.x)
        sizes[places] = casadi.fmax(sizes[places], casadi.fabs(slopes) @ sizes[: model.nx])
    return sizes
