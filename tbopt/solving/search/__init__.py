"""Looking for the best of several local optima, by a multistart from one policy in each valley.

A valley is the basin of a local minimum. `optima` runs the steps in order:

1. Screen: simple policies (`shapes`) are simulated cheaply (`screen`) and ranked by merit (`landscape`).
2. Descend: a few unlike ones go `downhill`, by L-BFGS (`descent`) on a single `shooting` merit.
3. Tell valleys apart: ends with no ridge between them count once, by the hill-valley test (`landscape`).
4. Hop: where valleys are known to lie in a row, the neighbours of the best are tried. They are other
   seasons for a free horizon (`hops`), or other `patterns` of a held control.
5. Solve: the method takes a first look at each valley, and finishes those that could be the best (`valleys`).
6. Choose: the answer is the best feasible policy of all (`choice`), made feasible by `mixing` if need be.

The first two steps take policies side by side in `lanes`, and `adjoint` gives the descents their gradients.
Along a scan, `carrying` says which of the first steps' results still hold.

The constants in this package are our own rules of thumb. They decide where the method starts and how long the
search takes, and have no part in the checks.
"""
