"""The stretches of time over which a model with breaks is integrated, and how they move with the estimates.

A segment has no break inside it, so its modes are constant. With t = begin + pace * s,

    dy/ds = pace * f(t, y, q).

A segment through several stops has a pace of 1. One that begins or ends at a break runs from s = 0 to 1, so
its pace is its length. An estimate inside a step moves a break at the rate that `model.breaks` gives, and so
the `begin` and the `pace` of the segments beside it. Differentiating by those too gives the exact derivative,
with nothing smoothed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Array, finite_or_zero
from tbopt.model import Batch, Model, Point

# Breaks are put in order for estimates that are larger by about this share of their sizes. One that falls on
# a stop or on another break then has a segment of no length beside it, which gives its derivative to the
# right.
_NUDGE = 1e-10


@dataclass(frozen=True, eq=False)
class Segment:
    """A stretch without breaks. `inputs` has begin, pace, modes and the first two's slopes at each stop."""

    inputs: Array
    stops: tuple[float, ...]  # Values of s.
    ends_at_a_stop: bool


class Segmenter:
    """Cuts a run at its breaks. `constants` are the parameters and the horizon, in the `estimates`."""

    def __init__(self, model: Model, estimates: Any, constants: Any) -> None:
        self._model = model
        slopes = casadi.densify(casadi.jacobian(constants, estimates).T)
        self._constants = Batch("constants", [estimates], [casadi.densify(constants), slopes])

    def modes(self, estimates: Array, times: Array) -> Array:
        """(times, modes): the modes at `times`. At a break they are those that begin there."""
        if not self._model.breaks:
            return np.zeros((len(times), 0))
        after = times + self._model.beside(times.max())
        return self._model.breaks.modes(self._point(estimates)._replace(t=after))

    def segments(self, estimates: Array, sizes: Array, stops: Array, pauses: Array) -> Iterator[Segment]:
        """The segments from the first of `stops`, which is 0, to the last. None crosses one of `pauses`."""
        breaks, end, count = self._model.breaks, stops[-1], len(estimates)
        nudge = _NUDGE * sizes * np.sqrt(np.arange(2, count + 2))
        point = self._point(estimates + nudge)
        times, causes = breaks.roots(point, end)
        edges = np.concatenate([[0.0], times, [end]])
        modes = breaks.modes(point._replace(t=(edges[:-1] + edges[1:]) / 2))
        moves = np.zeros((len(times), count))
        if len(moving := np.flatnonzero(causes >= 0)):
            slopes = breaks.slopes(point._replace(t=times[moving], m=modes[moving]))[1:]
            by_time, by_constants = (part[np.arange(len(moving)), causes[moving]] for part in slopes)
            by_estimates = by_constants @ self._constants(estimates)[1].reshape(-1, count)
            moves[moving] = finite_or_zero(-by_estimates / by_time[:, None])

        order = np.argsort(np.append(stops, times), kind="stable")
        at_a_stop = order < len(stops)
        places = np.maximum.accumulate(np.append(stops, times - moves @ nudge)[order].clip(0, end))
        moves = np.vstack([np.zeros((len(stops), count)), moves])[order]
        pieces = np.cumsum(~at_a_stop)[:-1]
        inputs = np.column_stack(
            [places[:-1], np.diff(places), modes[pieces], moves[:-1], np.diff(moves, axis=0)]
        )
        inner = at_a_stop[:-2] & at_a_stop[1:-1] & at_a_stop[2:] & ~np.isin(places[1:-1], pauses)
        for gaps in np.split(np.arange(len(inputs)), np.flatnonzero(~inner) + 1):
            row = inputs[gaps[0]]
            along = places[gaps + 1] - row[0] if len(gaps) > 1 else np.ones(1)
            row[1] = 1.0 if len(gaps) > 1 else row[1]
            yield Segment(np.tile(row, (len(along), 1)), tuple(along.tolist()), bool(at_a_stop[gaps[-1] + 1]))

    def _point(self, estimates: Array) -> Point:
        constants = self._constants(estimates)[0][0]
        return Point(0.0, (), np.zeros(self._model.nu), constants[:-1], constants[-1], ())
