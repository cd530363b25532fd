"""Derivatives of the optimal objective, outputs and controls by the numbers that a user may set.

`kkt` gives the moves of the program's variables. The rest is the chain rule. The mesh's points move too, when
a switching time, a hold or the horizon does, so a control at a fixed time changes by du - (du/dt) dt, and an
integral by the sum of w df + f dw over the points with their weights w. A peak moves as its value at that
time does, by the envelope theorem.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.direct.adaptation.round import Round
from tbopt.direct.nlp.collocation import state_polynomials
from tbopt.direct.nlp.mesh import Mesh
from tbopt.direct.sensitivity.doubts import is_rough, verges
from tbopt.direct.sensitivity.kkt import Directions, respond
from tbopt.model import Batch, Model
from tbopt.model.breaks import snapped
from tbopt.model.inputs import dependent_numbers
from tbopt.simulation.instants import instant_points
from tbopt.simulation.ode import Run
from tbopt.simulation.outputs import peaks_of
from tbopt.text.suggestions import listing
from tbopt.trajectory import Piecewise
from tbopt.trajectory.nodes import radau

# As shares of the horizon: a knot that ends a period but for rounding, and a peak that lies at a corner.
_ON_A_PERIOD_END, _AT_A_CORNER = 1e-11, 1e-4


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Each array's last axis runs over the names. `controls` is (times, controls, names), at fixed times.

    The decisions are among the controls. `switches` are the movable times between arcs. The derivatives by
    the `doubtful` names are not to be trusted without a test, and there are none to be had by the `lost`
    ones.
    """

    objective: Array
    outputs: Array
    controls: Array
    horizon: Array
    switches: Array
    switch_moves: Array
    doubtful: Mask
    lost: Mask
    warnings: list[str]

    @classmethod
    def unknown(cls, model: Model, switches: Array, times: int, names: int) -> "Derivatives":
        """Make derivatives that are all NaN, for an optimum that cannot be linearised."""
        shapes = (), (len(model.outputs.names),), (times, model.nu), (), switches.shape
        objective, outputs, controls, horizon, moves = (np.full((*shape, names), np.nan) for shape in shapes)
        doubtful, switches = np.ones(names, bool), model.problem.start_time + switches
        return cls(objective, outputs, controls, horizon, switches, moves, doubtful, ~doubtful, [])


@dataclass(frozen=True, eq=False)
class _Motion:
    """How the solution moves, following the mesh's points as they move themselves."""

    mesh: Mesh
    knots: Array
    parameters: Array
    states: Piecewise
    controls: Piecewise
    modes: int

    def of_time(self, times: Array) -> Array:
        return np.column_stack([np.interp(times, self.mesh.knots, moves) for moves in self.knots.T])

    def of_point(self, times: Array, *, from_left: bool = True) -> Array:
        """Give the moves as (times, entries of the model's `point`, names)."""
        count = self.knots.shape[1]
        states, controls = (
            c(times, from_left=from_left).reshape(len(times), -1, count) for c in (self.states, self.controls)
        )
        modes = np.zeros((len(times), self.modes, count))
        constants = np.tile(np.vstack([self.parameters, self.knots[-1]]), (len(times), 1, 1))
        return np.concatenate([self.of_time(times)[:, None], states, controls, constants, modes], axis=1)


