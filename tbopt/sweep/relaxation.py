"""How the next control follows from a sweep: by a fixed share of the law, or adaptively.

The fixed update is the convex combination of Lenhart and Workman (2007), u <- u + share * (law - u).

The adaptive one clips last. With the residual r = unclipped law - u, which is -H_u / H_uu for a parabola,

    u <- clip(u + share * r)

is a projected gradient step, so a small enough share descends, and controls reach their bounds exactly. It is
sped up by Anderson acceleration (Walker and Ni 2011). With the latest moves dU of u and changes dR of r,

    gamma = argmin |r - dR gamma|,    u <- clip(u + share * r - (dU + share * dR) gamma).

At points that the plain step clips, the least squares use the clipped step and -dU in place of share * r and
share * dR. The norm weighs each point by its quadrature weight times H_uu. dU and dR have a row for a sweep.
"""

import numpy as np

from tbopt.common.arrays import TINY, Array
from tbopt.sweep.iterate import Sweep

# The sweeps that are mixed. Older ones describe another control, and make the least squares ill conditioned.
_MEMORY = 8
# Added to the unit diagonal of the normal equations, since successive moves can be almost parallel.
_REGULARISATION = 1e-10
# The most that the share changes in one sweep. Below the smallest, a step is lost in rounding.
_SHARE_FACTOR, _SMALLEST_SHARE = 4, 1e-12
# A change of the objective below this share of it may be the grid's error.
_OBJECTIVE_NOISE = 1e-4


class FixedRelaxation:
    """The textbook's update, which takes every sweep as it comes."""

    stuck = False

    def __init__(self, share: float) -> None:
        self.share = share

    def restart(self) -> None:
        """There is nothing to forget."""

    def propose(self, current: Sweep) -> Array:
        return current.controls + self.share * (current.clipped_law - current.controls)

    def accepts(self, current: Sweep, trial: Sweep) -> bool:
        return True


class AdaptiveRelaxation:
    """The accelerated update. It refuses a sweep that raises the objective, and then takes a plain step."""

    def __init__(self) -> None:
        self.share = 1.0
        self._moves: list[Array] = []
        self._differences: list[Array] = []
        self._refused = False

    @property
    def stuck(self) -> bool:
        return self.share < _SMALLEST_SHARE

    def restart(self) -> None:
        """Forget the sweeps so far, as on a new grid."""
        self._moves, self._differences, self._refused = [], [], False
        self.share = 1.0 if self.stuck else self.share

    def propose(self, current: Sweep) -> Array:
        lower, upper = current.model.controls.bounds
        step = self.share * (current.law.unclipped - current.controls)
        plain = np.clip(current.controls + step, lower, upper)
        if not self._moves or self._refused:
            return plain
        # Where a bound clips the step, it changes by minus the move, whatever the law does.
        free = ((plain > lower) & (plain < upper)).ravel()
        moves, differences = np.array(self._moves), self.share * np.array(self._differences)
        root = np.sqrt(_metric(current))
        effects = np.where(free, differences, -moves) * root
        norms = np.linalg.norm(effects, axis=1) + TINY
        effects /= norms[:, None]
        normal = effects @ effects.T + _REGULARISATION * np.eye(len(moves))
        gamma = np.linalg.solve(normal, effects @ ((plain - current.controls).ravel() * root)) / norms
        correction = (gamma @ (moves + differences)).reshape(plain.shape)
        mixed = np.clip(current.controls + step - correction, lower, upper)
        mixed = np.clip(current.grid.held(np.where(free.reshape(plain.shape), mixed, plain)), lower, upper)
        return mixed if _predicted(current, mixed - current.controls) < 0 else plain

    def accepts(self, current: Sweep, trial: Sweep) -> bool:
        move = trial.controls - current.controls
        accepted = trial.finite and _descends(current, trial, move)
        if accepted:
            difference = trial.law.unclipped - current.law.unclipped - move
            self._moves = [*self._moves[1 - _MEMORY :], move.ravel()]
            self._differences = [*self._differences[1 - _MEMORY :], difference.ravel()]
            self._adapt(trial, move.ravel(), difference.ravel())
        elif self._refused or not self._moves:
            self.share /= _SHARE_FACTOR
        else:
            self._moves, self._differences = [], []
        self._refused = not accepted
        return accepted

    def _adapt(self, trial: Sweep, move: Array, difference: Array) -> None:
        """Take the secant estimate of the share, -(du . dr) / (dr . dr), for the last move."""
        weights = _metric(trial) * (move != 0)
        secant = -(weights * move) @ difference / ((weights * difference) @ difference + TINY)
        least, most = self.share / _SHARE_FACTOR, min(1.0, self.share * _SHARE_FACTOR)
        self.share = float(np.clip(secant, least, most)) if secant > 0 else most


def _metric(iterate: Sweep) -> Array:
    """Weights that measure a change of the controls by what it costs."""
    return np.asarray(iterate.grid.weights[:, :, None] * np.maximum(iterate.law.curvature, 0.0)).ravel()


def _predicted(iterate: Sweep, move: Array) -> float:
    """The first-order change of the objective."""
    return float(np.nansum(iterate.grid.weights[:, :, None] * iterate.law.slope * move))


def _descends(current: Sweep, trial: Sweep, move: Array) -> bool:
    rise = trial.objective - current.objective
    if abs(rise) > _OBJECTIVE_NOISE * current.objective_size:
        return rise < 0
    # The slopes at both ends measure a small change far better than a difference of objectives does.
    return rise < 0 or _predicted(current, move) + _predicted(trial, move) <= 0
