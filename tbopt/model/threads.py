"""Using CasADi among threads: one at a time, and with its complaints kept off the screen.

It prints those through `sys.stdout` and `sys.stderr`. `contextlib.redirect_stderr` would mute every thread,
and two threads that leave it in the wrong order leave the stream replaced for good.
"""

import sys
import threading
from collections.abc import Callable
from typing import Any, Literal, TypeVar

from tbopt.common.interrupts import interruptible, uninterrupted

Result = TypeVar("Result")
Name = Literal["stdout", "stderr"]

# CasADi's symbols and IPOPT's linear solver are not safe to use from two threads at once.
ONE_AT_A_TIME = threading.RLock()
_lock = threading.Lock()


class _Filter:
    """Stands for a stream while any of `threads` is muted, and passes on what the others write."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.threads: list[int] = []

    @uninterrupted
    def write(self, text: str) -> int:
        if self.stream is None or threading.get_ident() in self.threads:
            return len(text)
        written: int = self.stream.write(text)
        return written

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@interruptible
def muted(name: Name, function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, without what this thread writes meanwhile to the stream of that name."""
    filters: list[_Filter] = []
    try:
        _mute(name, filters)
        return function(*arguments)
    finally:
        _unmute(name, filters)


@uninterrupted
def _mute(name: Name, filters: list[_Filter]) -> None:
    with _lock:
        stream = getattr(sys, name)
        stand_in = stream if isinstance(stream, _Filter) else _Filter(stream)
        stand_in.threads.append(threading.get_ident())
        filters.append(stand_in)
        setattr(sys, name, stand_in)


@uninterrupted
def _unmute(name: Name, filters: list[_Filter]) -> None:
    with _lock:
        for stand_in in filters:
            stand_in.threads.remove(threading.get_ident())
            if not stand_in.threads and getattr(sys, name) is stand_in:
                setattr(sys, name, stand_in.stream)
