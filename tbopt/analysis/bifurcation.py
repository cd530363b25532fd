"""The direction of the bifurcation at R0 = 1, by the coefficients of Castillo-Chavez and Song (2004).

There the Jacobian J at the disease-free equilibrium has a simple eigenvalue 0, with the right null vector w
and the left one v, and v . w = 1. With the varied number p,

    a = sum over k, i, j of v_k w_i w_j d2f_k/(dx_i dx_j),        b = v (dJ/dp) w.

On the centre manifold, x = x0 + c w has dc/dt = (a/2) c^2 + b (p - p*) c. So the endemic states lie on the
side where R0 < 1 if a > 0: the bifurcation is backward. The theorem has the equilibrium stay at the origin,
so dJ/dp includes its movement. w is 1 in the state that causes the most new infections, and keeps the
conserved totals.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from tbopt.analysis.elasticities import gradients
from tbopt.analysis.equilibria import reduced_jacobian
from tbopt.analysis.family import Family
from tbopt.analysis.flow import NEGLIGIBLE_SHARE

# The step of a second-order difference, as a share of the value's scale. Its error is about its square.
_DIFFERENCE_STEP = 1e-5
# Eigenvalues of the next-generation matrix within this of 1 are tied. R0 itself is nearer.
_TIED = 1e-6


@dataclass(frozen=True)
class Bifurcation:
    """Where R0 is 1. `direction` is "forward" or "backward", or None where `a` is 0 or has no value.

    The right null vector is 1 in the state `unit`. `a` and `b` are None unless the eigenvalue 0 is simple.
    """

    value: float
    a: float | None = None
    b: float | None = None
    direction: str | None = None
    unit: str | None = None


def bifurcation_at(family: Family, value: float, low: float, high: float) -> Bifurcation:
    """The bifurcation at a `value` where R0 is 1, within the range from `low` to `high`."""
    generations = family.generations(value)
    assert generations is not None and generations.matrix is not None
    system, state = generations.system, generations.state
    infected, healthy = system.infected, system.uninfected
    reduced = reduced_jacobian(system, state)[0]
    if (
        not np.isfinite(reduced).all()
        or (np.abs(np.linalg.eigvals(generations.matrix) - 1) < _TIED).sum() > 1
    ):
        return Bifurcation(value)
    v, w = np.zeros((2, len(state)))
    roots, left, right = linalg.eig(generations.F - generations.V, left=True)  # type: ignore[misc]
    v[infected], w[infected] = (np.abs(vectors[:, roots.real.argmax()]) for vectors in (left, right))
    unit = np.flatnonzero(infected)[(generations.F.sum(axis=0) * w[infected]).argmax()]
    w /= w[unit]
    v /= v @ w
    if healthy.any():
        rows = np.vstack([generations.jacobian[healthy], system.totals])
        norms = np.abs(rows[:, system.active]).max(axis=1, keepdims=True)
        rows /= np.where(norms > 0, norms, 1.0)
        w[healthy], _, rank, _ = np.linalg.lstsq(rows[:, healthy], -rows @ w)
        # The disease-free states form a continuum, as they do without births.
        if rank < healthy.sum():
            return Bifurcation(value)
    terms = gradients(system, state, v, np.zeros(len(state)), w)[0] * w
    a = float(terms.sum()) if abs(terms.sum()) > NEGLIGIBLE_SHARE * np.abs(terms).sum() else 0.0

    def growth(at: float) -> float:
        there = family.generations(at)
        return math.nan if there is None else float(v[infected] @ (there.F - there.V) @ w[infected])

    step = math.copysign(_DIFFERENCE_STEP * min(abs(value) or math.inf, high - low), low + high - 2 * value)
    near, far = np.diff([growth(value + i * step) for i in range(3)]).tolist()
    b = (3 * near - far) / (2 * step)
    # Two differences that disagree straddle a jump.
    if not (np.isfinite(terms).all() and abs(far - near) <= abs(near) / 2):
        return Bifurcation(value)
    direction = "backward" if a > 0 else "forward" if a else None
    if system.delayed:
        # A delay changes the sizes of a and b, but not the side on which the endemic states lie.
        return Bifurcation(value, direction=direction)
    return Bifurcation(value, a, b, direction, system.names[unit])
