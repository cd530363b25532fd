"""The costates of a policy, worked out by the checks themselves.

A method's costates are only a first guess at the solution of the adjoint equation,

    costate(t) = integral from t to T of dH/dx + the jumps after t,

where the last jump is the terminal condition. The guess is mended by spectral deferred correction (Dutt,
Greengard and Rokhlin 2000). The integral is taken to high order through the Gauss nodes of each piece. What
that leaves of the equation between two nodes, a step h apart, is the defect d. With A = d(dynamics)/dx,
implicit Euler then solves backwards for the error e:

    (I - h_k A_k^T) e_k = e_(k+1) + d_k

Each such correction gains an order, and the implicit form is right for stiff models.
"""

from functools import cache

import casadi
import numpy as np
from numpy.polynomial.legendre import legint, legvander

from tbopt.common.arrays import Array
from tbopt.model import Model, per_model
from tbopt.model.calls import March
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.trajectory import Piecewise
from tbopt.trajectory.nodes import chebyshev, gauss, spread

# With so many states, and this share of A filled as by a contact matrix, dense factors are the quicker.
_MANY_STATES, _DENSE = 100, 0.1


def adjoint_defects(
    costates: Piecewise, edges: Array, weights: Array, by_state: Array, jumps: Array
) -> Array:
    """Integrate what `costates` miss of the adjoint equation over each piece, as (pieces, states)."""
    starts = costates.on(edges, chebyshev(1))[:, 0]
    following = np.vstack([starts[1:], np.zeros(starts.shape[1])])
    return np.asarray(np.einsum("kn,knx->kx", weights, by_state) + jumps + following - starts)


def costate_correction(
    model: Model, edges: Array, states: Array, costates: Array, by_state: Array, jumps: Array, jacobian: Array
) -> Array:
    """Compute one deferred correction of `costates`.

    They, the `states` and `by_state`, which is dH/dx, are (pieces, nodes, states). `jumps` (pieces, states)
    come at each piece's end. `jacobian` (points, nonzeros) is that of the dynamics.
    """
    count = costates.shape[1]
    rises = np.diff(edges)[:, None, None] * (_between_nodes(count) @ by_state)
    # From each node to the next, across the edges too.
    to_next = rises[:, 1:].copy()
    to_next[:, -1] += jumps
    to_next[:-1, -1] += rises[1:, 0]
    values = costates.reshape(-1, model.nx)
    defects = to_next.reshape(values.shape) + np.diff(values, axis=0, append=0.0)
    # A delay line's costate has no equation of this kind. Its lag only helps the others' errors along.
    defects[:, model.memory.columns] = 0.0
    steps = np.diff(spread(edges, gauss(count)[0]).ravel(), append=edges[-1])
    units = np.repeat(_units(states, costates), count, axis=0)
    rows, columns = Hamiltonian.of(model).by_state.pattern(2)
    entries = jacobian * steps[:, None] * (units[:, rows] / units[:, columns])
    inputs = np.column_stack([entries, defects, units])[::-1]
    if not np.isfinite(inputs).all():
        return np.full(costates.shape, np.nan)
    return _backward_steps(model)(np.zeros(model.nx), inputs)[::-1].reshape(costates.shape)


def _units(states: Array, costates: Array) -> Array:
    """Choose each costate's unit in each piece, since between two waves a case can be worth 1e28."""
    sizes, magnitudes = np.abs(states), np.abs(costates)
    peaks = sizes.max(axis=(0, 1))
    usual = ((sizes * magnitudes).max() or 1.0) / np.where(peaks > 0, peaks, peaks.max() or 1.0)
    return np.asarray(np.maximum(magnitudes.max(axis=1) / usual, 1.0))


@cache
def _between_nodes(count: int) -> Array:
    """Make the matrix from values at the Gauss nodes to the integrals between 0, those nodes and 1."""
    nodes = 2 * gauss(count)[0] - 1
    antiderivatives = legint(np.linalg.inv(legvander(nodes, count - 1)))
    at_stops = legvander(np.concatenate([[-1], nodes, [1]]), count) @ antiderivatives
    return np.diff(at_stops, axis=0) / 2


@per_model
def _backward_steps(model: Model) -> March:
    """Make the implicit Euler steps for the error e."""
    pattern = Hamiltonian.of(model).by_state.function.sparsity_out(2)
    after, inputs = casadi.MX.sym("error", model.nx), casadi.MX.sym("inputs", pattern.nnz() + 2 * model.nx)
    entries, source, units = casadi.vertsplit(
        inputs, [0, *(pattern.nnz() + model.nx * np.arange(3)).tolist()]
    )
    matrix = casadi.MX.eye(model.nx) - casadi.sparsity_cast(entries, pattern).T
    if model.nx >= _MANY_STATES and pattern.nnz() >= _DENSE * model.nx**2:
        before = casadi.solve(matrix, (after + source) / units, "lapacklu", {"equilibration": False})
    else:
        # With `eps` at 0, states in very different units are not mistaken for a singular matrix.
        before = casadi.solve(matrix, (after + source) / units, "qr", {"eps": 0.0})
    constants = casadi.MX.sym("constants", 0)
    return March(casadi.Function("backward", [after, inputs, constants], [units * before]))
