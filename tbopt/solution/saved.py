"""Saved time courses as runs again.

A table of a run is dense enough to be joined by straight lines, and has a time twice where a control
switches.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.method import Settings
from tbopt.model import model_of
from tbopt.problem import Problem
from tbopt.results.plain import Document
from tbopt.results.source import Source
from tbopt.simulation.ode import IntegrationError, Run, integrate
from tbopt.simulation.outputs import TimeCourse, outputs_of
from tbopt.text.suggestions import listing
from tbopt.trajectory import Piecewise, Policy

# A replay from a table is good to about five digits of the objective, so this gap means another problem.
_SAME_OBJECTIVE = 1e-3
# What a study keeps of a solve is only its outcome and its policy.
_NOT_KEPT: Document = {
    "method": "direct",
    "objective": None,
    "baseline_objective": None,
    "outputs": {},
    "checks": {},
    "constraints": {},
    "iterations": 0,
    "seconds": None,
}


def completed_solve(
    data: Document, source: Source
) -> tuple[Document, Run | None, TimeCourse | None, Piecewise | None]:
    """A saved solve with every key that a solution needs, and its run, time course and costates.

    Where only the policy was saved, it is replayed, and the costates are NaN.
    """
    problem, time = source.problem, np.array(data["time"], float)
    # The strictest check's limit is the tolerance.
    limits = [check["limit"] for check in data.get("checks", {}).values() if check["limit"]]
    defaults = {
        **_NOT_KEPT,
        "horizon": time[-1] if len(time) else None,
        "settings": {"tolerance": min(limits, default=Settings().tolerance)},
        "feasible": Status(data["status"]).verified,
    }
    if not len(time):
        return {**defaults, **data}, None, None, None
    if "states" in data:
        run, course = recorded(data, source)
        costates = _columns(problem, "states", data["costates"], len(time))
        costates = -costates if problem.equations.maximize else costates
    else:
        run, model = replayed(problem, time, data["controls"], data["decisions"]), model_of(problem)
        defaults |= {"objective": model.sign * run.objective, "outputs": outputs_of(model, run)}
        controls = _columns(problem, "controls", data["controls"], len(time))
        course = TimeCourse(time, run.states(time - problem.start_time)[:, : len(problem.states)], controls)
        costates = np.full_like(course.states, math.nan)
    return {**defaults, **data}, run, course, _joined(problem, time, costates)


def recorded(data: Document, source: Source) -> tuple[Run, TimeCourse]:
    """The run and the time course with the saved states. Its integrals were not saved, and are never read.

    Raises `ProblemError` if the problem is foreign, and the policy gives other results in it.
    """
    problem, time = source.problem, np.array(data["time"], float)
    states, controls = (_columns(problem, kind, data[kind], len(time)) for kind in ("states", "controls"))
    objective, empty = float(data["objective"] or 0.0), np.zeros(0)
    run = Run(
        policy=_policy(problem, time, data["controls"], data["decisions"]),
        states=_joined(problem, time, states),
        final=states[-1],
        objective=-objective if problem.equations.maximize else objective,
        integrals=empty,
        output_integrals=empty,
        peaks=empty,
    )
    # Random paths keep the policy at their own times only, which is too coarse to judge by.
    if source.foreign and "paths" not in data and not _replay_agrees(problem, run, states):
        raise ProblemError(
            f"{source.path}: its policy gives other results in {problem.origin}. "
            "Give the problem that it came from, with the same scenario and values."
        )
    return run, TimeCourse(time, states, controls)


def replayed(
    problem: Problem, time: Array, controls: Mapping[str, Any], decisions: Mapping[str, float]
) -> Run:
    """The run under a policy of which no states were kept."""
    return integrate(model_of(problem), _policy(problem, time, controls, decisions))


def _replay_agrees(problem: Problem, run: Run, states: Array) -> bool:
    try:
        replay = integrate(model_of(problem), run.policy)
    except IntegrationError:
        return False
    final = replay.final[: len(problem.states)]
    same_end = np.abs(final - run.final) <= _SAME_OBJECTIVE * np.abs(states).max(axis=0)
    return bool(same_end.all()) and math.isclose(
        replay.objective, run.objective, rel_tol=_SAME_OBJECTIVE, abs_tol=1e-9
    )


def _columns(problem: Problem, kind: str, curves: Mapping[str, Any], length: int) -> Array:
    """The curves as an array (times, names), in the order of the problem's "states" or "controls"."""
    names: Iterable[str] = getattr(problem, kind)
    if set(names) != set(curves):
        raise ProblemError(
            f"The result has the {kind} {listing(curves)}, and {problem.origin} has {listing(names)}. "
            "Give the problem that it came from."
        )
    return np.array([curves[name] for name in names], float).reshape(len(curves), length).T


def _joined(problem: Problem, time: Array, columns: Array) -> Piecewise:
    """Straight lines between the rows, in the time since the start."""
    apart = np.flatnonzero(np.diff(time) > 0)
    edges = np.append(time[apart], time[-1]) - problem.start_time
    return Piecewise.through(
        edges, np.array([0.0, 1.0]), np.stack([columns[apart], columns[apart + 1]], axis=1)
    )


def _policy(
    problem: Problem, time: Array, controls: Mapping[str, Any], decisions: Mapping[str, float]
) -> Policy:
    chosen = [decisions.get(name, decision.baseline) for name, decision in problem.decisions.items()]
    columns = np.hstack([_columns(problem, "controls", controls, len(time)), np.tile(chosen, (len(time), 1))])
    return Policy(_joined(problem, time, columns), columns.min(axis=0), columns.max(axis=0))
