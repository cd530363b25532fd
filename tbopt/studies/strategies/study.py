"""The public `strategies`: solving each subset of the controls, and weighing cost against burden.

Against the run without control, of cost C_0 and burden B_0, a strategy averts B_0 - B, and its average
cost-effectiveness ratio is ACER = (C - C_0) / (B_0 - B). `dominance` has the incremental ratios.
"""

import itertools
import math
import os
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from tbopt.common.interrupts import interruptible
from tbopt.common.status import Status
from tbopt.data.options import Reading
from tbopt.errors import ProblemError
from tbopt.evaluation.draws import Draws, draws_of
from tbopt.expressions.names import split_name
from tbopt.method import Settings
from tbopt.problem import Problem
from tbopt.rewrites.status_quo import may_rest
from tbopt.solving.options import checked_settings
from tbopt.studies.batch import Case, Progress, Row, Running
from tbopt.studies.batch.cases import CaseSolver
from tbopt.studies.batch.running import Session, solving
from tbopt.studies.batch.tables import warnings_of
from tbopt.studies.outputs import cost_and_burden
from tbopt.studies.strategies.accuracy import with_ranking_resolved
from tbopt.studies.strategies.dominance import standings
from tbopt.studies.strategies.result import Strategies, Strategy
from tbopt.studies.strategies.uncertainty import checked_willingness, over_draws

# That is 4,096 solves.
_MOST_CONTROLS = 12
# Objectives that differ by this many tolerances differ beyond the errors of both.
_CLEARLY_WORSE = 10
# Strategies times draws. The result keeps two numbers for each, which are then 40 MB of JSON.
_MOST_RUNS = 1_000_000


@interruptible
def strategies(
    problem: Problem,
    *,
    cost: str | None = None,
    burden: str | None = None,
    each: bool = False,
    draws: Any = None,
    willingness: tuple[float, float] | None = None,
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
) -> Strategies:
    """Optimise every subset of the controls that are on, with the rest at their baselines.

    A decision that is not set counts as a control, and so does an indexed control with all its entries.

    Args:
        problem: From `load` or `Problem.from_dict`.
        cost: The output that is a strategy's cost. By default `cost`.
        burden: The output that a strategy should lower. By default `cases`. If neither is named and the
            problem lacks one of the defaults, the rows have no cost-effectiveness figures. For either, the
            bare name of an indexed output means the sum of its entries.
        each: Whether each entry of an indexed control counts as a control of its own.
        draws: Also costs each optimal policy in so many draws from `[uncertainty]`, or in each row of a file
            or a DataFrame.
        willingness: The lowest and the highest price for a unit of burden averted, for the acceptability
            curve. By default from 0 to about twice the highest ICER.
        seed: Seeds the draws.
        tolerance: As for `solve`. Strategies that are too close to rank are solved more tightly.
        time_limit, search, jobs, executor, scheduler, out, progress: As for `scan`.
        sheet, decimal, encoding, where: As in `fit`, for a table of draws.

    Raises:
        ProblemError: An output or an option is wrong, or `out` holds a different study.
    """
    started = time.perf_counter()
    settings = checked_settings(
        problem, tolerance=tolerance, time_limit=time_limit, search=search, sharpen=True
    )
    running = Running(jobs, executor, scheduler, out, progress)
    compared = cost_and_burden(problem, cost, burden)
    measures = measures_of(problem, each)
    names = list(measures)
    if len(names) > _MOST_CONTROLS:
        raise ProblemError(
            f"{problem.origin}: {len(names)} controls are too many; the limit is {_MOST_CONTROLS}. "
            "Switch some off with --off."
        )
    subsets = [chosen for size in range(len(names) + 1) for chosen in itertools.combinations(names, size)]
    left_out = [[name for name in names if name not in chosen] for chosen in subsets]
    off = [tuple(entry for name in unused for entry in measures[name]) for unused in left_out]
    reading = Reading.checked(sheet, where, decimal=decimal, encoding=encoding)
    span = checked_willingness(willingness)
    if draws is None:
        reading.require_unused("draws from a file")
        if span:
            raise ProblemError(
                "willingness is the range of a curve over draws. Give draws too, or leave it out."
            )
    drawn = None if draws is None else _drawn(problem, draws, seed, reading, compared, len(subsets))
    points = [Case(index, off=resting, traced=True, rerun=True) for index, resting in enumerate(off)]
    outputs = problem.equations.outputs
    entries = {name: problem._matching(name, outputs, "outputs.") for name in compared or ()}
    with solving("strategies", problem, settings, running, points) as session:
        initial, resumed = session.solve(points), session.resumed
        if drawn:
            initial = _with_policies(session, points, initial, settings.tolerance)
        solved = with_ranking_resolved(session, points, initial, list(entries.values()), settings.tolerance)
    solved = [_with_sums(row, entries) for row in solved]
    rows = [
        Strategy(controls=chosen, errors=row._errors, **row._fields())
        for chosen, row in zip(subsets, solved, strict=True)
    ]
    warnings = warnings_of(problem, rows, "strategies")
    warnings += _worse_than_a_subset(problem, measures, rows, settings)
    reference, acceptability = {}, None
    if compared:
        uncontrolled = _with_sums(_unconstrained(problem, settings), entries) if rows[0].failed else rows[0]
        reference = {name: uncontrolled.outputs[name] for name in compared}
        rows = _appraised(rows, reference)
        if not np.isfinite(list(reference.values())).all():
            warnings.append("The run without control has no cost or burden, so what is averted is unknown.")
        elif any(row.averted < 0 for row in rows) and all(math.isnan(row.acer) for row in rows):
            warnings.append(
                f"No strategy lowers {compared[1]}. If another output is their aim, name it with --burden."
            )
        if drawn:
            rows, acceptability, doubts = over_draws(
                problem, rows, off, uncontrolled.horizon, entries, drawn, settings.tolerance, span
            )
            warnings += doubts
    return Strategies(
        problem=problem,
        rows=tuple(rows),
        cost=compared[0] if compared else None,
        burden=compared[1] if compared else None,
        reference=reference,
        tolerance=float(settings.tolerance),
        resumed=resumed,
        seconds=time.perf_counter() - started,
        _faults=tuple(warnings),
        draws=len(drawn or ()),
        acceptability=acceptability,
    )


