"""Cheap policies to screen: constants, measures that start or stop once, and random ones.

A shape is an array (steps, controls) of levels between -1 and 1, which a `ControlBox` turns into controls:

    u = rest + level * (high - rest)  above 0,     u = rest + level * (rest - low)  below.
"""

from dataclasses import dataclass, replace

import numpy as np

from tbopt.checks.scales import end_values, path_values
from tbopt.common.arrays import TINY, Array, Mask
from tbopt.model import Model
from tbopt.search.grid import StepGrid
from tbopt.search.screen import Screen, TrialPolicy

# Bounds can be far wider than any sensible control, so the levels close in on 0.
_LEVELS = (0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 1.0)
# Shares of the horizon at which a measure starts or stops.
_SWITCHES = (1 / 8, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8)
# The levels of such a measure, and of one control alone. A weak one looks much like the baseline.
_SWITCHED_LEVELS, _SINGLE_LEVELS = (0.6, 1.0), (0.3, 0.6, 1.0)
# These keep the screen to about 150 policies, however many controls there are.
_MOST_CONTROLS_SINGLED_OUT, _RANDOM_SHAPES = 8, 24
# Even values of each decision, which are enough for a valley in each of ten years, and random ones of all.
_ALONG_A_DECISION, _JOINT_DECISIONS = 61, 100
# Enough pieces for a random shape to meet two waves.
_MOST_PIECES = 4
# An open range of horizons is taken to span this factor, from this horizon if it has no lower bound either.
HORIZON_RANGE, _SHORTEST_HORIZON = 100, 0.1
# A control's box is shrunk while it would add this many times the best objective so far, or a limit.
_ABSURD = 100
# It shrinks by this factor at a time, and by twelve decades at most.
_SHRINK, _MOST_SHRINKS = 3, 25


@dataclass(frozen=True, eq=False)
class ControlBox:
    """The finite range in which each control is tried, its baseline there, and a first horizon."""

    low: Array
    rest: Array
    high: Array
    horizon: float

    @property
    def units(self) -> Array:
        """(controls,) the widths, or 1 where there is none."""
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    def values(self, levels: Array) -> Array:
        return self.rest + levels * np.where(levels > 0, self.high - self.rest, self.rest - self.low)


def box_of(model: Model) -> ControlBox:
    shortest, longest = model.durations
    longest = longest if np.isfinite(longest) else HORIZON_RANGE * (shortest or _SHORTEST_HORIZON)
    geometric_mean = float(np.sqrt(max(shortest, longest / HORIZON_RANGE) * longest))
    horizon = shortest if shortest == longest else geometric_mean
    low, rest, high = model.controls.lower, model.controls.rest, model.controls.upper
    if not np.isfinite(high - low).all():
        reach = _natural_sizes(model, rest, horizon)
        low = np.where(np.isfinite(low), low, rest - reach)
        high = np.where(np.isfinite(high), high, rest + reach)
    return ControlBox(low, rest, high, horizon)


def _natural_sizes(model: Model, rest: Array, horizon: float) -> Array:
    """The size at which each control would outdo a state's own change, or double it within the horizon."""
    # Any time would do, but for 0, at which terms in t often vanish.
    point = model.at(horizon / 3, model.initial, rest, horizon)
    effects, (rows, columns) = np.abs(model.effects(*point)[0][0]), model.effects.pattern(0)
    states = np.where(model.initial != 0, np.abs(model.initial), np.abs(model.initial).max() or 1.0)
    needed = np.fmax(states / horizon, np.abs(model.rates(*point)[0][0]))[rows] / effects
    sizes = np.full(model.nu, np.inf)
    np.fmin.at(sizes, columns, np.where(needed > 0, needed, np.inf))
    return np.asarray(np.maximum(np.abs(rest), np.where(np.isfinite(sizes), sizes, 1.0)))


