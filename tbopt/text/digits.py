"""How many digits of a computed number are right, and the number with no more than those.

The objective is flat at its optimum. So a policy that passes the checks at an accuracy a has its objective
right to about a, but all that follows from its shape only to about sqrt(a): outputs, decisions, shadow
prices, the controls, and the times at which they switch. The manual's page on methods has the measurements.
"""

import math
from dataclasses import dataclass

# With fewer digits a number would say nothing, and more are not promised to repeat in another run.
_FEWEST_DIGITS, _MOST_DIGITS = 2, 8
# From here on a number is written with an exponent.
_LARGEST_IN_FULL = 1e9


@dataclass(frozen=True)
class Errors:
    """The relative errors of an `objective`, and of all that follows from the policy's `shape`."""

    objective: float
    shape: float

    @classmethod
    def at(cls, accuracy: float) -> "Errors":
        """The errors of a policy that passed the checks at this accuracy."""
        return cls(accuracy, math.sqrt(accuracy))


def right_digits(value: float, error: float, size: float | None = None) -> int:
    """The significant digits of `value` down to the last place that its error does not exceed.

    The `error` is relative to `size`, which by default is the value itself.
    """
    absolute = abs(error * (value if size is None else size))
    if not (value and math.isfinite(value) and 0 < absolute < math.inf):
        return _MOST_DIGITS
    digits = math.floor(math.log10(abs(value))) + 1 - math.ceil(math.log10(absolute) - 1e-9)
    return min(max(digits, _FEWEST_DIGITS), _MOST_DIGITS)


def to_digits(value: float, digits: int) -> str:
    """Format as g does, but with 12300 in place of 1.23e+04."""
    text = f"{value:z.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < _LARGEST_IN_FULL else text


def rounded(value: float, error: float, size: float | None = None) -> str:
    """Format `value` with only its `right_digits`."""
    return to_digits(value, right_digits(value, error, size))
