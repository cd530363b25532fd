"""Running each study that applies to a problem, and noting why the others were not run."""

import math
from collections.abc import Callable
from dataclasses import replace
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
from tbopt.solving.holding import with_cost_of_holding
from tbopt.solving.options import checked_search
from tbopt.studies.compare.study import best_attempt, compared
from tbopt.studies.outputs import weighed_outputs
from tbopt.studies.report.result import Findings
from tbopt.studies.robust import robust
from tbopt.studies.sensitivity import sensitivity
from tbopt.studies.strategies import strategies
from tbopt.studies.strategies.study import measures_of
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
# How numerics break down. ProblemError and SolveError are among them.
_BREAKDOWNS = (ArithmeticError, MemoryError, RuntimeError, ValueError)
_OF_AN_OPTIMUM = ("comparison", "sensitivity", "strategies")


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
) -> Findings:
    require_problem(problem)
    require_number("tolerance", tolerance, 1e-12, 0.1)
    require_number("time_limit", time_limit, 1e-9, math.inf)
    found = Findings(
        problem,
        weighed_outputs(problem, cost, burden),
        float(tolerance),
        float(time_limit),
        checked_search(search),
    )
    studies: dict[str, _Study] = {"model": _model, "analysis": _analysis}
    if lack := _nothing_to_optimise(problem):
        found = found.without("policy", "checks", *_OF_AN_OPTIMUM, "conditions", reason=lack)
        studies["simulation"] = lambda found: replace(found, simulation=simulate(problem))
    else:
        found = _solved(found)
        studies["conditions"] = _conditions
        further = {"tradeoff": _tradeoff} if found.weighed else {}
        further |= {"robust": _robust} if problem.equations.uncertainty else {}
        if found.optimum:
            studies |= {"comparison": _comparison, "strategies": _strategies, **further}
        else:
            found = found.without(
                *_OF_AN_OPTIMUM, *further, reason="There is no verified optimum to start from."
            )
        if found.solution is not None and found.solution._run is None:
            lacking = ("policy",) if found.solution.checks else ("policy", "checks")
            found = found.without(*lacking, reason="The solve ended without a policy that could be run.")
    for done, (part, study) in enumerate(studies.items(), 1):
        progress(done, len(studies) + 2)
        found = _attempt(found, part, study)
    progress(len(studies) + 1, len(studies) + 2)
    return found


def _attempt(found: Findings, part: str, study: _Study) -> Findings:
    """The findings after one more study. One that cannot be had costs the page that part alone."""
    try:
        return study(found)
    except (ProblemError, SolveError) as error:
        return found.without(part, reason=error.reason)
    except _BREAKDOWNS as error:
        # The text of a library's error may quote paths.
        return found.without(part, reason=f"The computation broke down with a {type(error).__name__}.")


def _nothing_to_optimise(problem: Problem) -> str:
    if not problem.controls and not problem.decisions:
        return "The problem has no controls."
    if not problem.equations.has_objective:
        return "The problem has no objective."
    return ""


def _solved(found: Findings) -> Findings:
    """One solve gives the policy, its derivatives and the direct half of the comparison."""
    found = _attempt(found, "sensitivity", _sensitivity)
    solution = found.solution or best_attempt(found.problem, **found.options)
    if found.sensitivity is not None:
        solution = with_cost_of_holding(solution, Deadline(found.time_limit), asked=False)
    return replace(found, solution=solution)


def _sensitivity(found: Findings) -> Findings:
    if not found.problem.parameters:
        raise _LeftOutError("The problem has no parameters.")
    try:
        result = sensitivity(found.problem, **found.options)
    except SolveError as error:
        return replace(found, solution=error.solution).without("sensitivity", reason=error.reason)
    return replace(found, sensitivity=result, solution=result.solution)


def _comparison(found: Findings) -> Findings:
    direct = found.solution
    assert direct is not None
    if refusal := unsupported(direct._model, with_remedy=False):
        raise _LeftOutError(refusal)
    options = found.options | {"time_limit": min(found.time_limit, _SWEEP_SECONDS)}
    sweep = best_attempt(found.problem, method="sweep", **options)
    return replace(found, comparison=compared(direct, sweep, "", found.tolerance))


def _strategies(found: Findings) -> Findings:
    problem, solution = found.problem, found.solution
    assert solution is not None
    count = len(measures_of(problem, each=False))
    cost, burden = found.weighed or (None, None)
    unweighed = (
        "Cost-effectiveness needs outputs called cost and cases, or others named by --cost and --burden."
    )
    if count == 0:
        raise _LeftOutError("Every control is switched off.")
    if count == 1 and not cost:
        raise _LeftOutError(f"With one control there are no combinations to compare. {unweighed}")
    if count > _MOST_CONTROLS_COMBINED or 2**count * solution.seconds > found.time_limit:
        raise _LeftOutError(
            f"With {count} controls there are {2**count:,} strategies, and solving each would take too long. "
            "Switch some controls off, or run tbopt strategies."
        )
    if not cost:
        found = found.without("cost-effectiveness", reason=unweighed)
    result = strategies(problem, cost=cost, burden=burden, jobs=1, progress=False, **found.options)
    return replace(found, strategies=result)


def _tradeoff(found: Findings) -> Findings:
    assert found.weighed is not None
    (cost, burden), options = found.weighed, _shared_time(found, _BUDGETS + _FURTHER_SOLVES, "tradeoff")
    result = tradeoff(
        found.problem, cost=cost, burden=burden, points=_BUDGETS, jobs=1, progress=False, **options
    )
    return replace(found, tradeoff=result)


def _robust(found: Findings) -> Findings:
    _shared_time(found, 2 * _DRAWS, "robust")
    return replace(found, robust=robust(found.problem, _DRAWS, jobs=1, progress=False, **found.options))


def _shared_time(found: Findings, solves: int, command: str) -> dict[str, Any]:
    """The options with which so many solves keep to the time limit together."""
    assert found.solution is not None
    if solves * found.solution.seconds > found.time_limit:
        raise _LeftOutError(f"Its solves would take too long. Raise --time-limit, or run tbopt {command}.")
    return found.options | {"time_limit": found.time_limit / solves}


def _analysis(found: Findings) -> Findings:
    problem = found.problem
    if not problem.equations.infected:
        raise _LeftOutError("The problem has no [epidemiology] table to say which states are infected.")
    if len(problem.states) > _MOST_STATES_ANALYSED:
        raise _LeftOutError(
            f"A search for equilibria in {len(problem.states)} states would take too long. Run tbopt analyze."
        )
    return replace(found, analysis=analyze(problem))


def _model(found: Findings) -> Findings:
    remedy = "The problem file at the end has every equation."
    return replace(found, model=_readable(model_sheet(found.problem).to_html(), remedy))


def _conditions(found: Findings) -> Findings:
    equations, remedy = found.problem.equations, "Run tbopt derive for them."
    formulas = [*equations.dynamics.values(), *equations.definitions.values()]
    if sum(1 for formula in formulas for _ in walk(formula.tree)) > _MOST_FORMULA_NODES:
        raise _LeftOutError(f"The formulas are too long for a page. {remedy}")
    return replace(found, conditions=_readable(derive(found.problem).to_html(), remedy))


def _readable(mathml: str, remedy: str) -> str:
    if len(mathml) > _MOST_MATHML_CHARACTERS:
        raise _LeftOutError(f"The formulas are too long for a page. {remedy}")
    return mathml
