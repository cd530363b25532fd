"""Estimating how much each column scatters, together with the estimates.

Descents alternate with the dispersions of greatest likelihood, as is usual for the negative binomial
(Venables and Ripley 2002). If the model can pass through every value of a column, the likelihood grows
without limit as that column's scatter goes to 0. So a column with few values to spare is marked as sparse,
and `Misfit.least_scatters` then holds its scatter up. Plain least squares has no dispersions to estimate,
but there a sparse column draws the fit through its values by being large, and is then scaled down.
"""

from dataclasses import replace

import numpy as np

from tbopt.common.arrays import Array
from tbopt.fitting.least_squares import Minimum, apart, by_cost, from_start, ties
from tbopt.fitting.likelihoods import size_of
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FAIR
from tbopt.fitting.uncertainty import FEWEST_SPARE, spare_values

# How many basins are followed, which bounds the time.
_MOST_BASINS = 3
# The dispersions have settled once a round changes the log-likelihood by less than this. They are nearly
# independent of the estimates, so a few rounds do.
_SETTLED_CHANGE, _MOST_ROUNDS = 1e-6, 30
# A later basin must be this much likelier, since it may only be the first one reached less exactly.
_CLEARLY_LIKELIER = 1e-4
# At this many times the size of the other columns, one value counts for about ten of theirs.
_DOMINANT_SIZE = 3.0


def with_dispersions(misfit: Misfit, minima: list[Minimum]) -> list[Minimum]:
    """Refit `minima` together with the dispersions, the likeliest first. `misfit` keeps that one's."""
    if misfit.normal and _scale_down(misfit, minima[0].estimates):
        minima = [from_start(misfit, minimum.estimates) for minimum in minima]
        minima.sort(key=by_cost)
    _mark_sparse(misfit, minima[0].estimates)
    if misfit.normal or not any(column.likelihood.dispersed for column in misfit.columns):
        return minima
    while True:
        ends = _ends(misfit, minima)
        highest = max(log_likelihood for log_likelihood, _ in ends)
        ends.sort(key=lambda end: not end[0] >= highest - _CLEARLY_LIKELIER)
        best = ends[0][1].estimates
        misfit.weigh(misfit.likeliest(best)[0])
        # A column that has drawn the fit through its values has none to spare any more.
        if not _mark_sparse(misfit, best):
            return [replace(end, cost=misfit.cost(end.estimates, FAIR)) for _, end in ends]


def _scale_down(misfit: Misfit, estimates: Array) -> bool:
    """Weigh a sparse column that is far larger than the others as if of their size. Whether any was."""
    if misfit.weighted:
        return False
    sizes = np.array([size_of(column.values) for column in misfit.columns])
    # With all of one size, a column is sparse only by having few values.
    misfit.weigh(sizes.tolist())
    _mark_sparse(misfit, estimates)
    ratios = sizes / sizes[misfit.pooled].max()
    misfit.weigh(np.where(ratios > _DOMINANT_SIZE, ratios, 1.0).tolist())
    return bool((ratios > _DOMINANT_SIZE).any())


def _mark_sparse(misfit: Misfit, estimates: Array) -> bool:
    """Mark the columns with few values to spare, unless there is only one. Whether any is new."""
    if len(misfit.columns) == 1:
        return False
    new = (spare_values(misfit, estimates).round() < FEWEST_SPARE) & ~misfit.sparse
    misfit.sparse |= new
    return bool(new.any())


def _ends(misfit: Misfit, minima: list[Minimum]) -> list[tuple[float, Minimum]]:
    """For each start, a log-likelihood and its end. Only those in the likeliest basins move on."""
    basins: list[list[Minimum]] = []
    for minimum in minima:
        if not (basins and ties(minimum, basins[-1][0])):
            basins.append([])
        basins[-1].append(minimum)
    basins.sort(key=lambda basin: -misfit.likeliest(basin[0].estimates)[1])
    ends: dict[Minimum, tuple[float, Minimum]] = {}
    for start in (start for basin in basins[:_MOST_BASINS] for start in basin):
        same = (end for earlier, end in ends.items() if _same_fit(misfit, start, earlier))
        ends[start] = next(same, None) or _alternate(misfit, start)
    return [ends.get(start, (-np.inf, start)) for start in minima]


def _same_fit(misfit: Misfit, first: Minimum, second: Minimum) -> bool:
    same_cost = ties(first, second) and ties(second, first)
    return same_cost and not apart(misfit.unknowns, first.estimates, second.estimates).any()


def _alternate(misfit: Misfit, minimum: Minimum) -> tuple[float, Minimum]:
    """Alternate descents with dispersions until they settle. The log-likelihood, and where they end."""
    log_likelihood = -np.inf
    for _ in range(_MOST_ROUNDS):
        before, (dispersions, log_likelihood) = log_likelihood, misfit.likeliest(minimum.estimates)
        # The least scatter of a sparse column moves with the others', so the likelihood may also fall.
        change = abs(log_likelihood - before) if misfit.sparse.any() else log_likelihood - before
        if not change > _SETTLED_CHANGE or misfit.deadline.passed:
            break
        misfit.weigh(dispersions)
        minimum = from_start(misfit, minimum.estimates)
    return log_likelihood, minimum
