"""Problems that pose another question of the user's model, such as that of the best constant policy."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tbopt.expressions.names import FrozenMap
from tbopt.expressions.parser import constant
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Name, Node, functionals_in, rebuilt, times
from tbopt.problem import Problem
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.rules import in_order


def with_equations(problem: Problem, **changes: Any) -> Problem:
    """Replace some fields of a problem's `Equations`, and work out its numbers anew.

    A name that is made up should have a space in it, so that no user's name can be the same.
    """
    changes = {key: FrozenMap(value) if isinstance(value, dict) else value for key, value in changes.items()}
    mistakes = Mistakes(problem.origin)
    return problem._with(in_order(replace(problem.equations, **changes), mistakes), mistakes)


def with_constant_controls(problem: Problem) -> Problem:
    """Hold each control for the whole run, however long that is."""
    controls = {}
    for name, rule in problem.equations.controls.items():
        limits = rule.max_change
        if rule.hold is None and (rates := problem.controls[name].max_change):
            # A rate allows no step from the baseline.
            limits = tuple(constant(rate if math.isinf(rate) else 0.0) for rate in rates)
        controls[name] = replace(rule, hold=constant(math.inf), max_change=limits)
    return with_equations(problem, controls=controls)


def with_counts(problem: Problem, *factors: Node) -> Problem:
    """Put a further state in the place of each integral in the outputs. The `factors` multiply its rate."""
    equations = problem.equations
    calls = dict.fromkeys(call for x in equations.outputs.values() for call in functionals_in(x.tree))
    counts: dict[Node, Name] = {call: Name(f"count {number}") for number, call in enumerate(calls)}

    def counted(node: Node) -> Node:
        return counts[node] if node in counts else rebuilt(node, counted)

    rates = {counts[call].name: expression_of(times(*factors, call.arguments[0])) for call in calls}
    return with_equations(
        problem,
        initial={**equations.initial, **dict.fromkeys(rates, constant(0.0))},
        dynamics={**equations.dynamics, **rates},
        outputs={name: expression_of(counted(x.tree)) for name, x in equations.outputs.items()},
    )


def with_decisions_as_parameters(problem: Problem, values: Mapping[str, float] = FrozenMap()) -> Problem:
    """Fix each decision at its entry of `values`, or else at its baseline."""
    equations = problem.equations
    if not equations.decisions:
        return problem
    fixed = {
        name: constant(values[name]) if name in values else rule.baseline
        for name, rule in equations.decisions.items()
    }
    return with_equations(problem, parameters={**equations.parameters, **fixed}, decisions={})
