"""The policy that all draws share: its solve, and its runs beside those of the policy for the best guess."""

import functools
import math
from dataclasses import replace

import numpy as np

from tbopt.common.deadline import Deadline
from tbopt.common.status import Status
from tbopt.evaluation.draws import HOLDOUT, Draws
from tbopt.evaluation.impact import Pair
from tbopt.evaluation.risk import Risk
from tbopt.evaluation.trials import TIMES, DrawRun, Trial, bands_of, broken_share
from tbopt.method import WORK_TO_SET_UP, Settings
from tbopt.model import Model
from tbopt.model.threads import ONE_AT_A_TIME
from tbopt.problem import Problem
from tbopt.rewrites.stacking import stacked
from tbopt.simulation.ode import IntegrationError, integrate
from tbopt.simulation.outputs import outputs_of
from tbopt.solution import Solution
from tbopt.solving import Solver
from tbopt.studies.robust.result import DrawRow, Holdout, Robust
from tbopt.trajectory import Policy

# Among many draws, the search's descents run on about so many. All are screened, solved and checked.
_SCOUTS = 12
# A warning about a state comes once for each draw, and so many are passed on.
_MOST_WARNINGS = 5


class OutOfTime(Exception):
    """No policy was verified in time, so the draws' own optima would serve no purpose."""


class SharedPolicy:
    """All of the study that needs no draw's own optimum. Each part is done once, when it is first needed.

    The policy is optimised for the `used` draws, and tried in the `spare` ones. The `deadline` is that for
    finding it. What follows takes a time in proportion to that.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        measure: Risk,
        used: Draws,
        spare: Draws,
        deadline: Deadline,
    ) -> None:
        self._problem, self._settings, self._measure = problem, settings, measure
        self._used, self._spare, self._deadline = used, spare, deadline
        solver = Solver(problem, settings)
        self._nominal, self._model = solver.solve(problem, deadline=deadline), solver.model

    def begin(self) -> None:
        """Find the policy, unless the hardest draw is infeasible even by itself."""
        with ONE_AT_A_TIME, np.errstate(all="ignore"):
            if any(run.broken or math.isnan(run.objective) for run in self._nominal_runs):
                hardest = self._used.problems[_hardest(self._nominal_runs)]
                solver = Solver(hardest, self._settings, like=self._model)
                if solver.solve(hardest, extras=False, deadline=self._deadline).status == Status.INFEASIBLE:
                    return
            if _out_of_time(self._result.solution):
                raise OutOfTime

    def result(self) -> Robust:
        with ONE_AT_A_TIME, np.errstate(all="ignore"):
            return self._result

    def infeasible(self, message: str) -> Robust:
        """The result where it is known beforehand that there is no policy."""
        return self._bare(self._no_policy(Status.INFEASIBLE, message))

    def _no_policy(self, status: Status, message: str) -> Solution:
        return replace(
            self._nominal,
            status=status,
            objective=math.nan,
            checks={},
            decisions=dict.fromkeys(self._nominal.decisions, math.nan),
            message=message,
            feasible=False,
            _timed_out=status == Status.FAILED,
            _run=None,
        )

    @functools.cached_property
    def _nominal_runs(self) -> list[DrawRun]:
        return self._runs(self._nominal, self._used, self._deadline)

    @functools.cached_property
    def _result(self) -> Robust:
        solution = self._solved(self._used, self._nominal_runs, self._deadline)
        result = self._bare(solution)
        if solution._run is not None and not _out_of_time(solution):
            result = self._compared(result)
        return replace(result, holdout=self._holdout(result.solution)) if solution.status.verified else result

    def _solved(self, draws: Draws, nominal_runs: list[DrawRun], deadline: Deadline) -> Solution:
        """Solve the draws as one problem. `nominal_runs` are their runs under the best guess's policy."""
        scouting = len(draws) > 2 * _SCOUTS and self._settings.search == "on"
        scouted = list[Policy]()
        for part in [draws.part(_scouts(nominal_runs)), draws] if scouting else [draws]:
            if not deadline.allows(WORK_TO_SET_UP * self._model.operations * len(draws)):
                message = f"{deadline.message} Raise --time-limit, or take fewer draws."
                return self._no_policy(Status.FAILED, message)
            count = self._measure.count(len(part))
            worst = None if count >= len(part) else count
            solver = Solver(stacked(self._problem, part.values, worst), self._settings)
            solution = solver.solve(solver.model.problem, extras=False, deadline=deadline, scouted=scouted)
            scouted = solver.basin_policies()
        return solution

    def _runs(self, solution: Solution, draws: Draws, deadline: Deadline | None = None) -> list[DrawRun]:
        if solution._run is None or not solution.feasible:
            return [DrawRun(values, math.nan, {}, {}) for values in draws.values]
        # The solve has allowed for one tolerance, and these runs have an error of their own.
        return self._trial(solution._run.policy, draws).runs(2 * self._settings.tolerance, deadline)

    def _trial(self, policy: Policy, draws: Draws) -> Trial:
        rules = {**self._problem.controls, **self._problem.decisions}
        resting = tuple(name for name, rule in rules.items() if rule.off)
        return Trial(self._problem, policy, draws, resting, self._settings.tolerance)

    def _risk(self, runs: list[DrawRun]) -> float:
        return self._measure.of([run.objective for run in runs], self._model.sign)

    def _bare(self, solution: Solution) -> Robust:
        """The result with the policy alone, before it is compared or tried."""
        return Robust(
            self._problem,
            solution.status,
            self._measure.name,
            solution.objective,
            solution.checks,
            _at_the_best_guess(self._model, solution),
            self._nominal,
            solution.message,
            warnings=tuple(solution.warnings[: len(self._problem.warnings) + _MOST_WARNINGS]),
        )

    def _compared(self, result: Robust) -> Robust:
        """The result with each draw's run under its policy, beside that under the best guess's."""
        runs, nominal_runs = self._runs(result.solution, self._used), self._nominal_runs
        rows = (
            DrawRow(run.values, run.objective, run.outputs, guess.objective, tuple(guess.broken), math.nan)
            for run, guess in zip(runs, nominal_runs, strict=True)
        )
        if result.solution.feasible and result.solution._run is not None:
            pair = Pair.of(self._trial(result.solution._run.policy, self._used), self._problem)
            averted, left_out = pair.averted(runs)
            result = replace(result, averted=averted, warnings=(*result.warnings, *left_out), _pair=pair)
        return replace(
            result,
            rows=tuple(rows),
            nominal_objective=self._risk(nominal_runs),
            nominal_broken=broken_share(nominal_runs) if self._nominal.feasible else math.nan,
            band_time=np.linspace(self._problem.start_time, result.solution.horizon, TIMES),
            bands=bands_of(runs, list(self._problem.states)),
        )

    def _holdout(self, solution: Solution) -> Holdout | None:
        """Try the policy in the spare draws, or with too few, each half under the policy for the other."""
        used, spare = self._used, self._spare
        if len(spare) >= len(used) / 2 or len(spare) >= HOLDOUT:
            method, runs, nominal = "new draws", self._runs(solution, spare), self._runs(self._nominal, spare)
        elif len(used) > 1:
            method, runs, nominal = "halves", list(self._nominal_runs), self._nominal_runs
            for first in (0, 1):
                taught, tried = (used.part(range(start, len(used), 2)) for start in (first, 1 - first))
                half = self._solved(taught, nominal[first::2], Deadline(self._settings.time_limit))
                runs[1 - first :: 2] = self._runs(half, tried)
        else:
            return None
        objectives, nominal_objectives = ([run.objective for run in side] for side in (runs, nominal))
        return Holdout(
            method,
            len(runs),
            self._risk(runs),
            broken_share(runs),
            self._risk(nominal),
            broken_share(nominal) if self._nominal.feasible else math.nan,
            self._measure.error_of_gap(objectives, nominal_objectives, self._model.sign),
        )


