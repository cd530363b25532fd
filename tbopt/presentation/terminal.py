"""Blocks as plain text. Users' text is never markup or an escape code."""

import textwrap
from collections.abc import Iterable
from typing import assert_never

from tbopt.presentation.blocks import (
    ABRIDGED,
    Block,
    Bullets,
    Heading,
    Identity,
    Line,
    Numeral,
    Paragraph,
    Tabular,
    inlines,
)
from tbopt.text.quoting import printable

_UNLIMITED = 100_000
# A table with more columns, as with one for each of many groups, is printed in parts.
_MOST_COLUMNS, _COLUMNS_IN_A_PART = 14, 8


def render(blocks: Iterable[Block], width: int | None = None) -> str:
    """The blocks one under another, wrapped to `width` if there is one."""
    text, previous = "", None
    for block in blocks:
        if previous is not None and not _continues(previous, block):
            text += "\n"
        text += _block(block, width) + "\n"
        previous = block
    return text


def _continues(previous: Block, block: Block) -> bool:
    """Whether a block belongs directly under the one before it."""
    if isinstance(block, Bullets | Identity):
        return isinstance(previous, Heading | Paragraph)
    return isinstance(block, Paragraph) and isinstance(previous, Heading)


def _block(block: Block, width: int | None) -> str:
    match block:
        case Heading():
            return _wrapped(str(block), width)
        case Paragraph(line):
            return _wrapped(line, width)
        case Bullets(lines):
            return "\n".join(_wrapped(line, width, "  ") for line in lines)
        case Identity(symbol, formula):
            return _wrapped((symbol, " = ", formula), width, "  ")
        case Tabular(caption, headers):
            table = block.abridged()
            parts = table.in_parts(_COLUMNS_IN_A_PART) if len(headers) > _MOST_COLUMNS else [table]
            lines = [_wrapped(caption, width)] * block.captioned
            lines.append("\n\n".join(_table(part, width) for part in parts))
            return "\n".join(lines + [_wrapped(ABRIDGED, width)] * (len(table.rows) < len(block.rows)))
    assert_never(block)


def text_of(line: Line) -> str:
    parts = [
        part if isinstance(part, str) else part.plain() if isinstance(part, Numeral) else part.text
        for part in inlines(line)
    ]
    return printable("".join(parts), prose=True)


def _wrapped(line: Line, width: int | None, marker: str = "") -> str:
    """Wrap a line so that each row goes on under its own first word."""
    rows = text_of(line).split("\n")
    wrapper = textwrap.TextWrapper(width or _UNLIMITED, break_on_hyphens=False, break_long_words=False)
    for i, row in enumerate(rows):
        wrapper.subsequent_indent = " " * (len(marker) + len(row) - len(row.lstrip()))
        rows[i] = wrapper.fill((" " * len(marker) if i else marker) + row)
    return "\n".join(rows)


def _table(table: Tabular, width: int | None) -> str:
    """Set a table, which grows past `width` rather than cut a word or a number."""
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console, JustifyMethod
    from rich.table import Table
    from rich.text import Text

    headers, *rows = (
        [" ".join(text_of(cell).split()) for cell in row] for row in [table.headers, *table.cells]
    )
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    narrowest = 0
    for column, numeric in zip(zip(headers, *rows, strict=True), table.numeric, strict=True):
        longest = max(map(cell_len, " ".join(column).split()), default=0)
        narrowest += longest + 2
        justify: JustifyMethod = "right" if numeric else "left"
        grid.add_column(Text(column[0]), justify=justify, overflow="fold", min_width=longest)
    for row in rows:
        grid.add_row(*map(Text, row))
    console = Console(width=max(width or _UNLIMITED, narrowest))
    with console.capture() as captured:
        console.print(grid, crop=False)
    return "\n".join(line.rstrip() for line in captured.get().splitlines())
