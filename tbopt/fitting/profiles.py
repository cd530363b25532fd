"""Profile-likelihood intervals, for an estimate or for any function g of the estimates, such as R0.

The profile at a value v is the least cost among the estimates q with g(q) = v. It is measured by

    tau(v) = sqrt((cost(v) - best cost) / c),        c = standard error^2 / (g' (J'J)^-1 g),

and the interval is where tau stays below the quantile (Bates and Watts 1988). For a likelihood,
tau^2 is the likelihood-ratio statistic at the fitted dispersion. In a linear model, tau is the distance in
standard errors, so the linearised interval is kept if tau at its two ends is close to the quantile.

A point of the profile comes from one more residual that pulls g(q) towards a target. Wherever that descent
ends, no q with the same g costs less, so the point is exact though it falls short of its target. R0 is dear
to compute, so the descent pulls on the tangent of g, and is repeated while g ends far from that tangent.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from tbopt.analysis.reproduction import r0_function
from tbopt.common.arrays import Array
from tbopt.errors import ProblemError, SolveError
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.least_squares import descend
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FAIR
from tbopt.fitting.uncertainty import Uncertainty
from tbopt.problem import Problem
from tbopt.problem.memory import with_present_values

MODES = ("auto", "all", "off")
# The step of a difference, as a share of an estimate's size: about the square root of R0's own error.
_R0_STEP = 1e-5
# A difference below this share of R0 is the error of its disease-free state, not an effect.
_R0_NOISE = 1e-11


@dataclass(frozen=True)
class _Tuning:
    """When a profile is traced, and in what steps."""

    # A linearised end misleads if tau is off by this share. Within it, that side's 2.5% is 1.7% to 3.6%.
    misleading: float = 0.08
    least_noise: float = 10 * FAIR  # Below this share of the data, a profile would trace the integrator's.
    rise: float = 0.5  # The rise of tau that a step aims at,
    most_rise: float = 1.0  # and the most that is accepted before the step is tried shorter.
    growth: float = 3.0  # A step is at most this many times the one before.
    most_steps: int = 20  # In these, a flat profile goes 1e9 times as far as its first step.
    beyond: float = 1.15  # It is followed to this many quantiles, so that its figure shows the crossing.
    pull: float = 10.0  # Missing the target by a step weighs as this tau, so a point falls about 1% short.
    stalled: float = 1e-3  # A point that gets less than this share of its step further has met a bound.
    evaluations: int = 25  # In a descent, which starts next to its end.
    most_descents: int = 5  # A descent is repeated, up to this many in all,
    bent: float = 0.01  # while g is off its tangent by this share of the step.
    straight: float = 0.02  # An end is settled once a chord and a cubic agree on tau there to this,
    most_added: int = 3  # or after this many more points.
    better: float = 0.1  # A profile has found a better fit if tau^2 falls below minus this.


_TUNING = _Tuning()


@dataclass(frozen=True)
class Quantity:
    """A function of the estimates, and the limits that it cannot pass."""

    name: str
    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Profile:
    """How much worse the best fit is when one quantity is held at each of `values`."""

    values: Array
    statistic: Array
    """The likelihood-ratio statistic: twice the fall of the log-likelihood, over n/(n - estimates) if a
    dispersion was estimated."""
    threshold: float
    """The statistic at the ends of the 95% interval."""
    linearised: tuple[float, float]
    """The interval that the profile's replaces."""


@dataclass(frozen=True, eq=False)
class Interval:
    ends: tuple[float, float]
    profile: Profile | None = None
    warnings: tuple[str, ...] = ()
    cut_short: bool = False
    """Whether it is the linearised one only for want of time."""


def estimate_quantities(unknowns: Unknowns) -> list[Quantity]:
    def quantity(i: int) -> Quantity:
        axis = np.eye(len(unknowns.names))[i]
        limits = float(unknowns.lower[i]), float(unknowns.upper[i])
        return Quantity(unknowns.names[i], lambda q: float(q[i]), lambda _: axis, *limits)

    return [quantity(i) for i in range(len(unknowns.names))]


