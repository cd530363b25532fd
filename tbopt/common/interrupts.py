"""Ctrl-C as a `KeyboardInterrupt`, soon and every time. Put `@interruptible` on each public entry point.

CasADi runs Python's signal handlers from native code, and then loses their exception, or reports it as a
`SystemError`, a `RuntimeError` or a failed integration. So for the length of a call our handler stands
before the program's. It remembers what the latter raises, and raises that again until the call has ended.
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
_FRAGILE_MODULES, _PATIENCE_SECONDS = ("importlib._bootstrap", "casadi."), 1.5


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
        if self.pending is not None and not self._waits_for(frame) and not (reminder and self.cleaning_up()):
            raise self.pending.with_traceback(None)

    def cleaning_up(self) -> bool:
        """Whether an `except` or `finally` is running on account of the interrupt."""
        error = sys.exception()
        while error is not None and error is not self.pending:
            error = error.__context__
        return error is not None

    def end(self) -> None:
        with self._lock:
            self._ended = True
        self.restore_handler()

    def restore_handler(self) -> None:
        """Put back the program's handler, unless the program has set another meanwhile."""
        current: object = signal.getsignal(signal.SIGINT)
        if current is self:
            signal.signal(signal.SIGINT, self.previous)

    def _waits_for(self, frame: FrameType | None) -> bool:
        """Whether the interrupt must wait until the code in `frame` has finished."""
        # The code that sets this handler and puts the old one back must not itself be cut short.
        if _watch is not self or (frame is not None and frame.f_globals is globals()):
            return True
        while frame is not None and frame is not self.base:
            if frame.f_code in _UNINTERRUPTED:
                return True
            if str(frame.f_globals.get("__name__")).startswith(_FRAGILE_MODULES):
                return time.monotonic() < self._since + _PATIENCE_SECONDS
            frame = frame.f_back
        return False

    def _remind(self) -> None:
        """Interrupt the main thread again and again until the call has ended."""
        while True:
            time.sleep(_REMINDER_SECONDS)
            with self._lock:
                if self._ended:
                    return
                self._reminded = True
                _thread.interrupt_main()


_watch: _Watch | None = None
_UNINTERRUPTED: set[CodeType] = set()


def interruptible(entry: Entry) -> Entry:
    """Make Ctrl-C reliable in a function, or in a class's public methods, properties and display."""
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
        new_watch = None
        if _watch is None and callable(previous := signal.getsignal(signal.SIGINT)):
            new_watch = _Watch(previous, sys._getframe())
            signal.signal(signal.SIGINT, new_watch)
            _watch = new_watch
        watch = _watch
        # Code that is cleaning up after the interrupt may finish.
        exposed = watch is not None and not (watch.pending is not None and watch.cleaning_up())
        try:
            if exposed and watch is not None and watch.pending is not None:
                raise watch.pending
            return entry(*arguments, **options)
        finally:
            if new_watch is not None:
                _watch = None
                new_watch.end()
            error = watch.pending if exposed and watch is not None else None
            if error is not None and sys.exception() is not error:
                raise error from None

    return cast(Entry, watched)


def uninterrupted(function: Entry) -> Entry:
    """Mark a short function that an interrupt waits for, when it runs under an `interruptible` one."""
    _UNINTERRUPTED.add(function.__code__)
    return function


def _forget_in_child() -> None:
    global _watch
    if _watch is not None:
        _watch.restore_handler()
    _watch = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)
