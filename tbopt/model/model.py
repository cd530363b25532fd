"""The optimal control problem that every method solves, as CasADi expressions.

    minimise    integral from 0 to T of running(t, x, u)  +  terminal(T, x(T), q, peaks)
    subject to  dx/dt = dynamics(t, x, u),  x(0) = start(u)
                lower <= u(t) <= upper, and a held control is constant over each of its periods
                path excess(t, x, u) <= 0 at all times
                end excess(T, x(T), q) <= 0,  where q = integral from 0 to T of integrands(t, x, u)

Each formula may also use the parameters p, the modes of `breaks`, and the horizon T, which is fixed or free
between bounds. Here time counts from the user's `start_time`, so T is the length of the run. The decisions
are controls that never change, and are the only ones in `terminal`, `end` and `start`. In `terminal` and
`end`, T stands wherever the user wrote `t`. No method takes `peaks`, the largest values of `peaked`: see
`rewrites.epigraph`. With delays or a fractional order, `memory` says what takes the place of dx/dt.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, TypeVarTuple, cast

import casadi
import numpy as np
from numpy.typing import ArrayLike

from tbopt.common.arrays import Array, Mask, midpoints
from tbopt.expressions.printing import text
from tbopt.expressions.tree import Call, Expression, Node
from tbopt.model.algebra import Term, column
from tbopt.model.breaks import Breaks, apart, snapped
from tbopt.model.calls import Batch
from tbopt.model.constraints import Constraints, each_depends_on
from tbopt.model.controls import Controls
from tbopt.model.forcing import forcing_edges
from tbopt.model.instants import Instants
from tbopt.model.memory import Memory, sources_of
from tbopt.model.numbers import fingerprint, numbers_of
from tbopt.model.point import Point
from tbopt.problem import Problem
from tbopt.problem.windows import window_of

Built = TypeVar("Built")
Options = TypeVarTuple("Options")

# Two breaks are one if they are within this share of the horizon.
_SAME_BREAK = 1e-9


@dataclass(frozen=True, eq=False)
class Outputs:
    """What is reported of a run. `formulas` are in the final point, in `integrals` and in `peaks`.

    Those symbols stand for the integrals of `integrands`, and for the largest values of `peaked`.
    """

    names: tuple[str, ...]
    formulas: Any
    integrals: Any
    integrands: Any
    peaks: Any
    peaked: Any


@dataclass(frozen=True, eq=False)
class Model:
    """A problem's formulas in the symbols of `point`, with its numbers beside them. `model_of` builds one."""

    problem: Problem
    parameters: Array
    # As in the parameters, a value that follows a decision is 0 here, and its formula is added to that.
    written_initial: Array
    controls: Controls
    memory: Memory

    point: Point
    # -1 where the user maximises. `running` and `terminal` include it, so a model always minimises.
    sign: float
    dynamics: Any
    running: Any
    terminal: Any
    path: Constraints
    end: Constraints
    q: Any
    integrands: Any
    # The call that each q stands for, and those among all integrals that are read off a run instead.
    integrated: tuple[Call, ...]
    instants: Instants
    peaks: Any
    peaked: Any
    # Where `terminal` is the mean of the worst of several objectives: those, in the same symbols.
    draw_objectives: Any
    # The states whose initial values follow decisions, and the formulas for those.
    decided_states: Mask
    decided_starts: Any
    breaks: Breaks
    outputs: Outputs
    # Whether a pointwise formula mentions time, and whether the optimiser can move a kink of one.
    forced: bool
    kinked: bool
    # Translates any further formula of the problem.
    translate: Callable[[Node], Term]

    _cache: dict[Hashable, Any] = field(default_factory=dict)
    _times: dict[Hashable, Array] = field(default_factory=dict, init=False)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The problem's own states, and then the delay lines."""
        return (*self.problem.states, *map(text, self.memory.lines))

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.problem.parameters)

    @cached_property
    def given_initial(self) -> Array:
        """The initial state as it is written, or as the problem's history leaves it."""
        if self.problem.equations.history is None:
            return self.written_initial
        from tbopt.model.history import start_of

        start = start_of(self.problem)
        return np.array(
            [start.get(*pair) for pair in zip(self.state_names, self.written_initial, strict=True)]
        )

    @property
    def warnings(self) -> list[str]:
        """Those of the problem, and of its history."""
        from tbopt.model.history import history_warnings

        problem = self.problem
        return [*problem.warnings, *(history_warnings(problem) if problem.equations.history else ())]

    @cached_property
    def initial(self) -> Array:
        """The initial state, under typical decisions if it follows any. `start` has the true one."""
        return self.start(self.controls.typical)

    @property
    def durations(self) -> tuple[float, float]:
        """The shortest and the longest T."""
        shortest, longest = (end - self.problem.start_time for end in self.problem.horizon_bounds)
        return shortest, longest

    @property
    def duration(self) -> float | None:
        """T, or None where it is free."""
        return None if self.problem.horizon is None else self.durations[1]

    @property
    def declared(self) -> int:
        """How many of the controls are the problem's own controls and decisions."""
        return len(self.problem.controls) + len(self.problem.decisions)

    @property
    def auxiliary(self) -> Mask:
        """The controls after the `declared` ones. Constraints tie each to a formula that it stands for."""
        return np.arange(self.nu) >= self.declared

    @property
    def has_terminal(self) -> bool:
        return not self.terminal.is_zero()

    @property
    def nx(self) -> int:
        return len(self.written_initial)

    @property
    def nu(self) -> int:
        return len(self.controls.names)

    @property
    def nq(self) -> int:
        return int(self.q.numel())

    @property
    def constrained(self) -> bool:
        return bool(len(self.path) or len(self.end))

    @property
    def all_integrands(self) -> Any:
        return casadi.vcat([self.running, self.integrands, self.outputs.integrands])

    @property
    def costs(self) -> Batch:
        """The running cost, and the integrands of q."""
        return self.batch("costs", lambda: [self.running, self.integrands])

    @property
    def windows(self) -> Batch:
        """For each q, 1 within its window and 0 outside it, from the modes and the time."""
        windows = (self.translate(window_of(q)) for q in self.integrated)
        return self.cached(
            "windows", lambda: Batch("windows", [self.point.m, self.point.t], [column(windows)])
        )

    @property
    def terminal_cost(self) -> Batch:
        """A function of the point `at_end`, of q and of the peaks."""
        return self.batch("terminal", lambda: [self.terminal], self.q, self.peaks)

    @property
    def rates(self) -> Batch:
        """The dynamics and `all_integrands`."""
        return self.batch("rates", lambda: [self.dynamics, self.all_integrands])

    @property
    def sources(self) -> Any:
        """What each delay line repeats, taken from its rate so that it follows a rewrite of the formulas."""
        return self.cached("sources", lambda: sources_of(self))

    @property
    def source_values(self) -> Batch:
        """The `sources` as a function of `point`."""
        return self.batch("sources_at", lambda: [self.sources])

    @property
    def operations(self) -> int:
        """The number of operations in one evaluation of the `rates`."""
        return int(self.rates.function.n_instructions())

    @property
    def effects(self) -> Batch:
        """The Jacobian of the dynamics by the controls."""
        return self.batch("effects", lambda: [casadi.jacobian(self.dynamics, self.point.u)])

    def at(
        self,
        times: ArrayLike,
        states: ArrayLike,
        controls: ArrayLike,
        horizon: ArrayLike,
        within: ArrayLike | None = None,
    ) -> Point:
        """Put numbers for the symbols of `point`, with the modes that hold at the times `within`.

        By default those are just before `times`, so that a point at a break has the limit from the left.
        """
        point = Point(times, states, controls, self.parameters, horizon, ())
        if not self.breaks:
            return point
        if within is None:
            beside = self.beside(np.asarray(horizon))
            within = np.maximum(np.ravel(times) - beside, beside)
        return point._replace(m=self.breaks.modes(point._replace(t=within)))

    def same_break(self, horizon: Any) -> Any:
        """Give the distance within which two breaks are one."""
        return _SAME_BREAK * horizon + self.problem._time_rounding

    def beside(self, horizon: Any) -> Any:
        """Give a distance from a break at which a point is surely on its side of it."""
        return 3 * self.same_break(horizon)

    def at_end(self, states: ArrayLike, controls: ArrayLike, horizon: ArrayLike) -> Point:
        """Put numbers for the symbols of `point` at the final time."""
        return self.at(horizon, states, controls, horizon, within=horizon)

    def modes_between(self, edges: Array, controls: Array) -> Array:
        """Evaluate the modes (pieces, modes) between edges from 0 to the horizon that include the breaks."""
        middles = midpoints(edges)
        modes = self.at(middles, (), controls, edges[-1], middles).m
        return np.reshape(modes, (len(middles), self.point.m.numel()))

    def start(self, controls: Array) -> Array:
        """Work out the initial state under the decisions among `controls`."""
        if not self.decided_states.any():
            return self.given_initial
        point = self.at(0.0, self.given_initial, controls, self.durations[1])
        initial = self.given_initial.copy()
        initial[self.decided_states] += self.batch("starts", lambda: [self.decided_starts])(*point)[0][0]
        return initial

    def constants(self, horizon: float) -> Array:
        """Put the numbers for `point.constants` in one vector."""
        return np.append(self.parameters, horizon)

    def expressions(self, expressions: Iterable[Expression]) -> Any:
        """Translate any of the problem's pointwise expressions into a column in the symbols of `point`."""
        return column(self.translate(expression.tree) for expression in expressions)

    def differing(self, formulas: Any, parameters: Array) -> Mask:
        """Mark the formulas that may differ between runs of one policy, one for each row of `parameters`."""
        varied = self.point.p[np.flatnonzero(np.ptp(parameters, axis=0)).tolist(), :]
        return each_depends_on(formulas, casadi.vcat([self.point.x, varied]))

    def break_times(self, horizon: float, controls: Array | None = None) -> Array:
        """Find the breaks inside a run. Without `controls`, those that follow decisions are left out.

        One that lies on the edge of a hold period but for rounding is put exactly there.
        """

        def find() -> Array:
            point = self.at(0.0, (), self.controls.rest if controls is None else controls, horizon)
            times, jumps = self.breaks.roots(point, horizon)
            follows, gap = np.append(self.breaks.moving, False)[jumps], self.same_break(horizon)
            periods, edges = self.controls.period_edges(horizon), np.array([0.0, horizon])
            # The methods repeat the run's own breaks after each delay, so only those of the past are added.
            arrivals = ((lag, model.break_times(horizon)) for lag, model in self.memory.lagged.items())
            late = [roots[roots < lag - gap] for lag, roots in arrivals]
            for roots in (times[~follows], *late, times[follows & (controls is not None)]):
                roots = snapped(roots, periods, gap)
                edges = np.union1d(edges, roots[apart(edges, roots, gap)])
            return edges[1:-1]

        if not (self.breaks or self.memory.lagged):
            return np.zeros(0)
        return self._remembered("breaks", horizon, controls, find)

    def aligned(self, edges: Array, controls: Array | None = None) -> Array:
        """Move each of `edges` that only rounding parts from a break or a period's end onto it.

        The sliver between the two would pair a control with the wrong side of a step.
        """
        horizon = float(edges[-1])
        marks = np.union1d(self.controls.period_edges(horizon), self.break_times(horizon, controls))
        moved = snapped(edges, marks, self.problem._time_rounding)
        return moved if (np.diff(moved) > 0).all() else edges

    def forcing_edges(self, horizon: float, controls: Array | None = None) -> Array:
        """Find the times from 0 to the horizon that a grid needs to see all that the model does with `t`."""

        def find() -> Array:
            edges = np.concatenate([[0.0], self.break_times(horizon, controls), [horizon]])
            chosen = () if controls is None else controls[self.breaks.decided]
            decisions = dict(zip(self.problem.decisions, chosen, strict=False))
            edges = forcing_edges(self.problem, edges, decisions, self.beside(horizon))
            for lag, model in self.memory.lagged.items():
                # A run repeats its own edges after each delay, but not after a sum of delays.
                late = model.forcing_edges(horizon)
                late = late[late < lag] if lag in self.memory.delays else late
                edges = np.union1d(edges, late[apart(edges, late, self.same_break(horizon))])
            return edges

        if not (self.forced or self.memory.lagged):
            return np.array([0.0, horizon])
        return self._remembered("forcing", horizon, controls, find)

    def _remembered(
        self, kind: str, horizon: float, controls: Array | None, find: Callable[[], Array]
    ) -> Array:
        key = (kind, horizon, b"" if controls is None else controls[self.breaks.decided].tobytes())
        if key not in self._times:
            self._times[key] = find()
        return self._times[key]

    def with_problem(self, problem: Problem) -> "Model":
        """Make the model of another problem. With the same `fingerprint`, it shares all that was built."""
        if fingerprint(problem) != fingerprint(self.problem):
            from tbopt.model.building import model_of

            return model_of(problem)
        return replace(self, **numbers_of(problem))

    def starting_from(self, initial: Array) -> "Model":
        """Make the same model with another initial state, and so without a history."""
        problem = replace(self.problem, equations=replace(self.problem.equations, history=None))
        return replace(self, problem=problem, written_initial=initial)

    def with_formulas(self, **changes: Any) -> "Model":
        """Make a model with other formulas, which therefore shares nothing that was built."""
        return replace(self, _cache={}, **changes)

    def cached(self, key: Hashable, build: Callable[[], Built]) -> Built:
        """Call `build` once for each key. What it returns must not depend on the problem's numbers."""
        if key not in self._cache:
            self._cache[key] = build()
        return cast(Built, self._cache[key])

    def batch(self, name: str, outputs: Callable[[], Sequence[Any]], *more: Any) -> Batch:
        """Make a cached function of `point`, and of any `more` symbols."""
        return self.cached(name, lambda: Batch(name, [*self.point, *more], outputs()))


def per_model(build: Callable[[Model, *Options], Built]) -> Callable[[Model, *Options], Built]:
    """Keep what a function builds in `Model.cached`, for each value of its further arguments."""

    def cached(model: Model, *options: *Options) -> Built:
        key = [option.tobytes() if isinstance(option, np.ndarray) else option for option in options]
        return model.cached((build, *key), lambda: build(model, *options))

    return cached
