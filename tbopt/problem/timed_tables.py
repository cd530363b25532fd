"""A series or a target from a table: by its own column, or in the long layout by its own rows."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tbopt.common.arrays import Array, Indices
from tbopt.data.groups import advice_on, filled_down, separating
from tbopt.data.labels import OF_ROWS
from tbopt.data.options import Reading
from tbopt.data.sheets import key_of
from tbopt.data.stamps import Numbers, Stamps
from tbopt.data.table import Timed
from tbopt.data.timed import model_times, read_timed
from tbopt.data.timeline import Clock
from tbopt.errors import ProblemError
from tbopt.problem.array_tables import Wanted
from tbopt.text.quoting import described


def read_series(
    path: Path, time: str | None, wanted: Wanted, labels: Sequence[str], reading: Reading, clock: Clock
) -> tuple[tuple[list[float], list[float]], list[str]]:
    """The times in order and the values at them, for the entry with these `labels`; and warnings."""
    timed, stamps = _entry(path, time, [], wanted, labels, reading)
    table, (column,) = timed.table, timed.columns
    times, values = model_times(timed, stamps, clock), table.numbers(column)
    subject, known = f"{table.origin}: column {described(column.name)}", np.flatnonzero(~np.isnan(values))
    if not len(known):
        raise ProblemError(f"{subject} has no values.")
    if gaps := len(values) - len(known):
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
    ranges = {key: given[key] for key in ("low", "high", "sd") if isinstance(given.get(key), str)}
    timed, stamps = _entry(path, given.get("time"), list(ranges.values()), wanted, labels, reading)
    table = timed.table
    line = clock.in_model_time(timed.times, stamps, doubt=reading.dates is None)
    rows = np.flatnonzero(~np.isnan(table.numbers(timed.columns[0])))
    rows = rows[np.argsort(line.time[rows], kind="stable")]
    if not len(rows):
        raise ProblemError(f"{table.origin}: column {described(timed.columns[0].name)} has no values.")
    _require_distinct(timed, line.time, rows)
    if gaps := len(line.time) - len(rows):
        table.warnings.append(f"{table.origin}: the target lacks {gaps} of its values, which are left out.")
    # A few years that are chosen from a yearly table are further apart than their periods are long.
    chosen = any(key_of(name) == key_of(timed.times.name) for name in reading.where)
    if clock.counts is not None and clock.period is None and (chosen or isinstance(stamps, Numbers)):
        raise ProblemError("an integral needs the length of its period, as in period = 1.")
    needed = "each value needs its range or its sd. Leave that time out with --where"
    lists: dict[str, Any] = {"times": line.time[rows].tolist()}
    for key, column in zip(["values", *ranges], timed.columns, strict=True):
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


def _entry(
    path: Path, time: str | None, further: list[str], wanted: Wanted, labels: Sequence[str], reading: Reading
) -> tuple[Timed, Stamps]:
    """The column of the entry's labels, or else its rows of the column that all entries share."""

    def read(column: str, *, shared: bool) -> tuple[Timed, Stamps]:
        return read_timed(path, time, [column, *further], reading, partial(_own_rows, wanted, labels, shared))

    try:
        return read(wanted.column or " ".join(labels) or wanted.name, shared=False)
    except ProblemError as no_column_of_its_own:
        if wanted.column or not labels:
            raise
        try:
            return read(wanted.name, shared=True)
        except ProblemError:
            raise no_column_of_its_own from None


def _own_rows(wanted: Wanted, labels: Sequence[str], shared: bool, timed: Timed) -> Timed:
    """Keep the entry's rows, by the columns that are named after its strata or that `index` names."""
    rows, table, others = list(range(len(timed.times.cells))), timed.table, timed.others()
    named = [table.names[table.place(name)] for name in wanted.index]
    columns = [column for name in named for column in others if column.name == name]
    columns = columns or sorted(others, key=lambda column: not OF_ROWS.search(column.name))
    for axis, label in zip(wanted.axes, labels, strict=True):
        candidates = [column for column in columns if named or axis.named_by(column.name)]
        if column := next((c for c in candidates if axis.share_in(cell.value for cell in c.cells)), None):
            columns.remove(column)
            cells = filled_down(column.cells)
            if not (rows := [row for row in rows if axis.place(cells[row].value) == axis.place(label)]):
                raise ProblemError(f"{table.origin}: column {described(column.name)} has no row for {label}.")
        elif shared or (named and candidates):
            raise ProblemError(f"{table.origin}: no column holds the labels of {axis.name}.")
        elif candidates:
            statement = f"is no label of {axis.name}, and its rows are taken for {label} all the same."
            table.warnings.append(candidates[0].about(candidates[0].cells[0], statement))
    columns = [column.at(rows) for column in timed.columns]
    return Timed(table, timed.times.at(rows), columns, lambda: [column.at(rows) for column in others])
