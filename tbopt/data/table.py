"""Finding the wanted columns in a sheet, and telling rows of data from titles, totals and footnotes."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice, pairwise

import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.dates import looks_like_date, numbered, stated_unit
from tbopt.data.groups import chosen_rows, filled_down
from tbopt.data.labels import band_of
from tbopt.data.numbers import decimal_marks, is_missing, is_unknown, looks_like_number, read_numbers
from tbopt.data.options import Reading
from tbopt.data.sheets import (
    HEADER_WITHIN,
    Cell,
    CellValue,
    Column,
    Worksheet,
    is_formula,
    key_of,
    text_of,
)
from tbopt.data.stamps import joined
from tbopt.errors import ProblemError
from tbopt.text.quoting import described, printable
from tbopt.text.suggestions import listing, suggestion

_POSITION = re.compile(r"#([1-9][0-9]{0,4})")
SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totale?|sum|summe|gesamt|jumlah|mean|average|overall|all years)\b.{0,30}",
    re.IGNORECASE,
)
_FOOTNOTE = re.compile(
    r"[#*†]|```|(data )?(sources?|notes?|sumber|catatan|fuente|quelle)\b",
    re.IGNORECASE,
)

Rows = dict[int, Sequence[CellValue]]


class Table:
    """The rows below a header that `where` chooses. Every reader takes its columns and numbers from one."""

    def __init__(self, sheet: Worksheet, names: Sequence[str], rows: Rows, reading: Reading) -> None:
        self.sheet, self.origin, self.names, self.rows, self.reading = (
            sheet,
            sheet.title,
            names,
            rows,
            reading,
        )
        self.warnings: list[str] = []
        # The marks that some cell, wanted or not, can only have as its decimal mark.
        self._marks = decimal_marks(cell for cells in islice(rows.values(), HEADER_WITHIN) for cell in cells)
        conditions = [(self.column(self.place(name)), values) for name, values in reading.where.items()]
        sheet.require_whole()
        if conditions and rows:
            chosen, self.warnings = chosen_rows(conditions)
            self.rows = {number: cells for number, cells in rows.items() if number in chosen}

    def place(self, name: str) -> int:
        """The position of the one column that `name` means."""
        if not (places := places_of(self.names, name)):
            advice = suggestion(
                name, [heading[:40] for heading in self.names if heading and not is_time(heading)]
            )
            raise ProblemError(printable(f"{self.origin}: there is no column {described(name)}. {advice}"))
        first, *duplicates = places
        if duplicates:
            raise ProblemError(
                f"{self.origin}: columns {first + 1} and {duplicates[0] + 1} are both called "
                f"{described(name)}. Choose by position, as '#{first + 1}' or '#{duplicates[0] + 1}'."
            )
        return first

    def column(self, place: int, rows: Iterable[int] | None = None) -> Column:
        """A column in the chosen rows, or in the sheet's `rows`."""
        cells = tuple(
            Cell(n, cell_at(self.sheet.rows[n], place)) for n in (self.rows if rows is None else rows)
        )
        return Column(self.origin, self.names[place] or f"#{place + 1}", cells)

    def numbers(self, column: Column, *, needed: str = "") -> Array:
        """The column with NaN for a missing value, unless `needed` says why there may be none."""
        values, warnings = read_numbers(column, self.reading.decimal, self.sheet.separator, self._marks)
        self.warnings += warnings
        if needed and (missing := np.isnan(values)).any():
            raise column.error(column.cells[missing.argmax()], f"is no value, and {needed}.")
        return values

    def check(self, rows: Rows, places: Iterable[int] = ()) -> None:
        """Refuse `rows` whose cells may have moved into other columns, and warn of what a workbook hides."""
        if self.sheet.separator and rows:
            _check_split(self.sheet, self.names, rows)
        hidden_rows = self.sheet.hidden.rows & rows.keys() & self.rows.keys()
        for kind, numbers in {"rows": hidden_rows, "columns": self.sheet.hidden.columns & {*places}}.items():
            if numbers:
                self.warnings.append(
                    f"{self.origin}: these {kind} are hidden or filtered out in the workbook, but are read "
                    f"like the rest: {listing(map(str, sorted(numbers)))}. Delete them if they do not "
                    "belong, or choose with --where."
                )


@dataclass(frozen=True)
class Timed:
    """The times and the requested columns of a table, with the same rows in each."""

    table: Table
    times: Column
    columns: Sequence[Column]
    others: Callable[[], list[Column]] = list
    """Gives the columns that were not asked for."""


