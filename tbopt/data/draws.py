"""A table with a column for each uncertain value and a row for each draw, such as a posterior."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice, takewhile
from typing import Any, NamedTuple

import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.numbers import looks_like_number, read_numbers
from tbopt.data.sheets import CellValue, Worksheet, sheets_of, text_of
from tbopt.data.table import HEADER_WITHIN, check_split, column_of, decimal_marks_in
from tbopt.errors import ProblemError
from tbopt.text.quoting import described
from tbopt.text.suggestions import listing

# A spreadsheet's error, such as #N/A or #DIV/0!, is a draw with a fault and no comment.
_COMMENT = re.compile(r"```|#(?![A-Z][A-Z/0]*[!?]?$)")


class DrawTable(NamedTuple):
    """`values` is (draws, names). `rows` are the draws' rows in the file, and `unused` the other headings."""

    origin: str
    names: list[str]
    values: Array
    rows: list[int]
    unused: list[str]
    warnings: list[str]


def read_draws(source: Any, name_of: Callable[[str], str | None], choices: str) -> DrawTable:
    """Read the columns of `source` that name uncertain values.

    `name_of` gives the name for which a heading stands, if any. `choices` lists the names for a message.
    """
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
        columns_named = listing(map(described, filter(None, headings)))
        raise ProblemError(
            f"{origin}: no column names a parameter or a state. "
            f"The columns are {columns_named}, and the names are {choices}."
        )
    rows = {
        n: cells for n, cells in page.rows.items() if n > number and [text_of(c) for c in cells] != headings
    }
    if not rows:
        raise ProblemError(f"{origin}: there are no draws below the header.")
    if page.separator in (" ", "\t") and all(len(cells) == len(headings) + 1 for cells in rows.values()):
        # R writes no heading above the names of the rows.
        rows = {n: cells[1:] for n, cells in rows.items()}
    if page.separator:
        check_split(page.separator, headings, rows, rows, origin)
    marks = decimal_marks_in(rows)
    columns, warnings = [], []
    for place in places.values():
        column = column_of(origin, headings, rows, place)
        values, notes = read_numbers(column, decimal=None, separator=page.separator, elsewhere=marks)
        for cell, value in zip(column.cells, values.tolist(), strict=True):
            if math.isnan(value):
                raise column.error(cell, "is no value, and a draw needs all of its values. Remove the row.")
        columns.append(values)
        warnings += notes
    unused = [text for place, text in enumerate(headings) if text and place not in places.values()]
    return DrawTable(origin, list(places), np.column_stack(columns), list(rows), unused, warnings)


def _without_comments(page: Worksheet) -> Worksheet:
    """Drop the lines that begin with #, in which Stan writes its settings and its timings."""
    rows = {n: cells for n, cells in page.rows.items() if not _COMMENT.match(text_of(cells[0]))}
    return replace(page, rows=rows)


def _above_numbers(page: Worksheet) -> list[tuple[int, Sequence[CellValue]]]:
    """The rows that could be the header."""
    rows = islice(page.rows.items(), HEADER_WITHIN)
    return list(takewhile(lambda row: not all(looks_like_number(c) or c == "" for c in row[1]), rows))