def differentiate(
    model: Model, solved: Round, names: Sequence[str], sizes: Array, times: Array, applied: Any
) -> Derivatives:
    """Differentiate an optimum by `names` of these `sizes`, and its controls at the user's `times`.

    `applied` is a column of the user's controls and decisions, in the symbols of `model`, without states.
    """
    assert solved.verdict.run is not None
    program, mesh = solved.solver.transcription, solved.collocation.mesh
    scales, count = program.scales, len(names)
    numbers = dependent_numbers(model, names, as_shifts=True)
    shifts = casadi.SX.sym("shift", count)
    slopes = casadi.Function("slopes", [shifts], [casadi.jacobian(part, shifts) for part in numbers(shifts)])
    parameters, initial, lower, upper, horizon, holds, changes = (
        np.nan_to_num(s.full()) for s in slopes(np.zeros(count))
    )

    knots, parting_breaks, parting_holds = _knot_moves(model, mesh, parameters, horizon, holds)
    extra = np.zeros((solved.model.nu - model.nu, count))
    bounds = [
        program.control_bounds(down, up, 0.0)
        for down, up in zip(*(np.vstack([b, extra]).T for b in (lower, upper)), strict=True)
    ]
    low, high = (np.column_stack(side) for side in zip(*bounds, strict=True))
    if model.duration is None:
        low[program.movable[-1]], high[program.movable[-1]] = horizon / program.time_unit
    logged = mesh.scheme.logged
    initial_moves = initial / np.where(logged & ~model.decided_states, solved.model.initial, 1.0)[:, None]
    constants = np.vstack([parameters, initial_moves, knots, np.zeros((program.modes.size, count))])
    response = respond(solved, Directions(constants, low, high))

    moves = response.variables
    knots[mesh.movable] = moves[program.movable] * program.time_unit
    start_units = np.where(logged, solved.collocation.candidate.states.first, program.initial_units)
    initial[model.decided_states] = moves[program.starts] * start_units[model.decided_states, None]
    points = (mesh.intervals, mesh.degree, -1)
    states = moves[program.states] * scales.states[:, None, :, None]
    states *= np.where(logged, solved.collocation.states, 1.0)[..., None]
    controls = program.control_values(moves) * scales.controls[:, None]
    motion = _Motion(
        mesh,
        knots,
        parameters,
        state_polynomials(mesh, initial.ravel(), states.reshape(points)),
        Piecewise.through(mesh.edges, radau(mesh.degree)[0], controls[:, :, : model.nu].reshape(points)),
        model.point.m.numel(),
    )
    run = solved.verdict.run
    outputs, peak_at_corner = _output_moves(model, run, motion)
    sided = verges(model, solved, response, sizes) | {
        "a break falls on another, or on an end": parting_breaks
    }
    doubtful = np.any(list(sided.values()), axis=0) | (peak_at_corner or is_rough(model, solved))
    # This one is right for the side that adds no period.
    sided["a hold period ends with another or with the horizon"] = parting_holds
    # Without a state's costate, nothing says what a change would do that moves that state.
    unknown = np.where(np.isnan(solved.answer.costates.coefficients).any(), np.nan, 1.0)
    # The change rows have their limits built in, so further solves must tell what moving those does.
    known = np.where(changes.any(axis=0), np.nan, 1.0)
    inner = np.isin(mesh.knots, mesh.switches)
    return Derivatives(
        objective=known * unknown * model.sign * response.objective / program.objective_factor,
        outputs=known * unknown * outputs,
        controls=_control_moves(model, run, motion, times, applied),
        horizon=knots[-1],
        switches=model.problem.start_time + mesh.knots[inner],
        switch_moves=knots[inner],
        doubtful=doubtful,
        lost=np.full(count, np.isnan(unknown)),
        warnings=[
            f"The derivatives by {listing(np.array(names)[flags])} may be one-sided: {reason}."
            for reason, flags in sided.items()
            if flags.any()
        ],
    )


def _control_moves(model: Model, run: Run, motion: _Motion, times: Array, applied: Any) -> Array:
    """Differentiate the `applied` controls at fixed times, as (times, controls, names)."""
    edges, count, start = run.policy.edges, motion.knots.shape[1], model.problem.start_time
    # Taking off the start may leave a time just beside a jump.
    times = snapped(times - start, edges, model.problem._time_rounding)
    by = casadi.vcat([model.point.u, *model.point.constants])
    slopes = Batch("applied", model.point, [casadi.jacobian(applied, by)])
    constants = np.tile(np.vstack([motion.parameters, motion.knots[-1]]), (len(times), 1, 1))

    def beside(from_left: bool) -> Array:
        following = motion.controls(times, from_left=from_left).reshape(len(times), -1, count)
        speeds = run.policy.curve.derivative()(times, from_left=from_left)[:, : model.nu, None]
        moves = np.concatenate([following - speeds * motion.of_time(times)[:, None], constants], axis=1)
        (entries,) = slopes(*run.at(model, times, from_left=from_left))
        total = np.zeros((len(times), applied.numel(), count))
        for k, (row, column) in enumerate(zip(*slopes.pattern(0), strict=True)):
            total[:, row] += entries[:, k, None] * moves[:, column]
        return total

    # A repeated time is first the moment before a jump, then the moment after it.
    return np.where(np.append(np.diff(times) == 0, False)[:, None, None], beside(True), beside(False))


def _knot_moves(
    model: Model, mesh: Mesh, parameters: Array, horizon: Array, holds: Array
) -> tuple[Array, Mask, Mask]:
    """Find how the knots move, and by which names a break or a period's end would part from another."""
    count = parameters.shape[1]
    moves, claimed = np.zeros((len(mesh.knots), count)), np.zeros(len(mesh.knots), bool)
    moves[-1], claimed[-1] = horizon[0], True
    parting_breaks, parting_holds = np.zeros((2, count), bool)
    for time, move in _break_moves(model, mesh, parameters, horizon[0]):
        knot = np.abs(mesh.knots - time).argmin()
        # A break may leave an end of the run, or part from another.
        fixed = claimed[knot] or knot == 0
        parting_breaks |= fixed & ~np.isclose(moves[knot], move)
        moves[knot], claimed[knot] = moves[knot] if fixed else move, True
    at_breaks = np.append(claimed[:-1], False)
    for hold, change in zip(model.controls.holds, holds, strict=True):
        if hold is not None and hold < np.inf:
            periods = np.round(mesh.knots / hold)
            period_ends = (
                np.abs(mesh.knots - periods * hold) < _ON_A_PERIOD_END * mesh.knots[-1]
            ) & ~mesh.movable
            move = periods[:, None] * change
            parting = ~np.isclose(moves, move) & (period_ends & claimed)[:, None]
            parting_holds |= parting[~at_breaks].any(axis=0)
            # Inside the run, one knot cannot follow both a break and the end of a period.
            parting_breaks |= parting[at_breaks].any(axis=0)
            moves[period_ends & ~claimed], claimed = move[period_ends & ~claimed], claimed | period_ends
    return moves, parting_breaks, parting_holds


