"""The tables by period of a solution, a simulation or a robust policy, and their files."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

from tbopt.evaluation.intervals import PeriodOverDraws
from tbopt.expressions.printing import text
from tbopt.expressions.tree import Expression
from tbopt.presentation.blocks import Block, Entry, Line, Named, Numeral, Paragraph, Tabular, term, terms
from tbopt.presentation.files import Columns, Contents
from tbopt.problem import Problem
from tbopt.problem.shown import adjoint_of
from tbopt.problem.spending import COST, FIXED, SHARED, cost_named, integrand_in
from tbopt.solution.periods import Tabulation, adds_up, entries_of, is_pointwise
from tbopt.solution.traced import Period
from tbopt.text.suggestions import listing

# An optimum's controls, and so all that follows from them, seldom have more digits that are right.
_DIGITS = 4
# A figure of what is shown by default has at most so many panels.
_MOST_PANELS = 12


class Tabulated(Protocol):
    @property
    def problem(self) -> Problem: ...
    @property
    def periods(self) -> Sequence[Period]: ...
    @property
    def show(self) -> Mapping[str, str]: ...
    def plot(self, *, show: Any) -> Any: ...


def blocks(result: Tabulated) -> Iterator[Block]:
    if result.periods:
        for part in (values, intervals, spending):
            yield from part(result)


def files(result: Tabulated, kind: str) -> Contents:
    periods, panels, bars = result.periods, panels_of(result), spending_item(result)
    return {
        f"{kind}-periods.csv": _table(periods) if periods else None,
        f"{kind}-shown": partial(result.plot, show=panels) if panels else None,
        f"{kind}-spending": partial(result.plot, show=bars) if bars else None,
    }


def spending_item(result: Tabulated) -> dict[str, str]:
    """What `plot` is to show for the periods' spending, if they have any."""
    if not (result.periods and result.periods[0].spending):
        return {}
    asked = {title: text for title, text in result.show.items() if cost_named(result.problem, text)}
    return asked or {"": f"spending({COST})"}


def panels_of(result: Tabulated) -> dict[str, str]:
    """What is shown, as curves in time. A total is drawn as its rate, and a peak or a final value is not."""
    problem, asked, panels = result.problem, _asked(result), {}
    if not result.periods:
        return {}
    for item in asked.items:
        if adjoint := adjoint_of(problem, item.text):
            # The solve has said why one that has no mean does not exist.
            lacking = (x for name, x in asked.adjoints.items() if math.isnan(result.periods[0].values[name]))
            if not any(x.kind == adjoint.kind and x.subject in adjoint.entries for x in lacking):
                panels[item.title or item.text] = item.text
            continue
        entries = entries_of(problem, item)
        if all(map(is_pointwise, entries.values())):
            panels[item.title or item.text] = item.text
        else:
            panels |= _rates(problem, entries)
    if asked.items:
        return panels
    # The cost has a figure of its own.
    costs = problem._matching(asked.cost or COST, asked.values, "outputs.") if asked.spending else []
    rates = _rates(problem, {name: formula for name, formula in asked.values.items() if name not in costs})
    return dict(list(rates.items())[:_MOST_PANELS])


def _asked(result: Tabulated) -> Tabulation:
    return Tabulation(result.problem, math.inf, result.show)


def _rates(problem: Problem, formulas: Mapping[str, Expression]) -> dict[str, str]:
    rates = {name: integrand_in(problem.equations, x.tree) for name, x in formulas.items()}
    unit = problem.time_unit or "unit of time"
    return {f"{problem.label(name)} per {unit}": text(rate.tree) for name, rate in rates.items() if rate}


def values(result: Tabulated) -> Iterator[Block]:
    problem, periods = result.problem, result.periods
    columns: list[tuple[Line, list[float]]] = []
    adjoints = _asked(result).adjoints
    for part in ("controls", "values"):
        for name in getattr(periods[0], part):
            if part == "values" and result.show.get(name, name) == name and name in problem.controls:
                continue
            known = name in problem._declared or name in problem.equations.outputs
            heading = Named(problem, name) if known and result.show.get(name, name) == name else name
            own, without = ([getattr(p, key)[name] for p in periods] for key in (part, f"baseline_{part}"))
            columns.append((heading, own))
            # A constant baseline is in the problem's own table.
            if _compared(periods) and name not in adjoints and (part == "values" or not _level(without)):
                columns.append(((heading, " without control"), without))
    if columns:
        yield _tabular("By period", periods, columns)
        yield Paragraph(" ".join(_meanings(result)), quiet=True)


def intervals(result: Tabulated) -> Iterator[Block]:
    periods = [period for period in result.periods if isinstance(period, PeriodOverDraws)]
    if not (periods and periods[0].values):
        return
    compared, rows = _compared(periods), list[Sequence[Entry]]()
    for name in periods[0].values:
        averted = [period.averted[name] for period in periods]
        columns: list[Sequence[Line]] = [
            _ranges([period.intervals[name] for period in periods]),
            _ranges([period.baseline_intervals[name] for period in periods]),
            _numerals([figures.mean for figures in averted]),
            _ranges([(figures.low, figures.high) for figures in averted]),
        ]
        for period, *cells in zip(periods, *columns[: None if compared else 1], strict=True):
            rows.append((name, Numeral(period.start, 8), Numeral(period.end, 8), *cells))
    headers = terms("value", "from", "to", "this policy", "without control", "mean averted", "averted")
    caption = "By period, the middle 95% of the draws"
    yield Tabular(caption, headers[: len(rows[0])], rows, captioned=True)


