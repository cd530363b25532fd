"""Sobol indices and partial rank correlations, with confidence intervals, from samples that may have gaps.

A and B are two sets of n samples of k names, and AB_i is A with name i taken from B. With the results y
centred, and V their variance over A and B, the estimators of Saltelli et al. (2010) are

    first_i = mean(y(B) (y(AB_i) - y(A))) / V,        total_i = mean((y(AB_i) - y(A))^2) / (2 V).

Their intervals are percentiles of a bootstrap over the samples.

The PRCC r of a name (Marino et al. 2008) is the correlation between its ranks and the result's, after a
linear regression on the other names' ranks is taken out of both. With m samples and d = m - 2 - (k - 1),

    p-value from Student's t = r sqrt(d / (1 - r^2)),        interval = tanh(atanh(r) +- z / sqrt(d - 1)),

which is Fisher's transformation, with z the normal quantile.
"""

import math
from dataclasses import dataclass

import numpy as np

from tbopt.common.arrays import Array

CONFIDENCE = 0.95
# Fewer give a bootstrap too little to draw from.
FEWEST_SAMPLES = 8
# About 25 of them lie beyond each end of an interval.
_RESAMPLES = 999
# Where the other names leave only this share of the result's ranks, the rest is rounding.
_EXPLAINED = 1e-9
_UNKNOWN = (math.nan, math.nan)


@dataclass(frozen=True)
class Sobol:
    """The share of the variance that a name explains alone (`first`), and with its interactions (`total`)."""

    first: float = math.nan
    first_interval: tuple[float, float] = _UNKNOWN
    total: float = math.nan
    total_interval: tuple[float, float] = _UNKNOWN


@dataclass(frozen=True)
class Correlation:
    """A partial rank correlation coefficient, and the p-value of its being 0."""

    value: float = math.nan
    interval: tuple[float, float] = _UNKNOWN
    p_value: float = math.nan


def design(names: int, samples: int, seed: int) -> Array:
    """(names + 2, samples, names) in the unit cube: A, B, and A with each column in turn taken from B."""
    from scipy.stats import qmc

    a, b = np.hsplit(qmc.Sobol(2 * names, bits=64, rng=np.random.default_rng(seed)).random(samples), 2)
    return np.stack([a, b, *(np.where(np.arange(names) == i, b, a) for i in range(names))])


def sobol(results: Array, seed: int) -> list[Sobol]:
    """The indices of each name from `results` (names + 2, samples) on a `design`.

    A sample with NaN in any of its results is left out. That is why `scipy.stats.sobol_indices`, which has
    the same estimators but needs 2^m complete samples, does not serve.
    """
    complete = results[:, np.isfinite(results).all(axis=0)]
    names, count = len(results) - 2, complete.shape[1]
    if count < FEWEST_SAMPLES or not np.ptp(complete[:2]):
        return [Sobol()] * names
    complete = complete / np.abs(complete).max()

    def estimates(chosen: Array) -> Array:
        centred = chosen - chosen[:2].mean()
        change = centred[2:] - centred[0]
        variance = float(chosen[:2].var())
        return np.asarray(np.mean([centred[1] * change, change**2 / 2], axis=2) / variance)

    random = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        resampled = [estimates(complete[:, random.integers(count, size=count)]) for _ in range(_RESAMPLES)]
    low, high = np.nanquantile(resampled, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2], axis=0).tolist()
    first, total = estimates(complete).tolist()
    return [Sobol(first[i], (low[0][i], high[0][i]), total[i], (low[1][i], high[1][i])) for i in range(names)]


def prcc(inputs: Array, results: Array) -> list[Correlation]:
    """The rank correlation of each column of `inputs` with `results`, the other columns held fixed."""
    from scipy import stats

    usable = np.isfinite(results)
    count, names = int(usable.sum()), inputs.shape[1]
    if count < FEWEST_SAMPLES + names or not np.ptp(results[usable]):
        return [Correlation()] * names
    ranks = stats.rankdata(np.column_stack([inputs, results])[usable], axis=0) - (count + 1) / 2
    freedom = count - 2 - (names - 1)
    reach = stats.norm.ppf((1 + CONFIDENCE) / 2) / math.sqrt(freedom - 1)
    correlations = []
    for i in range(names):
        pair, others = ranks[:, [i, -1]], np.delete(ranks, [i, names], axis=1)
        varied, result = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
        explained = np.linalg.norm(result) < _EXPLAINED * np.linalg.norm(pair[:, 1])
        value = 0.0 if explained else float(np.clip(np.corrcoef(varied, result)[0, 1], -1, 1))
        with np.errstate(divide="ignore"):
            low, high = np.tanh(np.arctanh(value) + np.array([-reach, reach])).tolist()
            student = abs(value) * np.sqrt(np.divide(freedom, 1 - value**2))
        correlations.append(Correlation(value, (low, high), float(2 * stats.t.sf(student, freedom))))
    return correlations
