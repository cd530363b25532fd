"""Writing results, never over an input. A run that fails or is interrupted leaves earlier ones alone."""

import codecs
import csv
import errno
import io
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from tbopt.common.interrupts import interruptible, uninterrupted
from tbopt.errors import ProblemError
from tbopt.text.files import FILES_READ

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Content: TypeAlias = (
    "str | bytes | Mapping[str, Any] | pd.DataFrame | Columns | Figure | Callable[[], Figure] | None"
)
Contents: TypeAlias = dict[str, Content]

FIGURE_FORMATS = ("png", "pdf", "svg")
# Stored in each figure's metadata, which tells our figures from a user's file of the same name.
_SIGNATURE = "Drawn by tbopt"
_METADATA: dict[str, dict[str, str | None]] = {
    "png": {"Software": _SIGNATURE},
    "pdf": {"Creator": _SIGNATURE, "CreationDate": None},
    "svg": {"Creator": _SIGNATURE, "Date": None},
}
_DOTS_PER_INCH = 300
_MOST_PIXELS = 16e6
# How figures and reports begin. No reader takes one, so a program that tried to open it may still renew it.
_NEVER_INPUT = (b"\x89PNG", b"%PDF", b"<?xml", b"<!DOCTYPE html")
_IS_INPUT = "it was read as an input"


class Columns(NamedTuple):
    """A table that spares the import of pandas."""

    names: list[Any]
    rows: Iterable[Iterable[Any]]


def json_text(document: Mapping[str, Any]) -> str:
    """Strict JSON in ASCII, which every terminal and reader takes alike."""
    return json.dumps(document, allow_nan=False) + "\n"


def columns_of(table: Any) -> Columns:
    """A DataFrame as `Columns`, with its index if that has a name. `Columns` stay as they are."""
    if isinstance(table, Columns):
        return table
    if any(name is not None for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    return Columns(list(table.columns), table.astype(object).where(table.notna(), None).to_numpy())


def csv_text(table: "pd.DataFrame | Columns") -> str:
    """A table as CSV, with no text that a spreadsheet would run."""
    table, text = columns_of(table), io.StringIO()
    # NaN is the one value that differs from itself.
    rows = ([inert(cell) if cell == cell else None for cell in row] for row in (table.names, *table.rows))
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def inert(cell: Any) -> Any:
    """A CSV cell, with an apostrophe before text that a spreadsheet would read as a formula."""
    risky = isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r"))
    )
    return f"'{cell}" if risky else cell


def figure_bytes(figure: "Figure", figure_format: str) -> bytes:
    """A figure as the content of a PNG, PDF or SVG file."""
    import matplotlib

    buffer = io.BytesIO()
    dpi = min(_DOTS_PER_INCH, (_MOST_PIXELS / figure.get_size_inches().prod()) ** 0.5)
    # Journals refuse Type 3 fonts. A fixed salt makes the same figure the same file.
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": _SIGNATURE}):
        figure.savefig(buffer, format=figure_format, dpi=dpi, metadata=_METADATA[figure_format])
    return buffer.getvalue()


def writable_folder(folder: str | os.PathLike[str]) -> Path:
    """The folder, once it is known that files can be written there. Nothing is made yet."""
    path = Path(os.path.expanduser(folder))  # noqa: PTH111  (Path's own raises for an unknown user)
    try:
        # On Windows a drive can be missing, and a path that leads through a file is merely not found.
        nearest = next((place for place in (path, *path.absolute().parents) if _exists(place)), path)
        if nearest.is_file():
            raise NotADirectoryError
        probe = _temporary(nearest / "probe")
        try:
            probe.touch(exist_ok=False)
        finally:
            probe.unlink(missing_ok=True)
    except OSError as error:
        raise _refusal(path, error) from None
    return path


def writable_file(file: str | os.PathLike[str]) -> Path:
    """The file's path, once it is known that it can be written."""
    path = writable_folder(Path(file).parent) / Path(file).name
    if os.path.isdir(path):  # noqa: PTH112  (Path's own raises for a name that is too long)
        raise ProblemError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if _is_input(path):
        raise ProblemError(f"Cannot replace {path}: {_IS_INPUT}. Choose another name.")
    return path


def write_file(file: str | os.PathLike[str], content: str | bytes) -> Path:
    """Write one file, whole or not at all."""
    return write_files(Path(file).parent, {Path(file).name: content})[0]


@interruptible
def write_files(
    folder: Path, contents: Mapping[str, Content], *, figure_formats: Sequence[str] = ("png",)
) -> list[Path]:
    """Write files by name, all or none, and give their paths.

    Text is written as UTF-8, a mapping as JSON and a table as CSV. A figure's name has no suffix: it gets
    one for each format, and for each in which an earlier run drew it, so that no copy is out of date.
    None says that this run has no such file, and removes an earlier run's. So does a function that would draw
    a figure, if no format is asked for.
    An input is never removed or replaced. If one is in the way, or the folder cannot take the files, they are
    saved in a new one, which the `ProblemError` names.
    """
    ready: dict[Path, bytes] = {}
    stale: list[Path] = []
    for name, content in contents.items():
        path = folder / name
        if content is None or (callable(content) and not figure_formats):
            stale += [path] if path.suffix else [folder / f"{name}.{kind}" for kind in _drawn_as(path)]
        elif isinstance(content, bytes):
            ready[path] = content
        elif isinstance(content, str | Mapping):
            text = content if isinstance(content, str) else json_text(content)
            ready[path] = _encoded(path, text)
        else:
            ready |= _rendered(path, content, figure_formats)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _replace_all(_sparing_inputs(ready), [path for path in stale if not _is_input(path)])
    except OSError as error:
        raise _refusal(folder, error, _rescue(folder, ready)) from None
    return list(ready)


