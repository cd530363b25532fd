"""How a value y scatters about the model's value m.

    likelihood           variance      squared deviance residual r^2               dispersion
    normal               s^2           (m - y)^2 / s^2                             s
    lognormal            s^2 of log y  (log m - log y)^2 / s^2                     s; m is the median
    poisson              m             2 (y log(y/m) - (y - m))                    none
    negative-binomial    m + m^2/k     2 (y log(y/m) - (y + k) log((y+k)/(m+k)))   k

At a given dispersion, sum r^2 is -2 log-likelihood plus a constant (McCullagh and Nelder 1989), so least
squares on r finds the maximum of the likelihood. r has the sign of m - y. All arrays are (values,).
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from tbopt.common.arrays import Array

# A model's count is kept above this, so that a trial point with no epidemic has a finite likelihood.
LEAST_COUNT = 1e-6
# k is sought from the first number up to the second times the largest count, which is as good as Poisson.
_LEAST_K, _POISSON_K = 1e-3, 1e3
# Below this size of r, its slope is taken at the limit m = y, since the exact form divides 0 by 0.
_SMALL_RESIDUAL = 1e-4

Dispersion = float | Array


class Likelihood(ABC):
    """A distribution of values about the model's. Its dispersion is NaN if it has none."""

    name: str
    whole = False
    """Whether values are counts. Their variance then follows from the model, not from the residuals."""
    dispersed = True

    def scatter(self, m: Array, y: Array) -> float:
        """How far the values lie from the model's, as a share of their size."""
        return _rms(m - y) / size_of(y)

    def dispersion_at(self, scatter: float, y: Array) -> float:
        """The dispersion at which values scatter by this share of their size."""
        return math.nan

    def dispersion(self, m: Array, y: Array, least: float) -> float:
        """The dispersion of greatest likelihood, among those with a scatter of at least `least`."""
        return self.dispersion_at(max(self.scatter(m, y), least), y)

    @abstractmethod
    def residuals(self, m: Array, y: Array, dispersion: Dispersion) -> Array: ...

    @abstractmethod
    def precisions(self, m: Array, y: Array, dispersion: float) -> Array:
        """The square root of Fisher's information on each m."""

    def slopes(self, m: Array, y: Array, dispersion: float) -> Array:
        """The derivatives dr/dm of the residuals."""
        return self.precisions(m, y, dispersion)

    @abstractmethod
    def log_densities(self, m: Array, y: Array, dispersion: Dispersion) -> Array:
        """The log-likelihood of each value. The arguments may have any shapes that broadcast."""

    def log_likelihood(self, m: Array, y: Array, dispersion: float) -> float:
        return float(self.log_densities(m, y, dispersion).sum())

    @abstractmethod
    def sample(self, m: Array, dispersion: float, t_factor: Array, rng: np.random.Generator) -> Array:
        """New values about m, of any shape. `t_factor` multiplies a standard deviation that was estimated."""


class _Normal(Likelihood):
    name = "normal"

    def dispersion_at(self, scatter: float, y: Array) -> float:
        return scatter * size_of(y)

    def residuals(self, m: Array, y: Array, dispersion: Dispersion) -> Array:
        return (m - y) / dispersion

    def precisions(self, m: Array, y: Array, dispersion: float) -> Array:
        return np.full(len(m), 1 / dispersion)

    def log_densities(self, m: Array, y: Array, dispersion: Dispersion) -> Array:
        return -(self.residuals(m, y, dispersion) ** 2) / 2 - np.log(dispersion * math.sqrt(2 * math.pi))

    def sample(self, m: Array, dispersion: float, t_factor: Array, rng: np.random.Generator) -> Array:
        return m + dispersion * t_factor * rng.standard_normal(m.shape)


class _Lognormal(_Normal):
    name = "lognormal"

    def scatter(self, m: Array, y: Array) -> float:
        return _rms(self.residuals(m, y, 1.0))

    def dispersion_at(self, scatter: float, y: Array) -> float:
        return scatter

    def residuals(self, m: Array, y: Array, dispersion: Dispersion) -> Array:
        return np.log(np.maximum(m / y, LEAST_COUNT**2)) / dispersion

    def precisions(self, m: Array, y: Array, dispersion: float) -> Array:
        above = m / y > LEAST_COUNT**2
        return above / (dispersion * np.where(above, m, 1.0))

    def log_densities(self, m: Array, y: Array, dispersion: Dispersion) -> Array:
        return super().log_densities(m, y, dispersion) - np.log(y)

    def sample(self, m: Array, dispersion: float, t_factor: Array, rng: np.random.Generator) -> Array:
        return m * np.exp(dispersion * t_factor * rng.standard_normal(m.shape))


