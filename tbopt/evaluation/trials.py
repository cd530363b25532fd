"""Running one policy in each draw, and the measures of risk over their objectives."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tbopt.checks import Candidate
from tbopt.checks.constraints import report_constraints
from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.errors import ProblemError
from tbopt.evaluation.draws import Draws
from tbopt.model import Model
from tbopt.simulation.ode import IntegrationError, integrate, step_tolerance
from tbopt.simulation.outputs import outputs_of
from tbopt.simulation.warnings import died_out_too_soon
from tbopt.trajectory import Policy

if TYPE_CHECKING:
    import pandas as pd

# Enough for a figure, and for quantiles over thousands of draws to stay small.
TIMES = 201
# A curve is drawn from this resolution, and a limit or a peak is read from the second.
_TO_DRAW, _TO_READ = 1e-3, 1e-7
LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
# With fewer blocks a standard error is itself too uncertain. More would be too short to be evenly spread.
_BLOCKS = 8


@dataclass(frozen=True)
class Risk:
    """The mean over the worst `share` of the draws. A share of 0 is the worst case."""

    share: float

    @classmethod
    def named(cls, text: Any) -> "Risk":
        if isinstance(text, str) and text in ("mean", "worst"):
            return cls(float(text == "mean"))
        found = (
            re.fullmatch(r"tail *= *([0-9]*\.?[0-9]+(?:e-?[0-9]+)?)", text) if isinstance(text, str) else None
        )
        if found is None or not 0 < float(found[1]) <= 1:
            raise ProblemError(
                'risk must be "mean", "worst" or "tail=SHARE" with a share above 0 and up to 1, not '
                f"{text!r}. "
                '"tail=0.1" is the mean of the worst tenth.'
            )
        return cls(float(found[1]))

    @property
    def name(self) -> str:
        return {0.0: "worst", 1.0: "mean"}.get(self.share, f"tail={self.share:g}")

    @property
    def words(self) -> str:
        return {0.0: "worst case", 1.0: "mean"}.get(self.share, f"mean of the worst {100 * self.share:g}%")

    def count(self, draws: int) -> float:
        """How many draws are among the worst. The last of them may count in part."""
        return max(round(self.share * draws, 9), 1.0)

    def of(self, objectives: Sequence[float], sign: float) -> float:
        """`sign` is -1 where the objectives are maximised. It is NaN if any is."""
        count, worst_first = self.count(len(objectives)), -np.sort(-sign * np.array(objectives))
        return float(sign * worst_first @ np.clip(count - np.arange(len(objectives)), 0, 1) / count)

    def error_of_gap(self, one: Sequence[float], other: Sequence[float], sign: float) -> float:
        """The standard error of the difference between two policies' measures in the same draws.

        With the difference d_i when block i of k is left out, it is sqrt((k - 1) var(d)), the jackknife. The
        blocks are of successive draws, since neither a Sobol sequence nor a Markov chain is independent.
        """
        if len(one) < 2:
            return math.nan
        blocks = np.array_split(np.arange(len(one)), min(_BLOCKS, len(one)))
        gaps = [
            self.of(np.delete(one, block).tolist(), sign) - self.of(np.delete(other, block).tolist(), sign)
            for block in blocks
        ]
        return float(np.sqrt((len(blocks) - 1) * np.var(gaps)))


@dataclass(frozen=True, eq=False)
class DrawRun:
    """What a policy does in one draw. `broken` has the relative violation of each constraint that
    it breaks.
    """

    values: Mapping[str, float]
    objective: float
    outputs: Mapping[str, float]
    broken: Mapping[str, float]
    message: str = ""
    # (times, states) at even times.
    states: Array | None = None


def run_in_each(
    model: Model,
    policy: Policy,
    draws: Draws,
    tolerance: float,
    allowed: float,
    deadline: Deadline | None = None,
) -> list[DrawRun]:
    """A constraint is broken if its relative violation exceeds `allowed`.

    A draw that cannot be followed to the horizon has NaN for its figures, and the reason as `message`.
    """
    trials, step_counts = {}, None
    exact = len(model.path) or model.outputs.peaked.numel()
    # A run takes its steps from the one before, and need not be repeated if that was alike.
    for index in draws.order():
        values = draws.values[index]
        try:
            if deadline and deadline.passed:
                raise IntegrationError(deadline.message)
            own = model = model.with_problem(draws.problems[index])
            run = integrate(
                own,
                policy,
                tolerance=step_tolerance(tolerance, constrained=own.constrained),
                resolution=_TO_READ if exact else _TO_DRAW,
                step_counts=step_counts,
            )
            if lost := died_out_too_soon(own, run):
                raise IntegrationError(lost[0])
        except IntegrationError as error:
            unknown = dict.fromkeys(model.outputs.names, math.nan)
            trials[index] = DrawRun(values, math.nan, unknown, {}, str(error))
            continue
        step_counts = run.step_counts
        reports = report_constraints(own, Candidate.of_run(own, run), run, np.abs(run.integrals)).reports
        broken = {
            name: report.violation for name, report in reports.items() if not report.violation <= allowed
        }
        states = run.states(np.linspace(0, run.policy.horizon, TIMES))
        objective = float(own.sign * run.objective)
        trials[index] = DrawRun(values, objective, outputs_of(own, run), broken, states=states)
    return [trials[index] for index in range(len(draws))]


def broken_share(runs: Sequence[DrawRun]) -> float:
    return sum(bool(run.broken) for run in runs) / len(runs)


def table_of(rows: Sequence[Any], own: Sequence[str]) -> "pd.DataFrame":
    """Each row's values, its attributes `own`, and its outputs. An output whose name is taken is
    "output(name)".
    """
    import pandas as pd

    def record(row: Any) -> dict[str, Any]:
        first = {**row.values, **{name: getattr(row, name) for name in own}}
        return first | {f"output({name})" if name in first else name: x for name, x in row.outputs.items()}

    return pd.DataFrame(map(record, rows), index=pd.RangeIndex(1, len(rows) + 1, name="draw"))


def bands_of(runs: Sequence[DrawRun], names: Sequence[str]) -> dict[str, dict[float, Array]]:
    """For each state, its quantiles over the draws at even times."""
    curves = [run.states for run in runs if run.states is not None]
    levels = np.quantile(curves, LEVELS, axis=0) if curves else np.zeros((len(LEVELS), 0, len(names)))
    return {name: dict(zip(LEVELS, levels[:, :, i], strict=True)) for i, name in enumerate(names)}
