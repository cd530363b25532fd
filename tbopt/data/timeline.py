"""Each row's place in the model's time, and the period that a count in that row covers."""

import calendar
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from numbers import Real

import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.dates import (
    CALENDARS,
    DAYS,
    MONTHS,
    ORDERS,
    SERIALS,
    first_day,
    from_year,
    naive,
    read_date,
    unit_of,
    week_in,
)
from tbopt.data.options import Origin
from tbopt.data.sheets import Column, text_of
from tbopt.data.stamps import Dates, Numbers, Stamps
from tbopt.errors import ProblemError
from tbopt.text.quoting import described

COUNTS = ("starting", "ending", "cumulative")
_CALLED_END = re.compile(r"(?<![a-z])end(ing|ed)?(?![a-z])|weekending", re.IGNORECASE)
# The highest numbers that weeks, months and quarters reach before they begin again at 1.
_CYCLES = {"week": 52, "month": 12, "quarter": 4}
# A ratio of gaps between rows that is this close to a whole number counts as one.
_WHOLE_GAPS = 1e-6
# The longest gap over the shortest, above which rows are uneven. Calendar months, at 31/28, stay below it.
_UNEVEN_GAPS = 1.15
# A start_time, or a number of years, from this on is a year of the calendar.
_FIRST_YEAR = 1000


@dataclass(frozen=True, eq=False)
class Timeline:
    """For each row its time, and where its period starts and ends.

    The times count from the start of the run, and `origin` is the data's name for that.
    """

    time: Array
    start: Array
    end: Array
    origin: float | str
    warnings: tuple[str, ...] = ()
    scale: float = 1.0
    """The model's time in one unit of a column of numbers."""