def _scouts(nominal_runs: list[DrawRun]) -> list[int]:
    """Draws from the best to the worst, and the one that breaks a constraint most."""
    ranked = np.argsort([run.objective for run in nominal_runs], kind="stable")
    evenly = ranked[np.linspace(0, len(ranked) - 1, _SCOUTS).round().astype(int)]
    return sorted({*evenly.tolist(), _hardest(nominal_runs)})


def _hardest(nominal_runs: list[DrawRun]) -> int:
    return int(np.argmax([max(run.broken.values(), default=0.0) for run in nominal_runs]))


def _out_of_time(solution: Solution) -> bool:
    return solution._timed_out and not solution.status.verified


def _at_the_best_guess(model: Model, solution: Solution) -> Solution:
    """The policy of `solution` with what it does at the problem's own values. That run has no costates."""
    try:
        run = integrate(model, solution._run.policy) if solution._run else None
    except IntegrationError:
        run = None
    outputs = outputs_of(model, run) if run else dict.fromkeys(model.outputs.names, math.nan)
    unknown = replace(run.states, coefficients=np.nan * run.states.coefficients) if run else None
    return replace(
        solution,
        problem=model.problem,
        objective=float(model.sign * run.objective) if run else math.nan,
        outputs=outputs,
        constraints={},
        local_optima=(),
        _run=run,
        _costates=unknown,
    )._with_model(model)
