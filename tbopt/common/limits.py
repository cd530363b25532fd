"""Sizes beyond which input is refused at once, instead of exhausting time or memory."""

FILE_BYTES = 5_000_000
NESTING = 100
STATES = 2_000
CONTROLS = 500
# The states of all draws together, in a robust problem.
STACKED_STATES = 20_000
HOLD_PERIODS = 5_000
# The entries of any one table, and the names and numbers in all formulas, once the strata are written out.
ENTRIES, TERMS = 200_000, 2_000_000
# The times at which steps and series break the run.
BREAKS = 10_000
MESH_INTERVALS = 20_000
DEGREE = 9
UNKNOWNS = 2_000_000
TIGHTEST_TOLERANCE, LOOSEST_TOLERANCE = 1e-12, 0.1
