"""What the model says each row should hold, and how that moves with each estimate.

With y the states and the running integrals, and q the estimates, the derivatives S = dy/dq, of shape
(len(y), estimates), follow the forward sensitivity equations

    dy/dt = f(t, y, q),        dS/dt = (df/dy) S + df/dq,        S(0) = dy(0)/dq.

These come from automatic differentiation, and CVODES (Hindmarsh et al. 2005) integrates them beside y under
the same error control. An observed h(t, y, q) then has the derivative (dh/dy) S + dh/dq.

A state that becomes tiny keeps its digits, by `with_digits`. Its sensitivities shrink with it and obey the
same linear equation there, so the steps that suit it keep their digits too.

A model with breaks is integrated afresh over each of its `segments`. Times count from the start of the run.
"""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np

from tbopt.common.arrays import EXTINCT, Array, finite_or_zero
from tbopt.data.timeline import Timeline
from tbopt.errors import ProblemError
from tbopt.expressions.tree import Expression
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.segments import Segment, Segmenter
from tbopt.model import Batch, Model, model_of
from tbopt.model.calls import call_cvodes, cvodes_options
from tbopt.model.inputs import HistoryStart, dependent_numbers
from tbopt.problem import Problem
from tbopt.rewrites.posing import with_equations
from tbopt.rewrites.status_quo import with_baseline_curves
from tbopt.simulation.digits import DEEPEST_FALL, rounding_of, with_digits
from tbopt.trajectory.nodes import merge, subdivide

# The integrator's tolerance while exploring, while descending from a start, and for the result.
ROUGH, FAIR, FINE = 1e-5, 1e-8, 1e-10
# An exploding trial point is given up after this many steps between two rows, and sooner while exploring.
_MOST_STEPS, _MOST_ROUGH_STEPS = 20_000, 1_500
# A state below this share of its start is small, and needs care to keep its digits.
_SMALL_STATE = 1e-3
# A run is looked at this often at least, so that a trough between two rows is seen.
_FEWEST_STOPS = 32
# A sensitivity's unit is this many of its state's, per estimate's size. It only steers, so needs few digits.
_SENSITIVITY_UNIT = 1e3
# Times that agree to this many digits are one, as a period's end and the next one's start should be.
_TIME_DIGITS = 12
# A larger system is factorised as a sparse one.
_LARGEST_DENSE = 200
# Each position of a break among the stops needs other integrators, and no more than these are kept.
_MOST_INTEGRATORS = 300


class _Method(NamedTuple):
    sensitive: bool
    smooth: bool
    tolerance: float
    lopsided: bool = False
    """Whether some units are far below their states."""


def observing_model(
    problem: Problem, observed: Mapping[str, Expression], given: Collection[str] = ()
) -> Model:
    """The model with the observed expressions as its outputs, every control off, and no objective.

    The problem's decisions must have become parameters. The controls that are `given` a value stay controls.
    """
    problem = with_baseline_curves(problem, but=given)
    resting = problem.with_controls(off=problem.controls)
    costs = dict.fromkeys(("running", "terminal", "total"))
    return model_of(with_equations(resting, outputs=dict(observed), constraints={}, **costs))


