"""One attempt: solve, measure and refine from one start, until the checks pass or nothing helps."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tbopt import limits
from tbopt.checks import Verdict, verify
from tbopt.checks.residuals import Residuals, residuals
from tbopt.direct.guess import Guess
from tbopt.direct.ipopt import Ipopt, IpoptResult, Iterate
from tbopt.direct.mesh import Form, Mesh
from tbopt.direct.refinement import local_errors, refine
from tbopt.direct.scaling import scales_for
from tbopt.direct.switching import evened, exploring, misplaced, with_arcs
from tbopt.direct.transcription import Transcription
from tbopt.direct.translation import Collocation, to_collocation, to_iterate
from tbopt.method import Deadline, Settings
from tbopt.model import Array, Model

_MOST_ROUNDS = 25
# Rounds in a row that may fail to halve the error, before the attempt is given up.
_PATIENCE = 5
# Meshes that are spent on a flat control's accuracy once the checks are met.
_POLISHING_ROUNDS = 3
_MOST_UNKNOWNS = 2_000_000


@dataclass(frozen=True, eq=False)
class Solved:
    """A converged program, with all that is needed to differentiate it or to start another from it."""

    model: Model
    solver: Ipopt
    iterate: Iterate
    collocation: Collocation
    switching: np.ndarray
    control_sizes: Array
    residuals: Residuals
    verdict: Verdict | None = None

    def checked_on(self, model: Model, tolerance: float) -> "Solved":
        """With the verdict of a re-run on `model`, for which our own may be a smoothed stand-in."""
        return replace(self, verdict=verify(model, self.collocation.candidate, tolerance, self.residuals))

    @property
    def passed(self) -> bool:
        return self.verdict is not None and self.verdict.passed

    @property
    def shortfall(self) -> float:
        return np.inf if self.verdict is None else self.verdict.shortfall

    @property
    def guess(self) -> Guess:
        return Guess(self.collocation.candidate, self.control_sizes)


@dataclass(eq=False)
class Effort:
    """What all the attempts of one solve share, and their running record."""

    settings: Settings
    deadline: Deadline
    iterations: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    # Why the latest attempt stopped short.
    obstacle: str = ""

    def run(self, model: Model, solver: Ipopt, start: Iterate, manner: str) -> IpoptResult:
        result = solver.run(model, start, manner, self.deadline)
        self.iterations += result.iterations
        mesh = solver.transcription.mesh
        self.history.append(
            {
                "intervals": mesh.intervals,
                "degree": mesh.degree,
                "iterations": result.iterations,
                "ipopt": result.status,
            }
        )
        return result

    def program(
        self, model: Model, mesh: Mesh, guess: Guess, *, local: bool = False, elastic: bool = False
    ) -> tuple[Ipopt, Iterate]:
        scales = scales_for(model, mesh, guess.candidate, guess.control_sizes, local=local)
        transcription = Transcription(model, mesh, scales, elastic=elastic)
        return Ipopt(transcription, self.settings), to_iterate(model, transcription, guess.candidate)


def too_large(model: Model, mesh: Mesh) -> str:
    """Why a mesh is refused; empty if it is not."""
    unknowns = mesh.intervals * mesh.degree * (model.nx + model.nu)
    if mesh.intervals <= limits.MESH_INTERVALS and unknowns <= _MOST_UNKNOWNS:
        return ""
    return (
        f"A mesh of {mesh.intervals:,} intervals and {unknowns:,} unknowns is beyond the limits of "
        f"{limits.MESH_INTERVALS:,} and {_MOST_UNKNOWNS:,}."
    )


def attempt(
    model: Model,
    effort: Effort,
    solver: Ipopt,
    start: Iterate,
    switching: np.ndarray,
    manner: str,
) -> Solved | None:
    """The first solution that passes the checks, or else the best one; None if IPOPT never converged."""
    tolerance, fixed = effort.settings.tolerance, effort.settings.mesh is not None
    best: Solved | None = None
    lowest, stalled, polished = np.inf, 0, 0
    effort.obstacle = f"{_MOST_ROUNDS} meshes did not reach the tolerance."
    for round_number in range(_MOST_ROUNDS):
        result = _converge(model, effort, solver, start, manner)
        if not result.converged:
            break
        collocation = to_collocation(model, solver.transcription, result)
        sizes = _control_sizes(model, collocation, solver.transcription.scales.controls)
        mesh, candidate = collocation.mesh, collocation.candidate
        measured = residuals(model, candidate)
        solved = Solved(model, solver, result.iterate, collocation, switching, sizes, measured)
        errors = local_errors(model, collocation, measured, sizes, tolerance)
        shortfall = max(measured.suboptimality / tolerance, errors.predicted_miss)
        effort.history[-1] |= {"objective": model.sign * candidate.objective, "error": shortfall * tolerance}

        exploration = bool((mesh.forms[:, switching] == Form.CONSTANT).any()) and not fixed
        polish = polished < _POLISHING_ROUNDS and not fixed
        rough = polish and errors.controls.sum() > 1
        polished += bool(rough and shortfall <= 1)
        # The re-run is spared where the residuals already show that it would fail.
        if fixed or shortfall <= 1 or model.problem.equations.constraints:
            solved = solved.checked_on(model, tolerance)
            shortfall = solved.shortfall
        if solved.passed and not (rough or exploration):
            return solved
        if best is not None and best.passed and not solved.passed and shortfall > 30:
            return best
        if solved.passed or best is None or (not best.passed and not shortfall >= lowest):
            best = solved
        stalled = 0 if shortfall < lowest / 2 or round_number < 3 else stalled + 1
        lowest = min(lowest, np.nan_to_num(shortfall, nan=np.inf, posinf=np.inf))
        if fixed or stalled >= _PATIENCE or effort.deadline.passed:
            effort.obstacle = (
                "The mesh is fixed: give a finer one, or none." if fixed else "Finer meshes stopped helping."
            )
            break

        if exploration:
            finer = with_arcs(model, solved.collocation, switching, sizes)
        else:
            finer = refine(model, collocation, errors, solved.verdict, tolerance, polish=polish)
            finer = evened(finer, solver.transcription.mesh)
            if misplaced(collocation, measured, switching) > max(
                0.3 * tolerance, 0.2 * measured.suboptimality
            ):
                finer = exploring(model, finer, switching)
        if refusal := too_large(model, finer):
            effort.obstacle = refusal
            break
        solver, start = effort.program(model, finer, solved.guess)
        manner = "warm"
    return best.checked_on(model, tolerance) if best is not None and best.verdict is None else best


def _converge(model: Model, effort: Effort, solver: Ipopt, start: Iterate, manner: str) -> IpoptResult:
    """Run IPOPT. A warm start can jam against the bounds, so one that fails is repeated from further inside."""
    result = effort.run(model, solver, start, manner)
    if not result.converged and manner == "warm" and not effort.deadline.passed:
        result = effort.run(model, solver, start, "nearby")
    if not result.converged:
        effort.obstacle = f"IPOPT stopped with {result.status}."
    return result


def _control_sizes(model: Model, collocation: Collocation, before: Array) -> Array:
    """Each control's range or, where it uses but a small part of that, a few times its own size."""
    reached = collocation.candidate.policy.sizes()
    sizes = np.minimum(model.upper - model.lower, np.where(reached > 0, 3 * reached, before))
    return np.where(sizes > 0, np.maximum(sizes, 1e-3 * before), before)
