"""The public `solve`."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from tbopt.common.deadline import Deadline
from tbopt.common.interrupts import interruptible
from tbopt.common.status import Status
from tbopt.errors import SolveError
from tbopt.problem import Problem
from tbopt.results.result import Show
from tbopt.solution import Solution
from tbopt.solution.adjoints import with_means
from tbopt.solution.periods import Tabulation
from tbopt.solving.holding import sample_and_hold, with_best_constant, with_cost_of_holding
from tbopt.solving.options import checked_settings
from tbopt.solving.solver import Solver


@interruptible
def solve(
    problem: Problem,
    *,
    method: str = "direct",
    tolerance: float = 1e-6,
    sampled: bool = False,
    constant: bool = False,
    price_hold: bool | None = None,
    search: str | bool = "on",
    starts: int = 1,
    seed: int = 0,
    time_limit: float = 300.0,
    max_iterations: int | None = None,
    mesh: int | Sequence[float] | None = None,
    degree: int | None = None,
    ipopt: Mapping[str, Any] | None = None,
    steps: int | None = None,
    relaxation: float | None = None,
    relative_change: float | None = None,
    every: float | str | None = None,
    show: Show = None,
) -> Solution:
    """Find the optimal policy and check it.

    Args:
        problem: From `load` or `Problem.from_dict`.
        method: "direct" for collocation and IPOPT, or "sweep" for the forward-backward sweep.
        tolerance: The bound on the objective's estimated relative error and on each constraint's violation.
        sampled: Read the continuous optimum at the start of each hold period, instead of optimising the
            held values.
        constant: Also find the best policy whose controls never change, and say what varying them gains.
        price_hold: Whether to solve the problem without its holds too, and say what they cost. By default
            that is done where it is cheap.
        search: "on" screens many cheap policies, solves from each basin that they show, and returns the
            best optimum. "off" solves from one start.
        starts: Above 1, this many random starts are tried as well.
        seed: Seeds those starts.
        time_limit: Seconds for the whole solve.
        max_iterations: For each run of IPOPT, or for the sweep.
        mesh: Fixes the direct method's mesh: a number of equal intervals, or their edges.
        degree: Fixes the number of collocation points in an interval.
        ipopt: Options passed to IPOPT.
        steps: Fixes the sweep's number of steps.
        relaxation: Fixes the share of the new control that each sweep takes.
        relative_change: Stops the sweep when its values change by less than this.
        every: The length of a period, for the result's `periods`. Without it, `show` has one period.
        show: What each period has the value of, such as "incidence,100000*I/N": its mean, or with
            `integral` its total. By default it has the outputs that are integrals. It also takes
            "costate(S)" and "switching(u)".

    Raises:
        ProblemError: The problem or an option is wrong.
        SolveError: There is no verified result. Its `solution` has the best policy that was found.
    """
    # So far the locals are the arguments alone, and each option of the solve itself is a field of `Settings`.
    options = {name: value for name, value in locals().items() if name not in ("every", "show")}
    settings = checked_settings(**options)
    tabulation = Tabulation.checked(problem, every, show, optimum=not sampled)
    started = time.perf_counter()
    deadline = Deadline(settings.time_limit)
    solver = Solver(problem, settings)
    held_model = solver.model
    solution = solver.solve(problem.with_controls(hold=None) if sampled else problem, deadline=deadline)
    if solution.status == Status.OPTIMAL and sampled:
        solution = sample_and_hold(held_model, solution, settings.tolerance)
    elif solution.status == Status.OPTIMAL and price_hold is not False:
        solution = with_cost_of_holding(solution, deadline, asked=bool(price_hold))
    if constant and solution.status.verified:
        solution = with_best_constant(solution, settings, deadline)
    if tabulation and solution._run and (solution.status.verified or solution.feasible):
        solution = tabulation.added_to(solution, tabulation.periods(problem, solution._run.policy))
        solution = with_means(solution._with_model(held_model), tabulation.adjoints)
    return verified(replace(solution, seconds=time.perf_counter() - started)._with_model(held_model))


def verified(solution: Solution) -> Solution:
    """Return `solution` if it is verified, and else raise a `SolveError` that carries it."""
    if not solution.status.verified:
        raise SolveError(f"{solution.problem.origin}: {solution._failure()}", solution)
    return solution
