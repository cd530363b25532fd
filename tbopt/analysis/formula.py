"""R0 as a formula in the problem's own names.

With F and V as in `reproduction`, K = F V^-1 is taken on the rows that new infections enter. Then

    R0 = trace K                                         if F has rank 1
    R0 = (a + d + sqrt((a - d)^2 + 4 b c)) / 2           if K = [[a, b], [c, d]]

and a larger K gets no formula.

SymPy has no bound on its time, so each step runs only on input that is known to be small, and sums of
rates stay whole behind placeholders. A formula is given only if its value is the numeric R0.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from tbopt.analysis.flow import LOOSE_RANK_TOLERANCE
from tbopt.analysis.reproduction import Generations
from tbopt.analysis.system import System
from tbopt.common.arrays import Mask
from tbopt.derivation.symbolic import KINKS, NotRealError, Writer, to_sympy
from tbopt.expressions.functions import FUNCTIONS
from tbopt.expressions.printing import text
from tbopt.expressions.tree import Call, Expression, Name, Node, Number, Power, children
from tbopt.expressions.typesetting import Notation
from tbopt.expressions.typesetting.layout import Layout, joined

# A formula's value must agree with the numeric one to this share.
_AGREEMENT = 1e-8


@dataclass(frozen=True)
class _Limits:
    """The largest input that each step gives to SymPy."""

    states: int = 16
    nodes: int = 6_000  # Of the model's formulas.
    power_weight: int = 20  # A power's nodes count many times over, since it may be expanded.
    unknowns: int = 8  # Of a linear system. Its determinant's terms grow as a factorial.
    entries: int = 22
    determinant_terms: int = 12
    terms: int = 200  # Of a fraction that is factored.
    exponent: int = 4
    operations: int = 250  # Of the longest formula that is worth reading,
    untidy_operations: int = 1_000  # and of one that tidying may still bring down to that.


_MOST = _Limits()


@dataclass(frozen=True)
class Formula:
    """A formula in the syntax of problem files and in LaTeX. A state stands for its disease-free value."""

    text: str
    latex: str


def formulas(generations: Generations, strains: list[Mask]) -> tuple[Formula | None, list[Formula | None]]:
    """The formula of R0 and that of each strain's number; None for one that does not come quickly."""
    system = generations.system
    if not strains or system.active.sum() > _MOST.states or _size(system) > _MOST.nodes:
        return None, [None] * len(strains)
    problem = system.model.problem
    writer = Writer([*problem.parameters, *problem.equations.series, *problem.controls, *problem.states], [])
    try:
        symbolic = _Symbolic(generations)
        numbers = [symbolic.number_of(strain) for strain in strains]
        trees = [None if number is None else writer(number) for number in numbers]
    except NotRealError:
        return None, [None] * len(strains)
    layout = Layout(Notation(problem._names).symbols, math.inf)

    def written(tree: Node | None) -> Formula | None:
        return None if tree is None else Formula(text(tree), joined(layout.row(tree)).latex)

    derived = tuple(tree for tree in trees if tree is not None)
    whole = None if len(derived) < len(trees) else derived[0] if len(derived) == 1 else Call("max", derived)
    return written(whole), [written(tree) for tree in trees]


