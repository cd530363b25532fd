"""Finding the wanted columns in a sheet, and telling rows of data from titles, totals and footnotes."""

import re
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise

from tbopt.data.dates import looks_like_date, numbered
from tbopt.data.groups import Where, chosen_rows, filled_down
from tbopt.data.numbers import decimal_marks, is_missing, is_unknown, looks_like_number
from tbopt.data.sheets import Cell, CellValue, Column, Worksheet, is_formula, key_of, text_of
from tbopt.data.stamps import joined
from tbopt.errors import ProblemError
from tbopt.text.quoting import described, printable
from tbopt.text.suggestions import listing, suggestion

# Only this many rows are searched for the header and for decimal marks, so that long files stay quick.
HEADER_WITHIN = 200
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


@dataclass(frozen=True)
class DataTable:
    """The requested columns, the time first, with the same rows in each."""

    origin: str
    columns: tuple[Column, ...]
    separator: str
    decimal_marks: frozenset[str]
    """The marks that some cell of the table, wanted or not, can only have as its decimal mark."""
    warnings: tuple[str, ...]
    others: Callable[[], list[Column]] = list
    """Gives the columns that were not asked for."""


@dataclass(frozen=True)
class Request:
    """The names that the user gave. `time` has several where they are joined, and none for headings."""

    time: Sequence[str]
    columns: Sequence[str]
    where: Where

    @property
    def names(self) -> list[str]:
        return [*self.time, *self.columns, *self.where]


@dataclass(frozen=True)
class _Header:
    sheet: Worksheet
    # The number of its last row, or -1 where columns are chosen by position and so need none.
    row: int
    names: Sequence[str]


def find_table(sheets: Iterable[Worksheet], names: Sequence[str]) -> DataTable:
    """The columns named in `names`, the time first, from the sheet whose header has them all."""
    request, seen = Request(names[:1], names[1:], {}), list[Worksheet]()
    if table := table_from(sheets, [request], table_in, seen):
        return table
    raise no_header(seen, request)


def table_from(
    sheets: Iterable[Worksheet],
    requests: Sequence[Request],
    layout: Callable[[Worksheet, Request], Callable[[], DataTable] | None],
    seen: list[Worksheet],
) -> DataTable | None:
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


def table_in(sheet: Worksheet, request: Request) -> Callable[[], DataTable] | None:
    """If the sheet's header has all the names, a function that reads the table, with time down the rows."""
    header = _find_header(sheet, request.names) if request.time else None
    return None if header is None else lambda: _table(header, request)


def _places(names: Sequence[str], name: str) -> list[int]:
    """The positions of the columns that `name` means, exactly, as #2, or else whatever the case."""
    exact = [i for i, heading in enumerate(names) if heading == name.strip()]
    if not exact and (position := _POSITION.fullmatch(name)):
        return [int(position[1]) - 1] if int(position[1]) <= len(names) else []
    key = key_of(name)
    return exact or [i for i, heading in enumerate(names) if heading and key_of(heading) == key]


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


def _find_header(sheet: Worksheet, requested: Sequence[str]) -> _Header | None:
    for header in _headers(sheet):
        if all(_places(header.names, name) for name in requested):
            if not all(_POSITION.fullmatch(name) for name in requested):
                return header
            if is_time(header.names[_places(header.names, requested[0])[0]]):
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
        matches = sum(bool(_places(header.names, name)) for name in requested if request.time)
        return matches, header.sheet.separator != " " and words > 1, words

    best = max(headers, key=likeness)
    names = [name[:40] for name in best.names if name]
    if not request.time:
        fault = "no row of headings holds dates, so give --time with the column of times."
        return ProblemError(printable(f"{origin}: {fault} {suggestion('', names)}"))
    lacking = next((name for name in requested if not _places(best.names, name)), requested[0])
    advice = suggestion(lacking, names)
    advice += " A column can also be given by its position, as '#2'."
    return ProblemError(printable(f"{origin}: there is no column {described(lacking)}. {advice}"))


def _place_of(names: Sequence[str], name: str, origin: str) -> int:
    if not (places := _places(names, name)):
        advice = suggestion(name, [heading[:40] for heading in names if heading and not is_time(heading)])
        raise ProblemError(printable(f"{origin}: there is no column {described(name)}. {advice}"))
    first, *duplicates = places
    if duplicates:
        raise ProblemError(
            f"{origin}: columns {first + 1} and {duplicates[0] + 1} are both called {described(name)}. "
            f"Choose by position, as '#{first + 1}' or '#{duplicates[0] + 1}'."
        )
    return first


