"""The progress bar of a long study."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

Progress = bool | Callable[[int, int], None]
"""Whether a terminal gets a bar; or a function to call with the rows done and their total."""

_QUIET_SECONDS = 0.5


@contextlib.contextmanager
def reporting(progress: Progress, title: str) -> Iterator[Callable[[int, int], None]]:
    """The function to call after each row. A study that ends at once shows nothing, and never loads Rich."""
    if callable(progress):
        yield progress
    elif progress and sys.stderr is not None and sys.stderr.isatty():
        with contextlib.ExitStack() as stack:
            due, bar = time.monotonic() + _QUIET_SECONDS, None

            def advance(done: int, total: int) -> None:
                nonlocal bar
                if bar is None and time.monotonic() > due:
                    bar = stack.enter_context(_bar(title, done, total))
                if bar is not None:
                    bar(done)

            yield advance
    else:
        yield lambda done, total: None


@contextlib.contextmanager
def _bar(title: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
    from rich import progress
    from rich.console import Console

    columns = (title, progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    console = Console(stderr=True)
    with progress.Progress(
        *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4
    ) as bar:
        task = bar.add_task(title, total=total, completed=done)
        yield lambda count: bar.update(task, completed=count)
