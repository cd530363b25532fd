"""Which derivatives of an optimum can be trusted, and mending or withholding the others.

The linearised conditions are solved on the last two meshes, and their difference shows the error. That misses
a junction, which the program pins to its points though really it slides. Derivatives with any such doubt are
tested against further solves, along random mixtures of their names. If that fails, each name gets differences
of its own. What even those leave uncertain is NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tbopt.common.arrays import TINY, Array, Indices, Mask
from tbopt.direct.sensitivity.derivatives import Derivatives
from tbopt.solution import Solution
from tbopt.studies.sensitivity.differences import Differences

# A relative step, and the tolerance of its solves. The outputs then have a noise of about 1e-5, which is 5e-4
# of an elasticity. The second pair is for worse noise, and for an optimum that changes form within the step.
_FIRST, _SECOND = (2e-2, 3e-8), (4e-3, 1e-10)
# Errors are relative to the derivative or, if that is larger, to one with an elasticity of 1. Up to the first
# it is accepted without differences of its own, and beyond the second it is withheld.
_ACCEPTED, _WITHHELD = 2e-3, 1e-2
# The least such error from rounding, and from the noise of further solves, which one estimate may understate.
_ROUNDING, _NOISE = 1e-9, 1e-4
# The last mesh has its corners 20 times better placed, or else its intervals halved, and gains at least this.
_GAIN = 5
# What both meshes have in common, as a share of the objective's derivative and of any other.
_SHARED_BY_OBJECTIVE, _SHARED = 1e-6, 1e-4
# A control's derivative is withheld at times when its error exceeds this share of its usual size.
_OF_A_CURVE = 0.1
# The errors of two names can cancel in one mixture, but hardly in two.
_MIXTURES = 2
# An output within this many of its errors is 0. Its size is then that at which the error would be usual.
_NEAR_ZERO, _BLUR = 10, 1e6


@dataclass(frozen=True, eq=False)
class Slopes:
    """`figures` and their `errors` are (results, names), and `controls` is (times, controls, names).

    The results are the objective, the outputs, the horizon, the decisions and the switching times. The masks
    are over the names.
    """

    figures: Array
    errors: Array
    controls: Array
    differenced: Mask
    withheld: Mask


class Trust:
    """A step in each of the `values` is a share of its entry in `sizes`. `blur` has the outputs' errors."""

    def __init__(
        self,
        solution: Solution,
        values: dict[str, float],
        sizes: Array,
        blur: dict[str, float],
        found: Derivatives,
        differences: Differences,
    ) -> None:
        self._solution, self._names, self._differences = solution, list(values), differences
        self._zero, self._sizes, self._found = np.array(list(values.values())) == 0, sizes, found
        self._levels, self._null = _levels(solution, blur, len(found.switches))
        self._figures = self._figures_of(found)
        self._controls = found.controls[:, : len(solution.problem.controls)].copy()
        self._errors, self._differenced = np.zeros_like(self._figures), np.zeros(len(values), bool)

    def slopes(self, coarser: Derivatives | None) -> Slopes:
        """`coarser` are the derivatives on the mesh before, if there is one."""
        figures, errors, units = self._figures, self._errors, self._levels[:, None] / self._sizes
        errors += np.abs(figures) * np.append(_SHARED_BY_OBJECTIVE, [_SHARED] * (len(figures) - 1))[:, None]
        errors += np.where(self._null, _NOISE, _ROUNDING)[:, None] * units
        errors += np.abs(figures - self._figures_of(coarser)) / _GAIN if coarser else 0.0
        unsettled = (errors > _ACCEPTED * np.maximum(np.abs(figures), units)).any(axis=0)
        doubtful = (self._found.doubtful | unsettled | (coarser is None)) & np.isfinite(figures[0])
        # A value of 0 gives no scale, and may not turn negative.
        mixed = np.flatnonzero(doubtful & ~self._zero)
        if len(mixed) > _MIXTURES + 1 and self._confirmed(mixed):
            doubtful[mixed] = False
        # If the time runs out, it does so on those that matter least.
        for i in sorted(
            np.flatnonzero(doubtful).tolist(), key=lambda i: -abs(figures[0, i]) * self._sizes[i]
        ):
            self._difference(i)
        withheld = doubtful & ~(errors <= _WITHHELD * np.maximum(np.abs(figures), units))
        # A result that has no value, such as 0/0, has no derivative to withhold.
        noticed = withheld[np.isfinite(self._levels)].any(axis=0)
        # The elasticity of noise would be a ratio of two noises.
        figures[self._null[:, None] & (np.abs(figures) <= errors)] = 0.0
        figures[withheld] = np.nan
        return Slopes(
            figures, np.where(np.isnan(figures), np.nan, errors), self._controls, self._differenced, noticed
        )

    def _figures_of(self, found: Derivatives) -> Array:
        decisions = found.controls[0, len(self._solution.problem.controls) :]
        return np.vstack([found.objective, found.outputs, found.horizon, decisions, found.switch_moves])

    def _confirmed(self, names: Indices) -> bool:
        """Whether further solves agree. What they leave open becomes part of the errors."""
        random, worst = np.random.default_rng(0), np.zeros(len(self._figures))
        wrong = np.zeros(self._controls.shape[:2], bool)
        for _ in range(_MIXTURES):
            mixture = random.choice([-1, 1], len(names)) * random.uniform(0.5, 1, len(names))
            direction = mixture * self._sizes[names]
            # The results then move about as far as they would with one name.
            if not (taken := self._along(names, direction, _FIRST[0] / np.sqrt(len(names)), _FIRST[1])):
                return False
            slopes, errors, curves, curve_errors = taken
            expected = self._figures[:, names] @ direction
            worst = np.maximum(worst, np.maximum(np.abs(slopes - expected), errors))
            scale = np.maximum(np.abs(self._figures[:, names] * direction).max(axis=1), self._levels)
            if not (worst <= _ACCEPTED * scale)[np.isfinite(self._levels)].all():
                return False
            gaps = np.abs(curves - self._controls[:, :, names] @ direction)
            wrong |= gaps - 2 * curve_errors > self._allowed(curves, 1.0)
        self._errors[:, names] = np.maximum(self._errors[:, names], worst[:, None] / self._sizes[names])
        self._controls[:, :, names] = np.where(wrong[:, :, None], np.nan, self._controls[:, :, names])
        return True

    def _difference(self, i: int) -> None:
        figures, errors, size = self._figures[:, i], self._errors[:, i], self._sizes[i]
        envelope, units = figures[0], self._levels / size
        errors[:], self._controls[:, :, i] = np.inf, np.nan
        for step, tolerance in (_FIRST, _SECOND):
            if taken := self._along([i], np.array([size]), step, tolerance):
                slopes, own, curves, curve_errors = (part / size for part in taken)
                self._differenced[i] = True
                better = own < errors
                figures[better], errors[better] = slopes[better], np.maximum(own, _NOISE * units)[better]
                # The envelope theorem is usually the more exact, and now has its proof.
                figures[0] = envelope if abs(figures[0] - envelope) <= errors[0] else figures[0]
                sound = curve_errors <= self._allowed(curves, size)
                self._controls[:, :, i] = np.where(sound, curves, self._controls[:, :, i])
                if not (errors > _WITHHELD * np.maximum(np.abs(figures), units)).any():
                    return
        if np.isinf(errors[0]):
            # The envelope theorem needs no junction's move, and only the multipliers feel its place.
            errors[0] = _WITHHELD * abs(envelope)

    def _along(
        self, names: Sequence[int] | Indices, direction: Array, step: float, tolerance: float
    ) -> tuple[Array, Array, Array, Array] | None:
        """The slopes of the results with their errors, and then those of the controls."""
        moves = {self._names[i]: float(x) for i, x in zip(names, direction, strict=True)}
        if not (
            taken := self._differences.along(moves, step, tolerance, forward=bool(self._zero[names].any()))
        ):
            return None
        (slopes, errors), count, shape = taken, len(self._figures), self._controls.shape[:2]
        return slopes[:count], errors[:count], slopes[count:].reshape(shape), errors[count:].reshape(shape)

    def _allowed(self, curves: Array, size: float) -> Array:
        """(controls,) the error up to which `curves` are kept. The quantile passes over spikes at jumps."""
        levels = np.array([np.abs(u).max() for u in self._solution.controls.values()])
        usual = np.maximum(np.quantile(np.abs(curves), 0.75, axis=0), _OF_A_CURVE * levels / size)
        return np.asarray(_OF_A_CURVE * usual + TINY)


def _levels(solution: Solution, blur: dict[str, float], switches: int) -> tuple[Array, Mask]:
    """The size of each result, and which are 0. A time has that of the run, and a decision its range."""
    problem, duration = solution.problem, solution.horizon - solution.problem.start_time
    ranges = {name: own.upper - own.lower for name, own in problem.decisions.items()}
    decisions = [ranges[name] if 0 < ranges[name] < np.inf else x for name, x in solution.decisions.items()]
    levels = np.abs(
        [solution.objective, *solution.outputs.values(), duration, *decisions, *[duration] * switches]
    )
    errors = np.zeros(len(levels))
    errors[1 : 1 + len(blur)] = list(blur.values())
    null = levels <= _NEAR_ZERO * errors
    return np.where(null, _BLUR * errors, levels), null
