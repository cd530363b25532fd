"""The public `robust`."""

import contextlib
import math
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from tbopt.common import limits
from tbopt.common.deadline import Deadline
from tbopt.common.interrupts import interruptible
from tbopt.common.status import Status
from tbopt.data.options import Reading
from tbopt.errors import ProblemError, SolveError, require_number
from tbopt.evaluation.draws import HOLDOUT, MOST_DRAWS, Draws, draws_of, holdout_draws, is_count
from tbopt.evaluation.intervals import with_intervals
from tbopt.evaluation.risk import Risk
from tbopt.problem import Problem
from tbopt.results.result import Show
from tbopt.rewrites.stacking import stacked
from tbopt.solution.periods import Tabulation
from tbopt.solving.options import checked_settings
from tbopt.studies.batch import Case, Progress, Row, Running, solve_all
from tbopt.studies.robust.result import Robust
from tbopt.studies.robust.shared_policy import OutOfTime, SharedPolicy
from tbopt.text.suggestions import listing

# There were too few draws if this share of the holdout breaks a limit, or if the same draws are worse by this
# share under a policy that has not seen them.
_TOO_FEW_DRAWS = 0.05
# The same if the best guess's policy does better in the holdout, by more than this share and than chance.
_NOTICEABLE, _STANDARD_ERRORS = 1e-3, 2


@interruptible
def robust(
    problem: Problem,
    draws: Any = None,
    *,
    risk: str = "mean",
    most_draws: int = 200,
    perfect_information: bool = True,
    seed: int = 0,
    tolerance: float = 1e-6,
    time_limit: float = 300.0,
    search: str | bool = "on",
    jobs: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress = True,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    where: Mapping[str, Any] | None = None,
    every: float | str | None = None,
    show: Show = None,
) -> Robust:
    """Find the one policy that is best over many draws of the parameters and initial values.

    Args:
        problem: From `load` or `Problem.from_dict`.
        draws: How many to take from `[uncertainty]`, by default 32. Or a file or a DataFrame with a column
            for each uncertain value and a row for each draw.
        risk: "mean", "worst", or "tail=0.1" for the mean of the worst tenth.
        most_draws: Of a longer table, so many rows are taken evenly, and others serve as the holdout.
        perfect_information: Whether to solve each draw by itself as well.
        seed: Seeds the draws.
        tolerance, search: As for `solve`.
        time_limit: Seconds for finding the policy, and then for each draw by itself.
        jobs, executor, scheduler, out, progress: As for `scan`, for the solves of single draws.
        sheet, decimal, encoding, where: As in `fit`, for a table of draws.
        every, show: As for `solve`. Each period also has intervals over the draws.

    Raises:
        ProblemError: An option, a distribution or a draw is wrong.
        SolveError: There is no verified policy. Its `solution` is the result so far.
    """
    started = time.perf_counter()
    settings = checked_settings(problem, tolerance=tolerance, time_limit=time_limit, search=search)
    tabulation = Tabulation.checked(problem, every, show)
    deadline = Deadline(settings.time_limit)
    running, measure = Running(jobs, executor, scheduler, out, progress), Risk.named(risk)
    require_number("most_draws", most_draws, 1, MOST_DRAWS, whole=True)
    reading = Reading.checked(sheet, where, decimal=decimal, encoding=encoding)
    used, spare = _split(
        draws_of(problem, draws, seed, reading), MOST_DRAWS if is_count(draws) else most_draws
    )
    _check_size(problem, used)
    spare = holdout_draws(problem, HOLDOUT, seed) if is_count(draws) else spare

    shared = SharedPolicy(problem, settings, measure, used, spare, deadline)
    alone: Sequence[Row] = ()
    if perfect_information and not deadline.passed:
        cases = [Case(i, used.values[i]) for i in used.order()]
        with contextlib.suppress(OutOfTime):
            alone = solve_all("robust", problem, settings, cases, running, seed, shared.begin)[0]
    if impossible := [i for i, row in enumerate(alone) if row.status == Status.INFEASIBLE]:
        result = shared.infeasible(_no_policy(used, impossible, alone[impossible[0]].message))
    else:
        result = _with_own_optima(shared.result(), alone, measure)
    if tabulation and result._pair:
        periods = tabulation.periods(problem, result._pair.policy.policy)
        result = with_intervals(result, tabulation, periods, result._pair)
    warnings = (*used.warnings, *result.warnings, *_doubts(result, used, alone))
    result = replace(result, warnings=warnings, seconds=time.perf_counter() - started)
    if not result.status.verified:
        raise SolveError(f"{problem.origin}: {' '.join(result.summary().splitlines())}", result)
    return result


