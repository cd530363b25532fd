"""The observed columns: as the likelihoods take them, and beside the fitted model."""

from collections.abc import Mapping, Sequence

import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.reading import Data
from tbopt.data.timeline import Timeline
from tbopt.fitting.likelihoods import NORMAL, Likelihood
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FAIR, FINE, Predictor
from tbopt.fitting.result import Observation
from tbopt.fitting.series import Series, prepared

_CURVE_POINTS = 400


def series_of(
    predictor: Predictor,
    levels: Mapping[str, float],
    table: Data,
    likelihoods: Mapping[str, Likelihood],
    weights: Mapping[str, float],
    counted: Sequence[bool],
    running: Sequence[bool],
    *,
    dated: bool,
) -> tuple[list[Series], list[str]]:
    """Each column as its likelihood takes it, and warnings."""
    from_zero = np.zeros(len(weights), bool)
    if any(running):
        # An expression such as C0 + integral(...) accounts for the first total itself, even from C0 = 0.
        unknowns, zero = predictor.unknowns, np.zeros(1)
        first = Predictor(predictor.model, unknowns, levels, Timeline(zero, zero, zero, 0))
        points = (unknowns.start, unknowns.start + unknowns.sizes(unknowns.start))
        from_zero = ~np.any([first.values(point, FAIR)[0] for point in points], axis=0)
    series, warnings = [], []
    for i, (name, weight) in enumerate(weights.items()):
        rows = np.flatnonzero(~np.isnan(table.values[:, i]))
        published = Series(
            name=name,
            place=i,
            column=table.columns[i],
            likelihood=likelihoods.get(name, NORMAL),
            weight=weight,
            counted=counted[i],
            running=running[i],
            rows=rows,
            since=np.full(len(rows), -1),
            values=table.values[rows, i],
        )
        own, notes = prepared(published, table, dated=dated, from_zero=bool(from_zero[i]))
        series.append(own)
        warnings += notes
    return series, warnings


def observations_of(misfit: Misfit, levels: Mapping[str, float], estimates: Array) -> dict[str, Observation]:
    predictor = misfit.predictor
    line, unknowns = predictor.timeline, predictor.unknowns
    fitted, initial = (predictor.values(values, FINE) for values in (estimates, unknowns.given))
    dense = np.union1d(np.linspace(0, line.time[-1], _CURVE_POINTS), line.time)
    smooth = Predictor(predictor.model, unknowns, levels, Timeline(dense, dense, dense, line.origin))
    curves = smooth.values(estimates, FAIR)
    observations, start = {}, predictor.model.problem.start_time
    for each, weight in zip(misfit.series, misfit.weights, strict=True):
        time, periods, values = start + line.time[each.rows], each.periods(line), each.predicted(fitted)
        observations[each.name] = Observation(
            column=each.column,
            weight=weight,
            time=time,
            periods=None if periods is None else start + periods,
            increments=each.by_increments,
            observed=each.values,
            fitted=values,
            initial=each.predicted(initial),
            curve=np.column_stack(
                [start + dense, curves[:, each.place]] if periods is None else [time, values]
            ),
        )
    return observations
