"""The curves of a `Diagram` as a result has them: arcs of one stability, and the points between those."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from tbopt.analysis.continuation import Node
from tbopt.analysis.diagram import Curve
from tbopt.analysis.equilibria import ZERO_REAL_PART, Equilibrium, EquilibriumSearch, kind_of
from tbopt.common.arrays import Array

# Two points this close in z are one, as are a fold and a seed that lies on it.
_SAME_POINT = 1e-6

# R0, and that of each of several strains, by name and then by value.
Numbers = Mapping[str, Mapping[float, float]]


@dataclass(frozen=True)
class Critical:
    """A point at which a curve changes. `strains` are those present, and `period` is that of a new cycle."""

    value: float
    r0: float | None
    state: Mapping[str, float]
    strains: tuple[str, ...] = ()
    period: float | None = None


@dataclass(frozen=True)
class Arc:
    """A piece of a curve with one stability. `r0` has "R0" at its `values`, and each of several strains'."""

    kind: str
    strains: tuple[str, ...]
    stability: str
    values: Array
    r0: Mapping[str, Array]
    states: Mapping[str, Array]


def critical_points(
    curves: Iterable[Curve], event: str, search: EquilibriumSearch, numbers: Numbers
) -> tuple[Critical, ...]:
    """Each point with this `event` once, by rising value. `search` names the states and the strains."""
    points, active = [], search.system.active
    for curve in curves:
        seen: list[Array] = []
        for node in curve.nodes:
            if node.event != event or any(np.abs(node.z - z).max() < _SAME_POINT for z in seen):
                continue
            if event == "hopf" and node.delayed:
                continue
            seen.append(node.z)
            r0, period = numbers.get("R0", {}).get(node.value, np.nan), None
            if event == "hopf" and node.order == 1:
                pairs = node.roots[node.roots.imag > 0]
                period = float(2 * np.pi / pairs[np.abs(pairs.real).argmin()].imag)
            state = dict(zip(search.system.named(active), node.state[active].tolist(), strict=True))
            points.append(
                Critical(
                    node.value, r0 if np.isfinite(r0) else None, state, search.present(node.state), period
                )
            )
    return tuple(sorted(points, key=lambda point: point.value))


def arcs_of(curve: Curve, search: EquilibriumSearch, numbers: Numbers) -> Iterator[Arc]:
    """A curve in pieces of one stability, which share the points between them."""
    nodes, system = curve.nodes, search.system
    cuts = sorted({0, len(nodes) - 1, *(i for i, node in enumerate(nodes) if node.event)})
    # A piece without length, as beside a corner, goes with its neighbour.
    spans = [
        (a, b)
        for a, b in pairwise(cuts)
        if np.ptp([at.z for at in nodes[a : b + 1]], axis=0).max() > _SAME_POINT
    ]
    kind, strains, start = kind_of(system, curve.support), search.present(curve.support), 0
    for stability, group in groupby(spans, lambda span: _stability(nodes[span[0] : span[1] + 1])):
        end = list(group)[-1][1]
        piece, start = nodes[start : None if end == spans[-1][1] else end + 1], end
        values, columns = [at.value for at in piece], np.array([at.state[system.active] for at in piece]).T
        states = dict(zip(system.named(system.active), columns, strict=True))
        yield Arc(kind, strains, stability, np.array(values), _along(numbers, values), states)


def joined(
    grid: Sequence[float],
    rows: Sequence[Sequence[Equilibrium]],
    numbers: Numbers,
    critical: Sequence[float] = (),
) -> Iterator[Arc]:
    """Arcs through equilibria that lie on no curve, as in a continuum. Each joins its like at the next value.

    A disease-free arc runs on to the `critical` value at which its stability changes.
    """
    likes: dict[tuple[str, tuple[str, ...], str, int], list[tuple[int, Equilibrium]]] = {}
    for i, row in enumerate(rows):
        kinds = [(point.kind, point.strains, point.stability) for point in row]
        for j, point in enumerate(row):
            likes.setdefault((*kinds[j], kinds[:j].count(kinds[j])), []).append((i, point))
    for (kind, strains, stability, _), members in likes.items():
        for _, group in groupby(enumerate(members), lambda pair: pair[1][0] - pair[0]):
            places, points = zip(*(member for _, member in group), strict=True)
            known, wider = [grid[i] for i in places], grid[max(places[0] - 1, 0) : places[-1] + 2]
            ends = [at for at in critical if wider[0] <= at <= wider[-1] and kind == "disease-free"]
            values = sorted({*known, *ends})
            names = [name for name in points[0].state if all(name in point.state for point in points)]
            states = {name: np.interp(values, known, [at.state[name] for at in points]) for name in names}
            yield Arc(kind, strains, stability, np.array(values), _along(numbers, values), states)


def _stability(nodes: Sequence[Node]) -> str:
    """That of the points between two events, from the one at which it is clearest."""
    if any(node.delayed for node in nodes):
        return "unknown"
    rates = [node.roots.real.max(initial=-np.inf) / node.rate for node in nodes if not node.event]
    growth = max(rates, key=abs, default=0.0)
    return "unstable" if growth > ZERO_REAL_PART else "stable" if growth < -ZERO_REAL_PART else "undecided"


def _along(numbers: Numbers, values: Sequence[float]) -> dict[str, Array]:
    return {name: np.array([by_value[value] for value in values]) for name, by_value in numbers.items()}
