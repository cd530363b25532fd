"""What `simulate` returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tbopt.common.arrays import SAME_TIME, Array
from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.evaluation.appraisal import Gap, Limit
from tbopt.problem import Problem
from tbopt.results.choices import Show, Width
from tbopt.results.forms import document_of, fields_of
from tbopt.results.viewed import Viewed
from tbopt.simulation.ensemble import LEVELS, Ensemble, statistics_of
from tbopt.simulation.ode import Run
from tbopt.simulation.series import Series
from tbopt.solution.solution import by_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from tbopt.presentation.blocks import Block


@dataclass(frozen=True)
class Spread:
    """How a number varies over the `paths`, or draws, on which it is finite. `quantiles` is keyed
    by level.
    """

    mean: float
    std: float
    standard_error: float
    quantiles: Mapping[float, float]
    paths: int


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Viewed):
    """A run without noise. `objective` is None where the problem has none.

    `policy` is "baseline", "constant", "rule", "table", "optimal", "sampled" or "unverified". `rules` has the
    formula of each control that follows one. The run is `feasible` if it keeps every bound, hold and
    constraint. `gap` is there if it was asked for.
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
    _run: Run
    _series: Series

    @property
    def time(self) -> Array:
        return self._series.time.copy()

    @property
    def states(self) -> dict[str, Array]:
        return by_name(self.problem.states, self._series.states)

    @property
    def controls(self) -> dict[str, Array]:
        return by_name(self.problem.controls, self._series.controls)

    def at(self, times: ArrayLike) -> "pd.DataFrame":
        """The states without noise, and the controls, at any times."""
        try:
            asked = np.asarray(times, float).ravel()
        except (TypeError, ValueError):
            asked = np.array([np.nan])
        start = self.problem.start_time
        if not ((asked >= start) & (asked <= self.horizon + SAME_TIME * abs(self.horizon))).all():
            raise ProblemError(f"Times must be numbers from {start:g} to {self.horizon:g}, not {times!r}.")
        # Taking off the start may leave a time just short of a jump.
        after = asked - start + self.problem._time_rounding
        controls = self._run.policy(after)[:, : len(self.problem.controls)]
        return self._frame(Series(asked, self._run.states(asked - start), controls))

    def to_frame(self) -> "pd.DataFrame":
        """States and controls, indexed by time."""
        return self._frame(self._series)

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt simulate --json` prints."""
        names = "policy horizon objective outputs decisions rules constraints feasible gap warnings"
        return document_of(self, self.problem, f"{names} time states controls")

    def plot(
        self, *, show: Show = None, total: bool = False, width: Width = None, axes: Any = None
    ) -> "Figure":
        """Each state, with its bands and sample paths where there is noise, and controls that vary."""
        from tbopt.presentation.figures.canvas import Canvas
        from tbopt.presentation.figures.simulate import simulation_figure

        return simulation_figure(self, show, Canvas(width, axes), total)

    def __repr__(self) -> str:
        return f"<Simulation of {self.problem.name!r} to t = {self.horizon:g}, {self.policy} controls>"

    def _blocks(self) -> "Iterable[Block]":
        from tbopt.presentation.views import simulate

        return simulate.blocks(self)

    def _frame(self, series: Series) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(
            np.hstack([series.states, series.controls]),
            index=pd.Index(series.time, name="t"),
            columns=[*self.problem.states, *self.problem.controls],
        )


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
        sign = -1 if self.problem.equations.maximize else 1
        return None if self.objective is None else spread_of(sign * self._ensemble.totals[0])

    @property
    def output_spreads(self) -> dict[str, Spread]:
        return {
            name: spread_of(row) for name, row in zip(self.outputs, self._ensemble.totals[1:], strict=True)
        }

    def to_frame(self) -> "pd.DataFrame":
        """The run without noise, then columns such as "mean(S)", "std(S)" and "q0.05(S)"."""
        import pandas as pd

        frame = super().to_frame()
        kinds = ["mean", "std", *(f"q{level}" for level in LEVELS)]
        columns = [f"{kind}({name})" for name in self.problem.states for kind in kinds]
        statistics = self._ensemble.statistics.reshape(len(frame), -1)
        return pd.concat([frame, pd.DataFrame(statistics, index=frame.index, columns=columns)], axis=1)

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt simulate --paths N --json` prints."""
        names = (
            "paths broken_paths seed steps scheme objective_spread output_spreads mean std quantiles samples"
        )
        return super().to_dict() | fields_of(self, names)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, {self.paths} random paths>"


def spread_of(values: Array) -> Spread:
    finite = values[np.isfinite(values)]
    with np.errstate(all="ignore"):
        mean, std, *quantiles = statistics_of(finite[None])[0].tolist()
    levels = dict(zip(LEVELS, quantiles, strict=True))
    return Spread(mean, std, std / max(len(finite), 1) ** 0.5, levels, len(finite))
