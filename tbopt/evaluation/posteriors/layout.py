"""The values of each draw, from a table that is wide, with a row for each draw, or long, with several."""

import os
import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import islice, permutations, takewhile
from typing import Any

from tbopt.data.numbers import is_missing, looks_like_number, readings
from tbopt.data.options import Reading
from tbopt.data.sheets import HEADER_WITHIN, Cell, Column, sheets_of, text_of
from tbopt.data.table import Table, cell_at
from tbopt.errors import ProblemError
from tbopt.evaluation.posteriors.names import Names, Variable
from tbopt.evaluation.posteriors.rows import COMMENT, STATISTIC, keep_draws, places_with, sampled_rows
from tbopt.problem import Problem
from tbopt.text.quoting import described
from tbopt.text.suggestions import listing

# What a column is for, by its heading, unless the problem has that name.
_ROLES = {
    "chain": r"\.?chains?(__)?",
    "draw": r"\.?(draw|iter|iteration|sample|sim|simulation|run|replicate|id)s?(__|[_ ]?id)?",
    "name": r"\.?(variable|parameter|param|par|name|key|term)s?",
    "value": r"\.?values?",
    "sampler": r".*__|\.log_weight|lp|index|unnamed: \d+|\.\.\.1|",
}
# By the name of a column that may hold an index, its text in each row.
_Dimensions = Mapping[str, Mapping[int, str]]
_ByDraw = dict[Hashable, Cell]


def read_draws(
    problem: Problem, source: Any, reading: Reading
) -> tuple[dict[str, dict[str, float]], list[str]]:
    """Each draw's values under its title, and warnings."""
    names = Names(problem)
    table = _table(source, reading, names)
    origin, roles = table.origin, _roles(table, names)
    keep_draws(table, roles)
    columns = _columns(table, roles, names)
    wanted = names.wanted(list(columns))
    draw_of, dimensions = _draw_of_each_row(table, roles, wanted, names)
    series: list[tuple[Variable, Column, _ByDraw]] = []
    used = {*reading.where, *(variable.heading for variable in wanted)}
    for variable in wanted:
        chosen, by_index = _spread(variable, columns[variable], draw_of, dimensions, names, table.warnings)
        used.update(chosen)
        for indices, cells in by_index.items():
            series.append((variable._replace(indices=variable.indices + indices), columns[variable], cells))
    others = [v for v in columns if v.heading not in used and _role(names, v.heading) != "sampler"]
    names.pass_over(others, wanted, table)
    entries = names.matched([variable for variable, _, _ in series], [v.heading for v in columns], table)

    first_rows: dict[Hashable, int] = {}
    for row, draw in draw_of.items():
        first_rows.setdefault(draw, row)
    values: dict[str, list[float]] = {}
    for entry, (variable, column, cells) in zip(entries, series, strict=True):
        if entry in values:
            raise ProblemError(
                f"{origin}: {described(variable.heading)} gives {entry} a second time. Keep one."
            )
        if lacking := [row for draw, row in first_rows.items() if draw not in cells]:
            raise ProblemError(
                f"{origin}: the draw in row {lacking[0]} has no {entry}. Add it, or remove the draw."
            )
        ordered = replace(column, cells=tuple(cells[draw] for draw in first_rows))
        values[entry] = table.numbers(
            ordered, needed="a draw needs all of its values. Remove the row"
        ).tolist()
    return {
        f"draw {i + 1}, in row {row} of {origin}": {entry: values[entry][i] for entry in values}
        for i, row in enumerate(first_rows.values())
    }, list(dict.fromkeys(table.warnings))


def _table(source: Any, reading: Reading, names: Names) -> Table:
    """The table below the row, in any sheet, that has the most headings with a meaning."""
    if (
        not isinstance(source, str | os.PathLike)
        and hasattr(source, "columns")
        and hasattr(source, "set_axis")
    ):
        # A tuple as a CSV file would show it, which keeps coordinates with spaces apart.
        source = source.set_axis(list(map(str, source.columns)), axis=1)
    sheets, headers = list(sheets_of(source, reading)), []
    for sheet in sheets:
        rows = (row for row in sheet.rows.items() if not COMMENT.match(text_of(row[1][0])))
        above = takewhile(lambda row: not all(c == "" or looks_like_number(c) for c in row[1]), rows)
        headers += [(sheet, n, list(map(text_of, cells))) for n, cells in islice(above, HEADER_WITHIN)]
    if not headers:
        raise ProblemError(
            f"{sheets[0].origin}: no column names a parameter or a state, as there is no header."
        )

    def merit(headings: list[str]) -> tuple[bool, int, int]:
        roles = [_role(names, h) for h in headings if h]
        # A long table or a summary has names in its rows too, but beside numbers.
        plain = not any(looks_like_number(h) and not h.endswith("%") for h in headings)
        known = sum(role != "other" for role in roles) + sum(bool(STATISTIC.fullmatch(h)) for h in headings)
        return plain and bool({"model", "value"} & set(roles)), known, len(headings)

    sheet, number, headings = max(headers, key=lambda header: merit(header[2]))
    draws, warnings = sampled_rows(sheet, number)
    table = Table(sheet, headings, draws, reading)
    table.warnings += warnings
    return table