@dataclass(frozen=True)
class Clock:
    """How to place rows in time. `counts` is None where nothing is counted, and "" if it was not stated.

    Without an `origin`, numbers are in the problem's own time if it has a `start_time`, and so are dates if
    that is a year of the calendar. Otherwise the run starts at the earliest row.
    """

    unit: str
    origin: Origin
    counts: str | None
    period: float | None
    start_time: float = 0.0
    history: float = 0.0
    """How long before the origin the model begins. The timeline then counts from there."""

    def timeline(self, column: Column, stamps: Stamps, *, doubt: bool) -> Timeline:
        """Place the rows in time. With `doubt`, warn of numbers that may be dates or in another unit."""
        if isinstance(stamps, Numbers):
            return self._from_numbers(column, stamps, doubt=doubt)
        lines = {order: self._from_dates(column, dates, order) for order, dates in stamps.items()}
        first, *alternatives = lines.values()
        if not alternatives or np.array_equal(
            [first.time, first.end], [alternatives[0].time, alternatives[0].end]
        ):
            return first
        cell = next(cell for cell, a, b in zip(column.cells, *stamps.values(), strict=True) if a != b)
        even = [order for order, dates in stamps.items() if _evenly_spaced(dates)]
        if len(even) == 1:
            chosen, reason = even[0], "which spaces the rows evenly"
        elif (chosen := next(iter(stamps))) in CALENDARS:
            reason = "though iso-weeks and cdc-weeks place these rows differently"
        else:
            raise column.error(
                cell,
                "may have its day or its month first, and no other row shows which. "
                "Give --dates day-first or --dates month-first.",
            )
        note = column.about(cell, f"is read as {chosen}, {reason}. --dates overrules that.")
        return replace(lines[chosen], warnings=(*lines[chosen].warnings, note))

    def in_model_time(self, column: Column, stamps: Stamps, *, doubt: bool) -> Timeline:
        """The rows' times as the problem counts them. Without an origin, numbers are that time already."""
        as_given = isinstance(stamps, Numbers) and self.origin is None
        clock = replace(self, origin=0, start_time=0) if as_given else self
        line = clock.timeline(
            column, stamps, doubt=doubt and not (as_given and self.start_time >= _FIRST_YEAR)
        )
        warnings = list(line.warnings)
        if not (as_given or self.origin is not None or self._in_calendar_years):
            advice = "is a date, and the run is taken to start on the earliest. --origin gives another start."
            warnings.append(column.about(column.cells[0], advice))
        time, start, end = np.array([line.time, line.start, line.end]) + clock.start_time
        return Timeline(time, start, end, line.origin, tuple(warnings))

    @property
    def _in_calendar_years(self) -> bool:
        return self.origin is None and unit_of(self.unit) == "year" and self.start_time >= _FIRST_YEAR

    def _from_numbers(self, column: Column, stamps: Numbers, *, doubt: bool) -> Timeline:
        numbers, stated, unit, name = stamps.values, stamps.unit, unit_of(self.unit), described(column.name)
        origin = None if self.origin is None else self._origin_as_number(self.origin)
        scale, warnings = 1.0, []
        if (unwound := _unwound(numbers, stated)) is not None:
            if origin is not None and origin in numbers:
                origin = float(unwound[numbers == origin][0])
            numbers = unwound
            warnings.append(
                f"Column {name} begins again at the turn of the year, and is taken to count on. If the table "
                f"has a column of years, join them, as with --time year,{stated}."
            )
        # Years of the calendar often stand for the steps of a model whose unit was never changed.
        if (
            stated
            and stated != unit
            and unit in DAYS
            and not (stated == "year" and numbers.min() >= _FIRST_YEAR)
        ):
            scale = DAYS[stated] / DAYS[unit]
            warnings.append(
                f"Column {name} is taken to count {stated}s, and is converted to the problem's {unit}s. "
                "--dates numbers takes it as it stands."
            )
        elif doubt and unit in DAYS:
            warnings += _unit_warnings(column, stamps, unit)

        def label(time: float) -> float:
            return time if scale == 1 else float(f"{time / scale:.12g}")

        zero = None if origin is None else origin * scale
        if origin is None and (self.start_time or self.history):
            zero = self.start_time
        return replace(self._place(column, numbers, zero, lambda t: t * scale, label, warnings), scale=scale)

    @staticmethod
    def _origin_as_number(origin: Origin) -> float:
        try:
            number = float(origin) if isinstance(origin, str | Real) else np.nan
        except ValueError:
            number = np.nan
        if not np.isfinite(number):
            raise ProblemError(
                f"--origin must be a number, as the data's times are, not {described(origin)}."
            )
        return number

    def _origin_as_date(self, order: str) -> datetime:
        origin = self.origin
        if isinstance(origin, datetime):
            return naive(origin)
        text = str(origin).strip()
        if re.fullmatch(r"[12]\d{3}(\.\d*)?", text):
            return from_year(float(text))
        readings = {read_date(text, choice) for choice in ([order] if order in ORDERS else ORDERS)} - {None}
        if order in CALENDARS and (week := week_in(text, bare=True)):
            # Week 53 of the other calendar is the one after week 52 in this.
            before = first_day(week[0], week[1] - 1, order)
            readings = {first_day(*week, order) or (before and before + timedelta(weeks=1))}
        if len(readings) != 1 or (moment := readings.pop()) is None:
            raise ProblemError(f"--origin must be a date such as 2014-01-31, not {described(origin)}.")
        return moment

    def _from_dates(self, column: Column, dates: Dates, order: str) -> Timeline:
        unit = unit_of(self.unit)
        if unit not in DAYS:
            cause = f"unit {described(self.unit)} has no known length" if unit else "unit is not given"
            raise column.error(
                column.cells[0],
                f"is a date, and the problem's time {cause}. Set time_unit in the problem file, "
                "or give --time-unit day, week, month or year.",
            )
        origin_date = None if self.origin is None else self._origin_as_date(order)
        days_in_unit, midnights = DAYS[unit], all(moment.time() == datetime.min.time() for moment in dates)
        if self.counts == "" and midnights and all(map(_ends_month, dates)) and len(set(dates)) > 1:
            line = replace(self, counts="ending")._from_dates(column, dates, order)
            advice = "ends its month, so each count is taken to end then, as with --counts ending."
            return replace(line, warnings=(*line.warnings, column.about(column.cells[0], advice)))
        # A period that ends on a day includes it. The name of a week or a month is no day.
        if self.counts == "ending" and midnights and order not in CALENDARS and any(d.day > 1 for d in dates):
            dates = [min(moment, datetime(9999, 12, 30)) + timedelta(days=1) for moment in dates]
        first = min(dates)
        monthly = order not in CALENDARS and _monthly(dates) and len(set(dates)) > 1
        at_end = monthly and all(map(_ends_month, dates))
        # Counted in calendar months, yearly dates give the very times that plain years do.
        by_calendar = monthly and unit in MONTHS

        def moment(tick: float) -> datetime:
            if not monthly:
                return first + timedelta(days=tick)
            year, month = divmod(12 * first.year + first.month - 1 + round(tick), 12)
            last = calendar.monthrange(year, month + 1)[1]
            return first.replace(year=year, month=month + 1, day=last if at_end else min(first.day, last))

        calendar_years = self._in_calendar_years

        def in_units(ticks: Array) -> Array:
            if by_calendar:
                return ticks / MONTHS[unit]
            if calendar_years:
                return np.array([_as_year(moment(tick)) - _as_year(first) for tick in ticks])
            return (_days([moment(tick) for tick in ticks], first) if monthly else ticks) / days_in_unit

        origin = None
        if origin_date and by_calendar and _monthly([*dates, origin_date]):
            origin = float(in_units(_months([origin_date], first))[0])
        elif origin_date:
            origin = float(_days([origin_date], first)[0] / days_in_unit)
        elif calendar_years:
            # Months are twelfths of a year, and one that is given by its last day ends with that day.
            days = calendar.monthrange(first.year, first.month)[1]
            months = first.month - 1 + (1 if at_end else (first.day - 1) / days)
            origin = self.start_time - (first.year + months / 12 if by_calendar else _as_year(first))

        def name(time: float) -> str:
            if calendar_years:
                return text_of(from_year(self.start_time).replace(microsecond=0))
            if origin_date or time == 0:
                return text_of(origin_date or first)
            if by_calendar:
                return text_of(moment(time * MONTHS[unit]))
            return text_of(first + timedelta(seconds=round(time * days_in_unit * 86400)))

        ticks = _months(dates, first) if monthly else _days(dates, first)
        warnings = []
        if (
            (origin_date or calendar_years)
            and self.counts in ("", "starting")
            and _CALLED_END.search(column.name)
        ):
            warnings.append(
                f"Column {described(column.name)} seems to say when each period ends, but each is taken to "
                "start then. Give --counts ending if it ends."
            )
        try:
            return self._place(column, ticks, origin, in_units, name, warnings)
        except ProblemError:
            raise
        except (OverflowError, ValueError):
            cell = column.cells[0]
            raise column.error(cell, "starts a period beyond the calendar. Check --period.") from None

    def _place(
        self,
        column: Column,
        ticks: Array,
        origin: float | None,
        in_units: Callable[[Array], Array],
        name: Callable[[float], float | str],
        warnings: list[str],
    ) -> Timeline:
        """Build the timeline from `ticks` in the data's steps, such as months. `origin` is in model time."""
        start = end = time = in_units(ticks)
        if self.counts in ("", "starting", "ending"):
            forward = self.counts != "ending"
            sign = 1 if forward else -1
            if self.period is None:
                far_end = in_units(ticks + sign * _period_lengths(column, sign * ticks, warnings))
            else:
                far_end = time + sign * self.period
            start, end = (time, far_end) if forward else (far_end, time)
        zero = float(start.min()) if origin is None else origin
        first = zero - self.history
        if self.counts == "cumulative":
            start = np.minimum(time, first)
        return Timeline(time - first, start - first, end - first, name(zero), tuple(warnings))


