"""The constant level u of a control that brings R0 to 1.

R0(u) - 1 is sampled across the control's bounds, and Brent's method closes in on its first change of sign.
The disease-free equilibrium is found anew at each level, since the control may move it.
"""

import math
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy import optimize

from tbopt.analysis.disease_free import disease_free
from tbopt.analysis.flow import at_rest, newton
from tbopt.analysis.reproduction import Generations
from tbopt.analysis.system import System
from tbopt.common.arrays import Array

# R0 need not fall steadily, so the bounds are cut into this many brackets.
_BRACKETS = 12
# In place of an infinite bound, these distances are tried: a control may be in any units.
_REACHES = 10.0 ** np.arange(-6, 10)
# Brent's method goes to rounding, which bisection alone would reach within these iterations.
_LEVEL_TOLERANCE, _MOST_ITERATIONS = 1e-14, 60
# A discontinuity shows as a root that misses 1 by this, or as R0 = 0 at this share of the first bracket.
_DISCONTINUITY = 1e-6


@dataclass(frozen=True)
class Threshold:
    """The lowest `level` of one control, within its bounds, at which R0 is 1; None if none was found.

    The other controls keep their values. `lowest_r0` and `highest_r0` are over the levels tried.
    """

    level: float | None
    lowest_r0: float
    highest_r0: float


def threshold(system: System, state: Array, name: str, isolated: bool) -> Threshold:
    """The threshold of the control `name`, given the disease-free `state` and whether that is `isolated`."""
    index, problem = system.model.controls.names.index(name), system.model.problem
    bounds = problem.controls[name].lower, problem.controls[name].upper
    if problem.equations.varies(problem.equations.controls[name]):
        bounds = problem._bounds_at(name, problem.start_time + system.elapsed)
    free = system.uninfected
    block = np.ix_(free, free)

    @cache
    def r0_at(level: float) -> float:
        controls = system.controls.copy()
        controls[index] = level
        changed = system.with_controls(controls)
        resting: Array | None = state
        # In a continuum, a state that stays at rest need not be the one that the start now leads to.
        same_flows = np.array_equal(changed.jacobian(state)[block], system.jacobian(state)[block])
        if not (at_rest(changed, state)[system.active].all() and (isolated or same_flows)):
            resting = newton(changed, state, free, totals_of=state) if isolated and level else None
            resting = disease_free(changed) if resting is None else resting
        if resting is None or not at_rest(changed, resting)[system.infected].all():
            return math.nan
        r0 = Generations(changed, resting).r0
        return math.nan if r0 is None else r0

    brent = partial(optimize.brentq, maxiter=_MOST_ITERATIONS, disp=False)
    levels = _levels(*map(float, bounds))
    sampled = [value for value in map(r0_at, levels) if math.isfinite(value)] or [math.nan]
    for low, high in pairwise(levels):
        if (r0_at(low) - 1) * (r0_at(high) - 1) <= 0:
            # Without births, any vaccination at all makes R0 drop to 0. A search would close in on that.
            if not isolated and low == 0 and r0_at(_DISCONTINUITY * high) == 0:
                continue
            try:
                level = brent(lambda u: r0_at(u) - 1, low, high, xtol=_LEVEL_TOLERANCE * (high - low))
            except ValueError:
                continue
            if abs(r0_at(level) - 1) < _DISCONTINUITY:
                return Threshold(float(level), min(sampled), max(sampled))
    return Threshold(None, min(sampled), max(sampled))


def _levels(lower: float, upper: float) -> list[float]:
    """The levels at which R0 is sampled."""
    if math.isfinite(upper - lower):
        return list(np.linspace(lower, upper, _BRACKETS + 1).tolist())
    anchor = lower if math.isfinite(lower) else upper if math.isfinite(upper) else 0.0
    levels = anchor + np.concatenate([-_REACHES[::-1], [0.0], _REACHES])
    return [level for level in levels.tolist() if lower <= level <= upper]
