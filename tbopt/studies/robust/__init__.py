"""One policy for many draws of the parameters and initial values.

`shared_policy` solves the problem of `rewrites.stacking` as any other is solved, and `study` adds each draw's
own optimum. `evaluation.draws` makes or reads the draws, and `evaluation.trials` runs a policy in each.
"""

from tbopt.studies.robust.study import robust

__all__ = ["robust"]
