"""The systems that differ in one number p: a parameter, an initial value or a control.

`crossings` finds where R0(p) = 1. R0 - 1 is sampled, and Brent's method closes in on each change of sign. The
disease-free equilibrium is found anew at each value, since p may move it.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
from scipy import optimize

from tbopt.analysis.disease_free import disease_free
from tbopt.analysis.equilibria import EquilibriumSearch
from tbopt.analysis.flow import at_rest
from tbopt.analysis.reproduction import Generations
from tbopt.analysis.system import System
from tbopt.common.arrays import Array, Mask
from tbopt.evaluation.constant_controls import constant_controls

# Brent's method goes to rounding, which bisection alone would reach within these iterations.
_LEVEL_TOLERANCE, _MOST_ITERATIONS = 1e-14, 60
# A discontinuity shows as a root that misses 1 by this, or as R0 = 0 at this share of the first bracket.
_DISCONTINUITY = 1e-6
# R0 within this of 1 is 1 but for rounding.
_ROUNDING = 1e-12
# Each `Generations` holds dense matrices, so only the last few are kept.
_REMEMBERED = 64


class Family:
    """The systems in which all `entries` have one value, and the `given` controls keep theirs.

    `searches` holds, by value, those whose system was explored, of which `first` is one. Any other system
    borrows its sizes from the nearest of these.
    """

    def __init__(
        self, entries: Sequence[str], given: Mapping[str, float], value: float, first: EquilibriumSearch
    ) -> None:
        self._entries, self._given, self.searches = entries, given, {value: first}
        self.active = first.system.active
        self.generations = lru_cache(_REMEMBERED)(self._generations)

    def at(self, value: float) -> System:
        system = self._nearest(value).system
        model, varied = system.written, dict.fromkeys(self._entries, value)
        if self._entries[0] in model.problem.controls:
            return system.changed(
                model, np.where(np.isin(model.controls.names, self._entries), value, system.controls)
            )
        problem = model.problem.with_values(varied)
        return system.changed(
            model.with_problem(problem), constant_controls(problem, self._given, system.time)[0]
        )

    def explore(self, value: float) -> None:
        if value not in self.searches:
            system = self.at(value)
            self.searches[value] = EquilibriumSearch(System(system.written, system.controls, system.time))

    @property
    def sizes(self) -> Array:
        """(searches, states): the sizes in each system that was explored."""
        return np.array([search.system.sizes for search in self.searches.values()])

    @property
    def signed(self) -> Mask:
        """The uninfected states that some run took below 0."""
        systems = [search.system for search in self.searches.values()]
        return np.asarray(np.any([system.signed & ~system.infected for system in systems], axis=0))

    def r0(self, value: float) -> float:
        """R0, or NaN where there is none."""
        generations = self.generations(value)
        return math.nan if generations is None or generations.r0 is None else generations.r0

    def _nearest(self, value: float) -> EquilibriumSearch:
        def distance(other: float) -> tuple[float, float]:
            # By ratio first: the sizes at 0, or decades away, say little.
            return abs(other - value) / (abs(other) + abs(value) or 1.0), abs(other - value)

        return self.searches[min(self.searches, key=distance)]

    def _generations(self, value: float) -> Generations | None:
        near, system = self._nearest(value), self.at(value)
        system.explored = False
        resting: Array | None = None
        if (state := near.state) is not None and np.array_equal(
            system.model.initial, near.system.model.initial
        ):
            # In a continuum, a state that stays at rest need not be the one that the start now leads to.
            block = np.ix_(system.uninfected, system.uninfected)
            same_flows = np.array_equal(system.jacobian(state)[block], near.system.jacobian(state)[block])
            if same_flows and at_rest(system, state)[system.active].all():
                resting = state
        if resting is None and system.infected.any():
            resting = disease_free(system)
        if resting is None or not at_rest(system, resting)[system.infected].all():
            return None
        return Generations(system, resting)


def crossings(r0_at: Callable[[float], float], levels: Sequence[float]) -> Iterator[float]:
    """The values at which R0 is 1, in rising order, as far as the rising `levels` bracket them."""
    brent = partial(optimize.brentq, maxiter=_MOST_ITERATIONS, disp=False)
    excess = {level: r0_at(level) - 1 for level in levels}
    # A hump or a dip may pass 1 between two levels that do not.
    for low, middle, high in zip(levels, levels[1:], levels[2:], strict=False):
        side, least = np.sign(excess[middle]), abs(excess[middle])
        ends = side * excess[low], side * excess[high]
        if least <= min(ends) and least < max(ends) - least:
            turn = optimize.minimize_scalar(
                lambda value, side=side: side * r0_at(value),
                bounds=(low, high),
                options={"xatol": _DISCONTINUITY * (high - low)},
            )
            excess[float(turn.x)] = r0_at(float(turn.x)) - 1
    excess = {level: 0.0 if abs(excess[level]) < _ROUNDING else excess[level] for level in sorted(excess)}
    if excess[levels[0]] == 0:
        yield levels[0]
    for low, high in pairwise(excess):
        if excess[high] == 0 != excess[low]:
            yield high
        # Without births, any vaccination at all makes R0 drop to 0. A search would close in on that.
        elif excess[low] * excess[high] < 0 and (low or r0_at(_DISCONTINUITY * high) or not r0_at(low)):
            try:
                level = brent(lambda value: r0_at(value) - 1, low, high, xtol=_LEVEL_TOLERANCE * (high - low))
            except ValueError:
                continue
            if abs(r0_at(level) - 1) < _DISCONTINUITY:
                yield float(level)
