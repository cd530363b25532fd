"""The runs that each kind of result lends to an overlay."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tbopt.errors import ProblemError
from tbopt.evaluation.result import Simulation, StochasticSimulation
from tbopt.model import model_of
from tbopt.presentation.figures import simulate, solve, strategies, style
from tbopt.presentation.figures.courses import Course, course_from
from tbopt.problem import Problem
from tbopt.simulation.series import series_of
from tbopt.solution import Solution
from tbopt.studies.batch import Row
from tbopt.studies.compare.result import Comparison
from tbopt.studies.robust.result import Robust
from tbopt.studies.saved.policies import replayed
from tbopt.studies.scan.result import Scan
from tbopt.studies.sensitivity import Sensitivity
from tbopt.studies.strategies import Strategies
from tbopt.studies.tradeoff import Tradeoff

_MOST_ROWS = 8
# A study keeps a policy at a few hundred times. A run under those that misses by more is not to be trusted.
_REPLAY_ERROR = 0.01

# A course, and what is added to any name that it gets, such as that it is not verified.
Drawn = tuple[Course, str]


def _of_solution(solution: Solution) -> Iterator[Drawn]:
    course = solve.course_of(solution)
    yield (course, "") if solution.status.verified else (replace(course, name="Policy"), " (not verified)")


def _of_simulation(simulation: Simulation) -> Iterator[Drawn]:
    caveat = " (without noise)" * isinstance(simulation, StochasticSimulation)
    caveat += " (not verified)" * (simulation.policy == "unverified")
    yield replace(simulate.course_of(simulation), name=f"Simulated: {simulation.policy}"), caveat


def _of_comparison(comparison: Comparison) -> Iterator[Drawn]:
    for solution in comparison._solutions:
        for course, caveat in _of_solution(solution):
            yield replace(course, name=solution.method.capitalize()), caveat


def _of_robust(result: Robust) -> Iterator[Drawn]:
    """At the problem's own values."""
    for course, caveat in _of_solution(result.solution):
        yield replace(course, name="Robust policy"), caveat


def _of_strategies(result: Strategies) -> Iterator[Drawn]:
    """Of many, the frontier and then the best."""
    rows = strategies.shown(result, _MOST_ROWS)
    return _of_rows(
        result.problem, result.rows, {strategies.name_of(result.problem, row): row for row in rows}
    )


def _of_scan(scan: Scan) -> Iterator[Drawn]:
    varied = [name for name, axis in scan.grid.items() if len(axis) > 1] or list(scan.grid)
    named = {
        ", ".join(f"{style.symbol(scan.problem, name)} = {row.values[name]:g}" for name in varied): row
        for row in _spread([row for row in scan.rows if row.time is not None])
    }
    return _of_rows(scan.problem, scan.rows, named, varied=True)


def _of_tradeoff(result: Tradeoff) -> Iterator[Drawn]:
    named = {f"Budget {row.budget:z.6g}": row for row in _spread(result.rows)}
    # A budget's objective is its burden, so its replay is not checked against the problem's.
    return _of_rows(result.problem, result.rows, named, checked=False)


def _spread(rows: Sequence[Any]) -> list[Any]:
    return [rows[round(at)] for at in np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS))]


def _of_rows(
    problem: Problem,
    every: Sequence[Row],
    named: Mapping[str, Row],
    *,
    varied: bool = False,
    checked: bool = True,
) -> Iterator[Drawn]:
    """A study keeps only policies, so each is simulated for its states."""
    kept = {name: row for name, row in named.items() if row.time is not None}
    if not kept:
        raise ProblemError("plot: this study has no policy to draw. A saved one keeps them in rows.jsonl.")
    if len(kept) < len(every):
        warnings.warn(f"The figure has {len(kept)} of the study's {len(every)} runs.", stacklevel=2)
    for name, row in kept.items():
        own = problem.with_values(row.values) if varied else problem
        run, model = replayed(own, np.asarray(row.time), row.curves, row.decisions), model_of(own)
        rough = checked and abs(model.sign * run.objective - row.objective) > _REPLAY_ERROR * abs(
            row.objective
        )
        yield course_from(own, name, series_of(model, run), row.decisions), " (approximate)" * bool(rough)


# The results that have runs in time. Any other is drawn alone, by its own `plot`.
_RUNS: dict[type, Callable[[Any], Iterator[Drawn]]] = {
    Solution: _of_solution,
    Simulation: _of_simulation,
    Comparison: _of_comparison,
    Sensitivity: lambda result: _of_solution(result.solution),
    Robust: _of_robust,
    Strategies: _of_strategies,
    Scan: _of_scan,
    Tradeoff: _of_tradeoff,
}


def runs_of(result: Any) -> Callable[[Any], Iterator[Drawn]] | None:
    return next((runs for kind, runs in _RUNS.items() if isinstance(result, kind)), None)
