"""Text to expression trees, by an LALR grammar. Nothing that a user writes is ever run."""

import math
import re
from typing import Any

from lark import Lark, Token, UnexpectedInput

from tbopt import limits
from tbopt.problem.expression import (
    FUNCTIONALS,
    FUNCTIONS,
    Call,
    Expression,
    Name,
    Node,
    Number,
    Power,
    Product,
    Sum,
    children,
)
from tbopt.problem.mistakes import pointing_at
from tbopt.problem.names import INVISIBLE, SUPERSCRIPTS, normalise

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# Anything beyond ASCII may be part of a name here. Whether it is an identifier is checked afterwards.
_LETTER = "A-Za-z_¡-±´-¸º-\u206f\u207c-\U0010ffff"
NAME = f"[{_LETTER}][0-9{_LETTER}]*"

_GRAMMAR = rf"""
?sum: term | terms -> sum
terms: term SIGN term -> first_terms
     | terms SIGN term -> extend
?term: power | factors -> product
     | SIGN term -> signed
factors: power TIMES factor -> first_factors
       | factors TIMES factor -> extend
?factor: power
       | SIGN factor -> signed
?power: atom
      | atom _POWER factor -> power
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

_TYPOGRAPHY: dict[int, str | None] = {
    **INVISIBLE,
    **{
        ord(letter): plain
        for plain, letters in {
            " ": "\t\n\r\f\v\x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000"
            + "".join(map(chr, range(0x2000, 0x200B))),
            "-": "−–—‐‑‒－",
            "*": "·×⋅∙•∗＊\u2062",
            "/": "÷∕⁄／",
            "+": "＋",
            "^": "ˆ＾",
            "(": "（",
            ")": "）",
            "<=": "≤⩽≦",
            ">=": "≥⩾≧",
        }.items()
        for letter in letters
    },
}
_DIGITS = str.maketrans(SUPERSCRIPTS, "0123456789+-")


class ExpressionError(Exception):
    """Text that is no expression. The reader adds the file and the key."""

    def __init__(self, message: str, text: str = "", position: int | None = None) -> None:
        super().__init__(message if position is None else message + pointing_at(text, position))


class _Trees:
    """Lark calls the method named after each rule as it parses, so it builds no tree of its own."""

    def name(self, parts: list[Token]) -> Node:
        return Name(normalise(parts[0].value))

    def number(self, parts: list[Token]) -> Node:
        return Number(float(parts[0].value))

    def call(self, parts: list[Any]) -> Node:
        return Call(normalise(parts[0].value), tuple(parts[1:]))

    def power(self, parts: list[Node]) -> Node:
        return parts[0] if len(parts) == 1 else Power(*parts)

    def superscript(self, parts: list[Any]) -> Node:
        return Power(parts[0], Number(float(parts[1].translate(_DIGITS))))

    def signed(self, parts: list[Any]) -> Any:
        return Sum((("-", parts[1]),)) if parts[0] == "-" else parts[1]

    def first_factors(self, parts: list[Any]) -> list[tuple[str, Node]]:
        return [("*", parts[0]), (parts[1].value, parts[2])]

    def first_terms(self, parts: list[Any]) -> list[tuple[str, Node]]:
        first = parts[0]
        negated = isinstance(first, Sum) and len(first.terms) == 1
        return [first.terms[0] if negated else ("+", first), (parts[1].value, parts[2])]

    def extend(self, parts: list[Any]) -> Any:
        parts[0].append((parts[1].value, parts[2]))
        return parts[0]

    def product(self, parts: list[Any]) -> Node:
        return Product(tuple(parts[0]))

    def sum(self, parts: list[Any]) -> Any:
        return Sum(tuple(parts[0])) if isinstance(parts[0], list) else parts[0]


_PARSER = Lark(_GRAMMAR, start="sum", parser="lalr", lexer="basic", transformer=_Trees())


def plain(text: str) -> str:
    """`text` on one line, with typographic signs and spaces replaced by the keyboard's."""
    return text.translate(_TYPOGRAPHY)


def constant(value: float) -> Expression:
    """The expression for a number."""
    return Expression(repr(value).removesuffix(".0"), Number(value), frozenset())


def parse(text: str, *, functionals: bool = False) -> Expression:
    """The expression in `text`. `functionals` allows `integral`, `final` and `peak`."""
    source = plain(text).strip()
    try:
        tree: Any = _PARSER.parse(source)
    except UnexpectedInput as error:
        raise ExpressionError("cannot read this expression.", source, error.pos_in_stream) from None
    names = _inspect(tree, source, functionals)
    return constant(tree.value) if isinstance(tree, Number) else Expression(text.strip(), tree, names)


def position_of(name: str, source: str, *, called: bool = False) -> int | None:
    """Where `source`, a `plain` text, first has `name` as a quantity or, if `called`, as a function."""
    for match in re.finditer(rf"{NUMBER}|({NAME})( *\()?", source):
        if match[1] and normalise(match[1]) == name and bool(match[2]) == called:
            return match.start()
    return None


def _inspect(tree: Node, source: str, functionals: bool) -> frozenset[str]:
    """The names in `tree`, after the checks that the grammar leaves open. Level by level: no recursion."""
    names = set()
    level = [tree]
    for _ in range(limits.NESTING + 1):
        below: list[Node] = []
        for node in level:
            if isinstance(node, Name):
                names.add(node.name)
            elif isinstance(node, Number):
                if math.isinf(node.value):
                    raise ExpressionError(
                        "a number is too large: the largest is about 1e308. Change the units."
                    )
            else:
                if isinstance(node, Call):
                    _check_call(node, source, functionals)
                below += children(node)
        if not below:
            return frozenset(names)
        level = below
    raise ExpressionError(f"the expression is nested more than {limits.NESTING} deep.")


def _check_call(call: Call, source: str, functionals: bool) -> None:
    if call.function not in FUNCTIONS and not (functionals and call.function in FUNCTIONALS):
        raise ExpressionError(f"'{call.function}' is not a function here.")
