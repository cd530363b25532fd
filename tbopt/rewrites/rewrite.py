"""What every rewrite does: apply, carry a start in, restore the outcome, and say how exact it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import ClassVar, Self

import numpy as np

from tbopt.checks import Candidate, Verdict, verify
from tbopt.checks.pontryagin import Residuals, residuals
from tbopt.common.arrays import Array
from tbopt.method import Outcome, Start
from tbopt.model import Model
from tbopt.problem import Problem
from tbopt.trajectory import Piecewise, Policy


class Stage(Enum):
    """When a rewrite is applied. At the first two stages, each that applies takes the model of the last."""

    # Before the search, which makes its starts on the rewritten model. So no start is carried in.
    SEARCH = auto()
    # After the search has simulated the model, for either method.
    METHOD = auto()
    # For the direct method from one start. Only the first that applies is used.
    COLLOCATION = auto()
    # Each in turn, once collocation has failed.
    RECOVERY = auto()
    # For the last recovery, which collocates the logarithms of all compartments.
    LOGARITHMS = auto()


class Exactness(Enum):
    """How a rewritten model stands to the original, which decides on which of them a policy is checked."""

    # The same problem in other terms. All checks are made on the rewritten model.
    EXACT = auto()
    # A relaxation or a small perturbation, with the same integrals. The policy is run again on the
    # original, whose objective and states must agree. The Pontryagin residual is the rewritten model's.
    APPROXIMATE = auto()
    # It is only expected to have the same optimum. All checks are made on the original.
    SURROGATE = auto()


@dataclass(frozen=True, eq=False)
class Context:
    """What a rewrite may depend on besides the model."""

    # Whether the optimum will be differentiated by the parameters, so that each must keep its effect.
    differentiable: bool = False
    # That of the start, from `Stage.COLLOCATION` on.
    simulation: Candidate | None = None


class Rewrite:
    """The `original` model, and the `model` that is solved in its place.

    The methods here serve a rewrite that keeps the original's states, controls and constraints, and at most
    appends others. One that changes their meaning overrides `carry` and `restore`.
    """

    stage: ClassVar[Stage]
    exactness: ClassVar[Exactness] = Exactness.EXACT
    # For a recovery, the words after "Tried" in the user's report.
    description = ""

    def __init__(self, original: Model, model: Model) -> None:
        self.original, self.model = original, model

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        """Rewrite `model`, or return None if it has no need of that."""
        raise NotImplementedError

    @classmethod
    def to_problem(cls, original: Model, problem: Problem) -> Self:
        """Make the rewrite to `problem`. Along a scan, its model is built only once."""
        latest = original.cached(cls.__name__, lambda: [original])
        latest[0] = latest[0].with_problem(problem)
        return cls(original, latest[0])

    @property
    def _appends(self) -> bool:
        before, after = ((m.nx, m.nu, len(m.path), len(m.end)) for m in (self.original, self.model))
        return before != after

    def carry(self, start: Start) -> Start:
        """Turn a start for the original into one for the rewritten model. Appended controls are at rest."""
        if not self._appends:
            return start
        values = self.model.controls.rest[self.original.nu :]
        return self.extended(start, values, np.ones(len(values)))

    def extended(self, start: Start, values: Array, sizes: Array) -> Start:
        """Append controls with constant `values` and these `sizes`, and constraints that may bind."""
        original, model, survey = self.original, self.model, start.survey
        lower, upper = (bound[original.nu :] for bound in model.controls.bounds)

        def widened(policy: Policy) -> Policy:
            constants = np.zeros((*policy.curve.coefficients.shape[:2], len(values)))
            constants[:, 0] = values
            curve = Piecewise(policy.edges, np.concatenate([policy.curve.coefficients, constants], axis=2))
            return Policy(curve, np.append(policy.lower, lower), np.append(policy.upper, upper))

        survey = replace(
            survey,
            control_sizes=np.append(survey.control_sizes, sizes),
            fast_growing=np.append(survey.fast_growing, np.zeros(model.nx - original.nx, bool)),
            violated=np.append(survey.violated, np.ones(len(model.path) - len(original.path), bool)),
            extremes=tuple(map(widened, survey.extremes)),
        )
        return replace(start, policy=widened(start.policy), survey=survey, simulation=None)

    def restore(self, outcome: Outcome) -> Outcome:
        """Put an outcome of the rewritten model in the original's terms, by dropping what was appended.

        Its candidate, its verdict and that verdict's run may each be None.
        """
        original, candidate, verdict = self.original, outcome.candidate, outcome.verdict
        if not self._appends:
            return outcome
        if candidate is not None:
            mu = candidate.path_multipliers
            candidate = replace(
                candidate,
                policy=candidate.policy.first_columns(original.nu),
                states=_first_columns(candidate.states, original.nx),
                costates=_first_columns(candidate.costates, original.nx),
                path_multipliers=mu and mu.first_columns(len(original.path)),
                end_multipliers=candidate.end_multipliers[: len(original.end)],
            )
        if verdict is not None and (run := verdict.run) is not None:
            run = replace(
                run,
                policy=run.policy.first_columns(original.nu),
                states=_first_columns(run.states, original.nx),
                final=run.final[: original.nx],
            )
            reports = {name: verdict.constraints[name] for name in original.problem.equations.constraints}
            verdict = replace(verdict, run=run, constraints=reports)
        return replace(outcome, candidate=candidate, verdict=verdict)

    def consistent_policy(self, candidate: Candidate) -> Policy:
        """Mend the auxiliary controls of a solution from its others, before collocation refines it."""
        return candidate.policy

    def lost_derivatives(self, names: Sequence[str]) -> dict[str, list[str]]:
        """Find those of `names` by which the rewritten optimum has the wrong derivative, each by warning."""
        return {}

    def verified(
        self,
        candidate: Candidate,
        tolerance: float,
        measured: Residuals | None = None,
        step_counts: Array | None = None,
    ) -> tuple[Candidate, Verdict]:
        """Check a candidate of the rewritten model as the `exactness` demands, and restore it.

        `measured` are its residuals on the rewritten model, and `step_counts` are as for `verify`.
        """
        exact = self.exactness is Exactness.EXACT
        verdict = verify(self.model, candidate, tolerance, measured, step_counts) if exact else None
        restored = self.restore(Outcome(candidate, verdict))
        assert restored.candidate is not None
        if restored.verdict is not None:
            return restored.candidate, restored.verdict
        surrogate = self.exactness is Exactness.SURROGATE
        measured = None if surrogate else measured or residuals(self.model, candidate)
        return restored.candidate, verify(self.original, restored.candidate, tolerance, measured, step_counts)


class Homotopy(Rewrite):
    """An approximation that can be made ever closer. Each is solved from the optimum of the one before."""

    exactness = Exactness.APPROXIMATE

    def closer(self) -> Self | None:
        """Make the next approximation, or return None after the last."""
        raise NotImplementedError


def _first_columns(curve: Piecewise, count: int) -> Piecewise:
    return Piecewise(curve.edges, curve.coefficients[..., :count])
