"""Following one curve of equilibria f(x; p) = 0 through its folds, by pseudo-arclength continuation.

The states that are 0 stay so. The others, the curve's support, are taken by their logarithms unless they are
signed. No scale then matters, and the curve cannot slip onto another that has fewer states. With q for p on
the `Axis`, a point is z = (log x, q), and solves

    G(z) = [ f(x; p) / x ;  C (x - x(0)) ] = 0,        for the conserved totals C.

A step predicts along the tangent t, the null vector of dG/dz, and Newton's method corrects it within the
plane normal to t. Between two points, Brent's method finds each event:

    "fold"      dq/ds = 0, where two equilibria meet and vanish
    "hopf"      a pair of complex eigenvalues crosses the imaginary axis
    "branch"    a real eigenvalue crosses 0 and the curve goes on, as where a strain can invade

Where the curve meets one with fewer states, their logarithms fall without end while q comes to rest.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import optimize

from tbopt.analysis.equilibria import ZERO_REAL_PART, reduced_jacobian
from tbopt.analysis.family import Family
from tbopt.analysis.flow import NEGLIGIBLE_SHARE, RANK_TOLERANCE, at_rest, least_norm
from tbopt.analysis.memory import turned
from tbopt.analysis.system import System
from tbopt.common.arrays import TINY, Array, Mask
from tbopt.errors import ProblemError


@dataclass(frozen=True)
class _Tuning:
    """Lengths are the largest change in any entry of z."""

    first_step: float = 0.05
    longest_step: float = 0.5  # Below 1, so that a state in proportion to p is not predicted past p = 0.
    shortest_step: float = 1e-8  # Here the curve has a corner, or cannot be followed.
    most_steps: int = 3_000
    turn: float = 0.15  # The most that the tangent may turn in a step, in radians.
    drawn: float = 0.05  # For a smooth figure: the most change in a step, as a share of a size or the range.
    unbounded: float = 100  # A curve beyond this many times all sizes is leaving the figure.
    iterations: int = 12
    converged: float = 1e-9  # Newton's last step. The error left is about its square.
    difference: float = 1e-6  # The step in q for dG/dq. Its error moves neither a point nor a fold.
    resting: float = 1e-7  # dq/ds at which q has come to rest: well above its rounding in a stiff model.
    vanishing: float = 0.01  # A logarithm that still falls at this rate then goes without end.
    corner: float = 1e-5  # The step round a corner.
    crowded: float = 1e-3  # Down to this step, events are kept apart.


_TUNING = _Tuning()
# The axis is logarithmic down to this share of the smallest level, and linear through 0.
_LINEAR_BELOW = 0.01


class Axis:
    """The coordinate q = c asinh(p / p0) of the rising `levels` of p. c makes a narrow range 1 long."""

    def __init__(self, levels: Sequence[float]) -> None:
        self.levels, self.low, self.high = levels, levels[0], levels[-1]
        self._unit = _LINEAR_BELOW * min(abs(level) for level in levels if level)
        self._stretch = 1.0
        self._stretch = max(1.0, 1 / (self.place(self.high) - self.place(self.low)))
        self.places = np.array([self.place(level) for level in levels])
        self._exact = dict(zip(self.places.tolist(), levels, strict=True))

    def place(self, value: float) -> float:
        return self._stretch * math.asinh(value / self._unit)

    def value(self, place: float) -> float:
        return self._exact.get(place, self._unit * math.sinh(place / self._stretch))

    def slope(self, value: float) -> float:
        """dp/dq."""
        return math.hypot(value, self._unit) / self._stretch


@dataclass(frozen=True, eq=False)
class Node:
    """A point of a curve. `roots` are its eigenvalues by falling real part, and `rate` is their scale."""

    z: Array
    tangent: Array
    value: float
    state: Array
    roots: Array
    rate: float
    # As in `System`. With a fractional order, the roots have been `turned`.
    order: float
    delayed: bool
    event: str = ""

    @property
    def growing(self) -> int:
        return int((self.roots.real > 0).sum())


class LostError(Exception):
    """The curve cannot be followed further."""


class Path:
    """The equations of the curve through `state`, which may be `drawn` and then takes shorter steps."""

    def __init__(self, family: Family, axis: Axis, state: Array, value: float, *, drawn: bool) -> None:
        self._family, self._axis, self._drawn = family, axis, drawn
        system = family.at(value)
        signed = family.signed | (state < 0)
        self.support: Mask = system.active & ((state != 0) | signed)
        self._logarithmic, self._sizes = ~signed[self.support], family.sizes.min(axis=0)[self.support]
        self._template = state * ~self.support
        self._along_q = np.eye(self.support.sum() + 1)[-1]
        # A rate of exactly 0 conserves more than the rest of the curve does, so totals are taken elsewhere.
        first, last = axis.places[[0, -1]]
        totals = [family.at(axis.value(first + (last - first) / share)).totals for share in (1.1, math.e)]
        constant = totals[0].shape == totals[1].shape and np.allclose(
            totals[0], _aligned(totals[1], totals[0]), NEGLIGIBLE_SHARE, RANK_TOLERANCE
        )
        self._totals = totals[0] if constant else None

    def coordinates(self, state: Array, value: float) -> Array:
        x = state[self.support]
        return np.append(np.where(self._logarithmic, np.log(x), x / self._sizes), self._axis.place(value))

    def start(self, state: Array, value: float) -> Node | None:
        """The point of the curve that is nearest to `state`."""
        z = self.coordinates(state, value)
        tangent = self._null_vector(z)
        return (
            None
            if tangent is None
            else self._corrected(z, self._along_q, tangent) or self._corrected(z, tangent, tangent)
        )

    def start_beside(self, state: Array, value: float, entering: Mask) -> Node | None:
        """The point at which the `entering` states are as small as in `state`, at whatever value."""
        normal = np.append(entering[self.support], 0.0)
        return self._corrected(self.coordinates(state, value), normal, normal)

    def follow(self, node: Node) -> Iterator[list[Node]]:
        """The points of each step along the tangent, to the end of the range or of the curve."""
        length, places, peaks = (
            _TUNING.first_step,
            self._axis.places,
            self._family.sizes.max(axis=0)[self.support],
        )
        for _ in range(_TUNING.most_steps):
            slope = node.tangent[-1]
            if node.z[-1] == places[-1 if slope > 0 else 0]:
                return
            peaks = np.maximum(peaks, np.abs(node.state[self.support]))
            length = min(length, self._longest(node, peaks))
            while (nodes := self._step(node, length)) is None and length > _TUNING.shortest_step:
                length /= 2
            nodes = nodes or self._round_corner(node)
            yield nodes
            node, length = nodes[-1], 2 * length
            if abs(node.tangent[-1]) < min(_TUNING.resting, abs(slope)) and slope * node.tangent[-1] >= 0:
                yield from self._limit(node)
                return
        raise LostError

    def _longest(self, node: Node, peaks: Array) -> float:
        if not self._drawn or peaks.max(initial=0.0) > _TUNING.unbounded * self._family.sizes.max():
            return _TUNING.longest_step
        axis = self._axis
        scales = np.append(self._slopes(node.state) / peaks, axis.slope(node.value) / (axis.high - axis.low))
        return min(_TUNING.longest_step, _TUNING.drawn / float(np.abs(scales * node.tangent).max() + TINY))

    def _step(self, node: Node, length: float) -> list[Node] | None:
        """The next point, after the events and the levels on the way to it; None if the step is too long."""
        slope, normal = node.tangent[-1], node.tangent
        end, guess = self._axis.places[-1 if slope > 0 else 0], node.z + length * node.tangent
        if (guess[-1] - end) * slope > 0:
            guess, normal = node.z + (end - node.z[-1]) / slope * node.tangent, self._along_q
            guess[-1] = end
        new = self._corrected(guess, normal, node.tangent)
        if (
            new is None
            or np.abs(new.z - guess).max() > _TUNING.turn * length
            or _angle(node.tangent, new.tangent) > _TUNING.turn
        ):
            return None
        folds = slope * new.tangent[-1] < 0
        crowded = abs(new.growing - node.growing) != 1 if folds else _turns_twice(node, new)
        if crowded and length > _TUNING.crowded:
            return None
        try:
            turns = [self._between(node, new, lambda at: at.tangent[-1], "fold")] if folds else []
            nodes = [at for pair in pairwise([node, *turns, new]) for at in (*self._levels(*pair), pair[1])]
            if folds:
                return nodes
            return [at for pair in pairwise([node, *nodes]) for at in (*self._changes(*pair), pair[1])]
        except LostError:
            return None

    def _changes(self, first: Node, last: Node) -> list[Node]:
        """The points between two at which an eigenvalue crosses the imaginary axis."""
        events: list[Node] = []
        for i in range(*sorted([first.growing, last.growing])):
            clear = max(abs(at.roots[i].real) / at.rate for at in (first, last)) > ZERO_REAL_PART
            if clear and not any(abs(at.roots[i].real) < ZERO_REAL_PART * at.rate for at in events):
                at = self._between(first, last, lambda at, i=i: at.roots[i].real)  # type: ignore[misc]
                events.append(
                    replace(
                        at, event="hopf" if abs(at.roots[i].imag) > ZERO_REAL_PART * at.rate else "branch"
                    )
                )
        return sorted(events, key=lambda at: float(first.tangent @ at.z))

    def _levels(self, first: Node, last: Node) -> Iterator[Node]:
        """The points at the axis's levels, strictly between two that have no fold between them."""
        places, chord = self._axis.places, last.z - first.z
        for place in places[(places - first.z[-1]) * (places - last.z[-1]) < 0][
            :: 1 if chord[-1] > 0 else -1
        ]:
            guess = first.z + (place - first.z[-1]) / chord[-1] * chord
            guess[-1] = place
            node = self._corrected(guess, self._along_q, chord)
            # Beside a fold, Newton's method at a fixed value may fail, or reach the other arm.
            if node is None or not 0 <= chord @ (node.z - first.z) <= chord @ chord:
                node = self._between(first, last, lambda at, place=place: at.z[-1] - place)  # type: ignore[misc]
            yield replace(node, value=self._axis.value(place))

    def _between(self, first: Node, last: Node, test: Callable[[Node], float], event: str = "") -> Node:
        """The point between two at which `test` changes its sign."""
        chord, nodes = last.z - first.z, {0.0: first, 1.0: last}

        def tested(share: float) -> float:
            node = nodes.get(share) or self._corrected(first.z + share * chord, chord, chord)
            if node is None:
                raise LostError
            nodes[share] = node
            return test(node)

        return replace(
            nodes[optimize.brentq(tested, 0.0, 1.0, xtol=_TUNING.converged, disp=False)], event=event
        )

    def _round_corner(self, node: Node) -> list[Node]:
        """The first points beyond a kink in the rates, such as a limit to treatment makes."""
        beyond = self._null_vector(node.z + _TUNING.corner / 10 * node.tangent)
        for tangent in () if beyond is None else (beyond, -beyond):
            guess = node.z + _TUNING.corner * tangent
            new = self._corrected(guess, tangent, tangent)
            # In the wrong direction, the correction falls back on the piece that has been followed.
            if (
                new
                and np.abs(new.z - guess).max() < _TUNING.corner * _TUNING.turn
                and _angle(tangent, new.tangent) < _TUNING.turn < _angle(-node.tangent, tangent)
            ):
                folds = node.tangent[-1] * new.tangent[-1] < 0
                return [replace(node, event="fold" if folds else "corner"), new]
        raise LostError

    def _limit(self, node: Node) -> Iterator[list[Node]]:
        """The point at which the falling states are 0. There is none if others grow without bound."""
        slopes = node.tangent[:-1]
        falling = self._logarithmic & (slopes < -_TUNING.vanishing)
        if falling.any() and np.abs(slopes[~falling]).max(initial=0.0) < _TUNING.vanishing:
            # q nears its limit as the slowest of them nears 0.
            place, places = node.z[-1] - node.tangent[-1] / slopes[falling].max(), self._axis.places
            nearest = places[np.abs(places - place).argmin()]
            place = (
                nearest if abs(nearest - place) < _TUNING.resting else np.clip(place, places[0], places[-1])
            )
            state = node.state.copy()
            state[self.support] *= ~falling
            yield [replace(node, value=self._axis.value(place), state=state, event="end")]

    def _corrected(self, guess: Array, normal: Array, forward: Array) -> Node | None:
        """The point in the plane through `guess` with this `normal`, with its tangent turned `forward`."""
        z, places = guess.copy(), self._axis.places
        for _ in range(_TUNING.iterations):
            z[-1] = np.clip(guess[-1] if normal is self._along_q else z[-1], places[0], places[-1])
            if (linear := self._linearised(z)) is None:
                return None
            system, residual, matrix = linear
            row = normal / np.abs(normal).max()
            step = least_norm(
                np.vstack([matrix, row]), -np.append(residual, row @ (z - guess)), RANK_TOLERANCE
            )[0]
            step[-1] *= normal is not self._along_q
            z += step / max(1.0, np.abs(step).max())
            if np.abs(step).max() < _TUNING.converged:
                break
        else:
            return None
        z[-1] = np.clip(z[-1], places[0], places[-1])
        state, right = self._state(z), np.eye(len(matrix) + 1)[-1]
        jacobian = reduced_jacobian(system, state)[0]
        if not (
            np.isfinite(jacobian).all()
            and at_rest(system, state)[system.active & ~self.support].all()
            and np.abs(residual).max(initial=0.0) < _TUNING.resting
        ):
            return None
        tangent = least_norm(np.vstack([matrix, forward / np.abs(forward).max()]), right, RANK_TOLERANCE)[0]
        roots = turned(np.linalg.eigvals(jacobian).astype(complex), system.order)
        rate = float(np.abs(roots).max(initial=0.0) or system.rate)
        return Node(
            z,
            tangent / np.abs(tangent).max(),
            self._axis.value(z[-1]),
            state,
            roots[np.argsort(-roots.real)],
            rate,
            system.order,
            system.delayed,
        )

    def _null_vector(self, z: Array) -> Array | None:
        if (linear := self._linearised(z)) is None:
            return None
        tangent = np.linalg.svd(np.vstack([linear[2], np.zeros(len(z))]))[2][-1]
        return np.asarray(tangent / np.abs(tangent).max())

    def _linearised(self, z: Array) -> tuple[System, Array, Array] | None:
        """The system at z, G, and dG/dz, with each row scaled to a largest entry of 1."""
        state, support, axis = self._state(z), self.support, self._axis
        shift = _TUNING.difference * (1 if z[-1] < axis.places[[0, -1]].mean() else -1)
        try:
            system, moved = (self._system(axis.value(place)) for place in (z[-1], z[-1] + shift))
            if system.totals.shape != moved.totals.shape:
                return None
            if self._totals is None:
                moved.totals = _aligned(moved.totals, system.totals)
            residual, shifted = (self._residual(at, state) for at in (system, moved))
        except ProblemError:
            return None
        by_state = np.vstack([system.jacobian(state)[support], system.totals])[:, support] * self._slopes(
            state
        )
        # The division by x leaves this term, and otherwise only scales a row.
        by_state[: support.sum()] -= np.diag(residual[: support.sum()] * self._logarithmic)
        matrix = np.column_stack([by_state, (shifted - residual) / shift])
        norms = np.abs(matrix).max(axis=1)
        norms[norms == 0] = 1.0
        return (system, residual / norms, matrix / norms[:, None]) if np.isfinite(norms).all() else None

    def _system(self, value: float) -> System:
        system = self._family.at(value)
        if self._totals is not None:
            system.totals = self._totals
        return system

    def _residual(self, system: System, state: Array) -> Array:
        drift = system.totals @ (state - system.model.initial) if len(system.totals) else ()
        return np.append(system.rates(state)[self.support], drift)

    def _state(self, z: Array) -> Array:
        state: Array = self._template.copy()
        state[self.support] = np.where(self._logarithmic, np.exp(z[:-1]), z[:-1] * self._sizes)
        return state

    def _slopes(self, state: Array) -> Array:
        """dx/dz on the support."""
        return np.where(self._logarithmic, state[self.support], self._sizes)


def _aligned(totals: Array, others: Array) -> Array:
    """The sums of `totals` that are nearest to `others`. Each system finds its own, in any order."""
    return np.asarray(np.linalg.lstsq(totals.T, others.T)[0].T @ totals)


def _angle(first: Array, second: Array) -> float:
    return float(np.arccos(np.clip(first @ second / np.linalg.norm(first) / np.linalg.norm(second), -1, 1)))


def _turns_twice(first: Node, last: Node) -> bool:
    """Whether the cubic through two points' q and dq/ds goes back between them: two folds in one step."""
    chord = last.z - first.z
    start, end = (at.tangent[-1] * (chord @ chord) / (chord @ at.tangent) for at in (first, last))
    s = np.linspace(0, 1, 33)
    slopes = start * (1 - s) + end * s + (6 * chord[-1] - 3 * (start + end)) * s * (1 - s)
    return bool((slopes * start < 0).any())
