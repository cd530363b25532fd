"""From a solved program to functions of time, with the costates read from its multipliers.

The program's optimality conditions are a discrete form of Pontryagin's. With the multiplier y_i of the defect
row at a Radau point of weight w_i, the costate there is (Garg et al. 2010)

    costate(t_i) = y_i / w_i,

once the units of the row and of the objective are taken out. `_continuous` then closes the small gaps between
intervals, and to dPhi/dx at the end. Garg et al. use the rule whose points include
the start of an interval, and Kameswaran and Biegler (2008) this one, which includes the end. For a logged
state x, that is the costate of the logarithm, which is x times the costate of x. The end rows' multipliers
are the nu of `model.hamiltonian`, and `multipliers` makes mu of those of the path rows.

Arrays at the points are (intervals, points, states or controls).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from tbopt.checks import Candidate
from tbopt.common.arrays import Array, Mask
from tbopt.direct.nlp.controls import nodal_controls
from tbopt.direct.nlp.layout import Iterate
from tbopt.direct.nlp.mesh import NEAREST_BREAK, Form, Mesh
from tbopt.direct.nlp.multipliers import to_measure
from tbopt.direct.nlp.projection import within_constraints
from tbopt.direct.nlp.transcription import Transcription
from tbopt.model import Model
from tbopt.model.hamiltonian import end_gradient
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.nodes import chebyshev, radau, subdivide

# What never rises above this, in the program's units, is the solver's noise.
_NOISE = 1e-6
# Over a change of its logarithm by this much, a polynomial of this degree follows a state to ten digits.
_FOLDS_IN_A_PIECE, _DEGREE_FOR_FOLDS = 0.5, 6
# That reaches from the largest number there is to the smallest.
_MOST_PIECES = 3_000
# A policy is pulled back where it breaks a limit by a fifth of the tolerance, which leaves room for the
# re-run.
_PARTS_OF_THE_TOLERANCE = 5
# The barrier leaves a free horizon within this share of a bound on which it presses.
_HORIZON_GAP = 1e-8
# A control is put on its bound if that changes its mean by the tolerance over this; a constraint feels that
# at first order. A held value is taken to last `_HELD_SHARE` of the horizon.
_UNFELT, _UNFELT_IF_CONSTRAINED, _HELD_SHARE = 10, 1000, 1 / 30
# Interpolating a constant leaves a relative error below this.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Collocation:
    """A solved program as functions of time.

    Attributes:
        mesh: With its knots where the optimiser left them.
        states: (intervals, points, states) at the collocation points.
        coefficients: (intervals, variables, controls) the controls' variables, in their own units.
        costs: (intervals,) the program's own quadrature of the running cost.
        integrals: (intervals, integrals) the same for the constraints' integrands.
        control_sizes: The largest magnitudes in the program, noise included.
        corners: The times at which a control meets a bound inside an interval.
    """

    mesh: Mesh
    candidate: Candidate
    states: Array
    coefficients: Array
    costs: Array
    integrals: Array
    control_sizes: Array
    corners: Array


def to_collocation(
    model: Model, program: Transcription, iterate: Iterate, tolerance: float, backoff: Array | None = None
) -> Collocation:
    """`backoff` is that with which IPOPT was run."""
    margins = np.zeros(len(model.path)) if backoff is None else backoff[: len(model.path)]
    scales, scheme, variables = program.scales, program.mesh.scheme, iterate.variables
    rows = iterate.row_multipliers / program.objective_factor
    controls = program.control_values(_onto_bounds(model, program, iterate, tolerance)) * scales.controls
    mesh = _moved_mesh(model, program, variables, controls[0, 0])
    (nodes, node_weights), weights, horizon = radau(mesh.degree), mesh.weights, mesh.horizon

    unknowns = variables[program.states] * scales.states[:, None]
    control_sizes = np.abs(controls).max(axis=(0, 1))
    # Noise is 0, or else shows itself on the next mesh, scaled anew.
    unknowns *= (model.initial != 0) | (np.abs(variables[program.states]).max(axis=(0, 1)) > _NOISE)
    may_vanish = (model.controls.lower <= 0) & (model.controls.upper >= 0) & model.controls.movable
    # A decision's last digits may have placed a break or an initial state.
    may_vanish &= ~(model.controls.decided & (model.breaks.moving.any() or model.decided_states.any()))
    controls *= ~may_vanish | (control_sizes > _NOISE * scales.controls)
    states = np.exp(unknowns, where=scheme.logged, out=unknowns.copy())
    slopes = np.where(scheme.logged, states, 1.0)

    integrals = variables[program.integrals] * scales.integrals
    end_multipliers = rows[program.end_rows] / scales.end
    end = end_gradient(
        model, model.at_end(states[-1, -1], controls[0, 0], horizon), integrals, end_multipliers
    )
    of_unknowns = rows[program.defect_rows] / (scales.states[:, None] * node_weights[:, None])
    state_curve, costate_curve = _without_logarithms(
        state_polynomials(mesh, program.initial(model, controls[0, 0]), unknowns),
        _continuous(Piecewise.through(mesh.edges, nodes, of_unknowns), end.costate * slopes[-1, -1]),
        scheme.logged,
    )
    path_rows = np.zeros((*weights.shape, len(model.path)))
    path_rows[:, :, scheme.enforced] = (
        rows[program.path_rows] * program.path_shares / scales.path[scheme.enforced]
    )

    starts = Piecewise.through(mesh.edges, nodes, controls).at_nodes(np.zeros(1))
    values = np.concatenate([starts, controls], axis=1)
    if (nodal := scheme.in_form(model, Form.NODAL)).any():
        multipliers = np.append(np.zeros(len(model.path)), end.prices)
        known = (states, controls, of_unknowns / slopes, multipliers, costate_curve.first)
        values = np.where(nodal, nodal_controls(model, mesh, scales.controls, *known, tolerance), values)
    values = _levelled(model, values) * controls.any(axis=(0, 1))
    curve = Piecewise.through(mesh.edges, np.append(0.0, nodes), values)
    policy, slack = Policy.within(curve, *model.controls.bounds), tolerance / _PARTS_OF_THE_TOLERANCE

    measure = to_measure(model, mesh, path_rows) if scheme.enforced.any() else None
    if measure is not None:
        places, constraints = program.opened
        edges = np.searchsorted(measure.edges, mesh.edges[program.openings[places]])
        measure.atoms[edges, constraints] += rows[program.opening_rows] / scales.path[constraints]
    running, integrands = model.costs(*mesh.points(model, states, controls))
    costs = (running.reshape(weights.shape) * weights).sum(axis=1)
    candidate = Candidate(
        policy=within_constraints(model, mesh, policy, state_curve, scales.controls, slack, margins),
        states=state_curve,
        costates=costate_curve,
        objective=float(costs.sum() + end.terminal),
        path_multipliers=measure,
        end_multipliers=end_multipliers,
        integrals=integrals,
    )
    by_interval = (integrands.reshape(*weights.shape, model.nq) * weights[:, :, None]).sum(axis=1)
    corners = np.setdiff1d(policy.edges, mesh.edges) if nodal.any() else np.zeros(0)
    coefficients = variables[program.controls] * scales.controls
    return Collocation(mesh, candidate, states, coefficients, costs, by_interval, control_sizes, corners)


def state_polynomials(mesh: Mesh, initial: Array, states: Array) -> Piecewise:
    """The continuous curve from `initial` through `states` (intervals, points, states)."""
    starts, nodes = np.vstack([initial, states[:-1, -1]])[:, None], np.append(0.0, radau(mesh.degree)[0])
    return Piecewise.through(mesh.edges, nodes, np.concatenate([starts, states], 1))


def _moved_mesh(model: Model, program: Transcription, variables: Array, decisions: Array) -> Mesh:
    knots = program.knots(model)
    knots[program.mesh.movable] = variables[program.movable] * program.time_unit
    pressed = (bound for bound in model.durations if abs(bound / knots[-1] - 1) <= _HORIZON_GAP)
    knots[-1] = next(pressed, knots[-1])
    if (tied := program.mesh.events >= 0).any() and len(breaks := model.break_times(knots[-1], decisions)):
        # IPOPT leaves such a knot a little way off its break, where the re-run would find a sliver.
        nearest = breaks[np.abs(breaks - knots[tied, None]).argmin(axis=1)]
        knots[tied] = np.where(
            np.abs(nearest - knots[tied]) < NEAREST_BREAK / 3 * knots[-1], nearest, knots[tied]
        )
    return program.mesh.with_knots_at(knots)


def _onto_bounds(model: Model, program: Transcription, iterate: Iterate, tolerance: float) -> Array:
    """The variables, with each control that only the barrier keeps off its bound put on it."""
    chosen = ~program.mesh.scheme.in_form(model, Form.NODAL)
    own = program.controls[:, :, chosen]
    variables, pressures = iterate.variables.copy(), iterate.bound_multipliers[own]
    low, high = (bounds[own] for bounds in program.control_bounds(*model.controls.bounds, 0.0))
    bound = np.where(pressures < 0, low, high)
    slack = np.abs(variables[own] - bound)
    shares = program.mesh.widths[:, None, None] / program.time_unit
    felt = slack * np.where(model.controls.continuous[chosen], shares, _HELD_SHARE)
    unfelt = tolerance / (_UNFELT_IF_CONSTRAINED if model.constrained else _UNFELT)
    pressed = (slack < np.abs(pressures)) & (felt < unfelt)
    variables[own] = np.where(pressed, bound, variables[own])
    return variables


def _levelled(model: Model, values: Array) -> Array:
    """`values`, exactly on a bound in each interval where rounding alone parts them from it."""
    for bound in model.controls.bounds:
        along = (np.abs(values - bound) <= _ROUNDING * np.abs(bound)).all(axis=1, keepdims=True)
        values = np.where(along & np.isfinite(bound), bound, values)
    return values


def _without_logarithms(states: Piecewise, costates: Piecewise, logged: Mask) -> tuple[Piecewise, Piecewise]:
    """The curves of the states themselves and of their costates, on as many more pieces as that takes."""
    if not logged.any():
        return states, costates
    nodes = chebyshev(max(_DEGREE_FOR_FOLDS, states.degree))
    folds = np.ptp(states.at_nodes(nodes)[:, :, logged], axis=1).max(axis=1)
    parts = np.ceil(np.nan_to_num(folds) / _FOLDS_IN_A_PIECE)
    edges = subdivide(states.edges, np.clip(parts, 1, _MOST_PIECES))
    values = states.on(edges, nodes)
    np.exp(values, where=logged, out=values)
    prices = costates.on(edges, nodes) / np.where(logged, values, 1.0)
    return Piecewise.through(edges, nodes, values), Piecewise.through(edges, nodes, prices)


def _continuous(costates: Piecewise, final: Array) -> Piecewise:
    """The costates without their jumps, and one order more accurate.

    Radau's multipliers make polynomials that are very accurate at each interval's start and less so at
    its end. Adding a multiple of one fixed polynomial closes the gap and keeps the other points' slopes.
    """
    nodes = chebyshev(costates.degree + 1)
    values = costates.at_nodes(nodes)
    gaps = np.vstack([values[1:, 0], final]) - values[:, -1]
    closed = values + gaps[:, None] * _closing(len(nodes) - 1)[:, None]
    return Piecewise.through(costates.edges, nodes, closed)


@cache
def _closing(degree: int) -> Array:
    """At Chebyshev nodes, the polynomial from 0 to 1 that is level at all Radau points but the last."""
    slope = np.polynomial.polynomial.polyfromroots(radau(degree)[0][:-1])
    values = np.polynomial.polynomial.polyval(chebyshev(degree), np.polynomial.polynomial.polyint(slope))
    return np.asarray(values / values[-1])
