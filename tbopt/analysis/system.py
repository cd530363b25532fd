"""The model at constant controls, and what its structure shows before any equilibrium is known.

A total c . x is conserved if c . f(x) = 0 for every x. The weights c are found as the null space of the
matrix (points, states) of f at random points, by its singular values, and are brought to reduced echelon
form so that they read as S + I + R.
"""

import copy
import operator
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from scipy import linalg

from tbopt.analysis.flow import NEGLIGIBLE_SHARE, RANK_TOLERANCE, ZERO_STATE, follow
from tbopt.analysis.memory import delays_in_rates, totals_in_transit, without_memory
from tbopt.common.arrays import Array, Indices, Mask, finite_or_zero
from tbopt.errors import ProblemError
from tbopt.model import Batch, Model, Point
from tbopt.model.calls import Kernel
from tbopt.model.copies import active_states
from tbopt.simulation.breakdown import undefined_at
from tbopt.text.suggestions import listing

# The linear algebra is dense.
_MOST_STATES = 500
# Growth beyond this many times the initial values says nothing of the sizes at an equilibrium.
_MOST_GROWTH = 1e6
# A state is signed if it falls below 0 by this share of its peak, far more than the integrator's error.
_CLEARLY_NEGATIVE = 1e-3
# Random points span this many orders of magnitude, so that a fast flow does not hide a slow leak in all.
_DECADES = 4
# Rounding in a conserved total's weights: in one that is 0, and relatively in one that is whole.
_ZERO_WEIGHT, _WHOLE_WEIGHT = 1e-10, 1e-8
_STATE = Point._fields.index("x")


