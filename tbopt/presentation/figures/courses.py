"""A run as a figure needs it, and the value of any formula along it."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from tbopt.common.arrays import Array
from tbopt.errors import ProblemError
from tbopt.evaluation.intervals import Band
from tbopt.expressions.tree import Expression, Node
from tbopt.model import model_of
from tbopt.model.history import start_of
from tbopt.problem import Problem
from tbopt.problem.history import from_the_past
from tbopt.problem.values import values_in_time
from tbopt.rewrites.posing import with_decisions_as_parameters
from tbopt.simulation.ode import integrate
from tbopt.simulation.outputs import TimeCourse, time_course_of
from tbopt.solution import Solution
from tbopt.solution.saved import replayed
from tbopt.solution.traced import Period, by_name
from tbopt.studies.batch import Row
from tbopt.trajectory import Policy

Item = TypeVar("Item")

# As a share of the run: how far to either side of a time a formula that may be discontinuous there is read.
_BESIDE_A_BREAK = 1e-9
# The most runs of one study in an overlay.
MOST_RUNS = 8
# A study keeps a policy at a few hundred times. A run under those that misses by more is not to be trusted.
_REPLAY_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class Course:
    """A time course: the states' and controls' `values` at each of `time`, which comes twice at a switch.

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
    # Whether `name` is a verdict on the policy, which a control that is off has no part in.
    names_policy: bool = False
    # What an overlay adds to any name that it gives the course, such as that it is not verified.
    caveat: str = ""
    # The ends of the periods that the result has, if it has any.
    periods: Sequence[float] = ()
    # For a run that was also made in many draws: gives the bands of some formulas, or of those that have one.
    bands: Callable[[Sequence[Expression]], Mapping[Node, Band]] | None = None
    # For a run that has costates, which are then among its `values`.
    solution: Solution | None = None

    def along(self, formula: Expression) -> tuple[Array, Array]:
        """The times and the values of a formula along the run. A discontinuity in time is upright."""
        equations, time = self._decided.equations, self.time
        used = equations.reached([formula])
        values = {name: self.values[name] for name in used if name in self.values}
        constants = {**self._decided.parameters, "horizon": float(time[-1])}
        if used.isdisjoint(equations.timed):
            return time, values_in_time(equations, constants | values, formula, time)
        # Each time's first row for just before it, and its last for just after.
        before, after = (np.searchsorted(time, np.unique(time), side) for side in ("left", "right"))
        rows = np.column_stack([before, after - 1]).ravel()[1:-1]
        aside = _BESIDE_A_BREAK * (time[-1] - time[0]) * np.resize([1.0, -1.0], len(rows))
        doubled = {name: curve[rows] for name, curve in values.items()}
        return time[rows], values_in_time(equations, constants | doubled, formula, time[rows] + aside)

    @cached_property
    def _decided(self) -> Problem:
        return with_decisions_as_parameters(self.problem, self.decisions)


def course_from(problem: Problem, name: str, time_course: TimeCourse, **fields: Any) -> Course:
    values = by_name(problem.states, time_course.states) | by_name(problem.controls, time_course.controls)
    return Course(problem, name, time_course.time, values, **fields)


def ends_of(periods: Sequence[Period]) -> list[float]:
    return [*(period.start for period in periods[:1]), *(period.end for period in periods)]


def histories_of(courses: Sequence[Course]) -> Iterator[Course]:
    """The years before the plan, once for each start that the courses have."""
    problems = [course.problem for course in courses]
    problems = [x for x in problems if (x.equations.history or x).start_time < x.start_time]
    if not problems:
        raise ProblemError("plot: there are no years before the plan to draw. Give [history] a start_time.")
    for problem in {tuple(start_of(problem).values()): problem for problem in problems}.values():
        model = model_of(past := from_the_past(problem))
        end, idle = model.durations[1], np.zeros(0)
        edges = np.linspace(0, problem.start_time - past.start_time, 2)
        run = time_course_of(model, integrate(model, Policy.constant(idle, end), edges=np.append(edges, end)))
        kept = np.searchsorted(run.time, problem.start_time - problem._time_rounding) + 1
        time, constants = run.time[:kept], {**past.parameters, "horizon": past.horizon_bounds[1]}
        values = by_name(past.states, run.states[:kept])
        for name in problem.controls:
            values[name] = values_in_time(past.equations, constants, past.equations.definitions[name], time)
        decisions = {name: past.parameters[name] for name in problem.decisions}
        yield Course(problem, "History", time, values, decisions, {"color": "black", "linewidth": 1.0})


def runs_of_rows(
    problem: Problem, named: Mapping[str, Row], total: int, *, varied: bool = False, checked: bool = True
) -> Iterator[Course]:
    """The runs of some of a study's `total` rows. A study keeps only policies, so each is simulated.

    A `varied` row has values of its own. A `checked` one is called approximate if it misses its objective.
    """
    traced = {name: row for name, row in named.items() if row.time is not None}
    if not traced:
        raise ProblemError("plot: this study has no policy to draw. A saved one keeps them in rows.jsonl.")
    if len(traced) < total:
        warnings.warn(f"The figure has {len(traced)} of the study's {total} runs.", stacklevel=2)
    for name, row in traced.items():
        posed = problem.with_values(row.values) if varied else problem
        run, model = replayed(posed, np.asarray(row.time), row.curves, row.decisions), model_of(posed)
        miss = abs(model.sign * run.objective - row.objective)
        caveat = " (approximate)" if checked and miss > _REPLAY_ERROR * abs(row.objective) else ""
        yield course_from(posed, name, time_course_of(model, run), decisions=row.decisions, caveat=caveat)


def evenly_chosen(items: Sequence[Item], most: int) -> list[Item]:
    """At `most` so many items, evenly spaced from the first to the last."""
    return [items[round(at)] for at in np.linspace(0, len(items) - 1, min(len(items), most))]
