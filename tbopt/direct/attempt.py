"""The direct method from one start: its first rounds, the recoveries after them, and what to say."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tbopt.common.deadline import Deadline
from tbopt.direct.adaptation.first_mesh import scheme_for
from tbopt.direct.adaptation.refinement_loop import RefinementLoop, Stop, best_round, loop_from, not_beaten
from tbopt.direct.adaptation.round import Round, Task
from tbopt.direct.advice import accepting_tolerance, obstacle, remedy, seems_unbounded
from tbopt.direct.continuation import Continuation
from tbopt.direct.guess import Guess, carried, resting_guess, simulated
from tbopt.direct.nlp.ipopt_options import Preset
from tbopt.direct.recovery.backoff import backed_off
from tbopt.direct.recovery.feasibility import broken_at_start, least_violation, undefined_derivative
from tbopt.direct.recovery.sequence import Situation, recoveries
from tbopt.direct.sensitivity.sharpening import sharpened
from tbopt.method import Outcome, Settings, Start, Survey
from tbopt.model import Model
from tbopt.rewrites import Context, Exactness, Stage, Unchanged, applicable
from tbopt.simulation.ode import IntegrationError


@dataclass(frozen=True)
class _Tuning:
    """When an attempt tries something else. The errors are relative ones of the objective."""

    # A feasible policy this near to the optimum is in the right place, and another beginning would not help.
    nearly_there: float = 1e-3
    # A first round with a larger error suggests that a rewritten model has not the original's optimum.
    far_off: float = 0.1
    # On a surrogate, such an error may only be that of a switch which has no knot yet. The original must do
    # this many times better, since IPOPT seldom gets further on a model that needed a surrogate.
    over_a_surrogate: float = 10
    # With a larger error, and no screened policy that is feasible, the constraints may be beyond reach.
    perhaps_infeasible: float = 1e-2
    # In a narrow basin the first mesh is this many times finer, so that the mesh's error does not hide it.
    finer_if_narrow: int = 3


_TUNING = _Tuning()


class DirectAttempt:
    """The direct method's `Attempt`. A second `finish` goes on where the time ran out."""

    def __init__(self, model: Model, settings: Settings, start: Start) -> None:
        self._task, self._start = Task(Unchanged(model), settings), start
        self._tried: list[RefinementLoop] = []
        self._recoveries: list[str] = []
        self._continuation: Continuation | None = start.neighbour.warm_start if start.neighbour else None
        self._infeasibility = broken_at_start(model, settings.tolerance)
        self._model_fault = ""
        self._simulation: Guess | None = None

    def coarse_solve(self, deadline: Deadline) -> Outcome:
        if not self._tried and not self._infeasibility and not deadline.passed:
            self._tried.append(self._from_neighbour(deadline) or self._from_start(deadline))
        timed_out = not self._tried or self._tried[0].stop is Stop.OUT_OF_TIME
        return replace(self._outcome(self._best), timed_out=timed_out and not self._infeasibility)

    def finish(self, deadline: Deadline) -> Outcome:
        self.coarse_solve(deadline)
        if self._tried:
            self._tried[0].finish(deadline)
            if self._continuation and not self._is_settled(deadline):
                self._continuation, self._tried = None, [self._from_start(deadline)]
                self._tried[0].finish(deadline)
            self._recover(deadline)
        best = self._best
        if best is not None and best.passed:
            *coarser, best = sharpened(self._task, best, deadline) if self._task.settings.sharpen else [best]
            continuation = self._continuation or Continuation((), best.mesh.intervals)
            return replace(self._outcome(best), warm_start=continuation.extended(best, coarser))
        return self._unverified(best, deadline)

    @property
    def _best(self) -> Round | None:
        return best_round([loop.best for loop in self._tried if loop.best is not None])

    @property
    def _guess(self) -> Guess:
        if self._simulation is None:
            arguments = (self._task.model, self._start.policy, self._start.survey.control_sizes)
            try:
                self._simulation = simulated(*arguments, self._start.edges)
            except IntegrationError as error:
                self._model_fault, self._simulation = str(error), resting_guess(*arguments)
                self._recoveries.append("The first guess broke down. Tried states at rest.")
        return self._simulation

    def _from_neighbour(self, deadline: Deadline) -> RefinementLoop | None:
        """Solve the first round from a similar problem's optimum; None if that does not suit or fails."""
        task, continuation = self._task, self._continuation
        sizes = task.model.nx, task.model.nu
        if continuation is not None and (continuation.last.model.nx, continuation.last.model.nu) == sizes:
            scheme = scheme_for(
                task.model, task.settings, continuation.last.guess.candidate, self._start.survey
            )
            if (program := continuation.prepared_for(task.model, scheme)) is not None:
                loop = RefinementLoop(task, program, continuation.last)
                loop.begin(deadline)
                if loop.done:
                    return loop
        self._continuation = None
        return None

    def _from_start(self, deadline: Deadline, guess: Guess | None = None) -> RefinementLoop:
        """Solve the first round on a rewritten model, or on the original if none applies or does well."""
        task, guess, survey = self._task, guess or self._guess, self._start.survey
        rewrite = next(applicable(Stage.COLLOCATION, task.model, Context(simulation=guess.candidate)), None)
        if rewrite is None:
            return self._begun(task, guess, survey, deadline)
        rewritten = self._begun(task.on(rewrite), *carried(rewrite, guess, survey), deadline)
        if rewritten.error <= _TUNING.far_off or deadline.passed:
            return rewritten
        original = self._begun(task, guess, survey, deadline)
        margin = _TUNING.over_a_surrogate if rewrite.exactness is Exactness.SURROGATE else 1
        return original if original.error * margin < rewritten.error else rewritten

    def _begun(self, task: Task, guess: Guess, survey: Survey, deadline: Deadline) -> RefinementLoop:
        scheme = scheme_for(task.model, task.settings, guess.candidate, survey)
        presets, finer = [Preset.COLD], 1
        if self._start.narrow:
            presets, finer = [Preset.COLD_LOCAL], _TUNING.finer_if_narrow
        elif self._start.edges is not None or scheme.saturation:
            # The usual barrier can move the time at which a compartment is used up by far, or do away with
            # it. A start with its own edges is another optimum, whose basin it could leave.
            presets = [Preset.COLD_LOCAL, Preset.COLD]
        loop = loop_from(task, guess, scheme, *presets, finer=finer)
        loop.begin(deadline)
        return loop

    def _is_settled(self, deadline: Deadline) -> bool:
        """Whether there is no point in trying anything else."""
        best, last = self._best, self._tried[-1]
        if self._infeasibility or deadline.passed or last.stop is Stop.OUT_OF_TIME:
            return True
        return best is not None and (best.passed or self._task.settings.mesh is not None)

    def _recover(self, deadline: Deadline) -> None:
        task, survey = self._task, self._start.survey
        if self._is_settled(deadline):
            return
        best = self._best
        error = best.error if best else np.inf
        # Finer meshes do little for a kink that no auxiliary control has taken over.
        kinked = task.model.kinked and (best is None or not best.model.auxiliary.any())
        if error < _TUNING.nearly_there and not kinked and self._tried[0].failure is None:
            return
        if task.model.constrained and not survey.feasible and error > _TUNING.perhaps_infeasible:
            self._record("meeting the constraints first", self._feasibility_first(deadline), deadline)
        for recovery in recoveries(Situation(task, self._guess, survey)):
            if self._is_settled(deadline):
                break
            self._record(recovery.description, recovery.run(deadline), deadline)

    def _feasibility_first(self, deadline: Deadline) -> RefinementLoop | None:
        task = self._task
        scheme = Situation(task, self._guess, self._start.survey).scheme
        nearest = least_violation(task, self._guesses(), scheme, deadline)
        self._infeasibility = nearest.impossible
        if nearest.guess is None:
            return None
        loop = self._from_start(deadline, nearest.guess)
        loop.finish(deadline)
        return loop

    def _guesses(self) -> Iterator[Guess]:
        yield self._guess
        for policy in self._start.survey.extremes:
            try:
                yield simulated(self._task.model, policy, self._start.survey.control_sizes)
            except IntegrationError:
                continue

    def _record(self, description: str, loop: RefinementLoop | None, deadline: Deadline) -> None:
        """Keep a recovery's loop, and a sentence on it for the user."""
        result = "solved it" if loop and loop.best and loop.best.passed else "did not solve it"
        cause = obstacle(self._tried[-1], deadline)
        self._recoveries.append(f"{cause} Tried {description}. That {result}.".strip())
        self._tried += [loop] if loop else []

    def _unverified(self, best: Round | None, deadline: Deadline) -> Outcome:
        """Report that no round has passed: a feasible policy if possible, the cause and a remedy."""
        if self._infeasibility:
            return replace(self._outcome(None), infeasible=True, message=self._infeasibility)
        timed_out = deadline.passed or any(loop.stop is Stop.OUT_OF_TIME for loop in self._tried)
        source = next((loop for loop in self._tried if loop.best is best), None)
        cause = deadline.message if timed_out or source is None else obstacle(source, deadline)
        unbeaten = not_beaten([solved for loop in self._tried for solved in loop.done])
        reached, returned = backed_off(self._task, unbeaten, deadline) or (best, best)
        if returned is not None and returned.passed:
            return replace(
                self._outcome(returned), warm_start=Continuation((returned,), returned.mesh.intervals)
            )
        fault = ""
        if best is None and self._tried and not timed_out:
            fault = self._model_fault or undefined_derivative(self._task.model, self._guess.candidate)
        accuracy = max(reached.error, returned.error) if reached and returned else np.inf
        tolerance = accepting_tolerance(accuracy)
        advice = fault or ("" if tolerance else remedy(self._task.model, self._tried, timed_out=timed_out))
        return replace(
            self._outcome(returned),
            message=f"{cause} {advice}".strip(),
            accepting_tolerance=tolerance,
            timed_out=timed_out,
            unbounded=best is None and any(map(seems_unbounded, self._tried)),
        )

    def _outcome(self, solved: Round | None) -> Outcome:
        history = self._task.history
        outcome = Outcome(
            infeasible=bool(self._infeasibility),
            iterations=sum(row["iterations"] for row in history),
            history=tuple(history),
            recoveries=tuple(self._recoveries),
        )
        if solved is None:
            return outcome
        return replace(outcome, candidate=solved.answer, verdict=solved.verdict, converged=True)
