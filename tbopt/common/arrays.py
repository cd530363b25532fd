"""The types of arrays, and the small numbers that mean the same throughout."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# The floor for a divisor that may be 0. It is far enough above underflow that the quotient stays finite.
TINY = 1e-300
# A state below this has died out. It would soon underflow, and lose its digits and its sign.
EXTINCT = 1e-280
# Two times that differ by less than this share are the same but for rounding.
SAME_TIME = 1e-12
# A count of steps this little above a whole number is that number, and is not rounded up.
WHOLE_STEPS = 1e-9


def finite_or_zero(values: Array) -> Array:
    """`values` with 0 in place of each NaN and infinity."""
    return np.where(np.isfinite(values), values, 0.0)


def midpoints(edges: Array) -> Array:
    return (edges[:-1] + edges[1:]) / 2
