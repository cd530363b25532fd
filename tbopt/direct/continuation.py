"""Reaching a hard problem through a chain of easier ones."""

from dataclasses import replace

import numpy as np

from tbopt.direct.guess import Guess, resting_guess
from tbopt.direct.rounds import Effort, Solved, attempt
from tbopt.direct.starting import first_mesh
from tbopt.direct.switching import switching_controls
from tbopt.errors import ProblemError
from tbopt.model import Model
from tbopt.model.smoothing import corner_arguments, smoothed
from tbopt.trajectory import Piecewise

# The steps on the way need only be near their optima.
_ROUGH_TOLERANCE = 1e-3


def by_horizon(model: Model, effort: Effort) -> Solved | None:
    """Solve over a short horizon, and stretch each solution into the start for a longer one."""
    guess, horizon = None, model.problem.horizon_bounds[0]
    for share in 2.0 ** np.arange(-6, 0):
        try:
            shorter = model.with_problem(model.problem.with_values(horizon=share * horizon))
        except ProblemError:
            continue
        solved = _roughly(shorter, effort, guess or resting_guess(shorter))
        guess = _stretched(solved.guess, 2.0) if solved else None
    return _from(model, effort, guess or resting_guess(model))


def by_smoothing(model: Model, effort: Effort, guess: Guess) -> Solved | None:
    """Round off each corner of the model, and sharpen them until the exact model agrees.

    The policy is re-run on the exact model, so the check on the objective bounds what smoothing leaves.
    """
    times, start = guess.edges, guess.candidate
    arguments = corner_arguments(model.problem)(
        times, start.states(times), start.policy(times), model.parameters, times[-1]
    )
    sizes = np.abs(arguments[0]).max(axis=0)
    best: Solved | None = None
    tolerance = effort.settings.tolerance
    for width in np.geomspace(1e-1, 1e-11, 11):
        soft = smoothed(model.problem, width * sizes)
        final = (
            best is not None
            and best.verdict is not None
            and best.verdict.checks["resimulation"].value < 10 * tolerance
        )
        previous = effort.settings
        effort.settings = previous if final else replace(previous, tolerance=max(tolerance, width * 1e-2))
        try:
            solved = _from(soft, effort, guess)
        finally:
            effort.settings = previous
        if solved is None or effort.deadline.passed:
            break
        best, guess = solved.checked_on(model, tolerance), solved.guess
        if (
            best.passed
            and best.verdict is not None
            and best.verdict.checks["resimulation"].value < tolerance / 3
        ):
            break
    return best


def _roughly(model: Model, effort: Effort, guess: Guess) -> Solved | None:
    previous = effort.settings
    effort.settings = replace(previous, tolerance=max(previous.tolerance, _ROUGH_TOLERANCE))
    try:
        return _from(model, effort, guess)
    finally:
        effort.settings = previous


def _from(model: Model, effort: Effort, guess: Guess) -> Solved | None:
    switching = switching_controls(model, guess.candidate)
    solver, start = effort.program(model, first_mesh(model, effort.settings, guess, switching), guess)
    return attempt(model, effort, solver, start, switching, "nearby")


def _stretched(guess: Guess, factor: float) -> Guess:
    def stretch(curve: Piecewise) -> Piecewise:
        return replace(curve, edges=factor * curve.edges)

    old = guess.candidate
    policy = replace(old.policy, curve=stretch(old.policy.curve))
    new = replace(
        old, policy=policy, states=stretch(old.states), costates=stretch(old.costates), path_multipliers=None
    )
    return replace(guess, candidate=new)
