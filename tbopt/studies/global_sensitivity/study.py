"""Sampling ranges of values, solving at each sample, and working out the indices."""

import math
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from time import perf_counter
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.errors import ProblemError, SolveError, require_number
from tbopt.evaluation.draws import by_neighbourhood
from tbopt.problem import Problem
from tbopt.studies.batch import MOST_CASES, Case, Progress, Running
from tbopt.studies.batch.cases import finite, varied
from tbopt.studies.batch.tables import figures_of
from tbopt.studies.global_sensitivity import indices
from tbopt.studies.global_sensitivity.result import GlobalSensitivity, Index, Indices, Span
from tbopt.studies.scan.measuring import Measuring

_DEFAULT_SAMPLES = 256
Range = tuple[float, float] | tuple[float, float, str]
# An index lies between 0 and 1, so an interval as wide as this ranks nothing.
_WIDE_INTERVAL = 0.5


def global_sensitivity(
    problem: Problem,
    vary: Mapping[str, Range],
    *,
    samples: int | None = None,
    seed: int = 0,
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
) -> GlobalSensitivity:
    """Sobol indices and PRCC of the optimal objective and of each output, or of R0.

    The arguments are those of `sensitivity` and `scan`. `samples` is 256 by default, and is raised to a power
    of 2. Each takes a solve for each varied value, and two more. `seed` seeds them and the intervals.

    Raises:
        ProblemError: A name, a range or an option is wrong, or `out` holds a different study.
        SolveError: Too few solves were verified to give any index. Its `solution` has the rows.
    """
    started = perf_counter()
    measuring = Measuring(
        problem, r0, controls, time, tolerance=tolerance, time_limit=time_limit, search=search, seed=seed
    )
    seed = 0 if seed is None else seed
    require_number("seed", seed, 0, math.inf, whole=True)
    running = Running(jobs, executor, scheduler, out, progress)
    names = varied(problem, vary, '{"weight": (1, 100)}', measuring.further_names)
    ranges = {name: _span(name, ends) for name, ends in names}
    count = _sample_count(_DEFAULT_SAMPLES if samples is None else samples, len(ranges))
    shares = indices.design(len(ranges), count, seed).reshape(-1, len(ranges))
    values = np.column_stack([_stretch(*pair) for pair in zip(shares.T, ranges.values(), strict=True)])
    points = [Case(i, dict(zip(ranges, values[i].tolist(), strict=True))) for i in by_neighbourhood(shares)]
    noun = "solves" if measuring.solved else "points"
    rows, resumed, warnings = measuring("sensitivity", noun, points, running, seed)
    if samples not in (None, count):
        warnings.append(f"Sobol samples come in powers of 2, so {count} were taken and not {samples}.")
    outputs = list(rows[0].outputs)
    results = np.array([figures_of(rows, quantity) for quantity in (None, *outputs)])
    verified = np.array([not row.failed for row in rows])
    complete = int(verified.reshape(-1, count).all(axis=0).sum())
    if complete < count:
        having = "all their solves verified" if measuring.solved else "R0 at all their points"
        where = "the problem solves" if measuring.solved else "it exists"
        warnings.append(
            f"Only {complete} of {count} samples have {having}. The indices leave out the "
            f"failures, so they do not describe the whole ranges. Narrow them to where {where}."
        )
    # Where nothing is solved, the objective has no values and comes to no indices.
    first = 0 if measuring.solved else 1
    for quantity, result in zip(["The objective", *outputs][first:], results[first:], strict=True):
        defined = result[np.isfinite(result)]
        if (missing := verified.sum() - len(defined)) > 0:
            warnings.append(f"{quantity} has no value in {missing} {noun}; they are left out.")
        if len(defined) and np.ptp(defined) <= 2 * measuring.tolerance * np.abs(defined).max():
            warnings.append(f"{quantity} varies by no more than the {noun}' accuracy, so it has no indices.")
            result[:] = math.nan
    sobol = [indices.sobol(result.reshape(-1, count), seed) for result in results]
    # Only A and B: the other solves share values with these, which the intervals do not allow for.
    prcc = [indices.prcc(values[: 2 * count], result[: 2 * count]) for result in results]
    if any(index.total_interval[1] - index.total_interval[0] > _WIDE_INTERVAL for index in sobol[first]):
        whose = "the objective's" if measuring.solved else "R0's"
        warnings.append(f"The intervals of {whose} Sobol indices are wide. Take more samples.")

    study = GlobalSensitivity(
        problem=problem,
        ranges=ranges,
        sobol=_by_name(list(ranges), outputs, sobol),
        prcc=_by_name(list(ranges), outputs, prcc),
        samples=count,
        complete=complete,
        rows=rows,
        seed=int(seed),
        tolerance=measuring.tolerance,
        solved=measuring.solved,
        resumed=resumed,
        seconds=perf_counter() - started,
        warnings=tuple(warnings),
    )
    if study.failed and verified[: 2 * count].sum() < indices.FEWEST_SAMPLES + len(ranges):
        cause = warnings[len(problem.warnings)]
        raise SolveError(f"{problem.origin}: too few {noun} for any index. {cause}", study)
    return study


def _span(name: str, ends: Any) -> Span:
    parts = list(ends) if isinstance(ends, list | tuple) or np.ndim(ends) == 1 else []
    log = len(parts) == 3 and isinstance(parts[2], str) and parts[2] == "log"
    if len(parts) != 2 and not log:
        raise ProblemError(f"vary: '{name}' needs (low, high) or (low, high, \"log\"), not {ends!r}.")
    low, high = finite(name, parts[0]), finite(name, parts[1])
    if not low < high:
        raise ProblemError(f"vary: the range of '{name}' must rise, but it goes from {low:g} to {high:g}.")
    if log and low <= 0:
        raise ProblemError(f"vary: a log range must lie above 0, but that of '{name}' starts at {low:g}.")
    return Span(low, high, log)


def _sample_count(samples: int, names: int) -> int:
    require_number("samples", samples, indices.FEWEST_SAMPLES, math.inf, whole=True)
    count = 1 << (int(samples) - 1).bit_length()
    if count * (names + 2) > MOST_CASES:
        raise ProblemError(
            f"samples: {count:,} samples take {count * (names + 2):,} solves, and the limit is "
            f"{MOST_CASES:,}. Take fewer samples or fewer names."
        )
    return count


def _stretch(shares: Array, span: Span) -> Array:
    """Shares of the unit interval as values in `span`."""
    if span.log:
        return np.asarray(np.exp((1 - shares) * math.log(span.low) + shares * math.log(span.high)))
    return (1 - shares) * span.low + shares * span.high


def _by_name(
    names: Sequence[str], outputs: Sequence[str], by_quantity: Sequence[Sequence[Index]]
) -> dict[str, Indices[Index]]:
    """The indices by name. `by_quantity` has a list of them for the objective, then for each output."""
    return {
        name: Indices(objective, dict(zip(outputs, rest, strict=True)))
        for name, (objective, *rest) in zip(names, zip(*by_quantity, strict=True), strict=True)
    }
