"""What the time column holds: plain numbers, or dates however they are written, even in several columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.dates import (
    CALENDARS,
    ORDERS,
    SERIALS,
    calendars_for,
    first_day,
    from_serial,
    from_year,
    naive,
    numbered,
    read_date,
    stated_unit,
    week_in,
)
from tbopt.data.groups import filled_down
from tbopt.data.numbers import as_digits, is_unknown, looks_like_number
from tbopt.data.sheets import Column, holds_years, text_of
from tbopt.errors import ProblemError
from tbopt.text.quoting import described

_SPAN_OF_YEARS = re.compile(r"(?:FY ?)?(\d{4}) ?[-–/] ?(\d\d|\d{4})")
_CALLED_DATE = re.compile(r"date|datum|fecha|tanggal|^data$", re.IGNORECASE)

Dates = list[datetime]
_JOINED_FORMS = {"week": "{}-W{}", "month": "{}-{}", "quarter": "{}-Q{}"}


@dataclass(frozen=True, eq=False)
class Numbers:
    """Times that are plain numbers. `unit` is the one that the column's name or its cells state."""

    values: Array
    unit: str | None


Stamps = Numbers | dict[str, Dates]


def read_stamps(column: Column, kind: str | None, numbers: Callable[[], Array]) -> Stamps:
    """Read a time column as numbers, or else as dates under each order or calendar that fits every cell."""
    _require_times(column)
    texts, unit = [text_of(cell.value) for cell in column.cells], stated_unit(column.name)
    spans = [_SPAN_OF_YEARS.fullmatch(text) for text in texts]
    years = [float(s[1]) for s in spans if s and int(s[2]) in (int(s[1]) + 1, (int(s[1]) + 1) % 100)]
    if len(years) == len(spans) and unit != "week" and kind not in CALENDARS:
        return _from_numbers(column, np.array(years), kind, "year")
    if kind in (None, *ORDERS, *CALENDARS) and (weeks := _from_weeks(column, kind, unit)):
        return weeks
    labels = [label for label in map(numbered, texts) if label]
    if len(labels) == len(texts) and len({label_unit for label_unit, _ in labels}) == 1:
        return _from_numbers(column, np.array([number for _, number in labels], float), kind, labels[0][0])
    # The majority decides which cells a message blames.
    if 2 * sum(looks_like_number(cell.value) for cell in column.cells) > len(column.cells):
        return _from_numbers(column, numbers(), kind, unit)
    return _from_dates(column, kind)


def _require_times(column: Column) -> None:
    column.require_calculated()
    for cell in column.cells:
        if is_unknown(cell.value):
            advice = "Fill it in, or remove the row."
            raise column.error(cell, f"gives no time for the values in its row. {advice}")


def _from_weeks(column: Column, kind: str | None, unit: str | None) -> dict[str, Dates] | None:
    """The weeks' first days by calendar. None unless they are clearly weeks: 2024-03 could be March."""
    # A workbook's number 2020.1 is week 10, if its neighbours have two decimals.
    texts = [
        f"{cell.value:.2f}" if isinstance(cell.value, float) and cell.value % 1 else as_digits(cell.value)
        for cell in column.cells
    ]
    weeks = [week_in(text, bare=True) for text in texts]
    valid = [week for week in weeks if week]
    stated = kind in CALENDARS or unit == "week" or any(week_in(text, bare=False) for text in texts)
    decimals = any(re.fullmatch(r"\d+[.,]\d+", text) for text in texts)
    in_range = all(1900 <= year < 2100 and 1 <= week <= 53 for year, week in valid)
    # One number above 12 among months is likelier a slip than a week.
    beyond_months = len({week for _, week in valid if week > 12}) > (0 if len(valid) < 3 else 1)
    inferred = beyond_months and in_range and not decimals and unit != "month"
    if kind not in CALENDARS and not (2 * len(valid) > len(weeks) and (stated or inferred)):
        return None
    if None in weeks:
        raise column.error(
            column.cells[weeks.index(None)],
            "is not a week with its year, such as 2020-W45. Mend it, or join two columns: --time year,week.",
        )
    calendars = [kind] if kind in CALENDARS else calendars_for(column.name)
    days = {calendar: [first_day(*week, calendar) for week in valid] for calendar in calendars}
    complete = {name: [day for day in starts if day] for name, starts in days.items() if None not in starts}
    if not complete:
        calendar = max(days, key=lambda name: days[name].index(None))
        place = days[calendar].index(None)
        alternatives = [name for name in CALENDARS if name not in days and first_day(*valid[place], name)]
        fault = f"is not a week in the calendar of the other rows ({calendar})."
        if alternatives:
            raise column.error(column.cells[place], f"{fault} Give --dates {alternatives[0]}, which has it.")
        raise column.error(column.cells[place], f"{fault} Check its year and its number.")
    return complete


def _from_numbers(column: Column, numbers: Array, kind: str | None, unit: str | None) -> Stamps:
    """The numbers as they are, or as dates if they are serial numbers, years or packed dates."""
    weekly = unit == "week" and not (np.diff(numbers) % 7).any()
    dated = _CALLED_DATE.search(column.name) or weekly or unit in ("month", "quarter")
    serial = dated and ((numbers > SERIALS[0]) & (numbers < SERIALS[1])).all()
    if kind in ("years", "serial") or (kind is None and serial):
        convert, dates = from_year if kind == "years" else from_serial, []
        for cell, number in zip(column.cells, numbers, strict=True):
            try:
                dates.append(convert(float(number)))
            except (ValueError, OverflowError):
                raise column.error(cell, f"is not a date under --dates {kind}. Change either.") from None
        return {"": dates}
    if kind == "numbers":
        return Numbers(numbers, None)
    packed = _unpacked(column, numbers, unit)
    return Numbers(numbers, unit) if packed is None else {"": packed}


