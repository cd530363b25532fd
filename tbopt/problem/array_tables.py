"""A problem's vectors and matrices, from a table in one of two layouts.

    long    a column of labels for each index, and a column of values
    wide    the labels of one index as headings, and a column of labels for each of the others

A heading that names a stratum says which index a column is. Position is used only where there are no labels.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice, product
from pathlib import Path

from tbopt.data.groups import advice_on, filled_down, separating
from tbopt.data.labels import OF_COLUMNS, OF_ROWS, Axis, band_of
from tbopt.data.numbers import is_missing, looks_like_number
from tbopt.data.options import Reading
from tbopt.data.sheets import HEADER_WITHIN, Cell, CellValue, Column, Worksheet, key_of, sheets_of, text_of
from tbopt.data.table import SUMMARY, Rows, Table, cell_at, is_footnote, places_of
from tbopt.errors import ProblemError
from tbopt.text.quoting import described
from tbopt.text.suggestions import listing, suggestion

# What R and pandas write where a table has no names.
_NUMBERED = re.compile(r"(?:[VX]|\[,?)?([0-9]+)(?:,?\])?")
_UNNAMED = re.compile(r"#\d+|x|index|unnamed: \d+|\.\.\.1", re.IGNORECASE)
_LOWER_LIMIT = re.compile(r"lower|start", re.IGNORECASE)
_ALL = re.compile(r"all( ages)?|both( sexes)?", re.IGNORECASE)

Columns = dict[int, Column]


@dataclass(frozen=True)
class Wanted:
    """An indexed name. `column` heads its values and `index` its labels, if the user gave these."""

    name: str
    axes: Sequence[Axis]
    column: str | None = None
    index: Sequence[str] = ()

    @property
    def count(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    def is_label(self, cell: CellValue) -> bool:
        return any(axis.place(cell) is not None for axis in self.axes)

    def is_total(self, cell: CellValue) -> bool:
        return any(form.fullmatch(text_of(cell)) for form in (SUMMARY, _ALL)) and not self.is_label(cell)

    def holds_values(self, cells: Sequence[CellValue]) -> bool:
        """Whether a row has numbers, and is not a row of totals."""
        total = self.is_total(next(cell for cell in cells if cell != ""))
        numeric = any(map(looks_like_number, cells)) or (len(cells) == 1 and is_missing(cells[0]))
        return numeric and not (total and not any(map(self.is_label, cells)))


def read_array(path: Path, wanted: Wanted, reading: Reading) -> tuple[list[float], list[str]]:
    """The values for all combinations of labels, with the last running fastest; and warnings."""
    by_sheet, faults = {}, []
    for sheet in sheets_of(path, reading):
        try:
            by_sheet[sheet.name] = _Layout(*_table_in(sheet, wanted, reading), wanted).values()
        except ProblemError as fault:
            # The fault to report is that of the sheet, or the split, that looks most like a table.
            rows = [cells for cells in islice(sheet.rows.values(), HEADER_WITHIN) if len(cells) > 1]
            numbers = sum(looks_like_number(cell) for cells in rows for cell in cells)
            faults.append((sheet.separator != " " and numbers > 1, numbers, fault))
        # A split that leaves numbers beside other cells shows the file's separator.
        if sheet.separator and (by_sheet or faults[-1][0]):
            break
    if len(by_sheet) > 1:
        raise ProblemError(f"{path}: the sheets {listing(map(repr, by_sheet))} all fit. Choose with --sheet.")
    if not by_sheet:
        raise max(faults, key=lambda fault: fault[:2])[-1]
    (name, (values, warnings)), *_ = by_sheet.items()
    passed_over = [fault for _, numbers, fault in faults if name and numbers >= wanted.count - 1]
    return values, warnings + [
        f"{fault} So sheet {name!r} is read. Choose with --sheet." for fault in passed_over[:1]
    ]


def _table_in(sheet: Worksheet, wanted: Wanted, reading: Reading) -> tuple[Table, int]:
    """The sheet without its titles, units and remarks, and the number of its header's row."""

    def has_content(cells: Sequence[CellValue]) -> bool:
        return any(looks_like_number(cell) or wanted.is_label(cell) for cell in cells)

    def in_table(cells: Sequence[CellValue]) -> bool:
        first, *others = (cell for cell in cells if cell != "")
        return has_content([first]) or (not is_footnote(first) and bool(others or is_missing(first)))

    rows = {n: cells for n, cells in sheet.rows.items() if in_table(cells)}
    if not any(looks_like_number(cell) for cells in rows.values() for cell in cells):
        raise ProblemError(f"{sheet.title}: there are no numbers in it. Check that it is the right file.")
    header = _header(rows, wanted, [*reading.where, *wanted.index, *filter(None, [wanted.column])])
    names = [text_of(cell) for cell in rows.get(header, [])]
    units = header >= 0
    rows = dict(dropwhile(lambda row: row[0] <= header or (units and not has_content(row[1])), rows.items()))
    width = max(map(len, rows.values()), default=0)
    if len(names) == width - 1 > 0 and all(map(wanted.is_label, names)):
        names.insert(0, "")
    if not rows:
        raise ProblemError(f"{sheet.title}: there are no rows of values below the header. Check the file.")
    table = Table(sheet, names or [""] * width, rows, reading)
    table.check(rows)
    return table, header