def _encoded(path: Path, text: str) -> bytes:
    """Text as UTF-8. For Excel, a CSV file beyond ASCII gets a byte order mark, which pandas and R skip."""
    marked = path.suffix.lower() == ".csv" and not text.isascii()
    return codecs.BOM_UTF8 * marked + text.encode(errors="backslashreplace")


def _rendered(path: Path, content: Any, figure_formats: Iterable[str]) -> dict[Path, bytes]:
    content = content() if callable(content) else content
    if not hasattr(content, "savefig"):
        return {path: _encoded(path, csv_text(content))}
    kinds = dict.fromkeys([*figure_formats, *_drawn_as(path)])
    return {Path(f"{path}.{kind}"): figure_bytes(content, kind) for kind in kinds}


def _drawn_as(stem: Path) -> list[str]:
    """The formats in which an earlier run saved this figure."""
    kinds = []
    for kind in FIGURE_FORMATS:
        path = Path(f"{stem}.{kind}")
        with suppress(OSError):
            if path.is_file() and _SIGNATURE.encode() in path.read_bytes():
                kinds.append(kind)
    return kinds


class _RefusedFileError(OSError):
    """One file, `filename`, cannot be replaced or removed."""


def _is_input(path: Path) -> bool:
    """Whether this is a file that has been read, under any name or through any link."""
    for read in tuple(FILES_READ):
        with suppress(OSError):
            if path.is_file() and path.samefile(read):
                return not path.read_bytes().startswith(_NEVER_INPUT)
    return False


def _sparing_inputs(ready: Mapping[Path, bytes]) -> dict[Path, bytes]:
    """The files to write, without an input that already has its content, as a saved problem may."""
    inputs = list(filter(_is_input, ready))
    for path in inputs:
        if path.read_bytes() != ready[path]:
            raise _RefusedFileError(errno.EEXIST, _IS_INPUT, path)
    return {path: content for path, content in ready.items() if path not in inputs}


def _replace_all(ready: Mapping[Path, bytes], stale: Iterable[Path]) -> None:
    """Write every file beside its place, copy those that are there, and only then move the new ones in."""
    staged = {path: _temporary(path) for path in ready}
    changes = {**staged, **{path: None for path in stale if path.is_file()}}
    copies = {path: _temporary(path) for path in changes if os.path.lexists(path)}
    try:
        for path, temporary in staged.items():
            with temporary.open("xb") as file:
                file.write(ready[path])
                file.flush()
                os.fsync(file.fileno())
        for path, copy in copies.items():
            if path.exists() and not path.is_file():
                raise _RefusedFileError(errno.EEXIST, "it is not an ordinary file", path)
            with _blaming(path):
                shutil.copy2(path, copy, follow_symlinks=False)
        _move_in(changes, copies)
    finally:
        for temporary in (*staged.values(), *copies.values()):
            with suppress(OSError):
                temporary.unlink()


@uninterrupted
def _move_in(changes: Mapping[Path, Path | None], copies: dict[Path, Path]) -> None:
    """Put each new file in its place, or none: stopping half way would mix two runs."""
    done = []

    def move() -> None:
        for path, temporary in changes.items():
            with _blaming(path):
                if temporary is None:
                    path.unlink(missing_ok=True)
                elif temporary.exists():
                    temporary.replace(path)
            done.append(path)

    try:
        move()
    except KeyboardInterrupt:
        move()
        raise
    except OSError:
        for path in done:
            with suppress(OSError):
                if path in copies:
                    # Taken off the list, so that a copy which cannot be put back is not deleted.
                    copies.pop(path).replace(path)
                else:
                    path.unlink()
        raise


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Raise an `OSError` again as the fault of the file at `path`."""
    try:
        yield
    except OSError as error:
        hint = ". Close it if another program, such as Excel, has it open" * isinstance(
            error, PermissionError
        )
        raise _RefusedFileError(error.errno, f"{error.strerror or error}{hint}", path) from None


def _rescue(folder: Path, ready: Mapping[Path, bytes]) -> Path | None:
    """A new folder with the files: beside `folder`, or within it if that is where the user is working."""
    folder = Path(os.path.realpath(folder))
    near = (
        (folder, "unsaved-")
        if Path.cwd().is_relative_to(folder)
        else (folder.parent, f"{folder.name}-unsaved-")
    )
    for place, prefix in (near, (None, "tbopt-unsaved-")):
        with suppress(OSError):
            spare = Path(tempfile.mkdtemp(prefix=prefix, dir=place))
            try:
                for path, content in ready.items():
                    (spare / path.name).write_bytes(content)
            except OSError:
                shutil.rmtree(spare)
            else:
                return spare
    return None


def _temporary(path: Path) -> Path:
    return path.with_name(f".tbopt-{os.urandom(6).hex()}.tmp")


def _exists(path: Path) -> bool:
    """Whether a path exists. Unlike `Path.exists`, this raises where it could never be made."""
    try:
        path.lstat()
    except FileNotFoundError:
        return False
    return True


def _refusal(folder: Path, error: OSError, spare: Path | None = None) -> ProblemError:
    remedy = f"The new files are in {spare} instead." if spare else "Choose another place."
    if isinstance(error, _RefusedFileError):
        fault = f"Cannot replace {error.filename}: {error.strerror}. The earlier files are as they were"
    else:
        cause = "a file is in the way" if isinstance(error, NotADirectoryError) else error.strerror
        fault = f"Cannot write to the folder {folder}: {cause}"
    return ProblemError(f"{fault}. {remedy}")
