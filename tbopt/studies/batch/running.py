"""Running a study: what is saved already, where the rest is solved, and who hears of each row."""

import contextlib
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from tbopt.common.interrupts import interruptible, uninterrupted
from tbopt.common.progress import Advance, Progress, reporting
from tbopt.errors import ProblemError, require_number
from tbopt.method import Settings
from tbopt.problem import Problem
from tbopt.studies.batch.cases import Case, CaseSolver, Keep, Row, unsolved
from tbopt.studies.batch.executors import cluster, solve_on_executor, watched
from tbopt.studies.batch.processes import available_cores, solve_in_processes
from tbopt.studies.batch.store import Store, heading_of
from tbopt.studies.batch.worker import Serving

# Starting a process and building its solver is repaid by about this much work.
_SECONDS_FOR_A_JOB = 1.5
_TRIAL_SECONDS = 0.3
_CRASHED = "The worker process died each time that it was given this point. It may have run out of memory."

_log = logging.getLogger("tbopt")


@dataclass(frozen=True)
class Running:
    """The options that decide how a study runs, and not what it finds. `tbopt.scan` describes them."""

    jobs: int | None = None
    executor: Executor | None = None
    scheduler: str | None = None
    out: str | os.PathLike[str] | None = None
    progress: Progress = True

    def __post_init__(self) -> None:
        if self.jobs is not None:
            require_number("jobs", self.jobs, 1, math.inf, whole=True)
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise ProblemError(
                f"executor must be a concurrent.futures executor, not {self.executor!r}. "
                "For a Dask client, pass client.get_executor()."
            )
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler.strip()):
            raise ProblemError(
                f"scheduler must be an address such as tcp://127.0.0.1:8786, not {self.scheduler!r}."
            )
        if self.out is not None and not isinstance(self.out, str | os.PathLike):
            raise ProblemError(f"out must be the path of a folder, not {self.out!r}.")
        places = [name for name in ("jobs", "executor", "scheduler") if getattr(self, name) is not None]
        if len(places) > 1:
            raise ProblemError(
                f"{' and '.join(places)} each say where the solves run. Give only one of them."
            )


def solve_all(
    study: str,
    problem: Problem,
    settings: Settings,
    points: Sequence[Case],
    running: Running,
    seed: int | None = None,
    meanwhile: Callable[[], object] | None = None,
) -> tuple[tuple[Row, ...], int]:
    """Solve `points`, in that order. The rows by index, and how many of them an earlier run had saved."""
    with solving(study, problem, settings, running, points, seed) as session:
        return session.solve(points, meanwhile=meanwhile), session.resumed


@contextlib.contextmanager
def solving(
    study: str,
    problem: Problem,
    settings: Settings,
    running: Running,
    points: Sequence[Case] = (),
    seed: int | None = None,
) -> Iterator["Session"]:
    """Open a study's session. One that chooses its points as it goes gives none, and solves in rounds."""
    with contextlib.ExitStack() as stack:
        # First, so that a wrong address or worker does not claim the folder.
        executor = stack.enter_context(cluster(running.scheduler)) if running.scheduler else running.executor
        executor = watched(executor)
        store = None
        if running.out is not None:
            store = Store(running.out, heading_of(study, problem, points, settings, seed), points)
            stack.callback(store.close)
        report = stack.enter_context(reporting(running.progress, study))
        yield Session(problem, settings, running.jobs, executor, store, report)


class Session:
    """The open folder, workers and progress bar of a study. `resumed` counts the rows that came from disk."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        jobs: int | None,
        executor: Executor | None,
        store: Store | None,
        report: Advance,
    ) -> None:
        self._problem, self._settings, self._jobs = problem, settings, jobs
        self._executor, self._store, self._report = executor, store, report
        self._solver = CaseSolver(problem, settings)
        self._done = self.resumed = 0

    def solve(
        self, points: Sequence[Case], later: int = 0, meanwhile: Callable[[], object] | None = None
    ) -> tuple[Row, ...]:
        """The rows by index, which counts from 0 in each round. About so many points are to come `later`.

        This process calls `meanwhile` while workers take the points, as one of the jobs, or else first.
        """
        problem, settings, store, solver = self._problem, self._settings, self._store, self._solver
        chosen_later = [point for point in points if point.posed or point.tolerance]
        rows = {} if store is None else store.recall(chosen_later) if chosen_later else dict(store.rows)
        self.resumed += len(rows)
        total = self._done + len(points) + later

        # The row of a solve that an interrupt wrecked must not be saved.
        @interruptible
        def keep(point: Case, row: Row) -> None:
            if point.index not in rows:
                # A point that ran out of time is left for a later run, which may allow more.
                if store and not row._timed_out:
                    store.add(point, row)
                rows[point.index] = row
                self._report(self._done + len(rows), total)

        def give_up(point: Case) -> None:
            # Not saved: the fault may be this machine's, so a later run tries again.
            rows[point.index] = unsolved(problem, point, _CRASHED)

        def left() -> list[Case]:
            return [point for point in points if point.index not in rows]

        overlap = Overlap(meanwhile)
        try:
            if self._executor is not None:
                overlap.serve(solve_on_executor(problem, settings, left(), self._executor, keep))
            # More processes than this would only take memory from each other.
            jobs = min(self._jobs or _solve_while_short(solver, left(), keep), 2 * available_cores())
            if jobs > 1 and len(rest := left()) > 1:
                count = partial(overlap.workers, jobs, len(rest))
                overlap.serve(solve_in_processes(problem, settings, rest, count, keep, give_up))
                if left():
                    _log.warning("Worker processes could not be started, so one core does the work.")
            overlap.alone()
            for point in left():
                keep(point, solver(point))
        except KeyboardInterrupt:
            if store:
                saved = f"{self._done + len(rows)} of {total} rows are saved in {store.path}"
                _log.warning("%s. Run the same study again to go on.", saved)
            raise
        self._done += len(points)
        return tuple(rows[index] for index in range(len(points)))


def _solve_while_short(solver: CaseSolver, points: Sequence[Case], keep: Keep) -> int:
    """Solve here until it shows that the rest would repay several processes, and return how many."""
    cores, started = available_cores(), 0.0
    for done, point in enumerate(points):
        keep(point, solver(point))
        # The first point pays for building the model, so it says little about the others.
        started = started if done else time.perf_counter()
        if done and (elapsed := time.perf_counter() - started) > _TRIAL_SECONDS:
            jobs = min(cores, int(elapsed / done * (len(points) - done - 1) / _SECONDS_FOR_A_JOB))
            if jobs > 1:
                return jobs
    return 1


class Overlap:
    """Does a study's other `work` the first time that workers are served, or else by `alone`.

    A thread serves the workers meanwhile. The work stays in the caller's thread, where Ctrl-C reaches it.
    """

    def __init__(self, work: Callable[[], object] | None) -> None:
        self._work = work

    def workers(self, jobs: int, points: int) -> int:
        """How many workers there should be now. The work takes one of the `jobs` until it is done."""
        return min(jobs - (self._work is not None), points)

    def alone(self) -> None:
        if self._work is not None:
            self._work()

    def serve(self, serving: Serving) -> None:
        """Run `serving` to its end, and the work beside it."""
        with contextlib.closing(serving):
            if self._work is not None:
                # Workers start from here. One that was forked during the work would inherit its locks.
                next(serving, None)
                _beside(serving, self._work)
                self._work = None
            for _ in serving:
                pass


def _beside(serving: Serving, work: Callable[[], object]) -> None:
    """Do `work` while another thread advances `serving`."""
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
