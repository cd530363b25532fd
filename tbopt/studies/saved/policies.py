"""Saved curves as runs again.

A table of a run is dense enough to be joined by straight lines, and has a time twice where a control jumps.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.errors import ProblemError
from tbopt.model import model_of
from tbopt.problem import Problem
from tbopt.simulation.ode import Run, integrate
from tbopt.text.suggestions import listing
from tbopt.trajectory import Piecewise, Policy


def columns_of(problem: Problem, kind: str, curves: Mapping[str, Any], length: int) -> Array:
    """(times, names) in the order of the problem's "states" or "controls"."""
    names: Iterable[str] = getattr(problem, kind)
    if set(names) != set(curves):
        raise ProblemError(
            f"The result has the {kind} {listing(curves)}, and {problem.origin} has {listing(names)}. "
            "Give the problem that it came from."
        )
    return np.array([curves[name] for name in names], float).reshape(len(curves), length).T


def joined(problem: Problem, time: Array, columns: Array) -> Piecewise:
    """Straight lines between the rows, in the time since the start."""
    apart = np.flatnonzero(np.diff(time) > 0)
    edges = np.append(time[apart], time[-1]) - problem.start_time
    return Piecewise.through(
        edges, np.array([0.0, 1.0]), np.stack([columns[apart], columns[apart + 1]], axis=1)
    )


def policy_of(
    problem: Problem, time: Array, controls: Mapping[str, Any], decisions: Mapping[str, float]
) -> Policy:
    chosen = [decisions.get(name, own.baseline) for name, own in problem.decisions.items()]
    columns = np.hstack(
        [columns_of(problem, "controls", controls, len(time)), np.tile(chosen, (len(time), 1))]
    )
    return Policy(joined(problem, time, columns), columns.min(axis=0), columns.max(axis=0))


def replayed(
    problem: Problem, time: Array, controls: Mapping[str, Any], decisions: Mapping[str, float]
) -> Run:
    """The run under a policy of which no states were kept."""
    return integrate(model_of(problem), policy_of(problem, time, controls, decisions))


def recorded(problem: Problem, policy: Policy, time: Array, states: Array, objective: float) -> Run:
    """The run with the states that were saved. Its integrals were not, and no result asks for them again."""
    none = np.zeros(0)
    return Run(
        policy=policy,
        states=joined(problem, time, states),
        final=states[-1],
        objective=-objective if problem.equations.maximize else objective,
        integrals=none,
        output_integrals=none,
        peaks=none,
    )
