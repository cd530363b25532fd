"""`calibrate`: check what is asked, sample the posterior, and set it beside the priors and the targets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.common.interrupts import interruptible
from tbopt.common.progress import Progress, reporting
from tbopt.errors import ProblemError, SolveError, require_number
from tbopt.evaluation.draws import MOST_DRAWS, quantiles
from tbopt.expressions.names import FrozenMap
from tbopt.fitting.inputs import MOST_ESTIMATES
from tbopt.problem import Problem, require_problem
from tbopt.problem.targets import Target
from tbopt.studies.calibration import cautions
from tbopt.studies.calibration.forecast import Forecast, periods_of, status_quo
from tbopt.studies.calibration.posterior import Z95, Posterior
from tbopt.studies.calibration.result import Agreement, Calibration
from tbopt.studies.calibration.sampling import MOST_RHAT, Sample, sample
from tbopt.text.suggestions import listing

# The median, and the ends of a 95% interval.
_SHARES = np.array([0.5, 0.025, 0.975])
# The model's bands come from so many points of the posterior, at so many times.
_BAND_POINTS, _BAND_TIMES = 500, 60
# A band begins this share of the targets' span before them. The span is at least this share of the run.
_LEAD_IN = 0.2
# The share of the time limit that the sampling may take. The rest is for the bands.
_SAMPLING_SHARE = 0.9


@interruptible
def calibrate(
    problem: Problem,
    draws: int = 1000,
    *,
    seed: int = 0,
    time_limit: float = 300.0,
    jobs: int | None = None,
    progress: Progress = True,
) -> Calibration:
    """Draw from the posterior of the values under `[uncertainty]`, given the problem's `[targets]`.

    Args:
        draws: How many to return. The sampling goes on until it is worth as many independent ones.
        seed: The same seed gives the same draws at any `jobs`, unless the time runs out.
        time_limit: In seconds, for the whole calibration.
        jobs: The processes to spread the four chains over. By default all cores, if the work is long.
        progress: Whether a terminal gets a bar; or a function that takes how much is done, and the total.

    Raises:
        SolveError: If the draws cannot be trusted. Its `solution` is the result, where there is one.
    """
    began = perf_counter()
    require_problem(problem)
    require_number("draws", draws, 1, MOST_DRAWS, whole=True)
    require_number("seed", seed, 0, math.inf, whole=True)
    require_number("time_limit", time_limit, 1e-9, math.inf)
    if jobs is not None:
        require_number("jobs", jobs, 1, math.inf, whole=True)
    deadline = Deadline(float(time_limit)).within(_SAMPLING_SHARE * time_limit)
    posterior, priors = _checked_posterior(problem), problem.equations.uncertainty
    with reporting(progress, "Calibrating") as advance:
        found = sample(posterior, int(draws), int(seed), jobs, deadline, advance)
        advance(100, 100)

    random, names = np.random.default_rng(seed), posterior.names
    before = {name: quantiles(prior, _SHARES).tolist() for name, prior in priors.items()}
    after = dict(before)
    for name, column in zip(names, posterior.values(found.points).T, strict=True):
        # The median of a list of values must be one of them.
        listed = priors[name].kind == "values"
        after[name] = np.quantile(column, _SHARES, method="nearest" if listed else "linear").tolist()
    drawn = dict(
        zip(names, posterior.values(random.permutation(_spaced(found.points, draws))).T, strict=True)
    )
    for name in priors:
        if name not in drawn:
            # One from each of as many equally likely slices, in no order.
            drawn[name] = quantiles(priors[name], (random.permutation(draws) + random.random(draws)) / draws)

    points = _spaced(found.points, _BAND_POINTS)
    agreements, predicted = _agreements(posterior, found, points)
    warnings = [
        *cautions.misses(posterior, points, predicted),
        *cautions.pressed_priors(posterior, found.points),
        *cautions.smooth_estimates(posterior.targets),
        *cautions.on_the_sample(posterior, found, draws),
    ]
    medians = {name: own[0] for name, own in after.items()}
    result = Calibration(
        problem=_with_medians(problem, medians, names),
        converged=not found.fault,
        message=_message(posterior, found),
        parameters=medians,
        intervals={name: (own[1], own[2]) for name, own in after.items()},
        priors=dict(priors),
        prior_medians={name: own[0] for name, own in before.items()},
        prior_intervals={name: (own[1], own[2]) for name, own in before.items()},
        uninformed=tuple(name for name in priors if name not in names),
        ess=dict.fromkeys(priors, float(draws)) | dict(zip(names, found.ess.tolist(), strict=False)),
        rhat=dict.fromkeys(priors, 1.0) | dict(zip(names, found.rhat.tolist(), strict=False)),
        targets=agreements,
        seed=int(seed),
        evaluations=found.evaluations,
        seconds=perf_counter() - began,
        warnings=tuple(warnings),
        _draws={name: drawn[name] for name in priors},
    )
    if found.fault:
        raise SolveError(result.message, result)
    return result


def _checked_posterior(problem: Problem) -> Posterior:
    def refusal(message: str) -> ProblemError:
        return ProblemError(message, origin=problem.origin)

    priors = problem.equations.uncertainty
    again = "If this is the file that a calibration saved, calibrate the original instead."
    if not problem._targets:
        raise refusal(
            'there are no targets to calibrate to. Add a table such as [targets.survey], with value = "I", '
            "times = [2018], values = [265], low = [237] and high = [295]."
        )
    if not priors:
        raise refusal(
            f"there are no priors. Add [uncertainty], as in beta = {{ lognormal = [14, 0.3] }}. {again}"
        )
    posterior = Posterior(problem)
    if not posterior.names:
        raise refusal(
            f"no target depends on {listing(priors)}, so there is nothing to calibrate. Give priors under "
            f"[uncertainty] to values that shape the targets. {again}"
        )
    if len(posterior.names) > MOST_ESTIMATES:
        raise refusal(
            f"{len(posterior.names)} uncertain values reach the targets, and the limit is {MOST_ESTIMATES}. "
            "Fix some, or define the entries of a stratum from a few parameters."
        )
    return posterior


def _spaced(points: Array, count: int) -> Array:
    """So many points at even distances along the walkers' paths, which makes them least alike."""
    return np.take(points, ((np.arange(count) + 0.5) * len(points) / count).astype(int), axis=0)


