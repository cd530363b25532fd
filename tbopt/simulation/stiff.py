"""Integration by CVODES (Hindmarsh et al. 2005), for runs too stiff or too long for an explicit method.

Its backward differentiation formulas, of variable order and step, integrate the scaled states z = x / units:

    dz/dt = f(t, z * units, u(t)) / units,        u(t) = clip(sum_k c_k s^k),    s = (t - centre) * stretch.

The centre, the stretch and the c_k of the policy's current piece, and the modes, are CVODES's constant input.
With equal relative and absolute tolerances on z, a step may err by tolerance * (|x| + units). The integrals
are quadratures under the same control. A run is a chain of short calls, for each of which `digits` chooses
the units.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import EXTINCT, Array, midpoints
from tbopt.common.deadline import overdue
from tbopt.model import Model, Point, per_model
from tbopt.model.calls import call_cvodes, cvodes_options
from tbopt.simulation.digits import DEEPEST_FALL, Segment, rounding_at, staying_empty, with_digits
from tbopt.trajectory import Policy

# A call cannot be interrupted, so each is kept short.
_OUTPUTS_PER_CALL = 36
# A call that fails, or a gap in which a state falls through its unit, is cut into so many parts, but not
# below this share of the horizon.
_PARTS, _SHORTEST_GAP = 8, 1e-9
# Following a state's digits through its deepest fall takes this many times the usual most steps.
_MORE_STEPS_FOR_DIGITS = 3
# An inflow is a new one if it is this many times that of the first gap.
_SWAMPING = 1e3


@dataclass(eq=False)
class Cvodes:
    """A run under `policy` through `times`, which include all edges and breaks.

    Where the `digits` of states below `small` are not wanted or cannot be had, their errors are absolute.
    """

    model: Model
    policy: Policy
    times: Array
    tolerance: float
    small: Array
    integral_units: Array
    digits: bool = True
    most_steps: int = 10_000

    def __post_init__(self) -> None:
        self._starts, self._ends = self.times[:-1], self.times[1:]
        self._inputs = _inputs(self.model, self.policy, self._starts, self._ends)

    def run(self, state: Array) -> tuple[Array, Array] | None:
        """The states at all times, from `state` at the first, and the integrals; None on failure."""
        policy, digits, gaps = self.policy, self.digits, len(self._ends)
        breaks = [*policy.jumps(), *self.model.break_times(policy.horizon, policy.decisions)]
        restarts = np.append(np.searchsorted(self._ends, breaks, "right"), gaps)
        # CVODES usually steps over a jump. Once it has failed, it begins afresh at each.
        cuts = restarts[-1:] if digits else restarts
        states, totals = [state[None]], np.zeros(len(self.integral_units))
        done, length = 0, _OUTPUTS_PER_CALL
        while done < gaps:
            if overdue():
                return None
            count, state = min(length, cuts[cuts > done].min() - done), states[-1][-1]
            count = self._until_refilled(done, count, state) if digits else count
            solve, least_units = partial(self._segment, done, count, state), partial(self._least_units, done)
            accurate = with_digits(solve, state, self.small, least_units) if digits else None
            if digits and not accurate and count > 1:
                # The errors of a state that has fallen below its unit can grow until a long call fails.
                cuts, length = restarts, length if len(cuts) < len(restarts) else max(count // _PARTS, 1)
                continue
            segment = self._following_falls(done, state, accurate) if accurate else solve(self.small)
            if segment is None:
                return None
            length = min(2 * length, _OUTPUTS_PER_CALL) if accurate or not digits else 1
            reached, integrals = segment
            states.append(reached * (np.abs(reached) > EXTINCT))
            done, totals = done + len(reached), totals + integrals[-1]
        return np.vstack(states), totals * self.integral_units

    def _segment(self, first: int, count: int, state: Array, units: Array) -> Segment | None:
        """One call of CVODES, over `count` gaps between the times, from `state` before the `first`."""
        model, policy = self.model, self.policy
        chunk, start = slice(first, first + count), self._starts[first]
        equations = _equations(model, policy.curve.degree)
        most_steps = self.most_steps * (_MORE_STEPS_FOR_DIGITS if (units < self.small).any() else 1)
        options = cvodes_options(self.tolerance, most_steps, policy.horizon if model.forced else None)
        options |= {"quad_err_con": True, "linear_solver": "csparse"}
        outputs = (self._ends[chunk] - start).tolist()
        integrator = casadi.integrator("run", "cvodes", equations, 0.0, outputs, options)
        constants = model.constants(policy.horizon), policy.lower, policy.upper, self.integral_units, units
        result = call_cvodes(integrator, state / units, np.hstack([*constants, start]), self._inputs[chunk])
        if result is None:
            return None
        reached = result[0].reshape(len(outputs), -1) * units
        if not state.all():
            points = self._points(first, np.vstack([state, reached]))
            reached[:, staying_empty(model, points, self.small)] = 0.0
        return reached, result[1].reshape(len(outputs), -1)

    def _following_falls(self, first: int, state: Array, segment: Segment) -> Segment | None:
        """`segment`, or its first gap run again in parts if a state falls too far in it for one call."""
        floors, start, end = DEEPEST_FALL * np.abs(state), self._starts[first], self._ends[first]
        fallen = (np.abs(segment[0][0]) < floors) & (floors > EXTINCT)
        if not fallen.any() or end - start <= _SHORTEST_GAP * self.policy.horizon:
            return segment
        finer = replace(self, times=np.linspace(start, end, _PARTS + 1)).run(state)
        return None if finer is None else (finer[0][-1:], finer[1][None] / self.integral_units)

    def _points(self, first: int, states: Array) -> Point:
        """The model's points. The start is taken at the end of its gap, since an inflow may begin in that."""
        stops = np.append(self._ends[first], self._ends[first : first + len(states) - 1])
        return self.model.at(stops, states, self.policy(stops, from_left=True), self.policy.horizon)

    def _least_units(self, first: int, states: Array) -> Array:
        return rounding_at(self.model, self._points(first, states), self.small) / self.tolerance

    def _until_refilled(self, first: int, count: int, state: Array) -> int:
        """How many outputs come before an inflow swamps a small state, where no digits could be kept."""
        if not (faint := (state != 0) & (np.abs(state) < self.small)).any():
            return count
        rows = self._least_units(first, np.tile(state, (count + 1, 1)))
        refilled = (faint & (rows[1:] > np.maximum(np.abs(state), _SWAMPING * rows[0]))).any(axis=1)
        return int(refilled.argmax()) if refilled.any() else count


def _inputs(model: Model, policy: Policy, starts: Array, ends: Array) -> Array:
    """CVODES's input in each gap: the centre, stretch and coefficients of the policy's piece, and modes."""
    curve, middles = policy.curve, (starts + ends) / 2
    # The integrator stops whenever its input changes, so constant pieces leave out their place in time.
    varies = ~curve.level.all(axis=1)
    centres, stretches = midpoints(curve.edges), 2 / np.diff(curve.edges)
    by_piece = [varies * centres, varies * stretches, curve.coefficients.reshape(len(centres), -1)]
    inputs = np.column_stack(by_piece)[curve.piece_of(ends, from_left=True)]
    if model.forced:
        # On a constant piece the centre is idle, so it can mark the stops around each pulse.
        stops = model.forcing_edges(policy.horizon, policy.decisions)
        inputs[:, 0] += (inputs[:, 1] == 0) * np.searchsorted(stops, ends)
    modes = model.at(middles, (), policy.decisions, policy.horizon, middles).m
    return np.hstack([inputs, np.reshape(modes, (len(ends), model.point.m.numel()))])


@per_model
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
