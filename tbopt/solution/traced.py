"""What a solution and a simulation share: a time course, by name and as a table, and its periods."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.problem import Problem
from tbopt.results.result import Viewed
from tbopt.simulation.outputs import TimeCourse

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Period:
    """The mean of each of the `controls`, each of the `values` shown, and the total `spending` by control.

    The `baseline_` ones are those of the run without control. A number that does not exist is NaN.
    """

    start: float
    end: float
    controls: Mapping[str, float]
    values: Mapping[str, float]
    spending: Mapping[str, float]
    baseline_controls: Mapping[str, float]
    baseline_values: Mapping[str, float]
    baseline_spending: Mapping[str, float]


@interruptible
class Traced(Viewed):
    problem: Problem
    _course: TimeCourse

    @property
    def time(self) -> Array:
        """From the start to the horizon. Without noise, a time is repeated at each switch of a control."""
        return self._course.time.copy()

    @property
    def states(self) -> dict[str, Array]:
        return by_name(self.problem.states, self._course.states)

    @property
    def controls(self) -> dict[str, Array]:
        return by_name(self.problem.controls, self._course.controls)

    def to_frame(self) -> "pd.DataFrame":
        """The states and controls, indexed by time. A solution has the costate of S too, as "costate(S)"."""
        return self._frame(self._course)

    def _frame(self, course: TimeCourse) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self._columns(course), index=pd.Index(course.time, name="t"))

    def _columns(self, course: TimeCourse) -> dict[str, Array]:
        return by_name(self.problem.states, course.states) | by_name(self.problem.controls, course.controls)


def by_name(names: Iterable[str], columns: Array) -> dict[str, Array]:
    """The columns by name. Each is a copy, so that a caller cannot change a result."""
    return {name: columns[:, i].copy() for i, name in enumerate(names)}
