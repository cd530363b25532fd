"""Explicit Runge-Kutta methods: the classical one, and the Dormand-Prince 5(4) pair inside CasADi.

For y = (states, integrals) with dy/dt = F(t, x, u), a step h of the pair (Dormand and Prince 1980) is

    k_i = h F(t + c_i h, y + sum_j a_ij k_j, u(t + c_i h)),    i = 1..7
    y_new = y + sum_j a_7j k_j                                 of order 5
    error = sum_j e_j k_j                                      its distance from the result of order 4

with c in `STAGE_TIMES` (c_7 = c_6), a in `BUTCHER_ROWS` and e in `ERROR_WEIGHTS`. A step passes if
for every state

    |error| <= tolerance * (max(|x|, |x_new|) + negligible).

That alone would leave a state below `negligible` without digits, and an epidemic can return from almost
nothing. So with m the state's largest magnitude between two output times, one of these must hold too:

    |error| <= tolerance * m,        |x_new - x| <= tolerance^(1/5) * m.

A state that grows or decays exponentially meets the first before the second, since a relative change c
errs by c^5/1240. The second bounds the work where no relative accuracy can be had, as when a state leaves 0
at a corner. And m is no less than the rounding of the state's inflow allows.

A policy has many pieces, and a multistep library such as CVODES restarts on each. This method has
nothing to restart, which makes a check several times cheaper where the model is not stiff. Unlike the
textbook's, it chooses its steps for the whole run at once: the gap between two output times has n equal
steps, and the run is repeated with n * _SAFETY * (error / allowed)^(1/5) until every step passes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import EXTINCT, TINY, Array, Indices, finite_or_zero
from tbopt.common.deadline import overdue
from tbopt.model import Model, per_model
from tbopt.model.calls import FEWEST_FORCED_STEPS, March
from tbopt.simulation.digits import rounding_at
from tbopt.trajectory import Policy
from tbopt.trajectory.nodes import subdivide

STAGE_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
BUTCHER_ROWS = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
ERROR_WEIGHTS = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
_TABLEAU, _ERROR = [casadi.DM(row) for row in BUTCHER_ROWS], casadi.DM(ERROR_WEIGHTS)
# A run that needs more than these is taken to be stiff, and is left to CVODES.
MOST_EXTRA_STEPS, _MOST_PASSES = 6_000, 6
# The usual margin and limits on a change of step, since the estimate holds only for small changes.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 1.3, 0.5, 6
# Gaps with this share of the allowed error are refined too, so that they do not fail in the next pass.
_NEARLY_FAILING = 0.5
# An integral's error is relative to its total over all steps, so a single step gets a tenth of it.
INTEGRAL_MARGIN = 10
# An integral is 0 for all purposes below the second share of what this error in the controls would add.
_CONTROL_ERROR, _NEGLIGIBLE_INTEGRAL = 1e-3, 1e-6


def dormand_prince(
    model: Model, policy: Policy, times: Array, tolerance: float, negligible: Array, step_counts: Array | None
) -> tuple[Array, Array, Array] | None:
    """The states at `times`, which include the policy's edges, the integrals and the step counts.

    It gives None where it would take too many steps.
    """
    marks = np.append(0.0, times)
    # A long step could pass over a short pulse unseen.
    fewest = np.ceil(np.diff(marks) / policy.horizon * (FEWEST_FORCED_STEPS if model.forced else 1))
    parts = fewest = np.maximum(fewest, 1)
    if step_counts is not None and step_counts[1, -1] < MOST_EXTRA_STEPS:
        parts = np.maximum(fewest, np.ceil(np.diff(np.interp(marks, *step_counts))))
    floors: Array | float = TINY
    for _ in range(_MOST_PASSES):
        ends = np.cumsum(parts).astype(int)
        grid = subdivide(marks, parts)
        values, errors = _march(model, grid, policy.on(grid, STAGE_TIMES))
        with np.errstate(all="ignore"):
            firsts, initial = ends - parts.astype(int), model.start(policy.decisions)
            states = np.vstack([initial, values[:, : model.nx]])
            by_gap = np.maximum.reduceat(_relative_errors(states, values, errors, negligible, floors), firsts)
            if (np.abs(states) < negligible).any():
                of_small = partial(_errors_of_small_states, states, errors[:, : model.nx], firsts)
                small_errors = of_small(EXTINCT)
                if (small_errors > np.maximum(by_gap, tolerance)).any():
                    point = model.at(times, states[ends], policy(times, from_left=True), policy.horizon)
                    small_errors = of_small(EXTINCT + rounding_at(model, point, negligible) / tolerance)
                by_gap = np.maximum(by_gap, small_errors)
        # A step that overflowed counts as wholly wrong.
        excess = np.fmin(by_gap, 1.0) / tolerance
        needed = parts * np.clip(_SAFETY * excess ** (1 / 5), _LEAST_FACTOR, _MOST_FACTOR)
        if excess.max() <= 1:
            step_counts = np.array([marks, np.cumsum(np.append(0, needed))])
            return values[ends - 1, : model.nx], values[:, model.nx :].sum(axis=0), step_counts
        floors = negligible_integrals(model, policy)
        parts = np.where(excess > _NEARLY_FAILING, np.ceil(needed), parts)
        if parts.sum() - fewest.sum() > MOST_EXTRA_STEPS or overdue():
            break
    return None


def negligible_integrals(model: Model, policy: Policy) -> Array:
    """The sizes below which integrals' errors are absolute. That of (u - target)^2 may be all rounding."""
    times = policy.horizon * STAGE_TIMES
    point = model.at(times, model.initial, policy(times), policy.horizon)
    nudged = point._replace(u=point.u * (1 - _CONTROL_ERROR))
    changes = finite_or_zero(np.abs(model.rates(*nudged)[1] - model.rates(*point)[1]))
    return np.asarray(_NEGLIGIBLE_INTEGRAL * policy.horizon * changes.max(axis=0) + TINY)


