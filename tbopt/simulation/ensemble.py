"""Statistics of many random paths, gathered as they advance so that no path's history is stored.

The standard deviation of n paths divides by n - 1. The quantile at level q is interpolated linearly at the
place q (n - 1) among the sorted values, as NumPy does by default. Paths that broke down are left out.
"""

from dataclasses import dataclass

import casadi
import numpy as np

from tbopt.common.arrays import SAME_TIME, Array
from tbopt.errors import SolveError
from tbopt.model import Model
from tbopt.simulation.ode import Run
from tbopt.simulation.sde import Stepper

LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
CAUSES = (
    "A state grew without limit or changed too fast to follow, or a formula had no value, as the root of "
    "a negative number has none. Check [noise]: sqrt(max(x, 0)) guards a root."
)
# Statistics cost a sort, so they are taken only this often, and at the policy's jumps.
_MOST_INTERVALS = 400


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`statistics` is (times, states, mean + std + `LEVELS`) and `samples` is (times, states, sampled paths).

    `totals` is (the minimised objective + outputs, paths). `broken` counts the paths lost by each time,
    and `negative` the paths on which each state was ever below 0.
    """

    time: Array
    statistics: Array
    samples: Array
    totals: Array
    broken: Array
    negative: Array


def statistics_of(values: Array) -> Array:
    """(rows, mean + std + `LEVELS`) over the columns of `values`."""
    count = values.shape[1]
    if not count:
        return np.full((len(values), 2 + len(LEVELS)), np.nan)
    # One sort is several times quicker than the repeated selection in np.quantile.
    ordered = np.sort(values, axis=1)
    places = np.array(LEVELS) * (count - 1)
    below, above = ordered[:, np.floor(places).astype(int)], ordered[:, np.ceil(places).astype(int)]
    quantiles = below + (above - below) * (places % 1)
    # Taken from the median, equal values have exactly their own mean and no deviation.
    median = ordered[:, count // 2]
    departures = ordered - median[:, None]
    mean, deviation = median + departures.mean(axis=1), departures.std(axis=1, ddof=min(1, count - 1))
    return np.column_stack([mean, deviation, quantiles])


def run_paths(model: Model, run: Run, times: Array, paths: int, seed: int, sampled: int) -> Ensemble:
    """Step `paths` paths through `times`, and keep the first `sampled` of them whole."""
    stepper, generator = Stepper(model, run), np.random.default_rng(seed)
    recorded = np.zeros(len(times), bool)
    even = np.linspace(0, times[-1], _MOST_INTERVALS + 1)
    recorded[np.searchsorted(times, np.append(even, run.policy.jumps()) * (1 - SAME_TIME))] = True
    statistics, samples, broken = [], [], []
    negative = np.zeros((model.nx, paths), bool)
    with np.errstate(all="ignore"):
        for i, now in enumerate(stepper.march(times, paths, lambda: generator.standard_normal(paths))):
            negative |= now.states < 0
            if not recorded[i]:
                continue
            alive = np.isfinite(now.states).all(axis=0)
            if not alive.any():
                problem, when = model.problem, model.problem._when(times[i])
                raise SolveError(f"{problem.origin}: all {paths} paths broke down by t = {when}. {CAUSES}")
            statistics.append(statistics_of(now.states if alive.all() else now.states[:, alive]))
            samples.append(now.states[:, :sampled].copy())
            broken.append(paths - alive.sum())
        formulas = casadi.vcat([model.terminal, model.outputs.formulas])
        integrals = casadi.vcat([model.q, model.outputs.integrals])
        ending = stepper.function(formulas, integrals, casadi.vcat([model.peaks, model.outputs.peaks]))
        last = run.policy(times[-1])[0]
        modes = np.ravel(model.at_end((), last, times[-1]).m)
        totals = ending(paths, times[-1:], now.states, last, modes, now.integrals[1:], now.peaks)
    totals[0] += now.integrals[0]
    totals[:, ~alive] = np.nan
    time, counts = times[recorded], negative.sum(axis=1)
    return Ensemble(time, np.array(statistics), np.array(samples), totals, np.array(broken), counts)
