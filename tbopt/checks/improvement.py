"""The minimum condition: how much lower the Hamiltonian H could be at each point with another control.

    gain(t) = H(t, u(t)) - min over admissible v of H(t, v),   with the states and the multipliers fixed

It is 0 at all times for an optimal policy. The minimum is exact for controls with finite bounds in which H is
quadratic and not coupled. Otherwise it is an estimate, from a few trial values and one joint Newton step. A
held control answers to the mean of H over its period, since it cannot change within one. The decisions are
left to `decisions`, and `changes` adds to H what a `max_change` does.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tbopt.checks.changes import Tension, tension
from tbopt.common.arrays import TINY, Array, Indices, Mask, finite_or_zero
from tbopt.model import Model, Point
from tbopt.model.hamiltonian import Hamiltonian

# Where H is not quadratic, Newton's step may overshoot, so these shares of it are tried.
_SHARES_OF_A_STEP = (1.0, 0.5, 0.1, 1e-2, 1e-3, 1e-4)
# A step in all controls together is already kept within their ranges, and needs fewer.
_SHARES_OF_A_JOINT_STEP = _SHARES_OF_A_STEP[:4]
# These shares of a control's range are tried too, to find a second well of H.
_SHARES_OF_A_RANGE = np.linspace(0, 1, 9)
# Where H has no slope or curvature, as u^0.5 and u^1.2 at 0, its secants over these shares of the room serve.
_SHARES_OF_A_SECANT = (1e-4, 1e-6, 1e-8)
# Each multiplier is chosen with the others fixed. Where there are several, they get up to this many turns.
_MOST_TURNS = 3
# A curvature that is worth so many times H over a control's range is that at a norm's apex.
_AT_AN_APEX = 1e20
# An auxiliary control's bound within this share of its largest value stands for 0.
_NEAR_ZERO = 1e-2
# The gain takes the curvature of H for that of the objective, which can be the flatter one. So it is doubled.
GAIN_MARGIN = 2


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Quadrature points with all that H takes. Arrays are (points,) or (points, columns).

    The `pulls` are the slopes of a further term of H, which is linear in the controls: see `instants`.
    """

    point: Point
    weights: Array
    costates: Array
    multipliers: Array
    pulls: Array | float = 0.0

    def arguments(self, change: Array | float = 0.0) -> tuple[Array, ...]:
        """Give the Hamiltonian's arguments, after a change of the controls."""
        return (*self.point._replace(u=self.point.u + change), self.costates, self.multipliers)

    def period_mean(self, values: Array, period: Indices) -> Array:
        """Average `values` over each point's `period`."""
        return np.bincount(period, values * self.weights)[period] / np.bincount(period, self.weights)[period]


class Improvement(NamedTuple):
    """The `gain` (points,) times each weight. The `steps` to it and d2H/du2 are (points, controls)."""

    gain: Array
    steps: Array
    curvatures: Array
    tension: Tension