@dataclass(frozen=True)
class Request:
    """The names that the user gave. `time` has several where they are joined, and none for headings."""

    time: Sequence[str]
    columns: Sequence[str]
    reading: Reading

    @property
    def names(self) -> list[str]:
        return [*self.time, *self.columns, *self.reading.where]


@dataclass(frozen=True)
class _Header:
    sheet: Worksheet
    # The number of its last row, or -1 where columns are chosen by position and so need none.
    row: int
    names: Sequence[str]


def table_from(
    sheets: Iterable[Worksheet],
    requests: Sequence[Request],
    layout: Callable[[Worksheet, Request], Callable[[], Timed] | None],
    seen: list[Worksheet],
) -> Timed | None:
    """Read the table from the one sheet that meets a request in this `layout`, and add each to `seen`."""
    readers = {}
    for sheet in sheets:
        seen.append(sheet)
        if reader := next(filter(None, (layout(sheet, request) for request in requests)), None):
            readers[sheet.name] = reader
            # The sheets of a text file are only its possible splits.
            if sheet.separator:
                break
    if len(readers) > 1:
        names = listing(map(repr, readers))
        raise ProblemError(
            f"{seen[0].origin}: the sheets {names} all have these columns. Choose with --sheet."
        )
    return readers.popitem()[1]() if readers else None


def table_in(sheet: Worksheet, request: Request) -> Callable[[], Timed] | None:
    """If the sheet's header has all the names, a function that reads the table, with time down the rows."""
    header = find_header(sheet, request.names) if request.time else None
    return None if header is None else lambda: long_table(header, request)


def places_of(names: Sequence[str], name: str) -> list[int]:
    """The positions of the columns that `name` means, exactly, as #2, or else however it is spelt."""
    exact = [i for i, heading in enumerate(names) if heading == name.strip()]
    if not exact and (position := _POSITION.fullmatch(name)):
        return [int(position[1]) - 1] if int(position[1]) <= len(names) else []
    for key in (key_of, band_of):
        exact = exact or [i for i, heading in enumerate(names) if key(name) and key(heading) == key(name)]
    return exact


def _headers(sheet: Worksheet) -> list[_Header]:
    """What could be the header: any of the first rows, or else two of them, as merged cells leave it."""
    rows = list(sheet.rows.items())[:HEADER_WITHIN]
    single = [_Header(sheet, number, [text_of(cell) for cell in cells]) for number, cells in rows]
    if sheet.separator == " ":
        single = [_Header(sheet, h.row, h.names[1:]) if h.names[0] == "#" else h for h in single]
    double = [
        _Header(sheet, lower.row, [b or a for a, b in zip(upper.names, lower.names, strict=False)])
        for upper, lower in pairwise(single)
    ]
    return single + double


def find_header(sheet: Worksheet, requested: Sequence[str]) -> _Header | None:
    for header in _headers(sheet):
        if all(places_of(header.names, name) for name in requested):
            if not all(_POSITION.fullmatch(name) for name in requested):
                return header
            if is_time(header.names[places_of(header.names, requested[0])[0]]):
                return _Header(sheet, header.row - 1, [f"#{i + 1}" for i in range(len(header.names))])
    return None


def no_header(sheets: Sequence[Worksheet], request: Request) -> ProblemError:
    """The error for a request that no header meets, with advice from the likeliest header."""
    origin, requested = sheets[0].origin, request.names
    headers = [header for sheet in sheets for header in _headers(sheet)]
    if not headers:
        return ProblemError(f"{origin}: there is no data in it. Check that it is the right file.")

    def likeness(header: _Header) -> tuple[int, bool, int]:
        words = sum(bool(name) and not is_time(name) for name in header.names)
        matches = sum(bool(places_of(header.names, name)) for name in requested if request.time)
        return matches, header.sheet.separator != " " and words > 1, words

    best = max(headers, key=likeness)
    names = [name[:40] for name in best.names if name]
    if not request.time:
        fault = "no row of headings holds dates, so give --time with the column of times."
        return ProblemError(printable(f"{origin}: {fault} {suggestion('', names)}"))
    lacking = next((name for name in requested if not places_of(best.names, name)), requested[0])
    advice = suggestion(lacking, names)
    advice += " A column can also be given by its position, as '#2'."
    return ProblemError(printable(f"{origin}: there is no column {described(lacking)}. {advice}"))


