"""A problem's vectors, matrices and series, from the same kinds of file as data.

A table of values by label comes in one of two layouts:

    long    a column of labels for each index, and a column of values
    wide    a matrix, or one row, under a heading for each label, with or without a label before each row

Labels may come in any order and case. Only a table that has none is read by position.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from itertools import product
from pathlib import Path

from tbopt.data.numbers import decimal_marks, is_missing, looks_like_number, read_numbers
from tbopt.data.sheets import Cell, CellValue, Column, Worksheet, sheets_of, text_of
from tbopt.data.table import cell_at, find_table
from tbopt.errors import ProblemError
from tbopt.text.quoting import described
from tbopt.text.suggestions import listing, suggestion

# A stratum and its labels.
Axis = tuple[str, Sequence[str]]

_TOTAL = re.compile(r"(grand )?totals?|sum|all( ages)?", re.IGNORECASE)
_REMARK = re.compile(r"[#*†]|```|(data )?(sources?|notes?)\b", re.IGNORECASE)
# What R and pandas write where a table has no names.
_NUMBERED = re.compile(r"(?:[VX]|\[,?)?([0-9]+)(?:,?\])?")


def read_series(
    path: Path,
    time: str,
    column: str,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[tuple[list[float], list[float]], list[str]]:
    """The times in order and the values at them, without the rows that have no value; and warnings."""
    table = find_table(sheets_of(path, sheet=sheet, encoding=encoding), [time, column])
    (times, time_warnings), (values, value_warnings) = (
        read_numbers(cells, decimal=decimal, separator=table.separator, elsewhere=table.decimal_marks)
        for cells in table.columns[:2]
    )
    warnings = [*table.warnings, *time_warnings, *value_warnings]
    by_time: dict[float, float] = {}
    for cell, at, value in zip(table.columns[0].cells, times.tolist(), values.tolist(), strict=True):
        if math.isnan(value):
            continue
        if math.isnan(at):
            raise table.columns[0].error(cell, "is no time.")
        if at in by_time:
            raise table.columns[0].error(cell, "comes twice. Keep the rows of one place or group.")
        by_time[at] = value
    subject = f"{table.origin}: column {described(column)}"
    if not by_time:
        raise ProblemError(f"{subject} has no values.")
    if gaps := len(times) - len(by_time):
        warnings.append(f"{subject} lacks {gaps} of its values, and those rows are left out.")
    return (sorted(by_time), [by_time[at] for at in sorted(by_time)]), warnings


def read_array(
    path: Path,
    axes: Sequence[Axis],
    name: str,
    sheet: str | None = None,
    column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[list[float], list[str]]:
    """The values of `name` for all combinations of labels, with the last running fastest; and warnings."""
    by_sheet, faults = {}, []
    for page in sheets_of(path, sheet=sheet, encoding=encoding):
        table = _LabelledTable(page, axes)
        try:
            by_sheet[page.name] = table.numbers(table.places(name, column), decimal)
        except ProblemError as fault:
            # The fault to report is that of the sheet, or the split, that looks most like a table.
            faults.append((page.separator != " ", table.width > 1, table.numeric_cells, fault))
        # A split that leaves a label and a number on each line shows the file's separator.
        if page.separator and (by_sheet or all(faults[-1][:3])):
            break
    if len(by_sheet) > 1:
        raise ProblemError(f"{path}: the sheets {listing(map(repr, by_sheet))} all fit. Choose with --sheet.")
    if not by_sheet:
        raise max(faults, key=lambda fault: fault[:3])[-1]
    return next(iter(by_sheet.values()))


def _label_key(cell: CellValue) -> str:
    """A label without its case and punctuation, so that 0-4, 0–4, 0_4 and R's X0.4 are one."""
    text = unicodedata.normalize("NFKC", text_of(cell)).casefold()
    return " ".join(re.findall(r"[^\W_]+|[<>]", re.sub(r"^x(?=[0-9])", "", text)))


