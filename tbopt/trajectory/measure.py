"""The multipliers of constraints that hold at all times."""

from dataclasses import dataclass, replace

import numpy as np

from tbopt.common.arrays import Array
from tbopt.trajectory.nodes import gauss
from tbopt.trajectory.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Measure:
    """A `density` in time, and point masses `atoms` (edges, columns) at its edges.

    A limit on the states alone can have a price at a single moment, as where a state just touches it. The
    costates jump there (Hartl, Sethi and Vickson 1995).
    """

    density: Piecewise
    atoms: Array

    @classmethod
    def zero(cls, horizon: float, columns: int) -> "Measure":
        return cls(Piecewise(np.array([0.0, horizon]), np.zeros((1, 1, columns))), np.zeros((2, columns)))

    @property
    def edges(self) -> Array:
        return self.density.edges

    @property
    def masses(self) -> Array:
        """(pieces and then edges, columns): the integral over each piece, and each atom."""
        nodes, weights = gauss(self.density.degree + 1)
        means = weights @ self.density.at_nodes(nodes)
        return np.vstack([np.diff(self.edges)[:, None] * means, self.atoms])

    def first_columns(self, count: int) -> "Measure":
        density = replace(self.density, coefficients=self.density.coefficients[..., :count])
        return Measure(density, self.atoms[:, :count])
