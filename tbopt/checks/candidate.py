"""What a method claims, before it is checked."""

from dataclasses import dataclass, field, replace

import numpy as np

from tbopt.model import Array, Model
from tbopt.trajectory import Piecewise, Policy


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy with the method's own states, costates and objective, all for the minimised problem.

    `path_multipliers` are densities in time. `integrals` are the model's `q`.
    """

    policy: Policy
    states: Piecewise
    costates: Piecewise
    objective: float
    path_multipliers: Piecewise | None = None
    end_multipliers: Array = field(default_factory=lambda: np.zeros(0))
    integrals: Array = field(default_factory=lambda: np.zeros(0))

    def restricted_to(self, model: Model) -> "Candidate":
        """Without the controls and constraints that a stand-in has beyond those of `model`."""
        curve, densities = self.policy.curve, self.path_multipliers
        if curve.coefficients.shape[2] == model.nu or densities is None:
            return self
        policy = Policy(
            replace(curve, coefficients=curve.coefficients[..., : model.nu]), model.lower, model.upper
        )
        densities = replace(densities, coefficients=densities.coefficients[..., : len(model.path)])
        return replace(self, policy=policy, path_multipliers=densities)
