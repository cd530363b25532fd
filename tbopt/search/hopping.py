"""The minima among step policies: descents from diverse starts, and then from the neighbours of the best.

The second part is basin hopping (Wales and Doye 1997) from several origins, to basins to which no gradient
leads. The n-th lowest minimum serves as the origin 1/n as often as the lowest.
"""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.common.deadline import Deadline
from tbopt.search.descent import LEAST_GAIN, Descent, Minimum
from tbopt.search.landscape import Landscape
from tbopt.search.screen import TrialPolicy

# A descent is far cheaper than a solve, so this many starts can take one.
DESCENTS = 8
# Only policies far from any optimum need more substeps than this, unless the best start does.
_MOST_SUBSTEPS = 8
# Horizons that are screened evenly over the whole range, and as many within this factor of the present one.
_HORIZONS, _NEARBY_FACTOR = 60, 2.0
# So many dips along the horizon go downhill: the nearest two, as a rule one on each side, and the lowest.
_MOST_DIPS, _NEAREST_DIPS = 4, 2


class BasinHopping:
    """Descends from the `starts`, and keeps the distinct `minima`, best first. `Descent` takes `switched`."""

    def __init__(
        self,
        landscape: Landscape,
        starts: Sequence[TrialPolicy],
        deadline: Deadline,
        switched: Mask | None = None,
    ) -> None:
        self._landscape, self._deadline = landscape, deadline
        substeps = max(starts[0].substeps, min(max(start.substeps for start in starts), _MOST_SUBSTEPS))
        self.descent = Descent(landscape, substeps, switched)
        self.minima: list[Minimum] = []
        self._descend(np.array([start.variables for start in starts]))

    def hop(self, neighbours: Callable[[Minimum, Deadline], Array], patience: int) -> None:
        """Descend from the `neighbours` of minima, until `patience` hops in a row have gained nothing."""
        visits, stalled = Counter[Minimum](), 0
        while self.minima and stalled < patience and not self._deadline.passed:
            turns = [rank * (1 + visits[minimum]) for rank, minimum in enumerate(self.minima, 1)]
            origin, least = self.minima[int(np.argmin(turns))], self.minima[0].merit
            visits[origin] += 1
            if len(starts := neighbours(origin, self._deadline)):
                self._descend(starts, origin)
            stalled = 0 if self.minima[0].merit < least - LEAST_GAIN else stalled + 1

    def best_minima(self, most: int, within: float = np.inf) -> list[TrialPolicy]:
        """The best minimum in each of the `most` lowest basins, with merits `within` that of the best."""
        distinct: list[Minimum] = []
        overtime = self._deadline.with_overtime()
        for minimum in self.minima:
            enough = len(distinct) == (1 if self._deadline.ran_out else most)
            if enough or minimum.merit > self.minima[0].merit + within:
                break
            if all(self.descent.ridge_between(minimum, better, overtime) for better in distinct):
                distinct.append(minimum)
        trials = self._landscape.screened(np.array([minimum.variables for minimum in distinct]), overtime)
        return [trial for trial in trials if np.isfinite(trial.objective)]

    def _descend(self, starts: Array, near: Minimum | None = None) -> None:
        """Add the minima reached from `starts`. One that coincides with a known one replaces it if better."""
        for new in self.descent.minima(starts, self._deadline, near):
            points = np.array([minimum.variables for minimum in (*self.minima, new)])
            twin = self.descent.coincide(new.variables[None], points)[0].argmax()
            if twin == len(self.minima) or new.merit < self.minima[twin].merit - LEAST_GAIN / 10:
                self.minima[twin : twin + 1] = [new]
                self.minima.sort(key=lambda minimum: minimum.merit)


def other_horizons(landscape: Landscape, best: Minimum, deadline: Deadline) -> Array:
    """The neighbours for a free horizon: the dips of the merit along it in other seasons than `best`'s."""
    (shortest, longest), grid, present = landscape.model.durations, landscape.screen.grid, best.variables[-1]
    nearby = present * np.geomspace(1 / _NEARBY_FACTOR, _NEARBY_FACTOR, _HORIZONS)
    whole = np.linspace(max(shortest, longest / _HORIZONS), longest, _HORIZONS if np.isfinite(longest) else 0)
    horizons = np.unique(np.clip(np.append(whole, nearby), shortest, longest))
    # The policy's mean is used, since the policy would fall out of step with the seasons as it is stretched.
    policies = np.tile(grid.spread(best.variables[grid.places] @ grid.widths, present), (len(horizons), 1))
    policies[:, -1] = horizons
    policies = grid.admissible(policies)
    merits = np.array([np.inf, *map(landscape.merit, landscape.screen.run(policies, deadline)), np.inf])
    dips = np.flatnonzero((merits[1:-1] < merits[:-2]) & (merits[1:-1] <= merits[2:]))
    nearest = dips[np.argsort(np.abs(horizons[dips] - present))[1 : 1 + _NEAREST_DIPS]]
    lowest = dips[np.argsort(merits[1:-1][dips])[: _MOST_DIPS - len(nearest)]]
    return policies[np.union1d(nearest, lowest)]
