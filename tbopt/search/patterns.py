"""Basin hopping among the on-off patterns of held controls, where nearly every pattern is a local optimum.

That is so where the Hamiltonian curves downwards in a control, as with a start-up cost. It can also be so for
a linear control that switches to and fro between its bounds: the dynamics then decide the curvature. There a
few other patterns are simulated, and the search is made only if one of them is better. A delay can make a
model oscillate, and then it is so for any held control. That shows in first descents that end far apart.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tbopt.common.arrays import Array, Indices, Mask
from tbopt.common.deadline import Deadline
from tbopt.method import Outcome
from tbopt.model.traits import Traits
from tbopt.search.descent import Descent, Minimum
from tbopt.search.hopping import DESCENTS, BasinHopping
from tbopt.search.landscape import Landscape
from tbopt.search.screen import TrialPolicy

# A value within this share of its range of a bound is on it. A switch may pass through one period in between.
_ON_A_BOUND, _LONGEST_SWITCH = 1e-3, 2
# The screen errs alike on like policies, so a gain of this share of the objective is taken to be real.
_LEAST_REAL_GAIN = 1e-6


@dataclass(frozen=True)
class _Tuning:
    rugged: int = 3  # If a few descents under a delay end in so many basins, there are many more.
    patience: int = 10  # Hops end after so many in a row without gain,
    patience_per_period: float = 0.5  # and so many more for each period of each control.
    drawn: int = 96  # So many changes of a pattern are drawn and simulated.
    greedy: int = 6  # The best of them go downhill,
    wild: int = 2  # and some others for variety,
    further_changes: int = 4  # which make up to so many more changes at once, to leave a cluster of patterns.
    ending_chance: float = 0.6  # A stretch of periods ends after each with this chance.
    stopping_chance: float = 0.85  # A programme that runs is stopped rather than set anew.
    copying_chance: float = 0.6  # One that is set anew takes one of its present levels,
    least_level: float = 0.05  # or else between this share of its range and all of it.
    grades: int = 3  # Patterns are the same if each period is off in both, or in the same of so many grades.


_TUNING = _Tuning()


def explored_patterns(landscape: Landscape, outcome: Outcome, deadline: Deadline) -> BasinHopping | None:
    """The search among patterns; None where the `outcome` of a coarse solve shows no need for it."""
    controls, grid = landscape.model.controls, landscape.screen.grid
    switched, starts = curved_downwards(landscape, outcome), []
    if landscape.exact.memory.lines and len(landscape.minima) >= _TUNING.rugged:
        switched = switched | (controls.held & controls.movable & ~controls.decided)
    if outcome.run and controls.held.any() and landscape.ranked:
        variables = grid.nearest(outcome.run.policy)
        bang_bang = controls.held & ~switched & _bang_bang(landscape, variables)
        starts = landscape.screened(variables[None], deadline) if (switched | bang_bang).any() else []
        better = starts and bang_bang.any() and _better_patterns(landscape, starts[0], bang_bang, deadline)
        if better:
            switched, starts = switched | bang_bang, starts + better
    if not switched.any():
        return None
    starts = [*landscape.minima, *landscape.diverse_trials(DESCENTS), *starts]
    hopping = BasinHopping(landscape, starts, deadline, switched)
    patience = _TUNING.patience + round(_TUNING.patience_per_period * grid.spread(switched, 0.0).sum())
    hopping.hop(_PatternMoves(landscape, hopping.descent, switched), patience)
    return hopping


def curved_downwards(landscape: Landscape, outcome: Outcome) -> Mask:
    """The held controls in which the Hamiltonian curves downwards, at the `outcome`'s costates if any."""
    model, candidate, grid = landscape.model, outcome.candidate, landscape.screen.grid
    held = model.controls.held & model.controls.movable & ~model.controls.decided
    if not held.any() or not landscape.ranked:
        return held & False
    best = landscape.ranked[0]
    times = grid.shares[1:] * best.horizon
    traits = Traits(model, model.at(times, best.states, best.variables[grid.places.T], best.horizon))
    if candidate is None or not candidate.has_costates or not traits.downwards[held].any():
        return held & traits.downwards
    model = landscape.exact
    along, adjoints = candidate.at(model, times, from_left=True), candidate.adjoints(model, times)
    return held & (traits.concave | Traits(model, along, adjoints).wells)


def _bang_bang(landscape: Landscape, variables: Array) -> Mask:
    """The controls that switch from one bound to the other at least twice."""
    box, grid = landscape.box, landscape.screen.grid
    levels = (variables - grid.spread(box.low, np.nan)) / grid.spread(box.units, 1.0)
    bounded = np.flatnonzero((levels < _ON_A_BOUND) | (levels > 1 - _ON_A_BOUND))
    switches = (np.diff(levels[bounded] > _ON_A_BOUND) != 0) & (np.diff(bounded) <= _LONGEST_SWITCH)
    switches &= np.diff(grid.owners[bounded]) == 0
    return np.bincount(grid.owners[bounded[1:][switches]], minlength=landscape.model.nu) > 1


