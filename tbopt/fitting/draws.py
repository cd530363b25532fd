"""Seeded draws of the estimates, with their correlations and within their bounds.

A draw starts as a step d from the multivariate t (or normal) distribution of the linearised intervals. Where
those intervals hold and the best fit plus d fits the data, that is the draw. Otherwise the data are moved by
what d would do to a linear model and fitted again,

    minimise  |r(q) - J d|^2,

which is a parametric bootstrap in the plane of the fit, as in Bardsley, Solonen, Haario and Laine (2014) but
without their weights. It gives best + d in a linear model, and follows a curved valley in any other.
A draw that ends beyond or on a bound is drawn again, and so is a refit that does not fit the data.

With each residual in units of its standard deviation, a draw q fits the data if

    |r(q)|^2 - |r|^2  <=  2 r0'J d + (1 + _EXCESS) |J d|^2 + _SLACK.

Without the two allowances, that is its rise in a linear model. r is the best fit's residual, and r0 is r
without the part that only a bound keeps the fit from removing. Sets of draws are (draws, estimates).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.common.deadline import Deadline
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.least_squares import descend, nearby_gain, off_bounds
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FAIR
from tbopt.fitting.scales import scatter
from tbopt.fitting.uncertainty import Uncertainty, at_bounds

MOST_DRAWS = 100_000
# Rounds of drawing again. A refit is dear, and after that many a draw may stay on its bound.
_LINEAR_ROUNDS, _REFIT_ROUNDS = 200, 4
# Evaluations in a refit.
_STEPS = 20
# A draw may raise chi-square by this share more than in a linear model, and by this much besides: about what
# a profile that confirms its linearised interval allows at the far end of a few estimates' joint region.
_EXCESS, _SLACK = 0.5, 2.0
# If so many draws in a row fit, fewer than 1.5% would not (at 95% confidence), and the rest are not run.
_TRIED = 200
# A change of the residuals below this share of the data may be the integrator's error.
_LEAST_NOISE = 1e-5


@dataclass(frozen=True)
class _Moved:
    misfit: Misfit
    unknowns: Unknowns
    deadline: Deadline
    shift: Array

    def residuals(self, estimates: Array, tolerance: float) -> Array:
        return self.misfit.residuals(estimates, tolerance) - self.shift

    def jacobian(self, estimates: Array, tolerance: float) -> Array:
        return self.misfit.jacobian(estimates, tolerance)


def doubt_factors(spread: Uncertainty, count: int, rng: np.random.Generator) -> Array:
    """(count, 1): the true standard deviation over the estimated one, which turns a normal draw into t."""
    if spread.known:
        return np.ones((count, 1))
    return np.sqrt(spread.freedom / rng.chisquare(spread.freedom, (count, 1)))


def can_draw(spread: Uncertainty) -> bool:
    return spread.known or spread.freedom > 0


class Drawer:
    """`curved` says that the linearised intervals do not hold."""

    def __init__(
        self, misfit: Misfit, best: Array, spread: Uncertainty, rng: np.random.Generator, *, curved: bool
    ) -> None:
        self._misfit, self._best, self._spread, self._rng, self._curved = misfit, best, spread, rng, curved
        self._residuals, self._jacobian = misfit.residuals(best, FAIR), misfit.jacobian(best, FAIR)
        self._unbounded = self._residuals - self._jacobian @ spread.inverse @ (
            self._jacobian.T @ self._residuals
        )
        self._variances = np.maximum(spread.variances, _LEAST_NOISE**2)
        self.refitted = self.poor = 0
        """How many of the draws so far were refitted, and how many do not fit the data even so."""

    def draws(self, count: int) -> Iterator[Array]:
        """Fewer if the time runs out."""
        unknowns, best = self._misfit.unknowns, self._best
        steps = _steps(self._spread, count, self._rng)
        for _ in range(0 if self._curved else _LINEAR_ROUNDS):
            if not (outside := ~self._inside(best + steps)).any():
                break
            steps[outside] = _steps(self._spread, outside.sum(), self._rng)
        # What the data leave free starts anywhere in its bounds, and so ends anywhere along its valley.
        anywhere = (
            scatter(unknowns, count, self._rng) if np.isinf(self._spread.errors).any() else [None] * count
        )
        linear = self._inside(best + steps) & (not self._curved)
        for i, (step, far) in enumerate(zip(steps, anywhere, strict=True)):
            trusted = linear[i] and i >= _TRIED and not self.refitted
            if not trusted and self._misfit.deadline.passed:
                return
            if trusted or (linear[i] and self._fits(best + step, step)):
                yield best + step
                continue
            point, fits = self._refitted(step, far)
            if self._misfit.deadline.passed:
                return
            self.refitted, self.poor = self.refitted + 1, self.poor + (not fits)
            yield point

    def _inside(self, points: Array) -> Mask:
        unknowns = self._misfit.unknowns
        return np.asarray(((points >= unknowns.lower) & (points <= unknowns.upper)).all(axis=1))

    def _fits(self, point: Array, step: Array) -> bool:
        shift = self._jacobian @ step
        rises = self._misfit.residuals(point, FAIR) ** 2 - self._residuals**2
        allowed = 2 * self._unbounded * shift + (1 + _EXCESS) * shift**2
        return bool(np.sum((rises - allowed) / self._variances) <= _SLACK)

    def _refitted(self, step: Array, far: Array | None) -> tuple[Array, bool]:
        """A draw, and whether it fits the data."""
        unknowns, fitting = self._misfit.unknowns, None
        # An estimate that the data push against its bound would put nearly every refit there.
        loose = ~at_bounds(unknowns, self._best).any(axis=0)
        for _ in range(_REFIT_ROUNDS):
            point = self._refit(step, far)
            if self._fits(point, step):
                fitting = point
                if not at_bounds(unknowns, point)[:, loose].any():
                    break
            step = _steps(self._spread, 1, self._rng)[0]
        return (point, False) if fitting is None else (fitting, True)

    def _refit(self, step: Array, far: Array | None) -> Array:
        misfit, best, unknowns = self._misfit, self._best, self._misfit.unknowns
        moved = _Moved(misfit, unknowns, misfit.deadline, self._jacobian @ step)
        near = np.clip(best + step, (best + unknowns.lower) / 2, (best + unknowns.upper) / 2)
        better = np.sum(moved.residuals(near, FAIR) ** 2) < np.sum((self._residuals - moved.shift) ** 2)
        start = near if better else best
        end = descend(moved, start, FAIR, _STEPS, gain=nearby_gain(misfit))
        if far is not None:
            free = np.isinf(self._spread.errors)
            other = descend(moved, off_bounds(unknowns, np.where(free, far, start)), FAIR, 2 * _STEPS)
            # It stands if it fits as well, to within one residual's share of the cost.
            if other.cost <= end.cost * (1 + 1 / len(moved.shift)) + FAIR**2:
                return other.estimates
        return end.estimates


def _steps(spread: Uncertainty, count: int, rng: np.random.Generator) -> Array:
    # Estimates may differ by many orders of magnitude, so the correlations are factorised.
    scales = np.sqrt(np.diag(spread.covariance))
    units = np.where(scales > 0, scales, 1.0)
    sizes, axes = np.linalg.eigh(spread.covariance / np.outer(units, units))
    root = (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T
    normal = rng.standard_normal((count, len(scales))) @ root * scales
    return np.asarray(normal * doubt_factors(spread, count, rng))
