"""One solve, from a problem to a `Solution`.

`one_solve` checks the `options` and calls the `solver`. That takes the model through the `rewrites` and runs
the `search`, which gives each of its starts to the direct method or to the sweep. `existence` watches for a
problem that has no optimum, and `status` then decides whether the best outcome is `optimal`. `holding` makes
the further solves that put a hold or a constant policy beside the optimum.
"""

from tbopt.solving.one_solve import solve
from tbopt.solving.solver import Solver

__all__ = ["Solver", "solve"]
