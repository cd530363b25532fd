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

import numpy as np

from tbopt.analysis.reproduction import r0_function
from tbopt.common.arrays import Array
from tbopt.errors import ProblemError, SolveError
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.least_squares import Minimum, descend
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FAIR
from tbopt.fitting.uncertainty import Uncertainty
from tbopt.problem import Problem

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


def interval_of(
    quantity: Quantity, misfit: Misfit, best: Minimum, uncertainty: Uncertainty, mode: str
) -> Interval:
    """The linearised interval, or the profile's if that misleads or `mode` is "all"."""
    centre, gradient = quantity.value(best.estimates), quantity.gradient(best.estimates)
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
    tracer = _Tracer(quantity, misfit, best.estimates, direction, error, noise)
    try:
        if mode == "auto" and all(tracer.confirms(end) for end in linearised):
            return Interval(linearised)
        sides = [tracer.side(sign, uncertainty.quantile) for sign in (-1, 1)]
    except TimeoutError:
        return Interval(linearised, cut_short=True)
    (low, *_), (high, *_) = sides
    warnings = [
        f"The data set no {word} limit on {quantity.name}: its profile likelihood stays within the 95% level "
        f"as far as {values[-1]:.6g}."
        for word, (_, values, taus) in zip(("lower", "upper"), sides, strict=True)
        if taus.max() < uncertainty.quantile and len(values) > 1
    ]
    if tracer.lowest < -_TUNING.better:
        warnings.append(
            f"The profile of {quantity.name} met a better fit than the one reported. Give more --starts."
        )
    values, taus = (np.concatenate([a[:0:-1], b]) for a, b in zip(sides[0][1:], sides[1][1:], strict=True))
    profile = Profile(values, taus**2, uncertainty.quantile**2, linearised)
    return Interval((low, high), profile, tuple(warnings))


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

    def _point(self, last: Array, target: float, direction: Array, step: float) -> tuple[Array, float, float]:
        """The estimates, g and tau near `target`, which is `step` further on than `last`."""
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
        return point, quantity.value(point), float(np.sqrt(max(square, 0.0)))

    def confirms(self, end: float) -> bool:
        """Whether tau near this end of the linearised interval is what the linearisation says."""
        step = end - self._centre
        if abs(step) <= _TUNING.stalled * self._error:
            return True
        _, value, tau = self._point(self._best, end, self._direction, step)
        expected = abs(value - self._centre) / self._error
        arrived = abs(value - end) <= _TUNING.misleading * abs(step)
        return arrived and abs(tau - expected) <= _TUNING.misleading * max(expected, 1.0)

    def side(self, sign: int, quantile: float) -> tuple[float, Array, Array]:
        """The interval's end on one side, and g and tau from the best fit outwards."""
        limit = self._quantity.upper if sign > 0 else self._quantity.lower
        last, direction, step = self._best, self._direction, _TUNING.rise * self._error
        points, values, taus, end = [last], [self._centre], [0.0], limit
        for _ in range(_TUNING.most_steps):
            room = abs(limit - values[-1])
            if taus[-1] > _TUNING.beyond * quantile or room <= _TUNING.stalled * min(step, self._error):
                break
            step = min(step, room)
            point, value, tau = self._point(last, values[-1] + sign * step, direction, sign * step)
            rise, moved = tau - taus[-1], sign * (value - values[-1])
            if not (rise <= _TUNING.most_rise and np.isfinite(value)):
                step /= _TUNING.growth
                continue
            if not moved > _TUNING.stalled * step:
                # The bounds of the estimates hold g here.
                end = values[-1] if np.isinf(limit) or room > step else limit
                break
            last, direction = point, (point - last) / (sign * moved)
            points.append(point)
            values.append(value)
            taus.append(tau)
            step *= _TUNING.rise / max(rise, _TUNING.rise / _TUNING.growth)
        if max(taus) >= quantile:
            end = self._end(points, values, taus, quantile)
        return end, np.array(values), np.array(taus)

    def _end(self, points: list[Array], values: list[float], taus: list[float], quantile: float) -> float:
        """Where tau reaches the quantile. Where the profile bends there, points are added to the lists."""
        for _ in range(_TUNING.most_added):
            after = int(np.argmax(np.array(taus) >= quantile))
            end = _crossing(np.array(values), np.array(taus), quantile)
            span = values[after] - values[after - 1]
            share = (end - values[after - 1]) / span
            chord = taus[after - 1] + share * (taus[after] - taus[after - 1])
            if abs(chord - quantile) <= _TUNING.straight:
                return end
            direction = (points[after] - points[after - 1]) / span
            point, value, tau = self._point(points[after - 1], end, direction, share * span)
            if not (0 < (value - values[after - 1]) / span < 1 and np.isfinite(tau)):
                return end
            points.insert(after, point)
            values.insert(after, value)
            taus.insert(after, tau)
        return _crossing(np.array(values), np.array(taus), quantile)


def _crossing(values: Array, taus: Array, quantile: float) -> float:
    """Where tau first reaches the quantile, on a monotone cubic through the points."""
    from scipy.interpolate import PchipInterpolator
    from scipy.optimize import brentq

    after = int(np.argmax(taus >= quantile))
    begin, span = values[after - 1], values[after] - values[after - 1]
    # Points crowd towards a bound, where their distances from any other value would round to the same.
    curve = PchipInterpolator(np.sign(span) * values, taus - quantile)

    def excess(share: float) -> float:
        return float(curve(np.sign(span) * (begin + share * span)))

    return float(begin + span * (brentq(excess, 0.0, 1.0) if excess(0.0) < 0 < excess(1.0) else 1.0))


def r0_time(problem: Problem) -> float | None:
    """The time that R0 is for, where the rates depend on time."""
    equations = problem.equations
    names = equations.reached([*equations.dynamics.values(), *equations.new_infections.values()])
    return None if names.isdisjoint(["t", *equations.series]) else problem.start_time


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