def without_absurd_values(box: ControlBox, screen: Screen, best: TrialPolicy) -> ControlBox | None:
    """A smaller box, or None if no value of `box` is absurd along the states of the `best` constant.

    Absurd values cost far too much, or break a constraint many times over.
    """
    model, grid = screen.model, screen.grid
    times, widths = grid.shares[1:] * best.horizon, grid.widths * best.horizon
    own = best.variables[grid.places[:, 0]]

    def burdens(controls: Array) -> Array:
        """The cost and each constraint's excess, in units of their sizes."""
        point = model.at(times, best.states, np.tile(controls, (len(times), 1)), best.horizon)
        running, integrands = model.costs(*point)
        cost = widths @ running / (abs(best.objective) or np.inf)
        if not model.constrained:
            return np.asarray(cost)
        ending, sizes = model.at_end(best.states[-1], controls, best.horizon), np.ones(model.nx + model.nq)
        path, end = (
            path_values(model, point).excess,
            end_values(model, ending, widths @ integrands, sizes).excess,
        )
        return np.append(cost, np.append(path.max(axis=0), end) / screen.constraint_scales)

    present = burdens(own)

    def absurd(controls: Array) -> bool:
        return bool((burdens(controls) - present > _ABSURD).any())

    def shrunk(control: int, bound: float) -> float:
        rest = box.rest[control]
        for _ in range(_MOST_SHRINKS if bound != rest else 0):
            if not absurd(np.where(np.arange(model.nu) == control, bound, own)):
                break
            bound = rest + (bound - rest) / _SHRINK
        return bound

    low, high = (
        np.array([*map(shrunk, range(model.nu), side)]) if absurd(side) else side
        for side in (box.low, box.high)
    )
    return None if (low == box.low).all() and (high == box.high).all() else replace(box, low=low, high=high)


def constants(box: ControlBox, steps: int) -> Array:
    """(shapes, steps, controls): all controls at the same level throughout."""
    levels = [0.0, *(side * level for side in _sides(box) for level in _LEVELS)]
    return np.tile(np.array(levels)[:, None, None], (1, steps, len(box.rest)))


def variations(box: ControlBox, middles: Array) -> Array:
    """(shapes, steps, controls) for steps whose `middles` are shares of the horizon."""
    count, shapes = len(box.rest), []
    periods = [during for switch in _SWITCHES for during in (middles < switch, middles > switch)]
    timings = [np.outer(during, np.ones(count)) for during in periods]
    for side in _sides(box):
        shapes += [side * level * during for during in timings for level in _SWITCHED_LEVELS]
        for j in np.flatnonzero(box.low < box.high)[:_MOST_CONTROLS_SINGLED_OUT] if count > 1 else ():
            alone = np.outer(np.ones(len(middles)), np.arange(count) == j)
            shapes += [side * level * alone for level in _SINGLE_LEVELS]
    random = np.random.default_rng(0)
    shapes += [random_shape(box, middles, random) for _ in range(_RANDOM_SHAPES)]
    return np.array(shapes)


def along_decisions(box: ControlBox, grid: StepGrid, best: TrialPolicy, decided: Mask) -> Array:
    """(policies, variables): the `best`, with each decision across its range, and then all at random.

    A decision such as a start day can have a valley in each season, so these lie much closer than the levels.
    """
    chosen = np.flatnonzero(decided & (box.low < box.high))
    places, low, high = grid.places[chosen, 0], box.low[chosen], box.high[chosen]
    singly = np.tile(best.variables, (min(len(chosen), _MOST_CONTROLS_SINGLED_OUT), _ALONG_A_DECISION, 1))
    for policies, place, values in zip(
        singly, places, np.linspace(low, high, _ALONG_A_DECISION).T, strict=False
    ):
        policies[:, place] = values
    jointly = np.tile(best.variables, (_JOINT_DECISIONS if len(chosen) > 1 else 0, 1))
    jointly[:, places] = np.random.default_rng(0).uniform(low, high, (len(jointly), len(chosen)))
    return np.vstack([*singly, jointly])


def random_shape(box: ControlBox, middles: Array, random: np.random.Generator) -> Array:
    """(steps, controls): each control takes a few random levels in turn."""
    pieces, count = int(random.integers(1, _MOST_PIECES + 1)), len(box.rest)
    # The arcsine distribution favours both ends of the range, near which distinct optima tend to lie.
    values = box.low + random.beta(0.5, 0.5, (pieces, count)) * (box.high - box.low)
    room = np.where(values > box.rest, box.high - box.rest, box.rest - box.low)
    levels = (values - box.rest) / (room + TINY)
    switches = np.sort(random.random((pieces - 1, count)), axis=0)
    return np.take_along_axis(levels, (middles[:, None, None] > switches).sum(axis=1), axis=0)


def _sides(box: ControlBox) -> list[float]:
    return [side for side, room in ((1.0, box.high - box.rest), (-1.0, box.rest - box.low)) if room.any()]
