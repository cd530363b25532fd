"""Radau collocation: the control problem on one mesh as a scaled nonlinear program.

In an interval of length h, the states are the polynomial through their values X_0 at its start and X_1 to
X_d at its Radau points, the last of which is its end. The controls there are U_1 to U_d. On the unit
interval, the points have the weights w_i, and the matrix D differentiates that polynomial (Garg et al. 2010).
With the dynamics f, the integrals q and the constraints' excesses of `model.model`, the program is

    minimise    sum over intervals of h * sum_i w_i * running(X_i, U_i)  +  terminal(X at T, q)
    subject to  h * f(X_i, U_i) - sum_j D_ij * X_j = 0      the defect rows
                Bernstein coefficients of the excess <= 0   the path rows (see `trajectory.nodes`), or = 0
                quadrature of each integrand - q = 0        the integral rows
                end excess(X at T, q) <= 0                  the end rows, or = 0

Where all is smooth, the states at the intervals' ends have an error of order h^(2d - 1). Kameswaran and
Biegler (2008) give the rates at which the optimum converges. These parts come in where they apply:

    logarithms      a state of `Scheme.logged` enters through its logarithm (see `pointwise`)
    damping         a small cost against chattering (see `scaling`)
    exhaustion      bounds on states whose rates saturate (see `adaptation.exhaustion`)
    stretch rows    movable knots keep their order
    opening rows    excess <= 0 just after a break, and at t = 0 (see `layout`)
    change rows     each control keeps its max_change (see `change_rows`)
    delay rows      each delay line repeats its source (see `delay_rows`)
    start rows      X at 0 = start(decisions)
    instant rows    an `at` takes the place of a quadrature (see `instant_rows`)
    sign rows       each moving step keeps its sign over each stretch between knots, and is 0 at its own knot

The last rows let a step move with a decision exactly: its knot moves, and its modes stay as they are.
"""

import numpy as np

from tbopt.common.arrays import Array, Indices
from tbopt.direct.nlp.assembly import Block, Entries, assemble
from tbopt.direct.nlp.decision_rows import sign_block, sign_bounds, start_block, start_sizes
from tbopt.direct.nlp.instant_rows import instant_block
from tbopt.direct.nlp.layout import Layout, Numbering
from tbopt.direct.nlp.mesh import NEAREST_BREAK, Mesh
from tbopt.direct.nlp.pointwise import at_collocation_point, at_end, square
from tbopt.direct.nlp.scaling import Scales
from tbopt.model.model import Model
from tbopt.trajectory.nodes import bernstein_coefficients, differentiation, radau

# The objective's scaled size. Shared among some hundred points, it gives each a gradient of order one,
# so that IPOPT's last barrier term stays far below what a weakly weighted control is worth.
OBJECTIVE_SIZE = 1e3
# The stretch between two knots may shrink to this share of its length in one solve.
_SHORTEST_STRETCH = 1e-4
# What is left of the objective when the violation is minimised, so that the policy is still determined.
_OBJECTIVE_BESIDE_VIOLATION = 1e-7
# However fine the mesh, a violation at one point counts as if it lasted this share of the horizon.
_BRIEFEST_VIOLATION = 1e-4
# A free horizon stays above this share of its first guess, since intervals of no length have no solution.
_SHORTEST_HORIZON = 1e-9


