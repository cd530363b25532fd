"""A table with a column for each uncertain value and a row for each draw, such as a posterior."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.cells import text_of
from tbopt.data.numbers import decimal_marks, looks_like_number, read_numbers
from tbopt.data.sheets import CellValue, Worksheet, sheets_of
from tbopt.data.table import check_split, column_of
from tbopt.errors import ProblemError
from tbopt.text.quoting import described
from tbopt.text.suggestions import listing

# The header and the decimal mark are looked for in so many rows, so that long files stay quick.
_LOOKED_AT = 200
# A spreadsheet's error, such as #N/A or #DIV/0!, is a draw with a fault and no comment.
_COMMENT = re.compile(r"```|#(?![A-Z][A-Z/0]*[!?]?$)")


class DrawTable(NamedTuple):
    """`values` is (draws, names). `rows` are the draws' numbers in the file, and `unused` the
    other headings.
    """

    origin: str
    names: list[str]
    values: Array
    rows: list[int]
    unused: list[str]
    warnings: list[str]


def read_draws(source: Any, name_of: Callable[[str], str | None], known: str) -> DrawTable:
    """`name_of` gives the name for which a heading stands, if any. `known` lists the names for a message."""
    pages = [_without_comments(page) for page in sheets_of(source, sheet=None, encoding=None)]
    headers = [
        (page, n, [text_of(cell) for cell in cells]) for page in pages for n, cells in _above_numbers(page)
    ]
    page, number, headings = max(
        headers,
        key=lambda header: (sum(bool(name_of(text)) for text in header[2]), len(header[2])),
        default=(pages[0], 0, []),
    )
    origin, places = page.origin, dict[str, int]()
    for place, heading in enumerate(headings):
        if (name := name_of(heading)) and places.setdefault(name, place) != place:
            raise ProblemError(
                f"{origin}: columns {places[name] + 1} and {place + 1} both give {name}. Keep one."
            )
    if not places:
        found = listing(map(described, filter(None, headings)))
        raise ProblemError(
            f"{origin}: no column names a parameter or a state. "
            f"The columns are {found}, and the names are {known}."
        )
    rows = {
        n: cells for n, cells in page.rows.items() if n > number and [text_of(c) for c in cells] != headings
    }
    if not rows:
        raise ProblemError(f"{origin}: there are no draws below the header.")
    if (
        page.separator
        and all(len(cells) == len(headings) + 1 for cells in rows.values())
        and page.separator in " \t"
    ):
        # R writes no heading above the names of the rows.
        rows = {n: cells[1:] for n, cells in rows.items()}
    if page.separator:
        check_split(page.separator, headings, rows, rows, origin)
    marks, columns, warnings = (
        decimal_marks(cell for cells in list(rows.values())[:_LOOKED_AT] for cell in cells),
        [],
        [],
    )
    for place in places.values():
        column = column_of(origin, headings, rows, place)
        values, doubts = read_numbers(column, decimal=None, separator=page.separator, elsewhere=marks)
        for cell, value in zip(column.cells, values.tolist(), strict=True):
            if math.isnan(value):
                raise column.error(cell, "is no value, and a draw needs all of its values. Remove the row.")
        columns.append(values)
        warnings += doubts
    unused = [text for place, text in enumerate(headings) if text and place not in places.values()]
    return DrawTable(origin, list(places), np.column_stack(columns), list(rows), unused, warnings)


def _without_comments(page: Worksheet) -> Worksheet:
    """Stan writes its settings and its timings in lines that begin with #."""
    rows = {n: cells for n, cells in page.rows.items() if not _COMMENT.match(text_of(cells[0]))}
    return replace(page, rows=rows)


def _above_numbers(page: Worksheet) -> list[tuple[int, Sequence[CellValue]]]:
    """The rows that could be the header."""
    return list(
        takewhile(lambda row: not all(looks_like_number(c) or c == "" for c in row[1]), page.rows.items())
    )[:_LOOKED_AT]
