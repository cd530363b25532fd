"""Derivatives of the Hamiltonian under delays, with their advanced terms.

A value z(t) acts again one delay later, unless the run has ended by then. So the conditions are those of

    K(t) = H(t) + sum over the delays tau of step(T - tau - t) H(t + tau),

as a function of the values at t (Göllmann, Kern and Maurer 2009). Each delayed value w = d(t - tau) of a
state, a control or a definition d is a symbol of its own, and adds to dK/dz

    step(T - tau - t) * (dH/dw at t + tau) * dd/dz.

A definition that has delayed values itself is written out when it is moved in time. So delays add up in
place of nesting, and no name at another time hides a control at t.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import sympy

from tbopt.derivation.calculus import Calculus
from tbopt.derivation.symbolic import Symbolic, Writer, to_sympy
from tbopt.expressions.printing import text
from tbopt.expressions.tree import DELAYED, Call, Expression, Name, Node, Sum, delay_of, plus, terms_of, times
from tbopt.expressions.typesetting import Notation
from tbopt.problem import Problem
from tbopt.problem.equations import Equations


class _Delay(NamedTuple):
    formula: Symbolic
    value: float


_NOW = _Delay(sympy.S.Zero, 0.0)


class DelayCalculus(Calculus):
    """`hamiltonian_by` differentiates K. `multipliers` are those that vary in time, besides the costates."""

    def __init__(
        self,
        problem: Problem,
        equations: Equations,
        costates: dict[str, str],
        notation: Notation,
        write: Writer,
        multipliers: Iterable[str],
    ) -> None:
        self._problem, self._write = problem, write
        self._varying = {*equations.varying, *costates.values(), *multipliers}
        # The name and the delay behind each symbol for another time. A later time has a negative delay.
        self._moved: dict[Symbolic, tuple[str, _Delay]] = {}
        self.coincide = False
        """Whether two delays that are written differently have cancelled."""
        super().__init__(problem, equations, costates, notation)
        used = self.names_used(symbol.name for symbol in self._terms)
        self._lines = {w: origin for w, origin in self._moved.items() if w.name in used}

    def formula(self, expression: Expression | None) -> Symbolic:
        if expression is None:
            return sympy.S.Zero
        self.symbols[DELAYED] = self._delayed
        return to_sympy(expression.tree, self.symbols)

    def hamiltonian_by(self, name: str) -> Symbolic:
        advanced: dict[Symbolic, list[Symbolic]] = defaultdict(list)
        for line, (source, delay) in self._lines.items():
            if (slope := self.derivative(self.symbols[source], name)) != 0:
                later = self._earlier(super().hamiltonian_by(line.name), _Delay(-delay.formula, -delay.value))
                advanced[self._within_the_run(delay)].append(later * slope)
        terms = (step * sympy.Add(*parts) for step, parts in advanced.items())
        return sympy.Add(super().hamiltonian_by(name), *terms)

    def with_later_values(self, hamiltonian: str) -> Node | None:
        """The formula for K, or None if no state or control acts later."""
        later = {
            delay.value: times(
                self._write(self._within_the_run(delay)), self._write.at(hamiltonian, delay.formula)
            )
            for source, delay in self._lines.values()
            if source in self.equations.evolving
        }
        return plus(Name(hamiltonian), *later.values()) if later else None

    @property
    def delayed_names(self) -> set[str]:
        """The names of which the Hamiltonian has earlier values, also through definitions."""
        return self.names_used(source for source, _ in self._lines.values())

    def _within_the_run(self, delay: _Delay) -> Symbolic:
        left = Sum((("+", Name("horizon")), *terms_of(self._write(-delay.formula)), ("-", Name("t"))))
        return self._write.symbol_for(Call("step", (left,)))

    def _delayed(self, call: Call) -> Symbolic:
        tree = delay_of(call)
        delay = _Delay(to_sympy(tree, self.symbols), self._problem._delays[text(tree)])
        return self._earlier(self.symbols[text(call.arguments[0])], delay)

    def _earlier(self, formula: Symbolic, delay: _Delay) -> Symbolic:
        symbols = sorted(formula.free_symbols, key=str)
        return formula.xreplace({symbol: self._symbol_earlier(symbol, delay) for symbol in symbols})

    def _symbol_earlier(self, symbol: Symbolic, delay: _Delay) -> Symbolic:
        name, own = self._moved.get(symbol, (symbol.name, _NOW))
        if name == "t":
            return symbol - delay.formula
        if name in self.equations.remembering:
            return self._earlier(self.formula(self.equations.definitions[name]), delay)
        if name not in self._varying:
            return symbol
        total = _Delay(own.formula + delay.formula, own.value + delay.value)
        if math.isclose(own.value, -delay.value):
            self.coincide |= bool(total.formula.free_symbols)
            return self.symbols[name]
        moved = self._write.symbol_for(self._write.at(name, -total.formula), name)
        self.symbols[moved.name], self._moved[moved] = moved, (name, total)
        return moved

    def _set_apart(self, definition: str, by: str, rate: Symbolic) -> Symbolic:
        # A derivative by a delayed value is yet to be moved in time, which a name would prevent.
        return rate if self.symbols[by] in self._moved else super()._set_apart(definition, by, rate)
