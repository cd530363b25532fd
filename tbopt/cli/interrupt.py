"""Ctrl-C ends the process soon, even inside a native call that is long or that swallows it."""

import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import NoReturn

STATUS = 130
# How long the command has to stop by itself, tidying up as it goes.
_GRACE_SECONDS = 0.8

_requested = threading.Event()
_announced = threading.Lock()


def watch() -> None:
    """Start the watchdog. Call once, from the main thread of a process that is ours."""
    # Python's handlers run only between bytecodes, but the wake-up byte is sent as the signal arrives.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, _raise_once)
    threading.Thread(target=_watchdog, args=(receiver, sender), name="interrupt", daemon=True).start()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))


def requested() -> bool:
    return _requested.is_set()


def check() -> None:
    """Raise an interruption again that a library swallowed, so that its wreck is not taken for a result."""
    if requested():
        raise KeyboardInterrupt


def wind_up() -> None:
    """Say that the command was interrupted, and end the worker processes that it started."""
    if _announced.acquire(blocking=False):
        with suppress(OSError):
            # A progress bar that had no time to close has hidden the cursor.
            cursor = b"\x1b[?25h" if "rich.live" in sys.modules else b""
            os.write(2, (cursor + b"\n" if os.isatty(2) else b"") + b"Interrupted.\n")
    for child in getattr(sys.modules.get("multiprocessing"), "active_children", list)():
        child.terminate()


def _raise_once(*_: object) -> None:
    # A second Ctrl-C would break into the tidying up, and the watchdog is already counting.
    if not requested():
        _requested.set()
        raise KeyboardInterrupt


def _watchdog(receiver: socket.socket, _kept_open: socket.socket) -> NoReturn:
    """Wait for Ctrl-C, give the command time to stop by itself, and then end the process."""
    while signal.SIGINT not in receiver.recv(64):
        pass
    time.sleep(_GRACE_SECONDS)
    try:
        wind_up()
    finally:
        os._exit(STATUS)