def _header(rows: Rows, wanted: Wanted, requested: Sequence[str]) -> int:
    """The number of the likeliest header above the first row of values, or -1 if there is none."""
    best, merit = -1, (False, False, False, False, 0)
    # The rows are counted only in a table that is no longer than the values need.
    first = dict(islice(rows.items(), wanted.count + HEADER_WITHIN))
    with_values = [n for n, cells in first.items() if wanted.holds_values(cells)]
    for number, cells in islice(rows.items(), HEADER_WITHIN):
        names = [text_of(cell) for cell in cells if cell != ""]
        words = [name for name in names if not looks_like_number(name)]
        labelled, below = any(map(wanted.is_label, words)), sum(n > number for n in with_values)
        corner = not (looks_like_number(cells[0]) or wanted.is_label(cells[0]) or all(map(is_missing, names)))
        counted = [name for name in names if not wanted.is_total(name)]
        asked = any(name[:1] != "#" for name in requested) and all(places_of(names, n) for n in requested)
        named = not labelled and any(axis.named_by(word) == 2 for axis in wanted.axes for word in words)
        # Numbers are headings only above as many rows as the values need, or where all are labels.
        over_values = (corner and not labelled and below == wanted.count) or any(
            (axis.share_in(names) == 1 or _only_numbered(counted[-axis.size :]))
            and (below * axis.size == wanted.count or (corner and len(words) > 1 and axis.size > 2))
            for axis in wanted.axes
        )
        # A row of values has one label for each index, and no more.
        over_values |= any(
            axis.share_in(words) * axis.size > len(wanted.axes) + 1 / 2 for axis in wanted.axes
        )
        if asked or named or over_values or (words == names and not all(map(is_missing, names))):
            across = any(axis.share_in(names) > 1 / 2 for axis in wanted.axes)
            if (rank := (asked, across, named, words == names, len(names))) > merit:
                best, merit = number, rank
        elif labelled or not words:
            break
    return best


