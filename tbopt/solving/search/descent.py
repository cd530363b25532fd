"""Minimising from several starts at once within a box, by projected L-BFGS.

    x <- clip(x - length * H g, low, high)

Here g is the gradient in the variables that no bound stops. H g comes from the latest moves s and changes y
of the gradient, by the two-loop recursion (Nocedal and Wright 2006, algorithm 7.4), which starts from H0 =
(s.y / y.y) I. A step is taken if it lowers the function, and otherwise the length shrinks for the next try.
SciPy's L-BFGS-B would do as well, but takes longer to import than a solve takes.

Arrays are (starts, variables), in units in which the box has a width of about 1.
"""

from collections.abc import Callable

import numpy as np

from tbopt.arrays import TINY, Array, Indices, Mask

# From the starts' numbers and their points to the values and the gradients.
Function = Callable[[Indices, Array], tuple[Array, Array]]

# The pairs (s, y) that are kept. A descent is too short to profit from more.
_MEMORY = 6
# No variable moves further than this in one step, so that a start stays in its own valley.
_LONGEST_STEP = 0.35
# A refused step divides the length by this, and a step that is taken multiplies it, up to 1.
_BACKTRACKING = 4
# A start has arrived once so many steps in a row gain less than this, which is about the screen's own error.
_STEPS_WITHOUT_GAIN, _LEAST_GAIN = 2, 1e-4
# A pair is passed over unless the cosine of s and y is above this, which keeps H positive definite.
_LEAST_COSINE = 1e-8
# It stands for an infinite slope, as of a root at 0, and its square does not overflow.
_STEEPEST = 1e10


class Descent:
    """`points` and `values` are where the starts stand. Only those that are `active` go on."""

    def __init__(self, function: Function, points: Array, low: Array, high: Array) -> None:
        self._function, self._low, self._high, self.points = function, low, high, points.copy()
        self.values, self._slopes = self._evaluate(np.arange(len(points)), points)
        self.active = np.isfinite(self.values)
        self._moves, self._changes = np.zeros((2, _MEMORY, *points.shape))
        self._lengths, self._idle = np.ones(len(points)), np.zeros(len(points))

    def step(self) -> None:
        own = np.flatnonzero(self.active)
        points, slopes, lengths = self.points[own], self._slopes[own], self._lengths[own]
        free = np.where(slopes > 0, points > self._low, points < self._high)
        moves, changes = self._moves[:, own] * free, self._changes[:, own] * free
        direction = -_inverse_hessian_times(slopes * free, moves, changes)
        direction *= np.minimum(1, _to_longest_step(direction))[:, None]
        steps = np.clip(lengths[:, None] * direction, -_LONGEST_STEP, _LONGEST_STEP)
        trials = np.clip(points + steps, self._low, self._high)
        values, new_slopes = self._evaluate(own, trials)

        gains = self.values[own] - values
        taken, moved = gains > 0, own[gains > 0]
        for memory, latest in ((self._moves, trials - points), (self._changes, new_slopes - slopes)):
            memory[:, moved] = np.concatenate([memory[1:, moved], latest[None, taken]])
        for kept, latest in ((self.points, trials), (self.values, values), (self._slopes, new_slopes)):
            kept[moved] = latest[taken]
        self._lengths[own] = np.where(taken, np.minimum(_BACKTRACKING * lengths, 1), lengths / _BACKTRACKING)
        # A refused step counts with the gain that its slope predicted.
        gains = np.where(taken, gains, np.abs((slopes * (trials - points)).sum(axis=1)))
        self._idle[own] = np.where(gains < _LEAST_GAIN, self._idle[own] + 1, 0)
        self.active &= self._idle < _STEPS_WITHOUT_GAIN

    def stop(self, starts: Mask) -> None:
        self.active &= ~starts

    def _evaluate(self, own: Indices, points: Array) -> tuple[Array, Array]:
        values, slopes = self._function(own, points)
        slopes = np.nan_to_num(slopes, posinf=_STEEPEST, neginf=-_STEEPEST)
        return np.where(np.isnan(values), np.inf, values), slopes


def _to_longest_step(steps: Array) -> Array:
    """(starts,) the factor that gives each step a root mean square of `_LONGEST_STEP`."""
    return np.asarray(_LONGEST_STEP / (np.sqrt((steps**2).mean(axis=1)) + TINY))


def _inverse_hessian_times(slopes: Array, moves: Array, changes: Array) -> Array:
    """H g. The `moves` s and the `changes` y are (memory, starts, variables), the latest last."""
    products, squares = np.einsum("msv,msv->ms", moves, changes), np.einsum("msv,msv->ms", changes, changes)
    usable = products > _LEAST_COSINE * np.sqrt(squares * np.einsum("msv,msv->ms", moves, moves))
    inverses = np.where(usable, 1 / products, 0.0)
    result, weights = slopes.copy(), np.zeros(products.shape)
    for i in reversed(range(len(moves))):
        weights[i] = inverses[i] * np.einsum("sv,sv->s", moves[i], result)
        result -= weights[i, :, None] * changes[i]
    # Without a usable pair, H0 makes the step as long as is allowed.
    result *= np.where(usable[-1], products[-1] / squares[-1], _to_longest_step(slopes))[:, None]
    for i in range(len(moves)):
        result += (weights[i] - inverses[i] * np.einsum("sv,sv->s", changes[i], result))[:, None] * moves[i]
    return result
