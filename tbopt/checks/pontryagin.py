"""The Pontryagin residual: how far a candidate is from the necessary conditions, as a share of its objective.

With the Hamiltonian H and the endpoint Lagrangian Phi of `model.hamiltonian`, an optimum satisfies

    (1) d costate/dt = -dH/dx, with jumps at mu's point masses and at `instants`, and costate(T) = dPhi/dx
    (2) u(t) minimises H over the bounds, and the objective has no slope by a decision (see `decisions`)
    (3) mu >= 0 and mu . path excess = 0, and the same for nu and the end excess
    (4) if the horizon is free, the derivative of the Lagrangian by it is 0

These follow Hartl, Sethi and Vickson (1995), with two differences. Our mu serves for constraints with and
without controls alike. And our H includes mu . excess, as their Lagrangian does, so (2) asks a little more
than their minimum over the feasible controls; `improvement` allows for that where it tries far values.

The check does not trust a method's costates, but corrects them towards (1) (`costates`): once, or four times
where their error counts at first order. What is left of the others is turned into lost objective J:

    residual = (2 * gains + integral of |mu . excess|) / |J|  +  (10 * dJ/dlog(T) / |J|)^2  +  w^2

The gains are the defects in (2), and w is the sum of each negative multiplier times its constraint's scale,
over |J|. For a convex problem the first term estimates the duality gap, which bounds the distance to the
optimum. The last two terms, and the factors, are our own rules. `verdict` adds |nu . end excess|.

Everything is taken at Gauss nodes, which no method has used, in pieces on which the candidate is smooth.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tbopt.checks.candidate import Candidate
from tbopt.checks.costates import adjoint_defects, costate_correction
from tbopt.checks.decisions import Atoms, Sides, decision_gains, stretch_at_breaks
from tbopt.checks.delays import delayed_values, with_advanced_terms, with_shifted_edges
from tbopt.checks.improvement import GAIN_MARGIN, Quadrature, improvement, with_best_multipliers
from tbopt.checks.instants import InstantSlopes, slopes_along
from tbopt.checks.scales import end_values, objective_scale, path_values
from tbopt.common.arrays import TINY, Array, midpoints
from tbopt.model import Model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.trajectory import Measure, Piecewise
from tbopt.trajectory.nodes import gauss, merge, spread

# CasADi tabulates no Gauss rule with more nodes.
MOST_NODES = 9
# Each correction of the costates gains an order, and the quadrature has about this many to give.
_MOST_CORRECTIONS = 4
# A slope s by log(T) loses s^2 / (2 * curvature). This factor allows for a relative curvature down to 1/200.
_HORIZON_MARGIN = 10
# A free horizon within this share of a bound lies on it.
_ON_A_BOUND = 1e-9
# No state's size is raised above this share of the largest state's peak.
_SMALL_STATE = 1e-2


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residual's parts, and what mesh refinement needs to say where they arise.

    Unless stated, arrays are (pieces, nodes) or (pieces, nodes, columns), in the pieces between `edges`.

    Attributes:
        costates: The corrected ones.
        integral_costates: (integrals,) dPhi/dq.
        state_defects: The dynamics less the slope of the candidate's states.
        costate_defects: (pieces, states) what the method's own costates miss of (1).
        stiffness: The rate at which each state decays by itself.
        gain, steps: The defect in (2) times each node's weight, and the change of the controls that ends it.
        curvatures: (controls,) the integrals of the second derivative of H by each.
        decision_gain, decision_steps: The same for the decisions, as one number and as (controls,).
        slackness: The defect in (3) times each node's weight.
        stretch: dJ/dlog(T), unless the horizon is fixed or presses on a bound.
        wrong_sign: w.
        change_prices: (controls, 2) the gain from each unit more of a `max_change`, for a fall and a rise.
    """

    points: Quadrature
    edges: Array
    weights: Array
    states: Array
    controls: Array
    costates: Array
    running: Array
    integrands: Array
    integral_costates: Array
    state_defects: Array
    costate_defects: Array
    stiffness: Array
    gain: Array
    steps: Array
    curvatures: Array
    decision_gain: float
    decision_steps: Array
    slackness: Array
    stretch: float
    wrong_sign: float
    change_prices: Array
    objective_scale: float

    @property
    def suboptimality(self) -> float:
        """The residual: the estimated relative distance of the objective from the optimum."""
        lost = GAIN_MARGIN * (self.gain.sum() + self.decision_gain) + self.slackness.sum()
        # Python's own powers raise an error where they overflow.
        squared_slopes = np.square([_HORIZON_MARGIN * self.stretch / self.objective_scale, self.wrong_sign])
        return float(lost / self.objective_scale + squared_slopes.sum())

    @cached_property
    def integral_sizes(self) -> Array:
        """The integrals of the magnitudes of the constraints' integrands."""
        return np.asarray(np.einsum("kn,knq->q", self.weights, np.abs(self.integrands)))

    @cached_property
    def felt_sizes(self) -> Array:
        """For each state, the change that its costate values at the whole objective."""
        costates = np.nan_to_num(np.abs(self.costates)).max(axis=(0, 1))
        return np.asarray(self.objective_scale / (costates + TINY))

    @cached_property
    def state_sizes(self) -> Array:
        """Each state's peak. One that stays near 0 and matters little is measured against the others."""
        peaks = np.abs(self.states).max(axis=(0, 1))
        return np.asarray(np.maximum(peaks, np.minimum(self.felt_sizes, _SMALL_STATE * peaks.max())) + TINY)


