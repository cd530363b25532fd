"""The projection of step policies onto the constraints that are linear in the controls and mention no state.

A penalty would do, but these are the budgets among which a plan is shared out, and they need no simulation.
Each is a set of rows a.x <= b with no variable in common: one for the whole run, or one for each period. The
point nearest to y that keeps a row, where each variable moves with its own `scaling`, is

    x = clip(y - mu * scaling * a, low, high),      with the mu >= 0 at which a.x = b.

That is the continuous knapsack problem. It is solved without the bounds, those variables are fixed that
overstep theirs on the side that is overstepped more, and so on until none does. Several constraints take
turns, each with the others' mu as they stand. Any `max_change` has the last turn, and so is always kept.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np

from tbopt.common.arrays import TINY, Array, Mask
from tbopt.model import Model, per_model
from tbopt.model.constraints import each_depends_on
from tbopt.search.grid import StepGrid

# What so many cycles through the constraints leave broken is left to the penalty.
_MOST_CYCLES = 3
# A row with less relative room than this binds.
_BINDING_SLACK = 1e-6


class _Rows(NamedTuple):
    """The constraints `matrix` x <= `limits`, or with equality. `matrix` is (rows, variables)."""

    matrix: Array
    limits: Array
    equal: bool


class Budgets:
    """The linear budgets. `enforced` marks them among all constraints, at all times and then at the end."""

    def __init__(self, model: Model, grid: StepGrid) -> None:
        self._sets: list[_Rows] = []
        self._gradual = grid.gradual if model.controls.changes else None
        self.enforced = np.zeros(len(model.path) + len(model.end), bool)
        if not model.constrained or model.duration is None or model.breaks.moving.any():
            return
        equal = np.append(model.path.equal, model.end.equal)
        for i in np.flatnonzero(_linear(model)).tolist():
            matrix, limits = _path_rows(model, grid, i) if i < len(model.path) else _end_row(model, grid, i)
            matrix, same = np.unique(np.pad(matrix, ((0, 0), (0, 1))), axis=0, return_inverse=True)
            if (matrix != 0).sum(axis=0).max() == 1:
                tightest = np.full(len(matrix), np.inf)
                np.minimum.at(tightest, same, limits)
                self._add(_Rows(matrix, tightest, bool(equal[i])))
                self.enforced[i] = True

    def _add(self, rows: _Rows) -> None:
        """Join `rows` to a set with which they share no variable, as the budgets of different years do."""
        for i, (matrix, limits, equal) in enumerate(self._sets):
            if equal == rows.equal and not (matrix.any(axis=0) & rows.matrix.any(axis=0)).any():
                self._sets[i] = _Rows(np.vstack([matrix, rows.matrix]), np.append(limits, rows.limits), equal)
                return
        self._sets.append(rows)

    def projected(
        self, points: Array, scaling: Array, low: Array, high: Array, like: Array | None = None
    ) -> Array:
        """The nearest points within the budgets and bounds. Rows that bind at `like` are made to bind."""
        shifts = np.zeros((len(self._sets) + bool(self._gradual), *points.shape))
        for _ in range(_MOST_CYCLES if len(shifts) > 1 else 1):
            before = shifts[: len(self._sets)].copy() if self._gradual and shifts.any() else None
            for i, (matrix, limits, equal) in enumerate(self._sets):
                shifts[i] = 0.0
                multipliers = _knapsack(matrix, limits, points - shifts.sum(axis=0), scaling, low, high)
                binds = like is not None and limits - matrix @ like <= _BINDING_SLACK * np.abs(limits)
                multipliers = np.where(equal | binds, multipliers, np.maximum(multipliers, 0.0))
                shifts[i] = scaling * (multipliers @ matrix)
            if self._gradual:
                # A chain is dear, so only the policies that a budget has moved since get another turn.
                moved = slice(None) if before is None else (shifts[:-1] != before).any(axis=(0, 2))
                others, *rest = (
                    x[moved]
                    for x in np.broadcast_arrays(points - shifts[:-1].sum(axis=0), scaling, low, high)
                )
                shifts[-1, moved] = others - self._gradual(others, *rest)
        return np.asarray(np.clip(points - shifts.sum(axis=0), low, high))


def _knapsack(matrix: Array, limits: Array, points: Array, scaling: Array, low: Array, high: Array) -> Array:
    """(policies, rows): the mu at which each row holds with equality, or comes nearest to that."""
    multipliers, slopes, squares = np.zeros((len(points), len(limits))), matrix.sum(axis=0), matrix.T**2
    while True:
        response = scaling @ squares
        multipliers = np.where(response > 0, (points @ matrix.T - limits) / (response + TINY), multipliers)
        moved = points - scaling * (multipliers @ matrix)
        within = np.minimum(np.maximum(moved, low), high)
        overstep = within - moved
        fixed = (overstep * slopes * (overstep @ matrix.T @ (matrix != 0)) > 0) & (scaling > 0)
        if not fixed.any():
            return multipliers
        points, scaling = np.where(fixed, within, points), scaling * ~fixed


@per_model
def _linear(model: Model) -> Mask:
    """Which constraints are linear in the controls and mention no state."""
    point = model.point

    def nonlinear(column: Any, symbols: Any) -> Mask:
        """The entries of `column` that have a state, or are not linear in `symbols`."""
        if not column.numel():
            return np.zeros(0, bool)
        curved = np.array(casadi.which_depends(column, symbols, 2, True))
        return np.asarray(each_depends_on(column, point.x) | curved)

    places = np.append(np.flatnonzero(nonlinear(model.integrands, point.u)), model.instants.steering)
    unfit = model.q[places.tolist(), :]
    at_the_end = nonlinear(model.end.excess, casadi.vertcat(model.q, point.u)) | model.end.depending_on(unfit)
    return ~np.append(nonlinear(model.path.excess, point.u), at_the_end)


def _path_rows(model: Model, grid: StepGrid, number: int) -> tuple[Array, Array]:
    """The rows of a constraint at all times, at both ends of each step, as `stepping` reads them."""
    horizon, steps = model.durations[1], len(grid.middles)
    times, within = np.append(grid.shares[:-1], grid.shares[1:]) * horizon, np.tile(grid.middles, 2) * horizon
    excess, slopes = model.path.slopes(*model.at(times, model.initial, np.zeros(model.nu), horizon, within))
    matrix = np.zeros((2 * steps, len(grid.owners) - 1))
    slopes = slopes.reshape(2 * steps, -1, model.nu)[:, number]
    np.put_along_axis(matrix, np.tile(grid.places.T, (2, 1)), slopes, 1)
    return matrix, -excess[:, number]


def _end_row(model: Model, grid: StepGrid, number: int) -> tuple[Array, Array]:
    """The row of an end constraint g(integrals, decisions), which is the integral of g(T*integrands)/T."""

    def build() -> list[Any]:
        excess = model.end.excess[number - len(model.path)]
        excess = casadi.substitute(excess, model.q, model.point.T * model.integrands)
        return [casadi.densify(excess), casadi.densify(casadi.gradient(excess, model.point.u))]

    horizon = model.durations[1]
    point = model.at(grid.middles * horizon, model.initial, np.zeros(model.nu), horizon)
    excess, slopes = model.batch(f"end_row_{number}", build)(*point)
    return grid.summed(slopes.T * grid.widths)[None], -grid.widths @ excess