class System:
    """The autonomous system dx/dt = f(x). Vectors and masks cover every state.

    `active` leaves out the accumulators, such as cumulative cases, on which no rate depends, and so does
    `uninfected`. `sizes` are the states' magnitudes in the user's units. `signed` marks those that may be
    negative. `course` is the run (times, states) from the initial values, and `rate` its scale of speed.

    The model has no decisions. Rates that depend on time are frozen at the user's `time`, and are refused
    without it. Unless the system is `explored`, its course is the start alone: that is enough for R0, but not
    for a search for equilibria.

    The model as it was `written` may have a fractional `order`, or rates with `delayed` states. `model` is
    then the ordinary one with the same equilibria, whose runs serve only to find those.
    """

    def __init__(
        self, model: Model, controls: Array, time: float | None = None, *, explored: bool = True
    ) -> None:
        self._take(model, controls)
        model = self.model
        self.names, self.time = model.state_names, time
        self.explored = explored
        self.infected: Mask = np.isin(self.names, model.problem.equations.infected)
        self.active: Mask = model.cached("active", lambda: active_states(model, self.infected))
        self.uninfected: Mask = self.active & ~self.infected
        self._refuse_unsuitable()
        start = np.abs(model.initial)
        self.sizes: Array = np.where(start > 0, start, start.max() or 1.0)
        self.rate = self._fastest_rate()
        self.course = follow(self, model.initial, self.active)[1] if explored else model.initial[None]
        peaks = np.minimum(np.abs(self.course).max(axis=0), _MOST_GROWTH * self.sizes.max())
        # A state that the run never fills shows only the integrator's error, in its size and in its sign.
        peaks[peaks < ZERO_STATE * self.sizes] = 0.0
        self.signed: Mask = self.course.min(axis=0) < -_CLEARLY_NEGATIVE * peaks - ZERO_STATE * self.sizes
        self.sizes = np.where(peaks > 0, peaks, peaks[self.active].max() or 1.0)
        self._refuse_transit()

    def _take(self, written: Model, controls: Array) -> None:
        self.written, self.model, self.controls = written, without_memory(written), controls
        self._kernels: dict[str, tuple[Kernel, tuple[object, ...]]] = {}
        self.horizon, self.order = written.durations[0], written.problem._order
        lagging, self.delayed = delays_in_rates(written)
        # Words for what makes a run of `model` differ from the true one, if anything does.
        self.memory = written.problem._memory if lagging or self.order < 1 else ""

    def changed(self, model: Model, controls: Array) -> "System":
        """The system with other numbers, which keeps this one's sizes and course."""
        changed = copy.copy(self)
        changed._take(model, controls)
        vars(changed).pop("totals", None)
        return changed

    def point(self, state: Array, model: Model | None = None) -> Point:
        # Just after `elapsed`, so that the rates at a break are those that begin there.
        inside = float(self.elapsed + self.model.beside(self.horizon))
        return (model or self.model).at(self.elapsed, state, self.controls, self.horizon, within=inside)

    @property
    def elapsed(self) -> float:
        """The time at which the rates are frozen, from the start of the run."""
        return 0.0 if self.time is None else self.time - self.model.problem.start_time

    def times(self, count: int) -> list[float]:
        """Even times over the run, and its first breaks; one is enough where no rate depends on time."""
        start = self.model.problem.start_time
        if self.time is None or not self.forced:
            return [start]
        elapsed = np.append(
            np.linspace(0.0, self.horizon, count), self.model.break_times(self.horizon)[:count]
        )
        return [self.time, *(start + elapsed).tolist()]

    @property
    def forced(self) -> bool:
        """Whether time appears in the rates."""
        model = self.model
        return model.cached("forced rates", lambda: _has_time(model, model.dynamics))

    def rates(self, state: Array) -> Array:
        """The right-hand side f at one state, or (points, states) at several."""
        return self._evaluate("dynamics", lambda: [self.model.dynamics], state)

    def jacobian(self, state: Array) -> Array:
        model = self.model
        return self.matrix("jacobian", lambda: casadi.jacobian(model.dynamics, model.point.x), state)

    def scaled_jacobian(self, state: Array, free: Mask) -> Array:
        """The Jacobian of the `free` states, each in units of its size."""
        sizes = self.sizes[free]
        return self.jacobian(state)[np.ix_(free, free)] * sizes / sizes[:, None]

    def infections(self, state: Array) -> Array:
        """The rate of new infections into each state, in the shapes of `rates`."""
        return self._evaluate("infections", lambda: [casadi.densify(new_infections(self.model))], state)

    def _evaluate(self, name: str, expressions: Any, state: Array) -> Array:
        batch = self.model.batch(name, expressions)
        return self._call(name, batch.function, state) if state.ndim == 1 else batch(*self.point(state))[0]

    def _call(self, name: str, function: Any, state: Array) -> Array:
        """A function's nonzeros at `state`. Putting in its other arguments only once saves most of a call."""
        kernel, known = self._kernels.get(name, (None, ()))
        given = self.model, self.controls, self.time
        if kernel is None or any(map(operator.is_not, known, given)):
            kernel = Kernel(function, [1] * function.n_in())
            self._kernels[name] = kernel, given
            for held, values in zip(kernel.inputs, self.point(state), strict=True):
                held[0] = np.ravel(values)
        kernel.inputs[_STATE][0] = state
        kernel.evaluate()
        return np.array(kernel.outputs[0][0])

    def infection_jacobian(self, state: Array) -> Array:
        model = self.model
        return self.matrix("gains", lambda: casadi.jacobian(new_infections(model), model.point.x), state)

    def matrix(self, name: str, expression: Any, state: Array) -> Array:
        """The dense value of the matrix that `expression` builds, which it is asked to do only once."""

        def build() -> tuple[Any, tuple[Indices, Indices], tuple[int, int]]:
            batch = Batch(name, self.model.point, [expression()])
            return batch.function, batch.pattern(0), batch.function.size_out(0)

        function, places, shape = self.model.cached(("matrix", name), build)
        values = np.zeros(shape)
        values[places] = self._call(f"matrix {name}", function, state)
        return values

    def staying_empty(self, start: Array) -> Mask:
        """The states that start at 0 and that nothing fills. An integrator's rounding would."""
        empty: Mask = start == 0
        probe = self.sizes * np.random.default_rng(0).uniform(0.1, 1, len(start))
        while (filled := empty & (self.rates(probe * ~empty) != 0)).any():
            empty = empty & ~filled
        return empty

    def named(self, mask: Mask) -> tuple[str, ...]:
        return tuple(self.names[i] for i in np.flatnonzero(mask))

    @cached_property
    def totals(self) -> Array:
        """(totals, states): the weights of the sums of active states that never change."""
        return self.conserved(self.active)

    def same_totals(self, first: Array, second: Array) -> bool:
        """Whether two states have the same conserved totals, but for rounding."""
        drift = np.abs(self.totals @ (first - second))
        return bool((drift <= NEGLIGIBLE_SHARE * (np.abs(self.totals) @ self.sizes)).all())

    def conserved(self, among: Mask) -> Array:
        """(totals, states): the conserved sums of the states `among`, in reduced echelon form."""
        count = int(among.sum())
        # Far more points than states, since a rate may have no value at some.
        exponents = np.random.default_rng(0).uniform(-_DECADES, 0, (3 * count + 30, len(among)))
        rates = self.rates(self.sizes * 10**exponents)[:, among]
        rates = rates[np.isfinite(rates).all(axis=1)]
        if len(rates) < count:
            return np.zeros((0, len(among)))
        norms = np.abs(rates).max(axis=0)
        norms[norms == 0] = 1.0
        _, singular, directions = np.linalg.svd(rates / norms, full_matrices=False)
        null = directions[singular <= RANK_TOLERANCE * singular[0]]
        weights = np.zeros((len(null), len(among)))
        if len(null):
            pivots = linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]
            reduced = np.linalg.solve(null[:, pivots], null)
            reduced = np.where(np.abs(reduced) < _ZERO_WEIGHT, 0.0, reduced) / norms * norms[pivots, None]
            whole = np.round(reduced)
            near = np.abs(reduced - whole) < _WHOLE_WEIGHT * np.abs(whole)
            weights[:, among] = np.where(near, whole, reduced)
        return weights

    def _fastest_rate(self) -> float:
        """A bound on the eigenvalues at the start, which sets the scale of time."""
        jacobian = finite_or_zero(self.jacobian(self.model.initial))
        fastest = np.abs(np.linalg.eigvals(jacobian)).max()
        return float(max(fastest, np.abs(np.diag(jacobian)).max()) or 1 / (self.horizon or 1.0))

    def _refuse_unsuitable(self) -> None:
        model, where = self.model, self.model.problem.origin
        if model.nx > _MOST_STATES:
            message = f"analyze takes at most {_MOST_STATES} states, not {model.nx}. Merge some groups."
            raise ProblemError(f"{where}: {message}")
        if not self.active.any():
            message = "no rate in [dynamics] depends on a state, so there is no equilibrium to find."
            raise ProblemError(f"{message} Use simulate.", origin=where)
        free_horizon = model.problem.horizon is None and casadi.depends_on(model.dynamics, model.point.T)
        if free_horizon or (self.forced and self.time is None):
            self._refuse_forcing()
        if not np.isfinite(self.rates(model.initial)).all():
            cause = undefined_at(model, self.elapsed, model.initial, self.controls, self.horizon)
            raise ProblemError(cause, origin=where, verbatim=True)

    def _refuse_transit(self) -> None:
        if self.written.memory.lines and len(self.totals) and len(totals := totals_in_transit(self)):
            raise ProblemError(
                f"with this delay, the values of {listing(self.named(totals[0] != 0))} at rest depend on how "
                "many people are waiting it out, so equilibria and R0 are not given. Use simulate.",
                origin=self.model.problem.origin,
            )

    def _refuse_forcing(self) -> None:
        """Refuse rates that still depend on time, or on a free horizon, once the numbers are filled in."""
        model, where = self.model, self.model.problem.origin
        # With the numbers filled in, a seasonal term of amplitude 0 drops out.
        numbers = casadi.SX(casadi.DM([*self.controls, *model.parameters]))
        rates = casadi.vcat([model.dynamics[i] for i in np.flatnonzero(self.active).tolist()])
        rates = casadi.substitute(rates, casadi.vcat([model.point.u, model.point.p]), numbers)
        keys = [f"dynamics.{name}" for name in self.named(self.active)]
        forced = [key for i, key in enumerate(keys) if _has_time(model, rates[i])]
        if forced and self.time is None:
            through = " through a step or a series" * (not casadi.depends_on(rates, model.point.t))
            raise ProblemError(
                f"time t enters {listing(forced)}{through}, and equilibria and R0 need rates that stay "
                "the same. "
                "Give --period for the R0 of a seasonal model over a whole period, or --time to freeze the "
                "rates at that time.",
                origin=where,
            )
        if model.problem.horizon is None and casadi.depends_on(rates, model.point.T):
            message = "[dynamics] uses the horizon, which is free. Fix it with --set horizon=VALUE."
            raise ProblemError(message, origin=where)


def _has_time(model: Model, rates: Any) -> bool:
    return bool(casadi.depends_on(rates, casadi.vcat([model.point.t, model.point.m])))


def new_infections(model: Model) -> Any:
    """A column with the rate of new infections into each state."""
    rates = model.problem.equations.new_infections
    return casadi.vcat(
        [model.expressions([rates[name]]) if name in rates else casadi.SX(1, 1) for name in model.state_names]
    )


def reachable(links: Mask, start: Mask) -> Mask:
    """`start` and all that it leads to, where `links[i, j]` leads from j to i."""
    while (more := links[:, start].any(axis=1) & ~start).any():
        start = start | more
    return start
