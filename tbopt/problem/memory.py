"""What a problem may say of the past: values at an earlier time, and the order of Caputo's derivative.

`I(t - delay)` is a call of `DELAYED` on the name and on that time. Before the start, a state has its initial
value and a control its baseline, and a definition follows from those and from the time.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from numbers import Real

from tbopt.expressions.names import FrozenMap
from tbopt.expressions.printing import expression_of, text
from tbopt.expressions.syntax_advice import unknown_function
from tbopt.expressions.tree import (
    Call,
    Expression,
    Name,
    Node,
    Number,
    delay_of,
    delayed_in,
    functionals_in,
    is_delayed,
    is_discontinuity,
    minus,
    names_in,
    plus,
    rebuilt,
    times,
    walk,
)
from tbopt.problem.equations import Equations
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.schema import DECLARING_TABLES, Entries


def with_order(document: Entries) -> Entries:
    """Make an `order` that names no parameter one itself, so that it can be set, scanned and fitted."""
    order, parameters = document.get("order"), document.get("parameters", {})
    taken = any("order" in document.get(key, ()) for key in DECLARING_TABLES)
    if not isinstance(order, str | Real) or taken or (isinstance(order, str) and order.strip() in parameters):
        return document
    return document | {"order": "order", "parameters": {**parameters, "order": order}}


def check_call(equations: Equations, call: Call, kinds: Mapping[str, str]) -> str | None:
    """Say what is wrong with one delayed value, if anything. `kinds` has the words for each declared name."""
    source, time = call.arguments
    name, delay = text(source), delay_of(call)
    if isinstance(source, Name) and name not in equations.varying - {"t"}:
        if name not in kinds:
            return unknown_function(Call(name, (time,)))
        return f"'{name}' is {kinds[name]}, with no earlier value. To multiply, write {name}*({text(time)})."
    advice = f"Write {name}(t - delay), with a number or a parameter."
    if wrong := names_in(delay) & equations.varying:
        what = "time" if min(wrong) == "t" else f"'{min(wrong)}', which changes during the run"
        return f"the delay in {text(call)} depends on {what}, and must be a constant. {advice}"
    low, high = equations.horizon
    unknown = equations.decided | (equations.dependants(["horizon"]) if low != high else set())
    if wrong := names_in(delay) & unknown:
        return f"the delay in {text(call)} depends on '{min(wrong)}', which is left to the solver. {advice}"
    used = equations.reached([expression_of(source)])
    for state in sorted(used & equations.initial.keys()):
        if wrong := unknown & equations.initial[state].names:
            return (
                f"{text(call)} needs the value of {state} before the start, which '{min(wrong)}' leaves to "
                "the solver. Make that a parameter, and scan it."
            )
    if "horizon" in used & unknown:
        return (
            f"{text(call)} depends on the horizon, which is free. Delay the states and controls themselves."
        )
    return None


def check(equations: Equations, formula: Expression, kinds: Mapping[str, str]) -> Iterator[str]:
    """Say what is wrong with the delayed values in a formula."""
    if calls := delayed_in(formula):
        yield from filter(None, (check_call(equations, call, kinds) for call in dict.fromkeys(calls)))
        for jump in filter(is_discontinuity, walk(formula.tree)):
            if inside := delayed_in(expression_of(jump)):
                yield f"{jump.function} takes time and parameters, and not {text(inside[0])}."


def check_read_at_once(equations: Equations, formula: Expression, where: str, mistakes: Mistakes) -> None:
    """Report a delayed value in a formula that steers a solve, and that is read at a single time."""
    if delayed_in(formula) or not equations.remembering.isdisjoint(formula.names):
        mistakes.add(
            where,
            "a delayed value cannot be optimised at a single time. Write at(I, horizon - delay) under "
            "objective.total or [constraints] for the last value of I(t - delay).",
        )


def check_instants(equations: Equations, formula: Expression, where: str, mistakes: Mistakes) -> None:
    """Apply `check_read_at_once` to each `final` and `at` in a formula for the whole run."""
    for call in functionals_in(formula.tree):
        if call.function in ("final", "at"):
            check_read_at_once(equations, expression_of(call.arguments[0]), where, mistakes)


def delays_and_orders(
    equations: Equations, value: Callable[[Node, str], float], mistakes: Mistakes
) -> tuple[FrozenMap[float], FrozenMap[float]]:
    """Evaluate each delay, by the text of its formula, and the order of each state where that is below 1.

    `value` gives NaN for a formula whose mistake is already reported.
    """
    delays: dict[str, float] = {}
    for where, call in equations.delayed:
        if (key := text(delay := delay_of(call))) not in delays:
            delays[key] = value(delay, where)
            if delays[key] < 0:
                given = f"is {delays[key]:g}" if names_in(delay) else "is negative"
                fault = f"{text(call)} looks into the future, as its delay {given}."
                mistakes.add(where, f"{fault} A delay must be 0 or more, as in I(t - 2).")
    values = {order: value(order.tree, "order") for order in dict.fromkeys(equations.orders.values())}
    for order, number in values.items():
        if number <= 0 or number > 1:
            named = "" if order.text == "order" or not order.names else f"{order.text} = "
            mistakes.add("order", f"must be above 0 and at most 1, not {named}{number:.10g}.")
    orders = {state: values[order] for state, order in equations.orders.items() if values[order] < 1}
    if equations.history and (kind := kind_of_memory(delays, orders)):
        mistakes.add(
            "history",
            f"cannot lead up to a model with {kind}, whose memory of it would be lost. Start the run where "
            "the history starts, and keep each control at its baseline with bounds that depend on time.",
        )
    return FrozenMap(delays), FrozenMap(orders)


def kind_of_memory(delays: Mapping[str, float], orders: Mapping[str, float]) -> str:
    """The words for a model's memory in a message; none for an ordinary model."""
    delayed = any(0 < delay < math.inf for delay in delays.values())
    return " and ".join(["a delay"] * delayed + ["a fractional order"] * bool(orders))


def from_the_start(equations: Equations, control: str, formula: Expression) -> Expression:
    """The definition in the place of a control: `formula`, but before the start still its baseline."""
    sources = (expression_of(call.arguments[0]) for _, call in equations.delayed)
    if control not in equations.reached(sources):
        return formula
    started, baseline = (
        Call("step", (minus(Name("t"), Number(equations.start_time)),)),
        equations.controls[control],
    )
    before = times(minus(Number(1.0), started), baseline.baseline.tree)
    return expression_of(plus(times(started, formula.tree), before))


def with_present_values(equations: Equations, chosen: Callable[[Call], bool] = lambda _: True) -> Equations:
    """Put the present value in the place of each delayed one, or of those that are `chosen`."""

    def present(node: Node) -> Node:
        return node.arguments[0] if is_delayed(node) and chosen(node) else rebuilt(node, present)

    return with_formulas_changed(equations, lambda x: expression_of(present(x.tree)) if delayed_in(x) else x)


def with_formulas_changed(equations: Equations, change: Callable[[Expression], Expression]) -> Equations:
    """Apply `change` to each formula that may have a delayed value."""
    tables = {
        key: FrozenMap((name, change(formula)) for name, formula in getattr(equations, key).items())
        for key in ("definitions", "dynamics", "outputs", "new_infections")
    }
    rules = equations.constraints.items()
    constraints = {
        name: replace(rule, left=change(rule.left), right=change(rule.right)) for name, rule in rules
    }
    costs = {key: change(cost) for key, cost in equations.costs.items()}
    return replace(equations, constraints=FrozenMap(constraints), **tables, **costs)  # type: ignore[arg-type]
