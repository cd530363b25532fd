"""Compartments that start empty: left out if they stay so, and seeded if they need a logarithm."""

from dataclasses import replace
from typing import Any, Self

import casadi
import numpy as np

from tbopt.common.arrays import Mask
from tbopt.method import Outcome, Start
from tbopt.model import Model
from tbopt.model.constraints import Constraints
from tbopt.rewrites.rewrite import Context, Exactness, Rewrite, Stage
from tbopt.text.suggestions import listing

# A rate that is exactly 0 at this many random points, beside those that the forcing needs, is taken to be 0.
_RANDOM_POINTS = 8
# A trough is below this share of the peak before it. A seed is this share of what the first interval brings.
_TROUGH, _SEED = 1e-6, 1e-7


class EmptyStates(Rewrite):
    """States that stay at 0 whatever the controls do, fixed there.

    An absent disease is an unstable equilibrium, at which any rounding error would start an epidemic.
    """

    stage, exactness, linearisable = Stage.RECOVERY, Exactness.APPROXIMATE, True

    def __init__(self, original: Model, empty: Mask) -> None:
        super().__init__(original, _with_zeros(original, empty))
        names = listing(np.array(original.state_names)[empty].tolist())
        self.description = f"leaving out what stays at 0 ({names}), whose costates are then unknown"
        self._empty = empty

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        assert context.simulation is not None
        empty = _staying_empty(model, context.simulation.policy.horizon)
        return cls(model, empty) if empty.any() else None

    def restore(self, outcome: Outcome) -> Outcome:
        if (candidate := outcome.candidate) is None:
            return outcome
        coefficients = np.where(self._empty, np.nan, candidate.costates.coefficients)
        costates = replace(candidate.costates, coefficients=coefficients)
        return replace(outcome, candidate=replace(candidate, costates=costates))


class Seeds(Rewrite):
    """A compartment that starts empty and later passes through a trough starts just above 0 instead."""

    stage, exactness, linearisable = Stage.LOGARITHMS, Exactness.APPROXIMATE, True

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        assert context.simulation is not None
        states = context.simulation.states(context.simulation.states.edges)
        in_a_trough = (states < _TROUGH * np.maximum.accumulate(states)).any(axis=0)
        seeded = (model.initial == 0) & (states[1:] > 0).all(axis=0) & in_a_trough
        if not seeded.any():
            return None
        return cls(model, model.starting_from(model.given_initial + seeded * _SEED * states[1]))

    def carry(self, start: Start) -> Start:
        return replace(start, simulation=None)


def _staying_empty(model: Model, horizon: float) -> Mask:
    """Find the states that start at 0, and whose rates are 0 as long as all of them are."""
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


def _with_zeros(model: Model, states: Mask) -> Model:
    """Put 0 for some states in every formula, and for their rates."""

    def zeroed(column: Any) -> Any:
        return casadi.vcat([casadi.SX(0) if states[i] else column[i] for i in range(model.nx)])

    def without(formula: Any) -> Any:
        return casadi.substitute(formula, model.point.x, zeroed(model.point.x))

    def rules_without(rules: Constraints) -> Constraints:
        return replace(rules, **{name: without(getattr(rules, name)) for name in ("left", "right", "excess")})

    return model.with_formulas(
        **{name: without(getattr(model, name)) for name in ("running", "terminal", "integrands")},
        dynamics=zeroed(without(model.dynamics)),
        path=rules_without(model.path),
        end=rules_without(model.end),
        outputs=replace(model.outputs, integrands=without(model.outputs.integrands)),
    )
