"""The rows of a table that are fitted, in order of time from the start of the run."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbopt.common.arrays import Array, Indices
from tbopt.data.dates import stated_unit
from tbopt.data.groups import advice_on, separating
from tbopt.data.options import Reading
from tbopt.data.sheets import Column, holds_years
from tbopt.data.table import Timed
from tbopt.data.timed import read_timed
from tbopt.data.timeline import Clock, Timeline
from tbopt.errors import ProblemError
from tbopt.text.quoting import described, printable
from tbopt.text.suggestions import listing

# As a share of the latest time. A row that begins less than this before the origin begins at it.
_AT_ORIGIN = 1e-9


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


def _on_repeats(timed: Timed, times: Array, used: Indices) -> str:
    """Advice on rows with the same time, which names the columns that tell them apart."""
    rows = sorted(used)
    unrequested = [column.at(rows) for column in timed.others()]
    columns = separating(times[rows].tolist(), unrequested)
    time = timed.times.name
    if stated_unit(time) in ("week", "month", "quarter") and (years := list(filter(holds_years, columns))):
        joint = shlex.quote(f"{years[0].name},{time}")
        return printable(
            f"They differ in column {described(years[0].name)}: join the two, with --time {joint}."
        )
    return advice_on(columns)


def read_data(
    source: Any, time: str | Sequence[str] | None, columns: Sequence[str], clock: Clock, reading: Reading
) -> Data:
    """The named columns of `source`, without the rows that are empty or before the origin."""
    timed, stamps = read_timed(source, time, columns, reading)
    table, times, observed = timed.table, timed.times, timed.columns
    line = clock.timeline(times, stamps, doubt=reading.dates is None)
    values = np.column_stack([table.numbers(column) for column in observed])
    warnings = [*table.warnings, *line.warnings]

    rows = np.array([cell.place or cell.row for cell in times.cells])
    kind, on_repeats = "columns" if times.cells[0].place else "rows", ""
    used = ~np.isnan(values).all(axis=1)
    early = used & (line.start < -_AT_ORIGIN * np.abs(line.end).max())
    origin = "the origin" if clock.origin is not None else f"the start_time of {clock.start_time:g}"
    origin = f"the history, at {clock.start_time - clock.history:g}" if clock.history else origin
    if clock.origin is None and early.any() and not (used & ~early).any():
        raise ProblemError(
            f"{table.origin}: all {kind} begin before {origin}. Make that earlier in the problem, or give "
            "--origin with the time in the data at which the run starts."
        )
    if early.any():
        warnings.append(
            f"{table.origin}: these {kind} begin before {origin}, and are left out: "
            f"{listing(map(str, dict.fromkeys(rows[early])))}."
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
            on_repeats = _on_repeats(timed, line.time, present)
            warnings.append(
                f"{table.origin}: {kind} {first} and {second} have the same time, and are fitted as repeated "
                f"measurements. {on_repeats}"
            )
        if len(present) > 1 and not readings[present].any():
            warnings.append(f"{table.origin}: column {described(column.name)} holds nothing but zeros.")
    at, start, end = np.maximum([line.time, line.start, line.end], 0.0)[:, order]
    timeline = Timeline(at, start, end, line.origin, scale=line.scale)
    names = tuple(column.name for column in observed)
    sources = tuple(column.at(order) for column in observed)
    notes = tuple(dict.fromkeys(warnings))
    return Data(timeline, times.name, values[order], names, notes, sources, bool(early.any()), on_repeats)
