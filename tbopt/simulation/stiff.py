"""Integration by CVODES, for runs that are too stiff or too long for an explicit method."""

import contextlib
import io
from typing import Any

import casadi
import numpy as np

from tbopt.model import Array, Model, call
from tbopt.trajectory import Policy


def _equations(model: Model, degree: int) -> Any:
    """The model in scaled states, driven by one polynomial piece of the policy at a time."""
    sym = casadi.SX.sym
    integrands = model.all_integrands
    scaled, units, integral_units = sym("x", model.nx), sym("unit", model.nx), sym("unit", integrands.numel())
    lower, upper = sym("lower", model.nu), sym("upper", model.nu)
    centre, stretch = sym("centre"), sym("stretch")
    coefficients = [sym("c", model.nu) for _ in range(degree + 1)]
    position = (model.t - centre) * stretch
    control = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        control = control * position + coefficient
    control = casadi.fmin(casadi.fmax(control, lower), upper)
    slopes, rates = casadi.substitute(
        [model.dynamics, integrands], [model.x, model.u], [scaled * units, control]
    )
    nothing = casadi.SX(0, 1)
    constants = casadi.vcat([model.p, model.T, lower, upper, units, integral_units])
    return casadi.Function(
        "equations",
        [model.t, scaled, nothing, constants, casadi.vcat([centre, stretch, *coefficients])],
        [slopes / units, nothing, rates / integral_units, nothing],
        ["t", "x", "z", "p", "u"],
        ["ode", "alg", "quad", "zero"],
    )


def cvodes(
    model: Model,
    policy: Policy,
    times: Array,
    tolerance: float,
    units: Array,
    integral_units: Array,
    most_steps: int = 10_000,
) -> tuple[Array, Array] | None:
    """The states at `times`, which include the policy's edges, and the integrals; None on failure."""
    curve = policy.curve
    equations = model.cached(("equations", curve.degree), lambda: _equations(model, curve.degree))
    options = {
        "reltol": tolerance,
        "abstol": tolerance,
        "quad_err_con": True,
        "max_num_steps": most_steps,
        "linear_solver": "csparse",
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    if model.forced:
        # A long step could pass over a short pulse unseen.
        options["max_step_size"] = policy.horizon / 400
    # The integrator restarts whenever its input changes, so constant pieces leave out their place in time.
    varies = curve.coefficients[:, 1:].any(axis=(1, 2))
    inputs = np.column_stack(
        [
            varies * (curve.edges[:-1] + curve.edges[1:]) / 2,
            varies * 2 / np.diff(curve.edges),
            curve.coefficients.reshape(len(varies), -1),
        ]
    )[curve.piece_of(times, from_left=True)]
    constants = np.concatenate(
        [model.parameters, [policy.horizon], policy.lower, policy.upper, units, integral_units]
    )
    integrator = casadi.integrator("run", "cvodes", equations, 0.0, times.tolist(), options)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            states, _, integrals, *_ = call(integrator, model.initial / units, None, constants, inputs)
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        return None
    if not (np.isfinite(states).all() and np.isfinite(integrals).all()):
        return None
    return states.reshape(len(times), -1) * units, integrals[-len(integral_units) :] * integral_units
