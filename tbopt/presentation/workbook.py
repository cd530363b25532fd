"""A result's tables as the sheets of one XLSX workbook. A number keeps its digits, and text is never run."""

import io
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from tbopt.presentation.blocks import Block, Heading, Line, Numeral, Tabular, inlines
from tbopt.presentation.files import Columns, Contents, columns_of, inert
from tbopt.presentation.terminal import render, text_of
from tbopt.text.quoting import printable

# The archive's comment. A spreadsheet drops it on saving, so it marks a workbook that nobody has edited.
_SIGNATURE = b"Written by tbopt"
# Excel's limits on a sheet and on its name.
_MOST_ROWS, _MOST_COLUMNS, _LONGEST_NAME = 1_048_576, 16_384, 31
# In characters. The narrowest column has room for a number of ten digits.
_COLUMN_WIDTHS, _ROWS_MEASURED = (12, 50), 50


def workbook_of(contents: Contents, view: Sequence[Block]) -> bytes:
    """A sheet for each CSV table of `contents` and each table of `view`, and one for the view's words."""
    tables = [
        (name.removesuffix(".csv"), columns_of(table))
        for name, table in contents.items()
        if name.endswith(".csv") and table is not None
    ]
    tables += [(block.caption, _columns(block)) for block in view if isinstance(block, Tabular)]
    words = (Heading(b.text) if isinstance(b, Heading) else b for b in view if not isinstance(b, Tabular))
    notes = [[line] for line in render(words).splitlines() if line]
    return workbook_bytes([*tables, ("Notes", Columns(["Notes"], notes))])


def workbook_bytes(tables: Iterable[tuple[str, Columns]]) -> bytes:
    """The content of a workbook with these tables, each under its name or the nearest that is allowed."""
    from openpyxl import Workbook
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    book.properties.creator = "tbopt"
    for name, table in tables:
        for header, *rows in _pages(table):
            sheet = book.create_sheet(_sheet_name(name, book.sheetnames))
            sheet.freeze_panes = "A2"
            for number, column in enumerate(zip(header, *rows[:_ROWS_MEASURED], strict=True), 1):
                longest = max((len(entry) for entry in column if isinstance(entry, str)), default=0)
                width = np.clip(longest + 2, *_COLUMN_WIDTHS)
                sheet.column_dimensions[get_column_letter(number)].width = float(width)
            headings = [_text_cell(sheet, str(entry)) for entry in header]
            for cell in headings:
                cell.font = Font(bold=True)
            sheet.append(headings)
            for row in rows:
                sheet.append([_cell(sheet, entry) for entry in row])
    buffer = io.BytesIO()
    book.save(buffer)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = _SIGNATURE
    return buffer.getvalue()


def is_as_written(path: Path) -> bool:
    """Whether this is a workbook of ours that no other program has saved since."""
    with suppress(OSError):
        return path.is_file() and path.read_bytes().endswith(_SIGNATURE)
    return False


def _pages(table: Columns) -> Iterator[list[list[Any]]]:
    """The table in as many parts as a sheet's size calls for, each with the header and the first column."""
    rows = [list(row) for row in table.rows]
    for top in range(0, max(len(rows), 1), _MOST_ROWS - 1):
        for left in range(1, max(len(table.names), 2), _MOST_COLUMNS - 1):
            part = [table.names, *rows[top : top + _MOST_ROWS - 1]]
            yield [row[:1] + row[left : left + _MOST_COLUMNS - 1] for row in part]


def _sheet_name(wanted: str, taken: Iterable[str]) -> str:
    """A name that Excel accepts. It ignores case, and keeps "History" for itself."""
    used = {name.casefold() for name in (*taken, "History")}
    # A character beyond the basic plane would count twice towards the length.
    legal = " ".join(re.sub(r"[][:*?/\\\U00010000-\U0010ffff]", " ", printable(wanted)).split())
    name, count = legal[:_LONGEST_NAME].strip(" '") or "Table", 1
    stem = name
    while name.casefold() in used:
        count += 1
        name = f"{stem[: _LONGEST_NAME - len(f' ({count})')].strip()} ({count})"
    return name


def _columns(table: Tabular) -> Columns:
    """A printed table. A column of ranges, such as "1 to 2", becomes one for each end."""
    names: list[str] = []
    columns: list[Sequence[Any]] = []
    for header, *cells in zip(table.headers, *table.cells, strict=True):
        if any(map(_ends, cells)):
            names += [f"{text_of(header)}, {end}" for end in ("low", "high")]
            columns += zip(*(_ends(cell) or (_entry(cell), None) for cell in cells), strict=True)
        else:
            names.append(text_of(header))
            columns.append([_entry(cell) for cell in cells])
    return Columns(names, zip(*columns, strict=True))


def _ends(cell: Line) -> tuple[Numeral, Numeral] | None:
    match inlines(cell):
        case (Numeral() as low, " to ", Numeral() as high):
            return low, high
    return None


def _entry(cell: Line) -> Numeral | str:
    return cell if isinstance(cell, Numeral) else text_of(cell)


def _cell(sheet: Any, entry: Any) -> Any:
    """What `append` takes for an entry. A sheet has no infinity, which is therefore text."""
    from openpyxl.cell import WriteOnlyCell

    if isinstance(entry, Numeral):
        if not (entry.percent and entry.value is not None and math.isfinite(entry.value)):
            return _cell(sheet, entry.value)
        share = WriteOnlyCell(sheet, entry.value / 100)
        share.number_format = "0.0%"
        return share
    if isinstance(entry, bool | np.bool_):
        return bool(entry)
    if isinstance(entry, Real) and not math.isinf(entry):
        return None if math.isnan(entry) else float(entry)
    return None if entry is None or entry == "" else _text_cell(sheet, str(entry))


def _text_cell(sheet: Any, text: str) -> Any:
    from openpyxl.cell import WriteOnlyCell

    cell = WriteOnlyCell(sheet, printable(text, prose=True))
    # openpyxl takes "=..." for a formula and "#N/A" for an error. The prefix keeps it text when it is edited.
    cell.data_type = "s"
    if inert(text) != text:
        cell.quotePrefix = True
    return cell
