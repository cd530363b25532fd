"""Profile-likelihood intervals, for an estimate or for any function g of the estimates, such as R0.

The profile at a value v is the least cost among the estimates q with g(q) = v. Its height is

    tau(v) = sqrt((cost(v) - best cost) / c),        c = standard error^2 / (g' (J'J)^-1 g),

and the interval is where tau stays below the quantile (Bates and Watts 1988). For a likelihood,
tau^2 is the likelihood-ratio statistic at the fitted dispersion. In a linear model, tau is the distance in
standard errors, so the linearised interval is kept if tau at its two ends is close to the quantile.

A point of the profile comes from one more residual that pulls g(q) towards a target. Wherever that descent
ends, no q with the same g costs less, so the point is exact though it falls short of its target. R0 is dear
to compute, so the descent pulls on the tangent of g, and is repeated while g ends far from that tangent.

R0 as a function of the estimates.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from tbopt.analysis.reproduction import r0_function
from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.errors import ProblemError, SolveError
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.least_squares import Minimum, descend, nearby_gain
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FAIR
from tbopt.fitting.uncertainty import Uncertainty
from tbopt.problem import Problem

MODES = ("auto", "all", "off")
# A linearised end misleads if tau there is off by this share. Within it, that side's 2.5% is 1.7% to 3.6%.
_MISLEADING = 0.08
# The rise of tau that a step aims at, and the most that is accepted before the step is tried shorter.
_RISE, _MOST_RISE = 0.5, 1.0
# A step is at most this many times the one before. In `_MOST_STEPS`, a flat profile goes 1e9 steps far.
_GROWTH, _MOST_STEPS = 3.0, 20
# The profile is followed to this many times the quantile, so that its figure shows the crossing.
_BEYOND = 1.15
# Missing the target by a whole step weighs as much as this tau, so a point falls short by about 1%.
_PULL = 10.0
# A point that gets less than this share of its step further has met a bound.
_STALLED = 1e-3
# Evaluations in a descent, which starts next to its end.
_STEPS = 25
# A descent is repeated, up to this many in all, if g is off its tangent by this share of the step.
_TANGENTS, _BENT = 5, 0.01
# An end is settled once a chord and a cubic agree on tau there to this, or after this many more points.
_STRAIGHT, _MOST_ADDED = 0.02, 3
# Noise below this share of the data is the integrator's own, and a profile would trace only that.
_LEAST_NOISE = 10 * FAIR
# A profile has found a better fit if tau^2 falls below minus this.
_BETTER = 0.1
# The step of a difference, as a share of an estimate's size: about the square root of R0's own error.
_STEP = 1e-5
# A difference below this share of R0 is the error of its disease-free state, not an effect.
_NOISE = 1e-11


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
    quantity: Quantity, misfit: Misfit, best: Minimum, spread: Uncertainty, mode: str
) -> Interval:
    """The linearised interval, or the profile's if that misleads or `mode` is "all"."""
    centre, gradient = quantity.value(best.estimates), quantity.gradient(best.estimates)
    error = spread.error_of(gradient)
    reach = spread.quantile * error
    linearised = max(centre - reach, quantity.lower), min(centre + reach, quantity.upper)
    if mode == "off" or not 0 < error < np.inf:
        return Interval(linearised)
    noise = float(error / np.sqrt(gradient @ spread.inverse @ gradient))
    if noise < _LEAST_NOISE:
        return Interval(linearised)
    if misfit.deadline.passed:
        return Interval(linearised, cut_short=True)
    direction = spread.inverse @ gradient / (gradient @ spread.inverse @ gradient)
    tracer = _Tracer(quantity, misfit, best.estimates, direction, error, noise)
    try:
        if mode == "auto" and all(tracer.confirms(end) for end in linearised):
            return Interval(linearised)
        sides = [tracer.side(sign, spread.quantile) for sign in (-1, 1)]
    except TimeoutError:
        return Interval(linearised, cut_short=True)
    (low, *_), (high, *_) = sides
    warnings = [
        f"The data set no {word} limit on {quantity.name}: its profile likelihood stays within the 95% level "
        f"as far as {values[-1]:.6g}."
        for word, (_, values, heights) in zip(("lower", "upper"), sides, strict=True)
        if heights.max() < spread.quantile and len(values) > 1
    ]
    if tracer.lowest < -_BETTER:
        warnings.append(
            f"The profile of {quantity.name} met a better fit than the one reported. Give more --starts."
        )
    values, heights = (np.concatenate([a[:0:-1], b]) for a, b in zip(sides[0][1:], sides[1][1:], strict=True))
    return Interval((low, high), Profile(values, heights**2, spread.quantile**2, linearised), tuple(warnings))


@dataclass(frozen=True)
class _Pulled:
    """The misfit with the residual pull'q - target."""

    misfit: Misfit
    unknowns: Unknowns
    deadline: Deadline
    pull: Array
    target: float

    def residuals(self, estimates: Array, tolerance: float) -> Array:
        return np.append(self.misfit.residuals(estimates, tolerance), self.pull @ estimates - self.target)

    def jacobian(self, estimates: Array, tolerance: float) -> Array:
        return np.vstack([self.misfit.jacobian(estimates, tolerance), self.pull])


