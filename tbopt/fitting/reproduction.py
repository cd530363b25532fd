"""R0 as a function of the estimates."""

import math
from collections.abc import Mapping
from functools import cache

import numpy as np

from tbopt.analysis.r0 import r0_function
from tbopt.common.arrays import Array
from tbopt.errors import ProblemError, SolveError
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.profiles import Quantity
from tbopt.problem import Problem

# The step of a difference, as a share of an estimate's size: about the square root of R0's own error.
_STEP = 1e-5
# A difference below this share of R0 is the error of its disease-free state, not an effect.
_NOISE = 1e-11


def r0_time(problem: Problem) -> float | None:
    """The time that R0 is for, where the rates depend on time."""
    equations = problem.equations
    names = equations.reached([*equations.dynamics.values(), *equations.new_infections.values()])
    return None if names.isdisjoint(["t", *equations.series]) else problem.start_time


def r0_quantity(
    problem: Problem, unknowns: Unknowns, controls: Mapping[str, float], estimates: Array
) -> tuple[Quantity | None, list[str]]:
    """R0 under the controls of the fit, or else why there is none though the problem asks for it."""
    if not problem.equations.infected:
        return None, []
    try:
        r0_of = r0_function(problem.with_values(unknowns.named(estimates)), controls)
    except (ProblemError, SolveError) as error:
        return None, [f"R0 is not given. {error}"]

    @cache
    def at(point: tuple[float, ...]) -> float:
        try:
            return r0_of(problem.with_values(unknowns.named(np.array(point))))
        except ProblemError:
            return math.nan

    def value(point: Array) -> float:
        return at(tuple(point))

    def gradient(point: Array) -> Array:
        slopes, middle = np.zeros(len(point)), value(point)
        steps = _STEP * np.minimum(unknowns.sizes(point), unknowns.widths)
        for i, step in enumerate(np.diag(np.where(point + steps > unknowns.upper, -steps, steps))):
            change = value(point + step) - middle
            if not abs(change) <= _NOISE * abs(middle):
                slopes[i] = change / step[i]
        return slopes

    if not np.isfinite([value(estimates), *gradient(estimates)]).all():
        return None, ["R0 is not given, since the fitted model has none. `analyze` says why."]
    return Quantity("R0", value, gradient, 0.0, math.inf), []
