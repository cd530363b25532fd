"""What makes a model's equations other than ordinary ones: delays, and orders below 1.

Each distinct delayed value w(t) = z(t - tau) is a further state after the problem's own, called a delay line,
and z is its source. With the model's `dynamics` f, the equations are

    D^alpha x = f                                     for the problem's states, with Caputo's derivative
    (w(t + tau) - w(t)) / tau = f = (z - w) / tau     for the lines

So only the operator on the left differs from d/dt. Whatever asks how the rates depend on the states and the
controls, as the Hamiltonian does, needs no other treatment. Whatever integrates must look at `Model.memory`.

A formula that is not linear in delayed controls, such as sqrt(u(t - tau)), is the source of one line. The
Hamiltonian at the time of the choice then has the control's whole effect, and not just its slope.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import casadi
import numpy as np

from tbopt.common.arrays import Array
from tbopt.expressions.functions import FUNCTIONS
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import (
    DELAYED,
    Call,
    Name,
    Node,
    Power,
    Product,
    children,
    delay_of,
    is_delayed,
    is_functional,
    names_in,
    rebuilt,
    walk,
)
from tbopt.model.algebra import Term, column
from tbopt.model.arrivals import lagged_models
from tbopt.problem import Problem
from tbopt.problem.values import values_in_time

if TYPE_CHECKING:
    from tbopt.model.model import Model

# The past ends this share of the run before the start, so that a step at the start has yet to be taken.
_JUST_BEFORE = 1e-12


@dataclass(frozen=True, eq=False)
class Memory:
    """A problem's `lines`, and its numbers for them. It is false for an ordinary problem."""

    problem: Problem

    def __bool__(self) -> bool:
        return bool(self.lines or self.problem._orders)

    @cached_property
    def lines(self) -> tuple[Call, ...]:
        formulas = self.problem.equations.delayed_formulas if self.problem._delays else ()
        nodes = (node for _, formula in formulas for node in walk(self.in_lines(formula.tree)))
        return tuple(dict.fromkeys(filter(is_delayed, nodes)))

    @cached_property
    def delays(self) -> Array:
        """(lines,) each one's tau."""
        return np.array([self.problem._delay(line) for line in self.lines])

    @cached_property
    def orders(self) -> Array:
        """(states,) alpha, which is 1 for a line."""
        orders = [self.problem._orders.get(name, 1.0) for name in self.problem.states]
        return np.append(orders, np.ones(len(self.lines)))

    @property
    def columns(self) -> slice:
        """The places of the lines among the states."""
        return slice(len(self.problem.states), None)

    def lines_of(self, name: str) -> list[int]:
        """The places among the states of the lines that carry `name`, however indirectly."""
        used = (self.problem.equations.reached([expression_of(line)]) for line in self.lines)
        return [i for i, names in enumerate(used, self.columns.start) if name in names]

    @cached_property
    def lagged(self) -> dict[float, "Model"]:
        """By lag, the models that say when the past's jumps and pulses arrive."""
        return lagged_models(self.problem) if self.lines else {}

    def before(self, times: Array, numbers: Mapping[str, Any] | None = None) -> Array:
        """Evaluate the sources (..., times, lines), each at its column of `times` before the start.

        `numbers` are other parameters and initial values than the problem's, each (runs, 1).
        """
        problem, end = self.problem, self.problem.horizon_bounds[1]
        latest = -_JUST_BEFORE * (end - problem.start_time) - problem._time_rounding
        constants = {**dict.fromkeys(problem.controls, np.nan), **problem.parameters, **problem.states}
        constants |= {"horizon": end, **(numbers or {})}
        values = [
            values_in_time(
                problem.equations, constants, source, problem.start_time + np.minimum(then, latest)
            )
            for source, then in zip(self._past_sources, times.T, strict=True)
        ]
        return np.stack(np.broadcast_arrays(*values), axis=-1)

    @cached_property
    def _past_sources(self) -> list[Any]:
        return [expression_of(Call(DELAYED, (line.arguments[0], Name("t")))) for line in self.lines]

    def in_lines(self, node: Node) -> Node:
        """Rewrite a formula so that each of its delayed values is a line. A delay of 0 is no delay."""
        if is_delayed(node):
            source, time = node.arguments
            if not self.problem._delay(node):
                return source
            if names_in(source).isdisjoint(self.problem.equations.decided):
                return node
            return self.in_lines(self._written_out(source, time))
        if isinstance(node, Power) or (isinstance(node, Call) and node.function in FUNCTIONS):
            return self._as_one(node) or rebuilt(node, self.in_lines)
        if not isinstance(node, Product):
            return rebuilt(node, self.in_lines)
        late = [factor for factor in node.factors if any(map(is_delayed, walk(factor[1])))]
        together = [factor for factor in late if self._time_of(factor[1]) is not None]
        if len(together) > 1 and together[0][0] == "*" and (line := self._as_one(Product(tuple(together)))):
            others = [(sign, self.in_lines(x)) for sign, x in node.factors if (sign, x) not in together]
            return Product((("*", line), *others))
        return rebuilt(node, self.in_lines)

    def _written_out(self, node: Node, time: Node) -> Node:
        """Take a formula at an earlier time term by term, so that no line's past depends on a decision."""
        equations = self.problem.equations
        if is_delayed(node) and (inner := self.in_lines(node)) != node:
            return self._written_out(inner, time)
        if node == Name("t"):
            return time
        if isinstance(node, Name) and node.name in equations.definitions:
            return self._written_out(equations.definitions[node.name].tree, time)
        if is_delayed(node) or (isinstance(node, Name) and node.name in equations.varying):
            return Call(DELAYED, (node, time))
        return rebuilt(node, lambda part: self._written_out(part, time))

    def _as_one(self, node: Node) -> Node | None:
        """Make one line of a formula in constants and values at one earlier time, unless all are states."""
        sources = [call.arguments[0] for call in filter(is_delayed, walk(node))]
        if all(names_in(source) <= self.problem.states.keys() for source in sources):
            return None
        time = self._time_of(node)
        return None if time is None else self.in_lines(Call(DELAYED, (_undelayed(node), time)))

    def _time_of(self, node: Node) -> Node | None:
        """The one earlier time at which a formula takes all that is not a known constant, if there is one."""
        equations, times, pending = self.problem.equations, set(), [node]
        unknown = equations.varying | equations.decided
        while pending:
            part = pending.pop()
            if is_delayed(part) and names_in(part).isdisjoint(equations.decided):
                times.add(part.arguments[1])
            elif is_functional(part) or is_delayed(part) or (isinstance(part, Name) and part.name in unknown):
                return None
            else:
                pending += children(part)
        return times.pop() if len(times) == 1 else None


def sources_of(model: "Model") -> Any:
    """Write each line's z as tau f where w is 0, since tau f + w would lose the digits of a small z."""
    columns = range(len(model.problem.states), model.nx)
    return column(
        model.translate(delay_of(line)) * Term(casadi.substitute(model.dynamics[i], model.point.x[i], 0))
        for i, line in zip(columns, model.memory.lines, strict=True)
    )


def _undelayed(node: Node) -> Node:
    return node.arguments[0] if is_delayed(node) else rebuilt(node, _undelayed)
