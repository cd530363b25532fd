"""Data series: known functions of time, given by their values at some times."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from tbopt.common import limits
from tbopt.expressions.names import split_name
from tbopt.problem.external import SERIES_KEYS, External
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.strata import Strata
from tbopt.text.quoting import described
from tbopt.text.suggestions import suggestion

_KEYS = ("times", "values", "between", *SERIES_KEYS)


@dataclass(frozen=True)
class TimeSeries:
    """Values joined by straight lines or, if `stepped`, each held from its time. It is flat beyond them."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    stepped: bool

    def at(self, times: Any) -> Any:
        import numpy as np

        if not self.stepped:
            return np.interp(times, self.times, self.values)
        return np.take(self.values, np.searchsorted(self.times[1:], times, "right"))

    def value_at(self, time: float) -> float:
        """The value at one time, without NumPy."""
        passed = bisect_right(self.times, time)
        last = max(passed - 1, 0)
        if self.stepped or passed in (0, len(self.times)):
            return self.values[last]
        slope = (self.values[passed] - self.values[last]) / (self.times[passed] - self.times[last])
        return self.values[last] + slope * (time - self.times[last])

    def to_dict(self) -> dict[str, Any]:
        between = {"between": "step"} if self.stepped else {}
        return {"times": list(self.times), "values": list(self.values)} | between


# Takes the place of a series whose mistake is already reported.
_UNREADABLE = TimeSeries((0.0,), (math.nan,), True)


def read_series(entry: Any, name: str, strata: Strata, external: External, mistakes: Mistakes) -> TimeSeries:
    """Read one entry of [series], from its own lists or from a file."""
    where = f"series.{name}"
    if fault := _table_fault(entry):
        mistakes.add(where, fault)
        return _UNREADABLE
    table = dict(entry)
    between = table.pop("between", "linear")
    if "file" in table:
        family, labels = split_name(name)
        axes = [(stratum, strata.labels[stratum]) for stratum in strata.families.get(family, ())]
        columns = external.series(table, axes, family, labels[: len(axes)], where)
        if columns is None:
            return _UNREADABLE
    else:
        columns = table["times"], table["values"]
    if fault := _numbers_fault(*columns):
        mistakes.add(where, fault)
        return _UNREADABLE
    times, values = (tuple(map(float, column)) for column in columns)
    return TimeSeries(times, values, stepped=between == "step")


def _table_fault(entry: Any) -> str | None:
    example = "{ times = [0, 5], values = [1, 0.6] }"
    if not isinstance(entry, Mapping):
        advice = "A formula in t goes in [definitions]."
        return f"must be a table such as {example}, not {described(entry)}. {advice}"
    if unknown := [key for key in entry if key not in _KEYS]:
        return f"unknown key '{unknown[0]}'. {suggestion(unknown[0], _KEYS)}"
    if entry.get("between", "linear") not in ("linear", "step"):
        return f'between must be "linear" or "step", not {described(entry["between"])}.'
    keys = set(entry) - {"between"}
    if "file" in keys and keys & {"times", "values"}:
        return "give either times and values, or a file."
    if "file" in keys:
        return None
    if keys != {"times", "values"}:
        return f"needs times and values, as in {example}, or else a file."
    return None


def _numbers_fault(times: Any, values: Any) -> str | None:
    for key, column in (("times", times), ("values", values)):
        if not isinstance(column, list) or not column:
            return f"{key} must be a list of numbers, not {described(column)}."
        if wrong := [x for x in column if not is_number(x)]:
            return f"{key} must be finite numbers, not {described(wrong[0])}."
    if len(times) != len(values):
        return f"there are {len(times)} times and {len(values)} values. Give one value for each time."
    if len(times) > limits.BREAKS:
        advice = "Take means over longer periods."
        return f"there are {len(times):,} times, and the limit is {limits.BREAKS:,}. {advice}"
    for earlier, later in pairwise(times):
        if later <= earlier:
            repeated = later == earlier
            advice = 'For a jump, write between = "step".' if repeated else "Sort them, with their values."
            return f"the times must increase, and {later:.10g} comes after {earlier:.10g}. {advice}"
    return None


def outside_the_run(series: Mapping[str, TimeSeries], start: float, end: float) -> list[str]:
    """Warnings for the series that have no time within the run, and so are constant in it."""
    return [
        f"series.{name} has times from {times[0]:.10g} to {times[-1]:.10g}, wholly outside the run from "
        f"{start:.10g} to {end:.10g}, so it is constant there. Check start_time, the unit of the times, or "
        "the key origin."
        for name, times in ((name, entry.times) for name, entry in series.items())
        if len(times) > 1 and (times[0] >= end or times[-1] < start)
    ][:1]


def is_number(value: Any) -> bool:
    """Whether `value` is a number that a float can hold."""
    return type(value) in (int, float) and abs(value) < 10**308
