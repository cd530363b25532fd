"""What a policy averts: the baseline's value of an output less its own, in the same draw.

Most of an output's uncertainty is common to both runs, and cancels in the pair. So the interval of the
differences is far narrower than the two outputs' own intervals would suggest.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbopt.common.arrays import Array
from tbopt.evaluation.draws import Draws
from tbopt.evaluation.trials import DrawRun, Trial
from tbopt.problem import Problem
from tbopt.simulation.ode import step_tolerance

_ENDS = (0.025, 0.975)


@dataclass(frozen=True)
class Averted:
    """The mean and the 2.5% and 97.5% points over the `draws` in which both runs have a value."""

    mean: float
    low: float
    high: float
    draws: int

    @classmethod
    def of(cls, differences: Array) -> "Averted":
        known = differences[np.isfinite(differences)]
        return cls(float(known.mean()) if len(known) else math.nan, *interval_of(known), len(known))


class Pair(NamedTuple):
    """The trials of a policy and of the baseline, in the same draws."""

    policy: Trial
    baseline: Trial

    @classmethod
    def of(cls, trial: Trial, problem: Problem) -> "Pair":
        """`problem` is the user's, in which no control has become a rule."""
        return cls(trial, Trial.of_baseline(problem, trial.policy.horizon, trial.draws, trial.tolerance))

    def averted(self, runs: Sequence[DrawRun]) -> tuple[dict[str, Averted], list[str]]:
        """What the policy averts of each output, given its `runs`, and warnings of the pairs left out."""
        names = self.baseline.problem.equations.outputs
        if not names:
            return {}, []
        without = runs if self.policy.resting == self.baseline.resting else self.baseline.runs()
        averted = {
            name: Averted.of(differences(column(without, name), column(runs, name), self.policy.tolerance))
            for name in names
        }
        return averted, list(_left_out(self.policy.draws, runs, without, averted))


def column(runs: Sequence[DrawRun], name: str) -> Array:
    return np.array([run.outputs[name] for run in runs])


def differences(first: Array, second: Array, tolerance: float) -> Array:
    """`first` less `second`: NaN where either is not finite, and 0 within the errors of their runs."""
    with np.errstate(invalid="ignore"):
        gaps = first - second
        noise = np.abs(gaps) <= step_tolerance(tolerance) * np.maximum(np.abs(first), np.abs(second))
    return np.where(np.isfinite(gaps), np.where(noise, 0.0, gaps), np.nan)


def interval_of(values: Array) -> tuple[float, float]:
    low, high = np.quantile(values, _ENDS).tolist() if len(values) else (math.nan, math.nan)
    return low, high


def _left_out(
    draws: Draws, runs: Sequence[DrawRun], without: Sequence[DrawRun], averted: dict[str, Averted]
) -> Iterator[str]:
    failed = [i for i, pair in enumerate(zip(runs, without, strict=True)) if any(x.message for x in pair)]
    if failed:
        first = next((i for i in failed if not runs[i].message), None)
        cause = (
            ""
            if first is None
            else f" The baseline does in {draws.described(first)}: {without[first].message}"
        )
        yield (
            f"What is averted leaves out both runs of {len(failed)} of {len(runs)} draws, in which the "
            f"policy or the baseline breaks down, and so may be biased.{cause}"
        )
    for name, figures in averted.items():
        if undefined := len(runs) - len(failed) - figures.draws:
            yield (
                f"outputs.{name} has no finite value under the policy or the baseline in {undefined} of "
                f"{len(runs)} draws, which what is averted leaves out."
            )
