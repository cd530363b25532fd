"""A strain's invasion number: its reproduction number at an endemic equilibrium of the other strains.

It is the spectral radius of F V^-1 at that equilibrium, over the infected states that are empty there and
that join the strain's chain of infection. The strain grows from a few cases if and only if it is above 1.

Those states include the coinfected, which belong to no strain at the disease-free equilibrium. Of what enters
them only beside the resident, a part is people who had the invader already, and the rest is new infections.
The first part is what their own states lose beyond their losses without the resident. That rule is our own.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph

from tbopt.analysis.equilibria import Equilibrium, EquilibriumSearch
from tbopt.analysis.flow import NEGLIGIBLE_SHARE
from tbopt.analysis.memory import turned
from tbopt.analysis.reproduction import Generations, next_generation, spectral_radius
from tbopt.common.arrays import Array, Mask


def invasion(
    search: EquilibriumSearch, strain: Mask, equilibria: Sequence[tuple[Array, Equilibrium]]
) -> tuple[float | None, int | None]:
    """The number, and the index of the equilibrium. Of several that are otherwise stable, the least."""
    numbers = []
    for i, (state, equilibrium) in enumerate(equilibria):
        if equilibrium.kind == "endemic" and not (state[strain].any() or search.system.delayed):
            number = _number(search, strain, state, _growing(search, equilibrium.eigenvalues))
            numbers += [] if number is None else [(number, i)]
    return min(numbers) if numbers else (None, None)


def _growing(search: EquilibriumSearch, roots: ArrayLike) -> int:
    return int((turned(roots, search.system.order).real > 0).sum())


def _number(search: EquilibriumSearch, strain: Mask, state: Array, growing: int) -> float | None:
    """None if other states explain some of the `growing` eigenvalues, or if V has no inverse."""
    assert search.generations is not None
    infected, there = search.system.infected, Generations(search.system, state)
    empty, jacobian = state[infected] == 0, there.F - there.V
    if not there.smooth:
        return None
    labels = csgraph.connected_components(
        ((there.F != 0) | (there.V != 0)) & empty & empty[:, None], connection="strong"
    )[1]
    chain = np.isin(labels, labels[strain[infected]])
    block = np.ix_(chain, chain)
    jacobian, gains, usual = jacobian[block], there.F[block], search.generations.V[block]
    coinfected = ~np.any(list(search.strains.values()), axis=0)[infected][chain]
    extra = (jacobian + usual) * coinfected[:, None]
    extra[extra <= NEGLIGIBLE_SHARE * np.abs(usual)] = 0.0
    gains[coinfected] = extra[coinfected]
    for k, loss in enumerate(np.diag(gains - jacobian - usual)):
        entries = extra[:, k] * (np.arange(len(extra)) != k)
        if loss > 0 and entries.any():
            # A state that gains just what is lost is where those people go.
            matching = entries * np.isclose(entries, loss, NEGLIGIBLE_SHARE, 0)
            entries = matching if matching.any() else entries
            gains[:, k] -= entries * min(1.0, loss / entries.sum())
    matrix, own = next_generation(gains, gains - jacobian), _growing(search, np.linalg.eigvals(jacobian))
    if matrix is None or growing > own:
        return None
    number = spectral_radius(matrix)
    return number if (number > 1) == (own > 0) or np.isclose(number, 1) else None
