"""The search's one way through the model: fixed steps inside CasADi, which also differentiates them.

Each step of a policy is cut into equal substeps of the classical Runge-Kutta method. With the slope k5 at the
end of one, h (k4 - k5)/6 is its distance from a formula of third order, and serves as its error. A stiff
model takes linearly implicit Euler steps instead, with the Jacobian A, extrapolated to second order:

    E(y, h) = y + (I - h A)^-1 h f(y),        y_new = 2 E(E(y, h/2), h/2) - E(y, h).

Limits that hold at all times, and peaks, are read at both ends of each step. A substep may pass over a break
that moves with a decision. Its step(g) is then the share of the time for which g >= 0, which is
clip(1/2 + g / (h |dg/dt|), 0, 1) with g in the middle.

The merit that the descents lower is an augmented Lagrangian (Nocedal and Wright 2006, section 17.4),

    asinh(J/scale) + sum over constraints c of w * (max(0, m + rho*c)^2 - m^2) / (2*rho),

without the max for an equality. Here c is the asinh of a relative excess, m its multiplier and w its weight.
Epidemics make both J and the excesses vary by orders of magnitude, and the asinh evens that out.
"""

from functools import cached_property
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Mask
from tbopt.model import Batch, Model, per_model
from tbopt.simulation.explicit import runge_kutta_slopes

# In place of a number of substeps, this asks for the implicit method, which takes the second number of them.
IMPLICIT, _IMPLICIT_SUBSTEPS = 0, 8
# An implicit substep is about this many times the work of an explicit one.
_IMPLICIT_WORK = 10
# A march of more substeps than the first is quicker to build from nested ones of the second. Its gradient
# then runs each level again, so its work counts the third number of times. That also keeps the descents of a
# stiff model to a few seconds.
_MOST_UNROLLED, _NESTED, _SLOWER_IF_NESTED = 2_048, 32, 8
# An argument that is level in time changes sign over this little, whose square is still a number.
_NO_SLOPE = 1e-100
# An instant within this share of the horizon before a step lies at its start, but for rounding.
_SAME_EDGE = 1e-8


