"""The times at which a policy is shown in a table. Its phases in words must agree with it there."""

import math
from typing import NamedTuple

import numpy as np

from tbopt.common.arrays import Array
from tbopt.model import Model

_STEPS = 10
_MOST_PERIODS = 24


class Schedule(NamedTuple):
    """The `times` from the start of the run, and those at which each row is `read`, clear of any rounding."""

    by_period: bool
    times: Array
    read: Array


def schedule_of(model: Model, horizon: float) -> Schedule:
    """The start of each period where the controls are held for a few, or else round times."""
    controls, beside = model.controls, model.beside(horizon)
    used = [j for j, own in enumerate(model.problem.controls.values()) if not own.off]
    periods = (len(controls.hold_edges(j, horizon)) - 1 if controls.holds[j] else math.inf for j in used)
    by_period = max(periods, default=math.inf) <= _MOST_PERIODS
    if by_period:
        times = controls.period_edges(horizon)[:-1]
    else:
        step = _round_step(horizon)
        times = np.append(step * np.arange(math.ceil((horizon - beside) / step)), horizon)
    return Schedule(by_period, times, np.minimum(times + beside, horizon))


def _round_step(horizon: float) -> float:
    """The least of 1, 2, 2.5 and 5 times a power of ten that gives not many more than `_STEPS`."""
    rough = horizon / _STEPS
    power = 10.0 ** math.floor(math.log10(rough))
    return next(size * power for size in (1, 2, 2.5, 5, 10) if size * power >= 0.8 * rough)
