"""What a method claims, before it is checked."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from tbopt.common.arrays import Array
from tbopt.model import Model, Point
from tbopt.model.compartments import SOME_SHARES
from tbopt.model.hamiltonian import EndGradient, end_gradient
from tbopt.simulation.ode import Run
from tbopt.trajectory import Measure, Piecewise, Policy, Trajectory


@dataclass(frozen=True, eq=False)
class Candidate(Trajectory):
    """A policy with the method's own states, costates and objective, all for the minimised problem.

    `path_multipliers` and `end_multipliers` are the mu and nu of `model.hamiltonian`, and `integrals` are q.
    """

    costates: Piecewise
    objective: float
    path_multipliers: Measure | None = None
    end_multipliers: Array = field(default_factory=lambda: np.zeros(0))
    integrals: Array = field(default_factory=lambda: np.zeros(0))
    peaks: ArrayLike = ()

    @classmethod
    def without_costates(
        cls,
        model: Model,
        policy: Policy,
        states: Piecewise,
        integrals: Array,
        objective: float = 0.0,
        peaks: ArrayLike = (),
    ) -> "Candidate":
        """Make a candidate of a mere simulation, with costates and multipliers of 0."""
        costates = Piecewise(states.edges[[0, -1]], np.zeros((1, 1, model.nx)))
        return cls(policy, states, costates, objective, None, np.zeros(len(model.end)), integrals, peaks)

    @classmethod
    def of_run(cls, model: Model, run: "Run | Candidate") -> "Candidate":
        return cls.without_costates(model, run.policy, run.states, run.integrals, run.objective, run.peaks)

    @property
    def has_costates(self) -> bool:
        """Whether it has costates, as a solution has and a mere simulation has not."""
        return bool(self.costates.coefficients.any())

    def path_measure(self, model: Model) -> Measure:
        """Take the `path_multipliers`, or a measure of 0 if there are none."""
        return self.path_multipliers or Measure.zero(self.policy.horizon, len(model.path))

    def end_gradient(self, model: Model) -> EndGradient:
        return end_gradient(model, self.ending(model), self.integrals, self.end_multipliers, self.peaks)

    def adjoints(self, model: Model, times: Array) -> tuple[Array, Array]:
        """Evaluate the costates and the multipliers that the Hamiltonian takes, just before `times`."""
        of_integrals = np.tile(self.end_gradient(model).integral_costates, (len(times), 1))
        density = self.path_measure(model).density(times, from_left=True)
        return self.costates(times), np.hstack([density, of_integrals])

    def probes(self, model: Model) -> Point:
        """Take the model's point at a few times, at which to probe its formulas."""
        return self.at(model, self.policy.horizon * SOME_SHARES)
