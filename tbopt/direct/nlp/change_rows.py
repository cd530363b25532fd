"""The change rows, which keep a control within its `max_change`. They are linear.

The control's variables z_k, in the order of time, hang in a chain from its baseline at the start:

    -fall * span_k <= z_k - z_(k-1) <= rise * span_k.

A held control has spans of 1. A continuous one is in Bernstein form, where a polynomial of degree n on an
interval of length h has a slope between the least and the greatest n (z_k - z_(k-1)) / h. So the spans are
h / n, and the limit holds at all times. An interval's first coefficient is its first value, and has a span
of 0, so that the control cannot jump. The lengths h follow the knots, which may be variables.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tbopt.common.arrays import Array, Indices, Mask
from tbopt.direct.nlp.assembly import Entries
from tbopt.model import Model
from tbopt.trajectory.chain import Chain

if TYPE_CHECKING:
    from tbopt.direct.nlp.layout import Layout, Numbering


@dataclass(frozen=True, eq=False)
class ChangeRows:
    """The rows of one control. The variables are its `columns`, and the rows are in their `unit`.

    Attributes:
        sides: (2, links) whether each link has a row for its fall, and one for its rise. A rigid link has
            only the second, as an equality.
        rows: The rows of `sides`, in their order.
        stretches, shares: (links,) between which knots each link lies, and its span as a share of that
            stretch. Those of a held control are 0.
    """

    control: int
    unit: float
    columns: Indices
    sides: Mask
    rigid: Mask
    rows: Indices
    stretches: Indices
    shares: Array

    @classmethod
    def of(cls, model: Model, layout: "Layout", control: int, rows: "Numbering") -> "ChangeRows":
        mesh, columns = layout.mesh, np.unique(layout.controls[:, :, control])
        stretches, shares = np.zeros(len(columns), np.intp), np.zeros(len(columns))
        if not model.controls.held[control]:
            stretches = np.repeat(np.searchsorted(mesh.knots, mesh.middles) - 1, mesh.degree)
            spans = np.outer(mesh.widths, np.arange(mesh.degree) > 0).ravel() / (mesh.degree - 1)
            shares = spans / np.diff(mesh.knots)[stretches]
        allowed = model.controls.allowed(control, shares + model.controls.held[control])
        sides, rigid = np.isfinite(allowed), allowed[0] + allowed[1] == 0
        sides[0] &= ~rigid
        unit = float(layout.scales.controls[control])
        return cls(control, unit, columns, sides, rigid, rows.take(int(sides.sum())), stretches, shares)

    def add_terms(self, model: Model, layout: "Layout", linear: Entries) -> None:
        """Add the rows' terms, with the sign that makes each an upper limit."""
        sides, links = np.nonzero(self.sides)
        signs, stretches = 2.0 * sides - 1, self.stretches[links]
        linear.add(self.rows, self.columns[links], signs)
        linear.add(self.rows, self.columns[links - 1], -signs * (links > 0))
        rates = np.take(model.controls.changes[self.control], sides) * self.shares[links] / self.unit
        for knots, sign in ((stretches, 1), (stretches + 1, -1)):
            linear.add(self.rows, layout.knot_columns[knots], sign * rates * layout.knot_units[knots])

    def bounds(self, model: Model) -> tuple[Array, Array]:
        controls, (sides, links) = model.controls, np.nonzero(self.sides)
        high = np.take(controls.changes[self.control], sides) * controls.held[self.control]
        high = (high + (links == 0) * (2 * sides - 1) * controls.baseline[self.control]) / self.unit
        return np.where(self.rigid[links], high, -np.inf), high

    def mended(self, model: Model, values: Array, knots: Array) -> Array:
        """Move the control's variables by what IPOPT's tolerance has let them exceed the limit."""
        last, kept = model.controls.baseline[self.control] / self.unit, []
        for value, fall, rise in zip(values.tolist(), *self._allowed(model, knots).tolist(), strict=True):
            kept.append(last := min(max(value, last - fall), last + rise))
        return np.array(kept)

    def multipliers(
        self, model: Model, values: Array, knots: Array, *parabolas: Array
    ) -> tuple[Array, Array]:
        """Estimate the rows' multipliers at a guess, and what they add to the slope by each variable.

        The `parabolas` are the Lagrangian's slopes and curvatures without them, and the variables' bounds.
        """
        slopes, curvatures, low, high = parabolas
        moves = np.diff(values, prepend=model.controls.baseline[self.control] / self.unit)
        rooms = np.maximum(self._allowed(model, knots) + np.array([moves, -moves]), 0.0)
        down, up = np.clip(low - values, -1.0, 0.0), np.clip(high - values, 0.0, 1.0)
        pulls = Chain(slopes, curvatures, down, up, rooms[0], rooms[1]).tensions()
        by_side = np.where(self.rigid, pulls, np.maximum([-pulls, pulls], 0.0))
        return by_side[self.sides], -np.diff(pulls, append=0.0)

    def _allowed(self, model: Model, knots: Array) -> Array:
        spans = self.shares * np.diff(knots)[self.stretches] + model.controls.held[self.control]
        return model.controls.allowed(self.control, spans) / self.unit
