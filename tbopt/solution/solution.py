"""The result of a solve, by either method."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tbopt.checks import Check
from tbopt.checks.constraints import ConstraintReport
from tbopt.common.arrays import SAME_TIME, Array
from tbopt.common.interrupts import interruptible
from tbopt.common.status import Status
from tbopt.errors import ProblemError, SolveError
from tbopt.model import Model, model_of
from tbopt.problem import Problem
from tbopt.results.plain import Document, fields_of, from_fields, restored
from tbopt.results.result import Show, Width
from tbopt.rewrites.status_quo import baseline_policy
from tbopt.simulation.ode import IntegrationError, Run, integrate, step_tolerance
from tbopt.simulation.outputs import TimeCourse, outputs_of, time_course_of
from tbopt.solution.phases import Phase, phases_of
from tbopt.solution.sentences import (
    BEST_OF_MANY,
    MEANINGS,
    RUNNER_UP,
    decision_digits,
    format_times,
    on_changes,
    on_controls,
    on_decisions,
    runner_up_in_words,
)
from tbopt.solution.traced import Period, Traced, by_name
from tbopt.text.digits import Errors, right_digits, rounded, to_digits
from tbopt.text.suggestions import listing
from tbopt.trajectory import Piecewise

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from tbopt.results.source import Source


@dataclass(frozen=True)
class Holding:
    """What holding the controls loses against the continuous optimum; positive is worse."""

    continuous_objective: float
    cost: float
    relative_cost: float


@dataclass(frozen=True)
class BestConstant:
    """The best policy whose controls never change, and what the solution gains over it."""

    objective: float
    controls: Mapping[str, float]
    decisions: Mapping[str, float]
    gain: float
    relative_gain: float


@interruptible
@dataclass(frozen=True, eq=False, repr=False)
class Solution(Traced):
    """A policy, what it achieves, and the checks behind its `status`.

    The objective, the outputs and the states are those of an independent re-run of the policy.
    A solve that found no policy at all has NaN for its objective, and an empty time course.

    Attributes:
        feasible: Whether the re-run keeps every bound and constraint, to within the tolerance.
        accuracy: The tightest tolerance at which the policy passes all checks; None if there is none.
        decisions: The constants that the solver chose, by name.
        local_optima: Each distinct verified optimum that the search met, the best first.
        patterns: How many local optima the search met that differ in which controls run in which periods.
            It is 0 unless the controls have such optima, as those with a start-up cost do.
        periods, show: With `every` or `show`, the run by period, and the text of each item shown.
    """

    problem: Problem
    status: Status
    method: str
    objective: float
    baseline_objective: float
    horizon: float
    outputs: Mapping[str, float]
    checks: Mapping[str, Check]
    constraints: Mapping[str, ConstraintReport]
    iterations: int
    seconds: float
    settings: Mapping[str, Any]
    message: str = ""
    warnings: tuple[str, ...] = ()
    recoveries: tuple[str, ...] = ()
    history: tuple[Mapping[str, Any], ...] = ()
    holding: Holding | None = None
    local_optima: tuple["LocalOptimum", ...] = ()
    feasible: bool = False
    accuracy: float | None = None
    decisions: Mapping[str, float] = field(default_factory=dict)
    constant: BestConstant | None = None
    patterns: int = 0
    periods: tuple[Period, ...] = ()
    show: Mapping[str, str] = field(default_factory=dict)
    _timed_out: bool = False
    _run: Run | None = field(default=None)
    _costates: Piecewise | None = field(default=None)

    _keys = (
        "checks status method objective feasible accuracy baseline_objective horizon outputs "
        "baseline_outputs constraints holding phases message warnings recoveries iterations seconds "
        "settings history decisions constant patterns periods show time states controls costates"
    )

    @property
    def costates(self) -> dict[str, Array]:
        return by_name(self.problem.states, self._costates_at(self._course.time))

    @property
    def phases(self) -> dict[str, tuple[Phase, ...]]:
        """When each control is at its maximum, at its minimum or between."""
        return dict(self._phases_found)

    @property
    def baseline_outputs(self) -> dict[str, float]:
        """The outputs of the run without control."""
        return {} if self._baseline is None else outputs_of(self._model, self._baseline)

    def at(self, times: ArrayLike) -> "pd.DataFrame":
        """States, controls and costates at any times. At a switch, a control has its new value."""
        if self._run is None:
            raise SolveError(f"There is no policy to evaluate. {self.message}", self)
        try:
            instants = np.asarray(times, float).ravel()
        except (TypeError, ValueError):
            raise ProblemError(f"Times must be numbers, not {times!r}.") from None
        start, policy = self.problem.start_time, self._run.policy
        elapsed = instants - start
        latest = self.horizon + SAME_TIME * max(abs(self.horizon), policy.horizon)
        outside = ~((elapsed >= 0) & (instants <= latest))
        if outside.any():
            raise ProblemError(
                f"t = {instants[outside][0]:g} is outside the run. Ask for {start:g} to {self.horizon:g}."
            )
        # Rounding in the polynomial would make an empty compartment start just below 0.
        own = len(self.problem.states)
        initial, states = self._model.start(policy.decisions)[:own], self._resolved.states(elapsed)[:, :own]
        states = np.where(elapsed[:, None] == 0, initial, states)
        # Taking off the start may leave a time just short of a switch.
        controls = policy(elapsed + self.problem._time_rounding)[:, : len(self.problem.controls)]
        return self._frame(TimeCourse(instants, states, controls))

    def summary(self) -> str:
        """The result in plain words, one sentence a line."""
        lines = [self._meaning(), *([self.message] if self.message else [])]
        if self.status.verified:
            lines += on_controls(self.problem, self.phases, self._errors.shape)
        return "\n".join([*lines, *self._remarks()])

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt solve --json` prints."""
        keys = "objective starts horizon outputs phases decisions"
        optima = [fields_of(optimum, keys) for optimum in self.local_optima]
        return super().to_dict() | {"checks": checks_data(self.checks), "local_optima": optima}

    def plot(
        self,
        *,
        show: Show = None,
        total: bool = False,
        baseline: bool = True,
        history: bool = False,
        width: Width = None,
        axes: Any = None,
    ) -> "Figure":
        """By default each state with and without control, and the controls with their bounds.

        The choices are those of `tbopt.plot`.
        """
        return self._figure(width, axes, show=show, total=total, baseline=baseline, history=history)

    def __repr__(self) -> str:
        objective = self._shown(self.objective)
        return f"<Solution of {self.problem.name!r} by {self.method}: {self.status}, {objective}>"

    @classmethod
    def _restored(cls, data: Document, source: "Source") -> Self:
        from tbopt.solution.saved import completed_solve

        data, run, course, costates = completed_solve(data, source)
        curves, optima = {"_run": run, "_costates": costates}, []
        for rank, entry in enumerate(data.get("local_optima", ())):
            # Only the best one's curves were saved.
            ready = curves if entry["objective"] == data["objective"] else {}
            values = {**data, "status": Status.OPTIMAL, "local_optima": (), "periods": (), **entry}
            optimum = from_fields(LocalOptimum, values, source, _beaten=rank > 0, **ready)
            optima.append(optimum._with_saved(entry, course, source))
        solution = from_fields(cls, data, source, local_optima=tuple(optima), **curves)
        return solution._with_saved(data, course, source)

    def _with_saved(self, data: Document, course: TimeCourse | None, source: "Source") -> Self:
        """Fill the caches with the saved time course and phases, which a replay could only approach."""
        if self._run is not None:
            vars(self).update(_course=course, _resolved=self._run)
        if "phases" in data:
            vars(self)["_phases_found"] = restored(Mapping[str, tuple[Phase, ...]], data["phases"], source)
        return self

    def _failure(self) -> str:
        return "" if self.status.verified else self.summary().replace("\n", " ")

    def _remarks(self) -> Iterator[str]:
        """Sentences on decisions, a max_change, a free horizon, the runner-up, holding, the best constant."""
        errors = self._errors
        if self.status.verified:
            yield from on_decisions(self.problem, self.decisions, errors.shape)
        if self.status == Status.OPTIMAL and any(c.max_change for c in self.problem.controls.values()):
            yield from on_changes(self._model, self.constraints, errors.shape)
        if self.status.verified and self.problem.horizon is None:
            yield f"The best horizon is {self._moments([self.horizon])[0]}."
        if (second := self._runner_up) and self._run and second._run:
            yield runner_up_in_words(self.problem, self._run, second._run, second._errors.objective)
        tolerance = self.settings["tolerance"]
        if holding := self.holding:
            yield (
                f"Holding costs {self._difference(holding.cost, holding.relative_cost)} against "
                f"the continuous optimum of {rounded(holding.continuous_objective, tolerance)}."
            )
        if best := self.constant:
            yield (
                f"Varying the controls gains {self._difference(best.gain, best.relative_gain)} over the best "
                f"constant policy ({listing(f'{name} = {x}' for name, x in self._constants.items())}), "
                f"whose objective is {rounded(best.objective, tolerance)}."
            )

    @property
    def _constants(self) -> dict[str, str]:
        """The values of the best constant policy."""
        assert self.constant is not None
        error, best = Errors.at(self.settings["tolerance"]).shape, self.constant
        return {name: rounded(x, error) for name, x in best.controls.items()} | {
            name: to_digits(x, decision_digits(self.problem, name, x, error))
            for name, x in best.decisions.items()
        }

    def _meaning(self) -> str:
        if self.status in (Status.INACCURATE, Status.FAILED) and self._run is not None:
            return f"{MEANINGS[self.status]} {self._worth()}"
        if self.status == Status.OPTIMAL and self.patterns:
            return BEST_OF_MANY.format(self.patterns)
        return MEANINGS[self.status]

    def _worth(self) -> str:
        """What a policy that is not verified is still good for."""
        if not self.feasible:
            return "Its re-run breaks a constraint."
        objective = self._shown(self.objective)
        return f"The policy returned is feasible, and its re-run has an objective of {objective}."

    @property
    def _errors(self) -> Errors:
        """The relative errors to show digits by. Of an unverified policy only the re-run is claimed."""
        accuracy = self.accuracy if self.status == Status.OPTIMAL else None
        return Errors.at(self.settings["tolerance"] if accuracy is None else accuracy)

    def _shown(self, objective: float) -> str:
        return rounded(objective, self._errors.objective)

    def _moments(self, times: list[float]) -> list[str]:
        return format_times(times, self._errors.shape, self.horizon - self.problem.start_time)

    def _difference(self, change: float, share: float) -> str:
        """A difference from another solve's objective, with the digits that the tolerance leaves right."""
        error = self.settings["tolerance"]
        size, percent = (
            to_digits(x, min(most, right_digits(x, error, scale)))
            for x, most, scale in ((change, 4, self.objective), (100 * share, 3, 100))
        )
        return f"{size} ({percent}%)"

    @cached_property
    def _phases_found(self) -> dict[str, tuple[Phase, ...]]:
        if self._run is None:
            return {}
        return phases_of(self._model, self._run, self.constraints if self.status == Status.OPTIMAL else None)

    @property
    def _runner_up(self) -> "LocalOptimum | None":
        return self.local_optima[1] if self.status == Status.OPTIMAL and len(self.local_optima) > 1 else None

    def _with_model(self, model: Model) -> "Solution":
        """Lend a model that is ready, which the solution would otherwise build for its time course."""
        vars(self)["_model"] = model
        return self

    def __getstate__(self) -> dict[str, Any]:
        # CasADi's symbols do not pickle.
        return {name: value for name, value in vars(self).items() if name != "_model"}

    @cached_property
    def _model(self) -> Model:
        return model_of(self.problem)

    @cached_property
    def _resolved(self) -> Run:
        """The run again, with states that are accurate at any time. The checks needed only its totals."""
        run = self._run
        assert run is not None
        tolerance = self.settings["tolerance"]
        try:
            return integrate(
                self._model,
                run.policy,
                tolerance=step_tolerance(tolerance, constrained=True),
                resolution=float(np.clip(tolerance, 1e-10, 1e-6)),
                edges=run.states.edges,
                step_counts=run.step_counts,
            )
        except IntegrationError:
            return run

    @cached_property
    def _course(self) -> TimeCourse:  # type: ignore[override]
        if self._run is None:
            return TimeCourse(
                *(np.zeros(s) for s in (0, (0, len(self.problem.states)), (0, len(self.problem.controls))))
            )
        return time_course_of(self._model, self._resolved)

    @cached_property
    def _baseline(self) -> Run | None:
        duration = self._run.policy.horizon if self._run else self.horizon - self.problem.start_time
        return baseline_run(self._model, duration) if np.isfinite(self.baseline_objective) else None

    def _costates_at(self, times: Array) -> Array:
        if self._costates is None:
            return np.zeros((0, len(self.problem.states)))
        return (-1 if self.problem.equations.maximize else 1) * self._costates(
            times - self.problem.start_time
        )

    def _columns(self, course: TimeCourse) -> dict[str, Array]:
        names = (f"costate({name})" for name in self.problem.states)
        return super()._columns(course) | by_name(names, self._costates_at(course.time))


@dataclass(frozen=True, eq=False, repr=False)
class LocalOptimum(Solution):
    """One of the distinct verified optima of a solve, and how many of its starts ended there."""

    starts: int = 0
    _beaten: bool = False

    @classmethod
    def _of(cls, solution: Solution, starts: int, *, beaten: bool) -> "LocalOptimum":
        values = {part.name: getattr(solution, part.name) for part in fields(Solution)}
        return cls(**values, starts=starts, _beaten=beaten)

    def _meaning(self) -> str:
        return RUNNER_UP if self._beaten else super()._meaning()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocalOptimum) and (self.objective, self.starts) == (
            other.objective,
            other.starts,
        )

    def __hash__(self) -> int:
        return hash((self.objective, self.starts))


def baseline_run(model: Model, duration: float) -> Run | None:
    """The run without control, if the model can be followed there."""
    try:
        return integrate(model, baseline_policy(model, duration))
    except IntegrationError:
        return None


def checks_data(checks: Mapping[str, Check]) -> dict[str, Any]:
    return {name: fields_of(check, "value limit passed") for name, check in checks.items()}
