"""Checks on the best fit: its accuracy, its rivals, and whether its likelihood suits the data."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.errors import ProblemError, SolveError
from tbopt.evaluation.constant_controls import constant_controls
from tbopt.fitting.least_squares import Minimum, apart
from tbopt.fitting.likelihoods import LEAST_COUNT, NEGATIVE_BINOMIAL, POISSON
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.observations import ObservedColumn, all_whole
from tbopt.fitting.prediction import FINE, Predictor
from tbopt.fitting.uncertainty import AT_BOUND, at_bounds
from tbopt.problem import Problem
from tbopt.simulation.ode import IntegrationError, integrate
from tbopt.simulation.warnings import clearly_negative
from tbopt.text.quoting import described
from tbopt.text.suggestions import listing
from tbopt.trajectory import Policy

# Moving estimates onto their bounds may raise the cost by this share, which is the integrator's noise.
_SAME_COST = 1e-8
# How far a tenfold tighter integration may move the fitted values, as a share of the data's size.
_INTEGRATION_ERROR = 1e-5
# Falls of the log-likelihood. The first is none to speak of, and the second is half of chi-square's 95% point
# with one degree of freedom: a fit within it belongs inside the intervals.
_AS_WELL, _NEARLY_AS_WELL = 0.05, 1.92
# A test warns at this chance of a false alarm.
_SIGNIFICANCE = 0.005
# Fewer values than the first show no pattern, and Spearman's test is only approximate below the second.
_FEWEST_VALUES, _FEWEST_RANKS = 12, 20
# Whole numbers that span this factor differ as much in variance if they are counts, however few they are.
_WIDE_RANGE = 20
# Residuals below this share of the data are those of a perfect fit.
_PERFECT_FIT = 1e-6
# The residuals of a running total are a random walk, whose neighbours correlate by more than this.
_RANDOM_WALK = 0.5
# Pearson's statistic needs expected counts of about this much.
_LEAST_EXPECTED = 1.0
# With fewer degrees of freedom, a variance is estimated at under half its size in over a tenth of all fits.
_FEWEST_FOR_K = 10
# A first total is not the model's own if it is this many times the fitted one, or the second number.
_UNEXPLAINED, _FEW_CASES = 3, 10
_FOR_COUNTS = "--likelihood negative-binomial, or poisson"


def why_no_fit(predictor: Predictor) -> str:
    """Why no trial point gave residuals, as far as the problem's own values show."""
    unknowns, model = predictor.unknowns, predictor.model
    cause = "An observed expression is not a finite number in some row, or is vastly larger than the data."
    try:
        model = model.with_problem(model.problem.with_values(unknowns.named(unknowns.start)))
        constants = constant_controls(model.problem, predictor.controls)[0]
        integrate(model, Policy.constant(constants, predictor.grid[-1] or 1.0), resolution=None)
    except (IntegrationError, ProblemError) as error:
        cause = str(error)
    return (
        f"{model.problem.origin}: none of the values tried within the bounds gives a model that can be "
        f"compared with the data, which run to t = {model.problem._when(predictor.grid[-1], 6)}. {cause} "
        "Check the bounds and the time unit."
    )


def onto_bounds(problem: Problem, misfit: Misfit, best: Minimum) -> Minimum:
    """Put estimates that have approached a bound on it, 0 and not 1e-72, if the problem can take it."""
    unknowns = misfit.unknowns
    # A far scale may be a false one, so the cost has the last word on all that is near by its usual size.
    near = AT_BOUND * unknowns.usual
    below, above = best.estimates - unknowns.lower <= near, unknowns.upper - best.estimates <= near
    for i in np.flatnonzero(at_bounds(unknowns, best.estimates).any(axis=0) | below | above):
        estimates = best.estimates.copy()
        estimates[i] = min(unknowns.lower[i], unknowns.upper[i], key=lambda end: abs(end - estimates[i]))
        try:
            problem.with_values(unknowns.named(estimates))
        except ProblemError:
            continue
        if (cost := misfit.cost(estimates, FINE)) <= best.cost * (1 + _SAME_COST):
            best = replace(best, estimates=estimates, cost=cost)
    return best


