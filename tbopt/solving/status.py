"""The status of a solve, and the reason that is given for it.

A solve is `optimal` if and only if all four of these hold:

1. The method converged, and had the time to finish.
2. Its policy passed every check of `checks.verdict`, which runs the policy again independently.
3. No feasible policy that the search met is better by more than the tolerance explains (`search.choice`).
4. The problem has not been shown to have no optimum (`existence`), which takes back the first.

`Outcome.optimal` tests them. The search enforces the third, and the time, by passing its best outcome through
`superseded` and `unfinished`, which mark it as overruled. Otherwise the status is the first of these that
applies:

    infeasible    the least violation of the constraints that the method could find is not 0
    inaccurate    the method converged and its policy can be run, but a check failed
    failed        anything else

Only `holding.sample_and_hold` changes a status afterwards, when it makes an `optimal` policy a `sampled` one.
"""

import math

from tbopt.common.status import Status
from tbopt.method import Outcome

_FAULTS = {
    "resimulation": "a re-run of the policy gives an objective that differs by",
    "states": "a re-run of the policy gives states that differ by",
    "pontryagin": "another policy may be better by",
    "approximation": "the last, closer approximation of the model's memory moved the objective by",
    "bounds": "a control leaves its bounds or its hold by",
    "constraints": "a constraint is broken by",
}


def status_of(outcome: Outcome) -> Status:
    if outcome.optimal:
        return Status.OPTIMAL
    if outcome.infeasible:
        return Status.INFEASIBLE
    falls_short = outcome.verdict is not None and outcome.run and not outcome.verdict.passed
    return Status.INACCURATE if outcome.converged and falls_short else Status.FAILED


def why_not_optimal(outcome: Outcome) -> str:
    """Word the causes and a remedy, or nothing if the outcome is optimal."""
    if outcome.optimal:
        return ""
    sentences = [outcome.message]
    if verdict := outcome.verdict:
        faults = [
            f"{_FAULTS[name]} {check.value:.2g} (the limit is {check.limit:.2g})"
            for name, check in verdict.checks.items()
            if not check.passed and math.isfinite(check.value)
        ]
        if faults and status_of(outcome) is Status.INACCURATE:
            sentences.append(f"The checks found that {'; '.join(faults)}.")
        sentences.append(verdict.breakdown)
    if outcome.accepting_tolerance is not None:
        remedy = "Raise --time-limit, or accept" if outcome.timed_out else "Accept"
        sentences.append(f"{remedy} this accuracy with --tolerance {outcome.accepting_tolerance:g}.")
    return " ".join(filter(None, sentences))