def _unit_warnings(column: Column, stamps: Numbers, unit: str) -> list[str]:
    """Warn of numbers that seem to be years or serial dates, or of headings with no unit."""
    low, high = stamps.values.min(), stamps.values.max()
    if unit != "year" and (stamps.unit == "year" or 1900 <= low <= high <= 2100):
        return [
            f"Column {described(column.name)} seems to hold years, and the problem's time unit is the "
            f"{unit}. Each year is taken as one unit of time, so the rates are per year. "
            f"Give --dates years to convert them to {unit}s, or --time-unit year to confirm this."
        ]
    if unit != "day" and SERIALS[0] < low <= high < SERIALS[1]:
        return [column.about(column.cells[0], f"is taken as {unit}s. If it is a date, give --dates serial.")]
    if column.cells[0].place and stamps.unit is None and not 1900 <= low <= high <= 2100:
        advice = "If the headings count something else, write them as 'week 1', 'week 2' and so on."
        statement = f"is a heading with no unit, and is taken as {unit}s. {advice}"
        return [column.about(column.cells[0], statement)]
    return []


def _unwound(numbers: Array, unit: str | None) -> Array | None:
    """A season's weeks or months counted on past the new year, as 51, 52, 1 becomes 51, 52, 53."""
    cycle = _CYCLES.get(unit or "", 0)
    if (numbers % 1).any() or not 1 <= numbers.min() <= numbers.max() <= cycle + (unit == "week"):
        return None
    cycle = max(cycle, numbers.max())
    for sign in (1, -1):
        ordered = numbers[::sign]
        falls = np.flatnonzero(np.diff(ordered) < 0)
        if len(falls) == 1 and ordered[-1] < ordered[0] and len(numbers) > 2:
            unwound = ordered + cycle * (np.arange(len(ordered)) > falls[0])
            # Rows that are merely out of order lie closer together as they stand.
            if np.ptp(unwound) <= np.ptp(numbers):
                return np.asarray(unwound[::sign])
    return None


