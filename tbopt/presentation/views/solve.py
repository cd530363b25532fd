"""A solution: what it achieves, its policy, its constraints and its checks."""

import math
from collections.abc import Iterator

import numpy as np

from tbopt.checks.constraints import ConstraintReport
from tbopt.presentation.blocks import (
    Block,
    Bullets,
    Entry,
    Line,
    Named,
    Numeral,
    Paragraph,
    Styled,
    Tabular,
    term,
    terms,
    time_heading,
    title,
)
from tbopt.presentation.files import Columns, Contents
from tbopt.presentation.views import periods
from tbopt.presentation.views.problem import by_stratum, history
from tbopt.solution import LocalOptimum, Solution
from tbopt.solution.arcs import bridged
from tbopt.solution.phases import schedule_of
from tbopt.solution.sentences import decision_digits
from tbopt.text.digits import right_digits
from tbopt.trajectory.nodes import gauss

_CHECK_MEANINGS = {
    "resimulation": "how far an independent re-run moves the objective",
    "states": "how far that re-run moves the states",
    "pontryagin": "how much a nearby policy could still gain",
    "bounds": "how far a control leaves its bounds or its hold",
    "constraints": "the worst violation, between the solver's points too",
    "approximation": "how much the last, closer approximation of the memory gained",
}
_MOST_CONTROLS_ACROSS = 8
_MOST_SPANS_LISTED = 3
# Beyond this many digits of a control's largest value there is only the method's noise.
_CONTROL_DIGITS = 4
# A larger change, to over ten times as much, says nothing as a percentage.
_LARGEST_PERCENT = 999
# A smaller change is rounding, as between two ways of following one baseline.
_ROUNDED_PERCENT = 1e-10


def blocks(solution: Solution) -> Iterator[Block]:
    work = f"{solution.method} method, {solution.iterations} iterations, {solution.seconds:.2f} s"
    yield title(solution.problem, solution.status, work)
    yield from outcomes(solution)
    yield from history(solution.problem)
    if solution.status.verified:
        yield Paragraph(solution.summary())
    for part in (schedule, periods.blocks, constant, constraints, checks):
        yield from part(solution)


def files(solution: Solution) -> Contents:
    if solution._run is None:
        return {"solution.csv": None, "solution": None} | periods.files(solution, "solution")
    columns = {"t": solution.time} | solution._columns(solution._course)
    rows = np.column_stack(list(columns.values())).tolist()
    own: Contents = {"solution.csv": Columns(list(columns), rows), "solution": solution.plot}
    return own | periods.files(solution, "solution")


def outcomes(solution: Solution) -> Iterator[Block]:
    if solution._run is None:
        return
    problem, baseline = solution.problem, solution.baseline_outputs
    objective = term("objective (maximised)" if problem.equations.maximize else "objective")
    errors = solution._errors
    rows = [_outcome(objective, solution.objective, solution.baseline_objective, errors.objective)]
    for name, value in solution.outputs.items():
        rows.append(_outcome(Named(problem, name), value, baseline.get(name, math.nan), errors.shape))
    headers = terms("", _policy_name(solution), "without control", "change")
    yield Tabular("With and without control", headers, rows)
    if problem.equations.baseline_curves or any(control.baseline for control in problem.controls.values()):
        yield Paragraph(
            "Without control, each control stays at its baseline, and not all baselines are 0.", quiet=True
        )


def schedule(solution: Solution) -> Iterator[Block]:
    """The decisions, and then the controls: by period if they are held for a few, or else at round times."""
    if solution._run is None or not (solution.status.verified or solution.feasible):
        return
    problem, policy = solution.problem, solution._run.policy.first_columns(len(solution.problem.controls))
    error = solution._errors.shape
    chosen = []
    for name, value in solution.decisions.items():
        decision, digits = problem.decisions[name], decision_digits(problem, name, value, error)
        chosen.append((Named(problem, name), Numeral(value, digits), decision.lower, decision.upper))
    if chosen:
        yield Tabular("The decisions", terms("decision", "value", "lowest", "highest"), chosen)
    if not problem.controls:
        return
    horizon = policy.horizon
    by_period, times, read = schedule_of(solution._model, horizon)
    by_period &= not any(problem.controls[name].off for name in problem.equations.baseline_curves)
    caption, values = "The value of each period" if by_period else "The controls over time", policy(read)
    columns = [
        [_rounded(u, size, error) for u in column]
        for column, size in zip(values.T, policy.sizes(), strict=True)
    ]
    names = [Named(problem, name) for name in problem.controls]
    instants = [Numeral(problem.start_time + t, 8) for t in times]
    if problem.horizon is None and times[-1] == horizon:
        instants[-1] = Numeral.within(solution.horizon, error, horizon)
    time = time_heading(problem, "t")
    if len(names) <= _MOST_CONTROLS_ACROSS:
        yield Tabular(caption, [time, *names], list(zip(instants, *columns, strict=True)))
    else:
        rows: list[list[Entry]] = [[name, *column] for name, column in zip(names, columns, strict=True)]
        table = Tabular(caption, [time, *instants], rows)
        yield table
        if len(table.abridged().rows) < len(rows):
            nodes, weights = gauss(4)
            means = np.diff(policy.edges) @ (weights @ policy.on(policy.edges, nodes)) / horizon
            shown = [_rounded(mean, np.abs(means).max(), error).value or 0.0 for mean in means]
            yield from by_stratum(problem, "Mean over time", dict(zip(problem.controls, shown, strict=True)))


