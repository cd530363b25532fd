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

# An open range of horizons is taken to span this factor, from this horizon if it has no lower bound either.
HORIZON_RANGE, _SHORTEST_HORIZON = 100, 0.1


@dataclass(frozen=True)
class _Tuning:
    # Bounds can be far wider than any sensible control, so the levels of the constants close in on 0.
    levels: tuple[float, ...] = (0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 1.0)
    # Shares of the horizon at which a measure starts or stops.
    switches: tuple[float, ...] = (1 / 8, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8)
    switched_levels: tuple[float, ...] = (0.6, 1.0)  # Its levels. A weak one looks much like the baseline.
    single_levels: tuple[float, ...] = (0.3, 0.6, 1.0)  # Those of one control alone.
    most_singled_out: int = 8  # This and the next keep the screen to about 150 policies.
    random_shapes: int = 24
    most_pieces: int = 4  # Enough for a random shape to meet two waves.
    along_a_decision: int = 61  # Even values of each decision, enough for a basin in each of ten years.
    joint_decisions: int = 100  # Random values of all of them.
    absurd: float = 100  # A box shrinks while it adds so many times the best objective so far, or a limit,
    shrinking: float = 3  # by this factor at a time,
    most_shrinks: int = 25  # and by twelve decades at most.


_TUNING = _Tuning()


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
    """The controls' bounds, made finite, and the geometric middle of the range of horizons."""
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
    return np.maximum(np.abs(rest), np.where(np.isfinite(sizes), sizes, 1.0))


def without_absurd_values(box: ControlBox, screen: Screen, best: TrialPolicy) -> ControlBox | None:
    """A smaller box, or None if no value of `box` is absurd along the states of the `best` constant.

    Absurd values cost far too much, or break a constraint many times over.
    """
    model, grid = screen.model, screen.grid
    times, widths = grid.shares[1:] * best.horizon, grid.widths * best.horizon
    best_controls = best.variables[grid.places[:, 0]]

    def burdens(controls: Array) -> Array:
        """The cost and each constraint's excess, in units of their sizes."""
        point = model.at(times, best.states, np.tile(controls, (len(times), 1)), best.horizon)
        running, integrands = model.costs(*point)
        cost = widths @ running / (abs(best.objective) or np.inf)
        if not model.constrained:
            return cost
        ending, sizes = model.at_end(best.states[-1], controls, best.horizon), np.ones(model.nx + model.nq)
        path = path_values(model, point).excess
        end = end_values(model, ending, widths @ integrands, sizes).excess
        return np.append(cost, np.append(path.max(axis=0), end) / screen.constraint_scales)

    present = burdens(best_controls)

    def absurd(controls: Array) -> bool:
        return bool((burdens(controls) - present > _TUNING.absurd).any())

    def shrunk(control: int, bound: float) -> float:
        rest = box.rest[control]
        for _ in range(_TUNING.most_shrinks if bound != rest else 0):
            if not absurd(np.where(np.arange(model.nu) == control, bound, best_controls)):
                break
            bound = rest + (bound - rest) / _TUNING.shrinking
        return bound

    low, high = (
        np.array([*map(shrunk, range(model.nu), side)]) if absurd(side) else side
        for side in (box.low, box.high)
    )
    return None if (low == box.low).all() and (high == box.high).all() else replace(box, low=low, high=high)


def constants(box: ControlBox, steps: int) -> Array:
    """(shapes, steps, controls): all controls at the same level throughout."""
    levels = [0.0, *(side * level for side in _sides(box) for level in _TUNING.levels)]
    return np.tile(np.array(levels)[:, None, None], (1, steps, len(box.rest)))


def variations(box: ControlBox, middles: Array) -> Array:
    """(shapes, steps, controls): measures that start or stop once, single controls, and random shapes."""
    count, shapes = len(box.rest), []
    periods = [during for switch in _TUNING.switches for during in (middles < switch, middles > switch)]
    timings = [np.outer(during, np.ones(count)) for during in periods]
    for side in _sides(box):
        shapes += [side * level * during for during in timings for level in _TUNING.switched_levels]
        for j in np.flatnonzero(box.low < box.high)[: _TUNING.most_singled_out] if count > 1 else ():
            alone = np.outer(np.ones(len(middles)), np.arange(count) == j)
            shapes += [side * level * alone for level in _TUNING.single_levels]
    random = np.random.default_rng(0)
    shapes += [random_shape(box, middles, random) for _ in range(_TUNING.random_shapes)]
    return np.array(shapes)


def along_decisions(box: ControlBox, grid: StepGrid, best: TrialPolicy, decided: Mask) -> Array:
    """(policies, variables): the `best`, with each decision across its range, and then all at random.

    A decision such as a start day can have a basin in each season, so these lie much closer than the levels.
    """
    decisions = np.flatnonzero(decided & (box.low < box.high))
    places, low, high = grid.places[decisions, 0], box.low[decisions], box.high[decisions]
    count = min(len(decisions), _TUNING.most_singled_out)
    singly = np.tile(best.variables, (count, _TUNING.along_a_decision, 1))
    even = np.linspace(low, high, _TUNING.along_a_decision)
    for i, policies in enumerate(singly):
        policies[:, places[i]] = even[:, i]
    jointly = np.tile(best.variables, (_TUNING.joint_decisions if len(decisions) > 1 else 0, 1))
    jointly[:, places] = np.random.default_rng(0).uniform(low, high, (len(jointly), len(decisions)))
    return np.vstack([*singly, jointly])


def random_shape(box: ControlBox, middles: Array, random: np.random.Generator) -> Array:
    """(steps, controls): each control takes a few random levels in turn."""
    pieces, count = int(random.integers(1, _TUNING.most_pieces + 1)), len(box.rest)
    # The arcsine distribution favours both ends of the range, near which distinct optima tend to lie.
    values = box.low + random.beta(0.5, 0.5, (pieces, count)) * (box.high - box.low)
    room = np.where(values > box.rest, box.high - box.rest, box.rest - box.low)
    levels = (values - box.rest) / (room + TINY)
    switches = np.sort(random.random((pieces - 1, count)), axis=0)
    return np.take_along_axis(levels, (middles[:, None, None] > switches).sum(axis=1), axis=0)


def _sides(box: ControlBox) -> list[float]:
    """The signs of the levels for which some control has room."""
    return [side for side, room in ((1.0, box.high - box.rest), (-1.0, box.rest - box.low)) if room.any()]