def _period_lengths(column: Column, ticks: Array, warnings: list[str]) -> Array:
    """The length of the period that starts at each tick."""
    distinct, which = np.unique(ticks, return_inverse=True)
    gaps = np.diff(distinct)
    if not len(gaps):
        raise column.error(column.cells[0], "is the only time, so its period is unknown. Give --period.")
    multiples = gaps / gaps.min()
    if np.abs(multiples - np.round(multiples)).max() < _WHOLE_GAPS:
        if round(multiples.max()) > 1:
            warnings.append(
                f"{column.origin}: some rows are further apart than others. Each count is taken to cover the "
                "shortest gap between rows, and the rest as not reported. --period sets another length."
            )
        return np.full(len(ticks), gaps.min())
    if multiples.max() > _UNEVEN_GAPS:
        warnings.append(
            f"{column.origin}: the rows are unevenly spaced, so each count is taken to cover the whole gap "
            "to its neighbour. --period sets one length for all."
        )
    return np.asarray(np.append(gaps, gaps[-1])[which])


def _as_year(moment: datetime) -> float:
    """The inverse of `from_year`."""
    days = (moment - datetime(moment.year, 1, 1)) / timedelta(days=1)
    return moment.year + days / (365 + calendar.isleap(moment.year))


def _ends_month(moment: datetime) -> bool:
    return moment.day == calendar.monthrange(moment.year, moment.month)[1]


def _monthly(dates: Sequence[datetime]) -> bool:
    """Whether the dates are whole calendar months apart."""
    same_day = len({moment.day for moment in dates}) == 1 or all(map(_ends_month, dates))
    return same_day and len({moment.time() for moment in dates}) == 1


def _months(dates: Sequence[datetime], first: datetime) -> Array:
    return np.array([12 * (moment.year - first.year) + moment.month - first.month for moment in dates], float)


def _days(dates: Sequence[datetime], first: datetime) -> Array:
    return np.array([(moment - first) / timedelta(days=1) for moment in dates])


def _evenly_spaced(dates: Dates) -> bool:
    ticks = np.unique((_months if _monthly(dates) else _days)(dates, dates[0]))
    return len(ticks) > 2 and np.ptp(np.diff(ticks)) == 0
