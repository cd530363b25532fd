"""The times at which a model's formulas jump or change their form, because of a step, a floor or a series.

Each `step(g)` and `floor(g)` in time, called a discontinuity here, is replaced by a symbol, its mode, whose
value is the same from one break to the next. mod(a, b) is a - b floor(a/b). A series is

    level + slope * (t - origin),

with three modes, or with the first alone if it moves in steps. Whoever evaluates a formula says to which
piece of time the point belongs, and gets that piece's modes. So the end of an interval has the limit from the
left, and an integrator or a mesh that stops at every break sees only smooth functions.

A step breaks where g(t) = 0, and a floor where g(t) is whole. Those roots are found from the innermost call
outwards: exactly where g is linear in t, and otherwise by bisection between samples and turning points.
A root moves with a decision or a parameter q at the rate dt/dq = -(dg/dq) / (dg/dt).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np

from tbopt.common import limits
from tbopt.common.arrays import Array, Indices, Mask, midpoints
from tbopt.errors import ProblemError
from tbopt.expressions.tree import Call
from tbopt.model.algebra import Term, dependence
from tbopt.model.calls import Batch
from tbopt.model.point import Point
from tbopt.problem.series import TimeSeries

# An argument that is not linear in time is sampled so often. Each cell can show one root or turning point.
_SAMPLES = 4_001
# Enough to narrow a cell down to rounding.
_BISECTIONS = 48


class Roots(NamedTuple):
    """Breaks in order of time, and for each the discontinuity that causes it, or -1 for a series."""

    times: Array
    causes: Indices


@dataclass(frozen=True, eq=False)
class Breaks:
    """A model's series and discontinuities, whose modes come in that order. Arrays are (discontinuities,).

    Attributes:
        point: The model's symbols, with the decisions alone as its controls.
        decided: The places of those among the model's controls.
        arguments: Each discontinuity's g, which may have the modes of others inside it.
        terms: What stands for each series' name, and for each call that jumps.
    """

    point: Point
    decided: Indices
    start_time: float
    series: tuple[TimeSeries, ...]
    arguments: Any
    floors: Mask
    terms: Mapping[str | Call, Term]

    def __bool__(self) -> bool:
        return bool(self.point.m.numel())

    @cached_property
    def moving(self) -> Mask:
        """The steps that have a decision in their argument, or in a step inside that."""
        moving = np.asarray(dependence(self.arguments, self.point.u).any(axis=1))
        for i, inside in enumerate(self._inner):
            moving[i] |= moving[inside].any()
        return moving

    @property
    def discontinuity_modes(self) -> slice:
        """The places of the discontinuities among the modes."""
        return slice(self.point.m.numel() - len(self.floors), None)

    def modes(self, point: Point) -> Array:
        """(points, modes) at a point whose own modes are not known yet."""
        point = self._reduced(point)
        modes = np.zeros((len(point.t), self.point.m.numel()))
        columns = [part for series in self.series for part in _pieces(series, point.t, self.start_time)]
        modes[:, : len(columns)] = np.transpose(columns) if columns else 0.0
        for _ in range(self._depths.max(initial=0)):
            arguments = self._evaluate(*point._replace(m=modes))[0]
            modes[:, self.discontinuity_modes] = self._mode_values(arguments)
        return modes

    def slopes(self, point: Point) -> tuple[Array, Array, Array]:
        """At each point and for each discontinuity: g, dg/dt, and dg/d(decisions, parameters, horizon)."""
        values, by_time, by_rest = self._differentiate(*self._reduced(point))
        # Series alone have no discontinuities, and leave the last size open.
        count = len(self.decided) + self.point.p.numel() + 1
        return values, by_time, by_rest.reshape(*values.shape, count)

    def roots(self, point: Point, end: float) -> Roots:
        """All breaks between 0 and `end`, for the decisions, the parameters and the horizon of `point`."""
        of_series = np.concatenate([np.zeros(0), *(series.times for series in self.series)]) - self.start_time
        times = np.unique(of_series[(of_series > 0) & (of_series < end)])
        causes = np.full(len(times), -1)
        for depth in range(1, self._depths.max(initial=0) + 1):
            more, more_causes = self._crossings(point, np.unique([0.0, end, *times]), self._depths == depth)
            times, causes = np.append(times, more), np.append(causes, more_causes)
        order = np.argsort(times, kind="stable")
        return Roots(times[order], causes[order])

    def _crossings(self, point: Point, edges: Array, chosen: Mask) -> Roots:
        """The roots of the `chosen` discontinuities, given `edges` between which all inner ones are level."""
        linear = self._linear[chosen].all()
        edges = edges if linear else np.union1d(edges, np.linspace(0, edges[-1], _SAMPLES))
        point = point._replace(m=self.modes(point._replace(t=midpoints(edges))))

        def at(times: Array, cells: Indices, causes: Indices, output: int) -> Array:
            there = self._reduced(point._replace(t=times, m=point.m[cells]))
            return self._evaluate(*there)[output][np.arange(len(times)), causes] if len(times) else times

        cells, causes = map(np.ravel, np.meshgrid(np.arange(len(edges) - 1), np.flatnonzero(chosen)))
        low, high = edges[cells], edges[cells + 1]
        if not linear:
            # A brief pulse has its two roots on either side of a turning point.
            turns = np.flatnonzero((at(low, cells, causes, 1) > 0) != (at(high, cells, causes, 1) > 0))
            turning = cells[turns], causes[turns]
            turned = bisected(lambda times: at(times, *turning, 1) > 0, low[turns], high[turns])
            cells, causes = np.append(cells, turning[0]), np.append(causes, turning[1])
            low, high = np.append(low, turned), np.append(high, high[turns])
            high[turns] = turned

        first, last = at(low, cells, causes, 0), at(high, cells, causes, 0)
        below = self._mode_values(np.minimum(first, last), causes)
        above = self._mode_values(np.maximum(first, last), causes)
        counts = np.nan_to_num(above - below, posinf=np.inf)
        if counts.sum() > limits.BREAKS:
            raise ProblemError(
                f"A step, floor or mod jumps more than {limits.BREAKS:,} times in the run, which is "
                "the limit. Check its unit of time, or use its mean."
            )
        rows = np.repeat(np.arange(len(counts)), counts.astype(int))
        nth = np.arange(len(rows)) - np.searchsorted(rows, rows)
        levels = np.where(self.floors[causes[rows]], below[rows] + 1 + nth, 0.0)
        cells, causes, low, high, first = cells[rows], causes[rows], low[rows], high[rows], first[rows]
        if linear:
            return Roots(low + (levels - first) / at(low, cells, causes, 1), causes)
        return Roots(bisected(lambda times: at(times, cells, causes, 0) >= levels, low, high), causes)

    def _mode_values(self, arguments: Array, which: Indices | slice = slice(None)) -> Array:
        return np.where(self.floors[which], np.floor(arguments), arguments >= 0)

    def _reduced(self, point: Point) -> Point:
        """`point` as the arguments g take it: with flat times, no states, and the decisions alone."""
        controls = np.asarray(point.u)[..., self.decided]
        return point._replace(t=np.ravel(point.t), x=(), u=controls)

    @cached_property
    def _evaluate(self) -> Batch:
        by_time = casadi.densify(casadi.jacobian(self.arguments, self.point.t))
        return Batch("arguments", self.point, [self.arguments, by_time])

    @cached_property
    def _differentiate(self) -> Batch:
        point = self.point
        by_time = casadi.jacobian(self.arguments, point.t)
        by_rest = casadi.jacobian(self.arguments, casadi.vcat([point.u, *point.constants]))
        return Batch("slopes", point, [self.arguments, casadi.densify(by_time), casadi.densify(by_rest.T)])

    @cached_property
    def _inner(self) -> Mask:
        """For each discontinuity, those whose modes its argument has. They come before it."""
        return dependence(self.arguments, self.point.m)[:, self.discontinuity_modes]

    @cached_property
    def _depths(self) -> Indices:
        depths = np.ones(len(self.floors), np.intp)
        for i, inside in enumerate(self._inner):
            depths[i] += depths[inside].max(initial=0)
        return depths

    @cached_property
    def _linear(self) -> Mask:
        by_time = casadi.densify(casadi.jacobian(self.arguments, self.point.t))
        return ~dependence(by_time, self.point.t)[:, 0]


def modes_of(series: TimeSeries) -> int:
    return 1 if series.stepped else 3


def _pieces(series: TimeSeries, elapsed: Array, start_time: float) -> list[Array]:
    """The level, the slope and the origin of the piece in which each time lies."""
    times, values = np.array(series.times) - start_time, np.array(series.values)
    passed = np.searchsorted(times, elapsed, "right")
    last = np.maximum(passed - 1, 0)
    slopes = np.concatenate([[0.0], np.diff(values) / np.diff(times), [0.0]])
    return [values[last], slopes[passed], times[last]][: modes_of(series)]


def bisected(test: Callable[[Array], Mask], low: Array, high: Array, steps: int = _BISECTIONS) -> Array:
    """Where `test`, which differs at the two ends, changes."""
    if not len(low):
        return high
    at_first = test(low)
    for _ in range(steps):
        middle = (low + high) / 2
        same = test(middle) == at_first
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def apart(fixed: Array, times: Array, gap: float) -> Mask:
    """Which of the sorted `times` lie further than `gap` from all `fixed` ones, and from the one before."""
    after = np.clip(np.searchsorted(fixed, times), 1, len(fixed) - 1)
    clear = np.minimum(fixed[after] - times, times - fixed[after - 1]) > gap
    clear[clear] = np.diff(times[clear], prepend=-np.inf) > gap
    return clear


def snapped(times: Array, marks: Array, gap: float) -> Array:
    """Each of `times` that is within `gap` of one of the sorted `marks`, put exactly there."""
    nearest = marks[np.minimum(np.searchsorted(marks, times - gap), len(marks) - 1)]
    return np.where(np.abs(nearest - times) <= gap, nearest, times)