def long_table(header: _Header, request: Request, beside: Sequence[int] = ()) -> Timed:
    """Read a table with time down the rows. The columns at the places `beside` follow those requested."""
    sheet, count = header.sheet, len(request.time)
    places = [
        *map(Table(sheet, header.names, {}, Reading()).place, [*request.time, *request.columns]),
        *beside,
    ]
    below = {number: cells for number, cells in sheet.rows.items() if number > header.row}
    sought = {key_of(value) for values in request.reading.where.values() for value in values}
    rows, warnings = _data_rows(below, places[:count], places[count:], sheet.title, sought)
    if not rows:
        raise ProblemError(f"{sheet.title}: there are no rows of data below the header. Check the file.")
    table = Table(sheet, header.names, rows, request.reading)
    table.warnings[:0] = warnings
    table.check(rows)

    def time_part(place: int) -> Column:
        # A year that heads its block may stand in a row that is not chosen.
        whole = table.column(place, rows)
        return replace(
            whole, cells=tuple(cell for cell in filled_down(whole.cells) if cell.row in table.rows)
        )

    times = joined([*map(time_part, places[:count])]) if count > 1 or beside else table.column(places[0])
    unit = text_of(cell_at(next(iter(below.values())), places[0]))
    if stated_unit(unit) and not (is_time(unit) or stated_unit(times.name)):
        times = replace(times, name=f"{times.name} ({unit.strip('()[]')})")
    rest = [place for place in range(len(header.names)) if place not in places]
    return Timed(table, times, [*map(table.column, places[count:])], lambda: [*map(table.column, rest)])


def is_footnote(cell: CellValue) -> bool:
    return bool(_FOOTNOTE.match(text_of(cell))) and not is_unknown(cell)


def cell_at(cells: Sequence[CellValue], place: int) -> CellValue:
    return cells[place] if place < len(cells) else ""


def is_time(cell: CellValue) -> bool:
    if isinstance(cell, datetime) or looks_like_number(cell):
        return True
    return looks_like_date(text_of(cell)) or numbered(text_of(cell)) is not None


def _data_rows(
    rows: Rows, times: Sequence[int], places: Sequence[int], origin: str, sought: set[str]
) -> tuple[Rows, list[str]]:
    """The rows with a time or a number, and warnings. Other faults are left to the readers of columns."""
    texts = {number: map(text_of, cells) for number, cells in rows.items()}
    labelled = [n for n in rows if any(SUMMARY.fullmatch(x) and key_of(x) not in sought for x in texts[n])]
    data_rows, warnings = {}, []
    summaries = set(labelled)
    for number, cells in rows.items():
        values = [cell_at(cells, place) for place in places]
        note = is_footnote(cells[0])
        # A year's total has the year, but no week.
        timed = all(is_time(cell_at(cells, place)) for place in times)
        numeric = any(looks_like_number(value) or is_formula(value) for value in values)
        # A spreadsheet's row of totals may add up the years as well.
        last_alone = labelled == [number] and not any(
            is_time(cell_at(later, times[0])) for n, later in rows.items() if n > number
        )
        if number in summaries and (not timed or (last_alone and SUMMARY.fullmatch(text_of(cells[0])))):
            warnings.append(f"{origin}: row {number} is a total or an average, and is left out.")
        elif timed or (numeric and not note):
            data_rows[number] = cells
        elif data_rows and not all(map(is_missing, values)) and not note:
            warnings.append(f"{origin}: row {number} has neither a time nor a number, and is left out.")
    return data_rows, warnings[:5]


def _check_split(sheet: Worksheet, names: Sequence[str], rows: Rows) -> None:
    width, separator, first = len(names), sheet.separator, min(rows)
    named = max((i + 1 for i, name in enumerate(names) if name), default=width)
    for number, cells in sheet.rows.items():
        # After a quotation mark that is not closed, a cell holds lines like rows of the table.
        lines = [line for cell in cells for line in text_of(cell).split("\n")[1:] if number >= first]
        if any(line.count(separator) >= width - 1 and re.search(r"\d", line) for line in lines):
            fault = "opens a quotation mark that it does not close. Close it."
            raise ProblemError(f"{sheet.origin}: row {number} {fault}")
        too_long = len(cells) > width and any(cell != "" for cell in cells[named:])
        if number in rows and (too_long or (separator == " " and len(cells) < width)):
            raise ProblemError(
                f"{sheet.origin}: row {number} has {len(cells)} cells where the header has {width}, so its "
                f"columns are in doubt. Put quotation marks round any cell that holds {separator!r}, as in "
                '"1,002", and write NA for a missing value.'
            )
