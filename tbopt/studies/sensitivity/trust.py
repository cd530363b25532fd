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


@dataclass(frozen=True)
class _Tuning:
    """Errors are relative to the derivative or, if that is larger, to one with an elasticity of 1."""

    # A relative step, and the tolerance of its solves. The outputs then have a noise of about 1e-5, which is
    # 5e-4 of an elasticity. The second is for worse noise, and for an optimum that changes form in the step.
    first_step: tuple[float, float] = (2e-2, 3e-8)
    second_step: tuple[float, float] = (4e-3, 1e-10)
    # With memory a close tolerance costs many times more, so the usual one is tried first.
    steps_with_memory: tuple[tuple[float, float], ...] = ((2e-2, 1e-6), (8e-3, 3e-8))
    accepted: float = 2e-3  # Up to this error, a derivative needs no differences of its own.
    withheld: float = 1e-2  # Beyond this one, it is withheld.
    rounding: float = 1e-9  # The least error from rounding,
    noise: float = 1e-4  # and from the noise of further solves, which one estimate may understate.
    # The last mesh has its corners 20 times better placed, or its intervals halved, and gains at least this.
    mesh_gain: int = 5
    shared_by_objective: float = 1e-6  # The error common to both meshes, in the objective's derivative
    shared: float = 1e-4  # and in any other.
    of_a_curve: float = 0.1  # A control's is withheld where its error is over this share of its usual size.
    mixtures: int = 2  # The errors of two names can cancel in one mixture, but hardly in two.
    near_zero: int = 10  # An output within this many of its errors is 0.
    size_of_zero: float = 1e6  # Its size is then this many errors, at which the error would be usual.


_TUNING = _Tuning()


@dataclass(frozen=True, eq=False)
class Slopes:
    """Checked derivatives. `figures` and `errors` are (results, names), `controls` (times, controls, names).

    The results are the objective, the outputs, the horizon, the decisions and the switching times. The masks
    are over the names.
    """

    figures: Array
    errors: Array
    controls: Array
    differenced: Mask
    withheld: Mask


