"""Collects a problem's mistakes, so that the user hears of them all at once."""

import re

from tbopt.errors import ProblemError
from tbopt.text.quoting import printable

_MOST_REPORTED = 30


class Mistakes:
    """The mistakes so far. Each has a place, a dotted key or a line, and a message with the remedy."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        # For keys whose value came from a scenario, that scenario's name.
        self.scenario_of: dict[str, str] = {}
        # For entries such as dynamics.S[old], the key under which their shared formula was written.
        self.written_as: dict[str, str] = {}
        # What reading found doubtful, though not wrong.
        self.warnings: list[str] = []
        self._first_entry: dict[str, str] = {}
        self._messages: dict[str, None] = {}

    def add(self, where: str, message: str) -> None:
        """Note a mistake under the key at which the user wrote it. Raises once there are too many."""
        family, bracket, rest = where.rpartition("]")
        if written := self.written_as.get(family + bracket):
            # One mistake in a shared formula shows in each entry, and is told once.
            if self._first_entry.setdefault(written + rest, where) != where:
                return
            where = written + rest
        if where in self.scenario_of:
            where = f"scenarios.{self.scenario_of[where]}.{where}"
        # A name of absurd length is cut short.
        text = re.sub(r"(\w{200})\w+", r"\1...", f"{where}: {message}" if where else message)
        self._messages[printable(text)] = None
        if len(self._messages) >= _MOST_REPORTED:
            self.raise_any()

    def fatal(self, where: str, message: str) -> ProblemError:
        """The error to raise for a mistake that ends the reading, with those found before it."""
        self.add(where, message)
        return self._error()

    def raise_any(self) -> None:
        if self._messages:
            raise self._error() from None

    def _error(self) -> ProblemError:
        origin, messages = printable(self.origin), list(self._messages)
        if len(messages) == 1:
            return ProblemError(f"{origin}: {messages[0]}")
        count = f"at least {len(messages)}" if len(messages) >= _MOST_REPORTED else len(messages)
        return ProblemError("\n- ".join([f"{origin} has {count} mistakes:", *messages]))
