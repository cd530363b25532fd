"""Looking for the smallest sum of squares: from several starts, or by differential evolution.

    minimise  sum_i r_i(q)^2        subject to  lower <= q <= upper,        with r as in `misfit`.

Each descent is SciPy's trust-region reflective method (Branch, Coleman and Li 1999), in the variables
asinh(q / knee). `explore` descends from the problem's own values and from the best of a Latin hypercube,
and on request from the outcome of differential evolution (Storn and Price 1997). `polish` repeats the best
descent with a finer integration. At the misfit's deadline each gives what it has. Sets of points are
(points, estimates).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, takewhile
from typing import Any, Protocol

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.common.deadline import Deadline
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FAIR, FINE, ROUGH
from tbopt.fitting.scales import scatter

# A candidate costs one rough run, and a descent dozens with sensitivities, so many are screened for each.
_CANDIDATES_PER_START, _FEWEST_CANDIDATES = 12, 48
# Evaluations in a descent. A start need only show its valley.
_STEPS_PER_START, _STEPS_PER_POLISH = 40, 100
# How many unfinished starts go on, and how often the best is polished. Both bound the time in a flat valley.
_SECOND_CHANCES, _MOST_POLISHES = 3, 6
# A polish that gains less than this share of the cost has converged.
_LEAST_GAIN = 1e-6
# A descent stops at a gain of this many integrator tolerances, and a polish at this fraction of one.
_GAIN_FACTOR = 100
# The test of the gradient is all but off, since a plateau would pass it.
_FLAT = 1e-15
# The scale is linear below the knee. That is an estimate's size over the first, or times the second.
_LOGARITHMIC_KNEE, _LINEAR_KNEE = 10, 1e3
# Steps are in proportion to the distance from a bound, so a start keeps this share of its size away.
_OFF_BOUND = 1e-2
# Evolution need only find the valley, so it stops once its members' costs agree to `_SPREAD`. Rates act
# together, so a trial takes most of them from its mutant.
_MEMBERS_PER_ESTIMATE, _FEWEST_MEMBERS, _SPREAD, _RECOMBINATION = 10, 20, 1e-3, 0.9
# In chi-square. A descent that starts near its end has far less than its last gain left to make.
_NEARBY_GAIN = 0.02
# Costs tie within this share, which an unpolished descent may lack, plus this floor for a perfect fit.
_TIE, _TIE_FLOOR = 1e-4, 1e-12
# Values that differ by this share of their size belong to different fits.
_APART = 0.05


class Squares(Protocol):
    """A sum of squares to descend on."""

    @property
    def unknowns(self) -> Unknowns: ...

    @property
    def deadline(self) -> Deadline: ...

    def residuals(self, estimates: Array, tolerance: float) -> Array: ...

    def jacobian(self, estimates: Array, tolerance: float) -> Array: ...


@dataclass(frozen=True, eq=False)
class Minimum:
    estimates: Array
    cost: float
    converged: bool


class _Scale:
    """The searches move in asinh(value / knee): logarithmic across wide bounds, yet able to reach 0."""

    def __init__(self, unknowns: Unknowns, start: Array, *, linear: bool = False) -> None:
        self._lower, self._upper = unknowns.lower, unknowns.upper
        sizes = unknowns.sizes(start)
        smaller = np.fmin(np.minimum(sizes, unknowns.sizes(unknowns.given)), np.abs(unknowns.far))
        self._knees = _LINEAR_KNEE * sizes if linear else smaller / _LOGARITHMIC_KNEE
        self.bounds = (self.places(self._lower), self.places(self._upper))

    def places(self, values: Array) -> Array:
        return np.asarray(np.arcsinh(values / self._knees))

    def values(self, places: Array) -> Array:
        return np.asarray(np.clip(self._knees * np.sinh(places), self._lower, self._upper))

    def slopes(self, places: Array) -> Array:
        return np.asarray(self._knees * np.cosh(places))


def explore(misfit: Misfit, starts: int, generations: int, seed: int) -> list[Minimum]:
    """Local minima, best first. With `generations`, evolution supplies one more start."""
    rng = np.random.default_rng(seed)
    minima = _from_starts(misfit, starts, rng)
    if generations and not misfit.deadline.passed:
        minima += _by_evolution(misfit, generations, rng)
    minima.sort(key=lambda minimum: minimum.cost)
    # The most promising of those that ran out of steps may yet overtake the best.
    for i in [i for i, minimum in enumerate(minima) if not minimum.converged][:_SECOND_CHANCES]:
        further = descend(misfit, minima[i].estimates, FAIR, _STEPS_PER_POLISH)
        minima[i] = min(further, minima[i], key=lambda minimum: minimum.cost)
    return sorted(minima, key=lambda minimum: minimum.cost)


def _from_starts(misfit: Misfit, starts: int, rng: np.random.Generator) -> list[Minimum]:
    """Where each start ends. The first is the problem's own values, and the next has any far scales."""
    unknowns = misfit.unknowns
    points = [unknowns.start]
    if np.isfinite(unknowns.far).any():
        points.append(np.where(np.isnan(unknowns.far), unknowns.start, unknowns.far))
    points = [point for point in points if np.isfinite(misfit.cost(point, FAIR))]
    minima = [from_start(misfit, off_bounds(unknowns, point)) for point in points]
    if (wanted := starts - len(points)) > 0:
        candidates = scatter(unknowns, max(_CANDIDATES_PER_START * starts, _FEWEST_CANDIDATES), rng)
        costs = np.array([misfit.cost(candidate, ROUGH) for candidate in _in_time(misfit, candidates)])
        finite = np.flatnonzero(np.isfinite(costs))
        # The best candidates may all sit on one plateau, such as no outbreak at all, so half are unranked.
        best = finite[np.argsort(costs[finite])][: (wanted + 1) // 2]
        others = candidates[list(dict.fromkeys([*best, *finite]))[:wanted]]
        # Even with no time left to descend, the best candidate is a result.
        for point in chain(others[:1], _in_time(misfit, others[1:])):
            minima.append(from_start(misfit, off_bounds(unknowns, point)))
    return [minimum for minimum in minima if np.isfinite(minimum.cost)]


def _in_time(misfit: Misfit, points: Array) -> Iterator[Array]:
    return takewhile(lambda _: not misfit.deadline.passed, points)


def from_start(misfit: Misfit, start: Array) -> Minimum:
    return descend(misfit, start, FAIR, _STEPS_PER_START)


def _by_evolution(misfit: Misfit, generations: int, rng: np.random.Generator) -> list[Minimum]:
    """Where least squares leads from the fittest member of SciPy's differential evolution."""
    from scipy.optimize import Bounds, differential_evolution

    unknowns = misfit.unknowns
    population = scatter(unknowns, max(_FEWEST_MEMBERS, _MEMBERS_PER_ESTIMATE * len(unknowns.names)), rng)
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
        recombination=_RECOMBINATION,
        maxiter=generations,
        tol=_SPREAD,
        atol=ROUGH**2,
        polish=False,
        rng=rng,
        callback=stop_if_hopeless,
    )
    minimum = from_start(misfit, off_bounds(unknowns, scale.values(result.x)))
    return [minimum] if np.isfinite(minimum.cost) else []


