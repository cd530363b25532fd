"""The other starts that are tried in turn, when the first refinement loop does not pass the checks."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from tbopt.common.deadline import Deadline
from tbopt.direct.adaptation.first_mesh import having_logarithms, scheme_for
from tbopt.direct.adaptation.refinement_loop import RefinementLoop, loop_from
from tbopt.direct.adaptation.round import Task
from tbopt.direct.guess import Guess, carried
from tbopt.direct.nlp.ipopt_options import Preset
from tbopt.direct.nlp.mesh import Scheme
from tbopt.method import Survey
from tbopt.rewrites import Context, Homotopy, Rewrite, Stage, Unchanged, applicable
from tbopt.simulation.ode import IntegrationError

# Each model of a homotopy is solved to its bias over `_WITHIN_BIAS`, and to `_ROUGH_TOLERANCE` at least.
_WITHIN_BIAS, _ROUGH_TOLERANCE = 30, 1e-3
# Where an epidemic passes through a trough, each interval of the first mesh is cut into so many.
_PARTS_FOR_WAVES = 8


@dataclass(frozen=True)
class Recovery:
    """Another way to solve: the words for the user, and the function that gives a finished loop."""

    description: str
    run: Callable[[Deadline], RefinementLoop]


@dataclass(frozen=True, eq=False)
class Situation:
    """What a recovery starts from. `guess` and `survey` are for the task's model."""

    task: Task
    guess: Guess
    survey: Survey

    @cached_property
    def scheme(self) -> Scheme:
        """The scheme of the first rounds, with every constraint in the program."""
        first = scheme_for(self.task.model, self.task.settings, self.guess.candidate, self.survey)
        return replace(first, enforced=np.ones(len(self.task.model.path), bool))

    def rewrites(self, stage: Stage) -> Iterator[Rewrite]:
        return applicable(stage, self.task.model, Context(simulation=self.guess.candidate))

    def on(self, rewrite: Rewrite) -> "Situation":
        """Carry the guess into a rewritten model."""
        return Situation(self.task.on(rewrite), *carried(rewrite, self.guess, self.survey))

    def afresh(self, scheme: Scheme, finer: int, deadline: Deadline) -> RefinementLoop:
        """Run a whole refinement loop from the guess, on a first mesh that is so many times `finer`."""
        loop = loop_from(self.task, self.guess, scheme, Preset.COLD, Preset.SAFEGUARDED, finer=finer)
        loop.finish(deadline)
        return loop


def recoveries(situation: Situation) -> Iterator[Recovery]:
    """Yield the recoveries that apply: the rewrites of that stage, and then a finer mesh."""
    for rewrite in situation.rewrites(Stage.RECOVERY):
        rewritten = situation.on(rewrite)
        if isinstance(rewrite, Homotopy):
            yield Recovery(rewrite.description, partial(_follow_homotopy, rewritten, rewrite))
        else:
            yield Recovery(rewrite.description, partial(rewritten.afresh, rewritten.scheme, 1))
    yield from finer_in_logarithms(situation)


def finer_in_logarithms(situation: Situation) -> Iterator[Recovery]:
    """Refine the first mesh, and take logarithms, since a coarse mesh can profit from negative people."""
    if rewrite := next(situation.rewrites(Stage.LOGARITHMS), None):
        with contextlib.suppress(IntegrationError):
            situation = situation.on(rewrite)
    logged = having_logarithms(situation.task.model, situation.guess.candidate)
    description = "a finer mesh" + (", with the logarithms of all compartments" if logged.any() else "")
    # Later waves come at other times than in the guess, and a mesh that is coarse there leads IPOPT astray.
    parts = _PARTS_FOR_WAVES if rewrite else 2
    yield Recovery(description, partial(situation.afresh, replace(situation.scheme, logged=logged), parts))


def _follow_homotopy(situation: Situation, rewrite: Homotopy, deadline: Deadline) -> RefinementLoop:
    """Solve ever closer approximations, each by itself, until the re-run on the original model agrees."""
    task, guess, tolerance = situation.task, situation.guess, situation.task.settings.tolerance
    previous, bias = None, 1.0
    while True:
        model, rough_tolerance = rewrite.model, max(tolerance, min(bias / _WITHIN_BIAS, _ROUGH_TOLERANCE))
        inner = replace(task.on(Unchanged(model)), settings=replace(task.settings, tolerance=rough_tolerance))
        if previous is None or (last := previous.best) is None:
            scheme = scheme_for(model, inner.settings, guess.candidate, situation.survey)
            loop = loop_from(inner, guess, scheme, Preset.COLD)
        else:
            presets = Preset.WARM, Preset.SAFEGUARDED
            program = inner.prepare(last.mesh, last.guess, last.solver.target, *presets, error=bias)
            loop = RefinementLoop(inner, program)
        if loop.finish(deadline) is None:
            return previous or loop
        verdict = loop.judged_through(rewrite, tolerance)
        previous, bias = loop, verdict.checks["resimulation"].value
        # The bias shows once in the re-run, and may hide as much again in the policy.
        if (verdict.passed and bias < tolerance / 2) or deadline.passed or not (closer := rewrite.closer()):
            return loop
        rewrite = closer
