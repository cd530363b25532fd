"""[history]: what leads up to the start of the plan, with the controls and decisions at their baselines."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tbopt.expressions.names import FrozenMap
from tbopt.expressions.parser import constant
from tbopt.expressions.tree import Expression
from tbopt.problem.equations import Equations, History
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.rules import in_order
from tbopt.problem.series import is_number
from tbopt.problem.strata import Strata
from tbopt.problem.values import work_out
from tbopt.text.quoting import described
from tbopt.text.suggestions import suggestion

if TYPE_CHECKING:
    from tbopt.problem.problem import Problem


def with_history(equations: Equations, table: Mapping[str, Any] | None, mistakes: Mistakes) -> Equations:
    """Add the history that `table` describes to checked equations."""
    if table is None:
        return equations
    plan = equations.start_time
    start, equilibrium = table.get("start_time", plan), table.get("equilibrium", False)
    if not is_number(start):
        mistakes.add("history.start_time", f"must be a number, such as 2000, not {described(start)}.")
    elif start > plan:
        advice = "The plan's start_time goes above the first [table]."
        mistakes.add("history.start_time", f"{start:g} is after the plan starts, at {plan:g}. {advice}")
    elif not isinstance(equilibrium, bool):
        mistakes.add("history.equilibrium", f"must be true or false, not {described(equilibrium)}.")
    elif start == plan and not equilibrium:
        # A scenario switches the history off so.
        if not table:
            mistakes.add("history", "is empty. Give an earlier start_time, or equilibrium = true, or both.")
    else:
        for name, formula in equations.initial.items():
            if decided := sorted(formula.names & equations.decided):
                fault = f"follows the decision {decided[0]}, but with [history] it holds before the plan."
                mistakes.add(f"states.{name}", f"{fault} Let the decision act through [dynamics].")
        baselines = {name: rule.baseline for name, rule in equations.controls.items()}
        history = History(
            float(start),
            equilibrium,
            FrozenMap(_decisions(equations, table.get("decisions", {}), mistakes)),
            equations.series,
            FrozenMap({**baselines, **equations.definitions}),
            equations.dynamics,
        )
        return replace(equations, history=history)
    return equations


def _decisions(equations: Equations, given: Any, mistakes: Mistakes) -> dict[str, Expression]:
    """Each decision's value in the past: its baseline, unless the table has another."""
    values = {name: rule.baseline for name, rule in equations.decisions.items()}
    if not isinstance(given, Mapping) or not all(map(is_number, given.values())):
        mistakes.add("history.decisions", "must be a table of numbers, such as { coverage = 0.2 }.")
        return values
    for name in given.keys() - values.keys():
        mistakes.add("history.decisions", f"there is no decision '{name}'. {suggestion(name, values)}")
    return values | {name: constant(float(value)) for name, value in given.items()}


def history_of(problem: "Problem") -> History:
    assert problem.equations.history is not None
    return problem.equations.history


def history_table(problem: "Problem") -> dict[str, Any]:
    """The table that gives this history again."""
    history = history_of(problem)
    rules, table = (
        problem.equations.decisions,
        {"start_time": history.start_time, "equilibrium": history.equilibrium},
    )
    # A decision that has been fixed since was at its baseline in the past.
    if fixed := [name for name in rules if history.decisions.get(name) not in (None, rules[name].baseline)]:
        past = from_the_past(problem).parameters
        return table | {"decisions": {name: past[name] for name in fixed}}
    return table


def from_the_past(problem: "Problem", *, bare: bool = False) -> "Problem":
    """The status quo from the start of the history to the horizon, with no controls and no objective.

    Its own history is only the equilibrium. A `bare` one has none, nor any name that the states do not need.
    """
    old, mistakes = problem.equations, Mistakes(problem.origin)
    history = history_of(problem)
    # A rewrite may have added decisions, on which a parameter could depend.
    decisions = {name: rule.baseline for name, rule in old.decisions.items()} | dict(history.decisions)
    equations = Equations(
        parameters=FrozenMap({**old.parameters, **decisions}),
        initial=FrozenMap((name, old.initial[name]) for name in history.dynamics),
        controls=FrozenMap(),
        decisions=FrozenMap(),
        series=history.series,
        start_time=history.start_time,
        horizon=old.horizon,
        definitions=history.definitions,
        dynamics=history.dynamics,
        running=None,
        terminal=None,
        total=None,
        maximize=False,
        constraints=FrozenMap(),
        outputs=FrozenMap(),
        infected=(),
        new_infections=FrozenMap(),
        noise=FrozenMap(),
        uncertainty=FrozenMap(),
        strata=Strata() if bare else old.strata,
        history=history if history.equilibrium and not bare else None,
    )
    equations = in_order(equations, mistakes)
    if bare:
        needed = equations.behind([*equations.dynamics.values(), *equations.initial.values(), *old.horizon])
        tables = {key: getattr(equations, key) for key in ("parameters", "definitions", "series")}
        kept = {
            key: FrozenMap((n, x) for n, x in table.items() if n in needed) for key, table in tables.items()
        }
        equations = replace(equations, **kept)  # type: ignore[arg-type]
    numbers = work_out(equations, equations.parameters, mistakes)
    mistakes.raise_any()
    return replace(problem, equations=equations, **vars(numbers))
