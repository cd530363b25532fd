"""Solving points in worker processes on this machine.

The processes are loky's, which do not run the user's script again and so need no `__main__` guard. Each is a
pool of its own, because a pool breaks as a whole when one of its workers dies, and does not say on what.
"""

import contextlib
import math
import os
import signal
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from pathlib import Path
from typing import Any

from tbopt.common.interrupts import uninterrupted
from tbopt.method import Settings
from tbopt.problem import Problem
from tbopt.studies.batch.cases import Case, Keep
from tbopt.studies.batch.worker import Serving, prepare, solve_chunk, to_send

# A worker may die by chance. A point that kills this many is itself the cause.
_ATTEMPTS = 3
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# loky restarts a worker that grows by 300 MB, as a leak. A large model's solver is that big, and is reused.
_NO_LEAK_CHECK = {"LOKY_MAX_MEMORY_LEAK_SIZE": str(sys.maxsize)}
# Without a timeout, a wait on Windows would not end at Ctrl-C.
WAIT_SECONDS = 0.25
# The system may have no semaphores, and a daemonic process is asserted to have no children.
CANNOT_START = (OSError, ImportError, NotImplementedError, AssertionError)


def available_cores() -> int:
    """The cores that this process may use, which a batch system or a container can restrict."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def start_process() -> tuple[Any, Future[int]]:
    """A pool of one worker, and its sign of life. It may raise any of `CANNOT_START`."""
    import loky

    paths = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    with _starting():
        pool = loky.ProcessPoolExecutor(
            max_workers=1,
            context=loky.backend.get_context("loky"),
            initializer=prepare,
            initargs=(os.getpid(),),
            env={**dict.fromkeys(_THREAD_VARIABLES, "1"), **_NO_LEAK_CHECK, "PYTHONPATH": paths},
        )
        return pool, pool.submit(os.getpid)


class _Worker:
    """A process and its run of points. `sent` has the replies that it owes, in order, with their points.

    The first reply is a sign of life, and has no point.
    """

    def __init__(self, points: deque[Case], study: tuple[str, Problem, Settings]) -> None:
        self.points, self._study = points, study
        self._pool, alive = start_process()
        self.sent: dict[Future[Any], Case | None] = {alive: None}

    @uninterrupted
    def send(self, point: Case) -> None:
        try:
            reply = self._pool.submit(solve_chunk, *self._study, [point])
        except BrokenExecutor as error:
            reply = Future()
            reply.set_exception(error)
        self.sent[reply] = point

    def feed(self, runs: Sequence[deque[Case]]) -> None:
        """Send the worker a point, and one ahead so that it never waits for a busy parent."""
        if not self.sent and (point := _next_point(self.points, runs)):
            self.send(point)
        # The last of a run is held back, since another worker may be free sooner.
        if len(self.sent) == 1 and None not in self.sent.values() and len(self.points) > 1:
            self.send(self.points.popleft())

    def end(self) -> None:
        self._pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def _starting() -> Iterator[None]:
    """What a new process inherits: no imports from the working folder, and no Ctrl-C while it loads."""
    with contextlib.ExitStack() as stack:
        if "PYTHONSAFEPATH" not in os.environ:
            os.environ["PYTHONSAFEPATH"] = "1"
            stack.callback(os.environ.pop, "PYTHONSAFEPATH", None)
        if sys.platform != "win32":
            import multiprocessing.resource_tracker

            import loky.backend.resource_tracker

            # Each of these unblocks the signal when it first starts.
            multiprocessing.resource_tracker.ensure_running()
            loky.backend.resource_tracker.ensure_running()
            blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)
        yield


def solve_in_processes(
    problem: Problem,
    settings: Settings,
    points: Sequence[Case],
    jobs: Callable[[], int],
    keep: Keep,
    give_up: Callable[[Case], None],
) -> Serving:
    """Give each worker a run of neighbouring points, and replace a worker that dies.

    `jobs` says how many workers there should be, which may rise. A point on which workers die again and again
    goes to `give_up`. Where processes cannot be started at all, this returns with points unsolved.
    """
    study = to_send(problem, settings)
    workers: list[_Worker] = []
    deaths: Counter[int] = Counter()
    false_starts, first = 0, jobs()
    runs = [deque(points[len(points) * i // first : len(points) * (i + 1) // first]) for i in range(first)]

    @uninterrupted
    def start(run: deque[Case]) -> None:
        with contextlib.suppress(*CANNOT_START):
            workers.append(_Worker(run, study))

    def replace(worker: _Worker) -> None:
        """Start another worker for one that has died, and give its points back to its run."""
        nonlocal false_starts
        worker.end()
        workers.remove(worker)
        point, *ahead = worker.sent.values()
        worker.points.extendleft(filter(None, ahead))
        if point is None:
            false_starts += 1
        else:
            deaths[point.index] += 1
            if deaths[point.index] < _ATTEMPTS:
                worker.points.appendleft(point)
            else:
                give_up(point)
        if any(runs) and (point is not None or false_starts < _ATTEMPTS):
            start(worker.points)

    try:
        for run in runs:
            start(run)
        while workers and (any(runs) or any(any(worker.sent.values()) for worker in workers)):
            if len(runs) < jobs() and any(runs):
                runs.append(deque())
                start(runs[-1])
            for worker in workers:
                worker.feed(runs)
            busy = {next(iter(worker.sent)): worker for worker in workers if worker.sent}
            yield
            for reply in wait(busy, WAIT_SECONDS, FIRST_COMPLETED).done:
                worker = busy[reply]
                if isinstance(reply.exception(), BrokenExecutor):
                    replace(worker)
                    continue
                if point := worker.sent[reply]:
                    keep(point, *reply.result())
                del worker.sent[reply]
    finally:
        for worker in workers:
            worker.end()
        for reply, point in (sent for worker in workers for sent in worker.sent.items()):
            if point and reply.done() and not reply.exception():
                keep(point, *reply.result())


def _next_point(run: deque[Case], runs: Sequence[deque[Case]]) -> Case | None:
    """The next point of `run`. A run that is finished first takes over the far half of the longest one."""
    if not run:
        longest = max(runs, key=len)
        run.extend([longest.pop() for _ in range((len(longest) + 1) // 2)])
    return run.popleft() if run else None
