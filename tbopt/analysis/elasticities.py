"""The elasticities of R0, with the movement of the disease-free equilibrium included.

The elasticity (p / R0) dR0/dp is the normalised sensitivity index of Chitnis, Hyman and Cushing (2008). R0 is
an eigenvalue of F v = R0 V v. Where it is simple, with the left eigenvector w, and since V = F - J,

    dR0 / R0 = w (dF - R0 dV) v / (R0 w V v) = w (R0 dJ + (1 - R0) dF) v / (R0 w V v).

J and F change with p directly, and through the disease-free state, as `_through_equilibrium` explains.
Derivatives by the parameters are (quantities, parameters), and are taken by each one's logarithm.
"""

import casadi
import numpy as np
from scipy import linalg

from tbopt.analysis.disease_free import FullySusceptible
from tbopt.analysis.flow import LOOSE_RANK_TOLERANCE
from tbopt.analysis.reproduction import Generations
from tbopt.analysis.system import System, new_infections
from tbopt.common.arrays import Array, Mask
from tbopt.model import call
from tbopt.model.inputs import dependent_numbers

# Eigenvalues within this share of R0 are tied with it. An elasticity below the second is rounding.
_TIED_EIGENVALUE, _ZERO_ELASTICITY = 1e-9, 1e-10
# The relative step of a central difference, whose error is about its square.
_DIFFERENCE_STEP = 1e-4
# Births and deaths stay balanced to this share of a parameter's effect, plus this share of the fastest rate.
_BALANCED, _BALANCED_FLOOR = 1e-8, 1e-13


def elasticities(generations: Generations, at_baseline: list[bool], among: Mask) -> dict[str, float | None]:
    """(p/R0) dR0/dp for each parameter, with those defined from it following; None where it is not defined.

    R0 is that of the states `among`: all the infected, or one strain. `at_baseline` marks the controls that
    follow their baseline's formula.
    """
    system, state = generations.system, generations.state
    model, names = system.model, system.model.parameter_names
    undefined: dict[str, float | None] = dict.fromkeys(names)
    r0, block = generations.number_of(among), np.ix_(*[among[system.infected]] * 2)
    if not names or not r0:
        return undefined
    # SciPy's stubs give this call two results, though it has three.
    roots, left, right = linalg.eig(generations.F[block], generations.V[block], left=True)  # type: ignore[misc]
    dominant = np.flatnonzero(np.abs(roots - r0) <= _TIED_EIGENVALUE * r0)
    if len(dominant) != 1:
        # Where two strains tie, R0 has a kink.
        return undefined
    w, v = np.zeros((2, model.nx))
    w[among], v[among] = left[:, dominant[0]].real, right[:, dominant[0]].real
    w /= r0 * (w[among] @ generations.V[block] @ v[among])
    by_state, by_number = gradients(system, state, r0 * w, (1 - r0) * w, v)

    numbers, initial = _shifts(system, at_baseline)
    values = by_number @ numbers
    defined = np.ones(len(names), bool)
    if system.uninfected.any():
        movement = _through_equilibrium(system, state, by_state, numbers, initial)
        if movement is None:
            return undefined
        values, defined = values + movement[0], movement[1]
    values[np.abs(values) < _ZERO_ELASTICITY] = 0.0
    defined &= np.isfinite(values)
    return undefined | {names[i]: float(values[i]) for i in np.flatnonzero(defined)}


