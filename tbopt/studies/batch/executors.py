"""Solving points in chunks on a `concurrent.futures` executor, and watching the workers of a Dask cluster."""

import contextlib
import functools
import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

from tbopt.errors import ProblemError
from tbopt.method import Settings
from tbopt.problem import Problem
from tbopt.studies.batch.cases import Case, Keep, Row
from tbopt.studies.batch.processes import WAIT_SECONDS
from tbopt.studies.batch.worker import Serving, release, solve_chunk_with, to_send, wrong_release

# A chunk is long enough to repay its trip to the worker, and short enough that an interruption costs little.
_LONGEST_CHUNK, _FEWEST_CHUNKS = 20, 32
# Enough to keep a large cluster busy, without filling its scheduler's memory.
_MOST_PENDING = 1024

_CONNECT_SECONDS = 5
_CHECK_SECONDS = 2.0

_log = logging.getLogger("tbopt")


def solve_on_executor(
    problem: Problem, settings: Settings, points: Sequence[Case], executor: Executor, keep: Keep
) -> Serving:
    """Solve `points` on `executor`, and leave it open. If it breaks down, warn and leave points unsolved."""
    study = release(), *to_send(problem, settings)
    length = min(max(len(points) // _FEWEST_CHUNKS, 1), _LONGEST_CHUNK)
    chunks = deque(points[first : first + length] for first in range(0, len(points), length))
    pending: dict[Future[list[Row]], Sequence[Case]] = {}
    faults: list[str] = []
    refusals: list[ProblemError] = []

    def collect() -> None:
        for future in [future for future in pending if future.done()]:
            if not future.cancelled() and isinstance(error := future.exception(), ProblemError):
                refusals.append(error)
            elif future.cancelled() or future.exception():
                faults.append("its work was cancelled" if future.cancelled() else repr(future.exception()))
            else:
                for point, row in zip(pending[future], future.result(), strict=True):
                    keep(point, row)
            del pending[future]

    try:
        while pending or (chunks and not faults):
            while chunks and not faults and len(pending) < _MOST_PENDING:
                chunk = chunks.popleft()
                try:
                    pending[executor.submit(solve_chunk_with, *study, chunk)] = chunk
                except Exception as error:  # Each kind of executor has its own way to say that it is closed.
                    faults.append(repr(error))
                # Submitting to a cluster is slow, and rows that have come should not wait for the last of it.
                if len(chunks) % _FEWEST_CHUNKS == 0:
                    collect()
            yield
            wait(pending, WAIT_SECONDS, FIRST_COMPLETED)
            collect()
            if isinstance(executor, Cluster):
                executor.check(now=bool(faults))
            if refusals:
                raise refusals[0]
    finally:
        for future in pending:
            future.cancel()
        collect()
    if faults:
        _log.warning("The executor failed (%s). The points that it left are solved here instead.", faults[0])


@contextlib.contextmanager
def cluster(address: str) -> Iterator[Executor]:
    """An executor on the Dask cluster whose scheduler listens at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise ProblemError("--scheduler needs Dask. Install it with: pip install 'tbopt[cluster]'") from None
    # Made in two steps, because a client that fails to connect must still be closed. Left to the garbage
    # collector, it can hang and then print a traceback.
    client = Client.__new__(Client)
    try:
        client.__init__(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        with contextlib.suppress(Exception):
            client.close()
        raise ProblemError(
            f"--scheduler: no Dask scheduler answers at {address!r} ({error}). Start one with "
            "`dask scheduler`, and give the address that it prints, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        yield client.get_executor(pure=False)


def watched(executor: Executor | None) -> Executor | None:
    """`executor` itself, or if it is Dask's, a `Cluster` whose present workers have been checked."""
    dask = any(kind.__module__.startswith("distributed.") for kind in type(executor).__mro__)
    client = getattr(executor, "_client", None)
    if executor is None or not dask or client is None:
        return executor
    checked = Cluster(executor, client)
    checked.check()
    return checked


class Cluster(Executor):
    """Dask's executor, with a `check` of its workers to call while waiting for them.

    Functions are sent by name. A nested one would go as bytecode, which crashes any other version of Python.
    """

    def __init__(self, executor: Executor, client: Any) -> None:
        self._executor, self._client = executor, client
        self._checked: set[str] = set()
        self._due, self._empty = 0.0, False

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        # A worker that cannot unpickle a task drops out without a word to the client. So the task is only
        # bytes, which are unpickled as it runs. The scheduler then needs no tbopt either.
        return self._executor.submit(pickle.loads, pickle.dumps(_Call(function, *arguments, **options)))

    def check(self, *, now: bool = False) -> None:
        """Every few seconds, warn if no worker is left, and refuse a new one that has another tbopt."""
        if not now and time.monotonic() < self._due:
            return
        try:
            workers = set(self._client.nthreads())
            new = sorted(workers - self._checked)
            releases = self._client.run(release, workers=new, on_error="return") if new else {}
        except Exception:  # A cluster that has broken down also fails its work, which is reported.
            return
        finally:
            self._due = time.monotonic() + _CHECK_SECONDS
        if not workers and not self._empty:
            _log.warning(
                "The cluster has no workers, so the study waits. Start one with `dask worker %s`, "
                "or stop with Ctrl-C.",
                self._client.scheduler.address,
            )
        self._empty = not workers
        for worker, answer in releases.items():
            if answer == release():
                self._checked.add(worker)
            elif isinstance(answer, str):
                raise wrong_release(release(), worker, answer)
            # An OSError is from a worker that has just left. Any other is from importing `release`.
            elif not isinstance(answer, OSError):
                raise wrong_release(release(), worker, f"none that works, or one with other code ({answer})")


class _Call(functools.partial[Any]):
    """A call that is made by unpickling it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(self.func, *self.args, **self.keywords), ()
