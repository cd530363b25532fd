"""The sheets of an XLSX workbook: their values, which of those were never calculated, and what is hidden."""

import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import time
from pathlib import PurePosixPath
from typing import Any
from xml.etree import ElementTree

from tbopt.errors import ProblemError

NumberedRows = Iterator[tuple[int, list[Any]]]

_TRUE = ("1", "true")
_MOST_COLUMNS = 16_384


@dataclass(frozen=True)
class Hidden:
    """The hidden rows and columns of a sheet, numbered from 1."""

    rows: frozenset[int] = frozenset()
    columns: frozenset[int] = frozenset()


def pages_of(content: bytes, origin: str, sheet: str | None) -> Iterator[tuple[str, NumberedRows, Hidden]]:
    """The name, rows and hidden parts of each sheet of a workbook, or only of the one called `sheet`."""
    import openpyxl

    results, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
    )
    names = [page.title for page in results.worksheets]
    chosen = [name for name in names if sheet is None or name.strip().lower() == sheet.strip().lower()]
    if not chosen:
        raise ProblemError(f"{origin}: there is no sheet {sheet!r}. Give --sheet one of {names}.")
    # openpyxl's quick reader reports neither hidden rows nor whether the file asks to be calculated.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        paths, uncalculated = _contents(archive)
        for name in chosen:
            rows = _rows(results[name], formulas[name], uncalculated)
            yield name, rows, _hidden(archive.read(paths[name]))


def _contents(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
    """Each sheet's part of the archive, and whether its writer left the calculating to others."""

    def targets(part: PurePosixPath) -> list[tuple[dict[str, str], str]]:
        links = ElementTree.fromstring(archive.read(str(part.parent / "_rels" / f"{part.name}.rels")))
        return [(link.attrib, str(part.parent / link.attrib["Target"]).lstrip("/")) for link in links]

    main = next(path for link, path in targets(PurePosixPath()) if link["Type"].endswith("/officeDocument"))
    parts = {link["Id"]: path for link, path in targets(PurePosixPath(main))}
    book = ElementTree.fromstring(archive.read(main))
    paths = {
        sheet.attrib["name"]: parts.get(link, "")
        for sheet in book.iterfind("{*}sheets/{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }
    return paths, any(setting.get("fullCalcOnLoad") in _TRUE for setting in book.iterfind("{*}calcPr"))


def _hidden(sheet: bytes) -> Hidden:
    rows, columns, number = set[int](), set[int](), 0
    for _, element in ElementTree.iterparse(io.BytesIO(sheet)) if b"hidden" in sheet else ():
        tag, hidden = element.tag.rpartition("}")[2], element.get("hidden") in _TRUE
        if tag == "row":
            number = int(element.get("r", number + 1))
            rows |= {number} if hidden else set()
            element.clear()
        elif tag == "col" and hidden:
            first, last = int(element.attrib["min"]), int(element.attrib["max"])
            columns.update(range(first, min(last, _MOST_COLUMNS) + 1))
    return Hidden(frozenset(rows), frozenset(columns))


def _rows(results: Any, formulas: Any, uncalculated: bool) -> NumberedRows:
    """A sheet's numbered rows, with the text of each formula that has no stored result."""
    # Some programs declare a wrong size, which would cut the table short.
    results.reset_dimensions()
    formulas.reset_dimensions()

    def pairs() -> Iterator[list[tuple[Any, Any]]]:
        for cells, sources in zip(results.rows, formulas.rows, strict=True):
            yield list(zip(cells, sources, strict=True))

    # XlsxWriter stores 0 for each result that it is not told. A column with any other result was told them.
    calculated = {
        place
        for row in (pairs() if uncalculated else ())
        for place, (cell, source) in enumerate(row)
        if source.data_type == "f" and not _is_zero(cell.value)
    }

    def value(place: int, cell: Any, source: Any) -> Any:
        absent = cell.value is None and cell.data_type == "n"
        stand_in = uncalculated and place not in calculated and _is_zero(cell.value)
        # Such a formula must pass neither for a missing value nor for 0.
        if source.data_type == "f" and (absent or stand_in):
            return getattr(source.value, "text", source.value)
        return cell.value

    for number, row in enumerate(pairs(), start=1):
        yield number, [value(place, *pair) for place, pair in enumerate(row)]


def _is_zero(value: Any) -> bool:
    """Whether a value is 0, which in a cell that is formatted as a date is read as midnight."""
    return value in (0, time(0))
