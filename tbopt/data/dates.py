"""The calendar: units of time, and the days, weeks, months and quarters that tables of cases use.

Weeks are numbered in ISO's calendar (from Monday) or in the CDC's (MMWR weeks, from Sunday). The two differ
by a day, and give a 53rd week to different years: the CDC's to 2014, and ISO's to 2015.
"""

import re
import unicodedata
from datetime import UTC, datetime, time, timedelta

_DAYS_IN_YEAR = 365.25
# The length of each unit in months, where it has one, and in days.
MONTHS = {"month": 1, "quarter": 3, "year": 12, "decade": 120}
DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0, "fortnight": 14.0}
DAYS |= {unit: months * _DAYS_IN_YEAR / 12 for unit, months in MONTHS.items()}
_SHORT_UNITS = {"h": "hour", "hr": "hour", "d": "day", "wk": "week", "mo": "month", "y": "year", "yr": "year"}
# Words without accents, in the languages of the months below. The shortest unit wins: "week of year".
_UNIT_WORDS = {
    "second": r"seconds|secs?",
    "minute": r"minutes?|mins",
    "hour": r"hours?|hrs?|hpi|horas?|heures?|stunden?",
    "day": r"days?(num|no|number)?|doy|dpi|hari|dias?|jours?|tage?|日",
    "week": r"\w*(week|woche)(s|n|num|no|nr|number|ending|starting|ofyear)?|(epi|year|yr)?wks?|kw|ew|se"
    r"|minggu|pekan|semanas?|sem|semaines?|第?[週周]|주",
    "fortnight": r"fortnights?|biweeks?",
    "month": r"(year)?months?|bulan|mes|meses|mois|monate?|月|월",
    "quarter": r"quarters?|qtr|triwulan|trimestres?|quartal",
    "year": r"(epi|iso|mmwr|melde)?(years?|jahre?)|yrs?|tahun|anos?|annees?|年|년",
}
# A letter alone is a unit only in brackets or before a number: "time (d)", "W45".
_UNIT_LETTERS = {"h": "hour", "d": "day", "w": "week", "y": "year"}
# The spreadsheet serial numbers of 1954 to 2064.
SERIALS = (20_000, 60_000)
ORDERS = ("day-first", "month-first")
# How the names of each month begin, without accents, in English and then in Indonesian, Spanish,
# Portuguese, French and German where those differ.
_MONTH_NAMES = (
    "jan|ene",
    "feb|fev|peb",
    "mar|mrz",
    "apr|abr|avr",
    "may|mei|mai",
    "jun|juin",
    "jul|juil",
    "aug|agu|agt|ago|aou",
    "sep|set",
    "oct|okt|out",
    "nov|nop",
    "dec|des|dic|dez",
)
_LONG_MONTH = r"\w+(ar[yi]?|ch|[ti]o|ier|ro|ri?l|ust(us)?|et|ber|bre|[nl]ho|zo|co)"
_CLOCK = re.compile(r"[ ,t]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$")
# The marks of year, month and day in Chinese, Japanese and Korean, and a weekday in brackets.
_EAST_ASIAN = re.compile(r"\([月火水木金土日월화수목금토일]\)|[年月日년월일]")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
CALENDARS = ("iso-weeks", "cdc-weeks")
_ISO, _CDC = CALENDARS
_WEEK_FORMS = (
    re.compile(r"(?P<year>[12]\d{3})(?P<mark>\D*)(?P<week>\d\d?)(?P<more>[週周주]?)\*?"),
    re.compile(r"(?P<mark>\D*)(?P<week>\d\d?)(?P<more>\D+)(?P<year>[12]\d{3})\)?\*?"),
)


def unit_of(time_unit: str) -> str:
    """A problem's unit as `DAYS` spells it, if it is there."""
    name = time_unit.strip().lower().removesuffix("s")
    return _SHORT_UNITS.get(name, name)


def _unaccented(text: str) -> str:
    marked = unicodedata.normalize("NFKD", text.lower())
    return unicodedata.normalize("NFC", "".join(c for c in marked if not unicodedata.combining(c)))