def spending(result: Tabulated) -> Iterator[Block]:
    problem, periods = result.problem, result.periods
    if not (parts := _asked(result).spending):
        return
    columns: list[tuple[Line, list[float]]] = [
        (term(name) if name in (SHARED, FIXED) else Named(problem, name), [p.spending[name] for p in periods])
        for name in periods[0].spending
    ]
    if len(columns) > 1:
        columns.append((term("all"), [sum(p.spending.values()) for p in periods]))
    if _compared(periods):
        columns.append((term("all, without control"), [sum(p.baseline_spending.values()) for p in periods]))
    yield _tabular(f"Totals by period: {parts.title}", periods, columns)


def _compared(periods: Sequence[Period]) -> bool:
    """Whether the run differs from that without control."""
    pairs = (
        (x, without[name])
        for p in periods
        for own, without in ((p.controls, p.baseline_controls), (p.values, p.baseline_values))
        for name, x in own.items()
    )
    return any(not math.isclose(a, b, rel_tol=1e-7) and not math.isnan(a) for a, b in pairs)


def _level(numbers: Sequence[float]) -> bool:
    return math.isclose(min(numbers), max(numbers))


def _meanings(result: Tabulated) -> Iterator[str]:
    problem, periods = result.problem, result.periods
    formulas = _asked(result).values
    means = [name for name, formula in formulas.items() if is_pointwise(formula)]
    totals = [name for name, formula in formulas.items() if adds_up(problem, formula)]
    others = [name for name in formulas if name not in {*means, *totals}]
    if means := ["the controls"] * bool(problem.controls) + means + list(_asked(result).adjoints):
        yield f"Means over the period: {listing(means)}."
    if totals:
        yield f"Totals over the period: {listing(totals)}."
    if others:
        yield f"Worked out as if the period were the whole run: {listing(others)}."
    if isinstance(periods[0], PeriodOverDraws):
        yield "These are at the file's own values."
    first, last = (period.end - period.start for period in (periods[0], periods[-1]))
    if last < first and not math.isclose(first, last, rel_tol=1e-4):
        yield f"The last period is shorter: {last:.6g} against {first:.6g}."


def _tabular(caption: str, periods: Sequence[Period], columns: Sequence[tuple[Line, list[float]]]) -> Tabular:
    cells = [_numerals(numbers) for _, numbers in columns]
    rows: list[Sequence[Entry]] = [
        (Numeral(period.start, 8), Numeral(period.end, 8), *row)
        for period, *row in zip(periods, *cells, strict=True)
    ]
    return Tabular(caption, [*terms("from", "to"), *(name for name, _ in columns)], rows, captioned=True)


def _numerals(numbers: Sequence[float]) -> list[Numeral]:
    """A column, to one decimal place throughout, or each to its own digits if their sizes are far apart."""
    size = max((abs(x) for x in numbers if math.isfinite(x)), default=0.0) or 1.0
    places = _DIGITS - 1 - math.floor(math.log10(size))
    # Below this share of the largest there is only a solver's noise about a bound of 0.
    small = [x for x in numbers if 1e-6 * size < abs(x) < 1e-2 * size]
    decimals = max(places, 0) if -6 <= places <= 7 and not small else None
    return [Numeral(x, _DIGITS, decimals) for x in numbers]


def _ranges(pairs: Sequence[tuple[float, float]]) -> list[Line]:
    ends = _numerals([end for pair in pairs for end in pair])
    return [
        low if low.missing else (low, " to ", high) for low, high in zip(ends[::2], ends[1::2], strict=True)
    ]


def _table(periods: Sequence[Period]) -> Columns:
    rows = [dict(_cells(period)) for period in periods]
    return Columns(list(rows[0]), [list(row.values()) for row in rows])


def _cells(period: Period) -> Iterator[tuple[str, float]]:
    yield from (("start", period.start), ("end", period.end))
    for part, form in (("controls", "{}"), ("values", "{}"), ("spending", "spending({})")):
        for name, value in getattr(period, part).items():
            heading = form.format(name)
            # A name such as "end" must not take another column's place.
            if heading in ("start", "end") or (part == "values" and name in period.controls):
                heading = f"{part.removesuffix('s')}({name})"
            yield heading, value
            yield f"baseline({heading})", getattr(period, f"baseline_{part}")[name]
            if part == "values" and isinstance(period, PeriodOverDraws):
                averted = period.averted[name]
                yield f"averted({heading})", averted.mean
                for subject, (low, high) in (
                    (heading, period.intervals[name]),
                    (f"baseline({heading})", period.baseline_intervals[name]),
                    (f"averted({heading})", (averted.low, averted.high)),
                ):
                    yield from ((f"low({subject})", low), (f"high({subject})", high))
