"""Saying where and why a model cannot be evaluated, in the user's own names.

Bisection finds the last time that a run reaches. The equations are then evaluated there, and at Euler steps
beyond it, until one has no finite value.
"""

from collections.abc import Callable

import numpy as np

from tbopt.common.arrays import TINY, Array
from tbopt.expressions.tree import Expression
from tbopt.model import Model
from tbopt.trajectory import Policy

_MOST_NAMED, _LONGEST_QUOTED = 12, 200
# Enough to place the failure within 4e-6 of the horizon, which is about the six digits of the message.
_BISECTIONS = 18
# The lengths of the Euler steps, in units of the last bracket.
_STEPS_AHEAD = np.array([0.0, 1.0, 4.0, 32.0, 256.0])


def explain_breakdown(model: Model, policy: Policy, state_at: Callable[[float], Array | None]) -> str:
    """Why a run fails. `state_at` integrates up to a time, and gives None where it cannot."""
    horizon = policy.horizon
    reached, state, failed = 0.0, model.start(policy.decisions), horizon
    if message := undefined_at(model, 0.0, state, policy(0.0)[0], horizon):
        return message
    for _ in range(_BISECTIONS):
        middle = (reached + failed) / 2
        at_middle = state_at(middle)
        if at_middle is None:
            failed = middle
        else:
            reached, state = middle, at_middle
    return explain_end(model, policy, reached, state)


def explain_end(model: Model, policy: Policy, reached: float, state: Array) -> str:
    """Why a run gets no further than `state`, at the time that it has `reached`."""
    control, horizon = policy(reached)[0], policy.horizon
    slope = model.rates(*model.at(reached, state, control, horizon))[0][0]
    # The last good state may stop just short of the trouble, so look a little way along its slope.
    for ahead in _STEPS_AHEAD * horizon / 2**_BISECTIONS:
        beyond = state + ahead * slope if ahead else state
        if message := undefined_at(model, reached + ahead, beyond, control, horizon):
            return message
    speeds = np.abs(slope) / (np.abs(model.initial) + TINY)
    fastest = model.state_names[int(np.argmax(speeds[: len(model.problem.states)]))]
    return (
        f"The model cannot be followed beyond t = {model.problem._when(reached, 6)}: "
        f"{fastest} grows or changes without limit "
        f"there, with {describe_point(model, state, control)}. Check the signs in dynamics.{fastest}, "
        "and that no quantity which becomes tiny is a difference of large ones."
    )


def named_equations(model: Model) -> dict[str, Expression]:
    """Every pointwise equation by its key in the file, each after the definitions that it uses."""
    equations = model.problem.equations
    named = {f"dynamics.{name}": expression for name, expression in equations.dynamics.items()}
    if equations.running is not None:
        named["objective.running"] = equations.running
    used = equations.reached(named.values())
    return {f"definitions.{n}": formula for n, formula in equations.definitions.items() if n in used} | named


def undefined_at(model: Model, time: float, state: Array, control: Array, horizon: float) -> str:
    """A message on the first equation that is not a finite number at this point; empty if there is none."""
    named = named_equations(model)
    values = model.batch("named", lambda: [model.expressions(named.values()), model.outputs.integrands])
    of_equations, reported = (part[0] for part in values(*model.at(time, state, control, horizon)))
    where = f"at t = {model.problem._when(time, 6)}, where {describe_point(model, state, control)}"
    for (key, expression), value in zip(named.items(), of_equations, strict=True):
        if not np.isfinite(value):
            ellipsis = "..." if len(expression.text) >= _LONGEST_QUOTED else ""
            text = expression.text[:_LONGEST_QUOTED] + ellipsis
            return (
                f'{key} = "{text}" gives {"NaN" if np.isnan(value) else "infinity"} {where}. '
                "Look for a division by 0, or the root or logarithm of a negative number."
            )
    return "" if np.isfinite(reported).all() else f"An integral in [outputs] gives NaN {where}."


def describe_point(model: Model, state: Array, control: Array) -> str:
    pairs = [*zip(model.state_names, state, strict=True), *zip(model.controls.names, control, strict=True)]
    listed = ", ".join(f"{name} = {value:.6g}" for name, value in pairs[:_MOST_NAMED])
    return listed + (", ..." if len(pairs) > _MOST_NAMED else "")