def words_in(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", _unaccented(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200])))


def stated_unit(name: str) -> str | None:
    """The shortest unit that a name such as "epi_week" or "time (days)" mentions."""
    if letter := re.search(r"[(\[]([hdwy])[)\]]", name.lower()):
        return _UNIT_LETTERS[letter[1]]
    words = words_in(name)
    if any(re.fullmatch(_UNIT_WORDS["fortnight"], word) for word in words):
        return "fortnight"
    units = (unit for unit, form in _UNIT_WORDS.items() if any(re.fullmatch(form, word) for word in words))
    return next(units, None)


def numbered(text: str) -> tuple[str, int] | None:
    """The unit and the number in a label such as "Week 5", "W05" or "第5週"."""
    match = re.fullmatch(r"(\D{1,20})(\d{1,3})(\D{0,2})", text)
    if not match:
        return None
    unit = stated_unit(match[1] + match[3]) or _UNIT_LETTERS.get(match[1].strip().lower())
    return (unit, int(match[2])) if unit else None


def period_in(heading: str, unit: str) -> int | None:
    """Which month, quarter or week of the year a heading such as m_01, Jan, Q1 or "week 5" is."""
    text = re.split(r" ?[(*]", _unaccented(heading))[0]
    if match := re.fullmatch(r"([^\W\d_]*)[\W_]*(\d\d?)", text):
        counts = unit in ("month", "quarter", "week") and (
            match[1] in ("", unit[0]) or stated_unit(match[1]) == unit
        )
        return int(match[2]) if counts else None
    # A longer word, such as "decrease", only begins like a month.
    named = unit == "month" and (len(text.rstrip(".")) <= 4 or re.fullmatch(_LONG_MONTH, text))
    return _month(text) if named else None


def _month(word: str) -> int | None:
    return next((i for i, names in enumerate(_MONTH_NAMES, start=1) if re.match(names, word)), None)


def looks_like_date(text: str) -> bool:
    return bool(week_in(text, bare=True)) or any(read_date(text, order) for order in ORDERS)


def read_date(text: str, order: str) -> datetime | None:
    """The moment at which the day, week, month or quarter begins. `order` settles 01/02/2024."""
    if len(text) > 60:
        return None
    try:
        if re.match(r"\d{4}-(\d\d-\d\d|W\d\d-\d$)", text):
            return naive(datetime.fromisoformat(text))
    except (ValueError, OverflowError):
        pass
    if week := week_in(text, bare=False):
        return first_day(*week, CALENDARS[0])
    text = _EAST_ASIAN.sub(" ", _unaccented(text)).strip()
    clock = _CLOCK.search(text)
    try:
        day = _read_day(_ORDINAL.sub("", text[: clock.start()] if clock else text), order)
        if day is None or clock is None:
            return day
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        return day + timedelta(hours=hour, minutes=int(clock[2]), seconds=float(clock[3] or 0))
    except (ValueError, OverflowError):
        return None


def naive(moment: datetime) -> datetime:
    """Drop the time zone. Midnight stays on its own day, so that summer time does not shift daily data."""
    if moment.tzinfo is not None and (moment.hour or moment.minute):
        moment = moment.astimezone(UTC)
    return datetime.combine(moment.date(), moment.time())


def _read_day(text: str, order: str) -> datetime | None:
    if re.search(r"[^\w\s/.,'\-–*]", text):
        return None
    parts = [part for part in re.findall(r"\d+|[a-z]+", text) if part not in ("de", "of")]
    words = [part for part in parts if part.isalpha()]
    digits = [part for part in parts if not part.isalpha()]
    if len(words) > 1 or not digits:
        return None
    if words:
        return _day_with_word(words[0], digits, text)
    if len(digits) == 2 and sorted(map(len, digits)) in ([1, 4], [2, 4]):
        month, year = sorted(digits, key=len)
        return datetime(int(year), int(month), 1)
    if len(digits) != 3:
        return None
    if len(digits[0]) == 4:
        return datetime(int(digits[0]), int(digits[1]), int(digits[2]))
    day, month = digits[:2] if order == "day-first" else digits[1::-1]
    return datetime(_year(digits[2]), int(month), int(day))


def _day_with_word(word: str, digits: list[str], text: str) -> datetime | None:
    """The day in a date whose month is a word, or which names a quarter."""
    if len(digits) == 2 and len(digits[0]) == 4:
        digits = digits[::-1]
    if len(digits) == 2 and len(digits[1]) == 4:
        count, year = map(int, digits)
        if word in ("q", "quarter"):
            return datetime(year, 3 * count - 2, 1)
        if word == "m":
            return datetime(year, count, 1)
    month = _month(word)
    # A spreadsheet writes January 2014 as Jan-14. With a space, 14 would more likely be the day.
    lacks_year = len(digits) == 1 and len(digits[0]) < 4 and f"{word}-" not in text
    if month is None or len(digits) > 2 or lacks_year:
        return None
    return datetime(_year(digits[-1]), month, int(digits[0]) if len(digits) == 2 else 1)


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else datetime.strptime(digits, "%y").year


def from_serial(number: float) -> datetime:
    """The date for a spreadsheet's count of days."""
    return datetime(1899, 12, 30) + timedelta(days=number)


def from_year(number: float) -> datetime:
    """The start of a year, or a share of the way through it."""
    start = datetime(int(number), 1, 1)
    return start + (start.replace(year=start.year + 1) - start) * (number % 1)


def week_in(text: str, *, bare: bool) -> tuple[int, int] | None:
    """The year and the week in 2020-W45 or "week 45, 2020", and with `bare` also in 2020-45 or 202045."""
    lowered = _unaccented(text[:60])
    for form in _WEEK_FORMS:
        if match := form.fullmatch(lowered):
            mark = f"{match['mark']} {match['more']}"
            words = words_in(mark)
            marked = stated_unit(mark) == "week" or words in (["w"], ["s"], ["w", "of"])
            # As a number, 2020.10 has lost its last digit.
            truncated = match["mark"] in (".", "") and form is _WEEK_FORMS[0] and len(match["week"]) == 1
            if marked or (bare and not words and not truncated):
                return int(match["year"]), int(match["week"])
    return None


def first_day(year: int, week: int, calendar: str) -> datetime | None:
    """The day on which a week begins, or None if that year has no such week."""
    from epiweeks import Week

    try:
        return datetime.combine(Week(year, week, calendar.removesuffix("-weeks")).startdate(), time())
    except ValueError:
        return None


def calendars_for(name: str) -> tuple[str, ...]:
    """The calendars of weeks that a column of this name may follow, the likelier first."""
    words = " ".join(words_in(name))
    if re.search(r"\biso", words):
        return (_ISO,)
    if re.search(r"mmwr|\bcdc", words):
        return (_CDC,)
    # "Epidemiological week" means the CDC's in the Americas, but often ISO's elsewhere.
    return (_CDC, _ISO) if re.search(r"\bepi|\b(se|ew)\b", words) else CALENDARS
