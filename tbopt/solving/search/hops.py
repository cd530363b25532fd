"""Hopping from season to season, where a free horizon can have an optimum in each.

No gradient leads from one of those to the next. So the best policy is given other horizons and taken downhill
again, for as long as that lowers the merit. This is basin hopping (Wales and Doye 1997), but with
perturbations that are listed and not drawn, and with no hop uphill.
"""

import numpy as np

from tbopt.solving.search.downhill import downhill
from tbopt.solving.search.landscape import Landscape
from tbopt.solving.search.screen import TrialPolicy

# Hops set out from so many of the best ends, and stop after so many, to bound the time that they take.
_MOST_ORIGINS, _MOST_HOPS = 3, 12
# A hop must gain this share of the objective, which is more than a descent leaves undone.
_LEAST_GAIN = 1e-4
# Horizons that are screened evenly over the whole range, and as many within this factor of the present one.
_HORIZONS, _NEARBY = 60, 2.0
# So many dips along the horizon go downhill: the nearest two, as a rule one on each side, and the lowest.
_MOST_DIPS, _NEAREST_DIPS = 4, 2


def with_hops(landscape: Landscape, ends: list[TrialPolicy]) -> list[TrialPolicy]:
    """`ends`, the best first, and before them any better one that hops from the best few lead to."""
    found = min((_hop_from(landscape, end) for end in ends[:_MOST_ORIGINS]), key=landscape.merit)
    return [found, *ends] if found not in ends and _gains(landscape, found, ends[0]) else ends


def _hop_from(landscape: Landscape, best: TrialPolicy) -> TrialPolicy:
    for _ in range(_MOST_HOPS):
        if landscape.screen.deadline.passed:
            break
        starts = _other_horizons(landscape, best)
        found = min(downhill(landscape, starts) + starts, key=landscape.merit) if starts else best
        if not _gains(landscape, found, best):
            break
        best = found
    return best


def _gains(landscape: Landscape, one: TrialPolicy, other: TrialPolicy) -> bool:
    return landscape.merit(one) < landscape.merit(other) - _LEAST_GAIN * landscape.scale


def _other_horizons(landscape: Landscape, best: TrialPolicy) -> list[TrialPolicy]:
    """The best dips of the merit along the horizon, for the policy's mean, but for its own dip."""
    shortest, longest = landscape.model.durations
    if shortest == longest or not landscape.model.forced:
        return []
    nearby = best.horizon * np.geomspace(1 / _NEARBY, _NEARBY, _HORIZONS)
    whole = np.linspace(max(shortest, longest / _HORIZONS), longest, _HORIZONS if np.isfinite(longest) else 0)
    horizons = np.unique(np.clip(np.append(whole, nearby), shortest, longest))
    # The policy itself would fall out of step with the seasons as it is stretched.
    mean = np.diff(landscape.screen.shares) @ best.values
    trials = landscape.screen.run(np.broadcast_to(mean, (len(horizons), *best.values.shape)), horizons)
    merits = np.array([np.inf, *map(landscape.merit, trials), np.inf])
    dips = np.flatnonzero((merits[1:-1] < merits[:-2]) & (merits[1:-1] <= merits[2:]))
    nearest = dips[np.argsort(np.abs(horizons[dips] - best.horizon))[1 : 1 + _NEAREST_DIPS]]
    lowest = dips[np.argsort(merits[1:-1][dips])[: _MOST_DIPS - len(nearest)]]
    return [trials[i] for i in np.union1d(nearest, lowest)]
