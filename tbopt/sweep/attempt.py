"""The sweep from one start: sweep until the control settles, refine the steps, check, and go on.

The stopping rule, in the measures of `iterate` and `steps`, is

    change <= sqrt(tolerance) / 100    and    each step's error <= 2 * tolerance.

The root is there because the objective's error goes with the square of the control's. The checks then decide.
If they fail, both limits are tightened and the sweep goes on. With the option `relative_change`, the first
condition is that of Lenhart and Workman (2007) instead: relative_change <= the value given.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tbopt.checks import verify
from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.method import Outcome, Settings, Start
from tbopt.model import Model
from tbopt.simulation.ode import IntegrationError
from tbopt.sweep import advice
from tbopt.sweep.iterate import Sweep
from tbopt.sweep.passes import STAGES, Grid
from tbopt.sweep.relaxation import AdaptiveRelaxation, FixedRelaxation
from tbopt.sweep.steps import accurate_edges, first_grid, stable_edges, step_errors
from tbopt.trajectory import Policy

# The work of a sweep's step, for each operation of the model's rates.
_WORK_OF_A_STEP = 35


@dataclass(frozen=True)
class _Tuning:
    most_sweeps: int = 3_000  # The default of `max_iterations`. It leaves room for a small fixed relaxation.
    most_steps: int = 100_000  # The direct method suits a model beyond this,
    most_values: int = 1_000_000  # or beyond so many steps times states, which is what the memory follows.
    rough_change: float = 3e-3  # The first grid is refined here: the shape is known, and little work is lost.
    change_margin: float = 100  # Divides the tolerance's root, as the costates' error is not squared.
    error_margin: float = 2  # A grid is refined only for this many times the limit, so that the next passes.
    error_per_change: float = 1e-3  # A smaller share of `change` cannot keep the control from settling.
    tightening: float = 8  # After a failed check both limits fall by this factor,
    least_change: float = 1e-13  # but that on `change` not below rounding.
    review_every: int = 40  # The grid is reviewed after so many sweeps, even if the control has not settled.
    patience: int = 3  # The sweep gives up after so many checks in a row that do not halve the error.
    most_overflows: int = 5  # After so many grids that overflow, the model itself is suspected.
    inset: float = 0.1  # A start at which the cost has no value moves this share of the range inwards.


_TUNING = _Tuning()


class _GiveUp(Exception):
    """The sweep cannot go on. The message has the cause and a remedy."""


class SweepAttempt:
    """The sweep from one start. It is so cheap that its coarse solve is the finished one."""

    def __init__(self, model: Model, settings: Settings, start: Start) -> None:
        self._arguments = model, settings, start.policy
        self._outcome: Outcome | None = None

    def coarse_solve(self, deadline: Deadline) -> Outcome:
        if self._outcome is None:
            with np.errstate(all="ignore"):
                self._outcome = _Sweeper(*self._arguments, deadline).run()
        return self._outcome

    def finish(self, deadline: Deadline) -> Outcome:
        return self.coarse_solve(deadline)


class _Sweeper:
    """The state of the iteration: the latest sweeps, the stopping limits and the best verified control."""

    def __init__(self, model: Model, settings: Settings, start: Policy, deadline: Deadline) -> None:
        self.model, self.settings, self.start, self.deadline = model, settings, start, deadline
        self.history: list[dict[str, Any]] = []
        # The best settled control so far.
        self.best = Outcome()
        self.timed_out = False
        share = settings.relaxation
        self.relaxation = FixedRelaxation(share) if share else AdaptiveRelaxation()
        self.adapts_steps = settings.steps is None
        self.change_limit = math.sqrt(settings.tolerance) / _TUNING.change_margin
        self.error_limit = settings.tolerance
        self.current: Sweep | None = None
        self.previous: Sweep | None = None

    def run(self) -> Outcome:
        message = ""
        try:
            self._solve()
        except (_GiveUp, IntegrationError) as error:
            message = str(error)
            if self.best.verdict is None and self.current is not None and not self.timed_out:
                candidate = self.current.candidate()
                self.best = Outcome(candidate, verify(self.model, candidate, self.settings.tolerance))
        timed_out = self.timed_out or (bool(message) and self.deadline.passed)
        rows = tuple(self.history)
        return replace(self.best, message=message, timed_out=timed_out, iterations=len(rows), history=rows)

    def _solve(self) -> None:
        grid = first_grid(self.model, self.settings.steps)
        current = self._start(grid, self._first_controls(grid))
        rough, fruitless = self.adapts_steps, 0
        while True:
            current, settled = self._settle(current, rough)
            if self.adapts_steps:
                edges = self._finer_edges(current, settled)
                rough = rough and not settled
                if edges is not None:
                    grid = self._grid(edges)
                    current = self._start(grid, current.controls_on(grid))
                    continue
            if not settled and self.relaxation.stuck:
                raise _GiveUp(advice.stalled(current, self.settings))
            if not settled or not self._has_settled(current):
                continue
            fruitless = 0 if self._check(current) else fruitless + 1
            if self.best.optimal:
                return
            # With the user's own stop, all that is left to mend is the grid, and only if that is at fault.
            grid_at_fault = self.adapts_steps and current.change <= self.change_limit
            if (self.settings.relative_change and not grid_at_fault) or fruitless == _TUNING.patience:
                raise _GiveUp(advice.short_of_tolerance(current, self.settings))
            tighter = min(self.change_limit, current.change) / _TUNING.tightening
            self.change_limit = max(tighter, _TUNING.least_change)
            self.error_limit = min(self.error_limit, step_errors(current).max()) / _TUNING.tightening

    def _first_controls(self, grid: Grid) -> Array:
        """The start within the bounds, or a little inside them if the cost has no value there."""
        model = self.model
        start = model.controls.clip(self.start(grid.times[:, 1]))
        if not np.isfinite(model.costs(*model.at(0.0, model.initial, start, grid.horizon))[0]).all():
            margin = _TUNING.inset * np.minimum(model.controls.widths, 1.0)
            start = np.clip(start, model.controls.lower + margin, model.controls.upper - margin)
        return np.repeat(start[:, None], len(STAGES), axis=1)

    def _start(self, grid: Grid, controls: Array) -> Sweep:
        """The first sweep on a grid, with the grid refined until that sweep is stable."""
        self.relaxation.restart()
        self.previous = None
        overflows = 0
        while True:
            current = self._sweep(grid, controls)
            edges = stable_edges(current) if self.adapts_steps else None
            if edges is None and current.finite:
                self.current = current
                return current
            overflows += not current.finite
            if not current.finite and (cause := advice.no_derivative(current)):
                raise _GiveUp(cause)
            if edges is None or overflows == _TUNING.most_overflows:
                advice.raise_if_model_breaks_down(current)
            if edges is None:
                raise _GiveUp(advice.overflowed(grid.steps))
            grid = self._grid(edges)
            controls = current.controls_on(grid)

    def _sweep(self, grid: Grid, controls: Array) -> Sweep:
        most = self.settings.max_iterations or _TUNING.most_sweeps
        if not self.deadline.allows(work := _WORK_OF_A_STEP * grid.steps * self.model.operations):
            self.timed_out = True
            raise _GiveUp(f"{self.deadline.message} Raise it, or loosen the tolerance.")
        if len(self.history) >= most:
            raise _GiveUp(
                f"The sweep had not settled by sweep {most}. Raise max_iterations, or use the direct method."
            )
        self.deadline.spend(work)
        iterate = Sweep.of(self.model, grid, controls)
        self.history.append(
            {
                "sweep": len(self.history) + 1,
                "steps": grid.steps,
                "relaxation": self.relaxation.share,
                "change": iterate.change if iterate.finite else math.nan,
                "objective": self.model.sign * iterate.objective if iterate.finite else math.nan,
            }
        )
        return iterate

    def _settle(self, current: Sweep, rough: bool) -> tuple[Sweep, bool]:
        """Sweep until the control settles, or until it is time to look at the grid again."""
        for _ in range(_TUNING.review_every):
            if (rough and current.change <= _TUNING.rough_change) or self._has_settled(current):
                return current, True
            if self.relaxation.stuck:
                return current, False
            trial = self._sweep(current.grid, self.relaxation.propose(current))
            if self.relaxation.accepts(current, trial):
                if not trial.finite:
                    return self._start(trial.grid, trial.controls), False
                self.previous, self.current, current = current, trial, trial
        if cause := advice.oscillation(self.history, self.settings):
            raise _GiveUp(cause)
        if self.settings.relaxation is None and advice.makes_no_progress(self.history):
            raise _GiveUp(advice.stalled(current, self.settings))
        return current, False

    def _has_settled(self, current: Sweep) -> bool:
        if self.settings.relative_change is None:
            return current.change <= self.change_limit
        change = current.relative_change(self.previous) if self.previous else math.inf
        return current.change == 0 or change <= self.settings.relative_change

    def _finer_edges(self, current: Sweep, settled: bool) -> Array | None:
        """The next grid's edges, or None if this grid will do for now."""
        if (edges := stable_edges(current)) is not None:
            return edges
        harmless = 0.0 if settled else _TUNING.error_per_change * min(current.change, 1.0)
        excess = step_errors(current) / max(self.error_limit, harmless)
        return accurate_edges(current, excess) if excess.max() > _TUNING.error_margin else None

    def _grid(self, edges: Array) -> Grid:
        most = min(_TUNING.most_steps, _TUNING.most_values // self.model.nx)
        if len(edges) - 1 > most:
            raise _GiveUp(
                f"The sweep overflows or stays inaccurate with up to {most:,} steps: the model is too stiff "
                "or too rough for it. Use the direct method."
            )
        return Grid(self.model, edges)

    def _check(self, current: Sweep) -> bool:
        """Verify a settled control, keep the best so far, and say whether this one is clearly better."""
        candidate = current.candidate()
        verdict = verify(self.model, candidate, self.settings.tolerance)
        lowest = self.best.accuracy
        if verdict.accuracy <= lowest:
            self.best = Outcome(candidate, verdict, converged=True)
        return verdict.accuracy < lowest / 2
