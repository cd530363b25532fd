"""Expression trees as rows of boxes, with the places at which a line may break.

A fraction or a pair of stretching brackets cannot break, so whatever is too wide for one is set on the
line instead, between brackets of a fixed size.
"""

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from tbopt.expressions.functions import FUNCTIONS, ROUND, Brackets
from tbopt.expressions.printing import is_compound, number_text, text
from tbopt.expressions.tree import DELAYED, Call, Name, Node, Number, Power, Product, Sum, SumOver
from tbopt.expressions.typesetting.letters import latex_text
from tbopt.expressions.typesetting.notation import SCRIPT_SCALE, START, Box, subscripted

_OPERATORS = {
    "+": ("+", "+"),
    "-": ("-", "−"),
    "*": (r"\times", "×"),
    "=": ("=", "="),
    "==": ("=", "="),
    "<": ("<", "&lt;"),
    ">": (">", "&gt;"),
    "<=": (r"\le", "≤"),
    ">=": (r"\ge", "≥"),
}
_SQUARE: Brackets = (("[", "["), ("]", "]"))
_ANGLED: Brackets = ((r"\langle", "⟨"), (r"\rangle", "⟩"))
_COMMA = Box(",", '<mo lspace="0" rspace="0.17em">,</mo>', 0.9)
_THIN_SPACE = Box(r"\,", '<mspace width="0.17em"></mspace>', 0.35)
_AFTER_COMMA = Box(r"\;", _THIN_SPACE.mathml, 0.55)
_SLASH = Box("/", '<mo stretchy="false" lspace="0" rspace="0">/</mo>', 1.0, gap=2)
_DIFFERENTIAL = Box("d", "<mi>d</mi>", 1.1)
_PARTIAL = Box(r"\partial", '<mi mathvariant="normal">∂</mi>', 1.2)
_NOTHING = Box("{}", "<mrow></mrow>", 0.0)
_CAPUTO = Box(r"{}^{\mathrm{C}}", '<msup><mrow></mrow><mi mathvariant="normal">C</mi></msup>', 1.2)
# What it costs to break a line inside a product, as a share of a line left empty. It is a matter of taste.
_BREAK_IN_PRODUCT = 0.6


def width(boxes: Sequence[Box]) -> float:
    return sum(box.width for box in boxes)


def joined(boxes: Sequence[Box]) -> Box:
    """One box that no line break can enter."""
    if len(boxes) == 1:
        return replace(boxes[0], gap=None)
    latex, mathml = " ".join(box.latex for box in boxes), "".join(box.mathml for box in boxes)
    return Box(latex, f"<mrow>{mathml}</mrow>", width(boxes), any(box.tall for box in boxes))


def connective(words: str) -> Box:
    """A relation, or words that stand between formulas."""
    if words in _OPERATORS:
        return _operator(words, 0)
    space = '<mspace width="0.5em"></mspace>'
    mathml = f"{space}<mtext>{html.escape(words)}</mtext>{space}"
    return Box(rf"\ \text{{ {latex_text(words)} }}\ ", mathml, len(words) + 3, gap=0)


def _operator(sign: str, gap: int) -> Box:
    latex, mathml = _OPERATORS[sign]
    return Box(latex, f'<mo form="infix">{mathml}</mo>', 2.6, gap=gap)


def _upright(letter: str) -> Box:
    """An operator's letter, which must not pass for a state."""
    return Box(rf"\mathrm{{{letter}}}", f'<mi mathvariant="normal">{letter}</mi>', 1.6)


def _deeper(boxes: Sequence[Box]) -> list[Box]:
    """The boxes with their gaps one level of brackets further in."""
    return [box if box.gap is None else replace(box, gap=box.gap + 2) for box in boxes]


def _fraction(top: Sequence[Box], bottom: Sequence[Box]) -> Box:
    over, under = joined(top), joined(bottom)
    latex, mathml = rf"\frac{{{over.latex}}}{{{under.latex}}}", f"<mfrac>{over.mathml}{under.mathml}</mfrac>"
    return Box(latex, mathml, max(over.width, under.width) + 0.5, tall=True)


