"""What every rewrite does: apply, carry a start in, restore the outcome, and say how exact it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import ClassVar, Self

import numpy as np

from tbopt.checks import Candidate, Verdict, verify
from tbopt.checks.changes import limit_names
from tbopt.checks.pontryagin import Residuals, residuals
from tbopt.common.arrays import Array
from tbopt.expressions.tree import Name
from tbopt.method import Outcome, Settings, Start
from tbopt.model import Model
from tbopt.model.algebra import column
from tbopt.problem import Problem
from tbopt.trajectory import Piecewise, Policy, Trajectory
from tbopt.trajectory.nodes import chebyshev

# For a replaced control. This degree is exact for a share of a series, and follows a formula closely.
_DEGREE = 8
# Pieces are split until the polynomials are this good, or so many times, which closes in on a kink as well.
_RESOLUTION, _MOST_SPLITS = 1e-10, 12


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
    # A relaxation, or a perturbation that is small under every policy, with the same integrals. The re-run on
    # the original must agree. The Pontryagin residual is the rewritten model's.
    APPROXIMATE = auto()
    # It is only expected to have the same optimum. All checks are made on the original.
    SURROGATE = auto()


@dataclass(frozen=True, eq=False)
class Context:
    """What a rewrite may depend on besides the model."""

    # Whether the optimum will be differentiated by the parameters, so that each must keep its effect.
    differentiable: bool = False
    # That of the solve, up to `Stage.METHOD`.
    tolerance: float = Settings.tolerance
    # That of the start, from `Stage.COLLOCATION` on.
    simulation: Candidate | None = None


class Rewrite:
    """The `original` model, and the `model` that is solved in its place.

    The inherited methods serve a rewrite that keeps the original's states, and at most appends states,
    controls and constraints. At `Stage.SEARCH` it may also put another control in the place of one, which
    then stays as a definition under its name. Any other rewrite overrides `carry` and `restore`.
    """

    stage: ClassVar[Stage]
    exactness: ClassVar[Exactness]
    # Whether the rewritten program has the original's derivatives by each parameter and initial value, by
    # name. Otherwise `sensitivity` takes them from further solves, which is slow but always right.
    linearisable = False
    # For a recovery, the words after "Tried" in the user's report.
    description = "a rewritten model"

    def __init__(self, original: Model, model: Model) -> None:
        self.original, self.model = original, model

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        """Rewrite `model`, or return None if it has no need of that."""
        raise NotImplementedError

    @classmethod
    def from_problem(cls, original: Model, problem: Problem) -> Self:
        """Make the rewrite whose model is that of `problem`. A scan builds that only once."""
        latest = original.cached(cls.__name__, lambda: [original])
        latest[0] = latest[0].with_problem(problem)
        return cls(original, latest[0])

    def carry(self, start: Start) -> Start:
        """Turn a start for the original into one for the rewritten model. Appended controls are at rest."""
        if _sizes(self.model) == _sizes(self.original):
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
        """Put an outcome in the original's terms: its candidate and its verdict's run, where it has them."""
        original, candidate, verdict, run = self.original, outcome.candidate, outcome.verdict, outcome.run
        replaced = np.not_equal(original.controls.names, self.model.controls.names[: original.nu])
        if candidate is None or (_sizes(self.model) == _sizes(original) and not replaced.any()):
            return outcome
        policy, mu = candidate.policy.first_columns(original.nu), candidate.path_multipliers
        if replaced.any():
            curve = applied_curve(original, self.model, run or candidate)
            # Bounds that vary were only sampled, and a control may reach a little further between samples.
            values, (lower, upper) = curve.at_nodes(chebyshev(_DEGREE)), original.controls.bounds
            lower = np.where(
                replaced, np.maximum(np.minimum(lower, values.min(axis=(0, 1))), floor_of(curve)), lower
            )
            policy = Policy(
                curve, lower, np.where(replaced, np.maximum(upper, values.max(axis=(0, 1))), upper)
            )
        # Appended states come before the delay lines.
        places = {name: place for place, name in enumerate(self.model.state_names)}
        kept = [places[name] for name in original.state_names]
        candidate = replace(
            candidate,
            policy=policy,
            states=candidate.states.columns(kept),
            costates=candidate.costates.columns(kept),
            path_multipliers=mu and mu.first_columns(len(original.path)),
            end_multipliers=candidate.end_multipliers[: len(original.end)],
        )
        if verdict is not None and run is not None:
            states, final = run.states.columns(kept), run.final[kept]
            names = [*original.problem.equations.constraints, *(name for name, *_ in limit_names(self.model))]
            reports = {name: verdict.constraints[name] for name in names}
            run = replace(run, policy=policy, states=states, final=final)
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


class Unchanged(Rewrite):
    """A model that is solved as it is."""

    exactness, linearisable = Exactness.EXACT, True

    def __init__(self, model: Model) -> None:
        super().__init__(model, model)


class Homotopy(Rewrite):
    """An approximation that can be made ever closer. Each is solved from the optimum of the one before."""

    exactness = Exactness.APPROXIMATE
    # For a finding that rests on the first approximation alone.
    caveat = "That was found for an approximation of the equations, which is good to about three digits."

    def closer(self) -> Self | None:
        """Make the next approximation, or return None after the last."""
        raise NotImplementedError


def applied_controls(model: Model, rewritten: Model) -> object:
    """Write the controls of `model` as a column in the symbols of a `rewritten` one that defines them."""
    return column(rewritten.translate(Name(name)) for name in model.controls.names)


def applied_curve(model: Model, rewritten: Model, run: Trajectory) -> Piecewise:
    """Interpolate the `applied_controls` along a run of `rewritten`, on its states' edges or finer ones."""
    applied = rewritten.batch("applied", lambda: [applied_controls(model, rewritten)])
    edges, nodes = run.states.edges, chebyshev(_DEGREE)
    for _ in range(_MOST_SPLITS):
        values = applied(*run.on(rewritten, edges, nodes))[0].reshape(len(edges) - 1, len(nodes), -1)
        curve = Piecewise.through(edges, nodes, values)
        if len(edges := curve.resolving_edges(_RESOLUTION)) == len(curve.edges):
            break
    return curve


def floor_of(curve: Piecewise) -> Array:
    """Give 0 for each column of an `applied_curve` that is never negative, and -inf for the others.

    Cut off there, a control that touches 0 is not taken below it by rounding, where its root has no value.
    """
    values = curve.at_nodes(chebyshev(_DEGREE))
    return np.where(values.min(axis=(0, 1)) >= -_RESOLUTION * curve.sizes(), 0.0, -np.inf)


def _sizes(model: Model) -> tuple[int, ...]:
    return model.nx, model.nu, len(model.path), len(model.end)
