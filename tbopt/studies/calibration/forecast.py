"""What the model says each row of the targets should hold, for many sets of values at once.

Each `integral` becomes a further state, which counts from the first period on, and a row's count is the
difference of that state over its period. The sets run as `copies`. `fit`'s `Predictor` gives the same for
one set at a time, and is the second opinion. Values are (sets, names), and times count from the run's start.
A model with delays or a fractional order has only `fit`'s, whose second opinion is a closer tolerance.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.data.timeline import Timeline
from tbopt.errors import ProblemError
from tbopt.evaluation.draws import may_be_negative
from tbopt.expressions.tree import Call, Name, Number, minus
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.memory import MemoryPredictor, has_memory, predictor_of, require_no_history
from tbopt.fitting.prediction import FINE, Predictor, observing_model
from tbopt.model import Batch, Model, Point, model_of
from tbopt.model.algebra import dependence
from tbopt.model.copies import Effort, active_states, come_to_rest, run_through
from tbopt.model.inputs import dependent_numbers
from tbopt.problem import Problem
from tbopt.problem.history import from_the_past
from tbopt.problem.targets import Target
from tbopt.rewrites.posing import with_counts, with_decisions_as_parameters
from tbopt.rewrites.status_quo import with_baselines_defined

# Times that agree to this many digits are one, as a period's end and the next one's start should be.
_TIME_DIGITS = 12
# The states of so many sets and times are held at once, which is 40 MB.
_MOST_NUMBERS = 5_000_000


def periods_of(target: Target) -> Array:
    """(2, rows): where each row's period starts and ends. That of a level has no length."""
    moments, lengths = np.array(target.times), np.array(target.period or 0.0)
    starts = moments - lengths * (target.counts == "ending")
    return np.array([starts, starts + lengths])


def status_quo(problem: Problem) -> Problem:
    """The one run that the targets describe: from the start of any history, with all at its baseline."""
    present = with_decisions_as_parameters(problem)
    history = problem.equations.history
    whole = from_the_past(problem) if history else with_baselines_defined(present, present.controls)
    first, last, rounding = whole.start_time, problem.horizon_bounds[1], whole._time_rounding
    changed = [name for name in problem.decisions if whole.parameters[name] != present.parameters[name]]
    for name, target in problem._targets.items():
        for start, end in periods_of(target).T:
            if start < first - rounding:
                fault = (
                    f"is outside the run, which starts at {first:.10g}. Give [history] an earlier start_time"
                )
            elif end > last + rounding:
                fault = f"is outside the run, which ends at {last:.10g}. Lengthen the horizon"
            elif changed and end > problem.start_time + rounding:
                fault = f"is within the plan, where {changed[0]} is not what it was in the past. Mend that"
            else:
                continue
            when = f"the period {start:.10g} to {end:.10g}" if end > start else f"the time {start:.10g}"
            message = f"targets.{name}: {when} {fault}, or leave that row out."
            raise ProblemError(message, origin=problem.origin, verbatim=True)
    return whole