def _break_moves(model: Model, mesh: Mesh, parameters: Array, horizon: Array) -> list[tuple[float, Array]]:
    """List the time and the move of each break that follows no decision, and so is no variable."""
    breaks, moves = model.breaks, list[tuple[float, Array]]()
    if not breaks:
        return moves
    roots = list(
        zip(*breaks.roots(model.at(0.0, (), mesh.decisions, mesh.horizon), mesh.horizon), strict=True)
    )
    for end in (0.0, mesh.horizon):
        # A jump at an end of the run is no break yet, but a change may bring it inside.
        (arguments,), (speeds,), _ = breaks.slopes(model.at(end, (), mesh.decisions, mesh.horizon))
        gaps = np.abs(arguments - np.where(breaks.floors, np.round(arguments), 0.0))
        roots += [
            (end, jump) for jump in np.flatnonzero(gaps < model.same_break(mesh.horizon) * np.abs(speeds))
        ]
    for time, jump in roots:
        if jump < 0:
            moves.append((time, 0 * horizon))
        elif not breaks.moving[jump]:
            _, by_time, by_rest = breaks.slopes(model.at(time, (), mesh.decisions, mesh.horizon))
            by_numbers = by_rest[0, jump, len(breaks.decided) :] @ np.vstack([parameters, horizon])
            moves.append((time, -by_numbers / by_time[0, jump]))
    return moves


def _output_moves(model: Model, run: Run, motion: _Motion) -> tuple[Array, bool]:
    """Differentiate the outputs, and say whether a peak lies on a corner, where it has no one slope."""
    mesh, horizon, rough = motion.mesh, run.policy.horizon, False
    point = casadi.vcat(model.point)

    def changes(
        name: str, expressions: object, times: Array, *, from_left: bool = True
    ) -> tuple[Array, Array]:
        """Evaluate some expressions (times, expressions), and differentiate them (..., names)."""
        batch = model.batch(name, lambda: [casadi.densify(expressions), casadi.jacobian(expressions, point)])
        values, entries = batch(*run.at(model, times, from_left=from_left))
        moves = motion.of_point(times, from_left=from_left)
        total = np.zeros((*values.shape, motion.knots.shape[1]))
        for k, (row, column) in enumerate(zip(*batch.pattern(1), strict=True)):
            # What does not move adds nothing, even where the slope is infinite.
            total[:, row] += np.where(moves[:, column] != 0, entries[:, k, None] * moves[:, column], 0.0)
        return values, total

    values, moves = changes("integrand_slopes", model.outputs.integrands, mesh.times.ravel())
    stretch = np.diff(motion.of_time(mesh.edges), axis=0)[:, None] * radau(mesh.degree)[1][:, None]
    integrals = np.einsum("p,pqn->qn", mesh.weights.ravel(), moves)
    integrals += values.T @ stretch.reshape(len(values), -1)

    # An instant is a break, so the mesh's knot there moves with it.
    moments, first = instant_points(model, run.policy).t, 1 + model.nq
    for i in np.flatnonzero(model.instants.rows >= first).tolist():
        time = snapped(moments[i : i + 1], mesh.edges, model.same_break(horizon))
        there = changes("reported_instant_slopes", model.instants.formulas, time, from_left=False)[1]
        integrals[model.instants.rows[i] - first] = there[0, i]

    heights, when = peaks_of(model, run)
    peaks = np.zeros((len(when), motion.knots.shape[1]))
    for i, time in enumerate(when):
        sides = [
            changes("peak_slopes", model.outputs.peaked, when[i : i + 1], from_left=side)
            for side in (True, False)
        ]
        peaks[i] = max(sides, key=lambda side: float(side[0][0, i]))[1][0, i]
        at_corner = np.abs(np.append(run.policy.corners(), np.inf) - time).min() < _AT_A_CORNER * horizon
        rough |= bool(at_corner and casadi.depends_on(model.outputs.peaked[i], model.point.u))

    everything = casadi.vcat([point, model.outputs.integrals, model.outputs.peaks])
    gradients = casadi.densify(casadi.jacobian(model.outputs.formulas, everything).T)
    ending = model.at_end(run.final, run.policy(horizon)[0], horizon)
    slopes = Batch("slopes", [everything], [gradients])(
        np.hstack([*map(np.ravel, ending), run.output_integrals, heights])
    )[0]
    jacobian = slopes.reshape(len(model.outputs.names), everything.numel())
    return jacobian @ np.vstack([motion.of_point(np.array([horizon]))[0], integrals, peaks]), rough
