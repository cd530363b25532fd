"""Searching the patterns of a held control whose cost is not convex.

With economies of scale, most periods are fully on or off, and a few take what a budget or a cap leaves.
Nearly every such pattern is a valley, and no gradient leads from one to the next. So this is a best-first
search: the best pattern that has not been changed yet is changed in many small ways, and the results race
downhill. A change usually breaks a limit or wastes room under it, so it is judged only after some descent.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from tbopt.arrays import Array, Mask
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.model.price_signs import probing_prices
from tbopt.solving.search.downhill import Bottom, Heat, MethodOfMultipliers, can_descend
from tbopt.solving.search.landscape import Landscape
from tbopt.solving.search.screen import TrialPolicy

# All changes take a few steps, and the best go on. Steep penalties keep each within its own pattern.
_HEATS = (Heat(120.0, 6, 24), Heat(120.0, 15, 16), Heat(500.0, 25, 8), Heat(2000.0, 25, 8))
# So many changes race from one pattern.
_MOST_CHANGES = 200
# The search ends after so many patterns, or so many in a row whose changes gain less than a descent's error.
_MOST_ORIGINS, _PATIENCE, _LEAST_GAIN = 30, 4, 1e-4
# The method gets at most so many patterns, whose merits are too near the best for a descent to part them.
_MOST_CONTENDERS, _CONTENDING = 4, 0.01
# These shares of the range part off, between and on. The finer ones tell a change from those tried before.
_KINDS = (0.01, 0.99)
_GRADES = np.linspace(*_KINDS, 11)
# Two levels between the bounds may lie in two wells of the cost if they differ by this share of the range.
_OTHER_WELL = 0.25
# Convexity is probed between these shares of a control's range, clear of a root or a logarithm at a bound.
_PROBED = (0.1, 0.9)


def patterned(landscape: Landscape) -> Mask:
    """The held controls in which the Hamiltonian can curve downwards."""
    model, box = landscape.model, landscape.box
    held = model.controls.held & model.controls.movable
    if not held.any() or not landscape.ranked or Hamiltonian.of(model).linear[held].all():
        return np.zeros(model.nu, bool)
    best = landscape.ranked[0]
    shares = np.linspace(*_PROBED, len(best.states))[:, None]
    times, controls = landscape.screen.shares[1:] * best.horizon, box.low + shares * (box.high - box.low)
    point = model.at(times, best.states, controls, best.horizon)
    curvatures = [Hamiltonian.of(model).by_control(*point, *prices)[2] for prices in probing_prices(model)]
    return np.asarray(held & (np.vstack(curvatures) < 0).any(axis=0))


def best_patterns(landscape: Landscape, controls: Mask, ends: list[TrialPolicy]) -> list[Bottom]:
    """The contenders that `ends` lead to, the best first. There are none unless several patterns turn up.

    The screen's deadline applies.
    """
    found = _PatternSearch(landscape, controls).run(ends)
    if len(found) < 2:
        return []
    return [one for one in found[:_MOST_CONTENDERS] if one.merit < found[0].merit + _CONTENDING]


class _PatternSearch:
    def __init__(self, landscape: Landscape, controls: Mask) -> None:
        self._landscape, self._controls = landscape, controls
        self._random = np.random.default_rng(0)
        self._method = MethodOfMultipliers(landscape, patterns=True) if can_descend(landscape) else None
        # The best policy so far of each pattern.
        self._found: list[Bottom] = []
        self._tried: set[bytes] = set()

    def run(self, ends: list[TrialPolicy]) -> list[Bottom]:
        """The best policy of each pattern that was reached, the best first."""
        found, changed, idle = self._found, set[int](), 0
        self._race([end.values for end in ends], np.array([end.horizon for end in ends]))
        while idle < _PATIENCE and len(changed) < min(len(found), _MOST_ORIGINS):
            if self._landscape.screen.deadline.passed:
                break
            _, pattern = min((found[own].merit, own) for own in set(range(len(found))) - changed)
            changed.add(pattern)
            origin, least = found[pattern], self._least
            if changes := list(itertools.islice(self._untried_changes(origin), _MOST_CHANGES)):
                self._race(changes, origin.horizon)
            idle = 0 if self._least < least - _LEAST_GAIN else idle + 1
        return sorted(found, key=lambda one: one.merit)

    @property
    def _least(self) -> float:
        return min(one.merit for one in self._found)

    def _levels(self, values: Array) -> Array:
        """Of the patterned controls, as shares of their ranges."""
        box = self._landscape.box
        return np.asarray((values - box.low) / box.units)[:, self._controls]

    def _race(self, values: list[Array], horizons: Array | float) -> None:
        for bottom in self._winners(values, horizons):
            same = next((i for i, known in enumerate(self._found) if self._alike(known, bottom)), None)
            if same is None:
                self._found.append(bottom)
            elif bottom.merit < self._found[same].merit:
                self._found[same] = bottom

    def _winners(self, values: list[Array], horizons: Array | float) -> list[Bottom]:
        """A model that is too stiff or too long for descents is only screened."""
        if self._method is not None:
            return self._method.bottoms(values, horizons, _HEATS)
        landscape = self._landscape
        trials = landscape.screen.run(np.array(values), horizons + np.zeros(len(values)))
        best = sorted((t for t in trials if np.isfinite(landscape.merit(t))), key=landscape.merit)
        return [
            Bottom(t.values, t.horizon, landscape.merit(t) / landscape.scale)
            for t in best[: _HEATS[-1].survivors]
        ]

    def _alike(self, one: Bottom, other: Bottom) -> bool:
        first, second = self._levels(one.values), self._levels(other.values)
        near = np.abs(first - second).max() < _OTHER_WELL
        return bool(near) and np.array_equal(np.digitize(first, _KINDS), np.digitize(second, _KINDS))

    def _untried_changes(self, origin: Bottom) -> Iterator[Array]:
        """The controls take turns."""
        each = (self._changes_of(origin, j) for j in np.flatnonzero(self._controls).tolist())
        for values in itertools.chain.from_iterable(itertools.zip_longest(*each)):
            if values is None:
                continue
            if (key := np.digitize(self._levels(values), _GRADES).tobytes()) not in self._tried:
                self._tried.add(key)
                yield values

    def _changes_of(self, origin: Bottom, control: int) -> Iterator[Array]:
        model, box, middles = self._landscape.model, self._landscape.box, self._landscape.screen.middles
        periods = model.controls.period_of(control, middles * origin.horizon, origin.horizon)
        _, firsts, periods = np.unique(periods, return_index=True, return_inverse=True)
        own, column = origin.values[firsts, control], np.arange(model.nu) == control
        for changed in _changes(own, box.low[control], box.high[control], self._random):
            yield np.where(column, changed[periods, None], origin.values)


def _changes(own: Array, low: float, high: float, random: np.random.Generator) -> Iterator[Array]:
    """A period left out, set to a bound, put in at a bound, or exchanged with another, the nearest first.

    The periods come in random order, since a long horizon has more changes than are tried.
    """
    order = random.permutation(len(own)).tolist()
    for k in order:
        before, after = own[:k], own[k + 1 :]
        yield np.concatenate([before, own[k : k + 2][::-1], own[k + 2 :]])
        yield np.concatenate([before, after, own[-1:]])
        for bound in (low, high):
            yield np.concatenate([before, [bound], after])
            yield np.concatenate([before, [bound], own[k:-1]])
    for apart, k in itertools.product(range(2, len(own)), order):
        if k >= apart and own[k] != own[k - apart]:
            exchanged = own.copy()
            exchanged[[k, k - apart]] = own[[k - apart, k]]
            yield exchanged
