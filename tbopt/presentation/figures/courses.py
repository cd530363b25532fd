"""A run as a figure needs it, and the value of any formula along it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.expressions.tree import Expression
from tbopt.problem import Problem
from tbopt.problem.values import values_in_time
from tbopt.rewrites.posing import with_decisions_as_parameters
from tbopt.simulation.series import Series
from tbopt.solution.solution import by_name

# As a share of the run: how far to either side of a time a formula that may jump there is read.
_ASIDE = 1e-9


@dataclass(frozen=True, eq=False)
class Course:
    """`values` has the states and the controls at each of `time`, which comes twice where a control jumps.

    `name` is `safe` text for the legend, and `look` has keywords for `Axes.plot`. A course that is only
    a `backdrop`, such as the run without control, is left out where it would say nothing or hide the rest.
    """

    problem: Problem
    name: str
    time: Array
    values: Mapping[str, Array]
    decisions: Mapping[str, float] = field(default_factory=dict)
    look: Mapping[str, Any] = field(default_factory=dict)
    backdrop: bool = False
    names_policy: bool = False
    """Whether `name` is a verdict on the policy, which a control that is off has no part in."""

    def along(self, formula: Expression) -> tuple[Array, Array]:
        """Times and values. A jump in time is upright."""
        equations, time = self._decided.equations, self.time
        used = equations.reached([formula])
        values = {name: self.values[name] for name in used if name in self.values}
        constants = {**self._decided.parameters, "horizon": float(time[-1])}
        if used.isdisjoint(equations.timed):
            return time, values_in_time(equations, constants | values, formula, time)
        # Each time's first row for just before it, and its last for just after.
        before, after = (np.searchsorted(time, np.unique(time), side) for side in ("left", "right"))
        rows = np.column_stack([before, after - 1]).ravel()[1:-1]
        aside = _ASIDE * (time[-1] - time[0]) * np.resize([1.0, -1.0], len(rows))
        doubled = {name: own[rows] for name, own in values.items()}
        return time[rows], values_in_time(equations, constants | doubled, formula, time[rows] + aside)

    @cached_property
    def _decided(self) -> Problem:
        return with_decisions_as_parameters(self.problem, self.decisions)


def course_from(problem: Problem, name: str, series: Series, decisions: Mapping[str, float]) -> Course:
    values = by_name(problem.states, series.states) | by_name(problem.controls, series.controls)
    return Course(problem, name, series.time, values, decisions)
