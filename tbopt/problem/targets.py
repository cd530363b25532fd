"""[targets]: published values of what the model computes, each with its range or its likelihood."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from math import inf
from typing import TYPE_CHECKING, Any

from tbopt.expressions.names import FrozenMap, canonical, entry_name, split_name
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Expression, Name, Node, functionals_in, plus
from tbopt.problem.expansion import Expander, IndexedText
from tbopt.problem.external import SERIES_KEYS, External
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.reader import formula
from tbopt.problem.rules import Scope
from tbopt.problem.series import is_number
from tbopt.text.quoting import described
from tbopt.text.suggestions import suggestion

if TYPE_CHECKING:
    from tbopt.problem.problem import Problem

_LIKELIHOODS = ("normal", "poisson", "negative-binomial", "lognormal")
_COLUMNS = ("times", "values", "low", "high", "sd", "period")
_KEYS = ("value", *_COLUMNS, "counts", "likelihood", "dispersion", *SERIES_KEYS)

Numbers = tuple[float, ...]


@dataclass(frozen=True)
class Target:
    """What `value` should be at each of `times`. The other tuples have an entry for each time, or none.

    An integral in `value` runs over a `period` that starts at the time, or by `counts` ends there.
    `low` and `high` are a 95% range. `sd` is of the logarithm under the lognormal likelihood, and
    `dispersion` is the negative binomial's k. Where none of these is given, the scatter is not known.
    """

    value: Expression
    times: Numbers
    values: Numbers
    low: Numbers = ()
    high: Numbers = ()
    sd: Numbers = ()
    period: Numbers = ()
    counts: str = "starting"
    likelihood: str = "normal"
    dispersion: float | None = None

    def to_dict(self) -> dict[str, Any]:
        given = {key.name: x for key in fields(self) if (x := getattr(self, key.name)) != key.default}
        return {key: list(x) if isinstance(x, tuple) else x for key, x in given.items()} | {
            "value": self.value.text
        }


def read_targets(
    problem: "Problem", tables: Mapping[str, Any], external: External, mistakes: Mistakes
) -> FrozenMap[Target]:
    """The targets by name. One whose name has a stratum for its index gives one for each label."""
    strata, targets = problem.equations.strata, {}
    for key, table in tables.items():
        # A scenario drops a target with false.
        if table is False or _reported(_key_faults(table), f"targets.{key}", mistakes):
            continue
        family, indices = split_name(key)
        free = indices if all(index in strata.labels for index in indices) else ()
        for labels in strata.covered(free, free):
            name, where = entry_name(family, labels) if free else key, f"targets.{key}"
            text, given = table["value"], dict(table)
            if strata.labels:
                expander = Expander(strata, problem._declared)
                text = expander.text(text, expander.binding(free, labels))
            value = observed_expression(problem, text, f"{where}.value", mistakes)
            counted = bool(functionals_in(value.tree))
            if "file" in table:
                axes = [(index, strata.labels[index]) for index in free]
                if (columns := external.target(table, axes, family, labels, where, counted=counted)) is None:
                    continue
                given |= columns
            if not _reported(_number_faults(given, counted=counted), where, mistakes):
                targets[name] = _target(value, given)
    return FrozenMap(targets)


def observed_expression(problem: "Problem", text: str, where: str, mistakes: Mistakes) -> Expression:
    """An expression with a value for each row of data. The name of an output stands for that output.

    A bare name or a pattern that stands alone is the sum of its entries, unless the text belongs to a label.
    """
    equations, name = problem.equations, canonical(text.strip())
    labelled = "[" in name and isinstance(text, IndexedText) and bool(text.binding)
    parts: list[Node] = [] if labelled else [*map(Name, problem._matching(name, problem._names))]
    outputs = [] if parts or labelled else problem._matching(name, equations.outputs, "outputs.")
    parts += [equations.outputs[entry].tree for entry in outputs]
    if parts:
        expression = expression_of(plus(*parts) if len(parts) > 1 else parts[0])
    else:
        indexed = text if isinstance(text, IndexedText) else problem._for_entry(text)
        expression = formula(indexed, where, mistakes, functionals=True)
        Scope(equations, mistakes).check_known(expression, where)
    for call in functionals_in(expression.tree):
        if len(call.arguments) > 1:
            form = "at(x, time)" if call.function == "at" else "integral(x, from, to)"
            advice = "Observe x itself, or integral(x) for a count over each period."
            mistakes.add(
                where, f"{described(expression.text)} has {form}, but each row has its own time. {advice}"
            )
        elif call.function != "integral" or len(functionals_in(call)) > 1:
            advice = "Observe a plain expression such as I, or a count such as integral(infections)."
            mistakes.add(where, f"{described(expression.text)} has no value row by row. {advice}")
    return expression


def _reported(faults: Iterator[tuple[str, str]], where: str, mistakes: Mistakes) -> bool:
    """Report the first fault, if there is one. Each is a key and what is wrong with it."""
    for key, fault in faults:
        mistakes.add(f"{where}.{key}".rstrip("."), fault)
        return True
    return False


def _key_faults(table: Any) -> Iterator[tuple[str, str]]:
    if not isinstance(table, Mapping):
        yield (
            "",
            f'must be a table with a value such as "I", its times and its values, not {described(table)}.',
        )
    for key in table:
        if key not in _KEYS:
            yield key, f"unknown key. {suggestion(key, _KEYS)}"
        if key in (("times", "values") if "file" in table else SERIES_KEYS):
            yield key, "give either times and values, or a file with its time and its column."
    if not isinstance(table.get("value"), str):
        yield "", 'needs what it measures in the model, as in value = "integral(incidence)".'
    for key, choices in (("likelihood", _LIKELIHOODS), ("counts", ("starting", "ending"))):
        if table.get(key, choices[0]) not in choices:
            yield key, f"must be one of {', '.join(choices)}, not {described(table[key])}."
    likelihood, ranged = table.get("likelihood"), "low" in table
    if ranged != ("high" in table):
        yield "", "a range needs both low and high."
    if ranged and ("sd" in table or likelihood not in (None, "normal")):
        yield "", "a range says how sure each value is, so leave out sd and likelihood."
    if not (ranged or likelihood or "sd" in table):
        yield "", 'say how sure the values are: give low and high, or sd, or a likelihood such as "poisson".'
    if "sd" in table and likelihood in ("poisson", "negative-binomial"):
        yield "sd", f"the {likelihood} likelihood has a scatter of its own. Leave one of the two out."
    if "dispersion" in table and not (
        likelihood == "negative-binomial" and is_number(table["dispersion"]) and table["dispersion"] > 0
    ):
        yield "dispersion", 'is the k of likelihood = "negative-binomial", a number above 0.'
    if "period" in table and not all(is_number(x) and x > 0 for x in _listed(table["period"], 1)):
        yield "period", f"must be a length of time above 0, not {described(table['period'])}."


def _listed(value: Any, count: int) -> list[Any]:
    """A list as it is, and anything else once for each time."""
    return value if isinstance(value, list) else [value] * count


def _number_faults(given: Mapping[str, Any], *, counted: bool) -> Iterator[tuple[str, str]]:
    if not (given.get("times", []) != [] and "values" in given):
        yield "", "needs times and values, as in times = [2018] and values = [265], or else a file."
    times, values = _listed(given["times"], 1), _listed(given["values"], 1)
    columns = {
        key: _listed(given[key], 1 if key == "values" else len(times)) for key in _COLUMNS if key in given
    }
    for key, column in columns.items():
        if wrong := [x for x in column if not is_number(x)]:
            yield key, f"must be finite numbers, not {described(wrong[0])}."
        if len(column) != len(times):
            yield key, f"has {len(column)} numbers for {len(times)} times. Give one for each time."
    if counted != ("period" in given):
        fault = "an integral needs the length of its period, as in period = 1."
        yield "period", fault if counted else "is for a count. Write value as integral(...), or leave it out."
    likelihood = given.get("likelihood", "normal")
    for row, (time, value) in enumerate(zip(times, values, strict=True)):
        subject = f"at {time:.10g} the value {value:.10g}"
        low, high = (
            columns[key][row] if key in given else end for key, end in (("low", -inf), ("high", inf))
        )
        if not low < value < high:
            place = f"{'on an end of' if value in (low, high) else 'outside'} its own range"
            yield "", f"{subject} lies {place}, {low:.10g} to {high:.10g}. Mend it, or leave that time out."
        if "sd" in given and not columns["sd"][row] > 0:
            yield "sd", f"{subject} has an sd of {columns['sd'][row]:g}, and it must be above 0."
        if likelihood in ("poisson", "negative-binomial") and (value < 0 or value % 1):
            yield (
                "",
                f"{subject} is no count, which the {likelihood} likelihood needs. Give a range or an sd.",
            )
        if likelihood == "lognormal" and value <= 0:
            yield "", f"{subject} is not above 0, which the lognormal likelihood needs."


def _target(value: Expression, given: Mapping[str, Any]) -> Target:
    count = len(_listed(given["times"], 1))
    columns = {key: tuple(map(float, _listed(given[key], count))) for key in _COLUMNS if key in given}
    options = {key: given[key] for key in ("counts", "likelihood", "dispersion") if key in given}
    return Target(expression_of(value.tree), **columns, **options)  # type: ignore[arg-type]