def residuals(model: Model, candidate: Candidate) -> Residuals:
    """Measure how far a candidate is from the conditions (1) to (4)."""
    hamiltonian, mu, end = Hamiltonian.of(model), candidate.path_measure(model), candidate.end_gradient(model)
    edges = merge(merge(candidate.policy.edges, candidate.states.edges), mu.edges)
    edges = merge(edges, model.break_times(candidate.policy.horizon, candidate.policy.decisions))
    edges = with_shifted_edges(model, edges) if model.memory.lines else edges
    nodes, node_weights = gauss(min(candidate.states.degree + 1, MOST_NODES))
    weights = np.diff(edges)[:, None] * node_weights

    def by_piece(values: Array) -> Array:
        return values.reshape(*weights.shape, -1)

    def flat(values: Array) -> Array:
        return values.reshape(weights.size, -1)

    states, state_slopes = candidate.states.with_slopes(edges, nodes)
    controls, costates = candidate.policy.on(edges, nodes), candidate.costates.on(edges, nodes)
    times, lines = spread(edges, nodes).ravel(), model.memory.columns
    if model.memory.lines:
        states[:, :, lines] = delayed_values(model, candidate, edges, nodes)
    point = model.at(times, flat(states), flat(controls), candidate.policy.horizon, within=times)
    of_integrals = np.tile(end.integral_costates, (weights.size, 1))
    multipliers = np.hstack([flat(mu.density.on(edges, nodes)), of_integrals])
    terms, by_state, jacobian = hamiltonian.by_state(*point, costates, multipliers)
    columns = np.cumsum([1, model.nx, len(model.path)])
    running, rates, excess, integrands = np.split(by_piece(terms), columns, axis=2)

    # (1) The costates.
    instants = slopes_along(model, candidate).weighted(model, end.integral_costates)
    atoms = _atoms(model, candidate, mu, edges, instants)
    jumps = np.vstack([atoms.jumps[:-1], atoms.jumps[-1] + end.costate])

    def advanced(costates: Array) -> Array:
        """The same costates, with those of the delay lines made to follow from the others."""
        if not model.memory.lines:
            return costates
        by_state = by_piece(hamiltonian.by_state(*point, costates, multipliers)[1])
        return with_advanced_terms(model, edges, nodes, costates, by_state)

    if model.memory.lines:
        costates, state_slopes[:, :, lines] = advanced(costates), rates[:, :, lines]
        by_state = hamiltonian.by_state(*point, costates, multipliers)[1]
    costate_defects = adjoint_defects(candidate.costates, edges, weights, by_piece(by_state), jumps)
    costate_defects[:, lines] = 0.0
    # Where a control is linear or a limit has a multiplier, the costates' error counts at first order.
    first_order = hamiltonian.linear.any() or model.controls.decided.any() or bool(model.controls.changes)
    first_order |= candidate.path_multipliers is not None or not candidate.has_costates
    for corrections in range(_MOST_CORRECTIONS if first_order or model.memory.lines else 1):
        if corrections:
            by_state = hamiltonian.by_state(*point, costates, multipliers)[1]
        correction = costate_correction(model, edges, states, costates, by_piece(by_state), jumps, jacobian)
        costates = advanced(costates + correction)

    # (2) The minimum condition.
    pulls = instants.pulls(model, times, weights.ravel(), candidate.policy.horizon)
    points = uncorrected = Quadrature(point, weights.ravel(), flat(costates), multipliers, pulls)
    if model.path.on_controls_alone.any():
        points = with_best_multipliers(model, uncorrected, flat(excess))
    gain, steps, curvatures, links = improvement(model, points)
    corrected = Piecewise.through(edges, nodes, costates)
    sides = Sides(model, candidate, corrected, end.integral_costates, instants)
    decision_gain, decision_steps = decision_gains(sides, points, end, atoms)
    if model.peaks.numel() or model.draw_objectives.numel() or model.problem._orders:
        # No condition here covers a peak, a worst case or a fractional order, so only a rewrite can pass.
        decision_gain = np.inf

    # (3) Complementary slackness, and the multipliers' sign.
    scale = objective_scale(model, point, points.weights, running.ravel(), candidate, end.terminal)
    slackness = np.abs(by_piece(points.multipliers)[:, :, : len(model.path)] * excess).sum(axis=2) * weights
    slackness[:, -1] += atoms.slackness
    slackness += links.slackness.reshape(weights.shape)
    limits = path_values(model, point).scale * ~model.path.equal
    wrong_sign = float(np.maximum(-mu.masses, 0.0).sum(axis=0) @ limits / scale)
    if (negative := np.maximum(-candidate.end_multipliers, 0.0) * ~model.end.equal).any():
        sizes = np.append(np.abs(states).max(axis=(0, 1)), np.abs(candidate.integrals))
        end_scales = end_values(model, candidate.ending(model), candidate.integrals, sizes).scale
        wrong_sign += negative @ end_scales / scale

    rows, columns = hamiltonian.by_state.pattern(2)
    stiffness = np.zeros(point.x.shape)
    stiffness[:, rows[rows == columns]] = np.maximum(-jacobian[:, rows == columns], 0.0)
    return Residuals(
        points=points,
        edges=edges,
        weights=weights,
        states=states,
        controls=controls,
        costates=costates,
        running=running[:, :, 0],
        integrands=integrands,
        integral_costates=end.integral_costates,
        state_defects=rates - state_slopes,
        costate_defects=costate_defects,
        stiffness=by_piece(stiffness),
        gain=gain.reshape(weights.shape),
        steps=by_piece(steps),
        curvatures=points.weights @ curvatures,
        decision_gain=decision_gain,
        decision_steps=decision_steps,
        slackness=slackness,
        stretch=_horizon_slope(sides, uncorrected, end.by_horizon, atoms.stretch + links.stretch),
        wrong_sign=wrong_sign,
        change_prices=links.prices,
        objective_scale=scale,
    )


