"""A column's cells as numbers, whichever marks they use for decimals and thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.options import MARKS
from tbopt.data.sheets import Cell, CellValue, Column, text_of
from tbopt.text.quoting import SUPERSCRIPTS

# By cell, its `readings`.
_Readings = dict[Cell, dict[str, float]]

_MISSING = re.compile(
    r"|[-–—−.…?:*]+|#?n\.?/?[ad]\.?|<na>|nan|nat|null|none|missing|unknown|no data|not available",
    re.IGNORECASE,
)
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")
# Numbers that statistical packages write for a missing value.
_MISSING_CODES = (-9, -99, -999, -9999)
# Squares of larger numbers, summed, come too near to overflow.
_LARGEST_VALUE = 1e100
# A reading is the likelier one if its `_roughness` is lower by this much, one change by a factor of e.
_DECISIVE_ROUGHNESS = 1


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """The pattern of a number with these marks."""
    # Groups of three, or India's groups of two before the last three.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"
    return re.compile(
        rf"(?P<sign>[-+]?)(?P<whole>{grouped}|\d+|(?={decimal}\d))(?:{decimal}(?P<part>\d*))?"
        r"(?P<power>[eE][-+]?\d+)? ?(?P<percent>%?)[*†‡]*"
    )


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


def readings(value: CellValue) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    if isinstance(value, float):
        return dict.fromkeys(_PATTERNS, value)
    # Normalising would turn the mark of a footnote into one more digit.
    if not isinstance(value, str) or len(value) > 100 or not set(value).isdisjoint(SUPERSCRIPTS):
        return {}
    text = unicodedata.normalize("NFKC", value).replace("−", "-").replace("–", "-").lstrip("'")
    by_mark = {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            whole = re.sub(r"\D", "", match["whole"])
            number = float(f"{match['sign']}{whole}.{match['part'] or 0}{match['power'] or ''}")
            by_mark[mark] = number / 100 if match["percent"] else number
    return by_mark


def looks_like_number(value: CellValue) -> bool:
    return bool(readings(value))


def as_digits(value: CellValue) -> str:
    """A whole number in plain digits, however it is written. Anything else as its text."""
    whole = [number for number in readings(value).values() if number.is_integer()]
    return text_of(whole[0] if whole else value)


def is_missing(value: CellValue) -> bool:
    return isinstance(value, str) and bool(_MISSING.fullmatch(value))


def is_unknown(value: CellValue) -> bool:
    """Whether a cell is missing, or holds a spreadsheet's error."""
    return is_missing(value) or (isinstance(value, str) and bool(_SPREADSHEET_ERROR.fullmatch(value)))


def decimal_marks(values: Iterable[CellValue]) -> frozenset[str]:
    """The marks that some of the cells can only have as their decimal mark."""
    return frozenset(mark for by_mark in map(readings, values) if len(by_mark) == 1 for mark in by_mark)


def read_numbers(
    column: Column, decimal: str | None, separator: str, elsewhere: frozenset[str]
) -> tuple[Array, list[str]]:
    """The column with NaN for missing values, and warnings. `elsewhere` is `decimal_marks` of the table."""
    column.require_calculated()
    warnings: dict[str, str] = {}
    by_cell: _Readings = {}
    for cell in column.cells:
        text = cell.value if isinstance(cell.value, str) else ""
        if _SPREADSHEET_ERROR.fullmatch(text):
            warnings.setdefault("error", column.about(cell, "is a spreadsheet's error, taken as missing."))
        elif not is_missing(cell.value):
            by_cell[cell] = _checked_readings(column, cell)
            if text.endswith("%"):
                warnings.setdefault("percent", column.about(cell, "is read as a fraction: 100% is 1."))

    mark = MARKS[decimal] if decimal else _decimal_mark(column, by_cell, separator, elsewhere, warnings)
    for cell, values in by_cell.items():
        if mark not in values:
            advice = "Mend it, or change --decimal."
            raise column.error(cell, f"is not a number with a decimal {decimal}. {advice}")
    negative = [cell for cell, values in by_cell.items() if values[mark] < 0]
    if negative and all(by_cell[cell][mark] in _MISSING_CODES for cell in negative):
        advice = "is taken as a number. If it stands for a missing value, empty the cell."
        warnings["code"] = column.about(negative[0], advice)
    numbers = [by_cell[cell][mark] if cell in by_cell else math.nan for cell in column.cells]
    return np.array(numbers), list(warnings.values())


def _checked_readings(column: Column, cell: Cell) -> dict[str, float]:
    values = readings(cell.value)
    if not values:
        raise column.error(cell, "is not a number. Write the number alone, or NA if it is missing.")
    if not all(abs(value) < _LARGEST_VALUE for value in values.values()):
        raise column.error(cell, "is too large. Correct it, or write NA if it is missing.")
    return values


def _decimal_mark(
    column: Column, by_cell: _Readings, separator: str, elsewhere: frozenset[str], warnings: dict[str, str]
) -> str:
    """Infer the decimal mark from the column, then the rest of the table, then the habits of such files."""
    proofs = {mark: cell for cell, values in reversed(by_cell.items()) if len(values) == 1 for mark in values}
    if len(proofs) == 2:
        first, second = sorted(proofs.values(), key=lambda cell: cell.row)
        raise column.error(
            second, f"has another decimal mark than {first.value!r} in row {first.row}. Use one throughout."
        )
    ambiguous = [cell for cell, values in by_cell.items() if len(set(values.values())) == 2]
    if proofs or not ambiguous:
        return next(iter(proofs), ".")

    # What is left looks like 1,002 or like 1.002: a decimal mark, or a thousands mark?
    cell = ambiguous[0]
    written, rival = (",", ".") if "," in unicodedata.normalize("NFKC", str(cell.value)) else (".", ",")
    as_decimal, as_thousands = ([values[mark] for values in by_cell.values()] for mark in (written, rival))
    gain = _roughness(as_decimal) - _roughness(as_thousands)
    fits_thousands = gain > _DECISIVE_ROUGHNESS
    among_whole = len(ambiguous) < len(by_cell) and all(value.is_integer() for value in as_thousands)
    if elsewhere == {rival} or (written == "." and elsewhere == {written}):
        return next(iter(elsewhere))
    if written == ".":
        # Commas between the cells speak for a decimal point, and semicolons against it.
        if separator != ";" and not fits_thousands:
            if separator != ",":
                advice = "is read with a decimal point. If the point marks thousands, give --decimal comma."
                warnings["thousands"] = column.about(cell, advice)
            return "."
        if fits_thousands and separator != ",":
            return ","
    elif elsewhere == {written}:
        if not fits_thousands:
            return ","
    elif among_whole and (separator != ";" or fits_thousands):
        return "."
    elif separator == ",":
        advice = f"is read as {by_cell[cell]['.']:g}. If the comma marks decimals, give --decimal comma."
        warnings["thousands"] = column.about(cell, advice)
        return "."
    raise column.error(
        cell,
        f"is {by_cell[cell]['.']:g} with a decimal point and {by_cell[cell][',']:g} with a decimal comma, "
        "and the file does not show which it uses. Give --decimal point or --decimal comma.",
    )


def _roughness(values: Sequence[float]) -> float:
    """The total change of log size from row to row. Misreading a cell by 1000 adds changes of about 7."""
    return float(np.abs(np.diff(np.log([abs(value) for value in values if value]))).sum())
