"""The Dormand-Prince 5(4) pair, with its steps inside CasADi.

A policy has many pieces, and a multistep library such as CVODES restarts on each. This method has
nothing to restart, which makes a check several times cheaper where the model is not stiff. It chooses
its steps for the whole run at once, and runs again until each one's error estimate passes.
"""

from typing import Any

import casadi
import numpy as np

from tbopt.model import Array, Model, call
from tbopt.trajectory import Policy
from tbopt.trajectory.nodes import subdivide

_STAGE_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
_TABLEAU = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
_STEPS_PER_CALL = 64
_MOST_EXTRA_STEPS = 6_000
_MOST_PASSES = 6


def dormand_prince(
    model: Model, policy: Policy, times: Array, tolerance: float, negligible: Array
) -> tuple[Array, Array] | None:
    """The states at `times`, which include the policy's edges, and the integrals; None if it is too hard."""
    marks = np.append(0.0, times)
    # A long step could pass over a short pulse unseen.
    fewest = np.ceil(np.diff(marks) / policy.horizon * (400 if model.forced else 1))
    parts = fewest = np.maximum(fewest, 1)
    for _ in range(_MOST_PASSES):
        ends = np.cumsum(parts).astype(int)
        values, errors = _march(model, policy, subdivide(marks, parts))
        states, increments = values[:, : model.nx], values[:, model.nx :]
        with np.errstate(all="ignore"):
            before = np.vstack([model.initial, states[:-1]])
            excess = np.abs(errors[:, : model.nx]) / (np.maximum(abs(before), abs(states)) + negligible)
            totals = np.abs(increments).sum(axis=0) + 1e-300
            excess = np.maximum(excess.max(axis=1), (10 * np.abs(errors[:, model.nx :]) / totals).max(axis=1))
            worst = np.nan_to_num(np.maximum.reduceat(excess, ends - parts.astype(int)), nan=1.0) / tolerance
        if worst.max() <= 1:
            return states[ends - 1], increments.sum(axis=0)
        factors = np.where(worst > 0.5, np.minimum(1.3 * worst**0.2, 6), 1.0)
        parts = np.ceil(parts * factors)
        if parts.sum() - fewest.sum() > _MOST_EXTRA_STEPS:
            break
    return None


def _march(model: Model, policy: Policy, grid: Array) -> tuple[Array, Array]:
    """For each step of `grid`: the states after it beside the integrals over it, and their errors."""
    steps = len(grid) - 1
    inputs = np.column_stack([grid[:-1], np.diff(grid), policy.on(grid, _STAGE_TIMES).reshape(steps, -1)])
    # Steps of no length fill the last call.
    filler = np.repeat(inputs[-1:], -steps % _STEPS_PER_CALL, axis=0)
    filler[:, 1] = 0.0
    constants = np.tile(np.append(model.parameters, policy.horizon), _STEPS_PER_CALL)
    march = model.cached("dormand_prince", lambda: _step(model).mapaccum(_STEPS_PER_CALL))
    state, results = model.initial, []
    for chunk in np.vstack([inputs, filler]).reshape(-1, _STEPS_PER_CALL * inputs.shape[1]):
        states, result = call(march, state, chunk, constants)
        state = states[-model.nx :]
        results.append(result.reshape(_STEPS_PER_CALL, 2, -1))
    both = np.concatenate(results)[:steps]
    return both[:, 0], both[:, 1]


def _step(model: Model) -> Any:
    rates = casadi.Function("rates", model.point, [casadi.vcat([model.dynamics, model.all_integrands])])
    length = casadi.SX.sym("length")
    controls = [casadi.SX.sym("u", model.nu) for _ in _STAGE_TIMES]
    start = casadi.vcat([model.x, casadi.SX.zeros(model.all_integrands.numel())])
    slopes = [length * rates.call([model.t, model.x, controls[0], model.p, model.T])[0]]
    for stage, row in enumerate(_TABLEAU, start=1):
        reached = casadi.mac(casadi.hcat(slopes), casadi.SX(casadi.DM(row)), start)
        at = min(stage, len(_STAGE_TIMES) - 1)
        time = model.t + float(_STAGE_TIMES[at]) * length if model.forced else model.t
        state = reached[: model.nx]
        slopes.append(length * rates.call([time, state, controls[at], model.p, model.T])[0])
    error = casadi.mtimes(casadi.hcat(slopes), casadi.SX(casadi.DM(_ERROR)))
    return casadi.Function(
        "step",
        [model.x, casadi.vcat([model.t, length, *controls]), casadi.vcat([model.p, model.T])],
        [state, casadi.densify(casadi.vcat([reached, error]))],
    )
