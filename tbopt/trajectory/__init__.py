"""Functions of time: piecewise polynomials, and the policies and multipliers made of them."""

from tbopt.trajectory.piecewise import Piecewise
from tbopt.trajectory.policy import Policy
from tbopt.trajectory.trajectory import Measure, Trajectory

__all__ = ["Measure", "Piecewise", "Policy", "Trajectory"]
