"""The problem that `fit` runs where there is a history: one run, from its start through the plan."""

from collections.abc import Mapping, Sequence

from tbopt.errors import ProblemError
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Call, Name, Number, minus, plus, times
from tbopt.problem import Problem
from tbopt.problem.history import from_the_past
from tbopt.rewrites.posing import with_equations


def since_the_history(
    problem: Problem, levels: Mapping[str, float], estimated: Sequence[str]
) -> tuple[Problem, Mapping[str, float]]:
    """The problem from the start of its history, and the `levels` of the controls that it has left.

    The controls take their levels as the plan starts. The problem's decisions must have become parameters.
    """
    if (history := problem.equations.history) is None:
        return problem, levels
    whole = from_the_past(problem)
    for name in history.decisions:
        if name in estimated:
            raise ProblemError(
                f"with [history], fit keeps the decision {name} at its value in the past. To estimate it, "
                "make it a parameter.",
                origin=problem.origin,
            )
    begun, definitions = Call("step", (minus(Name("t"), Number(problem.start_time)),)), {}
    for name, level in levels.items():
        baseline = history.definitions[name].tree
        definitions[name] = expression_of(plus(baseline, times(begun, minus(Number(level), baseline))))
    return with_equations(whole, definitions={**whole.equations.definitions, **definitions}), {}


def decision_warnings(problem: Problem, whole: Problem) -> list[str]:
    """Warn of each decision whose value in the plan is not the one that the `whole` run has."""
    history = problem.equations.history
    return [
        f"The fit has {name} = {past:g} throughout, as in the history, and not the plan's {planned:g}. "
        "Rows and bands after the plan starts do not feel the change."
        for name in (history.decisions if history else ())
        if (past := whole.parameters[name]) != (planned := problem.parameters[name])
    ]
