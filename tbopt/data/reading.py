"""From a file or a DataFrame to rows of numbers in the model's time."""

import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tbopt.common.arrays import Array, Indices
from tbopt.data.dates import stated_unit
from tbopt.data.groups import Where, advice_on, separating
from tbopt.data.numbers import read_numbers
from tbopt.data.sheets import ENCODINGS, Column, Worksheet, holds_years, key_of, other_encodings, sheets_of
from tbopt.data.stamps import read_stamps
from tbopt.data.table import DataTable, Request, is_time, no_header, table_from, table_in
from tbopt.data.timeline import Clock, Timeline
from tbopt.data.wide import headings_of, no_label, wide_table_in
from tbopt.errors import ProblemError
from tbopt.text.quoting import described, printable
from tbopt.text.suggestions import listing

# As a share of the latest time. A row that begins less than this before the origin begins at it.
_AT_ORIGIN = 1e-9
_ENCODINGS_SHOWN = 6


@dataclass(frozen=True, eq=False)
class Data:
    """Rows in order of time. `values` is (rows, columns), with NaN where one is missing."""

    timeline: Timeline
    time_column: str
    values: Array
    columns: tuple[str, ...]
    warnings: tuple[str, ...]
    sources: tuple[Column, ...]
    """The cells that `values` came from, in the same order."""
    cut: bool
    """Whether rows before the origin were left out."""
    on_repeats: str
    """What to do about rows with the same time, if there are any."""


def read_data(
    source: Any,
    time: str | Sequence[str] | None,
    columns: Sequence[str],
    clock: Clock,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    where: Where | None = None,
) -> Data:
    """The named columns of `source`, with the rows that have a value in any of them.

    `time` is a column, or several to join, or None where the times are the headings.
    """
    names = [] if time is None else [time] if isinstance(time, str) else list(time)
    # A column's own name may hold a comma.
    split = [part.strip() for name in names for part in name.split(",") if part.strip()]
    time_columns = [names] if split == names else [names, split]
    requests = [Request(parts, columns, where or {}) for parts in time_columns]

    def read(encoding: str | None) -> Data:
        table = _find_table(sheets_of(source, sheet=sheet, encoding=encoding), requests)
        return _data(table, clock, decimal, dates)

    try:
        return read(encoding)
    except ProblemError as error:
        sought = [*requests[-1].names, *(value for values in (where or {}).values() for value in values)]
        if advice := _encoding_advice(source, encoding, sought, read):
            raise ProblemError(f"{error} {advice}") from None
        raise


def _find_table(sheets: Iterable[Worksheet], requests: Sequence[Request]) -> DataTable:
    """Find the table with time down the rows, or else across the columns."""
    seen: list[Worksheet] = []
    if table := table_from(sheets, requests, table_in, seen) or table_from(seen, requests, wide_table_in, []):
        return table
    # Split at spaces, many a title looks like a row of times.
    likely = [sheet for sheet in seen if sheet.separator != " " or len(seen) == 1]
    headings = next(filter(None, map(headings_of, likely)), None)
    # Nor is a file of bare numbers a table with headings.
    if headings and any(
        not is_time(headings.names[place]) for place in headings.labels if headings.names[place]
    ):
        raise no_label(headings, requests[-1])
    raise no_header(seen, requests[-1])


def _encoding_advice(
    source: Any, stated: str | None, sought: Sequence[str], read: Callable[[str], Data]
) -> str:
    """For a file that is not Unicode, an encoding that reads it, or else those that could be its own."""
    texts = other_encodings(source)
    foreign = [key_of(name) for name in sought if not name.isascii()]
    for encoding, text in texts.items():
        # Where all that is wanted is ASCII, only dates such as 2020年1月 can depend on the encoding.
        if all(name in key_of(text) for name in foreign) if foreign else re.search(r"\d[年년]", text):
            with suppress(ProblemError):
                read(encoding)
                return f"The file seems to be {ENCODINGS[encoding]} text: give --encoding {encoding}."
    if stated or not texts:
        return ""
    choices = ", ".join(
        f"{encoding} for {ENCODINGS[encoding]}" for encoding in list(texts)[:_ENCODINGS_SHOWN]
    )
    return f"The file is not UTF-8. If its text looks garbled, give --encoding, such as {choices}."


