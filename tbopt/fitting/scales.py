"""The order of magnitude at which each estimate matters, and starting points that take it in.

Neither the problem's value nor the bounds need show it: with head counts, the rate of beta*S*I is near 1/S.
Far from there the model is saturated or inert, and a descent has no slope to follow. So each estimate is
taken up and down a ladder of powers of ten, and the predictions m of each column are measured as

    z = m / (|m| + rms of the data),

which changes most where the model passes through the size of the data, whatever the likelihood. The step
that changes z most is halved a few times, towards the greater change, and its middle is the estimate's scale.
One rate that is far too high saturates the model, and so hides the scale of every other. The ladders
therefore begin with such rates slowed down, until they move each state by about its size over the data's
span. Once a far scale is found, the others are tried again beside it. These rules are our own heuristics.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.likelihoods import size_of
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import ROUGH


@dataclass(frozen=True)
class _Tuning:
    """Where the starts lie, and how the ladders are climbed. Distances are factors."""

    reach: int = 10  # An infinite bound is taken to lie this many times the problem's own value from it.
    below_value: float = 1e3  # From a bound of 0, starts go down to the problem's own value over this,
    below_upper: float = 1e6  # or to the upper bound over this.
    far_below: int = 100  # Few of those starts lie further than this below either.
    about_scale: float = 10.0  # Starts lie within this factor of a far scale.
    rungs: int = 20  # Each way: enough for a rate per pair of people, or per cell, that was guessed as 1.
    least_change: float = 0.01  # A change of z below this is no effect.
    faded: float = 0.01  # Once changes are this share of the largest, the ladder has left the scale behind.
    too_fast: float = 1e3  # A rate is far too high if it would turn a state over this many times.
    # Each round may uncover scales that another estimate hid. Longer chains are left to the starts.
    rounds: int = 3
    # An outbreak's size is exponential in its rate, so a power of ten is too coarse. These leave 1.3.
    halvings: int = 3


_TUNING = _Tuning()


def with_far_scales(misfit: Misfit) -> Unknowns:
    """The unknowns, with the scale of each that the usual starts would miss."""
    unknowns = misfit.unknowns
    start, lower, upper = unknowns.start, unknowns.lower, unknowns.upper
    guess = np.where(start != 0, start, np.clip(np.where(upper > 0, 1, -1) * unknowns.usual, lower, upper))
    # The usual starts crowd between `least` and `most`, and between `high` and the bound.
    least, most = np.abs(guess) / _TUNING.far_below, _TUNING.reach * np.abs(guess)
    high = np.abs(np.where(guess > 0, upper, lower)) / _TUNING.far_below
    wide = (np.abs(np.clip(0, lower, upper)) < least) | (most < high)
    turnovers = np.abs(guess) * misfit.predictor.turnovers(guess)
    slowed = wide & (turnovers > _TUNING.too_fast)
    first = np.where(slowed, np.clip(guess / turnovers, lower, upper), guess)
    base, far = np.where(slowed, first, start), np.full(len(guess), np.nan)
    for _ in range(_TUNING.rounds):
        for i in np.flatnonzero(wide & np.isnan(far)).tolist():
            scale = _steepest(misfit, base, i, first[i])
            far[i] = scale if abs(scale) < least[i] or most[i] < abs(scale) < high[i] else np.nan
        before, base = base, np.where(np.isnan(far), start, far)
        if np.array_equal(base, before):
            break
    return replace(unknowns, far=far)


def _steepest(misfit: Misfit, base: Array, place: int, first: float) -> float:
    """The scale of one estimate, on a ladder through `first`. It is NaN if the estimate has no effect."""

    @cache
    def measured(value: float) -> list[Array]:
        point = base.copy()
        point[place] = value
        return [m / (np.abs(m) + size_of(column.values)) for column, m in misfit.predicted(point, ROUGH)]

    def change(step: tuple[float, float]) -> float:
        return max(math.sqrt(np.mean((a - b) ** 2)) for a, b in zip(*map(measured, step), strict=True))

    def middle(step: tuple[float, float]) -> float:
        return math.copysign(math.sqrt(step[0] * step[1]), first)

    lower, upper = misfit.unknowns.lower[place], misfit.unknowns.upper[place]
    largest, steepest = _TUNING.least_change, None
    for factor in (10.0, 0.1):
        step = (first, first)
        for _ in range(_TUNING.rungs):
            step = step[1], min(max(factor * step[1], lower), upper)
            if step[0] == step[1] or misfit.deadline.passed:
                break
            faded = steepest and change(step) < _TUNING.faded * largest
            if change(step) > largest:
                largest, steepest = change(step), step
            elif faded or (factor > 1 and math.isnan(change(step))):
                break
    if steepest is None:
        return math.nan
    for _ in range(_TUNING.halvings):
        steepest = max((steepest[0], middle(steepest)), (middle(steepest), steepest[1]), key=change)
    return middle(steepest)


def starting_points(unknowns: Unknowns, count: int, rng: np.random.Generator) -> Array:
    """(count, estimates) within the bounds: spread evenly, evenly in the logarithm, or about a far scale."""
    from scipy.stats import qmc

    def chosen(columns: int, power: float) -> Mask:
        # Each point has a chance of its own, so that some are of one kind throughout.
        draws = rng.random((count, columns))
        return draws < np.linspace(0, 1, count)[rng.permutation(count), None] ** power

    shares = qmc.LatinHypercube(len(unknowns.names), rng=rng).random(count)
    centre = unknowns.start
    reach = _TUNING.reach * np.where(centre != 0, np.abs(centre), 1.0)
    low = np.where(np.isfinite(unknowns.lower), unknowns.lower, centre - reach)
    high = np.where(np.isfinite(unknowns.upper), unknowns.upper, centre + reach)
    points = low + shares * (high - low)
    positive = low >= 0
    floor = np.minimum(np.where(centre > 0, centre, high) / _TUNING.below_value, high / _TUNING.below_upper)
    least, most = np.where(low > 0, low, floor)[positive], high[positive]
    spread = least * (most / least) ** shares[:, positive]
    # Two thirds are logarithmic on average.
    points[:, positive] = np.where(chosen(len(least), 0.5), spread, points[:, positive])
    if (far := ~np.isnan(unknowns.far)).any():
        # Only half, since a scale may be the result of another estimate's being far off.
        about = unknowns.far[far] * _TUNING.about_scale ** (2 * shares[:, far] - 1)
        points[:, far] = np.where(chosen(far.sum(), 1.0), about, points[:, far])
    return np.asarray(np.clip(points, unknowns.lower, unknowns.upper))
