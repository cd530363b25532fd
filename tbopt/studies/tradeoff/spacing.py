"""Choosing the next budgets, so that the points end up evenly spread along the curve.

Both axes are scaled to run from 0 to 1. Between two known points P and Q, the curve is taken to be the
parabola that has their slopes,

    X(s) = (1 - s)^2 P + 2 s (1 - s) M + s^2 Q,       where the two tangents meet at M,

or the chord if they do not meet between the points. That is exact where the burden falls as the root of the
cost, as it first does with a quadratic cost. Each stretch is due points in proportion to its length,
to which its turning adds, so that the knee is not cut off. A round places only the middle one, since the rest
are better placed once that is known.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbopt.common.arrays import Array

# A stretch this narrow beside the spending that it lies at is a discontinuity, placed well enough.
_NARROWEST = 0.02
# Nor is one divided that is narrower than this share of all spending, which the solver could not resolve.
_RESOLUTION = 1e-9
# A budget is rounded to within this share of the way to its neighbours, so that it reads well.
_BUDGET_ROUNDING = 0.1
# The length that a turn of one radian counts as. A right angle then draws about a tenth of the points.
_TURN = 0.15
_SAMPLES = np.linspace(0, 1, 257)[:, None]


class CurvePoint(NamedTuple):
    """A solved budget. `icer` is NaN where it is unknown, and `burden` where the solve failed."""

    budget: float
    burden: float
    icer: float


def next_budgets(points: Sequence[CurvePoint], missing: int) -> list[float]:
    """Some of the `missing` budgets. `points` is in rising order, and its first and last have a burden."""
    budgets, burdens, icers = np.array(points).T
    solved = np.isfinite(burdens)
    burdens = np.interp(budgets, budgets[solved], burdens[solved])
    spans = np.array([budgets[-1] - budgets[0], burdens[0] - burdens[-1]])
    places = np.column_stack([budgets - budgets[0], burdens - burdens[-1]]) / spans
    # Unless more is known, the first spending buys most and the last buys nothing.
    icers[0], icers[-1] = np.nan_to_num(icers[0]), np.nan_to_num(icers[-1], nan=np.inf, posinf=np.inf)
    angles = np.arctan2(spans[0] / spans[1], icers)
    tangents = np.column_stack([np.cos(angles), -np.sin(angles)])
    curves = [_between(places[i : i + 2], tangents[i : i + 2]) for i in range(len(places) - 1)]
    ways = list(map(_way_along, curves))
    wide = np.diff(places[:, 0]) > np.maximum(_NARROWEST * places[1:, 0], _RESOLUTION)
    lengths, due = np.array([way[-1] for way in ways]), np.zeros(len(curves), int)
    # With very many points, every stretch is narrow.
    lengths *= wide if np.count_nonzero(~wide) * _NARROWEST < 1 and wide.any() else 1
    for _ in range(missing):
        due[np.argmax(lengths / (due + 1))] += 1
    chosen: list[float] = []
    for i in np.flatnonzero(due):
        share = np.interp((due[i] + 1) // 2 / (due[i] + 1) * ways[i][-1], ways[i], curves[i][:, 0])
        budget = float(budgets[0] + spans[0] * share)
        if (room := min(budget - budgets[i], budgets[i + 1] - budget)) > 0:
            chosen.append(round(budget, -math.floor(math.log10(_BUDGET_ROUNDING * room))))
    return chosen


def _way_along(curve: Array) -> Array:
    """The cumulative length of `curve`, to which its turning adds."""
    across, up = np.diff(curve, axis=0).T
    headings = np.arctan2(np.abs(up), np.abs(across))
    return np.append(0, (np.hypot(across, up) + _TURN * np.abs(np.gradient(headings))).cumsum())


def _between(ends: Array, tangents: Array) -> Array:
    """(samples, 2): the parabola between two `ends` with these `tangents`, or else the chord."""
    (start, end), middle = ends, ends.mean(axis=0)
    if np.isfinite(tangents).all() and abs(np.linalg.det(tangents)) > _RESOLUTION:
        onward, back = np.linalg.solve(tangents.T, end - start)
        middle = start + onward * tangents[0] if min(onward, back) >= 0 else middle
    s = _SAMPLES
    return np.asarray((1 - s) ** 2 * start + 2 * s * (1 - s) * middle + s**2 * end)
