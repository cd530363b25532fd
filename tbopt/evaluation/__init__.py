"""Running a given policy, and judging it. `study.simulate` builds on these in turn:

constant_controls, policy_table   the user's values of the controls, and a table of them over time
plan                              either of those, a rule or a solution, as one policy to integrate
appraisal                         the limits that the run breaks, and its loss against the optimum
posteriors                        a table of draws, as samplers write it
draws, trials, over_draws         draws of the uncertain values, a run in each, and their result
intervals                         any formula's band, and its intervals by period, from those runs
impact, risk                      what those runs avert against the baseline, and measures of their objectives

`analysis`, `fitting` and `studies` also take constant controls and draws from here.
"""

from tbopt.evaluation.result import Simulation
from tbopt.evaluation.study import simulate

__all__ = ["Simulation", "simulate"]
