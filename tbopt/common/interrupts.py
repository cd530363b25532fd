"""Ctrl-C as a `KeyboardInterrupt`, soon and every time. Put `@interruptible` on each public entry point.

CasADi runs Python's signal handlers from native code, and then loses their exception, or reports it as a
`SystemError`, a `RuntimeError` or a failed integration. So for the length of a call a handler of ours stands
before the program's own. It remembers what that one raises, and raises it again until the call has ended.
"""

import _thread
import functools
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from types import CodeType, FrameType, FunctionType
from typing import Any, TypeVar, cast

Entry = TypeVar("Entry", bound=Callable[..., Any])

_REMINDER_SECONDS = 0.02
# An import that is cut short can leave its package broken for good, and CasADi's Python code, cut short, can
# pick the wrong overload. An interrupt waits for these, but not for longer than a user would.
_FRAGILE, _PATIENCE_SECONDS = ("importlib._bootstrap", "casadi."), 1.5


class _Watch:
    """The handler of SIGINT during the main thread's outermost call, whose frame is `base`."""

    def __init__(self, previous: Callable[..., Any], base: FrameType) -> None:
        self.previous, self.base = previous, base
        self.pending: BaseException | None = None
        self._since, self._reminded, self._ended = 0.0, False, False
        self._lock = threading.Lock()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        reminder, self._reminded = self._reminded, False
        if not reminder:
            try:
                self.previous(number, frame)
            except BaseException as error:
                if self.pending is None:
                    self.pending, self._since = error, time.monotonic()
                    # Unlike `threading`, this takes no lock that the interrupted code might hold.
                    _thread.start_new_thread(self._remind, ())
            else:
                return
        if self.pending is not None and not self._waits_for(frame) and not (reminder and self.tidying()):
            raise self.pending.with_traceback(None)

    def tidying(self) -> bool:
        """Whether an `except` or `finally` is running on account of the interrupt."""
        error = sys.exception()
        while error is not None and error is not self.pending:
            error = error.__context__
        return error is not None

    def end(self) -> None:
        with self._lock:
            self._ended = True
        self.stand_down()

    def stand_down(self) -> None:
        """Put back the program's handler, unless the program has set another meanwhile."""
        current: object = signal.getsignal(signal.SIGINT)
        if current is self:
            signal.signal(signal.SIGINT, self.previous)

    def _waits_for(self, frame: FrameType | None) -> bool:
        # The code that sets this handler and puts the old one back must not itself be cut short.
        if _watch is not self or (frame is not None and frame.f_globals is globals()):
            return True
        while frame is not None and frame is not self.base:
            if frame.f_code in _WHOLE:
                return True
            if str(frame.f_globals.get("__name__")).startswith(_FRAGILE):
                return time.monotonic() < self._since + _PATIENCE_SECONDS
            frame = frame.f_back
        return False

    def _remind(self) -> None:
        while True:
            time.sleep(_REMINDER_SECONDS)
            with self._lock:
                if self._ended:
                    return
                self._reminded = True
                _thread.interrupt_main()


_watch: _Watch | None = None
_WHOLE: set[CodeType] = set()


def interruptible(entry: Entry) -> Entry:
    """Decorates a function, or a class for all its public methods and properties and its display."""
    if isinstance(entry, type):
        for name, member in list(vars(entry).items()):
            if name.startswith("_") and not name.startswith("_repr_"):
                continue
            if isinstance(member, FunctionType):
                setattr(entry, name, interruptible(member))
            elif isinstance(member, property) and member.fget is not None:
                setattr(entry, name, member.getter(interruptible(member.fget)))
        return entry

    @functools.wraps(entry)
    def watched(*arguments: Any, **options: Any) -> Any:
        global _watch
        if threading.current_thread() is not threading.main_thread():
            return entry(*arguments, **options)
        own = None
        if _watch is None and callable(previous := signal.getsignal(signal.SIGINT)):
            own = _Watch(previous, sys._getframe())
            signal.signal(signal.SIGINT, own)
            _watch = own
        watch = _watch
        # Code that is tidying up after the interrupt may finish.
        exposed = watch is not None and not (watch.pending is not None and watch.tidying())
        try:
            if exposed and watch is not None and watch.pending is not None:
                raise watch.pending
            return entry(*arguments, **options)
        finally:
            if own is not None:
                _watch = None
                own.end()
            error = watch.pending if exposed and watch is not None else None
            if error is not None and sys.exception() is not error:
                raise error from None

    return cast(Entry, watched)


def uninterrupted(function: Entry) -> Entry:
    """Marks a short function that an interrupt waits for, when it runs under an `interruptible` one."""
    _WHOLE.add(function.__code__)
    return function


def _forget_in_child() -> None:
    global _watch
    if _watch is not None:
        _watch.stand_down()
    _watch = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)
