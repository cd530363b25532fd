"""A table with a column for each uncertain value and a row for each draw, such as a posterior."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice, takewhile
from typing import Any, NamedTuple

import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.numbers import looks_like_number
from tbopt.data.options import Reading
from tbopt.data.sheets import HEADER_WITHIN, CellValue, Worksheet, sheets_of, text_of
from tbopt.data.table import Table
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


def read_draws(
    source: Any, name_of: Callable[[str], str | None], choices: str, reading: Reading
) -> DrawTable:
    """Read the columns of `source` that name uncertain values.

    `name_of` gives the name for which a heading stands, if any. `choices` lists the names for a message.
    """
    pages = [_without_comments(page) for page in sheets_of(source, reading)]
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
    table = Table(page, headings, rows, reading)
    table.check(rows)
    needed = "a draw needs all of its values. Remove the row"
    columns = [table.numbers(table.column(place), needed=needed) for place in places.values()]
    unused = [text for place, text in enumerate(headings) if text and place not in places.values()]
    return DrawTable(origin, list(places), np.column_stack(columns), list(table.rows), unused, table.warnings)


def _without_comments(page: Worksheet) -> Worksheet:
    """Drop the lines that begin with #, in which Stan writes its settings and its timings."""
    rows = {n: cells for n, cells in page.rows.items() if not _COMMENT.match(text_of(cells[0]))}
    return replace(page, rows=rows)


def _above_numbers(page: Worksheet) -> list[tuple[int, Sequence[CellValue]]]:
    """The rows that could be the header."""
    rows = islice(page.rows.items(), HEADER_WITHIN)
    return list(takewhile(lambda row: not all(looks_like_number(c) or c == "" for c in row[1]), rows))
