"""The table of all rewrites, and the way of one solve through those that come before its method."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from tbopt.checks import Candidate
from tbopt.checks.approximation import lagrangian, with_gain
from tbopt.common.deadline import Deadline
from tbopt.method import Attempt, Method, Outcome, Settings, Start
from tbopt.model import Model
from tbopt.rewrites.bounds import ConstantBounds
from tbopt.rewrites.chords import Chords
from tbopt.rewrites.empty_states import EmptyStates, Seeds
from tbopt.rewrites.epigraph import Epigraph
from tbopt.rewrites.kinks import KinkEpigraph, Smoothing
from tbopt.rewrites.late_limits import LateLimits
from tbopt.rewrites.memory import OrdinaryStates
from tbopt.rewrites.rewrite import Context, Exactness, Homotopy, Rewrite, Stage
from tbopt.rewrites.simplification import Simplification

# Within a stage, they are tried in this order.
REWRITES: tuple[type[Rewrite], ...] = (
    Simplification,
    ConstantBounds,
    Epigraph,
    LateLimits,
    OrdinaryStates,
    KinkEpigraph,
    Chords,
    EmptyStates,
    Smoothing,
    Seeds,
)


def applicable(stage: Stage, model: Model, context: Context) -> Iterator[Rewrite]:
    """Apply each rewrite of a stage to `model` itself, as alternatives, and yield those that it needs."""
    return filter(None, (kind.apply(model, context) for kind in REWRITES if kind.stage is stage))


class Pipeline:
    """The rewrites that a model needs at `Stage.SEARCH` and at `Stage.METHOD`.

    The search gets the model `searched`, and the method gets `optimised`.
    """

    def __init__(self, model: Model, context: Context | None = None) -> None:
        context = context or Context()
        self._before_search, self.searched = _chained(Stage.SEARCH, model, context)
        self._before_method, self.optimised = _chained(Stage.METHOD, self.searched, context)
        self.rewrites = (*self._before_search, *self._before_method)

    def continues(self, earlier: "Pipeline | None") -> bool:
        """Whether an earlier pipeline ended in the same formulas, so that its optima can serve as starts."""
        return earlier is not None and earlier.optimised.dynamics is self.optimised.dynamics

    def attempt(self, method: Method, model: Model, settings: Settings, start: Start) -> Attempt:
        """Begin an attempt at the `searched` model, which `method` makes at the `optimised` one."""
        for rewrite in reversed(self._before_method):
            if isinstance(rewrite, Homotopy):
                method = partial(_Approximations, rewrite, method)
            else:
                method = partial(_Restoring, rewrite, method)
        return method(model, settings, start)

    def restore(self, outcome: Outcome, tolerance: float) -> Outcome:
        """Put an outcome of the search in the user's terms."""
        return _restored(self._before_search, outcome, tolerance)


class _Restoring:
    """An attempt at the original of a rewrite, which `method` makes at its model."""

    def __init__(
        self, rewrite: Rewrite, method: Method, model: Model, settings: Settings, start: Start
    ) -> None:
        self._attempt = method(rewrite.model, settings, rewrite.carry(start))
        self._restore = partial(_restored, [rewrite], tolerance=settings.tolerance)

    def coarse_solve(self, deadline: Deadline) -> Outcome:
        return self._restore(self._attempt.coarse_solve(deadline))

    def finish(self, deadline: Deadline) -> Outcome:
        return self._restore(self._attempt.finish(deadline))


class _Approximations:
    """The same for ever closer approximations, until one passes and has gained no more than the tolerance."""

    def __init__(
        self, rewrite: Homotopy, method: Method, model: Model, settings: Settings, start: Start
    ) -> None:
        self._rewrite, self._model, self._start = rewrite, model, start
        self._attempt_at = partial(_Restoring, method=method, model=model, settings=settings)
        self._first = self._attempt_at(rewrite, start=start)

    def coarse_solve(self, deadline: Deadline) -> Outcome:
        return self._first.coarse_solve(deadline)

    def finish(self, deadline: Deadline) -> Outcome:
        last, coarser = self._checked(self._first.finish(deadline), np.inf)
        # A similar problem begins with its first approximation too.
        rewrite, best, warm_start = self._rewrite, last, last.warm_start
        if last.infeasible:
            return replace(last, message=f"{last.message} {rewrite.caveat}")
        while last.run and last.candidate and not last.optimal and not deadline.passed:
            if (closer := rewrite.closer()) is None:
                break
            finer = self._attempt_at(closer, start=self._start_after(last.candidate)).finish(deadline)
            finer = replace(
                finer, iterations=last.iterations + finer.iterations, history=last.history + finer.history
            )
            rewrite, (last, coarser) = closer, self._checked(finer, coarser)
            if last.run is None or last.accuracy > best.accuracy:
                break
            best = last
        if not best.optimal and (deadline.passed or last.timed_out):
            return replace(best, timed_out=True, message=f"{deadline.message} Raise --time-limit.")
        return replace(best, warm_start=warm_start)

    def _start_after(self, last: Candidate) -> Start:
        edges = np.intersect1d(last.policy.edges, last.states.edges)
        return Start(last.policy, self._start.survey, edges=edges)

    def _checked(self, outcome: Outcome, coarser: float) -> tuple[Outcome, float]:
        """An outcome with the check on its gain over the `coarser` Lagrangian, and its own Lagrangian."""
        if outcome.candidate is None or outcome.verdict is None or outcome.run is None:
            return outcome, np.inf
        own = lagrangian(self._model, outcome.candidate, outcome.run)
        return replace(outcome, verdict=with_gain(outcome.verdict, own, coarser)), own


def _chained(stage: Stage, model: Model, context: Context) -> tuple[list[Rewrite], Model]:
    """Apply each rewrite of a stage to the model of the one before, and return them with the last model."""
    rewrites = []
    for kind in REWRITES:
        if kind.stage is stage and (rewrite := kind.apply(model, context)):
            rewrites.append(rewrite)
            model = rewrite.model
    return rewrites, model


def _restored(rewrites: list[Rewrite], outcome: Outcome, tolerance: float) -> Outcome:
    """Undo the rewrites, the last first. The method's verdict stands only as long as they are exact."""
    for rewrite in reversed(rewrites):
        if rewrite.exactness is Exactness.EXACT or outcome.candidate is None:
            outcome = rewrite.restore(outcome)
        else:
            candidate, verdict = rewrite.verified(outcome.candidate, tolerance)
            outcome = replace(outcome, candidate=candidate, verdict=verdict, accepting_tolerance=None)
    return outcome
