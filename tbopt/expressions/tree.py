"""Expression trees, and their evaluation in any algebra: floats, CasADi, NumPy or SymPy."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeGuard

from tbopt.expressions.functions import FUNCTIONALS, FUNCTIONS


@dataclass(frozen=True, slots=True)
class Number:
    value: float


@dataclass(frozen=True, slots=True)
class Name:
    name: str


@dataclass(frozen=True, slots=True)
class Indexed(Name):
    """`name[indices]`, with each index as it was written. Expanding the strata makes it a plain `Name`."""

    indices: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Sum:
    """Terms with their signs, "+" or "-". Flat, so that a long sum costs no recursion."""

    terms: tuple[tuple[str, "Node"], ...]


@dataclass(frozen=True, slots=True)
class Product:
    """Factors with their operators, "*" or "/". The first is always "*"."""

    factors: tuple[tuple[str, "Node"], ...]


@dataclass(frozen=True, slots=True)
class Power:
    base: "Node"
    exponent: "Node"


@dataclass(frozen=True, slots=True)
class Call:
    function: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True, slots=True)
class SumOver(Call):
    """`sum(argument for index in stratum ...)`. Expanding the strata makes it a `Sum`."""

    ranges: tuple[tuple[str, str], ...]


Node = Number | Name | Sum | Product | Power | Call

# The function of `I(t - delay)`, whose arguments are the name and that time.
DELAYED = "at an earlier time"


@dataclass(frozen=True, slots=True)
class Expression:
    """What the user wrote, its tree, and the names that it mentions."""

    text: str
    tree: Node
    names: frozenset[str]


@dataclass(frozen=True)
class Algebra:
    """How to make numbers and apply `FUNCTIONS`, each to exactly as many arguments as its `arity`."""

    number: Callable[[float], Any]
    functions: Mapping[str, Callable[..., Any]]
    pi: Any
    power: Callable[[Any, Any], Any] = pow


def evaluate(
    node: Node, scope: Mapping[Any, Any], algebra: Algebra, functional: Callable[[Call], Any] | None = None
) -> Any:
    """The value of `node`. `functional` supplies the value of each call that is not of `FUNCTIONS`.

    Beside the names, `scope` may have the values of whole calls of discontinuous functions, and under
    `DELAYED` the function that gives the value of such a call.
    """

    def value(node: Node) -> Any:
        if isinstance(node, Name):
            return algebra.pi if node.name == "pi" and "pi" not in scope else scope[node.name]
        if isinstance(node, Number):
            return algebra.number(node.value)
        if isinstance(node, Product):
            total = value(node.factors[0][1])
            for operator, factor in node.factors[1:]:
                total = total * value(factor) if operator == "*" else total / value(factor)
            return total
        if isinstance(node, Sum):
            sign, first = node.terms[0]
            total = value(first) if sign == "+" else -value(first)
            for sign, term in node.terms[1:]:
                total = total + value(term) if sign == "+" else total - value(term)
            return total
        if isinstance(node, Power):
            return algebra.power(value(node.base), value(node.exponent))
        if node.function == DELAYED:
            return scope[DELAYED](node)
        if functional is not None and node.function not in FUNCTIONS:
            return functional(node)
        if FUNCTIONS[node.function].discontinuous and node in scope:
            return scope[node]
        function, arguments = algebra.functions[node.function], map(value, node.arguments)
        return reduce(function, arguments) if FUNCTIONS[node.function].variadic else function(*arguments)

    return value(node)


def children(node: Node) -> tuple[Node, ...]:
    """The nodes directly below `node`."""
    if isinstance(node, Sum):
        return tuple(term for _, term in node.terms)
    if isinstance(node, Product):
        return tuple(factor for _, factor in node.factors)
    if isinstance(node, Power):
        return (node.base, node.exponent)
    return node.arguments if isinstance(node, Call) else ()


def rebuilt(node: Node, change: Callable[[Node], Node]) -> Node:
    """`node`, with `change` applied to each node directly below it."""
    if isinstance(node, Sum):
        return Sum(tuple((sign, change(term)) for sign, term in node.terms))
    if isinstance(node, Product):
        return Product(tuple((operator, change(factor)) for operator, factor in node.factors))
    if isinstance(node, Power):
        return Power(change(node.base), change(node.exponent))
    return Call(node.function, tuple(map(change, node.arguments))) if isinstance(node, Call) else node


def terms_of(node: Node) -> tuple[tuple[str, Node], ...]:
    """The signed terms of a sum. Any other node is a single term."""
    return node.terms if isinstance(node, Sum) else (("+", node),)


def sum_of(terms: Sequence[tuple[str, Node]]) -> Node:
    """The inverse of `terms_of`."""
    return terms[0][1] if len(terms) == 1 and terms[0][0] == "+" else Sum(tuple(terms))


def plus(*terms: Node) -> Sum:
    return Sum(tuple(("+", term) for term in terms))


def minus(left: Node, right: Node) -> Sum:
    return Sum((("+", left), ("-", right)))


def times(*factors: Node) -> Node:
    """The product of `factors`. A single one stands alone."""
    return factors[0] if len(factors) == 1 else Product(tuple(("*", factor) for factor in factors))


def walk(node: Node) -> Iterator[Node]:
    """`node` and every node below it."""
    pending = [node]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(children(node))


def names_in(tree: Node) -> set[str]:
    return {node.name for node in walk(tree) if isinstance(node, Name)}


def is_discontinuity(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.function in FUNCTIONS and FUNCTIONS[node.function].discontinuous


def is_functional(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.function in FUNCTIONALS


def functionals_in(tree: Node) -> list[Call]:
    """Every call in `tree` that turns a whole run into one number, such as `integral`."""
    return list(filter(is_functional, walk(tree)))


def is_delayed(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.function == DELAYED


def delayed_in(formula: Expression) -> list[Call]:
    """Every value at an earlier time that a formula itself names."""
    return list(filter(is_delayed, walk(formula.tree))) if "t" in formula.names else []


def delay_of(call: Call) -> Node:
    """How long before t the time of a delayed value is. This mentions t unless that time is t - delay."""
    terms = list(terms_of(call.arguments[1]))
    if ("+", Name("t")) not in terms:
        return minus(Name("t"), call.arguments[1])
    terms.remove(("+", Name("t")))
    return sum_of([("+" if sign == "-" else "-", term) for sign, term in terms]) if terms else Number(0.0)
