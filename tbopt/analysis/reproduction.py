"""R0 by the next-generation matrix, in the terms of van den Driessche and Watmough (2002).

The rate of each infected state is split into new infections and all other transitions. At the disease-free
equilibrium, with both matrices (infected, infected),

    F = d(new infections)/dx,        V = F - df/dx,        R0 = spectral radius of F V^-1.

That equilibrium is stable if R0 < 1 and unstable if R0 > 1, under the conditions that `breaches` tests:
F >= 0, V has no positive entry off its diagonal and only eigenvalues of positive real part, nothing else
feeds the infected states, and the equilibrium is stable without infection. A strain is a strongly connected
component of the graph of F and V.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph

from tbopt.analysis.system import System, reachable
from tbopt.common.arrays import Array, Mask
from tbopt.text.suggestions import listing

# Rounding, each as a share of what it is compared with: left in V by taking F from the Jacobian; in an
# eigenvalue of V; in a flow into the infected states; in the growth of the uninfected ones.
_NO_TRANSITION, _NO_EXIT, _NO_FLOW, _NO_GROWTH = 1e-14, 1e-13, 1e-12, 1e-9


class Generations:
    """The infected states' Jacobian at a disease-free `state`, as new infections F less transitions V.

    `matrix` is F V^-1 and `r0` its spectral radius. Both are None where V gives an infection no end.
    """

    def __init__(self, system: System, state: Array) -> None:
        self.system, self.state = system, state
        block = np.ix_(system.infected, system.infected)
        self.jacobian = system.jacobian(state)
        self.F = system.infection_jacobian(state)[block]
        self.V = self.F - self.jacobian[block]
        self.V[np.abs(self.V) <= _NO_TRANSITION * np.abs(self.F)] = 0.0
        self._links = (self.F != 0) | (self.V != 0)
        self.smooth = bool(np.isfinite(self.V).all())
        self.matrix = next_generation(self.F, self.V)
        self.r0 = None if self.matrix is None else radius(self.matrix)

    def strains(self) -> list[Mask]:
        """The sets of infected states that each sustain their own chain of infection."""
        if not self.smooth:
            return []
        labels = csgraph.connected_components(self._links, connection="strong")[1]
        groups = [labels == label for label in dict.fromkeys(labels.tolist())]
        return [self._widened(group) for group in groups if self.F[np.ix_(group, group)].any()]

    def number_of(self, strain: Mask) -> float:
        """The strain's own reproduction number. R0 is the largest of these."""
        block = np.ix_(*[strain[self.system.infected]] * 2)
        return radius(np.linalg.solve(self.V[block], self.F[block]))

    def fed_by(self, states: Mask) -> Mask:
        """`states` and every infected state to which they lead."""
        return self._widened(reachable(self._links, states[self.system.infected]))

    def breaches(self) -> dict[str, str]:
        """For each condition under which R0 is a threshold: how it fails, or nothing where it holds."""
        system, names = self.system, np.array(self.system.named(self.system.infected))
        others = system.uninfected
        if not (self.smooth and np.isfinite(self.jacobian[np.ix_(system.active, system.active)]).all()):
            return {
                "differentiable": "The rates have no derivative at the disease-free equilibrium, so R0 "
                "is not defined. Look for 0/0, or a power below 1 of an infected state."
            }
        flows = np.abs(self.jacobian[np.ix_(system.infected, others)]) * system.sizes[others]
        flowing = flows > _NO_FLOW * system.rate * system.sizes[system.infected, None]
        feeding = np.array(system.named(others))[flowing.any(axis=0)]
        negative = names[(self.F < 0).any(axis=1)]
        removed = names[(self.V - np.diag(np.diag(self.V)) > 0).any(axis=1)]
        stuck = listing(names[np.diag(self.V) <= 0] if (np.diag(self.V) <= 0).any() else names)
        growth = np.linalg.eigvals(self.jacobian[np.ix_(others, others)]).real.max(initial=0.0)
        failures = {
            "differentiable": (False, ""),
            "no_infection_without_infected": (
                len(feeding),
                f"The infected states are fed by {listing(feeding)} even when they are all 0, so R0 is not a "
                "threshold. A state that relapses or infects belongs in epidemiology.infected.",
            ),
            "new_infections_nonnegative": (
                len(negative),
                f"The new infections into {listing(negative)} can be negative, so R0 need not be a "
                "threshold. Give only inflows in epidemiology.new_infections.",
            ),
            "transitions_nonnegative": (
                len(removed),
                f"Without its new infections, the rate of {listing(removed)} falls as another infected state "
                "grows, so R0 need not be a threshold. Check that epidemiology.new_infections holds "
                "terms of [dynamics].",
            ),
            "infections_end": (
                self.r0 is None,
                f"Even without new infections, {stuck} would not empty, so R0 is not defined. Check that "
                "epidemiology.new_infections holds every infection term, and leave a state with no outflow "
                "out of epidemiology.infected.",
            ),
            "stable_without_disease": (
                growth > _NO_GROWTH * system.rate,
                "The disease-free equilibrium is unstable even without infection, so R0 does not decide "
                "its stability.",
            ),
        }
        return {name: message if failed else "" for name, (failed, message) in failures.items()}

    def _widened(self, among_infected: Mask) -> Mask:
        mask = self.system.infected.copy()
        mask[self.system.infected] = among_infected
        return mask


def next_generation(gains: Array, transitions: Array) -> Array | None:
    """F V^-1; None where V has no value, or gives an infection no end."""
    if not np.isfinite(transitions).all():
        return None
    exits = np.linalg.eigvals(transitions)
    if exits.real.min() <= _NO_EXIT * np.abs(exits).max():
        return None
    return np.asarray(np.linalg.solve(transitions.T, gains.T).T, float)


def radius(matrix: ArrayLike) -> float:
    return float(np.abs(np.linalg.eigvals(np.asarray(matrix, float))).max())