def _split(draws: Draws, most: int) -> tuple[Draws, Draws]:
    """The draws to optimise for, and those left for the holdout. Both are spread over the table."""
    chosen = np.linspace(0, len(draws) - 1, min(most, len(draws))).round().astype(int)
    rest = np.setdiff1d(np.arange(len(draws)), chosen)
    used = draws.part(chosen)
    if len(rest):
        note = f"{len(chosen)} of the {len(draws)} draws are optimised for. Raise --most-draws to use more."
        used = replace(used, warnings=(*used.warnings, note))
    return used, draws.part(rest[:: 1 + len(rest) // (5 * HOLDOUT)])


def _check_size(problem: Problem, draws: Draws) -> None:
    # Stacking one draw shows whether they can share a policy, before any time is spent.
    stacked(problem, draws.values[:1], None)
    if (states := len(draws) * len(problem.states)) > limits.STACKED_STATES:
        most = limits.STACKED_STATES // len(problem.states)
        raise ProblemError(
            f"{problem.origin}: {len(draws):,} draws make {states:,} states, and the limit is "
            f"{limits.STACKED_STATES:,}. Take {most:,} draws or fewer."
        )


def _no_policy(draws: Draws, impossible: list[int], cause: str) -> str:
    message = f"No policy suits {draws.described(impossible[0])}, even by itself. {cause}"
    others = listing(str(index + 1) for index in impossible[1:])
    return f"{message} The same holds for draws {others}." if impossible[1:] else message


def _with_own_optima(result: Robust, alone: Sequence[Row], measure: Risk) -> Robust:
    """The result with the optimum of each draw by itself, and what perfect information achieves."""
    if not (result.rows and alone):
        return result
    optima, sign = [row.objective for row in alone], -1 if result.problem.equations.maximize else 1
    rows = tuple(replace(row, own_optimum=optimum) for row, optimum in zip(result.rows, optima, strict=True))
    return replace(result, rows=rows, perfect_information=measure.of(optima, sign))


def _doubts(result: Robust, draws: Draws, alone: Sequence[Row]) -> Iterator[str]:
    """Warnings on a verified result, chiefly that there were too few draws."""
    if not result.status.verified:
        return
    if not result.nominal.status.verified:
        yield f"The optimum for the best guess is not verified. {result.nominal.message}"
    if unsolved := [i for i, row in enumerate(alone) if row.status != Status.OPTIMAL]:
        first = draws.described(unsolved[0])
        yield f"What perfect knowledge would save is unknown: {first} was not solved by itself."
    held, sign = result.holdout, -1 if result.problem.equations.maximize else 1
    more = "Take more draws."
    if held is None:
        yield f"One draw leaves none to try the policy on. {more}"
    elif math.isnan(held.objective):
        yield "The policy could not be tried in all the draws of the holdout, as a run or a solve broke down."
    elif held.broken > _TOO_FEW_DRAWS:
        yield (
            "There were too few draws: "
            f"the policy breaks a constraint in {100 * held.broken:.3g}% of the holdout. {more}"
        )
    elif held.method == "halves" and (
        sign * (held.objective - result.objective) > _TOO_FEW_DRAWS * abs(result.objective)
    ):
        yield (
            f"There were too few draws: with each half under the policy for the other, the objective is "
            f"{held.objective:.4g}, and not {result.objective:.4g}. {more}"
        )
    elif not held.nominal_broken and sign * (held.objective - held.nominal_objective) > max(
        _NOTICEABLE * abs(held.objective), _STANDARD_ERRORS * held.gap_error
    ):
        yield f"There were too few draws: in the holdout, the policy for the best guess does better. {more}"