def _raised(base: Box, exponent: Box) -> Box:
    latex = f"{{{base.latex}}}" if base.raised else base.latex
    if base.mathml.startswith("<msub>"):
        inside = base.mathml.removeprefix("<msub>").removesuffix("</msub>")
        mathml = f"<msubsup>{inside}{exponent.mathml}</msubsup>"
    else:
        mathml = f"<msup>{base.mathml}{exponent.mathml}</msup>"
    extent = base.width + SCRIPT_SCALE * exponent.width
    return Box(f"{latex}^{{{exponent.latex}}}", mathml, extent, base.tall, raised=True)


def _number(value: float) -> list[Box]:
    if value < 0:
        return [Box("-", '<mo form="prefix">−</mo>', 1.6), *_number(-value)]
    if math.isinf(value):
        return [Box(r"\infty", '<mi mathvariant="normal">∞</mi>', 2)]
    digits, _, exponent = number_text(value).partition("e")
    box = Box(digits, f"<mn>{digits}</mn>", len(digits))
    if not exponent:
        return [box]
    power = _raised(joined(_number(10)), joined(_number(int(exponent))))
    return [power if digits == "1" else joined([box, _operator("*", 0), power])]


def _is_number(node: Node) -> bool:
    return isinstance(node.base if isinstance(node, Power) else node, Number)


def _ends_in_a_sum(node: Node) -> bool:
    if isinstance(node, Product) and node.factors[-1][0] == "*":
        return _ends_in_a_sum(node.factors[-1][1])
    return isinstance(node, SumOver)


