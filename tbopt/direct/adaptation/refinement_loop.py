"""The refinement loop: solve, check, estimate the errors and refine, until the checks pass or nothing helps.

The tolerance only says when to stop. The meshes follow from an accuracy of their own, the aim, which starts
at 1e-6 and falls a hundredfold whenever it is met. A solve at a looser tolerance therefore goes through the
very same rounds, and an accuracy that one solve reached is a tolerance at which the next one passes.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from tbopt.checks import Verdict
from tbopt.common.deadline import Deadline
from tbopt.direct.adaptation.error_estimate import ErrorEstimate
from tbopt.direct.adaptation.exhaustion import anchored
from tbopt.direct.adaptation.first_mesh import first_mesh, too_large
from tbopt.direct.adaptation.jumps import JUMP_GAIN, with_jumps
from tbopt.direct.adaptation.refinement_rule import enforcing, refine
from tbopt.direct.adaptation.round import Prepared, Round, Task
from tbopt.direct.guess import Guess, improved
from tbopt.direct.nlp.ipopt import IpoptResult
from tbopt.direct.nlp.ipopt_options import Approach
from tbopt.direct.nlp.mesh import Form, Mesh, Scheme
from tbopt.rewrites import Rewrite

# The first aim is the default tolerance, and the last is near what rounding allows.
FIRST_AIM, _AIM_STEP, _LAST_AIM = 1e-6, 100, 1e-12
# A round makes progress if it divides the error by this. With the most rounds, that comes to over 1e7.
_PROGRESS, _MOST_ROUNDS = 2, 25
# Rounds in a row that may make no progress, and by what factor the mesh may grow in them.
_PATIENCE, _FRUITLESS_GROWTH = 4, 3
# A mesh this small is cheap enough to grow in vain.
_SMALL_MESH = 200
# Meshes that are spent on a flat control's accuracy once the checks are met.
_POLISHING_ROUNDS = 3
# An inherited mesh may leave this many times more error there, as a scan's next point needs another anyway.
_INHERITED_LEEWAY = 25
# Tries at exact jumps before the checks are met.
_JUMP_TRIES = 2
# Time is kept back for this many solves that make a policy feasible.
_SPARE_SOLVES = 2
# By how much IPOPT's own tolerances are tightened after a fruitless round, and at most.
_PRECISION_STEP, _MOST_PRECISION = 30, 1e3


class Stop(Enum):
    """Why the rounds ended."""

    PASSED = auto()
    IPOPT_FAILED = auto()
    STALLED = auto()
    MESH_FIXED = auto()
    MESH_TOO_LARGE = auto()
    OUT_OF_TIME = auto()


def not_beaten(rounds: Sequence[Round]) -> list[Round]:
    return [one for one in rounds if not any(other.verdict.beats(one.verdict) for other in rounds)]


def best_round(rounds: Sequence[Round]) -> Round | None:
    """Of the rounds that no other beats: the last that passed, or else the one with the least error."""
    unbeaten = not_beaten(rounds)
    passed = [one for one in unbeaten if one.passed]
    return passed[-1] if passed else min(unbeaten, key=lambda one: one.error, default=None)


class RefinementLoop:
    """`done` are the rounds so far. Once they have ended, `stop` says why, and `failure` how IPOPT failed."""

    def __init__(self, task: Task, first: Prepared, like: Round | None = None) -> None:
        self.task = task
        self.done: list[Round] = []
        self.stop: Stop | None = None
        self.failure: IpoptResult | None = None
        self._first, self._like = first, like
        self._aim = first.solver.aim
        self._jump_tries, self._precision = 0, 1.0

    @property
    def best(self) -> Round | None:
        return best_round(self.done)

    @property
    def error(self) -> float:
        return self.best.error if self.best else np.inf

    def begin(self, deadline: Deadline) -> None:
        """The first round alone."""
        if not self.done and self.stop is None:
            self._keep(self.task.solve(self._first, deadline, self._like))

    def finish(self, deadline: Deadline) -> Round | None:
        self.begin(deadline)
        if self.stop is Stop.OUT_OF_TIME and self.done and not deadline.passed:
            self.stop, self.failure = None, None
        while self.stop is None:
            self.stop = self._reason_to_stop(deadline)
            if self.stop is None:
                self._refine_and_solve(deadline)
            elif self.stop is Stop.PASSED and self.task.settings.mesh is None:
                self._polish(deadline)
                # An exact jump can show that the policy which passed was not the best after all.
                self.stop = self.stop if self.best and self.best.passed else None
        return self.best

    def judged_through(self, rewrite: Rewrite, tolerance: float) -> Verdict:
        """Keep the best round alone, checked anew as a solution of `rewrite`, whose model the loop solved."""
        best = self.best
        assert best is not None
        answer, verdict = rewrite.verified(best.collocation.candidate, tolerance, best.residuals)
        self.done = [replace(best, rewrite=rewrite, answer=answer, verdict=verdict)]
        return verdict

    def _reason_to_stop(self, deadline: Deadline) -> Stop | None:
        if self.done[-1].passed and self.done[-1] is self.best:
            return Stop.PASSED
        if self.task.settings.mesh is not None:
            return Stop.MESH_FIXED
        if deadline.passed:
            return Stop.OUT_OF_TIME
        mark = 0  # The last round that made progress.
        for number, one in enumerate(self.done):
            if self._gains(one, self.done[mark], _PROGRESS):
                mark = number
        fruitless = len(self.done) - 1 - mark
        largest = max(_FRUITLESS_GROWTH * self.done[mark].mesh.intervals, _SMALL_MESH)
        overgrown = fruitless > 1 and self.done[-1].mesh.intervals > largest
        return Stop.STALLED if fruitless >= _PATIENCE or overgrown or len(self.done) >= _MOST_ROUNDS else None

    def _gains(self, one: Round, before: Round, factor: float) -> bool:
        """Whether a round has an error that many times smaller, or is plainly the better policy."""
        new, old = one.verdict.at(self._aim), before.verdict.at(self._aim)
        return one.error < before.error / factor or new.beats(old)

    def _refine_and_solve(self, deadline: Deadline) -> None:
        last = self.done[-1]
        while last.error <= self._aim > _LAST_AIM:
            self._aim /= _AIM_STEP
        fruitless = len(self.done) > 1 and not self._gains(last, self.done[-2], _PROGRESS)
        if fruitless:
            # Where a finer mesh has not helped, what IPOPT left undone may be the error.
            self._precision = min(self._precision * _PRECISION_STEP, _MOST_PRECISION)
        errors = self._errors(last)
        finer = refine(self.task.original, errors, last.verdict, prune=self._inherited, stalled=fruitless)
        finer = enforcing(finer, self.task.original, last)
        if self._jump_tries < _JUMP_TRIES and (sharp := with_jumps(last, finer, errors)) is not None:
            self._jump_tries += 1
            tried = self._with_exact_jumps(sharp, last, deadline)
            if tried and self._gains(tried, last, JUMP_GAIN):
                return self._keep(tried)
        if len(finer.switches):
            finer = replace(finer, pins=None) if fruitless else finer
            if isinstance(moved := self._solve_on(finer, last, deadline, Approach.TRIAL), Round):
                return self._keep(moved)
            finer = finer.with_switches(np.zeros(0))
        bold = (
            [Approach.BOLD]
            if finer.scheme.in_form(last.model, Form.BERNSTEIN).any() and not fruitless
            else []
        )
        return self._keep(self._solve_on(finer, last, deadline, *bold, Approach.WARM, Approach.CAUTIOUS))

    def _polish(self, deadline: Deadline) -> None:
        """Rounds for what the checks hardly feel: the digits of a flat control, and the times of jumps."""
        for _ in range(_POLISHING_ROUNDS):
            last, errors = self.done[-1], self._errors(self.done[-1])
            allowed = max(self.task.settings.tolerance / self._aim, 1)
            allowed *= _INHERITED_LEEWAY if self._inherited else 1
            if errors.controls.sum() <= allowed and not last.mesh.collapsed:
                break
            finer = refine(self.task.original, errors, last.verdict, prune=self._inherited)
            # IPOPT is slow when the finer mesh moves the optimum far along a nearly level floor, as where a
            # pulse can slide. That is just where the checks understate the error, so it gets a second try.
            polished = self._solve_on(finer, last, deadline, Approach.WARM, Approach.CAUTIOUS)
            if not isinstance(polished, Round):
                break
            self.done.append(polished)
        best = self.best
        assert best is not None
        if (sharp := with_jumps(best, best.mesh)) is not None:
            self.done += filter(None, [self._with_exact_jumps(sharp, best, deadline)])

    def _with_exact_jumps(self, sharp: Mesh, last: Round, deadline: Deadline) -> Round | None:
        if not isinstance(pinned := self._solve_on(sharp, last, deadline, Approach.TRIAL), Round):
            return None
        if not last.model.constrained or pinned.error < max(last.error, self._aim):
            return pinned
        # Pins can leave a constraint's multiplier undetermined. Without them, the jumps now stay in place.
        unpinned = replace(pinned.mesh, pins=None)
        freed = self._solve_on(unpinned, pinned, deadline, Approach.TRIAL, error=last.error)
        return freed if isinstance(freed, Round) else None

    @property
    def _inherited(self) -> bool:
        """Whether the mesh is still that of a neighbouring problem."""
        return self._like is not None and len(self.done) == 1

    def _errors(self, last: Round) -> ErrorEstimate:
        return ErrorEstimate(
            last.model, last.collocation, last.residuals, last.guess.control_sizes, self._aim
        )

    def _solve_on(
        self, mesh: Mesh, last: Round, deadline: Deadline, *approaches: Approach, error: float | None = None
    ) -> Round | IpoptResult | Stop:
        if too_large(last.model, mesh):
            return Stop.MESH_TOO_LARGE
        best = self.best
        if best is not None and not best.verdict.feasible and best.verdict.run is not None:
            deadline = deadline.leaving(_SPARE_SOLVES * best.work)
        if deadline.passed:
            return Stop.OUT_OF_TIME
        guess = improved(last.rewrite, last.guess, last.residuals)
        mesh, guess = anchored(last.model, mesh.following(last.model, guess.candidate.policy), guess)
        program = self.task.prepare(
            mesh, guess, self._aim, *approaches, error=error or last.error, precision=self._precision
        )
        return self.task.solve(program, deadline, last)

    def _keep(self, result: Round | IpoptResult | Stop) -> None:
        if isinstance(result, Round):
            self.done.append(result)
        elif isinstance(result, Stop):
            self.stop = result
        else:
            self.stop, self.failure = Stop.OUT_OF_TIME if result.timed_out else Stop.IPOPT_FAILED, result


def loop_from(
    task: Task, guess: Guess, scheme: Scheme, *approaches: Approach, finer: int = 1
) -> RefinementLoop:
    """A loop that has yet to begin, on the first mesh with each interval cut into `finer` parts."""
    mesh = first_mesh(task.model, task.settings, scheme, guess, finer)
    if task.settings.mesh is None:
        mesh, guess = anchored(task.model, mesh, guess)
    aim = FIRST_AIM if task.settings.mesh is None else min(FIRST_AIM, task.settings.tolerance)
    return RefinementLoop(task, task.prepare(mesh, guess, aim, *approaches))