class _LabelledTable:
    """A sheet without its titles, remarks and totals. A place in it is (row, column)."""

    def __init__(self, page: Worksheet, axes: Sequence[Axis]) -> None:
        self._page, self._axes = page, axes
        self._label_keys = {_label_key(label) for _, labels in axes for label in labels}
        self._rows = rows = {n: list(cells) for n, cells in page.rows.items() if self._is_table_row(cells)}
        self._columns = sorted({i for cells in rows.values() for i, cell in enumerate(cells) if cell != ""})
        self._header: list[CellValue] = []
        self.width = len(self._columns)
        self.numeric_cells = sum(map(looks_like_number, (cell for cells in rows.values() for cell in cells)))

    def _is_table_row(self, cells: Sequence[CellValue]) -> bool:
        filled = [cell for cell in cells if cell != ""]
        if self._is_label(filled[0]):
            return True
        first = text_of(filled[0])
        title = len(filled) == 1 and not looks_like_number(filled[0]) and not is_missing(filled[0])
        return not (title or _REMARK.match(first) or _is_total(first))

    def _cell(self, row: int, column: int) -> CellValue:
        return cell_at(self._rows[row], column)

    def _has_numbers(self, rows: list[int], column: int) -> bool:
        return any(looks_like_number(self._cell(row, column)) for row in rows)

    def _error(self, message: str) -> ProblemError:
        return ProblemError(f"{self._page.title}: {message}")

    def places(self, name: str, column: str | None) -> list[tuple[int, int]]:
        """Where each value stands."""
        rows, sizes = list(self._rows), [len(labels) for _, labels in self._axes]
        if not self.numeric_cells:
            raise self._error("there are no numbers in it. Check that it is the right file.")
        filled = [cell for cell in self._rows[rows[0]] if cell != ""]
        # Above a long table, the headings of the values may be years.
        starts_with_word = not looks_like_number(filled[0]) and not self._is_label(filled[0])
        has_header = starts_with_word and len(rows) == math.prod(sizes) + 1
        if has_header or not any(map(looks_like_number, filled)) or self._heads_columns(filled, len(rows)):
            self._header = self._rows[rows.pop(0)]
        is_vector = len(sizes) == 1 and sizes[0] > 1
        if is_vector and (len(rows) == 1 or self._heads_columns(self._header, 2)):
            return self._wide(rows)
        if len(sizes) == 2 and len(rows) != math.prod(sizes) and not self._is_long(rows):
            return self._wide(rows)
        return self._long(rows, name, column) if sizes != [1, 1] else [(rows[0], self._columns[-1])]

    def _heads_columns(self, cells: Sequence[CellValue], rows: int) -> bool:
        """Whether a row is the last index's labels, or their numbers, above as many rows as values need."""
        labels, needed = self._axes[-1][1], len(self._axes[0][1]) if len(self._axes) == 2 else 1
        cells = [cell for cell in cells if not _is_total(cell)][-len(labels) :]
        named = self._are_labels(self._axes[-1], cells)
        return rows == needed + 1 and (named or (len(cells) == len(labels) and _only_numbered(cells)))

    def _is_long(self, rows: list[int]) -> bool:
        """Whether two columns hold labels, and not numbers."""
        worded = (i for i in self._columns if not self._has_numbers(rows, i))
        return sum(all(self._is_label(self._cell(row, i)) for row in rows) for i in worded) > 1

    def _is_label(self, cell: CellValue) -> bool:
        return _label_key(cell) in self._label_keys

    def _long(self, rows: list[int], name: str, heading: str | None) -> list[tuple[int, int]]:
        """The places of the values in the long layout. `heading` chooses among several columns of values."""
        remaining, indices = list(self._columns), []
        for axis in self._axes:
            keys = {_label_key(label) for label in axis[1]}
            hits = {i: sum(_label_key(self._cell(row, i)) in keys for row in rows) for i in remaining}
            worded = [i for i in remaining if not self._has_numbers(rows, i)]
            fitting = [i for i in remaining if hits[i] == len(rows) or (i in worded and hits[i])] or worded
            if fitting and len(remaining) > 1:
                remaining.remove(chosen := max(fitting, key=hits.__getitem__))
                indices.append([self._index(axis, row, self._cell(row, chosen)) for row in rows])
        if len(indices) < len(self._axes):
            if indices or len(self._axes) > 1 or len(rows) != len(self._axes[0][1]):
                raise self._misshapen(len(rows), self.width)
            indices = [list(range(len(rows)))]
            # R and pandas number the rows.
            if len(remaining) > 1 and _only_numbered([self._cell(row, remaining[0]) for row in rows]):
                del remaining[0]
        column = self._value_column(rows, remaining, name, heading)
        ordered = self._in_order(list(zip(*indices, strict=True)), rows, self._axes, "row")
        return [(row, column) for row in ordered]

    def _value_column(self, rows: list[int], columns: list[int], name: str, chosen: str | None) -> int:
        names = {i: self._heading(i) for i in columns}
        numeric = [i for i in columns if self._has_numbers(rows, i)]
        named = [i for i in columns if _label_key(names[i]) == _label_key(chosen or name)]
        if chosen and not named:
            raise self._error(f"there is no column {described(chosen)}. {suggestion(chosen, names.values())}")
        if len(named or numeric) != 1:
            choices = listing(names[i] for i in numeric)
            raise self._error(
                f'several columns have numbers. Add column = "..." beside file, one of: {choices}.'
            )
        return (named or numeric)[0]

    def _wide(self, rows: list[int]) -> list[tuple[int, int]]:
        """The places of the values in the wide layout."""
        *above, across = self._axes
        columns = [i for i in self._columns if any(self._cell(row, i) != "" for row in rows)]
        worded = [i for i in columns if not self._has_numbers(rows, i)]
        label_counts = {i: sum(self._is_label(self._cell(row, i)) for row in rows) for i in worded}
        label_column = max(worded, key=label_counts.__getitem__, default=columns[0])
        row_labels = [self._cell(row, label_column) for row in rows]
        # R leaves out the heading of the labels' column.
        shift = int(len(self._header) == columns[-1] and label_column == 0)
        headings = {i: self._header[i - shift] for i in columns if 0 <= i - shift < len(self._header)}
        totals = [i for i, cell in headings.items() if not self._is_label(cell) and _is_total(cell)]
        columns = [i for i in columns if i not in totals and i not in worded]
        numbered = _only_numbered(row_labels) or all(map(self._is_label, row_labels))
        labelled = bool(worded) or (len(columns) == len(across[1]) + 1 and numbered)
        columns = [i for i in columns if not (labelled and i == label_column)]
        column_labels = [headings[i] for i in columns if headings.get(i, "") != ""]
        by_column = self._by_labels(across, column_labels, columns, "column")
        if not above:
            if len(rows) != 1 or by_column is None:
                raise self._misshapen(len(rows), len(columns))
            return [(rows[0], i) for i in by_column]
        by_row = self._by_labels(above[0], row_labels if labelled else [], rows, "row")
        if by_row is None or by_column is None:
            raise self._misshapen(len(rows), len(columns))
        # A square matrix that is labelled on one side has the other side in the same order.
        if above[0][1] == across[1] and not (labelled and not _only_numbered(row_labels)):
            if not (labelled and self._are_labels(across, row_labels)):
                by_row = [rows[columns.index(i)] for i in by_column]
        elif above[0][1] == across[1] and not self._are_labels(across, column_labels):
            by_column = [columns[rows.index(row)] for row in by_row]
        return list(product(by_row, by_column))

    def _are_labels(self, axis: Axis, cells: Sequence[CellValue]) -> bool:
        return {_label_key(cell) for cell in cells} == {_label_key(label) for label in axis[1]}

    def _by_labels(
        self, axis: Axis, cells: Sequence[CellValue], places: list[int], kind: str
    ) -> list[int] | None:
        """Sort rows or columns by their labels in `cells`, if any. None if their number is wrong."""
        if not cells or (_only_numbered(cells) and not self._are_labels(axis, cells)):
            return places if len(places) == len(axis[1]) else None
        if len(cells) != len(places):
            return None
        numbers = places if kind == "row" else [next(iter(self._rows))] * len(places)
        indices = [(self._index(axis, row, cell),) for row, cell in zip(numbers, cells, strict=True)]
        return self._in_order(indices, places, [axis], kind)

    def _index(self, axis: Axis, row: int, cell: CellValue) -> int:
        """The position in its stratum of the label in `cell`."""
        (stratum, labels), text = axis, text_of(cell)
        exact = [i for i, label in enumerate(labels) if label == text]
        alike = exact or [i for i, label in enumerate(labels) if _label_key(label) == _label_key(cell)]
        if len(alike) != 1:
            dated = "" if isinstance(cell, str | float) else " The spreadsheet has made a date of it."
            advice = suggestion(text, labels)
            raise self._error(f"row {row}: {described(text)} is not a label of {stratum}.{dated} {advice}")
        return alike[0]

    def _in_order(
        self, indices: Sequence[tuple[int, ...]], places: list[int], axes: Sequence[Axis], kind: str
    ) -> list[int]:
        """Sort `places` by their `indices`, and refuse a combination that is repeated or missing."""

        def spelt(index: tuple[int, ...]) -> str:
            return ", ".join(labels[i] for (_, labels), i in zip(axes, index, strict=True))

        place_of: dict[tuple[int, ...], int] = {}
        for index, place in zip(indices, places, strict=True):
            if place_of.setdefault(index, place) != place:
                raise self._error(f"there is more than one {kind} for {spelt(index)}. Keep one.")
        combinations = list(product(*(range(len(labels)) for _, labels in axes)))
        if lacking := [index for index in combinations if index not in place_of]:
            raise self._error(f"there is no {kind} for {spelt(lacking[0])}. Add one.")
        return [place_of[index] for index in combinations]

    def _misshapen(self, rows: int, columns: int) -> ProblemError:
        needed = " by ".join(f"{len(labels)} ({stratum})" for stratum, labels in self._axes)
        return self._error(
            f"the table has {rows} rows and {columns} columns, and {needed} values are needed."
        )

    def _heading(self, column: int) -> str:
        return text_of(cell_at(self._header, column)) or f"#{column + 1}"

    def numbers(self, places: list[tuple[int, int]], decimal: str | None) -> tuple[list[float], list[str]]:
        """The values at `places`, and the first warning if there is one."""
        marks = decimal_marks(self._cell(*place) for place in places)
        by_column: dict[int, list[Cell]] = {}
        for row, i in places:
            by_column.setdefault(i, []).append(Cell(row, self._cell(row, i)))
        values, warnings = {}, []
        for i, cells in by_column.items():
            column = Column(self._page.title, self._heading(i), tuple(cells))
            numbers, column_warnings = read_numbers(
                column, decimal=decimal, separator=self._page.separator, elsewhere=marks
            )
            for cell, value in zip(cells, numbers.tolist(), strict=True):
                if math.isnan(value):
                    raise column.error(cell, "is no value, and every label needs one. Write 0 if it is none.")
                values[cell.row, i] = value
            warnings += column_warnings
        return [values[place] for place in places], warnings[:1]


def _is_total(cell: CellValue) -> bool:
    return bool(_TOTAL.fullmatch(text_of(cell)))


def _only_numbered(cells: Sequence[CellValue]) -> bool:
    """Whether the cells count from 0 or from 1, as the names of rows and columns that have none."""
    matches = [_NUMBERED.fullmatch(text_of(cell)) for cell in cells]
    numbers = [int(match[1]) for match in matches if match]
    return any(numbers == list(range(first, first + len(cells))) for first in (0, 1))
