"""The control as the user receives it: piecewise polynomials, cut off at the bounds.

    u(t) = min(upper, max(lower, curve(t)))

`lower` and `upper` are (controls,), and `curve` has a column for each control.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tbopt.common.arrays import Array
from tbopt.trajectory.nodes import chebyshev, gauss, merge
from tbopt.trajectory.piecewise import Piecewise

# A step smaller than this share of a control's size is rounding, not a jump.
_LEAST_JUMP = 1e-7


@dataclass(frozen=True, eq=False)
class Policy:
    """Controls as functions of time. Build one with `within` or `constant`."""

    curve: Piecewise
    lower: Array
    upper: Array

    @classmethod
    def within(cls, curve: Piecewise, lower: Array, upper: Array) -> "Policy":
        """`curve` cut off at the bounds, with an edge at each corner so that every piece is smooth."""
        twice = Piecewise(curve.edges, np.concatenate([curve.coefficients] * 2, axis=2))
        if len(corners := twice.crossings(np.concatenate([lower, upper]))):
            curve = curve.split(merge(curve.edges, corners))
        # No piece now crosses a bound, so a few inner points tell which side it lies on.
        inside = curve.at_nodes(gauss(4)[0])
        coefficients = curve.coefficients.copy()
        for bound, beyond in ((lower, inside <= lower), (upper, inside >= upper)):
            pieces, columns = np.nonzero(beyond.all(axis=1))
            coefficients[pieces, :, columns] = 0.0
            coefficients[pieces, 0, columns] = bound[columns]
        return cls(Piecewise(curve.edges, coefficients), lower, upper)

    @classmethod
    def constant(cls, values: Array, horizon: float) -> "Policy":
        return cls(Piecewise(np.array([0.0, horizon]), values[None, None, :]), values, values)

    @property
    def edges(self) -> Array:
        return self.curve.edges

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    @property
    def decisions(self) -> Array:
        """The values at the start, from which the decisions are read, since those never change."""
        return self.curve.first.clip(self.lower, self.upper)

    def first_columns(self, count: int) -> "Policy":
        curve = Piecewise(self.edges, self.curve.coefficients[..., :count])
        return Policy(curve, self.lower[:count], self.upper[:count])

    def with_edges(self, edges: Array) -> "Policy":
        """The same pieces between edges that have moved a little."""
        return Policy(Piecewise(edges, self.curve.coefficients), self.lower, self.upper)

    def __call__(self, times: ArrayLike, *, from_left: bool = False) -> Array:
        """(times, controls). At a jump this is the value after it, or with `from_left` the one before."""
        return self.curve(times, from_left=from_left).clip(self.lower, self.upper)

    def on(self, edges: Array, nodes: Array) -> Array:
        """(pieces, nodes, controls) in the pieces between `edges`, which include the policy's."""
        return self.curve.on(edges, nodes).clip(self.lower, self.upper)

    def sizes(self) -> Array:
        """The largest magnitude of each control."""
        return np.asarray(np.abs(self.on(self.edges, chebyshev(4))).max(axis=(0, 1)))

    def jumps(self) -> Array:
        """The times at which some control jumps."""
        ends = self.on(self.edges, np.array([0.0, 1.0]))
        steps = np.abs(ends[1:, 0] - ends[:-1, 1]) > _LEAST_JUMP * self.sizes()
        return self.edges[1:-1][steps.any(axis=1)]

    def corners(self) -> Array:
        """The times at which a control reaches or leaves a bound without jumping."""
        level = self.curve.level
        return np.setdiff1d(self.edges[1:-1][(level[1:] != level[:-1]).any(axis=1)], self.jumps())
