"""Numbers that a problem takes from other files: vectors, matrices and series."""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from tbopt.data.options import Reading
from tbopt.errors import ProblemError
from tbopt.problem.mistakes import Mistakes
from tbopt.text.quoting import described
from tbopt.text.suggestions import suggestion

if TYPE_CHECKING:
    from tbopt.problem.array_tables import Wanted

Read = TypeVar("Read")
# Each stratum's name and labels.
_Axes = Sequence[tuple[str, Sequence[str]]]

_FILE_KEYS = ("file", "sheet", "column", "index", "where", "encoding", "decimal")
SERIES_KEYS = (*_FILE_KEYS, "time", "dates", "origin")


@dataclass(frozen=True)
class External:
    """Reads the files that a problem names, relative to `folder`. Each method gives None after a mistake."""

    folder: Path
    mistakes: Mistakes
    time_unit: str
    start_time: float

    def array(self, table: Mapping[str, Any], axes: _Axes, name: str, where: str) -> list[float] | None:
        """A value for each combination of the labels of `axes`, with the last running fastest."""
        from tbopt.problem.array_tables import read_array

        return self._read(read_array, table, _FILE_KEYS, axes, name, where)

    def series(
        self, table: Mapping[str, Any], axes: _Axes, name: str, labels: Sequence[str], where: str
    ) -> tuple[list[float], list[float]] | None:
        """The times and the values of the entry of a series that has these `labels`."""
        from tbopt.data.timeline import Clock
        from tbopt.problem.timed_tables import read_series

        def read(path: Path, wanted: "Wanted", reading: Reading) -> tuple[Any, list[str]]:
            clock = Clock(self.time_unit, reading.origin, None, None, self.start_time)
            return read_series(path, table.get("time"), wanted, labels, reading, clock)

        return self._read(read, table, SERIES_KEYS, axes, name, where)

    def target(
        self,
        table: Mapping[str, Any],
        axes: _Axes,
        name: str,
        labels: Sequence[str],
        where: str,
        *,
        counted: bool,
    ) -> dict[str, Any] | None:
        """The lists of the target that has these `labels`. The values of a `counted` one cover periods."""
        from tbopt.data.timeline import Clock
        from tbopt.problem.timed_tables import read_target

        def read(path: Path, wanted: "Wanted", reading: Reading) -> tuple[Any, list[str]]:
            counts, period = table.get("counts", "") if counted else None, table.get("period")
            if isinstance(period, list):
                raise ProblemError("beside a file, period is one length for all rows.")
            clock = Clock(self.time_unit, reading.origin, counts, period, self.start_time)
            return read_target(path, table, wanted, labels, reading, clock)

        of_the_file = {key: value for key, value in table.items() if key in SERIES_KEYS}
        return self._read(read, of_the_file, SERIES_KEYS, axes, name, where)

    def _read(
        self,
        reader: Callable[[Path, "Wanted", Reading], tuple[Read, list[str]]],
        table: Mapping[str, Any],
        keys: Sequence[str],
        axes: _Axes,
        name: str,
        where: str,
    ) -> Read | None:
        from tbopt.data.labels import Axis
        from tbopt.problem.array_tables import Wanted

        for key, value in table.items():
            if fault := _fault(key, value) if key in keys else f"unknown key. {suggestion(key, keys)}":
                self.mistakes.add(f"{where}.{key}", fault)
                return None
        # A file that was written on Windows is read anywhere.
        path = self.folder / str(table["file"]).replace("\\", "/")
        index = [table["index"]] if isinstance(table.get("index"), str) else table.get("index", ())
        wanted = Wanted(name, [Axis(*axis) for axis in axes], table.get("column"), index)
        try:
            reading = Reading.checked(**{key: table[key] for key in vars(Reading()) if key in table})
            numbers, warnings = reader(path, wanted, reading)
        except ProblemError as error:
            self.mistakes.add(where, _as_keys(str(error)))
            return None
        self.mistakes.warnings += [w for w in map(_as_keys, warnings) if w not in self.mistakes.warnings]
        return numbers


def _fault(key: str, value: Any) -> str | None:
    """What is wrong with the kind of a value beside `file`. `Reading` checks `where` and `origin`."""
    texts = value if key == "index" and isinstance(value, list) else [value]
    if key in ("where", "origin") or all(isinstance(text, str) for text in texts):
        return None
    return f"must be text in quotes, not {described(value)}."


def _as_keys(message: str) -> str:
    """Reword advice that names options of the command line, which here are keys beside `file`."""

    def conditions(match: re.Match[str]) -> str:
        pairs = (option.partition("=") for option in shlex.split(match[0])[1::2])
        return "where = { " + ", ".join(f'"{name}" = "{value}"' for name, _, value in pairs) + " }"

    message = re.sub(
        r"""(?<=as with )(?: ?--where (?:'[^']*'|"'"|[\w@%+=:,./-])+)+(?=\.$)""", conditions, message
    )
    message = re.sub(
        r"--(decimal|dates) (point|comma|years|serial|numbers|\w+-(?:first|weeks))", r'\1 = "\2"', message
    )
    message = re.sub(r"--time-unit (year)", r'time_unit = "\1"', message).replace("--time-unit", "it as")
    return re.sub(
        r"--(decimal|sheet|encoding|where|index|dates|origin|time|period|counts)\b", r"the key \1", message
    )
