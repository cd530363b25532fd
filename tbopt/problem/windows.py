"""The times in `at(x, time)` and `integral(x, from, to)`: what they may be, and the steps that they mean.

    integral(x, a, b) = integral((step(t - a) - step(t - b)) * x)

So each such time is a break, at which every mesh and every integrator stops. `model.instants` has `at`.
"""

import math
from collections.abc import Callable, Iterator

from tbopt.expressions.printing import expression_of, text
from tbopt.expressions.tree import (
    Call,
    Expression,
    Name,
    Node,
    Number,
    children,
    is_discontinuity,
    is_functional,
    minus,
    names_in,
    terms_of,
    times,
    walk,
)
from tbopt.problem.equations import Equations
from tbopt.problem.mistakes import Mistakes

# As a time, this is the end of the run even where that is free.
END = Name("horizon")
_LONGEST_QUOTED = 80


def since(time: Node) -> Node:
    """1 from `time` on, and 0 before it."""
    terms = terms_of(time)
    numbers = [x.value if sign == "+" else -x.value for sign, x in terms if isinstance(x, Number)]
    # So the end of one year and the start of the next share a step.
    time = Number(sum(numbers)) if len(numbers) == len(terms) else time
    return Number(0.0) if time == END else Call("step", (minus(Name("t"), time),))


def window_of(integral: Call) -> Node:
    """1 while something is integrated, and 0 otherwise."""
    if len(integral.arguments) < 3:
        return Number(float(integral.function != "at"))
    _, start, end = integral.arguments
    return since(start) if end == END else minus(since(start), since(end))


def integrand_of(integral: Call) -> Node:
    """What gives an `integral` when it is integrated over the whole run."""
    inner, *window = integral.arguments
    return times(window_of(integral), inner) if window else inner


def timed_calls(tree: Node) -> Iterator[Call]:
    """The calls in `tree` that name times, which are their arguments after the first."""
    if not is_functional(tree):
        for child in children(tree):
            yield from timed_calls(child)
    elif len(tree.arguments) > 1:
        yield tree


def optimised_formulas(equations: Equations) -> Iterator[tuple[str, Expression]]:
    """The formulas for the whole run that steer a solve, with their keys."""
    if equations.total is not None:
        yield "objective.total", equations.total
    for name, rule in equations.constraints.items():
        if not rule.at_all_times:
            yield from ((f"constraints.{name}", side) for side in (rule.left, rule.right))


def _keyed_calls(equations: Equations) -> Iterator[tuple[str, Call]]:
    outputs = ((f"outputs.{name}", formula) for name, formula in equations.outputs.items())
    for where, formula in (*optimised_formulas(equations), *outputs):
        yield from ((where, call) for call in timed_calls(formula.tree))


def named_times(equations: Equations) -> list[Node]:
    """Each time that some formula names, once."""
    return list(dict.fromkeys(time for _, call in _keyed_calls(equations) for time in call.arguments[1:]))


def check_names(equations: Equations, mistakes: Mistakes) -> None:
    """Report the times that are not known before the run, and the instants that cannot be optimised."""
    low, high = equations.horizon
    for where, call in _keyed_calls(equations):
        names = {name for time in call.arguments[1:] if time != END for name in names_in(time)}
        if wrong := names & equations.varying:
            fault = f"'{min(wrong)}' changes during the run. Use a number or a parameter."
        elif wrong := names & equations.decided:
            fault = f"'{min(wrong)}' is left to the solver. Make it a parameter, and scan that."
        elif low != high and names & equations.dependants(["horizon"]):
            fault = "the horizon is free. Fix it, or write horizon alone for the end of the run."
        else:
            continue
        mistakes.add(where, f"a time in {_quoted(call)} must be known before the run, and {fault}")
    for where, formula in optimised_formulas(equations):
        check_optimised_instants(equations, formula, where, mistakes)


def check_optimised_instants(
    equations: Equations, formula: Expression, where: str, mistakes: Mistakes
) -> None:
    """Report each `at` in `formula` that a policy could change at no cost, or only by a jump."""
    for call in (call for call in timed_calls(formula.tree) if call.function == "at"):
        inner = expression_of(call.arguments[0])
        used = equations.reached([inner])
        for name, rule in equations.controls.items():
            if name in used and rule.hold is None and not rule.off:
                mistakes.add(
                    where,
                    f"{_quoted(call)} depends on the control '{name}', which has no hold, so that its value "
                    "at one instant has no effect. Give it a hold, or take an integral over a window.",
                )
        parts = [inner, *(equations.definitions[name] for name in used if name in equations.definitions)]
        nodes = (node for part in parts for node in walk(part.tree)) if equations.decisions else ()
        if any(is_discontinuity(node) and names_in(node) & equations.decided for node in nodes):
            mistakes.add(
                where,
                f"{_quoted(call)} has a step that a decision moves, so it jumps as the decision passes that "
                "time. Take an integral over a window, or solve once for each side of the jump.",
            )


def check_times(
    equations: Equations,
    value: Callable[[Node, str], float],
    horizon: tuple[float, float],
    rounding: float,
    mistakes: Mistakes,
) -> None:
    """Report the times outside the run, and the windows that run backwards.

    `value` evaluates a time, and gives NaN for one whose mistake is already reported.
    """
    start, (earliest, latest) = equations.start_time, horizon
    for where, call in _keyed_calls(equations) if latest > start else ():
        moments = [latest if time == END else value(time, where) for time in call.arguments[1:]]
        given = [moment for moment, time in zip(moments, call.arguments[1:], strict=True) if time != END]
        first, last = min(given, default=math.nan), max(given, default=math.nan)
        if first < start - rounding:
            fault = f"needs the time {first:.12g}, before the run starts at {start:.12g}. Use a later one."
            if equations.history:
                fault += " For a milestone's base year in the history, write its published value."
        elif last > earliest + rounding:
            ends, remedy = ("ends", "the horizon") if earliest == latest else ("may end", "its lower bound")
            free = "run" if earliest == latest else "free horizon"
            fault = (
                f"needs the time {last:.12g}, and the {free} {ends} at {earliest:.12g}. "
                f"Use an earlier time, or raise {remedy}."
            )
        elif moments[0] > moments[-1] + rounding:
            fault = (
                f"runs backwards, from {moments[0]:.12g} to {moments[-1]:.12g}. Put the earlier time first."
            )
        else:
            continue
        mistakes.add(where, f"{_quoted(call)} {fault}")


def _quoted(call: Call) -> str:
    inner, *moments = map(text, call.arguments)
    return f"{call.function}({', '.join([inner if len(inner) <= _LONGEST_QUOTED else '...', *moments])})"
