"""Easier models with the same optimum as a hard one. What is found on them is checked on the real model.

`corners` has two more, for models that are not smooth.
"""

from dataclasses import replace
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Mask
from tbopt.model.constraints import Constraints
from tbopt.model.model import Model

# A rate that is exactly 0 at this many random points, beside those that the forcing needs, is taken to be 0.
_RANDOM_POINTS = 8
# A held control's chord spans this share of its range. The slope of a square root is then 100 times its mean.
_SHORT_CHORD = 1e-4


def with_chords(model: Model, controls: Mask) -> Model:
    """The model made linear in some controls, from the lower bound a to a level b. Elsewhere it is unchanged.

    Each formula f becomes f(a) + (u - a)/(b - a) * (f(b) - f(a)) below b. For a continuous control, b is the
    upper bound. A held one may need any level, so its chord only cuts off the infinite slope of a root at a.
    """
    formulas = {name: getattr(model, name) for name in ("dynamics", "running", "integrands")}
    for j in np.flatnonzero(controls):
        rule, u = model.problem.equations.controls[model.controls.names[j]], model.point.u[j]
        low, high = model.expressions([rule.lower]), model.expressions([rule.upper])
        held = model.controls.held[j]
        end = low + _SHORT_CHORD * (high - low) if held else high
        share = ((casadi.fmin(u, end) if held else u) - end) / (end - low)
        for name, formula in formulas.items():
            levels = low, end, casadi.fmax(u, end) if held else end
            at_low, at_end, beyond = (casadi.substitute(formula, u, level) for level in levels)
            formulas[name] = casadi.densify(beyond + share * (at_end - at_low))
    return model.with_formulas(**formulas, chorded=True)


def empty_states(model: Model, horizon: float) -> Mask:
    """The states that start at 0 and stay there whatever the controls do, as an absent disease does."""
    random, empty = np.random.default_rng(0), model.initial == 0
    lower, upper = model.controls.bounds
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - 1)
    high = np.where(np.isfinite(upper), upper, np.maximum(low, 0) + 1)
    times = np.append(model.forcing_edges(horizon), random.uniform(0, horizon, _RANDOM_POINTS))
    sizes = np.where(empty, 1.0, model.initial)
    while empty.any():
        states = sizes * random.uniform(0.5, 1, (len(times), model.nx)) * ~empty
        controls = random.uniform(low, high, (len(times), model.nu))
        filling = (model.rates(*model.at(times, states, controls, horizon))[0] != 0).any(axis=0)
        if not (empty & filling).any():
            break
        empty &= ~filling
    return np.asarray(empty)


def without_states(model: Model, states: Mask) -> Model:
    """The model with some states at 0 for good, where no rounding error in them can grow."""

    def zeroed(column: Any) -> Any:
        return casadi.vcat([casadi.SX(0) if states[i] else column[i] for i in range(model.nx)])

    def without(formula: Any) -> Any:
        return casadi.substitute(formula, model.point.x, zeroed(model.point.x))

    def rules_without(rules: Constraints) -> Constraints:
        return replace(
            rules, left=without(rules.left), right=without(rules.right), excess=without(rules.excess)
        )

    return model.with_formulas(
        **{name: without(getattr(model, name)) for name in ("running", "terminal", "integrands")},
        dynamics=zeroed(without(model.dynamics)),
        path=rules_without(model.path),
        end=rules_without(model.end),
        outputs=replace(model.outputs, integrands=without(model.outputs.integrands)),
        emptied=states,
    )
