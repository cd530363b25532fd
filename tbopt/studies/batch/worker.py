"""What runs in a worker, whether a process on this machine or one of a cluster's."""

import functools
import hashlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import uuid
from collections.abc import Generator, Sequence
from pathlib import Path

from tbopt.errors import ProblemError
from tbopt.method import Settings
from tbopt.problem import Problem
from tbopt.studies.batch.cases import Case, CaseSolver, Row
from tbopt.version import __version__

# A loop that serves workers. It yields before each wait, so a thread can take it over and give it back.
Serving = Generator[None, None, None]

_PARENT_SECONDS = 0.2

_local = threading.local()


def to_send(problem: Problem, settings: Settings) -> tuple[str, Problem, Settings]:
    """A name for a new run, and its data."""
    # The problem is copied, since other threads will pickle it while the original may be filling its caches.
    return uuid.uuid4().hex, pickle.loads(pickle.dumps(problem)), settings


def solve_chunk(run: str, problem: Problem, settings: Settings, points: Sequence[Case]) -> list[Row]:
    """The points' rows. The solver is kept from one chunk of a run to the next."""
    if getattr(_local, "run", None) != run:
        _local.run, _local.solver = run, CaseSolver(problem, settings)
    return [_local.solver(point) for point in points]


def solve_chunk_with(
    required: str, run: str, problem: Problem, settings: Settings, points: Sequence[Case]
) -> list[Row]:
    """As `solve_chunk`, for a worker that may have another `release` than the one `required`."""
    if release() != required:
        raise wrong_release(required, "one of them", release())
    return solve_chunk(run, problem, settings, points)


@functools.cache
def release() -> str:
    """The version, and a digest of the code: two checkouts can differ and have the same number."""
    package, digest = Path(__file__).parents[2], hashlib.sha256()
    for path in sorted(package.rglob("[!.]*.py"), key=lambda path: path.parts):
        if ".ipynb_checkpoints" not in path.parts:
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} (code {digest.hexdigest()[:8]})"


def wrong_release(required: str, worker: str, installed: str) -> ProblemError:
    return ProblemError(
        f"Every worker needs tbopt {required}, and {worker} has {installed}. "
        "Install the same tbopt there, and start the worker again."
    )


def prepare(parent: int) -> None:
    """Set up a process that `parent` has started on this machine."""
    # Ctrl-C is for the parent, which saves what has come and ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Whatever a library prints must stay out of the parent's results.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """Leave as soon as the parent has, however it died, and even in the middle of a solve."""
    if sys.platform == "win32" and (process := multiprocessing.parent_process()):
        # There a process keeps its parent's number for ever, but can wait on its handle.
        process.join()
    else:
        while os.getppid() == parent:
            time.sleep(_PARENT_SECONDS)
    os._exit(0)
