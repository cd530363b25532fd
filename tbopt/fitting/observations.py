"""The observed columns: as the likelihoods take them, and beside the fitted model.

What is compared with the model in each column: its values as they stand, or a running total's increments.

With P the model's value on each row of the timeline, a series' value i is compared with

    P[rows_i] - P[since_i] + offset,        where P[-1] stands for 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tbopt.common.arrays import Array, Indices
from tbopt.data.cells import Column
from tbopt.data.reading import Data
from tbopt.data.timeline import Timeline
from tbopt.fitting.likelihoods import LOGNORMAL, NORMAL, Likelihood
from tbopt.fitting.prediction import FAIR, Predictor
from tbopt.text.quoting import described

# A count this near a whole number is one. A spreadsheet's arithmetic leaves such differences.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Series:
    """One observed expression, the `place`-th, with the values that it is fitted to."""

    name: str
    place: int
    column: str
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
    def plain(self) -> bool:
        """Whether the likelihood is the normal one."""
        return self.likelihood.name == NORMAL.name

    @property
    def by_increments(self) -> bool:
        return self.running and not self.plain

    def changes(self, table: Array) -> Array:
        """This series' part of (rows, expressions, ...), without the offset."""
        own = table[:, self.place]
        return np.asarray(own[self.rows] - np.concatenate([own, np.zeros_like(own[:1])])[self.since])

    def predicted(self, table: Array) -> Array:
        return self.changes(table) + self.offset

    def periods(self, line: Timeline) -> Array | None:
        """(values, 2): where each value's period starts and ends, if it has one."""
        if not (self.counted or self.running):
            return None
        starts = np.where(self.since < 0, line.start[self.rows], line.end[self.since])
        return np.column_stack([starts, line.end[self.rows]])


def all_whole(values: Array) -> bool:
    return bool((np.abs(values - np.round(values)) <= _ROUNDING).all())


def prepared(series: Series, table: Data, *, dated: bool, from_zero: bool) -> tuple[Series, list[str]]:
    """The series as its likelihood takes it, and warnings.

    `dated` says that the user gave the origin, and `from_zero` that the expression is 0 at t = 0.
    """
    source = table.sources[series.place]
    _check_values(series, source)
    if series.likelihood.whole:
        series = replace(series, values=np.round(series.values))
    if not series.running:
        return series, []
    first, total = series.rows[0], float(series.values[0])
    # Only an origin before the table says when the counting began.
    begun = table.cut or table.timeline.time[first] == 0
    if series.by_increments:
        anchored = begun or not dated
        fitted, warnings = _increments(series, table, anchored)
    else:
        anchored = begun and from_zero and (total != 0 or table.cut)
        fitted, warnings = _totals(series, source, anchored)
    if anchored and total and not dated:
        statement = (
            "is the first total. It is taken as counted already, and only what is added to it is fitted. "
            "If the model should begin where the counting did, give that time as --origin."
        )
        warnings.insert(0, source.about(source.cells[first], statement))
    if not len(fitted.rows):
        raise source.error(source.cells[first], "starts a running total with no increment to fit. Add rows.")
    return fitted, warnings


def _check_values(series: Series, source: Column) -> None:
    name = series.likelihood.name
    for row, value in zip(series.rows, series.values, strict=True) if not series.plain else ():
        cell = source.cells[row]
        if value < 0:
            raise source.error(
                cell,
                f"is negative, which the {name} likelihood does not allow. If it corrects earlier rows, "
                "take it from them, and otherwise write NA.",
            )
        if series.likelihood.whole and not all_whole(value):
            raise source.error(
                cell,
                f"is not a whole number, which the {name} likelihood needs. Fit the counts themselves, or "
                "give --likelihood lognormal for rates and averages.",
            )
        if value == 0 and name == LOGNORMAL.name and not series.running:
            raise source.error(cell, f"has no logarithm. {_FOR_ZEROS}")


_FOR_ZEROS = "The lognormal likelihood needs values above 0: for counts, give --likelihood negative-binomial."


def _totals(series: Series, source: Column, anchored: bool) -> tuple[Series, list[str]]:
    warnings = []
    if len(falls := np.flatnonzero(np.diff(series.values) < 0)):
        statement = (
            "is below the total before it, and is fitted as it stands. With --likelihood negative-binomial "
            "or poisson, a revision does not affect the later rows."
        )
        warnings.append(source.about(source.cells[series.rows[falls[0] + 1]], statement))
    if anchored:
        since = np.full(len(series.rows) - 1, series.rows[0])
        offset = float(series.values[0])
        series = replace(series, rows=series.rows[1:], since=since, values=series.values[1:], offset=offset)
    return series, warnings


def _increments(series: Series, table: Data, anchored: bool) -> tuple[Series, list[str]]:
    source, rows = table.sources[series.place], series.rows
    if len(repeats := np.flatnonzero(np.diff(table.timeline.time[rows]) == 0)):
        raise source.error(
            source.cells[rows[repeats[0] + 1]],
            f"is a second total for one time, so the rows have no increments. {table.on_repeats}",
        )
    increments = np.diff(series.values, prepend=0.0)
    # A fall does not show which of its two totals is wrong, so no increment that uses either is kept.
    falls = increments < 0
    kept = np.convolve(falls, np.ones(3))[1:-1] == 0
    kept[0] &= not anchored
    warnings = []
    if falls.any():
        others = f", as are {falls.sum() - 1} later ones" if falls.sum() > 1 else ""
        statement = (
            f"is below the total before it{others}. A fall is taken as a revision: it is left out, with the "
            f"increment on each side of it. The other increments of {described(series.column)} are fitted."
        )
        warnings.append(source.about(source.cells[rows[falls][0]], statement))
    if series.likelihood.name == LOGNORMAL.name and (flat := kept & (increments == 0)).any():
        raise source.error(source.cells[rows[flat][0]], f"adds nothing to the total before it. {_FOR_ZEROS}")
    since = np.append(-1, rows[:-1])
    return replace(series, rows=rows[kept], since=since[kept], values=increments[kept]), warnings


def series_of(
    predictor: Predictor,
    levels: Mapping[str, float],
    table: Data,
    likelihoods: Mapping[str, Likelihood],
    weights: Mapping[str, float],
    counted: Sequence[bool],
    running: Sequence[bool],
    *,
    dated: bool,
) -> tuple[list[Series], list[str]]:
    """Each column as its likelihood takes it, and warnings."""
    from_zero = np.zeros(len(weights), bool)
    if any(running):
        # An expression such as C0 + integral(...) accounts for the first total itself, even from C0 = 0.
        unknowns, zero = predictor.unknowns, np.zeros(1)
        first = Predictor(predictor.model, unknowns, levels, Timeline(zero, zero, zero, 0))
        points = (unknowns.start, unknowns.start + unknowns.sizes(unknowns.start))
        from_zero = ~np.any([first.values(point, FAIR)[0] for point in points], axis=0)
    series, warnings = [], []
    for i, (name, weight) in enumerate(weights.items()):
        rows = np.flatnonzero(~np.isnan(table.values[:, i]))
        published = Series(
            name=name,
            place=i,
            column=table.columns[i],
            likelihood=likelihoods.get(name, NORMAL),
            weight=weight,
            counted=counted[i],
            running=running[i],
            rows=rows,
            since=np.full(len(rows), -1),
            values=table.values[rows, i],
        )
        own, notes = prepared(published, table, dated=dated, from_zero=bool(from_zero[i]))
        series.append(own)
        warnings += notes
    return series, warnings
