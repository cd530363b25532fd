"""Tables that hold several places or groups: choosing one, and finding what tells them apart."""

import shlex
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise

from tbopt.data.labels import band_of
from tbopt.data.numbers import is_missing, looks_like_number, readings
from tbopt.data.sheets import Cell, Column, holds_years, key_of, text_of
from tbopt.errors import ProblemError
from tbopt.text.quoting import described, printable
from tbopt.text.suggestions import closest, listing

# Columns that tell rows apart: enough for a place, an age group, a sex and a disease.
_MOST_SEPARATING = 4


def filled_down(cells: Sequence[Cell]) -> tuple[Cell, ...]:
    """Repeat a label down its block of rows, if it stands only at the head, as merged cells leave it."""
    labels = tuple(cell for cell in cells if cell.value != "")
    heads = 2 * len(labels) <= len(cells) and all(a.value != b.value for a, b in pairwise(labels))
    # Otherwise an empty cell is a value of its own, such as the whole country beside its provinces.
    if not cells or cells[0].value == "" or not (heads or holds_years(Column("", "", labels))):
        return tuple(cells)
    filled = [cells[0]]
    for cell in cells[1:]:
        filled.append(cell if cell.value != "" else replace(cell, value=filled[-1].value))
    return tuple(filled)


def chosen_rows(conditions: Sequence[tuple[Column, Sequence[str]]]) -> tuple[set[int], list[str]]:
    """The numbers of the rows that meet every condition, and warnings."""
    chosen, warnings = {cell.row for cell in conditions[0][0].cells}, []
    for number, (column, values) in enumerate(conditions):
        cells = column.cells if "" in values else filled_down(column.cells)
        cells = tuple(cell for cell in cells if cell.row in chosen)
        chosen = set()
        for value in values:
            if not (rows := {cell.row for cell in matching(cells, value)}):
                raise _no_rows(column, cells, value, narrowed=number > 0)
            chosen |= rows
        warnings += _near_misses(column, cells, values, chosen)
        blank = [cell for cell in column.cells if cell.value == "" and cell.row in chosen]
        if blank and "" not in values:
            warnings.append(column.about(blank[0], "is taken to repeat the label above it."))
    return chosen, warnings


def _near_misses(column: Column, cells: Sequence[Cell], values: Sequence[str], chosen: set[int]) -> list[str]:
    """Warn of a label like the chosen one but in far fewer rows than a group has, which may be a slip."""
    left_out = [cell for cell in cells if cell.row not in chosen and not looks_like_number(cell.value)]
    sizes = Counter(key_of(text_of(cell.value)) for cell in left_out)
    rare = [label for label, size in sizes.items() if 2 * size < len(chosen) / len(values)]
    for value in filter(None, values):
        if near := next((label for label in rare if key_of(value) in label), None) or closest(value, rare):
            statement = f"is not {described(value)}, so --where leaves it out. Mend it if it means the same."
            return [column.about(matching(left_out, near)[0], statement)]
    return []


def matching(cells: Sequence[Cell], value: str) -> list[Cell]:
    """The cells that hold the value, whatever its case and spaces, or else the same number or ages."""
    key = key_of(value)
    if same_text := [cell for cell in cells if key_of(text_of(cell.value)) == key]:
        return same_text
    if band := band_of(value):
        return [cell for cell in cells if band_of(text_of(cell.value)) == band]
    number = readings(value).get(".")
    return [cell for cell in cells if number is not None and readings(cell.value).get(".") == number]


def _no_rows(column: Column, cells: Sequence[Cell], value: str, *, narrowed: bool) -> ProblemError:
    labels = list(dict.fromkeys(text_of(cell.value)[:40] for cell in cells))
    near = closest(value, labels)
    return ProblemError(
        f"{column.origin}: no row has {described(value)} in column {described(column.name)}"
        + (", among those that the other conditions of --where leave. " if narrowed else ". ")
        + (f"Did you mean {described(near)}? " if near else "")
        + f"Its values are: {listing(map(described, labels))}."
    )


def separating(keys: Sequence[Hashable], candidates: Sequence[Column]) -> list[Column]:
    """A few columns that tell apart the rows with the same key. Each has a cell for each key."""
    chosen: list[Column] = []
    labels = (column for column in candidates if not _is_measurement(column))
    candidates = [replace(column, cells=filled_down(column.cells)) for column in labels]

    def keys_with(column: Column) -> list[Hashable]:
        return [(key, cell.value) for key, cell in zip(keys, column.cells, strict=True)]

    def merit(column: Column) -> tuple[float, bool]:
        # Each value of a true label splits every key. Of two such columns, names say more than codes.
        values = {cell.value for cell in column.cells}
        return len(set(keys_with(column))) / len(values), not all(map(looks_like_number, values))

    while len(chosen) < _MOST_SEPARATING:
        distinct = len(set(keys))
        if not (candidates := [column for column in candidates if len(set(keys_with(column))) > distinct]):
            break
        chosen.append(max(candidates, key=merit))
        keys = keys_with(chosen[-1])
    return chosen


def _is_measurement(column: Column) -> bool:
    """Whether most rows have a new number. Such a column tells any rows apart, but names no group."""
    values = {cell.value for cell in column.cells}
    numeric = all(looks_like_number(value) or is_missing(value) for value in values)
    return numeric and 2 * len(values) > len(column.cells) and not holds_years(column)


def advice_on(columns: Sequence[Column]) -> str:
    """Sentences that name these separating columns, and how to choose by them."""
    if not columns:
        return "If the table holds several places or groups, keep the rows of one."
    named, options = [], []
    for column in columns:
        values = list(dict.fromkeys(text_of(cell.value)[:40] for cell in column.cells))
        named.append(f"{described(column.name)} ({listing(map(described, values))})")
        options.append(f"--where {shlex.quote(f'{column.name}={values[0]}')}")
    return printable(
        f"They differ in column {' and in '.join(named)}. Choose one group, as with {' '.join(options)}."
    )
