"""Choosing among the outcomes of a search: which is the answer, and which are one and the same optimum.

Every comparison is between accurate re-runs, by `Outcome.beats`, and never between a method's own objectives.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tbopt.checks import Candidate, verify
from tbopt.checks.constraints import largest_violation
from tbopt.common.deadline import Deadline
from tbopt.method import Outcome
from tbopt.model import Model
from tbopt.search.landscape import Landscape
from tbopt.simulation.ode import IntegrationError, Run, integrate, step_tolerance
from tbopt.trajectory import Policy
from tbopt.trajectory.nodes import merge

# An estimated error above this says only that the outcome is rough, and nothing about its objective.
ROUGH_ERROR = 0.1
# Optima are the same if their objectives agree within their errors and this share...
_SAME_OBJECTIVE = 1e-4
# ...and their states within this one at so many times, or else no ridge parts them.
_SAME_STATES, _TIMES_COMPARED = 0.03, 101
# Below this share of the largest state, one has no digits worth comparing.
_NEGLIGIBLE_STATE = 1e-6
# A screened objective is good to about this share, so a policy that seems that much worse may be better.
_SCREEN_ERROR = 1e-3
# So many such policies are run again, to a tolerance that tells them from an optimum at the default one.
_MOST_RERUNS, _RERUN_TOLERANCE = 3, 1e-7
# A mix's first share is this many times the violation, and grows by as much until the mix is feasible.
_SHARE_GROWTH = 3.0
# A share above this is then narrowed down by a few bisections.
_WORTH_BISECTING, _BISECTIONS = 0.01, 2


def same_optimum(ridge_between: Callable[[Policy, Policy], bool], first: Outcome, second: Outcome) -> bool:
    """Whether two outcomes are one optimum. Mirror images are two, and the points of a plateau are one."""
    if first.run is None or second.run is None or first.verdict is None:
        return False
    allowed = _SAME_OBJECTIVE + min(first.accuracy + second.accuracy, ROUGH_ERROR)
    if abs(first.objective - second.objective) > allowed * first.verdict.scale:
        return False
    shares, sizes = np.linspace(0, 1, _TIMES_COMPARED), first.run.states.sizes()
    states, rival_states = (run.states(shares * run.policy.horizon) for run in (first.run, second.run))
    allowed_gaps = _SAME_STATES * np.maximum(sizes, _NEGLIGIBLE_STATE * sizes.max())
    close = (np.abs(states - rival_states) <= allowed_gaps).all()
    return bool(close) or not ridge_between(first.run.policy, second.run.policy)


def better_feasible_policy(
    landscape: Landscape, outcome: Outcome, tolerance: float, outcomes: Sequence[Outcome]
) -> Outcome | None:
    """The best policy at hand that, run accurately, keeps the constraints and beats `outcome`.

    Those at hand are the screened ones. Unless `outcome` is verified, so are the method's `outcomes`, and any
    that breaks a constraint is mixed with a safe one.
    """
    model, policy_of = landscape.exact, landscape.policy
    to_beat, margin = np.inf, 0.0
    if outcome.feasible and outcome.verdict is not None and outcome.run is not None:
        to_beat, margin = outcome.objective, _SCREEN_ERROR * outcome.verdict.scale
        # The screen errs alike on like policies, so what it adds to this one's objective is allowed for.
        on_grid = landscape.screen.grid.nearest(outcome.run.policy)
        (screened,) = landscape.screen.run(on_grid[None], Deadline(np.inf))
        margin += max(screened.objective - to_beat, 0.0)
    feasible = sorted((t for t in landscape.ranked if t.violation <= tolerance), key=lambda t: t.objective)
    promising = [policy_of(trial) for trial in feasible[:_MOST_RERUNS] if trial.objective < to_beat + margin]
    if margin:
        promising = [policy for policy in promising if _objective(model, policy, outcome.run) < to_beat]
    # Each policy, with its violation where that is known to be too large.
    policies: list[tuple[Policy, float | None]] = [(policy, None) for policy in promising]
    safe = None
    if feasible and model.constrained and not outcome.optimal:
        # The screen sees constraints only between its steps, so the one with most room is the surest.
        safe = policy_of(min(feasible, key=lambda trial: trial.excesses.max()))
        policies = policies[:1] + _worth_mixing(landscape, outcomes, to_beat)
    best = outcome
    # The surest comes first, and each is checked at once, because the time may run out at any moment.
    for policy, violation in policies:
        run = _feasible_mix(model, policy, safe, tolerance, violation)
        if run is not None and run.objective < to_beat:
            candidate = Candidate.of_run(model, run)
            checked = Outcome(candidate, verify(model, candidate, tolerance))
            if checked.beats(best):
                best, to_beat = checked, checked.objective
    return None if best is outcome else best


def _worth_mixing(
    landscape: Landscape, outcomes: Sequence[Outcome], to_beat: float
) -> list[tuple[Policy, float | None]]:
    """The most accurate outcome below `to_beat`, if it is infeasible. With none below, the best minimum."""
    lower = [outcome for outcome in outcomes if outcome.objective < to_beat]
    if not lower:
        return [(landscape.policy(end), None) for end in landscape.minima[:1] if end.objective < to_beat]
    surest = min(lower, key=lambda outcome: outcome.accuracy)
    if surest.run and surest.verdict and not surest.feasible:
        return [(surest.run.policy, surest.verdict.checks["constraints"].value)]
    return []


def _objective(model: Model, policy: Policy, similar: Run | None) -> float:
    """The objective alone, from a run whose first steps are those of a `similar` run."""
    counts = similar.step_counts if similar else None
    try:
        run = integrate(model, policy, tolerance=_RERUN_TOLERANCE, resolution=None, step_counts=counts)
    except IntegrationError:
        return np.inf
    return run.objective


def unfinished(outcome: Outcome, deadline: Deadline) -> Outcome:
    """`outcome` marked as cut short by the time limit. It is not optimal, even if it passed the checks."""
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


def _feasible_mix(
    model: Model, good: Policy, safe: Policy | None, tolerance: float, violation: float | None = None
) -> Run | None:
    """The accurate run of `good` if that is feasible, or else of a feasible mix; None if there is none.

    The mix (1 - share) * good + share * safe stays within the bounds and the holds. The least share that will
    do is bracketed by geometric growth, and then bisected. That takes no optimiser, so it also serves when
    time is short. `violation` is that of `good`, where it is known to be too large.
    """
    if violation is None:
        run, violation = _run_and_violation(model, good, tolerance)
        if violation <= tolerance:
            return run
    if safe is None:
        return None
    too_little, share = 0.0, min(_SHARE_GROWTH * violation, 1 / _SHARE_GROWTH)
    while True:
        run, violation = _run_and_violation(model, _mix(good, safe, share), tolerance)
        if not violation > tolerance:
            break
        if share == 1 or run is None:
            return None
        too_little, share = share, min(_SHARE_GROWTH * share, 1.0)
    for _ in range(_BISECTIONS if share > _WORTH_BISECTING else 0):
        middle = (too_little + share) / 2
        nearer, violation = _run_and_violation(model, _mix(good, safe, middle), tolerance)
        if violation <= tolerance:
            run, share = nearer, middle
        else:
            too_little = middle
    return run


def _mix(good: Policy, safe: Policy, share: float) -> Policy:
    """The convex combination. `safe` is made of steps, and is stretched to the horizon of `good`."""
    stretch = good.horizon / safe.horizon
    curve = good.curve.split(merge(good.edges, safe.edges * stretch))
    coefficients = (1 - share) * curve.coefficients
    coefficients[:, 0] += share * safe((curve.edges[:-1] + curve.edges[1:]) / (2 * stretch))
    return replace(good, curve=replace(curve, coefficients=coefficients))


def _run_and_violation(model: Model, policy: Policy, tolerance: float) -> tuple[Run | None, float]:
    try:
        run = integrate(model, policy, tolerance=step_tolerance(tolerance, constrained=model.constrained))
    except IntegrationError:
        return None, np.inf
    return run, largest_violation(model, run)
