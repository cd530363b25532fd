"""The table of all rewrites, and the way of one solve through those that come before its method."""

from collections.abc import Iterator
from dataclasses import replace

from tbopt.common.deadline import Deadline
from tbopt.method import Attempt, Method, Outcome, Settings, Start
from tbopt.model import Model
from tbopt.rewrites.bounds import ConstantBounds
from tbopt.rewrites.chords import Chords
from tbopt.rewrites.empty_states import EmptyStates, Seeds
from tbopt.rewrites.epigraph import Epigraph
from tbopt.rewrites.kinks import KinkEpigraph, Smoothing
from tbopt.rewrites.rewrite import Context, Exactness, Rewrite, Stage
from tbopt.rewrites.simplification import Simplification

# Within a stage, they are tried in this order.
REWRITES: tuple[type[Rewrite], ...] = (
    Simplification,
    ConstantBounds,
    Epigraph,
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

    def __init__(self, model: Model, *, differentiable: bool = False) -> None:
        context = Context(differentiable)
        self._before_search, self.searched = _chained(Stage.SEARCH, model, context)
        self._before_method, self.optimised = _chained(Stage.METHOD, self.searched, context)
        self.rewrites = (*self._before_search, *self._before_method)

    def continues(self, earlier: "Pipeline | None") -> bool:
        """Whether an earlier pipeline ended in the same formulas, so that its optima can serve as starts."""
        return earlier is not None and earlier.optimised.dynamics is self.optimised.dynamics

    def attempt(self, method: Method, model: Model, settings: Settings, start: Start) -> Attempt:
        """Begin an attempt at the `searched` model, which `method` makes at the `optimised` one."""
        for rewrite in self._before_method:
            start, model = rewrite.carry(start), rewrite.model
        return _RestoringAttempt(method(model, settings, start), self._before_method, settings.tolerance)

    def restore(self, outcome: Outcome, tolerance: float) -> Outcome:
        """Put an outcome of the search in the user's terms."""
        return _restored(self._before_search, outcome, tolerance)


class _RestoringAttempt:
    def __init__(self, attempt: Attempt, rewrites: list[Rewrite], tolerance: float) -> None:
        self._attempt, self._rewrites, self._tolerance = attempt, rewrites, tolerance

    def coarse_solve(self, deadline: Deadline) -> Outcome:
        return _restored(self._rewrites, self._attempt.coarse_solve(deadline), self._tolerance)

    def finish(self, deadline: Deadline) -> Outcome:
        return _restored(self._rewrites, self._attempt.finish(deadline), self._tolerance)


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
