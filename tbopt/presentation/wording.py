"""What the terminal, the figures and the report all say of a solution."""

import math
from collections.abc import Callable

from tbopt.checks.constraints import ConstraintReport
from tbopt.problem import Problem

CHECK_MEANINGS = {
    "resimulation": "how far an independent re-run moves the objective",
    "states": "how far that re-run moves the states",
    "pontryagin": "how much a nearby policy could still gain",
    "bounds": "how far a control leaves its bounds or its hold",
    "constraints": "the worst violation, between the solver's points too",
}
SHADOW_PRICE = "A shadow price is the change of the optimum for each unit added to the right side."

_MOST_SPANS = 3


def binding_times(report: ConstraintReport, number: Callable[[float, int], str]) -> str:
    """Whether a constraint binds, or when. `number` writes a time to so many digits."""
    if not report.during:
        return "yes" if report.binds else "no"
    spans = [" to ".join(dict.fromkeys(number(time, 4) for time in span)) for span in report.during]
    rest = f" and {len(spans) - _MOST_SPANS} more times" if len(spans) > _MOST_SPANS else ""
    return f"at t = {', '.join(spans[:_MOST_SPANS])}{rest}"


def percent_change(value: float, before: float) -> float | None:
    """None where a percentage would say nothing, as from 0 or to over ten times as much."""
    percent = 100 * (value - before) / abs(before) if before else math.nan
    return percent if abs(percent) < 999 else None


def time_heading(problem: Problem, word: str = "Time") -> str:
    return f"{word} ({problem.time_unit})" if problem.time_unit else word