def column_of(origin: str, names: Sequence[str], rows: Rows, place: int) -> Column:
    cells = tuple(Cell(number, cell_at(cells, place)) for number, cells in rows.items())
    return Column(origin, names[place] or f"#{place + 1}", cells)


def rows_where(origin: str, names: Sequence[str], rows: Rows, where: Where) -> tuple[Rows, list[str]]:
    """The rows that meet the conditions of --where, and warnings."""
    if not (where and rows):
        return rows, []
    columns = [column_of(origin, names, rows, _place_of(names, name, origin)) for name in where]
    chosen, warnings = chosen_rows(list(zip(columns, where.values(), strict=True)))
    return {number: cells for number, cells in rows.items() if number in chosen}, warnings


def hidden_warnings(origin: str, kind: str, numbers: Set[int]) -> list[str]:
    if not numbers:
        return []
    return [
        f"{origin}: these {kind} are hidden or filtered out in the workbook, but are read like the rest: "
        f"{listing(map(str, sorted(numbers)))}. Delete them if they do not belong, or choose with --where."
    ]


def _table(header: _Header, request: Request) -> DataTable:
    sheet, origin, count = header.sheet, header.sheet.title, len(request.time)
    places = [_place_of(header.names, name, origin) for name in [*request.time, *request.columns]]
    below = {number: cells for number, cells in sheet.rows.items() if number > header.row}
    rows, warnings = _data_rows(below, places[:count], places[count:], origin)
    if sheet.separator:
        check_split(sheet.separator, header.names, below, rows, origin)
    if not rows:
        raise ProblemError(f"{origin}: there are no rows of data below the header. Check the file.")
    chosen, notes = rows_where(origin, header.names, rows, request.where)

    def column(place: int) -> Column:
        return column_of(origin, header.names, chosen, place)

    def time_part(place: int) -> Column:
        # A year that heads its block may stand in a row that is not chosen.
        all_rows = column_of(origin, header.names, rows, place)
        return replace(
            all_rows, cells=tuple(cell for cell in filled_down(all_rows.cells) if cell.row in chosen)
        )

    times = joined([*map(time_part, places[:count])]) if count > 1 else column(places[0])
    warnings += notes + hidden_warnings(origin, "rows", sheet.hidden.rows & chosen.keys())
    return DataTable(
        origin,
        (times, *map(column, places[count:])),
        sheet.separator,
        decimal_marks_in(rows),
        tuple(warnings),
        lambda: [column(place) for place in range(len(header.names)) if place not in places],
    )


def decimal_marks_in(rows: Rows) -> frozenset[str]:
    return decimal_marks(cell for cells in list(rows.values())[:HEADER_WITHIN] for cell in cells)


def cell_at(cells: Sequence[CellValue], place: int) -> CellValue:
    return cells[place] if place < len(cells) else ""


def is_time(cell: CellValue) -> bool:
    if isinstance(cell, datetime) or looks_like_number(cell):
        return True
    return looks_like_date(text_of(cell)) or numbered(text_of(cell)) is not None


def _data_rows(
    rows: Rows, times: Sequence[int], places: Sequence[int], origin: str
) -> tuple[Rows, list[str]]:
    """The rows with a time or a number, and warnings. Other faults are left to the readers of columns."""
    labelled = [n for n, cells in rows.items() if any(SUMMARY.fullmatch(text_of(cell)) for cell in cells)]
    data_rows, warnings = {}, []
    summaries = set(labelled)
    for number, cells in rows.items():
        values = [cell_at(cells, place) for place in places]
        note = _FOOTNOTE.match(text_of(cells[0])) and not is_unknown(cells[0])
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


def check_split(separator: str, names: Sequence[str], below: Rows, rows: Rows, origin: str) -> None:
    """Refuse rows whose cells may have moved into other columns."""
    width, named = len(names), max(i for i, name in enumerate(names) if name) + 1
    for number, cells in below.items():
        if any(isinstance(cell, str) and _swallows_rows(cell, separator, width) for cell in cells):
            raise ProblemError(
                f"{origin}: row {number} opens a quotation mark that it does not close. Close it."
            )
    for number, cells in rows.items():
        too_long = len(cells) > width and any(cell != "" for cell in cells[named:])
        if too_long or (separator == " " and len(cells) < width):
            raise ProblemError(
                f"{origin}: row {number} has {len(cells)} cells where the header has {width}, so its columns "
                f"are in doubt. Put quotation marks round any cell that holds {separator!r}, as in "
                '"1,002", and write NA for a missing value.'
            )


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a cell holds lines like rows of the table, as after a quotation mark that is not closed."""
    return any(line.count(separator) >= width - 1 and re.search(r"\d", line) for line in cell.split("\n")[1:])
