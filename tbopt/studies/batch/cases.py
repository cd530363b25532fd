"""The points of a study: the names that may vary, the row that a point yields, and the solver of points."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.status import Status
from tbopt.direct.sensitivity.sharpening import output_errors
from tbopt.errors import ProblemError
from tbopt.expressions.names import canonical
from tbopt.method import Settings
from tbopt.problem import Problem
from tbopt.problem.problem import cannot_set
from tbopt.results.plain import plain
from tbopt.search.sketches import sketch_of
from tbopt.solving import Solver
from tbopt.trajectory import Policy

MOST_CASES = 200_000
STATUSES = (Status.OPTIMAL, Status.INACCURATE, Status.INFEASIBLE, Status.FAILED)
# Enough for a figure, and few enough that thousands of rows can keep theirs.
_CURVE_TIMES = 201
# As a share of the horizon: how long before a switch its left side is taken.
_BEFORE_SWITCH = 1e-9


@dataclass(frozen=True, slots=True)
class Case:
    """The changes to the problem for row `index`. A `traced` row keeps its control curves.

    `posed` first makes another problem of the study's. It must pickle and hash, and its `repr` names it in
    saved rows. With `via`, the solve does not search, and starts from the optimum at those other values.
    With a `tolerance` of its own, it repeats a row of the study and starts afresh. A `rerun` row keeps
    its exact policy, to be run again.
    """

    index: int
    values: Mapping[str, float] = field(default_factory=dict)
    off: tuple[str, ...] = ()
    traced: bool = False
    posed: Callable[[Problem], Problem] | None = None
    via: Mapping[str, float] | None = None
    tolerance: float | None = None
    rerun: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class Row:
    """The optimum at one point. Where it has `failed`, the optimum's numbers are NaN and `message` says why.

    `curves` has each control's value at each of `time`, where the study kept them.
    """

    values: Mapping[str, float]
    status: Status
    objective: float
    outputs: Mapping[str, float]
    horizon: float = math.nan
    message: str = ""
    warnings: tuple[str, ...] = ()
    iterations: int = 0
    seconds: float = 0.0
    time: Array | None = field(default=None, repr=False)
    curves: Mapping[str, Array] = field(default_factory=dict, repr=False)
    # From which a scan tells where the best policy changes basin.
    _sketch: Array | None = field(default=None, repr=False)
    _timed_out: bool = field(default=False, repr=False)
    decisions: Mapping[str, float] = field(default_factory=dict)
    # Of a case that was `posed`, by constraint.
    _shadow_prices: Mapping[str, float] = field(default_factory=dict, repr=False)
    # Of a solve that was sharpened: the estimated error of each output, and the accuracy by the checks.
    _errors: Mapping[str, float] = field(default_factory=dict, repr=False)
    _accuracy: float = field(default=math.nan, repr=False)
    _policy: Policy | None = field(default=None, repr=False)

    @property
    def failed(self) -> bool:
        """Whether the row lacks what the study sought: a verified optimum, or R0 where nothing is solved."""
        return self.status not in (Status.OPTIMAL, Status.ANALYZED)

    def _fields(self) -> dict[str, Any]:
        """The arguments that make this row, for a subclass to add to."""
        return {part.name: getattr(self, part.name) for part in fields(Row)}

    def to_dict(self) -> dict[str, Any]:
        """The row as strict JSON data, without its curves."""
        names = "values status objective outputs decisions horizon message warnings iterations seconds"
        return {name: plain(getattr(self, name)) for name in names.split()}


Keep = Callable[[Case, Row], None]


def unsolved(problem: Problem, point: Case, message: str, status: Status = Status.FAILED, **more: Any) -> Row:
    """The row of a point that has no optimum."""
    outputs = dict.fromkeys(problem.equations.outputs, math.nan)
    decisions = dict.fromkeys(problem.decisions, math.nan)
    return Row(point.values, status, math.nan, outputs, message=message, decisions=decisions, **more)


class CaseSolver:
    """Solves points one after another, with the help of the optima before, on a model that is built once."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._solver: Solver | None = None
        self._posed: Callable[[Problem], Problem] | None = None

    def __call__(self, point: Case) -> Row:
        try:
            return self._solve(point)
        except ProblemError as error:
            return unsolved(self._problem, point, str(error))
        except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
            # Extreme values can break the numerics outright. That must neither end the study nor taint the
            # points that follow.
            self._solver = None
            return unsolved(self._problem, point, f"The solve broke down: {type(error).__name__}: {error}")

    def _solve(self, point: Case) -> Row:
        posed = point.posed(self._problem) if point.posed else self._problem
        problem = posed.with_values(point.values) if point.values else posed
        if point.posed != self._posed:
            self._solver, self._posed = None, point.posed
        if point.off:
            problem = problem.with_controls(off=point.off)
        # Built from a point and not from the study's problem, whose free horizon the points may fix.
        self._solver = self._solver or Solver(problem, self._settings)
        if point.via is not None:
            self._solver.solve(problem.with_values(point.via), extras=False)
            self._solver.settings = replace(self._settings, search="off")
        if point.tolerance:
            self._solver.found = None
            self._solver.settings = replace(self._settings, tolerance=point.tolerance)
        try:
            solution = self._solver.solve(problem, extras=False)
        finally:
            self._solver.settings = self._settings
        work: dict[str, Any] = {"iterations": solution.iterations, "seconds": solution.seconds}
        if solution.status != Status.OPTIMAL or solution._run is None:
            work["_timed_out"] = solution._timed_out
            return unsolved(problem, point, solution.message, solution.status, **work)
        time, curves = _curves(problem, solution._run.policy) if point.traced else (None, {})
        if point.posed:
            # Such rows are few, and their policies are the result.
            time, curves = solution.time, solution.controls
        shadow_prices = {
            name: report.shadow_price for name, report in solution.constraints.items() if point.posed
        }
        if self._settings.sharpen and self._solver.found:
            memory = self._solver.found.best.warm_start
            errors = output_errors(memory.last, memory.coarser)
            work |= {"_errors": errors, "_accuracy": memory.last.error}
        return Row(
            point.values,
            solution.status,
            solution.objective,
            solution.outputs,
            solution.horizon,
            warnings=tuple(text for text in solution.warnings if text not in problem.warnings),
            time=time,
            curves=curves,
            _sketch=sketch_of(solution._run.policy),
            decisions=solution.decisions,
            _shadow_prices=shadow_prices,
            _policy=solution._run.policy if point.rerun else None,
            **work,
        )


