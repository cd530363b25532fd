"""From functions of time to the program's vectors: the point from which IPOPT starts.

This is the reverse of `collocation`. A defect row's multiplier is the costate times the point's weight, and a
control's bound gets the multiplier that IPOPT's barrier would give it (Wächter and Biegler 2006).
"""

import numpy as np

from tbopt.checks import Candidate
from tbopt.common.arrays import TINY, Array, Mask, finite_or_zero
from tbopt.direct.nlp.layout import Iterate
from tbopt.direct.nlp.mesh import Form
from tbopt.direct.nlp.multipliers import to_rows
from tbopt.direct.nlp.transcription import Transcription
from tbopt.model import Model
from tbopt.model.hamiltonian import Hamiltonian, end_gradient
from tbopt.trajectory import Piecewise
from tbopt.trajectory.nodes import chebyshev, radau

# No control is moved further off its bound than this share of its size.
_FARTHEST_PUSH = 0.03
# Where a guess has no positive value for a compartment, it gets this share of its neighbours'.
_LEAST_SHARE = 1e-15
# In the program's units: a control this near to a bound is on it, and no slack is less than the second.
_ON_A_BOUND, _LEAST_SLACK = 1e-9, 1e-12
# An infinite curvature, as of a root at 0, is replaced by this one.
_LARGEST_CURVATURE = 1e200


def to_iterate(model: Model, program: Transcription, guess: Candidate, barrier: float) -> Iterate:
    """The program's vectors that come nearest to `guess`, kept off the bounds as `barrier` would."""
    mesh, scales, scheme = program.mesh, program.scales, program.mesh.scheme
    times, horizon, shape = mesh.times.ravel(), mesh.horizon, (mesh.intervals, mesh.degree, -1)
    states, controls = (
        guess.states(times, from_left=bool(model.memory.lines)),
        guess.policy(times, from_left=True),
    )
    unknowns = states.copy()
    if scheme.logged.any():
        unknowns[:, scheme.logged] = _logarithm(guess.states, scheme.logged)(times)
        states[:, scheme.logged] = np.exp(unknowns[:, scheme.logged])

    variables = _fitted_controls(model, program, controls.reshape(shape) / scales.controls)
    variables[program.states] = unknowns.reshape(shape) / scales.states[:, None]
    if model.memory.lines:
        sources = model.source_values(*mesh.points(model, states, controls))[0]
        variables[program.delays.sources] = (
            sources.reshape(shape) / scales.states[:, None, model.memory.columns]
        )
    variables[program.integrals] = guess.integrals / scales.integrals
    variables[program.movable] = mesh.knots[mesh.movable] / program.time_unit
    initial = np.nan_to_num(program.initial(model, mesh.decisions), neginf=np.log(TINY))
    variables[program.starts] = (initial / program.initial_units)[model.decided_states]
    rows, of_bounds = np.zeros(program.rows), np.zeros(program.variables)
    if not guess.has_costates:
        return Iterate(variables, rows, of_bounds)

    costates, measure = guess.costates(times, from_left=True), guess.path_measure(model)
    ending = model.at_end(states[-1], controls[-1], horizon)
    of_integrals = end_gradient(model, ending, guess.integrals, guess.end_multipliers).integral_costates
    of_unknowns = (costates * np.where(scheme.logged, states, 1.0)).reshape(shape)
    rows[program.defect_rows] = of_unknowns * scales.states[:, None] * radau(mesh.degree)[1][:, None]
    if scheme.enforced.any():
        of_paths = to_rows(model, mesh, measure) * scales.path
        np.add.at(rows, program.path_rows, of_paths[:, :, scheme.enforced])
    rows[program.integral_rows] = of_integrals * scales.integrals
    rows[program.end_rows] = guess.end_multipliers * scales.end

    multipliers = np.hstack([measure.density(times, from_left=True), np.tile(of_integrals, (len(times), 1))])
    point = mesh.points(model, states, controls)
    if model.memory.lines:
        lines = model.memory.columns
        worth = Hamiltonian.of(model).by_state(*point, costates, multipliers)[1][:, lines]
        worth = (worth + costates[:, lines] / model.memory.delays).reshape(shape)
        rows[program.delays.rows] = -worth * scales.states[:, None, lines] * mesh.weights[:, :, None]
    _, slopes, curvatures = Hamiltonian.of(model).by_control(*point, costates, multipliers)
    slopes = finite_or_zero(slopes) * scales.controls
    curvatures = np.clip(curvatures, 0.0, _LARGEST_CURVATURE) * scales.controls**2
    weights = program.objective_factor * mesh.weights[:, :, None]
    span = slice(int(program.controls.min()), int(program.controls.max()) + 1)
    parabolas = [program.onto_controls(part.reshape(shape) * weights) for part in (slopes, curvatures)]
    parabolas += program.control_bounds(*model.controls.bounds, 0.0)
    rows *= program.objective_factor
    for chain in program.changes:
        values, *along = (part[chain.columns] for part in (variables, *parabolas))
        rows[chain.rows], pull = chain.multipliers(model, values, mesh.knots, *along)
        parabolas[0][chain.columns] += pull
    slopes, curvatures, low, high = (part[span] for part in parabolas)
    decisions = variables[program.decisions]
    variables[span], of_bounds[span] = _centred(variables[span], slopes, curvatures, low, high, barrier)
    # H alone does not tell the slope by a decision, and the knots were placed for these values.
    variables[program.decisions] = decisions
    return Iterate(variables, rows, of_bounds)


