"""The fitted curves as far as the horizon, with 95% bands for the curve and for new observations.

The model is run for each draw of the estimates. At each time, the first band holds the middle 95% of those
runs, and the second the middle 95% of values drawn about them from the column's likelihood.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.data.timeline import Timeline
from tbopt.expressions.tree import Expression
from tbopt.fitting.draws import Sampler, t_factors
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.memory import predictor_of
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.observations import ObservedColumn
from tbopt.fitting.prediction import FAIR, Predictor, observing_model
from tbopt.fitting.uncertainty import CONFIDENCE, Uncertainty
from tbopt.problem import Problem

_CURVE_POINTS = 300
# Beyond this many periods after the data, only some are shown.
_MOST_PERIODS = 600
# Runs of the model. Refitted draws are dear, so the second number is shared among the estimates, down to the
# fewest whose extremes span 95%.
_RUNS, _REFITS, _FEWEST_RUNS = 400, 300, 39
# New values at each time, which puts the band's ends within about 2% of its width.
_SAMPLES = 8_000


@dataclass(frozen=True, eq=False)
class Band:
    """A fitted curve. `curve` and `new` are (2, times): its bands' lower and upper ends, or NaN."""

    time: Array
    fitted: Array
    curve: Array
    new: Array
    cut_short: bool = False
    """Whether it has no ends for want of time."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Outlook:
    """What the bands are computed from once they are wanted. Unlike a `Misfit`, it can be pickled."""

    problem: Problem
    observed: Mapping[str, Expression]
    unknowns: Unknowns
    controls: Mapping[str, float]
    timeline: Timeline
    columns: Sequence[ObservedColumn]
    held_dispersions: Sequence[float]
    """The dispersions that the misfit held."""
    dispersions: Sequence[float]
    uncertainty: Uncertainty
    curved: bool
    draws: Array | None
    seed: int
    horizon: float
    seconds: float
    """What the fit left of its time limit."""

    def _predictor(self, line: Timeline) -> Predictor:
        model = observing_model(self.problem, self.observed, self.controls)
        return predictor_of(model, self.unknowns, self.controls, line)

    @property
    def converted(self) -> bool:
        """Whether the data's times were in another unit than the problem's."""
        return self.timeline.scale != 1

    def bands(self) -> dict[str, Band]:
        """Simulate each observed expression's bands, in the time that the fit has left."""
        rng, deadline = np.random.default_rng(self.seed), Deadline(self.seconds).with_overtime()
        with np.errstate(all="ignore"):
            views, runs = [self._view(column) for column in self.columns], []
            for point in self._points(rng, deadline):
                if deadline.passed:
                    break
                runs.append([shown.predicted(predictor.values(point, FAIR)) for predictor, shown, _ in views])
            cut_short, bands = deadline.ran_out and len(runs) < _FEWEST_RUNS, {}
            for i, (predictor, shown, fitted) in enumerate(views):
                curves = np.reshape([] if cut_short else [run[i] for run in runs], (-1, len(fitted)))
                time = self.problem.start_time + predictor.timeline.time[shown.rows]
                bands[shown.name] = Band(time, fitted, *self._ends(i, fitted, curves, rng), cut_short)
            return bands

    def _points(self, rng: np.random.Generator, deadline: Deadline) -> Iterator[Array]:
        """The estimates at which the model is run: the fit's own draws if they are enough, or new ones."""
        most_refits = max(_REFITS // len(self.uncertainty.estimates), _FEWEST_RUNS)
        count = most_refits if self.curved else _RUNS
        if self.draws is not None and len(self.draws) >= count:
            yield from self.draws[:_RUNS]
        elif self.uncertainty.has_variance:
            misfit = Misfit(self._predictor(self.timeline), self.columns, deadline)
            misfit.weigh(self.held_dispersions)
            sampler = Sampler(misfit, self.uncertainty, rng, curved=self.curved)
            for point in sampler.draws(count):
                yield point
                if sampler.refitted >= most_refits:
                    break

    def _view(self, column: ObservedColumn) -> tuple[Predictor, ObservedColumn, Array]:
        """The column as it is shown, with its predictor and the fitted values."""
        # A model that breaks down after the data is shown as far as they go.
        for horizon in (self.horizon, 0.0):
            line, shown = _continued(column, self.timeline, horizon)
            predictor = self._predictor(line)
            fitted = shown.predicted(predictor.values(self.uncertainty.estimates, FAIR))
            if np.isfinite(fitted).any():
                break
        return predictor, shown, fitted

    def _ends(self, place: int, fitted: Array, runs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The ends of the bands of the curve and of new values, for the column at this place."""
        runs = runs[(np.isfinite(runs) | ~np.isfinite(fitted)).all(axis=1)]
        if len(runs) < 2:
            return np.full((2, len(fitted)), np.nan), np.full((2, len(fitted)), np.nan)
        means = runs[np.arange(_SAMPLES) % len(runs)]
        # The dispersion of greatest likelihood makes no allowance for the estimates.
        count = sum(len(column.values) for column in self.columns)
        allowance = np.sqrt(count / max(self.uncertainty.freedom, 1))
        t_factor = allowance * t_factors(self.uncertainty, _SAMPLES, rng)
        new = self.columns[place].likelihood.sample(means, self.dispersions[place], t_factor, rng)
        curve, (low, high) = _middle(runs), _middle(new)
        # Few runs, used many times over, have thinner tails than they stand for.
        return curve, np.array([np.fmin(low, curve[0]), np.fmax(high, curve[1])])


def _middle(samples: Array) -> Array:
    """The ends of the middle 95% of the samples."""
    # Weibull's positions leave the right share outside on average, however few the samples.
    tail = (1 - CONFIDENCE) / 2
    return np.quantile(samples, [tail, 1 - tail], axis=0, method="weibull")


def _continued(column: ObservedColumn, line: Timeline, horizon: float) -> tuple[Timeline, ObservedColumn]:
    """A timeline that goes on to the horizon, and the column on it."""
    periods, time = column.periods(line), line.time[column.rows]
    if periods is None or (column.running and not column.by_increments):
        since = float(line.time[column.since[0]]) if column.since[0] >= 0 else 0.0
        dense = np.linspace(since, max(horizon, time[-1]), _CURVE_POINTS)
        # The rows may be close together where a wave is narrower than the even spacing.
        row_times = time[:: 1 + len(time) // _CURVE_POINTS]
        time = np.unique([*dense, *np.linspace(since, time[-1], _CURVE_POINTS // 3), *row_times])
        start, end = time if periods is None else np.zeros(len(time)), time
        before = np.full(len(time), 0 if column.since[0] >= 0 else -1)
        shown = replace(column, rows=np.arange(len(time)), since=before)
        return Timeline(time, start, end, line.origin), shown

    length = float(np.median(np.diff(periods)))
    gaps = np.diff(np.unique(time))
    spacing = float(np.median(gaps)) if len(gaps) else length
    further = max(int(np.ceil((horizon - periods[-1, 1]) / spacing - 1 / _MOST_PERIODS)), 0)
    ahead = spacing * np.unique(np.linspace(1, further, min(further, _MOST_PERIODS)).round())
    # Each later row stands at the same end of its period as the last one does.
    first = periods[-1, 0] if time[-1] == periods[-1, 0] else periods[-1, 1] - length
    start, end = np.append(periods[:, 0], first + ahead), np.append(periods[:, 1], first + length + ahead)
    time, rows = np.append(time, time[-1] + ahead), np.arange(len(start))
    if not column.by_increments:
        shown = replace(column, rows=rows, since=np.full(len(rows), -1))
        return Timeline(time, start, end, line.origin), shown
    both = np.append(end, start)
    shown = replace(column, rows=rows, since=rows + len(rows))
    return Timeline(both, np.zeros(len(both)), both, line.origin), shown
