"""Any formula over the draws, under a policy and without control: its band in time, and its value by period.

A result keeps no draw's run, since that would take too much room. So the draws are run again for these.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.options import Reading
from tbopt.evaluation.draws import draws_of
from tbopt.evaluation.impact import Averted, Pair, differences, interval_of
from tbopt.evaluation.plan import unbounded, with_rules
from tbopt.evaluation.trials import LEVELS, TIMES, Trial
from tbopt.expressions.tree import Expression, Node
from tbopt.problem import Problem
from tbopt.simulation.stretches import sampler_of
from tbopt.solution.periods import Measure, Tabulated, Tabulation
from tbopt.solution.traced import Period
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.nodes import merge

# Times, and the quantiles at those by level.
Band: TypeAlias = tuple[Array, Mapping[float, Array]]

# More jumps than this lie too close for a figure to show them upright.
_MOST_JUMPS = 200


@dataclass(frozen=True)
class PeriodOverDraws(Period):
    """Also the 2.5% and 97.5% points of each value, and the baseline's less the policy's, draw by draw."""

    intervals: Mapping[str, tuple[float, float]]
    baseline_intervals: Mapping[str, tuple[float, float]]
    averted: Mapping[str, Averted]


def with_intervals(
    result: Tabulated, tabulation: Tabulation, periods: Sequence[Period], pair: Pair
) -> Tabulated:
    """The result with these periods, which are at the problem's own values, and their intervals."""
    names, count = list(tabulation.values), len(pair.policy.draws)
    measure = Measure(list(tabulation.values.values()), tabulation.edges(pair.policy.policy.horizon))
    # (periods, values, draws), and NaN in a draw that breaks down.
    own, without = np.full((2, len(periods), len(names), count), np.nan)
    for trial, table in ((pair.policy, own), (pair.baseline, without)):
        for index, model, run in trial.curves(measure.watched) if names else ():
            table[:, :, index] = measure(model, run)

    def intervals(rows: Array) -> dict[str, tuple[float, float]]:
        return {name: interval_of(row[np.isfinite(row)]) for name, row in zip(names, rows, strict=True)}

    gaps = differences(without, own, pair.policy.tolerance)
    drawn = tuple(
        PeriodOverDraws(
            **vars(period),
            intervals=intervals(own[i]),
            baseline_intervals=intervals(without[i]),
            averted=dict(zip(names, map(Averted.of, gaps[i]), strict=True)),
        )
        for i, period in enumerate(periods)
    )
    return tabulation.added_to(result, drawn, *_left_out(names, gaps))


def bands_in(trial: Trial, formulas: Sequence[Expression]) -> dict[Node, Band]:
    """The band of each formula that differs between the draws. A time comes twice at a jump."""
    horizon, curves, times = trial.policy.horizon, list[Array](), np.zeros(0)
    for _, model, run in trial.curves(formulas):
        if not curves:
            jumps = np.union1d(run.policy.jumps(), model.break_times(horizon, run.policy.decisions))
            jumps = jumps if len(jumps) <= _MOST_JUMPS else jumps[:0]
            ends = np.concatenate([[0.0], jumps, [horizon]])
            after = merge(ends, np.linspace(0, horizon, TIMES), model.beside(horizon))
            sides = np.concatenate([after + model.beside(horizon), jumps - model.beside(horizon)])
            order = np.argsort(sides)
            times, sides = np.append(after, jumps)[order], sides[order]
        curves.append(sampler_of(model, run, formulas)(run.states.piece_of(sides), times[:, None])[:, 0])
    if not curves:
        return {}
    # Where a formula has no value in some draw, its band has a gap.
    with np.errstate(invalid="ignore"):
        levels = np.quantile(curves, LEVELS, axis=0)
        varies = (levels[-1] > levels[0]).any(axis=0)
    return {
        formula.tree: (trial.problem.start_time + times, dict(zip(LEVELS, levels[:, :, i], strict=True)))
        for i, formula in enumerate(formulas)
        if varies[i]
    }


def saved_pair(
    problem: Problem,
    policy: Policy,
    draws: Iterable[Mapping[str, float]],
    resting: tuple[str, ...],
    rules: Mapping[str, str],
) -> Pair:
    """The trials of a result that was read from a file. Its `policy` has a curve even for each rule."""
    import pandas as pd

    followed = with_rules(problem, rules)
    kept = [name not in rules for name in (*problem.controls, *problem.decisions)]
    curve = Piecewise(policy.edges, policy.curve.coefficients[:, :, kept])
    drawn = draws_of(followed, pd.DataFrame(map(dict, draws)), 0, Reading())
    return Pair.of(Trial(followed, unbounded(curve), drawn, resting), problem)


def _left_out(names: Sequence[str], gaps: Array) -> Iterator[str]:
    for name, count in zip(names, np.isnan(gaps).any(axis=0).sum(axis=1), strict=True):
        if count:
            yield (
                f"show: {name} lacks a finite value in some period of {count} of {gaps.shape[2]} draws, "
                "under the policy or the baseline. Its intervals leave those out, and may be biased."
            )
