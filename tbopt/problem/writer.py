"""From `Equations` back to the tables of a problem file."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from tbopt.expressions.names import entry_name
from tbopt.expressions.parser import constant
from tbopt.expressions.tree import Expression, Number
from tbopt.problem.equations import ControlRule, Equations
from tbopt.problem.schema import Entries
from tbopt.problem.strata import Labels, Strata


def tables(equations: Equations, parameter_order: Iterable[str]) -> Entries:
    """The horizon and every table that is not empty. Numbers that came from other files are written out."""
    low, high = equations.horizon
    strata = equations.strata
    objective = {key: _entry(cost) for key, cost in equations.costs.items()}
    epidemiology = {
        "infected": list(equations.infected),
        "new_infections": _indexed(_entries(equations.new_infections), strata),
    }
    # Infinity is written as text, which JSON can hold too.
    infinity = "∞" if "inf" in equations.parameters else "inf"
    constraints = {
        name: f"{rule.left.text} {rule.relation} {rule.right.text}"
        for name, rule in equations.constraints.items()
    }
    declared = {
        "parameters": {name: _entry(equations.parameters[name]) for name in parameter_order},
        "series": {name: series.to_dict() for name, series in equations.series.items()},
        "states": _entries(equations.initial),
        "controls": {name: _control(rule, "0", infinity) for name, rule in equations.controls.items()},
        "decisions": {
            name: _control(rule, rule.lower.text, infinity) for name, rule in equations.decisions.items()
        },
        "definitions": _entries(equations.definitions),
        "dynamics": _entries(equations.dynamics),
    }
    uncertainty = {name: {law.kind: list(law.numbers)} for name, law in equations.uncertainty.items()}
    document = {
        "strata": {name: _labels(labels) for name, labels in strata.labels.items()},
        **{key: _indexed(table, strata) for key, table in declared.items()},
        "objective": objective | ({"sense": "maximize"} if equations.maximize else {}),
        "constraints": _indexed(constraints, strata, "constraints."),
        "outputs": _indexed(_entries(equations.outputs), strata, "outputs."),
        "epidemiology": {key: entry for key, entry in epidemiology.items() if entry},
        "noise": {
            process: _entry(terms[process]) if list(terms) == [process] else _entries(terms)
            for process, terms in equations.noise.items()
        },
        "uncertainty": _indexed(uncertainty, strata),
    }
    start = {"start_time": _entry(constant(equations.start_time))} if equations.start_time else {}
    horizon = _entry(low) if low == high else {"bounds": [_entry(low), _entry(high)]}
    order = {"order": _entry(next(iter(equations.orders.values())))} if equations.orders else {}
    if order == {"order": "order"}:
        order["order"] = document["parameters"].pop("order")
    return start | {"horizon": horizon} | order | {key: entry for key, entry in document.items() if entry}


def _labels(labels: Labels) -> int | list[str]:
    return len(labels) if labels == tuple(map(str, range(1, len(labels) + 1))) else list(labels)


def _indexed(table: Entries, strata: Strata, namespace: str = "") -> Entries:
    """`table`, with each whole family under one key again, and beside it the entries that differ."""
    families: dict[str, Entries] = {}
    for name, value in table.items():
        family = name.partition("[")[0]
        families.setdefault(family if namespace + family in strata.families else name, {})[name] = value
    written: Entries = {}
    for family, entries in families.items():
        indices = strata.families.get(namespace + family, ())
        sizes = [len(strata.labels[name]) for name in indices]
        if not indices or len(entries) < math.prod(sizes):
            written |= entries
            continue
        values = [entries[entry_name(family, labels)] for labels in strata.covered(indices, indices)]
        key, counts = f"{family}[{', '.join(indices)}]", Counter(map(repr, values))
        usual = max(values, key=lambda value: counts[repr(value)])
        if len(counts) > 1 and all(isinstance(value, int | float) for value in values):
            for size in reversed(sizes[1:]):
                values = [values[i : i + size] for i in range(0, len(values), size)]
            written[key] = values
        elif isinstance(usual, dict) and any(usual.keys() - value.keys() for value in values):
            # An entry's own table is laid over the general one, so that must have no key which it lacks.
            general = {part: entry for part, entry in usual.items() if all(part in value for value in values)}
            written |= {key: general} | {name: value for name, value in entries.items() if value != general}
        else:
            written |= {key: usual} | {name: value for name, value in entries.items() if value != usual}
    return written


def _entry(expression: Expression) -> Any:
    """A formula as the file holds it: a number if it was written as one, and otherwise its text."""
    # A formula with indices may come to a number for some entry.
    if not isinstance(expression.tree, Number) or expression != constant(expression.tree.value):
        return expression.text
    value = expression.tree.value
    whole = expression.text.lstrip("-").isdigit() and expression.text != "-0"
    return int(value) if whole else value


def _entries(formulas: Mapping[str, Expression]) -> Entries:
    return {name: _entry(expression) for name, expression in formulas.items()}


def _control(rule: ControlRule, usual_baseline: str, infinity: str) -> Entries:
    words = {math.inf: infinity, -math.inf: f"-{infinity}"}
    bounds = _entry(rule.lower), _entry(rule.upper)
    entry: Entries = {"bounds": [words.get(bound, bound) for bound in bounds]}
    if rule.baseline.text != usual_baseline:
        entry["baseline"] = _entry(rule.baseline)
    if rule.hold is not None:
        entry["hold"] = _entry(rule.hold)
    if limits := [words.get(limit, limit) for limit in map(_entry, rule.max_change)]:
        entry["max_change"] = limits if len(limits) > 1 else limits[0]
    if rule.off:
        entry["off"] = True
    return entry