def _through_equilibrium(
    system: System, state: Array, by_state: Array, numbers: Array, initial: Array
) -> tuple[Array, Array] | None:
    """What each parameter adds by moving the disease-free state, and whether that state survives the move.

    The state is the limit of a run from x0. With P the projector on the null space of the uninfected
    states' Jacobian J, and G its group inverse, it moves by -G df + P (dx0 + dJ G (x - x0)).
    """
    model, free = system.model, system.uninfected
    sizes, jacobian = system.sizes[free], system.scaled_jacobian(state, free)
    if not np.isfinite(jacobian).all():
        return None
    symbols = casadi.vcat([model.point.p, model.point.u])
    forcing = system.matrix("forcing", lambda: casadi.jacobian(model.dynamics, symbols), state)
    forcing = np.nan_to_num(forcing[free]) @ numbers / sizes[:, None]
    gradient = by_state[free] * sizes

    rate = np.abs(np.diag(jacobian)).max() or system.rate
    left, singular, right = np.linalg.svd(jacobian)
    null = singular <= LOOSE_RANK_TOLERANCE * max(singular[0], rate)
    left, right = left[:, null].T, right[null].T
    if null.any() and np.linalg.svd(left @ right, compute_uv=False).min() < LOOSE_RANK_TOLERANCE:
        return None
    projector = right @ np.linalg.solve(left @ right, left)
    inverse = np.linalg.inv(jacobian + rate * projector) - projector / rate
    values = -gradient @ inverse @ forcing
    if not null.any():
        return values, np.ones(len(values), bool)

    susceptible = FullySusceptible(system)
    along, travelled = np.zeros((2, model.nx))
    along[free] = gradient @ projector / sizes
    travelled[free] = inverse @ ((state - susceptible(model.initial))[free] / sizes) * sizes
    values += gradients(system, state, along, np.zeros(model.nx), travelled)[1] @ numbers
    for i in np.flatnonzero(initial.any(axis=0)):
        # That map is linear but for how it shares people among several susceptible states.
        step = _DIFFERENCE_STEP * initial[:, i]
        change = susceptible(model.initial + step) - susceptible(model.initial - step)
        values[i] += along @ change / (2 * _DIFFERENCE_STEP)
    # A parameter that unbalances births and deaths leaves no equilibrium nearby.
    allowed = _BALANCED * np.abs(forcing).max(axis=0) + _BALANCED_FLOOR * rate
    return values, np.abs(left @ forcing).max(axis=0) <= allowed


def gradients(system: System, state: Array, a: Array, b: Array, direction: Array) -> list[Array]:
    """The gradients of (a J + b F) direction: by the states, and by the parameters and the controls."""
    model = system.model

    def build() -> object:
        first, second, along = (casadi.SX.sym(name, model.nx) for name in "abv")
        total = casadi.dot(first, model.dynamics) + casadi.dot(second, new_infections(model))
        slope = casadi.jtimes(total, model.point.x, along)
        numbers = casadi.vcat([model.point.p, model.point.u])
        slopes = [casadi.densify(casadi.gradient(slope, by)) for by in (model.point.x, numbers)]
        return casadi.Function("curvature", [*model.point, first, second, along], slopes)

    return call(model.cached("curvature", build), *system.point(state), a, b, direction)


def _shifts(system: System, at_baseline: list[bool]) -> tuple[Array, Array]:
    """The derivatives of (parameters, controls), and of the initial values, by each parameter's logarithm."""
    model = system.model
    # A control that is off has its baseline for its lower bound.
    resting = model.with_problem(model.problem.with_controls(off=model.controls.names))
    shift = casadi.SX.sym("shift", len(model.parameter_names))
    numbers = dependent_numbers(resting, model.parameter_names, as_shifts=True, time=system.time)(
        values=shift
    )
    stacked = casadi.vcat([numbers["parameters"], numbers["lower"], numbers["initial"]])
    slopes = casadi.Function("slopes", [shift], [casadi.jacobian(stacked, shift)])
    matrix = np.zeros(slopes.size_out(0))
    matrix[slopes.sparsity_out(0).get_triplet()] = call(slopes, None)[0]
    by_logarithm = np.nan_to_num(matrix) * model.parameters
    parameters, controls, initial = np.split(by_logarithm, [shift.numel(), -model.nx])
    return np.vstack([parameters, controls * np.array(at_baseline)[:, None]]), initial
