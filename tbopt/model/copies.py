"""Running a model without controls for many sets of numbers at once, to a time or until it comes to rest.

CVODES (Hindmarsh et al. 2005) takes the copies as one system with a block-diagonal Jacobian, which spreads
the cost of each of its steps over them. Between two edges in time, with t = begin + pace * s,

    dz/ds = pace * f(t, z * units, p) / units,        s from 0 to 1.

Each copy has its own edges, since a parameter may move a break.
Copies share their steps in s, so the difference of two that are nearly alike is far more exact than either.
States are (copies, states), and constants (copies, parameters + 1) with the horizon last.
NaN marks a failure.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import casadi
import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.common.deadline import overdue
from tbopt.model.calls import FEWEST_FORCED_STEPS, call_cvodes, cvodes_options
from tbopt.model.compartments import SOME_SHARES
from tbopt.model.model import Model, per_model
from tbopt.model.point import Point
from tbopt.model.timing import timing_names

# Errors are relative down to this share of a state's size, since an epidemic can return from very little.
# Rounding puts that out of reach for a state that hovers at 0, which then gets the second.
_FLOORS = (1e-12, 1e-3)
# A state that leaves 0 takes many steps to climb past its floor. A hasty run gives it at least this one.
_HASTY_FLOOR = 1e-5
# So many states make one system. More would take longer to set up than they save.
_STATES_AT_ONCE = 300
# A piece that takes more steps of Adams's formulas may be stiff, and is left to backward differences.
_MOST_ADAMS_STEPS = 500
# Rest is sought over a span of so many runs' lengths, and then over spans that each grow as much again.
_GROWTH, _MOST_SPANS = 1000, 4
# A state has come to rest if it changes by less than the first share of itself after the second of a span.
_AT_REST, _SETTLING = 1e-7, 0.1
# The tolerance on the way to a rest that does not depend on the way, and the fewest copies that repay a test.
_ROUGH, _MANY_COPIES = 1e-4, 20
# At rest, a state below this share of its size is 0.
_VANISHED = 1e-12
# Shares of a piece that agree to these digits are one, so that pieces can have the same integrator.
_SHARE_DIGITS = 12
# A hasty run through swings in time takes so many steps. They are slow enough for it if each has two.
_HASTY_STEPS = 64


class Effort(NamedTuple):
    """How hard to try. `tolerance` is the relative error of a step."""

    tolerance: float
    # Between two edges. The default is enough for a thousand waves, as measles has before it settles.
    most_steps: int = 300_000
    # Whether a model that changes only slowly with time may take long steps, and stop only at its breaks.
    hasty: bool = False
    # Whether runs fail once the enforced deadline is overdue. Those that are remembered must not.
    punctual: bool = False


# An effort, the longest step as a share of a piece, and the shares of it at which the states are wanted.
_Limits = tuple[Effort, float, tuple[float, ...]]


def run_until(model: Model, constants: Array, states: Array, end: float, effort: Effort) -> Array:
    """The states at the time `end`, from `states` at 0."""
    return np.asarray(run_through(model, constants, states, np.array([end]), effort)[0])


def run_through(model: Model, constants: Array, states: Array, times: Array, effort: Effort) -> Array:
    """(times, copies, states) at rising `times`, from `states` at 0."""
    path, sizes = np.tile(states, (len(times), 1, 1)), _sizes(states)
    for begins, ends, steps in _pieces(model, constants, times, effort.hasty) if times[-1] else ():
        paces = ends - begins
        # Powers of 2, so that few integrators serve all pieces.
        most_step = 0.5 ** math.ceil(math.log2(steps))
        timing = np.column_stack([begins, paces, paces, _modes(model, constants, begins + paces / 2)])
        # Only where all copies have the same edges does a time lie between two.
        inner = np.flatnonzero((begins[0] < times) & (times < ends[0]))
        shares = np.round((times[inner] - begins[0]) / paces[0], _SHARE_DIGITS)
        reached = _advance(model, timing, constants, states, sizes, (effort, most_step, (*shares, 1.0)))
        path[inner], states = reached[:-1], reached[-1]
        places, rows = np.nonzero(times[:, None] == ends)
        path[places, rows] = states[rows]
    return path


def come_to_rest(model: Model, constants: Array, states: Array, effort: Effort) -> Array:
    """The states at which the model settles, with its rates frozen at time 0.

    A state that no rate depends on may go on counting for ever, and then keeps its value from `states`.
    """
    if effort.hasty or len(states) < _MANY_COPIES:
        return _settled(model, constants, states, effort)
    # An isolated equilibrium draws the run in, and so is exact however rough the way. One of a continuum is
    # not, as after an epidemic that burns out, or where the model keeps some function of the states constant.
    reached = _settled(model, constants, states, effort._replace(tolerance=_ROUGH))
    doubtful = ((reached == 0) & (states != 0)).any(axis=1)
    for row in np.flatnonzero(~doubtful & np.isfinite(reached).all(axis=1))[:1, None]:
        exact = _settled(model, constants[row], states[row], effort)
        doubtful |= not np.allclose(reached[row], exact, _AT_REST, 0)
    if doubtful.any():
        reached[doubtful] = _settled(model, constants[doubtful], states[doubtful], effort)
    return reached


def _settled(model: Model, constants: Array, states: Array, effort: Effort) -> Array:
    reached, sizes, counts = states.copy(), _sizes(states), ~active_states(model)
    moving, floors, rows = np.ones(states.shape, bool), _VANISHED * sizes, np.arange(len(states))
    lengths, limits = constants[:, -1], (effort, 1.0, (_SETTLING, 1.0))
    modes = _modes(model, constants, model.beside(lengths))
    timing = np.column_stack([0 * lengths, 0 * lengths, lengths, modes])
    for _ in range(_MOST_SPANS):
        timing[:, 2] *= _GROWTH
        before, after = _advance(model, timing[rows], constants[rows], reached[rows], sizes[rows], limits)
        reached[rows], present = after, np.maximum(np.abs(before), np.abs(after)) >= floors[rows]
        moving[rows] = present & (np.abs(after - before) > _AT_REST * np.abs(after))
        if not len(rows := rows[np.flatnonzero(moving[rows][:, ~counts].any(axis=1))]):
            break
    reached[rows] = np.nan
    reached[np.abs(reached) < floors] = 0.0
    return np.where(moving & counts, states, reached)


def _pieces(
    model: Model, constants: Array, times: Array, hasty: bool
) -> Iterator[tuple[Array, Array, float]]:
    """Each stretch between two restarts: where it begins and ends in each copy, and its fewest steps.

    Where the copies' breaks differ, all `times` are restarts, and a copy with fewer breaks than another
    ends with stretches of no length.
    """
    columns, end, equations = _in_breaks(model), times[-1], model.problem.equations
    _, firsts, groups = np.unique(constants[:, columns], axis=0, return_index=True, return_inverse=True)
    usual = np.array_equal(constants[0, columns[:-1]], model.parameters[columns[:-1]])
    first = model if usual else replace(model, parameters=constants[0, :-1])
    horizon, alike = float(constants[0, -1]), len(firsts) == 1
    edges = first.forcing_edges(horizon)
    swings = ~np.isin(edges[1:-1], first.break_times(horizon))
    lengths = np.diff(edges)
    # The edges cannot show a pulse that a state moves, or a parameter in some of the copies.
    hidden_pulses = not timing_names(equations).isdisjoint([*equations.evolving, *equations.parameters])
    fewest = FEWEST_FORCED_STEPS * hidden_pulses
    # Equal parts between edges need no restart, but only as many steps.
    passed = swings & np.isclose(lengths[1:], lengths[:-1], atol=0) & alike
    if hasty and (np.minimum(lengths[1:], lengths[:-1])[swings] >= 2 * end / _HASTY_STEPS).all():
        passed, fewest = swings, _HASTY_STEPS * bool(hidden_pulses or swings.any())
    inner = edges[1:-1]
    lists = [inner[~passed]]
    if not alike:
        breaks = (replace(model, parameters=row[:-1]).break_times(row[-1]) for row in constants[firsts])
        lists = [np.concatenate([lists[0], own]) for own in breaks]
    stops = [0.0, *(times[-1:] if alike else times)]
    lists = [np.union1d(own[own < end - model.same_break(end)], stops) for own in lists]
    table = np.full((len(lists), max(map(len, lists))), end)
    for row, own in zip(table, lists, strict=True):
        row[: len(own)] = own
    for begins, ends in pairwise(table[groups.ravel()].T):
        parts = 1 + int(np.count_nonzero((begins[0] < inner[passed]) & (inner[passed] < ends[0])))
        yield begins, ends, max(parts, fewest * (ends - begins).max() / end)


def _modes(model: Model, constants: Array, times: Array) -> Array:
    """(copies, modes), each at its own time."""
    if not model.breaks:
        return np.zeros((len(times), 0))
    return model.breaks.modes(Point(times, (), (), constants[:, :-1], constants[:, -1], ()))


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
    model: Model, timing: Array, constants: Array, states: Array, sizes: Array, limits: _Limits
) -> Array:
    """(outputs, copies, states) over a piece. `timing` has begin, the paces of t and of f, and the modes."""
    outputs, hasty = len(limits[-1]), limits[0].hasty
    most = max(_STATES_AT_ONCE // model.nx, 1)
    # A power of 2, as the numbers of copies mostly are, leaves no system half empty.
    most = 2 ** int(math.log2(most)) if hasty else most
    free = ~_staying_empty(model, timing, constants, states, sizes)

    def run(rows: Any, floor: float, method: str = "bdf") -> bool:
        if limits[0].punctual and overdue():
            return False
        count = min(2 ** math.ceil(math.log2(len(rows))), most)
        padded = np.resize(rows, count)
        units = np.maximum(floor, _HASTY_FLOOR * hasty * (states[padded] == 0)) * sizes[padded]
        numbers = np.hstack([timing[padded], constants[padded], units, free[padded]])
        result = call_cvodes(
            _integrator(model, count, method, *limits), states[padded] / units, numbers, np.zeros(0)
        )
        if result is not None:
            reached[:, rows] = (result[0].reshape(outputs, count, -1) * units)[:, : len(rows)]
        return result is not None

    def alone(row: Any) -> None:
        if hasty:
            # Failing is what takes long, so a copy that breaks down is to fail only once.
            all(run([row], floor) for floor in reversed(_FLOORS))
        else:
            any(run([row], floor) for floor in _FLOORS)

    reached = np.full((outputs, *states.shape), np.nan)
    alive = np.flatnonzero(np.isfinite(states).all(axis=1))
    # The way to rest is stiff, and a run in time mostly is not. Adams's formulas are tried until they fail.
    adams = not hasty and bool(timing[:, 1].any())
    for rows in (alive[first : first + most] for first in range(0, len(alive), most)):
        if adams := adams and len(rows) > 1 and run(rows, _FLOORS[0], "adams"):
            continue
        if len(rows) == 1 or not run(rows, _FLOORS[0]):
            for row in rows:
                alone(row)
    # A state that was held at 0 may have been given an inflow that only the end shows.
    missed = ~free & (_rates(model, timing, 1.0, constants, np.nan_to_num(reached[-1])) != 0)
    for row in np.flatnonzero(missed.any(axis=1) & np.isfinite(reached[-1]).all(axis=1)):
        free[row] = True
        alone(row)
    return reached


def _staying_empty(model: Model, timing: Array, constants: Array, states: Array, sizes: Array) -> Mask:
    """The states that are 0 and that nothing fills. Rounding would, and could so start an epidemic."""
    empty: Mask = states == 0
    while empty.any():
        probe = np.where(states == 0, sizes, states) * ~empty
        rates = [_rates(model, timing, share, constants, probe) for share in SOME_SHARES]
        if not (filled := empty & np.any(rates, axis=0)).any():
            break
        empty &= ~filled
    return empty


def _rates(model: Model, timing: Array, share: float, constants: Array, states: Array) -> Array:
    times = timing[:, 0] + share * timing[:, 1]
    return model.rates(times, states, (), constants[:, :-1], constants[:, -1], timing[:, 3:])[0]


@per_model
def _integrator(
    model: Model, count: int, method: str, effort: Effort, most_step: float, shares: tuple[float, ...]
) -> Any:
    most_steps = effort.most_steps if method == "bdf" else _MOST_ADAMS_STEPS + round(1 / most_step)
    options = cvodes_options(effort.tolerance, most_steps, None)
    options |= {"max_step_size": most_step, "linear_multistep_method": method}
    return casadi.integrator(
        "copies", "cvodes", _system(model, count), 0.0, list(shares), options | {"linear_solver": "csparse"}
    )


@per_model
def _system(model: Model, count: int) -> Any:
    sym, point = casadi.SX.sym, model.point
    along, paces, scaled = sym("s"), sym("begin_and_paces", 3), sym("z", model.nx)
    units, free = sym("unit", model.nx), sym("free", model.nx)
    time, states = paces[0] + paces[1] * along, scaled * units * free
    (rates,) = casadi.substitute([model.dynamics], [point.t, point.x], [time, states])
    own = casadi.vcat([paces, point.m, *point.constants, units, free])
    copy = casadi.Function("copy", [along, scaled, own], [casadi.densify(paces[2] * free * rates / units)])
    every_scaled, every_own = sym("z", model.nx, count), sym("own", own.numel(), count)
    return {
        "t": along,
        "x": casadi.vec(every_scaled),
        "p": casadi.vec(every_own),
        "ode": casadi.vec(copy(along, every_scaled, every_own)),
    }