def _logarithm(curve: Piecewise, columns: Mask) -> Piecewise:
    """The logarithms of some columns. Between its nodes, a polynomial for a fast decay can be negative."""
    nodes = chebyshev(max(curve.degree, 1))
    values = curve.at_nodes(nodes)[:, :, columns]
    least = _LEAST_SHARE * np.abs(values).max(axis=1, keepdims=True) + TINY
    return Piecewise.through(curve.edges, nodes, np.log(np.maximum(values, least)))


def _fitted_controls(model: Model, program: Transcription, values: Array) -> Array:
    """Variables that are 0 but for the controls, which take `values` at the points as nearly as they can."""
    weights = np.broadcast_to(program.mesh.weights[:, :, None], values.shape)
    variables = program.onto_controls(values * weights) / (program.onto_controls(weights) + TINY)
    for j in np.flatnonzero(program.mesh.scheme.in_form(model, Form.BERNSTEIN)):
        variables[program.controls[:, :, j]] = values[:, :, j] @ np.linalg.inv(program.bases[j]).T
    return variables


def _centred(
    values: Array, slopes: Array, curvatures: Array, low: Array, high: Array, barrier: float
) -> tuple[Array, Array]:
    """Controls and their bounds' multipliers as a small barrier would place them.

    Started exactly on a bound, IPOPT needs many short steps for each control that has to leave it. The
    slack s to the nearer bound solves (push + curvature*s)*s = barrier.
    """
    side = np.where(high - values < values - low, -1.0, 1.0)
    bound = np.where(side > 0, low, high)
    room = np.maximum(side * (values - bound), 0.0)
    # Only a control that is on its bound keeps its slope; elsewhere that is the mesh's error.
    push = np.where(room < _ON_A_BOUND, np.maximum(side * slopes, 0.0), 0.0) - curvatures * room
    root = np.sqrt(push**2 + 4 * curvatures * barrier)
    slack = np.where(push > 0, 2 * barrier / (root + push), (root - push) / (2 * curvatures))
    slack = np.where(np.isfinite(slack), np.minimum(slack, room + _FARTHEST_PUSH), room)
    usable = np.isfinite(bound) & (low < high)
    of_bounds = -side * barrier / np.maximum(slack, _LEAST_SLACK)
    centred = np.where(usable, bound + side * slack, np.clip(values, low, high))
    return centred, np.where(usable & (slack > 0), of_bounds, 0.0)