class _Layout:
    """Which of a table's columns hold the labels and the values."""

    def __init__(self, table: Table, header: int, wanted: Wanted) -> None:
        self._table, self._header, self._wanted, self._axes = table, header, wanted, wanted.axes
        columns = {i: table.column(i) for i in range(len(table.names))}
        self._columns = {i: c for i, c in columns.items() if any(cell.value != "" for cell in c.cells)}
        self._numeric = [i for i, c in columns.items() if any(looks_like_number(x.value) for x in c.cells)]
        self._rows = {
            n
            for n, cells in table.rows.items()
            if wanted.holds_values(cells) or any(map(wanted.is_label, cells))
        }

    def _error(self, message: str) -> ProblemError:
        return ProblemError(f"{self._table.origin}: {message}")

    def _warn(self, message: str) -> None:
        self._table.warnings.append(f"{self._table.origin}: {message}")

    def values(self) -> tuple[list[float], list[str]]:
        """The values in the order of the labels, and warnings."""
        table, axes, across = self._table, self._axes, self._across()
        down = [k for k in range(len(axes)) if k != across]
        headed = {} if across is None else self._headed(axes[across])
        labels = self._label_columns(down, headed, 1 if across is None else axes[across].size)
        if len(labels) < len(down) > 1:
            raise self._misshapen(len(self._rows), len(self._columns))
        rows = sorted(self._rows if down else table.rows)
        for i in labels.values():
            rows = [n for n in rows if not self._wanted.is_total(cell_at(table.rows[n], i))]
        places = {k: self._places(axes[k], self._columns[i], rows) for k, i in labels.items()}
        taken = {*labels.values(), *headed, *map(table.place, table.reading.where)}
        free = [i for i in self._columns if i not in taken]
        by_column = headed or self._value_columns(free, across, len(rows))
        if len(places) < len(down):
            places[down[0]] = self._by_position(axes[down[0]], rows, [i for i in free if i not in by_column])
        # A square matrix that is labelled on one side has the other side in the same order.
        if across is not None and len(axes) == 2 and axes[0].labels == axes[1].labels:
            if headed and not labels:
                places[down[0]] = list(headed.values())
            elif not headed and len(rows) == len(by_column):
                by_column = dict(zip(by_column, places[down[0]], strict=True))

        cells: dict[tuple[int, ...], Cell] = {}
        for (r, row), (i, place) in product(enumerate(rows), by_column.items()):
            entry = tuple(places[k][r] if k in places else place for k in range(len(axes)))
            if entry in cells:
                keys = [tuple(place[s] for place in places.values()) for s in range(len(rows))]
                advice = advice_on(separating(keys, [table.column(j, rows) for j in free if j != i]))
                raise self._error(f"there is more than one row for {self._spelt(entry)}. {advice}")
            cells[entry] = Cell(row, cell_at(table.rows[row], i), 0 if across is None else i + 1)
        entries = list(product(*(range(axis.size) for axis in axes)))
        if lacking := [entry for entry in entries if entry not in cells]:
            raise self._error(f"there is no row for {self._spelt(lacking[0])}. Add one.")
        name = table.column(next(iter(by_column))).name if across is None else self._wanted.name
        column = Column(table.origin, name, tuple(cells[entry] for entry in entries))
        return table.numbers(
            column, needed="every label needs one. Write 0 for none"
        ).tolist(), table.warnings

    def _spelt(self, entry: Sequence[int]) -> str:
        return ", ".join(axis.labels[i] for axis, i in zip(self._axes, entry, strict=True)) or "the values"

    def _misshapen(self, rows: int, columns: int) -> ProblemError:
        needed = " by ".join(f"{axis.size} ({axis.name})" for axis in self._axes)
        return self._error(
            f"the table has {rows} rows and {columns} columns, and {needed} values are needed."
        )

    def _across(self) -> int | None:
        """The index that runs across the table, or None if the layout is long."""
        axes, names, count = self._axes, self._table.names, self._wanted.count
        shares = [axis.share_in(names) for axis in axes]
        if max(shares) <= 1 / 2 or self._wanted.column:
            labelled = len(self._columns) - len(self._numeric) >= len(axes) > 1
            short = len(self._rows) * axes[-1].size <= count != len(self._rows)
            return len(axes) - 1 if short and not (labelled or self._wanted.column) else None
        # The corner names the rows' stratum, first if it names both. pandas may write it a row lower.
        above, below = (self._table.sheet.rows.get(self._header + step, [""]) for step in (-1, 1))
        lone = below[0] != "" and all(cell == "" for cell in below[1:])
        corner = [text_of(below[0])] if lone else [re.split(r"[\\/]| by ", name)[0] for name in names]
        candidates = [k for k in range(len(axes)) if shares[k] == max(shares)]
        if len({axes[k].name for k in candidates}) < len(candidates):
            if met := next((x for x in corner if OF_COLUMNS.search(x) and not OF_ROWS.search(x)), None):
                self._warn(f"the rows are headed {described(met)}, and so are taken as the second index.")
            return candidates[0 if met else -1]
        # A name above the headings, and not above the corner, is that of their stratum.
        over = [text_of(cell) for cell in above[1:] if above[0] == ""]
        return max(
            candidates,
            key=lambda k: (-max(map(axes[k].named_by, corner)), max(map(axes[k].named_by, ["", *over])), k),
        )

    def _headed(self, axis: Axis) -> dict[int, int]:
        """In a wide table, the position of the label above each column. Empty if the headings are none."""
        names = self._table.names
        places = {i: place for i, name in enumerate(names) if (place := axis.place(name)) is not None}
        titled = [i for i in self._numeric if names[i] and not self._wanted.is_total(names[i])]
        if axis.share_in(names) < 1 and _only_numbered([names[i] for i in titled][-axis.size :]):
            return {}
        for i in titled:
            # Columns before the labels may say whose values these are.
            if i not in places and (i >= min(places, default=0) or band_of(names[i])):
                heading = self._table.sheet.rows[self._header][i - len(names)]
                raise self._no_label(axis, Cell(self._header, heading))
        for place, label in enumerate(axis.labels):
            if (count := list(places.values()).count(place)) != 1:
                raise self._error(f"there is {'more than one' if count else 'no'} column for {label}.")
        return places

    def _label_columns(self, down: list[int], headed: dict[int, int], values: int) -> dict[int, int]:
        """For each index that runs down the table, its column of labels if it has one."""
        wanted, columns = self._wanted, self._columns
        if wanted.index:
            if len(wanted.index) != len(down):
                raise self._error(f"index must name {len(down)} columns of labels, not {len(wanted.index)}.")
            return dict(zip(down, map(self._table.place, wanted.index), strict=True))
        of_values = key_of(wanted.column or wanted.name)
        free = [i for i in columns if i not in headed and key_of(columns[i].name) != of_values]
        merits = {(k, i): merit for k in down for i in free if (merit := self._merit(k, i))}
        chosen: dict[int, int] = {}
        for k, i in sorted(merits, key=merits.__getitem__, reverse=True):
            if k not in chosen and i not in chosen.values() and len(columns) > len(chosen) + values:
                chosen[k] = i
        for k, i in chosen.items():
            twins = {m: j for m, j in chosen.items() if self._axes[m].name == self._axes[k].name}
            settled = [j for m, j in chosen.items() if m in twins or merits[m, j] != merits.get((m, i))]
            rivals = [j for j in free if merits.get((k, j)) == merits[k, i] and j not in settled]
            rivals = [j for j in rivals if self._header >= 0 and columns[j].cells != columns[i].cells]
            if rivals := rivals or [j for m, j in twins.items() if m > k and j < i]:
                self._warn(
                    f"column {described(columns[i].name)} is taken as index {k + 1}, {self._axes[k].name}, "
                    f"though {described(columns[rivals[0]].name)} could be. To settle it, give --index."
                )
                break
        return chosen

    def _merit(self, k: int, i: int) -> tuple[float, ...]:
        """How surely column `i` holds the labels of index `k`. Empty if it does not."""
        axis, column, numeric = self._axes[k], self._columns[i], i in self._numeric
        cells = {
            cell.value for cell in column.cells if cell.value != "" and not self._wanted.is_total(cell.value)
        }
        share, named = axis.share_in(cells), axis.named_by(column.name)
        fits = None not in map(axis.place, cells) and (share == 1 or len(cells) > numeric)
        # Of one stratum's two indices, neither has a better claim to its name.
        named = min(named, 1) if sum(other.name == axis.name for other in self._axes) > 1 else named
        if numeric and not fits and (not named or (not share and _counts_rows(column))):
            return ()
        # Numbers may be labels by chance, so they do not outrank a column with the stratum's name.
        sure, of_rows = fits and bool(named or not numeric), k == 0 and bool(OF_ROWS.search(column.name))
        return sure, of_rows and fits, named, fits, share, not _UNNAMED.fullmatch(column.name)

    def _places(self, axis: Axis, column: Column, rows: list[int]) -> list[int]:
        kept, places = set(rows), []
        firsts = {str(band[0]): label for label in axis.labels if (band := band_of(label))}
        for cell in filled_down([cell for cell in column.cells if cell.row in kept]):
            by_limit = firsts.get(text_of(cell.value)) if _LOWER_LIMIT.search(column.name) else None
            if (place := axis.place(by_limit or cell.value)) is None:
                raise self._no_label(axis, cell)
            places.append(place)
        return places

    def _by_position(self, axis: Axis, rows: list[int], unused: list[int]) -> list[int]:
        """The places of rows that have no labels."""
        columns = [self._columns[i] for i in unused]
        if len(rows) != axis.size:
            raise self._misshapen(len(rows), len(self._columns))
        numbered = (
            self._header >= 0 and columns and _UNNAMED.fullmatch(columns[0].name) and _counts_rows(columns[0])
        )
        if others := [c for c in columns[bool(numbered) :] if not self._wanted.is_total(c.name)]:
            self._warn(
                f"no column holds labels of {axis.name}, so the rows are taken in their order, and column "
                f"{described(others[0].name)} is passed over. Add a column of labels to be sure."
            )
        return list(range(len(rows)))

    def _no_label(self, axis: Axis, cell: Cell) -> ProblemError:
        text = text_of(cell.value)
        dated = "" if isinstance(cell.value, str | float) else " The spreadsheet has made a date of it."
        advice = suggestion(text, axis.labels) + " To keep some rows only, give --where." * (
            cell.row > self._header
        )
        return self._error(
            f"row {cell.row}: {described(text)} is not a label of {axis.name}.{dated} {advice}"
        )

    def _value_columns(self, free: list[int], across: int | None, rows: int) -> dict[int, int]:
        """The one column of values of a long table, or in order those of a wide one with no labels above."""
        wanted, columns = self._wanted, self._columns
        needed = 1 if across is None else self._axes[across].size
        chosen = [
            i for i in free if i in self._numeric and (needed == 1 or not wanted.is_total(columns[i].name))
        ]
        # The numbers of the rows come first, and have no heading if there are labels too.
        if (first := min(columns)) in chosen and _counts_rows(columns[first]):
            blank = self._header >= 0 and not self._table.names[first]
            if blank or (
                len(chosen) > needed and (free == [*columns] or _UNNAMED.fullmatch(columns[first].name))
            ):
                chosen.remove(first)
        if across is None:
            named = [i for i in free if key_of(columns[i].name) == key_of(wanted.name)]
            chosen = [self._table.place(wanted.column)] if wanted.column else named or chosen or free[-1:]
            rivals = [c for i in free if i not in self._numeric and _nearly_numbers(c := columns[i], wanted)]
            if rivals and not (wanted.column or named) and len(chosen) == 1:
                self._warn(
                    f"column {described(columns[chosen[0]].name)} is read, since {described(rivals[0].name)} "
                    'holds no plain numbers. To be sure, add column = "..." beside file.'
                )
        if across is None and len(chosen) > 1:
            choices = listing(columns[i].name for i in chosen)
            raise self._error(
                f'several columns have numbers. Add column = "..." beside file, one of: {choices}.'
            )
        if len(chosen) != needed:
            raise self._misshapen(rows, len(chosen))
        return {i: place for place, i in enumerate(chosen)}


def _nearly_numbers(column: Column, wanted: Wanted) -> bool:
    texts = [text_of(cell.value) for cell in column.cells if cell.value != ""]
    return all(is_missing(x) or (re.match(r"\W{0,3}\d", x) and not wanted.is_label(x)) for x in texts)


def _counts_rows(column: Column) -> bool:
    return _only_numbered([text_of(cell.value) for cell in column.cells])


def _only_numbered(texts: Sequence[str]) -> bool:
    """Whether the texts count from 0 or from 1, as the names of rows and columns that have none."""
    numbers = [int(match[1]) for match in map(_NUMBERED.fullmatch, texts) if match]
    return any(numbers == list(range(first, first + len(texts))) for first in (0, 1))
