"""One policy, run in each of many draws of the uncertain values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.evaluation.impact import Averted, Pair
from tbopt.evaluation.intervals import PeriodOverDraws, saved_pair
from tbopt.evaluation.result import Simulation, Spread, spread_of
from tbopt.evaluation.trials import TIMES, bands_of, table_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class DrawOutcome:
    """One draw's values and figures, which are NaN if its run broke down, and its `broken` constraints."""

    values: Mapping[str, float]
    objective: float
    outputs: Mapping[str, float]
    broken: tuple[str, ...]


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulationOverDraws(Simulation):
    """A policy over draws. `rows` has each, and `bands` each state's quantiles by level at `band_time`.

    `states`, `objective` and `outputs` remain those at the problem's own values, for comparison. `averted`
    has the baseline's value of each output less the policy's, draw by draw. The controls and decisions that
    are `resting` follow their baselines in each draw.
    """

    rows: tuple[DrawOutcome, ...]
    band_time: Array
    bands: Mapping[str, Mapping[float, Array]]
    averted: Mapping[str, Averted] = field(default_factory=dict)
    periods: tuple[PeriodOverDraws, ...] = ()
    resting: tuple[str, ...] = ()
    # A result that was read from a file has none, and makes it when `_paired` is first needed.
    _pair: Pair | None = None

    _keys = (
        f"{Simulation._keys} objective_mean objective_spread output_spreads averted broken_shares rows "
        "band_time bands resting"
    )

    @property
    def objective_spread(self) -> Spread | None:
        return None if self.objective is None else spread_of(np.array([row.objective for row in self.rows]))

    @property
    def objective_mean(self) -> float | None:
        spread = self.objective_spread
        return None if spread is None else spread.mean

    @property
    def output_spreads(self) -> dict[str, Spread]:
        return {name: spread_of(np.array([row.outputs[name] for row in self.rows])) for name in self.outputs}

    @property
    def broken_shares(self) -> dict[str, float]:
        """For each constraint, the share of the draws that break it."""
        return {
            name: sum(name in row.broken for row in self.rows) / len(self.rows) for name in self.constraints
        }

    @property
    def draws(self) -> "pd.DataFrame":
        """A row for each draw, with its values, objective and outputs."""
        return table_of(self.rows, () if self.objective is None else ("objective",))

    @cached_property
    def _paired(self) -> Pair:
        """The trials from which more can be read of each draw."""
        draws = (row.values for row in self.rows)
        return self._pair or saved_pair(self.problem, self._run.policy, draws, self.resting, self.rules)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, {len(self.rows)} draws>"


def over_draws(pair: Pair, allowed: float, warnings: list[str], /, **common: Any) -> SimulationOverDraws:
    """Run a policy in each draw. `warnings` and `common` are those of the run at the problem's values."""
    problem, draws, runs = pair.policy.problem, pair.policy.draws, pair.policy.runs(allowed)
    averted, left_out = pair.averted(runs)
    warnings = [*warnings, *draws.warnings]
    if failed := [i for i, run in enumerate(runs) if run.message]:
        warnings.append(
            f"{len(failed)} of {len(runs)} draws broke down. "
            "The statistics leave them out, and may be biased. "
            f"The first is {draws.described(failed[0])}: {runs[failed[0]].message}"
        )
    unknown = 0.0 if problem.equations.has_objective else math.nan
    return SimulationOverDraws(
        **common,
        warnings=(*warnings, *left_out),
        averted=averted,
        resting=pair.policy.resting,
        _pair=pair,
        rows=tuple(DrawOutcome(r.values, r.objective + unknown, r.outputs, tuple(r.broken)) for r in runs),
        band_time=problem.start_time + np.linspace(0, pair.policy.policy.horizon, TIMES),
        bands=bands_of(runs, list(problem.states)),
    )