def _unpacked(column: Column, numbers: Array, unit: str | None) -> Dates | None:
    """The dates in numbers such as 20140131, 201401 for a month, or 20141 for a quarter."""
    texts = [f"{number:.15g}" for number in numbers]
    if all(re.fullmatch(r"(19|20)\d{6}", text) for text in texts):
        spelt = [f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts]
    elif all(re.fullmatch(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])", text) for text in texts):
        if unit != "month" and not (numbers % 100 == 12).any():
            raise column.error(
                column.cells[0],
                "may be a month, a week or a plain number. Put 'month' or 'week' in the column's name, "
                "or give --dates numbers.",
            )
        spelt = [f"{text[:4]}-{text[4:]}" for text in texts]
    elif unit == "quarter" and all(re.fullmatch(r"(19|20)\d\d\.?[1-4]", text) for text in texts):
        spelt = [f"{text[:4]}Q{text[-1]}" for text in texts]
    elif unit in ("week", "month") and all(re.fullmatch(r"(19|20)\d\d(\.\d+|\d\d?)", t) for t in texts):
        raise column.error(
            column.cells[0],
            f"seems to join a year and a {unit}, but not in one form throughout. Write it as "
            f"{'2020-W05' if unit == 'week' else '2020-05'}, or give --dates numbers.",
        )
    else:
        return None
    dates = [read_date(text, ORDERS[0]) for text in spelt]
    if None in dates:
        cell = column.cells[dates.index(None)]
        raise column.error(cell, "is not a date, as its neighbours are. Mend it, or give --dates numbers.")
    return [date for date in dates if date]


def _from_dates(column: Column, kind: str | None) -> dict[str, Dates]:
    """The dates under each order of day and month that reads every cell and gives other dates."""
    by_order: dict[str, Dates] = {}
    for order in [kind] if kind in ORDERS else ORDERS:
        by_order[order] = []
        for cell in column.cells:
            value = cell.value
            date = naive(value) if isinstance(value, datetime) else read_date(text_of(value), order)
            if date is None:
                break
            by_order[order].append(date)
    complete = {order: dates for order, dates in by_order.items() if len(dates) == len(column.cells)}
    if not complete:
        raise column.error(
            column.cells[max(map(len, by_order.values()))],
            f"is not a number or a {kind + ' ' if kind in ORDERS else ''}date like the rest. "
            "Write times as 2014 or 2014-01-31, all in one form, and remove rows that are not data.",
        )
    # Where dates are written with points, the day always comes first.
    dotted = all(re.match(r"\d\d?\. ?\d\d?\.", text_of(cell.value)) for cell in column.cells)
    first = next(iter(complete.items()))
    return dict([first]) if dotted or all(dates == first[1] for dates in complete.values()) else complete


def joined(parts: Sequence[Column]) -> Column:
    """Join a year and its week, month, quarter or day; a year, month and day; or a date and an hour."""
    if len(parts) == 1:
        return parts[0]
    name = ",".join(part.name for part in parts)
    parts = [
        replace(part, cells=filled_down([replace(c, value=as_digits(c.value)) for c in part.cells]))
        for part in parts
    ]
    for part in parts:
        _require_times(part)
    years = [part for part in parts if holds_years(part)]
    # A month comes before its day, whichever column is named first.
    finer = sorted((p for p in parts if p not in years[:1]), key=lambda p: stated_unit(p.name) == "day")
    rows = list(zip(*([text_of(cell.value) for cell in p.cells] for p in [*years[:1], *finer]), strict=True))
    if years and len(finer) == 1:
        texts = [_within_year(year, part, finer[0]) for year, part in rows]
    elif years:
        texts = [" ".join(row) if row[1].isdecimal() else " ".join(row[::-1]) for row in rows]
    elif len(finer) == 2 and all(":" in row[1] for row in rows):
        texts = [" ".join(row) for row in rows]
    else:
        raise ProblemError(
            f"{parts[0].origin}: none of the columns {described(name)} holds a year such as 2020 in every "
            "row. --time joins a year with its week, month, quarter or day, or a date with its hour."
        )
    cells = tuple(replace(cell, value=text) for cell, text in zip(finer[0].cells, texts, strict=True))
    return Column(parts[0].origin, name, cells)


def _within_year(year: str, number: str, column: Column) -> str:
    """The text of a date for a year and a `number`, whose unit the name of `column` states."""
    if not number.isdecimal():
        return f"{year} {number}"
    unit = stated_unit(column.name)
    if unit == "day" and 0 < int(number) <= 366 and 0 < int(year) < 9999:
        day = date(int(year), 1, 1) + timedelta(days=int(number) - 1)
        return day.isoformat() if day.year == int(year) else f"{year} day {number}"
    if unit not in _JOINED_FORMS:
        cell = next(cell for cell in column.cells if text_of(cell.value) == number)
        raise column.error(
            cell,
            "may be a week, a month or a quarter of its year. Put one of these words in the column's name.",
        )
    # Some tables repeat the year in the week, as 202045.
    return _JOINED_FORMS[unit].format(year, number.removeprefix(year) if len(number) == 6 else number)