class _Poisson(Likelihood):
    name = "poisson"
    whole = True
    dispersed = False

    def _variances(self, m: Array, dispersion: float) -> Array:
        return m

    def _excess(self, m: Array, y: Array, dispersion: Dispersion) -> Array:
        """The second term of r^2 / 2."""
        return y - m

    def residuals(self, m: Array, y: Array, dispersion: Dispersion) -> Array:
        from scipy.special import xlog1py

        m = _positive(m)
        # log1p keeps the digits of large counts, but needs y/m to be more than rounding.
        half = xlog1py(y, np.maximum((y - m) / m, np.nextafter(-1, 0))) - self._excess(m, y, dispersion)
        return np.asarray(np.sign(m - y) * np.sqrt(2 * np.maximum(half, 0)))

    def precisions(self, m: Array, y: Array, dispersion: float) -> Array:
        mean = _positive(m)
        return np.maximum(m, 0) / mean / np.sqrt(self._variances(mean, dispersion))

    def slopes(self, m: Array, y: Array, dispersion: float) -> Array:
        mean, r = _positive(m), self.residuals(m, y, dispersion)
        near = np.abs(r) < _SMALL_RESIDUAL
        pearson = (mean - y) / np.sqrt(self._variances(mean, dispersion))
        return self.precisions(m, y, dispersion) * np.where(near, 1.0, pearson / np.where(near, 1.0, r))

    def log_densities(self, m: Array, y: Array, dispersion: Dispersion) -> Array:
        from scipy.special import gammaln

        m = _positive(m)
        return np.asarray(y * np.log(m) - m - gammaln(y + 1))

    def sample(self, m: Array, dispersion: float, t_factor: Array, rng: np.random.Generator) -> Array:
        # NumPy refuses a mean near the largest integer, where the scatter is far too small to see.
        usable = m < 1 / np.finfo(float).eps
        return np.where(usable, rng.poisson(np.where(usable, np.maximum(m, 0), 0)), m)


class _NegativeBinomial(_Poisson):
    name = "negative-binomial"
    dispersed = True

    def dispersion_at(self, scatter: float, y: Array) -> float:
        return scatter**-2

    def dispersion(self, m: Array, y: Array, least: float) -> float:
        from scipy.optimize import minimize_scalar

        def loss(log_k: float) -> float:
            return -self.log_likelihood(m, y, math.exp(log_k))

        # The likelihood is flat towards Poisson's, so a grid first finds the stretch with the maximum.
        grid = np.linspace(math.log(_LEAST_K), math.log(_POISSON_K * max(y.max(), 1.0)), 25)
        best = int(np.argmin([loss(log_k) for log_k in grid]))
        bounds = (float(grid[max(best - 1, 0)]), float(grid[min(best + 1, len(grid) - 1)]))
        k = math.exp(minimize_scalar(loss, bounds=bounds, method="bounded").x)
        return min(k, self.dispersion_at(least, y))

    def _variances(self, m: Array, dispersion: float) -> Array:
        return m + m**2 / dispersion

    def _excess(self, m: Array, y: Array, dispersion: Dispersion) -> Array:
        ratio = np.maximum((y - m) / (m + dispersion), np.nextafter(-1, 0))
        return (y + dispersion) * np.log1p(ratio)

    def log_densities(self, m: Array, y: Array, dispersion: Dispersion) -> Array:
        from scipy.special import betaln

        m, k = _positive(m), dispersion
        ways = -betaln(k, y + 1) - np.log(k + y)
        return np.asarray(ways - k * np.log1p(m / k) - y * np.log1p(k / m))

    def sample(self, m: Array, dispersion: float, t_factor: Array, rng: np.random.Generator) -> Array:
        return super().sample(m * rng.gamma(dispersion, 1 / dispersion, m.shape), dispersion, t_factor, rng)


NORMAL, POISSON, NEGATIVE_BINOMIAL, LOGNORMAL = _Normal(), _Poisson(), _NegativeBinomial(), _Lognormal()
LIKELIHOODS = {likelihood.name: likelihood for likelihood in (NORMAL, POISSON, NEGATIVE_BINOMIAL, LOGNORMAL)}


def _positive(m: Array) -> Array:
    """m, rounded off smoothly to `LEAST_COUNT` at 0 and below."""
    return np.hypot(np.maximum(m, 0), LEAST_COUNT)


def size_of(values: Array) -> float:
    return _rms(values) or 1.0


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2))
