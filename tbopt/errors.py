"""The two ways in which a call can refuse: bad input, and no verified result."""

from typing import Any


class ProblemError(ValueError):
    """A problem, a data file or an option is wrong. The message names the place and the remedy."""


class SolveError(RuntimeError):
    """There is no verified result. `solution` is the last attempt, where there was one."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