def _horizon_slope(sides: Sides, at: Quadrature, of_end: float, of_limits: float) -> float:
    """Evaluate dJ/dlog(T) for (4), or 0 where the horizon cannot move downhill. `of_end` is dPhi/dT."""
    model = sides.model
    if model.duration is not None:
        return 0.0
    horizon, (shortest, longest) = at.point.T, model.durations
    rates = Hamiltonian.of(model).by_stretch(*at.arguments())[0]
    slope = float(at.weights @ rates[:, 0] + horizon * of_end + of_limits)
    if model.breaks and not np.isnan(slope):
        shrinking, growing = slope + np.array(stretch_at_breaks(sides))
        slope = shrinking if shrinking > 0 else min(growing, 0.0)
    blocked = horizon <= shortest * (1 + _ON_A_BOUND) if slope > 0 else horizon >= longest * (1 - _ON_A_BOUND)
    return 0.0 if blocked and not np.isnan(slope) else slope


def _atoms(model: Model, candidate: Candidate, mu: Measure, edges: Array, instants: InstantSlopes) -> Atoms:
    present = mu.atoms.any(axis=1)
    times, masses = mu.edges[present], mu.atoms[present]
    # Row 0 is for t = 0, and the others for the ends of the pieces.
    jumps, slackness = np.zeros((len(edges), model.nx)), np.zeros(len(edges))
    np.add.at(jumps, np.searchsorted(midpoints(edges), instants.times), instants.by_state)
    by_control, by_time = instants.by_control.sum(axis=0), np.zeros(len(times))
    stretch = float(edges[-1] * instants.by_horizon.sum())
    from_left = (True, False) if model.breaks else (True,)
    sides = [candidate.at(model, times, from_left=side) for side in from_left if len(times)]
    # Where a limit jumps, a mass belongs to its tighter side.
    tighter = np.argmax([model.path.excesses(*side)[0] for side in sides], axis=0) if len(sides) > 1 else 0
    rows = np.searchsorted(midpoints(edges), times)
    for number, point in enumerate(sides):
        on_this_side = masses * (tighter == number)
        excess, by_state, of_controls, of_time, by_stretch = Hamiltonian.of(model).by_atom(
            *point, on_this_side
        )
        np.add.at(jumps, rows, by_state)
        np.add.at(slackness, np.maximum(rows, 1), np.abs(on_this_side * excess).sum(axis=1))
        by_control, by_time = by_control + of_controls.sum(axis=0), by_time + of_time[:, 0]
        stretch += float(by_stretch.sum())
    return Atoms(jumps[1:], jumps[0], slackness[1:], by_control, stretch, times, by_time)
