"""What a section is made of. The template escapes every string here that is not `Markup`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from markupsafe import Markup

from tbopt.problem import Problem

# With its names, a table of this many columns of numbers fits a printed page.
_MOST_COLUMNS = 6
_NONE = "–"


class Figures(str):
    """A cell that holds a number, and so stands to the right and is never broken."""

    numeric = True


@dataclass(frozen=True)
class Heading:
    kind: ClassVar = "heading"
    text: str


@dataclass(frozen=True)
class Text:
    """A paragraph. A `quiet` one explains how to read what is near it."""

    kind: ClassVar = "text"
    text: str
    quiet: bool = False


@dataclass(frozen=True)
class Points:
    kind: ClassVar = "points"
    points: Sequence[str]


@dataclass(frozen=True)
class Table:
    """The first cell of a row names it."""

    kind: ClassVar = "table"
    caption: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]

    @property
    def numeric(self) -> list[bool]:
        return [any(isinstance(row[i], Figures) for row in self.rows) for i in range(len(self.headers))]


@dataclass(frozen=True)
class Values:
    """Names and their values, in as many columns as fit."""

    kind: ClassVar = "values"
    entries: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Picture:
    """An image as a data address, with its size in CSS pixels."""

    address: str
    alt: str
    width: int
    height: int


@dataclass(frozen=True)
class Gallery:
    """Panels that flow into as many columns as fit. `key` is the legend that they share."""

    kind: ClassVar = "gallery"
    caption: str
    pictures: Sequence[Picture]
    key: Picture | None = None
    wide: bool = False


@dataclass(frozen=True)
class Mathematics:
    kind: ClassVar = "mathematics"
    html: Markup


@dataclass(frozen=True)
class Code:
    kind: ClassVar = "code"
    text: str


Block = Heading | Text | Points | Table | Values | Gallery | Mathematics | Code


def number(value: float | None, digits: int = 6) -> Figures:
    """So many significant digits, with populations written out in full."""
    if value is None or math.isnan(value):
        return Figures(_NONE)
    rounded = float(f"{value + 0.0:.{digits}g}")
    text = f"{rounded:,.15g}" if 1e4 <= abs(rounded) < 1e12 else f"{rounded:.{max(digits, 4)}g}"
    return Figures(text.replace("inf", "∞").replace("-", "−"))


def titled(problem: Problem, name: str) -> str:
    """A name as a reader meets it: by its label, where it has one."""
    return name if problem.label(name) == name else f"{problem.label(name)} ({name})"


def tables(caption: str, headers: Sequence[str], rows: Iterable[Sequence[str]]) -> list[Table]:
    """One table, or several with the same first column where it would be too wide to print."""
    every, count = list(rows), len(headers) - 1
    step = math.ceil(count / math.ceil(count / _MOST_COLUMNS))
    return [
        Table(
            caption if start == 1 else f"{caption}, continued",
            [headers[0], *headers[start : start + step]],
            [[row[0], *row[start : start + step]] for row in every],
        )
        for start in range(1, len(headers), step)
    ]
