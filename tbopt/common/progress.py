"""The progress bar of long work, on standard error."""

import contextlib
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

Advance = Callable[[int, int], None]
"""A function to call with how much is done, and the total."""

Progress = bool | Advance
"""Whether a terminal gets a bar; or the caller's own function."""

_QUIET_SECONDS = 0.5


def unwatched(done: int, total: int) -> None:
    """The `Advance` of work that nobody follows."""


@contextlib.contextmanager
def progress_bar(title: str, done: int = 0, total: int | None = None) -> Iterator[Advance]:
    """A bar that shows at once if standard error is a terminal, and leaves no trace."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield unwatched
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        # Given the stream itself, the bar is not captured along with a solver's complaints.
        console=Console(file=sys.stderr),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(title, total=total, completed=done)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextlib.contextmanager
def reporting(progress: Progress, title: str) -> Iterator[Advance]:
    """The function that a study calls after each row. A short study shows nothing, and never loads Rich."""
    if callable(progress):
        with _in_this_thread(progress) as deferred:
            yield deferred
        return
    if not progress:
        yield unwatched
        return
    with contextlib.ExitStack() as stack:
        due, bar = time.monotonic() + _QUIET_SECONDS, None

        def advance(done: int, total: int) -> None:
            nonlocal bar
            if bar is None and time.monotonic() > due:
                bar = stack.enter_context(progress_bar(title, done, total))
            if bar is not None:
                bar(done, total)

        yield advance


@contextlib.contextmanager
def _in_this_thread(advance: Advance) -> Iterator[Advance]:
    """Defer other threads' reports to this thread, since a user's function may belong to a window."""
    home = threading.current_thread()
    waiting: deque[tuple[int, int]] = deque()

    def catch_up() -> None:
        while waiting and threading.current_thread() is home:
            advance(*waiting.popleft())

    def report(done: int, total: int) -> None:
        waiting.append((done, total))
        catch_up()

    yield report
    catch_up()
