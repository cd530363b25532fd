"""The model with the corners of `abs`, `min` and `max` rounded off."""

from collections.abc import Callable
from dataclasses import replace

import casadi

from tbopt.model.algebra import ALGEBRA, Term, column, number
from tbopt.model.calls import Array, Batch
from tbopt.model.model import Model
from tbopt.problem import Problem


def smoothed(problem: Problem, widths: Array) -> Model:
    """Each corner is rounded over its entry of `widths`, in the order of `corner_arguments`."""
    remaining = iter(widths.tolist())

    def magnitude(term: Term) -> Term:
        width = next(remaining)
        return Term(casadi.sqrt(term.sx**2 + width**2) if width else casadi.fabs(term.sx))

    return _with_magnitude(problem, magnitude)


def corner_arguments(problem: Problem) -> Batch:
    """A function of the model's `point`: for each corner, what changes sign there.

    It gives 0 for a corner that the optimiser cannot move, or that is not a function of a point.
    """
    arguments: list[Term] = []

    def magnitude(term: Term) -> Term:
        arguments.append(term)
        return Term(casadi.fabs(term.sx))

    model = _with_magnitude(problem, magnitude)
    steered = casadi.vcat([model.x, model.u])
    totals = casadi.vcat([model.q, model.output_integrals, model.output_peaks])
    movable = (
        term
        if casadi.depends_on(term.sx, steered) and not casadi.depends_on(term.sx, totals)
        else number(0.0)
        for term in arguments
    )
    return Batch("corners", model.point, [column(movable)])


def _with_magnitude(problem: Problem, magnitude: Callable[[Term], Term]) -> Model:
    half = number(0.5)
    corners = {
        "abs": magnitude,
        "min": lambda a, b: half * (a + b - magnitude(a - b)),
        "max": lambda a, b: half * (a + b + magnitude(a - b)),
    }
    return Model(problem, replace(ALGEBRA, functions={**ALGEBRA.functions, **corners}))
