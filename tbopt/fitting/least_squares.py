"""Looking for the smallest sum of squares: from several starts, or by differential evolution.

    minimise  sum_i r_i(q)^2        subject to  lower <= q <= upper,        with r as in `misfit`.

Each descent is SciPy's trust-region reflective method (Branch, Coleman and Li 1999), in the variables
asinh(q / knee). `explore` descends from the problem's own values and from the best of a Latin hypercube,
and on request from the outcome of differential evolution (Storn and Price 1997). `polish` repeats the best
descent with a finer integration. At the misfit's deadline each gives what it has. Sets of points are
(points, estimates).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, takewhile
from operator import attrgetter
from typing import Any

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FAIR, FINE, ROUGH
from tbopt.fitting.scales import starting_points

# Costs tie within this share, which an unpolished descent may lack, plus this floor for a perfect fit.
_TIED_COST, _TIE_FLOOR = 1e-4, 1e-12
# Values that differ by this share of their size belong to different fits.
_DIFFERENT_FIT = 0.05


@dataclass(frozen=True)
class _Tuning:
    """How the search spends its effort. Steps are evaluations in a descent."""

    # A candidate costs one rough run, and a descent dozens with sensitivities, so many are screened for each.
    candidates_per_start: int = 12
    fewest_candidates: int = 48
    steps_per_start: int = 40  # A start need only show its basin.
    steps_per_polish: int = 100
    second_chances: int = 3  # So many unfinished starts go on,
    most_polishes: int = 6  # and the best is polished this often. Both bound the time in a flat basin.
    least_gain: float = 1e-6  # A polish that gains less than this share of the cost has converged.
    gain_factor: int = 100  # A descent stops at a gain of so many tolerances, and a polish at one over that.
    nearby_gain: float = 0.02  # In chi-square. A descent from near its end has far less left than its last.
    gradient_tolerance: float = 1e-15  # This test is all but off, since a plateau would pass it.
    logarithmic_knee: int = 10  # The scale is linear below the knee: an estimate's size over this,
    linear_knee: float = 1e3  # or times this.
    # Steps are in proportion to the distance from a bound, so a start keeps this share of its size away.
    off_bound: float = 1e-2
    members_per_estimate: int = 10  # Of differential evolution.
    fewest_members: int = 20
    spread: float = 1e-3  # Evolution need only find the basin, so it stops once its costs agree to this.
    recombination: float = 0.9  # Rates act together, so a trial takes most of them from its mutant.


_TUNING = _Tuning()


@dataclass(frozen=True, eq=False)
class Minimum:
    estimates: Array
    cost: float
    converged: bool


by_cost = attrgetter("cost")


class _Scale:
    """The searches move in asinh(value / knee): logarithmic across wide bounds, yet able to reach 0."""

    def __init__(self, unknowns: Unknowns, start: Array, *, linear: bool = False) -> None:
        self._lower, self._upper = unknowns.lower, unknowns.upper
        sizes = unknowns.sizes(start)
        smaller = np.fmin(np.minimum(sizes, unknowns.sizes(unknowns.initial)), np.abs(unknowns.far))
        self._knees = _TUNING.linear_knee * sizes if linear else smaller / _TUNING.logarithmic_knee
        self.bounds = (self.places(self._lower), self.places(self._upper))

    def places(self, values: Array) -> Array:
        return np.arcsinh(values / self._knees)

    def values(self, places: Array) -> Array:
        return np.clip(self._knees * np.sinh(places), self._lower, self._upper)

    def slopes(self, places: Array) -> Array:
        return self._knees * np.cosh(places)


def explore(misfit: Misfit, starts: int, generations: int, seed: int) -> list[Minimum]:
    """Local minima, best first. With `generations`, evolution supplies one more start."""
    rng = np.random.default_rng(seed)
    minima = _from_starts(misfit, starts, rng)
    if generations and not misfit.deadline.passed:
        minima.append(_by_evolution(misfit, generations, rng))
    minima = sorted((minimum for minimum in minima if np.isfinite(minimum.cost)), key=by_cost)
    # The most promising of those that ran out of steps may yet overtake the best.
    for i in [i for i, minimum in enumerate(minima) if not minimum.converged][: _TUNING.second_chances]:
        further = descend(misfit, minima[i].estimates, FAIR, _TUNING.steps_per_polish)
        minima[i] = min(further, minima[i], key=by_cost)
    return sorted(minima, key=by_cost)


def _from_starts(misfit: Misfit, starts: int, rng: np.random.Generator) -> list[Minimum]:
    """Descend from each start. The first is the problem's own values, and the next has any far scales."""
    unknowns = misfit.unknowns
    points = [unknowns.start]
    if np.isfinite(unknowns.far).any():
        points.append(np.where(np.isnan(unknowns.far), unknowns.start, unknowns.far))
    points = [point for point in points if np.isfinite(misfit.cost(point, FAIR))]
    minima = [from_start(misfit, off_bounds(unknowns, point)) for point in points]
    if (missing := starts - len(points)) > 0:
        count = max(_TUNING.candidates_per_start * starts, _TUNING.fewest_candidates)
        candidates = starting_points(unknowns, count, rng)
        costs = np.array([misfit.cost(candidate, ROUGH) for candidate in _in_time(misfit, candidates)])
        finite = np.flatnonzero(np.isfinite(costs))
        # The best candidates may all sit on one plateau, such as no outbreak at all, so half are unranked.
        best = finite[np.argsort(costs[finite])][: (missing + 1) // 2]
        others = candidates[list(dict.fromkeys([*best, *finite]))[:missing]]
        # Even with no time left to descend, the best candidate is a result.
        for point in chain(others[:1], _in_time(misfit, others[1:])):
            minima.append(from_start(misfit, off_bounds(unknowns, point)))
    return minima


def _in_time(misfit: Misfit, points: Array) -> Iterator[Array]:
    return takewhile(lambda _: not misfit.deadline.passed, points)


def from_start(misfit: Misfit, start: Array) -> Minimum:
    return descend(misfit, start, FAIR, _TUNING.steps_per_start)


def _by_evolution(misfit: Misfit, generations: int, rng: np.random.Generator) -> Minimum:
    """Where least squares leads from the fittest member of SciPy's differential evolution."""
    from scipy.optimize import Bounds, differential_evolution

    unknowns = misfit.unknowns
    members = max(_TUNING.fewest_members, _TUNING.members_per_estimate * len(unknowns.names))
    population = starting_points(unknowns, members, rng)
    population[0] = unknowns.start
    scale = _Scale(unknowns, population[0])

    def cost(places: Array) -> float:
        return np.inf if misfit.deadline.passed else misfit.cost(scale.values(places), ROUGH)

    def stop_if_hopeless(intermediate_result: Any) -> None:
        if not np.isfinite(intermediate_result.fun) or misfit.deadline.passed:
            raise StopIteration

    result = differential_evolution(
        cost,
        Bounds(*scale.bounds),
        init=scale.places(population),
        strategy="randtobest1bin",
        recombination=_TUNING.recombination,
        maxiter=generations,
        tol=_TUNING.spread,
        atol=ROUGH**2,
        polish=False,
        rng=rng,
        callback=stop_if_hopeless,
    )
    return from_start(misfit, off_bounds(unknowns, scale.values(result.x)))


def ties(minimum: Minimum, best: Minimum) -> bool:
    """Whether `minimum` costs no more than `best`, but for an unfinished descent."""
    return bool(minimum.cost <= best.cost * (1 + _TIED_COST) + _TIE_FLOOR)


def apart(unknowns: Unknowns, estimates: Array, others: Array) -> Mask:
    """Which of the `others` are so far from the `estimates` that they belong to another fit."""
    return np.abs(others - estimates) > _DIFFERENT_FIT * unknowns.sizes(estimates)


def polish(misfit: Misfit, minimum: Minimum) -> Minimum:
    """Descend at the fine tolerance until a fresh descent gains no more."""
    for attempt in range(_TUNING.most_polishes):
        # A ridge along which a sum is constant is straight in one scale, and one of a product in the other.
        before = minimum
        minimum = descend(misfit, before.estimates, FINE, _TUNING.steps_per_polish, linear=attempt % 2 == 0)
        if not np.isfinite(minimum.cost):
            return replace(before, converged=False)
        if not minimum.converged and misfit.deadline.passed:
            break
        # The first cost came from a looser integration, so it is no measure of the gain.
        if attempt and before.cost - minimum.cost <= _TUNING.least_gain * minimum.cost + FAIR**2:
            return replace(minimum, converged=True)
    return minimum


def descend(
    misfit: Misfit,
    start: Array,
    tolerance: float,
    steps: int,
    *,
    linear: bool = False,
    nearby: bool = False,
    shift: Array | float = 0.0,
    penalty: tuple[Array, float] | None = None,
) -> Minimum:
    """One trust-region descent from `start`, which stops sooner if that is `nearby` the best fit.

    `shift` is taken off the residuals, and a `penalty` (a, b) adds the residual a'q - b.
    """
    from scipy.optimize import least_squares

    scale = _Scale(misfit.unknowns, start, linear=linear)
    gain = _TUNING.gain_factor * tolerance if tolerance > FINE else FINE / _TUNING.gain_factor

    def residuals(places: Array) -> Array:
        estimates = scale.values(places)
        shifted = misfit.residuals(estimates, tolerance) - shift
        return np.append(shifted, penalty[0] @ estimates - penalty[1]) if penalty else shifted

    def jacobian(places: Array) -> Array:
        # It is asked for at each point that SciPy accepts, which is the best so far.
        if misfit.deadline.passed:
            raise TimeoutError(places)
        slopes = misfit.jacobian(scale.values(places), tolerance)
        return (np.vstack([slopes, penalty[0]]) if penalty else slopes) * scale.slopes(places)

    try:
        result = least_squares(
            residuals,
            scale.places(start),
            jacobian,
            bounds=scale.bounds,
            # Near the best fit, the cost is about 1 for each value.
            ftol=_TUNING.nearby_gain / len(misfit.column_of) if nearby else gain,
            xtol=tolerance,
            gtol=_TUNING.gradient_tolerance,
            max_nfev=steps,
        )
    except TimeoutError as stopped:
        (places,) = stopped.args
        return Minimum(scale.values(places), float(np.sum(residuals(places) ** 2)), converged=False)
    except (ValueError, np.linalg.LinAlgError):
        # SciPy's refusal of a start at which the residuals are not finite.
        return Minimum(start, np.inf, converged=False)
    return Minimum(scale.values(result.x), 2 * result.cost, converged=result.status > 0)


def off_bounds(unknowns: Unknowns, point: Array) -> Array:
    margin = _TUNING.off_bound * np.minimum(unknowns.sizes(point), unknowns.widths)
    return np.clip(point, unknowns.lower + margin, unknowns.upper - margin)
