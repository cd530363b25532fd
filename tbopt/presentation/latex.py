"""Blocks as LaTeX, with tables for booktabs. Every `str` is escaped, and so stays text."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import assert_never

from tbopt.expressions.typesetting import Notation, Sheet
from tbopt.expressions.typesetting.letters import latex_text
from tbopt.presentation import blocks
from tbopt.presentation.blocks import Block, Glyph, Inline, Line, Named, Numeral, Styled, inlines
from tbopt.text.quoting import printable

_PREAMBLE = (r"\documentclass{article}", r"\usepackage{amsmath,array,booktabs,longtable}", r"\raggedright")
_STYLES = {"strong": r"\textbf", "alarm": r"\textbf", "code": r"\texttt"}
# In half ems of small type, about one digit each: the plain article's text, and the gap of two columns.
_PAGE_WIDTH, _COLUMN_GAP = 74.0, 2.6
# A column of phrases is not squeezed below this width, and a longer word may break anywhere.
_NARROWEST_PHRASE, _LONGEST_WORD = 16.0, 30
# A table of more lines than this may run over several pages.
_MOST_LINES = 32


def render(view: Iterable[Block], *, standalone: bool = True) -> str:
    body = "\n\n".join(map(_block, view)) + "\n"
    if not standalone:
        return body
    # Letters that plain pdflatex lacks stay in the body, for a manuscript that is set up for their script.
    lacking = [
        rf"  \DeclareUnicodeCharacter{{{ord(c):04X}}}{{?}}" for c in sorted(set(body)) if not c.isascii()
    ]
    if lacking:
        lacking = [
            "% pdflatex prints ? for these letters.",
            r"\ifdefined\DeclareUnicodeCharacter",
            *lacking,
            r"\fi",
        ]
    return "\n".join([*_PREAMBLE, *lacking, r"\begin{document}", "", body, r"\end{document}", ""])


def _block(block: Block) -> str:
    match block:
        case blocks.Heading(text):
            return rf"\subsection*{{{_words(text)}}}"
        case blocks.Paragraph(line):
            return _line(line)
        case blocks.Bullets(lines):
            items = (rf"\item{{}} {_line(line)}" for line in lines)
            return "\n".join([r"\begin{itemize}", *items, r"\end{itemize}"]) if lines else ""
        case blocks.Identity():
            return Sheet.latex(*block.typeset())
        case blocks.Tabular():
            return "\n\n".join(_tables(block))
    assert_never(block)


def _words(text: str) -> str:
    pieces = re.split(r"(\s+)", printable(text, prose=True))
    return "".join(" " if piece.isspace() else _word(piece) for piece in pieces)


def _word(word: str) -> str:
    if len(word) > _LONGEST_WORD:
        return r"\allowbreak{}".join(
            latex_text(letter, None) for letter in unicodedata.normalize("NFC", word)
        )
    # Two hyphens would join into a dash.
    return "-{}".join(latex_text(piece, None) for piece in re.split(r"-(?=-)", word))


def _line(line: Line) -> str:
    return "".join(map(_inline, inlines(line)))


def _inline(part: Inline) -> str:
    match part:
        case Numeral():
            return _number(part)
        case Named(problem, name):
            symbol = Notation(()).entry(name).latex
            if name not in problem._declared or not symbol.isascii() or r"\#" in symbol:
                return _words(str(part))
            label = problem.label(name)
            return f"${symbol}$" if label == name else f"{_words(label)} (${symbol}$)"
        case Styled(text, "term"):
            return _words(text[:1].upper() + text[1:])
        case Styled(text, style):
            return f"{_STYLES[style]}{{{_words(text)}}}"
        case Glyph():
            return f"${part.latex}$"
    return _words(part)


def _number(number: Numeral) -> str:
    if number.missing:
        return "--"
    text = number.typographic().translate(
        {ord("−"): "-", ord(","): "{,}", ord("%"): r"\%", ord("∞"): r"\infty"}
    )
    return "$" + re.sub(r"e([-+][0-9]+)", lambda power: rf"\times10^{{{int(power[1])}}}", text) + "$"


@dataclass(frozen=True)
class _Column:
    """Its header and then its cells, with its width on one line and the least that it can be wrapped to."""

    cells: list[str]
    numeric: bool
    natural: float
    least: float


def _extent(text: str) -> float:
    """The width of text in half ems, roughly."""
    return sum(
        0.7 if c in " .,:;ijlft()[]" else 1.6 if c.isupper() or c in "mw+%&<>−#@" else 1.1 for c in text
    )


def _measured(line: Line) -> tuple[float, float]:
    """The width of a cell, and that of its longest word."""
    texts = []
    for part in inlines(line):
        if isinstance(part, Numeral):
            texts.append(part.typographic().replace("e", "×100"))
        else:
            texts.append(str(part) if isinstance(part, str | Named) else part.text)
    text = "".join(texts)
    return _extent(text), max((_extent(word[:_LONGEST_WORD]) for word in text.split()), default=0.0)


def _column(lines: list[Line], numeric: bool) -> _Column:
    wholes, words = zip(*map(_measured, lines), strict=True)
    body = max(wholes[1:], default=0.0)
    least = max(*words, body if numeric else min(body, _NARROWEST_PHRASE))
    return _Column([_line(line) for line in lines], numeric, max(wholes), least)


def _tables(table: blocks.Tabular) -> Iterator[str]:
    """As many tables as it takes to fit the page, each with the first column."""
    transposed = zip(table.headers, *table.cells, strict=True)
    first, *columns_after = map(_column, map(list, transposed), table.numeric)
    parts = [[first]]
    for column in columns_after:
        taken = sum(placed.least + _COLUMN_GAP for placed in parts[-1])
        if len(parts[-1]) > 1 and taken + column.least > _PAGE_WIDTH:
            parts.append([first])
        parts[-1].append(column)
    for i, columns in enumerate(parts):
        yield _table(_words(table.caption + (", continued" if i else "")), columns)


def _table(caption: str, columns: list[_Column]) -> str:
    spare = _PAGE_WIDTH + _COLUMN_GAP - sum(column.least + _COLUMN_GAP for column in columns)
    shortfall = sum(column.natural - column.least for column in columns)
    share = min(max(spare, 0.0) / shortfall, 1.0) if shortfall else 1.0
    formats, lines_in_a_row = "", 1.0
    for column in columns:
        width = column.least + share * (column.natural - column.least)
        if share == 1 or column.least == column.natural:
            formats += "r" if column.numeric else "l"
        else:
            side = "left" if column.numeric else "right"
            formats += rf">{{\ragged{side}\arraybackslash}}p{{{width / 2:.1f}em}}"
            lines_in_a_row = max(lines_in_a_row, 1.0 if column.numeric else column.natural / width + 0.5)
    # After a rule or the end of a row, a bracket or a star would be read as an option.
    header, *rows = (
        re.sub(r"^(?=\s*[\[*(])", "{}", " & ".join(cells)) + r" \\"
        for cells in zip(*(column.cells for column in columns), strict=True)
    )
    head, titled = [r"\toprule", header, r"\midrule"], rf"\caption{{{caption}}}"
    if len(rows) * lines_in_a_row > _MOST_LINES:
        opening = [rf"{{\small\begin{{longtable}}{{@{{}}{formats}@{{}}}}", titled + r" \\", *head]
        return "\n".join(
            [*opening, r"\endfirsthead", *head, r"\endhead", *rows, r"\bottomrule", r"\end{longtable}}"]
        )
    opening = [
        r"\begin{table}[!htbp]",
        r"\centering\small\setlength{\belowcaptionskip}{4pt}",
        titled,
        rf"\begin{{tabular}}{{@{{}}{formats}@{{}}}}",
    ]
    return "\n".join([*opening, *head, *rows, r"\bottomrule", r"\end{tabular}", r"\end{table}"])
