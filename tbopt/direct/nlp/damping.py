"""The small cost that keeps a switching control from chattering on the quadrature's error.

Let a control u, in which the Hamiltonian H is linear, swing within an interval of length h by a polynomial
of degree d - 1 with the leading coefficient c. The states follow with degree d. The term H_xu * dx * du then
has degree 2d - 1, which is one more than d Radau points integrate exactly, and the program's objective is
wrong by

    kappa * (h*c)^2 * E/d,    with kappa = H_xu . f_u,

where E is the rule's error for s^(2d - 1) on [0, 1]. On a singular arc the true cost of the swing is of order
h^3, so a negative kappa makes chattering pay on any mesh. A cost on c^2 of a few times that size undoes it.
A smooth control has c of order h^(d - 1), and does not feel it. The analysis is our own.
"""

import casadi
import numpy as np

from tbopt.checks import Candidate
from tbopt.common.arrays import Array
from tbopt.direct.nlp.mesh import Mesh
from tbopt.model import Batch, Model
from tbopt.trajectory.nodes import radau

# Kappa comes from the last mesh's solution, so allow for its change.
_MARGIN = 3.0
# Limits of the cost, for c of a control's size and h of the horizon, as shares of the objective. The least
# serves where no costates are known yet. The most is reached in stiff models, whose kappa overstates.
_LEAST, _MOST = 2e-3, 1.0


def damping(model: Model, mesh: Mesh, guess: Candidate, sizes: Array, objective: float) -> Array:
    """(intervals, controls): the weight of c^2, with c in units of `sizes`, as a share of the `objective`."""
    damped = mesh.scheme.switching & model.controls.continuous
    if not damped.any() or mesh.degree == 1:
        return np.zeros((mesh.intervals, model.nu))
    horizon, (nodes, weights) = mesh.horizon, radau(mesh.degree)
    times = mesh.times.ravel()
    point = guess.at(model, times, from_left=True)._replace(T=horizon)
    prices = guess.end_gradient(model).prices
    kappas = _kappas(model)(*point, guess.costates(times), prices, mesh.scheme.logged)
    worst = np.nan_to_num(-kappas[0] / objective).reshape(mesh.intervals, mesh.degree, -1).max(axis=1)
    error = weights @ nodes ** (2 * mesh.degree - 1) - 1 / (2 * mesh.degree)
    needed = _MARGIN * worst * (sizes * horizon) ** 2 * error / mesh.degree
    return np.asarray(damped * np.clip(needed, _LEAST, _MOST) * (mesh.widths[:, None] / horizon) ** 2)


def _kappas(model: Model) -> Batch:
    def build() -> Batch:
        costates, logged = casadi.SX.sym("costate", model.nx), casadi.SX.sym("logged", model.nx)
        prices = casadi.SX.sym("price", model.nq)
        priced = casadi.dot(casadi.vcat([costates, prices]), casadi.vcat([model.dynamics, model.integrands]))
        slopes = casadi.gradient(model.running + priced, model.point.u)
        effects = casadi.jacobian(model.dynamics, model.point.u)
        kappas = casadi.sum1(casadi.jacobian(slopes, model.point.x).T * effects).T
        # In logarithms, f/x depends on x once more.
        kappas -= (effects**2).T @ casadi.if_else(logged, costates / model.point.x, 0)
        return Batch("kappas", [*model.point, costates, prices, logged], [casadi.densify(kappas)])

    return model.cached("kappas", build)
