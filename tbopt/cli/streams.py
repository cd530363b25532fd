"""Standard output and error: any encoding, a reader that leaves early, and JSON kept apart."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TextIO

from tbopt.errors import ProblemError


def prepare() -> None:
    """Make both streams take any text. A letter that the encoding lacks is written as its code."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, Path(os.devnull).open("w", encoding="utf-8"))  # noqa: SIM115
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def release() -> None:
    """End standard output, so that what native code flushes at exit cannot follow the result."""
    with suppress(ProblemError):
        write(sys.stdout, "")
    with suppress(OSError):
        os.dup2(2, 1)


def reader_left(error: OSError) -> bool:
    """Whether a write failed because its pipe is closed. Windows reports that as an invalid argument."""
    invalid = sys.platform == "win32" and error.errno == errno.EINVAL and error.filename is None
    return invalid or isinstance(error, BrokenPipeError)


def write(stream: TextIO, content: str | bytes) -> None:
    """Write now. If the reader has left, as `head` does, the command still ends with its own status."""
    try:
        if isinstance(content, bytes):
            stream.buffer.write(content)
        else:
            stream.write(content)
        stream.flush()
    except OSError as error:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        stream.flush()
        if not reader_left(error) and stream is not sys.stderr:
            raise ProblemError(f"Cannot write to standard output: {error.strerror}.") from None


@contextmanager
def stdout_reserved() -> Iterator[TextIO]:
    """The real standard output. Meanwhile all that Python or native code prints goes to standard error."""
    original = sys.stdout
    original.flush()
    descriptor = os.dup(1)
    with os.fdopen(descriptor, "w", encoding="utf-8") as real, redirect_stdout(sys.stderr):
        try:
            with suppress(OSError):
                os.dup2(2, 1)
            # A caller that has replaced `sys.stdout` expects the result there.
            yield real if original is sys.__stdout__ else original
        finally:
            os.dup2(descriptor, 1)
