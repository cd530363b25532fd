"""Reading a policy from a user's table, with a column of times and a column for each control."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.dates import stated_unit, unit_of, words_in
from tbopt.data.options import Reading
from tbopt.data.sheets import HEADER_WITHIN, Column, Worksheet, key_of, sheets_of, text_of
from tbopt.data.stamps import Stamps
from tbopt.data.table import Timed, is_time, places_of
from tbopt.data.timed import model_times, read_timed
from tbopt.data.timeline import Clock
from tbopt.errors import ProblemError, require_choice
from tbopt.problem import Problem
from tbopt.text.files import read_text
from tbopt.text.suggestions import listing
from tbopt.trajectory import Piecewise

# As a share of the run. A table that misses an end by this little has only rounded its times.
_ROUNDED_TIME = 1e-6
# Each row is a piece of the integration.
_MOST_ROWS = 100_000


@dataclass(frozen=True)
class PolicyFile:
    """A file or a DataFrame, with the options of `simulate` that say how it is read."""

    source: Any
    reading: Reading
    time: str | None
    between: str | None


@dataclass(frozen=True, eq=False)
class PolicyTable:
    """A policy as read. `curve` has a column for each of `names`, in the time since the start of the run."""

    names: tuple[str, ...]
    curve: Piecewise
    decisions: Mapping[str, float]
    warnings: tuple[str, ...]


def read_policy(problem: Problem, file: PolicyFile, overridden: Sequence[str]) -> PolicyTable:
    """Read the controls and decisions that are on, apart from those `overridden` by another option."""
    if file.between is not None:
        require_choice("between", file.between, ("linear", "step"))
    names, decided = (
        [name for name, rule in rules.items() if not rule.off and name not in overridden]
        for rules in (problem.controls, problem.decisions)
    )
    saved = _saved_decisions(file.source)
    decisions = {name: saved[name] for name in decided if name in saved}
    unsaved = [name for name in decided if name not in saved]
    timed, stamps = _table(problem, file, [*names, *unsaved])
    table = timed.table
    idle = {name for name, rule in problem.controls.items() if rule.off and name not in overridden}
    table.warnings += [
        f"{column.name} is off, so it stays at its baseline and its column in the policy is not used."
        for column in timed.others()
        if column.name in idle and len({cell.value for cell in column.cells}) > 1
    ]
    clock = Clock(problem.time_unit, file.reading.origin, None, None, problem.start_time)
    times, needed = model_times(timed, stamps, clock), "a policy needs one in every row. Write 0 for none"
    columns = [table.numbers(column, needed=needed) for column in timed.columns]
    rows = np.column_stack([times, *columns])[_in_order(timed.times, times)]
    for name, values in zip(unsaved, rows.T[1 + len(names) :], strict=True):
        if np.ptp(values):
            raise ProblemError(
                f"{table.origin}: {name} is a decision, so it needs the same value in every row."
            )
        decisions[name] = float(values[0])
    held = [bool(problem.controls[name].hold) for name in names]
    stepped = [file.between == "step"] * len(names) if file.between else held
    duration = _duration(problem, table.origin, rows[:, 0], stepped=all(stepped))
    curve = _curve(rows[:, 0] - problem.start_time, rows[:, 1 : 1 + len(names)], stepped, duration)
    return PolicyTable(tuple(names), curve, decisions, tuple(table.warnings))


def _saved_decisions(source: Any) -> dict[str, float]:
    """The decisions in the JSON file that a saved result has beside its table, if there is one."""
    with suppress(OSError, ValueError, TypeError, LookupError, AttributeError, RecursionError):
        document = json.loads(read_text(Path(os.fspath(source)).with_suffix(".json")))
        return {name: float(value) for name, value in document["decisions"].items()}
    return {}


def _table(problem: Problem, file: PolicyFile, names: list[str]) -> tuple[Timed, Stamps]:
    """The table with a column of times and one for each of `names`, or a ProblemError on what is lacking."""
    # Headings are matched whatever their case, but the state V is not the control v, nor T the time.
    others = set(problem._names) - set(names)
    sheets = list(sheets_of(file.source, file.reading))
    cells = (c for sheet in sheets for row in islice(sheet.rows.values(), HEADER_WITHIN) for c in row)
    texts = [text for text in dict.fromkeys(map(text_of, cells)) if text and text not in others]
    if texts and (lacking := [name for name in names if not places_of(texts, name)]):
        kind = "control" if lacking[0] in problem.controls else "decision"
        raise ProblemError(
            f"{sheets[0].origin}: the policy has no column for the {kind} {listing(lacking)}. Add one, "
            f'give a value with --control "{lacking[0]}=VALUE", or keep it at its baseline with --off.'
        )
    time = file.time or _time_heading(problem, sheets, names, others)
    try:
        return read_timed(file.source, time, names, file.reading)
    except ProblemError as error:
        if time or not texts:
            raise
        raise ProblemError(
            f"{sheets[0].origin}: the policy has no column t. Name its times with --time."
        ) from error


def _time_heading(
    problem: Problem, sheets: Sequence[Worksheet], names: list[str], others: set[str]
) -> str | None:
    """The likeliest heading for the times: t or time, else the problem's unit, else any unit or a date."""

    def merit(heading: str) -> tuple[bool, ...]:
        key, unit, words = key_of(heading), stated_unit(heading), words_in(heading)
        in_unit = unit_of(problem.time_unit) in (unit, unit_of(key))
        return key == "t", key == "time", words[:1] in (["t"], ["time"]), in_unit, bool(unit), "date" in words

    rows = ([*map(text_of, row)] for sheet in sheets for row in islice(sheet.rows.values(), HEADER_WITHIN))
    headers = (row for row in rows if all(places_of(row, name) for name in names))
    headings = [
        h for row in headers for h in row if h and h not in others and h not in names and not is_time(h)
    ]
    return max((heading for heading in headings if any(merit(heading))), key=merit, default=None)


