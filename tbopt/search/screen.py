"""Simulating many step policies quickly, to about three digits.

A substep's error is the largest of |error| / max(|x| at the ends of its step) over the states x. A policy's
substeps are doubled until the mean of those errors is small enough, and none is large.

No such estimate sees a substep leap through 0 and past a pole, as that of x/(x + K). So it is an error too
if a state turns negative although nothing drains it once it is empty. Where even very many substeps do not
prevent that, compartments are cut off at 0, since one that is used up is often stiff and no longer matters.
That can cost a digit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tbopt.checks.scales import end_values, path_values
from tbopt.common.arrays import TINY, Array, Mask
from tbopt.common.deadline import Deadline
from tbopt.model import Model, per_model
from tbopt.model.compartments import SOME_SHARES, compartments
from tbopt.search.grid import StepGrid
from tbopt.search.stepping import IMPLICIT, Stepping


@dataclass(frozen=True)
class _Tuning:
    step_error: float = 5e-3  # As estimated, by a formula one order below the one in use.
    in_a_transient: float = 50  # One substep may err so many times more, as in a transient that dies away.
    from_zero: float = 1e-2  # A state that starts at 0 has no digits to keep below this share of its peak.
    most_substeps: int = 2_048  # A policy that needs more in all has made the model stiff, or blown it up.
    most_if_small: int = 16_384  # A small model may take so many,
    work_if_small: float = 4e6  # while that is no more work than this.
    stiff_from: int = 16  # From so many substeps in a step, a policy counts as stiff.
    substeps_over_a_break: int = 8  # Short ones, since no estimate sees the error of averaging a moving step.
    work_at_once: float = 3e7  # The work in a group of policies. The clock is read between groups.


_TUNING = _Tuning()


@dataclass(frozen=True, eq=False)
class TrialPolicy:
    """A step policy and what it does.

    Attributes:
        objective: The one minimised; infinite if the model cannot be followed.
        excesses: The largest relative excess of each constraint at all times, then that of each other one.
        states: (steps, states) at the end of each step.
        substeps: As many as it needs.
    """

    variables: Array
    objective: float
    excesses: Array
    states: Array
    substeps: int

    @property
    def horizon(self) -> float:
        return float(self.variables[-1])

    @cached_property
    def violation(self) -> float:
        return float(self.excesses.max(initial=0.0))


def is_stiff(substeps: int) -> bool:
    return substeps == IMPLICIT or substeps >= _TUNING.stiff_from


class Screen:
    """Simulates step policies. The first trials fix the `constraint_scales` of all relative excesses."""

    def __init__(self, model: Model, horizon: float) -> None:
        self.model, self._horizon, self.grid = model, horizon, StepGrid(model, horizon)
        self.substeps = _TUNING.substeps_over_a_break if model.breaks.moving.any() else 1
        self.constraint_scales = np.zeros(0)

    def stepping(self, substeps: int) -> Stepping:
        cutting = substeps == IMPLICIT or substeps * len(self.grid.middles) > _TUNING.most_substeps
        cut_off = self._compartments if cutting else np.zeros(self.model.nx, bool)
        return per_model(Stepping)(self.model, len(self.grid.middles), substeps, cut_off)

    @cached_property
    def _compartments(self) -> Mask:
        model, rows = self.model, (len(SOME_SHARES), 1)
        states, controls = np.tile(model.initial, rows), np.tile(model.controls.typical, rows)
        return compartments(model, model.at(SOME_SHARES * self._horizon, states, controls, self._horizon))

    def arguments(self, policies: Array) -> tuple[Array, ...]:
        """The arguments with which the functions of `Stepping` run `policies`."""
        model, grid = self.model, self.grid
        controls, horizons, modes = policies[:, grid.places.T], policies[:, -1], np.zeros(0)
        if model.breaks:
            distinct = horizons if model.duration is None else horizons[:1]
            modes = np.array([model.modes_between(grid.shares * end, controls[0, 0]) for end in distinct])
        return controls, modes, horizons, grid.shares, model.parameters, model.given_initial

    def run(self, policies: Array, deadline: Deadline) -> list[TrialPolicy]:
        """The trials of the first policies, as many as there is time for."""
        trials: list[TrialPolicy] = []
        while len(trials) < len(policies) and not deadline.passed:
            count = int(_TUNING.work_at_once / self.stepping(self.substeps).work) + 1
            trials += self._trials(policies[len(trials) : len(trials) + count], deadline)
        return trials

    def _trials(self, policies: Array, deadline: Deadline) -> list[TrialPolicy]:
        """Run `policies`, and again with more substeps those whose error is too large."""
        model, count, steps = self.model, len(policies), len(self.grid.middles)
        objectives, needed = np.full(count, np.inf), np.full(count, self.substeps)
        sizes = np.full((count, 2 * steps * len(model.path) + len(model.end)), np.inf)
        integrals, states = np.zeros((count, model.nq)), np.zeros((count, steps, model.nx))
        waiting, substeps = np.arange(count), self.substeps
        while True:
            stepping = self.stepping(substeps)
            deadline.spend(len(waiting) * stepping.work)
            arguments = self.arguments(policies[waiting])
            values, sizes[waiting], integrals[waiting], reached, errors = stepping.run(*arguments)
            states[waiting] = reached.reshape(len(waiting), steps, -1)
            errors = self._worst_errors(states[waiting], errors)
            errors[self._overdrawn(policies[waiting], states[waiting])] = np.inf
            passed = (errors <= _TUNING.step_error) & np.isfinite(values[:, 0])
            objectives[waiting[passed]] = values[passed, 0]
            needed[waiting] = substeps
            # An error as large as the state means instability, which one halving seldom cures.
            waiting, substeps = waiting[~passed], substeps * (2 if (errors[~passed] < 1).any() else 4)
            affordable = _TUNING.work_if_small / stepping.work_of_a_substep
            most = np.clip(affordable, _TUNING.most_substeps, _TUNING.most_if_small)
            if not len(waiting) or not 0 < substeps * steps <= most or deadline.passed:
                break
        excesses, finite = np.full((count, len(model.path) + len(model.end)), np.inf), np.isfinite(objectives)
        if finite.any():
            self.substeps = int(np.sort(needed[finite])[finite.sum() // 2])
            if model.constrained:
                results = sizes[finite], integrals[finite], states[finite]
                excesses[finite] = self._excesses(policies[finite], *results)
        return list(map(TrialPolicy, policies, objectives.tolist(), excesses, states, needed.tolist()))

    def _worst_errors(self, states: Array, errors: Array) -> Array:
        """(policies,) the relative error, from the `states` (policies, steps, states) and the `errors`."""
        sizes = np.abs(states)
        sizes[:, 1:] = np.maximum(sizes[:, 1:], sizes[:, :-1])
        sizes[:, 0] = np.maximum(sizes[:, 0], np.abs(self.model.initial))
        floors = _TUNING.from_zero * sizes.max(axis=1, keepdims=True)
        sizes += np.where(self.model.initial <= 0, floors, 0.0) + TINY
        relative = np.abs(errors).reshape(*states.shape[:2], -1, states.shape[2]) / sizes[:, :, None]
        by_substep = relative.max(axis=3).reshape(len(states), -1)
        mean, worst = by_substep.mean(axis=1), by_substep.max(axis=1)
        return np.asarray(np.maximum(mean, worst / _TUNING.in_a_transient))

    def _overdrawn(self, policies: Array, states: Array) -> Mask:
        """(policies,) whether the first states to turn negative had, at 0, no negative rate until then."""
        model, grid, overdrawn = self.model, self.grid, np.zeros(len(policies), bool)
        sizes = np.where(model.initial > 0, model.initial, np.abs(states).max(axis=1, keepdims=True))
        negative = (states < -_TUNING.from_zero * sizes) & (model.initial >= 0)
        for i in np.flatnonzero(negative.any(axis=(1, 2))):
            step, horizon = negative[i].any(axis=1).argmax(), policies[i, -1]
            below = (states[i, step] < 0) & (model.initial >= 0)
            times, controls = grid.shares[1 : step + 2] * horizon, policies[i, grid.places.T[: step + 1]]
            rates = model.rates(*model.at(times, states[i, : step + 1] * ~below, controls, horizon))[0]
            overdrawn[i] = (rates[:, below] >= 0).all()
        return overdrawn

    def _excesses(self, policies: Array, sizes: Array, integrals: Array, states: Array) -> Array:
        """(policies, constraints): the largest relative excess of each, from the raw ones in `sizes`."""
        model, grid = self.model, self.grid
        if not len(self.constraint_scales):
            controls, horizons = policies[:, grid.places.T], policies[:, -1]
            times, ends = np.outer(horizons, grid.shares[1:]).ravel(), np.repeat(horizons, len(grid.middles))
            largest = np.append(np.abs(states).max(axis=(0, 1)), np.abs(integrals).max(axis=0))
            ending = model.at_end(states[:, -1], controls[:, -1], horizons)
            self.constraint_scales = np.append(
                path_values(model, model.at(times, states, controls, ends)).scale,
                end_values(model, ending, integrals, largest).scale,
            )
        path, end = np.split(sizes, [sizes.shape[1] - len(model.end)], axis=1)
        path = model.path.violation(path.reshape(len(sizes), 2 * len(grid.middles), -1)).max(axis=1)
        excesses = np.hstack([path, model.end.violation(end)]) / self.constraint_scales
        return np.where(np.isnan(excesses), np.inf, excesses)
