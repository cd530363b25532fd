"""The states to which a problem's history brings it, by the start of its plan.

    dx/dt = f(t, x, baseline(t), p),        from [states], or from where the model comes to rest after them.

They are worked out for each set of numbers, and enter the model as its initial values. So the history adds
nothing to a solve, however long it is.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from tbopt.common.arrays import Array
from tbopt.errors import ProblemError
from tbopt.model.building import model_of
from tbopt.model.copies import Effort, active_states, come_to_rest, run_until
from tbopt.model.model import Model
from tbopt.problem import Problem
from tbopt.problem.equations import History
from tbopt.problem.history import from_the_past, history_of
from tbopt.text.suggestions import listing

# The error of a step, as in `simulate`.
_TOLERANCE = 1e-9
# Enough for the most draws of a run, and its holdout.
_MOST_KEPT = 25_000
# A state has died out below this share of its value in [states]: under one case in a million.
_DIED_OUT = 1e-6


@lru_cache(8)
def _last_model(_history: History) -> list[Model]:
    """A place for the latest model of a history, which the rewrites of a problem can then share."""
    return []


def past_model(problem: Problem) -> Model:
    """The model of the status quo, from [states] at the start of the history."""
    last, past = _last_model(problem.equations.history), from_the_past(problem, bare=True)
    model = last[0].with_problem(past) if last else model_of(past)
    last[:] = [model]
    return model


def starts_from(problem: Problem, past: Model, constants: Array, states: Array, tolerance: float) -> Array:
    """The plan's start for each row of numbers of the `past_model`, with NaN where there is none."""
    history = history_of(problem)
    if history.equilibrium:
        states = _remembered(come_to_rest, past, constants, states, Effort(tolerance))
    if length := problem.start_time - history.start_time:
        states = _remembered(run_until, past, constants, states, length, Effort(tolerance))
    return states


def _remembered(
    run: Callable[..., Array], past: Model, constants: Array, states: Array, *options: float | Effort
) -> Array:
    """Make a `run` for those rows alone that the model has not had before."""
    known: dict[bytes, Array] = past.cached((run, *options), dict)
    keys = [row.tobytes() for row in np.hstack([constants, states])]
    ends = {key: end for key in keys if (end := known.get(key)) is not None}
    if rows := list({key: row for row, key in enumerate(keys) if key not in ends}.values()):
        with np.errstate(all="ignore"):
            ends |= zip(
                (keys[row] for row in rows), run(past, constants[rows], states[rows], *options), strict=True
            )
        if len(known) > _MOST_KEPT:
            known.clear()
        known |= ends
    return np.array([ends[key] for key in keys])


def starts_of(problems: Sequence[Problem]) -> Array:
    """The starts (problems, states) of problems that differ in their numbers alone. Each keeps its own."""
    if new := [problem for problem in problems if "_start" not in vars(problem)]:
        history = history_of(new[0])
        past = past_model(new[0])
        decided = not history.decisions.keys().isdisjoint(past.parameter_names)
        sources = [from_the_past(problem, bare=True) for problem in new] if decided else new
        constants = [
            [*map(source.parameters.get, past.parameter_names), source.horizon_bounds[1] - history.start_time]
            for source in sources
        ]
        states = [[*map(source.states.get, past.state_names)] for source in sources]
        starts = starts_from(new[0], past, np.array(constants), np.array(states), _TOLERANCE)
        for problem, start in zip(new, starts, strict=True):
            vars(problem)["_start"] = start
    return np.array([vars(problem)["_start"] for problem in problems])


def start_of(problem: Problem) -> dict[str, float]:
    """The states of the history at the start of the plan, or a ProblemError on why there are none."""
    history = history_of(problem)
    (start,) = starts_of([problem])
    if np.isfinite(start).all():
        return dict(zip(history.dynamics, start.tolist(), strict=True))
    past = past_model(problem)
    numbers = past.constants(past.durations[1])[None], past.initial[None]
    if (
        not history.equilibrium
        or np.isfinite(_remembered(come_to_rest, past, *numbers, Effort(_TOLERANCE))).all()
    ):
        cause = (
            f"the model breaks down between {history.start_time:g} and {problem.start_time:g}. To see where, "
            f"simulate it without [history], from start_time = {history.start_time:g}."
        )
    else:
        cause = (
            f"the model comes to no rest with its rates frozen at t = {history.start_time:g}. It may "
            "oscillate for ever, or its population may grow without end. Balance births and deaths, or leave "
            "out equilibrium and start the history earlier."
        )
    raise ProblemError(f"history: {cause}", origin=problem.origin)


def died_out(problem: Problem, start: Mapping[str, float]) -> list[str]:
    """The infected states that have emptied by the `start`. Without [epidemiology], any state that has."""
    infected, given = problem.equations.infected, problem.states
    if infected and sum(start[name] for name in infected) <= _DIED_OUT * sum(
        given[name] for name in infected
    ):
        return list(infected)
    return [name for name in infected or start if abs(start[name]) < _DIED_OUT * given[name]]


def history_warnings(problem: Problem) -> list[str]:
    """Warnings that the history ends without the disease, or with a count that the plan would take over."""
    history = history_of(problem)
    start, warnings = start_of(problem), []
    if gone := died_out(problem, start):
        sure = gone == list(problem.equations.infected)
        meaning = "The disease dies" if sure else "If these are the infected, the disease or a strain dies"
        warnings.append(
            f"Nothing is left of {listing(gone)} after the history. {meaning} out before the plan starts. "
            "Check R0 with `tbopt analyze`."
        )
    equations = problem.equations
    used = equations.reached(
        [*equations.costs.values(), *equations.outputs.values(), *equations.constraint_sides]
    )
    counters = (
        name for name, active in zip(start, active_states(past_model(problem)), strict=True) if not active
    )
    if counted := [name for name in counters if name in used and not problem.states[name] and start[name]]:
        warnings.append(
            f"{listing(counted)} began to count at {history.start_time:g}, so the history is in it: "
            f"{counted[0]} starts the plan at {start[counted[0]]:.4g}. To count the plan alone, use integral."
        )
    return warnings
