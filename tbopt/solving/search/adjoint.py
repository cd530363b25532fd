"""Classical Runge-Kutta steps for policies in `lanes`, and the exact gradient of whatever is read from them.

The gradient comes from the adjoint of the discrete steps. Let a substep of length h have the stages Y_1 to
Y_4, and let L be the gradient by the values after it. With G_i = (dF/dY at Y_i)^T N_i and

    N_4 = h L/6,    N_3 = h (L/3 + G_4) + S,    N_2 = h (L/3 + G_3/2),    N_1 = h (L/6 + G_2/2),

the gradient by the values before the substep is L + G_1 + G_2 + G_3 + G_4. Here S is the gradient by the part
of F that is read at Y_3, and it goes to N_4 instead if that part is read at Y_4. The same sum of four, with F
differentiated by the controls or by the horizon, is the substep's part of the gradient by those. CasADi could
derive this itself, but would run each step twice.

The totals are the states, the running cost and q. What is watched is the rest of F: the path excesses and
`peaked`. They are read half way through each step, which stands best for a control that varies. But under a
held control a state has its peaks at the jumps, so there they are read at each step's end. Arguments and
results have the policies first.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np

from tbopt.arrays import Array
from tbopt.model import Model
from tbopt.model.calls import March
from tbopt.model.layers import Layers
from tbopt.simulation.runge_kutta import runge_kutta_slopes
from tbopt.solving.search.lanes import HORIZON, LENGTH, TIME, Rates, in_lanes, in_substeps

# A substep keeps its four stages, then F where it is read, and then the values after it.
_STAGES, _READ, _AFTER = 4, 4, 5


class ForwardPass(NamedTuple):
    """The `final` totals (policies, totals), and what is `watched` in each step.

    `substeps` and `stages` are in lanes, and are kept for the way back.
    """

    final: Array
    watched: Array
    substeps: Array
    stages: Array


class Gradient(NamedTuple):
    """By the initial states, by the horizon, and by the controls (policies, steps, controls)."""

    initial: Array
    horizon: Array
    controls: Array


class AdjointSteps:
    """Each step is cut into `substeps`. A fixed horizon is not differentiated by."""

    def __init__(self, model: Model, substeps: int) -> None:
        rates, free = Rates.of(model, averaged=True), model.duration is None
        self._model, self._substeps, self._totals = model, substeps, model.nx + 1 + model.nq
        self._shape = rates.values.numel(), rates.lanes
        at_end = bool((model.controls.held & ~model.controls.decided).any())
        self._read = slice(substeps - 1 if at_end else substeps // 2, None, substeps)
        pulled = model.cached(("adjoint_rates", free), lambda: _adjoint_rates(model, rates))
        self._forward = model.cached(("forward_step", at_end), lambda: March(_forward_step(rates, at_end)))
        self._backward = model.cached(
            ("backward_step", free, at_end), lambda: March(_backward_step(rates, pulled, at_end))
        )
        self._of_rates, self._of_adjoint = (
            own.coefficients(model.parameters) for own in (rates.layers, pulled)
        )

    def forward(self, initial: Array, steps: Array) -> ForwardPass:
        """From the initial states, through `lanes.steps_of` some policies."""
        model, count, start = self._model, len(steps), np.zeros(self._shape)
        start[: model.nx] = in_lanes(model, initial)
        substeps = in_substeps(in_lanes(model, steps), self._substeps)
        kept = self._forward(start.ravel(), substeps.reshape(len(substeps), -1), self._of_rates)
        kept = kept.reshape(len(substeps), -1, *self._shape)
        watched = kept[self._read, _READ, self._totals :, :count].transpose(2, 0, 1)
        return ForwardPass(kept[-1, _AFTER, : self._totals, :count].T, watched, substeps, kept[:, :_STAGES])

    def backward(self, run: ForwardPass, by_final: Array, by_watched: Array) -> Gradient:
        """The gradient of a number, given that by `run.final` and by `run.watched`."""
        (width, lanes), count, substeps, nx = self._shape, len(by_final), len(run.substeps), self._model.nx
        last, seeds = np.zeros(self._shape), np.zeros((substeps, width, lanes))
        last[: self._totals, :count] = by_final.T
        seeds[self._read, self._totals :, :count] = by_watched.transpose(1, 2, 0)
        inputs = np.hstack([own.reshape(substeps, -1) for own in (run.stages, seeds, run.substeps)])
        sums = self._backward(last.ravel(), inputs[::-1], self._of_adjoint)[::-1]
        by_step = sums.reshape(substeps // self._substeps, self._substeps, -1, lanes).sum(axis=1)
        by_step = by_step.transpose(2, 0, 1)[:count]
        initial = by_final[:, :nx] + by_step[:, :, :nx].sum(axis=1)
        return Gradient(initial, by_step[:, :, width].sum(axis=1), by_step[:, :, width + 1 :])


def _forward_step(rates: Rates, at_end: bool) -> Any:
    inputs, coefficients, formulas = rates.step_symbols()
    before, stages = casadi.MX.sym("before", rates.lanes, rates.values.numel()), []
    lengths = casadi.repmat(inputs[:, LENGTH], 1, before.size2())

    def slope(share: float, values: Any) -> Any:
        stages.append(values)
        return formulas(share, values)

    k1, k2, k3, k4 = runge_kutta_slopes(slope, before, lengths)
    after = before + lengths / 6 * (k1 + 2 * (k2 + k3) + k4)
    kept = casadi.hcat([*stages, k4 if at_end else k3, after])
    return casadi.Function("step", [before, inputs, coefficients], [after, kept])


def _adjoint_rates(model: Model, rates: Rates) -> Layers:
    """The gradient of N . F by the values, the horizon and the controls, in the variables of F and then N."""
    weights, given = casadi.SX.sym("N", rates.values.numel()), rates.inputs
    weighted, by_horizon = casadi.dot(weights, rates.column), casadi.SX(1, 1)
    if model.duration is None:
        # A step's time and length stretch with the horizon, and the length multiplies the totals' rates.
        by_inputs, totals = casadi.gradient(weighted, given), model.nx + 1 + model.nq
        stretched = by_inputs[TIME] * given[TIME] + by_inputs[LENGTH] * given[LENGTH]
        stretched += casadi.dot(weights[:totals], rates.column[:totals])
        by_horizon = by_inputs[HORIZON] + stretched / given[HORIZON]
    slopes = casadi.gradient(weighted, casadi.vertcat(rates.values, model.point.u))
    by_values, by_controls = casadi.vertsplit(slopes, [0, weights.numel(), slopes.numel()])
    column = casadi.vcat([by_values, by_horizon, by_controls])
    return Layers(casadi.vertcat(rates.variables, weights), model.point.p, column, rates.lanes)


def _backward_step(rates: Rates, adjoint_rates: Layers, at_end: bool) -> Any:
    """From L after a substep, with its stages, S and its inputs, to L before it and the sum of four."""
    width, (coefficients, formulas) = rates.values.numel(), adjoint_rates.symbolic()
    after = casadi.MX.sym("L", rates.lanes, width)
    inputs = casadi.MX.sym("inputs", rates.lanes, (_STAGES + 1) * width + rates.inputs.numel())
    *stages, seeds, step = casadi.horzsplit(inputs, [*range(0, (_STAGES + 2) * width, width), inputs.size2()])
    lengths = casadi.repmat(step[:, LENGTH], 1, width)

    def by_values(slopes: Any) -> Any:
        return casadi.horzsplit(slopes, [0, width, slopes.size2()])[0]

    third, half = lengths * after / 3, lengths / 2
    s3, s4 = (0, seeds) if at_end else (seeds, 0)
    g4 = formulas(stages[3], step, rates.in_each_lane(1.0), third / 2 + s4)
    g3 = formulas(stages[2], step, rates.in_each_lane(0.5), third + lengths * by_values(g4) + s3)
    g2 = formulas(stages[1], step, rates.in_each_lane(0.5), third + half * by_values(g3))
    g1 = formulas(stages[0], step, rates.in_each_lane(0.0), third / 2 + half * by_values(g2))
    total = g1 + g2 + g3 + g4
    return casadi.Function("step", [after, inputs, coefficients], [after + by_values(total), total])
