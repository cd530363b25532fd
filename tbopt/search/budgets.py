"""Keeping step policies within the constraints that are linear in the controls and mention no state.

A penalty would do, but these are the budgets among which a plan is shared out, and they need no simulation.
Each is a set of rows a.x <= b with no variable in common: one for the whole run, or one for each period. The
point nearest to y that keeps a row, where each variable moves with its own `ease`, is

    x = clip(y - mu * ease * a, low, high),      with the mu >= 0 at which a.x = b.

That is the continuous knapsack problem. It is solved without the bounds, those variables are fixed that
overstep theirs on the side that is overstepped more, and so on until none does. Several constraints take
turns, each with the others' mu as they stand.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np

from tbopt.common.arrays import TINY, Array, Mask
from tbopt.model import Model
from tbopt.model.constraints import each_depends_on
from tbopt.search.grid import StepGrid

# What so many turns leave broken is left to the penalty.
_TURNS = 3
# A row with less relative room than this binds.
_BINDING = 1e-6


class _Rows(NamedTuple):
    """`matrix` is (rows, variables)."""

    matrix: Array
    limits: Array
    equal: bool


class Budgets:
    """`kept` marks those of all constraints, at all times and then at the end, that `projected` keeps."""

    def __init__(self, model: Model, grid: StepGrid) -> None:
        self._sets: list[_Rows] = []
        self.kept = np.zeros(len(model.path) + len(model.end), bool)
        if not model.constrained or model.duration is None or model.breaks.moving.any():
            return
        equal = np.append(model.path.equal, model.end.equal)
        for i in np.flatnonzero(model.cached("linear_constraints", lambda: _linear(model))).tolist():
            matrix, limits = _path_rows(model, grid, i) if i < len(model.path) else _end_row(model, grid, i)
            matrix, same = np.unique(np.pad(matrix, ((0, 0), (0, 1))), axis=0, return_inverse=True)
            if (matrix != 0).sum(axis=0).max() == 1:
                tightest = np.full(len(matrix), np.inf)
                np.minimum.at(tightest, same, limits)
                self._sets.append(_Rows(matrix, tightest, bool(equal[i])))
                self.kept[i] = True

    def projected(
        self, points: Array, ease: Array, low: Array, high: Array, like: Array | None = None
    ) -> Array:
        """The rows that bind for the policy `like` are made to bind again."""
        shifts = np.zeros((len(self._sets), *points.shape))
        for _ in range(_TURNS if len(self._sets) > 1 else 1):
            for i, (matrix, limits, equal) in enumerate(self._sets):
                shifts[i] = 0.0
                prices = _prices(matrix, limits, points - shifts.sum(axis=0), ease, low, high)
                binds = like is not None and limits - matrix @ like <= _BINDING * np.abs(limits)
                shifts[i] = ease * (np.where(equal | binds, prices, np.maximum(prices, 0.0)) @ matrix)
        return np.asarray(np.clip(points - shifts.sum(axis=0), low, high))


def _prices(matrix: Array, limits: Array, points: Array, ease: Array, low: Array, high: Array) -> Array:
    """(policies, rows): the mu at which each row holds with equality, or comes nearest to that."""
    prices, slopes, squares = np.zeros((len(points), len(limits))), matrix.sum(axis=0), matrix.T**2
    while True:
        give = ease @ squares
        prices = np.where(give > 0, (points @ matrix.T - limits) / (give + TINY), prices)
        moved = points - ease * (prices @ matrix)
        within = np.minimum(np.maximum(moved, low), high)
        fixed = ((within - moved) * slopes * ((within - moved) @ matrix.T @ (matrix != 0)) > 0) & (ease > 0)
        if not fixed.any():
            return prices
        points, ease = np.where(fixed, within, points), ease * ~fixed


def _linear(model: Model) -> Mask:
    point = model.point

    def others(column: Any, symbols: Any) -> Mask:
        """Those that have a state, or are not linear in `symbols`."""
        if not column.numel():
            return np.zeros(0, bool)
        curved = np.array(casadi.which_depends(column, symbols, 2, True))
        return np.asarray(each_depends_on(column, point.x) | curved)

    unfit = model.q[np.flatnonzero(others(model.integrands, point.u)).tolist(), :]
    at_the_end = others(model.end.excess, casadi.vertcat(model.q, point.u)) | model.end.depending_on(unfit)
    return ~np.append(others(model.path.excess, point.u), at_the_end)


def _path_rows(model: Model, grid: StepGrid, number: int) -> tuple[Array, Array]:
    """At both ends of each step, as `stepping` reads them."""
    horizon, steps = model.durations[1], len(grid.middles)
    times, within = np.append(grid.shares[:-1], grid.shares[1:]) * horizon, np.tile(grid.middles, 2) * horizon
    excess, slopes = model.path.slopes(*model.at(times, model.initial, np.zeros(model.nu), horizon, within))
    matrix = np.zeros((2 * steps, len(grid.owners) - 1))
    np.put_along_axis(
        matrix, np.tile(grid.places.T, (2, 1)), slopes.reshape(2 * steps, -1, model.nu)[:, number], 1
    )
    return matrix, -excess[:, number]


def _end_row(model: Model, grid: StepGrid, number: int) -> tuple[Array, Array]:
    """The excess is g(integrals, decisions). With both linear, it is the integral of g(T*integrands)/T."""

    def build() -> list[Any]:
        excess = casadi.substitute(
            model.end.excess[number - len(model.path)], model.q, model.point.T * model.integrands
        )
        return [casadi.densify(excess), casadi.densify(casadi.gradient(excess, model.point.u))]

    horizon = model.durations[1]
    point = model.at(grid.middles * horizon, model.initial, np.zeros(model.nu), horizon)
    excess, slopes = model.batch(f"end_row_{number}", build)(*point)
    return grid.summed(slopes.T * grid.widths)[None], -grid.widths @ excess
