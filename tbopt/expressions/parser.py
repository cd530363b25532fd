"""Text to expression trees, by an LALR grammar. Nothing that a user writes is ever run."""

import math
import re
from functools import cache
from itertools import accumulate
from typing import Any

from lark import Lark, Token, UnexpectedCharacters, UnexpectedToken

from tbopt.common import limits
from tbopt.expressions import printing
from tbopt.expressions.functions import FUNCTIONALS, FUNCTIONS
from tbopt.expressions.names import NAME, NUMBER, normalise, split_name
from tbopt.expressions.syntax_advice import explain, position_of, stray_character, wrong_call
from tbopt.expressions.tree import (
    DELAYED,
    Call,
    Expression,
    Indexed,
    Name,
    Node,
    Number,
    Power,
    Product,
    Sum,
    SumOver,
    children,
    names_in,
)
from tbopt.text.quoting import SUPERSCRIPTS, plain, pointing_at

_GRAMMAR = rf"""
?sum: term
    | term (SIGN term)+ -> summation
?term: power
     | power (TIMES factor)+ -> product
     | SIGN term -> signed
?factor: power
       | SIGN factor -> signed
?power: atom
      | atom _POWER factor -> raised
      | atom SUPERSCRIPT -> superscript
?atom: NAME -> name
     | NUMBER -> number
     | NAME "(" sum ("," sum)* ")" -> call
     | "(" sum ")" | "[" sum "]" | "{{" sum "}}"

SIGN: /[-+]/
TIMES: /\*(?!\*)|\//
_POWER: /\^|\*\*/
SUPERSCRIPT: /[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+/
NUMBER: /{NUMBER}/
NAME: /{NAME}/
%ignore " "
"""
# In a problem with strata. Neither form means anything else, so sum, for and in stay free to be names.
_STRATA_GRAMMAR = rf"""
%extend atom: INDEXED -> indexed
            | INDEXED "(" sum ")" -> indexed_earlier
            | NAME "(" sum RANGE+ ")" -> sum_over
INDEXED.2: /{NAME} *\[[^\[\]]*\]/
RANGE.2: /for +{NAME} +in +{NAME}/
"""

_TOO_DEEP = (
    f"the expression is nested more than {limits.NESTING} deep. Name some inner parts in [definitions]."
)
_LONG_RUN = re.compile(rf"(?:[-+] *+|(?:\^|\*\*)[\w. ]++(?=\^|\*\*)){{{limits.NESTING + 1}}}")
_DIGITS = str.maketrans(SUPERSCRIPTS, "0123456789+-")


class ExpressionError(Exception):
    """Text that is no expression. The reader adds the file and the key."""

    def __init__(self, message: str, text: str = "", position: int | None = None) -> None:
        super().__init__(message if position is None else message + pointing_at(text, position))


class _Trees:
    """Builds the nodes. Lark calls the method named after each rule, and makes no tree of its own."""

    def name(self, parts: list[Token]) -> Node:
        return Name(normalise(parts[0].value))

    def number(self, parts: list[Token]) -> Node:
        return Number(float(parts[0].value))

    def call(self, parts: list[Any]) -> Node:
        name, arguments = normalise(parts[0].value), tuple(parts[1:])
        if name in FUNCTIONS or name in FUNCTIONALS or len(arguments) > 1 or not _is_a_time(arguments[0]):
            return Call(name, arguments)
        return Call(DELAYED, (Name(name), *arguments))

    def indexed_earlier(self, parts: list[Any]) -> Node:
        entry = self.indexed(parts)
        return (
            Call(DELAYED, (entry, parts[1]))
            if _is_a_time(parts[1])
            else Call(printing.text(entry), (parts[1],))
        )

    def indexed(self, parts: list[Token]) -> Node:
        return Indexed(*split_name(re.sub(r" *\[", "[", parts[0].value)))

    def sum_over(self, parts: list[Any]) -> Node:
        ranges = (normalise(part.value).split()[1::2] for part in parts[2:])
        return SumOver(normalise(parts[0].value), (parts[1],), tuple((index, over) for index, over in ranges))

    def raised(self, parts: list[Node]) -> Node:
        return Power(parts[0], parts[1])

    def superscript(self, parts: list[Any]) -> Node:
        return Power(parts[0], Number(float(parts[1].translate(_DIGITS))))

    def signed(self, parts: list[Any]) -> Any:
        return Sum((("-", parts[1]),)) if parts[0] == "-" else parts[1]

    def product(self, parts: list[Any]) -> Node:
        return Product((("*", parts[0]), *_paired(parts[1:])))

    def summation(self, parts: list[Any]) -> Node:
        first = parts[0]
        negated = isinstance(first, Sum) and len(first.terms) == 1
        return Sum((first.terms[0] if negated else ("+", first), *_paired(parts[1:])))


