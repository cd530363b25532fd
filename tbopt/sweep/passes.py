"""The two passes of a sweep: classical Runge-Kutta for the states forwards and the costates backwards.

Values are kept at the start, middle and end of every step, as arrays (steps, 3, columns), so that a held
control can jump between steps. The middle value of a step of length h is that of the Hermite cubic through
the values y0, y1 and the slopes f0, f1 at its ends,

    y(1/2) = (y0 + y1)/2 + h/8 (f0 - f1).

The textbook's average, without the second term, would lower the order of the sweep from 4 to 2.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Array
from tbopt.model import Model, Point, per_model
from tbopt.model.calls import March
from tbopt.model.hamiltonian import end_gradient
from tbopt.simulation.explicit import runge_kutta_slopes
from tbopt.trajectory import Piecewise
from tbopt.trajectory.nodes import spread

STAGES = np.array([0.0, 0.5, 1.0])
_SIMPSON = np.array([1, 4, 1]) / 6


class Grid:
    """Steps between `edges`, which include the breaks and the edges of every hold period."""

    def __init__(self, model: Model, edges: Array) -> None:
        self.edges = edges
        self.horizon = float(edges[-1])
        self.lengths = np.diff(edges)
        self.steps = len(self.lengths)
        self.times = spread(edges, STAGES)
        self.weights = self.lengths[:, None] * _SIMPSON
        self.modes = model.modes_between(edges, model.controls.rest)
        self._periods = {
            j: model.controls.period_of(j, self.times[:, 1], self.horizon)
            for j in np.flatnonzero(model.controls.held).tolist()
        }

    def points(self, model: Model, states: Array, controls: Array) -> Point:
        """The model's point at each stage."""
        point = model.at(self.times.ravel(), states, controls, self.horizon)
        return point._replace(m=np.repeat(self.modes, len(STAGES), axis=0))

    def held(self, values: Array) -> Array:
        """`values` by control, with each held control's replaced by their mean over each period."""
        values = values.copy() if self._periods else values
        for j, period in self._periods.items():
            totals = np.bincount(period, (values[:, :, j] * self.weights).sum(axis=1))
            values[:, :, j] = (totals / np.bincount(period, self.lengths))[period, None]
        return values

    def curve(self, values: Array) -> Piecewise:
        """The parabola through each step's three values."""
        return Piecewise.through(self.edges, STAGES, values)


@dataclass(frozen=True, eq=False)
class Pass:
    """What one pass gives: `values` at the three stages, and `slopes` at both ends of each step."""

    grid: Grid
    values: Array
    slopes: Array

    @cached_property
    def curve(self) -> Piecewise:
        """The Hermite cubic of each step, in powers of a variable that runs from -1 to 1."""
        first, last = (self.slopes[:, end] * self.grid.lengths[:, None] / 2 for end in (0, 1))
        rise = (self.values[:, 2] - self.values[:, 0]) / 2
        cubic = (first + last - 2 * rise) / 4
        coefficients = np.stack([self.values[:, 1], rise - cubic, (last - first) / 4, cubic], axis=1)
        return Piecewise(self.grid.edges, coefficients)

    def columns(self, which: slice) -> "Pass":
        return Pass(self.grid, self.values[:, :, which], self.slopes[:, :, which])


def forward(model: Model, grid: Grid, controls: Array) -> Pass:
    """The states, and in a last column the running cost so far."""
    inputs = np.column_stack([grid.lengths, grid.edges[:-1], grid.modes, controls.reshape(grid.steps, -1)])
    results = _march(model, _forward_steps(model), np.append(model.initial, 0.0), inputs, grid.horizon)
    return Pass(grid, results[:, :3], results[:, 3:])


def backward(model: Model, states: Pass, controls: Array) -> tuple[Pass, float]:
    """The costates, and the terminal cost whose gradient they start from."""
    grid, none = states.grid, np.zeros(0)
    ending = model.at_end(states.values[-1, -1], controls[-1, -1], grid.horizon)
    terminal, final = end_gradient(model, ending, none, none)[:2]
    # Both the steps and the stages within each are taken in reverse, and the results are turned back.
    stages = np.concatenate([states.values, controls], axis=2)[::-1, ::-1].reshape(grid.steps, -1)
    inputs = np.column_stack([-grid.lengths[::-1], grid.edges[:0:-1], grid.modes[::-1], stages])
    results = _march(model, _backward_steps(model), final, inputs, grid.horizon)[::-1]
    return Pass(grid, results[:, 2::-1], results[:, :2:-1]), terminal


def _march(model: Model, march: March, start: Array, inputs: Array, horizon: float) -> Array:
    """(steps, 5, columns): the values at the three stages, then the slopes at both ends."""
    return march(start, inputs, model.constants(horizon)).reshape(len(inputs), 5, -1)


@per_model
def _forward_steps(model: Model) -> March:
    values = casadi.vcat([model.point.x, casadi.SX.sym("cost")])
    return _steps(model, values, model.point.u, casadi.vcat([model.dynamics, model.running]))


@per_model
def _backward_steps(model: Model) -> March:
    costates = casadi.SX.sym("costate", model.nx)
    rates = casadi.gradient(-(model.running + casadi.dot(costates, model.dynamics)), model.point.x)
    return _steps(model, costates, model.point.variables, rates)


def _steps(model: Model, values: Any, prescribed: Any, rates: Any) -> March:
    """Steps, of either sign, of `values' = rates`, with `prescribed` values at the three stages of each."""
    constants = casadi.vcat(model.point.constants)
    arguments = [model.point.t, values, prescribed, constants, model.point.m]
    function = casadi.Function("rates", arguments, [casadi.densify(rates)])
    length = casadi.SX.sym("length")
    stages = {stage: casadi.SX.sym("stage", prescribed.numel()) for stage in STAGES.tolist()}

    def slope(stage: float, at: Any) -> Any:
        return function.call([model.point.t + stage * length, at, stages[stage], constants, model.point.m])[0]

    k1, k2, k3, k4 = runge_kutta_slopes(slope, values, length)
    end = values + length / 6 * (k1 + k4 + 2 * (k2 + k3))
    last = slope(1.0, end)
    middle = (values + end) / 2 + length / 8 * (k1 - last)
    inputs = [values, casadi.vcat([length, model.point.t, model.point.m, *stages.values()]), constants]
    return March(casadi.Function("step", inputs, [end, casadi.vcat([values, middle, end, k1, last])]))
