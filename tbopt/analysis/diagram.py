"""All the curves of equilibria that some seeds lead to, each followed once.

A seed is an equilibrium at one of the levels. One that lies on no known curve is followed both ways, until
the curve leaves the range, ends on another or closes on itself. Where states that a curve lacks can start to
grow, the curve that has them is entered along their eigenvector.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tbopt.analysis.continuation import Axis, LostError, Node, Path
from tbopt.analysis.family import Family
from tbopt.common.arrays import Array, Mask, finite_or_zero

# Points this close in z are one. At a fold, Newton's method at a fixed value gets only half the digits.
_SAME_POINT = 1e-5
# A curve is entered with its new states at this share of their sizes, and meets another within this share.
_ENTERING, _MEETING = 1e-5, 1e-3
# An entry of an eigenvector below this share of the largest is rounding.
_ZERO_ENTRY = 1e-12


@dataclass(frozen=True, eq=False)
class Curve:
    """Equilibria in the order in which they are joined. `support` marks the states that are not 0."""

    support: Mask
    nodes: Sequence[Node]


class Diagram:
    """The `curves` across the rising `levels`. `lost` has the points at which one was given up."""

    def __init__(self, family: Family, levels: Sequence[float], *, drawn: bool) -> None:
        self._family, self.axis, self._drawn = family, Axis(levels), drawn
        self.curves: list[Curve] = []
        self.lost: list[Node] = []

    def grow(self, seeds: Iterable[tuple[float, Array]]) -> None:
        """Add the curves through these values and states, and all that branch off them."""
        # At an end of the range a rate is often 0, and an equilibrium lacks states that its curve has.
        for value, state in sorted(seeds, key=lambda seed: seed[0] in (self.axis.low, self.axis.high)):
            if not self.has(value, state):
                path = Path(self._family, self.axis, state, value, drawn=self._drawn)
                self._add(path, path.start(state, value))
        # The list grows on the way.
        for curve in self.curves:
            for node in curve.nodes:
                if node.event == "branch":
                    self.branch_off(node.value, node.state)

    def has(self, value: float, state: Array) -> bool:
        """Whether an equilibrium at one of the levels lies on a curve."""
        family = self._family
        allowed = _SAME_POINT * np.where(family.signed, family.sizes.min(axis=0), np.abs(state))
        return any((np.abs(known - state) <= allowed)[family.active].all() for known in self.states_at(value))

    def states_at(self, level: float) -> list[Array]:
        return [node.state for curve in self.curves for node in curve.nodes if node.value == level]

    def _add(self, path: Path, seed: Node | None) -> None:
        alike = [
            node.z for curve in self.curves if (curve.support == path.support).all() for node in curve.nodes
        ]
        if seed is None or _among(seed, alike):
            return
        ahead, lost = self._arm(path, seed, alike)
        behind: list[Node] = []
        if not (len(ahead) > 1 and _among(ahead[-1], [seed.z])):
            behind, also_lost = self._arm(path, replace(seed, tangent=-seed.tangent), alike)
            lost += also_lost
        nodes = [*behind[::-1], seed, *ahead]
        # An equilibrium that exists at one value alone is no curve.
        if np.ptp([node.z[-1] for node in nodes]) > _SAME_POINT:
            self.curves.append(Curve(path.support, nodes))
            self.lost += lost

    def _arm(self, path: Path, seed: Node, known: Sequence[Array]) -> tuple[list[Node], list[Node]]:
        """The points on one side of `seed`, up to any that is `known`, and the last if it is `lost` there."""
        nodes: list[Node] = []
        try:
            for step in path.follow(seed):
                stops = [*known, seed.z] if nodes and not _among(nodes[-1], [seed.z]) else known
                for node in step:
                    nodes.append(node)
                    if (node.event or node.value in self.axis.levels) and _among(node, stops):
                        return nodes, []
        except LostError:
            return nodes, [[seed, *nodes][-1]]
        # A curve that grows without bound is drawn only as far as its last level.
        while self._drawn and nodes and not (nodes[-1].event or nodes[-1].value in self.axis.levels):
            nodes.pop()
        return nodes, []

    def _ends_at(self, value: float, state: Array) -> bool:
        active, place = self._family.active, self.axis.place(value)
        return any(
            abs(end.z[-1] - place) < _SAME_POINT
            and np.allclose(end.state[active], state[active], _MEETING, 0)
            for curve in self.curves
            for end in (curve.nodes[0], curve.nodes[-1])
            if end.event == "end"
        )

    def branch_off(self, value: float, state: Array) -> None:
        """Add the curve that leaves an equilibrium with some states that are 0 there, unless it is known."""
        system, state = self._family.at(value), state.copy()
        absent = system.active & (state == 0)
        if not absent.any() or self._ends_at(value, state):
            return
        roots, vectors = np.linalg.eig(finite_or_zero(system.scaled_jacobian(state, absent)))
        vector = np.abs(vectors[:, np.abs(roots).argmin()])
        state[absent] = _ENTERING * system.sizes[absent] * vector * (vector > _ZERO_ENTRY * vector.max())
        entering = absent & (state > 0)
        # Some states fill only at second order, as those of the reinfected do.
        while (filled := system.active & (state == 0) & (system.rates(state) > 0)).any():
            exits = np.abs(np.diag(system.jacobian(state)))
            state[filled] = (system.rates(state) / np.where(exits > 0, exits, system.rate))[filled]
        path = Path(self._family, self.axis, state, value, drawn=self._drawn)
        seed = path.start_beside(state, value, entering)
        if seed is not None and not self._passes(path, seed):
            self._add(path, seed)

    def _passes(self, path: Path, node: Node) -> bool:
        """Whether a known curve runs through `node`, which need not be one of its points."""
        for curve in self.curves:
            if (curve.support == path.support).all():
                points = np.array([at.z for at in curve.nodes])
                steps = np.abs(np.diff(points, axis=0)).max(axis=1)
                if (np.abs(points[1:] - node.z).max(axis=1) <= steps).any():
                    return True
        return False


def _among(node: Node, points: Sequence[Array]) -> bool:
    return bool(len(points) and np.abs(np.array(points) - node.z).max(axis=1).min() < _SAME_POINT)
