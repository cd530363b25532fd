"""The model under given controls, with or without noise."""

from tbopt.evaluation.result import Simulation
from tbopt.evaluation.study import simulate

__all__ = ["Simulation", "simulate"]