class _Symbolic:
    """The model in SymPy, with the numbers at which its formulas are checked."""

    def __init__(self, generations: Generations) -> None:
        self._generations, system = generations, generations.system
        model, equations = system.model, system.model.problem.equations
        problem = model.problem
        time = problem.start_time + system.elapsed
        names = (*model.state_names, *model.controls.names, *model.parameter_names)
        numbers = dict(zip(names, (*generations.state, *system.controls, *model.parameters), strict=True))
        numbers |= {name: float(series.at(time)) for name, series in equations.series.items()}
        numbers |= {"t": time, "horizon": problem.horizon_bounds[0]}
        scope = {
            name: sympy.Symbol(name, real=True, positive=bool(value > 0) or None)
            for name, value in numbers.items()
        }
        self._values = {scope[name]: sympy.Float(value) for name, value in numbers.items()}
        self._states = [scope[name] for name in model.state_names]
        for name, definition in equations.definitions.items():
            scope[name] = self._frozen(to_sympy(definition.tree, scope))

        def by_state(table: Mapping[str, Expression]) -> list[Any]:
            trees = (table[name].tree if name in table else Number(0.0) for name in model.state_names)
            return [self._frozen(to_sympy(tree, scope)) for tree in trees]

        self._rates, self._gains = by_state(equations.dynamics), by_state(equations.new_infections)
        if system.time is None and system.forced:
            # The term with time has been switched off by a parameter that is 0.
            off = {scope[name]: sympy.S.Zero for name, value in problem.parameters.items() if not value}
            self._rates = [rate.xreplace(off) for rate in self._rates]
            self._gains = [gain.xreplace(off) for gain in self._gains]
        self._absent = {self._states[i]: sympy.S.Zero for i in np.flatnonzero(system.infected)}
        self._resting = self._disease_free()

    def _frozen(self, formula: Any) -> Any:
        """`formula` with each step and floor at its value, which it keeps for all values near these."""

        def level(call: Any) -> Any:
            argument = call.args[0].xreplace(self._values)
            if not argument.is_comparable:
                return call
            return sympy.Integer(int(FUNCTIONS[type(call).__name__].floats(float(argument))))

        return formula.replace(lambda part: type(part).__name__ in ("step", "floor"), level)

    def number_of(self, strain: Mask) -> Any:
        """The strain's reproduction number, or None if it has no short formula with the right value."""
        members = np.flatnonzero(strain)

        def slopes(rates: list[Any]) -> Any:
            rows = [[rates[i].diff(self._states[j]).xreplace(self._absent) for j in members] for i in members]
            return sympy.Matrix(rows).xreplace(self._resting).applyfunc(_tidy)

        gains = slopes(self._gains)
        moves = slopes([gain - rate for gain, rate in zip(self._gains, self._rates, strict=True)])
        entered = [i for i in range(len(members)) if any(entry != 0 for entry in gains[i, :])]
        durations = _solved(moves, sympy.eye(len(members))[:, entered]) if entered else None
        if durations is None:
            return None
        matrix = gains[entered, :] * durations
        # The trace is the spectral radius when the rank is 1, as where one force of infection is shared out.
        number = matrix.trace()
        if not self._has_rank_one(gains):
            if len(entered) > 2:
                return None
            (a, b), (c, d) = matrix.tolist()
            number = (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2
        if sympy.count_ops(number) > _MOST.untidy_operations or number.has(*KINKS, sympy.Abs):
            return None
        short = min(sympy.factor_terms(number), number, _tidy(number), key=sympy.count_ops)
        correct = self._equals(short, self._generations.number_of(strain))
        return short if correct and sympy.count_ops(short) <= _MOST.operations else None

    def _has_rank_one(self, gains: Any) -> bool:
        """Whether F has rank 1 at random values, since the problem's own might be a special case."""
        random = np.random.default_rng(0)
        values = gains.xreplace({symbol: sympy.Float(random.uniform(0.1, 0.3)) for symbol in self._values})
        try:
            rank = np.linalg.matrix_rank(np.array(values.tolist(), float), rtol=LOOSE_RANK_TOLERANCE)
            return bool(rank <= 1)
        except (TypeError, np.linalg.LinAlgError):
            return sum(any(entry != 0 for entry in row) for row in gains.tolist()) == 1

    def _disease_free(self) -> Mapping[Any, Any]:
        """The uninfected states at rest, solved where their equations are linear. Others keep their names."""
        system, state = self._generations.system, self._generations.state
        free = np.flatnonzero(system.uninfected)
        unknowns = [self._states[i] for i in free]
        if not unknowns:
            return {}
        rates = sympy.Matrix([self._rates[i].xreplace(self._absent) for i in free])
        matrix = rates.jacobian(unknowns)
        empty = {self._states[i]: sympy.S.Zero for i in free if state[i] == 0}
        if matrix.has(*unknowns):
            return empty
        sources = -rates.xreplace(dict.fromkeys(unknowns, sympy.S.Zero))
        slopes = self._generations.jacobian[np.ix_(free, free)]
        singular = np.linalg.matrix_rank(slopes) < len(free)
        # Where the states are free to choose, the largest keeps its name and the others follow from it.
        largest = int(np.argmax(state[free]))
        if singular:
            matrix[largest, :] = sympy.eye(len(free))[largest, :]
            sources[largest] = unknowns[largest]
        solution = _solved(matrix.applyfunc(_tidy), sources)
        if solution is None or not all(map(self._equals, solution, state[free])):
            return empty
        return dict(zip(unknowns, solution, strict=True))

    def _equals(self, expression: Any, number: float) -> bool:
        value = sympy.N(expression.xreplace(self._values))
        real = bool(value.is_real and value.is_finite)
        return real and math.isclose(float(value), number, rel_tol=_AGREEMENT)


def _solved(matrix: Any, right: Any) -> Any:
    """matrix^-1 right, with each entry behind a placeholder so that the polynomials stay short."""
    if matrix.rows > _MOST.unknowns or sum(entry != 0 for entry in matrix) > _MOST.entries:
        return None
    placeholders: dict[Any, Any] = {}

    def hidden(entry: Any) -> Any:
        if entry.is_number and entry.is_Rational:
            return entry
        sign = -1 if entry.could_extract_minus_sign() else 1
        return sign * placeholders.setdefault(sign * entry, sympy.Dummy())

    matrix, right = matrix.applyfunc(hidden), right.applyfunc(hidden)
    left, right = matrix.to_DM().unify(right.to_DM())
    determinant = left.domain.to_sympy(left.det())
    if determinant == 0 or len(sympy.Add.make_args(determinant)) > _MOST.determinant_terms:
        return None
    numerators, determinant = left.solve_den(right)
    quotient = numerators.to_Matrix() / left.domain.to_sympy(determinant)
    entries = {placeholder: entry for entry, placeholder in placeholders.items()}
    return quotient.applyfunc(lambda entry: _tidy(entry).xreplace(entries))


def _tidy(expression: Any) -> Any:
    """`expression` factored, if that is sure to be quick and makes it no longer."""
    if sum(_terms(expression)) > _MOST.terms or expression.has(sympy.Float):
        return expression
    return min(expression, sympy.factor(expression), key=sympy.count_ops)


def _terms(expression: Any) -> tuple[int, int]:
    """Bounds on the terms above and below the line once `expression` is one expanded fraction."""
    parts = [_terms(argument) for argument in expression.args]
    below = math.prod(part[1] for part in parts)
    if expression.is_Add:
        above = sum(part[0] * below // part[1] for part in parts)
    elif expression.is_Pow and expression.exp.is_Integer and abs(expression.exp) <= _MOST.exponent:
        base = parts[0] if expression.exp > 0 else parts[0][::-1]
        above, below = (count ** abs(int(expression.exp)) for count in base)
    elif expression.is_Mul or not parts:
        above = math.prod(part[0] for part in parts)
    else:
        above = _MOST.terms
    return min(above, _MOST.terms), min(below, _MOST.terms)


def _size(system: System) -> int:
    """The nodes in the model once its definitions are written out. Powers count for far more."""
    equations, sizes = system.model.problem.equations, dict[str, int]()

    def size(node: Node) -> int:
        if isinstance(node, Name | Number):
            return sizes.get(node.name, 1) if isinstance(node, Name) else 1
        parts = [size(child) for child in children(node)]
        nodes = _MOST.power_weight * math.prod(parts) if isinstance(node, Power) else 1 + sum(parts)
        return min(nodes, _MOST.nodes + 1)

    for name, definition in equations.definitions.items():
        sizes[name] = size(definition.tree)
    rates = (*equations.dynamics.values(), *equations.new_infections.values())
    return sum(sizes.values()) + sum(size(rate.tree) for rate in rates)
