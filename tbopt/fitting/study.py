"""`fit`: read the data, search, check the best point, and say how far to trust it."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.common.interrupts import interruptible
from tbopt.data.options import Origin, Reading
from tbopt.data.timeline import COUNTS, Clock, Timeline
from tbopt.errors import ProblemError, SolveError, require_choice, require_number
from tbopt.evaluation.constant_controls import constant_controls, with_decisions_fixed
from tbopt.expressions.names import FrozenMap
from tbopt.expressions.tree import functionals_in
from tbopt.fitting import diagnostics, inputs, least_squares, profiles, uncertainty
from tbopt.fitting.bands import Outlook
from tbopt.fitting.data import read_data
from tbopt.fitting.diagnostics import cut_short
from tbopt.fitting.dispersions import with_dispersions
from tbopt.fitting.draws import MOST_DRAWS, Sampler
from tbopt.fitting.history import decision_warnings, since_the_history
from tbopt.fitting.likelihoods import NORMAL
from tbopt.fitting.memory import predictor_of, require_no_history
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.observations import observed_columns
from tbopt.fitting.prediction import FAIR, FINE, observing_model
from tbopt.fitting.profiles import r0_quantity, r0_time
from tbopt.fitting.result import Fit, Observation
from tbopt.fitting.scales import with_far_scales
from tbopt.problem import Problem, require_problem
from tbopt.text.suggestions import listing

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("least-squares", "evolution")
# More estimates make more basins. The defaults grow with them, within limits that bound the time.
_STARTS_PER_ESTIMATE, _FEWEST_STARTS, _MOST_STARTS, _GENERATIONS = 3, 8, 30, 100
_CURVE_POINTS = 400


@interruptible
def fit(
    problem: Problem,
    data: "str | os.PathLike[str] | pd.DataFrame",
    *,
    time: str | Sequence[str] | None = None,
    observe: Mapping[str, str],
    estimate: Mapping[str, tuple[float, float] | None] | Iterable[str],
    where: Mapping[str, Any] | None = None,
    likelihood: str | Mapping[str, str] | None = None,
    draws: int | None = None,
    profile: str = "auto",
    method: str = "least-squares",
    starts: int | None = None,
    generations: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    weights: Mapping[str, float] | None = None,
    controls: Mapping[str, float] | None = None,
    origin: Origin = None,
    time_unit: str | None = None,
    counts: str | None = None,
    period: float | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Fit:
    """Estimate parameters and initial values so that the model follows the data.

    `data` is a CSV, TSV or XLSX file, the name of an example, or a DataFrame, and `time` is its column of
    times, or several to join, as "year,week". Without it the times are the headings, and a row's label names
    it as a column. `where` keeps the rows with these values in these columns.
    `observe` maps expressions to columns; `integral(...)` in one is a count over each row's period.
    `estimate` maps parameters, states and decisions to their bounds. A bare name estimates each of its
    entries.

    `likelihood` is "normal" (the default), "poisson", "negative-binomial" or "lognormal", or maps expressions
    or columns to these. An interval comes from the profile likelihood where the linearised one misleads, or
    by `profile` for "all" or, with "off", for none. `draws` asks for that many seeded draws of the estimates.

    Least squares runs from several `starts`: by default 3 for each estimate, from 8 to 30. The `method`
    "evolution" adds the outcome of differential evolution, after at most 100 `generations`, to them.
    `weights` multiply an expression's squared residuals. Controls stay at their baselines or at `controls`.
    After `time_limit` seconds, if given, the fit returns what it has, and a warning says what was cut short.

    `origin` is the time in the data at which the run starts: by default the problem's `start_time` if it
    has one, and else the earliest. `time_unit` replaces the problem's.
    A count covers the period "starting" at its row, or by `counts` the one "ending" there, or is
    "cumulative" from t = 0; `period` is its length, by default the spacing of the rows.
    `dates`, `decimal`, `sheet` and `encoding` settle what a file leaves in doubt.
    """
    began = perf_counter()
    require_problem(problem)
    if time_limit is not None:
        require_number("time_limit", time_limit, 1e-9, math.inf)
    deadline = Deadline(float(time_limit or math.inf))
    if time_unit is not None:
        problem = replace(problem, time_unit=str(time_unit))
    unknowns, observed = inputs.checked_unknowns(problem, estimate), inputs.checked_observed(problem, observe)
    require_no_history(problem, unknowns.names)
    starts, generations = _checked_search(method, starts, generations, unknowns)
    require_number("seed", seed, 0, math.inf, whole=True)
    control_warnings = constant_controls(problem, controls)[1]
    # The other controls follow their baselines, which may depend on what is estimated.
    original, (problem, levels) = problem, with_decisions_fixed(problem, controls)
    chosen = inputs.checked_likelihoods(likelihood, observe)
    if weights and any(kind is not NORMAL for kind in chosen.values()):
        message = "weights are for the normal likelihood. The others weigh each column by its scatter."
        raise ProblemError(message)
    weights = inputs.checked_weights(weights, observed)
    require_choice("profile", profile, profiles.MODES)
    if draws is not None:
        require_number("draws", draws, 1, MOST_DRAWS, whole=True)
    counted = [bool(functionals_in(expression.tree)) for expression in observed.values()]
    reading = Reading.checked(sheet, where, encoding=encoding, decimal=decimal, dates=dates)
    counting = _checked_counts(counts, period, any(counted))
    # The model that is compared with the data begins with the history.
    whole, free = since_the_history(problem, levels, unknowns.names)
    clock = Clock(
        problem.time_unit, origin, counting, period, problem.start_time, problem.start_time - whole.start_time
    )
    headings = [str(heading) for heading in observe.values()]
    times = [*map(str, time)] if isinstance(time, list | tuple) else None if time is None else str(time)
    table = read_data(data, times, headings, clock, reading)

    dated = origin is not None or bool((problem.start_time or clock.history) and table.timeline.time[0] > 0)
    predictor = predictor_of(observing_model(whole, observed, free), unknowns, free, table.timeline)
    # Trial points overflow as a matter of course, and are then passed over.
    with np.errstate(all="ignore"):
        # A state such as C may be the running total, but beside an integral it is a level.
        running = [counts == "cumulative" and (integral or not any(counted)) for integral in counted]
        columns, notes = observed_columns(
            predictor, free, table, chosen, weights, counted, running, dated=dated
        )
        # The starts leave time for polishing the best of them.
        misfit = Misfit(predictor, columns, deadline.leaving(math.inf))
        unknowns = predictor.unknowns = with_far_scales(misfit)
        minima = least_squares.explore(misfit, starts, generations, seed)
        if not minima:
            late = f"{deadline.message} Raise --time-limit."
            raise SolveError(late if deadline.ran_out else diagnostics.why_no_fit(predictor))
        misfit.deadline = deadline
        minima = with_dispersions(misfit, minima)
        best = diagnostics.onto_bounds(problem, misfit, least_squares.polish(misfit, minima[0]))
        estimates = best.estimates
        residuals = diagnostics.checked_residuals(misfit, estimates)
        spread = uncertainty.uncertainty_of(misfit, estimates, residuals)
        search_warnings = list(diagnostics.search_warnings(misfit, best))
        dispersions, log_likelihood = misfit.likeliest(estimates)
        sparse_warnings = diagnostics.sparse_warnings(misfit, estimates)
        observations = _observations(misfit, estimates)

        r0, r0_warnings = r0_quantity(problem, unknowns, levels, estimates)
        quantities = [*profiles.estimate_quantities(unknowns), *([r0] if r0 else [])]
        intervals = [profiles.interval_of(quantity, misfit, spread, profile) for quantity in quantities]
        of_estimates = intervals[: len(estimates)]
        ends = np.array([interval.ends for interval in of_estimates])
        rivals = diagnostics.rival_warnings(misfit, estimates, minima, ends)
        curved = bool(np.isinf(spread.errors).any()) or any(interval.profile for interval in of_estimates)
        drawn, draw_warnings = _draws(misfit, spread, int(draws or 0), seed, curved=curved)
    fitted, fitted_warnings = _with_estimates(original, unknowns.named(estimates))
    warnings = [*table.warnings, *notes, *control_warnings, *search_warnings, *sparse_warnings]
    for column, sparse in zip(columns, misfit.sparse, strict=True):
        share, values = spread.freedom / len(misfit.column_of), observations[column.name].fitted
        explicit = column.name in chosen
        warnings += diagnostics.scatter_warnings(column, values, share, chosen=explicit, sparse=sparse)
    by_name = list(zip((quantity.name for quantity in quantities), intervals, strict=True))
    if untried := [name for name, interval in by_name if interval.cut_short]:
        outcome = f"the intervals of {listing(untried)} are only linearised"
        warnings.append(cut_short(deadline.limit, "profiles", outcome))
    warnings += [
        *decision_warnings(problem, whole),
        *spread.warnings,
        *(warning for interval in intervals for warning in interval.warnings),
        *rivals,
        *uncertainty.bound_warnings(unknowns, estimates),
        *r0_warnings,
        *draw_warnings,
        *fitted_warnings,
    ]

    def ranges(lows: Array, highs: Array) -> dict[str, tuple[float, float]]:
        return dict(zip(unknowns.names, zip(lows.tolist(), highs.tolist(), strict=True), strict=True))

    named = unknowns.named
    agreeing = 0 if spread.plateau else sum(least_squares.ties(minimum, best) for minimum in minima)
    return Fit(
        problem=fitted,
        method=method,
        converged=best.converged,
        parameters=named(estimates),
        intervals=ranges(*ends.T),
        profiles={name: interval.profile for name, interval in by_name if interval.profile},
        likelihood={column.name: column.likelihood.name for column in columns},
        log_likelihood=log_likelihood,
        aic=2 * (len(estimates) + sum(column.likelihood.dispersed for column in columns) - log_likelihood),
        dispersion={
            column.name: dispersion if column.likelihood.dispersed else None
            for column, dispersion in zip(columns, dispersions, strict=True)
        },
        r0=r0.value(estimates) if r0 else None,
        r0_interval=intervals[-1].ends if r0 else None,
        r0_time=r0_time(problem) if r0 else None,
        standard_errors=named(spread.errors),
        correlations=dict(zip(unknowns.names, map(named, spread.correlations), strict=True)),
        bounds=ranges(unknowns.lower, unknowns.upper),
        initial_parameters=named(unknowns.initial),
        indistinguishable=spread.confounded,
        observations=observations,
        degrees_of_freedom=spread.freedom,
        time_column=table.time_column,
        origin=table.timeline.origin,
        controls={
            name: levels.get(name, control.baseline)
            for name, control in fitted.controls.items()
            if name in levels or name not in fitted.equations.baseline_curves
        },
        starts=len(minima),
        starts_at_best=max(1, agreeing),
        seed=int(seed),
        evaluations=misfit.evaluations,
        seconds=perf_counter() - began,
        warnings=tuple(warnings),
        _outlook=Outlook(
            problem=whole,
            observed=observed,
            unknowns=unknowns,
            controls=free,
            timeline=table.timeline,
            columns=columns,
            held_dispersions=misfit.dispersions,
            dispersions=dispersions,
            uncertainty=spread,
            curved=curved,
            draws=drawn,
            seed=int(seed),
            horizon=fitted.horizon_bounds[1] - whole.start_time,
            seconds=max(deadline.remaining, 0.0),
        ),
    )


def _draws(
    misfit: Misfit, spread: uncertainty.Uncertainty, count: int, seed: int, *, curved: bool
) -> tuple[Array | None, list[str]]:
    """`count` draws of the estimates, or None, and warnings."""
    if not count:
        return None, []
    if not spread.has_variance:
        return None, ["There are no draws, since no value is left over to show how the data scatter."]
    sampler, warnings = Sampler(misfit, spread, np.random.default_rng(seed), curved=curved), []
    drawn = list(sampler.draws(count))
    if len(drawn) < count:
        warnings.append(cut_short(misfit.deadline.limit, "draws", f"there are {len(drawn)} of {count}"))
    if sampler.poor:
        warnings.append(
            f"{sampler.poor} of the {len(drawn)} draws do not fit the data, even after being fitted again, "
            "so the draws overstate the uncertainty. Estimate fewer, or narrow the bounds."
        )
    if np.isinf(spread.errors).any():
        warnings.append("Where an estimate is not identifiable, its draws reflect its bounds, not the data.")
    return np.array(drawn) if drawn else None, warnings


def _with_estimates(problem: Problem, estimates: Mapping[str, float]) -> tuple[Problem, list[str]]:
    """The fitted problem, and warnings. It drops distributions that would put old values back in a draw."""
    fitted = problem.with_values(estimates)
    equations, changed = fitted.equations, set(estimates)
    for name, formula in (*equations.parameters.items(), *equations.initial.items()):
        if not changed.isdisjoint(formula.names):
            changed.add(name)
    if not (outdated := [name for name in equations.uncertainty if name in changed]):
        return fitted, []
    current = {name: prior for name, prior in equations.uncertainty.items() if name not in changed}
    return replace(fitted, equations=replace(equations, uncertainty=FrozenMap(current))), [
        f"The fitted problem has no [uncertainty] for {listing(outdated)}, since that was from before the "
        "fit. To plan with the fit's own, save its --draws, and give that file to --draws of robust."
    ]


def _checked_search(
    method: str, starts: int | None, generations: int | None, unknowns: inputs.Unknowns
) -> tuple[int, int]:
    """The number of starts, and of generations, which is 0 without evolution."""
    require_choice("method", method, METHODS)
    if starts is None:
        starts = min(max(_FEWEST_STARTS, _STARTS_PER_ESTIMATE * len(unknowns.names)), _MOST_STARTS)
    require_number("starts", starts, 1, 1_000, whole=True)
    if method != "evolution":
        if generations is not None:
            message = "generations is an option of the evolution method. Choose that, or leave it out."
            raise ProblemError(message)
        return starts, 0
    for name, width in zip(unknowns.names, unknowns.widths, strict=True):
        if math.isinf(width):
            raise ProblemError(f"estimate: evolution searches between finite bounds. Give '{name}' two.")
    generations = _GENERATIONS if generations is None else generations
    require_number("generations", generations, 1, 1e5, whole=True)
    return starts, generations


def _checked_counts(counts: str | None, period: float | None, any_counted: bool) -> str | None:
    """How the counts are laid out in time, "" if that is not stated, or None if there are none."""
    if not any_counted and counts != "cumulative":
        if counts is not None or period is not None:
            raise ProblemError("counts and period are for counts. Observe integral(...), or leave them out.")
        return None
    if counts is not None:
        require_choice("counts", counts, COUNTS)
    if period is not None:
        require_number("period", period, 1e-12, 1e12)
        if counts == "cumulative":
            raise ProblemError("Cumulative counts run from t = 0, and have no period. Leave it out.")
    return counts or ""


def _observations(misfit: Misfit, estimates: Array) -> dict[str, Observation]:
    """Each column beside the fitted model, and beside the model at the problem's own values."""
    predictor = misfit.predictor
    line, unknowns = predictor.timeline, predictor.unknowns
    fitted, initial = (predictor.values(values, FINE) for values in (estimates, unknowns.initial))
    dense = np.union1d(np.linspace(0, line.time[-1], _CURVE_POINTS), line.time)
    smooth = predictor_of(
        predictor.model, unknowns, predictor.controls, Timeline(dense, dense, dense, line.origin)
    )
    curves = smooth.values(estimates, FAIR)
    observations, start = {}, predictor.model.problem.start_time
    for column, weight in zip(misfit.columns, misfit.weights, strict=True):
        time, periods, values = start + line.time[column.rows], column.periods(line), column.predicted(fitted)
        observations[column.name] = Observation(
            column=column.heading,
            weight=weight,
            time=time,
            periods=None if periods is None else start + periods,
            increments=column.by_increments,
            observed=column.values,
            fitted=values,
            initial=column.predicted(initial),
            curve=np.column_stack(
                [start + dense, curves[:, column.place]] if periods is None else [time, values]
            ),
        )
    return observations