def _relative_errors(
    states: Array, values: Array, errors: Array, negligible: Array, floors: Array | float
) -> Array:
    """The worst relative error of each step, from the `states` around them and the results of `_march`."""
    nx, sizes = states.shape[1], np.abs(states)
    of_states = np.abs(errors[:, :nx]) / (np.maximum(sizes[:-1], sizes[1:]) + negligible)
    totals = np.maximum(np.abs(values[:, nx:]).sum(axis=0), floors)
    of_integrals = INTEGRAL_MARGIN * np.abs(errors[:, nx:]) / totals
    return np.asarray(np.maximum(of_states.max(axis=1), of_integrals.max(axis=1)))


def _errors_of_small_states(states: Array, errors: Array, firsts: Indices, least: Array | float) -> Array:
    """Each gap's error by the rule for small states. `firsts` are its first step, and `least` adds to m."""
    by_gap, sizes = partial(np.maximum.reduceat, indices=firsts), np.abs(states)
    largest = by_gap(np.maximum(sizes[:-1], sizes[1:])) + least
    changes = by_gap(np.abs(np.diff(states, axis=0))) / largest
    return np.asarray(np.minimum(by_gap(np.abs(errors)) / largest, changes**5).max(axis=1))


def _march(model: Model, grid: Array, controls: Array) -> tuple[Array, Array]:
    """For each step of `grid`: the states after it beside the integrals over it, and their errors.

    `controls` is (steps, STAGE_TIMES, controls). The grid must have the model's breaks.
    """
    steps = len(grid) - 1
    controls = controls.reshape(steps, -1)
    decisions = controls[0, : model.nu]
    inputs = np.column_stack([grid[:-1], np.diff(grid), controls, model.modes_between(grid, decisions)])
    both = _stepper(model)(model.start(decisions), inputs, model.constants(grid[-1])).reshape(steps, 2, -1)
    return both[:, 0], both[:, 1]


def dormand_prince_step(increments: Callable[[int, float, Any], Any], start: Any) -> tuple[Any, Any]:
    """y_new and the error, in symbols. `increments` gives k from a place in `STAGE_TIMES`, its c, and y."""
    symbolic, slopes = type(start), [increments(0, 0.0, start)]
    for stage, row in enumerate(_TABLEAU, start=1):
        reached = casadi.mac(casadi.hcat(slopes), symbolic(row), start)
        at = min(stage, len(STAGE_TIMES) - 1)
        slopes.append(increments(at, float(STAGE_TIMES[at]), reached))
    return reached, casadi.mtimes(casadi.hcat(slopes), symbolic(_ERROR))


@per_model
def _stepper(model: Model) -> March:
    """The steps of the pair. The result of each is y_new and the error."""
    point, length = model.point, casadi.SX.sym("length")
    all_rates = casadi.vcat([model.dynamics, model.all_integrands])
    rates = casadi.Function("rates", [*point, length], [length * all_rates])
    controls = [casadi.SX.sym("u", model.nu) for _ in STAGE_TIMES]

    def states_of(values: Any) -> Any:
        return casadi.vertsplit(values, [0, model.nx, values.numel()])[0]

    def increments(stage: int, share: float, values: Any) -> Any:
        time = point.t + share * length if model.forced else point.t
        return rates.call([*point._replace(t=time, x=states_of(values), u=controls[stage]), length])[0]

    start = casadi.vcat([point.x, casadi.SX.zeros(model.all_integrands.numel())])
    reached, error = dormand_prince_step(increments, start)
    reached *= casadi.fabs(reached) > EXTINCT
    inputs = [point.x, casadi.vcat([point.t, length, *controls, point.m]), casadi.vcat(point.constants)]
    result = casadi.densify(casadi.vcat([reached, error]))
    return March(casadi.Function("step", inputs, [states_of(reached), result]))


def runge_kutta_slopes(f: Callable[[float, Any], Any], y: Any, h: Any) -> tuple[Any, Any, Any, Any]:
    """The stages k1 to k4 of the classical Runge-Kutta method, for numbers and CasADi's symbols alike.

    The step ends at y + h/6 (k1 + 2 k2 + 2 k3 + k4). In place of the time, `f` takes the share of the step
    that has passed: 0, 0.5 or 1.
    """
    k1 = f(0.0, y)
    k2 = f(0.5, y + h / 2 * k1)
    k3 = f(0.5, y + h / 2 * k2)
    return k1, k2, k3, f(1.0, y + h * k3)
