"""Running a method, and turning what it found into a `Solution`."""

import math
import threading
import time
from copy import copy

import numpy as np

from tbopt.deadline import Deadline
from tbopt.direct import DirectMethod
from tbopt.method import Outcome, Settings
from tbopt.model import Model
from tbopt.problem import Problem
from tbopt.simulation.ode import IntegrationError, integrate, step_tolerance
from tbopt.simulation.outputs import outputs_of
from tbopt.simulation.warnings import negative_compartments
from tbopt.solution import LocalOptimum, Solution
from tbopt.solving.diagnosis import failed_checks, idle_controls
from tbopt.trajectory import Policy

# CasADi's symbols and IPOPT's linear solver are not safe to use from two threads at once.
_ONE_AT_A_TIME = threading.RLock()


class Solver:
    """Solves a problem, and then others that differ from it in their numbers alone.

    Each later solve reuses what was built and starts from the last optimum. None raises `SolveError`.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings = settings
        with _ONE_AT_A_TIME:
            self.model = Model(problem)
        self.direct = DirectMethod(settings)

    def solve(self, problem: Problem, *, baseline: bool = True, deadline: Deadline | None = None) -> Solution:
        """With `baseline` off, the run without control is spared and its objective is NaN."""
        with _ONE_AT_A_TIME, np.errstate(all="ignore"):
            deadline = deadline or Deadline(self.settings.time_limit)
            started = time.perf_counter()
            self.model = self.model.with_problem(problem)
            with deadline.enforced():
                return self.solution(self.run(deadline), started, baseline=baseline)

    def run(self, deadline: Deadline) -> Outcome:
        if self.settings.method == "direct":
            return self.direct.solve(self.model, deadline)
        from tbopt.indirect import sweep

        return sweep(self.model, self.settings, deadline)

    def solution(self, outcome: Outcome, started: float, *, baseline: bool = True) -> Solution:
        model, verdict = self.model, outcome.verdict
        run = verdict.run if verdict else None
        horizon = run.policy.horizon if run else model.problem.horizon or math.nan
        warnings = [*model.problem.warnings, *outcome.warnings]
        baseline_objective = math.nan
        if baseline and math.isfinite(horizon):
            try:
                policy = Policy.constant(model.baseline, horizon)
                tolerance, pace = step_tolerance(self.settings.tolerance), run.pace if run else None
                uncontrolled = integrate(model, policy, tolerance=tolerance, resolution=None, pace=pace)
                baseline_objective = model.sign * uncontrolled.objective
            except IntegrationError as error:
                warnings.append(f"There is no run without control to compare with. {error}")
        if run and outcome.optimal:
            warnings += negative_compartments(model, run) + idle_controls(model, run)

        if outcome.optimal or outcome.infeasible:
            status = "optimal" if outcome.optimal else "infeasible"
        else:
            status = "inaccurate" if outcome.converged and run else "failed"
        causes = [outcome.message, failed_checks(verdict) if verdict and status == "inaccurate" else ""]
        causes.append(verdict.breakdown if verdict else "")
        solution = Solution(
            problem=model.problem,
            status=status,
            method=self.settings.method,
            objective=float(model.sign * run.objective) if run else math.nan,
            baseline_objective=float(baseline_objective),
            horizon=horizon,
            outputs=outputs_of(model, run) if run else dict.fromkeys(model.output_names, math.nan),
            checks=verdict.checks if verdict else {},
            constraints=verdict.constraints if verdict else {},
            iterations=outcome.iterations,
            seconds=time.perf_counter() - started,
            settings={name: copy(value) for name, value in vars(self.settings).items() if value is not None},
            message="" if outcome.optimal else " ".join(filter(None, causes)),
            warnings=tuple(warnings),
            recoveries=tuple(outcome.recoveries),
            history=tuple(outcome.history),
            local_optima=tuple(LocalOptimum(*optimum) for optimum in outcome.local_optima),
            _run=run,
            _costates=outcome.candidate.costates if run and outcome.candidate else None,
        )
        return solution._with_model(model)
