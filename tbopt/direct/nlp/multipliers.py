"""Between the multipliers of the program's path rows and those of the constraints at all times.

A row limits one Bernstein coefficient b_j of a constraint's excess g over an interval. The continuous
problem has the term `integral of g dm` for a measure m, so the row's multiplier stands for

    y_j = integral of B_j dm,

where B_j is the basis function of b_j. Where the y_j vary smoothly, m is the polynomial density that has
these integrals. Across a junction such a polynomial swings far below 0. There each y_j is put where B_j is
centred: as a step for a constraint that mentions a control, and as an atom for one on the states alone.
Both keep the sign, and leave an error of the order of the interval's length squared. The measure m is
the mu of `model.hamiltonian`. This way of recovering it is our own.

Arrays of rows are (intervals, rows, constraints), in the problem's own units.
"""

import numpy as np

from tbopt.checks.pontryagin import MOST_NODES
from tbopt.common.arrays import Array, Indices, Mask
from tbopt.direct.nlp.mesh import Mesh
from tbopt.model import Model
from tbopt.trajectory import Measure, Piecewise
from tbopt.trajectory.nodes import bernstein_basis, chebyshev, gauss, merge, spread, subdivide

# The multipliers of an interval are rough if their second differences exceed this share of the first...
_BEND_OF_SLOPE = 0.3
# ...or, where they would become atoms, which are costlier than steps, this share of their size.
_BEND_OF_SIZE = 0.2
# Below this share of a constraint's whole mass, an interval's multipliers are the barrier's noise.
_BARRIER_NOISE = 1e-9
# The share of the horizon that stands for a single moment.
_MOMENT_SHARE = 1e-9
# Extrapolating an edge's multiplier from inside its intervals may be off by `_BEND_OF_SIZE` over this.
_EDGE_DIVISOR = 10


def to_rows(model: Model, mesh: Mesh, measure: Measure) -> Array:
    """The rows' multipliers that stand for `measure` on `mesh`."""
    edges, degree = merge(mesh.edges, measure.edges), mesh.degree
    nodes, weights = gauss(degree)
    masses = measure.density.on(edges, nodes) * (np.diff(edges)[:, None] * weights)[..., None]
    times = np.append(spread(edges, nodes), measure.edges)
    masses = np.vstack([masses.reshape(-1, len(model.path)), measure.atoms])
    homes = mesh.interval_of(times)
    places = np.clip((times - mesh.edges[homes]) / mesh.widths[homes], 0, 1)

    def integrals(basis_degree: int) -> Array:
        sums = np.zeros((mesh.intervals, basis_degree + 1, len(model.path)))
        np.add.at(sums, homes, bernstein_basis(places, basis_degree)[..., None] * masses[:, None])
        return sums

    of_states = integrals(degree)
    of_states[:-1, -1] += of_states[1:, 0]
    rows = np.where(model.path.mixed, integrals(degree - 1), of_states[:, 1:])
    return np.where(model.path.equal, rows, np.maximum(rows, 0.0))


def to_measure(model: Model, mesh: Mesh, rows: Array) -> Measure:
    """The measure that the rows' multipliers stand for."""
    degree, widths = mesh.degree, mesh.widths[:, None, None]
    mixed, signed = model.path.mixed, model.path.equal
    if (joined := model.path.involving(model.controls.limited & model.controls.continuous)).any():
        rows = np.where(joined, _twins_shared_out(rows), rows)
    shared, rough_states = _edges_shared_out(rows)
    bent = _largest_difference(rows, 2) > _BEND_OF_SLOPE * _largest_difference(rows, 1)
    rough = np.where(mixed, bent, rough_states)
    rough &= ~signed & (np.abs(rows).sum(axis=1) > _BARRIER_NOISE * np.abs(rows).sum(axis=(0, 1)))

    nodes = chebyshev(degree)
    densities = np.where(mixed, _density(rows, nodes), _density(shared, nodes))
    parts = np.where(rough.any(axis=1), degree, 1)
    smooth = Piecewise.through(mesh.edges, nodes, densities * ~rough[:, None] / widths)
    density = smooth.split(subdivide(mesh.edges, parts))

    firsts = np.cumsum(parts) - parts
    intervals, constraints = np.nonzero(rough)
    pieces, columns = firsts[intervals, None] + np.arange(degree), constraints[:, None]
    rough_rows = rows[intervals, :, constraints]
    density.coefficients[pieces, 0, columns] = rough_rows * mixed[columns] * degree / widths[intervals, 0]
    atoms = np.zeros((len(density.edges), len(model.path)))
    atoms[pieces[:, 1:], columns] = rough_rows[:, :-1]
    # What neither neighbour's density has taken of an edge's multiplier is an atom there.
    taken = shared * ~rough[:, None]
    left_over = rows[:, -1] - taken[:, -1] - np.vstack([taken[1:, 0], np.zeros(len(model.path))])
    atoms[firsts + parts] = np.where(signed, left_over, np.maximum(left_over, 0.0))
    measure = Measure(density, atoms * ~mixed)
    held_only = (mixed & ~model.path.involving(model.controls.continuous))[constraints]
    if degree == 1 or not held_only.any():
        return measure
    return _in_moments(measure, pieces[held_only], columns[held_only])


