"""Looking for the best of several local optima, by a multistart from one policy in each valley.

A valley is the basin of a local minimum. `starts` finds the valleys among the step policies of `grid`, all of
which `stepping` simulates and differentiates:

1. Screen: simple policies (`shapes`) are simulated (`screen`) and ranked by merit (`landscape`).
2. Descend: a few unlike ones go downhill (`descent`) within the linear `budgets`, and stop once they meet.
3. Hop: where valleys are known to be many, the `exploration` goes on to the `neighbours` of the best.
   Those are other seasons for a free horizon, or other `patterns` of periods for a held control.

`optima` then keeps those `valleys` in one queue. The method takes a first look at each, and finishes those
that could be the best. The answer is the best feasible policy of all (`choice`), by `mixing` if need be.

The constants in this package are our own rules of thumb. They decide where the method starts and how long the
search takes, and have no part in the checks.
"""
