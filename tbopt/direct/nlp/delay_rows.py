"""Delay lines in the program: each is the projection of its source's polynomials, one delay earlier.

A line w has the rate f = (z - w)/tau (see `model.memory`). Its source's values Z at the points are further
variables. Its defect rows have h (Z - W)/tau in the place of the polynomial's slope, and so say Z = z. Then

    w_i h W_i = integral over the interval of l_i(t) Z(t - tau) dt          the delay rows

where l_i is the Lagrange polynomial of the Radau point i, and w_i its weight. Before the start, the known
past stands for Z. Sampling Z at t_i - tau would let a control act early, or go unseen between two points. The
projection keeps each control's whole effect on any mesh, and is exact where the delay maps edges onto edges.

The rows are linear because the times are fixed, so a mesh with delays has no knot that moves.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tbopt.common.arrays import Array, Indices, midpoints
from tbopt.direct.nlp.assembly import Entries
from tbopt.direct.nlp.mesh import Mesh
from tbopt.model import Model
from tbopt.trajectory.nodes import gauss, interpolation, merge, powers, radau, spread

if TYPE_CHECKING:
    from tbopt.direct.nlp.layout import Layout

# The past is integrated in at least so many pieces, since it may have steps of which no mesh knows.
_PIECES_OF_THE_PAST = 64
# Smaller weights are rounding, and would only fill the Jacobian.
_ROUNDED_WEIGHT = 1e-13


@dataclass(frozen=True, eq=False)
class DelayRows:
    """The indices (intervals, points, lines) of the rows, and of the variables Z in the units of W."""

    rows: Indices
    sources: Indices

    def add_terms(self, model: Model, layout: "Layout", linear: Entries) -> None:
        """Add the linear terms of the delay rows and of the lines' defect rows."""
        mesh, lines, units = layout.mesh, model.memory.columns, layout.scales.states[:, model.memory.columns]
        steps = (mesh.widths[:, None] / model.memory.delays)[:, None]
        linear.add(layout.defect_rows[:, :, lines], self.sources, -steps)
        linear.add(layout.defect_rows[:, :, lines], layout.states[:, :, lines], steps)
        linear.add(self.rows, layout.states[:, :, lines], 1.0)
        for line, delay in enumerate(model.memory.delays):
            later, earlier, blocks = _projection(mesh, delay)
            ratios = (units[earlier, line] / units[later, line])[:, None, None]
            linear.add(
                self.rows[later, :, line, None], self.sources[earlier, None, :, line], -blocks * ratios
            )

    def past(self, model: Model, layout: "Layout") -> Array:
        """The value of each row, which is what the time before the start adds to W."""
        mesh, delays, values = layout.mesh, model.memory.delays, np.zeros(self.rows.shape)
        for delay in np.unique(delays):
            end = min(delay, mesh.horizon)
            edges = merge(
                np.append(mesh.edges[mesh.edges < end], end), np.linspace(0, end, _PIECES_OF_THE_PAST)
            )
            homes, times, weights = _means(mesh, edges)
            past = model.memory.before(np.tile(times.reshape(-1, 1) - delay, len(delays))) * (delays == delay)
            np.add.at(values, homes, weights @ past.reshape(*times.shape, -1))
        return np.asarray(values / layout.scales.states[:, None, model.memory.columns])


def _projection(mesh: Mesh, delay: float) -> tuple[Indices, Indices, Array]:
    """Each pair of intervals that a delay links, and the matrix from the values in the earlier one."""
    edges = np.union1d(mesh.edges, mesh.edges + delay)
    edges = edges[(edges >= delay) & (edges <= mesh.horizon)]
    later, times, weights = _means(mesh, edges)
    earlier = mesh.interval_of(midpoints(edges) - delay)
    blocks = weights @ _lagrange(mesh, earlier, times - delay)
    # Rounding leaves slivers, which may repeat a pair.
    pairs, places = np.unique(later * mesh.intervals + earlier, return_inverse=True)
    sums = np.zeros((len(pairs), mesh.degree, mesh.degree))
    np.add.at(sums, places, blocks)
    return *np.divmod(pairs, mesh.intervals), sums * (np.abs(sums) > _ROUNDED_WEIGHT)


def _means(mesh: Mesh, edges: Array) -> tuple[Indices, Array, Array]:
    """For pieces within the intervals: their homes, Gauss's times, and weights (pieces, points, times)."""
    (nodes, weights), homes = gauss(mesh.degree), mesh.interval_of(midpoints(edges))
    times = spread(edges, nodes)
    integrals = _lagrange(mesh, homes, times) * (np.diff(edges)[:, None] * weights)[:, :, None]
    return homes, times, integrals.swapaxes(1, 2) / mesh.weights[homes, :, None]


def _lagrange(mesh: Mesh, intervals: Indices, times: Array) -> Array:
    """(pieces, times, points): each l_i of the `intervals` at their rows of `times`."""
    shares = (times - mesh.edges[intervals, None]) / mesh.widths[intervals, None]
    values = powers(shares.ravel(), mesh.degree) @ interpolation(radau(mesh.degree)[0])
    return np.asarray(values.reshape(*times.shape, mesh.degree))
