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
_CURVE_RESOLUTION, _LIMIT_RESOLUTION = 1e-3, 1e-7
LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
# With fewer blocks a standard error is itself too uncertain. More would be too short to be evenly spread.
_JACKKNIFE_BLOCKS = 8
_TAIL = r"tail *= *([0-9]*\.?[0-9]+(?:e-?[0-9]+)?)"


@dataclass(frozen=True)
class Risk:
    """A measure of risk: the mean over the worst `share` of the draws (CVaR). 0 is the worst case."""

    share: float

    @classmethod
    def named(cls, text: Any) -> "Risk":
        if isinstance(text, str) and text in ("mean", "worst"):
            return cls(float(text == "mean"))
        match = re.fullmatch(_TAIL, text) if isinstance(text, str) else None
        if match is None or not 0 < float(match[1]) <= 1:
            raise ProblemError(
                'risk must be "mean", "worst" or "tail=SHARE" with a share above 0 and up to 1, not '
                f'{text!r}. "tail=0.1" is the mean of the worst tenth.'
            )
        return cls(float(match[1]))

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
        """The measure of `objectives`, or NaN if any is. `sign` is -1 where they are maximised."""
        count, worst_first = self.count(len(objectives)), -np.sort(-sign * np.array(objectives))
        return float(sign * worst_first @ np.clip(count - np.arange(len(objectives)), 0, 1) / count)

    def error_of_gap(self, first: Sequence[float], second: Sequence[float], sign: float) -> float:
        """The standard error of the difference between two policies' measures in the same draws.

        With the difference d_i when block i of k is left out, it is sqrt((k - 1) var(d)), the jackknife. The
        blocks are of successive draws, since neither a Sobol sequence nor a Markov chain is independent.
        """
        if len(first) < 2:
            return math.nan
        blocks = np.array_split(np.arange(len(first)), min(_JACKKNIFE_BLOCKS, len(first)))
        left_in = [np.delete([first, second], block, axis=1).tolist() for block in blocks]
        gaps = [self.of(rest[0], sign) - self.of(rest[1], sign) for rest in left_in]
        return float(np.sqrt((len(blocks) - 1) * np.var(gaps)))


@dataclass(frozen=True, eq=False)
class DrawRun:
    """What a policy does in one draw. `broken` has the relative violation of each broken constraint."""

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
    """Run `policy` in each draw. A constraint is broken if its relative violation exceeds `allowed`.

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
            model = model.with_problem(draws.problems[index])
            run = integrate(
                model,
                policy,
                tolerance=step_tolerance(tolerance, constrained=model.constrained),
                resolution=_LIMIT_RESOLUTION if exact else _CURVE_RESOLUTION,
                step_counts=step_counts,
            )
            if lost := died_out_too_soon(model, run):
                raise IntegrationError(lost[0])
        except IntegrationError as error:
            unknown = dict.fromkeys(model.outputs.names, math.nan)
            trials[index] = DrawRun(values, math.nan, unknown, {}, str(error))
            continue
        step_counts = run.step_counts
        reports = report_constraints(model, Candidate.of_run(model, run), run, np.abs(run.integrals)).reports
        violations = {name: report.violation for name, report in reports.items()}
        broken = {name: violation for name, violation in violations.items() if not violation <= allowed}
        states = run.states(np.linspace(0, run.policy.horizon, TIMES))
        objective = float(model.sign * run.objective)
        trials[index] = DrawRun(values, objective, outputs_of(model, run), broken, states=states)
    return [trials[index] for index in range(len(draws))]


def broken_share(runs: Sequence[DrawRun]) -> float:
    return sum(bool(run.broken) for run in runs) / len(runs)


def table_of(rows: Sequence[Any], attributes: Sequence[str]) -> "pd.DataFrame":
    """A table of the rows' values, `attributes` and outputs. A clashing output is called output(name)."""
    import pandas as pd

    def record(row: Any) -> dict[str, Any]:
        first = {**row.values, **{name: getattr(row, name) for name in attributes}}
        return first | {f"output({name})" if name in first else name: x for name, x in row.outputs.items()}

    return pd.DataFrame(map(record, rows), index=pd.RangeIndex(1, len(rows) + 1, name="draw"))


def bands_of(runs: Sequence[DrawRun], names: Sequence[str]) -> dict[str, dict[float, Array]]:
    """For each state, its quantiles over the draws at even times."""
    curves = [run.states for run in runs if run.states is not None]
    levels = np.quantile(curves, LEVELS, axis=0) if curves else np.zeros((len(LEVELS), 0, len(names)))
    return {name: dict(zip(LEVELS, levels[:, :, i], strict=True)) for i, name in enumerate(names)}
