"""Choosing among the outcomes of a search: which is the answer, and which are one and the same optimum.

Every comparison is between accurate re-runs, by `Outcome.beats`, and never between a method's own objectives.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tbopt.checks import Candidate, verify
from tbopt.common.deadline import Deadline
from tbopt.method import Outcome
from tbopt.model import Model
from tbopt.search.landscape import Landscape
from tbopt.search.mixing import feasible_mix
from tbopt.search.valleys import ROUGH, Valley
from tbopt.simulation.ode import IntegrationError, Run, integrate
from tbopt.trajectory import Policy

# Optima are the same if their objectives agree within their errors and this share...
_SAME_OBJECTIVE = 1e-4
# ...and their states within this one at so many times, or else no ridge parts them.
_SAME_STATES, _TIMES_COMPARED = 0.03, 101
# Below this share of the largest state, one has no digits worth comparing.
_NEGLIGIBLE = 1e-6
# A screened objective is good to about this share, so a policy that seems that much worse may be better.
_SCREEN_ERROR = 1e-3
# So many such policies are run again, to a tolerance that tells them from an optimum at the default one.
_MOST_RERUNS, _RERUN_TOLERANCE = 3, 1e-7


def best_valley(valleys: Sequence[Valley]) -> Valley:
    """A verified optimum, unless a feasible policy beats it. Without a feasible one, the least inaccurate."""
    feasible = sorted((v for v in valleys if v.outcome.feasible), key=lambda v: v.outcome.objective)
    best = [v for v in feasible if not any(other.outcome.beats(v.outcome) for other in feasible)]
    if best:
        return min(best, key=lambda v: (not v.outcome.optimal, not v.finished))
    return min(valleys, key=lambda v: (not v.finished, not v.outcome.infeasible, v.outcome.accuracy))


def same_optimum(ridge_between: Callable[[Policy, Policy], bool], one: Outcome, other: Outcome) -> bool:
    """Mirror images are two optima, and the points of a level floor are one."""
    if one.run is None or other.run is None or one.verdict is None:
        return False
    allowed = _SAME_OBJECTIVE + min(one.accuracy + other.accuracy, ROUGH)
    if abs(one.objective - other.objective) > allowed * one.verdict.scale:
        return False
    shares, sizes = np.linspace(0, 1, _TIMES_COMPARED), one.run.states.sizes()
    first, second = (run.states(shares * run.policy.horizon) for run in (one.run, other.run))
    close = (np.abs(first - second) <= _SAME_STATES * np.maximum(sizes, _NEGLIGIBLE * sizes.max())).all()
    return bool(close) or not ridge_between(one.run.policy, other.run.policy)


def better_feasible_policy(
    landscape: Landscape, outcome: Outcome, tolerance: float, looks: Sequence[Outcome]
) -> Outcome | None:
    """The best policy at hand that, run accurately, keeps the constraints and beats `outcome`.

    Those at hand are the screened ones. Unless `outcome` is verified, so are the method's `looks`, and any
    that breaks a constraint is mixed with a safe one.
    """
    model, policy_of = landscape.model, landscape.policy
    to_beat, margin = np.inf, 0.0
    if outcome.feasible and outcome.verdict is not None and outcome.run is not None:
        to_beat, margin = outcome.objective, _SCREEN_ERROR * outcome.verdict.scale
        # The screen errs alike on like policies, so what it adds to this one's objective is allowed for.
        like = landscape.screen.run(landscape.screen.grid.nearest(outcome.run.policy)[None], Deadline(np.inf))
        margin += max(like[0].objective - to_beat, 0.0)
    feasible = sorted((t for t in landscape.ranked if t.violation <= tolerance), key=lambda t: t.objective)
    near = (policy_of(trial) for trial in feasible[:_MOST_RERUNS] if trial.objective < to_beat + margin)
    # Each policy, with its violation where that is known to be too large.
    policies: list[tuple[Policy, float | None]]
    policies = [
        (policy, None) for policy in near if not margin or _objective(model, policy, outcome.run) < to_beat
    ]
    safe = None
    if feasible and model.constrained and not outcome.optimal:
        # The screen sees constraints only between its steps, so the one with most room is the surest.
        safe = policy_of(min(feasible, key=lambda trial: trial.excesses.max()))
        policies = policies[:1] + _worth_mixing(landscape, looks, to_beat)
    best = outcome
    # The surest comes first, and each is checked at once, because the time may run out at any moment.
    for policy, violation in policies:
        run = feasible_mix(model, policy, safe, tolerance, violation)
        if run is not None and run.objective < to_beat:
            candidate = Candidate.of_run(model, run)
            checked = Outcome(candidate, verify(model, candidate, tolerance))
            if checked.beats(best):
                best, to_beat = checked, checked.objective
    return None if best is outcome else best


def _worth_mixing(
    landscape: Landscape, looks: Sequence[Outcome], to_beat: float
) -> list[tuple[Policy, float | None]]:
    """The most accurate look below `to_beat`, if it is infeasible. With no such look, the best minimum."""
    look = min((one for one in looks if one.objective < to_beat), key=lambda one: one.accuracy, default=None)
    if look is None:
        return [(landscape.policy(end), None) for end in landscape.minima[:1] if end.objective < to_beat]
    if look.run and look.verdict and not look.feasible:
        return [(look.run.policy, look.verdict.checks["constraints"].value)]
    return []


def _objective(model: Model, policy: Policy, similar: Run | None) -> float:
    """Without the work of following the states between the steps, which begin as those of a `similar` run."""
    counts = similar.step_counts if similar else None
    try:
        return integrate(
            model, policy, tolerance=_RERUN_TOLERANCE, resolution=None, step_counts=counts
        ).objective
    except IntegrationError:
        return np.inf


def unfinished(outcome: Outcome, deadline: Deadline) -> Outcome:
    """A rough solution that there was no time to refine. It is not optimal, even if it passed the checks."""
    message = f"{deadline.message} Raise --time-limit."
    return replace(outcome, overruled=True, message=message, timed_out=True)


def superseded(outcome: Outcome, better: Outcome) -> Outcome:
    """`outcome` with a `better` feasible policy in place of its own. It is neither optimal nor infeasible."""
    cause = "" if outcome.infeasible else outcome.message
    tolerance, verdict = outcome.accepting_tolerance, outcome.verdict
    if tolerance and verdict and better.objective < outcome.objective - tolerance * verdict.scale:
        # The better policy would win at that tolerance too.
        tolerance = None
    return replace(
        outcome,
        candidate=better.candidate,
        verdict=better.verdict,
        overruled=True,
        infeasible=False,
        message=f"{cause} The policy returned is the best feasible one that the search met.".strip(),
        accepting_tolerance=tolerance,
        warm_start=None,
    )
