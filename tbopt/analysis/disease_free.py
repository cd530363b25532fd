"""The disease-free equilibrium: where the problem's population comes to rest if nobody is infected.

It solves f(x) = 0 with the infected states at 0, and is the limit of a run from the fully susceptible
population x0 that `Cure` gives. Where f is then linear, with the Jacobian J, and the rows of L span the left
null space of J, the limit is x0 + dx without a run:

    J dx = -f(x0),        L dx = 0.
"""

import numpy as np

from tbopt.analysis.cure import Cure
from tbopt.analysis.flow import NOTHING, at_rest, follow, newton
from tbopt.analysis.system import System
from tbopt.common.arrays import Array

# In a continuum Newton's method cannot correct the run's error, so the run itself must be accurate.
_TOLERANCE = 1e-10
# Rounding, as a share of the Jacobian's largest entry: in a singular value, and between two Jacobians.
_ROUNDING = 1e-13


def disease_free(system: System) -> Array | None:
    """Where the uninfected states come to rest with the infected ones held at 0; None if they do not."""
    start = Cure(system)(system.model.initial)
    if at_rest(system, start)[~system.infected].all():
        return start
    # Only a run fills the accumulators, which an analysis reports and R0 does not need.
    if not system.explored and (resting := _linear_limit(system, start)) is not None:
        return resting
    resting = follow(system, start, ~system.infected, tolerance=_TOLERANCE)[1][-1]
    return newton(system, resting, system.uninfected, totals_of=start)


def _linear_limit(system: System, start: Array) -> Array | None:
    free, sizes = system.uninfected, system.sizes[system.uninfected]

    def slopes(state: Array) -> Array:
        return np.asarray(system.jacobian(state)[np.ix_(free, free)] * sizes / sizes[:, None])

    jacobian, rates = slopes(start), system.rates(start)[free] / sizes
    if not (jacobian.any() and np.isfinite(jacobian).all() and np.isfinite(rates).all()):
        return None
    scale = np.abs(jacobian).max()
    left, singular, _ = np.linalg.svd(jacobian / scale)
    null = left[:, singular <= _ROUNDING].T
    if (np.linalg.eigvals(jacobian / scale).real < -_ROUNDING).sum() + len(null) != len(sizes):
        return None
    right = np.append(-rates / scale, np.zeros(len(null)))
    state = start.copy()
    state[free] += sizes * np.linalg.lstsq(np.vstack([jacobian / scale, null]), right)[0]
    state[np.abs(state) < NOTHING * system.sizes] = 0.0
    linear = all(
        np.abs(slopes(x) - jacobian).max() <= _ROUNDING * scale for x in (state, (start + state) / 2)
    )
    return state if linear and at_rest(system, state)[free].all() else None
