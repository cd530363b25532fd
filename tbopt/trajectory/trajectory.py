"""A policy together with the states that go with it."""

from dataclasses import dataclass

import numpy as np

from tbopt.common.arrays import Array
from tbopt.model import Model, Point
from tbopt.trajectory.nodes import spread
from tbopt.trajectory.piecewise import Piecewise
from tbopt.trajectory.policy import Policy


@dataclass(frozen=True, eq=False)
class Trajectory:
    """What a method's `Candidate` and a simulation's `Run` have in common."""

    policy: Policy
    states: Piecewise

    def at(self, model: Model, times: Array, *, from_left: bool = False) -> Point:
        """The model's point at each time. `from_left` takes a control or a step before its jump,
        not after it.
        """
        controls = self.policy(times, from_left=from_left)
        horizon = self.policy.horizon
        beside = model.beside(horizon)
        within = None if from_left else np.minimum(times + beside, horizon - beside)
        return model.at(times, self.states(times), controls, horizon, within)

    def ending(self, model: Model) -> Point:
        return model.at_end(self.states.last, self.policy.decisions, self.policy.horizon)

    def on(self, model: Model, edges: Array, nodes: Array) -> Point:
        """The same at `nodes` in each piece between `edges`, which include the breaks and our own.

        The times are flat. States and controls are (pieces, nodes, columns).
        """
        states, controls = self.states.on(edges, nodes), self.policy.on(edges, nodes)
        within = np.repeat((edges[:-1] + edges[1:]) / 2, len(nodes))
        return model.at(spread(edges, nodes).ravel(), states, controls, self.policy.horizon, within)
