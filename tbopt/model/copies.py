"""Running a model without controls for many sets of numbers at once, to a time or until it comes to rest.

CVODES (Hindmarsh et al. 2005) takes the copies as one system with a block-diagonal Jacobian, which spreads
the cost of each of its steps over them. Between two edges in time, with t = begin + pace * s,

    dz/ds = pace * f(t, z * units, p) / units,        s from 0 to 1.

Copies share their steps, so the difference between two that are nearly alike is far more exact than either.
States are (copies, states), and constants (copies, parameters + 1) with the horizon last.
NaN marks a failure.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Array, Indices, Mask
from tbopt.model.calls import FEWEST_FORCED_STEPS, call_cvodes, cvodes_options
from tbopt.model.compartments import SOME_SHARES
from tbopt.model.model import Model, per_model
from tbopt.model.timing import timing_names

# Errors are relative down to this share of a state's size, since an epidemic can return from very little.
# Rounding puts that out of reach for a state that hovers at 0, which then gets the second.
_FLOORS = (1e-12, 1e-3)
# So many states make one system. More would take longer to set up than they save.
_STATES_AT_ONCE = 300
# Between two edges. It is enough for a thousand waves, as measles has before it settles.
_MOST_STEPS = 300_000
# Rest is sought over a span of so many runs' lengths, and then over spans that each grow as much again.
_GROWTH, _MOST_SPANS = 1000, 4
# A state has come to rest if it changes by less than the first share of itself after the second of a span.
_AT_REST, _SETTLING = 1e-7, 0.1
# The tolerance on the way to a rest that does not depend on the way, and the fewest copies that repay a test.
_ROUGH, _MANY_COPIES = 1e-4, 20
# At rest, a state below this share of its size is 0.
_VANISHED = 1e-12


def run_until(model: Model, constants: Array, states: Array, end: float, tolerance: float) -> Array:
    """The states at the time `end`, from `states` at 0. `tolerance` is the relative error of a step."""
    reached, sizes, equations = states.copy(), _sizes(states), model.problem.equations
    # The edges cannot show a pulse that a state moves, or a parameter in some of the copies.
    hidden_pulses = not timing_names(equations).isdisjoint([*equations.evolving, *equations.parameters])
    for rows, first in _groups(model, constants):
        horizon = float(constants[rows[0], -1])
        for begin, pace, parts in _pieces(first, horizon, end):
            modes = np.ravel(first.at(np.array([begin + pace / 2]), (), (), horizon).m)
            steps = max(parts, FEWEST_FORCED_STEPS * pace / end * hidden_pulses)
            # Powers of 2, so that few integrators serve all pieces.
            most_step = 0.5 ** math.ceil(math.log2(steps))
            shared = np.hstack([begin, pace, pace, modes])
            reached[rows] = _advance(
                model, shared, constants[rows], reached[rows], sizes[rows], (tolerance, most_step)
            )[1]
    return reached


def _pieces(model: Model, horizon: float, end: float) -> Iterator[tuple[float, float, int]]:
    """The begin and length of each stretch between restarts, and its number of equal parts between edges."""
    edges, breaks = model.forcing_edges(horizon), model.break_times(horizon)
    edges = np.append(edges[edges < end - model.same_break(end)], end)
    lengths = np.diff(edges)
    restarts = np.isin(edges[1:-1], breaks) | ~np.isclose(lengths[1:], lengths[:-1], atol=0)
    for first, beyond in pairwise([0, *np.flatnonzero(restarts) + 1, len(lengths)]):
        yield edges[first], edges[beyond] - edges[first], beyond - first


def come_to_rest(model: Model, constants: Array, states: Array, tolerance: float) -> Array:
    """The states at which the model settles, with its rates frozen at time 0.

    A state that no rate depends on may go on counting for ever, and then keeps its value from `states`.
    """
    if len(states) < _MANY_COPIES:
        return _settled(model, constants, states, tolerance)
    # An isolated equilibrium draws the run in, and so is exact however rough the way. One of a continuum is
    # not, as after an epidemic that burns out, or where the model keeps some function of the states constant.
    reached = _settled(model, constants, states, _ROUGH)
    doubtful = ((reached == 0) & (states != 0)).any(axis=1)
    for row in np.flatnonzero(~doubtful & np.isfinite(reached).all(axis=1))[:1, None]:
        exact = _settled(model, constants[row], states[row], tolerance)
        doubtful |= not np.allclose(reached[row], exact, _AT_REST, 0)
    if doubtful.any():
        reached[doubtful] = _settled(model, constants[doubtful], states[doubtful], tolerance)
    return reached


def _settled(model: Model, constants: Array, states: Array, tolerance: float) -> Array:
    reached, sizes, counts = states.copy(), _sizes(states), ~active_states(model)
    moving, floors = np.ones(states.shape, bool), _VANISHED * sizes
    for rows, first in _groups(model, constants):
        length = constants[rows[0], -1]
        modes = np.ravel(first.at(np.zeros(1), (), (), length).m)
        for span in length * float(_GROWTH) ** np.arange(1, _MOST_SPANS + 1):
            shared, limits = np.hstack([0.0, 0.0, span, modes]), (tolerance, 1.0)
            before, after = _advance(model, shared, constants[rows], reached[rows], sizes[rows], limits)
            reached[rows], present = after, np.maximum(np.abs(before), np.abs(after)) >= floors[rows]
            moving[rows] = present & (np.abs(after - before) > _AT_REST * np.abs(after))
            if not len(rows := rows[np.flatnonzero(moving[rows][:, ~counts].any(axis=1))]):
                break
        reached[rows] = np.nan
    reached[np.abs(reached) < floors] = 0.0
    return np.where(moving & counts, states, reached)


def _groups(model: Model, constants: Array) -> Iterator[tuple[Indices, Model]]:
    """The copies that have the same breaks, and a model with the parameters of the first of them."""
    groups = np.unique(constants[:, _in_breaks(model)], axis=0, return_inverse=True)[1].ravel()
    for rows in (np.flatnonzero(groups == group) for group in range(groups.max() + 1)):
        yield rows, replace(model, parameters=constants[rows[0], :-1])


@per_model
def _in_breaks(model: Model) -> list[int]:
    """The places of the constants that set the times of breaks. The horizon is always among them."""
    pattern = casadi.jacobian_sparsity(model.breaks.arguments, model.point.p)
    return [*set(pattern.get_col()), -1]


def active_states(model: Model, needed: Mask | bool = False) -> Mask:
    """The `needed` states and all those on which a rate depends, which leaves out the accumulators."""
    uses = np.zeros((model.nx, model.nx), bool)
    uses[casadi.jacobian_sparsity(model.dynamics, model.point.x).get_triplet()] = True
    active: Any = np.ones(model.nx, bool)
    # A sum of accumulators is one too.
    while not np.array_equal(used := uses[active].any(axis=0) | needed, active):
        active = used
    return np.asarray(active)


def _sizes(states: Array) -> Array:
    """Each state's magnitude. One that starts at 0 takes the smallest of the others."""
    sizes = np.abs(states)
    smallest = np.where(sizes > 0, sizes, np.inf).min(axis=1, keepdims=True)
    return np.where(sizes > 0, sizes, np.where(np.isfinite(smallest), smallest, 1.0))


