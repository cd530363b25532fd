"""The objective's derivative by a constant that is chosen: a decision d, or a free horizon T.

    dJ/dd = integral of dH/dd dt + d phi/dd + sum_i lambda_i(start) dx_i(start)/dd + jumps
    dJ/dT = integral of dH/dT dt + d phi/dT + H(T)

A step whose argument g(t, d) is 0 at the time tau moves at the speed -g_d/g_t, and adds that speed times
H(tau-) - H(tau+) to the jumps. Each at(v, s) with the multiplier rho adds rho dv/dd at s.
`checks.decisions` measures the same condition on a solution.
"""

from collections.abc import Iterator

import sympy

from tbopt.derivation.calculus import Calculus, definitions
from tbopt.derivation.symbolic import Symbolic, Writer, to_sympy
from tbopt.expressions.tree import (
    Call,
    Name,
    Node,
    Number,
    Sum,
    is_discontinuity,
    minus,
    names_in,
    times,
    walk,
)
from tbopt.expressions.typesetting import Equation, Note


class ObjectiveDerivatives:
    """The objective's derivatives by the `free` decisions and by a free horizon.

    `breaks` has each time that moves with those decisions, and the formula that is 0 then. `prices` are
    the costates, or what stands for them at a single time.
    """

    def __init__(
        self,
        calculus: Calculus,
        write: Writer,
        hamiltonian: str,
        free: list[str],
        instants: dict[Call, str],
        prices: dict[str, Node],
    ) -> None:
        self._instants, self._prices = instants, prices
        self._equations = equations = calculus.equations
        self._calculus, self._write, self._hamiltonian = calculus, write, Name(hamiltonian)
        formulas = [*equations.dynamics.values(), *filter(None, [equations.running])]
        used = equations.reached(formulas)
        formulas = [rule for name, rule in definitions(equations).items() if name in used] + formulas
        nodes = (node for formula in formulas for node in reversed(list(walk(formula.tree))))
        calls = dict.fromkeys(filter(is_discontinuity, nodes)) if free else {}
        moving: dict[Symbolic, None] = {}
        for call in calls:
            inputs = calculus.names_used(names_in(call))
            if "t" in inputs and not inputs.isdisjoint(free):
                # This is a step, since no other discontinuity may take a decision.
                argument = to_sympy(call.arguments[0], calculus.symbols)
                if -argument not in moving:
                    moving[argument] = None
        names = calculus.notation.fresh(["tau", "theta", "s"], len(moving))
        self.breaks = dict(zip(names, moving, strict=True))

    def by_decision(self, name: str) -> Node:
        calculus, terms = self._calculus, self._integral_term(name)
        terms += self._terminal_term(calculus.derivative(calculus.formula(self._equations.terminal), name))
        for state, price in self._prices.items():
            start = calculus.formula(self._equations.initial[state])
            if (slope := calculus.derivative(start, name)) != 0:
                terms.append(self._scaled(slope, Call("initial", (price,))))
        terms += [*self._jump_terms(name), *self._instant_terms(name)]
        return Sum(tuple(terms)) if terms else Number(0.0)

    def by_horizon(self) -> Node:
        """The derivative by a free horizon, which formulas may also mention by name."""
        calculus, terminal = self._calculus, self._calculus.formula(self._equations.terminal)
        at_end = calculus.derivative(terminal, "t") + calculus.derivative(terminal, "horizon")
        terms = [
            *self._terminal_term(at_end),
            *self._integral_term("horizon"),
            *self._instant_terms("horizon"),
        ]
        return Sum((("+", Call("final", (self._hamiltonian,))), *terms))

    def costate_jumps(self) -> Iterator[tuple[Node, Node]]:
        """Both sides of each costate's jump at the time of an `at`."""
        for time in dict.fromkeys(call.arguments[1] for call in self._instants):
            for state, price in self._prices.items():
                if terms := tuple(self._instant_terms(state, time)):
                    before, after = (Call(side, (price, time)) for side in ("before", "after"))
                    yield minus(before, after), Sum(terms)

    def _instant_terms(self, name: str, only: Node | None = None) -> Iterator[tuple[str, Node]]:
        """The objective's derivative by `name` through each `at`, or through those at `only` one time."""
        calculus = self._calculus
        for call, multiplier in self._instants.items():
            inner, time = call.arguments
            slope = calculus.derivative(to_sympy(inner, calculus.symbols), name)
            if slope == 0 or only not in (None, time):
                continue
            if self._equations.varying.isdisjoint(calculus.names_used(s.name for s in slope.free_symbols)):
                yield self._scaled(slope, Name(multiplier))
            else:
                yield "+", times(Name(multiplier), Call("at", (self._write(slope), time)))

    def explained(self) -> Iterator[Equation | Note]:
        """The lines that say when each break is."""
        if self.breaks:
            yield Note("The Hamiltonian jumps at these times. One that lies outside the run adds no term.")
        for name, argument in self.breaks.items():
            if (time := self._root(argument)) is not None:
                yield Equation(Name(name), "=", self._write(time))
                continue
            yield Note(Name(name), " is each time at which this changes sign. Its term is summed over them.")
            yield Equation(self._write(argument), "=", Number(0.0))

    def _root(self, argument: Symbolic) -> Symbolic | None:
        """The time at which an argument is 0, if it is a straight line in time."""
        if (expanded := self._calculus.written_out(argument, "t")) is None:
            return None
        rate = self._calculus.derivative(expanded, "t")
        offset = expanded.xreplace({self._calculus.symbols["t"]: sympy.S.Zero})
        return None if rate == 0 or self._timed(rate) or self._timed(offset) else -offset / rate

    def _timed(self, formula: Symbolic) -> bool:
        names = self._calculus.names_used(symbol.name for symbol in formula.free_symbols)
        return not names.isdisjoint({"t", *self._calculus.slopes.values(), *self._calculus.named})

    def _integral_term(self, name: str) -> list[tuple[str, Node]]:
        slope = self._calculus.hamiltonian_by(name)
        return [] if slope == 0 else [("+", Call("integral", (self._write(slope),)))]

    def _terminal_term(self, slope: Symbolic) -> list[tuple[str, Node]]:
        tree = self._write(slope)
        return [] if slope == 0 else [("+", Call("final", (tree,)) if slope.free_symbols else tree)]

    def _jump_terms(self, name: str) -> Iterator[tuple[str, Node]]:
        for time, argument in self.breaks.items():
            by_name, by_time = (self._calculus.derivative(argument, by) for by in (name, "t"))
            if by_name == 0 or by_time == 0:
                continue
            speed = -by_name / by_time
            inside, outside = (speed, sympy.S.One) if self._timed(speed) else (sympy.S.One, speed)
            sign, value = self._scaled(inside, self._hamiltonian)
            before, after = (Call(side, (value, Name(time))) for side in ("before", "after"))
            yield self._scaled(outside if sign == "+" else -outside, minus(before, after))

    def _scaled(self, factor: Symbolic, node: Node) -> tuple[str, Node]:
        sign, size = ("-", -factor) if factor.could_extract_minus_sign() else ("+", factor)
        return sign, node if size == 1 else times(self._write(size), node)
