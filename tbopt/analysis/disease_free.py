"""The disease-free equilibrium: where the problem's population comes to rest if nobody is infected.

It solves f(x) = 0 with the infected states at 0, and is the limit of a run from the fully susceptible
population x0 that `FullySusceptible` gives. Where f is then linear, with the Jacobian J, and the rows of L
span the left null space of J, the limit is x0 + dx without a run:

    J dx = -f(x0),        L dx = 0.

x0 has the initial values had nobody ever been infected or vaccinated. Where the disease-free states form a
continuum, as without births, it decides which one R0 is taken at. The part that each state plays is read from
the Jacobian J of the rates and the Jacobian G of the new infections, by rules of our own:

    j is at risk      there are new infections when j is the only uninfected state with people in it
    j moves to i      0 < (J - G)_ij <= -(J - G)_jj
    recovered         all that the infected move to, however indirectly, short of a susceptible state
    susceptible       at risk, and not reached through an infection from a state that is more at risk
    protected         less at risk than a state that would move to it if a rate of 0 were raised

Two states that exchange people without infection are not ranked, since the run to rest settles their shares.
Groups that no flow joins, such as ages, places or levels of risk, keep their own people.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from tbopt.analysis.flow import NEGLIGIBLE_SHARE, RANK_TOLERANCE, ZERO_STATE, at_rest, follow, newton
from tbopt.analysis.system import System, reachable
from tbopt.common.arrays import TINY, Array, Mask, finite_or_zero

# In a continuum Newton's method cannot correct the run's error, so the run itself must be accurate.
_RUN_TOLERANCE = 1e-10
# The rates are linear if their Jacobians at two states agree to this share of the largest entry.
_SAME_JACOBIAN = 1e-13
# Infected states get this share of their size: enough to show who is infected, and too little to saturate.
_FEW_INFECTED = 1e-6
# The population is closed if its rates cancel to this share of their sum.
_CLOSED_POPULATION = 1e-12
# Weights that count only where all others are 0: of an empty susceptible state, then of any uninfected one.
_IF_EMPTY, _LAST_RESORT = 1e-30, 1e-40
# Stands for a parameter or a control that is 0. It is small, so that a factor such as 1 - u keeps its sign.
_SWITCHED_ON = 1e-3
# A campaign that has not begun, or has ended, is looked for at this many times of the run.
_CAMPAIGN_TIMES = 9


def disease_free(system: System) -> Array | None:
    """The disease-free equilibrium: where the uninfected come to rest, or None if they do not."""
    start = FullySusceptible(system)(system.model.initial)
    if at_rest(system, start)[~system.infected].all():
        return start
    # Only a run fills the accumulators, which an analysis reports and R0 does not need.
    direct = system.active.all() or not system.explored
    if direct and (resting := _linear_limit(system, start)) is not None:
        return resting
    resting = follow(system, start, ~system.infected, tolerance=_RUN_TOLERANCE)[1][-1]
    return newton(system, resting, system.uninfected, totals_of=start)


def _linear_limit(system: System, start: Array) -> Array | None:
    """The limit of the run from `start` if the uninfected states' rates are linear and stable, or None."""
    free, sizes = system.uninfected, system.sizes[system.uninfected]
    jacobian, rates = system.scaled_jacobian(start, free), system.rates(start)[free] / sizes
    if not (jacobian.any() and np.isfinite(jacobian).all() and np.isfinite(rates).all()):
        return None
    scale = np.abs(jacobian).max()
    left, singular, _ = np.linalg.svd(jacobian / scale)
    null = left[:, singular <= RANK_TOLERANCE].T
    if (np.linalg.eigvals(jacobian / scale).real < -RANK_TOLERANCE).sum() + len(null) != len(sizes):
        return None
    right = np.append(-rates / scale, np.zeros(len(null)))
    state = start.copy()
    state[free] += sizes * np.linalg.lstsq(np.vstack([jacobian / scale, null]), right)[0]
    state[np.abs(state) < ZERO_STATE * system.sizes] = 0.0
    changes = (system.scaled_jacobian(x, free) - jacobian for x in (state, (start + state) / 2))
    linear = all(np.abs(change).max() <= _SAME_JACOBIAN * scale for change in changes)
    # Infection from outside drains the uninfected states, which breaks a total that includes the infected.
    resting = at_rest(system, state)[free].all() and system.same_totals(state, start)
    return state if linear and resting else None


