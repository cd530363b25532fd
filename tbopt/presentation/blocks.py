"""What a view is made of, whatever it is rendered to.

A renderer handles each kind of `Block` and each kind of `Inline`. A `str` is always plain text, which may be
a user's, so each renderer escapes it. A number stays a number until it is rendered.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

from tbopt.expressions.tree import Name
from tbopt.expressions.typesetting import Equation, Notation, Sheet
from tbopt.expressions.typesetting.notation import Box
from tbopt.problem import Problem, parse_expression
from tbopt.text.digits import right_digits, to_digits

# A family with more rows than this is summed up in three, where a table is read on a screen.
_MOST_ENTRIES = 24
# No solve is right beyond these.
_MOST_DIGITS = 12
ABRIDGED = "Each column has its own lowest, median and highest. --json and --latex give every entry."


@dataclass(frozen=True)
class Numeral:
    """A number and how to show it: to so many significant `digits`, or else to `decimals` places.

    None and NaN are shown as a dash. A `percent` value is already multiplied by 100.
    """

    value: float | None
    digits: int = 6
    decimals: int | None = None
    signed: bool = False
    percent: bool = False

    @classmethod
    def within(cls, value: float | None, error: float, size: float | None = None) -> "Numeral":
        """With the digits that are right at an `error`, which is relative to the value or else to `size`."""
        return cls(value, right_digits(value or 0.0, error, size))

    @classmethod
    def known_to(cls, value: float, error: float, most: int = _MOST_DIGITS) -> "Numeral":
        """Down to the last place that an absolute `error` does not exceed, even if that leaves only a 0."""
        if not (math.isfinite(value) and 0 < error < math.inf):
            return cls(value, most)
        place = math.ceil(math.log10(error) - 1e-9)
        if abs(value) <= error:
            return cls(0.0)
        # What is clearly not 0 keeps its first digit.
        return cls(value, min(max(math.floor(math.log10(abs(value))) + 1 - place, 1), most))

    @property
    def missing(self) -> bool:
        return self.value is None or math.isnan(self.value)

    def plain(self) -> str:
        """In ASCII, as a program would read it."""
        if self.missing:
            return "-"
        if self.decimals is None:
            return self._dressed(to_digits(self.value or 0.0, self.digits))
        return self._dressed(f"{self.value:z.{self.decimals}f}")

    def typographic(self) -> str:
        """With a true minus sign, and with populations written out in full."""
        if self.missing:
            return "–"
        text = self.plain()
        if self.decimals is None:
            rounded = float(f"{self.value:z.{self.digits}g}")
            in_full = 1e4 <= abs(rounded) < 1e12
            text = self._dressed(f"{rounded:,.15g}" if in_full else f"{rounded:.{max(self.digits, 4)}g}")
        return text.replace("inf", "∞").replace("-", "−")

    def _dressed(self, figures: str) -> str:
        sign = "+" if self.signed and (self.value or 0) > 0 else ""
        return sign + figures + ("%" if self.percent else "")


@dataclass(frozen=True)
class Styled:
    """Text that is set apart, where the medium can do that.

    A "term" is a phrase of our own that heads a row or a column. A page gives it a capital letter, which
    a user's name must never get.
    """

    text: str
    style: Literal["strong", "code", "alarm", "term"]


@dataclass(frozen=True)
class Named:
    """A name in a problem, with its label. A terminal leads with the name, and a page with the label."""

    problem: Problem
    name: str

    @property
    def text(self) -> str:
        label = self.problem.label(self.name)
        return self.name if label == self.name else f"{self.name} ({label})"

    def __str__(self) -> str:
        label = self.problem.label(self.name)
        return self.name if label == self.name else f"{label} ({self.name})"


@dataclass(frozen=True)
class Glyph:
    """A mathematical symbol in each notation. Only `typesetting` may put a user's text into one."""

    text: str
    latex: str
    mathml: str


def symbol_of(notation: Notation, name: str) -> Glyph | str:
    """A name as a symbol, or as text if it makes none."""
    box = notation.symbols[name]
    return name if name in notation.substitutes else Glyph(name, box.latex, box.mathml)


Inline = str | Numeral | Styled | Named | Glyph
Line = Inline | tuple[Inline, ...]
Entry = Line | float | None


def inlines(line: Line) -> tuple[Inline, ...]:
    return line if isinstance(line, tuple) else (line,)


def term(text: str) -> Styled:
    return Styled(text, "term")


def terms(*texts: str) -> list[Line]:
    return [term(text) for text in texts]


@dataclass(frozen=True)
class Heading:
    """`effort` says what the result took to compute, for which a manuscript has no use."""

    text: str
    effort: str = ""

    def __str__(self) -> str:
        return f"{self.text} ({self.effort})" if self.effort else self.text