class Layout:
    """Sets trees as rows of boxes. `room` is the width of the widest thing that may be kept in one piece."""

    def __init__(self, symbols: Mapping[str, Box], room: float) -> None:
        self._symbols, self._room = symbols, room

    def row(self, node: Node) -> list[Box]:
        if isinstance(node, Name):
            return [self._symbols[text(node)]]
        if isinstance(node, Number):
            return _number(node.value)
        if isinstance(node, Sum):
            return self._sum(node)
        if isinstance(node, Product):
            return self._product(node)
        if isinstance(node, SumOver):
            return self._sum_over(node)
        return self._power(node) if isinstance(node, Power) else self._call(node)

    def box(self, node: Node) -> Box:
        """The row as one box, which no line break can enter."""
        return joined(self.row(node))

    def _operand(self, node: Node) -> list[Box]:
        return self._fenced(self.row(node)) if is_compound(node) else self.row(node)

    def _sum(self, node: Sum) -> list[Box]:
        boxes: list[Box] = []
        for sign, term in node.terms:
            if boxes:
                boxes.append(_operator(sign, 1))
            elif sign == "-":
                boxes.append(_number(-1)[0])
            boxes += self._operand(term)
        return boxes

    def _sum_over(self, node: SumOver) -> list[Box]:
        signs = []
        for index, stratum in node.ranges:
            inside = Box(r"\in", "<mo>∈</mo>", 1.4)
            under = joined([self._symbols[index], inside, self._symbols[stratum]])
            mathml = f"<munder><mo>∑</mo>{under.mathml}</munder>"
            extent = max(3.3, SCRIPT_SCALE * under.width)
            signs.append(Box(rf"\sum_{{{under.latex}}}", mathml, extent, tall=True))
        return signs + self._operand(node.arguments[0])

    def _product(self, node: Product) -> list[Box]:
        factors = list(node.factors)
        divisions = [i for i, (operator, _) in enumerate(factors) if operator == "/"]
        if not divisions:
            return self._side_by_side([(factor, self.row(factor)) for _, factor in factors])
        # What follows the last division stays beside the fraction, as in c/2*u^2.
        rows = [(operator, factor, self.row(factor)) for operator, factor in factors]
        cut = divisions[-1] + 1
        over, under = ([row[1:] for row in rows[:cut] if row[0] == operator] for operator in "*/")
        top, bottom = (side[0][1] if len(side) == 1 else self._side_by_side(side) for side in (over, under))
        if max(width(top), width(bottom)) <= self._room:
            quotient = [_fraction(top, bottom)]
        else:
            below = bottom if len(bottom) == 1 and not bottom[0].tall else self._fenced(bottom)
            quotient = [*self._side_by_side(over), _SLASH, *below]
        return self._side_by_side([(node, quotient), *(row[1:] for row in rows[cut:])])

    def _side_by_side(self, factors: Sequence[tuple[Node, list[Box]]]) -> list[Box]:
        boxes: list[Box] = []
        for i, (node, row) in enumerate(factors, start=1):
            if boxes:
                # Side by side, two numbers would read as one, and a number with a fraction as their sum.
                first = node.factors[0][1] if isinstance(node, Product) else node
                boxes.append(_operator("*", 2) if _is_number(first) else replace(_THIN_SPACE, gap=2))
            # After a slash, further factors would seem to divide too, and after a sum to be summed.
            unclear = i < len(factors) and (_SLASH in row or _ends_in_a_sum(node))
            boxes += self._fenced(row) if is_compound(node) or unclear else row
        return boxes

    def _power(self, node: Power) -> list[Box]:
        base, exponent = self.row(node.base), self.row(node.exponent)
        is_plain_number = isinstance(node.base, Number) and base[0].latex[0].isdigit()
        is_symbol = isinstance(node.base, Name) and not base[0].tall
        is_atom = is_symbol or (is_plain_number and " " not in joined(base).latex)
        *rest, last = base if is_atom else self._fenced(base)
        if width(exponent) > self._room:
            caret = Box(r"\mathbin{\hat{\ }}", "<mo>^</mo>", 2)
            return [*rest, last, caret, *self._fenced(exponent)]
        return [*rest, _raised(last, joined(exponent))]

    def _fenced(self, boxes: list[Box], brackets: Brackets = ROUND) -> list[Box]:
        """Put the boxes in brackets, between which a line may break if they are wide."""
        (left, opening), (right, closing) = brackets
        tall = any(box.tall for box in boxes)
        if width(boxes) > self._room / 2:
            size = "bigg" if tall else "big"
            style = 'minsize="2.2em" maxsize="2.2em"' if tall else 'stretchy="false"'
            return [
                Box(rf"\{size}l{left}", f'<mo form="prefix" {style}>{opening}</mo>', 1 + tall / 2, tall),
                *_deeper(boxes),
                Box(rf"\{size}r{right}", f'<mo form="postfix" {style}>{closing}</mo>', 1 + tall / 2, tall),
            ]
        inner = joined(boxes)
        style = "" if tall else ' stretchy="false"'
        latex = rf"\left{left} {inner.latex} \right{right}" if tall else f"{left} {inner.latex} {right}"
        mathml = f"<mrow><mo{style}>{opening}</mo>{inner.mathml}<mo{style}>{closing}</mo></mrow>"
        return [Box(latex, mathml, inner.width + 1.6 + 2 * tall, tall)]

    def _at(self, node: Node, row: list[Box], time: Box) -> list[Box]:
        """The value of `node` at a time."""
        if isinstance(node, Name):
            return [joined([*row, *self._fenced([time])])]
        *rest, last = self._fenced(row, _SQUARE)
        at = joined([self._symbols["t"], _operator("=", 0), time])
        lowered = f"<msub>{last.mathml}{at.mathml}</msub>"
        return [*rest, Box(f"{last.latex}_{{{at.latex}}}", lowered, last.width + 2 + time.width, last.tall)]

    def _call(self, node: Call) -> list[Box]:
        rows = [self.row(argument) for argument in node.arguments]
        first, start, end = rows[0], self._symbols[START], self._symbols["horizon"]
        if node.function == DELAYED:
            source = first if isinstance(node.arguments[0], Name) else self._fenced(first)
            return [joined([*source, *self._fenced(rows[1])])]
        match node.function:
            case "caputo":
                operator = _raised(_upright("D"), joined(rows[1]))
                return [joined([_CAPUTO, operator, _THIN_SPACE, *first])]
            case "right_derivative" | "right_integral":
                letter = _upright("D" if node.function == "right_derivative" else "I")
                operator = _raised(subscripted(letter, end), joined(rows[1]))
                return [joined([subscripted(_NOTHING, self._symbols["t"]), operator, _THIN_SPACE, *first])]
            case "rate":
                return [_fraction([_DIFFERENTIAL, *first], [_DIFFERENTIAL, self._symbols["t"]])]
            case "partial":
                return [_fraction([_PARTIAL, *first], [_PARTIAL, *rows[1]])]
            case "at_end" | "final" | "initial":
                return self._at(node.arguments[0], first, start if node.function == "initial" else end)
            case "before" | "after":
                latex, mathml = _OPERATORS["-" if node.function == "before" else "+"]
                side = Box(latex, f"<mo>{mathml}</mo>", 1.6)
                time = rows[1] if isinstance(node.arguments[1], Name | Number) else self._fenced(rows[1])
                return self._at(node.arguments[0], first, _raised(joined(time), side))
            case "at":
                return self._at(node.arguments[0], first, joined(rows[1]))
            case "integral":
                start, end = map(joined, rows[1:]) if rows[1:] else (start, end)
                mathml = f"<msubsup><mo>∫</mo>{start.mathml}{end.mathml}</msubsup>"
                extent = 2.4 + SCRIPT_SCALE * max(start.width, end.width)
                sign = Box(rf"\int_{{{start.latex}}}^{{{end.latex}}}", mathml, extent, tall=True)
                inner = self._fenced(first) if is_compound(node.arguments[0]) else first
                return [sign, *inner, joined([_THIN_SPACE, _DIFFERENTIAL, self._symbols["t"]])]
            case "lowest" | "highest":
                word = "min" if node.function == "lowest" else "max"
                mathml = f"<munder><mi>{word}</mi><mtext>period</mtext></munder>"
                return [Box(rf"\{word}_{{\text{{period}}}}", mathml, 5), *self._fenced(first)]
            case "mean":
                return self._fenced(first, _ANGLED)
            case "peak":
                return [Box(r"\max_t", "<munder><mi>max</mi><mi>t</mi></munder>", 4), *self._fenced(first)]
            case "sqrt" if width(first) <= self._room:
                inner_box = joined(first)
                mathml = f"<msqrt>{inner_box.mathml}</msqrt>"
                return [Box(rf"\sqrt{{{inner_box.latex}}}", mathml, inner_box.width + 1.8, inner_box.tall)]
        arguments = first
        for row in rows[1:]:
            arguments = [*arguments, _COMMA, replace(_AFTER_COMMA, gap=1), *row]
        name, function = node.function, FUNCTIONS.get(node.function)
        latex = function.latex if function else rf"\operatorname{{{name}}}"
        head = [Box(latex, f"<mi>{name}</mi>", 1.15 * len(name))] if latex else []
        return [*head, *self._fenced(arguments, function.brackets if function else ROUND)]


def broken(boxes: list[Box], room: float, *, repeat_sign: bool = True) -> list[list[Box]]:
    """Lines no wider than `room` where that can be done, broken as far outside brackets as is sensible.

    With `repeat_sign`, a line that starts in the middle of a product starts with a multiplication sign.
    """
    lines: list[list[Box]] = []
    line: list[Box] = []
    for box in boxes:
        line.append(box)
        while width(line) > room and (cut := _best_cut(line, room)):
            lines.append(line[:cut])
            line = line[cut:]
            if repeat_sign and line[0].latex == _THIN_SPACE.latex:
                line[0] = _operator("*", 2)
    return [*lines, line]


def _best_cut(line: list[Box], room: float) -> int:
    """The index to break before, or 0. Each level of brackets is worth a third of a line left empty."""
    costs, used = {}, 0.0
    for i, box in enumerate(line):
        if i > 1 and box.gap is not None:
            within_product = box.gap > 0 and box.gap % 2 == 0
            costs[i] = box.gap / 6 + _BREAK_IN_PRODUCT * within_product - used / room
        used += box.width
    return min(costs, key=costs.__getitem__, default=0)
