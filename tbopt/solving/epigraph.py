"""Solving a problem whose objective has a peak or a worst case, in epigraph form (see `problem.rewriting`).

The search runs the problem as it is. Only the method sees the further decisions and their limits. Its verdict
holds for the problem itself once the objective is worked out again without them, and agrees.
"""

from dataclasses import replace

import numpy as np

from tbopt.checks import Check
from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.model import Model, model_of
from tbopt.model.algebra import column
from tbopt.model.calls import Batch
from tbopt.problem.rewriting import epigraph_form
from tbopt.simulation.ode import IntegrationError, integrate
from tbopt.solution.method import Attempt, Method, Outcome, Settings, Start
from tbopt.trajectory import Piecewise, Policy

# The first z need only be near its peak, and lies this share above it, so that the start is inside the limit.
_START_TOLERANCE, _HEADROOM = 1e-5, 1e-2
_NOT_TIGHT = "The objective seems to gain from a higher peak here, and a peak can only be a cost."


class InEpigraphForm:
    """A `Method` for such problems, from one for smooth ones. `model` is the epigraph form."""

    def __init__(self, method: Method, model: Model, earlier: Model | None) -> None:
        problem, peaked = epigraph_form(model.problem)
        self.model = earlier.with_problem(problem) if earlier else model_of(problem)
        self._method, self._peaks = method, len(peaked)
        self._heights = Batch("heights", model.point, [column(map(model.translate, peaked))])

    def __call__(self, model: Model, settings: Settings, start: Start) -> "_EpigraphAttempt":
        survey, (values, sizes) = start.survey, self._first_values(model, start.policy)
        lower, upper = (bound[model.nu :] for bound in self.model.controls.bounds)
        survey = replace(
            survey,
            control_sizes=np.append(survey.control_sizes, sizes),
            violated=np.append(survey.violated, np.ones(self._peaks, bool)),
            extremes=tuple(_beside(one, values, lower, upper) for one in survey.extremes),
        )
        start = replace(start, policy=_beside(start.policy, values, lower, upper), survey=survey)
        return _EpigraphAttempt(model, self.model, self._method(self.model, settings, start))

    def _first_values(self, model: Model, policy: Policy) -> tuple[Array, Array]:
        """The further decisions a little inside their limits under `policy`, and their sizes."""
        count = self.model.nu - model.nu
        try:
            run = integrate(
                model,
                policy,
                tolerance=_START_TOLERANCE,
                resolution=_START_TOLERANCE if self._peaks else None,
            )
        except IntegrationError:
            return np.ones(count), np.ones(count)
        peaks = run.highest(model, self._heights)[0] if self._peaks else np.zeros(0)
        values, sizes = peaks + _HEADROOM * np.abs(peaks), np.abs(peaks)
        if count == self._peaks:
            return values, sizes
        objectives = Batch("objectives", [*model.point, model.q, model.peaks], [model.draw_objectives])
        costs = objectives(*run.ending(model), run.integrals, run.peaks)[0][0]
        size = np.abs(costs).max()
        # Any level will do with the excesses that go with it, and the objective is near the best.
        level = run.objective + _HEADROOM * size
        excesses = (np.maximum(costs - level, 0.0) + _HEADROOM * size)[: count - self._peaks - 1]
        return np.concatenate([values, [model.sign * level], excesses]), np.append(
            sizes, np.full(count - self._peaks, size)
        )


def _beside(policy: Policy, decisions: Array, lower: Array, upper: Array) -> Policy:
    own = policy.curve.coefficients
    more = np.zeros((*own.shape[:2], len(decisions)))
    more[:, 0] = decisions
    curve = Piecewise(policy.edges, np.concatenate([own, more], axis=2))
    return Policy(curve, np.append(policy.lower, lower), np.append(policy.upper, upper))


class _EpigraphAttempt:
    def __init__(self, model: Model, lifted: Model, attempt: Attempt) -> None:
        self._model, self._lifted, self._attempt = model, lifted, attempt

    def first_look(self, deadline: Deadline) -> Outcome:
        return self._for_the_user(self._attempt.first_look(deadline))

    def finish(self, deadline: Deadline) -> Outcome:
        return self._for_the_user(self._attempt.finish(deadline))

    def _for_the_user(self, outcome: Outcome) -> Outcome:
        model, verdict, run = self._model, outcome.verdict, outcome.run
        if verdict is None or run is None or outcome.candidate is None:
            return outcome
        ending = self._lifted.at_end(run.final, run.policy.decisions, run.policy.horizon)
        running = run.objective - self._lifted.terminal_cost(*ending, run.integrals, ())[0].item()
        true = replace(run, policy=run.policy.first_columns(model.nu)).costed(model, running)
        checks, shift = dict(verdict.checks), (true.objective - run.objective) / verdict.scale
        checks["resimulation"] = Check(
            max(checks["resimulation"].value, abs(shift)), checks["resimulation"].limit
        )
        reports = {name: verdict.constraints[name] for name in model.problem.equations.constraints}
        if (kept := checks.pop("constraints", None)) and reports:
            checks["constraints"] = Check(max(report.violation for report in reports.values()), kept.limit)
        # Only a peak that is rewarded rises above the true one, and leaves a true objective that is far
        # worse.
        message = _NOT_TIGHT if verdict.passed and shift > _HEADROOM else outcome.message
        verdict = replace(verdict, checks=checks, run=true, constraints=reports)
        return replace(
            outcome, candidate=outcome.candidate.restricted_to(model), verdict=verdict, message=message
        )
