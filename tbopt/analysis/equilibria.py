"""The search for equilibria from several starts. It cannot prove that it has found them all.

Newton's method for f(x) = 0 starts from the problem's own run, and from random states. Those are drawn for
each set of strains with the others held at 0, since an equilibrium without some strain lies on a face of the
state space that random states would miss.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from tbopt.analysis.disease_free import disease_free
from tbopt.analysis.flow import ROUNDING, at_rest, follow, newton
from tbopt.analysis.reproduction import Generations
from tbopt.analysis.stability import Equilibrium, judged
from tbopt.analysis.system import System
from tbopt.common.arrays import Array, Mask

# With more strains than this, only each one alone and all together are searched.
_MOST_COMBINED = 3
# The starts' infected shares fall from 1 to this: just above R0 = 1, an endemic state has few infected.
_LEAST_INFECTED = 1e-4
# A run costs far more than Newton's method, so only every fourth start gets one, and that is short and rough.
_RUN_EVERY, _RUN_TOLERANCE, _RUN_STEPS = 4, 1e-4, 400
# Equilibria within this share of each other are one. It is above the last step that `newton` accepts.
_SAME = 1e-6


class EquilibriumSearch:
    """A system's disease-free `state`, its `generations` and its `strains`, where it has them."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.state = disease_free(system) if system.infected.any() else None
        # Infections that arrive from outside leave no state free of disease.
        self.imported: Mask = np.zeros_like(system.infected)
        if self.state is not None:
            self.imported = system.infected & ~at_rest(system, self.state)
            self.state = None if self.imported.any() else self.state
        self.generations = None if self.state is None else Generations(system, self.state)
        masks = self.generations.strains() if self.generations else []
        self.strains: Mapping[str, Mask] = {"+".join(system.named(mask)): mask for mask in masks}

    def equilibria(
        self, starts: int, seed: int, guesses: Sequence[Array] = ()
    ) -> list[tuple[Array, Equilibrium]]:
        """The disease-free equilibrium first, then the others by their infected. `guesses` are tried too."""
        system = self.system
        found: list[tuple[Array, Equilibrium]] = []
        seen: list[Array] = []
        for state in self._candidates(starts, np.random.default_rng(seed), guesses):
            if state is None or not at_rest(system, state)[system.active].all():
                continue
            if any(_same(system, state, other) for other in seen):
                continue
            seen.append(state)
            # One member stands for a continuum: the first, which the problem's own start leads to.
            in_continuum = self.state is not None and found and not found[0][1].isolated
            if in_continuum and not state[system.infected].any():
                continue
            known = at_rest(system, state) if state is self.state else system.active
            new = judged(system, state, self.strains, known)
            alike = [old for _, old in found if (old.kind, old.strains) == (new.kind, new.strains)]
            if new.isolated or not any(not old.isolated or old.kind == "disease-free" for old in alike):
                found.append((state, new))
        counted = system.infected if system.infected.any() else system.active
        return sorted(found, key=lambda pair: (pair[0] is not self.state, pair[0][counted].sum()))

    def _candidates(
        self, starts: int, random: np.random.Generator, guesses: Sequence[Array]
    ) -> Iterator[Array | None]:
        system = self.system
        yield self.state
        for guess in (system.course[-1], system.course[len(system.course) // 2], *guesses):
            yield newton(system, guess, system.active)
        for guess in guesses:
            if present := [strain for strain in self.strains.values() if guess[strain].any()]:
                yield newton(system, guess, system.active, present=present)
        for free, present in self._faces():
            for i, share in enumerate(np.geomspace(1, _LEAST_INFECTED, starts)):
                start = self._start(free, share, random)
                yield newton(system, start, free, present=present)
                if i % _RUN_EVERY == 0:
                    # The flow finds a stable equilibrium from far off, where Newton's method may not.
                    run = follow(system, start, free, tolerance=_RUN_TOLERANCE, most_steps=_RUN_STEPS)[1]
                    yield newton(system, run[-1], free)

    def _faces(self) -> Iterator[tuple[Mask, list[Mask]]]:
        """For each set of strains: the states that need not be 0 with those alone, and the strains."""
        system, strains = self.system, list(self.strains.values())
        yield system.active, strains
        if self.generations is not None:
            for count in range(1, len(strains) if len(strains) <= _MOST_COMBINED else 2):
                for chosen in combinations(strains, count):
                    fed = self.generations.fed_by(np.any(chosen, axis=0))
                    yield system.active & (fed | ~system.infected), list(chosen)

    def _start(self, free: Mask, share: float, random: np.random.Generator) -> Array:
        """A random state with about this `share` of the population infected."""
        system = self.system
        count, largest = len(free), system.sizes[system.active].max()
        # A state's own size may be in other units than the population's, or may never have grown.
        sizes = system.sizes if random.random() < 0.5 else np.full(count, largest / free.sum())
        # Each state is scattered over decades. Some of the uninfected always stay, to be infected.
        if self.state is None:
            start = sizes * 10 ** random.uniform(-2, 1, count)
        else:
            start = self.state * (1 - 0.9 * share) + share * sizes * 10 ** random.uniform(-1, 0, count)
        start *= np.where(system.signed, random.choice([-1.0, 1.0], count), 1.0) * free
        for total in system.totals:
            if (total >= 0).all() and total @ start > 0:
                start[total > 0] *= (total @ system.model.initial) / (total @ start)
        return np.asarray(start)


def _same(system: System, first: Array, second: Array) -> bool:
    near = np.abs(first - second) <= _SAME * np.abs(first) + ROUNDING * system.sizes
    return bool(near[system.active].all())
