"""What each name of a problem stands for in its model, and so what each formula becomes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import casadi
import numpy as np

from tbopt.expressions.printing import expression_of, text
from tbopt.expressions.tree import (
    DELAYED,
    Algebra,
    Call,
    Expression,
    Node,
    delay_of,
    evaluate,
    is_discontinuity,
    names_in,
    walk,
)
from tbopt.model.algebra import Norms, Term, column, number, power_in
from tbopt.model.breaks import Breaks, modes_of
from tbopt.model.memory import Memory
from tbopt.model.point import Point
from tbopt.problem import Problem
from tbopt.problem.equations import Equations
from tbopt.problem.windows import named_times, since


class Translation:
    """Reads formulas in `algebra`: in new symbols, or in the `point` and `breaks` of an earlier reading."""

    def __init__(self, problem: Problem, algebra: Algebra, earlier: tuple[Point, Breaks] | None) -> None:
        equations = problem.equations
        controls = [*problem.controls, *problem.decisions]
        self._memory = memory = Memory(problem)
        names = ["t"], [*problem.states, *map(text, memory.lines)], controls, problem.parameters, ["horizon"]
        symbols = earlier[0][:-1] if earlier else [column(_symbol(name) for name in group) for group in names]
        t, x, u, p, end = symbols
        self._scope: dict[str | Call, Any] = {
            name: Term(symbol)
            for group, entries in zip(names, symbols, strict=True)
            for name, symbol in zip(group, entries.elements(), strict=True)
        }
        scope = self._scope
        scope[DELAYED] = lambda line: scope[text(line)]
        self.norms = Norms(replace(algebra, power=partial(power_in, (x, u))), u)
        if problem.start_time:
            scope |= {name: scope[name] + number(problem.start_time) for name in ("t", "horizon")}
        for name, expression in equations.parameters.items():
            if name in equations.decided:
                # The parameter's own symbol is then 0, and is kept for derivatives by it.
                scope[name] = self(expression.tree) + scope[name]

        self._modes, self._discontinuities = list[Term](), list[tuple[Term, bool]]()
        self._terms: dict[str | Call, Term] = dict(earlier[1].terms) if earlier else {}
        for name, series in () if earlier else equations.series.items():
            self._modes += [_symbol(name) for _ in range(modes_of(series))]
            level, *line = self._modes[-modes_of(series) :]
            self._terms[name] = level + line[0] * (Term(t) - line[1]) if line else level
        scope |= self._terms
        for name, definition in equations.definitions.items():
            self._find_discontinuities(definition, equations)
            scope[name] = self(definition.tree)
        for expression in _other_formulas(equations):
            self._find_discontinuities(expression, equations)
        for time in named_times(equations):
            self._find_discontinuities(expression_of(since(time)), equations)

        self.decisions: Any = column(scope[name] for name in problem.decisions)
        if earlier:
            self.point, self.breaks = earlier
            return
        self.point = Point(t, x, u, p, end, column(self._modes))
        self.breaks = Breaks(
            point=self.point._replace(x=casadi.SX(0, 1), u=self.decisions),
            decided=np.arange(len(problem.controls), u.numel()),
            start_time=problem.start_time,
            series=tuple(equations.series.values()),
            arguments=column(argument for argument, _ in self._discontinuities),
            floors=np.array([is_floor for _, is_floor in self._discontinuities], bool),
            terms=self._terms,
        )

    def __call__(self, node: Node, functional: Callable[[Call], Term] | None = None) -> Term:
        return cast(Term, evaluate(self._in_lines(node), self._scope, self.norms.algebra, functional))

    def _in_lines(self, node: Node) -> Node:
        return self._memory.in_lines(node) if self._memory.problem._delays else node

    def line_rates(self) -> Iterator[Term]:
        """The rate (z - w)/tau of each delay line."""
        return ((self(line.arguments[0]) - self(line)) / self(delay_of(line)) for line in self._memory.lines)

    def _find_discontinuities(self, expression: Expression, equations: Equations) -> None:
        """Give a mode to each new step, floor and mod in time, the inner ones first."""
        if expression.names.isdisjoint(equations.timed):
            return
        for node in reversed(list(walk(self._in_lines(expression.tree)))):
            if is_discontinuity(node) and node not in self._scope and names_in(node) & equations.timed:
                mode, (first, *divisor) = _symbol(node.function), map(self, node.arguments)
                self._modes.append(mode)
                argument = first / divisor[0] if divisor else first
                self._discontinuities.append((argument, node.function != "step"))
                self._scope[node] = self._terms[node] = first - divisor[0] * mode if divisor else mode


def _symbol(name: str) -> Term:
    return Term(casadi.SX.sym(name))


def _other_formulas(equations: Equations) -> Iterator[Expression]:
    for table in (equations.dynamics, equations.costs, equations.outputs, equations.new_infections):
        yield from table.values()
    yield from equations.constraint_sides
    for terms in equations.noise.values():
        yield from terms.values()
