"""The result of a fit."""

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.fitting.bands import Band, Outlook
from tbopt.fitting.profiles import Profile
from tbopt.problem import Problem
from tbopt.results.plain import Document, from_fields, restored
from tbopt.results.result import Show, Viewed, Width
from tbopt.results.source import Source
from tbopt.text.files import read_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_BAND_COLUMNS = ("t", "fitted", "low", "high", "new_low", "new_high")
_SCATTER = {
    "normal": "{} is normal, with a standard deviation of {:.4g}.",
    "poisson": "{} is Poisson.",
    "negative-binomial": "{} is negative binomial, with dispersion k = {:.4g} (variance = mean + mean²/k).",
    "lognormal": "{} is lognormal, and its logarithm has a standard deviation of {:.4g}.",
}


def _interval(ends: list[float | None]) -> tuple[float, float]:
    """An interval from JSON, which has null for an infinite end."""
    low, high = ends
    return -math.inf if low is None else low, math.inf if high is None else high


Interval = Annotated[tuple[float, float], _interval]


@dataclass(frozen=True, eq=False)
class Observation:
    """One observed expression against its column, on the rows that have a value."""

    column: str
    weight: float
    time: Array
    periods: Array | None
    """For a count, (rows, 2): where each row's period starts and ends."""
    observed: Array
    fitted: Array
    initial: Array
    """What the problem's own values give, before the fit."""
    curve: Array
    """(points, 2): time and the fitted model, densely, or for a count at each row."""
    increments: bool = False
    """Whether the column is a running total, and these are its increments."""

    _keys = "column weight time periods observed fitted initial increments"

    @property
    def residuals(self) -> Array:
        """Observed minus fitted."""
        return self.observed - self.fitted

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        return from_fields(cls, data, source, curve=np.array([data["time"], data["fitted"]], float).T)


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Viewed):
    """Estimates, how well they fit, and how far the data determine them."""

    problem: Problem
    """The problem with the estimates in it, ready for `solve`."""
    method: str
    converged: bool
    parameters: Mapping[str, float]
    """Each estimate, whether a parameter or a state's initial value."""
    intervals: Mapping[str, Interval]
    """95% intervals within the bounds: from the profile where there is one, and otherwise linearised."""
    profiles: Mapping[str, Profile]
    """By estimate, and for "R0", where the linearised interval would mislead."""
    likelihood: Mapping[str, str]
    log_likelihood: float
    aic: float
    dispersion: Mapping[str, float | None]
    """By expression: the negative binomial's k, or the standard deviation of the values or of their logs."""
    r0: float | None
    r0_interval: tuple[float, float] | None
    r0_time: float | None = None
    """Where the rates depend on time, the time at which they are frozen for R0: the start of the run."""
    standard_errors: Mapping[str, float]
    correlations: Mapping[str, Mapping[str, float]]
    bounds: Mapping[str, Interval]
    initial_parameters: Mapping[str, float]
    indistinguishable: tuple[tuple[str, ...], ...]
    """Groups of estimates that the data cannot tell apart."""
    observations: Mapping[str, Observation]
    degrees_of_freedom: int
    time_column: str
    origin: float | str
    """The number or date in the data that is t = 0."""
    controls: Mapping[str, float]
    starts: int
    starts_at_best: int
    seed: int
    evaluations: int
    seconds: float
    warnings: tuple[str, ...]
    _outlook: Outlook

    _keys = (
        "method converged parameters sse intervals standard_errors correlations bounds indistinguishable "
        "initial_parameters initial_sse degrees_of_freedom time_column origin controls residuals "
        "likelihood log_likelihood aic dispersion r0 r0_interval r0_time profiles observations starts "
        "starts_at_best seed evaluations seconds warnings"
    )

    @property
    def draws(self) -> "pd.DataFrame | None":
        """A row for each draw and a column for each estimate, if draws were asked for."""
        import pandas as pd

        drawn = self._outlook.draws
        return None if drawn is None else pd.DataFrame(drawn, columns=list(self.parameters), copy=True)

    @cached_property
    def _bands(self) -> dict[str, Band]:
        return self._outlook.bands()

    def bands(self) -> "pd.DataFrame":
        """Each fitted curve up to the horizon, with 95% bands for the curve and for new observations."""
        import pandas as pd

        parts = [
            {"t": band.time, "expression": name, "fitted": band.fitted}
            | dict(zip(_BAND_COLUMNS[2:], (*band.curve, *band.new), strict=True))
            for name, band in self._bands.items()
        ]
        return pd.concat(map(pd.DataFrame, parts), ignore_index=True)

    @property
    def residuals(self) -> dict[str, Array]:
        """Observed minus fitted, by expression."""
        return {name: observation.residuals for name, observation in self.observations.items()}

    @property
    def sse(self) -> float:
        """The plain sum of squared residuals, whatever the weights."""
        return float(sum(np.sum(residuals**2) for residuals in self.residuals.values()))

    @property
    def initial_sse(self) -> float:
        """The sum of squares at the problem's own values; NaN if the model cannot be followed there."""
        misses = (observation.observed - observation.initial for observation in self.observations.values())
        return float(sum(np.sum(miss**2) for miss in misses))

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt fit --json` prints."""
        drawn = self._outlook.draws
        draws = None if drawn is None else dict(zip(self.parameters, drawn.T.tolist(), strict=True))
        return super().to_dict() | {"draws": draws}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each value of the data, with the model's value and the residual."""
        import pandas as pd

        parts = [
            {
                "t": observation.time,
                "expression": name,
                "observed": observation.observed,
                "fitted": observation.fitted,
                "residual": observation.residuals,
            }
            for name, observation in self.observations.items()
        ]
        return pd.concat(map(pd.DataFrame, parts), ignore_index=True)

    def plot(self, *, show: Show = None, width: Width = None, axes: Any = None) -> "Figure":
        """Each observed expression with its data and bands, above its residuals, and then any profiles."""
        return self._figure(width, axes, show=show)

    def summary(self) -> str:
        """The result in plain words, one sentence a line."""
        count = sum(len(observation.time) for observation in self.observations.values())
        before = (
            f", from {self.initial_sse:.7g} at the problem's values" if np.isfinite(self.initial_sse) else ""
        )
        origin = self.origin if isinstance(self.origin, str) else f"{self.origin:.10g}"
        plain = set(self.likelihood.values()) == {"normal"}
        lines = [
            f"The sum of squares over {count} values is {self.sse:.7g}{before}."
            if plain
            else f"The log-likelihood of {count} values is {self.log_likelihood:.7g} (AIC {self.aic:.7g}).",
            f"{self.starts_at_best} of {self.starts} starts of least squares reached it."
            + (" Differential evolution chose one of the starts." if self.method == "evolution" else ""),
            f"t = {self.problem.start_time:g} is {origin} in the data.",
        ]
        if self.starts_at_best == 1:
            lines[1] += " More starts may find a better fit."
        for name, observation in self.observations.items():
            if not plain:
                lines.append(_SCATTER[self.likelihood[name]].format(name, self.dispersion[name]))
            if observation.periods is not None:
                start, end = observation.periods[0]
                how = "fitted by its increments" if observation.increments else "counted per row"
                lines.append(f"{name} is {how}: the first covers t = {start:.6g} to {end:.6g}.")
        if self.r0_time is not None:
            lines.append(f"The rates change with time, and R0 is for those at t = {self.r0_time:g}.")
            lines.append("If they are seasonal, analyze --period gives the R0 of a whole period.")
        if self.profiles:
            lines.append(f"Intervals from the profile likelihood: {', '.join(self.profiles)}.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.parameters.items())
        return f"<Fit of {self.problem.name!r}: {values}; sse {self.sse:.7g}; {len(self.warnings)} warnings>"

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        observations = restored(Mapping[str, Observation], data["observations"], source)
        draws = np.array(list(data["draws"].values()), float).T if data["draws"] else None
        outlook = _SavedOutlook(draws, _saved_bands(source, observations))
        return from_fields(cls, data, source, observations=observations, _outlook=outlook)


@dataclass(frozen=True, eq=False)
class _SavedOutlook:
    """What a fit asks of its `Outlook`, which would need the data file to work it out again."""

    draws: Array | None
    saved: dict[str, Band]
    converted: bool = True

    def bands(self) -> dict[str, Band]:
        return self.saved


def _saved_bands(source: Source, observations: Mapping[str, Observation]) -> dict[str, Band]:
    """The bands in their saved table. Without it there is only the fitted curve, at the times of the data."""
    file = source.beside("-bands.csv")
    if not file.is_file():
        return {
            name: Band(observation.time, observation.fitted, *np.full((2, 2, len(observation.time)), np.nan))
            for name, observation in observations.items()
        }
    rows: dict[str, list[list[float]]] = {}
    for row in csv.DictReader(read_text(file).splitlines()):
        rows.setdefault(row["expression"], []).append([float(row[name] or "nan") for name in _BAND_COLUMNS])
    tables = (np.array(table).T for table in rows.values())
    return {
        name: Band(columns[0], columns[1], columns[2:4], columns[4:])
        for name, columns in zip(observations, tables, strict=True)
    }
