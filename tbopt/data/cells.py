"""Cells that remember where they stand, so that a message can point at one."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import datetime

from tbopt.data.sheets import CellValue
from tbopt.errors import ProblemError
from tbopt.text.quoting import described


@dataclass(frozen=True, slots=True)
class Cell:
    row: int
    value: CellValue
    place: int = 0
    """Its column's number, where time runs across the table and a `Column` is really a row."""


@dataclass(frozen=True)
class Column:
    origin: str
    name: str
    cells: tuple[Cell, ...]

    def about(self, cell: Cell, statement: str) -> str:
        """A sentence whose subject is the cell's content."""
        content = "the empty cell" if cell.value == "" else described(text_of(cell.value))
        column = f"{cell.place} ({described(self.name)})" if cell.place else described(self.name)
        return f"{self.origin}: row {cell.row}, column {column}: {content} {statement}"

    def error(self, cell: Cell, statement: str) -> ProblemError:
        return ProblemError(self.about(cell, statement))

    def require_calculated(self) -> None:
        for cell in self.cells:
            if is_formula(cell.value):
                advice = "Open it in a spreadsheet program, recalculate everything, and save it."
                raise self.error(cell, f"is a formula with no stored result. {advice}")


def holds_years(column: Column) -> bool:
    return all(re.fullmatch(r"[12]\d{3}(\.0+)?", text_of(cell.value)) for cell in column.cells)


def is_formula(value: CellValue) -> bool:
    return isinstance(value, str) and value.startswith("=")


def key_of(name: str) -> str:
    """A name in the form in which it is compared: without case, stray spaces or a comment's # before it."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").lstrip("#").split())


def text_of(value: CellValue) -> str:
    """A cell as a spreadsheet would show it."""
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return value if isinstance(value, str) else f"{value:.15g}"
