"""From a solved program to functions of time, with the costates read from its multipliers.

The program's optimality conditions are a discrete form of Pontryagin's. With the multiplier y_i of the defect
row at a Radau point of weight w_i, the costate there is (Garg et al. 2010)

    costate(t_i) = y_i / w_i,

once the units of the row and of the objective are taken out. `_continuous` then closes the small gaps between
intervals, and to dPhi/dx at the end. Garg et al. use the rule whose points include the start of an interval,
and Kameswaran and Biegler (2008) this one, which includes the end. For a logged state x, that is the costate
of the logarithm, which is x times the costate of x. The end rows' multipliers are the nu of
`model.hamiltonian`, and `multipliers` makes mu of those of the path rows.

Arrays at the points are (intervals, points, states or controls).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from tbopt.checks import Candidate
from tbopt.common.arrays import Array, Mask
from tbopt.direct.nlp.controls import nodal_controls, within_constraints
from tbopt.direct.nlp.instant_rows import costate_jumps
from tbopt.direct.nlp.layout import Iterate
from tbopt.direct.nlp.mesh import NEAREST_BREAK, Form, Mesh
from tbopt.direct.nlp.multipliers import to_measure
from tbopt.direct.nlp.transcription import Transcription
from tbopt.model import Model
from tbopt.model.hamiltonian import end_gradient
from tbopt.trajectory import Measure, Piecewise, Policy
from tbopt.trajectory.nodes import chebyshev, radau, subdivide

# What never rises above this, in the program's units, is the solver's noise.
_SOLVER_NOISE = 1e-6
# Over a change of its logarithm by this much, a polynomial of this degree follows a state to ten digits.
_FOLDS_IN_A_PIECE, _DEGREE_FOR_FOLDS = 0.5, 6
# That reaches from the largest number there is to the smallest.
_MOST_PIECES = 3_000
# A policy is projected where it breaks a limit by a fifth of the tolerance, which leaves room for the re-run.
_PARTS_OF_THE_TOLERANCE = 5
# The barrier leaves a free horizon within this share of a bound on which it presses.
_HORIZON_GAP = 1e-8
# A control is put on its bound if that changes its mean by the tolerance over this; a constraint feels that
# at first order. A held value is taken to last `_HELD_SHARE` of the horizon.
_BOUND_MARGIN, _CONSTRAINED_BOUND_MARGIN, _HELD_SHARE = 10, 1000, 1 / 30
# Interpolating a constant leaves a relative error below this.
_INTERPOLATION_ERROR = 1e-14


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
    """Read the policy, states, costates and multipliers off `iterate`, which IPOPT found with `backoff`."""
    margins = np.zeros(len(model.path)) if backoff is None else backoff[: len(model.path)]
    scales, scheme, variables = program.scales, program.mesh.scheme, iterate.variables
    rows = iterate.row_multipliers / program.objective_factor
    settled = _onto_bounds(model, program, iterate, tolerance)
    mesh = _moved_mesh(model, program, variables, settled[program.controls[0, 0]] * scales.controls)
    for chain in program.changes:
        settled[chain.columns] = chain.mended(model, settled[chain.columns], mesh.knots)
    controls = program.control_values(settled) * scales.controls
    (nodes, node_weights), weights, horizon = radau(mesh.degree), mesh.weights, mesh.horizon

    unknowns = variables[program.states] * scales.states[:, None]
    control_sizes = np.abs(controls).max(axis=(0, 1))
    # Noise is 0, or else shows itself on the next mesh, scaled anew.
    unknowns *= (model.initial != 0) | (np.abs(variables[program.states]).max(axis=(0, 1)) > _SOLVER_NOISE)
    may_vanish = (model.controls.lower <= 0) & (model.controls.upper >= 0) & model.controls.movable
    may_vanish &= ~model.controls.limited | (model.controls.baseline == 0)
    # A decision's last digits may have placed a break or an initial state.
    may_vanish &= ~(model.controls.decided & (model.breaks.moving.any() or model.decided_states.any()))
    controls *= ~may_vanish | (control_sizes > _SOLVER_NOISE * scales.controls)
    states = np.exp(unknowns, where=scheme.logged, out=unknowns.copy())
    slopes = np.where(scheme.logged, states, 1.0)

    integrals = variables[program.integrals] * scales.integrals
    end_multipliers = rows[program.end_rows] / scales.end
    ending = model.at_end(states[-1, -1], controls[0, 0], horizon)
    end = end_gradient(model, ending, integrals, end_multipliers)
    of_unknowns = rows[program.defect_rows] / (scales.states[:, None] * node_weights[:, None])
    jumps = costate_jumps(model, mesh, states, controls, end) * slopes[:, -1]
    curves = (
        state_polynomials(mesh, program.initial(model, controls[0, 0]), unknowns),
        _continuous(Piecewise.through(mesh.edges, nodes, of_unknowns), jumps),
    )
    # A delay line and its costate may jump at any edge, and are the polynomials through the points alone.
    for curve, values in zip(curves, (unknowns, of_unknowns), strict=True) if model.memory.lines else ():
        lines = model.memory.columns
        curve.coefficients[:, :-1, lines] = Piecewise.through(
            mesh.edges, nodes, values[:, :, lines]
        ).coefficients
        curve.coefficients[:, -1, lines] = 0.0
    state_curve, costate_curve = _without_logarithms(*curves, scheme.logged)

    starts = Piecewise.through(mesh.edges, nodes, controls).at_nodes(np.zeros(1))
    values = np.concatenate([starts, controls], axis=1)
    if (nodal := scheme.in_form(model, Form.NODAL)).any():
        multipliers = np.append(np.zeros(len(model.path)), end.integral_costates)
        at_points = (states, controls, of_unknowns / slopes, multipliers, costate_curve.first)
        values = np.where(nodal, nodal_controls(model, mesh, scales.controls, *at_points, tolerance), values)
    values = _levelled(model, values) * controls.any(axis=(0, 1))
    curve = Piecewise.through(mesh.edges, np.append(0.0, nodes), values)
    policy, slack = Policy.within(curve, *model.controls.bounds), tolerance / _PARTS_OF_THE_TOLERANCE

    measure = _path_measure(model, program, mesh, rows) if scheme.enforced.any() else None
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


def _path_measure(model: Model, program: Transcription, mesh: Mesh, rows: Array) -> Measure:
    """The multipliers of the constraints at all times, from those of the `rows`."""
    enforced, units = mesh.scheme.enforced, program.scales.path
    path_rows = np.zeros((mesh.intervals, mesh.degree, len(model.path)))
    path_rows[:, :, enforced] = rows[program.path_rows] * program.path_shares / units[enforced]
    measure, (places, constraints) = to_measure(model, mesh, path_rows), program.opened
    edges = np.searchsorted(measure.edges, mesh.edges[program.openings[places]])
    measure.atoms[edges, constraints] += rows[program.opening_rows] / units[constraints]
    return measure


def _moved_mesh(model: Model, program: Transcription, variables: Array, decisions: Array) -> Mesh:
    """The mesh with its knots where the optimiser has put them."""
    knots = program.knots(model)
    knots[program.mesh.movable] = variables[program.movable] * program.time_unit
    pressed = (bound for bound in model.durations if abs(bound / knots[-1] - 1) <= _HORIZON_GAP)
    knots[-1] = next(pressed, knots[-1])
    roots = program.mesh.events >= 0
    if roots.any() and len(breaks := model.break_times(knots[-1], decisions)):
        # IPOPT leaves such a knot a little way off its break, where the re-run would find a sliver.
        nearest = breaks[np.abs(breaks - knots[roots, None]).argmin(axis=1)]
        close = np.abs(nearest - knots[roots]) < NEAREST_BREAK / 3 * knots[-1]
        knots[roots] = np.where(close, nearest, knots[roots])
    return program.mesh.with_knots_at(knots)


def _onto_bounds(model: Model, program: Transcription, iterate: Iterate, tolerance: float) -> Array:
    """The variables, with each control that only the barrier keeps off its bound put on it."""
    not_nodal = ~program.mesh.scheme.in_form(model, Form.NODAL)
    columns = program.controls[:, :, not_nodal]
    variables, multipliers = iterate.variables.copy(), iterate.bound_multipliers[columns]
    low, high = (bounds[columns] for bounds in program.control_bounds(*model.controls.bounds, 0.0))
    bound = np.where(multipliers < 0, low, high)
    slack = np.abs(variables[columns] - bound)
    shares = program.mesh.widths[:, None, None] / program.time_unit
    mean_change = slack * np.where(model.controls.continuous[not_nodal], shares, _HELD_SHARE)
    allowed = tolerance / (_CONSTRAINED_BOUND_MARGIN if model.constrained else _BOUND_MARGIN)
    active = (slack < np.abs(multipliers)) & (mean_change < allowed)
    variables[columns] = np.where(active, bound, variables[columns])
    return variables


def _levelled(model: Model, values: Array) -> Array:
    """`values`, exactly on a bound in each interval where rounding alone parts them from it."""
    for bound in model.controls.bounds:
        along = (np.abs(values - bound) <= _INTERPOLATION_ERROR * np.abs(bound)).all(axis=1, keepdims=True)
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
    adjoints = costates.on(edges, nodes) / np.where(logged, values, 1.0)
    return Piecewise.through(edges, nodes, values), Piecewise.through(edges, nodes, adjoints)


def _continuous(costates: Piecewise, jumps: Array) -> Piecewise:
    """The costates with no jumps but the true `jumps` at the intervals' ends, and one order more accurate.

    Radau's multipliers make polynomials that are very accurate at each interval's start and less so at
    its end. Adding a multiple of one fixed polynomial closes the gap and keeps the other points' slopes.
    """
    nodes = chebyshev(costates.degree + 1)
    values = costates.at_nodes(nodes)
    gaps = np.vstack([values[1:, 0], np.zeros(jumps.shape[1])]) + jumps - values[:, -1]
    closed = values + gaps[:, None] * _closing(len(nodes) - 1)[:, None]
    return Piecewise.through(costates.edges, nodes, closed)


@cache
def _closing(degree: int) -> Array:
    """At Chebyshev nodes, the polynomial from 0 to 1 that is level at all Radau points but the last."""
    slope = np.polynomial.polynomial.polyfromroots(radau(degree)[0][:-1])
    values = np.polynomial.polynomial.polyval(chebyshev(degree), np.polynomial.polynomial.polyint(slope))
    return np.asarray(values / values[-1])
