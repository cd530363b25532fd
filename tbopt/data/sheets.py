"""A text file, a workbook or a DataFrame as rows of cells, which remember their place for messages."""

import csv
import io
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cache
from itertools import chain, islice
from numbers import Real
from pathlib import Path
from typing import Any, Self

from tbopt.data.options import Reading, Where
from tbopt.data.workbook import Hidden, pages_of
from tbopt.errors import ProblemError
from tbopt.text.files import BUILT_IN_FOLDER, decode, read_bytes
from tbopt.text.quoting import INVISIBLE, described, printable
from tbopt.text.suggestions import closest, offer

MOST_ROWS = 100_000
MOST_CELLS = 2_000_000
MOST_UNPACKED_BYTES = 50_000_000
# With `where`, only the rows that it chooses are kept, and a file may be as large as the UN's are.
_MOST_BYTES_TO_SIFT = 1_000_000_000
# Only this many rows are searched for the header and for decimal marks, so that long files stay quick.
HEADER_WITHIN = 200
_EXAMPLES = BUILT_IN_FOLDER / "data"
_SEPARATORS = ("\t", ";", ",", "|", " ")

# An empty cell is the empty text.
CellValue = str | float | datetime
_NumberedRows = Iterator[tuple[int, Sequence[Any]]]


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

    def at(self, positions: Iterable[int]) -> Self:
        return replace(self, cells=tuple(self.cells[i] for i in positions))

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
    """Rows that are not blank, by the numbers that an editor shows. Only text has a `separator`.

    A sheet beyond the limits on size is `cut` to its first rows.
    """

    origin: str
    rows: Mapping[int, Sequence[CellValue]]
    cut: bool
    name: str = ""
    separator: str = ""
    hidden: Hidden = field(default_factory=Hidden)

    @property
    def title(self) -> str:
        return f"{self.origin}, sheet {self.name!r}" if self.name else self.origin

    def require_whole(self) -> None:
        if self.cut:
            raise ProblemError(
                f"{self.title}: the table is beyond the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells. "
                "Choose fewer rows with --where, or keep only the columns that are needed."
            )


def sheets_of(data: Any, reading: Reading) -> Iterator[Worksheet]:
    """Each sheet of a workbook, or a text file as each separator would split it."""
    if not isinstance(data, str | os.PathLike):
        yield Worksheet("the DataFrame", *_collect(_from_frame(data), reading.where))
        return
    origin, large = printable(os.fspath(data)), _MOST_BYTES_TO_SIFT if reading.where else 0
    content = read_bytes(_locate(data), large, "choose its rows with --where")
    if content.startswith(b"PK\x03\x04"):
        yield from _from_workbook(content, origin, reading, large or MOST_UNPACKED_BYTES)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ProblemError(
            f"{origin}: this is an old or password-protected Office file. Save it as plain XLSX or as CSV."
        )
    elif reading.sheet is not None:
        raise ProblemError(f"{origin}: a text file has no sheets. Leave out --sheet.")
    else:
        yield from _from_text(decode(content, origin, encoding=reading.encoding)[0], origin, reading)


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


def _from_text(text: str, origin: str, reading: Reading) -> Iterator[Worksheet]:
    # One column of numbers with decimal commas has no separator.
    present = [s for s in _SEPARATORS if s in text or (s == ";" and reading.decimal == "comma")] or [","]
    failures = []
    for separator in present:
        try:
            rows, cut = _collect(_split(text, separator), reading.where)
        except csv.Error as error:
            failures.append(str(error))
            continue
        # R writes no heading above the names of its rows. Between commas, a decimal comma looks the same.
        first, *below = rows.values() or [[]]
        if separator != "," and below and all(len(c) == len(first) + 1 and c[-1] != "" for c in below):
            first.insert(0, "")
        yield Worksheet(origin, rows, cut, separator=separator)
    if len(failures) == len(present):
        raise ProblemError(f"{origin}: this is not a table ({failures[0]}). Check its quotation marks.")


def _split(text: str, separator: str) -> _NumberedRows:
    lines: Iterable[str] = (line[0] for line in re.finditer(r".*\n|.+", text))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    for cells in reader:
        yield number, cells
        number = reader.line_num + 1


def _from_workbook(content: bytes, origin: str, reading: Reading, limit: int) -> list[Worksheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limit:
                raise ProblemError(
                    f"{origin}: the workbook unpacks to more than the limit of {limit / 1e6:g} MB. "
                    "Choose its rows with --where, or save the table alone as CSV."
                )
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips, and none holds data.
            warnings.simplefilter("ignore")
            return [
                Worksheet(origin, *_collect(rows, reading.where), name, hidden=hidden)
                for name, rows, hidden in pages_of(content, origin, reading.sheet)
            ]
    except ProblemError:
        raise
    except Exception as error:  # A damaged workbook fails in any layer: zip, XML or openpyxl's own.
        raise ProblemError(
            f"{origin}: this is not an XLSX workbook that can be read ({printable(str(error))}). "
            "Save it again as XLSX or as CSV."
        ) from None


def _from_frame(data: Any) -> _NumberedRows:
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
    return enumerate([names, *zip(*cells, strict=True)])


def _collect(rows: _NumberedRows, where: Where) -> tuple[dict[int, list[CellValue]], bool]:
    """The rows that are not blank, by their numbers, and whether there were too many to keep."""
    filled, count = dict[int, list[CellValue]](), 0
    for number, row in rows:
        count += len(row)
        cells = [_value(cell) for cell in row]
        if any(cell != "" for cell in cells):
            filled[number] = cells
        if len(filled) > MOST_ROWS or count > MOST_CELLS:
            first = dict(islice(filled.items(), HEADER_WITHIN))
            for header, cells in first.items():
                keys = [key_of(text_of(cell)) for cell in cells]
                if where and all(key_of(name) in keys for name in where):
                    allowed = {keys.index(key_of(name)): values for name, values in where.items()}
                    return _collect(_sifted(chain(filled.items(), rows), header, allowed), {})
            return first, True
    return filled, False


def _sifted(rows: _NumberedRows, header: int, allowed: Mapping[int, Sequence[str]]) -> _NumberedRows:
    """The rows that may meet the conditions, or if none does then one of each kind, for the message."""
    keys = {
        place: {key_of(value).removesuffix(".0") for value in values} for place, values in allowed.items()
    }
    key = cache(lambda cell: key_of(text_of(_value(cell))).removesuffix(".0"))
    # An empty cell may repeat the label above it.
    above, refused, kept = dict.fromkeys(keys, ""), dict[Any, Any](), False
    for number, row in rows:
        fault = None
        for place, values in keys.items() if number > header else ():
            label = key(row[place]) if place < len(row) else ""
            above[place] = label if label or "" in values else above[place]
            fault = fault or (None if above[place] in values else (place, above[place]))
        if fault:
            refused.setdefault(fault, (number, row))
        else:
            kept = number > header
            yield number, row
    yield from () if kept else refused.values()


def _value(cell: Any) -> CellValue:
    if cell is None or type(cell) is float:
        return "" if cell is None else cell
    if isinstance(cell, datetime):
        return cell
    if isinstance(cell, date):
        return datetime(cell.year, cell.month, cell.day)
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return float(cell)
    return str(cell).translate(INVISIBLE).strip()
