"""Numbers that a problem takes from other files: vectors, matrices and series."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from tbopt.errors import ProblemError
from tbopt.problem.mistakes import Mistakes
from tbopt.text.quoting import described
from tbopt.text.suggestions import suggestion

Read = TypeVar("Read")
FILE_KEYS = ("file", "sheet", "column", "encoding", "decimal")


@dataclass(frozen=True)
class External:
    """Reads the files that a problem names, relative to `folder`. Each method gives None after a mistake."""

    folder: Path
    mistakes: Mistakes

    def array(
        self, table: Mapping[str, Any], axes: Sequence[tuple[str, Sequence[str]]], name: str, where: str
    ) -> list[float] | None:
        """A value for each combination of the labels of `axes`, with the last running fastest."""
        from tbopt.data.arrays import read_array

        return self._read(partial(read_array, axes=axes, name=name), table, FILE_KEYS, where)

    def series(self, table: Mapping[str, Any], where: str) -> tuple[list[float], list[float]] | None:
        """The times and the values of a series."""
        from tbopt.data.arrays import read_series

        return self._read(read_series, table, (*FILE_KEYS, "time"), where)

    def _read(
        self,
        reader: Callable[..., tuple[Read, list[str]]],
        table: Mapping[str, Any],
        keys: Sequence[str],
        where: str,
    ) -> Read | None:
        for key, value in table.items():
            if key not in keys:
                fault = f"unknown key. {suggestion(key, keys)}"
            elif not isinstance(value, str):
                fault = f"must be text in quotes, not {described(value)}."
            elif key == "decimal" and value not in ("point", "comma"):
                fault = f'must be "point" or "comma", not {described(value)}.'
            else:
                continue
            self.mistakes.add(f"{where}.{key}", fault)
            return None
        options = {key: str(value) for key, value in table.items()}
        # A file that was written on Windows is read anywhere.
        path = self.folder / options.pop("file").replace("\\", "/")
        try:
            numbers, warnings = reader(path, **options)
        except ProblemError as error:
            self.mistakes.add(where, _as_keys(str(error)))
            return None
        self.mistakes.warnings += map(_as_keys, warnings)
        return numbers


def _as_keys(message: str) -> str:
    """Reword advice that names options of the command line, which here are keys beside `file`."""
    message = re.sub(r"--decimal (point|comma)", r'decimal = "\1"', message)
    return re.sub(r"--(decimal|sheet|encoding)\b", r"the key \1", message)
