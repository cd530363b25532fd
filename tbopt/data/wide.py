"""Tables with the times as headings, in which a row's label names it as a column."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from tbopt.data.dates import period_in, stated_unit
from tbopt.data.groups import advice_on, filled_down, matching, separating
from tbopt.data.numbers import is_missing, looks_like_number, readings
from tbopt.data.options import Reading
from tbopt.data.sheets import (
    HEADER_WITHIN,
    Cell,
    CellValue,
    Column,
    Worksheet,
    holds_years,
    is_formula,
    key_of,
    text_of,
)
from tbopt.data.stamps import joined
from tbopt.data.table import SUMMARY, Request, Rows, Table, Timed, cell_at, find_header, is_time, long_table
from tbopt.errors import ProblemError
from tbopt.text.quoting import described, printable
from tbopt.text.suggestions import suggestion


@dataclass(frozen=True)
class Headings:
    """A row of times as headings. `parts` is that row, after a row of years if there is one above it."""

    sheet: Worksheet
    row: int
    names: Sequence[str]
    parts: Sequence[Column]

    @property
    def labels(self) -> list[int]:
        """The columns that are not times, from 0."""
        times = {cell.place - 1 for cell in self.parts[-1].cells}
        return [place for place in range(len(self.names)) if place not in times]

    @property
    def below(self) -> Rows:
        return {number: cells for number, cells in self.sheet.rows.items() if number > self.row}

    def label_columns(self, rows: Iterable[int]) -> list[Column]:
        table = Table(replace(self.sheet, cut=False), self.names, {}, Reading())
        return [table.column(place, rows) for place in self.labels]


def headings_of(sheet: Worksheet) -> Headings | None:
    """The first row that is mostly times. A row of data is not one, since a full row comes before it."""
    widest, years = 0, None
    rows = list(sheet.rows.items())[:HEADER_WITHIN]
    for (number, cells), (_, following) in pairwise([*rows, (0, [])]):
        filled = sum(cell != "" for cell in cells)
        times = _times(sheet, number, cells)
        if times and years and stated_unit(times.name) != "year" and not holds_years(times):
            above = [cell_at(years, cell.place - 1) for cell in times.cells]
            spread = filled_down([replace(c, value=v) for c, v in zip(times.cells, above, strict=True)])
            if holds_years(upper := Column(sheet.title, "year", spread)):
                return _headings(sheet, number, [upper, times])
        over_times = sum(cell != "" for cell in following) > filled
        if times and filled > widest and _is_sequence(times, over_times=over_times):
            return _headings(sheet, number, [times])
        years = cells if filled > widest else None
        widest = max(widest, filled)
    return None


def _headings(sheet: Worksheet, row: int, parts: Sequence[Column]) -> Headings:
    return Headings(sheet, row, [text_of(cell) for cell in sheet.rows[row]], parts)


def _times(sheet: Worksheet, row: int, cells: Sequence[CellValue]) -> Column | None:
    """A row's times as a column, or None if too few of its cells are times."""
    # The World Bank writes 2000 [YR2000].
    cells = [re.sub(r" \[YR\d{4}\]$", "", cell) if isinstance(cell, str) else cell for cell in cells]
    places = [place for place, cell in enumerate(cells) if is_time(cell) or is_formula(cell)]
    if len(places) < 2 or 2 * len(places) <= places[-1] - places[0] + 1 or len(places) == len(cells):
        return None
    # A mistyped date among the others is kept, to be named by the reader of times.
    span = [p for p in range(places[0], places[-1] + 1) if not SUMMARY.fullmatch(text_of(cells[p]))]
    heading_before = text_of(cells[places[0] - 1]) if places[0] else ""
    # The heading before the times may name them, as "week" does, or only the rows, as "region" and "year" do.
    name = heading_before if stated_unit(heading_before) not in (None, "year") else "time"
    return Column(sheet.title, name, tuple(Cell(row, cells[p], p + 1) for p in span if cells[p] != ""))


def _is_sequence(times: Column, *, over_times: bool) -> bool:
    """Whether these could be times: no two alike. Years with gaps between them head a row of weeks."""
    values = [cell.value for cell in times.cells]
    if not all(map(looks_like_number, values)):
        return 2 * sum(map(looks_like_number, values)) < len(values)
    numbers = [next(iter(readings(value).values())) for value in values]
    spanned = holds_years(times) and times.cells[-1].place - times.cells[0].place >= len(values)
    return len(set(numbers)) == len(numbers) and not (spanned and over_times)


