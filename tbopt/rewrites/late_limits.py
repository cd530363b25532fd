"""Limits on delayed values, put on the present ones.

    g(z(t - tau), t) <= 0 until T        becomes        g(z(t), t + tau) <= 0 until T - tau.

On a delay line, the program's rows would repeat one another wherever the mesh is finer than it was one delay
earlier, and their multipliers would mean nothing. The new limit is a relaxation, for it leaves out the past
before the start, which no policy can change. The re-run on the original has that too.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import (
    Call,
    Name,
    Node,
    Number,
    delay_of,
    is_delayed,
    minus,
    plus,
    rebuilt,
    times,
)
from tbopt.model import Model
from tbopt.problem import Problem
from tbopt.problem.equations import Constraint
from tbopt.rewrites.memory import needs_chains
from tbopt.rewrites.posing import with_equations
from tbopt.rewrites.rewrite import Context, Exactness, Rewrite, Stage


class LateLimits(Rewrite):
    """The constraints keep their names and their order."""

    stage, exactness = Stage.METHOD, Exactness.APPROXIMATE

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        problem, equations = model.problem, model.problem.equations
        # Only the last rewrite can be approximate, and these models may have another after this one.
        if not (model.memory.lines and len(model.path)) or problem._orders or needs_chains(model):
            return None
        sides = model.batch("limit_sides", lambda: [model.path.left, model.path.right])
        at_first = sides(*model.at(0.0, model.initial, model.controls.typical, model.durations[1]))
        sizes = np.nan_to_num(np.abs(at_first), posinf=0.0).max(axis=0)[0].tolist()
        constraints, definitions = dict(equations.constraints), dict(equations.definitions)
        for name, size in zip(model.path.names, sizes, strict=True):
            if earlier := _brought_forward(problem, rule := constraints[name], size or 1.0):
                # The lines stay, since the original's candidate needs them.
                definitions |= {f"the left of {name}": rule.left, f"the right of {name}": rule.right}
                constraints[name] = earlier
        if constraints == equations.constraints:
            return None
        return cls.from_problem(
            model, with_equations(problem, constraints=constraints, definitions=definitions)
        )


def _brought_forward(problem: Problem, rule: Constraint, size: float) -> Constraint | None:
    """The new limit, which after T - tau has room of this `size`. None unless all of it has one delay."""
    equations, delays = problem.equations, dict[float, Node]()

    def present(node: Node) -> Node:
        if is_delayed(node):
            delays[problem._delay(node)] = delay_of(node)
            return node.arguments[0]
        if isinstance(node, Name) and node.name in equations.definitions:
            return present(equations.definitions[node.name].tree)
        if isinstance(node, Name) and node.name in equations.varying - {"t"}:
            delays[0.0] = Number(0.0)
        return plus(node, *delays.values()) if node == Name("t") else rebuilt(node, present)

    # The first reading finds the delay, which the second adds to the time.
    for _ in range(2):
        left, right = present(rule.left.tree), present(rule.right.tree)
    if len(delays) != 1 or 0.0 in delays or rule.relation == "==":
        return None
    over = Call("step", (minus(plus(Name("t"), *delays.values()), Name("horizon")),))
    room = plus(right, Number(size if rule.relation == ">=" else -size))
    left = plus(times(minus(Number(1.0), over), left), times(over, room))
    # Messages quote the sides as the user wrote them.
    new_left, new_right = expression_of(left), expression_of(right)
    return replace(
        rule, left=replace(new_left, text=rule.left.text), right=replace(new_right, text=rule.right.text)
    )
