"""The two ways in which a call can refuse: bad input, and no verified result."""

import math
import numbers
from typing import Any


class ProblemError(ValueError):
    """A problem, a data file or an option is wrong. The message names the place and the remedy."""


class SolveError(RuntimeError):
    """There is no verified result. `solution` is the last attempt, where there was one."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


def require_number(name: str, value: Any, low: float, high: float, *, whole: bool = False) -> None:
    """Refuse an option that is not a number from `low` to `high`."""
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= float(value) <= high:
        span = f"of at least {low:g}" if math.isinf(high) else f"from {low:g} to {high:g}"
        raise ProblemError(f"{name} must be a {'whole ' if whole else ''}number {span}, not {value!r}.")
