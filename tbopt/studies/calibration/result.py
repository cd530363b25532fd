"""The result of a calibration."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.problem import Problem
from tbopt.problem.equations import Distribution
from tbopt.results.plain import Document, from_fields, plain, restored
from tbopt.results.result import Show, Viewed, Width
from tbopt.results.source import Source
from tbopt.text.suggestions import listing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Agreement:
    """One target beside the model. Each `model` array has the median, and then the ends of a 95% interval."""

    time: Array
    observed: Array
    low: Array | None
    high: Array | None
    """The 95% range that was given, or that its standard deviation implies."""
    model: Array
    """(3, rows)."""
    curve_time: Array
    curve: Array
    """(3, times): the model between the rows too. A count covers a period as long as the rows' are."""
    dispersion: tuple[float, float, float] | None
    """Where the target left it open: its standard deviation or its k, as the model's values are given."""


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(Viewed):
    """Draws from the posterior, how far to trust them, and how they meet the targets."""

    problem: Problem
    """The problem with the medians in it, and without the priors that the targets have made out of date."""
    converged: bool
    message: str
    """Why the draws cannot be trusted, if they cannot."""
    parameters: Mapping[str, float]
    """The median of each uncertain value, whether a parameter or a state's initial value."""
    intervals: Mapping[str, tuple[float, float]]
    priors: Mapping[str, Distribution]
    prior_medians: Mapping[str, float]
    prior_intervals: Mapping[str, tuple[float, float]]
    uninformed: tuple[str, ...]
    """The values that reach no target, whose draws come straight from their priors."""
    ess: Mapping[str, float]
    rhat: Mapping[str, float]
    targets: Mapping[str, Agreement]
    seed: int
    evaluations: int
    seconds: float
    warnings: tuple[str, ...]
    _draws: Mapping[str, Array]

    @property
    def draws(self) -> "pd.DataFrame":
        """A row for each draw and a column for each uncertain value, as every `draws` option takes it."""
        import pandas as pd

        return pd.DataFrame(dict(self._draws), copy=True)

    @property
    def _count(self) -> int:
        return len(next(iter(self._draws.values())))

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt calibrate --json` prints."""
        return super().to_dict() | {"draws": plain(self._draws)}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each uncertain value, with its prior beside its posterior."""
        import pandas as pd

        columns = ["name", "prior_median", "prior_low", "prior_high", "median", "low", "high", "ess", "rhat"]
        rows = [
            [
                *(name, self.prior_medians[name], *self.prior_intervals[name]),
                *(median, *self.intervals[name], self.ess[name], self.rhat[name]),
            ]
            for name, median in self.parameters.items()
        ]
        return pd.DataFrame(rows, columns=columns)

    def plot(self, *, show: Show = None, width: Width = None, axes: Any = None) -> "Figure":
        """Each target with its range over the model's band, and then each prior against its posterior."""
        return self._figure(width, axes, show=show)

    def summary(self) -> str:
        """The result in plain words, one sentence a line."""
        rows = sum(len(target.time) for target in self.targets.values())
        informed = [name for name in self.parameters if name not in self.uninformed]
        ess, rhat = min(self.ess[name] for name in informed), max(self.rhat[name] for name in informed)
        lines = [
            f"There {'is 1 draw' if self._count == 1 else f'are {self._count} draws'} from the posterior, "
            f"given {rows} {'value' if rows == 1 else 'values'} of {listing(self.targets)}.",
            f"The effective sample size is at least {ess:.0f}, and R-hat is at most {rhat:.3f}.",
        ]
        if self.uninformed:
            lines.append(f"No target depends on {listing(self.uninformed)}, so the prior stands.")
        for name, target in self.targets.items():
            if target.dispersion:
                kinds = {
                    "negative-binomial": "dispersion k",
                    "lognormal": "standard deviation of the logarithm",
                }
                kind = kinds.get(self.problem._targets[name].likelihood, "standard deviation")
                lines.append(
                    "The {} of {} is {:.3g} ({:.3g} to {:.3g}).".format(kind, name, *target.dispersion)
                )
        return "\n".join(lines)

    def _failure(self) -> str:
        return self.message

    def __repr__(self) -> str:
        values = listing(f"{name} = {value:.4g}" for name, value in self.parameters.items())
        state = f"{self._count} draws" if self.converged else "not converged"
        return f"<Calibration of {self.problem.name!r}: {values}; {state}; {len(self.warnings)} warnings>"

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        return from_fields(cls, data, source, _draws=restored(Mapping[str, Array], data["draws"], source))
