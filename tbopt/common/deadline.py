"""When work stops: at the time limit, or once its allowance is spent.

Work is counted in operations. Whatever is optional has an allowance of those and not of seconds, so that the
answer does not depend on the machine or its load. Only the time limit does, and `Deadline.ran_out` tells
whether it has had a say.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass

# Seconds past the limit that are left for checking the best answer so far.
GRACE = 0.6


@dataclass(frozen=True)
class _Tuning:
    # Very roughly what a core does. Work that cannot be interrupted is not begun if it would not fit.
    operations_per_second: float = 1e9
    # At most this share of the limit is kept back for such work.
    reserved_share: float = 0.25
    # Falling back on a feasible policy may overrun by these seconds, or by this share of the limit if more.
    overtime_seconds: float = 1.0
    overtime_share: float = 0.06
    # Optional work may take this many operations, or this share of what the answer took if more.
    extra_work: float = 3e8
    extra_share: float = 0.5


_TUNING = _Tuning()


@dataclass
class _Ledger:
    """What a deadline shares with all its parts."""

    spent: float = 0.0
    ran_out: bool = False


class Deadline:
    """A limit in seconds and, for a part of the work, an allowance of operations."""

    def __init__(self, seconds: float) -> None:
        self.limit = seconds
        self._end, self._most_work, self._ledger = time.monotonic() + seconds, math.inf, _Ledger()

    @property
    def remaining(self) -> float:
        return self._end - time.monotonic()

    @property
    def passed(self) -> bool:
        return not self.allows(0.0)

    @property
    def spent(self) -> float:
        return self._ledger.spent

    @property
    def ran_out(self) -> bool:
        """Whether anything has been refused for want of time."""
        return self._ledger.ran_out

    @property
    def message(self) -> str:
        return f"The time limit of {self.limit:g} s ran out."

    def allows(self, work: float) -> bool:
        """Whether so many more operations fit both the allowance and the time that is left."""
        if self.spent + work >= self._most_work:
            return False
        in_time = self.remaining > work / _TUNING.operations_per_second
        self._ledger.ran_out |= not in_time
        return in_time

    def spend(self, work: float, *, ran_out: bool = False) -> None:
        self._ledger.spent += work
        self._ledger.ran_out |= ran_out

    def within(self, seconds: float = math.inf, work: float = math.inf) -> "Deadline":
        """A deadline for a part: after so many more `seconds` or so much more `work`, or else this one."""
        part = copy(self)
        part._end = min(self._end, time.monotonic() + seconds)
        part._most_work = min(self._most_work, self.spent + work)
        return part

    def leaving(self, work: float) -> "Deadline":
        """An earlier deadline, after which there is still time for so much `work`."""
        reserve = min(work / _TUNING.operations_per_second, _TUNING.reserved_share * self.limit)
        return self.within(self.remaining - reserve)

    def for_extras(self) -> "Deadline":
        """A deadline for what the answer can do without."""
        return self.within(work=max(_TUNING.extra_work, _TUNING.extra_share * self.spent))

    def with_overtime(self, share: float = 1.0) -> "Deadline":
        """A later deadline with no limit on work, for falling back on a feasible policy."""
        later = copy(self)
        later._end += share * max(_TUNING.overtime_seconds, _TUNING.overtime_share * self.limit)
        later._most_work = math.inf
        return later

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
    return deadline is not None and deadline.remaining < -GRACE and deadline.passed
