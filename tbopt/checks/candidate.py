"""What a method claims, before it is checked."""

from dataclasses import dataclass, field

import numpy as np

from tbopt.model import Array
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
