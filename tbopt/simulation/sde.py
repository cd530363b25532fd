"""Paths of the Ito equation dx = f dt + sum of g_k dW_k, all advanced together.

A step of length h is split (Strang 1968): half the drift, then the noise, then the other half. The drift
takes classical Runge-Kutta steps, halved for the paths that need it. Each Wiener process in turn adds

    x <- x + sqrt(h) g_k(x) a,

with one random amount a of mean 0 for all its states, so a total that g_k conserves stays conserved to
rounding. The amount is a standard normal z, as in the Euler-Maruyama method, unless some term vanishes with
its state. With s the largest of sqrt(h) g_ki / x_i over those states, it is then the shifted lognormal

    a = (exp(sign(s) sqrt(v) z - v/2) - 1) / s,        v = arcsinh(s^2),

which cannot carry such a state across 0. This increment is our own. The weak order is 1. The strong order is
1/2, and 1 where the noise is additive or each term is proportional to its state and has a process of its own.

Arrays here are (rows, paths).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import EXTINCT, Array, Indices, finite_or_zero, midpoints
from tbopt.errors import ProblemError
from tbopt.model import Batch, Model
from tbopt.model.vectorised import Vectorised
from tbopt.simulation.instants import instant_points
from tbopt.simulation.ode import Run
from tbopt.trajectory.nodes import merge, subdivide

SCHEME = "Strang splitting: Runge-Kutta drift, with lognormal increments for multiplicative noise"
# This bounds the time taken.
MOST_STEPS = 500_000
# Random points at which a term must be 0, with its state at 0, to count as vanishing with it.
_PROBES = 64
# The smallest s, which is a divisor, and a limit that keeps s^2 from overflowing.
_LEAST_SHARE, _LARGEST_SQUARE = 1e-100, 1e300
# The most of a state that one increment may take. Rounding could carry all of it across 0.
_NEARLY_ALL = 1 - 1e-12


@dataclass(frozen=True)
class _Tuning:
    fewest_steps: int = 400  # As many as an ensemble records.
    steps_per_pulse: int = 16  # Between two forcing edges, so that noise acts throughout a pulse.
    rate_per_step: float = 0.3  # A step times the fastest rate. A variance is then right to 1.5%.
    variance_per_step: float = 0.04  # What one step may add to a state, relative to its square,
    most_steps_for_noise: int = 5_000  # and the most steps spent on that.
    near_zero: float = 0.01  # Noise such as sqrt(I) is differentiated no nearer 0 than this share of a size.
    drift_tolerance: float = 1e-5  # The relative error in a step, well below the sampling error.
    negligible: float = 1e-9  # That error is absolute below this share of a state's size.
    most_halvings: int = 12  # A path that still fails with steps 4096 times shorter has broken down.


_TUNING = _Tuning()


@dataclass(frozen=True, eq=False)
class Paths:
    """All paths at one time. A path that broke down is NaN from then on.

    The `integrals` are those of `Model.all_integrands`. The `peaks` are the objective's, then the outputs'.
    """

    states: Array
    integrals: Array
    peaks: Array


def step_times(model: Model, run: Run, steps: int | None) -> Array:
    """The edges of the steps, which include all jumps and breaks. `run` is the one without noise."""
    horizon, decisions = run.policy.horizon, run.policy.decisions
    edges = merge(np.linspace(0, horizon, (steps or _TUNING.fewest_steps) + 1), run.policy.jumps())
    edges = merge(edges, model.break_times(horizon, decisions))
    if steps is not None:
        return edges
    forcing = model.forcing_edges(horizon, decisions)
    if model.forced:
        edges = merge(edges, subdivide(forcing, np.full(len(forcing) - 1, _TUNING.steps_per_pulse)))
    rates = np.array(_rates(model, run, edges))
    fastest, variance = np.maximum(rates[:, :-1], rates[:, 1:]) * np.diff(edges)
    for_noise = variance / _TUNING.variance_per_step
    for_noise *= min(1.0, _TUNING.most_steps_for_noise / max(for_noise.sum(), 1.0))
    parts = np.maximum(np.ceil(np.maximum(fastest / _TUNING.rate_per_step, for_noise)), 1)
    if parts.sum() > MOST_STEPS:
        raise ProblemError(
            f"{model.problem.origin}: the model is too stiff for random paths: its fastest rate needs "
            f"{parts.sum():.2g} steps, and {MOST_STEPS:,} are the most. Shorten the horizon, or replace "
            "the fastest state by a definition of its steady value."
        )
    return subdivide(edges, parts)


def _rates(model: Model, run: Run, times: Array) -> tuple[Array, Array]:
    """Along the run: the drift's fastest rate, and the fastest growth of relative variance."""
    processes = model.problem.equations.noise.values()
    noise = model.expressions(term for terms in processes for term in terms.values())
    slopes = Batch("slopes", model.point, [casadi.jacobian(model.dynamics, model.point.x), noise])
    point, sizes = run.at(model, times), run.states.sizes()
    rows, columns = slopes.pattern(0)
    fastest = np.empty(len(times))
    for i, entries in enumerate(finite_or_zero(slopes(*point)[0])):
        jacobian = np.zeros((model.nx, model.nx))
        jacobian[rows, columns] = entries
        fastest[i] = np.abs(np.linalg.eigvals(jacobian)).max()

    off_zero = np.where(np.abs(point.x) < _TUNING.near_zero * sizes, _TUNING.near_zero * sizes, point.x)
    slopes = Batch("slopes", model.point, [casadi.jacobian(noise, model.point.x)])
    terms, columns = slopes.pattern(0)
    diagonal = np.concatenate(_noisy_states(model))[terms] == columns
    squares = finite_or_zero(slopes(*point._replace(x=off_zero))[0])[:, diagonal] ** 2
    return fastest, (squares @ np.eye(model.nx)[columns[diagonal]]).max(axis=1)


