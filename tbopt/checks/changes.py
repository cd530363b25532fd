"""A control's `max_change`: whether a policy keeps it, where it binds, and its part in the minimum condition.

The control's values u_k form a chain, which hangs from its baseline at the start:

    -fall * span_k <= u_k - u_(k-1) <= rise * span_k.

A held control has a value for each period, and spans of 1. A continuous one has a value at each of some
times, and the spans are the times between them. With a multiplier m_k for each link, the Lagrangian has the
further terms m_k (u_k - u_(k-1)). So the slope of H by u_k, summed over the time for which u_k stands, gains
m_k - m_(k+1), and each link's slackness is |m_k| times the room that it leaves.

Any multipliers bound what a better policy could gain. The check takes none from the method, but finds the
best, which are those of the lowest point of the parabolas of H along the chain (see `trajectory.chain`). The
optimum's derivative by the rise is minus the sum of span_k m_k over the positive m_k, and so for the fall.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tbopt.checks.constraints import ConstraintReport, Spans
from tbopt.common.arrays import TINY, Array, Indices, finite_or_zero, midpoints
from tbopt.model import Model, Point
from tbopt.trajectory import Policy
from tbopt.trajectory.chain import Chain
from tbopt.trajectory.nodes import chebyshev, spread

# Where a continuous control is read in each piece, whose polynomial has a degree of 8 at most.
_NODES = chebyshev(12)
# A held control's limit binds with less relative room than the first, as a constraint does. A continuous one
# has the second, since its slope is known to fewer digits than its values.
_TIGHT, _TIGHT_SLOPE = 1e-5, 1e-3


class Tension(NamedTuple):
    """What the links add to the `slopes` (points, controls) of H, and their `slackness` (points,).

    `prices` (controls, 2) are what the objective gains from each unit more of the fall and of the rise.
    `stretch` is what the links add to dJ/dlog(T), since a longer run leaves more time to change. For each
    continuous control, `blamed` has the point to which each point's gain is due.
    """

    slopes: Array
    slackness: Array
    prices: Array
    stretch: float
    blamed: dict[int, Indices]


def tension(model: Model, point: Point, weights: Array, parabolas: tuple[Array, ...]) -> Tension:
    """Find the links' multipliers along a quadrature.

    `parabolas` has the slopes and curvatures of H, and the room downwards and upwards, as (points, controls).
    """
    controls = model.controls
    result = Tension(np.zeros(point.u.shape), np.zeros(len(weights)), np.zeros((model.nu, 2)), 0.0, {})
    for j in controls.changes:
        owner = controls.value_of(j, point.t, point.T)
        lasting, firsts = np.bincount(owner, weights), np.flatnonzero(np.diff(owner, prepend=-1))
        slopes, curvatures, down, up = (finite_or_zero(part[firsts, j]) for part in parabolas)
        spans = controls.spans(j, point.t[firsts])
        moves = np.diff(point.u[firsts, j], prepend=controls.baseline[j])
        rooms = np.maximum(controls.allowed(j, spans) + np.array([moves, -moves]), 0.0)
        pulls = Chain(lasting * slopes, lasting * curvatures, down, up, rooms[0], rooms[1]).tensions()
        sides = np.maximum([-pulls, pulls], 0.0)
        result.slopes[:, j] = (-np.diff(pulls, append=0.0) / lasting)[owner]
        slackness = (sides * np.where(sides > 0, rooms, 0.0)).sum(axis=0)
        result.slackness[:] += (slackness / lasting)[owner] * weights
        result.prices[j] = sides @ spans
        if not controls.holds[j]:
            result.blamed[j] = _nearest_corners(np.sign(pulls))
    limits = {j: finite_or_zero(np.array(x)) for j, x in controls.changes.items() if not controls.holds[j]}
    return result._replace(stretch=-sum(float(result.prices[j] @ limit) for j, limit in limits.items()))


def _nearest_corners(directions: Array) -> Indices:
    """A ramp moves as one piece, so it is out of place only because the mesh misplaces one of its ends."""
    points, corners = np.arange(len(directions)), np.flatnonzero(np.diff(directions))
    if not len(corners):
        return points
    nearest = corners[np.searchsorted(midpoints(corners.astype(float)), points)]
    return np.where(directions != 0, nearest, points)


class Breach(NamedTuple):
    """Where a control most exceeds one side of its limit, by the relative `violation`.

    It moves by `change` between the user's times `start` and `end`, where `allowed` is the most that it may.
    """

    violation: float
    change: float
    allowed: float
    start: float
    end: float


class Links:
    """The chain of one control under a policy. Side 0 is the fall, and side 1 the rise."""

    def __init__(self, model: Model, policy: Policy, control: int) -> None:
        controls = model.controls
        self._limits, self._held = controls.changes[control], controls.held[control]
        if self._held:
            edges = controls.hold_edges(control, policy.horizon)
            times, values = edges[:-1], policy(midpoints(edges))[:, control]
        else:
            times, values = (
                spread(policy.edges, _NODES).ravel(),
                policy.on(policy.edges, _NODES)[..., control],
            )
        self._spans = np.maximum(controls.spans(control, times), 0.0)
        self._times = model.problem.start_time + np.append(0.0, times)
        self._values = np.append(controls.baseline[control], values)

    def breach(self, side: int) -> Breach:
        """Find the stretch of links with the largest excess. A jump has a finite one, unlike its slope."""
        limit, climbed = self._limits[side], (2 * side - 1) * self._values
        if np.isinf(limit):
            return Breach(0.0, 0.0, limit, *self._times[[0, 0]].tolist())
        allowed = limit * np.append(0.0, np.cumsum(self._spans))
        excess = climbed - allowed
        last = int(np.argmax(excess - np.minimum.accumulate(excess)))
        first = last - int(np.argmin(excess[last::-1]))
        scale = min(np.abs(climbed).max(), allowed[-1] or np.inf) + TINY
        start = self._times[min(first + int(self._held), last)]
        figures = (
            (excess[last] - excess[first]) / scale,
            *np.diff([climbed, allowed], axis=1)[:, first:last].sum(1),
        )
        return Breach(*map(float, (*figures, start, self._times[last])))

    def report(self, sides: tuple[int, ...], prices: Array) -> ConstraintReport:
        """Report on `sides` that share a limit, as on a constraint whose left side is the change."""
        limit, lasting = self._limits[sides[0]], self._spans > 0
        violation = max(self.breach(side).violation for side in sides)
        moves = np.max([(2 * side - 1) * np.diff(self._values) for side in sides], axis=0)[lasting]
        rates, times = moves / self._spans[lasting], self._times[1:][lasting]
        unit = limit or np.abs(self._values).max() / self._spans.sum()
        tight = rates >= limit - (_TIGHT if self._held else _TIGHT_SLOPE) * unit
        turns = np.diff(tight.astype(int), prepend=0, append=0)
        starts = times if self._held else self._times[:-1][lasting]
        during: Spans = tuple(
            zip(starts[turns[:-1] > 0].tolist(), times[turns[1:] < 0].tolist(), strict=True)
        )
        # Over a sliver of time, rounding alone can make a rate exceed a limit that is kept.
        value = float(rates.max() if violation > _TIGHT else min(rates.max(), limit))
        price = float(prices[list(sides)].sum()) if during else 0.0
        return ConstraintReport(value + 0.0, violation, bool(during), price + 0.0, during)


def limit_names(model: Model) -> Iterator[tuple[str, int, tuple[int, ...]]]:
    """Yield what each limit is called in a result, with its control and its sides."""
    for j, limits in model.controls.changes.items():
        name = model.controls.names[j]
        if len(model.problem.equations.controls[name].max_change) == 1:
            yield f"max_change({name})", j, (0, 1)
        else:
            sides = enumerate(("max_fall", "max_rise"))
            yield from ((f"{word}({name})", j, (side,)) for side, word in sides if np.isfinite(limits[side]))


def report_changes(model: Model, policy: Policy, prices: Array) -> dict[str, ConstraintReport]:
    """Report on each limit. `prices` are those of `Tension`."""
    links = {j: Links(model, policy, j) for j in model.controls.changes}
    return {name: links[j].report(sides, -model.sign * prices[j]) for name, j, sides in limit_names(model)}


def too_fast(model: Model, policy: Policy, control: int, allowed: float) -> str:
    """Say where a control breaks its limit by more than the relative `allowed`, or nothing if it does not."""
    links, problem = Links(model, policy, control), model.problem
    worst, verb = max((links.breach(0), "falls"), (links.breach(1), "rises"))
    if worst.violation <= allowed:
        return ""
    first, last = (problem._when(time - problem.start_time) for time in (worst.start, worst.end))
    when = f"at t = {first}" if first == last else f"from t = {first} to {last}"
    origin = " from its baseline" if worst.start == problem.start_time else ""
    return (
        f"{model.controls.names[control]} {verb} by {worst.change:.4g}{origin} {when}, where its max_change "
        f"allows {worst.allowed:.4g}."
    )
