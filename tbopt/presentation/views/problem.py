"""A problem's numbers: its parameters, initial values, series and bounds."""

from collections.abc import Iterator, Mapping

from tbopt.expressions.names import entry_name, split_name
from tbopt.expressions.tree import Expression
from tbopt.expressions.typesetting import Notation
from tbopt.presentation.blocks import (
    Block,
    Entry,
    Line,
    Named,
    Numeral,
    Paragraph,
    Styled,
    Tabular,
    symbol_of,
    terms,
    time_heading,
    title,
)
from tbopt.problem import Problem
from tbopt.text.suggestions import listing

# These values are the user's own, so they have no error to hide.
_DIGITS = 8
# A family with more entries, or a series with more values, is left to the problem file.
_MOST_ENTRIES, _MOST_TIMES = 400, 24


def blocks(problem: Problem) -> Iterator[Block]:
    equations = problem.equations
    yield title(problem, "parameters and initial values")
    for caption, numbers, rules in (
        ("Parameters", problem.parameters, equations.parameters),
        (initial_caption(problem), problem.states, equations.initial),
    ):
        yield from _unindexed(problem, caption, numbers, rules)
        yield from by_stratum(problem, caption, numbers)
    if problem._orders:
        yield Paragraph(f"The derivatives are Caputo's, of order {problem._order:.10g}.")
    yield from history(problem)
    yield from series(problem)
    yield from ranges(problem)
    if problem._strategies:
        named = [(name, " + ".join(used)) for name, used in problem._strategies.items()]
        yield Tabular("Strategies", terms("strategy", "controls"), named, captioned=True)


def initial_caption(problem: Problem) -> str:
    return "Values before the history" if problem.equations.history else "Initial values"


def history(problem: Problem) -> Iterator[Paragraph]:
    """What leads up to the plan, and the states at which it starts."""
    if (past := problem.equations.history) is None:
        return
    from tbopt.model.history import start_of

    steps = [f"comes to rest at the rates of t = {past.start_time:g}"] * past.equilibrium
    if past.start_time < problem.start_time:
        steps.append(f"runs from t = {past.start_time:g} to {problem.start_time:g}")
    start = listing(f"{name} = {value:.6g}" for name, value in start_of(problem).items())
    yield Paragraph(
        f"Before the plan, the status quo {' and then '.join(steps)}. The plan starts from {start}."
    )


def _unindexed(
    problem: Problem, caption: str, numbers: Mapping[str, float], rules: Mapping[str, Expression]
) -> Iterator[Tabular]:
    names = [name for name in numbers if not split_name(name)[1]]
    notation = Notation(names)
    columns: dict[str, list[Entry]] = {
        "symbol": [symbol_of(notation, name) for name in names],
        "meaning": [problem.labels.get(name, "") for name in names],
        "value": [numbers[name] for name in names],
        "formula": [
            Styled(rules[name].text, "code") if _is_worked_out(rules[name]) else "" for name in names
        ],
    }
    if filled := {header: cells for header, cells in columns.items() if any(cell != "" for cell in cells)}:
        yield Tabular(
            caption, terms(*filled), list(zip(*filled.values(), strict=True)), _DIGITS, captioned=True
        )


def _is_worked_out(rule: Expression) -> bool:
    """Whether it says more than its value does, as 1/14 does."""
    try:
        float(rule.text)
    except ValueError:
        return True
    return False


