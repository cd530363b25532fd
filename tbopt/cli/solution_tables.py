"""A solution as tables and sentences."""

import math

from tbopt.checks.constraints import ConstraintReport
from tbopt.cli.terminal import labelled, number, say, table, title
from tbopt.solution import Solution

_POLICY_STEPS = 10
_MOST_PERIODS_LISTED = 24
_MOST_CONTROLS_ACROSS = 8
_MOST_SPANS_LISTED = 3
_CHECKS = {
    "resimulation": "the objective, in an independent re-run",
    "states": "the states, in that re-run",
    "pontryagin": "the gain that a better control could make",
    "bounds": "the controls' bounds and holds",
    "constraints": "the constraints, between the nodes too",
}


def show_solution(solution: Solution) -> None:
    effort = f"{solution.method} method, {solution.iterations} iterations, {solution.seconds:.2f} s"
    title(solution.problem, f"{solution.status} ({effort})")
    verified = solution.status in ("optimal", "sampled")
    if solution._run is not None:
        _show_outcomes(solution, f"{solution.status} policy" if verified else "last attempt")
    if verified:
        # The reason for an unverified result is the command's last word, on standard error.
        say(f"\n{solution.summary()}")
        _show_policy(solution)
    if solution.constraints:
        _show_constraints(solution, verified)
    if solution.checks:
        rows = [
            (name, _CHECKS.get(name, ""), check.value, check.limit, "passed" if check.passed else "FAILED")
            for name, check in solution.checks.items()
        ]
        table(["check", "of", "error", "limit", "result"], rows, digits=2)
    if solution.recoveries:
        say("\nRecoveries tried:\n" + "\n".join(f"  {recovery}" for recovery in solution.recoveries))
    if solution.local_optima:
        optima = [(i, found.objective, found.starts) for i, found in enumerate(solution.local_optima, 1)]
        table(["local optimum", "objective", "starts that ended there"], optima, digits=8)


def _show_outcomes(solution: Solution, heading: str) -> None:
    problem, baseline = solution.problem, solution.baseline_outputs
    objective = "objective (maximised)" if problem.equations.maximize else "objective"
    rows = [(objective, solution.objective, solution.baseline_objective)]
    rows += [
        (labelled(problem, name), value, baseline.get(name, math.nan))
        for name, value in solution.outputs.items()
    ]
    table(
        ["", heading, "without control", "change"],
        [(name, value, before, _change(value, before)) for name, value, before in rows],
        digits=8,
    )


def _change(value: float, before: float) -> str:
    share = (value - before) / abs(before) if before else math.nan
    return f"{100 * share:+.3g}%" if abs(share) < 9.99 else "-"


def _show_policy(solution: Solution) -> None:
    assert solution._run is not None
    names, policy, unit = list(solution.problem.controls), solution._run.policy, solution.problem.time_unit
    times = _policy_times(solution)
    # Four digits of each control's largest value: beyond them there is only the method's noise.
    decimals = [3 - math.floor(math.log10(size or 1.0)) for size in policy.sizes()]
    values = [
        [_rounded(value, places) for value, places in zip(row, decimals, strict=True)]
        for row in policy(times)
    ]
    time = f"t ({unit})" if unit else "t"
    if len(names) <= _MOST_CONTROLS_ACROSS:
        headers = [time, *(labelled(solution.problem, name) for name in names)]
        table(headers, [(number(t), *row) for t, row in zip(times, values, strict=True)])
    else:
        rows = list(zip(names, *values, strict=True))
        table([time, *map(number, times)], rows)


def _rounded(value: float, places: int) -> str:
    rounded = round(float(value), places) + 0.0
    return f"{rounded:.{max(places, 0)}f}" if -4 <= places <= 7 else number(rounded, 4)


def _policy_times(solution: Solution) -> list[float]:
    """The start of each period where the policy is a short list of held values, or else round times."""
    horizon = solution.horizon
    holds = [control.hold for control in solution.problem.controls.values() if not control.off]
    if holds and all(hold and horizon / hold <= _MOST_PERIODS_LISTED for hold in holds):
        return sorted({*_multiples(*{hold for hold in holds if hold}, below=horizon)})
    rough = horizon / _POLICY_STEPS
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(size * power for size in (1, 2, 2.5, 5, 10) if size * power >= 0.8 * rough)
    return [*_multiples(step, below=horizon), horizon]


def _multiples(*steps: float, below: float) -> list[float]:
    return [i * step for step in steps for i in range(math.ceil(below / step - 1e-9))]


def _show_constraints(solution: Solution, verified: bool) -> None:
    rows = [
        (
            name,
            report.value,
            _binding(report),
            number(report.violation, 2),
            report.shadow_price if verified else None,
        )
        for name, report in solution.constraints.items()
    ]
    table(["constraint", "left side", "binds", "violation", "shadow price"], rows)
    if verified:
        say("A shadow price is the change of the optimum for each unit added to the right side.")


def _binding(report: ConstraintReport) -> str:
    spans = [(number(start, 4), number(end, 4)) for start, end in report.during]
    if not spans:
        return "yes" if report.binds else "no"
    listed = ", ".join(
        start if start == end else f"{start} to {end}" for start, end in spans[:_MOST_SPANS_LISTED]
    )
    more = len(spans) - _MOST_SPANS_LISTED
    return f"at t = {listed}" + (f" and {more} more times" if more > 0 else "")
