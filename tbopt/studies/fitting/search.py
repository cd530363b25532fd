"""Looking for the smallest sum of squares: from several starts, or by differential evolution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tbopt.model import Array
from tbopt.studies.fitting.inputs import Unknowns
from tbopt.studies.fitting.misfit import Misfit

# The integrator's tolerance while exploring, while descending from a start, and for the result.
ROUGH, FAIR, FINE = 1e-5, 1e-8, 1e-10
_CANDIDATES_PER_START = 12
_STEPS_PER_START = 40
_STEPS_PER_POLISH = 100
_MOST_POLISHES = 5
_MEMBERS_PER_ESTIMATE = 10


@dataclass(frozen=True, eq=False)
class Minimum:
    estimates: Array
    cost: float
    converged: bool


def from_starts(misfit: Misfit, starts: int, rng: np.random.Generator) -> list[Minimum]:
    """Where each start ends, best first. The first start is the problem's own values."""
    unknowns = misfit.unknowns
    own = np.clip(unknowns.given, unknowns.lower, unknowns.upper)
    points = [own] if np.isfinite(misfit.cost(own, FAIR)) else []
    if wanted := starts - len(points):
        candidates = _scatter(unknowns, _CANDIDATES_PER_START * max(starts, 4), rng)
        costs = np.array([misfit.cost(candidate, ROUGH) for candidate in candidates])
        usable = np.flatnonzero(np.isfinite(costs))
        # The best candidates may all sit on one plateau, such as no outbreak at all, so half are unranked.
        best = usable[np.argsort(costs[usable])][: (wanted + 1) // 2]
        points += list(candidates[list(dict.fromkeys([*best, *usable]))[:wanted]])
    minima = [_descend(misfit, _off_bounds(unknowns, point), FAIR, _STEPS_PER_START) for point in points]
    return sorted((minimum for minimum in minima if np.isfinite(minimum.cost)), key=lambda m: m.cost)


def by_evolution(misfit: Misfit, generations: int, rng: np.random.Generator) -> list[Minimum]:
    """Where least squares leads from the fittest member of SciPy's differential evolution."""
    from scipy.optimize import Bounds, differential_evolution

    unknowns = misfit.unknowns
    population = _scatter(unknowns, max(20, _MEMBERS_PER_ESTIMATE * len(unknowns.names)), rng)
    population[0] = np.clip(unknowns.given, unknowns.lower, unknowns.upper)
    # It breeds in asinh(value / knee): logarithmic over wide bounds, yet able to reach 0.
    knees = np.where(unknowns.lower > 0, unknowns.lower, unknowns.sizes(population[0]) / 10)

    def values(genes: Array) -> Array:
        return np.asarray(np.clip(knees * np.sinh(genes), unknowns.lower, unknowns.upper))

    def cost(genes: Array) -> float:
        return misfit.cost(values(genes), ROUGH)

    def stop_if_hopeless(intermediate_result: Any) -> None:
        if not np.isfinite(intermediate_result.fun):
            raise StopIteration

    result = differential_evolution(
        cost,
        Bounds(np.arcsinh(unknowns.lower / knees), np.arcsinh(unknowns.upper / knees)),
        init=np.arcsinh(population / knees),
        strategy="randtobest1bin",
        recombination=0.9,
        maxiter=generations,
        tol=1e-3,
        atol=ROUGH**2,
        polish=False,
        rng=rng,
        callback=stop_if_hopeless,
    )
    minimum = _descend(misfit, _off_bounds(unknowns, values(result.x)), FAIR, _STEPS_PER_START)
    return [minimum] if np.isfinite(minimum.cost) else []


def polish(misfit: Misfit, minimum: Minimum) -> Minimum:
    """Descend at the fine tolerance until a fresh descent gains no more."""
    for _ in range(_MOST_POLISHES):
        before, minimum = minimum, _descend(misfit, minimum.estimates, FINE, _STEPS_PER_POLISH)
        if not np.isfinite(minimum.cost):
            return Minimum(before.estimates, before.cost, converged=False)
        if before.cost - minimum.cost <= 1e-6 * minimum.cost + FAIR**2:
            return Minimum(minimum.estimates, minimum.cost, converged=True)
    return minimum


def _descend(misfit: Misfit, start: Array, tolerance: float, steps: int) -> Minimum:
    from scipy.optimize import least_squares

    unknowns = misfit.unknowns
    sizes = unknowns.sizes(start)

    def residuals(scaled: Array) -> Array:
        return misfit.residuals(scaled * sizes, tolerance)

    def jacobian(scaled: Array) -> Array:
        return misfit.jacobian(scaled * sizes, tolerance) * sizes

    try:
        result = least_squares(
            residuals,
            start / sizes,
            jacobian,
            bounds=(unknowns.lower / sizes, unknowns.upper / sizes),
            ftol=100 * tolerance if tolerance > FINE else FINE / 100,
            xtol=tolerance,
            gtol=1e-15,
            max_nfev=steps,
        )
    except (ValueError, np.linalg.LinAlgError):
        # SciPy's refusal of a start at which the residuals are not finite.
        return Minimum(start, np.inf, converged=False)
    estimates = np.clip(result.x * sizes, unknowns.lower, unknowns.upper)
    return Minimum(estimates, 2 * result.cost, converged=result.status > 0)


def _off_bounds(unknowns: Unknowns, point: Array) -> Array:
    """The method's steps are in proportion to the distance from a bound, so it would stick to one."""
    margin = 1e-2 * np.minimum(unknowns.sizes(point), unknowns.upper - unknowns.lower)
    return np.clip(point, unknowns.lower + margin, unknowns.upper - margin)


def _scatter(unknowns: Unknowns, count: int, rng: np.random.Generator) -> Array:
    """Points across the bounds: every other one evenly, and the rest evenly in the logarithm."""
    from scipy.stats import qmc

    shares = qmc.LatinHypercube(len(unknowns.names), rng=rng).random(count)
    centre = np.clip(unknowns.given, unknowns.lower, unknowns.upper)
    reach = 10 * np.where(centre != 0, np.abs(centre), 1.0)
    low = np.where(np.isfinite(unknowns.lower), unknowns.lower, centre - reach)
    high = np.where(np.isfinite(unknowns.upper), unknowns.upper, centre + reach)
    points = low + shares * (high - low)
    positive = low >= 0
    # From a bound of 0, go down to well below the problem's own value.
    floor = np.where(centre > 0, centre, high) / 1e3
    least, most = np.where(low > 0, low, floor)[positive], high[positive]
    points[1::2, positive] = least * (most / least) ** shares[1::2, positive]
    return np.asarray(np.clip(points, unknowns.lower, unknowns.upper))
