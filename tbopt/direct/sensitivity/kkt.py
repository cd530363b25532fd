"""How a solved program's optimum moves with its constants p, from one factorisation of its KKT system.

Differentiating the conditions that IPOPT solved gives the moves of the variables w and of the rows'
multipliers y (Fiacco 1976; Pirnay, López-Negrete and Biegler 2012). With the Lagrangian L and the rows c,

    [ L_ww + B   c_w^T ] [ dw ]     [ B * d(bound) - L_wp dp ]
    [ c_w        -C    ] [ dy ]  =  [ -c_p dp                ]

B is diagonal, with each bound's multiplier over its slack, and C has each inequality's slack over its
multiplier. Those are huge or tiny as a limit binds or not, so no threshold has to decide which are active.
The objective moves by L_p dp and the bounds' multipliers times their moves, by the envelope theorem.
"""

from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tbopt.common.arrays import Array
from tbopt.direct.adaptation.round import Round
from tbopt.model import call

# No bound is nearer than this, in the program's scaled units.
_CLOSEST = 1e-14
# B for a variable between equal bounds, and the least multiplier that C is divided by.
_FIXED, _LEAST_MULTIPLIER = 1e18, 1e-30
# These are added to B and C, so that a variable without effect or a repeated row leaves the matrix regular.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-13, 1e-16


@dataclass(frozen=True, eq=False)
class Directions:
    """Derivatives (entries, directions) of the program's constants and of its variables' bounds."""

    constants: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Response:
    """Derivatives by each direction, the last axis, in the program's scaled units.

    The `reach` of a bound or a row is the step after which, to first order, it would start or cease to bind.
    """

    objective: Array
    variables: Array
    bound_reach: Array
    row_reach: Array


def respond(solved: Round, directions: Directions) -> Response:
    """Solve the linearised KKT system of a round for each of the `directions`."""
    program, iterate = solved.solver.transcription, solved.iterate
    w, multipliers, pressures = iterate.variables, iterate.row_multipliers, iterate.bound_multipliers
    constants = program.constants(solved.model)
    lower, upper, row_lower, row_upper = solved.solver.bounds(solved.model)
    derivatives = program.functions.derivatives
    rows, jacobian = derivatives["jac_g"](w, constants)
    jacobian = jacobian.sparse()
    hessian = derivatives["hess_lag"](w, constants, 1.0, multipliers).sparse()
    hessian = hessian + sparse.triu(hessian, 1).T

    at_upper = upper - w < w - lower
    slack = np.maximum(np.where(at_upper, upper - w, w - lower), _CLOSEST)
    stiffness = np.where(lower == upper, _FIXED, np.abs(pressures) / slack)
    bound_moves = np.where(at_upper[:, None], directions.upper, directions.lower)
    values = rows.full().ravel()
    row_slack = np.maximum(np.minimum(row_upper - values, values - row_lower), _CLOSEST)
    equality = row_lower == row_upper
    give = np.where(equality, 0.0, row_slack / np.maximum(np.abs(multipliers), _LEAST_MULTIPLIER))
    # A row with no limit at all has an endless slack.
    give = np.minimum(give, 1 / _LEAST_MULTIPLIER)

    by_variables, by_rows, by_objective = _mixed_derivatives(
        program.functions.problem, w, constants, multipliers, directions.constants
    )
    primal = hessian + sparse.diags_array(stiffness + _PRIMAL_SHIFT)
    matrix = sparse.block_array([[primal, jacobian.T], [jacobian, -sparse.diags_array(give + _DUAL_SHIFT)]])
    sides = np.vstack([stiffness[:, None] * bound_moves - by_variables, -by_rows])
    # The rows of binding bounds and of idle constraints would otherwise dwarf the rest.
    shrink = 1 / np.maximum(np.append(stiffness, give), 1.0)
    steps = splu((sparse.diags_array(shrink) @ matrix).tocsc()).solve(shrink[:, None] * sides)
    moves, multiplier_moves = steps[: len(w)], steps[len(w) :]

    # A slack and its multiplier change by the same share, so either one tells the reach.
    force = hessian @ moves + jacobian.T @ multiplier_moves + by_variables
    binding = (np.abs(pressures) > slack)[:, None]
    shares = np.where(binding, force / pressures[:, None], (moves - bound_moves) / slack[:, None])
    bound_reach = np.where((lower == upper)[:, None], np.inf, 1 / np.abs(shares))
    row_reach = np.where(equality[:, None], np.inf, np.abs(multipliers[:, None] / multiplier_moves))
    return Response(by_objective[0] - pressures @ bound_moves, moves, bound_reach, row_reach)


def _mixed_derivatives(
    problem: Any, w: Array, constants: Array, multipliers: Array, seeds: Array
) -> list[Array]:
    """Differentiate the Lagrangian's gradient, the rows and the Lagrangian along each seed."""
    x, p = casadi.MX.sym("w", len(w)), casadi.MX.sym("p", len(constants))
    objective, rows = problem(x, p)
    lagrangian = objective + casadi.dot(casadi.DM(multipliers), rows)
    stacked = casadi.vcat([casadi.gradient(lagrangian, x), rows, lagrangian])
    seed = casadi.MX.sym("seed", len(constants))
    along = casadi.Function("along", [x, p, seed], [casadi.densify(casadi.jtimes(stacked, p, seed))])
    changes = np.column_stack([call(along, w, constants, direction)[0] for direction in seeds.T])
    return np.split(changes, [len(w), len(w) + len(multipliers)])
