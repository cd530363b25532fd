"""The control law: where the Hamiltonian H is lowest in each control, with the others as they are.

Where H is a parabola in u, the optimality condition dH/du = 0 is solved by one Newton step,

    unclipped = u - H_u / H_uu,

and clipping that to the bounds gives the characterisation of Lenhart and Workman (2007). For any other convex
H, Newton's method is safeguarded by bisection. For a held control, H is its mean over each period.

The law is left unclipped. Past a bound it goes on smoothly, so the time at which a control meets the
bound can be found between two points of the grid. Arrays are (steps, 3, controls), or (steps, 3) for one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tbopt.common.arrays import TINY, Array, Mask
from tbopt.model import Model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.sweep.passes import Grid

Derivatives = Callable[[Array], tuple[Array, Array]]

# How far past a bound the law may go, in units of the control's size, where it has no lowest point.
_MOST_OVERSHOOT = 1e9
# Enough for bisection alone to narrow a bracket of that length down to rounding.
_MOST_NEWTON_STEPS = 80
# A step below these shares of the control and of its range is rounding.
_ROUNDING_OF_VALUE, _ROUNDING_OF_RANGE = 1e-13, 1e-15
# A cost such as u^4 has no curvature at 0, so it is given at least this share of its mean over the range.
_LEAST_CURVATURE = 0.01
# A cost such as u*log(u) has no slope at its bound, but has one this share of the range inside it.
_JUST_INSIDE = 1e-14
# Without a bound, a bracket grows by this factor, and so reaches `_MOST_OVERSHOOT` in ten tries.
_BRACKET_GROWTH = 8


@dataclass(frozen=True, eq=False)
class LawOnGrid:
    """The control law, in arrays like the controls. `slope` is the Hamiltonian's at the present controls."""

    unclipped: Array
    slope: Array
    curvature: Array
    concave: Mask
    """For each control, whether the Hamiltonian bends downwards in it anywhere."""


def control_law(model: Model, grid: Grid, states: Array, costates: Array, controls: Array) -> LawOnGrid:
    hamiltonian = Hamiltonian.of(model)
    moves, (lower, upper) = model.controls.movable, model.controls.bounds

    def derivatives(trial: Array) -> tuple[Array, Array]:
        point = grid.points(model, states, trial)
        _, slope, curvature = hamiltonian.by_control(*point, costates, np.zeros(0))
        slope = np.where(moves, slope.reshape(trial.shape), 0.0)
        curvature = np.where(moves, curvature.reshape(trial.shape), 1.0)
        return grid.held(slope), grid.held(curvature)

    slope, curvature = derivatives(controls)
    concave = np.asarray((curvature < 0).any(axis=(0, 1)))
    reach = _reach(model, controls)
    step = np.clip(-slope / np.maximum(curvature, TINY), -_MOST_OVERSHOOT * reach, _MOST_OVERSHOOT * reach)
    unclipped = controls + step
    for j in np.flatnonzero(moves & ~hamiltonian.quadratic):
        along, bounds = _along(derivatives, controls, int(j)), (lower[j], upper[j])
        unclipped[:, :, j], curvature[:, :, j] = _lowest_point(along, controls[:, :, j], *bounds, reach[j])
    return LawOnGrid(unclipped, slope, curvature, concave)


def _reach(model: Model, controls: Array) -> Array:
    """Each control's range, or its size where it has none."""
    width = model.controls.widths
    return width if np.isfinite(width).all() else np.minimum(width, np.abs(controls).max(axis=(0, 1)) + 1)


def _along(derivatives: Derivatives, controls: Array, j: int) -> Derivatives:
    """The slope and the curvature in control `j` alone, with the others at `controls`."""

    def by_control(values: Array) -> tuple[Array, Array]:
        trial = controls.copy()
        trial[:, :, j] = values
        slope, curvature = derivatives(trial)
        return slope[:, :, j], curvature[:, :, j]

    return by_control


def _lowest_point(
    derivatives: Derivatives, start: Array, lower: float, upper: float, reach: float
) -> tuple[Array, Array]:
    """The unclipped law of a convex Hamiltonian that is not a parabola, and a curvature to weigh it by."""
    low, slope_low, curvature_low = _bracket_end(derivatives, start, lower, -reach)
    high, slope_high, curvature_high = _bracket_end(derivatives, start, upper, reach)
    below, above = slope_low >= 0, slope_high <= 0
    # Where H is lowest at a bound, one Newton step from there continues the law beyond it.
    least = np.fmax(_LEAST_CURVATURE * np.abs(slope_high - slope_low) / (high - low), TINY)
    curvature = np.fmax(np.where(below, curvature_low, curvature_high), least)
    beyond = -np.where(below, slope_low, slope_high) / curvature
    outside = np.where(below, lower, upper)
    outside = np.where(np.isfinite(outside), outside, np.where(below, low, high))
    outside += np.clip(beyond, -_MOST_OVERSHOOT * reach, _MOST_OVERSHOOT * reach)

    point, last_step = np.clip(start, low, high), high - low
    settled = below | above
    for _ in range(_MOST_NEWTON_STEPS):
        slope, curvature = derivatives(point)
        # A point past the edge of the cost's domain counts as too far from the start.
        rising = np.where(np.isnan(slope), point > start, slope > 0)
        low, high = np.where(rising, low, point), np.where(rising, point, high)
        newton = point - slope / curvature
        trusted = (newton >= low) & (newton <= high) & (np.abs(newton - point) <= last_step / 2)
        trusted &= np.isfinite(curvature)
        following = np.where(settled, point, np.where(trusted, newton, (low + high) / 2))
        last_step, point = np.abs(following - point), following
        settled = settled | (last_step <= _ROUNDING_OF_VALUE * np.abs(point) + _ROUNDING_OF_RANGE * reach)
        if settled.all():
            break
    usable = curvature[np.isfinite(curvature) & (curvature > 0)]
    typical = np.median(usable) if usable.size else np.median(least)
    return np.where(below | above, outside, point), np.full(start.shape, typical)


def _bracket_end(derivatives: Derivatives, start: Array, bound: float, stride: float) -> tuple[Array, ...]:
    """A control at which to end the search on one side, with the slope and the curvature there."""
    if np.isfinite(bound):
        end = np.full(start.shape, bound)
        slope, curvature = derivatives(end)
        if np.isfinite(slope).all():
            return end, slope, curvature
        end -= _JUST_INSIDE * stride
        return end, *derivatives(end)
    strides = np.full(start.shape, stride)
    while True:
        slope, curvature = derivatives(start + strides)
        short = (slope * stride < 0) & (np.abs(strides) < _MOST_OVERSHOOT * abs(stride))
        if not short.any():
            return start + strides, slope, curvature
        strides[short] *= _BRACKET_GROWTH
