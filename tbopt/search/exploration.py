"""The minima of the step policies: descents from unlike starts, and then from the neighbours of the best.

The second part is basin hopping (Wales and Doye 1997) from several origins. The n-th lowest minimum serves
1/n as often as the lowest.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.common.deadline import Deadline
from tbopt.search.descent import Descent, Minimum
from tbopt.search.landscape import Landscape
from tbopt.search.neighbours import Neighbours
from tbopt.search.screen import TrialPolicy

# A descent is far cheaper than a solve, so this many starts can take one.
DESCENTS = 8
# Only policies far from any optimum need more substeps than this, unless the best start does.
_MOST_SUBSTEPS = 8
# A hop must gain this much merit, which is what a descent leaves undone.
_LEAST_GAIN = 1e-4


class Exploration:
    """`minima` are those found so far, the best first. Patterns of the `switched` controls are told apart."""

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

    def hop(self, neighbours: Neighbours, patience: int) -> None:
        """Go on until so many origins in a row have led to nothing better."""
        served, idle = Counter[Minimum](), 0
        while self.minima and idle < patience and not self._deadline.passed:
            turns = [rank * (1 + served[one]) for rank, one in enumerate(self.minima, 1)]
            origin, least = self.minima[int(np.argmin(turns))], self.minima[0].merit
            served[origin] += 1
            if len(starts := neighbours(origin, self._deadline)):
                self._descend(starts, origin)
            idle = 0 if self.minima[0].merit < least - _LEAST_GAIN else idle + 1

    def valleys(self, most: int, within: float = np.inf) -> list[TrialPolicy]:
        """The best minima that ridges part, with merits `within` that of the best."""
        kept: list[Minimum] = []
        unhurried = self._deadline.with_overtime()
        for one in self.minima:
            if (
                len(kept) == (1 if self._deadline.ran_out else most)
                or one.merit > self.minima[0].merit + within
            ):
                break
            if all(self.descent.parted(one, better, unhurried) for better in kept):
                kept.append(one)
        trials = self._landscape.screened(np.array([one.variables for one in kept]), unhurried)
        return [trial for trial in trials if np.isfinite(trial.objective)]

    def _descend(self, starts: Array, near: Minimum | None = None) -> None:
        for new in self.descent.minima(starts, self._deadline, near):
            known = np.array([one.variables for one in (*self.minima, new)])
            first = self.descent.have_met(new.variables[None], known)[0].argmax()
            if first == len(self.minima) or new.merit < self.minima[first].merit - _LEAST_GAIN / 10:
                self.minima[first : first + 1] = [new]
                self.minima.sort(key=lambda one: one.merit)
