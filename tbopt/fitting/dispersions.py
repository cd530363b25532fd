"""Estimating how much each series scatters, together with the estimates.

Descents alternate with the dispersions of greatest likelihood, as is usual for the negative binomial
(Venables and Ripley 2002). If the model can pass through every value of a series, the likelihood grows
without limit as that series' scatter goes to 0. So a series with few values to spare is marked as sparse,
and `Misfit.least_scatters` then holds its scatter up. Plain least squares has no dispersions to estimate,
but there a sparse series draws the fit through its values by being large, and is then scaled down.
"""

from dataclasses import replace

import numpy as np

from tbopt.common.arrays import Array
from tbopt.fitting.least_squares import Minimum, apart, from_start, ties
from tbopt.fitting.likelihoods import size_of
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FAIR
from tbopt.fitting.uncertainty import FEWEST_SPARE, spare_values

# How many valleys are followed, which bounds the time.
_VALLEYS = 3
# The dispersions have settled once a round changes the log-likelihood by less than this. They are nearly
# independent of the estimates, so a few rounds do.
_SETTLED, _MOST_ROUNDS = 1e-6, 30
# A later valley must be this much likelier, since it may only be the first one reached less exactly.
_CLEARLY = 1e-4
# At this many times the size of the other series, one value counts for about ten of theirs.
_DOMINANT = 3.0


def settle(misfit: Misfit, minima: list[Minimum]) -> list[Minimum]:
    """Where each of `minima` leads, the likeliest first. `misfit` and the costs take its dispersions."""
    if misfit.plain and _scale_down(misfit, minima[0].estimates):
        minima = sorted((from_start(misfit, each.estimates) for each in minima), key=lambda each: each.cost)
    _mark_sparse(misfit, minima[0].estimates)
    if misfit.plain or not any(series.likelihood.dispersed for series in misfit.series):
        return minima
    while True:
        ends = _ends(misfit, minima)
        highest = max(height for height, _ in ends)
        ends.sort(key=lambda end: not end[0] >= highest - _CLEARLY)
        best = ends[0][1].estimates
        misfit.weigh(misfit.likeliest(best)[0])
        # A series that has drawn the fit through its values has none to spare any more.
        if not _mark_sparse(misfit, best):
            return [replace(end, cost=misfit.cost(end.estimates, FAIR)) for _, end in ends]


def _scale_down(misfit: Misfit, estimates: Array) -> bool:
    """Whether any sparse series was so large that it now counts as if of the others' size."""
    if any(series.weight != 1 for series in misfit.series):
        return False
    sizes = np.array([size_of(series.values) for series in misfit.series])
    # With all of one size, a series is sparse only by having few values.
    misfit.weigh(sizes.tolist())
    _mark_sparse(misfit, estimates)
    ratios = sizes / sizes[misfit.lenders].max()
    misfit.weigh(np.where(ratios > _DOMINANT, ratios, 1.0).tolist())
    return bool((ratios > _DOMINANT).any())


def _mark_sparse(misfit: Misfit, estimates: Array) -> bool:
    """Whether any series is newly marked. One that stands alone has no other to go by."""
    if len(misfit.series) == 1:
        return False
    new = (spare_values(misfit, estimates).round() < FEWEST_SPARE) & ~misfit.sparse
    misfit.sparse |= new
    return bool(new.any())


def _ends(misfit: Misfit, minima: list[Minimum]) -> list[tuple[float, Minimum]]:
    """For each start, a log-likelihood and its end. Only those in the likeliest valleys move on."""
    valleys: list[list[Minimum]] = []
    for minimum in minima:
        if not (valleys and ties(minimum, valleys[-1][0])):
            valleys.append([])
        valleys[-1].append(minimum)
    valleys.sort(key=lambda valley: -misfit.likeliest(valley[0].estimates)[1])
    ends: dict[Minimum, tuple[float, Minimum]] = {}
    for start in (start for valley in valleys[:_VALLEYS] for start in valley):
        same = (end for other, end in ends.items() if _together(misfit, start, other))
        ends[start] = next(same, None) or _alternate(misfit, start)
    return [ends.get(start, (-np.inf, start)) for start in minima]


def _together(misfit: Misfit, one: Minimum, other: Minimum) -> bool:
    same_cost = ties(one, other) and ties(other, one)
    return same_cost and not apart(misfit.unknowns, one.estimates, other.estimates).any()


def _alternate(misfit: Misfit, minimum: Minimum) -> tuple[float, Minimum]:
    height = -np.inf
    for _ in range(_MOST_ROUNDS):
        before, (dispersions, height) = height, misfit.likeliest(minimum.estimates)
        # The least scatter of a sparse series moves with the others', so the height may also fall.
        change = abs(height - before) if misfit.sparse.any() else height - before
        if not change > _SETTLED or misfit.deadline.passed:
            break
        misfit.weigh(dispersions)
        minimum = from_start(misfit, minimum.estimates)
    return height, minimum
