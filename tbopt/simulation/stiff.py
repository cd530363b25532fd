"""Integration by CVODES (Hindmarsh et al. 2005), for runs too stiff or too long for an explicit method.

Its backward differentiation formulas, of variable order and step, integrate the scaled states z = x / units:

    dz/dt = f(t, z * units, u(t)) / units,        u(t) = clip(sum_k c_k s^k),    s = (t - centre) * stretch.

The centre, the stretch and the c_k of the policy's current piece, and the modes, are CVODES's constant input.
With equal relative and absolute tolerances on z, a step may err by tolerance * (|x| + units). The integrals
are quadratures under the same control. A state that becomes small gets a unit far below its value, so that it
keeps its digits. Where it falls below that too, the next call begins before the fall.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import casadi
import numpy as np

from tbopt.arrays import EXTINCT, Array, finite_or_zero
from tbopt.deadline import overdue
from tbopt.model import Model, call
from tbopt.model.muting import muted
from tbopt.simulation.explicit import FEWEST_FORCED_STEPS
from tbopt.trajectory import Policy

# A call cannot be interrupted, so each is kept short.
_OUTPUTS_PER_CALL = 36
# A call keeps a state's digits down to this share of its first value. CVODES squares the reciprocal.
DEEPEST_FALL = 1e-100
# A state has enough of its digits down to this share of its unit.
_ENOUGH = 1e-3
# The relative step of a finite difference.
_NUDGE = 1e-7

# The states and the quadratures, each with a row for every output time.
Leg = tuple[Array, Array]


def cvodes_options(tolerance: float, most_steps: int, forced_span: float | None) -> dict[str, Any]:
    """`forced_span` is the length of a run whose rates depend on time, and None for any other."""
    quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
    longest = {} if forced_span is None else {"max_step_size": forced_span / FEWEST_FORCED_STEPS}
    return {"reltol": tolerance, "abstol": tolerance, "max_num_steps": most_steps, **quiet, **longest}


def attempt(integrator: Any, start: Array, constants: Array, inputs: Array) -> tuple[Array, Array] | None:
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
    most_steps: int = 30_000,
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
        integrator = casadi.integrator("run", "cvodes", equations, 0.0, outputs, options)
        result = attempt(
            integrator, state / units, np.concatenate([constants, units, [start]]), inputs[chunk]
        )
        return result and (result[0].reshape(len(outputs), -1) * units, result[1].reshape(len(outputs), -1))

    def rounding(first: int, states: Array) -> Array:
        stops = np.append(starts[first], times[first : first + len(states) - 1])
        point = model.at(stops, states, policy(stops, from_left=True), policy.horizon)
        of_rates = rounding_of(lambda x: model.rates(*point._replace(x=x))[0], states, small)
        return of_rates * policy.horizon / tolerance

    jumps = np.searchsorted(times, [*policy.jumps(), *model.break_times(policy.horizon, decisions)], "right")
    done, cuts = 0, np.array([len(times)])
    states, totals = [state[None]], np.zeros(len(integral_units))
    while done < len(times):
        count, state = min(_OUTPUTS_PER_CALL, cuts[cuts > done].min() - done), states[-1][-1]
        # The errors of a state that has fallen below its unit can grow until a call fails, but not in one
        # gap.
        for careful, outputs in product((True, False)[not digits :], dict.fromkeys((count, 1))):
            if overdue():
                return None
            run = partial(leg, done, outputs, state)
            if result := with_digits(run, state, small, partial(rounding, done)) if careful else run(small):
                break
            # CVODES usually steps over a jump. Once it has failed, it begins afresh at each.
            cuts = np.append(jumps, len(times))
        else:
            return None
        reached, integrals = result
        states.append(reached * (np.abs(reached) > EXTINCT))
        done, totals = done + len(reached), totals + integrals[-1]
    return np.vstack(states), totals * integral_units


def rounding_of(rates: Callable[[Array], Array], states: Array, small: Array) -> Array:
    """(points, states): what rounding can do to each rate, through its inflow from states above `small`."""
    large = states * (np.abs(states) > small)
    # Each is nudged by another share, so that no difference of two stays 0.
    nudged = large * (1 + _NUDGE * np.linspace(0.5, 1.0, len(small)))
    return np.asarray(finite_or_zero(np.abs(rates(nudged) - rates(large))) / _NUDGE * np.finfo(float).eps)


def with_digits(
    run: Callable[[Array], Leg | None], start: Array, small: Array, least: Callable[[Array], Array]
) -> Leg | None:
    """The rows of a run from `start` up to which no state falls below its unit, and at least one.

    `run` takes the units. They are `small`, but lower for the states that are below that at the start or in
    a trial. From rows of states that begin with the start, `least` gives the lowest units that can serve.
    """

    def units_for(rows: Array) -> Array:
        sizes = np.abs(rows)
        below = (sizes < small) & (sizes > 0)
        if not below.any():
            return small
        first = sizes[(sizes > 0).argmax(axis=0), np.arange(len(start))]
        # A state that leaves 0 has no digits until it has some size.
        wanted = np.maximum(np.where(start != 0, DEEPEST_FALL * first, first), EXTINCT)
        return np.where(below.any(axis=0), np.clip((least(rows) * below).max(axis=0), wanted, small), small)

    units = units_for(start[None])
    if (result := run(units)) is None:
        return None
    lower = np.minimum(units, units_for(np.vstack([start, result[0]])))
    if (lower < _ENOUGH * units).any() and (result := run(units := lower)) is None:
        return None
    sizes = np.abs(result[0])
    highest = np.maximum(np.maximum.accumulate(sizes), np.abs(start))
    fallen = ((sizes < _ENOUGH * units) & (highest > units)).any(axis=1)
    count = max(int(fallen.argmax()), 1) if fallen.any() else len(sizes)
    return result[0][:count], result[1][:count]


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
