"""Starting from the optima of similar problems, as each point of a scan does.

While the same bounds bind, an optimum w moves smoothly with the problem's numbers. If the last few problems
lie on a line with the new one, at the places s_k with the new one at 0, then the polynomial through their
(s_k, w_k) predicts the new optimum. IPOPT corrects it, on the same mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tbopt.common.arrays import TINY
from tbopt.direct.adaptation.round import Prepared, Round
from tbopt.direct.nlp.ipopt_options import Preset
from tbopt.direct.nlp.layout import Iterate
from tbopt.direct.nlp.mesh import Scheme
from tbopt.model import Model

# A mesh gathers intervals that only earlier problems needed, and is begun afresh once it has grown this much.
_MOST_GROWTH = 2.0
# Junctions move from one problem to the next, so a mesh that was refined around them serves only once.
_MOST_ROUGH_INTERVALS = 70
# The optima that are remembered, which make a parabola.
_REMEMBERED = 3
# Over a longer relative step than this, extrapolating is no better than starting from the last optimum.
_LONGEST_STEP = 0.15
# As shares of the step: how far from the line a usable problem may lie, and how near to the next one.
_OFF_THE_LINE, _LEAST_SPACING = 1e-3, 0.4


@dataclass(frozen=True, eq=False)
class Continuation:
    """The last few optima along one basin, and how many intervals the first of them needed.

    If the last was sharpened, `coarser` has that optimum on each mesh before.
    """

    rounds: tuple[Round, ...]
    first_intervals: int
    coarser: tuple[Round, ...] = ()

    @property
    def last(self) -> Round:
        return self.rounds[-1]

    def extended(self, solved: Round, coarser: Sequence[Round]) -> "Continuation":
        return Continuation((*self.rounds, solved)[-_REMEMBERED:], self.first_intervals, tuple(coarser))

    def prepared_for(self, model: Model, scheme: Scheme) -> Prepared | None:
        """Start the last program where the optimum of `model` is expected; None if it does not suit."""
        last, before = self.last, self.last.mesh.scheme
        rough = before.is_rough(last.model) and not len(last.mesh.switches)
        most = _MOST_ROUGH_INTERVALS if rough else _MOST_GROWTH * self.first_intervals
        if not _alike(last.model, model) or last.mesh.intervals > most:
            return None
        if (before.switching != scheme.switching).any() or (before.logged & ~(model.initial > 0)).any():
            return None
        if (scheme.logged & ~before.logged).any() or (scheme.enforced & ~before.enforced).any():
            return None
        predicted = _extrapolated(model, [solved for solved in self.rounds if solved.solver is last.solver])
        presets = (Preset.PREDICTED, Preset.WARM) if predicted else (Preset.WARM,)
        return Prepared(last.solver, predicted or last.iterate, presets)


def _alike(model: Model, other: Model) -> bool:
    """Whether two models can share a transcription."""
    horizons = model.duration, other.duration
    return (
        model.dynamics is other.dynamics
        and model.nu == other.nu
        and np.array_equal(model.memory.delays, other.memory.delays)
        and (not model.breaks or _same_breaks(model, other))
        and model.controls.holds == other.controls.holds
        and model.controls.changes == other.controls.changes
        and np.array_equal(model.controls.movable, other.controls.movable)
        and np.array_equal(np.isinf(model.controls.widths), np.isinf(other.controls.widths))
        and (
            horizons[0] == horizons[1]
            or not (any(model.controls.holds) or bool(model.memory) or None in horizons)
        )
    )


def _same_breaks(model: Model, other: Model) -> bool:
    """Whether two models have the same breaks and modes, which a transcription has built in."""
    if model.breaks.moving.any() or model.duration is None or model.duration != other.duration:
        return False
    breaks, rest = model.break_times(model.duration), model.controls.rest
    # The last piece has no length, and gives the modes at the final time.
    edges = np.concatenate([[0.0], breaks, [model.duration] * 2])
    alike = np.array_equal(model.modes_between(edges, rest), other.modes_between(edges, rest))
    return alike and np.array_equal(breaks, other.break_times(model.duration))


def _extrapolated(model: Model, recent: list[Round]) -> Iterate | None:
    """Predict a start by the polynomial through the latest optima, if they lie on a line with `model`."""
    program = recent[-1].solver.transcription
    models = (*(solved.model for solved in recent), model)
    numbers = np.array([np.concatenate([program.constants(m), *m.controls.bounds]) for m in models])
    numbers[~np.isfinite(numbers)] = 0.0
    earlier, target = numbers[:-1], numbers[-1]
    offsets = (earlier - target) / (np.abs(target) + np.abs(earlier[-1]) + TINY)
    step = offsets[-1]
    places = offsets @ step / (step @ step + TINY)
    on_line = np.abs(offsets - places[:, None] * step).max(axis=1) < _OFF_THE_LINE * np.abs(step).max()
    spaced = np.append(np.diff(places) < -_LEAST_SPACING, True)
    usable = np.logical_and.accumulate((on_line & spaced)[::-1])[::-1]
    if usable.sum() < 2 or np.abs(step).max() > _LONGEST_STEP:
        return None
    weights = np.linalg.inv(np.vander(places[usable], increasing=True))[0]
    iterates = [vars(solved.iterate).values() for solved in recent[-len(weights) :]]
    ahead = Iterate(*(weights @ np.array(part) for part in zip(*iterates, strict=True)))
    last = recent[-1].iterate
    # Of a slack and its multiplier, the small one is the barrier's noise; the large one keeps its sign.
    lower, upper = program.bounds(model)[:2]
    slack, slack_ahead = (np.minimum(w - lower, upper - w) for w in (last.variables, ahead.variables))
    pressed = np.abs(last.bound_multipliers) > slack
    keeps_sign = ahead.bound_multipliers * last.bound_multipliers > 0
    return Iterate(
        np.where(~pressed & (slack_ahead > 0), ahead.variables, last.variables),
        ahead.row_multipliers,
        np.where(pressed & keeps_sign, ahead.bound_multipliers, last.bound_multipliers),
    )
