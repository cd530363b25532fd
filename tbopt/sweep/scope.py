"""Which problems the sweep can solve: those with a running and a terminal cost alone, and a control law.

The law exists where the Hamiltonian is strictly convex in the controls. Before any costate is known, that can
be tested only where the curvature comes from the running cost alone, and only at a few points.
"""

import casadi
import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.model import Model
from tbopt.model.algebra import dependence
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.problem.totals import separated
from tbopt.problem.windows import timed_calls
from tbopt.text.suggestions import listing

# The slope must rise through these shares of a control's range, which avoid a root or logarithm at a bound.
_CONTROL_SHARES = np.linspace(0.01, 0.99, 15)
# Shares of the horizon and of the controls' ranges at which no formula is likely to vanish by symmetry.
_GENERIC_TIME, _GENERIC_CONTROL = 0.37, 0.43
# The initial state is probed on either side, since a cost may be charged on the distance from it.
_JUST_BELOW, _JUST_ABOVE = 0.99, 1.01
# An empty compartment would hide a cost that is charged by the head, so it gets this share of the largest.
_LEAST_FILL = 1e-3
# With a unit diagonal, a Hessian whose least eigenvalue is below this is singular but for rounding.
_SINGULAR_EIGENVALUE = 1e-10


def unsupported(model: Model, *, with_remedy: bool = True) -> str:
    """A sentence naming the features that the sweep cannot handle, or nothing if it can solve the model."""
    features = [model.problem._memory] if model.memory else []
    if constraints := model.problem.equations.constraints:
        features.append(f"constraints ({listing(constraints)})")
    if limited := [model.controls.names[j] for j in model.controls.changes]:
        features.append(f"a max_change ({listing(limited)})")
    if model.problem.horizon is None:
        features.append("a free horizon")
    if model.problem.decisions:
        features.append(f"decisions ({listing(model.problem.decisions)})")
    total = separated(model.problem.equations).total
    if model.peaks.numel():
        features.append("a peak in the objective")
    elif total and any(call.function == "at" for call in timed_calls(total.tree)):
        features.append("at(...) in the objective")
    elif total is not None:
        features.append("a total objective that is not linear in its integrals")
    if not features:
        with np.errstate(all="ignore"):
            features = _without_a_law(model)
    remedy = " Use the direct method." if with_remedy else ""
    return f"The sweep cannot handle {' or '.join(features)}.{remedy}" if features else ""


def _without_a_law(model: Model) -> list[str]:
    """The controls for which the Hamiltonian has no single lowest point."""
    hamiltonian = Hamiltonian.of(model)
    moves = model.controls.movable
    names = np.array(model.controls.names)
    if (linear := moves & hamiltonian.linear).any():
        return [f"a control in which the Hamiltonian is linear ({listing(names[linear].tolist())})"]
    # Where a control bends the dynamics, convexity rests on costates that are not known yet.
    slope = casadi.gradient(casadi.dot(model.dynamics, casadi.SX.sym("costate", model.nx)), model.point.u)
    bends = dependence(slope, model.point.u)
    by_cost_alone = moves & ~bends.diagonal()
    flat = [str(names[j]) for j in np.flatnonzero(by_cost_alone) if not _slope_rises(model, int(j))]
    if flat:
        return [f"a control in which the Hamiltonian is not strictly convex ({listing(flat)})"]
    if hamiltonian.coupled and not bends.any() and moves.sum() > 1 and not _jointly_convex(model, moves):
        together = listing(names[moves].tolist())
        return [f"controls in which, taken together, the Hamiltonian is not strictly convex ({together})"]
    return []


def _at(model: Model, shares: Array, factor: float) -> tuple[Array | float, ...]:
    """The Hamiltonian's arguments, with no costates and each control at `shares` of its range."""
    lower, upper = model.controls.bounds
    # An infinite range is replaced by one of width 2, which is -1 to 1 if there is no bound at all.
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 1.0) - 2)
    high = np.where(np.isfinite(upper), upper, low + 2)
    horizon = model.durations[1]
    states = np.where(model.initial == 0, _LEAST_FILL * (np.abs(model.initial).max() or 1.0), model.initial)
    point = model.at(_GENERIC_TIME * horizon, factor * states, low + shares * (high - low), horizon)
    return (*point, np.zeros(model.nx), np.zeros(0))


def _slope_rises(model: Model, control: int) -> bool:
    shares = np.full((len(_CONTROL_SHARES), model.nu), 0.5)
    shares[:, control] = _CONTROL_SHARES
    by_control = Hamiltonian.of(model).by_control
    points = (_at(model, shares, factor) for factor in (_JUST_BELOW, _JUST_ABOVE))
    slopes = (by_control(*point)[1][:, control] for point in points)
    return any(not (np.diff(slope) <= 0).any() for slope in slopes)


def _jointly_convex(model: Model, moves: Mask) -> bool:
    point = _at(model, np.full(model.nu, _GENERIC_CONTROL), _JUST_BELOW)
    matrix = Hamiltonian.of(model).curvature(*point)[0]
    matrix = matrix.reshape(model.nu, model.nu)[np.ix_(moves, moves)]
    units = np.sqrt(np.diag(matrix))
    scaled = matrix / np.outer(units, units)
    return not np.isfinite(scaled).all() or bool(np.linalg.eigvalsh(scaled)[0] > _SINGULAR_EIGENVALUE)
