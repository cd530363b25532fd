"""The one place where users' files are opened and decoded."""

import codecs
import os
from pathlib import Path

from tbopt import limits
from tbopt.errors import ProblemError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: str | os.PathLike[str], *, limit: int = limits.FILE_BYTES) -> bytes:
    """The file's content, or a `ProblemError` that says why it cannot be had."""
    file = Path(path).expanduser()
    with file.open("rb") as stream:
        content = stream.read(limit + 1)
    if len(content) > limit:
        raise ProblemError(f"{path}: the file is larger than the limit of {limit / 1e6:g} MB.")
    return content


def read_text(path: str | os.PathLike[str], *, limit: int = limits.FILE_BYTES) -> str:
    """The file's text, whatever its encoding, with `\\n` at the end of each line."""
    content = read_bytes(path, limit=limit)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    return content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
