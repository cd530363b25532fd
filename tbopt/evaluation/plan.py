"""What a run follows: constants, rules in time and states, a table, or a solution's policy.

A control with a rule becomes a definition, so the integrator closes the loop, and so does each random path.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tbopt.errors import ProblemError
from tbopt.evaluation.constant_controls import constant_controls, given_controls
from tbopt.evaluation.policy_table import PolicyFile, read_policy
from tbopt.expressions.names import FrozenMap
from tbopt.expressions.tree import Expression
from tbopt.problem import Problem, rules
from tbopt.problem.memory import from_the_start
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.reader import formula
from tbopt.problem.values import sample_times
from tbopt.rewrites.status_quo import with_baseline_curves
from tbopt.solution import Solution
from tbopt.text.suggestions import listing
from tbopt.trajectory import Piecewise, Policy

# Two runs whose lengths differ by this share are the same but for rounding.
_SAME_LENGTH = 1e-9


@dataclass(frozen=True, eq=False)
class Plan:
    """What a run follows: a `policy` for `problem`, in which the `rules` have become definitions.

    So have the controls that are left to a baseline which depends on time.
    The controls and decisions that are `resting` were given no value, and so are at their baselines.
    """

    problem: Problem
    policy: Policy
    name: str
    warnings: tuple[str, ...] = ()
    rules: Mapping[str, str] = FrozenMap()
    resting: tuple[str, ...] = ()


def plan_of(problem: Problem, controls: Any, table: PolicyFile | None) -> Plan:
    """The plan that the options `controls` and `policy` of `simulate` describe."""
    # A robust policy and a sensitivity each hold a solution.
    controls = getattr(controls, "solution", controls)
    if isinstance(controls, Solution):
        if table is not None:
            raise ProblemError("A solution and a policy's table both choose the controls. Keep one of them.")
        return _following(problem, controls)
    named = given_controls(problem, controls)
    texts = {name: text for name, text in named.items() if isinstance(text, str) and name in problem.controls}
    closed_loop = with_rules(problem, texts)
    constants = {name: value for name, value in named.items() if name not in texts}
    resting = tuple(name for name in (*problem.controls, *problem.decisions) if name not in named)
    if table is not None:
        tabulated = read_policy(problem, table, list(named))
        closed_loop = with_baseline_curves(closed_loop, but=[*constants, *tabulated.names])
        values = constant_controls(closed_loop, {**tabulated.decisions, **constants})[0]
        coefficients = np.zeros((*tabulated.curve.coefficients.shape[:2], len(values)))
        coefficients[:, 0] = values
        columns = [list(closed_loop.controls).index(name) for name in tabulated.names]
        coefficients[:, :, columns] = tabulated.curve.coefficients
        policy = unbounded(Piecewise(tabulated.curve.edges, coefficients))
        resting = tuple(name for name in resting if name not in (*tabulated.names, *tabulated.decisions))
        return Plan(closed_loop, policy, "table", tabulated.warnings, texts, resting)
    closed_loop = with_baseline_curves(closed_loop, but=constants)
    values = constant_controls(closed_loop, constants)[0]
    if problem.horizon is None:
        high = problem.horizon_bounds[1]
        raise ProblemError(
            f"the horizon is free, so a run has no end. Fix one with --set horizon={high:g} "
            f"or with_values(horizon={high:g}), or follow the optimal policy with --optimal or "
            "controls=solution.",
            origin=problem.origin,
        )
    at_baseline = np.array_equal(values, constant_controls(closed_loop, None)[0])
    at_baseline &= not closed_loop.equations.baseline_curves
    name = "rule" if texts else "baseline" if at_baseline else "constant"
    policy = Policy.constant(values, problem.horizon - problem.start_time)
    return Plan(closed_loop, policy, name, rules=texts, resting=resting)


def unbounded(curve: Piecewise) -> Policy:
    """`curve` as a policy without bounds, since a user's own is run as it is."""
    endless = np.full(curve.coefficients.shape[2], math.inf)
    return Policy(curve, -endless, endless)


def with_rules(problem: Problem, texts: Mapping[str, str]) -> Problem:
    """The closed loop: the problem with the formulas in `texts` as definitions in place of controls."""
    if not texts:
        return problem
    mistakes, equations = Mistakes(problem.origin), problem.equations
    formulas: dict[str, Expression] = {}
    for name, text in texts.items():
        formulas[name] = formula(problem._for_entry(text, name), f"the rule for {name}", mistakes)
        rules.Scope(equations, mistakes).check_known(formulas[name], f"the rule for {name}")
    mistakes.raise_any()
    ruled = replace(equations, definitions=FrozenMap({**equations.definitions, **formulas}))
    formulas = {name: from_the_start(ruled, name, rule) for name, rule in formulas.items()}
    closed = replace(
        equations,
        controls=FrozenMap({name: rule for name, rule in equations.controls.items() if name not in texts}),
        definitions=FrozenMap({**equations.definitions, **formulas}),
    )
    try:
        return problem._with(rules.in_order(closed, mistakes), mistakes)
    except ProblemError as error:
        raise ProblemError(
            f"A rule may not use its own control, even through a definition. {error}"
        ) from None


def _following(problem: Problem, solution: Solution) -> Plan:
    """The plan that follows a solution's policy, if that fits the problem."""
    where, solved = f"{problem.origin}: controls", solution.problem
    if solution._run is None:
        raise ProblemError(f"{where}: that solve found no policy to follow. {solution.message}")
    for kind in ("controls", "decisions"):
        solved_names, names = (tuple(getattr(source, kind)) for source in (solved, problem))
        if solved_names != names:
            raise ProblemError(
                f"{where}: the solution is for the {kind} {listing(solved_names)}, and this problem has "
                f"{listing(names)}. Solve a problem with the same ones in the same order."
            )
    if solved.start_time != problem.start_time:
        raise ProblemError(
            f"{where}: the solution starts at t = {solved.start_time:.10g}, which is not this problem's "
            "start_time. Give the two the same one."
        )
    policy = solution._run.policy
    low, high = (end - problem.start_time for end in problem.horizon_bounds)
    if not low * (1 - _SAME_LENGTH) <= policy.horizon <= high * (1 + _SAME_LENGTH):
        raise ProblemError(
            f"{where}: the solution ends at t = {solution.horizon:.10g}, which is not this "
            "problem's horizon. Give the two the same horizon."
        )
    lower, upper = policy.lower.copy(), policy.upper.copy()
    for column, decision in enumerate(problem.decisions.values(), len(problem.controls)):
        if decision.off:
            lower[column] = upper[column] = decision.baseline
    plan = Plan(problem, replace(policy, lower=lower, upper=upper), solution.status)
    plan = replace(plan, resting=_left_off(problem, solved))
    if not solution.status.verified:
        return replace(plan, name="unverified", warnings=(f"The policy's solve ended as {solution.status}.",))
    return plan


def _left_off(problem: Problem, solved: Problem) -> tuple[str, ...]:
    """What a policy for `solved` leaves at the baseline of `problem`."""
    times = sample_times(problem.equations, problem.horizon_bounds[1])
    controls = (
        name
        for name, rule in solved.controls.items()
        if rule.off and np.array_equal(solved._baseline_at(name, times), problem._baseline_at(name, times))
    )
    return (*controls, *(name for name, rule in problem.decisions.items() if rule.off))
