"""One solve: pick the method, run it, and turn its outcome into a `Solution`."""

from tbopt.solving.one_solve import solve
from tbopt.solving.solver import Solver

__all__ = ["Solver", "solve"]
