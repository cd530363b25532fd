"""Where each quantity sits in the vectors of the program that `transcription` states.

The variables are the states at the points, the controls' coefficients, the integrals, the movable knots, and
the initial states that follow decisions. The constants are the parameters, the initial state, the knots and
the modes. Arrays of indices are (intervals, points, states or controls or constraints).
"""

from dataclasses import dataclass

import casadi
import numpy as np

from tbopt.common.arrays import Array, Indices
from tbopt.direct.nlp.change_rows import ChangeRows
from tbopt.direct.nlp.delay_rows import DelayRows
from tbopt.direct.nlp.mesh import Form, Mesh
from tbopt.direct.nlp.scaling import Scales
from tbopt.model import Model


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point of the scaled program, with the multipliers of its rows and of its bounds."""

    variables: Array
    row_multipliers: Array
    bound_multipliers: Array


class Numbering:
    """Hands out consecutive indices."""

    def __init__(self) -> None:
        self.total = 0

    def take(self, *shape: int) -> Indices:
        first, self.total = self.total, self.total + int(np.prod(shape))
        return np.arange(first, self.total).reshape(shape)


class Layout:
    """The indices of the rows and of the columns, which run over the variables and then the constants.

    An interval opens the run, or a piece after a break at which a limit may jump. There, the constraints on
    states have no row from the interval before, and get `opening_rows` for the pairs that are `opened`.
    """

    def __init__(self, model: Model, mesh: Mesh, scales: Scales, *, elastic: bool) -> None:
        self.mesh, self.scales, self.elastic = mesh, scales, elastic
        self.time_unit = mesh.horizon
        # (controls, points, variables of an interval)
        self.bases = np.zeros((model.nu, mesh.degree, mesh.degree))
        for form in Form:
            self.bases[mesh.scheme.in_form(model, form)] = form.basis(mesh.degree)
        # (stretches between knots and then the final time, modes)
        final = model.at_end((), mesh.decisions, mesh.horizon).m
        self.modes = np.vstack([model.modes_between(mesh.knots, mesh.decisions), np.reshape(final, (1, -1))])
        self.openings, self.opened = self._openings(model)

        columns, rows = Numbering(), Numbering()
        self.states = columns.take(mesh.intervals, mesh.degree, model.nx)
        self.controls = self._number_controls(model, columns)
        self.decisions = self.controls[0, 0, model.controls.decided]

        self.defect_rows = rows.take(mesh.intervals, mesh.degree, model.nx)
        self.path_rows, self.path_shares = self._number_path_rows(model, rows)
        self.integral_rows = rows.take(model.nq)
        self.end_rows = rows.take(len(model.end))
        self.stretches = np.flatnonzero((mesh.movable[:-1] | mesh.movable[1:]) & (len(mesh.knots) > 2))
        self.stretch_rows = rows.take(len(self.stretches))
        self.opening_rows = rows.take(len(self.opened[0]))
        self.start_rows = rows.take(int(model.decided_states.sum()))
        # (stretches, their two ends, moving steps)
        self.sign_rows = rows.take(len(mesh.knots) - 1, 2, int(model.breaks.moving.sum()))
        self.changes = [ChangeRows.of(model, self, j, rows) for j in model.controls.changes]
        of_lines = mesh.intervals, mesh.degree, len(model.memory.lines)
        self.delays = DelayRows(rows.take(*of_lines), columns.take(*of_lines))
        self.rows = rows.total

        self.integrals = columns.take(model.nq)
        self.movable = columns.take(int(mesh.movable.sum()))
        self.starts = columns.take(len(self.start_rows))
        breakable = [np.unique(self.path_rows), self.end_rows, self.opening_rows]
        self.breakable_rows = np.concatenate(breakable) if elastic else np.zeros(0, np.intp)
        self.breaches = columns.take(2, len(self.breakable_rows))
        self.variables = columns.total
        columns.take(len(model.parameters))
        self.given_initial, self.knot_columns = columns.take(model.nx), columns.take(len(mesh.knots))
        self.mode_columns = columns.take(*self.modes.shape)
        self.columns = columns.total

        self.knot_units = np.where(mesh.movable, self.time_unit, 1.0)
        self.knot_columns[mesh.movable] = self.movable
        self.initial_units = np.where(model.decided_states, scales.states[0], 1.0)
        self.initial_columns = self.given_initial.copy()
        self.initial_columns[model.decided_states] = self.starts

    def constants(self, model: Model) -> Array:
        logged = self.mesh.scheme.logged & ~model.decided_states
        initial = np.log(model.given_initial, where=logged, out=model.given_initial.copy())
        return np.concatenate([model.parameters, initial, self.knots(model), self.modes.ravel()])

    def initial(self, model: Model, controls: Array) -> Array:
        """The initial state under some decisions, with logarithms where the scheme has them."""
        initial = model.start(controls)
        return np.log(initial, where=self.mesh.scheme.logged, out=initial.copy())

    def knots(self, model: Model) -> Array:
        """The mesh's knots, stretched to the model's horizon where that is fixed."""
        horizon = model.duration or self.time_unit
        return np.append(self.mesh.knots[:-1] * (horizon / self.time_unit), horizon)

    def control_values(self, variables: Array) -> Array:
        """(intervals, points, controls, ...): the scaled controls, from `variables` (variables, ...)."""
        return np.asarray(np.einsum("jpc,kcj...->kpj...", self.bases, variables[self.controls]))

    def onto_controls(self, values: Array) -> Array:
        """The transpose of `control_values`: what `values` at the points add up to for each variable."""
        sums = np.einsum("jpc,kpj->kcj", self.bases, values)
        return np.asarray(np.bincount(self.controls.ravel(), sums.ravel(), self.variables), float)

    def _openings(self, model: Model) -> tuple[Indices, tuple[Indices, Indices]]:
        """The intervals that open, and the pairs of an opening's number and a constraint that need a row."""
        path, mesh = model.path, self.mesh
        of_states = mesh.scheme.enforced & ~path.mixed & ~path.equal
        jumping = path.depending_on(model.point.m)
        changes = (self.modes[1:-1] != self.modes[:-2]).any(axis=1) & (jumping & ~path.mixed).any()
        openings = np.append(0, np.searchsorted(mesh.edges, mesh.knots[1:-1][changes]))
        decided = model.point.x[np.flatnonzero(model.decided_states).tolist(), :]
        at_first = path.depending_on(casadi.vcat([path.decisions, decided]))
        places, constraints = np.nonzero(of_states & np.where(openings[:, None] == 0, at_first, jumping))
        return openings, (places, constraints)

    def _number_path_rows(self, model: Model, rows: Numbering) -> tuple[Indices, Array]:
        """The rows, and each point's share of its row.

        A constraint on held controls alone has one row for as long as nothing in it changes.
        """
        mesh, path = self.mesh, model.path
        enforced = np.flatnonzero(mesh.scheme.enforced)
        indices = np.zeros((mesh.intervals, mesh.degree, len(enforced)), np.intp)
        shares, level = np.ones(indices.shape), path.level(model.controls.continuous)
        stretches = np.searchsorted(mesh.knots, mesh.middles)[:, None] * path.depending_on(model.point.m)
        for column, i in enumerate(enforced):
            if level[i]:
                inputs = np.column_stack([self.controls[:, 0, path.involves[i]], stretches[:, i]])
                spans = np.append(0, np.cumsum((inputs[1:] != inputs[:-1]).any(axis=1)))
                indices[:, :, column] = rows.take(spans[-1] + 1)[spans, None]
                lengths = mesh.degree * np.bincount(spans, mesh.widths)[spans]
                shares[:, :, column] = (mesh.widths / lengths)[:, None]
            else:
                indices[:, :, column] = rows.take(mesh.intervals, mesh.degree)
        return indices, shares

    def _number_controls(self, model: Model, columns: Numbering) -> Indices:
        mesh = self.mesh
        indices = np.zeros((mesh.intervals, mesh.degree, model.nu), np.intp)
        for j, continuous in enumerate(model.controls.continuous):
            if continuous:
                indices[:, :, j] = columns.take(mesh.intervals, mesh.degree)
            else:
                ends = model.controls.hold_edges(j, self.time_unit)[1:]
                indices[:, :, j] = columns.take(len(ends))[np.searchsorted(ends, mesh.middles), None]
        return indices