class Forecast:
    """The `targets` of a problem, as a function of the uncertain values that reach any of them.

    Those are the `names`. Each result has an array (sets, rows) for each target, with NaN throughout a set
    under which the model does not run.
    """

    def __init__(self, problem: Problem, targets: Mapping[str, Target]) -> None:
        self._problem, whole = problem, status_quo(problem)
        self._plain = observing_model(whole, {name: target.value for name, target in targets.items()})
        self.names = _reaching(self._plain, list(problem.equations.uncertainty))
        require_no_history(problem, self.names)

        moments = [np.vstack([target.times, periods_of(target)]) for target in targets.values()]
        elapsed = np.maximum(np.hstack(moments) - whole.start_time, 0.0)
        scale = elapsed.max() or 1.0
        _, firsts, places = np.unique(
            np.round(elapsed / scale, _TIME_DIGITS), return_index=True, return_inverse=True
        )
        self._grid = elapsed.ravel()[firsts]
        # Targets of several strata mostly share their rows.
        self._rows, rows = np.unique(places.reshape(3, -1), axis=1, return_inverse=True)
        self._rows_of = np.split(rows.ravel(), np.cumsum([part.shape[1] for part in moments])[:-1])

        self._model = model = _counting_model(self._plain.problem, targets)
        self._counts = np.array([name not in whole.states for name in model.problem.states])
        self._positive = np.array(
            [
                whole.states.get(name, 0) >= 0 and not may_be_negative(problem, name)
                for name in model.problem.states
            ]
        )
        values = casadi.SX.sym("value", len(self.names))
        numbers = dependent_numbers(model, self.names)(values=values)
        constants = casadi.vcat([numbers["parameters"], numbers["horizon"][1] - whole.start_time])
        self._numbers = Batch("numbers", [values], [*map(casadi.densify, (constants, numbers["initial"]))])
        self._observe = model.batch("targets", lambda: [casadi.densify(model.outputs.formulas)])

    def __call__(self, values: Array, effort: Effort) -> list[Array]:
        size = max(_MOST_NUMBERS // (len(self._grid) * (self._model.nx + len(self._model.parameters))), 1)
        with np.errstate(all="ignore"):
            parts = [self._table(values[i : i + size], effort) for i in range(0, len(values), size)]
        return self._by_target(np.concatenate(parts))

    def accurate(self, values: Array) -> list[Array]:
        """The same by `fit`'s integrator, for a few sets."""
        with np.errstate(all="ignore"):
            table = np.array([self._predictor.values(row, FINE) for row in values])
            table[~self._possible(*self._numbers(values))] = np.nan
        return self._by_target(table)

    @cached_property
    def _predictor(self) -> Predictor:
        given = {**self._problem.parameters, **self._problem.states}
        own = np.array([given[name] for name in self.names])
        free = np.full(len(own), np.inf)
        unknowns = Unknowns(self.names, -free, free, own, np.full(len(own), np.nan))
        at, start, end = self._grid[self._rows]
        return predictor_of(self._plain, unknowns, {}, Timeline(at, start, end, 0.0))

    def _possible(self, constants: Array, states: Array) -> Mask:
        """The sets that a draw may have: all is finite, and no compartment starts below 0."""
        finite = np.isfinite(constants).all(axis=1) & np.isfinite(states).all(axis=1)
        return np.asarray(finite & (states[:, self._positive] >= 0).all(axis=1))

    def _table(self, values: Array, effort: Effort) -> Array:
        """(sets, distinct rows, targets)."""
        model, (constants, states) = self._model, self._numbers(values)
        table = np.full((len(values), self._rows.shape[1], len(self._rows_of)), np.nan)
        if not (possible := self._possible(constants, states)).any():
            return table
        if has_memory(self._plain, self.names):
            assert isinstance(self._predictor, MemoryPredictor)
            table[possible] = self._predictor.of_many(values[possible], effort.tolerance)[0]
            return table
        constants, states, counts = constants[possible], states[possible], self._counts
        if self._plain.problem.equations.history:
            states[:, ~counts] = come_to_rest(self._plain, constants, states[:, ~counts], effort)
        path = run_through(model, constants, states, self._grid, effort).transpose(1, 0, 2)
        at, start, end = self._rows
        rows = np.where(counts, path[:, end] - path[:, start], path[:, at]).reshape(-1, model.nx)
        each = np.repeat(constants, len(at), axis=0)
        point = Point(np.tile(self._grid[at], len(constants)), rows, (), each[:, :-1], each[:, -1], ())
        if model.breaks:
            # At a break, a row has what begins there.
            after = point._replace(t=point.t + model.beside(self._grid[-1]))
            point = point._replace(m=model.breaks.modes(after))
        found = self._observe(*point)[0].reshape(-1, *table.shape[1:])
        # A min or a max in a target would hide a run that failed.
        table[possible] = np.where(np.isfinite(path).all(axis=(1, 2), keepdims=True), found, np.nan)
        return table

    def _by_target(self, table: Array) -> list[Array]:
        return [table[:, rows, place] for place, rows in enumerate(self._rows_of)]


def _counting_model(observing: Problem, targets: Mapping[str, Target]) -> Model:
    """The model whose outputs are the targets, with a state in the place of each integral."""
    first = min((periods_of(target).min() for target in targets.values() if target.period), default=-np.inf)
    # A count that ran through a long history would have few digits left for one period.
    begun = [Call("step", (minus(Name("t"), Number(float(first))),))] * bool(first > observing.start_time)
    return model_of(with_counts(observing, *begun))


def _reaching(model: Model, names: Sequence[str]) -> tuple[str, ...]:
    """Those of `names` on which an output of the model can depend."""
    point, observed = model.point, casadi.vcat([model.outputs.formulas, model.outputs.integrands])
    states = np.flatnonzero(active_states(model, _used(observed, point.x))).tolist()
    values = casadi.SX.sym("value", len(names))
    numbers = dependent_numbers(model, names)(values=values)
    formulas = casadi.vcat([observed, model.dynamics[states, :]])
    jumps = model.breaks.arguments
    if casadi.depends_on(formulas, point.m):
        formulas = casadi.vcat([formulas, jumps])
    formulas = casadi.substitute(
        [formulas], [point.p, point.T], [numbers["parameters"], numbers["horizon"][1]]
    )
    own = [state for state in states if state < len(model.problem.states)]
    used = _used(casadi.vcat([*formulas, numbers["initial"][own, :]]), values)
    of_memory = model.problem.equations.shaping_memory
    return tuple(name for name, reaches in zip(names, used, strict=True) if reaches or name in of_memory)


def _used(formulas: Any, symbols: Any) -> Mask:
    return np.asarray(dependence(formulas, symbols).any(axis=0))
