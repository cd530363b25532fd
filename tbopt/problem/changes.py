"""A control's `max_change`: its numbers, and whether the bounds can be kept from the baseline."""

import math
from collections.abc import Sequence
from typing import Any

# As a share of the values compared, so that 0.1 + 0.2 reaches 0.3.
_ROUNDING = 1e-12


def limits_fault(values: Sequence[float]) -> str | None:
    """What is wrong with a `max_change` of one number or two."""
    if len(values) == 1 and values[0] < 0:
        return f"must not be negative, as {values[0]:g} is. For each direction, write [-fall, rise]."
    if len(values) == 2 and (values[0] > 0 or values[1] < 0):
        fall, rise = map(abs, values)
        return (
            f"must be [-fall, rise], with 0 between the two, not [{values[0]:g}, {values[1]:g}]. "
            f"For a fall of {fall:g} and a rise of {rise:g}, write [{-fall:g}, {rise:g}]."
        )
    return None


def reach_fault(
    baseline: float, limits: tuple[float, float], stages: Sequence[tuple[float, float, float, float]]
) -> str | None:
    """Why no control can start from `baseline`, change within `limits` and keep its bounds.

    Each of the `stages` has a time, how many times the limits the control may move from the stage before,
    and its lower and upper bound there.
    """
    low = high = baseline
    for time, span, lower, upper in stages:
        fall, rise = (limit if math.isinf(limit) else limit * span for limit in limits)
        low, high = low + fall, high + rise
        side = "lower" if lower - high > low - upper else "upper"
        bound, reached = (lower, high) if side == "lower" else (upper, low)
        if max(lower - high, low - upper) > _ROUNDING * max(abs(bound), abs(reached), abs(baseline)):
            return (
                f"is too small for the control to keep its bounds. From its baseline of {baseline:g} at the "
                f"start, it can reach {reached:g} at best by t = {time:.6g}, where its {side} bound is "
                f"{bound:g}. Allow a larger change, or change the baseline or the bounds."
            )
        low, high = max(low, lower), min(high, upper)
    return None


def stages_of(times: Any, lower: Any, upper: Any, hold: float | None, rounding: float) -> Any:
    """The stages of `reach_fault` for bounds that are sampled at `times`, from the start of the run on."""
    import numpy as np

    if hold is None:
        return np.column_stack([times, np.diff(times, prepend=times[0]), lower, upper]).tolist()
    # A bound may jump at the end of a period, and the sample there could be on either side.
    before, after = (np.floor((times - times[0] + side * rounding) / hold) for side in (-2, 2))
    inside = (before == after) | (times == times[0])
    periods, firsts = np.unique(after[inside], return_index=True)
    tightest = np.maximum.reduceat(lower[inside], firsts), np.minimum.reduceat(upper[inside], firsts)
    starts = times[0] + periods * min(hold, times[-1] - times[0])
    return np.column_stack([starts, np.diff(periods, prepend=-1), *tightest]).tolist()
