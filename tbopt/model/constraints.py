"""Constraints in one form: `excess <= 0`, or `excess == 0` for an equality."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.model.algebra import dependence
from tbopt.model.calls import Batch
from tbopt.model.point import Point


def each_depends_on(column: Any, symbols: Any) -> Mask:
    if not (column.numel() and symbols.numel()):
        return np.zeros(column.numel(), bool)
    return np.array(casadi.which_depends(column, symbols, 1, True), bool)


@dataclass(frozen=True, eq=False)
class Constraints:
    """Either those that hold at all times, or those at the end. Arrays and columns are (constraints,).

    `left` and `right` are the sides as the user wrote them, in the symbols of `point`. The `excess` is
    `direction * (left - right)`.
    """

    point: Point
    names: tuple[str, ...]
    equal: Mask
    direction: Array
    left: Any
    right: Any
    excess: Any
    # The symbols among the controls that are decisions.
    decisions: Any

    def __len__(self) -> int:
        return len(self.names)

    def violation(self, excess: Array) -> Array:
        """Turn excesses (..., constraints) into violations, which are negative where there is room."""
        return np.where(self.equal, np.abs(excess), excess)

    @cached_property
    def involves(self) -> Mask:
        """(constraints, controls): which controls each one mentions. Decisions act more like states."""
        return dependence(self.excess, self.point.u) & ~each_depends_on(self.point.u, self.decisions)

    def involving(self, controls: Mask) -> Mask:
        """Mark those that mention any of some controls."""
        return np.asarray((self.involves & controls).any(axis=1))

    @property
    def mixed(self) -> Mask:
        """Those that mention a control. The others are pure state constraints."""
        return np.asarray(self.involves.any(axis=1))

    @cached_property
    def on_controls_alone(self) -> Mask:
        """Those that mention no state, no decision and no time."""
        others = casadi.vcat([self.point.t, self.point.x, self.point.T, self.point.m, self.decisions])
        return ~self.depending_on(others)

    def level(self, continuous: Mask) -> Mask:
        """Mark those on held controls whose excess stays the same from one knot of a mesh to the next."""
        return self.mixed & ~self.involving(continuous) & ~self._varying

    @cached_property
    def _varying(self) -> Mask:
        return self.depending_on(casadi.vcat([self.point.t, self.point.x]))

    def depending_on(self, symbols: Any) -> Mask:
        return each_depends_on(self.excess, symbols)

    @cached_property
    def in_time(self) -> bool:
        """Whether any depends on time, as a supply that arrives later does."""
        return bool(self.depending_on(casadi.vcat([self.point.t, self.point.m])).any())

    @cached_property
    def excesses(self) -> Batch:
        return Batch("excesses", self.point, [self.excess])

    @cached_property
    def slopes(self) -> Batch:
        """The excesses, and each one's derivatives by the controls in turn."""
        by_controls = casadi.densify(casadi.jacobian(self.excess, self.point.u).T)
        return Batch("slopes", self.point, [self.excess, by_controls])
