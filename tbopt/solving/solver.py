"""Running a method, and turning what it found into a `Solution`."""

import math
import time
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from tbopt.checks import Verdict
from tbopt.common import limits
from tbopt.common.deadline import Deadline
from tbopt.direct import DirectAttempt
from tbopt.errors import ProblemError
from tbopt.method import Method, Outcome, Settings
from tbopt.model import Model, model_of
from tbopt.model.threads import ONE_AT_A_TIME
from tbopt.problem import Problem
from tbopt.rewrites import Context, Pipeline
from tbopt.rewrites.status_quo import baseline_policy
from tbopt.search.multistart import Search, SearchResult
from tbopt.simulation.ode import IntegrationError, Run, integrate, step_tolerance
from tbopt.simulation.outputs import final_time, outputs_of
from tbopt.simulation.warnings import doubtful_states, idle_controls
from tbopt.solution import LocalOptimum, Solution
from tbopt.solving.existence import Existence
from tbopt.solving.status import status_of, why_not_optimal
from tbopt.trajectory import Policy


class Solver:
    """Solves a problem, and then others that differ from it in their numbers alone.

    Each later solve reuses what was built and starts from the last optima. No solve raises `SolveError`.
    """

    def __init__(
        self, problem: Problem, settings: Settings, like: Model | None = None, *, differentiable: bool = False
    ) -> None:
        """Build the model of `problem`, reusing what was built for a model `like` it.

        Only if it is `differentiable` does the optimised model have its derivatives by every parameter.
        """
        self.settings, self._differentiable = settings, differentiable
        with ONE_AT_A_TIME:
            self.model = like.with_problem(problem) if like else model_of(problem)
        # The latest solve's rewrites, and what its search found for the rewritten model.
        self.pipeline: Pipeline | None = None
        self.found: SearchResult | None = None

    def solve(
        self,
        problem: Problem,
        *,
        extras: bool = True,
        deadline: Deadline | None = None,
        scouted: Sequence[Policy] = (),
    ) -> Solution:
        """Search for the optimum of `problem`, and report it whatever its status.

        Without `extras`, runners-up and the run without control are spared. `Search` takes `scouted`.
        """
        with ONE_AT_A_TIME, np.errstate(all="ignore"):
            deadline = deadline or Deadline(self.settings.time_limit)
            started = time.perf_counter()
            self.model = self.model.with_problem(problem)
            pipeline = Pipeline(self.model, Context(self._differentiable, self.settings.tolerance))
            method = partial(Existence, partial(pipeline.attempt, self._method(pipeline.searched)))
            earlier = self.found if pipeline.continues(self.pipeline) else None
            with deadline.enforced():
                search = Search(pipeline.searched, self.settings, method, deadline, earlier)
                self.pipeline, self.found = pipeline, search.run(runners_up=extras, scouted=scouted)
                solution = self._reported(pipeline, self.found, baseline=extras)
            seconds = time.perf_counter() - started
            optima = tuple(replace(optimum, seconds=seconds) for optimum in solution.local_optima)
            return replace(solution, seconds=seconds, local_optima=optima)._with_model(self.model)

    def basin_policies(self) -> list[Policy]:
        """List the policy that the latest search reached in each basin, the best first, for `scouted`."""
        outcomes = self.found.outcomes if self.found else ()
        ranked = sorted(outcomes, key=lambda outcome: (not outcome.feasible, outcome.objective))
        return [outcome.run.policy for outcome in ranked if outcome.run]

    def _reported(self, pipeline: Pipeline, found: SearchResult, *, baseline: bool) -> Solution:
        """Put the search's answer and its local optima in the user's terms."""
        best = pipeline.restore(found.best, self.settings.tolerance)
        answer = self._solution(best, found.warnings, baseline=baseline)
        answer, optima = replace(answer, patterns=found.starts.patterns), []
        for outcome, starts in found.optima:
            beaten = outcome.run is not found.best.run
            restored = pipeline.restore(outcome, self.settings.tolerance) if beaten else best
            if restored.verdict and restored.verdict.passed:
                solution = self._solution(restored, (), baseline=baseline) if beaten else answer
                optima.append(LocalOptimum._of(solution, starts, beaten=beaten))
        return replace(answer, local_optima=tuple(optima))

    def _method(self, model: Model) -> Method:
        if self.settings.method == "direct":
            return DirectAttempt
        from tbopt.sweep import SweepAttempt, unsupported

        if reason := unsupported(model):
            raise ProblemError(f"{self.model.problem.origin}: {reason}")
        return SweepAttempt

    def _uncontrolled(self, horizon: float, similar: Run | None) -> Run:
        policy = baseline_policy(self.model, horizon)
        tolerance = step_tolerance(self.settings.tolerance)
        step_counts = similar.step_counts if similar else None
        return integrate(self.model, policy, tolerance=tolerance, resolution=None, step_counts=step_counts)

    def _solution(self, outcome: Outcome, search_warnings: Sequence[str], *, baseline: bool) -> Solution:
        model, verdict, run = self.model, outcome.verdict, outcome.run
        horizon = run.policy.horizon if run else model.duration or math.nan
        decisions = run.policy.decisions[model.controls.decided] if run else [math.nan] * model.nu
        warnings = [*model.warnings, *search_warnings]
        baseline_objective = math.nan
        if baseline and math.isfinite(horizon):
            try:
                baseline_objective = model.sign * self._uncontrolled(horizon, run).objective
            except IntegrationError as error:
                warnings.append(f"There is no run without control to compare with. {error}")
        if run and outcome.optimal:
            warnings += doubtful_states(model, run) + idle_controls(model, run)
        return Solution(
            problem=model.problem,
            status=status_of(outcome),
            method=self.settings.method,
            objective=float(model.sign * run.objective) if run else math.nan,
            baseline_objective=float(baseline_objective),
            horizon=final_time(model, horizon),
            decisions=dict(zip(model.problem.decisions, map(float, decisions), strict=False)),
            outputs=outputs_of(model, run) if run else dict.fromkeys(model.outputs.names, math.nan),
            checks=verdict.checks if verdict else {},
            constraints=verdict.constraints if verdict else {},
            iterations=outcome.iterations,
            seconds=0.0,
            settings={name: copy(value) for name, value in vars(self.settings).items() if value is not None},
            message=why_not_optimal(outcome),
            warnings=tuple(warnings),
            recoveries=outcome.recoveries,
            history=outcome.history,
            feasible=bool(verdict and verdict.feasible),
            accuracy=None if outcome.without_optimum else _accuracy(verdict),
            _timed_out=outcome.timed_out,
            _run=run,
            _costates=outcome.candidate.costates if run and outcome.candidate else None,
        )


def _accuracy(verdict: Verdict | None) -> float | None:
    """Express a verdict's accuracy as a tolerance that a user may give."""
    if verdict is None or not verdict.accuracy <= limits.LOOSEST_TOLERANCE:
        return None
    return max(verdict.accuracy, limits.TIGHTEST_TOLERANCE)