class _Tracer:
    """`direction` is dq/dg along the profile at the best fit, and `noise` is sqrt(c)."""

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
        strength = _PULL * self._noise / step
        # A guess stops short of a bound, since a descent cannot leave one quickly.
        found = np.clip(last + step * direction, (last + unknowns.lower) / 2, (last + unknowns.upper) / 2)
        if not misfit.cost(found, FAIR) < misfit.cost(last, FAIR) + (strength * step) ** 2:
            found = last
        value = quantity.value(found)
        for _ in range(_TANGENTS):
            gradient = quantity.gradient(found)
            intercept = value - gradient @ found
            aim = float(strength * (target - intercept))
            pulled = _Pulled(misfit, unknowns, misfit.deadline, strength * gradient, aim)
            found = descend(pulled, found, FAIR, _STEPS, gain=nearby_gain(misfit)).estimates
            if misfit.deadline.passed:
                raise TimeoutError
            value = quantity.value(found)
            if not abs(value - intercept - gradient @ found) > _BENT * abs(step):
                break
        square = (misfit.cost(found, FAIR) - self._least) / self._noise**2
        self.lowest = min(self.lowest, square)
        return found, quantity.value(found), float(np.sqrt(max(square, 0.0)))

    def confirms(self, end: float) -> bool:
        """Whether tau near this end of the linearised interval is what the linearisation says."""
        step = end - self._centre
        if abs(step) <= _STALLED * self._error:
            return True
        _, value, height = self._point(self._best, end, self._direction, step)
        expected = abs(value - self._centre) / self._error
        arrived = abs(value - end) <= _MISLEADING * abs(step)
        return arrived and abs(height - expected) <= _MISLEADING * max(expected, 1.0)

    def side(self, sign: int, quantile: float) -> tuple[float, Array, Array]:
        """The interval's end on one side, and g and tau from the best fit outwards."""
        limit = self._quantity.upper if sign > 0 else self._quantity.lower
        last, direction, step = self._best, self._direction, _RISE * self._error
        points, values, heights, end = [last], [self._centre], [0.0], limit
        for _ in range(_MOST_STEPS):
            room = abs(limit - values[-1])
            if heights[-1] > _BEYOND * quantile or room <= _STALLED * min(step, self._error):
                break
            step = min(step, room)
            found, value, height = self._point(last, values[-1] + sign * step, direction, sign * step)
            rise, moved = height - heights[-1], sign * (value - values[-1])
            if not (rise <= _MOST_RISE and np.isfinite(value)):
                step /= _GROWTH
                continue
            if not moved > _STALLED * step:
                # The bounds of the estimates hold g here.
                end = values[-1] if np.isinf(limit) or room > step else limit
                break
            last, direction = found, (found - last) / (sign * moved)
            points.append(found)
            values.append(value)
            heights.append(height)
            step *= _RISE / max(rise, _RISE / _GROWTH)
        if max(heights) >= quantile:
            end = self._end(points, values, heights, quantile)
        return end, np.array(values), np.array(heights)

    def _end(self, points: list[Array], values: list[float], heights: list[float], quantile: float) -> float:
        """Where tau reaches the quantile. Where the profile bends there, points are added to the lists."""
        for _ in range(_MOST_ADDED):
            after = int(np.argmax(np.array(heights) >= quantile))
            end, span = (
                _crossing(np.array(values), np.array(heights), quantile),
                values[after] - values[after - 1],
            )
            share = (end - values[after - 1]) / span
            if (
                abs(heights[after - 1] + share * (heights[after] - heights[after - 1]) - quantile)
                <= _STRAIGHT
            ):
                return end
            direction = (points[after] - points[after - 1]) / span
            found, value, height = self._point(points[after - 1], end, direction, share * span)
            if not (0 < (value - values[after - 1]) / span < 1 and np.isfinite(height)):
                return end
            points.insert(after, found)
            values.insert(after, value)
            heights.insert(after, height)
        return _crossing(np.array(values), np.array(heights), quantile)


def _crossing(values: Array, heights: Array, quantile: float) -> float:
    """Where tau first reaches the quantile, on a monotone cubic through the points."""
    from scipy.interpolate import PchipInterpolator
    from scipy.optimize import brentq

    after = int(np.argmax(heights >= quantile))
    begin, span = values[after - 1], values[after] - values[after - 1]
    # Points crowd towards a bound, where their distances from any other value would round to the same.
    curve = PchipInterpolator(np.sign(span) * values, heights - quantile)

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
        steps = _STEP * np.minimum(unknowns.sizes(point), unknowns.widths)
        for i, step in enumerate(np.diag(np.where(point + steps > unknowns.upper, -steps, steps))):
            change = value(point + step) - middle
            if not abs(change) <= _NOISE * abs(middle):
                slopes[i] = change / step[i]
        return slopes

    if not np.isfinite([value(estimates), *gradient(estimates)]).all():
        return None, ["R0 is not given, since the fitted model has none. `analyze` says why."]
    return Quantity("R0", value, gradient, 0.0, math.inf), []