def constant(solution: Solution) -> Iterator[Block]:
    """The best policy whose controls never change, if that was asked for."""
    if (best := solution.constant) is None:
        return
    rows: list[list[Entry]] = [
        [term("objective"), Numeral.within(best.objective, solution.settings["tolerance"])]
    ]
    rows += [[Named(solution.problem, name), Numeral(float(x), 8)] for name, x in solution._constants.items()]
    yield Tabular("The best constant policy", terms("", "best constant policy"), rows)


def constraints(solution: Solution) -> Iterator[Block]:
    if not solution.constraints:
        return
    verified, errors = solution.status.verified, solution._errors
    rows = [
        (
            Named(solution.problem, name),
            Numeral.within(report.value, errors.objective if report.binds else errors.shape),
            _binding(solution, report) if report.violation <= solution.settings["tolerance"] else "broken",
            Numeral(report.violation, 2),
            Numeral.within(report.shadow_price if verified else None, errors.shape),
        )
        for name, report in solution.constraints.items()
    ]
    headers = terms("constraint", "left side", "binds", "violation", "shadow price")
    yield Tabular("Under this policy", headers, rows)
    prices = "A shadow price is the change of the optimum for each unit added to the right side."
    yield Paragraph(
        f"{prices if verified else 'Only a verified optimum has shadow prices.'} For a constraint that holds "
        "at all times, the left side is taken where it has least room. Violations are relative.",
        quiet=True,
    )
    if solution._model.controls.changes:
        yield Paragraph(
            "For a max_change, the left side is the largest change, and the right side is the limit.",
            quiet=True,
        )


def checks(solution: Solution) -> Iterator[Block]:
    """The checks, and then the recoveries and the other optima that the solve met."""
    failed = Styled("FAILED", "alarm")
    if rows := [
        (name, _CHECK_MEANINGS[name], check.value, check.limit, "passed" if check.passed else failed)
        for name, check in solution.checks.items()
    ]:
        headers = terms("check", "measures", "error", "limit", "result")
        yield Tabular("Each error and its limit", headers, rows, digits=2)
    if solution.recoveries:
        yield Paragraph("Recoveries tried:")
        yield Bullets(solution.recoveries)
    optima = [
        (i, Numeral.within(optimum.objective, optimum._errors.objective), optimum.starts)
        for i, optimum in enumerate(solution.local_optima, 1)
    ]
    if len(optima) > 1 or (optima and solution.settings["starts"] > 1):
        headers = terms("local optimum", "objective", "starts that ended there")
        yield Tabular("Local optima", headers, optima)


def _policy_name(solution: Solution) -> str:
    """The policy's heading. An unverified one is never called optimal, nor is a runner-up."""
    if isinstance(solution, LocalOptimum) and solution._beaten:
        return "runner-up"
    if solution.status.verified:
        return f"{solution.status} policy"
    return "feasible policy" if solution.feasible else "last attempt"


def _outcome(name: Line, value: float, before: float, error: float) -> list[Entry]:
    return [name, Numeral.within(value, error), Numeral.within(before, error), _change(value, before, error)]


def _change(value: float, before: float, error: float) -> Numeral:
    """The change from `before` in per cent, with the digits that are right."""
    percent = 100 * (value - before) / abs(before) if before else math.nan
    percent *= not abs(percent) < _ROUNDED_PERCENT
    if not abs(percent) < _LARGEST_PERCENT:
        return Numeral(None)
    return Numeral(
        percent, min(3, right_digits(percent, error, 100 * value / before)), signed=True, percent=True
    )


def _rounded(value: float, size: float, error: float) -> Numeral:
    """A control's value, to one place throughout its column, or with an exponent if huge or tiny."""
    size = size or 1.0
    digits = min(_CONTROL_DIGITS, right_digits(size, error))
    places = digits - 1 - math.floor(math.log10(size))
    decimals = max(places, 0) if -4 <= places <= 7 else None
    return Numeral(round(float(value), places), digits, decimals)


def _binding(solution: Solution, report: ConstraintReport) -> str:
    """Whether a constraint binds, or when."""
    if not report.during:
        return "yes" if report.binds else "no"
    duration = solution.horizon - solution.problem.start_time
    ends = solution._moments([t for span in bridged(report.during, duration) for t in span])
    spans = [" to ".join(dict.fromkeys(span)) for span in zip(ends[::2], ends[1::2], strict=True)]
    more = len(spans) - _MOST_SPANS_LISTED
    return f"at t = {', '.join(spans[:_MOST_SPANS_LISTED])}" + (f" and {more} more times" if more > 0 else "")
