"""Rounding off corners that cannot be lifted, such as one in a terminal cost: |a| becomes sqrt(a^2 + w^2)."""

from dataclasses import replace

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.direct.adaptation.refinement_loop import RefinementLoop, loop_from
from tbopt.direct.adaptation.round import Task
from tbopt.direct.adaptation.scheme import scheme_for
from tbopt.direct.guess import Guess
from tbopt.direct.nlp.ipopt_options import Approach
from tbopt.model import Model
from tbopt.model.corners import corner_arguments, smoothed
from tbopt.solution.method import Survey

# The widths of the rounded corners, as shares of what changes sign there.
_WIDTHS = np.geomspace(1e-1, 1e-10, 19)
# A smoothed model on the way is solved to its bias over `_WITHIN_BIAS`, and to `_ROUGH_TOLERANCE` at least.
_WITHIN_BIAS, _ROUGH_TOLERANCE = 30, 1e-3


def corner_sizes(model: Model, guess: Guess) -> Array:
    """For each corner, the size along the guess of what changes sign there."""
    point = guess.candidate.at(model, guess.edges)
    return np.asarray(np.abs(corner_arguments(model)(*point)[0]).max(axis=0))


def smoothing(task: Task, guess: Guess, survey: Survey, deadline: Deadline) -> RefinementLoop:
    """Round off each corner of the model, and sharpen them until the exact model agrees.

    The policy is re-run on the exact model, so the check on the objective bounds what smoothing leaves.
    """
    sizes, tolerance = corner_sizes(task.real, guess), task.settings.tolerance
    kept, bias = None, 1.0
    for width in _WIDTHS:
        smooth = smoothed(task.real, width * sizes)
        settings = replace(
            task.settings, tolerance=max(tolerance, min(bias / _WITHIN_BIAS, _ROUGH_TOLERANCE))
        )
        inner = replace(task, real=smooth, model=smooth, settings=settings)
        if kept is None or (last := kept.best) is None:
            scheme = scheme_for(smooth, settings, guess.candidate, survey)
            loop = loop_from(inner, guess, scheme, Approach.FRESH)
        else:
            approaches = Approach.WARM, Approach.CAUTIOUS
            program = inner.prepare(last.mesh, last.guess, last.solver.aim, *approaches, error=bias)
            loop = RefinementLoop(inner, program)
        if loop.finish(deadline) is None:
            return kept or loop
        verdict = loop.judged_by(task.real, tolerance)
        kept, bias = loop, verdict.checks["resimulation"].value
        # The bias shows once in the re-run, and may hide as much again in the policy.
        if (verdict.passed and bias < tolerance / 2) or deadline.passed:
            break
    return loop
