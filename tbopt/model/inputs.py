"""How a problem's numbers follow from the ones that a user may set."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Array
from tbopt.expressions.tree import Expression, evaluate
from tbopt.model.algebra import ALGEBRA, Term, column, number
from tbopt.model.calls import Batch
from tbopt.model.history import past_model, starts_from
from tbopt.model.model import Model
from tbopt.problem import Problem
from tbopt.problem.history import history_of

# The step of a difference as a share of the value, and the integration's tolerance. Their ratio, the most
# noise in a derivative, is then below a millionth, and so is the error from truncation.
_STEP, _TOLERANCE = 3e-5, 1e-11


def dependent_numbers(
    model: Model, names: Sequence[str], *, as_shifts: bool = False, time: float | None = None
) -> Any:
    """Make the CasADi function from the named values, which a user may set, to the model's numbers.

    Its outputs are `parameters`, `initial`, `lower`, `upper`, `horizon` (lowest and highest), `holds`
    (0 for none) and `changes` (each max_change, and the baseline that it starts from). Its input replaces
    each named value. With `as_shifts` it is added to each instead, so that one named parameter still follows
    another from which it is defined. As in the model, a value that follows a decision leaves out its formula.
    A baseline is taken at `time`, or else at the start.
    With `as_shifts`, `initial` passes through the history, to first order. Otherwise it is that of [states].
    """
    equations = model.problem.equations
    symbols = {name: Term(casadi.SX.sym(name)) for name in names}
    scope: dict[str, Term] = {}

    def value(expression: Expression, name: str | None = None) -> Term:
        if "horizon" in expression.names and "horizon" not in scope:
            scope["horizon"] = value(equations.horizon[0], "horizon")
        follows = not expression.names.isdisjoint(equations.decided)
        term: Term = number(0.0) if follows else evaluate(expression.tree, scope, ALGEBRA)
        if name is None or name not in symbols:
            return term
        return term + symbols[name] if as_shifts else symbols[name]

    for name, expression in equations.parameters.items():
        scope[name] = value(expression, name)
    in_bounds = equations.reached(
        side for r in equations.controls.values() if not r.off for side in (r.lower, r.upper)
    )
    for name, definition in equations.definitions.items():
        if name in in_bounds:
            scope[name] = value(definition)
    rules = {**equations.controls, **equations.decisions}
    when = equations.start_time if time is None else time
    off = {name: value(equations.frozen(r.baseline, when), name) for name, r in rules.items() if r.off}
    limited = [rule for rule in rules.values() if rule.max_change and not rule.off]
    outputs = {
        "parameters": column(scope[name] for name in model.parameter_names),
        "initial": column(value(expression, name) for name, expression in equations.initial.items()),
        "lower": column(off[name] if r.off else value(r.lower) for name, r in rules.items()),
        "upper": column(off[name] if r.off else value(r.upper) for name, r in rules.items()),
        "horizon": column(value(bound, "horizon") for bound in equations.horizon),
        "holds": column(number(0.0) if r.off or r.hold is None else value(r.hold) for r in rules.values()),
        "changes": column(
            value(equations.frozen(f, when)) for r in limited for f in (*r.max_change, r.baseline)
        ),
    }
    if as_shifts and equations.history:
        start = HistoryStart(model.problem, names, as_shifts=True)
        slopes = casadi.sparsify(casadi.DM(start.slopes(np.zeros(len(names)), _sizes(model.problem, names))))
        rows = [model.state_names.index(name) for name in equations.history.dynamics]
        outputs["initial"][rows] = model.initial[rows] + casadi.mtimes(slopes, column(symbols.values()))
    return casadi.Function(
        "numbers", [column(symbols.values())], list(outputs.values()), ["values"], [*outputs]
    )


class HistoryStart:
    """The states after a problem's history, as a function of the named values or of shifts in them."""

    def __init__(self, problem: Problem, names: Sequence[str], *, as_shifts: bool = False) -> None:
        history = history_of(problem)
        self._problem, self._past = problem, past_model(problem)
        # A decision is a parameter of the past, but has had no part in it.
        known = [f"{name} in the plan" if name in history.decisions else name for name in names]
        values = casadi.SX.sym("value", len(names))
        numbers = dependent_numbers(self._past, known, as_shifts=as_shifts)(values=values)
        constants = casadi.vcat([numbers["parameters"], numbers["horizon"][1] - history.start_time])
        self._numbers = Batch(
            "numbers", [values], [casadi.densify(x) for x in (constants, numbers["initial"])]
        )

    def __call__(self, values: Array) -> Array:
        """(rows, states) for `values` (rows, names), with NaN where the history has no end."""
        constants, states = self._numbers(values)
        return starts_from(self._problem, self._past, constants, states, _TOLERANCE)

    def slopes(self, values: Array, sizes: Array) -> Array:
        """(states, names): the derivatives, by second-order differences of copies that share their steps.

        They look forward, f' = (4 f(v + h) - 3 f(v) - f(v + 2h))/2h, since a rate of 0 may not go below it.
        """
        steps = np.diag(_STEP * sizes)
        middle, *moved = self(values + np.vstack([0 * sizes, steps, 2 * steps]))
        near, far = np.split(moved - middle, 2)
        return np.asarray((4 * near - far).T / (2 * _STEP * sizes))


def _sizes(problem: Problem, names: Sequence[str]) -> Array:
    """The scale of each named value. That of a year of the calendar is the length of the whole run."""
    history = history_of(problem)
    numbers = {**problem.parameters, **problem.states}
    values = np.array([numbers.get(name, 0.0) for name in names])
    start, end = history.start_time, problem.horizon_bounds[1]
    sizes = np.where(
        (start <= values) & (values <= end), np.minimum(np.abs(values), end - start), np.abs(values)
    )
    return np.where(sizes > 0, sizes, 1.0)
