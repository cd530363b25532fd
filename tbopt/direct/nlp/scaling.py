"""Units that make the program's variables and equations of order one, whatever the user's units.

Each quantity is divided by its magnitude along the guess. A state's unit changes from interval to interval:

    unit = min(peak, max(|x| in the interval, |J| / |costate|)),

so that a tiny state is magnified where it matters greatly to the objective J, as the last few cases do
before a second wave. The rule is our own.

The same magnitudes size the damping, a small cost that keeps a switching control from chattering on the
quadrature's error. Let a control u, in which the Hamiltonian H is linear, swing within an interval of length
h by a polynomial of degree d - 1 with the leading coefficient c. The states follow with degree d. The term
H_xu * dx * du then has degree 2d - 1, which is one more than d Radau points integrate exactly, and the
program's objective is wrong by

    kappa * (h*c)^2 * E/d,    with kappa = H_xu . f_u,

where E is the rule's error for s^(2d - 1) on [0, 1]. On a singular arc the true cost of the swing is of order
h^3, so a negative kappa makes chattering pay on any mesh. A cost on c^2 of a few times that size undoes it.
A smooth control has c of order h^(d - 1), and does not feel it. The analysis is our own.
"""

from dataclasses import dataclass

import casadi
import numpy as np

from tbopt.checks import Candidate
from tbopt.checks.instants import slopes_along
from tbopt.checks.scales import end_values, path_values
from tbopt.common.arrays import TINY, Array
from tbopt.direct.nlp.mesh import Mesh
from tbopt.model import Batch, Model, Point, per_model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.trajectory.nodes import radau

# What vanishes along the guess gets its size from a point at which controls and states are larger by these
# shares of their sizes. Any moderate shares will do.
_OTHER_CONTROLS, _OTHER_STATES = 0.3, 0.1
# A state that has yet to grow to its peak has a unit of at most this many times its present value.
_HEADROOM = 100
# No unit is below this share of the state's peak, so that a ratio of two units stays finite when squared.
_SMALLEST_UNIT = 1e-30
# A row's unit is at least this share of its excess, so that a start far from feasible has no huge rows.
_OF_THE_EXCESS = 1e-3
# A state that starts at 0 and stays below this share of the largest one is 0 but for rounding.
_ROUNDED_STATE = 1e-13
# Sizes are passed down a chain of at most this many such states.
_LONGEST_CHAIN = 10
# Kappa comes from the last mesh's solution, so allow for its change.
_DAMPING_MARGIN = 3.0
# Limits of the damping, for c of a control's size and h of the horizon, as shares of the objective. The least
# serves where no costates are known yet. The most is reached in stiff models, whose kappa overstates.
_DAMPING_LIMITS = (2e-3, 1.0)


@dataclass(frozen=True, eq=False)
class Scales:
    """The units of the program's quantities. `states` and `damping` have a row for each interval.

    `flattest` is the least share of the objective that a control's curvature is worth over its size.
    """

    states: Array
    controls: Array
    objective: float
    integrals: Array
    path: Array
    end: Array
    damping: Array
    flattest: float


def scales_for(model: Model, mesh: Mesh, guess: Candidate, control_sizes: Array) -> Scales:
    """Scales from the magnitudes along `guess`."""
    times, weights, horizon = mesh.times.ravel(), mesh.weights.ravel(), mesh.horizon
    states, controls = guess.states(times), guess.policy(times, from_left=True)
    point = mesh.points(model, states, controls)
    peaks = _state_sizes(model, point, control_sizes)

    def magnitudes(point: Point) -> tuple[float, Array]:
        running, integrands = model.costs(*point)
        ending = model.at_end(point.x[-1], point.u[-1], horizon)
        terminal = model.terminal_cost(*ending, guess.integrals, ())[0]
        return float(weights @ np.abs(running[:, 0]) + abs(terminal.item())), weights @ np.abs(integrands)

    objective, integrals = magnitudes(point)
    if not (objective > 0 and (integrals > 0).all()):
        moved = model.controls.clip(controls + _OTHER_CONTROLS * control_sizes)
        shifted = point._replace(x=states + _OTHER_STATES * peaks, u=moved)
        other_objective, other_integrals = magnitudes(shifted)
        objective = objective or other_objective
        integrals = np.where(integrals > 0, integrals, other_integrals)
    objective, integrals = float(_usable(np.asarray(objective))), _usable(integrals)

    costates = guess.costates(times)
    nearby, effects = (np.abs(a).reshape(*mesh.weights.shape, -1).max(axis=1) for a in (states, costates))
    before_growth = _HEADROOM * peaks / growth_ahead(guess.states(mesh.edges), model.initial)
    felt = np.minimum(objective / (effects + TINY), before_growth)
    if mesh.scheme.saturation:
        felt = np.minimum(felt, np.fmax(mesh.scheme.saturation.poles, mesh.scheme.saturation.corners))
    by_interval = np.clip(np.maximum(nearby, felt), _SMALLEST_UNIT * peaks, peaks)
    at = slopes_along(model, guess)
    before = np.clip(np.searchsorted(mesh.middles, at.times) - 1, 0, None)
    units = np.where(mesh.scheme.logged, np.abs(guess.states(at.times)), by_interval[before])
    integrals[model.instants.steering] = _usable(at.sizes(units, control_sizes))
    by_interval[:, mesh.scheme.logged] = 1.0

    ending = model.at_end(states[-1], controls[-1], horizon)
    _, path_excess, path = path_values(model, point)
    _, end_excess, end = end_values(model, ending, guess.integrals, np.append(peaks, integrals))
    path = _usable(np.maximum(path, _OF_THE_EXCESS * np.abs(path_excess).max(axis=0)))
    end = _usable(np.maximum(end, _OF_THE_EXCESS * np.abs(end_excess).max(axis=0)))
    curvatures = Hamiltonian.of(model).by_control(*point, costates, np.zeros(len(model.path) + model.nq))[2]
    varying = model.controls.movable & ~model.controls.decided
    worth = (weights @ curvatures * control_sizes**2 / objective)[varying]
    flattest = float(np.fmax(worth, 0.0).min(initial=1.0))
    damped = _damping(model, mesh, guess, control_sizes, objective)
    return Scales(by_interval, control_sizes, objective, integrals, path, end, damped, flattest)


