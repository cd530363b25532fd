"""An optimum's costates and switching functions, as `show` asks for them.

The switching function of a control u is the slope of the Hamiltonian of `model.hamiltonian`,

    phi = dH/du = d(running)/du + costate . d(dynamics)/du + eta . d(integrands)/du,

where eta prices the integrals in a budget or in the objective. H is the user's own, as in `derive`. So u is
at its lower bound where phi > 0 and at its upper one where phi < 0, and the reverse if H is maximised. For a
held control that is true of the mean of phi over each period, which takes its place.

Under delays the sum includes the lines of `model.memory`, whose costates give phi its advanced terms.

It is worked out on the model as it was written, from what a saved result also has. The multipliers of path
constraints are not among that, so a phi that would need them is refused.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import casadi
import numpy as np

from tbopt.checks.changes import limit_names
from tbopt.checks.delays import with_advanced_terms, with_shifted_edges
from tbopt.common.arrays import Array, midpoints
from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.model import Batch, Model
from tbopt.model.algebra import dependence
from tbopt.model.hamiltonian import Hamiltonian, end_gradient
from tbopt.model.point import Point
from tbopt.problem.shown import COSTATE, Adjoint
from tbopt.simulation.ode import Run, integrate
from tbopt.solution.solution import Solution
from tbopt.trajectory.nodes import gauss, merge, spread

# Gauss nodes lie inside a piece, so each side of a switch or a step has its own values.
_NODES, _WEIGHTS = gauss(2)
# An objective within a tolerance leaves about its root in the slopes. This factor allows for estimates.
_SLOPE_MARGIN = 3


class Sampled(NamedTuple):
    """`values` at each of `time`, and the size below which one cannot be told from 0."""

    time: Array
    values: Array
    noise: float = 0.0


def has_costates(solution: Solution) -> bool:
    """A sampled policy has only those of another, and a robust or a replayed one has none."""
    costates = None if solution.status == Status.SAMPLED else solution._costates
    return costates is not None and bool(np.isfinite(costates.coefficients).any())


def curves_of(solution: Solution, adjoint: Adjoint) -> dict[str, Sampled]:
    """The curve of each entry. Raises `ProblemError` if one does not exist."""
    curves, costates = {}, solution.costates if adjoint.kind == COSTATE else {}
    for name in adjoint.entries:
        try:
            if not has_costates(solution):
                raise ProblemError("this policy has no costates of its own.")
            if adjoint.kind != COSTATE:
                curves[name] = _switching(solution, name)
            elif np.isfinite(costates[name]).all():
                curves[name] = Sampled(solution.time, costates[name])
            else:
                raise ProblemError("the state stays at 0, and was left out of the solve.")
        except ProblemError as reason:
            raise ProblemError(f"show: there is no {adjoint.kind}({name}), as {reason}") from None
    return curves


def with_means(solution: Solution, columns: dict[str, Adjoint]) -> Solution:
    """Add the mean of each of `columns` to each period, or a warning where it has none."""
    periods, warnings = list(solution.periods), list(solution.warnings)
    ends = np.array([periods[0].start, *(period.end for period in periods)])
    for heading, adjoint in columns.items():
        try:
            ((time, values, _),) = curves_of(solution, adjoint).values()
        except ProblemError as error:
            warnings.append(str(error))
            means = np.full(len(periods), math.nan)
        else:
            totals = np.append(0.0, np.cumsum(np.diff(time) * midpoints(values)))
            means = np.diff(np.interp(ends, time, totals)) / np.diff(ends)
        periods = [
            replace(
                p, values={**p.values, heading: x}, baseline_values={**p.baseline_values, heading: math.nan}
            )
            for p, x in zip(periods, means.tolist(), strict=True)
        ]
    return replace(solution, periods=tuple(periods), warnings=tuple(warnings))


def _switching(solution: Solution, name: str) -> Sampled:
    model, run, costates = solution._model, solution._resolved, solution._costates
    assert costates is not None
    j, horizon, start = model.controls.names.index(name), run.policy.horizon, model.problem.start_time
    if limit := next(_binding(solution, j), None):
        raise ProblemError(f"{limit} binds, so the sign of dH/d{name} does not decide the control.")
    edges = merge(run.policy.edges, model.break_times(horizon, run.policy.decisions))
    for more in (model.controls.period_edges(horizon), costates.edges, solution.time - start):
        edges = merge(edges, more, model.problem._time_rounding)
    if model.memory.lines:
        # A saved run has no lines.
        run, edges = integrate(model, run.policy), with_shifted_edges(model, edges)
    times, weights = spread(edges, _NODES).ravel(), (np.diff(edges)[:, None] * _WEIGHTS).ravel()
    point = run.on(model, edges, _NODES)
    # A state that stays at 0 has no costate, and no control moves it.
    own = np.nan_to_num(costates.on(edges, _NODES))[:, :, : len(model.problem.states)]
    of_integrals = np.tile(_integral_costates(solution, run), (len(times), 1))
    of_states = _with_lines(model, point, edges, own, of_integrals).reshape(len(times), -1)
    factors = np.hstack([np.ones((len(times), 1)), of_states, of_integrals])
    slopes, bends = (part * factors for part in _derivatives(model, j)(*point))
    phi, size = slopes.sum(axis=1), np.abs(slopes).sum(axis=1)
    share = _SLOPE_MARGIN * math.sqrt(solution.settings["tolerance"])
    noise, u = share * float(weights @ size) / horizon, np.reshape(point.u, (len(times), -1))[:, j]
    hold, reach = model.controls.holds[j], float(np.abs(u).max()) or 1.0
    if not np.isfinite(phi).all() or (
        hold is None and (reach * bends.sum(axis=1) < -share * size.max()).any()
    ):
        raise ProblemError(f"the Hamiltonian bends the wrong way in {name}, so its slope decides nothing.")

    lower, upper = model.problem._bounds_at(name, start + times)
    room = np.clip([u - lower, upper - u], 0.0, reach)
    if hold is not None:
        period = (times // hold).astype(int)
        phi = (np.bincount(period, weights * phi) / np.bincount(period, weights))[period]
        room = np.minimum.reduceat(room, np.flatnonzero(np.diff(period, prepend=-1)), axis=1)[:, period]
    # What a move towards the bound that phi asks for would gain. An optimum leaves nothing.
    gain = weights @ (np.maximum(phi, 0.0) * room[0] + np.maximum(-phi, 0.0) * room[1])
    if model.controls.movable[j] and gain > noise * reach * horizon:
        raise ProblemError(
            f"the sign of dH/d{name} does not agree with the control. A kink, a peak or an at(...) may "
            "decide it, or the policy is no optimum."
        )
    # The line through each piece's two nodes, out to its ends.
    first, second = phi.reshape(-1, 2).T
    ends = first[:, None] + (second - first)[:, None] * (np.array([0, 1]) - _NODES[0]) / np.diff(_NODES)
    return Sampled(start + np.repeat(edges, 2)[1:-1], model.sign * ends.ravel(), noise)


def _with_lines(model: Model, point: Point, edges: Array, own: Array, of_integrals: Array) -> Array:
    """Add the lines' costates to the problem's `own`. Each pass settles one more level of nested delays."""
    costates = np.pad(own, ((0, 0), (0, 0), (0, len(model.memory.lines))))
    multipliers = np.pad(of_integrals, ((0, 0), (len(model.path), 0)))
    for _ in model.memory.lines:
        by_state = Hamiltonian.of(model).by_state(*point, costates.reshape(-1, model.nx), multipliers)[1]
        earlier = costates
        costates = with_advanced_terms(model, edges, _NODES, earlier, by_state.reshape(earlier.shape))
        if np.allclose(costates, earlier, atol=0.0):
            break
    return costates


def _binding(solution: Solution, j: int) -> Iterator[str]:
    """The limits that hold control j back, other than its bounds."""
    model = solution._model
    later = dependence(model.path.excess, model.point.x)[:, model.memory.lines_of(model.controls.names[j])]
    mixed = compress(model.path.names, model.path.involves[:, j] | later.any(axis=1))
    changes = [name for name, control, *_ in limit_names(model) if control == j]
    reports = solution.constraints
    yield from (f"'{name}'" for name in (*mixed, *changes) if name in reports and reports[name].shadow_price)


def _derivatives(model: Model, j: int) -> Batch:
    """The first and the second derivative by control j of each term of the Hamiltonian."""

    def formulas() -> list[object]:
        u = model.point.u[j]
        slopes = casadi.jacobian(casadi.vcat([model.running, model.dynamics, model.integrands]), u)
        return [casadi.densify(slopes), casadi.densify(casadi.jacobian(slopes, u))]

    return model.batch(f"switching_{j}", formulas)


def _integral_costates(solution: Solution, run: Run) -> Array:
    """Give eta, with the multipliers of the end constraints from their shadow prices."""
    model = solution._model
    if not model.nq:
        return np.zeros(0)
    # A saved run has no integrals.
    replay = integrate(model, run.policy)
    prices = np.array([solution.constraints[name].shadow_price for name in model.end.names])
    nu = -model.sign * model.end.direction * prices
    return end_gradient(model, run.ending(model), replay.integrals, nu, replay.peaks).integral_costates
