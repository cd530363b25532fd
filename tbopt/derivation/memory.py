"""What a sheet says of a model's memory: the operators on the left, the past, and the notes on both.

With Caputo's derivative D^alpha x = f, integration by parts gives, for any variation y of the states,

    integral of lambda D^alpha y dt = integral of y D_right^alpha lambda dt + [y p] from the start to T,

where p = I_right^(1 - alpha) lambda is the right-sided fractional integral, and D_right^alpha lambda = -dp/dt
is the right-sided derivative of Riemann and Liouville. So D_right^alpha lambda = dH/dx, and p stands for the
costate in each condition at one time: at the end, at a jump and at the start.
"""

from collections.abc import Iterator
from dataclasses import replace

from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import (
    Call,
    Expression,
    Name,
    Node,
    Number,
    minus,
)
from tbopt.expressions.typesetting import Equation, Note
from tbopt.problem import Problem
from tbopt.problem.memory import with_present_values


def without_zero_delays(problem: Problem) -> Problem:
    """The problem with the present value wherever a delay is 0."""
    if all(problem._delays.values()):
        return problem
    equations = with_present_values(problem.equations, lambda call: not problem._delay(call))
    return replace(problem, equations=equations)


def order_of(problem: Problem) -> Node | None:
    """The order as the file gives it, or None if it is 1."""
    if not problem._orders:
        return None
    order = problem.equations.orders[next(iter(problem._orders))]
    return (problem.equations.parameters.get("order", order) if order.text == "order" else order).tree


def rate_of(state: Node, order: Node | None) -> Call:
    """The left side of a state's equation."""
    return Call("rate", (state,)) if order is None else Call("caputo", (state, order))


def price_of(costate: str, order: Node | None) -> Node:
    """What a unit more of the state is worth: the costate, or p above."""
    if order is None:
        return Name(costate)
    return Call("right_integral", (Name(costate), minus(Number(1.0), order)))


def on_caputo(problem: Problem) -> Iterator[Note]:
    if problem._orders:
        value = next(iter(problem._orders.values()))
        yield Note(
            f"The derivatives are Caputo's, of order {value:.10g}, from t = {problem.start_time:.10g}."
        )


def before_the_start(problem: Problem) -> dict[str, Expression]:
    """The earlier value of each state and control that is delayed, if only inside a definition."""
    equations = problem.equations
    calls = (call for _, call in equations.delayed if problem._delay(call))
    used = equations.reached(expression_of(call.arguments[0]) for call in calls)
    past = {**equations.initial, **{name: rule.baseline for name, rule in equations.controls.items()}}
    return {name: formula for name, formula in past.items() if name in used}


def earlier_value(problem: Problem, subject: Node, value: Node, *words: str) -> Equation:
    return Equation(subject, "=", value, "while", Name("t"), "<", Number(problem.start_time), *words)


def on_adjoints(order: Node | None) -> Iterator[Note]:
    if order is not None:
        yield Note(
            "The derivatives are the right-sided ones of Riemann and Liouville, from t to the final time. "
            "At order 1 such a derivative is minus the ordinary one."
        )


def on_the_end(order: Node | None, *, charged: bool) -> Iterator[Note]:
    """`charged` is whether the objective depends on the final states."""
    if order is not None:
        yield Note(
            "These are conditions on the right-sided fractional integrals of the costates. "
            + (
                "Where one is not 0, the costate itself grows without bound towards the final time."
                if charged
                else "As all are 0, the costates end at 0 too, and their derivatives equal Caputo's."
            )
        )
