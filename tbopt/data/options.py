"""The options that settle what a table leaves in doubt, which every reader takes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Self

from tbopt.data.dates import CALENDARS, ORDERS
from tbopt.errors import ProblemError, require_choice
from tbopt.text.quoting import described

MARKS = {"point": ".", "comma": ","}
DATE_KINDS = (*ORDERS, *CALENDARS, "years", "serial", "numbers")
# By column, the values that a row may have in it.
Where = Mapping[str, Sequence[str]]
Origin = float | str | date | None


@dataclass(frozen=True)
class Reading:
    """`origin` is the time in the table at which the run starts."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    origin: Origin = None
    where: Where = field(default_factory=dict)

    @classmethod
    def checked(cls, sheet: Any = None, where: Any = None, **options: Any) -> Self:
        """The options as a user gave them, with the values of `where` as a table would show them."""
        for option, choices in (("dates", DATE_KINDS), ("decimal", MARKS)):
            if options.get(option) is not None:
                require_choice(option, options[option], choices)
        if where is not None and not isinstance(where, Mapping):
            raise ProblemError(f"where must map columns to values, not {described(where)}.")
        allowed = {}
        for column, value in (where or {}).items():
            values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
            if not values:
                raise ProblemError(f"where: give {described(column)} at least one value.")
            allowed[str(column)] = ["" if v is None else str(v).removesuffix(" 00:00:00") for v in values]
        return cls(None if sheet is None else str(sheet), where=allowed, **options)

    def require_unused(self, table: str, **others: Any) -> None:
        """Refuse these options, and `others`, where there is no `table` to read."""
        if given := [name for name, value in (others | vars(self)).items() if value not in (None, {})]:
            raise ProblemError(f"{given[0]} says how a table is read. Give {table} too, or leave it out.")
