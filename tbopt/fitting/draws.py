"""Seeded draws of the estimates, with their correlations and within their bounds.

A draw starts as a step d from the multivariate t (or normal) distribution of the linearised intervals. Where
those intervals hold and the best fit plus d fits the data, that is the draw. Otherwise the data are moved by
what d would do to a linear model and fitted again,

    minimise  |r(q) - J d|^2,

which is a parametric bootstrap in the plane of the fit, as in Bardsley, Solonen, Haario and Laine (2014) but
without their weights. It gives best + d in a linear model, and follows a curved ridge of the likelihood in
any other. A draw that ends beyond or on a bound is drawn again, and so is a refit that does not fit the data.

With each residual in units of its standard deviation, a draw q fits the data if

    |r(q)|^2 - |r|^2  <=  2 r0'J d + (1 + excess) |J d|^2 + slack.

Without the two allowances, that is its rise in a linear model. r is the best fit's residual, and r0 is r
without the part that only a bound keeps the fit from removing. Sets of draws are (draws, estimates).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.fitting.least_squares import descend, off_bounds
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FAIR
from tbopt.fitting.scales import starting_points
from tbopt.fitting.uncertainty import Uncertainty, at_bounds

MOST_DRAWS = 100_000
# A change of the residuals below this share of the data may be the integrator's error.
_LEAST_NOISE = 1e-5


@dataclass(frozen=True)
class _Tuning:
    """How often a draw is tried again, and when it fits the data."""

    linear_rounds: int = 200  # Of drawing again.
    refit_rounds: int = 4  # A refit is dear, and after so many a draw may stay on its bound.
    evaluations: int = 20  # In a refit.
    # A draw may raise chi-square by this share more than in a linear model, and by `slack` besides: about
    # what a profile that confirms its linearised interval allows at the far end of a few estimates' region.
    excess: float = 0.5
    slack: float = 2.0
    # If so many draws in a row fit, fewer than 1.5% would not (at 95% confidence), and the rest are not run.
    tested: int = 200


_TUNING = _Tuning()


def t_factors(uncertainty: Uncertainty, count: int, rng: np.random.Generator) -> Array:
    """(count, 1): the true standard deviation over the estimated one, which turns a normal draw into t."""
    if uncertainty.variance_known:
        return np.ones((count, 1))
    return np.sqrt(uncertainty.freedom / rng.chisquare(uncertainty.freedom, (count, 1)))


class Sampler:
    """Draws estimates about the best ones. `curved` says that the linearised intervals do not hold."""

    def __init__(
        self, misfit: Misfit, uncertainty: Uncertainty, rng: np.random.Generator, *, curved: bool
    ) -> None:
        self._misfit, self._unknowns, self._uncertainty = misfit, misfit.unknowns, uncertainty
        self._rng, self._curved = rng, curved
        self._best = best = uncertainty.estimates
        self._residuals, self._jacobian = misfit.residuals(best, FAIR), misfit.jacobian(best, FAIR)
        gradient = self._jacobian.T @ self._residuals
        self._unbounded = self._residuals - self._jacobian @ uncertainty.inverse @ gradient
        self._variances = np.maximum(uncertainty.variances, _LEAST_NOISE**2)
        self.refitted = self.poor = 0
        """How many of the draws so far were refitted, and how many do not fit the data even so."""

    def draws(self, count: int) -> Iterator[Array]:
        """Yield `count` draws, or fewer if the time runs out."""
        best, steps = self._best, self._steps(count)
        for _ in range(0 if self._curved else _TUNING.linear_rounds):
            if not (outside := ~self._inside(best + steps)).any():
                break
            steps[outside] = self._steps(outside.sum())
        # What the data leave free starts anywhere in its bounds, and so ends anywhere along its ridge.
        free = np.isinf(self._uncertainty.errors).any()
        anywhere = starting_points(self._unknowns, count, self._rng) if free else [None] * count
        linear = self._inside(best + steps) & (not self._curved)
        for i, (step, far) in enumerate(zip(steps, anywhere, strict=True)):
            trusted = linear[i] and i >= _TUNING.tested and not self.refitted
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
        return np.asarray(((points >= self._unknowns.lower) & (points <= self._unknowns.upper)).all(axis=1))

    def _fits(self, point: Array, step: Array) -> bool:
        shift = self._jacobian @ step
        rises = self._misfit.residuals(point, FAIR) ** 2 - self._residuals**2
        allowed = 2 * self._unbounded * shift + (1 + _TUNING.excess) * shift**2
        return bool(np.sum((rises - allowed) / self._variances) <= _TUNING.slack)

    def _refitted(self, step: Array, far: Array | None) -> tuple[Array, bool]:
        """A draw, and whether it fits the data."""
        unknowns, fitting = self._unknowns, None
        # An estimate that the data push against its bound would put nearly every refit there.
        loose = ~at_bounds(unknowns, self._best).any(axis=0)
        for _ in range(_TUNING.refit_rounds):
            point = self._refit(step, far)
            if self._fits(point, step):
                fitting = point
                if not at_bounds(unknowns, point)[:, loose].any():
                    break
            step = self._steps(1)[0]
        return (point, False) if fitting is None else (fitting, True)

    def _refit(self, step: Array, far: Array | None) -> Array:
        """The best fit to the data as moved by `step`. Estimates that are free also start from `far`."""
        misfit, best, unknowns = self._misfit, self._best, self._unknowns
        shift, steps = self._jacobian @ step, _TUNING.evaluations
        near = np.clip(best + step, (best + unknowns.lower) / 2, (best + unknowns.upper) / 2)
        better = np.sum((misfit.residuals(near, FAIR) - shift) ** 2) < np.sum((self._residuals - shift) ** 2)
        start = near if better else best
        end = descend(misfit, start, FAIR, steps, nearby=True, shift=shift)
        if far is not None:
            distant = off_bounds(unknowns, np.where(np.isinf(self._uncertainty.errors), far, start))
            second = descend(misfit, distant, FAIR, 2 * steps, shift=shift)
            # It stands if it fits as well, to within one residual's share of the cost.
            if second.cost <= end.cost * (1 + 1 / len(shift)) + FAIR**2:
                return second.estimates
        return end.estimates

    def _steps(self, count: int) -> Array:
        """(count, estimates): steps from the linearised distribution."""
        covariance = self._uncertainty.covariance
        # Estimates may differ by many orders of magnitude, so the correlations are factorised.
        scales = np.sqrt(np.diag(covariance))
        units = np.where(scales > 0, scales, 1.0)
        sizes, axes = np.linalg.eigh(covariance / np.outer(units, units))
        root = (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T
        normal = self._rng.standard_normal((count, len(scales))) @ root * scales
        return np.asarray(normal * t_factors(self._uncertainty, count, self._rng))
