"""Making a good policy feasible, by mixing in as little as will do of one that has room to spare.

    u = (1 - share) * good + share * safe

The share is bracketed by geometric growth, and then bisected. A convex combination stays within the bounds
and the holds. It takes no optimiser, so it also serves when time is short.
"""

from dataclasses import replace

import numpy as np

from tbopt.checks.constraints import largest_violation
from tbopt.model import Model
from tbopt.simulation.ode import IntegrationError, Run, integrate, step_tolerance
from tbopt.trajectory import Policy
from tbopt.trajectory.nodes import merge

# The first share is this many times the violation, and grows by as much until the mix is feasible.
_GROWTH = 3.0
# A share above this is then narrowed down by a few halvings.
_WORTH_HALVING, _HALVINGS = 0.01, 2


def feasible_mix(
    model: Model, good: Policy, safe: Policy | None, tolerance: float, violation: float | None = None
) -> Run | None:
    """The accurate run of `good` if that is feasible, or else of a feasible mix; None if there is none.

    `violation` is that of `good`, where it is known to be too large.
    """
    if violation is None:
        run, violation = _run_and_violation(model, good, tolerance)
        if violation <= tolerance:
            return run
    if safe is None:
        return None
    too_little, share = 0.0, min(_GROWTH * violation, 1 / _GROWTH)
    while True:
        run, violation = _run_and_violation(model, _mix(good, safe, share), tolerance)
        if not violation > tolerance:
            break
        if share == 1 or run is None:
            return None
        too_little, share = share, min(_GROWTH * share, 1.0)
    for _ in range(_HALVINGS if share > _WORTH_HALVING else 0):
        middle = (too_little + share) / 2
        nearer, violation = _run_and_violation(model, _mix(good, safe, middle), tolerance)
        if violation <= tolerance:
            run, share = nearer, middle
        else:
            too_little = middle
    return run


def _mix(good: Policy, safe: Policy, share: float) -> Policy:
    """`safe` is made of steps, and is stretched to the horizon of `good`."""
    stretch = good.horizon / safe.horizon
    curve = good.curve.split(merge(good.edges, safe.edges * stretch))
    coefficients = (1 - share) * curve.coefficients
    coefficients[:, 0] += share * safe((curve.edges[:-1] + curve.edges[1:]) / (2 * stretch))
    return replace(good, curve=replace(curve, coefficients=coefficients))


def _run_and_violation(model: Model, policy: Policy, tolerance: float) -> tuple[Run | None, float]:
    try:
        run = integrate(model, policy, tolerance=step_tolerance(tolerance, constrained=model.constrained))
    except IntegrationError:
        return None, np.inf
    return run, largest_violation(model, run)
