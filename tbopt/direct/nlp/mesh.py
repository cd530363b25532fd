"""The intervals of a collocation, and the form that each control takes in them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tbopt.common.arrays import Array, Indices, Mask, midpoints
from tbopt.model.breaks import apart
from tbopt.model.constraints import each_depends_on
from tbopt.model.kinks import kink_times
from tbopt.model.model import Model
from tbopt.model.point import Point
from tbopt.trajectory import Policy
from tbopt.trajectory.nodes import bernstein_basis, merge, radau, spread

# A piece shorter than this share of the interval beside it is a sliver, which only spoils the conditioning.
_SLIVER_RATIO = 0.3
# As shares of the horizon: a moving break may come this near to another knot, and within the second joins it.
NEAREST_BREAK, _SAME_KNOT = 1e-7, 3e-7
# The sums of two delays have knots only if there are at most so many delays.
_FEW_DELAYS = 4


class Form(Enum):
    """What a control's variables are."""

    # Its values at the collocation points. The most accurate form where the control is smooth.
    NODAL = auto()
    # Bernstein coefficients, which keep it within its bounds between the points too.
    BERNSTEIN = auto()
    # One value for each hold period, or one in all where its bounds are equal.
    HELD = auto()

    def basis(self, degree: int) -> Array:
        """(points, variables of an interval): from the variables to the values at the points."""
        if self is Form.BERNSTEIN:
            return bernstein_basis(radau(degree)[0], degree - 1)
        return np.eye(degree) if self is Form.NODAL else np.tile(np.eye(1, degree), (degree, 1))


class Saturation(NamedTuple):
    """The levels, each (states,), that matter where a state is used up. See `adaptation.exhaustion`.

    Attributes:
        poles: The least K among the rates that saturate in the state; infinite if none does.
        corners: The level at which its own fall turns from straight to exponential; NaN if there is none.
    """

    poles: Array
    corners: Array


@dataclass(frozen=True, eq=False)
class Scheme:
    """The choices of a collocation that are the same in every interval.

    Attributes:
        degree: The number of Radau points in an interval.
        switching: (controls,) those that may jump, because the Hamiltonian does not curve upwards in them.
        logged: (states,) those whose logarithms are the polynomials.
        enforced: (constraints at all times,) those that the program has. The checks have them all.
    """

    degree: int
    switching: Mask
    logged: Mask
    enforced: Mask
    saturation: Saturation | None = None

    def in_form(self, model: Model, form: Form) -> Mask:
        """Which controls take `form`. Along a limit, even a smooth control turns corners."""
        if form is Form.HELD:
            return ~model.controls.continuous
        rough = self.switching | self.enforced.any() | model.controls.limited
        return np.asarray(model.controls.continuous & (rough == (form is Form.BERNSTEIN)))

    def is_rough(self, model: Model) -> bool:
        """Whether some control may switch or follow a limit."""
        return bool(self.in_form(model, Form.BERNSTEIN).any())


