"""The costates and prices whose sign is known before anything is solved.

An integral q, or a state that only counts and acts on no rate, has the price

    dPhi/dq + the integral, from t to the horizon, of d(running + mu . path excess)/dq.

The multipliers of inequalities are never negative. So the price keeps one sign if the objective and the
inequalities are linear in q and all lean the same way, as they do for a cost or a budget.
"""

from collections.abc import Iterator

import casadi
import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.model.calls import Batch
from tbopt.model.constraints import each_depends_on
from tbopt.model.model import Model

# Costates and multipliers of this size dwarf the running cost.
_DWARFING = 1e30


def adjoint_signs(model: Model) -> Array:
    """For each state and then each integral: 1 or -1, 0 if it has no price, and NaN if either may occur."""
    slopes, varying, acting = model.cached("price_slopes", lambda: _slopes(model))
    rows, columns = slopes.pattern(0)
    values = slopes(model.parameters, np.zeros(slopes.function.nnz_in(1)))[0][0]
    either = varying | np.concatenate([[False, False], model.end.equal, model.path.equal])[rows]
    rising, falling = (
        np.bincount(columns, either | (side * values > 0), len(acting)) > 0 for side in (1, -1)
    )
    return np.where(acting | (rising & falling), np.nan, 1.0 * rising - falling)


def probing_adjoints(model: Model) -> Iterator[tuple[Array, Array]]:
    """Costates and multipliers that show each part of the Hamiltonian's curvature by itself.

    A price whose sign is known is probed alone and with that sign. With the other, a concave cost under a
    budget would pass for convex.
    """

    def split(prices: Array, of_paths: float = 0.0) -> tuple[Array, Array]:
        return prices[: model.nx], np.append(np.full(len(model.path), of_paths), prices[model.nx :])

    yield split(np.zeros(model.nx + model.nq))
    signs = adjoint_signs(model)
    # Roots of different numbers, so that no two prices cancel.
    unsigned = np.sqrt(np.arange(len(signs)) + 2.0) * np.isnan(signs)
    for weight in (_DWARFING, -_DWARFING):
        yield split(weight * unsigned, weight)
    for i in np.flatnonzero(np.abs(signs) == 1):
        yield split(_DWARFING * signs[i] * (np.arange(len(signs)) == i))


def _slopes(model: Model) -> tuple[Batch, Mask, Mask]:
    """The derivatives, which of them vary with more than the parameters, and what acts on a rate."""
    point, priced = model.point, casadi.vcat([model.point.x, model.q])
    aims = casadi.vcat([model.terminal, model.running, model.end.excess, model.path.excess])
    slopes = casadi.jacobian(aims, priced)
    unknowns = casadi.vcat([point.t, point.variables, point.T, point.m, model.q, model.peaks])
    varying = each_depends_on(casadi.vcat(slopes.nonzeros()), unknowns)
    rates = casadi.vcat([model.dynamics, model.integrands, model.peaked])
    acting = np.array(casadi.which_depends(rates, priced, 1, False), bool)
    return Batch("price_slopes", [point.p, unknowns], [slopes]), varying, acting