class Predictor:
    """The observed expressions on the rows of a timeline. Results are NaN where the model breaks down.

    The integrated vector holds the states and then the running total of each `integral`.
    """

    def __init__(
        self, model: Model, unknowns: Unknowns, controls: Mapping[str, float], timeline: Timeline
    ) -> None:
        self.model, self.unknowns, self.controls, self.timeline = model, unknowns, controls, timeline
        self._estimates = casadi.SX.sym("estimate", len(unknowns.names))
        numbers = dependent_numbers(model, unknowns.names)(values=self._estimates)
        levels = [controls.get(name, numbers["lower"][i]) for i, name in enumerate(model.controls.names)]
        duration, modes = numbers["horizon"][1] - model.problem.start_time, model.point.m
        self._segmenter = Segmenter(model, self._estimates, casadi.vcat([numbers["parameters"], duration]))
        self._rates, self._outputs = casadi.substitute(
            [casadi.vcat([model.dynamics, model.outputs.integrands]), model.outputs.formulas],
            [model.point.u, model.point.p, model.point.T],
            [casadi.vcat([casadi.SX(0, 1), *levels]), numbers["parameters"], duration],
        )
        self._vector = casadi.vcat([model.point.x, model.outputs.integrals])
        lines, totals = model.written_initial[model.memory.columns], model.outputs.integrals.numel()
        start = casadi.vcat([numbers["initial"], *lines, casadi.SX.zeros(totals)])
        self._start = Batch("start", [self._estimates], [start, _slopes_of(start, self._estimates)])
        self._rest = HistoryStart(model.problem, unknowns.names) if model.problem.equations.history else None
        arguments = [model.point.t, modes, self._vector, self._estimates]
        self._observe = Batch("observe", arguments, [self._outputs])
        stiffness = casadi.substitute(casadi.jacobian(self._rates, self._vector), self._vector, start)
        self._first_jacobian = Batch("jacobian", [model.point.t, modes, self._estimates], [stiffness])
        self._integrators: dict[tuple[_Method, tuple[float, ...]], Any] = {}
        self._equations: dict[bool, tuple[Any, bool]] = {}

        moments = np.concatenate([[0.0], timeline.time, timeline.start, timeline.end])
        rounded = np.round(moments / (moments.max() or 1.0), _TIME_DIGITS)
        _, first, places = np.unique(rounded, return_index=True, return_inverse=True)
        self.grid: Array = moments[first]
        # The integrator is also stopped around each pulse in time, which it could otherwise step over.
        self._pauses = self._stops = self.grid
        if len(self.grid) > 1:
            self._pauses = model.forcing_edges(float(self.grid[-1]))
            stops = merge(self.grid, self._pauses)
            self._stops = subdivide(stops, np.ceil(_FEWEST_STOPS * np.diff(stops) / stops[-1]))
        self._at, self._from, self._to = places[1:].reshape(3, -1)

    def values(self, estimates: Array, tolerance: float) -> Array:
        """(rows, expressions): the model's value for each row."""
        path = self.path(estimates, tolerance)
        (values,) = self._observe(*self._moments(estimates), self._by_row(path), estimates)
        return values + _nan_if_failed(path)

    def derivatives(self, estimates: Array, tolerance: float) -> Array:
        """(rows, expressions, estimates): the derivatives of `values`."""
        size, count = self._vector.numel(), len(estimates)
        path = self._integrate(estimates, tolerance, sensitive=True)
        rows = self._by_row(path.reshape(len(path), count + 1, size))
        (slopes,) = self._observe_slopes(*self._moments(estimates), rows[:, 0], estimates, rows[:, 1:])
        return slopes.reshape(len(rows), count, -1).transpose(0, 2, 1) + _nan_if_failed(path)

    def path(self, estimates: Array, tolerance: float) -> Array:
        """The integrated vector at each time of `grid`."""
        return self._integrate(estimates, tolerance, sensitive=False)

    def turnovers(self, estimates: Array) -> Array:
        """How often a unit of each estimate would turn over some state, at the initial state's rates."""
        start, nx = self._start(estimates)[0][0], self.model.nx
        sizes = np.abs(start[:nx])
        sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
        point, filled = self.model.point, np.append(np.where(start[:nx] != 0, start[:nx], sizes), start[nx:])
        slopes = _slopes_of(self._rates[:nx], self._estimates)
        batch = Batch("turnovers", [point.t, point.m, self._vector, self._estimates], [slopes])
        rates = batch(*self._moments(estimates), filled, estimates)[0].reshape(-1, len(estimates), nx)
        return np.asarray(self.grid[-1] * np.abs(finite_or_zero(rates / sizes)).max(axis=(0, 2)))

    def _moments(self, estimates: Array) -> tuple[Array, Array]:
        """The rows' times and modes."""
        return self.timeline.time, self._segmenter.modes(estimates, self.timeline.time)

    def _by_row(self, path: Array) -> Array:
        """The states at each row's time, beside the integrals over its period."""
        nx = self.model.nx
        totals = path[self._to][..., nx:] - path[self._from][..., nx:]
        return np.concatenate([path[self._at][..., :nx], totals], axis=-1)

    @cached_property
    def _sensitivities(self) -> Any:
        return casadi.SX.sym("sensitivity", self._vector.numel(), self._estimates.numel())

    def _chain(self, expression: Any) -> Any:
        """The total derivative by the estimates."""
        through_states = casadi.mtimes(casadi.jacobian(expression, self._vector), self._sensitivities)
        return casadi.vec(through_states + _slopes_of(expression, self._estimates))

    @cached_property
    def _observe_slopes(self) -> Batch:
        point = self.model.point
        inputs = [point.t, point.m, self._vector, self._estimates, casadi.vec(self._sensitivities)]
        return Batch("slopes", inputs, [self._chain(self._outputs)])

    def _on_a_segment(self, sensitive: bool) -> tuple[Any, Any, Any]:
        """A segment's time s, its inputs, and the rates by s above those of the sensitivities."""
        sym, point, count = casadi.SX.sym, self.model.point, self._estimates.numel()
        along, ends, moves = sym("s"), sym("begin_and_pace", 2), sym("move", count, 2)
        rates = ends[1] * casadi.substitute(self._rates, point.t, ends[0] + ends[1] * along)
        if sensitive:
            moved = casadi.vec(casadi.mtimes(_slopes_of(rates, ends), moves.T))
            rates = casadi.vcat([rates, self._chain(rates) + moved])
        return along, casadi.vcat([ends, point.m, casadi.vec(moves)]), rates

    def _equations_of(self, sensitive: bool) -> tuple[Any, bool]:
        """The scaled equations for the integrator, and whether they depend on time."""
        if sensitive in self._equations:
            return self._equations[sensitive]
        vector = casadi.vcat([self._vector, *[casadi.vec(self._sensitivities)] * sensitive])
        if self.model.breaks:
            time, inputs, rates = self._on_a_segment(sensitive)
        else:
            time, inputs = self.model.point.t, casadi.SX.sym("stop")
            rates = casadi.vcat([self._rates, self._chain(self._rates)]) if sensitive else self._rates
        scaled, units = casadi.SX.sym("scaled", vector.numel()), casadi.SX.sym("unit", vector.numel())
        equations = {
            "t": time,
            "x": scaled,
            "u": inputs,
            "p": casadi.vcat([self._estimates, units]),
            "ode": casadi.substitute(rates, vector, scaled * units) / units,
        }
        self._equations[sensitive] = equations, casadi.depends_on(rates, time)
        return self._equations[sensitive]

    def _integrator(self, method: _Method, times: tuple[float, ...]) -> Any:
        """The integrator from the first of `times`, with an output at each of the others."""
        if (key := (method, times)) not in self._integrators:
            if len(self._integrators) >= _MOST_INTEGRATORS:
                self._integrators.clear()
            equations, forced = self._equations_of(method.sensitive)
            # On a segment from 0 to 1, the unit of time is about the gap between two stops.
            span = len(self._stops) if self.model.breaks and times == (0, 1) else self.grid[-1]
            most_steps = _MOST_STEPS if method.tolerance < ROUGH else _MOST_ROUGH_STEPS
            options = cvodes_options(method.tolerance, most_steps, span if forced else None)
            # Reflections would mix the rounding of large entries into small ones, as elimination does not.
            sparse = method.lopsided or equations["x"].numel() > _LARGEST_DENSE
            options["linear_solver"] = "csparse" if sparse else "qr"
            # Newton's method needs the Jacobian, which sqrt(I) does not have at I = 0.
            options["nonlinear_solver_iteration"] = "newton" if method.smooth else "functional"
            start, *outputs = times
            self._integrators[key] = casadi.integrator("fit", "cvodes", equations, start, outputs, options)
        return self._integrators[key]

    @cached_property
    def _segment_rates(self) -> Batch:
        equations = self._equations_of(False)[0]
        return Batch("rates", [equations[key] for key in "txup"], [casadi.densify(equations["ode"])])

    def _segments(self, estimates: Array) -> list[Segment]:
        if not self.model.breaks:
            # The integrator stops wherever its input changes.
            stops = self._stops[1:]
            return [Segment(stops[:, None] * self.model.forced, tuple(stops.tolist()), True)]
        sizes = self.unknowns.sizes(estimates)
        return list(self._segmenter.segments(estimates, sizes, self._stops, self._pauses))

    def _at_stops(self, method: _Method, start: Array, estimates: Array, units: Array) -> Array | None:
        """The integrated vector at each stop, or None if the run breaks down."""
        try:
            segments = self._segments(estimates)
        except ProblemError:
            # A trial period near 0 makes more breaks than the limit.
            return None
        rows, careful = [start[None]], True
        for segment in segments:
            done = 0
            while done < len(segment.stops):
                times, inputs = (0.0, *segment.stops)[done:], segment.inputs[done:]
                reached, careful = self._advance(method, times, inputs, start, estimates, units, careful)
                if reached is None:
                    return None
                start, done = reached[-1], done + len(reached)
                rows += [reached] * segment.ends_at_a_stop
        return np.vstack(rows)

    def _advance(
        self,
        method: _Method,
        times: tuple[float, ...],
        inputs: Array,
        start: Array,
        estimates: Array,
        units: Array,
        careful: bool,
    ) -> tuple[Array | None, bool]:
        """The vector at some of `times` after the first, and whether small states still have their digits."""
        nx = self.model.nx
        states, small = start[:nx], units[:nx]
        runs: dict[bytes, Array | None] = {}

        def run(state_units: Array) -> tuple[Array, Array] | None:
            if (key := state_units.tobytes()) not in runs:
                used = np.append(state_units, units[nx:])
                lopsided = bool((state_units < small).any())
                integrator = self._integrator(method._replace(lopsided=lopsided), times)
                result = call_cvodes(integrator, start / used, np.append(estimates, used), inputs)
                runs[key] = None if result is None else result[0].reshape(-1, len(start)) * used
            return None if (rows := runs[key]) is None else (rows[:, :nx], rows[:, nx:])

        def least(rows: Array) -> Array:
            rounding = self._rate_rounding(times, inputs[0], estimates, rows, small)
            return rounding * times[-1] / method.tolerance

        accurate = with_digits(run, states, small, least) if careful else None
        if careful and accurate is None and run(small) is None:
            # The error of a small state may itself have broken the run.
            deep = np.where(states != 0, np.maximum(DEEPEST_FALL * small, EXTINCT), small)
            accurate = with_digits(run, states, deep, least)
        if (result := accurate or run(small)) is None:
            return None, False
        return np.hstack([result[0] * (np.abs(result[0]) > EXTINCT), result[1]]), accurate is not None

    def _rate_rounding(
        self, times: tuple[float, ...], inputs: Array, estimates: Array, rows: Array, small: Array
    ) -> Array:
        """What rounding can do to a segment's rates, in `rows` of states at its first few `times`."""
        nx, size = self.model.nx, self._vector.numel()

        def rates(along: Any, states: Array) -> Array:
            vectors, constants = np.pad(states, ((0, 0), (0, size - nx))), np.append(estimates, np.ones(size))
            return self._segment_rates(along, vectors, inputs, constants)[0][:, :nx]

        begin, pace = inputs[:2] if self.model.breaks else (0.0, 1.0)
        span = (-begin / pace, (self.grid[-1] - begin) / pace) if self._equations_of(False)[1] else None
        return rounding_of(rates, np.array(times[: len(rows)]), rows, small, span)

    def _integrate(self, estimates: Array, tolerance: float, *, sensitive: bool) -> Array:
        """The vector at each time of `grid`, with its sensitivities if `sensitive`; NaN on failure."""
        start, slopes = (part[0] for part in self._start(estimates))
        scales, nx = self.unknowns.sizes(estimates), self.model.nx
        if self._rest:
            if sensitive:
                slopes.reshape(len(estimates), -1)[:, :nx] = self._rest.slopes(estimates, scales).T
            start[:nx] = self._rest(estimates)[0]
        # An estimated initial value may come very near 0, and must not drag the tolerance down with it.
        sizes = np.fmax(np.abs(start), _SMALL_STATE * scales @ np.abs(slopes).reshape(len(estimates), -1))
        smallest = sizes[sizes > 0].min(initial=1.0)
        strict = _SMALL_STATE * np.where(sizes > 0, sizes, smallest)
        # Rounding can put that out of reach for a quantity that hovers at 0.
        lenient = np.full(len(sizes), max(sizes.max(), smallest))
        if sensitive:
            start = np.concatenate([start, slopes])
            per_estimate = np.append(1.0, _SENSITIVITY_UNIT / scales)
            strict, lenient = np.outer(per_estimate, strict).ravel(), np.outer(per_estimate, lenient).ravel()
        if len(self.grid) == 1:
            return np.array([start])
        modes = self._segmenter.modes(estimates, np.zeros(1))
        smooth = bool(np.isfinite(self._first_jacobian(0.0, modes, estimates)[0]).all())
        attempts = (strict, lenient) if tolerance < ROUGH else (strict,)
        for units in attempts if np.isfinite(start).all() else ():
            path = self._at_stops(_Method(sensitive, smooth, tolerance), start, estimates, units)
            if path is not None:
                return path[np.isin(self._stops, self.grid)]
        return np.full((len(self.grid), len(start)), np.nan)


def _slopes_of(expression: Any, by: Any) -> Any:
    return casadi.densify(casadi.jacobian(expression, by))


def _nan_if_failed(path: Array) -> float:
    """NaN for a run that failed, which `min` or `max` in an observed expression would otherwise hide."""
    return 0.0 if np.isfinite(path).all() else np.nan