class _Links(NamedTuple):
    """Whether j moves to i: as things are, under some control or at some time, and at any parameters too."""

    actual: Mask
    by_campaign: Mask
    possible: Mask


class FullySusceptible:
    """Turns initial values into those of the same population with everybody susceptible.

    The infected and the recovered go back to the `susceptible` states from which they came, and then so do
    the protected.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        infected, active = system.infected, system.active
        probe = np.where(infected, _FEW_INFECTED, 1.0) * system.sizes
        risks = _risks(system, probe)
        moves = _moves(system, probe)
        links = _links(system, probe, moves > 0)
        self.susceptible: Mask = risks.any(axis=0) & ~_partly_immune(system, probe, risks, links)
        self._sources = risks * self.susceptible
        self._transfers = moves * ~self.susceptible * ~self.susceptible[:, None]
        emptied = reachable(self._transfers > 0, infected)

        # An accumulator holds people if the population is conserved with it, as R is in SIR.
        everyone = system.totals if active.all() else system.conserved(np.ones_like(active))
        counted = np.count_nonzero(everyone, axis=0) > 0
        rates = system.rates(probe)[counted]
        closed = counted.any() and abs(rates.sum()) <= _CLOSED_POPULATION * np.abs(rates).sum()
        holding = active | (counted & closed)
        self._emptied: Mask = emptied & holding
        self._people: Mask = self._emptied & (counted | ~counted[self.susceptible].any())
        self._protection: Mask = _protection(system, risks, links) & holding[:, None]

    def __call__(self, initial: Array) -> Array:
        system = self._system
        state = np.where(self._emptied, 0.0, initial)
        weights = np.where(self.susceptible, np.abs(initial) + _IF_EMPTY * system.sizes, 0.0)
        origins = _inherited(self._sources * weights, self._transfers)
        state += (initial * self._people) @ origins
        if len(system.totals):
            # Whatever the guess at origins, each conserved total must keep its value.
            spread = system.totals * (weights + _LAST_RESORT * system.sizes * system.uninfected)
            spread /= np.maximum(np.abs(spread).max(axis=1, keepdims=True), TINY)
            state += np.linalg.lstsq(system.totals @ spread.T, system.totals @ (initial - state))[0] @ spread
        # Moving the protected may change a total: while nobody is vaccinated, their number is conserved.
        if (protected := self._protection.any(axis=1)).any():
            sources = np.diag(self.susceptible & ~protected) + origins * system.infected[:, None]
            origins = _inherited(sources, self._protection * (np.abs(state) + _IF_EMPTY * system.sizes))
            moved = state * (protected & origins.any(axis=1))
            state += moved @ origins - moved
        return state


def _risks(system: System, probe: Array) -> Array:
    """(states, states): the new infections into i for each person in j.

    Each state is tried alone. In G, its share of a denominator such as N would hide or outweigh its own risk.
    """
    size, nobody = system.sizes[system.active].max(), probe * system.infected
    alone = system.infections(np.vstack([nobody, nobody + size * np.eye(len(probe))]))
    alone = np.maximum(finite_or_zero(alone), 0.0)
    risks = alone[1:].T * system.uninfected / size
    # That shows nothing where the susceptible are what is left of a total, or a second state is needed.
    shown = (alone[0] == 0) & risks.any(axis=1)
    gains = np.maximum(finite_or_zero(system.infection_jacobian(probe)), 0.0) * system.uninfected
    return np.where(shown[:, None], risks, gains)


def _moves(system: System, probe: Array) -> Array:
    """(states, states): the rate at which people move from j to i, other than by infection."""
    infected = system.infected

    def at(state: Array) -> Array:
        gains = finite_or_zero(system.infection_jacobian(state))
        moves = finite_or_zero(system.jacobian(state)) - gains
        # More than a state loses cannot be people who move: it is shedding, or a count.
        possible = moves <= -np.diag(moves) * (1 + NEGLIGIBLE_SHARE)
        return np.where(possible & (moves > NEGLIGIBLE_SHARE * np.abs(gains)), moves, 0.0)

    # The two kinds of state are filled in turn. Together they infect, which can hide a recovery, and makes
    # each share of a denominator such as N look like a move.
    return np.maximum(at(probe * ~infected), at(probe * infected) * infected)


def _links(system: System, probe: Array, moves: Mask) -> _Links:
    """The `moves` as they are, then with every control switched on, then with every parameter too."""
    model, probed, stages = system.model, copy.copy(system), [moves]
    probed.controls = np.where(system.controls == 0, _SWITCHED_ON, system.controls)
    for parameters in (model.parameters, np.where(model.parameters == 0, _SWITCHED_ON, model.parameters)):
        probed.model = replace(model, parameters=parameters)
        for probed.time in system.times(_CAMPAIGN_TIMES):
            moves = moves | (_moves(probed, probe) > 0)
        stages.append(moves)
    return _Links(*stages)


def _partly_immune(system: System, probe: Array, risks: Array, links: _Links) -> Mask:
    """The states at risk that people reach by having been infected."""
    risk, healthy = risks.sum(axis=0), ~system.infected
    if np.count_nonzero(risk) < 2:
        return np.zeros_like(healthy)
    leads = _leads(links.actual | (risks > 0))
    # Births count here as well as moves.
    drifts = _leads((system.jacobian(probe * healthy) > 0) & healthy & healthy[:, None])
    safer = risk[:, None] < risk * (1 - NEGLIGIBLE_SHARE)
    # Recovery into a state that is no safer has the same equations as the vaccinated recovering into the
    # susceptible. Unless a campaign vaccinates, only the order of the states tells them apart.
    later = ~(leads | _leads(links.by_campaign)).T & np.tri(len(risk), k=-1, dtype=bool)
    return np.asarray((leads & ~drifts & ~drifts.T & (safer | later) & (risk > 0)).any(axis=1) & (risk > 0))


def _protection(system: System, risks: Array, links: _Links) -> Mask:
    """(states, states): the moves from j to i that lie behind a rate which is 0, as vaccination may be."""
    idle, risk, entries = links.possible & ~links.actual, risks.sum(axis=0), (risks > 0).astype(float)
    if not idle.any():
        return idle
    # Ageing and travel move the infected as well, or by a parameter join groups whose people never meet in
    # one state. Vaccination does neither.
    fates = _leads(links.actual | (risks > 0))[system.active].astype(float)
    apart = (fates.T @ fates == 0) & (risk > 0)[:, None] & ~links.by_campaign
    regrouping = (entries.T @ idle @ entries > 0) | apart
    safer = (risk[:, None] < risk * (1 - NEGLIGIBLE_SHARE)) | (risk == 0)[:, None]
    protecting = links.possible & safer & ~regrouping & ~system.infected[:, None]
    protected = reachable(protecting, (protecting & idle).any(axis=1))
    return np.asarray(protecting & protected[:, None])


def _leads(links: Mask) -> Mask:
    """Whether j is i or leads to it, however indirectly, where `links[i, j]` leads from j to i."""
    return np.isfinite(csgraph.shortest_path(links, unweighted=True))


def _inherited(origins: Array, transfers: Array) -> Array:
    """(states, states): the share of each state that came from each susceptible one.

    A state with no `origins` of its own takes those of the nearest states that move to it.
    """
    for _ in origins:
        sums = origins.sum(axis=1, keepdims=True)
        origins = origins / np.where(sums > 0, sums, 1.0)
        inherited = transfers @ origins
        reached = (sums[:, 0] == 0) & inherited.any(axis=1)
        if not reached.any():
            break
        origins[reached] = inherited[reached]
    return origins
