"""The lowest point of a sum of parabolas, whose variables form a chain with links of limited length:

    minimise    the sum of slope_k x_k + curvature_k x_k^2 / 2
    subject to  low_k <= x_k <= high_k,    -fall_k <= x_k - x_(k-1) <= rise_k,    with x_(-1) given.

It is solved exactly by dynamic programming. The least cost F_k(x) of the first k variables, with the last of
them at x, is convex, and its derivative is piecewise linear. The next link parts that derivative at its
zero, and moves the left side by -fall and the right side by +rise. The next parabola then adds a straight
line to it. So the corners are kept on a stack for each side, each with its jump and its change of slope, and
a step only visits those that the zero passes. That is a few, and plain floats are faster for it than arrays.

All arrays are (variables,). No curvature, fall or rise is negative, and any limit may be infinite as long
as there is a lowest point.
"""

import math
from typing import NamedTuple

import numpy as np

from tbopt.common.arrays import Array

# A limit binds if less room is left than this share of the variables' range, which is rounding.
_ROUNDING = 1e-12


class Chain(NamedTuple):
    """The problem above. `first` is x_(-1)."""

    slopes: Array
    curvatures: Array
    low: Array
    high: Array
    falls: Array
    rises: Array
    first: float = 0.0

    def lowest(self) -> Array:
        """Find the variables at the lowest point."""
        left, right, x, zeros = _Side(-self.first), _Side(self.first), self.first, []
        rows = np.transpose(self[:-1]).tolist()
        for slope, curvature, low, high, fall, rise in rows:
            left.recede(fall, -low)
            right.recede(rise, high)
            derivative = slope + curvature * x
            if x < -left.wall or (x <= right.wall and derivative < 0):
                x = _walk(right, left, x, derivative, curvature)
            else:
                x = -_walk(left, right, -x, -derivative, curvature)
            zeros.append(x)
        for k in range(len(rows) - 1, 0, -1):
            zeros[k - 1] = min(max(zeros[k - 1], zeros[k] - rows[k][-1]), zeros[k] + rows[k][-2])
        return np.array(zeros)

    def tensions(self) -> Array:
        """Find the multiplier m_k of each link: positive where its rise binds, and negative for its fall.

        At the lowest point m_(k+1) = m_k + slope_k + curvature_k x_k, apart from what a bound on x_k takes,
        and no link follows the last. A pass forwards finds the range that this leaves for each m_k. Where a
        bound and a link bind together, the pass backwards leaves as much as it can to the bound.
        """
        x = self.lowest()
        near = _ROUNDING * (np.abs(x).max() + np.abs(self.high - self.low).max())
        moves, forces = np.diff(x, prepend=self.first), (self.slopes + self.curvatures * x).tolist()
        binding = (
            moves < near - self.falls,
            moves > self.rises - near,
            x < self.low + near,
            x > self.high - near,
        )
        falling, rising, at_low, at_high = (np.where(mask, np.inf, 0.0).tolist() for mask in binding)
        ranges, least, most = [], -math.inf, math.inf
        for k, force in enumerate(forces):
            least, most = (min(max(end, -falling[k]), rising[k]) for end in (least, most))
            ranges.append((least, most))
            least, most = least + force - at_low[k], most + force + at_high[k]
        tensions, tension = np.zeros(len(x)), 0.0
        for k in reversed(range(len(x))):
            wanted = min(max(0.0, tension - forces[k] - at_high[k]), tension - forces[k] + at_low[k])
            tensions[k] = tension = min(max(wanted, ranges[k][0]), ranges[k][1])
        return tensions


class _Side:
    """The derivative on one side of its zero, mirrored so that it rises outwards, as far as the `wall`.

    Each of the `corners` has its place less the `shift`, its jump and its change of slope. The nearest
    comes last.
    """

    def __init__(self, wall: float) -> None:
        self.wall, self.shift = wall, 0.0
        self.corners: list[tuple[float, float, float]] = []

    def recede(self, distance: float, bound: float) -> None:
        self.wall = min(self.wall + distance, bound)
        if distance < math.inf:
            self.shift += distance
        else:
            self.corners.clear()


def _walk(ahead: _Side, behind: _Side, x: float, value: float, slope: float) -> float:
    """Follow the derivative from its `value` and `slope` at `x` to its zero or a wall, and part it there."""
    jump = bend = 0.0
    while True:
        zero = x - value / slope if slope > 0 else math.inf if value < 0 else x
        target = min(max(zero, -behind.wall), ahead.wall)
        corner = ahead.corners[-1][0] + ahead.shift if ahead.corners else math.inf
        stop = min(target, corner)
        value, x = value + slope * (stop - x), stop
        if corner >= target:
            jump = bend = 0.0
            break
        _, jump, bend = ahead.corners.pop()
        if value + jump >= 0 and x >= -behind.wall:
            break
        behind.corners.append((-x - behind.shift, jump, -bend))
        value, slope = value + jump, slope + bend
    behind.corners.append((-x - behind.shift, max(-value, 0.0), slope))
    ahead.corners.append((x - ahead.shift, max(value + jump, 0.0), slope + bend))
    return x
