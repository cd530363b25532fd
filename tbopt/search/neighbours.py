"""Starts in the valleys next to a minimum, where those are known to be many. No gradient leads there.

A free horizon can have an optimum in each season. And where a programme has a start-up cost, it is either off
or well funded in each period, so that nearly every such pattern is a valley.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tbopt.common.arrays import Array, Indices, Mask
from tbopt.common.deadline import Deadline
from tbopt.search.descent import Descent, Minimum
from tbopt.search.landscape import Landscape

# From a minimum to the starts (policies, variables) that are worth a descent.
Neighbours = Callable[[Minimum, Deadline], Array]

# Horizons that are screened evenly over the whole range, and as many within this factor of the present one.
_HORIZONS, _NEARBY = 60, 2.0
# So many dips along the horizon go downhill: the nearest two, as a rule one on each side, and the lowest.
_MOST_DIPS, _NEAREST_DIPS = 4, 2
# So many changes of a pattern are drawn and simulated. The best go downhill, and some others for variety.
_DRAWN, _BEST, _ANY = 96, 6, 2
# A stretch of periods ends after each with this chance.
_ENDING = 0.6
# Each of those others makes up to so many more changes at once, to leave a cluster of like patterns.
_MOST_FURTHER_CHANGES = 4
# A programme that gets a new level has between this share of its range and all of it.
_LEAST_LEVEL = 0.05
# The chance that one which runs is stopped rather than set anew, and that it takes one of its present levels.
_STOPPING, _COPYING = 0.85, 0.6
# Two patterns are the same if their periods agree in whether they are off, or in which of so many grades.
_GRADES = 3


def other_horizons(landscape: Landscape, best: Minimum, deadline: Deadline) -> Array:
    """The best dips of the merit along the horizon, for the policy's mean, but for its own dip."""
    (shortest, longest), grid, present = landscape.model.durations, landscape.screen.grid, best.variables[-1]
    nearby = present * np.geomspace(1 / _NEARBY, _NEARBY, _HORIZONS)
    whole = np.linspace(max(shortest, longest / _HORIZONS), longest, _HORIZONS if np.isfinite(longest) else 0)
    horizons = np.unique(np.clip(np.append(whole, nearby), shortest, longest))
    # The policy itself would fall out of step with the seasons as it is stretched.
    policies = np.tile(grid.spread(best.variables[grid.places] @ grid.widths, present), (len(horizons), 1))
    policies[:, -1] = horizons
    merits = np.array([np.inf, *map(landscape.merit, landscape.screen.run(policies, deadline)), np.inf])
    dips = np.flatnonzero((merits[1:-1] < merits[:-2]) & (merits[1:-1] <= merits[2:]))
    nearest = dips[np.argsort(np.abs(horizons[dips] - present))[1 : 1 + _NEAREST_DIPS]]
    lowest = dips[np.argsort(merits[1:-1][dips])[: _MOST_DIPS - len(nearest)]]
    return policies[np.union1d(nearest, lowest)]


class OtherPatterns:
    """`Neighbours` that change which of some held `controls` run in which periods.

    What a change frees or takes of a budget is shared among the programmes that run, in proportion. One
    simulation then tells nearly what the change is worth.
    """

    def __init__(self, landscape: Landscape, descent: Descent, controls: Mask) -> None:
        self._descent, self._grid, self._controls = descent, landscape.screen.grid, np.flatnonzero(controls)
        self._low, self._high = (
            self._grid.spread(own, np.nan) for own in (landscape.box.low, landscape.box.high)
        )
        self._periods = [np.flatnonzero(self._grid.owners == j) for j in self._controls]
        self._random = np.random.default_rng(0)
        self._tried: set[bytes] = set()

    def drawn(self, origin: Array) -> Array:
        """(policies, variables): random changes of a policy, of which the first few are the largest."""
        changed, descent = np.tile(origin, (_DRAWN, 1)), self._descent
        for policy in changed:
            self._change(policy)
        for policy in changed[:_ANY]:
            for _ in range(1 + self._random.integers(_MOST_FURTHER_CHANGES)):
                self._change(policy)
        ease = np.nan_to_num(np.maximum(changed - self._low, 0.0))
        return descent.budgets.projected(changed, ease, descent.low, descent.high, like=origin)

    def __call__(self, origin: Minimum, deadline: Deadline) -> Array:
        descent, changed = self._descent, self.drawn(origin.variables)
        self._tried.add(self._key(origin.variables))
        order = [*range(_ANY), *(_ANY + np.argsort(descent.merits(changed[_ANY:], origin, deadline)))]
        chosen: list[int] = []
        for i in order:
            if len(chosen) < _ANY + _BEST and (key := self._key(changed[i])) not in self._tried:
                self._tried.add(key)
                chosen.append(i)
        return np.asarray(changed[chosen])

    def _key(self, policy: Array) -> bytes:
        return bytes(np.ceil(_GRADES * np.nan_to_num((policy - self._low) / self._descent.units)))

    def _change(self, policy: Array) -> None:
        moves = self._switch_a_stretch, self._hand_over, self._swap_periods, self._shift_periods
        periods = self._one_of(self._periods)
        self._one_of(moves)(policy, periods, int(self._random.integers(len(periods))))

    def _switch_a_stretch(self, policy: Array, periods: Indices, first: int) -> None:
        """Half of them are short, and the others reach to an end of the plan, or to both."""
        long = self._one_of([periods, periods[: first + 1], periods[first:]])
        self._switch(policy, periods, self._one_of([long, periods[first : first + self._length()]]))

    def _hand_over(self, policy: Array, periods: Indices, first: int) -> None:
        """Two stretches of one length are switched, at the same time or at any other."""
        others, length = self._one_of(self._periods), self._length()
        second = self._one_of([min(first, len(others) - 1), self._random.integers(len(others))])
        self._switch(policy, periods, periods[first : first + length])
        self._switch(policy, others, others[second : second + length])

    def _swap_periods(self, policy: Array, periods: Indices, first: int) -> None:
        order = np.arange(len(periods))
        second = self._one_of([min(first + 1, len(periods) - 1), self._one_of(order)])
        order[[first, second]] = second, first
        self._reorder(policy, periods, order)

    def _shift_periods(self, policy: Array, periods: Indices, first: int) -> None:
        """One is taken out, and it or a copy of another is put in elsewhere, so that those between move."""
        order = np.arange(len(periods))
        second = self._one_of([order[-1], self._one_of(order)])
        self._reorder(
            policy, periods, np.insert(np.delete(order, first), second, self._one_of([first, second]))
        )

    def _reorder(self, policy: Array, periods: Indices, order: Indices) -> None:
        """Those of one programme, or of all together."""
        for moved in self._one_of([[periods], self._periods]):
            if len(moved) == len(order):
                policy[moved] = policy[moved[order]]

    def _switch(self, policy: Array, periods: Indices, stretch: Indices) -> None:
        low, high, random = self._low[periods[0]], self._high[periods[0]], self._random
        running = policy[periods][policy[periods] > low]
        if policy[stretch[0]] > low and random.random() < _STOPPING:
            policy[stretch] = low
        elif len(running) and random.random() < _COPYING:
            policy[stretch] = self._one_of(running)
        else:
            policy[stretch] = self._one_of([high, low + (high - low) * _LEAST_LEVEL ** random.random()])

    def _length(self) -> int:
        return int(self._random.geometric(_ENDING))

    def _one_of(self, options: Any) -> Any:
        return options[self._random.integers(len(options))]
