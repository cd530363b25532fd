"""One round: a program on one mesh, solved and checked."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tbopt.checks import Candidate, Verdict
from tbopt.checks.pontryagin import Residuals, residuals
from tbopt.checks.scales import NO_SCALE
from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.direct.guess import Guess
from tbopt.direct.nlp.collocation import Collocation, to_collocation
from tbopt.direct.nlp.ipopt import OUT_OF_TIME, Ipopt, IpoptResult
from tbopt.direct.nlp.ipopt_options import Preset
from tbopt.direct.nlp.layout import Iterate
from tbopt.direct.nlp.mesh import Mesh
from tbopt.direct.nlp.scaling import scales_for
from tbopt.direct.nlp.start import to_iterate
from tbopt.direct.nlp.transcription import OBJECTIVE_SIZE, Transcription
from tbopt.method import Settings
from tbopt.model import Model
from tbopt.rewrites import Rewrite

# The barrier with which IPOPT goes on from a solution: its range, and its value where no control is rough.
_LEAST_BARRIER, _MOST_BARRIER = 1e-9, 1e-3
_SMOOTH_BARRIER = 1e-8
# A control's unit is this many times the size that it reached, and shrinks by at most the second in a round.
_HEADROOM, _MOST_SHRINKING = 3, 1e-3


@dataclass(frozen=True, eq=False)
class Round:
    """A converged program, with all that is needed to differentiate it or to start another from it.

    The `answer` and the `verdict` are for the original model of the `rewrite`, and all else for its `model`.
    """

    rewrite: Rewrite
    solver: Ipopt
    iterate: Iterate
    collocation: Collocation
    residuals: Residuals
    answer: Candidate
    verdict: Verdict
    work: float

    @property
    def model(self) -> Model:
        return self.rewrite.model

    @property
    def mesh(self) -> Mesh:
        return self.collocation.mesh

    @property
    def passed(self) -> bool:
        return self.verdict.passed

    @property
    def error(self) -> float:
        return self.verdict.accuracy

    @cached_property
    def guess(self) -> Guess:
        return Guess(self.collocation.candidate, self._control_sizes())

    def _control_sizes(self) -> Array:
        """Take each control's range or, where it uses but a small part of that, a few times its size."""
        reached, before = self.collocation.control_sizes, self.solver.transcription.scales.controls
        sizes = np.minimum(self.model.controls.widths, np.where(reached > 0, _HEADROOM * reached, before))
        # Magnifying a control beyond what the objective can feel would only magnify the solver's noise.
        felt = np.sqrt(self.residuals.objective_scale / self.residuals.curvatures)
        felt = np.clip(np.nan_to_num(felt, nan=0.0, posinf=0.0), _MOST_SHRINKING * before, before)
        return np.where(sizes > 0, np.maximum(sizes, felt), before)


@dataclass(frozen=True, eq=False)
class Prepared:
    """A program that is ready to run, and the presets to try in turn."""

    solver: Ipopt
    start: Iterate
    presets: tuple[Preset, ...]


@dataclass(frozen=True, eq=False)
class Task:
    """What the rounds of one attempt share. They optimise `model`, as a rewrite of the `original`."""

    rewrite: Rewrite
    settings: Settings
    # A row for each run of IPOPT. Only `run_ipopt` and `solve` write to it.
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def original(self) -> Model:
        return self.rewrite.original

    @property
    def model(self) -> Model:
        return self.rewrite.model

    def on(self, rewrite: Rewrite) -> "Task":
        return replace(self, rewrite=rewrite)

    def prepare(
        self,
        mesh: Mesh,
        guess: Guess,
        target: float,
        *presets: Preset,
        error: float = 1.0,
        elastic: bool = False,
        precision: float = 1.0,
    ) -> Prepared:
        """Write the program on `mesh`, started from a guess whose relative `error` is known."""
        model = self.model
        scales = scales_for(model, mesh, guess.candidate, guess.control_sizes)
        transcription = Transcription(model, mesh, scales, elastic=elastic)
        barrier = _SMOOTH_BARRIER
        if mesh.scheme.is_rough(model):
            # The barrier's share of the objective is then the error that is left to remove.
            per_value = error * OBJECTIVE_SIZE / transcription.controls.size
            barrier = float(np.clip(per_value, _LEAST_BARRIER, _MOST_BARRIER))
        start = to_iterate(model, transcription, guess.candidate, barrier)
        return Prepared(Ipopt(transcription, self.settings, target, barrier, precision), start, presets)

    def run_ipopt(self, program: Prepared, deadline: Deadline, backoff: Array | None = None) -> IpoptResult:
        """Try the program's presets in turn, until one converges or the time runs out."""
        solver, mesh = program.solver, program.solver.transcription.mesh
        for preset in program.presets:
            # IPOPT looks at the clock only between its iterations.
            if (early := deadline.leaving(solver.work(0) / 2)).passed:
                return IpoptResult(program.start, np.nan, OUT_OF_TIME, 0)
            result = solver.run(self.model, program.start, preset, early, backoff)
            row = {"intervals": mesh.intervals, "degree": mesh.degree, "iterations": result.iterations}
            self.history.append(row | {"ipopt": result.status})
            deadline.spend(solver.work(result.iterations), ran_out=result.timed_out)
            if result.converged or result.timed_out:
                return result
        if solver.condensed:
            # The whole program needs no states that obey the dynamics until the end.
            solver.condensed = None
            return self.run_ipopt(program, deadline, backoff)
        return result

    def solve(
        self, program: Prepared, deadline: Deadline, like: Round | None = None, backoff: Array | None = None
    ) -> Round | IpoptResult:
        """Solve and check a program, or return IPOPT's failure. The re-run tries the steps of `like`."""
        before, solver = deadline.spent, program.solver
        result = self.run_ipopt(program, deadline, backoff)
        if not result.converged:
            return result
        tolerance = solver.target / solver.tightening
        collocation = to_collocation(self.model, solver.transcription, result.iterate, tolerance, backoff)
        measured = residuals(self.model, collocation.candidate)
        if measured.objective_scale == NO_SCALE:
            # With nothing to gain, all true multipliers are 0, and IPOPT's are its barrier's noise.
            cleared = Candidate.of_run(self.model, collocation.candidate)
            collocation, measured = replace(collocation, candidate=cleared), residuals(self.model, cleared)
        step_counts = like.verdict.run.step_counts if like and like.verdict.run else None
        # The re-run is never coarser than the target, so that it guides the next mesh alike at any tolerance.
        strictest = min(solver.target, self.settings.tolerance)
        answer, verdict = self.rewrite.verified(collocation.candidate, strictest, measured, step_counts)
        verdict = verdict.at(self.settings.tolerance)
        self.history[-1] |= {"objective": self.original.sign * answer.objective, "error": verdict.accuracy}
        work = deadline.spent - before
        return Round(self.rewrite, solver, result.iterate, collocation, measured, answer, verdict, work)
