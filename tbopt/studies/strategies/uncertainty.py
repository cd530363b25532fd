"""Each strategy's optimal policy, costed in every draw: a probabilistic sensitivity analysis.

The policies are those for the problem's own values, and are not optimised again. In draw d, strategy i averts
the burden A_id at the extra cost C_id, both against the run without control in that same draw.

    ICER in a draw      (C_id - C_jd) / (A_id - A_jd), where j comes before i on the frontier
    IAR in a draw       A_id / R_id, with those who recover in that draw
    net benefit         w A_id - C_id, for a willingness w to pay for each unit averted
    acceptability       the share of the draws in which i has the highest net benefit

A ratio passes through infinity where its denominator changes sign, and one sign then stands both for a saving
and for a harm. Its quantiles would mean nothing, whereas the net benefit has no such fault.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tbopt.common.arrays import Array
from tbopt.errors import ProblemError, require_number
from tbopt.evaluation.appraisal import LIMIT_TOLERANCE
from tbopt.evaluation.draws import Draws
from tbopt.evaluation.impact import column, differences, interval_of
from tbopt.evaluation.trials import Trial, broken_share
from tbopt.problem import Problem
from tbopt.simulation.ode import step_tolerance
from tbopt.studies.strategies.result import Acceptability, Strategy, simplest_first
from tbopt.text.suggestions import listing

_WILLINGNESS_POINTS = 101
# By default the curve goes on to this many times the highest ICER, by when the last strategy has taken over.
_BEYOND_THE_HIGHEST = 2


class _Costed(NamedTuple):
    """`figures` are (draws, 2), the cost and the burden. `broken` is a share of the draws."""

    figures: Array
    broken: float = 0.0
    first_breakdown: str = ""
    recovered: Array | None = None


def checked_willingness(willingness: Any) -> tuple[float, float] | None:
    if willingness is None:
        return None
    try:
        low, high = willingness
    except (TypeError, ValueError):
        raise ProblemError(f"willingness takes a pair such as (0, 500), not {willingness!r}.") from None
    for end in (low, high):
        require_number("willingness", end, 0, math.inf)
    if not low < high < math.inf:
        raise ProblemError(
            f"willingness needs two finite ends with the lowest first, not {low:g} and {high:g}."
        )
    return float(low), float(high)


def over_draws(
    problem: Problem,
    rows: Sequence[Strategy],
    off: Sequence[tuple[str, ...]],
    baseline_horizon: float,
    compared: Sequence[str],
    entries: Sequence[list[str]],
    draws: Draws,
    tolerance: float,
    willingness: tuple[float, float] | None,
) -> tuple[list[Strategy], Acceptability | None, list[str]]:
    """The rows with their intervals, the acceptability, and warnings.

    `off` has what each row leaves out, and `compared` names the cost and the burden. `entries` has the
    outputs that add up to each of those, and then perhaps to the recovered.
    """
    always_off = [name for name, rule in {**problem.controls, **problem.decisions}.items() if rule.off]
    costed = {
        i: _costed(Trial(problem, policy, draws, (*always_off, *off[i]), tolerance), entries)
        for i in simplest_first(rows)
        if (policy := rows[i]._policy) is not None and rows[i].dominated is not None
    }
    # Where the run without control breaks a constraint it is no option, and yet is what the rest avert from.
    reference = costed.get(0, _Costed(np.full((len(draws), 2), np.nan)))
    if 0 not in costed and math.isfinite(baseline_horizon):
        duration = baseline_horizon - problem.start_time
        reference = _costed(Trial.of_baseline(problem, duration, draws, tolerance), entries)
    figures, appraised = {rows[i].controls: part.figures for i, part in costed.items()}, list(rows)
    for i, part in costed.items():
        appraised[i] = _with_intervals(rows[i], part, reference.figures, tolerance)
        if (cheaper := rows[i].versus) in figures and math.isfinite(rows[i].icer):
            appraised[i] = _with_icer_interval(appraised[i], part.figures, figures[cheaper], tolerance)
    span = willingness or (0.0, _highest_willingness(appraised))
    acceptability = _acceptability(rows, costed, compared, span, tolerance)
    return appraised, acceptability, [*draws.warnings, *_warnings(rows, costed, reference)]


def _costed(trial: Trial, entries: Sequence[list[str]]) -> _Costed:
    runs = trial.runs(max(LIMIT_TOLERANCE, trial.tolerance))
    cost, burden, *recovered = (np.sum([column(runs, key) for key in keys], axis=0) for keys in entries)
    figures = np.transpose([cost, burden])
    figures[~np.isfinite(figures).all(axis=1)] = np.nan
    failures = (f"{trial.draws.described(i)}: {run.message}" for i, run in enumerate(runs) if run.message)
    return _Costed(figures, broken_share(runs), next(failures, ""), *recovered)


def _extra_and_averted(figures: Array, versus: Array, tolerance: float) -> tuple[Array, Array]:
    (cost, burden), (other_cost, other_burden) = figures.T, versus.T
    return differences(cost, other_cost, tolerance), differences(other_burden, burden, tolerance)


def _with_intervals(row: Strategy, costed: _Costed, reference: Array, tolerance: float) -> Strategy:
    extra, averted = _extra_and_averted(costed.figures, reference, tolerance)
    known, recovered = np.isfinite(averted), costed.recovered
    if recovered is not None and math.isfinite(row.iar) and known.any() and (recovered[known] > 0).all():
        row = replace(row, iar_interval=interval_of(averted[known] / recovered[known]))
    return replace(
        row,
        averted_draws=averted,
        extra_cost_draws=extra,
        averted_interval=interval_of(averted[known]) if known.any() else None,
        extra_cost_interval=interval_of(extra[known]) if known.any() else None,
    )


def _with_icer_interval(row: Strategy, figures: Array, cheaper: Array, tolerance: float) -> Strategy:
    extra, averted = _extra_and_averted(figures, cheaper, tolerance)
    known = np.isfinite(averted)
    if no_better := int((averted <= 0).sum()):
        note = (
            "its denominator changes sign, as the strategy averts no more than the next cheaper one in "
            f"{no_better} of {known.sum()} draws"
        )
        return replace(row, icer_note=note)
    return replace(row, icer_interval=interval_of(extra[known] / averted[known])) if known.any() else row


def _highest_willingness(rows: Sequence[Strategy]) -> float:
    """A round end for the curve. With no ICER, any ratio of cost to burden gives the scale."""
    ratios = [row.icer for row in rows if row.icer > 0] or [
        abs(row.acer) for row in rows if abs(row.acer) > 0
    ]
    highest = _BEYOND_THE_HIGHEST * max(ratios, default=1 / _BEYOND_THE_HIGHEST)
    place = 10.0 ** math.floor(math.log10(highest))
    return float(f"{math.ceil(highest / place) * place:.1g}")


def _acceptability(
    rows: Sequence[Strategy],
    costed: Mapping[int, _Costed],
    compared: Sequence[str],
    span: tuple[float, float],
    tolerance: float,
) -> Acceptability | None:
    """Of strategies that are equal within their errors, the draw counts for that with the fewest controls."""
    figures = np.array([part.figures for part in costed.values()])
    if not costed or not (known := np.isfinite(figures).all(axis=(0, 2))).any():
        return None
    figures, options = figures[:, known], np.array(list(costed))
    of_solves = np.nan_to_num([[rows[i].errors[name] for name in compared] for i in costed])
    errors = of_solves[:, None] + step_tolerance(tolerance) * np.abs(figures)
    willingness, shares = np.linspace(*span, _WILLINGNESS_POINTS), []
    for price in willingness:
        # The net benefit is a constant less this, in each draw.
        losses, margins = figures @ [1.0, price], errors @ [1.0, price]
        best = (losses - margins <= (losses + margins).min(axis=0)).argmax(axis=0)
        shares.append(np.bincount(options[best], minlength=len(rows)) / len(best))
    return Acceptability(willingness, np.transpose(shares), int(known.sum()))


def _warnings(rows: Sequence[Strategy], costed: Mapping[int, _Costed], reference: _Costed) -> Iterator[str]:
    named = {"the run without control": reference} | {rows[i].name: x for i, x in costed.items() if i}
    lost = np.isnan([part.figures for part in named.values()]).any(axis=(0, 2))
    if lost.any():
        causes = (f" So {name} does in {x.first_breakdown}" for name, x in named.items() if x.first_breakdown)
        yield (
            f"In {lost.sum()} of {lost.size} draws a run breaks down, or has no finite cost or burden. "
            f"Comparisons with such a run leave its draw out, and may be biased.{next(causes, '')}"
        )
    if costed and 0 not in costed:
        yield (
            "The run without control is no option here, so the best buy is only the best of the strategies "
            "that keep the constraints, however little one is willing to pay."
        )
    if shares := [f"{rows[i].name} in {100 * x.broken:.3g}%" for i, x in costed.items() if x.broken]:
        yield (
            f"The policies are optimal for the file's values, and break a constraint in some of the draws: "
            f"{listing(shares)}. Those draws count like any other. `robust` keeps the constraints in all."
        )