def _in_moments(measure: Measure, pieces: Indices, columns: Indices) -> Measure:
    """The steps in `pieces` (intervals, rows), each pressed into a moment where its B_j is highest.

    A held control cannot follow a limit. It meets it for a moment, mostly as a period begins or ends.
    """
    old_edges, widths = measure.edges, np.diff(measure.edges)[pieces]
    lengths = np.minimum(_MOMENT_SHARE * old_edges[-1], widths / 2)
    starts = old_edges[pieces] + np.linspace(0, 1, pieces.shape[1]) * (widths - lengths)
    edges = merge(old_edges, np.append(starts, starts + lengths))
    masses = measure.density.coefficients[pieces, 0, columns] * widths
    measure.density.coefficients[pieces, 0, columns] = 0.0
    density, atoms = measure.density.split(edges), np.zeros((len(edges), measure.atoms.shape[1]))
    atoms[np.searchsorted(edges, old_edges)] = measure.atoms
    moments = density.piece_of(starts + lengths / 2)
    density.coefficients[moments, 0, columns] = masses / np.diff(edges)[moments]
    return Measure(density, atoms)


def _twins_shared_out(rows: Array) -> Array:
    """For limits on a control that cannot jump, whose two rows beside an edge say the same.

    Only the sum of their multipliers means anything. It is shared as the inner rows suggest, if they fit it.
    """
    inner, rows = rows[:, 1:-1], rows.copy()
    if not (count := inner.shape[1]):
        return rows
    to_ends = np.vander([0, count + 1], count) @ np.linalg.inv(np.vander(np.arange(1, count + 1)))
    starts, ends = np.moveaxis(np.maximum(to_ends @ inner, 0.0), 1, 0)
    total, expected = rows[:-1, -1] + rows[1:, 0], ends[:-1] + starts[1:]
    fits = np.abs(total - expected) < _BEND_OF_SIZE * expected
    rows[:-1, -1] = np.where(fits, total * ends[:-1] / np.where(fits, expected, 1.0), rows[:-1, -1])
    rows[1:, 0] = total - rows[:-1, -1]
    return rows


def _edges_shared_out(rows: Array) -> tuple[Array, Mask]:
    """For limits on the states: all of an interval's degree + 1 integrals, and whether they are rough.

    The row at an edge serves both neighbours. Each one's share is extrapolated from its inner rows.
    """
    inner = rows[:, :-1]
    count = inner.shape[1]
    if not count:
        return np.concatenate([0 * rows, rows], axis=1), np.zeros(rows[:, 0].shape, bool)
    to_ends = np.vander([0, count + 1], count) @ np.linalg.inv(np.vander(np.arange(1, count + 1)))
    starts, ends = np.moveaxis(to_ends @ inner, 1, 0)
    shared = np.concatenate([starts[:, None], inner, ends[:, None]], axis=1)
    rough = (_largest_difference(shared, 2) > _BEND_OF_SIZE * shared.max(axis=1)) | (shared.min(axis=1) < 0)
    # An interval that is found rough claims nothing, which a second pass takes into account.
    for _ in range(2):
        claimed = ends * ~rough + np.vstack([(starts * ~rough)[1:], np.zeros(rows.shape[2])])
        left_over = rows[:, -1] - claimed
        overdrawn = left_over < -_BEND_OF_SIZE * claimed / _EDGE_DIVISOR
        rough = rough | overdrawn | np.vstack([np.zeros(rows.shape[2], bool), overdrawn[:-1]])
    # A small remainder is only the extrapolation's error, and goes into the density.
    small = np.where(np.abs(left_over) <= _BEND_OF_SIZE * claimed / _EDGE_DIVISOR, left_over, 0.0)
    shared[:, -1] += small
    # A rough interval has no density, and a negative remainder cannot be an atom.
    shared[1:, 0] += (np.minimum(small, 0.0) * rough)[:-1]
    return shared, rough


def _density(integrals: Array, nodes: Array) -> Array:
    """At `nodes`, the polynomial on [0, 1] that has these integrals against the Bernstein basis."""
    degree = integrals.shape[1] - 1
    points, weights = gauss(min(degree + 1, MOST_NODES))
    basis = bernstein_basis(points, degree)
    return bernstein_basis(nodes, degree) @ np.linalg.pinv(basis.T * weights @ basis) @ integrals


def _largest_difference(values: Array, order: int) -> Array:
    return np.asarray(np.abs(np.diff(values, order, axis=1)).max(axis=1, initial=0.0))
