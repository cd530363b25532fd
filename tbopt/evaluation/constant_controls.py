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


def _by_entry(problem: Problem, values: Any, among: Iterable[str], option: str, kind: str) -> dict[str, Any]:
    """`values` with each bare name or pattern written out. Of two that meet, the narrower wins.

    `kind` is what a message calls the names `among`.
    """
    mistakes, names, expanded = Mistakes(problem.origin), list(among), []
    if not hasattr(values, "items"):
        raise mistakes.fatal(option, f"give names with their values, not {described(values)}.")
    for key, value in values.items():
        if not (entries := problem._matching(key, names)):
            mistakes.add(option, _no_such(problem, key, names, kind))
        expanded.append(dict.fromkeys(entries, value))
    mistakes.raise_any()
    expanded.sort(key=len, reverse=True)
    return {name: value for group in expanded for name, value in group.items()}


def _no_such(problem: Problem, name: object, among: Iterable[str], kind: str) -> str:
    """The message for a name that stands for none of `among`."""
    name, names, strata = canonical(name), list(among), problem.equations.strata
    family, indices = split_name(name)
    indexed = family in strata.families and problem._matching(family, names)
    fault = strata.index_fault(family, strata.families[family], indices) if indexed else None
    return f"there is no {kind} '{name}'" + (f": {fault}" if fault else f". {suggestion(name, names)}")


def named_numbers(
    problem: Problem, overrides: Any, defaults: Mapping[str, float], option: str, kind: str
) -> Array:
    """The values of `defaults`, with those in `overrides` in their place."""
    mistakes, values = Mistakes(problem.origin), dict(defaults)
    for name, value in _by_entry(problem, overrides, defaults, option, kind).items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            mistakes.add(option, f"'{name}' needs a finite number, not {described(value)}.")
        else:
            values[name] = float(value)
    mistakes.raise_any()
    return np.array(list(values.values()), float)


def given_controls(problem: Problem, controls: Any) -> dict[str, Any]:
    """The `controls` option by entry."""
    kind = "control or decision" if problem.decisions else "control"
    names = [*problem.controls, *problem.decisions]
    return _by_entry(problem, {} if controls is None else controls, names, "controls", kind)


def constant_controls(
    problem: Problem, controls: Mapping[str, float] | None, time: float | None = None
) -> tuple[Array, list[str]]:
    """The value of each control and then each decision, and a warning for each one given out of bounds.

    One that is not named has its baseline, at `time` or else at the start.
    """
    rules = {**problem.controls, **problem.decisions}
    baselines = {name: rule.baseline for name, rule in rules.items()}
    if time is not None:
        baselines |= {
            name: float(problem._baseline_at(name, time)) for name in problem.equations.baseline_curves
        }
    values = named_numbers(problem, given_controls(problem, controls), baselines, "controls", "control")
    return values, [
        f"{name} = {value:g} lies outside its bounds, {rule.lower:g} to {rule.upper:g}."
        for (name, rule), value in zip(rules.items(), values, strict=True)
        if value != baselines[name] and not rule.lower <= value <= rule.upper
    ]


def with_decisions_fixed(problem: Problem, controls: Any) -> tuple[Problem, dict[str, float]]:
    """The problem with its decisions as parameters, and the values of just the controls that are named."""
    constant_controls(problem, controls)
    values = {name: float(value) for name, value in given_controls(problem, controls).items()}
    levels = {name: value for name, value in values.items() if name in problem.controls}
    return with_decisions_as_parameters(problem, values), levels
