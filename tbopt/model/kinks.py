"""Finding the kinks of `abs`, `min` and `max`, and reading a model with other functions in their place.

Every kink is that of an absolute value, since max(a, b) = (a + b + |a - b|)/2, and likewise for min.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.model.algebra import ALGEBRA, Term, column, number
from tbopt.model.breaks import bisected
from tbopt.model.building import model_of
from tbopt.model.calls import Batch
from tbopt.model.model import Model

# Kinks in time are bracketed on this many times, and then narrowed down to rounding.
_KINK_SAMPLES, _BISECTIONS = 1_001, 45


def with_functions(model: Model, **functions: Callable[..., Term]) -> Model:
    """Read the problem again with other `functions`, in the model's symbols less any auxiliary controls."""
    point = model.point._replace(u=model.point.u[: model.declared, :])
    algebra = replace(ALGEBRA, functions={**ALGEBRA.functions, **functions})
    return model_of(model.problem, algebra, (point, model.breaks))


def with_magnitude(model: Model, magnitude: Callable[[Term], Term]) -> Model:
    """Read the problem again with `magnitude` for the absolute value in each kink."""
    half = number(0.5)
    return with_functions(
        model,
        abs=magnitude,
        min=lambda a, b: half * (a + b - magnitude(a - b)),
        max=lambda a, b: half * (a + b + magnitude(a - b)),
    )


def is_steered(model: Model, term: Term) -> bool:
    """Whether a term depends on more than time and the constants."""
    exogenous = casadi.symvar(casadi.vcat([model.point.t, model.point.m, *model.point.constants]))
    hashes = {symbol.element_hash() for symbol in exogenous}
    return any(symbol.element_hash() not in hashes for symbol in casadi.symvar(term.sx))


def kink_arguments(model: Model) -> Batch:
    """Make the function of `point` that gives, for each kink, what changes sign there.

    It gives 0 for a kink that the optimiser cannot move, or that is not a function of a point.
    """
    traced, arguments = _traced(model)
    if len(steering := traced.instants.steering):
        # A kink in an `at` is as large as one in its formula.
        symbols, formulas = traced.q[steering.tolist()], traced.instants.steering_formulas
        arguments = [Term(casadi.substitute(a.sx, symbols, formulas)) for a in arguments]
    totals = casadi.vcat([traced.q, traced.peaks, traced.outputs.integrals, traced.outputs.peaks])
    movable = (
        a if is_steered(model, a) and not casadi.depends_on(a.sx, totals) else number(0.0) for a in arguments
    )
    return Batch("kinks", model.point, [column(movable)])


def kink_times(model: Model, horizon: float) -> Array:
    """Find by bisection the times inside the horizon of the kinks that depend on time alone."""

    def in_time() -> list[Any]:
        return [column([number(1.0), *(term for term in _traced(model)[1] if not is_steered(model, term))])]

    def positive(times: Array) -> Mask:
        point = model.at(times, model.initial, model.controls.baseline, horizon)
        return model.batch("kinks_in_time", in_time)(*point)[0] > 0

    grid = np.union1d(model.forcing_edges(horizon), np.linspace(0, horizon, _KINK_SAMPLES))
    signs = positive(grid)
    steps, kinks = np.nonzero(signs[1:] != signs[:-1])
    entries = np.arange(len(steps)), kinks
    return np.unique(bisected(lambda t: positive(t)[entries], grid[steps], grid[steps + 1], _BISECTIONS))


def _traced(model: Model) -> tuple[Model, list[Term]]:
    """Read the model once more, and collect the argument of each absolute value in it."""
    arguments: list[Term] = []

    def magnitude(term: Term) -> Term:
        arguments.append(term)
        return Term(casadi.fabs(term.sx))

    return with_magnitude(model, magnitude), arguments
