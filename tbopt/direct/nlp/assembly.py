"""The program's functions and their exact derivatives, from constant sparse matrices and pointwise functions.

Let z be the variables and then the constants. The constraints and then the objective are

    c(z) = L z + sum over blocks of S phi(G z),

where G gathers the inputs of all points, phi acts on each point by itself, and S scatters the outputs into
the rows. By the chain rule, with the multipliers y,

    Jacobian = L + sum of S phi'(G z) G,      Hessian of y . c = sum of G^T ((S^T y) . phi)''(G z) G.

Both phi' and phi'' are block diagonal, so CasADi (Andersson et al. 2019) differentiates one point alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from tbopt.direct.nlp.pointwise import Pointwise


class Entries:
    """A sparse matrix under construction. No two entries share a place."""

    def __init__(self) -> None:
        self._parts: list[Sequence[Any]] = [[np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)]]

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """The three arrays broadcast. Zeros are left out."""
        row, column, value = np.broadcast_arrays(rows, columns, values)
        kept = value != 0
        self._parts.append([row[kept], column[kept], value[kept]])

    def matrix(self, *shape: int) -> Any:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._parts, strict=True))
        order = np.argsort(columns * shape[0] + rows, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(columns, minlength=shape[1]))])
        pattern = casadi.Sparsity(*shape, starts.tolist(), rows[order].tolist())
        return casadi.DM(pattern, casadi.DM(values[order].tolist()))


@dataclass(frozen=True)
class Block:
    """`function` at `points` points.

    `gather` maps the variables and then the constants to the points' inputs, stacked. `scatter` maps their
    outputs, stacked, to the constraints and then the objective.
    """

    function: Pointwise
    points: int
    gather: Entries
    scatter: Entries


@dataclass(frozen=True)
class Functions:
    """What `nlpsol` takes: `problem` as its own argument, and `derivatives` among its options."""

    problem: Any
    derivatives: dict[str, Any]

    @property
    def nonzeros(self) -> int:
        """Those of the Jacobian."""
        return int(self.derivatives["jac_g"].nnz_out(1))


def assemble(
    blocks: Sequence[Block], linear: Entries, *, variables: int, constants: int, parameters: int, rows: int
) -> Functions:
    """`linear` maps the variables and then the constants to the constraints and then the objective.

    The model's `parameters` come first among the constants.
    """
    w, p = casadi.MX.sym("w", variables), casadi.MX.sym("p", constants)
    objective_weight, multipliers = casadi.MX.sym("lam_f"), casadi.MX.sym("lam_g", rows)
    everything, weights = casadi.vcat([w, p]), casadi.vcat([multipliers, objective_weight])
    model_parameters = casadi.vertsplit(p, [0, parameters, constants])[0]

    def without_constants(matrix: Any) -> Any:
        return casadi.horzsplit(matrix, [0, variables, variables + constants])[0]

    def constraints_and_objective(matrix: Any) -> Any:
        return casadi.vertsplit(matrix, [0, rows, rows + 1])

    direct = linear.matrix(rows + 1, variables + constants)
    values = casadi.mtimes(casadi.MX(direct), everything)
    jacobian, gradient = (casadi.MX(without_constants(part)) for part in constraints_and_objective(direct))
    gradient, hessian = casadi.densify(gradient.T), casadi.MX(variables, variables)
    for block in blocks:
        function, count = block.function, block.points
        gather = block.gather.matrix(count * function.inputs, variables + constants)
        scatter = block.scatter.matrix(rows + 1, count * function.outputs)
        to_constraints, to_objective = constraints_and_objective(scatter)
        select = without_constants(gather)
        select, collect = casadi.MX(select), casadi.MX(select.T)
        point = [casadi.reshape(casadi.mtimes(casadi.MX(gather), everything), -1, count), model_parameters]
        point_weights = casadi.reshape(casadi.mtimes(casadi.MX(scatter.T), weights), -1, count)
        costs = np.repeat(to_objective.full().reshape(count, function.outputs)[:, -1], function.inputs)

        values += casadi.mtimes(casadi.MX(scatter), casadi.vec(function.values.map(count).call(point)[0]))
        slopes = casadi.vec(function.gradient.map(count).call(point)[0])
        gradient += casadi.mtimes(collect, slopes * casadi.MX(casadi.DM(costs.tolist())))
        blockwise = _block_diagonal(function.jacobian, count, point)
        jacobian += casadi.mtimes(casadi.MX(to_constraints), casadi.mtimes(blockwise, select))
        blockwise = _block_diagonal(function.curvature, count, [*point, point_weights])
        hessian += casadi.mtimes(collect, casadi.mtimes(blockwise, select))

    g, f = constraints_and_objective(casadi.densify(values))
    derivatives = {
        "grad_f": casadi.Function("grad_f", [w, p], [f, gradient]),
        "jac_g": casadi.Function("jac_g", [w, p], [g, jacobian]),
        "hess_lag": casadi.Function("hess_l", [w, p, objective_weight, multipliers], [casadi.triu(hessian)]),
    }
    return Functions(casadi.Function("nlp", [w, p], [f, g], ["x", "p"], ["f", "g"]), derivatives)


def _block_diagonal(function: Any, count: int, arguments: list[Any]) -> Any:
    """The matrices that `function` gives at each point, along a diagonal."""
    pattern = casadi.kron(casadi.Sparsity.diag(count), function.sparsity_out(0))
    blocks = function.map(count).call(arguments)[0]
    # CasADi may find that the call gives only zeros, and then drops their places.
    return casadi.sparsity_cast(blocks, pattern) if blocks.nnz() else casadi.MX(*pattern.shape)