def growth_ahead(at_edges: Array, initial: Array) -> Array:
    """(intervals, states): by what factor a state that is always positive has yet to grow; 1 for others.

    An error in the first few cases grows with the epidemic.
    """
    later_peak = np.maximum.accumulate(at_edges[::-1])[::-1][:-1]
    factors = later_peak / np.maximum(at_edges[:-1], at_edges[1:])
    return np.where((at_edges > 0).all(axis=0) & (initial > 0), factors, 1.0)


def _usable(sizes: Array) -> Array:
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


def _state_sizes(model: Model, point: Point, control_sizes: Array) -> Array:
    """Each state's peak or, where it stays at 0, the size to which its inflows could bring it."""
    sizes = np.maximum(np.abs(point.x).max(axis=0), np.abs(model.initial))
    idle = (sizes <= _ROUNDED_STATE * sizes.max()) & (model.initial == 0)
    if not idle.any():
        return np.asarray(sizes)
    flows = model.batch("flows", lambda: [casadi.jacobian(model.dynamics, model.point.variables)])
    entries = np.nan_to_num(np.abs(flows(*point)[0]), posinf=0.0)
    rows, columns = flows.pattern(0)
    rates = entries.max(axis=0)
    outflow = 1 / point.T + np.bincount(rows, rates * (rows == columns), model.nx)
    movable = np.where(model.controls.movable, control_sizes, 0.0)
    for _ in range(min(int(idle.sum()), _LONGEST_CHAIN)):
        inflow = np.bincount(rows, rates * np.append(sizes * ~idle, movable)[columns], model.nx)
        reached = idle & (inflow > 0)
        sizes, idle = np.where(reached, inflow / outflow, sizes), idle & ~reached
    return np.where(idle, sizes.max() or 1.0, sizes)


def _damping(model: Model, mesh: Mesh, guess: Candidate, sizes: Array, objective: float) -> Array:
    """(intervals, controls): the weight of c^2, with c in units of `sizes`, as a share of the `objective`."""
    damped = mesh.scheme.switching & model.controls.continuous
    if not damped.any() or mesh.degree == 1:
        return np.zeros((mesh.intervals, model.nu))
    horizon, (nodes, weights) = mesh.horizon, radau(mesh.degree)
    times = mesh.times.ravel()
    point = guess.at(model, times, from_left=True)._replace(T=horizon)
    multipliers = guess.end_gradient(model).integral_costates
    kappas = _kappas(model)(*point, guess.costates(times), multipliers, mesh.scheme.logged)
    worst = np.nan_to_num(-kappas[0] / objective).reshape(mesh.intervals, mesh.degree, -1).max(axis=1)
    error = weights @ nodes ** (2 * mesh.degree - 1) - 1 / (2 * mesh.degree)
    needed = _DAMPING_MARGIN * worst * (sizes * horizon) ** 2 * error / mesh.degree
    return np.asarray(damped * np.clip(needed, *_DAMPING_LIMITS) * (mesh.widths[:, None] / horizon) ** 2)


@per_model
def _kappas(model: Model) -> Batch:
    costates, logged = casadi.SX.sym("costate", model.nx), casadi.SX.sym("logged", model.nx)
    multipliers = casadi.SX.sym("multiplier", model.nq)
    rates = casadi.vcat([model.dynamics, model.integrands])
    hamiltonian = model.running + casadi.dot(casadi.vcat([costates, multipliers]), rates)
    slopes = casadi.gradient(hamiltonian, model.point.u)
    effects = casadi.jacobian(model.dynamics, model.point.u)
    kappas = casadi.sum1(casadi.jacobian(slopes, model.point.x).T * effects).T
    # In logarithms, f/x depends on x once more.
    kappas -= (effects**2).T @ casadi.if_else(logged, costates / model.point.x, 0)
    return Batch("kappas", [*model.point, costates, multipliers, logged], [casadi.densify(kappas)])
