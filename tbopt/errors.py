"""The two ways in which a call can refuse: bad input, and no verified result."""

import math
import numbers
from collections.abc import Iterable
from typing import Any


class _LocatedError(Exception):
    """An error whose text starts with `origin`, the problem's file or name, where that is given.

    `reason` is the message as a sentence without the origin, for a page that must hold no path.
    It gets a capital letter unless `verbatim`, which suits one that may start with a key such as dynamics.S.
    """

    def __init__(self, message: str = "", *, origin: str = "", verbatim: bool = False) -> None:
        super().__init__(f"{origin}: {message}" if origin else message)
        self.reason = message[:1].upper() + message[1:] if origin and not verbatim else message


class ProblemError(_LocatedError, ValueError):
    """A problem, a data file or an option is wrong. The message names the place and the remedy."""


class SolveError(_LocatedError, RuntimeError):
    """There is no verified result. `solution` is the last attempt, where there was one."""

    def __init__(self, message: str, solution: Any = None, *, origin: str = "") -> None:
        super().__init__(message, origin=origin, verbatim=True)
        self.solution = solution


def require_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse an option that is none of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ProblemError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def require_number(name: str, value: Any, low: float, high: float, *, whole: bool = False) -> None:
    """Refuse an option that is not a number from `low` to `high`."""
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= float(value) <= high:
        span = f"of at least {low:g}" if math.isinf(high) else f"from {low:g} to {high:g}"
        raise ProblemError(f"{name} must be a {'whole ' if whole else ''}number {span}, not {value!r}.")
