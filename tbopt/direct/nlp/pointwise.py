"""The nonlinear parts of the program, each differentiated once for a single point.

Differentiating the whole program would take longer than solving it.

A state x that is `logged` enters through y = log(x), with dy/dt = f(x, u)/x. An epidemic's growth and decay
are then straight lines. No mesh, however coarse, can make such a compartment negative or wipe it out, and
those are the errors from which an optimiser profits most.
"""

from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Mask
from tbopt.model import Model, per_model

# A formula with more variables than this is differentiated backwards, apart from the others.
_WIDE_FORMULA = 100


class Pointwise:
    """A function of a point's variables and the parameters, whose last entry adds to the objective.

    Derivatives are taken by the first `varying` variables only. `curvature` is the Hessian of a weighted sum.
    """

    def __init__(self, name: str, variables: Any, parameters: Any, values: Any, varying: int) -> None:
        self.inputs: int = variables.numel()
        self.outputs: int = values.numel()
        weights = casadi.SX.sym("weight", self.outputs)
        by = variables[:varying]
        # CasADi differentiates either forwards or backwards. A control is in all rates, and a cost has all
        # states, so either way would take a pass for each state unless the two are taken apart.
        wide = np.bincount(casadi.jacobian_sparsity(values, by).row(), minlength=self.outputs) > _WIDE_FORMULA
        jacobian = _jacobian(values, by, wide) if wide.any() else casadi.jacobian(values, by)
        hessian = casadi.jacobian(casadi.gradient(casadi.dot(weights, values), by), by, {"symmetric": True})
        jacobian.resize(self.outputs, self.inputs)
        hessian.resize(self.inputs, self.inputs)
        point = [variables, parameters]
        self.values = casadi.Function(name, point, [casadi.densify(values)])
        self.jacobian = casadi.Function(f"{name}_jacobian", point, [jacobian])
        self.gradient = casadi.Function(f"{name}_gradient", point, [casadi.densify(jacobian[-1, :].T)])
        self.curvature = casadi.Function(f"{name}_curvature", [*point, weights], [hessian])


def _jacobian(values: Any, by: Any, wide: Mask) -> Any:
    parts = [np.flatnonzero(chosen).tolist() for chosen in (~wide, wide)]
    stacked = casadi.vcat([casadi.jacobian(values[rows, :], by) for rows in parts])
    return stacked[np.argsort(parts[0] + parts[1]).tolist(), :]


@per_model
def at_collocation_point(model: Model, logged: Mask, moving: bool) -> Pointwise:
    """The dynamics, integrands, path excesses and running cost at a collocation point.

    Its variables are the states, controls, time, length, horizon and modes. The modes are constants, and so
    are the three before them unless the mesh is `moving`.
    """
    point, length = model.point, casadi.SX.sym("length")
    variables = casadi.vcat([point.x, point.u, point.t, length, point.T, point.m])
    dynamics, indices = casadi.SX(model.dynamics), np.flatnonzero(logged).tolist()
    if indices:
        dynamics[indices] /= model.point.x[indices]
    rates = length * casadi.vcat([dynamics, model.integrands])
    values = casadi.vcat([rates, model.path.excess, length * model.running])
    values = _in_logarithms(model, logged, values)
    return Pointwise("point", variables, model.point.p, values, model.nx + model.nu + 3 * moving)


@per_model
def at_end(model: Model, logged: Mask) -> Pointwise:
    """The end excesses and the terminal cost, of (final states, integrals, horizon, decisions, modes)."""
    variables = casadi.vcat([model.point.x, model.q, model.point.T, model.end.decisions, model.point.m])
    values = _in_logarithms(model, logged, casadi.vcat([model.end.excess, model.terminal]))
    return Pointwise("end", variables, model.point.p, values, variables.numel() - model.point.m.numel())


@per_model
def at_instants(model: Model, logged: Mask) -> Pointwise:
    """The instants that steer, of (the states of each, the controls of each, horizon, the modes of each)."""
    point, values = model.instants.apart(model.point)
    variables = casadi.vcat([casadi.vec(symbols) for symbols in (point.x, point.u, point.T, point.m)])
    symbols = casadi.vec(point.x[np.flatnonzero(logged).tolist(), :])
    values = casadi.substitute(casadi.vcat([values, 0]), symbols, casadi.exp(symbols))
    return Pointwise("instants", variables, point.p, values, variables.numel() - point.m.numel())


@per_model
def at_start(model: Model, logged: Mask) -> Pointwise:
    """The residuals of the initial states that follow decisions, of (those states, decisions, horizon)."""
    states = model.point.x[np.flatnonzero(model.decided_states).tolist()]
    variables = casadi.vcat([states, model.end.decisions, model.point.T])
    values = _in_logarithms(model, logged, casadi.vcat([states - model.decided_starts, 0]))
    return Pointwise("start", variables, model.point.p, values, variables.numel())


@per_model
def at_knot(model: Model) -> Pointwise:
    """The arguments of the steps that move with decisions, of (time, decisions, horizon, modes)."""
    point = model.breaks.point
    arguments = model.breaks.arguments[np.flatnonzero(model.breaks.moving).tolist()]
    variables = casadi.vcat([point.t, point.u, point.T, point.m])
    return Pointwise("knot", variables, point.p, casadi.vcat([arguments, 0]), 1 + point.u.numel())


@per_model
def square(model: Model) -> Pointwise:
    """The square of one variable."""
    value = casadi.SX.sym("value")
    return Pointwise("square", value, model.point.p, value**2, 1)


def _in_logarithms(model: Model, logged: Mask, values: Any) -> Any:
    """`values`, where the symbols of the logged states now stand for their logarithms."""
    if not logged.any():
        return values
    symbols = model.point.x[np.flatnonzero(logged).tolist()]
    return casadi.substitute(values, symbols, casadi.exp(symbols))