def interval_of(quantity: Quantity, misfit: Misfit, uncertainty: Uncertainty, mode: str) -> Interval:
    """The linearised interval, or the profile's if that misleads or `mode` is "all"."""
    centre, gradient = quantity.value(uncertainty.estimates), quantity.gradient(uncertainty.estimates)
    error = uncertainty.error_of(gradient)
    reach = uncertainty.quantile * error
    linearised = max(centre - reach, quantity.lower), min(centre + reach, quantity.upper)
    if mode == "off" or not 0 < error < np.inf:
        return Interval(linearised)
    noise = float(error / np.sqrt(gradient @ uncertainty.inverse @ gradient))
    if noise < _TUNING.least_noise:
        return Interval(linearised)
    if misfit.deadline.passed:
        return Interval(linearised, cut_short=True)
    direction = uncertainty.inverse @ gradient / (gradient @ uncertainty.inverse @ gradient)
    tracer = _Tracer(quantity, misfit, uncertainty.estimates, direction, error, noise)
    try:
        if mode == "auto" and all(tracer.confirms(end) for end in linearised):
            return Interval(linearised)
        (low, below), (high, above) = (tracer.side(sign, uncertainty.quantile) for sign in (-1, 1))
    except TimeoutError:
        return Interval(linearised, cut_short=True)
    warnings = [
        f"The data set no {word} limit on {quantity.name}: its profile likelihood stays within the 95% level "
        f"as far as {points[-1].value:.6g}."
        for word, points in (("lower", below), ("upper", above))
        if len(points) > 1 and all(point.tau < uncertainty.quantile for point in points)
    ]
    if tracer.lowest < -_TUNING.better:
        warnings.append(
            f"The profile of {quantity.name} met a better fit than the one reported. Give more --starts."
        )
    values, taus = _columns(below[:0:-1] + above)
    profile = Profile(values, taus**2, uncertainty.quantile**2, linearised)
    return Interval((low, high), profile, tuple(warnings))


class _Point(NamedTuple):
    """A point of a profile: the estimates there, g and tau."""

    estimates: Array
    value: float
    tau: float


class _Tracer:
    """Traces one quantity's profile. `direction` is its dq/dg at the best fit, and `noise` is sqrt(c)."""

    def __init__(
        self, quantity: Quantity, misfit: Misfit, best: Array, direction: Array, error: float, noise: float
    ) -> None:
        self._quantity, self._misfit, self._best = quantity, misfit, best
        self._direction, self._error, self._noise = direction, error, noise
        self._centre, self._least = quantity.value(best), misfit.cost(best, FAIR)
        self.lowest = 0.0
        """The least tau^2 met."""

    def _point(self, last: Array, target: float, direction: Array, step: float) -> _Point:
        """The point near `target`, which is `step` further on than `last`."""
        quantity, misfit, unknowns = self._quantity, self._misfit, self._misfit.unknowns
        strength = _TUNING.pull * self._noise / step
        # A guess stops short of a bound, since a descent cannot leave one quickly.
        point = np.clip(last + step * direction, (last + unknowns.lower) / 2, (last + unknowns.upper) / 2)
        if not misfit.cost(point, FAIR) < misfit.cost(last, FAIR) + (strength * step) ** 2:
            point = last
        value = quantity.value(point)
        for _ in range(_TUNING.most_descents):
            gradient = quantity.gradient(point)
            intercept = value - gradient @ point
            penalty = strength * gradient, float(strength * (target - intercept))
            point = descend(misfit, point, FAIR, _TUNING.evaluations, nearby=True, penalty=penalty).estimates
            if misfit.deadline.passed:
                raise TimeoutError
            value = quantity.value(point)
            if not abs(value - intercept - gradient @ point) > _TUNING.bent * abs(step):
                break
        square = (misfit.cost(point, FAIR) - self._least) / self._noise**2
        self.lowest = min(self.lowest, square)
        return _Point(point, value, float(np.sqrt(max(square, 0.0))))

    def confirms(self, end: float) -> bool:
        """Whether tau near this end of the linearised interval is what the linearisation says."""
        step = end - self._centre
        if abs(step) <= _TUNING.stalled * self._error:
            return True
        _, value, tau = self._point(self._best, end, self._direction, step)
        expected = abs(value - self._centre) / self._error
        arrived = abs(value - end) <= _TUNING.misleading * abs(step)
        return arrived and abs(tau - expected) <= _TUNING.misleading * max(expected, 1.0)

    def side(self, sign: int, quantile: float) -> tuple[float, list[_Point]]:
        """The interval's end on one side, and the points from the best fit outwards."""
        end = limit = self._quantity.upper if sign > 0 else self._quantity.lower
        direction, step = self._direction, _TUNING.rise * self._error
        points = [_Point(self._best, self._centre, 0.0)]
        for _ in range(_TUNING.most_steps):
            last = points[-1]
            room = abs(limit - last.value)
            if last.tau > _TUNING.beyond * quantile or room <= _TUNING.stalled * min(step, self._error):
                break
            step = min(step, room)
            point = self._point(last.estimates, last.value + sign * step, direction, sign * step)
            rise, moved = point.tau - last.tau, sign * (point.value - last.value)
            if not (rise <= _TUNING.most_rise and np.isfinite(point.value)):
                step /= _TUNING.growth
                continue
            if not moved > _TUNING.stalled * step:
                # The bounds of the estimates hold g here.
                end = last.value if np.isinf(limit) or room > step else limit
                break
            points.append(point)
            direction = (point.estimates - last.estimates) / (sign * moved)
            step *= _TUNING.rise / max(rise, _TUNING.rise / _TUNING.growth)
        if any(point.tau >= quantile for point in points):
            end = self._end(points, quantile)
        return end, points

    def _end(self, points: list[_Point], quantile: float) -> float:
        """Where tau reaches the quantile. Where the profile bends there, more `points` are inserted."""
        for _ in range(_TUNING.most_added):
            place, end = _crossing(points, quantile)
            before, after = points[place - 1], points[place]
            span = after.value - before.value
            share = (end - before.value) / span
            chord = before.tau + share * (after.tau - before.tau)
            if abs(chord - quantile) <= _TUNING.straight:
                return end
            direction = (after.estimates - before.estimates) / span
            point = self._point(before.estimates, end, direction, share * span)
            if not (0 < (point.value - before.value) / span < 1 and np.isfinite(point.tau)):
                return end
            points.insert(place, point)
        return _crossing(points, quantile)[1]