def ties(minimum: Minimum, best: Minimum) -> bool:
    return bool(minimum.cost <= best.cost * (1 + _TIE) + _TIE_FLOOR)


def apart(unknowns: Unknowns, estimates: Array, others: Array) -> Mask:
    return np.asarray(np.abs(others - estimates) > _APART * unknowns.sizes(estimates))


def polish(misfit: Misfit, minimum: Minimum) -> Minimum:
    """Descend at the fine tolerance until a fresh descent gains no more."""
    for attempt in range(_MOST_POLISHES):
        # A valley along which a sum is constant is straight in one scale, and one of a product in the other.
        before = minimum
        minimum = descend(misfit, before.estimates, FINE, _STEPS_PER_POLISH, linear=attempt % 2 == 0)
        if not np.isfinite(minimum.cost):
            return Minimum(before.estimates, before.cost, converged=False)
        if not minimum.converged and misfit.deadline.passed:
            break
        # The first cost came from a looser integration, so it is no measure of the gain.
        if attempt and before.cost - minimum.cost <= _LEAST_GAIN * minimum.cost + FAIR**2:
            return Minimum(minimum.estimates, minimum.cost, converged=True)
    return minimum


def descend(
    misfit: Squares,
    start: Array,
    tolerance: float,
    steps: int,
    *,
    linear: bool = False,
    gain: float | None = None,
) -> Minimum:
    """It stops at a step that gains less than the share `gain` of the cost."""
    from scipy.optimize import least_squares

    scale = _Scale(misfit.unknowns, start, linear=linear)

    def residuals(places: Array) -> Array:
        return misfit.residuals(scale.values(places), tolerance)

    def jacobian(places: Array) -> Array:
        # It is asked for at each point that SciPy accepts, which is the best so far.
        if misfit.deadline.passed:
            raise TimeoutError(places)
        return misfit.jacobian(scale.values(places), tolerance) * scale.slopes(places)

    try:
        result = least_squares(
            residuals,
            scale.places(start),
            jacobian,
            bounds=scale.bounds,
            ftol=gain or (_GAIN_FACTOR * tolerance if tolerance > FINE else FINE / _GAIN_FACTOR),
            xtol=tolerance,
            gtol=_FLAT,
            max_nfev=steps,
        )
    except TimeoutError as stopped:
        (places,) = stopped.args
        return Minimum(scale.values(places), float(np.sum(residuals(places) ** 2)), converged=False)
    except (ValueError, np.linalg.LinAlgError):
        # SciPy's refusal of a start at which the residuals are not finite.
        return Minimum(start, np.inf, converged=False)
    return Minimum(scale.values(result.x), 2 * result.cost, converged=result.status > 0)


def nearby_gain(misfit: Misfit) -> float:
    """The gain at which a descent near the best fit may stop. The cost there is about 1 for each value."""
    return _NEARBY_GAIN / len(misfit.owners)


def off_bounds(unknowns: Unknowns, point: Array) -> Array:
    margin = _OFF_BOUND * np.minimum(unknowns.sizes(point), unknowns.widths)
    return np.clip(point, unknowns.lower + margin, unknowns.upper - margin)