def _noisy_states(model: Model) -> list[Indices]:
    """The states that each Wiener process moves."""
    noise = model.problem.equations.noise.values()
    return [np.array([model.state_names.index(name) for name in terms], np.intp) for terms in noise]


@dataclass(frozen=True, eq=False)
class _Process:
    """A Wiener process: the states it moves, their terms, and which of those vanish with their state."""

    states: Indices
    terms: Vectorised
    vanishing: Indices


class Stepper:
    """Advances paths under the policy of `run`, the solution without noise."""

    def __init__(self, model: Model, run: Run) -> None:
        self._model, self._policy = model, run.policy
        self._initial = model.start(run.policy.decisions)
        peak, start = run.states.sizes(), np.abs(self._initial)
        sizes = np.where(start > 0, start, peak)
        sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
        self._negligible = _TUNING.negligible * sizes[:, None]
        self._rates = self.function(casadi.vcat([model.dynamics, model.all_integrands]))
        self._peaked = self.function(casadi.vcat([model.peaked, model.outputs.peaked]))
        self._instants = self.function(model.instants.formulas)
        self._processes = []
        # The probes are shared among the pulses, since a term may be 0 between them.
        edges = model.forcing_edges(run.policy.horizon, run.policy.decisions)
        times = np.interp(np.linspace(0, len(edges) - 1, _PROBES), np.arange(len(edges)), edges)
        shares = np.random.default_rng(0).uniform(0.1, 1, (model.nx, _PROBES))
        probe = np.maximum(peak, sizes)[:, None] * shares
        controls, modes = run.policy(times).T, np.transpose(run.at(model, times).m)
        for states, terms in zip(_noisy_states(model), model.problem.equations.noise.values(), strict=True):
            function = self.function(model.expressions(terms.values()))
            vanishing = []
            for row, state in enumerate(states):
                emptied = probe.copy()
                emptied[state] = 0.0
                with np.errstate(all="ignore"):
                    at_zero = function(_PROBES, [times], emptied, controls, modes)[row]
                if not np.nan_to_num(at_zero).any():
                    vanishing.append(row)
            self._processes.append(_Process(states, function, np.array(vanishing, np.intp)))

    def function(self, column: Any, *more: Any) -> Vectorised:
        """`column` as a function of time, states, controls, modes and `more`, with the numbers filled in."""
        model = self._model
        numbers = casadi.SX(casadi.DM(model.constants(self._policy.horizon)))
        filled = casadi.substitute(column, casadi.vcat(model.point.constants), numbers)
        return Vectorised([model.point.t, model.point.x, model.point.u, model.point.m, *more], filled)

    def march(self, times: Array, paths: int, normals: Callable[[], Array]) -> Iterator[Paths]:
        """The paths at each of `times`. `normals` draws one standard normal per path.

        It is called once for each process in each step. The caller silences NumPy's warnings of NaN.
        """
        model, nx = self._model, self._model.nx
        values = np.zeros((nx + model.all_integrands.numel(), paths))
        values[:nx] = self._initial[:, None]
        peaks = np.full((model.peaked.numel() + model.outputs.peaked.numel(), paths), -np.inf)
        modes = model.modes_between(times, self._policy.decisions)
        instants = instant_points(model, self._policy)
        due = np.searchsorted(midpoints(times), instants.t)
        for i, end in enumerate(times):
            if i:
                start = times[i - 1]
                middle = (start + end) / 2
                values = self._drift(values, start, middle, modes[i - 1])
                self._add_noise(values[:nx], middle, end - start, modes[i - 1], normals)
                values = self._drift(values, middle, end, modes[i - 1])
            for k in np.flatnonzero(due == i):
                there = self._instants(paths, instants.t[k : k + 1], values, instants.u[k], instants.m[k])
                values[nx + model.instants.rows[k]] = there[k]
            for from_left in (True, False) if len(peaks) else ():
                control = self._policy(end, from_left=from_left)[0]
                beside = modes[np.clip(i - from_left, 0, len(modes) - 1)]
                peaks = np.maximum(peaks, self._peaked(paths, [end], values, control, beside))
            yield Paths(values[:nx], values[nx:], peaks)

    def _drift(self, values: Array, start: float, end: float, modes: Array, halvings: int = 0) -> Array:
        """The states and, below them, the integrals, carried from `start` to `end` without noise."""
        nx, paths = self._model.nx, values.shape[1]
        length, middle = end - start, (start + end) / 2
        first, central = self._policy([start, middle])
        last = self._policy(end, from_left=True)[0]
        states = values[:nx]
        k1 = self._rates(paths, [start], states, first, modes)
        k2 = self._rates(paths, [middle], states + length / 2 * k1[:nx], central, modes)
        k3 = self._rates(paths, [middle], states + length / 2 * k2[:nx], central, modes)
        k4 = self._rates(paths, [end], states + length * k3[:nx], last, modes)
        reached = values + length / 6 * (k1 + 2 * (k2 + k3) + k4)
        new = reached[:nx]
        if (below := new < 0).any():
            # Truncation error alone must not leave a compartment just under 0.
            new[below & (states >= 0) & (new > -self._negligible)] = 0.0
        new[np.abs(new) < EXTINCT] = 0.0
        # With the slope at the new point in place of k4, the same sum is of third order.
        error = np.abs(self._rates(paths, [end], new, last, modes)[:nx] - k4[:nx])
        allowed = _TUNING.drift_tolerance * (np.abs(states) + np.abs(new)) + self._negligible
        passed = (length / 6 * error < allowed).all(axis=0) & np.isfinite(new).all(axis=0)
        if not passed.all():
            reached[:, ~passed] = np.nan
            again = ~passed & np.isfinite(k1[:nx]).all(axis=0) & np.isfinite(states).all(axis=0)
            if halvings < _TUNING.most_halvings and again.any():
                halfway = self._drift(values[:, again], start, middle, modes, halvings + 1)
                reached[:, again] = self._drift(halfway, middle, end, modes, halvings + 1)
        return reached

    def _add_noise(
        self, states: Array, time: float, length: float, modes: Array, normals: Callable[[], Array]
    ) -> None:
        """Add one step's noise to `states`, one process after another."""
        control = self._policy(time)[0]
        for process in self._processes:
            terms = np.sqrt(length) * process.terms(states.shape[1], [time], states, control, modes)
            amount = normals()
            if len(process.vanishing):
                at_risk = states[process.states[process.vanishing]]
                amount = _keeping_signs(amount, terms[process.vanishing] / np.where(at_risk, at_risk, 1.0))
            moved = states[process.states] + terms * amount
            moved[np.abs(moved) < EXTINCT] = 0.0
            states[process.states] = moved


def _keeping_signs(normal: Array, shares: Array) -> Array:
    """An amount of mean 0 that is close to `normal` and keeps 1 + share * amount above 0 for each share."""
    largest = shares[0]
    if len(shares) > 1:
        high, low = shares.max(axis=0), shares.min(axis=0)
        largest = np.where(high >= -low, high, low)
    largest = np.where(np.abs(largest) < _LEAST_SHARE, _LEAST_SHARE, largest)
    # With the square itself the step is exact for geometric Brownian motion. The arcsinh differs from it
    # only in the third order, and keeps the variance of the right size when the share is large.
    variance = np.arcsinh(np.minimum(largest * largest, _LARGEST_SQUARE))
    change = np.expm1(np.copysign(np.sqrt(variance), largest) * normal - variance / 2)
    amount = np.maximum(change, -_NEARLY_ALL) / largest
    if len(shares) > 1:
        # The lognormal's long tail could still empty the state at the other end of a shared flow.
        amount /= np.maximum((-shares * amount).max(axis=0) / _NEARLY_ALL, 1.0)
    return np.asarray(amount)