def _on_repeats(table: DataTable, times: Array, used: Indices) -> str:
    """Advice on rows with the same time, which names the columns that tell them apart."""
    rows = sorted(used)
    unrequested = [replace(column, cells=tuple(column.cells[i] for i in rows)) for column in table.others()]
    columns = separating(times[rows].tolist(), unrequested)
    time = table.columns[0].name
    if stated_unit(time) in ("week", "month", "quarter") and (years := list(filter(holds_years, columns))):
        joint = shlex.quote(f"{years[0].name},{time}")
        return printable(
            f"They differ in column {described(years[0].name)}: join the two, with --time {joint}."
        )
    return advice_on(columns)


def _data(table: DataTable, clock: Clock, decimal: str | None, dates: str | None) -> Data:
    """Turn a table's cells into numbers and times, and drop the rows that are empty or before the origin."""
    warnings = list(table.warnings)

    def numbers(column: Column) -> Array:
        values, column_warnings = read_numbers(
            column, decimal=decimal, separator=table.separator, elsewhere=table.decimal_marks
        )
        warnings.extend(column_warnings)
        return values

    times, *observed = table.columns
    line = clock.timeline(times, read_stamps(times, dates, lambda: numbers(times)), doubt=dates is None)
    values = np.column_stack([numbers(column) for column in observed])
    warnings += line.warnings

    rows = np.array([cell.place or cell.row for cell in times.cells])
    kind, on_repeats = "columns" if times.cells[0].place else "rows", ""
    used = ~np.isnan(values).all(axis=1)
    early = used & (line.start < -_AT_ORIGIN * np.abs(line.end).max())
    origin = "the origin" if clock.origin is not None else f"the start_time of {clock.start_time:g}"
    if clock.origin is None and early.any() and not (used & ~early).any():
        raise ProblemError(
            f"{table.origin}: all {kind} begin before {origin}. Make that earlier in the problem, or give "
            "--origin with the time in the data at which the run starts."
        )
    if early.any():
        warnings.append(
            f"{table.origin}: these {kind} begin before {origin}, and are left out: "
            f"{listing(map(str, rows[early]))}."
        )
    order = np.flatnonzero(used & ~early)
    order = order[np.argsort(line.time[order], kind="stable")]
    for column, readings in zip(observed, values.T, strict=True):
        present = order[~np.isnan(readings[order])]
        if not len(present):
            remedy = (
                "from the origin on. Give an earlier --origin" if early.any() else "in it. Choose another"
            )
            raise ProblemError(f"{table.origin}: column {described(column.name)} has no values {remedy}.")
        if len(repeats := np.flatnonzero(np.diff(line.time[present]) == 0)):
            first, second = rows[present[repeats[0] : repeats[0] + 2]]
            on_repeats = _on_repeats(table, line.time, present)
            warnings.append(
                f"{table.origin}: {kind} {first} and {second} have the same time, and are fitted as repeated "
                f"measurements. {on_repeats}"
            )
        if len(present) > 1 and not readings[present].any():
            warnings.append(f"{table.origin}: column {described(column.name)} holds nothing but zeros.")
    at, start, end = np.maximum([line.time, line.start, line.end], 0.0)[:, order]
    timeline = Timeline(at, start, end, line.origin, scale=line.scale)
    names = tuple(column.name for column in observed)
    sources = tuple(replace(column, cells=tuple(column.cells[i] for i in order)) for column in observed)
    notes = tuple(dict.fromkeys(warnings))
    return Data(timeline, times.name, values[order], names, notes, sources, bool(early.any()), on_repeats)