def _is_a_time(argument: Node) -> bool:
    """Whether it may be meant as another time than the present. `rules` says what is wrong with it."""
    return argument != Name("t") and "t" in names_in(argument)


def _paired(parts: list[Any]) -> list[tuple[str, Node]]:
    """Each operator with the operand that follows it."""
    return [(operator.value, operand) for operator, operand in zip(parts[::2], parts[1::2], strict=True)]


@cache
def _parser(strata: bool) -> Lark:
    grammar = _GRAMMAR + (_STRATA_GRAMMAR if strata else "")
    return Lark(grammar, start="sum", parser="lalr", lexer="basic", transformer=_Trees())


def constant(value: float) -> Expression:
    """The expression for a number."""
    return Expression(repr(value).removesuffix(".0"), Number(value), frozenset())


def parse(text: str, *, functionals: bool = False, strata: bool = False) -> Expression:
    """The expression in `text`. `functionals` allows `integral`, `final` and `peak`.

    `strata` allows indices and sums over them, which are left for the caller to expand.
    """
    source = plain(text).strip()
    if len(source) > limits.NESTING and _plainly_too_deep(source):
        raise ExpressionError(_TOO_DEEP)
    if not source.isascii() and (stray := stray_character(source)) is not None:
        raise _unreadable(source, stray)
    try:
        tree: Any = _parser(strata).parse(source)
    except UnexpectedCharacters as error:
        raise _unreadable(source, error.pos_in_stream) from None
    except UnexpectedToken as error:
        raise _unreadable(source, None if error.token.type == "$END" else error.token.start_pos) from None
    names = _checked_names(tree, source, functionals)
    if isinstance(tree, Number):
        return constant(tree.value)
    return Expression(text.strip().replace("\r", " "), tree, names)


def _unreadable(source: str, position: int | None) -> ExpressionError:
    message, place = explain(source, len(source) if position is None else position)
    return ExpressionError(message, source, place)


def _plainly_too_deep(source: str) -> bool:
    """Whether a run of brackets, signs or powers is too deep, found without the cost of parsing it."""
    steps = (1 if bracket in "([{" else -1 for bracket in re.findall(r"[()\[\]{}]", source))
    return max(accumulate(steps), default=0) > limits.NESTING or _LONG_RUN.search(source) is not None


def _checked_names(tree: Node, source: str, functionals: bool) -> frozenset[str]:
    """Make the checks that the grammar leaves open, without recursion, and return the names in `tree`."""
    names = set()
    level = [tree]
    for _ in range(limits.NESTING + 1):
        below: list[Node] = []
        for node in level:
            if isinstance(node, Name):
                names.add(node.name)
            elif isinstance(node, Number) and math.isinf(node.value):
                raise ExpressionError("a number is too large: the largest is about 1e308. Change the units.")
            elif isinstance(node, Call) and (fault := wrong_call(node, source, functionals)):
                raise ExpressionError(fault, source, position_of(node.function, source, called=True))
            below += children(node)
        if not below:
            return frozenset(names)
        level = below
    raise ExpressionError(_TOO_DEEP)
