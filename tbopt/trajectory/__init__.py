"""Functions of time: piecewise polynomials, and control policies made of them."""

from tbopt.trajectory.piecewise import Piecewise
from tbopt.trajectory.policy import Policy

__all__ = ["Piecewise", "Policy"]