def _better_patterns(
    landscape: Landscape, origin: TrialPolicy, controls: Mask, deadline: Deadline
) -> list[TrialPolicy]:
    """The best random changes of the pattern of `origin` that improve on it."""
    patterns = _PatternMoves(landscape, Descent(landscape, origin.substeps, controls), controls)
    trials = sorted(landscape.screen.run(patterns.drawn(origin.variables), deadline), key=landscape.merit)
    to_beat = landscape.merit(origin) - _LEAST_REAL_GAIN * landscape.scale
    return [trial for trial in trials[:DESCENTS] if landscape.merit(trial) < to_beat]


class _PatternMoves:
    """The neighbours of a minimum that differ in which of some held `controls` run in which periods.

    What a change frees or takes of a budget is shared among the programmes that run, in proportion. One
    simulation then tells nearly what the change is worth.
    """

    def __init__(self, landscape: Landscape, descent: Descent, controls: Mask) -> None:
        self._descent, self._grid, self._controls = descent, landscape.screen.grid, np.flatnonzero(controls)
        self._low = self._grid.spread(landscape.box.low, np.nan)
        self._high = self._grid.spread(landscape.box.high, np.nan)
        self._periods = [np.flatnonzero(self._grid.owners == j) for j in self._controls]
        self._random = np.random.default_rng(0)
        self._tried: set[bytes] = set()

    def drawn(self, origin: Array) -> Array:
        """(policies, variables): random changes of a policy, of which the first few are the largest."""
        changed, descent = np.tile(origin, (_TUNING.drawn, 1)), self._descent
        for policy in changed:
            self._change(policy)
        for policy in changed[: _TUNING.wild]:
            for _ in range(1 + self._random.integers(_TUNING.further_changes)):
                self._change(policy)
        scaling = np.nan_to_num(np.maximum(changed - self._low, 0.0))
        return descent.budgets.projected(changed, scaling, descent.low, descent.high, like=origin)

    def __call__(self, origin: Minimum, deadline: Deadline) -> Array:
        """The starts (policies, variables) that are worth a descent, and have not had one."""
        descent, changed = self._descent, self.drawn(origin.variables)
        self._tried.add(self._key(origin.variables))
        merits = descent.merits(changed[_TUNING.wild :], origin, deadline)
        order = [*range(_TUNING.wild), *(_TUNING.wild + np.argsort(merits))]
        chosen: list[int] = []
        for i in order:
            key = self._key(changed[i])
            if len(chosen) < _TUNING.wild + _TUNING.greedy and key not in self._tried:
                self._tried.add(key)
                chosen.append(i)
        return changed[chosen]

    def _key(self, policy: Array) -> bytes:
        return bytes(np.ceil(_TUNING.grades * np.nan_to_num((policy - self._low) / self._descent.units)))

    def _change(self, policy: Array) -> None:
        moves = self._switch_a_stretch, self._hand_over, self._swap_periods, self._shift_periods
        periods = self._pick(self._periods)
        self._pick(moves)(policy, periods, int(self._random.integers(len(periods))))

    def _switch_a_stretch(self, policy: Array, periods: Indices, first: int) -> None:
        """Switch a run of periods. Half of the runs are short, and the others reach to one end or both."""
        long = self._pick([periods, periods[: first + 1], periods[first:]])
        self._switch(policy, periods, self._pick([long, periods[first : first + self._length()]]))

    def _hand_over(self, policy: Array, periods: Indices, first: int) -> None:
        """Switch two runs of periods of one length, at the same time or at any other."""
        partner, length = self._pick(self._periods), self._length()
        second = self._pick([min(first, len(partner) - 1), self._random.integers(len(partner))])
        self._switch(policy, periods, periods[first : first + length])
        self._switch(policy, partner, partner[second : second + length])

    def _swap_periods(self, policy: Array, periods: Indices, first: int) -> None:
        order = np.arange(len(periods))
        second = self._pick([min(first + 1, len(periods) - 1), self._pick(order)])
        order[[first, second]] = second, first
        self._reorder(policy, periods, order)

    def _shift_periods(self, policy: Array, periods: Indices, first: int) -> None:
        """Take a period out, and put it or a copy of another in elsewhere, so that those between move."""
        order = np.arange(len(periods))
        second = self._pick([order[-1], self._pick(order)])
        shifted = np.insert(np.delete(order, first), second, self._pick([first, second]))
        self._reorder(policy, periods, shifted)

    def _reorder(self, policy: Array, periods: Indices, order: Indices) -> None:
        """Put the periods of one programme, or of all together, in a new `order`."""
        for moved in self._pick([[periods], self._periods]):
            if len(moved) == len(order):
                policy[moved] = policy[moved[order]]

    def _switch(self, policy: Array, periods: Indices, stretch: Indices) -> None:
        """Turn a `stretch` of a programme's `periods` off, or set it to a new level."""
        low, high, random = self._low[periods[0]], self._high[periods[0]], self._random
        running = policy[periods][policy[periods] > low]
        if policy[stretch[0]] > low and random.random() < _TUNING.stopping_chance:
            policy[stretch] = low
        elif len(running) and random.random() < _TUNING.copying_chance:
            policy[stretch] = self._pick(running)
        else:
            policy[stretch] = self._pick([high, low + (high - low) * _TUNING.least_level ** random.random()])

    def _length(self) -> int:
        return int(self._random.geometric(_TUNING.ending_chance))

    def _pick(self, options: Any) -> Any:
        return options[self._random.integers(len(options))]
