"""Checking what a fit is asked to observe and to estimate."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.errors import ProblemError, require_choice, require_number
from tbopt.expressions.names import canonical
from tbopt.expressions.tree import Expression, Name, delay_of
from tbopt.fitting.likelihoods import LIKELIHOODS, Likelihood
from tbopt.problem import Problem
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.targets import observed_expression
from tbopt.text.quoting import described
from tbopt.text.suggestions import suggestion

MOST_ESTIMATES = 100
# A value near 0 takes this share of its usual magnitude as its size, to keep steps and tolerances finite.
_LEAST_SIZE = 1e-3


@dataclass(frozen=True, eq=False)
class Unknowns:
    """What is estimated. `initial` has the problem's own values, which may lie outside the bounds."""

    names: tuple[str, ...]
    lower: Array
    upper: Array
    initial: Array
    far: Array
    """The value about which an estimate matters, where `scales` finds it far from its own. Otherwise NaN."""

    @property
    def widths(self) -> Array:
        return self.upper - self.lower

    @property
    def start(self) -> Array:
        """The problem's own values, brought within the bounds."""
        return np.clip(self.initial, self.lower, self.upper)

    def named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    @property
    def usual(self) -> Array:
        """A magnitude for each estimate, from the problem's own value and the bounds."""
        widths = self.widths
        fallback = np.where(np.isfinite(widths), widths, 1.0)
        return np.minimum(np.where(self.initial != 0, np.abs(self.initial), fallback), widths)

    def sizes(self, values: Array) -> Array:
        """A magnitude for each value that does not vanish where the value does."""
        return np.maximum(np.abs(values), _LEAST_SIZE * np.fmin(self.usual, np.abs(self.far)))


def checked_unknowns(problem: Problem, estimate: Any) -> Unknowns:
    """The option `estimate`, with bare names written out and bounds filled in."""
    if isinstance(estimate, str):
        estimate = [estimate]
    if isinstance(estimate, Iterable) and not isinstance(estimate, Mapping):
        estimate = dict.fromkeys(map(str, estimate))
    if not isinstance(estimate, Mapping) or not estimate:
        raise ProblemError('estimate must give names with their bounds, such as {"beta": (0, 5)}.')
    baselines = {name: decision.baseline for name, decision in problem.decisions.items()}
    values = {**problem.parameters, **problem.states, **baselines}
    breadths: dict[str, int] = {}
    rows: dict[str, tuple[float, float, float]] = {}
    for key, bounds in estimate.items():
        name = canonical(str(key).strip())
        if not (entries := problem._matching(name, values)):
            advice = suggestion(name, values)
            if problem._matching(name, problem.controls):
                advice = "It is a control: make its baseline a parameter, and estimate that."
            elif problem._matching(name, problem.equations.series):
                advice = "It is a series: multiply it by a parameter, and estimate that."
            elif problem._matching(name, problem.equations.definitions):
                advice = "It is a definition: estimate the parameters in it."
            raise ProblemError(
                f"{problem.origin}: estimate: {described(name)} is not a parameter or a state. {advice}"
            )
        for entry in entries:
            # An entry's own bounds win over those of its bare name.
            if breadths.get(entry) == len(entries):
                raise ProblemError(f"estimate: '{entry}' is given twice. Keep one.")
            if len(entries) < breadths.get(entry, math.inf):
                decision = problem.decisions.get(entry)
                span = (decision.lower, decision.upper) if decision and bounds is None else bounds
                rows[entry] = (*_possible_bounds(problem, entry, span, values[entry]), values[entry])
                breadths[entry] = len(entries)
    if len(rows) > MOST_ESTIMATES:
        raise ProblemError(f"estimate: {len(rows)} names are more than the limit of {MOST_ESTIMATES}.")
    lower, upper, initial = np.array(list(rows.values()), float).T
    return Unknowns(tuple(rows), lower, upper, initial, np.full(len(rows), np.nan))


def _possible_bounds(problem: Problem, name: str, bounds: Any, value: float) -> tuple[float, float]:
    """The bounds, which for an order or a delay must be values that it can take."""
    (low, high), equations = _bounds(name, bounds, value), problem.equations
    if any(order.tree == Name(name) for order in equations.orders.values()):
        high, fault = 1.0 if bounds is None else high, "the order, whose bounds must lie from 0 to 1"
        possible = low >= 0 and high <= 1
    else:
        fault = "a delay, whose bounds cannot be negative"
        possible = low >= 0 or all(delay_of(call) != Name(name) for _, call in equations.delayed)
    if not possible:
        raise ProblemError(f"estimate: '{name}' is {fault}, and they are {low:g} and {high:g}.")
    return low, high


def _bounds(name: str, bounds: Any, value: float) -> tuple[float, float]:
    if bounds is None:
        return (0.0 if value >= 0 else -math.inf), math.inf
    pair = list(bounds) if isinstance(bounds, Iterable) else []
    if len(pair) != 2 or not all(isinstance(bound, Real) for bound in pair):
        raise ProblemError(f"estimate: the bounds of '{name}' must be two numbers, not {bounds!r}.")
    low, high = map(float, pair)
    if not low < high:
        raise ProblemError(
            f"estimate: the bounds of '{name}' are {low:g} and {high:g}, and the first must be the lower. "
            "To fix a value, use --set."
        )
    return low, high


def checked_observed(problem: Problem, observe: Any) -> dict[str, Expression]:
    """Each observed expression, by its text."""
    if not isinstance(observe, Mapping) or not observe:
        raise ProblemError('observe must map expressions to columns, such as {"I": "cases"}.')
    mistakes = Mistakes(problem.origin)
    observed = {text: observed_expression(problem, text, "observe", mistakes) for text in map(str, observe)}
    mistakes.raise_any()
    return observed


def checked_weights(option: Any, observed: Iterable[str]) -> dict[str, float]:
    """The weight of each observed expression, 1 unless it is given."""
    if option is not None and not isinstance(option, Mapping):
        raise ProblemError(f"weights must map observed expressions to numbers, not {described(option)}.")
    weights = dict.fromkeys(observed, 1.0)
    for key, value in (option or {}).items():
        text = _observed_as("weights", key, weights)
        require_number(f"The weight of {text}", value, 1e-100, 1e100)
        weights[text] = float(value)
    return weights


def checked_likelihoods(option: Any, observe: Mapping[str, str]) -> dict[str, Likelihood]:
    """The likelihoods that are given, by observed expression. A column's name stands for its expression."""
    columns = {str(text): str(column) for text, column in observe.items()}
    if not isinstance(option, Mapping):
        option = {} if option is None else dict.fromkeys(columns, option)
    chosen: dict[str, Likelihood] = {}
    for key, name in option.items():
        require_choice("likelihood", name, LIKELIHOODS)
        texts = [text for text, column in columns.items() if column == key and key not in columns]
        chosen |= dict.fromkeys(texts or [_observed_as("likelihood", key, columns)], LIKELIHOODS[name])
    return chosen


def _observed_as(option: str, key: Any, observed: Mapping[str, Any]) -> str:
    """The observed expression that `key` means, whatever its spacing."""
    text = {"".join(text.split()): text for text in observed}.get("".join(str(key).split()))
    if text is None:
        raise ProblemError(f"{option}: {described(key)} is not observed. {suggestion(str(key), observed)}")
    return text