def _in_order(column: Column, times: Array) -> Any:
    """The order of the rows by time. A time that comes twice is a switch, and then no row may move."""
    if len(times) > _MOST_ROWS:
        raise ProblemError(f"{column.origin}: a policy may have {_MOST_ROWS:,} rows, not {len(times):,}.")
    steps = np.diff(times)
    if (steps < 0).any() and len(np.unique(times)) < len(times):
        raise column.error(
            column.cells[(steps < 0).argmax() + 1],
            "goes back in time, and some times are repeated. Choose one policy with --where, and sort it.",
        )
    if (thrice := (steps[1:] == 0) & (steps[:-1] == 0)).any() or (len(steps) > 2 and not steps[::2].any()):
        raise column.error(
            column.cells[thrice.argmax() + 2 if thrice.any() else 1],
            "is repeated too often to be a jump, which has one row before it and one after. Keep the rows "
            "of one policy.",
        )
    return np.argsort(times, kind="stable")


def _duration(problem: Problem, origin: str, times: Array, *, stepped: bool) -> float:
    """The length of the run. Where the horizon is free, the table ends it."""
    start, (soonest, latest) = problem.start_time, problem.horizon_bounds
    slack = _ROUNDED_TIME * (latest - start)
    if times[0] > start + slack:
        raise ProblemError(
            f"{origin}: the policy starts late, at t = {times[0]:.10g}, and the run starts at {start:.10g}. "
            "Add a row for the start, or give --origin with the policy's time at which it starts."
        )
    # The last step lasts as long as the longest before it.
    last = np.diff(times).max(initial=0.0) if stepped and problem.horizon is not None else 0.0
    if times[-1] + last < soonest - slack or (times[-1] <= start and not last):
        advice = "Its times must be the problem's own, such as calendar years."
        if times[-1] > start:
            advice = f"Add a row for the end, or shorten the run with --set horizon={times[-1]:.10g}."
            if not stepped and times[-1] + np.diff(times).max(initial=0.0) >= soonest - slack:
                advice += " If each value holds for a period, give --between step."
        raise ProblemError(
            f"{origin}: the policy ends early, at t = {times[-1]:.10g}, and the run goes on to "
            f"{soonest:.10g}. {advice}"
        )
    return float(np.clip(times[-1], soonest, latest) - start)


def _curve(times: Array, values: Array, stepped: Sequence[bool], duration: float) -> Piecewise:
    """The piecewise linear curve through the rows, or for a `stepped` column the piecewise constant one."""
    slack = _ROUNDED_TIME * duration
    edges = np.unique([0.0, duration, *times[(times > slack) & (times < duration - slack)]])
    # Each piece lies between the last row before its middle and the next one.
    after = np.searchsorted(times, (edges[:-1] + edges[1:]) / 2)
    before, after = np.maximum(after - 1, 0), np.minimum(after, len(times) - 1)
    spans = np.where(after > before, times[after] - times[before], np.inf)
    shares = (np.column_stack([edges[:-1], edges[1:]]) - times[before, None]) / spans[:, None]
    rises = (values[after] - values[before]) * ~np.array(stepped, bool)
    ends = values[before, None] + np.clip(shares, 0, 1)[:, :, None] * rises[:, None]
    return Piecewise.through(edges, np.array([0.0, 1.0]), ends)
