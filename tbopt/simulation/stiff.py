"""Integration by CVODES (Hindmarsh et al. 2005), for runs too stiff or too long for an explicit method.

Its backward differentiation formulas, of variable order and step, integrate the scaled states z = x / units:

    dz/dt = f(t, z * units, u(t)) / units,        u(t) = clip(sum_k c_k s^k),    s = (t - centre) * stretch.

The centre, the stretch and the c_k of the policy's current piece, and the modes, are CVODES's constant input.
With equal relative and absolute tolerances on z, a step may err by tolerance * (|x| + units). The integrals
are quadratures under the same control. `digits` chooses the units for each call.
"""

from functools import partial
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import EXTINCT, Array
from tbopt.common.deadline import overdue
from tbopt.model import Model, Point, call
from tbopt.model.threads import muted
from tbopt.simulation.digits import DEEPEST_FALL, Leg, rounding_at, staying_empty, with_digits
from tbopt.simulation.explicit import FEWEST_FORCED_STEPS
from tbopt.trajectory import Policy

# A call cannot be interrupted, so each is kept short.
_OUTPUTS_PER_CALL = 36
# A call that fails, or a gap in which a state falls through its unit, is cut into so many parts, but not
# below this share of the horizon.
_PARTS, _SHORTEST_GAP = 8, 1e-9
# Following a state's digits through its deepest fall takes this many times the usual most steps.
_FOR_DIGITS = 3
# An inflow is a new one if it is this many times that of the first gap.
_SWAMPING = 1e3


def cvodes_options(tolerance: float, most_steps: int, forced_span: float | None) -> dict[str, Any]:
    """`forced_span` is the length of a run whose rates depend on time, and None for any other."""
    quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
    longest = {} if forced_span is None else {"max_step_size": forced_span / FEWEST_FORCED_STEPS}
    return {"reltol": tolerance, "abstol": tolerance, "max_num_steps": most_steps, **quiet, **longest}


def call_cvodes(integrator: Any, start: Array, constants: Array, inputs: Array) -> tuple[Array, Array] | None:
    """The states and the quadratures at each output time, both flat; None if CVODES fails."""
    try:
        states, _, integrals, *_ = muted("stderr", call, integrator, start, None, constants, inputs)
    except RuntimeError:
        return None
    return (states, integrals) if np.isfinite(states).all() and np.isfinite(integrals).all() else None


