"""The public `tradeoff`: its options, and the rounds in which its budgets are solved."""

import itertools
import math
import numbers
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from tbopt.common.interrupts import interruptible
from tbopt.common.status import Status
from tbopt.errors import ProblemError, require_number
from tbopt.problem import Problem, require_problem
from tbopt.solving.options import checked_settings
from tbopt.studies.batch import Progress, Running
from tbopt.studies.batch.running import solving
from tbopt.studies.batch.tables import warnings_of
from tbopt.studies.outputs import cost_and_burden
from tbopt.studies.tradeoff.front import Front
from tbopt.studies.tradeoff.posing import Least, check_output, with_total
from tbopt.studies.tradeoff.result import Purchase, Tradeoff
from tbopt.studies.tradeoff.spacing import CurvePoint, next_budgets
from tbopt.text.suggestions import listing

_POINTS = 12
# Each row keeps its whole policy, and no figure could show more.
_MOST_POINTS = 500


@interruptible
def tradeoff(
    problem: Problem,
    *,
    cost: str | None = None,
    burden: str | None = None,
    points: int | None = None,
    budgets: Iterable[float] | float | None = None,
    tolerance: float = 1e-6,
    time_limit: float = 300.0,
    search: str | bool = "on",
    jobs: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress = True,
) -> Tradeoff:
    """For each budget, find the policy with the least burden that costs no more.

    The problem's constraints, holds and decisions stay. Its objective is used only to mark its own optimum.
    A budget with no verified optimum is a row with its status and message.

    Args:
        problem: From `load` or `Problem.from_dict`.
        cost: The output that the budget limits. By default `cost`.
        burden: The output to minimise. By default `cases`. The bare name of an indexed output means the sum
            of its entries, here and for `cost`. The rows then have it as `total_cases`.
        points: How many budgets to spread along the curve, from the least cost to where more buys nothing.
            By default 12.
        budgets: The budgets to solve for, in place of `points`.
        tolerance, time_limit, search, jobs, executor, scheduler, out, progress: As for `scan`.

    Raises:
        ProblemError: An output or an option is wrong, or `out` holds a different study.
    """
    started = time.perf_counter()
    require_problem(problem)
    problem, cost, burden = _outputs(problem, cost, burden)
    options = {"tolerance": tolerance, "time_limit": time_limit, "search": search}
    settings = checked_settings(Least(burden)(problem), **options)
    running = Running(jobs, executor, scheduler, out, progress)
    if points is not None and budgets is not None:
        raise ProblemError("points and budgets each say which budgets to solve for. Give only one of them.")
    count = _POINTS if points is None else points
    require_number("points", count, 2, _MOST_POINTS, whole=True)
    levels = None if budgets is None else _checked_budgets(budgets)

    with solving("tradeoff", problem, settings, running) as session:
        front = Front(problem, cost, burden, settings.tolerance, session)
        front.start(len(levels) if levels else int(count), levels or ())
        rows = front.unbeaten(front.at(levels) if levels else _spread(front, int(count)))
    rows = [replace(row, values={"budget": row.budget}) if math.isfinite(row.budget) else row for row in rows]
    optimum, notes = front.optimum, front.notes
    if optimum and optimum.failed:
        notes.append(f"The file's own objective has no verified optimum to mark. {optimum.message}")
    return Tradeoff(
        problem=problem,
        cost=cost,
        burden=burden,
        rows=tuple(rows),
        optimum=None if optimum is None or optimum.failed else optimum,
        tolerance=float(settings.tolerance),
        resumed=session.resumed,
        seconds=time.perf_counter() - started,
        warnings=(*warnings_of(problem, rows, "budgets"), *notes),
    )


def _spread(front: Front, count: int) -> list[Purchase]:
    """`count` rows from one end of the curve to the other, or fewer if it has no length or lacks an end."""
    cheapest = front.cheapest
    if cheapest.failed:
        if cheapest.status != Status.INFEASIBLE:
            note = "The curve has no known start, as the least cost is not verified. Give --budgets."
            front.notes.append(note)
        return [cheapest]
    rows = [cheapest, dearest := front.dearest]
    if dearest.failed:
        front.notes.append("The curve has no known end at which more buys nothing. Give --budgets.")
        return rows
    if not (dearest.cost > cheapest.cost and dearest.burden < cheapest.burden):
        front.notes.append(
            dearest.message
            or "The cheapest policy already has the least burden, so there is no trade-off. "
            "If the controls have another aim, name its output with --burden."
        )
        return [dearest]
    while len(rows) < count:
        curve = [CurvePoint(row.budget, row.burden, row.icer) for row in rows]
        # The last row's infinite marginal cost is that of going on, not of arriving.
        curve[-1] = curve[-1]._replace(icer=math.nan)
        if not (budgets := next_budgets(curve, count - len(rows))):
            break
        rows = sorted([*rows, *front.at(budgets)], key=lambda row: row.budget)
    return rows


def _outputs(problem: Problem, cost: str | None, burden: str | None) -> tuple[Problem, str, str]:
    """The problem with any sums of indexed outputs added, and the names of its cost and its burden."""
    named = cost_and_burden(problem, cost, burden)
    if named is None:
        outputs = problem.equations.outputs
        raise ProblemError(
            f"{problem.origin}: a trade-off needs two [outputs]. Call them cost and cases, or give --cost "
            f"and --burden. The file has {listing(outputs) if outputs else 'none'}."
        )
    problem, cost = with_total(problem, named[0])
    problem, burden = with_total(problem, named[1])
    check_output(problem, "--cost", cost)
    check_output(problem, "--burden", burden)
    return problem, cost, burden


def _checked_budgets(option: Any) -> Sequence[float]:
    option = option.tolist() if hasattr(option, "tolist") else option
    option = [option] if isinstance(option, numbers.Real) else option
    if isinstance(option, str | bytes | Mapping) or not isinstance(option, Iterable):
        raise ProblemError(f"budgets must be a list of numbers, such as [50, 200], not {option!r}.")
    budgets = list(itertools.islice(option, _MOST_POINTS + 1))
    for budget in budgets:
        if isinstance(budget, bool) or not isinstance(budget, numbers.Real) or not math.isfinite(budget):
            raise ProblemError(f"Each budget must be a finite number, not {budget!r}.")
    if not 1 <= len(budgets) <= _MOST_POINTS:
        raise ProblemError(f"budgets must have from 1 to {_MOST_POINTS} numbers.")
    return sorted(set(map(float, budgets)))
