"""Newton's step for the implicit equations X = known + weights @ g(X) of one step of several runs.

With the Jacobian J of g at each node, the step solves (I - weights J) change = residual. Values are
(runs, nodes, states), `weights` are (states, nodes, nodes), and J is given by its nonzeros.
"""

from collections.abc import Callable

import numpy as np

from tbopt.common.arrays import Array, Indices

# Up to so many unknowns in a run, an inverse takes less time than setting up sparse factors.
_MOST_DENSE = 100

Step = Callable[[Array], Array]


def newton_step(weights: Array, entries: Array, rows: Indices, columns: Indices, exact: bool) -> Step:
    """Make the change as a function of the residual. Where the matrix is singular, that gives NaN.

    Unless it is `exact`, J has only each state's effect on itself.
    """
    (runs, count, _), nx = entries.shape, len(weights)
    try:
        if not exact:
            diagonal = np.zeros((runs, nx, 1, count))
            diagonal[:, rows[rows == columns], 0] = entries[:, :, rows == columns].swapaxes(1, 2)
            own = np.linalg.inv(np.eye(count) - weights * diagonal)
            return lambda residual: np.einsum("rsij,rjs->ris", own, residual)
        # The equation of a state at node i has the states at each node j.
        values = -weights[rows].transpose(1, 2, 0) * entries[:, None]
        firsts, size = nx * np.arange(runs * count).reshape(runs, count), count * nx
        at_i, at_j = np.broadcast_arrays(firsts[:, :, None, None] + rows, firsts[:, None, :, None] + columns)
        if size <= _MOST_DENSE:
            matrix = np.zeros((runs * size, size))
            matrix[at_i, at_j % size] = values
            inverse = np.linalg.inv(matrix.reshape(runs, size, size) + np.eye(size))
            return lambda residual: (inverse @ residual.reshape(runs, size, 1)).reshape(residual.shape)
        from scipy import sparse

        shape = (runs * size,) * 2
        coupling = sparse.csc_array((values.ravel(), (at_i.ravel(), at_j.ravel())), shape=shape)
        factors = sparse.linalg.splu(coupling + sparse.eye_array(runs * size, format="csc"))
        return lambda residual: factors.solve(residual.ravel()).reshape(residual.shape)
    except (np.linalg.LinAlgError, RuntimeError):
        return lambda residual: np.full(residual.shape, np.nan)
