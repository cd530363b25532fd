"""Collects a problem's mistakes, so that the user hears of them all at once."""

import re
from collections.abc import Mapping

from tbopt.errors import ProblemError

_MOST_REPORTED = 30
_EXCERPT_WIDTH = 70


class Mistakes:
    """Each mistake has a place, a dotted key or a line, and a message that ends with the remedy."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        # For keys whose value came from a scenario, that scenario's name.
        self.scenario_of: dict[str, str] = {}
        self._found: dict[str, None] = {}

    def add(self, where: str, message: str) -> None:
        if where in self.scenario_of:
            where = f"scenarios.{self.scenario_of[where]}.{where}"
        # A name of absurd length is cut short.
        text = re.sub(r"(\w{200})\w+", r"\1...", f"{where}: {message}" if where else message)
        self._found[printable(text)] = None
        if len(self._found) >= _MOST_REPORTED:
            self.raise_any()

    def fatal(self, where: str, message: str) -> ProblemError:
        """The error to raise for a mistake that ends the reading, with those found before it."""
        self.add(where, message)
        return self._error()

    def raise_any(self) -> None:
        if self._found:
            raise self._error() from None

    def _error(self) -> ProblemError:
        origin, found = printable(self.origin), list(self._found)
        if len(found) == 1:
            return ProblemError(f"{origin}: {found[0]}")
        count = f"at least {len(found)}" if len(found) >= _MOST_REPORTED else len(found)
        return ProblemError("\n- ".join([f"{origin} has {count} mistakes:", *found]))


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a file cannot drive the terminal."""
    return "".join(c if c == "\n" or c.isprintable() else ascii(c)[1:-1] for c in text)


def pointing_at(text: str, position: int) -> str:
    """Two indented lines: the part of `text` around `position`, and a caret under that place."""
    start = max(0, position - _EXCERPT_WIDTH // 2) if len(text) > _EXCERPT_WIDTH else 0
    end = start + _EXCERPT_WIDTH
    opening, closing = "..." if start else "", "..." if end < len(text) else ""
    excerpt = "".join(letter if letter.isprintable() else " " for letter in text[start:end])
    return f"\n    {opening}{excerpt}{closing}\n    {' ' * (len(opening) + position - start)}^"


def described(value: object) -> str:
    """A value of the wrong kind, in the words of the file format."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    shown = repr(value) if isinstance(value, str) else str(value)
    return shown if len(shown) <= _EXCERPT_WIDTH else shown[:_EXCERPT_WIDTH] + "..."
