"""Tables of values in time, in whichever layout: data to fit, series and policies."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from tbopt.common.arrays import Array
from tbopt.data.options import Reading
from tbopt.data.sheets import Worksheet, sheets_of
from tbopt.data.stamps import Stamps, read_stamps
from tbopt.data.table import Request, Timed, is_time, no_header, table_from, table_in
from tbopt.data.timeline import Clock
from tbopt.data.wide import headings_of, no_label, periods_table_in, wide_table_in
from tbopt.errors import ProblemError
from tbopt.text.encodings import encoding_advice


def read_timed(
    source: Any,
    time: str | Sequence[str] | None,
    columns: Sequence[str],
    reading: Reading,
    narrowed: Callable[[Timed], Timed] = lambda timed: timed,
) -> tuple[Timed, Stamps]:
    """The named columns, and their times. `time` is a column, several to join, or None for the headings."""
    names = [] if time is None else [time] if isinstance(time, str) else list(time)
    # A column's own name may hold a comma.
    split = [part.strip() for name in names for part in name.split(",") if part.strip()]
    requests = [Request(parts, columns, reading) for parts in ([names] if split == names else [names, split])]

    def read(encoding: str | None) -> tuple[Timed, Stamps]:
        timed = narrowed(_find_table(sheets_of(source, replace(reading, encoding=encoding)), requests))
        return timed, read_stamps(timed.times, reading.dates, lambda: timed.table.numbers(timed.times))

    try:
        return read(reading.encoding)
    except ProblemError as error:
        sought = [*requests[-1].names, *(value for values in reading.where.values() for value in values)]
        if isinstance(source, str | PathLike) and (
            advice := encoding_advice(source, reading.encoding, sought, read)
        ):
            raise ProblemError(f"{error} {advice}") from None
        raise


def model_times(timed: Timed, stamps: Stamps, clock: Clock) -> Array:
    """The rows' times as the problem counts them."""
    line = clock.in_model_time(timed.times, stamps, doubt=timed.table.reading.dates is None)
    timed.table.warnings += line.warnings
    return line.time


def _find_table(sheets: Iterable[Worksheet], requests: Sequence[Request]) -> Timed:
    """Find the table with time down the rows, or else across the columns."""
    seen: list[Worksheet] = []
    timed = table_from(sheets, requests, table_in, seen)
    for layout in (periods_table_in, wide_table_in):
        timed = timed or table_from(seen, requests, layout, [])
    if timed:
        return timed
    # Split at spaces, many a title looks like a row of times.
    likely = [sheet for sheet in seen if sheet.separator != " " or len(seen) == 1]
    headings = next(filter(None, map(headings_of, likely)), None)
    # Nor is a file of bare numbers a table with headings.
    if headings and any(
        not is_time(headings.names[place]) for place in headings.labels if headings.names[place]
    ):
        raise no_label(headings, requests[-1])
    raise no_header(seen, requests[-1])
