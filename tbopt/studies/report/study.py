"""Running each study that applies to a problem, and noting why the others were not run."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from tbopt.analysis import analyze
from tbopt.common.deadline import Deadline
from tbopt.common.progress import Advance
from tbopt.derivation import derive
from tbopt.derivation.model_sheet import model_sheet
from tbopt.errors import ProblemError, SolveError, require_number
from tbopt.evaluation.study import simulate
from tbopt.expressions.tree import walk
from tbopt.problem import Problem, require_problem
from tbopt.problem.spending import COST, spending_of
from tbopt.results.kinds import imported, report_sections
from tbopt.results.result import Show
from tbopt.solution.periods import Tabulation, usual_length
from tbopt.solving.holding import with_cost_of_holding
from tbopt.solving.options import checked_search
from tbopt.studies.calibration import calibrate
from tbopt.studies.compare.study import best_attempt, compared
from tbopt.studies.outputs import cost_and_burden, recovered_output
from tbopt.studies.report.result import Findings
from tbopt.studies.robust import robust
from tbopt.studies.sensitivity import sensitivity
from tbopt.studies.strategies import strategies
from tbopt.studies.strategies.choices import measures_of
from tbopt.studies.tradeoff import tradeoff
from tbopt.sweep import unsupported

_Study = Callable[[Findings], Findings]

_MOST_CONTROLS_COMBINED = 6
_MOST_STATES_ANALYSED = 120
# Beyond these nobody would read the mathematics, and the page could not be mailed.
_MOST_FORMULA_NODES = 12_000
_MOST_MATHML_CHARACTERS = 1_500_000
# The sweep is a second opinion here, and one that does not converge would use all the time it is given.
_SWEEP_SECONDS = 60.0
# A page's curve has few budgets. Its ends and the file's own optimum take some more solves.
_BUDGETS, _FURTHER_SOLVES = 8, 4
# A robust policy takes the work of two solves for each draw: one alone, and one among all the draws.
_DRAWS = 32
# Each end of a 95% band then has five draws beyond it.
_DRAWS_FOR_BANDS = 200
# How numerics break down. ProblemError and SolveError are among them.
_BREAKDOWNS = (ArithmeticError, MemoryError, RuntimeError, ValueError)


class _LeftOutError(ProblemError):
    """A part does not apply or would cost too much. The message says which, for the page's reader."""


def findings_of(
    problem: Problem,
    cost: str | None,
    burden: str | None,
    tolerance: float,
    time_limit: float,
    search: str | bool,
    progress: Advance,
    every: float | str | None = None,
    show: Show = None,
    recovered: str | None = None,
) -> Findings:
    """Run each study that applies to the problem. The options are those of `tbopt.report`."""
    require_problem(problem)
    require_number("tolerance", tolerance, 1e-12, 0.1)
    require_number("time_limit", time_limit, 1e-9, math.inf)
    asked = Tabulation.checked(problem, every, show)
    weighed = cost_and_burden(problem, cost, burden)
    findings = Findings(
        problem,
        weighed,
        float(tolerance),
        float(time_limit),
        checked_search(search),
        recovered=recovered_output(problem, recovered, weighed),
        every=every,
        show=asked.show if asked else {},
    )
    studies: dict[str, _Study] = {"model": _model, "analysis": _analysis}
    if problem._targets:
        studies["calibration"] = _calibration
    of_an_optimum = {name: section for name, section in report_sections().items() if section.study}
    if lack := _nothing_to_optimise(problem):
        expected = [name for name, section in of_an_optimum.items() if section.applies is None]
        findings = findings.without("policy", "checks", *expected, "conditions", reason=lack)
        studies["simulation"] = lambda findings: replace(findings, simulation=simulate(problem))
    else:
        findings = _solved(findings)
        studies["conditions"] = _conditions
        further = {
            name: imported(f"{section.study}.with_{name}")
            for name, section in of_an_optimum.items()
            if section.applies is None or section.applies(findings)
        }
        if findings.optimum:
            # The derivatives came with the solve.
            studies |= {name: study for name, study in further.items() if name != "sensitivity"}
        else:
            findings = findings.without(*further, reason="There is no verified optimum to start from.")
        if findings.solution is not None and findings.solution._run is None:
            lacking = ("policy",) if findings.solution.checks else ("policy", "checks")
            findings = findings.without(
                *lacking, reason="The solve ended without a policy that could be run."
            )
    studies["periods"] = _by_period
    for done, (part, study) in enumerate(studies.items(), 1):
        progress(done, len(studies) + 2)
        findings = _attempt(findings, part, study)
    progress(len(studies) + 1, len(studies) + 2)
    return findings


