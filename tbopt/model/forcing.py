"""Finding the times at which a model's own dependence on time does something.

An integrator can step over a short pulse without ever seeing it. Interval arithmetic cannot (Moore,
Kearfott and Cloud 2009): on a piece [a, b] of time it gives bounds

    low <= g(t) <= high        for all t in [a, b],

here without outward rounding. The terms g are the calls, quotients and powers that depend on time and on no
state or control. With s the samples of g at a, (a + b)/2 and b, and R the range of its samples on all
pieces, a piece is halved while for some term

    max(high - max s, min s - low) > _HIDDEN_SHARE * R    a pulse may lie between the samples, or
    max s - min s > _SWING_SHARE * R                      the piece holds most of a swing.

The pieces begin as those between the breaks, so no discontinuity is left to find. The rule is our own.
"""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np

from tbopt.common.arrays import Array, midpoints
from tbopt.expressions.functions import FUNCTIONS, Function
from tbopt.expressions.tree import DELAYED, Algebra, Call, evaluate
from tbopt.problem import Problem

# Shares of a term's range. Smaller ones find fainter pulses, but restart the integrators more often.
_HIDDEN_SHARE, _SWING_SHARE = 0.05, 0.75
# Added to the range, as a share of the term's size, so that rounding is not taken for a pulse.
_ROUNDING_OF_A_TERM = 1e-9
# Halving never ends at a pole or a discontinuity, so it stops at pieces of a billionth of the horizon.
_HALVINGS = 30
# Every integration stops at every edge, so this bounds the cost of a fast oscillation.
_MOST_PIECES = 4_000


class _Interval:
    """A term's bounds on each piece. They are None if it depends on the states or controls."""

    def __init__(self, low: Any = None, high: Any = None, watched: list["_Interval"] | None = None) -> None:
        self.low, self.high = low, high
        # Shared by all that descend from time: the results of functions, divisions and powers.
        self.watched = watched

    def apply(self, rule: Callable[..., Any], *others: "_Interval", watch: bool = False) -> "_Interval":
        """`rule` maps the operands' bounds to candidates, among which are the lowest and the highest."""
        operands = (self, *others)
        if any(operand.low is None for operand in operands):
            return _Interval()
        values = np.broadcast_arrays(*rule(*(end for o in operands for end in (o.low, o.high))))
        watched = next((operand.watched for operand in operands if operand.watched is not None), None)
        result = _Interval(np.fmin.reduce(values), np.fmax.reduce(values), watched)
        if watch and watched is not None:
            watched.append(result)
        return result

    def __neg__(self) -> "_Interval":
        return self.apply(lambda a, b: (-a, -b))

    def __add__(self, other: "_Interval") -> "_Interval":
        return self.apply(lambda a, b, c, d: (a + c, b + d), other)

    def __sub__(self, other: "_Interval") -> "_Interval":
        return self + -other

    def __mul__(self, other: "_Interval") -> "_Interval":
        return self.apply(lambda a, b, c, d: (a * c, a * d, b * c, b * d), other)

    def __truediv__(self, other: "_Interval") -> "_Interval":
        return self * other ** _number(-1.0)

    def __pow__(self, other: "_Interval") -> "_Interval":
        def rule(a: Array, b: Array, c: Array, d: Array) -> list[Array]:
            return [np.power(base, power) for base in (a, b, np.clip(0.0, a, b)) for power in (c, d)]

        return self.apply(rule, other, watch=True)


def _number(value: float) -> _Interval:
    return _Interval(np.float64(value), np.float64(value))


def _function(row: Function) -> Callable[..., _Interval]:
    on_arrays = row.on_arrays(np)

    def rule(*ends: Array) -> list[Array]:
        corners = product(*zip(ends[::2], ends[1::2], strict=True))
        return [on_arrays(*corner) for corner in corners] + row.extremes(np, on_arrays, *ends)

    return lambda first, *others: first.apply(rule, *others, watch=not row.discontinuous)


_ALGEBRA = Algebra(_number, {name: _function(row) for name, row in FUNCTIONS.items()}, _number(np.pi))


def forcing_edges(problem: Problem, edges: Array, decisions: Mapping[str, float], beside: float) -> Array:
    """`edges`, and more, between which no term in time alone hides a pulse or swings fully.

    Terms with a decision count only if its value is among `decisions`.
    """
    horizon = float(edges[-1])
    # At a break, each piece is to see its own side.
    inset = beside if len(edges) > 2 else 0.0
    with np.errstate(all="ignore"):
        for _ in range(_HALVINGS):
            middles, count = midpoints(edges), len(edges) - 1
            # The pieces come first, and then their starts, middles and ends as intervals of no width.
            firsts, lasts = np.minimum(edges[:-1] + inset, middles), np.maximum(edges[1:] - inset, middles)
            samples = np.concatenate([firsts, middles, lasts])
            starts, ends = (np.append(side, samples) + problem.start_time for side in (firsts, lasts))
            split = np.zeros(count, bool)
            for term in _terms(problem, {**decisions, "horizon": problem.start_time + horizon}, starts, ends):
                seen = term.low[count:].reshape(3, count)
                finite = seen[np.isfinite(seen)]
                size = np.ptp(finite) + _ROUNDING_OF_A_TERM * np.abs(finite).max() if finite.size else np.inf
                hidden = np.fmax(term.high[:count] - seen.max(axis=0), seen.min(axis=0) - term.low[:count])
                split |= (hidden > _HIDDEN_SHARE * size) | (np.ptp(seen, axis=0) > _SWING_SHARE * size)
            if not split.any() or count + split.sum() > _MOST_PIECES:
                break
            edges = np.sort(np.append(edges, middles[split]))
    return edges


def _terms(problem: Problem, values: Mapping[str, float], starts: Array, ends: Array) -> list[_Interval]:
    """The bounds of each term in time alone, on the intervals from `starts` to `ends`."""
    equations, watched = problem.equations, list[_Interval]()
    scope: dict[str, Any] = dict.fromkeys(
        (*problem.states, *problem.controls, *problem.decisions), _Interval()
    )
    scope |= {name: _number(value) for name, value in {**problem.parameters, **values}.items()}
    scope["t"] = _Interval(starts, ends, watched)
    scope[DELAYED] = lambda call: _Interval()
    for name, series in equations.series.items():
        scope[name] = scope["t"].apply(lambda *ends, series=series: map(series.at, ends))
    for name, parameter in equations.parameters.items():
        if name in equations.decided:
            scope[name] = evaluate(parameter.tree, scope, _ALGEBRA)

    def functional(call: Call) -> _Interval:
        for argument in call.arguments if call.function != "final" else ():
            evaluate(argument, scope, _ALGEBRA, functional)
        return _Interval()

    for name, definition in equations.definitions.items():
        scope[name] = evaluate(definition.tree, scope, _ALGEBRA)
    formulas = (*equations.dynamics.values(), equations.running, equations.total, *equations.outputs.values())
    for expression in (*formulas, *equations.constraint_sides):
        if expression is not None and expression.names & equations.timed:
            evaluate(expression.tree, scope, _ALGEBRA, functional)
    return watched
