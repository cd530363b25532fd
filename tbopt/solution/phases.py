"""When each control is at its maximum, at its minimum or between, and the times of a policy's table.

The phases in words must agree with the table at those times.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbopt.checks.constraints import ConstraintReport
from tbopt.common.arrays import Array
from tbopt.model import Model
from tbopt.simulation.ode import Run
from tbopt.solution.arcs import BRIEF, Arc, ArcFinder
from tbopt.trajectory.nodes import chebyshev, gauss, merge, spread

# A table has about this many steps, or else a row for each hold period if there are no more than this many.
_TABLE_STEPS = 10
_MOST_TABLE_PERIODS = 24
# A control this close to a bound, as a share of its size, is at it.
_AT_BOUND = 1e-4
# A brief phase is negligible if holding the value beside it would change the control's whole use by less than
# this share. A short but heavy dose therefore stays.
_NEGLIGIBLE_USE = 1e-3


class Schedule(NamedTuple):
    """The `times` of a table's rows from the start of the run, and where each is `read`, past rounding."""

    by_period: bool
    times: Array
    read: Array


def schedule_of(model: Model, horizon: float) -> Schedule:
    """The start of each period where the controls are held for a few, or else round times."""
    controls, beside = model.controls, model.beside(horizon)
    used = [j for j, control in enumerate(model.problem.controls.values()) if not control.off]
    periods = (len(controls.hold_edges(j, horizon)) - 1 if controls.holds[j] else math.inf for j in used)
    by_period = max(periods, default=math.inf) <= _MOST_TABLE_PERIODS
    if by_period:
        times = controls.period_edges(horizon)[:-1]
    else:
        step = _round_step(horizon)
        times = np.append(step * np.arange(math.ceil((horizon - beside) / step)), horizon)
    return Schedule(by_period, times, np.minimum(times + beside, horizon))


def _round_step(horizon: float) -> float:
    """The least of 1, 2, 2.5 and 5 times a power of ten that gives not many more than `_TABLE_STEPS`."""
    rough = horizon / _TABLE_STEPS
    power = 10.0 ** math.floor(math.log10(rough))
    return next(size * power for size in (1, 2, 2.5, 5, 10) if size * power >= 0.8 * rough)


@dataclass(frozen=True)
class Phase:
    """A stretch of time in which a control's `level` is "maximum", "minimum", "between" or "off".

    `arcs` are the parts of one between the bounds that are singular or run along a constraint.
    """

    level: str
    start: float
    end: float
    arcs: tuple[Arc, ...] = ()


def phases_of(
    model: Model, run: Run, constraints: Mapping[str, ConstraintReport] | None
) -> dict[str, tuple[Phase, ...]]:
    """Each control's phases. Only an optimum has arcs, so for any other policy `constraints` is None."""
    problem, policy = model.problem, run.policy
    equations, edges, nodes = problem.equations, policy.edges, chebyshev(4)
    if equations.has_varying_bounds:
        # Such a bound may jump at an edge, so it is read inside the pieces.
        edges, nodes = merge(edges, run.states.edges), gauss(4)[0]
    values, sizes, times = policy.on(edges, nodes), policy.sizes(), problem.start_time + edges
    finder, phases = ArcFinder(model, run, constraints or {}), {}
    read = schedule_of(model, policy.horizon).read
    rows, shown = np.searchsorted(edges[1:-1], read, "right"), policy(read)
    for j, (name, control) in enumerate(problem.controls.items()):
        lower, upper = control.lower, control.upper
        if equations.varies(equations.controls[name]):
            lower, upper = problem._bounds_at(name, spread(times, nodes))
        span = control.upper - control.lower
        near = max(_AT_BOUND * min(sizes[j], span), 1e-12 * min(span, 1.0))
        levels = np.select(
            [
                np.full(len(values), control.off),
                (values[:, :, j] <= lower + near).all(axis=1),
                (values[:, :, j] >= upper - near).all(axis=1),
            ],
            ["off", "minimum", "maximum"],
            "between",
        )
        listed = np.full(len(levels), np.nan)
        listed[rows] = shown[:, j] - control.baseline
        _drop_negligible(levels, edges, values[:, :, j] - control.baseline, listed, near)
        control_phases = []
        for first, after in _stretches(levels):
            level, start, end = str(levels[first]), float(times[first]), float(times[after])
            free = level == "between" and control.hold is None and constraints is not None
            control_phases.append(Phase(level, start, end, finder.within(name, start, end) if free else ()))
        phases[name] = tuple(control_phases)
    return phases


def _stretches(levels: np.ndarray) -> list[tuple[int, int]]:
    """The first piece of each run of equal levels, and the piece after its last."""
    starts = np.flatnonzero(np.append(True, levels[1:] != levels[:-1])).tolist()
    return list(zip(starts, [*starts[1:], len(levels)], strict=True))


def _drop_negligible(levels: np.ndarray, edges: Array, use: Array, listed: Array, near: float) -> None:
    """Give each negligible phase the level of the neighbour that it is most like, the shortest first.

    `use` (pieces, nodes) is the control less its baseline, and `listed` (pieces,) is that as the table
    shows it, or NaN. A phase stays if the table shows a value in it that is not `near` the neighbour's.
    One bound is never called the other.
    """
    widths = np.diff(edges)
    allowed = _NEGLIGIBLE_USE * widths @ np.abs(use).mean(axis=1)
    while True:
        for first, after in sorted(_stretches(levels), key=lambda ends: edges[ends[1]] - edges[ends[0]]):
            if edges[after] - edges[first] >= BRIEF * edges[-1]:
                return
            changes = {
                piece: widths[first:after] @ np.abs(use[first:after] - use[piece, node]).mean(axis=1)
                for piece, node in ((first - 1, -1), (after, 0))
                if 0 <= piece < len(levels)
                and {levels[first], levels[piece]} != {"minimum", "maximum"}
                and not (np.abs(listed[first:after] - use[piece, node]) > near).any()
            }
            if changes and changes[nearest := min(changes, key=changes.__getitem__)] <= allowed:
                levels[first:after] = levels[nearest]
                break
        else:
            return