def _role(names: Names, heading: str) -> str:
    if (variable := names.variable(heading)) is None:
        return "group"
    if variable.family in names.axes:
        return "model"
    return next((r for r, form in _ROLES.items() if re.fullmatch(form, variable.family.lower())), "other")


def _roles(table: Table, names: Names) -> list[str]:
    """The role of each column. Only a long table has names and values."""
    roles = [_role(names, heading) for heading in table.names]
    if {"name", "value"} <= set(roles):
        named = {text_of(cell.value) for cell in table.column(roles.index("name")).cells}
        if "model" not in roles or any(_role(names, name) == "model" for name in named):
            return roles
    return ["other" if role in ("name", "value") else role for role in roles]


def _columns(table: Table, roles: Sequence[str], names: Names) -> dict[Variable, Column]:
    """The cells of each variable: those under its heading, or those beside its name."""
    found = [(table.names[place], table.column(place)) for place in places_with(roles, "model")]
    found += [(table.names[place], table.column(place, rows=())) for place in places_with(roles, "other")]
    if "name" in roles:
        values, by_name = table.column(roles.index("value")), dict[str, list[Cell]]()
        for name, value in zip(table.column(roles.index("name")).cells, values.cells, strict=True):
            by_name.setdefault(text_of(name.value), []).append(value)
        found += [(name, replace(values, cells=tuple(cells))) for name, cells in by_name.items()]
    columns: dict[Variable, Column] = {}
    for heading, column in found:
        if variable := names.variable(heading):
            if variable in columns and variable.family in names.axes:
                raise ProblemError(f"{table.origin}: two columns both give {described(heading)}. Keep one.")
            columns[variable] = column
    return columns


def _draw_of_each_row(
    table: Table, roles: Sequence[str], wanted: Sequence[Variable], names: Names
) -> tuple[dict[int, Hashable], _Dimensions]:
    """What tells each row's draw from the others, and in a long table the columns that may hold indices."""

    def texts(*kinds: str) -> dict[int, tuple[str, ...]]:
        places = places_with(roles, *kinds)
        return {n: tuple(text_of(cell_at(cells, p)) for p in places) for n, cells in table.rows.items()}

    draws, variables = texts("chain", "draw"), texts("name")
    vectors = any(names.axes[variable.family] and not variable.indices for variable in wanted)
    repeated = "draw" in roles and len(set(draws.values())) < len(draws)
    if "name" not in roles and not (repeated and (vectors or "chain" in roles)):
        return {n: n for n in table.rows}, {}
    dimensions = {
        column.name: {cell.row: text_of(cell.value).removesuffix(".0") for cell in column.cells}
        for column in map(table.column, places_with(roles, "other"))
        if all(x.is_integer() for cell in column.cells for x in readings(cell.value).values())
    }
    # A melted table may not number its draws. Then each variable's first value belongs to the first.
    seen, draw_of = Counter[Hashable](), dict[int, Hashable]()
    for n, draw in draws.items():
        seen[key := (draw, variables[n], *(dimension[n] for dimension in dimensions.values()))] += 1
        draw_of[n] = draw, seen[key]
    return draw_of, dimensions


def _spread(
    variable: Variable,
    column: Column,
    draw_of: Mapping[int, Hashable],
    dimensions: _Dimensions,
    names: Names,
    warnings: list[str],
) -> tuple[Sequence[str], dict[tuple[str, ...], _ByDraw]]:
    """The fewest dimensions that leave a variable one value in a draw, and its cells by their indices."""
    axes = [] if variable.indices else names.axes[variable.family]
    filled = [d for d, texts in dimensions.items() if not any(is_missing(texts[c.row]) for c in column.cells)]

    def merit(choice: Sequence[str]) -> int:
        return sum(
            3 * (heading == f"{variable.family}_dim_{k}")
            + axis.named_by(heading)
            + all(axis.place(text) is not None for text in {dimensions[heading][c.row] for c in column.cells})
            for k, (axis, heading) in enumerate(zip(axes, choice, strict=False))
        )

    for count in range(len(axes) + 1):
        for choice in sorted(permutations(filled, count), key=merit, reverse=True):
            by_index: dict[tuple[str, ...], _ByDraw] = {}
            for cell in column.cells:
                cells = by_index.setdefault(tuple(dimensions[d][cell.row] for d in choice), {})
                if cells.setdefault(draw_of[cell.row], cell).value != cell.value:
                    break
            else:
                if sum(merit(order) == merit(choice) for order in permutations(choice)) > 1:
                    warnings.append(
                        f"{column.origin}: the columns {listing(choice)} are taken for the indices of "
                        f"{variable.family}, in that order. "
                        f"To settle it, call them {variable.family}_dim_0 and so on."
                    )
                return choice, by_index
    raise ProblemError(
        f"{column.origin}: {described(variable.heading)} has more values in one draw than the problem has "
        f"entries for, and they differ by {listing(filled)}. Choose rows with --where, or if a column "
        "numbers the draws, call it draw."
    )