def _drawn(
    problem: Problem, draws: Any, seed: int, reading: Reading, compared: tuple[str, str] | None, count: int
) -> Draws:
    """The draws for `count` strategies. Whatever is wrong with them shows before any is solved."""
    if not compared:
        raise ProblemError(
            "--draws gives the intervals of a cost and a burden, which need two [outputs]. Call them "
            "cost and cases, or give --cost and --burden.",
            origin=problem.origin,
        )
    drawn = draws_of(problem, draws, seed, reading)
    if count * len(drawn) > _MOST_RUNS:
        raise ProblemError(
            f"{count:,} strategies in {len(drawn):,} draws pass the limit of {_MOST_RUNS:,} runs. Take "
            f"{_MOST_RUNS // count:,} draws or fewer, or switch some controls off with --off.",
            origin=problem.origin,
        )
    return drawn


def _with_policies(
    session: Session, cases: Sequence[Case], rows: Sequence[Row], tolerance: float
) -> tuple[Row, ...]:
    """Solve again the rows that an older release saved without their exact policies."""
    lacking = [i for i, row in enumerate(rows) if not row.failed and row._policy is None]
    repeats = [replace(cases[i], index=k, tolerance=tolerance) for k, i in enumerate(lacking)]
    again = dict(zip(lacking, session.solve(repeats), strict=True)) if repeats else {}
    return tuple(again.get(i, row) for i, row in enumerate(rows))


def measures_of(problem: Problem, by_entry: bool) -> dict[str, list[str]]:
    """What a strategy may use or leave, with the controls or decisions of each."""
    measures: dict[str, list[str]] = {}
    for name, control in {**problem.controls, **problem.decisions}.items():
        if not control.off:
            measures.setdefault(name if by_entry else split_name(name)[0], []).append(name)
    return measures


def _with_sums(row: Row, entries: Mapping[str, list[str]]) -> Row:
    """The row with an output for each name that stands for several `entries`."""

    def summed(table: Mapping[str, float]) -> dict[str, float]:
        sums = {name: sum(table.get(key, math.nan) for key in keys) for name, keys in entries.items()}
        return {**table, **sums}

    return replace(row, outputs=summed(row.outputs), _errors=summed(row._errors))


def _unconstrained(problem: Problem, settings: Settings) -> Row:
    """The run without control. It is what burden is averted from, even where it breaks a constraint."""
    free = Problem.from_dict({key: part for key, part in problem.to_dict().items() if key != "constraints"})
    return CaseSolver(free, settings)(Case(0, off=(*free.controls, *free.decisions)))


def _appraised(rows: Sequence[Strategy], reference: dict[str, float]) -> list[Strategy]:
    """The rows with their cost-effectiveness. `reference` is the cost and the burden without control."""
    outputs = np.array([[row.outputs[name] for name in reference] for row in rows])
    finite = np.flatnonzero(np.isfinite(outputs).all(axis=1))
    figures = outputs[finite]
    base_cost, base_burden = reference.values()
    errors = np.array([[row.errors[name] for name in reference] for row in rows])[finite]
    base_error = np.fmax(rows[0].errors[list(reference)[1]], errors[:, 1])

    def controls_of(position: int | None) -> tuple[str, ...] | None:
        return None if position is None else rows[finite[position]].controls

    appraised = list(rows)
    for position, standing in enumerate(standings(figures, errors)):
        cost, burden = figures[position].tolist()
        extra_cost, averted = cost - base_cost, base_burden - burden
        appraised[finite[position]] = replace(
            rows[finite[position]],
            averted=averted,
            extra_cost=extra_cost,
            acer=extra_cost / averted if averted > errors[position, 1] + base_error[position] else math.nan,
            icer=standing.icer,
            dominated=standing.dominance is not None,
            dominance=standing.dominance,
            versus=controls_of(standing.versus),
            tied_with=controls_of(standing.tied_with),
            tied_with_mix=standing.tied_with_mix,
        )
    return appraised


def _worse_than_a_subset(
    problem: Problem, measures: Mapping[str, list[str]], rows: Sequence[Strategy], settings: Settings
) -> list[str]:
    """A warning if a strategy does worse than one with fewer controls, which only a local optimum can."""
    sign = -1 if problem.equations.maximize else 1
    by_controls = {row.controls: row for row in rows}
    scale = max((abs(row.objective) for row in rows if row.status == Status.OPTIMAL), default=0.0)
    for row in rows:
        for name in row.controls:
            fewer = by_controls[tuple(control for control in row.controls if control != name)]
            worse = sign * (row.objective - fewer.objective) > _CLEARLY_WORSE * settings.tolerance * scale
            if worse and all(may_rest(problem, entry) for entry in measures[name]):
                return [
                    f"{row.name} does worse than {fewer.name}, which it includes, so its optimum is only a "
                    "local one. Solve it alone with --starts."
                ]
    return []