class DerivativeCheck:
    """Checks the `linearised` derivatives by `values`. A step in each is a share of its entry in `sizes`."""

    def __init__(
        self,
        solution: Solution,
        values: dict[str, float],
        sizes: Array,
        output_errors: dict[str, float],
        linearised: Derivatives,
        differences: Differences,
    ) -> None:
        self._solution, self._names, self._differences = solution, list(values), differences
        self._zero, self._sizes, self._linearised = np.array(list(values.values())) == 0, sizes, linearised
        self._levels, self._null = _levels(solution, output_errors, len(linearised.switches))
        self._figures = self._figures_of(linearised)
        self._controls = linearised.controls[:, : len(solution.problem.controls)].copy()
        self._errors, self._differenced = np.zeros_like(self._figures), np.zeros(len(values), bool)

    def slopes(self, coarser: Derivatives | None) -> Slopes:
        """The derivatives as checked. `coarser` are those on the mesh before, if there is one."""
        figures, errors, units = self._figures, self._errors, self._levels[:, None] / self._sizes
        shared = np.append(_TUNING.shared_by_objective, [_TUNING.shared] * (len(figures) - 1))
        errors += np.abs(figures) * shared[:, None]
        errors += np.where(self._null, _TUNING.noise, _TUNING.rounding)[:, None] * units
        errors += np.abs(figures - self._figures_of(coarser)) / _TUNING.mesh_gain if coarser else 0.0
        unsettled = (errors > _TUNING.accepted * np.maximum(np.abs(figures), units)).any(axis=0)
        finite = np.isfinite(figures[0])
        doubtful = (
            self._linearised.doubtful | unsettled | ~finite | (coarser is None)
        ) & ~self._linearised.lost
        # A value of 0 gives no scale, and may not turn negative.
        mixed = np.flatnonzero(doubtful & finite & ~self._zero)
        if len(mixed) > _TUNING.mixtures + 1 and self._confirmed(mixed):
            doubtful[mixed] = False
        # If the time runs out, it does so on those that matter least.
        effects = np.nan_to_num(np.abs(figures[0])) * self._sizes
        for i in sorted(np.flatnonzero(doubtful).tolist(), key=lambda i: -effects[i]):
            self._difference(i)
        withheld = doubtful & ~(errors <= _TUNING.withheld * np.maximum(np.abs(figures), units))
        # A result that has no value, such as 0/0, has no derivative to withhold.
        noticed = withheld[np.isfinite(self._levels)].any(axis=0)
        # The elasticity of noise would be a ratio of two noises.
        figures[self._null[:, None] & (np.abs(figures) <= errors)] = 0.0
        figures[withheld] = np.nan
        errors[np.isnan(figures)] = np.nan
        return Slopes(figures, errors, self._controls, self._differenced, noticed)

    def _figures_of(self, source: Derivatives) -> Array:
        decisions = source.controls[0, len(self._solution.problem.controls) :]
        return np.vstack([source.objective, source.outputs, source.horizon, decisions, source.switch_moves])

    def _confirmed(self, names: Indices) -> bool:
        """Whether further solves agree. What they leave open becomes part of the errors."""
        random, worst = np.random.default_rng(0), np.zeros(len(self._figures))
        wrong = np.zeros(self._controls.shape[:2], bool)
        for _ in range(_TUNING.mixtures):
            mixture = random.choice([-1, 1], len(names)) * random.uniform(0.5, 1, len(names))
            direction = mixture * self._sizes[names]
            # The results then move about as far as they would with one name.
            step, tolerance = _TUNING.first_step
            if not (taken := self._along(names, direction, step / np.sqrt(len(names)), tolerance)):
                return False
            slopes, errors, curves, curve_errors = taken
            expected = self._figures[:, names] @ direction
            worst = np.maximum(worst, np.maximum(np.abs(slopes - expected), errors))
            scale = np.maximum(np.abs(self._figures[:, names] * direction).max(axis=1), self._levels)
            if not (worst <= _TUNING.accepted * scale)[np.isfinite(self._levels)].all():
                return False
            gaps = np.abs(curves - self._controls[:, :, names] @ direction)
            wrong |= gaps - 2 * curve_errors > self._allowed(curves, 1.0)
        self._errors[:, names] = np.maximum(self._errors[:, names], worst[:, None] / self._sizes[names])
        self._controls[:, :, names] = np.where(wrong[:, :, None], np.nan, self._controls[:, :, names])
        return True

    def _difference(self, i: int) -> None:
        """Replace the derivatives by name `i` with finite differences, where those are more accurate."""
        figures, errors, size = self._figures[:, i], self._errors[:, i], self._sizes[i]
        envelope, units = figures[0], self._levels / size
        errors[:], self._controls[:, :, i] = np.inf, np.nan
        problem, steps = self._solution.problem, (_TUNING.first_step, _TUNING.second_step)
        memory = problem._memory or self._names[i] in problem.equations.shaping_memory
        # With delays, a closer tolerance places the switches no better.
        mendable = len(figures) - len(self._linearised.switches) * bool(memory and problem._delays)
        for step, tolerance in _TUNING.steps_with_memory if memory else steps:
            if taken := self._along([i], np.array([size]), step, tolerance):
                slopes, new_errors, curves, curve_errors = (part / size for part in taken)
                self._differenced[i] = True
                better = new_errors < errors
                figures[better] = slopes[better]
                errors[better] = np.maximum(new_errors, _TUNING.noise * units)[better]
                # The envelope theorem is usually the more exact, and now has its proof.
                figures[0] = envelope if abs(figures[0] - envelope) <= errors[0] else figures[0]
                sound = curve_errors <= self._allowed(curves, size)
                self._controls[:, :, i] = np.where(sound, curves, self._controls[:, :, i])
                if not (errors > _TUNING.withheld * np.maximum(np.abs(figures), units))[:mendable].any():
                    return
        if np.isinf(errors[0]):
            # The envelope theorem needs no junction's move, and only the multipliers feel its place.
            errors[0] = _TUNING.withheld * abs(envelope)

    def _along(
        self, names: Sequence[int] | Indices, direction: Array, step: float, tolerance: float
    ) -> tuple[Array, Array, Array, Array] | None:
        """The slopes of the results with their errors, and then those of the controls."""
        moves = {self._names[i]: float(x) for i, x in zip(names, direction, strict=True)}
        taken = self._differences.along(moves, step, tolerance, forward=bool(self._zero[names].any()))
        if not taken:
            return None
        (slopes, errors), count, shape = taken, len(self._figures), self._controls.shape[:2]
        return slopes[:count], errors[:count], slopes[count:].reshape(shape), errors[count:].reshape(shape)

    def _allowed(self, curves: Array, size: float) -> Array:
        """(controls,): the error up to which `curves` are kept. The quantile ignores spikes at switches."""
        levels = np.array([np.abs(u).max() for u in self._solution.controls.values()])
        usual = np.maximum(np.quantile(np.abs(curves), 0.75, axis=0), _TUNING.of_a_curve * levels / size)
        return np.asarray(_TUNING.of_a_curve * usual + TINY)


def _levels(solution: Solution, output_errors: dict[str, float], switches: int) -> tuple[Array, Mask]:
    """The size of each result, and which are 0. A time has that of the run, and a decision its range."""
    problem, duration = solution.problem, solution.horizon - solution.problem.start_time
    ranges = {name: decision.upper - decision.lower for name, decision in problem.decisions.items()}
    decisions = [ranges[name] if 0 < ranges[name] < np.inf else x for name, x in solution.decisions.items()]
    results = [solution.objective, *solution.outputs.values(), duration, *decisions]
    levels = np.abs(results + [duration] * switches)
    errors = np.zeros(len(levels))
    errors[1 : 1 + len(output_errors)] = list(output_errors.values())
    null = levels <= _TUNING.near_zero * errors
    return np.where(null, _TUNING.size_of_zero * errors, levels), null
