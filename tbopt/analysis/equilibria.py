"""Equilibria: a search from several starts, which cannot prove that it has found all, and their stability.

Newton's method for f(x) = 0 starts from the problem's own run, and from random states. Those are drawn for
each set of strains with the others held at 0, since an equilibrium without some strain lies on a face of the
state space that random states would miss.

Stability is judged at fixed conserved totals, each of which would give the Jacobian J a meaningless
eigenvalue of 0. So one state is eliminated for each: with B (states, rest) spanning the directions that keep
the totals, the eigenvalues are those of J[rest] B.

    some real part > 0                                        unstable
    all real parts < 0                                        stable
    the rest are semisimple zeros along other equilibria      neutral
    otherwise                                                 undecided

For a fractional order the real parts are those that `memory.turned` gives. Under a delay there is no verdict.

The Routh-Hurwitz criterion is applied to the polynomial with those roots. Each row of Routh's table comes
from the two above it, a and b, as c_i = a_(i+1) - (a_0 / b_0) b_(i+1), and each change of sign in the first
column is a root of positive real part.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, pairwise, zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from tbopt.analysis.disease_free import disease_free
from tbopt.analysis.flow import NEGLIGIBLE_SHARE, at_rest, follow, newton
from tbopt.analysis.memory import turned
from tbopt.analysis.reproduction import Generations
from tbopt.analysis.system import System
from tbopt.common.arrays import Array, Mask
from tbopt.results.plain import fields_of

if TYPE_CHECKING:
    import pandas as pd

# Beyond this, a polynomial's coefficients in floating point no longer fix its roots.
_HIGHEST_DEGREE = 20
# A real part below this share of the fastest rate counts as 0.
ZERO_REAL_PART = 1e-10
# A defective eigenvalue's vectors differ by about the square root of the rounding.
_PARALLEL_VECTORS = 1e-8
# What is left of a cancellation to this many digits is the coefficients' rounding.
_CANCELLED_DIGITS = 12
# As shares of the sizes: the step along a null vector, and the range in which a neighbour must then be found.
_NEIGHBOUR_STEP, _NEAREST, _FARTHEST = 1e-3, 1e-4, 1e-2
# With more strains than this, only each one alone and all together are searched.
_MOST_COMBINED = 3
# The starts' infected shares fall from 1 to this: just above R0 = 1, an endemic state has few infected.
_LEAST_INFECTED = 1e-4
# A run costs far more than Newton's method, so only every fourth start gets one, and that is short and rough.
_RUN_EVERY, _RUN_TOLERANCE, _RUN_STEPS = 4, 1e-4, 400
# Equilibria within this share of each other are one. It is above the last step that `newton` accepts.
_SAME_EQUILIBRIUM = 1e-6


@dataclass(frozen=True)
class Equilibrium:
    """A state at rest. Its `kind` is "disease-free", "endemic" or, without [epidemiology], "equilibrium".

    `stability` is "stable", "unstable", "neutral" (it lies in a continuum of equilibria that attracts) or
    "undecided" (the eigenvalues cannot tell). `stable` is True if stable or neutral, None if undecided.
    `polynomial` starts with the highest power; `routh_hurwitz` is "stable", "unstable" or "critical".
    Both are None above degree 20. `strains` names those that are present. A fractional model has no
    `routh_hurwitz`. Under a delay the stability is "unknown", `stable` is None, and there are no eigenvalues.
    """

    kind: str
    state: Mapping[str, float]
    stable: bool | None
    stability: str
    isolated: bool
    strains: tuple[str, ...]
    eigenvalues: tuple[complex, ...]
    polynomial: tuple[float, ...] | None
    routh_hurwitz: str | None

    def to_dict(self) -> dict[str, Any]:
        return fields_of(self)


def equilibrium_table(equilibria: Sequence[Equilibrium]) -> "pd.DataFrame":
    """A row for each equilibrium, with its kind, its stability and its states."""
    import pandas as pd

    states = list(dict.fromkeys(name for point in equilibria for name in point.state))
    rows = [(point.kind, point.stability, *map(point.state.get, states)) for point in equilibria]
    return pd.DataFrame(rows, columns=["kind", "stability", *states])


def _classified(system: System, state: Array, strains: tuple[str, ...], reported: Mask) -> Equilibrium:
    """The equilibrium at `state` with its stability. `reported` marks the states with a resting value."""
    jacobian, basis = reduced_jacobian(system, state)
    roots, isolated, stability = np.zeros(0, complex), True, "undecided"
    smooth = np.isfinite(jacobian).all()
    if smooth:
        roots, vectors = np.linalg.eig(jacobian)
        zero = ZERO_REAL_PART * np.abs(roots).max(initial=system.rate)
        real, imaginary = (np.where(np.abs(part) <= zero, 0, part) for part in (roots.real, roots.imag))
        roots = real + 1j * imaginary
        null_vectors = vectors[:, roots == 0]
        continuous = [_in_continuum(system, state, basis @ vector.real) for vector in null_vectors.T]
        isolated, real = not any(continuous), turned(roots, system.order).real
        real[np.abs(real) <= zero] = 0.0
        if (real > 0).any():
            stability = "unstable"
        elif (real < 0).all():
            stability = "stable"
        elif all(continuous) and (real == 0).sum() == np.linalg.matrix_rank(null_vectors, _PARALLEL_VECTORS):
            stability = "neutral"
        roots = roots[np.lexsort((-roots.imag, -roots.real))]
    if system.delayed:
        roots, smooth, stability = roots[:0], np.False_, "unknown"
    polynomial = _polynomial(roots) if smooth and len(roots) <= _HIGHEST_DEGREE else None
    return Equilibrium(
        kind=kind_of(system, state),
        state=dict(zip(system.named(reported), state[reported].tolist(), strict=True)),
        stable=None if stability in ("undecided", "unknown") else stability != "unstable",
        stability=stability,
        isolated=isolated,
        strains=strains,
        eigenvalues=tuple(roots.tolist()),
        polynomial=polynomial,
        routh_hurwitz=None if polynomial is None or system.order < 1 else routh_hurwitz(polynomial),
    )


def _polynomial(roots: Array) -> tuple[float, ...] | None:
    """The coefficients with these roots, or None if they overflow. Adding 0 turns -0.0 into 0.0."""
    coefficients = np.atleast_1d(np.poly(roots)).real + 0.0
    return tuple(coefficients.tolist()) if np.isfinite(coefficients).all() else None


def routh_hurwitz(coefficients: Sequence[float]) -> str:
    """The verdict of Routh's table, in exact arithmetic, on a polynomial whose first coefficient is 1."""
    exact = [Fraction(value) for value in coefficients]
    critical = exact[-1] == 0
    while exact[-1] == 0:
        exact.pop()
    upper, lower = exact[::2], exact[1::2]
    column = [upper[0]]
    for degree in range(len(exact) - 1, 0, -1):
        if not any(lower):
            # The row above is then a factor whose roots mirror each other. Its derivative carries on.
            critical = True
            lower = [(degree - 2 * i) * value for i, value in enumerate(upper[: len(lower)])]
        if lower[0] == 0:
            return "unstable"
        column.append(lower[0])
        scaled = [upper[0] / lower[0] * value for value in lower[1:]]
        pairs = zip_longest(upper[1:], scaled, fillvalue=Fraction(0))
        row = [a - b if abs(a - b) * 10**_CANCELLED_DIGITS > abs(a) else Fraction(0) for a, b in pairs]
        upper, lower = lower, row
    if any(a * b < 0 for a, b in pairwise(column)):
        return "unstable"
    return "critical" if critical else "stable"


