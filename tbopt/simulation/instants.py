"""Reading `at(x, time)` off a run. `model.instants` says what it means."""

import numpy as np

from tbopt.common.arrays import Array
from tbopt.model import Batch, Model, Point
from tbopt.model.breaks import snapped
from tbopt.trajectory import Piecewise, Policy


def instant_times(model: Model, horizon: float) -> Array:
    """How long after the start each instant lies."""
    times = model.cached(
        "instant_times", lambda: Batch("times", model.point.constants, [model.instants.times])
    )
    return np.asarray(np.clip(times(model.parameters, horizon)[0][0], 0.0, horizon))


def instant_points(model: Model, policy: Policy) -> Point:
    """The model's point at each of its instants, but for the states."""
    horizon = policy.horizon
    # Rounding must not put an instant before the jump of a control that it falls on.
    times = snapped(instant_times(model, horizon), policy.edges, model.same_break(horizon))
    point = model.at(times, (), policy(times), horizon, np.minimum(times + model.beside(horizon), horizon))
    return point._replace(m=np.reshape(point.m, (len(times), model.point.m.numel())))


def instant_values(model: Model, policy: Policy, states: Piecewise, nodal: Array, parameters: Array) -> Array:
    """(runs, instants) along `states` that have an edge at each break, and `nodal` as values at the nodes.

    Several runs have their states side by side, and each a row of `parameters`.
    """
    point = instant_points(model, policy)
    # The piece after an edge may be far larger, and its rounding would swamp a tiny state.
    reached = states(point.t, from_left=True)
    reached[point.t == 0], reached[point.t == policy.horizon] = nodal[0, 0], nodal[-1, -1]
    formulas = model.batch("instants", lambda: [model.instants.formulas])
    points = zip(point.t, reached, point.u, point.m, strict=True)
    return np.column_stack(
        [formulas(t, x, u, parameters, point.T, m)[0][:, i] for i, (t, x, u, m) in enumerate(points)]
    )