def checked_residuals(misfit: Misfit, estimates: Array) -> Array:
    """The residuals, once a second integration at another tolerance has confirmed them."""
    residuals = misfit.residuals(estimates, FINE)
    for tolerance in (FINE / 10, FINE * 10):
        gap = np.linalg.norm(misfit.residuals(estimates, tolerance) - residuals)
        allowed = _INTEGRATION_ERROR * max(1.0, float(np.linalg.norm(residuals)))
        if gap <= allowed and np.isfinite(allowed):
            return residuals
    values = ", ".join(f"{n} = {v:.6g}" for n, v in misfit.unknowns.named(estimates).items())
    if misfit.deadline.ran_out:
        raise SolveError(f"{misfit.deadline.message} Raise --time-limit.")
    raise SolveError(
        f"The model cannot be integrated accurately at the best values found, {values}: it is chaotic or "
        "close to breaking down there. Narrow the bounds, or fit a shorter stretch of the data."
    )


def cut_short(limit: float, work: str, outcome: str) -> str:
    return f"The time limit of {limit:g} s cut the {work} short, so {outcome}. Raise --time-limit."


def search_warnings(misfit: Misfit, best: Minimum) -> Iterator[str]:
    """Warnings that the search was cut short or inexact, or that a fitted state goes negative."""
    if misfit.deadline.ran_out:
        outcome = (
            "a better fit may have been missed"
            if best.converged
            else "these are only the best values found, and their intervals mean little"
        )
        yield cut_short(misfit.deadline.limit, "search", outcome)
    elif not best.converged:
        yield (
            "The search did not converge: the sum of squares was still falling when it stopped, so these are "
            "only the best values found. Estimate fewer, or narrow the bounds."
        )
    if misfit.differenced:
        yield "The equations have no exact derivative at the estimates, so finite differences stood in."
    model = misfit.predictor.model
    states = misfit.predictor.path(best.estimates, FINE)[:, : len(model.problem.states)]
    below = (states[0] >= 0) & clearly_negative(states).any(axis=0)
    for i in np.flatnonzero(below):
        yield f"{model.state_names[i]} goes negative in the fitted model. Check its outflows."


def rival_warnings(misfit: Misfit, best: Array, minima: Sequence[Minimum], intervals: Array) -> list[str]:
    """A warning of a distant fit that is as likely, as when two rates can swap. No local measure shows it."""

    def log_likelihood(estimates: Array) -> float:
        # Perfect fits differ only by the integrator's error.
        return misfit.likeliest(estimates, _INTEGRATION_ERROR)[1]

    def differing(estimates: Array) -> Mask:
        outside = (estimates < intervals[:, 0]) | (estimates > intervals[:, 1])
        return outside & apart(misfit.unknowns, best, estimates)

    others = [minimum.estimates for minimum in minima if differing(minimum.estimates).any()]
    if not others:
        return []
    rival = max(others, key=log_likelihood)
    if not (fall := log_likelihood(best) - log_likelihood(rival)) <= _NEARLY_AS_WELL:
        return []
    values = listing(f"{misfit.unknowns.names[i]} = {rival[i]:.6g}" for i in np.flatnonzero(differing(rival)))
    how = "as well" if fall <= _AS_WELL else f"nearly as well: its log-likelihood is only {fall:.2g} lower"
    return [
        f"The data cannot tell this fit apart from another with {values}, which fits {how}. "
        "Narrow the bounds to the one that makes sense."
    ]


def sparse_warnings(misfit: Misfit, estimates: Array) -> list[str]:
    """A warning for each column whose scatter had to be taken from the others."""
    warnings = []
    for i, (column, least) in enumerate(zip(misfit.columns, misfit.least_scatters(estimates), strict=True)):
        if not (misfit.sparse[i] and column.likelihood.dispersed):
            continue
        warnings.append(
            f"Column {described(column.heading)} has too few values to show how much they scatter, so they "
            f"are taken to scatter by at least {100 * least:.2g}% of their size, going by the other columns. "
            "If they are less exact than that, the intervals that rest on them are too narrow."
        )
        if misfit.weights[i] != column.weight:
            warnings[-1] += f" So that its size does not rule the fit, its weight is {misfit.weights[i]:.3g}."
    return warnings