def _with_medians(problem: Problem, medians: Mapping[str, float], informed: Sequence[str]) -> Problem:
    """The problem for the next steps. A prior that was updated would put the old values back in a draw."""
    calibrated = problem.with_values(medians)
    current = {name: prior for name, prior in problem.equations.uncertainty.items() if name not in informed}
    return replace(calibrated, equations=replace(calibrated.equations, uncertainty=FrozenMap(current)))


def _message(posterior: Posterior, found: Sample) -> str:
    if not found.fault:
        return ""
    names = [*posterior.names, *(f"the scatter of {name}" for name in posterior.scattered)]
    faults = []
    if found.rhat.max() > MOST_RHAT:
        faults.append(f"R-hat is {found.rhat.max():.3f} for {names[found.rhat.argmax()]}, above {MOST_RHAT}")
    if found.ess.min() < found.walkers:
        least = f"{found.ess.min():.0f} for {names[found.ess.argmin()]}, below {found.walkers}"
        faults.append(f"the effective sample size is {least}")
    return f"The draws cannot be trusted{': ' * bool(faults)}{', and '.join(faults)}. {found.fault}"


def _agreements(
    posterior: Posterior, found: Sample, points: Array
) -> tuple[dict[str, Agreement], list[Array]]:
    """Each target beside the model, and the model's values (points, rows) for each."""
    problem, targets = posterior.problem, posterior.targets
    start, ends = status_quo(problem).start_time, np.hstack([*map(periods_of, targets.values())])
    last = max(ends.max(), problem.start_time)
    first = max(ends.min() - _LEAD_IN * max(last - ends.min(), _LEAD_IN * (last - start)), start)
    curves = {name: _throughout(target, first, last) for name, target in targets.items()}
    values = posterior.values(points)
    predicted, agreements = posterior.forecast(values, found.effort), {}
    dense = Forecast(problem, curves)(values, found.effort)
    for (name, target), model, curve in zip(targets.items(), predicted, dense, strict=True):
        dispersion = None
        if name in posterior.scattered:
            dispersion = tuple(np.quantile(posterior.open_dispersion(name, found.points), _SHARES).tolist())
        low, high = _range(target)
        agreements[name] = Agreement(
            time=np.array(target.times),
            observed=np.array(target.values),
            low=low,
            high=high,
            model=_band(model),
            curve_time=np.array(curves[name].times),
            curve=_band(curve),
            dispersion=dispersion,
        )
    return agreements, predicted


def _throughout(target: Target, first: float, last: float) -> Target:
    """The target with rows at its own times and at many more, whose periods lie from `first` to `last`."""
    times, rows = np.unique(target.times, return_index=True)
    dense = np.union1d(np.linspace(first, last, _BAND_TIMES), times)
    lengths = np.interp(dense, times, np.array(target.period)[rows]) if target.period else dense[:0]
    starts, ends = periods_of(replace(target, times=tuple(dense), period=tuple(lengths)))
    within = ((first <= starts) & (ends <= last)) | np.isin(dense, times)
    return replace(target, times=tuple(dense[within]), period=tuple(lengths[within] if target.period else ()))


def _band(values: Array) -> Array:
    """(3, times). A target such as a ratio may have no value at some times between its rows."""
    band, defined = np.full((len(_SHARES), values.shape[1]), np.nan), np.isfinite(values).any(axis=0)
    band[:, defined] = np.nanquantile(np.where(np.isinf(values), np.nan, values)[:, defined], _SHARES, axis=0)
    return band


def _range(target: Target) -> tuple[Array, Array] | tuple[None, None]:
    if target.low:
        return np.array(target.low), np.array(target.high)
    if not target.sd:
        return None, None
    values, reach = np.array(target.values), Z95 * np.array(target.sd)
    if target.likelihood == "lognormal":
        return values / np.exp(reach), values * np.exp(reach)
    return values - reach, values + reach
