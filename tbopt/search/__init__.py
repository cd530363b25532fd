"""The search for the best of several local optima: a multistart with one start in each basin of attraction.

`starts` finds the basins among the step policies of `grid`, which `stepping` simulates and differentiates:

1. Screen: simple policies (`shapes`) are simulated (`screen`) and ranked by merit (`landscape`).
2. Descend: a few diverse ones are improved by gradient projection (`descent`) within the linear `budgets`.
3. Hop: where basins are known to be many, basin `hopping` goes on to the neighbours of the best minima.
   Those are other seasons for a free horizon, or other `patterns` of periods for a held control.

`multistart` then has the method make a coarse solve in each basin, and finish those that could be the best.
The answer is the best feasible policy of all (`choice`). `sketches` lets a scan tell its optima apart.

The constants in this package are our own rules of thumb. They decide where the method starts and how long the
search takes, and have no part in the checks.
"""
