"""An entry of [series] from a table: by its own column, or in the long layout by its own rows."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tbopt.common.arrays import Indices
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
    if len(repeats := order[1:][np.diff(times[order]) == 0]):
        advice = advice_on(separating(times[known].tolist(), [other.at(known) for other in timed.others()]))
        raise timed.times.error(timed.times.cells[repeats[0]], f"comes twice. {advice}")
    return (times[order].tolist(), values[order].tolist()), table.warnings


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
