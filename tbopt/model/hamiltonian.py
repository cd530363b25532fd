"""The two functions in which Pontryagin's conditions are stated, and their derivatives.

    H   = running + costate . dynamics + mu . path excess + eta . integrands       the Hamiltonian
    Phi = terminal + nu . end excess                                               the endpoint Lagrangian

The path constraints are adjoined directly, with multipliers mu (Hartl, Sethi and Vickson 1995). The integrals
q act as further states whose costates, eta = dPhi/dq, are constant. A model minimises, so H is minimised.
"""

from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np
from numpy.typing import ArrayLike

from tbopt.common.arrays import Array
from tbopt.model.algebra import dependence
from tbopt.model.calls import Batch
from tbopt.model.model import Model
from tbopt.model.point import Point


class Hamiltonian:
    """Its batches take the model's `point`, then the costates, then the multipliers (mu, eta).

    Attributes:
        by_state: The terms (running, dynamics, path excess, integrands), dH/dx, and d(dynamics)/dx.
        by_control: H, and its first and its second derivative by each control.
        linear, quadratic: (controls,) those in which H is a polynomial of at most that degree.
        coupled: Whether some second derivative by two different controls is not 0.
    """

    def __init__(self, model: Model) -> None:
        self._model, x, u = model, model.point.x, model.point.u
        costates = casadi.SX.sym("costate", model.nx)
        multipliers = casadi.SX.sym("multiplier", len(model.path) + model.nq)
        self._inputs = [*model.point, costates, multipliers]
        terms = casadi.vcat([model.running, model.dynamics, model.path.excess, model.integrands])
        self._value = casadi.dot(terms, casadi.vcat([casadi.SX(1), costates, multipliers]))
        by_state, by_control = (casadi.densify(casadi.gradient(self._value, symbols)) for symbols in (x, u))
        self._curvature = casadi.jacobian(by_control, u)
        diagonal = casadi.densify(casadi.diag(self._curvature)) if model.nu else casadi.SX(0, 1)

        self.by_state = Batch("by_state", self._inputs, [terms, by_state, casadi.jacobian(model.dynamics, x)])
        self.by_control = Batch(
            "by_control", self._inputs, [casadi.densify(self._value), by_control, diagonal]
        )
        self.linear = ~dependence(by_control, u).diagonal()
        self.quadratic = ~dependence(diagonal, u).diagonal() & (self.linear | (not model.kinked))
        rows, columns = self._curvature.sparsity().get_triplet()
        self.coupled = bool(rows != columns)

    @classmethod
    def of(cls, model: Model) -> "Hamiltonian":
        return model.cached("hamiltonian", lambda: cls(model))

    @cached_property
    def curvature(self) -> Batch:
        """All second derivatives by the controls, dense."""
        return Batch("curvature", self._inputs, [casadi.densify(self._curvature)])

    @cached_property
    def by_stretch(self) -> Batch:
        """H + t dH/dt + T dH/dT. Its integral is the derivative by log(T), when all times stretch with T."""
        return Batch("by_stretch", self._inputs, [casadi.densify(self._stretched(self._value, self._value))])

    @cached_property
    def by_atom(self) -> Batch:
        """For a point mass m of mu: the excesses g, and the slopes of m . g by x, u, t and log(T)."""
        model = self._model
        masses = casadi.SX.sym("mass", len(model.path))
        weighted = casadi.dot(masses, model.path.excess)
        slopes = [casadi.gradient(weighted, by) for by in (model.point.x, model.point.u, model.point.t)]
        outputs = [model.path.excess, *slopes, self._stretched(weighted, 0)]
        return Batch("by_atom", [*model.point, masses], [casadi.densify(output) for output in outputs])

    def _stretched(self, term: Any, by_duration: Any) -> Any:
        t, horizon = self._model.point.t, self._model.point.T
        return by_duration + t * casadi.gradient(term, t) + horizon * casadi.gradient(term, horizon)


class EndGradient(NamedTuple):
    """The terminal cost, and the derivatives of Phi by the final state, the integrals and the horizon.

    The last two are its first and second derivative by each control, which only a decision has.
    """

    terminal: float
    costate: Array
    integral_costates: Array
    by_horizon: float
    by_control: Array
    curvatures: Array


def end_gradient(
    model: Model, ending: Point, integrals: Array, nu: Array, peaks: ArrayLike = ()
) -> EndGradient:
    """Evaluate the transversality conditions at the final point, with the end multipliers `nu`."""
    if not model.has_terminal and not len(model.end):
        return EndGradient(0.0, np.zeros(model.nx), np.zeros(model.nq), 0.0, *np.zeros((2, model.nu)))

    def build() -> Batch:
        weights, point = casadi.SX.sym("multiplier", len(model.end)), model.point
        lagrangian = model.terminal + casadi.dot(weights, model.end.excess)
        gradient = casadi.gradient(lagrangian, casadi.vcat([point.x, model.q, point.T, point.u]))
        bends = casadi.diag(casadi.jacobian(gradient[-model.nu :], point.u)) if model.nu else casadi.SX(0, 1)
        outputs = [model.terminal, casadi.densify(casadi.vcat([gradient, bends]))]
        return Batch("end_gradient", [*point, model.q, model.peaks, weights], outputs)

    terminal, (slopes,) = model.cached("end_gradient", build)(*ending, integrals, peaks, nu)
    ends = np.cumsum([model.nx, model.nq, 1, model.nu])
    costate, integral_costates, by_horizon, *others = np.split(slopes, ends)
    return EndGradient(terminal.item(), costate, integral_costates, by_horizon.item(), *others)
