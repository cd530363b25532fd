"""Whether the data scatter as their likelihood assumes. If not, the intervals cannot be trusted."""

import numpy as np

from tbopt.common.arrays import Array
from tbopt.fitting.likelihoods import LEAST_COUNT, NEGATIVE_BINOMIAL, POISSON
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.series import Series, all_whole
from tbopt.text.quoting import described

# A test warns at this chance of a false alarm.
_SIGNIFICANCE = 0.005
# Fewer values than the first show no pattern, and Spearman's test is only approximate below the second.
_FEWEST, _FEWEST_RANKS = 12, 20
# Whole numbers that span this factor differ as much in variance if they are counts, however few they are.
_WIDE = 20
# Residuals below this share of the data are those of a perfect fit.
_PERFECT = 1e-6
# The residuals of a running total are a random walk, whose neighbours correlate by more than this.
_WALK = 0.5
# Pearson's statistic needs expected counts of about this much.
_LEAST_EXPECTED = 1.0
# With fewer degrees of freedom, a variance is estimated at under half its size in over a tenth of all fits.
_FEWEST_FOR_K = 10
# A first total is not the model's own if it is this many times the fitted one, or the second number.
_UNEXPLAINED, _FEW_CASES = 3, 10
_FOR_COUNTS = "--likelihood negative-binomial, or poisson"


def sparse_warnings(misfit: Misfit, estimates: Array) -> list[str]:
    warnings = []
    for i, (series, least) in enumerate(zip(misfit.series, misfit.least_scatters(estimates), strict=True)):
        if not (misfit.sparse[i] and series.likelihood.dispersed):
            continue
        warnings.append(
            f"Column {described(series.column)} has too few values to show how much they scatter, so they "
            f"are taken to scatter by at least {100 * least:.2g}% of their size, going by the other columns. "
            "If they are less exact than that, the intervals that rest on them are too narrow."
        )
        if misfit.weights[i] != series.weight:
            warnings[-1] += f" So that its size does not rule the fit, its weight is {misfit.weights[i]:.3g}."
    return warnings


def scatter_warnings(series: Series, fitted: Array, share: float, *, chosen: bool, sparse: bool) -> list[str]:
    """`share` is the degrees of freedom for each value, and `chosen` that the user named the likelihood."""
    column, values = f"Column {described(series.column)}", series.values
    counts = all_whole(values) and values.min() >= 0
    warnings = []
    if series.running and series.since[0] < 0 and values[0] > _UNEXPLAINED * max(fitted[0], _FEW_CASES):
        warnings.append(
            f"{column} begins at {values[0]:g}, but the model counts only {fitted[0]:.3g} from the origin to "
            "then. If that total includes earlier cases, leave out --origin, or make it the first row's time."
        )
    if series.running and series.plain:
        better = _FOR_COUNTS if counts else "--likelihood lognormal"
        return [
            *warnings,
            f"{column} is a running total of counts, whose errors add up from row to row, so these intervals "
            f"are far too narrow. Give {better}, to fit its increments.",
        ]
    if not series.running and _looks_running(values, fitted):
        warnings.append(
            f"{column} never falls, and stays on one side of the fit for long stretches. If it is a running "
            f"total of counts, these results are wrong or too sure: give --counts cumulative and "
            f"{_FOR_COUNTS}."
        )
    if series.plain and not chosen:
        telling = series.counted or len(values) >= _FEWEST or values.max() > _WIDE * max(values.min(), 1)
        if counts and telling and np.ptp(values) > 0:
            warnings.append(
                f"{column} looks like counts, which scatter more where they are larger. The normal "
                f"likelihood ignores that, so these intervals may be too narrow. Give {_FOR_COUNTS}."
            )
        elif _scatter_grows(values, fitted):
            warnings.append(
                f"{column} scatters more where it is larger, as counts and rates do, so these intervals may "
                "be too narrow. Give --likelihood lognormal, or fit the counts with negative-binomial."
            )
    if not series.plain and (impossible := (fitted <= LEAST_COUNT * values) & (values > 0)).any():
        warnings.append(
            f"{column} has {values[impossible][0]:g} where the fitted model has next to nothing, which may "
            "distort the whole fit. Check the initial values, or add a background rate to what is observed."
        )
    if series.likelihood.name == POISSON.name and (ratio := _overdispersion(values, fitted, share)):
        warnings.append(
            f"{column} has {ratio:.3g} times the variance of Poisson counts about the fit, so these "
            "intervals are too narrow. Give --likelihood negative-binomial."
        )
    if (
        series.likelihood.name == NEGATIVE_BINOMIAL.name
        and share * len(values) < _FEWEST_FOR_K
        and not sparse
    ):
        warnings.append(
            f"{column} has too few values to show how much they scatter, so the dispersion is a rough guess, "
            "and the intervals may be too narrow."
        )
    return warnings


def _has_pattern(values: Array, fitted: Array) -> bool:
    return len(values) >= _FEWEST and bool(
        np.linalg.norm(values - fitted) > _PERFECT * np.linalg.norm(values)
    )


def _looks_running(values: Array, fitted: Array) -> bool:
    residuals = values - fitted
    rising = (np.diff(values) >= 0).all() and values[-1] > values[0]
    walks = residuals[1:] @ residuals[:-1] > _WALK * (residuals @ residuals)
    return bool(rising and walks and _has_pattern(values, fitted))


def _scatter_grows(values: Array, fitted: Array) -> bool:
    """By Spearman's correlation of the residuals' size with the fitted value."""
    from scipy.stats import spearmanr

    sizes = np.abs(values - fitted)
    if not (
        len(values) >= _FEWEST_RANKS and _has_pattern(values, fitted) and np.ptp(fitted) and np.ptp(sizes)
    ):
        return False
    return bool(spearmanr(np.abs(fitted), sizes, alternative="greater").pvalue < _SIGNIFICANCE)


def _overdispersion(values: Array, fitted: Array, share: float) -> float | None:
    """Pearson's chi-square over its degrees of freedom, if that is significantly above 1."""
    from scipy.special import chdtrc

    statistic = float(np.sum((values - fitted) ** 2 / np.maximum(fitted, _LEAST_EXPECTED)))
    freedom = share * len(values)
    return statistic / freedom if freedom >= 1 and chdtrc(freedom, statistic) < _SIGNIFICANCE else None
