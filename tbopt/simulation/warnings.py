"""What a run shows to be doubtful in the model itself."""

import numpy as np

from tbopt.common.arrays import EXTINCT, Array, Mask, finite_or_zero, midpoints
from tbopt.model import Model
from tbopt.model.traits import Traits
from tbopt.simulation.ode import IntegrationError, Run, integrate
from tbopt.text.suggestions import listing
from tbopt.trajectory.nodes import chebyshev, gauss, spread

# As a share of a state's largest value. A smaller dip below 0 may be the integrator's error.
_SIGNIFICANT_DIP = 1e-6
# The tolerance of a second run, and the share of a state's size by which it may not end apart from the first.
_SECOND_TOLERANCE, _MOST_DISAGREEMENT = 3e-8, 1e-3
# So small a state has no effect on others, and its rate is linear in it. Its growth is sampled so often.
_FAINT_STATE, _GROWTH_SAMPLES = 1e-30, 200


def clearly_negative(states: Array) -> Mask:
    """Which of `states` (times, states) lie clearly below 0."""
    return np.asarray(states < -_SIGNIFICANT_DIP * np.abs(states).max(axis=0))


def outside_varying_bounds(model: Model, run: Run) -> list[str]:
    """A warning for each control that is not off, and that leaves bounds which depend on time."""
    problem, warnings = model.problem, []
    times = spread(run.states.edges, gauss(4)[0]).ravel()
    for (name, rule), values in zip(problem.equations.controls.items(), run.policy(times).T, strict=False):
        if problem.equations.varies(rule) and not rule.off:
            lower, upper = problem._bounds_at(name, problem.start_time + times)
            outside = np.maximum(lower - values, values - upper) > _SIGNIFICANT_DIP * np.abs(values).max()
            if outside.any():
                warnings.append(
                    f"{name} is outside its bounds near t = {problem._when(times[outside.argmax()])}."
                )
    return warnings


def doubtful_states(model: Model, run: Run) -> list[str]:
    """Warnings of compartments that go negative, or that die out through underflow."""
    return _negative_compartments(model, run) + died_out_too_soon(model, run)


def _negative_compartments(model: Model, run: Run) -> list[str]:
    """A warning for each state that starts at 0 or above and goes clearly below it."""
    nodes = chebyshev(run.states.degree)
    values = run.states.at_nodes(nodes).reshape(-1, model.nx)
    below = clearly_negative(values)
    below[:, model.memory.columns] = False
    times = spread(run.states.edges, nodes).ravel()
    return [
        f"{model.state_names[i]} goes negative near t = "
        f"{model.problem._when(times[below[:, i].argmax()])} and reaches "
        f"{values[:, i].min():.4g}. If it is a compartment, check dynamics.{model.state_names[i]}."
        for i in np.flatnonzero(below.any(axis=0) & (model.initial >= 0))
    ]


def ruled_by_rounding(model: Model, run: Run) -> list[str]:
    """A warning if a slightly less exact run ends elsewhere, as it does where errors grow without bound."""
    try:
        second = integrate(model, run.policy, tolerance=_SECOND_TOLERANCE, resolution=None).final
    except IntegrationError:
        second = np.full(model.nx, np.inf)
    sizes = run.states.sizes() + _SIGNIFICANT_DIP * np.abs(run.final).max()
    apart = np.abs(second - run.final) > _MOST_DISAGREEMENT * sizes
    if not apart.any():
        return []
    return [
        f"This run cannot be trusted: its {model.state_names[apart.argmax()]} ends elsewhere when the steps "
        "change. Either the model is chaotic, or a quantity that becomes tiny is a difference of large ones, "
        "such as N - S - R. Give such a quantity a state of its own."
    ]


def died_out_too_soon(model: Model, run: Run) -> list[str]:
    """A warning if states fell below `EXTINCT`, and so became 0, where the equations would bring them back.

    While they are tiny they follow dx/dt = A(t) x, and so grow at the largest real part of A's eigenvalues.
    """
    times = run.states.edges
    sizes = np.abs(run.states(times))
    lost = (run.final == 0) & ((sizes > 0) & (sizes < _FAINT_STATE * sizes.max(axis=0))).any(axis=0)
    if model.memory or not lost.any():
        return []
    last = int(np.flatnonzero(sizes[:, lost].any(axis=1))[-1])
    times = np.linspace(times[last], times[-1], _GROWTH_SAMPLES)
    point = run.at(model, times)
    columns = [
        model.rates(*point._replace(x=point.x * ~lost + _FAINT_STATE * seed))[0][:, lost] / _FAINT_STATE
        for seed in np.eye(model.nx)[lost]
    ]
    growth = np.linalg.eigvals(finite_or_zero(np.stack(columns, axis=2))).real.max(axis=1)
    logarithms = np.log(EXTINCT) + np.cumsum(growth) * (times[1] - times[0])
    if not (back := logarithms > np.log(_FAINT_STATE)).any():
        return []
    names, when = listing(np.array(model.state_names)[lost].tolist()), model.problem._when
    return [
        f"{names} fell below {EXTINCT:g} near t = {when(times[0])}, which is too small to follow, and stayed "
        f"at 0. The equations would give a return after t = {when(times[back.argmax()])}, which this run "
        "lacks. If a return is realistic, add a small inflow, such as imported cases."
    ]


def idle_controls(model: Model, run: Run) -> list[str]:
    """A warning for each control on which no state depends along the run, as when its rate is 0."""
    edges, controls = run.states.edges, model.controls
    idle = Traits(model, run.at(model, midpoints(edges))).idle
    return [
        f"The control {controls.names[j]} affects no state in this run. Check where it enters [dynamics]."
        for j in np.flatnonzero(controls.movable & ~controls.decided & idle)
    ]