def cvodes(
    model: Model,
    policy: Policy,
    times: Array,
    state: Array,
    tolerance: float,
    small: Array,
    integral_units: Array,
    *,
    digits: bool = True,
    most_steps: int = 10_000,
) -> tuple[Array, Array] | None:
    """The states at `times`, from `state` at the first, and the integrals; None on failure.

    The times include all edges and breaks.

    Where the `digits` of states below `small` are not wanted or cannot be had, their errors are absolute.
    """
    curve, decisions, starts, times = policy.curve, policy.decisions, times[:-1], times[1:]
    equations = model.cached(("equations", curve.degree), lambda: _equations(model, curve.degree))
    options = cvodes_options(tolerance, most_steps, policy.horizon if model.forced else None)
    options |= {"quad_err_con": True, "linear_solver": "csparse"}
    # The integrator stops whenever its input changes, so constant pieces leave out their place in time.
    varies = ~curve.level.all(axis=1)
    centres, stretches = (curve.edges[:-1] + curve.edges[1:]) / 2, 2 / np.diff(curve.edges)
    by_piece = np.column_stack(
        [varies * centres, varies * stretches, curve.coefficients.reshape(len(centres), -1)]
    )
    inputs = by_piece[curve.piece_of(times, from_left=True)]
    if model.forced:
        # On a constant piece the centre is idle, so it can mark the stops around each pulse.
        inputs[:, 0] += (inputs[:, 1] == 0) * np.searchsorted(
            model.forcing_edges(policy.horizon, decisions), times
        )
    middles = (starts + times) / 2
    modes = model.at(middles, (), decisions, policy.horizon, middles).m
    inputs = np.hstack([inputs, np.reshape(modes, (len(times), model.point.m.numel()))])
    constants = np.concatenate([model.constants(policy.horizon), policy.lower, policy.upper, integral_units])

    def leg(first: int, count: int, state: Array, units: Array) -> Leg | None:
        chunk, start = slice(first, first + count), starts[first]
        outputs = (times[chunk] - start).tolist()
        steps = {"max_num_steps": most_steps * (_FOR_DIGITS if (units < small).any() else 1)}
        integrator = casadi.integrator("run", "cvodes", equations, 0.0, outputs, options | steps)
        result = call_cvodes(
            integrator, state / units, np.concatenate([constants, units, [start]]), inputs[chunk]
        )
        if result is None:
            return None
        reached = result[0].reshape(len(outputs), -1) * units
        if not state.all():
            reached[:, staying_empty(model, along(first, np.vstack([state, reached])), small)] = 0.0
        return reached, result[1].reshape(len(outputs), -1)

    def along(first: int, states: Array) -> Point:
        """The start is taken at the end of the first gap, since an inflow may begin within that."""
        stops = np.append(times[first], times[first : first + len(states) - 1])
        return model.at(stops, states, policy(stops, from_left=True), policy.horizon)

    def least(first: int, states: Array) -> Array:
        return rounding_at(model, along(first, states), small) / tolerance

    def until_refilled(first: int, count: int, state: Array) -> int:
        """How many outputs come before an inflow swamps a small state, where no digits could be kept."""
        if not (faint := (state != 0) & (np.abs(state) < small)).any():
            return count
        rows = least(first, np.tile(state, (count + 1, 1)))
        refilled = (faint & (rows[1:] > np.maximum(np.abs(state), _SWAMPING * rows[0]))).any(axis=1)
        return int(refilled.argmax()) if refilled.any() else count

    jumps = np.searchsorted(times, [*policy.jumps(), *model.break_times(policy.horizon, decisions)], "right")
    # CVODES usually steps over a jump. Once it has failed, it begins afresh at each.
    restarts, done, length = np.append(jumps, len(times)), 0, _OUTPUTS_PER_CALL
    cuts, states, totals = restarts[-1:] if digits else restarts, [state[None]], np.zeros(len(integral_units))
    while done < len(times):
        if overdue():
            return None
        count, state = min(length, cuts[cuts > done].min() - done), states[-1][-1]
        count = until_refilled(done, count, state) if digits else count
        run = partial(leg, done, count, state)
        careful = with_digits(run, state, small, partial(least, done)) if digits else None
        if digits and not careful and count > 1:
            # The errors of a state that has fallen below its unit can grow until a long call fails.
            cuts, length = restarts, length if len(cuts) < len(restarts) else max(count // _PARTS, 1)
            continue
        if (result := careful or run(small)) is None:
            return None
        length = min(2 * length, _OUTPUTS_PER_CALL) if careful or not digits else 1
        reached, integrals = result
        floors, gap = DEEPEST_FALL * np.abs(state), np.array([starts[done], times[done]])
        if (
            careful
            and ((np.abs(reached[0]) < floors) & (floors > EXTINCT)).any()
            and np.ptp(gap) > _SHORTEST_GAP * policy.horizon
        ):
            finer = np.linspace(gap[0], gap[1], _PARTS + 1)
            if (result := cvodes(model, policy, finer, state, tolerance, small, integral_units)) is None:
                return None
            reached, integrals = result[0][-1:], result[1][None] / integral_units
        states.append(reached * (np.abs(reached) > EXTINCT))
        done, totals = done + len(reached), totals + integrals[-1]
    return np.vstack(states), totals * integral_units


def _equations(model: Model, degree: int) -> Any:
    """The model in scaled states, driven by one polynomial piece of the policy at a time."""
    sym = casadi.SX.sym
    integrands = model.all_integrands
    scaled, units, integral_units = sym("x", model.nx), sym("unit", model.nx), sym("unit", integrands.numel())
    lower, upper = sym("lower", model.nu), sym("upper", model.nu)
    start, elapsed, centre, stretch = map(sym, ("start", "elapsed", "centre", "stretch"))
    coefficients = [sym("c", model.nu) for _ in range(degree + 1)]
    position = (start + elapsed - centre) * stretch
    control = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        control = control * position + coefficient
    control = casadi.fmin(casadi.fmax(control, lower), upper)
    slopes, rates = casadi.substitute(
        [model.dynamics, integrands],
        [model.point.t, model.point.x, model.point.u],
        [start + elapsed, scaled * units, control],
    )
    nothing = casadi.SX(0, 1)
    constants = casadi.vcat([*model.point.constants, lower, upper, integral_units, units, start])
    return casadi.Function(
        "equations",
        [elapsed, scaled, nothing, constants, casadi.vcat([centre, stretch, *coefficients, model.point.m])],
        [slopes / units, nothing, rates / integral_units, nothing],
        ["t", "x", "z", "p", "u"],
        ["ode", "alg", "quad", "zero"],
    )
