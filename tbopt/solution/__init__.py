"""The one result type of a solve."""

from tbopt.solution.solution import Holding, LocalOptimum, Solution

__all__ = ["Holding", "LocalOptimum", "Solution"]