def wide_table_in(sheet: Worksheet, request: Request) -> Callable[[], Timed] | None:
    """If the sheet has times as headings, and a row with each wanted label, a function that reads it."""
    headings = headings_of(sheet)
    if headings is None or not _answers_to(headings, request.time):
        return None
    cells = [cell for column in headings.label_columns(headings.below) for cell in column.cells]
    return (lambda: _table(headings, request)) if all(matching(cells, n) for n in request.columns) else None


def _answers_to(headings: Headings, time: Sequence[str]) -> bool:
    """Whether --time is left out, or is the label of the row of times."""
    labels = {key_of(headings.names[place]) for place in headings.labels}
    return all(key_of(name) in labels | {part.name for part in headings.parts} for name in time)


def no_label(headings: Headings, request: Request) -> ProblemError:
    origin = headings.sheet.title
    if not _answers_to(headings, request.time):
        return ProblemError(
            f"{origin}: there is no column {described(','.join(request.time))}. The times are the headings "
            f"in row {headings.row}, so leave out --time, and observe a row by its label."
        )
    return _no_row(origin, headings.label_columns(headings.below), request.columns)


def _no_row(origin: str, labels: Sequence[Column], requested: Sequence[str], among: str = "") -> ProblemError:
    cells = [cell for column in labels for cell in column.cells]
    name = next((name for name in requested if not matching(cells, name)), requested[0])
    choices = [
        " ".join(text_of(cell.value)[:40].split())
        for cell in cells
        if cell.value != "" and not is_time(cell.value)
    ]
    fault = f"the times are headings, and no row{among} has the label {described(name)}."
    return ProblemError(printable(f"{origin}: {fault} {suggestion(name, dict.fromkeys(choices))}"))


def _table(headings: Headings, request: Request) -> Timed:
    table = Table(headings.sheet, headings.names, headings.below, request.reading)
    origin, rows, times = table.origin, table.rows, joined(headings.parts)
    labels, columns = headings.label_columns(rows), []
    for name in request.columns:
        labelled = {cell.row: rows[cell.row] for column in labels for cell in matching(column.cells, name)}
        if not labelled:
            raise _no_row(origin, labels, [name], " that --where leaves")
        (number, cells), *repeats = labelled.items()
        if repeats:
            advice = advice_on(separating([name] * len(labelled), headings.label_columns(labelled)))
            fault = f"rows {number} and {repeats[0][0]} both have the label {described(name)}."
            raise ProblemError(f"{origin}: {fault} {advice}")
        table.check(labelled, (time.place for time in times.cells))
        values = tuple(Cell(number, cell_at(cells, time.place - 1), time.place) for time in times.cells)
        columns.append(Column(origin, name, values))
    of_row = headings.label_columns([cell.row for column in columns[:1] for cell in column.cells])
    return Timed(table, times, columns, lambda: of_row)


def periods_table_in(sheet: Worksheet, request: Request) -> Callable[[], Timed] | None:
    """For "months", "quarters" or "weeks", a function that reads a column for each, and a row a year."""
    unit, *others = {key_of(name).removesuffix("s") for name in request.columns} or {""}
    by_year = replace(request, columns=[])
    header = find_header(sheet, by_year.names) if len(request.time) == 1 and not others else None
    periods = {i: period_in(name, unit) for i, name in enumerate(header.names if header else [])}
    places = [place for place, number in periods.items() if number]
    if header is None or len(places) < 2:
        return None

    def read() -> Timed:
        yearly = long_table(header, by_year, places)
        if (numbers := [periods[place] or 0 for place in places]) != sorted(numbers):
            advice = "are out of order, and are all taken to lie in their row's year."
            yearly.table.warnings.append(f"{sheet.title}: the columns of {unit}s {advice}")
        # Most years have no week 53.
        cells = [
            (row, replace(cell, place=place + 1), Cell(cell.row, str(number)))
            for place, number, column in zip(places, numbers, yearly.columns, strict=True)
            for row, cell in enumerate(column.cells)
            if not (number == 53 and is_missing(cell.value))
        ]
        rows, values, parts = zip(*cells, strict=True)
        times = joined([yearly.times.at(rows), Column(sheet.title, unit, parts)])
        columns = [Column(sheet.title, name, values) for name in request.columns]
        return Timed(yearly.table, times, columns, lambda: [column.at(rows) for column in yearly.others()])

    return read