def reduced_jacobian(system: System, state: Array) -> tuple[Array, Array]:
    """The Jacobian with one state given up for each total, and the directions that keep the totals."""
    totals, rest = system.totals, system.active.copy()
    eliminated = [int(np.argmax((row == 1) & (np.count_nonzero(totals, axis=0) == 1))) for row in totals]
    rest[eliminated] = False
    basis = np.eye(len(state))[:, rest]
    basis[eliminated] = -totals[:, rest]
    with np.errstate(invalid="ignore"):
        reduced = system.jacobian(state)[rest][:, system.active] @ basis[system.active]
    sizes = system.sizes[rest]
    return reduced * sizes / sizes[:, None], basis * sizes


def _in_continuum(system: System, state: Array, direction: Array) -> bool:
    """Whether there are other equilibria a little way along `direction`, on either side."""
    step = _NEIGHBOUR_STEP * direction / np.abs(direction / system.sizes).max()
    for start in (state + step, state - step):
        resting = at_rest(system, start)[system.active].all()
        root = start if resting else newton(system, start, system.active)
        if root is not None and _NEAREST < np.abs((root - state) / system.sizes).max() < _FARTHEST:
            return True
    return False


def kind_of(system: System, state: Array | Mask) -> str:
    if not system.infected.any():
        return "equilibrium"
    return "endemic" if state[system.infected].any() else "disease-free"