def _curves(problem: Problem, policy: Policy) -> tuple[Array, dict[str, Array]]:
    """The controls at even times, and on both sides of each switch."""
    time = np.linspace(0, policy.horizon, _CURVE_TIMES)
    switches = policy.jumps()
    time = np.union1d(time, [*(switches - _BEFORE_SWITCH * policy.horizon), *switches])
    return problem.start_time + time, dict(zip(problem.controls, policy(time).T, strict=False))


def varied(problem: Problem, vary: Any, example: str, also: Sequence[str] = ()) -> Iterator[tuple[str, Any]]:
    """Each name of `vary` as the problem spells it, with what was given for it. It may be one of `also`.

    A bare name stays one name, whose value all its entries take.
    """
    if not hasattr(vary, "items") or not len(vary):
        raise ProblemError(f"vary needs at least one name, as in {example}.")
    seen: set[str] = set()
    names = [*problem.parameters, *problem.states, *problem.decisions, "horizon", *also]
    for key, setting in vary.items():
        name = canonical(key)
        if not (entries := problem._matching(name, names)):
            raise ProblemError(f"{problem.origin}: vary: {cannot_set(problem, name)}")
        if twice := [entry for entry in entries if entry in seen]:
            raise ProblemError(f"vary: '{twice[0]}' is given twice. Give each name once.")
        seen.update(entries)
        yield name, setting


def finite(name: str, value: Any) -> float:
    """`value` as a float. It is refused for the varied `name` unless it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ProblemError(f"vary: the values of '{name}' must be finite numbers, not {value!r}.")
    return float(value)


def check_grid_size(counts: Sequence[int]) -> None:
    """Refuse a grid with these numbers of values if it has too many points."""
    if math.prod(counts) > MOST_CASES:
        raise ProblemError(
            f"vary: the grid has more than the limit of {MOST_CASES:,} points. Take fewer values, or study "
            "many names at once by global sensitivity."
        )
