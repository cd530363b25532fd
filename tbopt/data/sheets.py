"""A text file, a workbook or a DataFrame as rows of cells, which remember their place for messages."""

import csv
import io
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from numbers import Real
from pathlib import Path
from typing import Any

from tbopt.data.workbook import Hidden, pages_of
from tbopt.errors import ProblemError
from tbopt.text.files import BUILT_IN_FOLDER, decode, read_bytes
from tbopt.text.quoting import INVISIBLE, described, printable
from tbopt.text.suggestions import closest, offer

MOST_ROWS = 100_000
MOST_CELLS = 2_000_000
MOST_UNPACKED_BYTES = 50_000_000
_EXAMPLES = BUILT_IN_FOLDER / "data"
_SEPARATORS = ("\t", ";", ",", "|", " ")
# Windows' own forms, which hold characters that the standards of the same languages lack.
ENCODINGS = {
    "cp932": "Japanese (Shift-JIS)",
    "euc-jp": "Japanese (EUC)",
    "gb18030": "simplified Chinese",
    "cp950": "traditional Chinese",
    "cp949": "Korean",
    "cp1251": "Cyrillic",
    "cp1250": "Central European",
    "cp1253": "Greek",
    "cp1254": "Turkish",
    "cp1256": "Arabic",
    "cp874": "Thai",
}

# An empty cell is the empty text.
CellValue = str | float | datetime


@dataclass(frozen=True, slots=True)
class Cell:
    row: int
    value: CellValue
    place: int = 0
    """Its column's number, where time runs across the table and a `Column` is really a row."""


@dataclass(frozen=True)
class Column:
    origin: str
    name: str
    cells: tuple[Cell, ...]

    def about(self, cell: Cell, statement: str) -> str:
        """A sentence whose subject is the cell's content."""
        content = "the empty cell" if cell.value == "" else described(text_of(cell.value))
        column = f"{cell.place} ({described(self.name)})" if cell.place else described(self.name)
        return f"{self.origin}: row {cell.row}, column {column}: {content} {statement}"

    def error(self, cell: Cell, statement: str) -> ProblemError:
        return ProblemError(self.about(cell, statement))

    def require_calculated(self) -> None:
        for cell in self.cells:
            if is_formula(cell.value):
                advice = "Open it in a spreadsheet program, recalculate everything, and save it."
                raise self.error(cell, f"is a formula with no stored result. {advice}")


def holds_years(column: Column) -> bool:
    return all(re.fullmatch(r"[12]\d{3}(\.0+)?", text_of(cell.value)) for cell in column.cells)


def is_formula(value: CellValue) -> bool:
    return isinstance(value, str) and value.startswith("=")


def key_of(name: str) -> str:
    """A name in the form in which it is compared: without case, stray spaces or a comment's # before it."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").lstrip("#").split())


def text_of(value: CellValue) -> str:
    """A cell as a spreadsheet would show it."""
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return value if isinstance(value, str) else f"{value:.15g}"


@dataclass(frozen=True)
class Worksheet:
    """Rows that are not blank, by the numbers that an editor shows. Only text has a `separator`."""

    origin: str
    rows: Mapping[int, Sequence[CellValue]]
    name: str = ""
    separator: str = ""
    code_page: str | None = None
    hidden: Hidden = field(default_factory=Hidden)

    @property
    def title(self) -> str:
        return f"{self.origin}, sheet {self.name!r}" if self.name else self.origin


def sheets_of(data: Any, *, sheet: str | None, encoding: str | None) -> Iterator[Worksheet]:
    """Each sheet of a workbook, or a text file as each separator would split it."""
    if not isinstance(data, str | os.PathLike):
        yield _from_frame(data)
        return
    origin = printable(os.fspath(data))
    content = read_bytes(_locate(data))
    if content.startswith(b"PK\x03\x04"):
        yield from _from_workbook(content, origin, sheet)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ProblemError(
            f"{origin}: this is an old or password-protected Office file. Save it as plain XLSX or as CSV."
        )
    elif sheet is not None:
        raise ProblemError(f"{origin}: a text file has no sheets. Leave out --sheet.")
    else:
        yield from _from_text(*decode(content, origin, encoding=encoding), origin)


def other_encodings(data: Any) -> dict[str, str]:
    """For a text file that is not Unicode, its text under each common encoding that can decode it."""
    try:
        content = read_bytes(_locate(data)) if isinstance(data, str | os.PathLike) else b""
        if decode(content, "")[1] is None:
            return {}
    except ProblemError:
        return {}
    texts = {}
    for encoding in ENCODINGS:
        with suppress(UnicodeDecodeError):
            texts[encoding] = content.decode(encoding)
    return texts


def _locate(data: str | os.PathLike[str]) -> Path:
    """The path of a table. A user's file wins over an example of the same name, but a folder does not."""
    examples = {path.stem: path for path in sorted(_EXAMPLES.glob("*.csv"))}
    path = Path(data)
    # Unlike the methods of Path, these never raise, whatever the name.
    if isinstance(data, str) and data in examples and not os.path.isfile(data):  # noqa: PTH113
        return examples[data]
    if os.path.lexists(path) or path.suffix or len(path.parts) > 1:
        return path
    advice = offer(closest(path.name, examples), "examples", examples)
    raise ProblemError(f"{described(os.fspath(data))} is neither a data file nor an example. {advice}")


