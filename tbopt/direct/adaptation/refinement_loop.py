"""The refinement loop: solve, check, estimate the errors and refine, until the checks pass or nothing helps.

The tolerance only says when to stop. The meshes follow from a target accuracy, which starts at 1e-6 and falls
a hundredfold whenever it is met. A solve at a looser tolerance therefore goes through the very same rounds,
and an accuracy that one solve reached is a tolerance at which the next one passes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from tbopt.checks import Verdict
from tbopt.common.deadline import Deadline
from tbopt.direct.adaptation.error_estimate import ErrorEstimate
from tbopt.direct.adaptation.exhaustion import with_event_knots
from tbopt.direct.adaptation.first_mesh import first_mesh, too_large
from tbopt.direct.adaptation.refinement_rule import enforcing, refine
from tbopt.direct.adaptation.round import Prepared, Round, Task
from tbopt.direct.adaptation.switches import SWITCH_GAIN, with_new_switches
from tbopt.direct.guess import Guess, improved
from tbopt.direct.nlp.ipopt import IpoptResult
from tbopt.direct.nlp.ipopt_options import Preset
from tbopt.direct.nlp.mesh import Mesh, Scheme
from tbopt.rewrites import Rewrite

# The first target accuracy is the default tolerance.
FIRST_TARGET = 1e-6


@dataclass(frozen=True)
class _Tuning:
    """How long the loop goes on, and what it tries."""

    # The target falls by this factor, down to near what rounding allows.
    target_step: float = 100
    last_target: float = 1e-12
    # A round makes progress if it divides the error by this. With the most rounds, that comes to over 1e7.
    progress: float = 2
    most_rounds: int = 25
    # Rounds in a row that may make no progress, and by what factor the mesh may grow in them.
    patience: int = 4
    fruitless_growth: int = 3
    # A mesh this small is cheap enough to grow in vain.
    small_mesh: int = 200
    # Meshes that are spent on a flat control's accuracy once the checks are met.
    polishing_rounds: int = 3
    # An inherited mesh may leave this many times more error there, as a scan's next point needs another.
    inherited_leeway: float = 25
    # Tries at exact switching times before the checks are met.
    switch_tries: int = 2
    # Time is kept back for this many solves that make a policy feasible.
    spare_solves: int = 2
    # By how much IPOPT's tolerances are tightened after a fruitless round, and at most.
    precision_step: float = 30
    most_precision: float = 1e3


_TUNING = _Tuning()


class Stop(Enum):
    """Why the rounds ended."""

    PASSED = auto()
    IPOPT_FAILED = auto()
    STALLED = auto()
    MESH_FIXED = auto()
    MESH_TOO_LARGE = auto()
    OUT_OF_TIME = auto()


def not_beaten(rounds: Sequence[Round]) -> list[Round]:
    return [solved for solved in rounds if not any(other.verdict.beats(solved.verdict) for other in rounds)]


def best_round(rounds: Sequence[Round]) -> Round | None:
    """Choose among the unbeaten rounds the last that passed, or else that with the least error."""
    unbeaten = not_beaten(rounds)
    passed = [solved for solved in unbeaten if solved.passed]
    return passed[-1] if passed else min(unbeaten, key=lambda solved: solved.error, default=None)


class RefinementLoop:
    """The rounds on ever finer meshes, from a `first` program that may be that of a `neighbour` in a scan.

    `done` are the rounds so far. Once they have ended, `stop` says why, and `failure` how IPOPT failed.
    """

    def __init__(self, task: Task, first: Prepared, neighbour: Round | None = None) -> None:
        self.task = task
        self.done: list[Round] = []
        self.stop: Stop | None = None
        self.failure: IpoptResult | None = None
        self._first, self._neighbour = first, neighbour
        self._target = first.solver.target
        self._switch_tries, self._precision = 0, 1.0

    @property
    def best(self) -> Round | None:
        return best_round(self.done)

    @property
    def error(self) -> float:
        return self.best.error if self.best else np.inf

    def begin(self, deadline: Deadline) -> None:
        """Solve the first round alone."""
        if not self.done and self.stop is None:
            self._keep(self.task.solve(self._first, deadline, self._neighbour))

    def finish(self, deadline: Deadline) -> Round | None:
        """Refine until there is a reason to stop, and return the best round."""
        self.begin(deadline)
        if self.stop is Stop.OUT_OF_TIME and self.done and not deadline.passed:
            self.stop, self.failure = None, None
        while self.stop is None:
            self.stop = self._reason_to_stop(deadline)
            if self.stop is None:
                self._refine_and_solve(deadline)
            elif self.stop is Stop.PASSED and self.task.settings.mesh is None:
                self._polish(deadline)
                # An exact switch can show that the policy which passed was not the best after all.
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
        for number, solved in enumerate(self.done):
            if self._gains(solved, self.done[mark], _TUNING.progress):
                mark = number
        fruitless = len(self.done) - 1 - mark
        largest = max(_TUNING.fruitless_growth * self.done[mark].mesh.intervals, _TUNING.small_mesh)
        overgrown = fruitless > 1 and self.done[-1].mesh.intervals > largest
        stalled = fruitless >= _TUNING.patience or overgrown or len(self.done) >= _TUNING.most_rounds
        return Stop.STALLED if stalled else None

    def _gains(self, solved: Round, before: Round, factor: float) -> bool:
        """Whether a round has an error that many times smaller, or is plainly the better policy."""
        new, old = solved.verdict.at(self._target), before.verdict.at(self._target)
        return solved.error < before.error / factor or new.beats(old)

    def _refine_and_solve(self, deadline: Deadline) -> None:
        last = self.done[-1]
        while last.error <= self._target and self._target > _TUNING.last_target:
            self._target /= _TUNING.target_step
        fruitless = len(self.done) > 1 and not self._gains(last, self.done[-2], _TUNING.progress)
        if fruitless:
            # Where a finer mesh has not helped, what IPOPT left undone may be the error.
            self._precision = min(self._precision * _TUNING.precision_step, _TUNING.most_precision)
        errors = self._errors(last)
        finer = refine(self.task.original, errors, last.verdict, prune=self._inherited, stalled=fruitless)
        finer = enforcing(finer, self.task.original, last)
        if self._switch_tries < _TUNING.switch_tries and (switched := with_new_switches(last, finer, errors)):
            self._switch_tries += 1
            tried = self._with_exact_switches(switched, last, deadline)
            if tried and self._gains(tried, last, SWITCH_GAIN):
                return self._keep(tried)
        if len(finer.switches):
            finer = replace(finer, active_bounds=None) if fruitless else finer
            if isinstance(moved := self._solve_on(finer, last, deadline, Preset.WARM_BRIEF), Round):
                return self._keep(moved)
            finer = finer.with_switches(np.zeros(0))
        bold = [Preset.WARM_ADAPTIVE] if finer.scheme.is_rough(last.model) and not fruitless else []
        return self._keep(self._solve_on(finer, last, deadline, *bold, Preset.WARM, Preset.SAFEGUARDED))

    def _polish(self, deadline: Deadline) -> None:
        """Spend rounds on what the checks hardly feel: the digits of a flat control, and switching times."""
        for _ in range(_TUNING.polishing_rounds):
            last, errors = self.done[-1], self._errors(self.done[-1])
            allowed = max(self.task.settings.tolerance / self._target, 1)
            allowed *= _TUNING.inherited_leeway if self._inherited else 1
            if errors.controls.sum() <= allowed and not last.mesh.collapsed:
                break
            finer = refine(self.task.original, errors, last.verdict, prune=self._inherited)
            # IPOPT is slow when the finer mesh moves the optimum far along a nearly level floor, as where a
            # pulse can slide. That is just where the checks understate the error, so it gets a second try.
            polished = self._solve_on(finer, last, deadline, Preset.WARM, Preset.SAFEGUARDED)
            if not isinstance(polished, Round):
                break
            self.done.append(polished)
        best = self.best
        assert best is not None
        if switched := with_new_switches(best, best.mesh):
            self.done += filter(None, [self._with_exact_switches(switched, best, deadline)])

    def _with_exact_switches(self, switched: Mesh, last: Round, deadline: Deadline) -> Round | None:
        if not isinstance(pinned := self._solve_on(switched, last, deadline, Preset.WARM_BRIEF), Round):
            return None
        if not last.model.constrained or pinned.error < max(last.error, self._target):
            return pinned
        # Pins can leave a constraint's multiplier undetermined. Without them, the switches now stay in place.
        unpinned = replace(pinned.mesh, active_bounds=None)
        freed = self._solve_on(unpinned, pinned, deadline, Preset.WARM_BRIEF, error=last.error)
        return freed if isinstance(freed, Round) else None

    @property
    def _inherited(self) -> bool:
        """Whether the mesh is still that of a neighbouring problem."""
        return self._neighbour is not None and len(self.done) == 1

    def _errors(self, last: Round) -> ErrorEstimate:
        return ErrorEstimate(
            last.model, last.collocation, last.residuals, last.guess.control_sizes, self._target
        )

    def _solve_on(
        self, mesh: Mesh, last: Round, deadline: Deadline, *presets: Preset, error: float | None = None
    ) -> Round | IpoptResult | Stop:
        if too_large(last.model, mesh):
            return Stop.MESH_TOO_LARGE
        best = self.best
        if best is not None and not best.verdict.feasible and best.verdict.run is not None:
            deadline = deadline.leaving(_TUNING.spare_solves * best.work)
        if deadline.passed:
            return Stop.OUT_OF_TIME
        guess = improved(last.rewrite, last.guess, last.residuals)
        mesh, guess = with_event_knots(last.model, mesh.following(last.model, guess.candidate.policy), guess)
        program = self.task.prepare(
            mesh, guess, self._target, *presets, error=error or last.error, precision=self._precision
        )
        return self.task.solve(program, deadline, last)

    def _keep(self, result: Round | IpoptResult | Stop) -> None:
        if isinstance(result, Round):
            self.done.append(result)
        elif isinstance(result, Stop):
            self.stop = result
        else:
            self.stop, self.failure = Stop.OUT_OF_TIME if result.timed_out else Stop.IPOPT_FAILED, result


def loop_from(task: Task, guess: Guess, scheme: Scheme, *presets: Preset, finer: int = 1) -> RefinementLoop:
    """Set a loop up on the first mesh, with each interval cut into `finer` parts."""
    mesh = first_mesh(task.model, task.settings, scheme, guess, finer)
    if task.settings.mesh is None:
        mesh, guess = with_event_knots(task.model, mesh, guess)
    target = FIRST_TARGET if task.settings.mesh is None else min(FIRST_TARGET, task.settings.tolerance)
    return RefinementLoop(task, task.prepare(mesh, guess, target, *presets))
