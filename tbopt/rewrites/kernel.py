"""A short sum of exponentials for the kernel of Caputo's equation, as a system of reservoirs.

The kernel t^(alpha - 1)/Gamma(alpha) has the Laplace transform

    s^-alpha = sin(pi alpha)/pi * integral over r > 0 of r^-alpha / (s + r) dr.

The trapezoidal rule in log r makes that a long sum b^T (s + R)^-1 b, with the rates on the diagonal of R.
Galerkin's projection onto b and the vectors (s_j + R)^-1 b makes it a short one, which has the right value
and slope at each s_j, and whose rates and weights are still positive. Points s_j that are a factor exp(h)
apart leave a relative error of about exp(-pi^2/h) between them.

With the horizon as the unit of time, the objective is an integral over the run, and feels less of a brief
change by about (10/s)^2. A state feels rho/s^alpha of it, where rho is the model's own fastest rate. So the
points thin out, and end where both are as good as they need be. If the optimum depends on a state at a single
time, the costates grow as t^(alpha - 1) towards it, and a control that follows that spike gains about
s^(1 - 2 alpha) in the last 1/s. The points then go on until that is small too. These rules are our own.
"""

import math
from typing import NamedTuple

import numpy as np

from tbopt.common.arrays import Array

# The long sum is good to exp(-pi^2/0.25) = 7e-18. It reaches so many factors of e beyond the points, and each
# tail is one more term.
_FINE_STEP, _OVERHANG = 0.25, 18.0
# The first point, and that from which the objective feels ever less.
_SLOWEST, _BRIEF = 0.5, 10.0
# The states' error is about this share of their whole response above the last point.
_OF_THE_RESPONSE = 0.1
# The factor in that gain. A bound on the control ends it, so its power is taken to be at least the second.
_OF_A_SPIKE, _LEAST_POWER = 0.03, 0.5
# No two points are more than exp(3) apart.
_WIDEST_STEP = 3.0


class Reservoirs(NamedTuple):
    """The numbers in the equations of `rewrites.memory`."""

    gain: float
    anchor: float
    rates: Array
    exchanges: Array


def reservoirs(order: float, horizon: float, points: Array) -> Reservoirs:
    """Approximate the kernel, exactly at the s that are `points` over the horizon."""
    logarithms = np.arange(-_OVERHANG, math.log(points[-1]) + _OVERHANG, _FINE_STEP)
    rates = np.exp(logarithms)
    weights = _FINE_STEP * math.sin(math.pi * order) / math.pi * rates ** (1 - order)
    slow, fast = (1 / math.expm1(power * _FINE_STEP) for power in (1 - order, order))
    weights[[0, -1]] *= 1 + slow, 1 + fast
    b = np.sqrt(weights)
    vectors = b[:, None] / (rates[:, None] + points)
    basis = np.linalg.qr(vectors / np.linalg.norm(vectors, axis=0))[0]
    # The first direction is that of x, and the others are turned so that the reservoirs do not interact.
    # Singular values keep the digits of a slow rate beside a fast one.
    inflow = basis.T @ b
    roots = np.sqrt(rates)[:, None] * (basis @ np.linalg.qr(inflow[:, None], "complete")[0])
    directions, singular, _ = np.linalg.svd(roots[:, 1:], full_matrices=False)
    gain, shared = inflow @ inflow, directions.T @ roots[:, 0]
    anchor = np.sum((roots[:, 0] - directions @ shared) ** 2)
    per_time = horizon**-order / gain
    return Reservoirs(
        gain * horizon ** (order - 1), anchor * per_time, singular**2 / horizon, shared**2 * per_time
    )


def points_for(
    order: float, accuracy: float, fastest: float, own_rate: float = 0.0, *, spiked: bool = False
) -> Array:
    """Choose the s_j, up to the `fastest`, for a relative `accuracy` of the objective.

    States that have `own_rate` get the root of that accuracy.
    """
    points, strength = [_SLOWEST], math.sin(math.pi * max(order, 0.5))
    while True:
        s = points[-1]
        on_objective = min(_BRIEF / s, 1.0) ** 2 / accuracy
        on_states = _OF_THE_RESPONSE * min(own_rate / s**order, 1.0) / math.sqrt(accuracy)
        on_spike = spiked * _OF_A_SPIKE / s ** max(2 * order - 1, _LEAST_POWER) / accuracy
        excess = strength * max(on_objective, on_states)
        if (max(excess, strength * on_spike) < 1 and len(points) > 1) or s > fastest:
            return np.array(points[:-1] if s > fastest else points)
        points.append(s * math.exp(math.pi**2 / max(math.log(max(excess, 1.0)), math.pi**2 / _WIDEST_STEP)))