def by_stratum(problem: Problem, caption: str, numbers: Mapping[str, float]) -> Iterator[Block]:
    """Tables of indexed values: families with one index side by side, and others with their last across."""
    strata, families = problem.equations.strata, dict[str, list[float]]()
    for name, value in numbers.items():
        if "[" in name:
            families.setdefault(name.partition("[")[0], []).append(value)
    for stratum, labels in strata.labels.items():
        if indexed := [family for family in families if strata.families[family] == (stratum,)]:
            rows = [[label, *(numbers.get(entry_name(f, [label])) for f in indexed)] for label in labels]
            headers: list[Line] = [stratum, *(str(Named(problem, family)) for family in indexed)]
            yield Tabular(f"{caption} by {stratum}", headers, rows, _DIGITS, captioned=True)
    for family, values in families.items():
        *down, across = indices = strata.families[family]
        subject = f"{caption}: {Named(problem, family)} by {' and '.join(indices)}"
        low, high = (Numeral(extreme(values), _DIGITS) for extreme in (min, max))
        if down and low == high:
            yield Paragraph((f"{subject} is ", low, " throughout."))
        elif down and len(values) > _MOST_ENTRIES:
            yield Paragraph((f"{subject} has {len(values):,} values, from ", low, " to ", high, "."))
        elif down:
            rows = [
                [", ".join(row), *(numbers.get(entry_name(family, [*row, x])) for x in strata.labels[across])]
                for row in strata.covered(tuple(down), tuple(down))
            ]
            yield Tabular(subject, [", ".join(down), *strata.labels[across]], rows, _DIGITS, captioned=True)


def series(problem: Problem) -> Iterator[Block]:
    """One table for the series that share their times."""
    alike: dict[tuple[tuple[float, ...], bool], dict[str, tuple[float, ...]]] = {}
    for name, data in problem.equations.series.items():
        alike.setdefault((data.times, data.stepped), {})[name] = data.values
    for (times, stepped), columns in alike.items():
        how = "each value holding until the next" if stepped else "joined by straight lines"
        if len(times) <= _MOST_TIMES:
            headers: list[Line] = [time_heading(problem), *(Named(problem, name) for name in columns)]
            rows = list(zip((f"{time:.10g}" for time in times), *columns.values(), strict=True))
            yield Tabular(f"Series, {how}", headers, rows, _DIGITS, captioned=True)
        else:
            caption = f"Series of {len(times):,} values from t = {times[0]:.10g} to {times[-1]:.10g}, {how}"
            spans = [(Named(problem, name), x[0], x[-1], min(x), max(x)) for name, x in columns.items()]
            yield Tabular(
                caption, terms("series", "first", "last", "lowest", "highest"), spans, captioned=True
            )


def _changes(limits: tuple[float, float] | None) -> Entry:
    if limits is None or -limits[0] == limits[1]:
        return limits and limits[1]
    return f"{limits[0]:.10g} to {limits[1]:.10g}"


def ranges(problem: Problem) -> Iterator[Tabular]:
    """The bounds of the controls and the decisions. A family whose entries are all alike has one row."""
    equations = problem.equations
    for kind, rules, table, fixed in (
        ("control", equations.controls, problem.controls, ", switched off"),
        ("decision", equations.decisions, problem.decisions, ", fixed"),
    ):
        has_holds = any(control.hold for control in table.values())
        has_changes = any(control.max_change for control in table.values())
        families: dict[str, dict[str, tuple[Entry, ...]]] = {}
        for name, control in table.items():
            formulas = rules[name].lower, rules[name].upper, rules[name].baseline
            levels: list[Entry] = [
                value if equations.timed.isdisjoint(rule.names) else Styled(rule.text, "code")
                for rule, value in zip(
                    formulas, (control.lower, control.upper, control.baseline), strict=True
                )
            ]
            cells = (fixed if control.off else "", *levels, *[control.hold] * has_holds)
            cells += (_changes(control.max_change),) * has_changes
            families.setdefault(split_name(name)[0], {})[name] = cells
        rows: list[list[Entry]] = []
        for family, entries in families.items():
            if len(entries) > 1 and len(distinct := set(entries.values())) == 1:
                state, *figures = distinct.pop()
                scope = f", each {' and '.join(equations.strata.families[family])}"
                rows.append([(str(Named(problem, family)), scope, str(state)), *figures])
            else:
                rows += [[(Named(problem, name), str(x[0])), *x[1:]] for name, x in entries.items()]
        if rows:
            headers = terms(kind, "lowest", "highest", "baseline", *["held for"] * has_holds)
            headers += terms("largest change") * has_changes
            yield Tabular(f"{kind.capitalize()}s", headers, rows, digits=10, captioned=True)
