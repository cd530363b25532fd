"""The public `strategies`: solving each combination of controls, and weighing cost against burden.

Against the run without control, of cost C_0 and burden B_0, a strategy averts B_0 - B, and its average
cost-effectiveness ratio is ACER = (C - C_0) / (B_0 - B). `dominance` has the incremental ratios. Its
infection averted ratio is IAR = (B_0 - B) / R, where R counts those who recover under that strategy.
"""

import math
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from tbopt.common.interrupts import interruptible
from tbopt.common.status import Status
from tbopt.data.options import Reading
from tbopt.errors import ProblemError
from tbopt.evaluation.draws import Draws, draws_of
from tbopt.method import Settings
from tbopt.problem import Problem
from tbopt.rewrites.status_quo import may_rest
from tbopt.solving.options import checked_settings
from tbopt.studies.batch import Case, Progress, Row, Running
from tbopt.studies.batch.cases import CaseSolver
from tbopt.studies.batch.running import Session, solving
from tbopt.studies.batch.tables import warnings_of
from tbopt.studies.outputs import cost_and_burden, recovered_output
from tbopt.studies.strategies.accuracy import with_ranking_resolved
from tbopt.studies.strategies.choices import choices_of, switched_off
from tbopt.studies.strategies.dominance import standings
from tbopt.studies.strategies.result import Strategies, Strategy, simplest_first
from tbopt.studies.strategies.uncertainty import checked_willingness, over_draws
from tbopt.text.suggestions import listing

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
    recovered: str | None = None,
    all: bool = False,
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
    """Optimise each of `[strategies]`, or else every subset of the controls that are on.

    The controls that a strategy leaves out stay at their baselines.
    A decision that is not set counts as a control, and so does an indexed control with all its entries.

    Args:
        problem: From `load` or `Problem.from_dict`.
        cost: The output that is a strategy's cost. By default `cost`.
        burden: The output that a strategy should lower. By default `cases`. If neither is named and the
            problem lacks one of the defaults, the rows have no cost-effectiveness figures. For either, the
            bare name of an indexed output means the sum of its entries.
        recovered: The output that counts recoveries. Each row's `iar` is the burden averted over it.
        all: Whether to solve every subset, though the problem names some strategies.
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
    recovered = recovered_output(problem, recovered, compared)
    choices = choices_of(problem, by_entry=each, every_subset=all)
    off = [choice.off for choice in choices]
    reading = Reading.checked(sheet, where, decimal=decimal, encoding=encoding)
    span = checked_willingness(willingness)
    if draws is None:
        reading.require_unused("draws from a file")
        if span:
            raise ProblemError(
                "willingness is the range of a curve over draws. Give draws too, or leave it out."
            )
    drawn = None if draws is None else _drawn(problem, draws, seed, reading, compared, len(choices))
    points = [Case(index, off=resting, traced=True, rerun=True) for index, resting in enumerate(off)]
    outputs = problem.equations.outputs
    entries = {name: problem._matching(name, outputs, "outputs.") for name in compared or ()}
    with solving("strategies", problem, settings, running, points) as session:
        initial, resumed = session.solve(points), session.resumed
        if drawn:
            initial = _with_policies(session, points, initial, settings.tolerance)
        solved = with_ranking_resolved(session, points, initial, list(entries.values()), settings.tolerance)
    counted = entries | ({recovered: problem._matching(recovered, outputs, "outputs.")} if recovered else {})
    solved = [_with_sums(row, counted) for row in solved]
    rows = [
        Strategy(name=choice.name, controls=choice.controls, errors=row._errors, **row._fields())
        for choice, row in zip(choices, solved, strict=True)
    ]
    warnings = [*warnings_of(problem, rows, "strategies"), *switched_off(problem)]
    warnings += _worse_than_a_subset(problem, rows, off, settings)
    reference, acceptability = {}, None
    if compared:
        uncontrolled = _with_sums(_unconstrained(problem, settings), entries) if rows[0].failed else rows[0]
        reference = {name: uncontrolled.outputs[name] for name in compared}
        rows = _appraised(rows, reference, recovered)
        warnings += _on_the_ratios(rows, reference, recovered)
        if drawn:
            summed = [counted[name] for name in (*compared, recovered) if name]
            rows, acceptability, doubts = over_draws(
                problem, rows, off, uncontrolled.horizon, compared, summed, drawn, settings.tolerance, span
            )
            warnings += doubts
    return Strategies(
        problem=problem,
        rows=tuple(rows),
        cost=compared[0] if compared else None,
        burden=compared[1] if compared else None,
        recovered=recovered,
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


def _appraised(
    rows: Sequence[Strategy], reference: dict[str, float], recovered: str | None
) -> list[Strategy]:
    """The rows with their cost-effectiveness. `reference` is the cost and the burden without control."""
    outputs = np.array([[row.outputs[name] for name in reference] for row in rows])
    finite = [i for i in simplest_first(rows) if np.isfinite(outputs[i]).all()]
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
        row = rows[finite[position]]
        counts = recovered and row.outputs[recovered] > row.errors[recovered]
        appraised[finite[position]] = replace(
            row,
            iar=averted / row.outputs[recovered] if recovered and counts else math.nan,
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


def _on_the_ratios(
    rows: Sequence[Strategy], reference: Mapping[str, float], recovered: str | None
) -> Iterator[str]:
    if not np.isfinite(list(reference.values())).all():
        yield "The run without control has no cost or burden, so what is averted is unknown."
    elif any(row.averted < 0 for row in rows) and all(math.isnan(row.acer) for row in rows):
        burden = list(reference)[1]
        yield f"No strategy lowers {burden}. If another output is their aim, name it with --burden."
    lacking = [row.name for row in rows[1:] if math.isfinite(row.averted) and math.isnan(row.iar)]
    if recovered and lacking:
        yield f"There is no IAR where {recovered} is not above 0: {listing(lacking)}."


def _worse_than_a_subset(
    problem: Problem, rows: Sequence[Strategy], off: Sequence[tuple[str, ...]], settings: Settings
) -> list[str]:
    """A warning if a strategy does worse than one with fewer controls, which only a local optimum can."""
    sign = -1 if problem.equations.maximize else 1
    objectives = sign * np.array([row.objective for row in rows])
    scale = max((abs(row.objective) for row in rows if row.status == Status.OPTIMAL), default=0.0)
    resting = np.array([[entry in left_out for entry in off[0]] for left_out in off], bool)
    restless = np.array([not may_rest(problem, entry) for entry in off[0]], bool)
    for row, objective, own in zip(rows, objectives, resting, strict=True):
        # It could copy a strategy that uses nothing else, if it may leave the rest of its own at rest.
        copied = (resting >= own).all(axis=1) & ~(resting & ~own & restless).any(axis=1)
        better = copied & (objective - objectives > _CLEARLY_WORSE * settings.tolerance * scale)
        if better.any():
            fewer = rows[int(np.argmin(np.where(better, objectives, np.inf)))]
            return [
                f"{row.name} does worse than {fewer.name}, which it includes, so its optimum is only a "
                "local one. Solve it alone with --starts."
            ]
    return []
