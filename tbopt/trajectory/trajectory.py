"""What a solution is made of: a policy with its states, and the multipliers of its path constraints."""

from dataclasses import dataclass, replace

import numpy as np

from tbopt.common.arrays import Array, midpoints
from tbopt.model import Model, Point
from tbopt.trajectory.nodes import gauss, spread
from tbopt.trajectory.piecewise import Piecewise
from tbopt.trajectory.policy import Policy


@dataclass(frozen=True, eq=False)
class Trajectory:
    """What a method's `Candidate` and a simulation's `Run` have in common."""

    policy: Policy
    states: Piecewise

    def at(self, model: Model, times: Array, *, from_left: bool = False) -> Point:
        """The model's point at each time. `from_left` takes a control or a step before its jump."""
        controls = self.policy(times, from_left=from_left)
        horizon = self.policy.horizon
        beside = model.beside(horizon)
        within = None if from_left else np.minimum(times + beside, horizon - beside)
        return model.at(times, self.states(times), controls, horizon, within)

    def ending(self, model: Model) -> Point:
        return model.at_end(self.states.last, self.policy.decisions, self.policy.horizon)

    def on(self, model: Model, edges: Array, nodes: Array) -> Point:
        """The model's point at `nodes` in each piece between `edges`, which include all edges and breaks.

        The times are flat. States and controls are (pieces, nodes, columns).
        """
        states, controls = self.states.on(edges, nodes), self.policy.on(edges, nodes)
        within = np.repeat(midpoints(edges), len(nodes))
        return model.at(spread(edges, nodes).ravel(), states, controls, self.policy.horizon, within)


@dataclass(frozen=True, eq=False)
class Measure:
    """A `density` in time, and point masses `atoms` (edges, columns) at its edges.

    A limit on the states alone can have a multiplier at a single moment, as where a state just touches it.
    The costates jump there (Hartl, Sethi and Vickson 1995).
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
