"""What `simulate` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tbopt.common.arrays import SAME_TIME, Array
from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.evaluation.appraisal import Gap, Limit
from tbopt.problem import Problem
from tbopt.results.plain import Document, from_fields, restored
from tbopt.results.result import Show, Width
from tbopt.results.source import Source
from tbopt.simulation.ensemble import LEVELS, Ensemble, statistics_of
from tbopt.simulation.ode import Run
from tbopt.simulation.outputs import TimeCourse
from tbopt.solution.traced import Period, Traced, by_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Spread:
    """How a number varies over the `paths`, or draws, on which it is finite. `quantiles` is by level."""

    mean: float
    std: float
    standard_error: float
    quantiles: Mapping[float, float]
    paths: int


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Traced):
    """A run without noise. `objective` is None where the problem has none.

    `policy` is "baseline", "constant", "rule", "table", "optimal", "sampled" or "unverified". `rules` has the
    formula of each control that follows one. The run is `feasible` if it keeps every bound, hold and
    constraint. `gap` and `periods` are there if they were asked for.
    """

    problem: Problem
    policy: str
    horizon: float
    objective: float | None
    outputs: Mapping[str, float]
    warnings: tuple[str, ...]
    decisions: Mapping[str, float] = field(default_factory=dict)
    rules: Mapping[str, str] = field(default_factory=dict)
    constraints: Mapping[str, Limit] = field(default_factory=dict)
    feasible: bool = True
    gap: Gap | None = None
    periods: tuple[Period, ...] = ()
    show: Mapping[str, str] = field(default_factory=dict)
    _run: Run
    _course: TimeCourse

    _keys = (
        "policy horizon objective outputs decisions rules constraints feasible gap warnings time states "
        "controls periods show"
    )

    def at(self, times: ArrayLike) -> "pd.DataFrame":
        """The states without noise, and the controls, at any times."""
        try:
            instants = np.asarray(times, float).ravel()
        except (TypeError, ValueError):
            instants = np.array([np.nan])
        start = self.problem.start_time
        if not ((instants >= start) & (instants <= self.horizon + SAME_TIME * abs(self.horizon))).all():
            raise ProblemError(f"Times must be numbers from {start:g} to {self.horizon:g}, not {times!r}.")
        # Taking off the start may leave a time just short of a switch.
        after = instants - start + self.problem._time_rounding
        controls = self._run.policy(after)[:, : len(self.problem.controls)]
        return self._frame(TimeCourse(instants, self._run.states(instants - start), controls))

    def plot(
        self,
        *,
        show: Show = None,
        total: bool = False,
        baseline: bool | None = None,
        history: bool = False,
        width: Width = None,
        axes: Any = None,
    ) -> "Figure":
        """Each state, with its bands and sample paths where there is noise, and controls that vary."""
        return self._figure(width, axes, show=show, total=total, baseline=baseline, history=history)

    def __repr__(self) -> str:
        return f"<Simulation of {self.problem.name!r} to t = {self.horizon:g}, {self.policy} controls>"

    @classmethod
    def _restored(cls, data: Document, source: Source) -> "Simulation":
        from tbopt.evaluation.over_draws import SimulationOverDraws
        from tbopt.solution.saved import recorded

        run, course = recorded(data, source)
        if "paths" in data:
            return StochasticSimulation._restored_paths(data, source, run, course)
        variant = SimulationOverDraws if "rows" in data else Simulation
        return from_fields(variant, data, source, _run=run, _course=course)


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StochasticSimulation(Simulation):
    """Statistics of random paths at each of `time`.

    `states`, `objective` and `outputs` remain those of the run without noise, for comparison.
    """

    paths: int
    seed: int
    steps: int
    scheme: str
    _ensemble: Ensemble

    _keys = (
        f"{Simulation._keys} paths broken_paths seed steps scheme objective_spread output_spreads "
        "mean std quantiles samples"
    )

    @property
    def broken_paths(self) -> int:
        """How many paths could not be followed to the horizon."""
        return int(self._ensemble.broken[-1])

    @property
    def mean(self) -> dict[str, Array]:
        return by_name(self.problem.states, self._ensemble.statistics[..., 0])

    @property
    def std(self) -> dict[str, Array]:
        return by_name(self.problem.states, self._ensemble.statistics[..., 1])

    @property
    def quantiles(self) -> dict[str, dict[float, Array]]:
        """By state, then by level: 0.025, 0.05, 0.25, 0.5, 0.75, 0.95 and 0.975."""
        bands = by_name(self.problem.states, self._ensemble.statistics[..., 2:])
        return {name: dict(zip(LEVELS, band.T, strict=True)) for name, band in bands.items()}

    @property
    def samples(self) -> dict[str, Array]:
        """The first few paths, as (paths, times) by state."""
        return {name: x.T for name, x in by_name(self.problem.states, self._ensemble.samples).items()}

    @property
    def objective_spread(self) -> Spread | None:
        return self._objective_spread

    @property
    def output_spreads(self) -> dict[str, Spread]:
        return dict(self._output_spreads)

    def to_frame(self) -> "pd.DataFrame":
        """The run without noise, then columns such as "mean(S)", "std(S)" and "q0.05(S)"."""
        import pandas as pd

        frame = super().to_frame()
        kinds = ["mean", "std", *(f"q{level}" for level in LEVELS)]
        columns = [f"{kind}({name})" for name in self.problem.states for kind in kinds]
        statistics = self._ensemble.statistics.reshape(len(frame), -1)
        return pd.concat([frame, pd.DataFrame(statistics, index=frame.index, columns=columns)], axis=1)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, {self.paths} random paths>"

    @cached_property
    def _objective_spread(self) -> Spread | None:
        sign = -1 if self.problem.equations.maximize else 1
        return None if self.objective is None else spread_of(sign * self._ensemble.totals[0])

    @cached_property
    def _output_spreads(self) -> dict[str, Spread]:
        return dict(zip(self.outputs, map(spread_of, self._ensemble.totals[1:]), strict=True))

    @classmethod
    def _restored_paths(cls, data: Document, source: Source, run: Run, course: TimeCourse) -> Self:
        states = source.problem.states
        statistics = [
            [
                data["mean"][name],
                data["std"][name],
                *(data["quantiles"][name][str(level)] for level in LEVELS),
            ]
            for name in states
        ]
        samples = np.array([data["samples"][name] for name in states], float)
        ensemble = Ensemble(
            time=course.time,
            statistics=np.array(statistics, float).transpose(2, 0, 1),
            samples=samples.reshape(len(samples), -1, len(course.time)).transpose(2, 0, 1),
            totals=np.zeros((0, 0)),
            broken=np.array([data["broken_paths"]]),
            negative=np.zeros(0),
        )
        simulation = from_fields(cls, data, source, _run=run, _course=course, _ensemble=ensemble)
        # Of each path's totals, only their spread was saved.
        vars(simulation).update(
            _objective_spread=restored(Spread | None, data["objective_spread"], source),
            _output_spreads=restored(Mapping[str, Spread], data["output_spreads"], source),
        )
        return simulation


def spread_of(values: Array) -> Spread:
    finite = values[np.isfinite(values)]
    with np.errstate(all="ignore"):
        mean, std, *quantiles = statistics_of(finite[None])[0].tolist()
    levels = dict(zip(LEVELS, quantiles, strict=True))
    return Spread(mean, std, std / max(len(finite), 1) ** 0.5, levels, len(finite))
