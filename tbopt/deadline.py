"""The moment at which a solve gives up."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Seconds past the limit that are left for checking the best answer so far.
_GRACE = 1.0


class Deadline:
    def __init__(self, seconds: float) -> None:
        self.limit = seconds
        self._end = time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return self._end - time.monotonic()

    @property
    def passed(self) -> bool:
        return self.remaining <= 0

    @property
    def message(self) -> str:
        return f"The time limit of {self.limit:g} s ran out. Raise it, or loosen the tolerance."

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Make this the deadline that `overdue` looks at, however deep the call."""
        token = _ENFORCED.set(self)
        try:
            yield
        finally:
            _ENFORCED.reset(token)


_ENFORCED: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def overdue() -> bool:
    """Whether even work that a method cannot interrupt, such as an integration, should stop."""
    deadline = _ENFORCED.get()
    return deadline is not None and deadline.remaining < -_GRACE