class EquilibriumSearch:
    """The search for a system's equilibria. `state` is the disease-free one, if there is any."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.state = disease_free(system) if system.infected.any() else None
        # Infections that arrive from outside leave no state free of disease.
        self.imported: Mask = np.zeros_like(system.infected)
        if self.state is not None:
            self.imported = system.infected & ~at_rest(system, self.state)
            self.state = None if self.imported.any() else self.state
        self.generations = None if self.state is None else Generations(system, self.state)
        self.r0 = self.generations.r0 if self.generations else None
        masks = self.generations.strains() if self.generations else []
        self.strains: Mapping[str, Mask] = {"+".join(system.named(mask)): mask for mask in masks}

    def present(self, state: Array | Mask) -> tuple[str, ...]:
        return tuple(name for name, strain in self.strains.items() if state[strain].any())

    def equilibria(self, starts: int, seed: int, *, brief: bool = False) -> list[tuple[Array, Equilibrium]]:
        """The equilibria and their states, the disease-free one first.

        A `brief` search need only touch a curve of them. It has fewer starts, and runs the model only where
        Newton's method fails.
        """
        starts = max(starts // _RUN_EVERY, 1) if brief else starts
        return self.among(self._candidates(starts, np.random.default_rng(seed), brief))

    def among(self, candidates: Iterable[Array | None]) -> list[tuple[Array, Equilibrium]]:
        """The disease-free equilibrium, and each other one among the `candidates` once."""
        system = self.system
        equilibria: list[tuple[Array, Equilibrium]] = []
        seen: list[Array] = []
        for state in (self.state, *candidates):
            if state is None or not at_rest(system, state)[system.active].all():
                continue
            if any(_coincide(system, state, earlier) for earlier in seen):
                continue
            seen.append(state)
            # One member stands for a continuum: the first, which the problem's own start leads to.
            in_continuum = self.state is not None and equilibria and not equilibria[0][1].isolated
            if in_continuum and not state[system.infected].any():
                continue
            reported = at_rest(system, state) if state is self.state else system.active
            new = _classified(system, state, self.present(state), reported)
            alike = [old for _, old in equilibria if (old.kind, old.strains) == (new.kind, new.strains)]
            if new.isolated or not any(not old.isolated or old.kind == "disease-free" for old in alike):
                equilibria.append((state, new))
        # The others come by their numbers of infected.
        counted = system.infected if system.infected.any() else system.active
        return sorted(equilibria, key=lambda pair: (pair[0] is not self.state, pair[0][counted].sum()))

    def _candidates(self, starts: int, random: np.random.Generator, brief: bool) -> Iterator[Array | None]:
        """Where Newton's method ends from each start, or None where it fails."""
        system = self.system
        for guess in (system.course[-1], system.course[len(system.course) // 2]):
            yield newton(system, guess, system.active)
        for free, present in self._faces():
            for i, share in enumerate(np.geomspace(1, _LEAST_INFECTED, starts)):
                start = self._start(free, share, random)
                yield (root := newton(system, start, free, present=present))
                if i % _RUN_EVERY == 0 and not (brief and root is not None and self.present(root)):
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


def _coincide(system: System, first: Array, second: Array) -> bool:
    near = np.abs(first - second) <= _SAME_EQUILIBRIUM * np.abs(first) + NEGLIGIBLE_SHARE * system.sizes
    return bool(near[system.active].all())