def improvement(model: Model, at: Quadrature) -> Improvement:
    """Minimise H over the controls at each point."""
    hamiltonian = Hamiltonian.of(model)
    movable, limited = model.controls.movable & ~model.controls.decided, model.controls.limited
    # A control with a max_change cannot leap either, and so counts as held for a moment at a time.
    continuous = model.controls.continuous & ~limited
    value, slope, curvature = hamiltonian.by_control(*at.arguments())
    slope, curvature = np.where(movable, slope + at.pulls, 0.0), np.where(movable, curvature, 0.0)
    held = np.flatnonzero(movable & ~continuous).tolist()
    periods = {j: model.controls.value_of(j, at.point.t, at.point.T) for j in held}
    for j, period in periods.items():
        if (steep := ~np.isfinite(slope[:, j] + curvature[:, j])).any():
            slope[steep, j], curvature[steep, j] = _by_secants(model, at, value, j, period)[:, steep]
        # The minimum condition holds for a held control against small changes only, so concavity is ignored.
        slope[:, j] = at.period_mean(slope[:, j], period)
        curvature[:, j] = np.maximum(at.period_mean(curvature[:, j], period), 0.0)
    # Likewise an auxiliary control is not free to go elsewhere. Only its slope has to vanish.
    auxiliary = model.auxiliary
    curvature[:, auxiliary] = np.maximum(curvature[:, auxiliary], 0.0)

    down, up = _room(model, at.point.u)
    links = tension(model, at.point, at.weights, (slope, curvature, down, up))
    steps, gains = best_of_parabola(slope + links.slopes, curvature, down, up)
    # The parabola is only a model of these. At a corner of a held control it is not even that.
    by_trial = movable & ~hamiltonian.quadratic & ~auxiliary & ~limited & (continuous | model.kinked)
    for j in np.flatnonzero(by_trial).tolist():
        trials = [share * steps[:, j] for share in _SHARES_OF_A_STEP]
        if continuous[j]:
            trials += [down[:, j] + share * (up[:, j] - down[:, j]) for share in _SHARES_OF_A_RANGE]
        steps[:, j], gains[:, j] = _best_trial(model, at, value, j, np.array(trials), periods.get(j))

    for j, blamed in links.blamed.items():
        gains[:, j] = np.bincount(blamed, gains[:, j] * at.weights, len(blamed)) / at.weights
    total = gains.sum(axis=1)
    if hamiltonian.coupled and continuous.sum() > 1 and np.isfinite(total).all():
        # An auxiliary control may only move where H has the huge curvature of a norm's apex.
        apex = curvature * (up - down) ** 2 > _AT_AN_APEX * np.abs(value).max()
        free = continuous & (~auxiliary | apex) & np.where(slope > 0, down < 0, up > 0)
        joint = _joint_step(model, at, np.nan_to_num(slope), free, up - down)
        # From there H is linear along each ray, so Newton's step has the right direction and no length.
        reach = np.abs(joint / np.where(up > down, up - down, 1.0)).max(axis=1, keepdims=True)
        joint /= np.where((apex & free).any(axis=1, keepdims=True) & (reach > 0), 2 * reach, 1.0)
        for share in _SHARES_OF_A_JOINT_STEP:
            total = np.maximum(total, _gain(model, at, value, np.clip(share * joint, down, up)))
    return Improvement(total * at.weights, steps, curvature, links)


def with_best_multipliers(model: Model, at: Quadrature, excess: Array) -> Quadrature:
    """Choose anew, at each point, the multipliers of constraints on continuous controls alone.

    They do not enter the adjoint equations, so any of the right sign give a valid bound on the gain. A
    method's own are arbitrary wherever such a constraint binds together with the controls' bounds.
    """
    path, continuous = model.path, ~model.controls.held & ~model.controls.limited
    rows = np.flatnonzero(path.on_controls_alone & ~path.involving(~continuous))
    _, slope, curvature = Hamiltonian.of(model).by_control(*at.arguments())
    normals = path.slopes(*at.point)[1].reshape(len(slope), -1, model.nu)
    multipliers, (down, up) = at.multipliers.copy(), _room(model, at.point.u)
    for i in np.tile(rows, min(len(rows), _MOST_TURNS)):
        unconstrained = slope - multipliers[:, i, None] * normals[:, i]
        # The best value is the method's own, or is 0, or leaves some control indifferent.
        indifferent = (-unconstrained / normals[:, i]).T[path.involves[i]]
        trials = np.vstack([multipliers[:, i], 0 * unconstrained[:, 0], indifferent])
        trials = finite_or_zero(trials if path.equal[i] else np.maximum(trials, 0.0))
        slopes = unconstrained + trials[:, :, None] * normals[:, i]
        _, gains = best_of_parabola(slopes, curvature, down, up)
        losses = GAIN_MARGIN * gains[..., continuous].sum(axis=2) + np.abs(trials * excess[:, i])
        best = losses.argmin(axis=0), np.arange(len(slope))
        multipliers[:, i], slope = trials[best], slopes[best]
    return replace(at, multipliers=multipliers)


def _room(model: Model, controls: Array) -> tuple[Array, Array]:
    """Find how far each control can go down and up. Without a bound, as far again as it reaches itself."""
    (lower, upper), reach = model.controls.bounds, np.abs(controls).max(axis=0)
    reach[reach == 0] = 1.0
    down = np.where(np.isfinite(lower), lower - controls, -reach)
    up = np.where(np.isfinite(upper), upper - controls, reach)
    # An auxiliary control's bound is arbitrary, unless it is near 0, and excuses nothing.
    auxiliary = model.auxiliary
    return (
        np.where(auxiliary & (np.abs(lower) > _NEAR_ZERO * reach), np.minimum(down, -reach), down),
        np.where(auxiliary & (np.abs(upper) > _NEAR_ZERO * reach), np.maximum(up, reach), up),
    )


