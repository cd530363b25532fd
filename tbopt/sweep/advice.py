"""Why a sweep went wrong, and what the user can do about it."""

from typing import Any

import casadi
import numpy as np

from tbopt.method import Settings
from tbopt.simulation.ode import integrate
from tbopt.sweep.iterate import Sweep
from tbopt.text.suggestions import listing
from tbopt.trajectory import Policy

# So many sweeps on one grid are watched for an oscillation, and so many for any progress at all.
_WATCHED_FOR_OSCILLATION, _WATCHED_FOR_PROGRESS = 80, 400
# Progress is a `change` in the later half of those sweeps that is below this share of the earlier half's.
_DAMPED_SHARE, _PROGRESS_SHARE = 0.98, 0.99
# In an oscillation the objective rises in at least this share of the sweeps, and falls in as many.
_LEAST_EACH_WAY = 0.02
# A smaller `change` is rounding, which never shrinks.
_ROUNDING_CHANGE = 1e-9
# Near an overflow a derivative is infinite for want of shorter steps, through no fault of the model.
_NEAR_OVERFLOW = 1e50
# Only whether the run breaks down matters, so a loose tolerance serves.
_LOOSE_TOLERANCE = 1e-6


def raise_if_model_breaks_down(iterate: Sweep) -> None:
    """Let the adaptive integrator explain an overflow that shorter steps would not cure."""
    model, controls = iterate.model, iterate.controls
    if (controls == controls[0, 0]).all():
        policy = Policy.constant(controls[0, 0], iterate.grid.horizon)
    else:
        policy = Policy.within(iterate.grid.curve(controls), *model.controls.bounds)
    integrate(model, policy, tolerance=_LOOSE_TOLERANCE, resolution=None)


def no_derivative(iterate: Sweep) -> str:
    """Name an equation that has a value along the states but no derivative, if there is one."""
    model, grid, states = iterate.model, iterate.grid, iterate.states.values
    if not np.abs(iterate.totals.values).max() < _NEAR_OVERFLOW:
        return ""
    terms = casadi.vcat([model.dynamics, model.running, model.terminal])
    batch = model.batch("sweep_derivatives", lambda: [casadi.jacobian(terms, model.point.x)])
    broken = ~np.isfinite(batch(*grid.points(model, states, iterate.controls))[0])
    rows, columns = batch.pattern(0)
    # The terminal cost counts only at the last point.
    broken[:-1, rows == model.nx + 1] = False
    if not broken.any():
        return ""
    point, entry = np.argwhere(broken)[0]
    keys = [*(f"dynamics.{name}" for name in model.state_names), "objective.running", "objective.terminal"]
    name, value = model.state_names[columns[entry]], states.reshape(-1, model.nx)[point, columns[entry]]
    return (
        f"{keys[rows[entry]]} has no derivative by {name} at t = "
        f"{model.problem._when(grid.times.flat[point], 6)}, where "
        f"{name} = {value:.6g}, so there is no costate. Look for a root or a fractional power of 0."
    )


def overflowed(steps: int) -> str:
    return f"The sweep overflows: {steps} steps are too few for this model. Raise steps, or leave it out."


def oscillation(history: list[dict[str, Any]], settings: Settings) -> str:
    """Say so if a fixed relaxation sends the objective up and down while the changes do not shrink."""
    rows = _latest_on_one_grid(history, _WATCHED_FOR_OSCILLATION)
    if settings.relaxation is None or not rows:
        return ""
    earlier, later = np.array([row["change"] for row in rows]).reshape(2, -1).max(axis=1)
    rises = np.mean(np.diff([row["objective"] for row in rows]) > 0)
    undamped = later > _DAMPED_SHARE * earlier and later > _ROUNDING_CHANGE
    if not (undamped and _LEAST_EACH_WAY < rises < 1 - _LEAST_EACH_WAY):
        return ""
    return (
        f"The sweep oscillates with a relaxation of {settings.relaxation:g}: the control still changes by "
        f"{later:.2g} of its size. Lower the relaxation, or leave it out."
    )


def makes_no_progress(history: list[dict[str, Any]]) -> bool:
    """Whether hundreds of sweeps on one grid have brought the control no nearer to its law."""
    if not (rows := _latest_on_one_grid(history, _WATCHED_FOR_PROGRESS)):
        return False
    earlier, later = np.fmin.reduce(np.array([row["change"] for row in rows]).reshape(2, -1), axis=1)
    return not later < _PROGRESS_SHARE * earlier


def _latest_on_one_grid(history: list[dict[str, Any]], count: int) -> list[dict[str, Any]]:
    rows = history[-count:]
    return rows if len(rows) == count and rows[0]["steps"] == rows[-1]["steps"] else []


def stalled(iterate: Sweep, settings: Settings) -> str:
    remedy = "Use the direct method." if settings.steps is None else "Raise steps, or leave it out."
    return _not_convex(iterate) or (
        f"The sweep oscillates at every relaxation: the control still changes by {iterate.change:.2g} "
        f"of its size. {remedy}"
    )


def short_of_tolerance(iterate: Sweep, settings: Settings) -> str:
    remedies = {"raise steps": settings.steps, "lower relative_change": settings.relative_change}
    remedy = " or ".join(text for text, option in remedies.items() if option) or "use the direct method"
    return _not_convex(iterate) or f"The sweep settled short of the tolerance: {remedy}."


def _not_convex(iterate: Sweep) -> str:
    names = np.array(iterate.model.controls.names)[iterate.law.concave].tolist()
    if not names:
        return ""
    return (
        f"Along this run the Hamiltonian is not convex in {listing(names)}, which the sweep needs. "
        "Use the direct method."
    )
