"""The public `scan`: laying out a grid and solving it."""

import itertools
import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from time import perf_counter
from typing import Any

import numpy as np

from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.problem import Problem
from tbopt.studies.batch import MOST_CASES, Case, Progress, Running
from tbopt.studies.batch.cases import check_grid_size, finite, varied
from tbopt.studies.outputs import weight_warnings
from tbopt.studies.scan.crossings import crossings_of
from tbopt.studies.scan.measuring import Measuring
from tbopt.studies.scan.result import Scan, line_through_middle

# Curves take far more room than a row's numbers, and a figure can show only so many.
_MOST_TRACED, _TRACED_ON_A_LINE = 500, 50


@interruptible
def scan(
    problem: Problem,
    vary: Mapping[str, Iterable[float]],
    *,
    r0: bool | str | None = None,
    controls: Mapping[str, float] | None = None,
    time: float | None = None,
    tolerance: float = 1e-6,
    time_limit: float = 300.0,
    search: str | bool = "on",
    jobs: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress = True,
) -> Scan:
    """Solve and check the problem at every combination of values.

    A point with no verified optimum is a row with its status and message, and the scan goes on.

    Args:
        problem: From `load` or `Problem.from_dict`.
        vary: The values for each parameter, initial value, decision or "horizon". All entries of a bare
            name take the same value. In the rows, the last name changes fastest.
        r0: True adds R0 to the outputs. "only" gives R0 and solves nothing; `vary` may then name controls and
            the time "t" too. That is the default for a problem with `[epidemiology]` and nothing to optimise.
        controls: The constant values at which R0 is taken. The others stay at their baseline.
        time: The time at which R0 is taken, if the rates depend on it. By default the start.
        tolerance: As for `solve`, at each point.
        time_limit: Seconds for each point.
        search: As for `solve`, at each point. With "off" a scan is faster, but each point starts from the
            optimum before it, and may stay in a basin that is no longer the best.
        jobs: How many processes solve. By default a short study stays in this process, and a long one
            moves to all cores. A script needs no `__main__` guard for either.
        executor: Solve on this `concurrent.futures` executor instead. It is left open.
        scheduler: Solve on the Dask cluster with this address instead.
        out: A folder in which each row is saved as it comes. The same study resumes from it.
        progress: Whether a terminal shows a bar; or a function to call with the rows done and their total.

    Raises:
        ProblemError: A name, a value or an option is wrong, or `out` holds a different study.
    """
    started = perf_counter()
    measuring = Measuring(
        problem, r0, controls, time, tolerance=tolerance, time_limit=time_limit, search=search
    )
    running = Running(jobs, executor, scheduler, out, progress)
    names = varied(problem, vary, '{"weight": [1, 10, 100]}', measuring.further_names)
    grid = {name: _axis(name, values) for name, values in names}
    axes = list(grid.values())
    check_grid_size([len(axis) for axis in axes])
    combinations, traced = list(itertools.product(*axes)), _traced(axes)
    points = [Case(i, dict(zip(grid, combinations[i], strict=True)), traced=i in traced) for i in snake(axes)]
    rows, resumed, warnings = measuring("scan", "points", points, running)
    settings = measuring.settings
    return Scan(
        problem=problem,
        grid=grid,
        rows=rows,
        tolerance=measuring.tolerance,
        solved=measuring.solved,
        resumed=resumed,
        crossings=tuple(crossings_of(problem, settings, grid, rows) if settings else ()),
        seconds=perf_counter() - started,
        warnings=(*warnings, *(weight_warnings(problem, grid) if settings else ())),
    )


def _axis(name: str, values: Any) -> tuple[float, ...]:
    values = values.tolist() if isinstance(values, np.ndarray) and values.ndim == 0 else values
    values = [values] if isinstance(values, numbers.Real) else values
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise ProblemError(f"vary: '{name}' needs a list of values, such as [1, 2, 5], not {values!r}.")
    # One more than the limit is enough for the grid to be refused.
    axis = tuple(finite(name, value) for value in itertools.islice(values, MOST_CASES + 1))
    if not axis:
        raise ProblemError(f"vary: '{name}' has no values. Give at least one.")
    return axis


def _traced(axes: Sequence[Sequence[float]]) -> set[int]:
    """The rows that keep their curves: all of a small grid, and of a large one those that are drawn."""
    size = math.prod(map(len, axes))
    if size <= _MOST_TRACED:
        return set(range(size))
    lines = [line_through_middle(axes, along) for along in range(len(axes))]
    return {line[round(at)] for line in lines for at in np.linspace(0, len(line) - 1, _TRACED_ON_A_LINE)}


def snake(axes: Sequence[Sequence[float]]) -> list[int]:
    """A grid's row-major indices, walked to and fro so that each step moves one name by one value."""
    walk = [0]
    for axis in axes:
        rising = np.argsort(axis, kind="stable").tolist()
        ways = (rising, rising[::-1])
        walk = [outer * len(axis) + inner for turn, outer in enumerate(walk) for inner in ways[turn % 2]]
    return walk