def _columns(points: list[_Point]) -> tuple[Array, Array]:
    return np.array([point.value for point in points]), np.array([point.tau for point in points])


def _crossing(points: list[_Point], quantile: float) -> tuple[int, float]:
    """The first point at which tau has reached the quantile, and where it does so on a monotone cubic."""
    from scipy.interpolate import PchipInterpolator
    from scipy.optimize import brentq

    values, taus = _columns(points)
    after = int(np.argmax(taus >= quantile))
    begin, span = values[after - 1], values[after] - values[after - 1]
    # Points crowd towards a bound, where their distances from any other value would round to the same.
    curve = PchipInterpolator(np.sign(span) * values, taus - quantile)

    def excess(share: float) -> float:
        return float(curve(np.sign(span) * (begin + share * span)))

    return after, float(begin + span * (brentq(excess, 0.0, 1.0) if excess(0.0) < 0 < excess(1.0) else 1.0))


def r0_time(problem: Problem) -> float | None:
    """The time that R0 is for, where the rates depend on time."""
    equations = with_present_values(problem.equations)
    names = equations.reached([*equations.dynamics.values(), *equations.new_infections.values()])
    return (
        None if names.isdisjoint(["t", *equations.series, *equations.baseline_curves]) else problem.start_time
    )


def r0_quantity(
    problem: Problem, unknowns: Unknowns, controls: Mapping[str, float], estimates: Array
) -> tuple[Quantity | None, list[str]]:
    """R0 under the controls of the fit, or else why there is none though the problem asks for it."""
    if not problem.equations.infected:
        return None, []
    try:
        r0_of = r0_function(problem.with_values(unknowns.named(estimates)), controls)
    except (ProblemError, SolveError) as error:
        return None, [f"R0 is not given. {error}"]

    @cache
    def at(point: tuple[float, ...]) -> float:
        try:
            return r0_of(problem.with_values(unknowns.named(np.array(point))))
        except ProblemError:
            return math.nan

    def value(point: Array) -> float:
        return at(tuple(point))

    def gradient(point: Array) -> Array:
        slopes, middle = np.zeros(len(point)), value(point)
        steps = _R0_STEP * np.minimum(unknowns.sizes(point), unknowns.widths)
        for i, step in enumerate(np.diag(np.where(point + steps > unknowns.upper, -steps, steps))):
            change = value(point + step) - middle
            if not abs(change) <= _R0_NOISE * abs(middle):
                slopes[i] = change / step[i]
        return slopes

    if not np.isfinite([value(estimates), *gradient(estimates)]).all():
        return None, ["R0 is not given, since the fitted model has none. `analyze` says why."]
    return Quantity("R0", value, gradient, 0.0, math.inf), []
