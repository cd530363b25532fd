"""The priors and the likelihood, in coordinates z in which every prior is the standard normal.

A value is F^-1(Phi(z)), with F its prior's distribution function. So no coordinate has a bound, and

    log posterior(z) = -|z|^2 / 2 + the sum over the targets' rows of log p(value | model) + a constant.

The likelihoods are `fit`'s. A range is a two-piece normal error: log p = -r^2 / 2, with
r = (model - value)/sd, and sd = (value - low)/1.96 below the value and (high - value)/1.96 above it.
A scatter that a target leaves open has a further coordinate. Points are (points, coordinates).
"""

import math
from collections.abc import Sequence

import numpy as np

from tbopt.common.arrays import Array
from tbopt.evaluation.draws import quantiles
from tbopt.fitting.likelihoods import LIKELIHOODS, NORMAL, Dispersion
from tbopt.model.copies import Effort
from tbopt.problem import Problem
from tbopt.problem.equations import Distribution
from tbopt.problem.targets import Target
from tbopt.studies.calibration.forecast import Forecast

Z95 = 1.96
# The prior of an open scatter, as a share of the values' size, is lognormal. It has 95% from 0.8% to 280%.
_USUAL_SCATTER, _SCATTER_SPREAD = 0.15, 1.5


def values_at(prior: Distribution, z: Array) -> Array:
    """The values at the coordinates `z`. Each tail is worked out from its own end, to keep its digits."""
    from scipy.special import ndtr

    if prior.kind in ("normal", "lognormal"):
        centre, spread = prior.numbers
        return centre + spread * z if prior.kind == "normal" else centre * np.exp(spread * z)
    tails = ndtr(-np.abs(z))
    return np.where(z < 0, quantiles(prior, tails), quantiles(prior, tails, from_above=True))


def has_open_scatter(target: Target) -> bool:
    return LIKELIHOODS[target.likelihood].dispersed and not (target.low or target.sd or target.dispersion)


class Posterior:
    """The coordinates are those of `names`, and then one for each of the targets that are `scattered`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.targets = problem, problem._targets
        self.forecast = Forecast(problem, self.targets)
        self.names = self.forecast.names
        self.scattered = [name for name, target in self.targets.items() if has_open_scatter(target)]
        self.size = len(self.names) + len(self.scattered)

    def values(self, points: Array) -> Array:
        """(points, names)."""
        priors = self.problem.equations.uncertainty
        with np.errstate(over="ignore"):
            return np.column_stack(
                [values_at(priors[n], z) for n, z in zip(self.names, points.T, strict=False)]
            )

    def log_likelihood(self, points: Array, effort: Effort | None) -> Array:
        """(points,), and -inf where the model does not run. Without an `effort`, by the second opinion."""
        values = self.values(points)
        predicted = self.forecast.accurate(values) if effort is None else self.forecast(values, effort)
        total = np.zeros(len(points))
        with np.errstate(all="ignore"):
            for (name, target), model in zip(self.targets.items(), predicted, strict=True):
                observed, dispersion = np.array(target.values), self._dispersion(name, points, model)
                if target.low:
                    total -= (NORMAL.residuals(model, observed, dispersion) ** 2).sum(axis=1) / 2
                else:
                    total += (
                        LIKELIHOODS[target.likelihood].log_densities(model, observed, dispersion).sum(axis=1)
                    )
        return np.where(np.isfinite(total), total, -np.inf)

    def residuals(self, points: Array, predicted: Sequence[Array]) -> list[Array]:
        """For each target (points, rows): how far the model lies above each value, in standard deviations."""
        return [
            LIKELIHOODS[target.likelihood].residuals(
                model, np.array(target.values), self._dispersion(name, points, model)
            )
            for (name, target), model in zip(self.targets.items(), predicted, strict=True)
        ]

    def open_dispersion(self, name: str, points: Array) -> Array:
        """(points,): the standard deviation, or the negative binomial's k, of a target that gives none."""
        target, z = self.targets[name], points[:, len(self.names) + self.scattered.index(name)]
        kind, observed = LIKELIHOODS[target.likelihood], np.array(target.values)
        return np.asarray(kind.dispersion_at(_USUAL_SCATTER * np.exp(_SCATTER_SPREAD * z), observed))  # type: ignore[arg-type]

    def _dispersion(self, name: str, points: Array, model: Array) -> Dispersion:
        target = self.targets[name]
        if target.low:
            observed = np.array(target.values)
            reach: Array = np.where(model < observed, observed - target.low, target.high - observed)
            return reach / Z95
        if name in self.scattered:
            return self.open_dispersion(name, points)[:, None]
        return np.array(target.sd) if target.sd else target.dispersion or math.nan