def _from_text(text: str, code_page: str | None, origin: str) -> Iterator[Worksheet]:
    present = [separator for separator in _SEPARATORS if separator in text] or [","]
    failures = []
    for separator in present:
        try:
            rows = _collect(_split(text, separator), origin)
        except csv.Error as error:
            failures.append(str(error))
        else:
            yield Worksheet(origin, rows, separator=separator, code_page=code_page)
    if len(failures) == len(present):
        raise ProblemError(f"{origin}: this is not a table ({failures[0]}). Check its quotation marks.")


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = text.split("\n")
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    for cells in reader:
        yield number, cells
        number = reader.line_num + 1


def _from_workbook(content: bytes, origin: str, sheet: str | None) -> list[Worksheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise ProblemError(
                    f"{origin}: the workbook unpacks to more than the limit of "
                    f"{MOST_UNPACKED_BYTES / 1e6:g} MB. Save the table alone as CSV."
                )
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips, and none holds data.
            warnings.simplefilter("ignore")
            return [
                Worksheet(origin, _collect(rows, origin), name, hidden=hidden)
                for name, rows, hidden in pages_of(content, origin, sheet)
            ]
    except ProblemError:
        raise
    except Exception as error:  # A damaged workbook fails in any layer: zip, XML or openpyxl's own.
        raise ProblemError(
            f"{origin}: this is not an XLSX workbook that can be read ({printable(str(error))}). "
            "Save it again as XLSX or as CSV."
        ) from None


def _from_frame(data: Any) -> Worksheet:
    import pandas as pd

    if not isinstance(data, pd.DataFrame):
        raise ProblemError(
            f"data must be a path, the name of an example or a pandas DataFrame, not {described(data)}."
        )
    columns: list[tuple[Any, Any]] = [(name, data.iloc[:, i]) for i, name in enumerate(data.columns)]
    levels: list[tuple[Any, Any]] = [
        (name or "index", data.index.get_level_values(i)) for i, name in enumerate(data.index.names)
    ]
    names, cells = [], []
    for name, values in [*columns, *(level for level in levels if level[0] not in data.columns)]:
        names.append(" ".join(map(str, name)) if isinstance(name, tuple) else str(name))
        present = [None if gap else value for value, gap in zip(values, pd.isna(values), strict=True)]
        cells.append([value.start_time if isinstance(value, pd.Period) else value for value in present])
    origin = "the DataFrame"
    return Worksheet(origin, _collect(enumerate([names, *zip(*cells, strict=True)]), origin))


def _collect(rows: Iterable[tuple[int, Sequence[Any]]], origin: str) -> dict[int, list[CellValue]]:
    """The rows that are not blank, by their numbers, within the limits on size."""
    filled, count = {}, 0
    for number, row in rows:
        count += len(row)
        cells = [_value(cell) for cell in row]
        if any(cell != "" for cell in cells):
            filled[number] = cells
        if len(filled) > MOST_ROWS or count > MOST_CELLS:
            raise ProblemError(
                f"{origin}: the table is beyond the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells. "
                "Keep only the rows and columns to fit."
            )
    return filled


def _value(cell: Any) -> CellValue:
    if cell is None:
        return ""
    if isinstance(cell, datetime):
        return cell
    if isinstance(cell, date):
        return datetime(cell.year, cell.month, cell.day)
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return float(cell)
    return str(cell).translate(INVISIBLE).strip()