@dataclass(frozen=True, eq=False)
class Mesh:
    """Intervals between `edges`.

    `knots` are the edges that mean something: both ends, the edges of hold periods, the model's breaks,
    the kinks of limits, and switching times. The optimiser moves those that are `movable`, and the edges
    between two knots keep their proportions.

    Attributes:
        events: (knots,) what places each knot: the number of the step of which it is a root, -2 - i for a
            state event, at which state i reaches a given level, and otherwise -1.
        decisions: The controls for which the roots of those steps were found.
        active_bounds: (intervals, controls) -1 or 1 where a control is fixed at its lower or upper bound.
    """

    scheme: Scheme
    edges: Array
    knots: Array
    movable: Mask
    events: Indices
    decisions: Array
    active_bounds: Array | None = None

    @classmethod
    def covering(cls, model: Model, scheme: Scheme, edges: Array, decisions: Array | None = None) -> "Mesh":
        """A mesh on `edges` with the model's knots and no switches, for the `decisions` or those at rest."""
        horizon, decisions = float(edges[-1]), model.controls.rest if decisions is None else decisions
        knots = merge(model.controls.period_edges(horizon), model.break_times(horizon))
        if model.path.in_time and model.duration is not None:
            # No polynomial follows a limit round a kink.
            kinks = kink_times(model, horizon)
            knots = merge(knots, kinks[apart(knots, kinks, _SAME_KNOT * horizon)] if model.breaks else kinks)
        if model.breaks and model.duration is None:
            knots = np.append(knots[knots < (1 - _SAME_KNOT) * horizon], horizon)
        knots = _with_echoes(model, knots) if model.memory.lines else knots
        events = np.full(len(knots), -1)
        if model.breaks.moving.any():
            times, causes = model.breaks.roots(model.at(0.0, (), decisions, horizon), horizon)
            moving = np.append(model.breaks.moving, False)[causes]
            times, causes = times[moving], causes[moving]
            distinct = apart(knots, times, _SAME_KNOT * horizon)
            knots, events = np.append(knots, times[distinct]), np.append(events, causes[distinct])
            order = np.argsort(knots)
            knots, events = knots[order], events[order]
        movable = ((knots == horizon) & (model.duration is None)) | (events >= 0)
        return cls(scheme, merge(knots, clear_of(edges, knots)), knots, movable, events, decisions)

    def following(self, model: Model, policy: Policy) -> "Mesh":
        """The mesh with its knots at the breaks that the decisions and the horizon of `policy` give."""
        if not (model.breaks.moving.any() or (model.breaks and model.duration is None)):
            return self
        stretch, ends = policy.horizon / self.horizon, np.array([0.0, policy.horizon])
        edges = self.edges * stretch
        edges = merge(ends, edges[apart(ends, edges, _SAME_KNOT * policy.horizon)])
        mesh = Mesh.covering(model, self.scheme, edges, policy.decisions)
        mesh = mesh.with_edges(mesh.edges[apart(mesh.knots, mesh.edges, _SAME_KNOT * policy.horizon)])
        switches = self.switches * stretch
        mesh = mesh.with_switches(switches[apart(mesh.knots, switches, _SAME_KNOT * policy.horizon)])
        return replace(mesh, active_bounds=self._active_bounds_at(mesh.middles / stretch))

    @property
    def degree(self) -> int:
        return self.scheme.degree

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    @property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @property
    def middles(self) -> Array:
        return midpoints(self.edges)

    @property
    def times(self) -> Array:
        """(intervals, degree): the collocation points."""
        return spread(self.edges, radau(self.degree)[0])

    @property
    def weights(self) -> Array:
        """(intervals, degree): their quadrature weights."""
        return self.widths[:, None] * radau(self.degree)[1]

    @property
    def switches(self) -> Array:
        """The knots before the horizon that are free to move."""
        return np.asarray(self.knots[:-1][(self.movable & (self.events == -1))[:-1]])

    @property
    def event_states(self) -> Indices:
        """(knots,) the state whose event each is; negative for none."""
        return -2 - self.events

    @property
    def collapsed(self) -> bool:
        """Whether a moving break has come up against another knot."""
        beside = (self.events[:-1] >= 0) | (self.events[1:] >= 0)
        return bool((beside & (np.diff(self.knots) < _SAME_KNOT * self.horizon)).any())

    def points(self, model: Model, states: Array, controls: Array) -> Point:
        """The model's point at each collocation point."""
        within = np.repeat(self.middles, self.degree)
        return model.at(self.times.ravel(), states, controls, self.horizon, within)

    def interval_of(self, times: Array) -> Indices:
        return np.searchsorted(self.edges[1:-1], times, "right")

    def _active_bounds_at(self, times: Array) -> Array | None:
        return None if self.active_bounds is None else self.active_bounds[self.interval_of(times)]

    def with_edges(self, edges: Array) -> "Mesh":
        """The mesh with other edges beside its knots."""
        edges = merge(self.knots, edges)
        return replace(self, edges=edges, active_bounds=self._active_bounds_at(midpoints(edges)))

    def with_echoes(self, model: Model, times: Array) -> "Mesh":
        """The mesh with further edges one delay after each of some times, at which a control may jump."""
        if not model.memory.lines:
            return self
        delays = np.unique(model.memory.delays[each_depends_on(model.sources, model.point.u)])
        echoes = np.sort(np.add.outer(times, delays).ravel())
        echoes = echoes[apart(self.edges, echoes, _SAME_KNOT * self.horizon)]
        return self.with_edges(np.append(self.edges, echoes)) if len(echoes) else self

    def with_switches(self, switches: Array) -> "Mesh":
        """The mesh with other switching times and no active bounds. The present times stay as plain edges."""
        freed = replace(self, active_bounds=None)
        return freed._with_movable(np.isin(self.knots, self.switches), switches, -1)

    def with_state_events(self, states: Mapping[float, int]) -> "Mesh":
        """The mesh with other state events, given as `states` by time. The present ones stay as edges."""
        events = -2 - np.array([*states.values()], int)
        return self._with_movable(self.event_states >= 0, np.array([*states]), events)

    def _with_movable(self, dropped: Mask, times: Array, new_events: Indices | int) -> "Mesh":
        knots = merge(self.knots[~dropped], times)
        events, movable = np.full(len(knots), -1), ~np.isin(knots, self.knots[~self.movable])
        events[np.abs(knots[:, None] - times).argmin(axis=0)] = new_events
        events[np.isin(knots, self.knots[~dropped])] = self.events[~dropped]
        return replace(self, knots=knots, movable=movable, events=events).with_edges(self.edges)

    def with_knots_at(self, knots: Array) -> "Mesh":
        if np.array_equal(knots, self.knots):
            return self
        return replace(self, knots=knots, edges=np.interp(self.edges, self.knots, knots))


def _with_echoes(model: Model, knots: Array) -> Array:
    """Add the times one delay after each knot, and before each break, at which the costates may jump.

    From both ends, a kink is felt through two delays.
    """
    delays, horizon = np.unique(model.memory.delays), knots[-1]
    twice = np.append(delays, np.add.outer(delays, delays) if len(delays) <= _FEW_DELAYS else ())
    later, earlier = np.add.outer(knots, delays), np.add.outer(model.break_times(horizon), -delays)
    echoes = np.sort(np.concatenate([later.ravel(), earlier.ravel(), twice, horizon - twice]))
    return merge(knots, echoes[apart(knots, echoes, _SAME_KNOT * horizon)])


def clear_of(edges: Array, times: Array) -> Array:
    """`edges` without those so near one of the sorted `times` that a sliver would lie between them."""
    if not len(times):
        return edges
    after = np.minimum(np.searchsorted(times, edges), len(times) - 1)
    distance = np.minimum(np.abs(times[after] - edges), np.abs(times[np.maximum(after - 1, 0)] - edges))
    widths = np.diff(edges)
    narrower = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    return np.asarray(edges[distance > _SLIVER_RATIO * narrower])
