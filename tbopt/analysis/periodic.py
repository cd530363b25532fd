"""The R0 of a whole period P of a seasonal model (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

F(t) and V(t) are taken along the periodic solution without disease. R0 is the number r at which

    dw/dt = (F(t)/r - V(t)) w

neither grows nor decays over a period: its monodromy matrix has the spectral radius 1. With constant rates
that is the spectral radius of F V^-1. The matrix is a product over cells that end at every break. Each cell
of width h gives two exponentials of A at its Gauss points, a commutator-free method of order 4 that stiff
rates do not upset:

    exp(h (c A1 + d A2)) exp(h (d A1 + c A2)),        c, d = 1/4 -+ sqrt(3)/6.

The cells are halved until R0 stays the same. The solution without disease is a fixed point of the map over a
period, found by Newton's method from the fully susceptible population.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import casadi
import numpy as np
from scipy import integrate, linalg, optimize

from tbopt.analysis.disease_free import FullySusceptible, disease_free
from tbopt.analysis.flow import NEGLIGIBLE_SHARE
from tbopt.analysis.reproduction import chains, sign_breaches
from tbopt.analysis.system import System, new_infections
from tbopt.common.arrays import TINY, Array, Mask, finite_or_zero, midpoints
from tbopt.errors import ProblemError
from tbopt.model import Point

_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6
_FIRST_CELLS = 32
# The cells are halved until R0 changes by less than this share, or their matrices hold so many numbers.
_ACCURACY, _MOST_NUMBERS, _MOST_CELLS = 1e-8, 2e7, 20_000
# R0 is sought between the exponentials of minus and plus this.
_WIDEST = 64.0
# Rates repeat if they agree to this share of their range: enough for a period such as 2 pi to seven digits.
_REPEATING, _COMPARED = 1e-5, 1_009
# The run without disease: its tolerance, the share by which it must close, and the most periods tried.
_RUN_TOLERANCE, _CLOSED, _MOST_PERIODS = 1e-11, 1e-9, 60

Orbit = Callable[[Array], Array]


class NoOrbitError(Exception):
    """There is no periodic solution without disease, or no R0 along it. The message says why."""


class Season:
    """One `period` of a system, from the start of the run. The `curved` controls follow their baselines."""

    def __init__(self, system: System, period: float, curved: list[str]) -> None:
        self._system, self._period, self._curved = system, period, curved
        model = system.model
        # A series is flat after its last time, so it can repeat only within the run.
        span = max(system.horizon, period if model.breaks.series else 2 * period)
        self._require_periodic(span)
        self._breaks = np.concatenate([[0.0], model.break_times(period), [period]])
        self._edges = np.union1d(self._breaks, model.forcing_edges(period))
        self.assumed = span < 2 * period

    def numbers(self) -> tuple[float, list[tuple[Mask, float]], list[str]]:
        """R0, each strain's states and R0, and warnings."""
        system, orbit, edges = self._system, self._orbit(), self._cells()
        earlier, count = np.zeros(0), system.infected.sum()
        while True:
            times = (edges[:-1, None] + np.diff(edges)[:, None] * _GAUSS).ravel()
            point = self._point(times, orbit(times))
            gains = self._jacobians("new infections", new_infections(system.model), system.infected, point)
            transitions = gains - self._jacobians("infected", system.model.dynamics, system.infected, point)
            if not np.isfinite(transitions).all():
                raise NoOrbitError("The rates have no derivative without disease, so R0 is not defined.")
            transitions[np.abs(transitions) <= NEGLIGIBLE_SHARE**1.5 * np.abs(gains)] = 0.0
            widths, strains = (
                np.diff(edges),
                chains(np.abs(gains).max(axis=0), np.abs(transitions).max(axis=0)),
            )
            if not _growth(-transitions, widths) < -NEGLIGIBLE_SHARE:
                raise NoOrbitError(
                    "Even without new infections, the infected states would not empty, so R0 is not defined."
                )
            numbers = np.array(
                [_r0(gains[:, own][:, :, own], transitions[:, own][:, :, own], widths) for own in strains]
            )
            change = (
                np.abs(numbers / earlier - 1).max(initial=0.0) if len(earlier) == len(numbers) else math.inf
            )
            full = len(times) > _MOST_CELLS or 2 * len(times) * count**2 > _MOST_NUMBERS
            if not change > _ACCURACY or (full and len(earlier)):
                break
            earlier, edges = numbers + TINY, np.union1d(edges, midpoints(edges))
        names = np.array(system.named(system.infected))
        warnings = list(
            filter(None, sign_breaches(names, gains.min(axis=0), transitions.max(axis=0)).values())
        )
        if change > _ACCURACY:
            warnings.append(f"The rates vary so fast that R0 is only known to a share of about {change:.0e}.")
        return float(numbers.max(initial=0.0)), list(zip(strains, numbers.tolist(), strict=True)), warnings

    def _cells(self) -> Array:
        counts = np.ceil(np.diff(self._edges) / self._period * _FIRST_CELLS).astype(int)
        pieces = zip(pairwise(self._edges), counts, strict=True)
        return np.unique(np.concatenate([np.linspace(*ends, count + 1) for ends, count in pieces]))

    def _point(self, times: Array, states: Array, within: Array | None = None) -> Point:
        system, model = self._system, self._system.model
        controls = np.tile(system.controls, (len(times), 1))
        for name in self._curved:
            inside = times if within is None else times + NEGLIGIBLE_SHARE * (within - times)
            controls[:, model.controls.names.index(name)] = model.problem._baseline_at(
                name, model.problem.start_time + inside
            )
        return model.at(times, states, controls, system.horizon, times if within is None else within)

    def _rates(self, point: Point) -> Array:
        model = self._system.model
        return model.batch("dynamics", lambda: [model.dynamics])(*point)[0]

    def _jacobians(self, name: str, rates: Any, among: Mask, point: Point) -> Array:
        """(times, among, among): the Jacobian of some `rates` at each time."""
        model, rows = self._system.model, np.flatnonzero(among).tolist()
        batch = model.batch(
            f"seasonal_{name.replace(' ', '_')}", lambda: [casadi.jacobian(rates, model.point.x)[rows, rows]]
        )
        matrices = np.zeros((len(point.t), len(rows), len(rows)))
        matrices[:, *batch.pattern(0)] = batch(*point)[0]
        return matrices

    def _require_periodic(self, span: float) -> None:
        """Compare the rates at one state with those a period later, throughout `span`."""
        system, period, model = self._system, self._period, self._system.model
        if model.breaks.series and period > system.horizon * (1 + NEGLIGIBLE_SHARE):
            raise ProblemError(
                f"the period of {period:g} is longer than the run, so its series cannot repeat with it.",
                origin=model.problem.origin,
            )
        marks = np.union1d(model.forcing_edges(span), model.break_times(span))
        edges = np.unique(
            np.clip([*marks, *(marks - period), *np.linspace(0, span - period, _COMPARED)], 0, span - period)
        )
        # Off the middle, where a symmetric wave would agree with itself; and not in a sliver beside a step.
        times = (edges[:-1] + np.diff(edges) / math.e)[np.diff(edges) > _REPEATING * period]
        if not len(times):
            return
        probe = system.sizes * np.random.default_rng(0).uniform(0.1, 1, model.nx)
        # The range is that within a period. Over a period far too short, any rate is near what it was.
        season = np.append(np.linspace(0, period, _COMPARED), times[times < period])
        now, later, within = (
            finite_or_zero(self._rates(self._point(at, probe))) for at in (times, times + period, season)
        )
        allowed = _REPEATING * np.ptp(within, axis=0) + NEGLIGIBLE_SHARE * np.abs(now).max(axis=0)
        if len(differing := np.argwhere((np.abs(later - now) > allowed) & system.active)):
            time, state = model.problem.start_time + times[differing[0, 0]], system.names[differing[0, 1]]
            raise ProblemError(
                f"the model is not periodic with the period {period:g}: the rate of {state} at "
                f"t = {time:.6g} differs from that at t = {time + period:.6g}. Give the period after which "
                "every rate repeats, or freeze the rates with --time.",
                origin=model.problem.origin,
            )

    def _orbit(self) -> Orbit:
        """The periodic solution without disease, as a function from times to (times, states)."""
        system, edges = self._system, self._cells()
        times, free, sizes = midpoints(edges), system.uninfected, system.sizes[system.uninfected]
        start, frozen = FullySusceptible(system)(system.model.initial), disease_free(system)
        candidates = [start] + ([frozen] if frozen is not None and frozen[free].any() else [])
        resting = [state for state in candidates if self._at_rest(times, state)[free].all()]
        orbit: Orbit | None = (lambda _: resting[0]) if resting else None
        for _ in range(0 if resting else _MOST_PERIODS):
            run = self._run(start)
            gap = (run(edges[-1:])[0] - start)[free] / sizes
            slopes = self._jacobians(
                "uninfected", system.model.dynamics, free, self._point(times, run(times))
            )
            exponents = slopes * sizes / sizes[:, None] * np.diff(edges)[:, None, None]
            if not (np.isfinite(exponents).all() and np.isfinite(gap).all()):
                break
            product, logarithm = _product(linalg.expm(exponents))
            monodromy = product * np.exp(min(logarithm, _WIDEST))
            # Newton's method would also find a solution that repels, so growth is only run on.
            if np.abs(np.linalg.eigvals(monodromy)).max() < 1 + _CLOSED:
                matrix = np.eye(len(gap)) - monodromy
                left, singular, _ = np.linalg.svd(matrix)
                kept = left[:, singular < _CLOSED].T
                step = np.linalg.lstsq(np.vstack([matrix, kept]), np.append(gap, np.zeros(len(kept))))[0]
                size = np.abs(start[free] / sizes).max()
                if np.abs(gap).max() < _CLOSED * size and np.abs(step).max() < _ACCURACY * size:
                    orbit = run
                    break
                gap = step if (start[free] / sizes + step > -_ACCURACY).all() and step.any() else gap
            start[free] += gap * sizes
            if not np.abs(start[free] / sizes).max() > _CLOSED:
                break
        if orbit is None:
            raise NoOrbitError(
                "Without disease the population grows or dies out, so there is no periodic solution to take "
                "R0 along. Check that births balance deaths over a period."
            )
        if not self._at_rest(times, orbit(times))[system.infected].all():
            raise NoOrbitError(
                "There is no R0: people enter the infected states even when nobody is infected."
            )
        return orbit

    def _at_rest(self, times: Array, states: Array) -> Mask:
        """Which rates are 0 at all `times`, to the rounding of their flows."""
        point, everyone = self._point(times, states), np.ones(self._system.model.nx, bool)
        slopes = finite_or_zero(self._jacobians("states", self._system.model.dynamics, everyone, point))
        flows = (np.abs(slopes) @ np.abs(states)[..., None])[..., 0]
        return np.asarray((np.abs(self._rates(point)) <= NEGLIGIBLE_SHARE * flows).all(axis=0))

    def _run(self, start: Array) -> Orbit:
        """One period from `start`, in which only the uninfected states move."""
        free = self._system.uninfected

        def rates(time: float, y: Array, within: Array) -> Array:
            state = start.copy()
            state[free] = y
            return np.asarray(self._rates(self._point(np.array([time]), state, within))[0, free])

        pieces, y = [], start[free]
        tolerances: dict[str, Any] = {
            "rtol": _RUN_TOLERANCE,
            "atol": _RUN_TOLERANCE * np.abs(y).max(initial=TINY) / 100,
        }
        for ends in pairwise(self._edges):
            run = integrate.solve_ivp(
                rates, ends, y, "LSODA", dense_output=True, args=(midpoints(np.array(ends)),), **tolerances
            )
            if not run.success or run.sol is None:
                raise NoOrbitError(
                    "The model cannot be run over a period without disease, so there is no R0."
                )
            pieces.append(run.sol)
            y = run.y[:, -1]

        def orbit(times: Array) -> Array:
            states, which = np.tile(start, (len(times), 1)), np.searchsorted(self._edges[1:-1], times)
            for i in np.unique(which):
                states[np.ix_(which == i, free)] = pieces[i](times[which == i]).T
            return states

        return orbit


