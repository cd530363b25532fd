"""Runs from several starts, seen in two or three states."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import interpolate

from tbopt.analysis.equilibria import Equilibrium
from tbopt.analysis.flow import MOST_STEPS, NEGLIGIBLE_SHARE, follow
from tbopt.analysis.system import System
from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError, SolveError, require_number
from tbopt.evaluation import simulate
from tbopt.evaluation.constant_controls import named_numbers
from tbopt.expressions.names import canonical, one_or_many
from tbopt.model import model_of
from tbopt.problem import Problem
from tbopt.results.plain import Document, fields_of, from_fields
from tbopt.results.result import Result, Width
from tbopt.results.source import Source
from tbopt.text.suggestions import listing, suggestion
from tbopt.trajectory.nodes import subdivide
from tbopt.version import FORMAT

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from tbopt.analysis.result import Analysis

# These bound the time taken. A run to a given time may take far more steps than one that only seeks rest.
_MOST_STARTS, _MOST_STEPS_UNTIL = 200, 50_000
# Steps are too long to be joined by straight lines, so each is cut up along its Hermite cubic.
_PARTS_PER_STEP = 3
# Starts reach a little beyond the problem's own run, so that they surround it.
_REACH_OF_STARTS = 1.2
# As shares of the sizes: a run this near its end seems to have stopped, and one this far is out of sight.
_RESTING_DISTANCE, _ESCAPE_DISTANCE = 1e-4, 100


@interruptible
@dataclass(frozen=True, eq=False, repr=False)
class Portrait(Result):
    """A phase portrait. Each of `runs` maps "t" and `states` to values, and `starts` has initial values."""

    problem: Problem
    states: tuple[str, ...]
    starts: tuple[Mapping[str, float], ...]
    runs: tuple[Mapping[str, Array], ...]
    equilibria: tuple[Equilibrium, ...]
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """The runs one after another, indexed by run and time."""
        import pandas as pd

        return pd.concat(
            {i: pd.DataFrame(dict(run)).set_index("t") for i, run in enumerate(self.runs, 1)}, names=["run"]
        )

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **fields_of(self, "states starts runs warnings")}

    def plot(self, *, width: Width = None, axes: Any = None) -> "Figure":
        """The runs with their starts and directions, and the equilibria."""
        return self._figure(width, axes)

    def __repr__(self) -> str:
        return f"<Portrait of {self.problem.name!r} in {listing(self.states)}: {len(self.runs)} runs>"

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        return from_fields(cls, {**data, "equilibria": source.document["equilibria"]}, source)


@np.errstate(all="ignore")
def portrait_of(
    analysis: "Analysis",
    states: Sequence[str] | None,
    starts: int | Iterable[Mapping[str, float]],
    until: float | None,
) -> Portrait:
    """Follow a run from each start. `Analysis.portrait` explains the options."""
    problem = analysis.problem
    if until is not None:
        require_number("until", until, math.nextafter(problem.start_time + 1e-300, math.inf), 1e300)
        until -= problem.start_time
    system = System(model_of(problem), np.array(list(analysis.controls.values()), float), analysis.time)
    shown = _shown(system, states)
    columns = [system.names.index(name) for name in shown]
    if isinstance(starts, numbers.Number) or not isinstance(starts, Iterable):
        require_number("starts", starts, 1, _MOST_STARTS, whole=True)
        points = _spread_starts(system, columns, int(starts), analysis.seed)  # type: ignore[arg-type]
    else:
        listed = [starts] if isinstance(starts, Mapping) else list(starts)
        require_number("The number of starts", len(listed), 1, _MOST_STARTS)
        points = [named_numbers(problem, start, problem.states, "starts", "state") for start in listed]

    if system.memory and system.time is not None:
        raise ProblemError(
            f"a portrait of a model with {system.memory} cannot have its rates frozen. Leave --time out.",
            origin=problem.origin,
        )
    runs, warnings = [], []
    most_steps = MOST_STEPS if until is None else _MOST_STEPS_UNTIL
    everything = np.ones_like(system.active)
    for i, point in enumerate(points, 1):
        if system.memory:
            times, values = _with_memory(analysis, point, until)
        else:
            times, values = follow(system, point, everything, until=until, most_steps=most_steps, digits=True)
        if len(times) < 2 or (until is not None and not math.isclose(times[-1], until)):
            warnings.append(
                f"Run {i} of the portrait could not be followed beyond t = {problem._when(times[-1])}."
            )
        if until is None and not system.memory:
            times, values = _until_rest(system, times, values)
        drift = np.abs(system.totals @ (point - system.model.initial)).sum()
        if drift > NEGLIGIBLE_SHARE * (np.abs(system.totals) @ system.sizes).sum():
            warnings.append(
                f"Run {i} of the portrait starts at another conserved total than the equilibria have."
            )
        slopes = system.rates(values)[:, columns]
        values = values[:, columns]
        if not system.memory and len(times) > 1 and np.isfinite(slopes).all() and (np.diff(times) > 0).all():
            curve = interpolate.CubicHermiteSpline(times, values, slopes)
            times = subdivide(times, np.full(len(times) - 1, _PARTS_PER_STEP))
            values = curve(times)
        runs.append({"t": problem.start_time + times, **dict(zip(shown, values.T, strict=True))})
    named = tuple(dict(zip(system.names, point.tolist(), strict=True)) for point in points)
    return Portrait(problem, shown, named, tuple(runs), analysis.equilibria, tuple(warnings))


def _with_memory(analysis: "Analysis", start: Array, until: float | None) -> tuple[Array, Array]:
    """The run of the equations as they were written, by default to the horizon. Its past is its `start`."""
    problem = analysis.problem
    values = dict(zip(problem.states, start.tolist(), strict=True))
    if until is not None or problem.horizon is None:
        values["horizon"] = problem.horizon_bounds[1] if until is None else problem.start_time + until
    try:
        run = simulate(
            problem.with_values(values), controls={x: analysis.controls[x] for x in analysis._given}
        )
    except SolveError:
        return np.zeros(1), start[None]
    return run.time - problem.start_time, np.transpose(list(run.states.values()))


def _shown(system: System, states: Sequence[str] | None) -> tuple[str, ...]:
    """The two or three states to draw: by default the largest uninfected one and the most infectious."""
    where = system.model.problem.origin
    if len(system.names) < 2:
        raise ProblemError(f"{where}: a portrait needs two states, and this model has one. Use simulate.")
    if states is None:
        uninfected = system.uninfected
        if not (uninfected.any() and system.infected.any()):
            return system.names[:2]
        force = np.nan_to_num(system.infection_jacobian(system.sizes)).sum(axis=0)
        susceptible = np.argmax(np.where(uninfected, system.model.initial, -np.inf))
        infectious = np.argmax(np.where(system.infected, force, -np.inf))
        return system.names[susceptible], system.names[infectious]
    matching = system.model.problem._matching
    shown = tuple(
        entry for name in one_or_many(states) for entry in matching(name, system.names) or [canonical(name)]
    )
    for name in shown:
        if name not in system.names:
            raise ProblemError(
                f"{where}: portrait: there is no state '{name}'. {suggestion(name, system.names)}"
            )
    if len(shown) not in (2, 3) or len(set(shown)) < len(shown):
        raise ProblemError(f"{where}: a portrait takes two or three different states, not {listing(shown)}.")
    return shown


def _spread_starts(system: System, columns: list[int], count: int, seed: int) -> list[Array]:
    """The problem's own start, then a Latin hypercube in the states shown, at the same conserved totals."""
    random, initial = np.random.default_rng(seed), system.model.initial
    shares = (np.array([random.permutation(count - 1) for _ in columns]).T + 0.5) / max(count - 1, 1)
    points = [initial]
    for share in shares:
        point = initial.copy()
        places = np.where(system.signed[columns], 2 * share - 1, share)
        point[columns] = _REACH_OF_STARTS * system.sizes[columns] * places
        for total in system.totals:
            members = total != 0
            hidden = members & ~np.isin(np.arange(len(point)), columns)
            room = total @ initial - total @ (point * ~hidden)
            if hidden.any() and room > 0 and (total >= 0).all():
                point[hidden] = system.sizes[hidden] * room / (total @ (system.sizes * hidden))
            elif total @ point != 0:
                point[members] *= (total @ initial) / (total @ point)
        points.append(point)
    return points


def _until_rest(system: System, times: Array, values: Array) -> tuple[Array, Array]:
    """The run up to where it stays near its end, or has left the picture."""
    scaled = (values / np.maximum(system.sizes, np.abs(values[0])))[:, system.active]
    moving = np.abs(scaled - scaled[-1]).max(axis=1) > _RESTING_DISTANCE
    escaped = np.abs(scaled).max(axis=1) > _ESCAPE_DISTANCE
    end = np.argmax(escaped) if escaped.any() else np.flatnonzero(moving).max(initial=0) + 2
    return times[:end], values[:end]
