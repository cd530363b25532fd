"""A series or a target from a table: by its own column, or in the long layout by its own rows."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tbopt.common.arrays import Array, Indices
from tbopt.data.arrays import Wanted
from tbopt.data.groups import advice_on, filled_down, separating
from tbopt.data.options import Reading
from tbopt.data.table import Timed
from tbopt.data.timed import model_times, read_timed
from tbopt.data.timeline import Clock
from tbopt.errors import ProblemError
from tbopt.text.quoting import described


def read_series(
    path: Path, time: str | None, wanted: Wanted, labels: Sequence[str], reading: Reading, clock: Clock
) -> tuple[tuple[list[float], list[float]], list[str]]:
    """The times in order and the values at them, for the entry with these `labels`; and warnings."""
    try:
        timed, stamps = read_timed(path, time, [wanted.column or " ".join(labels) or wanted.name], reading)
        rows = _rows_of(timed, wanted, labels)
    except ProblemError as no_column_of_its_own:
        if wanted.column or not labels:
            raise
        try:
            timed, stamps = read_timed(path, time, [wanted.name], reading)
        except ProblemError:
            raise no_column_of_its_own from None
        if len(rows := _rows_of(timed, wanted, labels)) == len(timed.times.cells):
            raise
    table, (column,) = timed.table, timed.columns
    times, values = model_times(timed, stamps, clock), table.numbers(column)
    subject, known = f"{table.origin}: column {described(column.name)}", rows[~np.isnan(values[rows])]
    if not len(known):
        raise ProblemError(f"{subject} has no values{' for ' * bool(labels)}{', '.join(labels)}.")
    if gaps := len(rows) - len(known):
        table.warnings.append(f"{subject} lacks {gaps} of its values, and those rows are left out.")
    order = known[np.argsort(times[known], kind="stable")]
    _require_distinct(timed, times, order)
    return (times[order].tolist(), values[order].tolist()), table.warnings


def read_target(
    path: Path,
    given: Mapping[str, Any],
    wanted: Wanted,
    labels: Sequence[str],
    reading: Reading,
    clock: Clock,
) -> tuple[dict[str, Any], list[str]]:
    """The lists that a target's table stands for, in order of time; and warnings."""
    headings = {"values": wanted.column or " ".join(labels) or wanted.name}
    headings |= {key: given[key] for key in ("low", "high", "sd") if isinstance(given.get(key), str)}
    timed, stamps = read_timed(path, given.get("time"), list(headings.values()), reading)
    table, rows = timed.table, _rows_of(timed, wanted, labels)
    if labels and wanted.column and len(rows) == len(timed.times.cells) and wanted.count > 1:
        raise ProblemError(
            f"{table.origin}: no column tells the {wanted.axes[0].name} apart. Name it with --index."
        )
    line = clock.in_model_time(timed.times, stamps, doubt=reading.dates is None)
    rows = rows[~np.isnan(table.numbers(timed.columns[0])[rows])]
    rows = rows[np.argsort(line.time[rows], kind="stable")]
    if not len(rows):
        raise ProblemError(f"{table.origin}: column {described(timed.columns[0].name)} has no values.")
    _require_distinct(timed, line.time, rows)
    needed = "each value needs its range or its sd. Leave that time out with --where"
    lists: dict[str, Any] = {"times": line.time[rows].tolist()}
    for key, column in zip(headings, timed.columns, strict=True):
        lists[key] = table.numbers(column.at(rows), needed=needed).tolist()
    if clock.counts is not None:
        lists["period"] = (line.end - line.start)[rows].tolist()
        lists["counts"] = "starting" if line.start[0] == line.time[0] else "ending"
    return lists, list(dict.fromkeys([*table.warnings, *line.warnings]))


def _require_distinct(timed: Timed, times: Array, order: Indices) -> None:
    """Refuse rows, in `order` of time, that have the same time."""
    if len(repeats := order[1:][np.diff(times[order]) == 0]):
        rows = np.sort(order)
        advice = advice_on(separating(times[rows].tolist(), [other.at(rows) for other in timed.others()]))
        raise timed.times.error(timed.times.cells[repeats[0]], f"comes twice. {advice}")


def _rows_of(timed: Timed, wanted: Wanted, labels: Sequence[str]) -> Indices:
    """The entry's rows, by the columns that are named after its strata or that `index` names."""
    rows, table = np.arange(len(timed.times.cells)), timed.table
    columns = [table.column(table.place(name)) for name in wanted.index] or timed.others()
    for axis, label in zip(wanted.axes, labels, strict=True):
        for column in columns:
            cells = [cell.value for cell in filled_down(column.cells)]
            if (wanted.index or axis.named_by(column.name)) and axis.share_in(cells):
                rows = np.array([row for row in rows if axis.place(cells[row]) == axis.place(label)], int)
                columns.remove(column)
                break
    return rows
