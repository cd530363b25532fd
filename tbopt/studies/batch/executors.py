"""Solving points in chunks on a `concurrent.futures` executor, which may be a Dask cluster's."""

import logging
from collections import deque
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait

from tbopt.errors import ProblemError
from tbopt.problem import Problem
from tbopt.solution.method import Settings
from tbopt.studies.batch.cases import Case, Keep, Row
from tbopt.studies.batch.cluster import Cluster
from tbopt.studies.batch.overlap import Serving
from tbopt.studies.batch.processes import WAIT_SECONDS
from tbopt.studies.batch.worker import release, solve_chunk_with, to_send

# A chunk is long enough to repay its trip to the worker, and short enough that an interruption costs little.
_LONGEST_CHUNK, _FEWEST_CHUNKS = 20, 32
# Enough to keep a large cluster busy, without filling its scheduler's memory.
_MOST_PENDING = 1024

_log = logging.getLogger("tbopt")


def solve_on_executor(
    problem: Problem, settings: Settings, points: Sequence[Case], executor: Executor, keep: Keep
) -> Serving:
    """If the executor breaks down, this warns and returns with points unsolved. It is never shut down."""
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
