"""The observations that are fitted in each column: its values as they stand, or a running total's increments.

With P the model's value on each row of the timeline, a column's value i is compared with

    P[rows_i] - P[since_i] + offset,        where P[-1] stands for 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tbopt.common.arrays import Array, Indices
from tbopt.data.sheets import Column
from tbopt.data.timeline import Timeline
from tbopt.fitting.data import Data
from tbopt.fitting.likelihoods import LOGNORMAL, NORMAL, Likelihood
from tbopt.fitting.memory import predictor_of
from tbopt.fitting.prediction import FAIR, Predictor
from tbopt.text.quoting import described

# A count this near a whole number is one. A spreadsheet's arithmetic leaves such differences.
_WHOLE_COUNT = 1e-6
_FOR_ZEROS = "The lognormal likelihood needs values above 0: for counts, give --likelihood negative-binomial."


@dataclass(frozen=True, eq=False)
class ObservedColumn:
    """One observed expression, the `place`-th, with the values that it is fitted to."""

    name: str
    place: int
    heading: str
    likelihood: Likelihood
    weight: float
    counted: bool
    """Whether the expression holds an `integral`."""
    running: bool
    """Whether the column is a running total."""
    rows: Indices
    since: Indices
    values: Array
    offset: float = 0.0

    @property
    def normal(self) -> bool:
        """Whether the likelihood is the normal one."""
        return self.likelihood.name == NORMAL.name

    @property
    def by_increments(self) -> bool:
        return self.running and not self.normal

    def changes(self, table: Array) -> Array:
        """This column's part of (rows, expressions, ...), without the offset."""
        values = table[:, self.place]
        return np.asarray(values[self.rows] - np.concatenate([values, np.zeros_like(values[:1])])[self.since])

    def predicted(self, table: Array) -> Array:
        return self.changes(table) + self.offset

    def periods(self, line: Timeline) -> Array | None:
        """(values, 2): where each value's period starts and ends; None unless the values are counts."""
        if not (self.counted or self.running):
            return None
        starts = np.where(self.since < 0, line.start[self.rows], line.end[self.since])
        return np.column_stack([starts, line.end[self.rows]])


def all_whole(values: Array) -> bool:
    return bool((np.abs(values - np.round(values)) <= _WHOLE_COUNT).all())


def _prepared(
    column: ObservedColumn, table: Data, *, dated: bool, from_zero: bool
) -> tuple[ObservedColumn, list[str]]:
    """The column as its likelihood takes it, and warnings.

    `dated` says that the user gave the origin, and `from_zero` that the expression is 0 at t = 0.
    """
    source = table.sources[column.place]
    _check_values(column, source)
    if column.likelihood.whole:
        column = replace(column, values=np.round(column.values))
    if not column.running:
        return column, []
    first, total = column.rows[0], float(column.values[0])
    # Only an origin before the table says when the counting began.
    begun = table.cut or table.timeline.time[first] == 0
    if column.by_increments:
        anchored = begun or not dated
        fitted, warnings = _increments(column, table, anchored)
    else:
        anchored = begun and from_zero and (total != 0 or table.cut)
        fitted, warnings = _totals(column, source, anchored)
    if anchored and total and not dated:
        statement = (
            "is the first total. It is taken as counted already, and only what is added to it is fitted. "
            "If the model should begin where the counting did, give that time as --origin."
        )
        warnings.insert(0, source.about(source.cells[first], statement))
    if not len(fitted.rows):
        raise source.error(source.cells[first], "starts a running total with no increment to fit. Add rows.")
    return fitted, warnings


def _check_values(column: ObservedColumn, source: Column) -> None:
    """Refuse values that the column's likelihood cannot give."""
    if column.normal:
        return
    name = column.likelihood.name
    for row, value in zip(column.rows, column.values, strict=True):
        cell = source.cells[row]
        if value < 0:
            raise source.error(
                cell,
                f"is negative, which the {name} likelihood does not allow. If it corrects earlier rows, "
                "take it from them, and otherwise write NA.",
            )
        if column.likelihood.whole and not all_whole(value):
            raise source.error(
                cell,
                f"is not a whole number, which the {name} likelihood needs. Fit the counts themselves, or "
                "give --likelihood lognormal for rates and averages.",
            )
        if value == 0 and name == LOGNORMAL.name and not column.running:
            raise source.error(cell, f"has no logarithm. {_FOR_ZEROS}")


