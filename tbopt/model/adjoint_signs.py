"""The adjoints, which are the costates and the integrals' multipliers, whose sign is known before a solve.

An integral q, or a state that only counts and acts on no rate, has the adjoint

    dPhi/dq + the integral, from t to the horizon, of d(running + mu . path excess)/dq.

The multipliers of inequalities are never negative. So the adjoint keeps one sign if the objective and the
inequalities are linear in q and all lean the same way, as they do for a cost or a budget.
"""

from collections.abc import Iterator

import casadi
import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.model.calls import Batch
from tbopt.model.constraints import each_depends_on
from tbopt.model.model import Model, per_model

# Costates and multipliers of this size dwarf the running cost.
_DWARFING = 1e30


def adjoint_signs(model: Model) -> Array:
    """For each state and then each integral: its adjoint's sign, 0 if it is 0, or NaN if either occurs."""
    slopes, varying, acting = _slopes(model)
    rows, columns = slopes.pattern(0)
    values = slopes(model.parameters, np.zeros(slopes.function.nnz_in(1)))[0][0]
    either = varying | np.concatenate([[False, False], model.end.equal, model.path.equal])[rows]
    rising, falling = (
        np.bincount(columns, either | (side * values > 0), len(acting)) > 0 for side in (1, -1)
    )
    return np.where(acting | (rising & falling), np.nan, 1.0 * rising - falling)


def probing_adjoints(model: Model) -> Iterator[tuple[Array, Array]]:
    """Costates and multipliers that show each part of the Hamiltonian's curvature by itself.

    An adjoint whose sign is known is probed alone and with that sign. With the other, a concave cost under a
    budget would pass for convex.
    """

    def split(adjoints: Array, of_paths: float = 0.0) -> tuple[Array, Array]:
        return adjoints[: model.nx], np.append(np.full(len(model.path), of_paths), adjoints[model.nx :])

    yield split(np.zeros(model.nx + model.nq))
    signs = adjoint_signs(model)
    # Roots of different numbers, so that no two adjoints cancel.
    unsigned = np.sqrt(np.arange(len(signs)) + 2.0) * np.isnan(signs)
    for weight in (_DWARFING, -_DWARFING):
        yield split(weight * unsigned, weight)
    for i in np.flatnonzero(np.abs(signs) == 1):
        yield split(_DWARFING * signs[i] * (np.arange(len(signs)) == i))


@per_model
def _slopes(model: Model) -> tuple[Batch, Mask, Mask]:
    """The derivatives, which of them vary with more than the parameters, and what acts on a rate."""
    point, variables = model.point, casadi.vcat([model.point.x, model.q])
    terms = casadi.vcat([model.terminal, model.running, model.end.excess, model.path.excess])
    slopes = casadi.jacobian(terms, variables)
    unknowns = casadi.vcat([point.t, point.variables, point.T, point.m, model.q, model.peaks])
    varying = each_depends_on(casadi.vcat(slopes.nonzeros()), unknowns)
    rates = casadi.vcat([model.dynamics, model.integrands, model.peaked, model.instants.steering_formulas])
    acting = np.array(casadi.which_depends(rates, variables, 1, False), bool)
    return Batch("adjoint_slopes", [point.p, unknowns], [slopes]), varying, acting
