"""Choosing the steps: short enough to be stable, then short enough to be accurate.

Stability. With the Jacobian J of the dynamics, a step of length h is split if h * rate is too large, where

    rate = max over i of sqrt(sum over j of |J_ij J_ji|)

estimates the largest eigenvalue, and no change of units alters it.

Accuracy. The Hermite cubic y of a step has the defect dy/dt - f(t, y). At the step's two Gauss points,

    error = h/3 * largest |defect| / scale,   over the states, the running cost and the costates.

A variable's scale is its size (see `_scale`). That error falls as h^4, so a step whose error is e times too
large is cut into about e^(1/4) parts. Both estimates are our own, and are arrays (steps,).
"""

import numpy as np

from tbopt.common.arrays import TINY, WHOLE_STEPS, Array, Indices
from tbopt.model import Model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.sweep.iterate import Sweep
from tbopt.sweep.passes import Grid
from tbopt.trajectory.nodes import gauss, merge, spread, subdivide

# The first grid's steps. A model that mentions time gets more, lest a long step pass over a short pulse.
_FIRST_STEPS, _FIRST_STEPS_IF_FORCED = 32, 256
# The classical Runge-Kutta method is stable while h * rate stays below about 2.8. A split goes lower.
_STABILITY_LIMIT, _SAFELY_STABLE = 2.6, 2.0
# The most parts of a step at one time. Estimates from a grid that is far too coarse mean little.
_MOST_PARTS_FOR_STABILITY, _MOST_PARTS_FOR_ACCURACY = 4, 8
# A few more parts than the estimate asks for spare another grid.
_SAFETY_FACTOR = 1.1
# A variable below this share of all others, and of its effect on the objective, is 0 but for rounding.
_NEGLIGIBLE_SHARE = 1e-8
# A corner within this share of a step from its edge gets no edge of its own.
_SLIVER_SHARE = 1e-3


def first_grid(model: Model, steps: int | None) -> Grid:
    """Equal steps, cut again at the hold periods and the breaks, and without `steps` around pulses too."""
    horizon = model.durations[1]
    count = steps or (_FIRST_STEPS_IF_FORCED if model.forced else _FIRST_STEPS)
    periods = np.concatenate([model.controls.hold_edges(j, horizon) for j in range(model.nu)])
    fixed = merge(np.array([0.0, horizon]), np.append(periods, model.break_times(horizon)))
    fixed = fixed if steps else merge(fixed, model.forcing_edges(horizon))
    return Grid(model, merge(fixed, np.linspace(0, horizon, count + 1)))


def stable_edges(iterate: Sweep) -> Array | None:
    """Finer edges if some step is unstable or overflows, and otherwise None."""
    grid = iterate.grid
    h_rate = _fastest_rates(iterate) * grid.lengths
    unstable = ~(h_rate <= _STABILITY_LIMIT)
    if not unstable.any():
        return None if iterate.finite else subdivide(grid.edges, np.full(grid.steps, 2))
    parts = np.ceil(np.fmin(h_rate / _SAFELY_STABLE, _MOST_PARTS_FOR_STABILITY))
    if not iterate.finite or not h_rate.max() < 2 * _STABILITY_LIMIT:
        # Nothing after the first unstable step can be believed, so its new length serves for the rest.
        first = int(np.argmax(unstable))
        parts[first:] = np.ceil(grid.lengths[first:] / grid.lengths[first] * parts[first] - WHOLE_STEPS)
    return subdivide(grid.edges, np.clip(parts, 1, _MOST_PARTS_FOR_STABILITY))


def _fastest_rates(iterate: Sweep) -> Array:
    """The larger of the rates at each step's start and at the next one's."""
    model, grid = iterate.model, iterate.grid
    by_state = Hamiltonian.of(model).by_state
    states, controls = iterate.states.values[:, 0], iterate.controls[:, 1]
    point = model.at(grid.edges[:-1], states, controls, grid.horizon, within=grid.times[:, 1])
    _, _, jacobian = by_state(*point, np.zeros(model.nx), np.zeros(0))

    def loops() -> tuple[Indices, Indices, Indices]:
        """The places of J_ij and of J_ji among the nonzeros, where both exist, and where each i begins."""
        rows, columns = by_state.pattern(2)
        entries, transposed = rows * model.nx + columns, columns * model.nx + rows
        _, there, back = np.intersect1d(entries, transposed, return_indices=True)
        return there, back, np.flatnonzero(np.diff(rows[there], prepend=-1))

    there, back, starts = model.cached("sweep_loops", loops)
    if not len(there):
        return np.zeros(grid.steps)
    squares = np.add.reduceat(np.abs(jacobian[:, there] * jacobian[:, back]), starts, axis=1)
    rates = np.sqrt(squares.max(axis=1))
    return np.asarray(np.fmax(rates, np.append(rates[1:], 0.0) * (rates[-1] < np.inf)))


def step_errors(iterate: Sweep) -> Array:
    """Each step's relative error, from how far its cubics miss their equations between the stages."""
    model, grid, nodes = iterate.model, iterate.grid, gauss(2)[0]
    totals, costates = iterate.totals.curve, iterate.costates.curve
    x, costate = totals.at_nodes(nodes)[:, :, :-1], costates.at_nodes(nodes)
    point = model.at(spread(grid.edges, nodes), x, iterate.controls_at(nodes), grid.horizon)
    terms, by_state, _ = Hamiltonian.of(model).by_state(*point, costate, np.zeros(0))
    rates = np.hstack([terms[:, 1:], terms[:, :1], -by_state]).reshape(grid.steps, len(nodes), -1)
    slopes = np.concatenate([curve.derivative().at_nodes(nodes) for curve in (totals, costates)], axis=2)
    size = iterate.objective_size
    scales = [_scale(x, costate, size), np.full((*x.shape[:2], 1), size), _scale(costate, x, size)]
    errors = (np.abs(slopes - rates) / np.concatenate(scales, axis=2)).max(axis=(1, 2)) * grid.lengths / 3
    return np.asarray(np.nan_to_num(errors, nan=0.0))


def _scale(values: Array, partners: Array, objective_size: float) -> Array:
    """A state's largest size, or less where its costate shows that the objective hangs on it.

    The `partners` of the states are the costates, and those of the costates are the states.
    """
    largest = np.abs(values).max(axis=(0, 1))
    felt = np.minimum(largest, objective_size / (np.abs(partners) + TINY))
    unfelt = _NEGLIGIBLE_SHARE * objective_size / (np.abs(partners).max(axis=(0, 1)) + TINY)
    floor = np.minimum(unfelt, _NEGLIGIBLE_SHARE * largest.max())
    return np.asarray(np.maximum(np.maximum(np.abs(values), felt), floor) + TINY)


def accurate_edges(iterate: Sweep, excess: Array) -> Array:
    """Edges that split each step by its `excess` of error, with one more at each corner of a control."""
    parts = np.minimum(np.ceil(_SAFETY_FACTOR * excess**0.25), _MOST_PARTS_FOR_ACCURACY)
    edges = subdivide(iterate.grid.edges, np.where(excess > 1, parts, 1))
    corners = np.setdiff1d(iterate.policy.edges, iterate.grid.edges)
    after = np.searchsorted(edges, corners)
    share = (corners - edges[after - 1]) / (edges[after] - edges[after - 1])
    return merge(edges, corners[np.minimum(share, 1 - share) > _SLIVER_SHARE])