def _attempt(findings: Findings, part: str, study: _Study) -> Findings:
    """The findings after one more study. One that cannot be had costs the page that part alone."""
    try:
        return study(findings)
    except (ProblemError, SolveError) as error:
        return findings.without(part, reason=error.reason)
    except _BREAKDOWNS as error:
        # The text of a library's error may quote paths.
        return findings.without(part, reason=f"The computation broke down with a {type(error).__name__}.")


def _nothing_to_optimise(problem: Problem) -> str:
    """Why there is nothing to optimise, or an empty text if there is something."""
    if not problem.controls and not problem.decisions:
        return "The problem has no controls."
    if not problem.equations.has_objective:
        return "The problem has no objective."
    return ""


def _solved(findings: Findings) -> Findings:
    """The findings after the one solve that gives the policy, its derivatives and half of the comparison."""
    findings = _attempt(findings, "sensitivity", with_sensitivity)
    solution = findings.solution or best_attempt(findings.problem, **findings.options)
    if "sensitivity" in findings.results:
        solution = with_cost_of_holding(solution, Deadline(findings.time_limit), asked=False)
    return replace(findings, solution=solution)


def with_sensitivity(findings: Findings) -> Findings:
    if not findings.problem.parameters:
        raise _LeftOutError("The problem has no parameters.")
    try:
        result = sensitivity(findings.problem, **findings.options)
    except SolveError as error:
        return replace(findings, solution=error.solution).without("sensitivity", reason=error.reason)
    return replace(findings, solution=result.solution).with_result(result)


def with_comparison(findings: Findings) -> Findings:
    direct = findings.solution
    assert direct is not None
    if refusal := unsupported(direct._model, with_remedy=False):
        raise _LeftOutError(refusal)
    options = findings.options | {"time_limit": min(findings.time_limit, _SWEEP_SECONDS)}
    sweep = best_attempt(findings.problem, method="sweep", **options)
    return findings.with_result(compared(direct, sweep, "", findings.tolerance))


def with_strategies(findings: Findings) -> Findings:
    problem, solution = findings.problem, findings.solution
    assert solution is not None
    count = len(measures_of(problem, by_entry=False))
    cost, burden = findings.weighed or (None, None)
    unweighed = (
        "Cost-effectiveness needs outputs called cost and cases, or others named by --cost and --burden."
    )
    if count == 0:
        raise _LeftOutError("Every control is switched off.")
    if count == 1 and not cost:
        raise _LeftOutError(f"With one control there are no combinations to compare. {unweighed}")
    if named := len(problem._strategies):
        if named * solution.seconds > findings.time_limit:
            raise _LeftOutError(f"Solving {named} strategies would take too long. Run tbopt strategies.")
    elif count > _MOST_CONTROLS_COMBINED or 2**count * solution.seconds > findings.time_limit:
        raise _LeftOutError(
            f"With {count} controls there are {2**count:,} strategies, and solving each would take too long. "
            "Switch some controls off, or run tbopt strategies."
        )
    if not cost:
        findings = findings.without("cost-effectiveness", reason=unweighed)
    outputs: dict[str, Any] = {"cost": cost, "burden": burden, "recovered": findings.recovered}
    study = partial(strategies, problem, **outputs, jobs=1, progress=False, **findings.options)
    if cost and (draws := _draws(findings, _DRAWS_FOR_BANDS)) is not None:
        # An impossible draw shows before any solve, and the section on the robust policy names it.
        with suppress(ProblemError):
            return findings.with_result(study(draws=draws))
    return findings.with_result(study())