@dataclass(frozen=True)
class Paragraph:
    """Running text, with line breaks between sentences. A `quiet` one explains how to read what is near."""

    line: Line
    quiet: bool = False


@dataclass(frozen=True)
class Bullets:
    lines: Sequence[Line]


@dataclass(frozen=True)
class Identity:
    """A symbol, and the formula that it equals, in the syntax and the names of `problem`."""

    symbol: Glyph
    formula: str
    problem: Problem

    def typeset(self) -> tuple[Sheet, Equation]:
        """The equation, and an empty sheet that has its symbols."""
        notation = Notation(self.problem._names)
        # No problem can have a name with a space, so this takes no one's symbol.
        notation.add("left side", Box(self.symbol.latex, self.symbol.mathml, len(self.symbol.text)))
        right = parse_expression(self.problem, self.formula, self.symbol.text).tree
        return Sheet("", {}, notation), Equation(Name("left side"), "=", right)


@dataclass(frozen=True)
class Tabular:
    """A table. The first entry of a row names it. A bare float is shown to `digits`, and an int in full.

    A terminal prints the caption only of a `captioned` table, whose headers do not say what it holds.
    """

    caption: str
    headers: Sequence[Line]
    rows: Sequence[Sequence[Entry]]
    digits: int = 6
    captioned: bool = False

    @property
    def cells(self) -> list[list[Line]]:
        """The rows, with each bare number as a `Numeral`."""
        return [[self._cell(entry) for entry in row] for row in self.rows]

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it has numbers, and so stands to the right and is never broken."""
        cells = self.cells
        return [
            any(isinstance(inlines(row[i])[0], Numeral) for row in cells) for i in range(len(self.headers))
        ]

    def in_parts(self, most: int) -> list["Tabular"]:
        """Tables that each have the first column and at most `most` others, for a page of fixed width."""
        count = len(self.headers) - 1
        step = math.ceil(count / math.ceil(count / most))
        return [
            replace(
                self,
                caption=self.caption if start == 1 else f"{self.caption}, continued",
                headers=[self.headers[0], *self.headers[start : start + step]],
                rows=[[row[0], *row[start : start + step]] for row in self.rows],
            )
            for start in range(1, count + 1, step)
        ]

    def abridged(self) -> "Tabular":
        """With the lowest, the median and the highest of each column in place of a large family's rows."""
        rows: list[Sequence[Entry]] = []
        for family, entries in groupby(self.cells, _family):
            members = list(entries)
            if family is None or len(members) <= _MOST_ENTRIES:
                rows += members
                continue
            columns = [_spread(column) for column in list(zip(*members, strict=True))[1:]]
            for word, *cells in zip(("lowest", "median", "highest"), *columns, strict=True):
                rows.append([(family, f", {word} of {len(members)}"), *cells])
        return replace(self, rows=rows)

    def _cell(self, entry: Entry) -> Line:
        if isinstance(entry, tuple | Inline):
            return entry
        return Numeral(entry, self.digits, decimals=0 if isinstance(entry, int) else None)


def _family(row: Sequence[Line]) -> Named | None:
    """The family of the indexed name that heads a row, if one does."""
    name = row[0]
    if isinstance(name, Named) and "[" in name.name:
        return Named(name.problem, name.name.partition("[")[0])
    return None


def _spread(column: Sequence[Line]) -> list[Line]:
    """The lowest, the median and the highest of a column."""
    numbers = [cell for cell in column if isinstance(cell, Numeral) and not cell.missing]
    if not numbers:
        return [column[0] if all(cell == column[0] for cell in column) else "varies"] * 3
    numbers.sort(key=lambda number: number.value or 0.0)
    return [numbers[0], numbers[len(numbers) // 2], numbers[-1]]


Block = Heading | Paragraph | Bullets | Identity | Tabular


def with_cautions(view: Iterable[Block], warnings: Iterable[str], failure: str) -> Iterator[Block]:
    """A view, followed by what a command would print to standard error."""
    yield from view
    yield from (Paragraph((Styled("Warning: ", "alarm"), warning)) for warning in warnings)
    if failure:
        yield Paragraph((Styled("Not verified: ", "alarm"), failure))


def title(problem: Problem, subject: str, effort: str = "") -> Heading:
    """The first line of a view: the problem, its scenarios and what was done."""
    scenario = f" (scenario {' + '.join(problem.scenario)})" if problem.scenario else ""
    return Heading(f"{problem.name}{scenario}: {subject}", effort)


def time_heading(problem: Problem, word: str = "Time") -> str:
    return f"{word} ({problem.time_unit})" if problem.time_unit else word
