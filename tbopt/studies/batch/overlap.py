"""Doing a study's other work while its workers solve.

A loop that serves workers is a generator, and yields before each wait. So a thread can take it over for a
while, and give it back. The other work stays in the caller's thread, where Ctrl-C reaches it.
"""

import contextlib
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor

from tbopt.common.interrupts import uninterrupted

Serving = Generator[None, None, None]


class Overlap:
    """`work` is done the first time that workers are served, or else by `alone`."""

    def __init__(self, work: Callable[[], object] | None) -> None:
        self._work = work

    @property
    def cores(self) -> int:
        """How many the work still needs."""
        return int(self._work is not None)

    def alone(self) -> None:
        if self._work is not None:
            self._work()

    def serve(self, serving: Serving) -> None:
        with contextlib.closing(serving):
            if self._work is not None:
                # Workers start from here. One that was forked during the work would inherit its locks.
                next(serving, None)
                _beside(serving, self._work)
                self._work = None
            for _ in serving:
                pass


def _beside(serving: Serving, work: Callable[[], object]) -> None:
    thread, finished = ThreadPoolExecutor(1, "tbopt"), threading.Event()

    @uninterrupted
    def hand_over() -> Future[bool]:
        return thread.submit(any, (finished.is_set() for _ in serving))

    @uninterrupted
    def take_back() -> None:
        finished.set()
        thread.shutdown()

    try:
        served = hand_over()
        work()
    finally:
        take_back()
    served.result()
