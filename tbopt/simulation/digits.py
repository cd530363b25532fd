"""Keeping the relative accuracy, or digits, of states that become tiny.

An integrator's error is absolute below some unit. Between two waves the infections can fall far below any
such unit, and what grows into the next wave is then the error. So small states get a unit of their own, as
low as rounding allows, and only below `EXTINCT` do they become 0. The rules are our own.
"""

import math
from collections.abc import Callable

import numpy as np

from tbopt.common.arrays import EXTINCT, Array, Mask, finite_or_zero
from tbopt.model import Model, Point

# Below this share of its largest value, a state is resolved relative to itself, but to six digits at most.
_SMALL_STATE, _RESOLUTION_IF_SMALL = 1e-3, 1e-6
# A call keeps a state's digits down to this share of its first value. CVODES squares the reciprocal.
DEEPEST_FALL = 1e-100
# A state has enough of its digits down to this share of its unit.
_DIGITS_KEPT_TO = 1e-3
# The relative step of a finite difference.
_DIFFERENCE_STEP = 1e-7
# Two such steps in time that differ by this share show stairs. A ramp's height is sought at so many times.
_UNEVEN_STEPS, _RAMP_SAMPLES = 1e-2, 9

# The states and the quadratures, each with a row for every output time.
Segment = tuple[Array, Array]


def rounding_at(model: Model, point: Point, small: Array) -> Array:
    """(points, states): what rounding can do to each state within the horizon."""

    def rates(times: Array, variables: Array) -> Array:
        states, controls = np.split(variables, [model.nx], axis=1)
        return model.rates(*point._replace(t=times, x=states, u=controls))[0]

    variables, span = np.hstack([point.x, point.u]), (0.0, point.T) if model.forced else None
    thresholds = np.append(small, np.zeros(model.nu))
    return np.asarray(point.T * rounding_of(rates, point.t, variables, thresholds, span))


def rounding_of(
    rates: Callable[[Array, Array], Array],
    times: Array,
    states: Array,
    small: Array,
    span: tuple[float, float] | None,
) -> Array:
    """(points, states): what rounding can do to each rate, through its inflow from states above `small`.

    `span` is that of the run's times, if the `rates` depend on them.
    """
    large = states * (np.abs(states) > small)
    # Each is nudged by another share, so that no difference of two stays 0.
    nudged = large * (1 + _DIFFERENCE_STEP * np.linspace(0.5, 1.0, len(small)))
    inflows = rates(times, large)
    terms = np.maximum(np.abs(inflows), np.abs(rates(times, nudged) - inflows) / _DIFFERENCE_STEP)
    if span and inflows.any():
        # A ramp such as 1 + tanh(t) has the rounding of its height however near 0 it is, and so rises in
        # stairs. The tail of a pulse is smooth, and has digits of its own.
        later = [rates(times + k * _DIFFERENCE_STEP * np.ptp(span), large) for k in (1, 2)]
        first, second = np.diff([inflows, *later], axis=0)
        heights = [np.abs(rates(0 * times + time, large)) for time in np.linspace(*span, _RAMP_SAMPLES)]
        stairs = (inflows != 0) & (np.abs(second - first) >= _UNEVEN_STEPS * np.abs(first))
        terms = np.where(stairs, np.fmax.reduce([terms, *heights]), terms)
    return finite_or_zero(terms) * np.finfo(float).eps


def with_digits(
    run: Callable[[Array], Segment | None], start: Array, small: Array, least: Callable[[Array], Array]
) -> Segment | None:
    """Call `run` with units that keep small states' digits; None if it fails.

    The units are `small`, but lower for the states that are below that at the `start` or in a trial. From
    rows of states that begin with the start, `least` gives the lowest units that can serve. The result has
    the rows up to which no state falls below its unit, and at least one.
    """

    def units_for(rows: Array) -> Array:
        sizes = np.abs(rows)
        below = (sizes < small) & (sizes > 0)
        if not below.any():
            return small
        first = sizes[(sizes > 0).argmax(axis=0), np.arange(len(start))]
        # A state that leaves 0 has no digits until it has some size.
        lowest = np.maximum(np.where(start != 0, DEEPEST_FALL * first, first), EXTINCT)
        return np.where(below.any(axis=0), np.clip((least(rows) * below).max(axis=0), lowest, small), small)

    units = units_for(start[None])
    if (result := run(units)) is None:
        return None
    lower = np.minimum(units, units_for(np.vstack([start, result[0]])))
    if (lower < _DIGITS_KEPT_TO * units).any() and (result := run(units := lower)) is None:
        return None
    sizes = np.abs(result[0])
    highest = np.maximum(np.maximum.accumulate(sizes), np.abs(start))
    fallen = ((sizes < _DIGITS_KEPT_TO * units) & (highest > units)).any(axis=1)
    count = max(int(fallen.argmax()), 1) if fallen.any() else len(sizes)
    return result[0][:count], result[1][:count]


def staying_empty(model: Model, point: Point, small: Array) -> Mask:
    """The states that are 0 at the first point, and that only an implicit method's rounding has moved."""
    tiny = (np.abs(point.x) < _DIGITS_KEPT_TO * small).all(axis=0)
    empty = (point.x[0] == 0) & point.x.any(axis=0) & tiny
    while empty.any():
        filled = empty & model.rates(*point._replace(x=point.x * ~empty))[0].any(axis=0)
        if not filled.any():
            break
        empty &= ~filled
    return np.asarray(empty)


def parts_for_digits(values: Array, resolution: float) -> Array:
    """Into how many parts to cut each piece, so that a small state keeps its digits between the nodes.

    A polynomial of degree d misses an exponential that changes by f factors of e by 2 (f/4)^(d+1) / (d+1)!.
    A state that changes sign, or makes most of its change between two nodes, is no exponential.
    """
    order, sizes = values.shape[1], np.abs(values)
    changes = np.abs(np.diff(np.log(sizes + EXTINCT), axis=1))
    folds = changes.sum(axis=1)
    exponential = (2 * changes.max(axis=1) < folds) & ((values >= 0).all(axis=1) | (values <= 0).all(axis=1))
    small = sizes.min(axis=1) < _SMALL_STATE * sizes.max(axis=(0, 1))
    most = 4 * (max(resolution, _RESOLUTION_IF_SMALL) * math.factorial(order) / 2) ** (1 / order)
    return np.asarray(np.ceil((folds * (exponential & small)).max(axis=1) / most).clip(min=1))
