"""The types of arrays, and the smallest numbers."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# The floor for a divisor that may be 0. It is far enough above underflow that the quotient stays finite.
TINY = 1e-300
# A state below this has died out. It would soon underflow, and lose its digits and its sign.
EXTINCT = 1e-280


def finite_or_zero(values: Array) -> Array:
    """`values` with 0 in place of each NaN and infinity."""
    return np.where(np.isfinite(values), values, 0.0)
