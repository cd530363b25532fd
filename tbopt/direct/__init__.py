"""The direct method: Radau collocation into a nonlinear program, solved by IPOPT.

`attempt` leads from one start to an outcome. It simulates a `guess`, takes a rewritten model where one
applies, and runs the refinement loop of `adaptation`, which solves one program of `nlp` on each mesh. If
the checks do not pass, `recovery` has other things to try, and `advice` says what to tell the user. Along a
scan, `continuation` replaces the guess. `sensitivity` differentiates the optimum.
"""

from tbopt.direct.attempt import DirectAttempt

__all__ = ["DirectAttempt"]
