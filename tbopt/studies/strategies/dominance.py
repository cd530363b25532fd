"""Cost-effectiveness: strong and extended dominance, and incremental ratios along the frontier.

Each option has a cost C and a burden B, and less of both is better.

    strongly dominated       another option is no worse in either, and better in one
    extendedly dominated     a mix of two others reaches its burden at a lower cost (Cantor 1994)
    frontier                 the rest, by falling burden: the lower convex hull of the points (B, C)
    ICER                     (C_i - C_(i-1)) / (B_(i-1) - B_i), between neighbours on the frontier
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from tbopt.common.arrays import Array, Mask

# Options that agree to this share in both figures are tied. At the end of what solves can resolve, one figure
# would show its difference and the other would not, which would pass for dominance.
_TIED = 1e-8


@dataclass(frozen=True)
class Standing:
    """An option's standing among the others, which are named by their positions.

    `versus` is the option that strongly dominates this one, or the one before it on the frontier. One that
    is `tied_with_mix` lies on the line between its neighbours there.
    """

    dominance: str | None = None
    icer: float = math.nan
    versus: int | None = None
    tied_with: int | None = None
    tied_with_mix: bool = False


def standings(figures: Array, errors: Array) -> list[Standing]:
    """Rank options by `figures` (options, 2), their cost and burden, each known to within `errors`.

    Two figures within their errors of each other count as equal. An option that equals an earlier one in
    both is tied with it, and shares its standing.
    """
    leaders: list[int] = []
    ties: dict[int, int] = {}
    for i in range(len(figures)):
        margin = np.maximum(errors[leaders] + errors[i], _TIED * np.abs(figures[i]))
        same = (np.abs(figures[leaders] - figures[i]) <= margin).all(axis=1)
        if same.any():
            ties[i] = leaders[int(np.argmax(same))]
        else:
            leaders.append(i)

    ranked: dict[int, Standing] = {}
    # Least burden first, so that the option named as dominating is the best of those that do.
    leaders.sort(key=lambda i: (figures[i, 1], figures[i, 0]))
    for i in leaders:
        excess, margin = figures[leaders] - figures[i], errors[leaders] + errors[i]
        better = (excess <= margin).all(axis=1) & (excess < -margin).any(axis=1)
        if better.any():
            ranked[i] = Standing("strong", versus=leaders[int(np.argmax(better))])

    frontier: list[int] = []
    for i in (i for i in reversed(leaders) if i not in ranked):
        while len(frontier) > 1 and _against_a_mix(figures, errors, [*frontier[-2:], i]) > 0:
            ranked[frontier.pop()] = Standing("extended")
        frontier.append(i)
    for place, (before, i) in enumerate(itertools.pairwise(frontier)):
        cost, burden = figures[i] - figures[before]
        three = frontier[place : place + 3]
        level = len(three) == 3 and _against_a_mix(figures, errors, three) == 0
        ranked[i] = Standing(icer=float(cost / -burden), versus=before, tied_with_mix=level)

    for i, leader in ties.items():
        ranked[i] = replace(ranked.get(leader, Standing()), tied_with=leader)
    return [ranked.get(i, Standing()) for i in range(len(figures))]


def close_calls(figures: Array, errors: Array) -> Mask:
    """The options that equal another in cost or in burden, or that take part in a tie with a mix."""
    close = np.zeros(len(figures), bool)
    for i in range(len(figures)):
        close[i] = (np.abs(figures - figures[i]) <= errors + errors[i]).any(axis=1).sum() > 1
    # An option that a mix does not clearly beat stays on the frontier.
    ranked = standings(figures, errors)
    frontier = [i for i, option in enumerate(ranked) if option.dominance is None and option.tied_with is None]
    frontier.sort(key=lambda i: figures[i, 0])
    for place, i in enumerate(frontier):
        if ranked[i].tied_with_mix:
            close[frontier[place - 1 : place + 2]] = True
    return close


def _against_a_mix(figures: Array, errors: Array, three: list[int]) -> int:
    """1 if a mix of the outer options reaches the middle one's burden for less, -1 if for more, or else 0."""
    cheap, middle, dear = figures[three]
    share = (cheap[1] - middle[1]) / (cheap[1] - dear[1])
    price = (dear[0] - cheap[0]) / (cheap[1] - dear[1])
    margin = np.array([1 - share, 1, share]) @ errors[three] @ np.array([1, price])
    excess = middle[0] - (cheap[0] + share * (dear[0] - cheap[0]))
    return int(excess > margin) - int(excess < -margin)