def _r0(gains: Array, transitions: Array, widths: Array) -> float:
    """The r at which growth stops, sought by its logarithm outwards from that of the mean rates."""
    weights = np.repeat(widths, 2)
    mean_gains, mean_transitions = (np.tensordot(weights, part, 1) for part in (gains, transitions))
    guess = np.abs(np.linalg.eigvals(mean_gains @ np.linalg.pinv(mean_transitions))).max() or 1.0

    def growth(logarithm: float) -> float:
        return _growth(gains / (guess * math.exp(logarithm)) - transitions, widths)

    near, far = 0.0, 0.125 if growth(0.0) > 0 else -0.125
    while growth(far) * far > 0:
        if abs(far) >= _WIDEST:
            return 0.0
        near, far = far, 2 * far
    return float(guess * math.exp(optimize.brentq(growth, near, far, xtol=_ACCURACY / 1000)))


def _growth(matrices: Array, widths: Array) -> float:
    """The logarithm of the monodromy matrix's spectral radius, from A at each cell's two Gauss points."""
    pairs = matrices.reshape(len(widths), 2, *matrices.shape[1:]) * widths[:, None, None, None]
    exponents = np.einsum("ij,cjkl->cikl", _WEIGHTS, pairs).reshape(matrices.shape)
    # Each factor's own growth is taken out, so that a period of many generations does not overflow.
    shifts = np.linalg.eigvals(exponents).real.max(axis=1)
    product, logarithm = _product(linalg.expm(exponents - shifts[:, None, None] * np.eye(matrices.shape[1])))
    return float(shifts.sum() + logarithm + np.log(np.abs(np.linalg.eigvals(product)).max() + TINY))


def _product(factors: Array) -> tuple[Array, float]:
    """The product of matrices, the first on the right, as a matrix and the logarithm of its scale."""
    logarithm = 0.0
    while len(factors) > 1:
        even = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:even:2] @ factors[:even:2], factors[even:]])
        norms = np.abs(factors).max(axis=(1, 2)) + TINY
        factors, logarithm = factors / norms[:, None, None], logarithm + np.log(norms).sum()
    return factors[0], logarithm
