"""The one policy for many draws, and how it compares."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from tbopt.checks import Check
from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.common.status import Status
from tbopt.evaluation.impact import Averted, Pair
from tbopt.evaluation.intervals import PeriodOverDraws, saved_pair
from tbopt.evaluation.risk import Risk
from tbopt.evaluation.trials import table_of
from tbopt.problem import Problem
from tbopt.results.plain import Document, fields_of, from_fields, plain
from tbopt.results.result import Show, Viewed, Width
from tbopt.results.source import Source
from tbopt.solution import Solution
from tbopt.solution.solution import checks_data
from tbopt.text.digits import right_digits, to_digits

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class DrawRow:
    """One draw under the robust policy, under the best guess's, and with its own optimum known beforehand."""

    values: Mapping[str, float]
    objective: float
    outputs: Mapping[str, float]
    nominal_objective: float
    nominal_broken: tuple[str, ...]
    own_optimum: float


@dataclass(frozen=True)
class Holdout:
    """The risk measure in `draws` that were not optimised for, and the share that break a constraint.

    The `method` is "new draws", or "halves" if each half of the draws was given the policy for the other.
    `gap_error` is the standard error of `nominal_objective - objective`, from the choice of draws.
    """

    method: str
    draws: int
    objective: float
    broken: float
    nominal_objective: float
    nominal_broken: float
    gap_error: float = math.nan


@interruptible
@dataclass(frozen=True, eq=False, repr=False)
class Robust(Viewed):
    """One policy for many draws. `objective` is the `risk` measure, and `checks` cover all draws together.

    Attributes:
        solution: The same policy as a `Solution`, with its states and outputs at the problem's own values.
        nominal: The optimum at those values, the best guess.
        nominal_objective, nominal_broken: The measure under that policy, and the share of draws in which it
            breaks a constraint.
        perfect_information: The measure over each draw's own optimum. It is NaN if one was not found.
        bands: For each state, its quantiles over the draws by level, at `band_time`.
        averted: For each output, the baseline's value less this policy's, draw by draw.
        periods, show: As in a `Solution`, with intervals over the draws.
    """

    problem: Problem
    status: Status
    risk: str
    objective: float
    checks: Mapping[str, Check]
    solution: Solution
    nominal: Solution
    message: str = ""
    nominal_objective: float = math.nan
    nominal_broken: float = math.nan
    perfect_information: float = math.nan
    holdout: Holdout | None = None
    rows: tuple[DrawRow, ...] = ()
    band_time: Array | None = None
    bands: Mapping[str, Mapping[float, Array]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0
    averted: Mapping[str, Averted] = field(default_factory=dict)
    periods: tuple[PeriodOverDraws, ...] = ()
    show: Mapping[str, str] = field(default_factory=dict)
    # From which more can be read of each draw. A result that was read from a file has none.
    _pair: Pair | None = None

    _keys = (
        "status risk objective nominal_objective nominal_broken perfect_information holdout decisions "
        "averted periods show message warnings seconds time controls rows band_time"
    )

    @property
    def time(self) -> Array:
        return self.solution.time

    @property
    def controls(self) -> dict[str, Array]:
        return self.solution.controls

    @property
    def decisions(self) -> Mapping[str, float]:
        return self.solution.decisions

    def summary(self) -> str:
        """The result in plain words, one sentence a line."""
        if self.status.verified:
            return "\n".join(self._sentences())
        # The solution's own objective is that at the best guess, and not the one that was optimised.
        return f"{replace(self.solution, objective=self.objective)._meaning()}\n{self.message}"

    def _sentences(self) -> Iterator[str]:
        """The summary of a verified policy. Each comparison is of two policies in the same draws."""
        words = Risk.named(self.risk).words
        yield f"The policy is optimal for the {words} of {len(self.rows)} draws, and passed every check."
        if not math.isnan(self.nominal_objective):
            compared = self._compared(self.nominal_objective, self.objective)
            yield self._on_the_best_guess("In these draws", compared, self.nominal_broken)
        if not math.isnan(self.perfect_information):
            compared = self._compared(self.perfect_information, self.objective)
            yield f"Knowing the true values beforehand would be {compared}."
        if (holdout := self.holdout) is None or math.isnan(holdout.objective):
            return
        where = "In the holdout by halves" if holdout.method == "halves" else f"In {holdout.draws} new draws"
        if self.problem.equations.constraints:
            yield f"{where} the robust policy {_breaking(holdout.broken)}."
            where = "There"
        if not math.isnan(holdout.nominal_objective):
            compared = self._compared(holdout.nominal_objective, holdout.objective, holdout.gap_error)
            yield self._on_the_best_guess(where, compared, holdout.nominal_broken)

    def _on_the_best_guess(self, where: str, compared: str, broken: float) -> str:
        subject = f"{where} the policy for the best guess"
        if broken > 0:
            return f"{subject} {_breaking(broken)}. Leaving that aside, it is {compared}."
        feasibility = f", and {_breaking(broken)}" if self.problem.equations.constraints else ""
        return f"{subject} is {compared}{feasibility}."

    def _compared(self, rival: float, robust: float, error: float = math.nan) -> str:
        """How a `rival` measure stands to the `robust` policy's, where chance moves the gap by `error`."""
        gap = robust - rival if self.problem.equations.maximize else rival - robust
        if abs(gap) <= 2 * self.solution.settings["tolerance"] * abs(robust):
            return "as good"
        digits = 4 if math.isnan(error) else min(right_digits(gap, error, 1.0), 4)
        share = f" ({to_digits(100 * abs(gap / robust), min(digits, 3))}%)" if robust else ""
        spread = f", with a standard error of {to_digits(error, 2)}" if error > 0 else ""
        return f"{to_digits(abs(gap), digits)}{share} {'worse' if gap > 0 else 'better'}{spread}"

    def to_frame(self) -> "pd.DataFrame":
        """A row for each draw. An output that shares a value's name is the column "output(name)"."""
        return table_of(self.rows, ("objective", "nominal_objective", "own_optimum"))

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt robust --json` prints."""
        return super().to_dict() | {
            "horizon": plain(self.solution.horizon),
            "checks": checks_data(self.checks),
            "bands": plain(self.bands),
            "nominal": fields_of(self.nominal, "status objective time controls decisions"),
        }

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
        """Bands for the states over the draws, and the policy beside that for the best guess."""
        return self._figure(width, axes, show=show, total=total, baseline=baseline, history=history)

    def __repr__(self) -> str:
        return f"<Robust policy for {self.problem.name!r}: {self.status}, {self.risk} {self.objective:.8g}>"

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        # The document's objective is the risk over the draws, and not the policy's at the problem's own
        # values.
        policy = {key: data[key] for key in ("status", "checks", "message", "time", "controls", "decisions")}
        return from_fields(cls, {**data, "solution": policy}, source)

    @cached_property
    def _paired(self) -> Pair | None:
        """The trials from which more can be read of each draw."""
        if self._pair or self.solution._run is None or not self.rows:
            return self._pair
        rules = {**self.problem.controls, **self.problem.decisions}
        resting = tuple(name for name, rule in rules.items() if rule.off)
        draws = (row.values for row in self.rows)
        return saved_pair(self.problem, self.solution._run.policy, draws, resting, {})

    def _failure(self) -> str:
        return self.message


def _breaking(share: float) -> str:
    return f"breaks a constraint in {100 * share:.3g}% of them" if share else "keeps every constraint"