def _advance(
    model: Model, shared: Array, constants: Array, states: Array, sizes: Array, limits: tuple[float, float]
) -> Array:
    """Run each copy over one piece, and give its states after the share `_SETTLING` of that and at the end.

    `shared` has begin, the paces of t and of the rates, and the modes. `limits` are the tolerance, and the
    longest step as a share of the piece.
    """
    most = max(_STATES_AT_ONCE // model.nx, 1)
    free = ~_staying_empty(model, shared, constants, states, sizes)

    def run(rows: Any, floor: float) -> bool:
        count = min(2 ** math.ceil(math.log2(len(rows))), most)
        padded = np.resize(rows, count)
        units = floor * sizes[padded]
        numbers = np.hstack([shared, np.hstack([constants[padded], units, free[padded]]).ravel()])
        result = call_cvodes(_integrator(model, count, *limits), states[padded] / units, numbers, np.zeros(0))
        if result is not None:
            reached[:, rows] = (result[0].reshape(2, count, -1) * units)[:, : len(rows)]
        return result is not None

    reached, alive = np.full((2, *states.shape), np.nan), np.flatnonzero(np.isfinite(states).all(axis=1))
    for rows in (alive[first : first + most] for first in range(0, len(alive), most)):
        if len(rows) == 1 or not run(rows, _FLOORS[0]):
            for row in rows:
                any(run([row], floor) for floor in _FLOORS)
    # A state that was held at 0 may have been given an inflow that only the end shows.
    missed = ~free & (_rates(model, shared, 1.0, constants, np.nan_to_num(reached[1])) != 0)
    for row in np.flatnonzero(missed.any(axis=1) & np.isfinite(reached[1]).all(axis=1)):
        free[row] = True
        any(run([row], floor) for floor in _FLOORS)
    return reached


def _staying_empty(model: Model, shared: Array, constants: Array, states: Array, sizes: Array) -> Mask:
    """The states that are 0 and that nothing fills. Rounding would, and could so start an epidemic."""
    empty: Mask = states == 0
    while empty.any():
        probe = np.where(states == 0, sizes, states) * ~empty
        rates = [_rates(model, shared, share, constants, probe) for share in SOME_SHARES]
        if not (filled := empty & np.any(rates, axis=0)).any():
            break
        empty &= ~filled
    return empty


def _rates(model: Model, shared: Array, share: float, constants: Array, states: Array) -> Array:
    time = shared[0] + share * shared[1]
    return model.rates(time, states, (), constants[:, :-1], constants[:, -1], shared[3:])[0]


@per_model
def _integrator(model: Model, count: int, tolerance: float, most_step: float) -> Any:
    options = cvodes_options(tolerance, _MOST_STEPS, None) | {"max_step_size": most_step}
    return casadi.integrator(
        "copies",
        "cvodes",
        _system(model, count),
        0.0,
        [_SETTLING, 1.0],
        options | {"linear_solver": "csparse"},
    )


@per_model
def _system(model: Model, count: int) -> Any:
    sym, point = casadi.SX.sym, model.point
    along, paces, scaled = sym("s"), sym("begin_and_paces", 3), sym("z", model.nx)
    units, free = sym("unit", model.nx), sym("free", model.nx)
    time, states = paces[0] + paces[1] * along, scaled * units * free
    (rates,) = casadi.substitute([model.dynamics], [point.t, point.x], [time, states])
    shared, own = casadi.vcat([paces, point.m]), casadi.vcat([*point.constants, units, free])
    copy = casadi.Function(
        "copy", [along, shared, scaled, own], [casadi.densify(paces[2] * free * rates / units)]
    )
    every_scaled, every_own = sym("z", model.nx, count), sym("own", own.numel(), count)
    return {
        "t": along,
        "x": casadi.vec(every_scaled),
        "p": casadi.vcat([shared, casadi.vec(every_own)]),
        "ode": casadi.vec(copy(along, shared, every_scaled, every_own)),
    }
