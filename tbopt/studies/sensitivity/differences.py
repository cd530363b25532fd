"""Derivatives of an optimum from further solves, for where its linearised conditions cannot be trusted.

The quartic through five solves at the steps k h is f(k) = c_0 + c_1 k + ... + c_4 k^4, and the slope is
c_1 / h. Its error is taken as max(|c_3|, 6 |c_4|) / h. The first term is what a plain central difference
would miss. The second is half the jump between the slopes on either side of a kink at 0, and is about twice
the effect of the solves' noise.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.problem import Problem
from tbopt.solution import Solution
from tbopt.solving import Solver

# The steps k: to both sides, or else to the one on which there are optima.
_CENTRAL, _FORWARD, _BACKWARD = (0, 1, -1, 2, -2), (0, 1, 2, 3, 4), (0, -1, -2, -3, -4)
# At the end of its steps, the quartic's slope has this many times the remainder that it has in their middle.
_ONE_SIDED = 6
# Each serves where those before it have failed. Problems with a peak pass the checks down to about 1e-8.
_TOLERANCES = (1e-10, 3e-8, 1e-6)
# A solve at any but the last may take this many times the work of the original one, or this much.
_SHARE_OF_WORK, _LEAST_WORK = 5, 2e9
# Objectives that differ by this many tolerances belong to two optima.
_OTHER_OPTIMUM = 10
# As a share of the run: how far beside a switch its two sides are read.
_BESIDE_SWITCH = 1e-9


class Differences:
    """Solves problems near that of `solution`, each from the optimum that `solver` has just found for it.

    Their results are a vector: the objective, the outputs, the horizon, the decisions and the switching
    times, and then the controls (times, controls) at the solution's times.
    """

    def __init__(self, solver: Solver, solution: Solution, deadline: Deadline) -> None:
        assert solver.found is not None
        self._solver, self._optima, self._settings = solver, solver.found, solver.settings
        self._model, self._pipeline = solver.model, solver.pipeline
        self._solution, self._deadline = solution, deadline
        self._work = max(_SHARE_OF_WORK * deadline.spent, _LEAST_WORK)
        self._tolerances = list(_TOLERANCES)
        last = self._optima.best.warm_start.last
        self._switches = len(last.mesh.switches)
        self._apart = _OTHER_OPTIMUM * max(_TOLERANCES[-1], self._settings.tolerance) * last.verdict.scale
        self._centres: dict[float, Array | None] = {}

    def along(
        self, direction: Mapping[str, float], step: float, tolerance: float, *, forward: bool
    ) -> tuple[Array, Array] | None:
        """The results' slopes as each name moves by its entry of `direction`, and their errors.

        None if there are no verified optima to take them from. With `forward`, no step goes back.
        """
        problem = self._solution.problem
        if tolerance not in self._centres:
            self._centres[tolerance] = self._results(problem, tolerance)
        if (centre := self._centres[tolerance]) is None:
            return None
        results_at: dict[int, Array | None] = {0: centre}

        def solved(k: int) -> bool:
            if k not in results_at:
                shifted = _shifted(problem, {name: k * step * x for name, x in direction.items()})
                results_at[k] = None if shifted is None else self._results(shifted, tolerance)
            return results_at[k] is not None

        for steps in (_FORWARD,) if forward else (_CENTRAL, _FORWARD, _BACKWARD):
            if all(map(solved, steps)):
                changes = np.array([results_at[k] for k in steps]) - centre
                powers = np.linalg.inv(np.vander(steps, increasing=True)) @ changes / step
                errors = np.maximum(np.abs(powers[3]), 6 * np.abs(powers[4]))
                return powers[1], errors * (1 if steps is _CENTRAL else _ONE_SIDED)
        return None

    def _results(self, problem: Problem, tightest: float) -> Array | None:
        """The results of `problem` at the tightest tolerance that can be verified, or else None."""
        solver, original = self._solver, self._solution
        ladder = [tolerance for tolerance in self._tolerances if tolerance >= tightest]
        for tolerance in ladder:
            if self._deadline.passed:
                break
            # The optima are starts only for the same formulas, which a delay or an order may have changed.
            solver.model, solver.pipeline, solver.found = self._model, self._pipeline, self._optima
            solver.settings = replace(self._settings, tolerance=tolerance, search="off")
            work = math.inf if tolerance == _TOLERANCES[-1] else self._work
            solution = solver.solve(problem, extras=False, deadline=self._deadline.within(work=work))
            if solution.status == Status.INFEASIBLE:
                break
            if solution.status == Status.OPTIMAL:
                if tolerance > ladder[0]:
                    del self._tolerances[: self._tolerances.index(tolerance)]
                change = abs(solution.objective - original.objective)
                strayed = problem is original.problem and change > self._apart
                return None if strayed else self._vector(solution)
        return None

    def _vector(self, solution: Solution) -> Array:
        """The results of `solution`, laid out as the class describes."""
        assert solution._run is not None and self._solver.found is not None
        problem, times = solution.problem, self._solution.time
        switches = self._solver.found.best.warm_start.last.mesh.switches
        if len(switches) != self._switches:
            switches = np.full(self._switches, np.nan)
        # A repeated time is first the moment before a switch, then the moment after it.
        nudge = np.where(np.append(np.diff(times) == 0, False), -_BESIDE_SWITCH, _BESIDE_SWITCH) * (
            times[-1] - times[0]
        )
        controls = solution._run.policy(times + nudge - problem.start_time)[:, : len(problem.controls)]
        outputs, decisions = solution.outputs.values(), solution.decisions.values()
        figures = [solution.objective, *outputs, solution.horizon, *decisions]
        return np.concatenate([figures, switches, controls.ravel()])


def _shifted(problem: Problem, shifts: Mapping[str, float]) -> Problem | None:
    """The problem with `shifts` added to its values; None if that is impossible."""
    equations = problem.equations
    formulas = {**equations.parameters, **equations.initial, "horizon": equations.horizon[0]}
    formulas |= {name: decision.baseline for name, decision in equations.decisions.items()}
    try:
        # A value keeps its formula, so that it still follows those from which it is defined.
        return problem.with_values(
            {name: f"({formulas[name].text}) + ({float(x)!r})" for name, x in shifts.items()}
        )
    except ProblemError:
        return None