def with_tradeoff(findings: Findings) -> Findings:
    assert findings.weighed is not None
    (cost, burden), options = findings.weighed, _shared_time(findings, _BUDGETS + _FURTHER_SOLVES, "tradeoff")
    result = tradeoff(
        findings.problem, cost=cost, burden=burden, points=_BUDGETS, jobs=1, progress=False, **options
    )
    return findings.with_result(result)


def with_robust(findings: Findings) -> Findings:
    _shared_time(findings, 2 * _DRAWS, "robust")
    if (draws := _draws(findings, _DRAWS)) is None:
        raise _LeftOutError("There are no calibrated draws. Run tbopt robust with those of tbopt calibrate.")
    return findings.with_result(robust(findings.problem, draws, jobs=1, progress=False, **findings.options))


def _draws(findings: Findings, count: int) -> Any:
    """A study's `draws`, if there are any. Where there are targets, the priors alone would mislead."""
    if calibration := findings.results.get("calibration"):
        return calibration.draws[:count]
    return count if findings.problem.equations.uncertainty and not findings.problem._targets else None


def _calibration(findings: Findings) -> Findings:
    result = calibrate(findings.problem, time_limit=findings.time_limit, jobs=1, progress=False)
    return findings.with_result(result)


def _by_period(findings: Findings) -> Findings:
    """The findings with the policy's periods, if they were asked for or the problem suggests some."""
    problem, followed = findings.problem, findings.optimum or findings.simulation
    if followed is None:
        if findings.every is not None or findings.show:
            raise _LeftOutError("There is no verified optimum to start from.")
        return findings
    every = findings.every or usual_length(problem, followed.horizon - problem.start_time)
    show = dict(findings.show)
    if not show and not (every and Tabulation(problem, math.inf, {}).values) and findings.every is None:
        return findings
    cost = findings.weighed[0] if findings.weighed else COST
    if not Tabulation(problem, math.inf, show).cost and cost != COST and spending_of(problem, cost):
        show[f"spending({cost})"] = f"spending({cost})"
    draws = _draws(findings, _DRAWS_FOR_BANDS)
    run = simulate(problem, controls=findings.optimum, draws=draws, every=every, show=show or None)
    return replace(findings, by_period=run)


def _shared_time(findings: Findings, solves: int, command: str) -> dict[str, Any]:
    """The options with which so many solves keep to the time limit together."""
    assert findings.solution is not None
    if solves * findings.solution.seconds > findings.time_limit:
        raise _LeftOutError(f"Its solves would take too long. Raise --time-limit, or run tbopt {command}.")
    return findings.options | {"time_limit": findings.time_limit / solves}


def _analysis(findings: Findings) -> Findings:
    problem = findings.problem
    if not problem.equations.infected:
        raise _LeftOutError("The problem has no [epidemiology] table to say which states are infected.")
    if len(problem.states) > _MOST_STATES_ANALYSED:
        raise _LeftOutError(
            f"A search for equilibria in {len(problem.states)} states would take too long. Run tbopt analyze."
        )
    return findings.with_result(analyze(problem))


def _model(findings: Findings) -> Findings:
    remedy = "The problem file at the end has every equation."
    return replace(findings, model=_readable(model_sheet(findings.problem).to_html(), remedy))


def _conditions(findings: Findings) -> Findings:
    equations, remedy = findings.problem.equations, "Run tbopt derive for them."
    formulas = [*equations.dynamics.values(), *equations.definitions.values()]
    if sum(1 for formula in formulas for _ in walk(formula.tree)) > _MOST_FORMULA_NODES:
        raise _LeftOutError(f"The formulas are too long for a page. {remedy}")
    return replace(findings, conditions=_readable(derive(findings.problem).to_html(), remedy))


def _readable(mathml: str, remedy: str) -> str:
    if len(mathml) > _MOST_MATHML_CHARACTERS:
        raise _LeftOutError(f"The formulas are too long for a page. {remedy}")
    return mathml
