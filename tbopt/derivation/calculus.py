"""Derivatives of the Hamiltonian that pass through definitions and keep their names.

With definitions d_k, each a formula of earlier ones, the chain rule gives the derivative by any name z:

    dH/dz = H_z + sum_k H_dk * dd_k/dz,        dd_k/dz = (d_k)_z + sum_(j<k) (d_k)_dj * dd_j/dz,

where a subscript is a partial derivative with the definitions held fixed. Terms are then gathered by
costate, so that a flow from S to I appears once, times lambda_I - lambda_S. The gathering is our own rule.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import islice

import sympy

from tbopt.derivation.symbolic import Symbolic, to_sympy
from tbopt.expressions.names import entry_name, split_name
from tbopt.expressions.tree import Expression
from tbopt.expressions.typesetting.notation import Notation
from tbopt.problem import Problem
from tbopt.problem.equations import Equations

# In nodes. Written out inside each other, derivatives of definitions could double at every level.
_LARGEST_INLINE = 150
# In nodes. A larger formula is not searched for a control law, which nobody could read.
_LARGEST_EXPANDED = 2_000


def definitions(equations: Equations) -> dict[str, Expression]:
    """The definitions, after the parameters that follow a decision, which are differentiated through too."""
    following = {name: rule for name, rule in equations.parameters.items() if name in equations.decided}
    return following | dict(equations.definitions)


class Calculus:
    """Differentiates a problem's Hamiltonian and formulas. `equations` are the problem's, without a total.

    `costates` names each state's costate, and `slopes` the rate of change of each series. `named` collects
    the derivatives that are too long to write in place.
    """

    def __init__(
        self, problem: Problem, equations: Equations, costates: dict[str, str], notation: Notation
    ) -> None:
        fixed = {name: decision.baseline for name, decision in problem.decisions.items() if decision.off}
        defined = definitions(equations)
        self._values = {name: x for name, x in problem.parameters.items() if name not in defined} | fixed
        self.equations, self.costates, self.notation = equations, costates, notation
        self.symbols = {name: sympy.Symbol(name) for name in notation.symbols if name != "pi"}
        if "pi" in problem._names:
            self.symbols["pi"] = sympy.Symbol("pi")
        self.named: dict[str, tuple[str, str, Symbolic]] = {}
        sloping = (name for name, series in equations.series.items() if not series.stepped)
        self.slopes = {name: self._derivative_name(name, "t") for name in sloping}
        self._definitions = {self.symbols[name]: self.formula(rule) for name, rule in defined.items()}
        self._inside: dict[Symbolic, set[Symbolic]] = {
            self.symbols[name]: {self.symbols["t"]} for name in equations.series
        }
        self._direct = {name: formula.free_symbols for name, formula in self._definitions.items()}
        for name, symbols in self._direct.items():
            self._inside[name] = symbols.union(*(self._inside.get(symbol, ()) for symbol in symbols))
        self._costate_symbols = {self.symbols[name] for name in costates.values()}
        self._through: dict[Symbolic, dict[Symbolic, Symbolic]] = {}
        self._partials: dict[Symbolic, Symbolic] = {}

        # Each term of the Hamiltonian, with its costate, under every symbol that it mentions.
        self._terms: dict[Symbolic, list[tuple[Symbolic, Symbolic]]] = defaultdict(list)
        rows = [(self.symbols[costates[name]], rate) for name, rate in equations.dynamics.items()]
        for weight, expression in [(sympy.S.One, equations.running), *rows]:
            for term in sympy.Add.make_args(self.formula(expression)):
                for symbol in term.free_symbols:
                    self._terms[symbol].append((weight, term))

    def formula(self, expression: Expression | None) -> Symbolic:
        return sympy.S.Zero if expression is None else to_sympy(expression.tree, self.symbols)

    def hamiltonian_by(self, name: str) -> Symbolic:
        """The Hamiltonian's derivative, with each costate, or a flow's difference of them, written once."""
        symbol = self.symbols[name]
        through = self._definitions_by(symbol).items()
        total = sympy.Add(self._partial(symbol), *(self._partial(inner) * rate for inner, rate in through))
        rates: dict[Symbolic, list[Symbolic]] = defaultdict(list)
        for term in sympy.Add.make_args(total):
            factors = sympy.Mul.make_args(term)
            weight = next(
                (factor for factor in factors if factor.free_symbols & self._costate_symbols), sympy.S.One
            )
            rates[weight].append(sympy.Mul(*(factor for factor in factors if factor is not weight)))
        return sympy.Add(*(sympy.Add(*parts) * weight for weight, parts in rates.items()))

    def derivative(self, formula: Symbolic, name: str) -> Symbolic:
        """The total derivative of `formula` by `name`, through the definitions."""
        symbol = self.symbols[name]
        return _chain(formula, symbol, self._definitions_by(symbol))

    def written_out(self, formula: Symbolic, name: str) -> Symbolic | None:
        """`formula` without the definitions that hide `name`, or None if that would be too long to read."""
        symbol = self.symbols[name]
        if any(inner.name in self.named for inner in formula.free_symbols):
            return None
        for definition in reversed(self._definitions):
            if symbol in self._inside[definition] and formula.has(definition):
                formula = formula.xreplace({definition: self._definitions[definition]})
                if _larger_than(formula, _LARGEST_EXPANDED):
                    return None
        return formula

    def names_used(self, names: Iterable[str]) -> set[str]:
        """`names`, and all that the definitions among them use."""
        symbols = {sympy.Symbol(name) for name in names}
        inner = (self._inside.get(symbol, ()) for symbol in symbols)
        return {symbol.name for symbol in symbols.union(*inner)}

    def constant(self, formula: Symbolic) -> float | None:
        """The value of a formula of the parameters alone, and None for any other."""
        used = self.names_used(symbol.name for symbol in formula.free_symbols)
        if not used <= {*self._values, *(definition.name for definition in self._definitions)}:
            return None
        values = {self.symbols[name]: sympy.Float(self._values[name]) for name in used & self._values.keys()}
        for definition, rule in self._definitions.items():
            if definition.name in used:
                values[definition] = rule.xreplace(values)
        value = sympy.N(formula.xreplace(values))
        return float(value) if value.is_Number else None

    def _partial(self, symbol: Symbolic) -> Symbolic:
        """The Hamiltonian's partial derivative with the definitions held fixed, gathered by costate."""
        if symbol not in self._partials:
            weights: dict[Symbolic, list[Symbolic]] = defaultdict(list)
            alone = []
            for weight, term in self._terms.get(symbol, ()):
                coefficient, rate = _combine_powers(term.diff(symbol)).as_coeff_Mul()
                if weight == 1:
                    alone.append(coefficient * rate)
                else:
                    weights[rate].append(coefficient * weight)
            # Rates that share their costates share a bracket.
            rates: dict[Symbolic, list[Symbolic]] = defaultdict(list)
            for rate, parts in weights.items():
                total = sympy.Add(*parts)
                sign = -1 if total.could_extract_minus_sign() else 1
                rates[sign * total].append(sign * rate)
            gathered = (sympy.Add(*parts) * weight for weight, parts in rates.items())
            self._partials[symbol] = sympy.Add(*alone, *gathered)
        return self._partials[symbol]

    def _definitions_by(self, symbol: Symbolic) -> dict[Symbolic, Symbolic]:
        """The whole derivative of each definition that depends on `symbol`."""
        if symbol not in self._through:
            slopes = self.slopes.items() if symbol.name == "t" else ()
            rates = {self.symbols[series]: sympy.Symbol(slope) for series, slope in slopes}
            self._through[symbol] = rates
            for definition, formula in self._definitions.items():
                if symbol in self._inside[definition]:
                    rate = _chain(formula, symbol, rates)
                    if _larger_than(rate, _LARGEST_INLINE) and not self._direct[definition].isdisjoint(rates):
                        rate = self._set_apart(definition.name, symbol.name, rate)
                    rates[definition] = rate
        return self._through[symbol]

    def _set_apart(self, definition: str, by: str, rate: Symbolic) -> Symbolic:
        """Give a long derivative a name and a line of its own, and return its symbol."""
        name = self._derivative_name(definition, by)
        self.named[name] = (definition, by, rate)
        return sympy.Symbol(name)

    def _derivative_name(self, of: str, by: str) -> str:
        """An unused name for a derivative, which has the indices of both its parts."""
        (top, top_indices), (bottom, bottom_indices) = split_name(of), split_name(by)
        stem, indices = f"d{top}_d{bottom}", top_indices + bottom_indices
        while (name := entry_name(stem, indices)) in self.notation.symbols or name in self.named:
            stem += "_"
        return name


def _chain(formula: Symbolic, symbol: Symbolic, through: dict[Symbolic, Symbolic]) -> Symbolic:
    """The chain rule, with the derivatives of inner symbols given in `through`."""
    rates = {**through, symbol: sympy.S.One}
    return sympy.Add(
        *(
            _combine_powers(term.diff(inner)) * rates[inner]
            for term in sympy.Add.make_args(formula)
            for inner in term.free_symbols & rates.keys()
        )
    )


def _combine_powers(derivative: Symbolic) -> Symbolic:
    """Combine powers, since SymPy differentiates `u^n` to `n*u^n/u`, which has no value at 0."""
    if any(not power.exp.is_Number for power in derivative.atoms(sympy.Pow)):
        return sympy.powsimp(derivative, combine="exp")
    return derivative


def _larger_than(formula: Symbolic, nodes: int) -> bool:
    return next(islice(sympy.preorder_traversal(formula), nodes, None), None) is not None