def scatter_warnings(
    column: ObservedColumn, fitted: Array, share: float, *, chosen: bool, sparse: bool
) -> Iterator[str]:
    """Warnings that a column does not scatter as its likelihood assumes, so that the intervals mislead.

    `share` is the degrees of freedom for each value, and `chosen` that the user named the likelihood.
    """
    label, values = f"Column {described(column.heading)}", column.values
    counts = all_whole(values) and values.min() >= 0
    if column.running and column.since[0] < 0 and values[0] > _UNEXPLAINED * max(fitted[0], _FEW_CASES):
        yield (
            f"{label} begins at {values[0]:g}, but the model counts only {fitted[0]:.3g} from the origin to "
            "then. If that total includes earlier cases, leave out --origin, or make it the first row's time."
        )
    if column.running and column.normal:
        better = _FOR_COUNTS if counts else "--likelihood lognormal"
        yield (
            f"{label} is a running total of counts, whose errors add up from row to row, so these intervals "
            f"are far too narrow. Give {better}, to fit its increments."
        )
        return
    if not column.running and _looks_running(values, fitted):
        yield (
            f"{label} never falls, and stays on one side of the fit for long stretches. If it is a running "
            f"total of counts, these results are wrong or too sure: give --counts cumulative and "
            f"{_FOR_COUNTS}."
        )
    if column.normal and not chosen:
        wide = values.max() > _WIDE_RANGE * max(values.min(), 1)
        telling = column.counted or len(values) >= _FEWEST_VALUES or wide
        if counts and telling and np.ptp(values) > 0:
            yield (
                f"{label} looks like counts, which scatter more where they are larger. The normal "
                f"likelihood ignores that, so these intervals may be too narrow. Give {_FOR_COUNTS}."
            )
        elif _scatter_grows(values, fitted):
            yield (
                f"{label} scatters more where it is larger, as counts and rates do, so these intervals may "
                "be too narrow. Give --likelihood lognormal, or fit the counts with negative-binomial."
            )
    if not column.normal and (impossible := (fitted <= LEAST_COUNT * values) & (values > 0)).any():
        yield (
            f"{label} has {values[impossible][0]:g} where the fitted model has next to nothing, which may "
            "distort the whole fit. Check the initial values, or add a background rate to what is observed."
        )
    if column.likelihood.name == POISSON.name and (ratio := _overdispersion(values, fitted, share)):
        yield (
            f"{label} has {ratio:.3g} times the variance of Poisson counts about the fit, so these "
            "intervals are too narrow. Give --likelihood negative-binomial."
        )
    few = share * len(values) < _FEWEST_FOR_K
    if column.likelihood.name == NEGATIVE_BINOMIAL.name and few and not sparse:
        yield (
            f"{label} has too few values to show how much they scatter, so the dispersion is a rough guess, "
            "and the intervals may be too narrow."
        )


def _has_pattern(values: Array, fitted: Array) -> bool:
    imperfect = np.linalg.norm(values - fitted) > _PERFECT_FIT * np.linalg.norm(values)
    return len(values) >= _FEWEST_VALUES and bool(imperfect)


def _looks_running(values: Array, fitted: Array) -> bool:
    residuals = values - fitted
    rising = (np.diff(values) >= 0).all() and values[-1] > values[0]
    walks = residuals[1:] @ residuals[:-1] > _RANDOM_WALK * (residuals @ residuals)
    return bool(rising and walks and _has_pattern(values, fitted))


def _scatter_grows(values: Array, fitted: Array) -> bool:
    """Whether the residuals grow with the fitted value, by Spearman's rank correlation."""
    from scipy.stats import spearmanr

    sizes = np.abs(values - fitted)
    if len(values) < _FEWEST_RANKS or not (_has_pattern(values, fitted) and np.ptp(fitted) and np.ptp(sizes)):
        return False
    return bool(spearmanr(np.abs(fitted), sizes, alternative="greater").pvalue < _SIGNIFICANCE)


def _overdispersion(values: Array, fitted: Array, share: float) -> float | None:
    """Pearson's chi-square over its degrees of freedom, if that is significantly above 1."""
    from scipy.special import chdtrc

    statistic = float(np.sum((values - fitted) ** 2 / np.maximum(fitted, _LEAST_EXPECTED)))
    freedom = share * len(values)
    return statistic / freedom if freedom >= 1 and chdtrc(freedom, statistic) < _SIGNIFICANCE else None
