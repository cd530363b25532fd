"""The `controls` option of the studies that choose nothing: values for some controls and decisions."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.expressions.names import canonical, split_name
from tbopt.problem import Problem
from tbopt.problem.mistakes import Mistakes
from tbopt.rewrites.posing import with_decisions_as_parameters
from tbopt.text.quoting import described
from tbopt.text.suggestions import suggestion


def by_entry(problem: Problem, given: Any, among: Iterable[str], option: str, kind: str) -> dict[str, Any]:
    """`given`, with a bare name or a pattern written out. Of two that meet, the narrower wins.

    `kind` is what the names name.
    """
    mistakes, known, found = Mistakes(problem.origin), list(among), []
    if not hasattr(given, "items"):
        raise mistakes.fatal(option, f"give names with their values, not {described(given)}.")
    for key, value in given.items():
        if not (entries := problem._matching(key, known)):
            mistakes.add(option, no_such(problem, key, known, kind))
        found.append(dict.fromkeys(entries, value))
    mistakes.raise_any()
    return {name: value for own in sorted(found, key=len, reverse=True) for name, value in own.items()}


def no_such(problem: Problem, name: object, among: Iterable[str], kind: str) -> str:
    """The message for a name that stands for none of `among`."""
    name, known, strata = canonical(name), list(among), problem.equations.strata
    family, indices = split_name(name)
    indexed = family in strata.families and problem._matching(family, known)
    fault = strata.index_fault(family, strata.families[family], indices) if indexed else None
    return f"there is no {kind} '{name}'" + (f": {fault}" if fault else f". {suggestion(name, known)}")


def named_numbers(
    problem: Problem, given: Any, defaults: Mapping[str, float], option: str, kind: str
) -> Array:
    """The values of `defaults`, with those in `given` in their place."""
    mistakes, values = Mistakes(problem.origin), dict(defaults)
    for name, value in by_entry(problem, given, defaults, option, kind).items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            mistakes.add(option, f"'{name}' needs a finite number, not {described(value)}.")
        else:
            values[name] = float(value)
    mistakes.raise_any()
    return np.array(list(values.values()), float)


def given_controls(problem: Problem, given: Any) -> dict[str, Any]:
    """The `controls` option by entry."""
    kind = "control or decision" if problem.decisions else "control"
    names = [*problem.controls, *problem.decisions]
    return by_entry(problem, {} if given is None else given, names, "controls", kind)


def constant_controls(problem: Problem, given: Mapping[str, float] | None) -> tuple[Array, list[str]]:
    """The value of each control and then each decision, and a warning for each one given out of bounds.

    One that is not given has its baseline.
    """
    rules = {**problem.controls, **problem.decisions}
    baselines = {name: rule.baseline for name, rule in rules.items()}
    values = named_numbers(problem, given_controls(problem, given), baselines, "controls", "control")
    return values, [
        f"{name} = {value:g} lies outside its bounds, {rule.lower:g} to {rule.upper:g}."
        for (name, rule), value in zip(rules.items(), values, strict=True)
        if value != rule.baseline and not rule.lower <= value <= rule.upper
    ]


def settled(problem: Problem, given: Mapping[str, float] | None) -> tuple[Problem, dict[str, float]]:
    """The problem with its decisions as parameters, given or at baseline, and the controls given."""
    constant_controls(problem, given)
    values = {name: float(value) for name, value in given_controls(problem, given).items()}
    controls = {name: value for name, value in values.items() if name in problem.controls}
    return with_decisions_as_parameters(problem, values), controls