def _totals(column: ObservedColumn, source: Column, anchored: bool) -> tuple[ObservedColumn, list[str]]:
    """A running total as it stands, and warnings. If `anchored`, the model adds to the first total."""
    warnings = []
    if len(falls := np.flatnonzero(np.diff(column.values) < 0)):
        statement = (
            "is below the total before it, and is fitted as it stands. With --likelihood negative-binomial "
            "or poisson, a revision does not affect the later rows."
        )
        warnings.append(source.about(source.cells[column.rows[falls[0] + 1]], statement))
    if anchored:
        since = np.full(len(column.rows) - 1, column.rows[0])
        offset = float(column.values[0])
        column = replace(column, rows=column.rows[1:], since=since, values=column.values[1:], offset=offset)
    return column, warnings


def _increments(column: ObservedColumn, table: Data, anchored: bool) -> tuple[ObservedColumn, list[str]]:
    """A running total's increments, and warnings. If `anchored`, the first total is not one of them."""
    source, rows = table.sources[column.place], column.rows
    if len(repeats := np.flatnonzero(np.diff(table.timeline.time[rows]) == 0)):
        raise source.error(
            source.cells[rows[repeats[0] + 1]],
            f"is a second total for one time, so the rows have no increments. {table.on_repeats}",
        )
    increments = np.diff(column.values, prepend=0.0)
    # A fall does not show which of its two totals is wrong, so no increment that uses either is kept.
    falls = increments < 0
    usable = np.convolve(falls, np.ones(3))[1:-1] == 0
    usable[0] &= not anchored
    warnings = []
    if falls.any():
        others = f", as are {falls.sum() - 1} later ones" if falls.sum() > 1 else ""
        statement = (
            f"is below the total before it{others}. A fall is taken as a revision: it is left out, with the "
            f"increment on each side of it. The other increments of {described(column.heading)} are fitted."
        )
        warnings.append(source.about(source.cells[rows[falls][0]], statement))
    if column.likelihood.name == LOGNORMAL.name and (flat := usable & (increments == 0)).any():
        raise source.error(source.cells[rows[flat][0]], f"adds nothing to the total before it. {_FOR_ZEROS}")
    since = np.append(-1, rows[:-1])
    return replace(column, rows=rows[usable], since=since[usable], values=increments[usable]), warnings


def observed_columns(
    predictor: Predictor,
    levels: Mapping[str, float],
    table: Data,
    likelihoods: Mapping[str, Likelihood],
    weights: Mapping[str, float],
    counted: Sequence[bool],
    running: Sequence[bool],
    *,
    dated: bool,
) -> tuple[list[ObservedColumn], list[str]]:
    """Each column as its likelihood takes it, and warnings."""
    from_zero = np.zeros(len(weights), bool)
    if any(running):
        # An expression such as C0 + integral(...) accounts for the first total itself, even from C0 = 0.
        unknowns, zero = predictor.unknowns, np.zeros(1)
        first = predictor_of(predictor.model, unknowns, levels, Timeline(zero, zero, zero, 0))
        points = (unknowns.start, unknowns.start + unknowns.sizes(unknowns.start))
        from_zero = ~np.any([first.values(point, FAIR)[0] for point in points], axis=0)
    columns, warnings = [], []
    for i, (name, weight) in enumerate(weights.items()):
        rows = np.flatnonzero(~np.isnan(table.values[:, i]))
        published = ObservedColumn(
            name=name,
            place=i,
            heading=table.columns[i],
            likelihood=likelihoods.get(name, NORMAL),
            weight=weight,
            counted=counted[i],
            running=running[i],
            rows=rows,
            since=np.full(len(rows), -1),
            values=table.values[rows, i],
        )
        column, notes = _prepared(published, table, dated=dated, from_zero=bool(from_zero[i]))
        columns.append(column)
        warnings += notes
    return columns, warnings
