"""The merit of a step policy and its gradient, by single shooting with the steps of `adjoint`.

The merit is an augmented Lagrangian (Nocedal and Wright 2006, section 17.4),

    asinh(J/scale) + sum over constraints c of w * (max(0, m + rho*c)^2 - m^2) / (2*rho),

without the max for an equality. Here c is the asinh of a relative excess, m its multiplier, and w is 1, or a
step's share of the horizon for a constraint at all times. Epidemics make both J and the excesses vary by
orders of magnitude, and the asinh turns those into steps of one size.

The steps do not stop at a break that moves with a decision, and `lanes.Rates` averages its modes instead.
The excesses at all times, and what has a peak, are read once in each step.
"""

from typing import Any

import casadi
import numpy as np

from tbopt.arrays import Array
from tbopt.model import Batch, Model
from tbopt.solving.search.adjoint import AdjointSteps
from tbopt.solving.search.lanes import lanes_of, steps_of


class Shooting:
    """For the steps between `shares` of the horizon, each cut into `substeps`.

    `constraint_scales` are the sizes to which the excesses are relative: those at all times, then the others.
    A `momentary` limit binds only here and there, so each of its excesses has w = 1.
    """

    def __init__(
        self,
        model: Model,
        shares: Array,
        substeps: int,
        scale: float,
        constraint_scales: Array,
        *,
        momentary: bool = False,
    ) -> None:
        self._model, self._shares, self._scale = model, shares, scale
        self._steps = AdjointSteps(model, substeps)

        def by_excess(path: Any, end: Any) -> Array:
            """(steps * path constraints + end constraints,)"""
            return np.append(np.broadcast_to(path, (len(shares) - 1, len(model.path))), end)

        self._scales = by_excess(*np.split(constraint_scales, [len(model.path)]))
        self._weights = by_excess(1.0 if momentary else np.diff(shares)[:, None], np.ones(len(model.end)))
        # Only an equality's multiplier may be negative.
        self.least_multipliers = np.where(by_excess(model.path.equal, model.end.equal), -np.inf, 0.0)

    def __call__(self, points: Array, multipliers: Array, penalty: float) -> tuple[Array, Array, Array]:
        """The merits, their gradients and the excesses c of `points` (policies, steps*controls + 1).

        A point's last entry is its horizon.
        """
        lanes = lanes_of(self._model)
        parts = (slice(first, first + lanes) for first in range(0, len(points), lanes))
        results = [self._side_by_side(points[own], multipliers[own], penalty) for own in parts]
        merits, gradients, excesses = map(np.concatenate, zip(*results, strict=True))
        return merits, gradients, excesses

    def _side_by_side(self, points: Array, multipliers: Array, penalty: float) -> tuple[Array, Array, Array]:
        model, count, horizons = self._model, len(points), points[:, -1]
        controls = points[:, :-1].reshape(count, len(self._shares) - 1, model.nu)
        initial = np.array([model.start(own[0]) for own in controls])
        run = self._steps.forward(initial, steps_of(model, horizons[:, None] * self._shares, controls))
        path, heights = run.watched[:, :, : len(model.path)], run.watched[:, :, len(model.path) :]
        peaks, last = heights.max(axis=1), model.at_end(run.final[:, : model.nx], controls[:, 0], horizons)
        ending = *last, run.final[:, model.nx :], peaks
        (at_end,) = _ending(model)(*ending)

        objectives, sizes = at_end[:, 0], np.hstack([path.reshape(count, -1), at_end[:, 1:]])
        excesses = np.arcsinh(sizes / self._scales)
        shifted = np.maximum(multipliers + penalty * excesses, self.least_multipliers)
        penalties = (shifted**2 - multipliers**2) @ self._weights / (2 * penalty)
        merits = np.arcsinh(objectives / self._scale) + penalties

        # The same backwards: `by_x` is the merit's gradient by x. The slope of asinh(a/b) is 1/hypot(a, b).
        by_sizes = self._weights * shifted / np.hypot(sizes, self._scales)
        by_path, by_end = by_sizes[:, : path[0].size].reshape(path.shape), by_sizes[:, path[0].size :]
        by_ending = np.column_stack([1 / np.hypot(objectives, self._scale), by_end])
        # `outright` is what the horizon and the decisions change other than through the steps.
        by_final, by_peaks, outright = _ending_gradient(model)(*ending, by_ending)
        highest = heights.argmax(axis=1)[:, None] == np.arange(heights.shape[1])[:, None]
        by_watched = np.concatenate([by_path, highest * by_peaks[:, None]], axis=2)
        by = self._steps.backward(run, by_final, by_watched)
        if model.decided_states.any():
            outright += _start_gradient(model)(*last, by.initial[:, model.decided_states])[0]
        by.controls[:, 0] += outright[:, 1:]
        gradients = np.column_stack([by.controls.reshape(count, -1), by.horizon + outright[:, 0]])
        return merits, gradients, excesses


def _ending_symbols(model: Model) -> tuple[list[Any], Any]:
    """The final point, the totals and the peaks, and in those the objective and then the end excesses."""
    running = casadi.SX.sym("running")
    column = casadi.vertcat(running + model.terminal, model.end.excess)
    return [*model.point, casadi.vertcat(running, model.q), model.peaks], casadi.densify(column)


def _ending(model: Model) -> Batch:
    def build() -> Batch:
        symbols, column = _ending_symbols(model)
        return Batch("ending", symbols, [column])

    return model.cached("shooting_ending", build)


def _ending_gradient(model: Model) -> Batch:
    """Of a weighted sum of `_ending`: by the states and totals, by the peaks, by the horizon and controls."""

    def build() -> Batch:
        (symbols, column), point = _ending_symbols(model), model.point
        weights = casadi.SX.sym("weight", column.numel())
        by = [casadi.vertcat(point.x, symbols[-2]), model.peaks, casadi.vertcat(point.T, point.u)]
        slopes = [casadi.densify(casadi.gradient(casadi.dot(weights, column), own)) for own in by]
        return Batch("ending_gradient", [*symbols, weights], slopes)

    return model.cached("shooting_ending_gradient", build)


def _start_gradient(model: Model) -> Batch:
    """Of a weighted sum of the initial values that follow decisions, by the horizon and the controls."""

    def build() -> Batch:
        weights, by = (
            casadi.SX.sym("weight", model.decided_starts.numel()),
            casadi.vertcat(model.point.T, model.point.u),
        )
        slopes = casadi.gradient(casadi.dot(weights, model.decided_starts), by)
        return Batch("start_gradient", [*model.point, weights], [casadi.densify(slopes)])

    return model.cached("shooting_start_gradient", build)