class Stepping:
    """Runs of so many `steps`, as functions of many policies at once.

    Each takes a policy's controls and modes by step and its horizon, and then the steps' edges as shares, the
    parameters and the given initial state.

    The excesses are those at all times, at each step's start and then at each step's end, and then the rest.
    `work` is the number of operations in one run. The states that are `cut_off` count as 0 where they would
    be negative.
    """

    def __init__(self, model: Model, steps: int, substeps: int, cut_off: Mask) -> None:
        self._model, self._steps, self._substeps = model, steps, substeps or _IMPLICIT_SUBSTEPS
        self._step = per_model(_Step)(model, substeps == IMPLICIT, cut_off)
        self.work_of_a_substep: int = self._step.work
        self._nested = steps * self._substeps > _MOST_UNROLLED
        slowdown = _SLOWER_IF_NESTED if self._nested else 1
        self.work = steps * self._substeps * self.work_of_a_substep * slowdown
        point = model.point
        sizes = model.nu * steps, point.m.numel() * steps, 1, steps + 1, point.p.numel(), model.nx
        self._arguments = [casadi.MX.sym("argument", size) for size in sizes]

    @cached_property
    def run(self) -> Batch:
        """The objective, the excesses, the integrals q, each step's last states, and the errors."""
        return Batch("run", self._arguments, self._symbolic(self._step.with_error), mapped=False)

    @cached_property
    def merit(self) -> Batch:
        """The merit. It also takes m, rho, the scale, and the excesses' scales, w and least m."""
        return Batch("merit", self._merit[0], self._merit[1:2], mapped=False)

    @cached_property
    def slopes(self) -> Batch:
        """The merit, c, and the gradient by the controls and the horizon, from the arguments of `merit`."""
        inputs, merit, excesses = self._merit
        by = casadi.vertcat(inputs[0], inputs[2]) if self._model.duration is None else inputs[0]
        gradient = casadi.densify(casadi.gradient(merit, by))
        return Batch("slopes", inputs, [merit, excesses, gradient], mapped=False)

    @cached_property
    def _merit(self) -> tuple[list[Any], Any, Any]:
        objective, sizes, *_ = self._symbolic(self._step.plain)
        multipliers, scales, weights, least = (casadi.MX.sym("row", sizes.numel()) for _ in range(4))
        penalty, scale = casadi.MX.sym("rho"), casadi.MX.sym("scale")
        merit, excesses = casadi.asinh(objective / scale), casadi.asinh(sizes / scales)
        if sizes.numel():
            shifted = casadi.fmax(multipliers + penalty * excesses, least)
            merit += casadi.dot(weights, shifted**2 - multipliers**2) / (2 * penalty)
        return [*self._arguments, multipliers, penalty, scale, scales, weights, least], merit, excesses

    def _symbolic(self, step: Any) -> list[Any]:
        """The outputs of `run` in symbols, from marching with the function `step`."""
        model, steps, parts = self._model, self._steps, self._substeps
        controls, modes, horizon, shares, parameters, initial = self._arguments
        controls = casadi.reshape(controls, controls.numel() // steps, steps)
        modes = casadi.reshape(modes, modes.numel() // steps, steps)
        edges = horizon * shares.T
        lengths = (edges[1:] - edges[:-1]) / parts
        inputs = casadi.vcat([edges[:-1], lengths, casadi.repmat(horizon, 1, steps), controls, modes])
        if parts > 1:
            inputs = casadi.reshape(casadi.repmat(inputs, parts), -1, steps * parts)
        if model.decided_states.any():
            initial = self._step.start(initial, inputs[:, 0], parameters)
        numbers = casadi.DM([[*range(parts)] * steps])
        base = _NESTED if self._nested else -1
        march = step.mapaccum("march", steps * parts, {"base": base, "is_diff_in": step.is_diff_in()})
        augmented = casadi.vertcat(initial, np.zeros(1 + model.nq))
        reached, *errors = march.call([augmented, inputs, numbers, parameters])
        ends = slice(parts - 1, None, parts)
        states, path_values = reached[: model.nx, ends], casadi.MX(0, 2 * steps)
        if len(model.path) or model.peaks.numel():
            sides = casadi.hcat([initial, states[:, :-1], states]), casadi.repmat(inputs[:, ends], 1, 2)
            path_values = self._step.on_path(*sides, casadi.DM([[0] * steps + [parts] * steps]), parameters)
        path, heights = casadi.vertsplit(path_values, [0, len(model.path), path_values.size1()])
        peaks = casadi.vcat([casadi.MX(0, 1), *map(casadi.mmax, casadi.vertsplit(heights))])
        last = reached[:, -1]
        if places := (model.nx + 1 + model.instants.steering).tolist():
            last[places] = _instants(
                model, casadi.hcat([initial, states]), controls, modes, edges, parameters
            )
        objective, end, q = self._step.ending(last, inputs[:, -1], peaks, parameters)
        return [objective, casadi.vertcat(casadi.vec(path), end), q, states, *errors]


def _instants(model: Model, states: Any, controls: Any, modes: Any, edges: Any, parameters: Any) -> Any:
    """The values of `at`, from the `states` at the `edges` and the controls and modes of each step.

    The states are interpolated linearly, since a free horizon stretches the edges away from the instants.
    """
    point, values = model.instants.apart(model.point)
    count, horizon = values.numel(), edges[-1]
    times = casadi.Function("times", list(point.constants), [point.t])(parameters, horizon)
    since = casadi.repmat(times, 1, edges.numel() - 1) - casadi.repmat(edges[:-1], count, 1)
    passed = casadi.fmin(casadi.fmax(since / casadi.repmat(edges[1:] - edges[:-1], count, 1), 0), 1)
    begun, ones, zeros = since >= -_SAME_EDGE * horizon, np.ones((count, 1)), np.zeros((count, 1))
    of_edges = casadi.horzcat(ones, passed) - casadi.horzcat(passed, zeros)
    of_steps = begun - casadi.horzcat(begun[:, 1:], zeros)
    chosen = states @ of_edges.T, controls @ of_steps.T, parameters, horizon, modes @ of_steps.T
    return casadi.Function("instants", list(point[1:]), [values])(*chosen)


class _Step:
    """The functions of one substep of the augmented state: the states, the running cost's integral and q.

    Its `inputs` are its step's first time, its own length, the horizon, the controls and the modes. Its
    `number` counts the substeps before it within its step.
    """

    def __init__(self, model: Model, implicit: bool, cut_off: Mask) -> None:
        point, symbol = model.point, casadi.SX.sym
        first, length, number = symbol("first"), symbol("length"), symbol("number")
        inputs = casadi.vcat([first, length, point.T, point.u, point.m])
        augmented = casadi.vcat([point.x, symbol("running"), model.q])

        def in_time(formulas: Any, time: Any, middle: Any) -> Any:
            if not model.forced:
                return formulas
            modes = _mean_modes(model, middle, length)
            return casadi.substitute([formulas], [point.t, point.m], [time, modes])[0]

        # Spares the derivatives by the parameters, of which a contact matrix has thousands.
        self._options = {"is_diff_in": [True, True, False, False]}
        begun, share = first + number * length, symbol("share")
        rates = casadi.vcat([model.dynamics, model.running, model.integrands])
        self._floors = casadi.DM(np.append(np.where(cut_off, 0.0, -np.inf), np.full(1 + model.nq, -np.inf)))
        self._cutting = bool(cut_off.any())
        if self._cutting:
            rates = casadi.substitute(rates, point.x, self._cut(augmented)[: model.nx])
        rates = in_time(rates, begun + share * length, begun + length / 2)
        self._symbols, self._implicit, self._states = [augmented, inputs, number, point.p], implicit, model.nx
        self._rates = casadi.Function("rates", [*self._symbols, share], [casadi.densify(rates)])
        self.work: int = 4 * self._rates.n_instructions() * (_IMPLICIT_WORK if implicit else 1)
        if implicit:
            jacobian = casadi.jacobian(rates, augmented)
            self._jacobian = casadi.Function("jacobian", [*self._symbols, share], [jacobian])

        path_values = casadi.densify(in_time(casadi.vcat([model.path.excess, model.peaked]), begun, begun))
        self.on_path = casadi.Function("on_path", [point.x, *self._symbols[1:]], [path_values], self._options)
        ending = [augmented[model.nx] + model.terminal, casadi.densify(model.end.excess), model.q]
        self.ending = casadi.Function("ending", [augmented, inputs, model.peaks, point.p], ending)
        if model.decided_states.any():
            start = casadi.SX(point.x)
            start[np.flatnonzero(model.decided_states).tolist()] += model.decided_starts
            self.start = casadi.Function("start", [point.x, inputs, point.p], [start])

    @cached_property
    def plain(self) -> Any:
        symbols, after, _ = self._formulas
        return casadi.Function("step", symbols, [after], self._options)

    @cached_property
    def with_error(self) -> Any:
        symbols, after, error = self._formulas
        return casadi.Function("step", symbols, [after, error[: self._states]], self._options)

    @cached_property
    def _formulas(self) -> tuple[list[Any], Any, Any]:
        """The symbols, the augmented state after the substep, and its error."""
        symbols = self._rates.mx_in()[:-1] if self._implicit else self._symbols
        before, length = symbols[0], symbols[1][1]

        def slope(share: float, values: Any) -> Any:
            return self._rates.call([values, *symbols[1:], type(values)(share)])[0]

        if not self._implicit:
            k1, k2, k3, k4 = runge_kutta_slopes(slope, before, length)
            after = before + length / 6 * (k1 + 2 * (k2 + k3) + k4)
            return symbols, self._cut(after), length / 6 * (k4 - slope(1.0, after))
        jacobian, identity = self._jacobian(*symbols, 0.5), casadi.MX.eye(before.numel())

        def euler(values: Any, part: float, share: float) -> Any:
            # With `eps` at 0, states in very different units are not mistaken for a singular matrix.
            matrix, h = identity - part * length * jacobian, part * length
            return values + casadi.solve(matrix, h * slope(share, values), "qr", {"eps": 0.0})

        after = 2 * euler(euler(before, 0.5, 0.25), 0.5, 0.75) - euler(before, 1.0, 0.5)
        # A transient that no step resolves is no reason to take more, so only NaN counts as an error.
        return symbols, self._cut(after), after - after

    def _cut(self, values: Any) -> Any:
        # CasADi's maximum would hide a NaN.
        return values * (values >= self._floors) if self._cutting else values


def _mean_modes(model: Model, middle: Any, length: Any) -> Any:
    """The modes, with each step that moves with a decision averaged over the substep."""
    breaks, t, modes = model.breaks, model.point.t, casadi.SX(model.point.m)
    for jump in np.flatnonzero(breaks.moving).tolist():
        argument = breaks.arguments[jump]
        both = [argument, casadi.densify(casadi.jacobian(argument, t))]
        value, slope = casadi.substitute(both, [t, model.point.m], [middle, modes])
        share = 0.5 + value / (length * casadi.fabs(slope) + _NO_SLOPE)
        modes[breaks.discontinuity_modes.start + jump] = casadi.fmin(casadi.fmax(share, 0), 1)
    return modes
