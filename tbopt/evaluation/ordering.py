"""Orders of work in which each point lies near the one before, so that its optimum is a good start."""

from collections.abc import Sequence

import numpy as np

from tbopt.common.arrays import Array


def snake(axes: Sequence[Sequence[float]]) -> list[int]:
    """A grid's row-major indices, walked to and fro so that each step moves one name by one value."""
    walk = [0]
    for axis in axes:
        rising = np.argsort(axis, kind="stable").tolist()
        ways = (rising, rising[::-1])
        walk = [outer * len(axis) + inner for turn, outer in enumerate(walk) for inner in ways[turn % 2]]
    return walk


def by_neighbourhood(shares: Array) -> list[int]:
    """The indices of scattered points (points, names) of the unit cube, cell by cell of a k-d tree."""
    from scipy.spatial import KDTree

    return [int(index) for index in KDTree(shares, leafsize=1).indices]