def best_of_parabola(slope: Array, curvature: Array, down: Array, up: Array) -> tuple[Array, Array]:
    """Minimise slope*s + curvature*s^2/2 between `down` and `up`, and give the step s and its gain."""
    with np.errstate(all="ignore"):
        vertex = np.fmin(np.fmax(np.where(curvature > 0, -slope / curvature, 0.0), down), up)
        trials = np.stack(np.broadcast_arrays(vertex, down, up))
        gains = -trials * (slope + curvature * trials / 2)
    best = gains.argmax(axis=0)[None]
    return np.take_along_axis(trials, best, 0)[0], np.take_along_axis(gains, best, 0)[0]


def _best_trial(
    model: Model, at: Quadrature, value: Array, control: int, trials: Array, period: Indices | None
) -> tuple[Array, Array]:
    """Choose among the `trials` (trials, points) for one control the best step, and give its gain too."""
    gains = np.zeros(trials.shape)
    for gain, trial in zip(gains, trials, strict=True):
        change = np.zeros(at.point.u.shape)
        change[:, control] = trial
        gain[:] = _gain(model, at, value, change)
        if len(model.path):
            # Without convexity, a multiplier does not keep a far control out of a forbidden region.
            points = (at.point._replace(u=at.point.u + step) for step in (0, change))
            before, after = (model.path.excesses(*point)[0] for point in points)
            gain[(after > np.maximum(before, 0.0)).any(axis=1)] = 0.0
        if period is not None:
            gain[:] = at.period_mean(gain, period)
    best = gains.argmax(axis=0), np.arange(len(value))
    return np.where(gains[best] > 0, trials[best], 0.0), np.maximum(gains[best], 0.0)


def _by_secants(model: Model, at: Quadrature, value: Array, control: int, period: Indices) -> Array:
    """Estimate the slope and the curvature of H just above a control's lower bound; NaN elsewhere.

    An infinite slope would excuse a period at 0 however small the price of the root is. A secant does not.
    """
    down, up = _room(model, at.point.u)
    step, slopes = up * (np.arange(model.nu) == control), []
    for share in _SHARES_OF_A_SECANT:
        changed = Hamiltonian.of(model).by_control(*at.arguments(share * step))[0]
        rise = (changed - value)[:, 0] + (at.pulls * share * step).sum(axis=1)
        slopes.append(rise / (share * up[:, control]))
    least, longest = np.min(slopes, axis=0), _SHARES_OF_A_SECANT[0] * up[:, control]
    # The parabola meets H at the end of the longest secant. Beyond that it would be far too steep, so it
    # serves only where H has risen again by then.
    curvature = np.where(at.period_mean(slopes[0], period) >= 0, 2 * (slopes[0] - least) / longest, 0.0)
    return np.where(down[:, control] == 0, [least, curvature], np.nan)


def _gain(model: Model, at: Quadrature, value: Array, change: Array) -> Array:
    """Evaluate how much a change of the controls lowers H from `value`."""
    changed = Hamiltonian.of(model).by_control(*at.arguments(change))[0]
    gains: Array = (value - changed)[:, 0] - (at.pulls * change).sum(axis=1)
    return np.nan_to_num(gains, nan=-np.inf)


def _joint_step(model: Model, at: Quadrature, slope: Array, free: Mask, widths: Array) -> Array:
    """Take Newton's step in all free controls together, along a trough that no single control follows.

    Along each eigenvector of d2H/du2 it is at most one of the `widths` long, and it always goes downhill.
    """
    curvatures = np.nan_to_num(Hamiltonian.of(model).curvature(*at.arguments())[0])
    matrices, units = curvatures.reshape(-1, model.nu, model.nu), np.where(free, widths, 0.0)
    values, vectors = np.linalg.eigh(matrices * units[:, :, None] * units[:, None, :])
    along = np.einsum("pij,pi->pj", vectors, slope * units)
    lengths = -along / np.maximum(np.maximum(values, np.abs(along)), TINY)
    return np.asarray(np.einsum("pij,pj->pi", vectors, lengths) * units)