class Transcription(Layout):
    """The program's functions and bounds. One transcription serves any values of its constants.

    An `elastic` one lets each constraint be broken, and minimises by how much.
    """

    def __init__(self, model: Model, mesh: Mesh, scales: Scales, *, elastic: bool = False) -> None:
        super().__init__(model, mesh, scales, elastic=elastic)
        self.objective_factor = OBJECTIVE_SIZE / scales.objective
        self.objective_factor *= _OBJECTIVE_BESIDE_VIOLATION if elastic else 1.0
        blocks = [self._point_block(model)]
        if len(model.end) or model.has_terminal:
            blocks.append(self._end_block(model))
        if scales.damping.any():
            blocks.append(self._damping_block(model))
        blocks += [start_block(model, self)] if len(self.starts) else []
        blocks += [instant_block(model, self)] if len(model.instants.steering) else []
        blocks += [sign_block(model, self)] if self.sign_rows.size else []
        self.functions = assemble(
            blocks,
            self._linear_terms(model),
            variables=self.variables,
            constants=self.columns - self.variables,
            parameters=len(model.parameters),
            rows=self.rows,
        )

    def control_bounds(self, lower: Array, upper: Array, unset: float) -> tuple[Array, Array]:
        """The variables' bounds where the controls have these; the others get `-unset` and `unset`."""
        low, high = np.full(self.variables, -unset), np.full(self.variables, unset)
        active = 0.0 if self.mesh.active_bounds is None else self.mesh.active_bounds[:, None]
        low[self.controls] = np.where(active > 0, upper, lower) / self.scales.controls
        high[self.controls] = np.where(active < 0, lower, upper) / self.scales.controls
        return low, high

    def bounds(self, model: Model) -> tuple[Array, Array, Array, Array]:
        """The lower and upper bounds of the variables, then of the rows."""
        low, high = self.control_bounds(*model.controls.bounds, np.inf)
        low[self.breaches] = 0.0
        if saturation := self.mesh.scheme.saturation:
            mesh, units = self.mesh, self.scales.states
            low[self.states] = np.where(mesh.scheme.logged, -np.inf, -saturation.poles / 2 / units[:, None])
            before = np.searchsorted(mesh.edges, mesh.knots[mesh.event_states >= 0]) - 1
            states = mesh.event_states[mesh.event_states >= 0]
            fixed = self.states[before, -1, states]
            low[fixed] = high[fixed] = saturation.corners[states] / units[before, states]
        if model.duration is None:
            shortest, longest = np.array(model.durations) / self.time_unit
            # The modes hold only until the next break.
            breaks = model.break_times(model.durations[1]) / self.time_unit
            later = breaks[breaks > self.mesh.knots[-2] / self.time_unit + NEAREST_BREAK]
            longest = later.min(initial=longest)
            low[self.movable[-1]], high[self.movable[-1]] = max(shortest, _SHORTEST_HORIZON), longest
        row_low, row_high = np.zeros(self.rows), np.zeros(self.rows)
        row_low[self.path_rows] = np.where(model.path.equal[self.mesh.scheme.enforced], 0.0, -np.inf)
        if model.path.in_time:
            row_high[self.path_rows] = self._hull_overestimate(model)
        row_low[self.end_rows] = np.where(model.end.equal, 0.0, -np.inf)
        row_low[self.stretch_rows], row_high[self.stretch_rows] = _SHORTEST_STRETCH, np.inf
        if model.breaks:
            spans = np.diff(self.mesh.knots)[self.stretches]
            at_a_break = ~np.isin(self.mesh.knots, self.mesh.switches)
            both = at_a_break[self.stretches] & at_a_break[self.stretches + 1]
            row_low[self.stretch_rows[both]] = NEAREST_BREAK * self.time_unit / spans[both]
        row_low[self.opening_rows] = -np.inf
        row_low[self.sign_rows], row_high[self.sign_rows] = sign_bounds(model, self)
        for chain in self.changes:
            row_low[chain.rows], row_high[chain.rows] = chain.bounds(model)
        if model.memory.lines:
            low[self.movable] = high[self.movable] = self.mesh.knots[self.mesh.movable] / self.time_unit
            row_low[self.delays.rows] = row_high[self.delays.rows] = self.delays.past(model, self)
        return low, high, row_low, row_high

    def _hull_overestimate(self, model: Model) -> Array:
        """By how much each path row overstates what its inequality owes to time alone.

        A supply that touches 0 has Bernstein coefficients below 0, which not even doing nothing would keep.
        """
        mesh, horizon = self.mesh, model.duration or self.time_unit
        times = np.column_stack([mesh.edges[:-1], mesh.times]) * (horizon / self.time_unit)
        controls = np.where(model.controls.decided, mesh.decisions, model.controls.rest)
        within = np.repeat(times.mean(axis=1), times.shape[1])
        at_rest = model.at(times.ravel(), model.initial, controls, horizon, within)
        excess = model.path.excesses(*at_rest)[0].reshape(*times.shape, -1) / self.scales.path
        coefficients = np.einsum("rpc,kpc->krc", _hulls(model, mesh.degree), excess)
        beyond = coefficients - excess.max(axis=1, keepdims=True)
        return np.asarray((np.fmax(beyond, 0.0) * ~model.path.equal)[:, :, mesh.scheme.enforced])

    def _point_block(self, model: Model) -> Block:
        """The model at each collocation point, and then at the start of each interval that opens."""
        mesh, scales, enforced = self.mesh, self.scales, self.mesh.scheme.enforced
        function = at_collocation_point(model, mesh.scheme.logged, bool(mesh.movable.any()))
        points = mesh.intervals * mesh.degree
        count, parts = points + len(self.openings), np.cumsum([model.nx, model.nq, len(model.path)])
        outputs = np.split(Numbering().take(count, function.outputs), parts, axis=1)
        shape = mesh.intervals, mesh.degree, -1
        slopes, integrands, excess, cost = (part[:points].reshape(shape) for part in outputs)
        at_starts, at_openings = np.roll(excess[:, -1], 1, axis=0), outputs[2][points:]
        at_starts[self.openings] = at_openings
        excess = np.concatenate([at_starts[:, None], excess], axis=1)[:, None, :, enforced]

        scatter, weights = Entries(), radau(mesh.degree)[1][:, None]
        scatter.add(self.defect_rows, slopes, 1 / scales.states[:, None])
        # Leaving out the points outside its window keeps an integral's row short.
        (windows,) = model.windows(self.modes[np.searchsorted(mesh.knots, mesh.middles) - 1], mesh.middles)
        scatter.add(self.integral_rows, integrands, weights / scales.integrals * (windows != 0)[:, None])
        hulls = (_hulls(model, mesh.degree) / scales.path)[:, :, enforced]
        scatter.add(self.path_rows[:, :, None], excess, hulls * self.path_shares[:, :, None])
        scatter.add(self.opening_rows, at_openings[self.opened], 1 / scales.path[self.opened[1]])
        scatter.add(self.rows, cost, weights * self.objective_factor)
        gather, places = Entries(), Numbering().take(count, function.inputs)
        self._point_inputs(model, places[:points].reshape(shape), gather)
        self._opening_inputs(model, places[points:], gather)
        return Block(function, count, gather, scatter)

    def _point_inputs(self, model: Model, inputs: Indices, gather: Entries) -> None:
        mesh, scales, knots, units = self.mesh, self.scales, self.knot_columns, self.knot_units
        states, controls, time, length, horizon, modes = _parts_of_a_point(model, inputs)
        gather.add(states, self.states, scales.states[:, None])
        bases = np.moveaxis(self.bases, 0, 2) * scales.controls
        gather.add(controls[:, :, None], self.controls[:, None], bases)
        # A point's time and its interval's length follow from the two knots around it.
        left = np.searchsorted(mesh.knots, mesh.middles)[:, None] - 1
        spans = np.diff(mesh.knots)[left]
        lengths = mesh.widths[:, None] / spans
        along = (mesh.edges[:-1, None] - mesh.knots[left]) / spans + lengths * radau(mesh.degree)[0]
        for knot, time_share, length_share in ((left, 1 - along, -lengths), (left + 1, along, lengths)):
            gather.add(time[..., 0], knots[knot], time_share * units[knot])
            gather.add(length[..., 0], knots[knot], length_share * units[knot])
        gather.add(horizon, knots[-1], units[-1])
        gather.add(modes, self.mode_columns[left], 1.0)

    def _opening_inputs(self, model: Model, inputs: Indices, gather: Entries) -> None:
        """Gather the openings' inputs. Only limits on states are read, so controls but decisions stay 0."""
        states, controls, time, _, horizon, modes = _parts_of_a_point(model, inputs)
        columns, units = self._interval_starts()
        knots = np.searchsorted(self.mesh.knots, self.mesh.edges[self.openings])
        decided = model.controls.decided
        gather.add(states, columns[self.openings], units[self.openings])
        gather.add(controls[:, decided], self.decisions, self.scales.controls[decided])
        gather.add(time[1:, 0], self.knot_columns[knots[1:]], self.knot_units[knots[1:]])
        gather.add(horizon, self.knot_columns[-1], self.knot_units[-1])
        gather.add(modes, self.mode_columns[knots], 1.0)

    def _interval_starts(self) -> tuple[Indices, Array]:
        """The columns of X_0, which is the last point of the interval before, and their units."""
        columns = np.vstack([self.initial_columns, self.states[:-1, -1]])
        return columns, np.vstack([self.initial_units, self.scales.states[:-1]])

    def _end_block(self, model: Model) -> Block:
        function, gather, scatter = at_end(model, self.mesh.scheme.logged), Entries(), Entries()
        scales, modes = self.scales, self.mode_columns[-1]
        columns = [self.states[-1, -1], self.integrals, self.knot_columns[-1:], self.decisions, modes]
        decided = scales.controls[model.controls.decided]
        units = [scales.states[-1], scales.integrals, self.knot_units[-1:], decided, np.ones(len(modes))]
        gather.add(np.arange(function.inputs), np.concatenate(columns), np.concatenate(units))
        weights = np.append(1 / scales.end, self.objective_factor)
        scatter.add(np.append(self.end_rows, self.rows), np.arange(function.outputs), weights)
        return Block(function, 1, gather, scatter)

    def _damping_block(self, model: Model) -> Block:
        """A cost on the square of each switching control's leading coefficient. `scaling` says why."""
        intervals, controls = np.nonzero(self.scales.damping)
        places, gather, scatter = np.arange(len(intervals)), Entries(), Entries()
        # The leading coefficient of a polynomial is the highest difference of its Bernstein coefficients.
        highest_difference = np.diff(np.eye(self.mesh.degree), self.mesh.degree - 1)[:, 0]
        gather.add(places[:, None], self.controls[intervals, :, controls], highest_difference)
        scatter.add(self.rows, places, OBJECTIVE_SIZE * self.scales.damping[intervals, controls])
        return Block(square(model), len(places), gather, scatter)

    def _linear_terms(self, model: Model) -> Entries:
        """The matrix L of `assembly`: the polynomials' slopes, and all else that is linear in the rows."""
        mesh, units = self.mesh, self.scales.states
        slopes = differentiation(mesh.degree)
        linear, own = Entries(), np.arange(model.nx) < len(model.problem.states)
        linear.add(self.defect_rows[:, :, None], self.states[:, None], -slopes[:, 1:, None] * own)
        starts, start_units = self._interval_starts()
        linear.add(self.defect_rows, starts[:, None], -slopes[:, :1] * (start_units / units * own)[:, None])
        if model.memory.lines:
            self.delays.add_terms(model, self, linear)
        linear.add(self.start_rows, self.given_initial[model.decided_states], -1 / start_sizes(model, self))
        linear.add(self.integral_rows, self.integrals, -1.0)
        spans = np.diff(mesh.knots)[self.stretches]
        for knot, sign in ((self.stretches, -1), (self.stretches + 1, 1)):
            linear.add(self.stretch_rows, self.knot_columns[knot], sign * self.knot_units[knot] / spans)
        for chain in self.changes:
            chain.add_terms(model, self, linear)
        if self.elastic:
            linear.add(self.breakable_rows, self.breaches, [[-1.0], [1.0]])
            durations = np.maximum(mesh.weights / self.time_unit, _BRIEFEST_VIOLATION)
            once = len(self.end_rows) + len(self.opening_rows)
            by_row = np.bincount(self.path_rows.ravel(), np.repeat(durations, self.path_rows.shape[2]))
            shares = by_row[self.defect_rows.size :]
            linear.add(self.rows, self.breaches, OBJECTIVE_SIZE * np.append(shares, np.ones(once)))
        return linear


def _parts_of_a_point(model: Model, inputs: Indices) -> list[Indices]:
    """Along the last axis: the states, the controls, the time, h, the horizon and the modes."""
    return np.split(inputs, np.cumsum([model.nx, model.nu, 1, 1, 1]), axis=-1)


def _hulls(model: Model, degree: int) -> Array:
    """(rows, 1 + points, constraints): an interval's path rows from the excess at its start and points."""
    nodes = radau(degree)[0]
    # A control may jump at the start, so only the points tell of a constraint that mentions one.
    mixed = np.column_stack([np.zeros(degree), bernstein_coefficients(nodes)])
    # The first coefficient is left out, being the last one of the interval before.
    of_states = bernstein_coefficients(np.append(0.0, nodes))[1:]
    hulls = np.where(model.path.mixed, mixed[..., None], of_states[..., None])
    level = model.path.level(model.controls.continuous)
    return np.where(level, np.eye(degree, degree + 1, 1)[..., None], hulls)
