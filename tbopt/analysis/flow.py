"""Following the model to where it comes to rest, and Newton's method for the last digits.

`follow` integrates y = x / sizes over the time rate * t with LSODA (Petzold 1983), whose steps grow freely
as the run settles. `newton` solves for rest at the conserved totals C (totals, states):

    [ df/dx ]          [ f(x)         ]
    [   C   ] dx  =  - [ C (x - x(0)) ]

There are more rows than unknowns, and where equilibria form a continuum the rank is deficient, so dx is the
least-squares solution of least norm.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import integrate, linalg

from tbopt.common.arrays import EXTINCT, Array, Mask, finite_or_zero

if TYPE_CHECKING:
    from tbopt.analysis.system import System

# A run that oscillates for ever is stopped by its steps, and any other by its time, in units of 1/rate.
MOST_STEPS, _LONGEST_RUN = 1_500, 1e11
# Errors are relative down to this share of a state's size, since an outbreak can start from little.
_ERROR_FLOOR = 1e-7
# As shares of its size: a state below the first is 0, and one above the second has diverged.
ZERO_STATE, _DIVERGED = 1e-11, 1e15
# A rate, a change or a total's drift below this share of its terms is their rounding.
NEGLIGIBLE_SHARE = 1e-9
# Singular values below this share of the largest count as 0. The second is for R0's derivatives and formula.
RANK_TOLERANCE, LOOSE_RANK_TOLERANCE = 1e-13, 1e-12


@dataclass(frozen=True)
class _Newton:
    """The tuning of Newton's method. Steps are relative to the states' sizes."""

    most_iterations: int = 60  # Enough at a double root, where each iteration only halves the error.
    longest_step: int = 10  # A longer one is cut to this.
    converged_step: float = 1e-13  # The iteration stops here.
    accepted_step: float = 1e-7  # The longest last step of a root.
    shrink: int = 1000  # A state that would cross 0 is divided by this instead,
    shrink_if_present: int = 10  # or by this if it is sought away from 0.


_NEWTON = _Newton()
least_norm = partial(linalg.lstsq, lapack_driver="gelsy", check_finite=False)


def follow(
    system: "System",
    start: Array,
    free: Mask,
    *,
    until: float | None = None,
    tolerance: float = 1e-6,
    most_steps: int = MOST_STEPS,
    digits: bool = False,
) -> tuple[Array, Array]:
    """The times and (times, states) of a run from `start` in which only the `free` states move.

    With `digits`, the infected states keep theirs however small they get, as the time of a next wave needs.
    """
    free = free & ~system.staying_empty(start)
    if not free.any():
        return np.zeros(1), start[None]
    sizes, floor = system.sizes[free], _ERROR_FLOOR * tolerance
    exact = (digits & system.infected & (start > 0))[free]

    def state_of(scaled: Array) -> Array:
        state = start.copy()
        state[free] = scaled * sizes
        return state

    solver = integrate.LSODA(
        lambda _, y: system.rates(state_of(y))[free] / sizes / system.rate,
        0.0,
        start[free] / sizes,
        _LONGEST_RUN if until is None else until * system.rate,
        rtol=tolerance,
        atol=np.where(exact, EXTINCT, floor),
        jac=lambda _, y: system.scaled_jacobian(state_of(y), free) / system.rate,
    )
    times, states = [0.0], [start]
    checked, earlier, watched = 1.0, solver.y.copy(), system.active[free]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        while solver.status == "running" and len(times) <= most_steps:
            failure = solver.step()
            if failure or not np.abs(solver.y).max() < _DIVERGED:
                break
            times.append(solver.t / system.rate)
            states.append(state_of(solver.y))
            # The steps through a trough are many, and show no oscillation.
            most_steps += bool(exact.any() and EXTINCT < np.abs(solver.y[exact]).max() < _ERROR_FLOOR)
            # Rest is tested at each decade of time. Going on would let rounding creep along a total.
            if until is None and solver.t > 10 * checked:
                if np.allclose(solver.y[watched], earlier[watched], NEGLIGIBLE_SHARE, floor):
                    break
                checked, earlier = solver.t, solver.y.copy()
    return np.array(times), np.array(states)


def newton(
    system: "System",
    start: Array,
    free: Mask,
    *,
    present: Sequence[Mask] = (),
    totals_of: Array | None = None,
) -> Array | None:
    """A state near `start` where the `free` states rest, or None.

    The conserved totals are those of the state `totals_of`, by default the problem's initial values.
    The rates of each group of states in `present` are divided by its sum. That removes the roots at which
    the group is absent, which would otherwise attract most starts.
    """
    totals, state = system.totals, start.copy()
    initial = system.model.initial if totals_of is None else totals_of
    if not free.any():
        return state
    state[free & ~system.signed & (state < 0)] = 0.0
    bounded, moved = ~system.signed[free], np.inf
    shrink = _NEWTON.shrink_if_present if present else _NEWTON.shrink
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON.most_iterations):
            rates, jacobian = system.rates(state), system.jacobian(state)
            for group in present:
                weights = group / system.sizes
                jacobian[group] -= np.outer(rates[group], weights) / (weights @ state)
            scale = np.maximum(np.abs(state), system.sizes)[free]
            matrix = np.vstack([jacobian[free], totals])[:, free] * scale
            residual = np.concatenate([rates[free], totals @ (state - initial)])
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                # A rate such as sqrt(I) has no slope at 0, where it may well be at rest.
                moved = 0.0
                break
            norms = np.abs(matrix).max(axis=1)
            norms[norms == 0] = 1.0
            matrix, residual = matrix / norms[:, None], residual / norms
            step = least_norm(matrix, -residual, RANK_TOLERANCE)[0]
            trial = state[free] + scale * step / max(1.0, np.abs(step).max() / _NEWTON.longest_step)
            trial = np.where(bounded & (trial <= 0), state[free] / shrink, trial)
            moved = np.abs((trial - state[free]) / scale).max()
            state[free] = trial
            if moved < _NEWTON.converged_step or not np.abs(state / system.sizes).max() < _DIVERGED:
                break
    state[free & (np.abs(state) < ZERO_STATE * system.sizes)] = 0.0
    converged = moved < _NEWTON.accepted_step and system.same_totals(state, initial)
    return state if converged and at_rest(system, state)[free].all() else None


def at_rest(system: "System", state: Array) -> Mask:
    """Which rates are 0, to the rounding of the flows that they are the sums of."""
    flows = np.abs(finite_or_zero(system.jacobian(state))) @ np.abs(state)
    gains = np.abs(np.nan_to_num(system.infections(state)))
    return np.asarray(np.abs(system.rates(state)) <= NEGLIGIBLE_SHARE * (flows + gains))
