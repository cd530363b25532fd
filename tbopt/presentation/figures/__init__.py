"""Figures of results, at the size at which a journal prints them.

A result's own figure is in the module that its row in `results.kinds` names. It takes a `canvas.Canvas`,
which holds the user's width or axes. `overlay` has the public `plot`, which draws the `runs` of several
results together. Curves against time are all drawn by `curves`, from `courses` and the `quantities` that the
user chose. `spending` adds its bars to those panels, and `adjoints` its costates and switching functions.
`style`, `symbols` and `strata` give every figure the same look.
"""
