"""Sections of equations and notes, and their forms for a terminal, a paper, a notebook and a web page."""

import html
import re
import textwrap
from bisect import bisect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise

from tbopt.expressions.printing import text
from tbopt.expressions.tree import Node
from tbopt.expressions.typesetting.layout import Layout, broken, connective, joined, width
from tbopt.expressions.typesetting.letters import latex_text
from tbopt.expressions.typesetting.notation import Box, Notation

# Widths in half ems. The text of LaTeX's plain article is 69 wide.
_PAGE_WIDTH = 64
_WIDEST_LEFT_SIDE = 12
_PHONE_WIDTH = 24
_TERMINAL_COLUMNS = 100
_ALIGNED = ("\\begin{align*}\n", "\n\\end{align*}")


@dataclass(frozen=True, init=False)
class _Parts:
    parts: tuple[Node | str, ...]

    def __init__(self, *parts: Node | str) -> None:
        object.__setattr__(self, "parts", parts)


class Equation(_Parts):
    """Formulas with relations such as "=" or words such as "if" between them."""

    def __str__(self) -> str:
        return " ".join(part if isinstance(part, str) else text(part) for part in self.parts)


class Note(_Parts):
    """Sentences, as plain words with short formulas among them."""

    def __str__(self) -> str:
        return self.written(str, text)

    def written(self, words: Callable[[str], str], formula: Callable[[Node], str]) -> str:
        return "".join(words(part) if isinstance(part, str) else formula(part) for part in self.parts)


Items = tuple[Equation | Note, ...]


@dataclass(frozen=True, eq=False)
class Sheet:
    """A title and the items under each heading, with the symbols of all the names in them."""

    title: str
    sections: Mapping[str, Items]
    notation: Notation

    def to_text(self) -> str:
        lines = [self.title]
        for heading, items in self.sections.items():
            lines += ["", heading, *map(_wrapped, items)]
        return "\n".join(lines) + "\n"

    def to_latex(self, *, standalone: bool = True) -> str:
        """A document that needs only amsmath, or without `standalone` its body alone."""
        lines = [f"% {latex} stands for {name}" for name, latex in self.notation.substitutes.items()]
        for heading, items in self.sections.items():
            lines.append(rf"\subsection*{{{latex_text(heading)}}}")
            lines += self._blocks(items, _latex_words, *_ALIGNED)
            lines.append("")
        body = "\n".join(lines)
        if not standalone:
            return body
        preamble = "\\documentclass{article}\n\\usepackage{amsmath}\n\\allowdisplaybreaks\n\\raggedright\n"
        title = rf"\section*{{{latex_text(self.title)}}}"
        return f"{preamble}\\begin{{document}}\n{title}\n\n{body}\\end{{document}}\n"

    def to_markdown(self) -> str:
        """Markdown for a notebook, which typesets what stands between dollar signs."""
        blocks = [f"**{_markdown_words(self.title)}**"]
        for heading, items in self.sections.items():
            blocks.append(f"**{_markdown_words(heading)}**")
            blocks += self._blocks(items, _markdown_words, "$$\n\\begin{aligned}\n", "\n\\end{aligned}\n$$")
        return "\n\n".join(blocks)

    def to_html(self) -> str:
        """A fragment with MathML, which needs no script, font or style sheet."""
        blocks = []
        for heading, items in self.sections.items():
            blocks.append(f"<h3>{html.escape(heading)}</h3>")
            blocks += map(self.mathml, items)
        return "\n".join(blocks)

    def latex(self, equation: Equation) -> str:
        """One equation, displayed."""
        return next(self._blocks((equation,), _latex_words, *_ALIGNED))

    def mathml(self, item: Equation | Note) -> str:
        """A note as a paragraph, or an equation as a `div` of class "equation".

        Browsers do not break a line inside a `math` element, so each term gets one of its own.
        """
        layout = Layout(self.notation.symbols, _PHONE_WIDTH)
        if isinstance(item, Note):
            words = item.written(html.escape, lambda node: f"<math>{layout.box(node).mathml}</math>")
            return f"<p>{words}</p>"
        terms = "<wbr>".join(map(_wrappable, _split(_row(layout, item.parts), lambda gap: gap <= 1)))
        style = "margin:0.4em 0;padding-left:2em;text-indent:-2em;overflow-x:auto;overflow-y:hidden"
        return f'<div class="equation" style="{style}">{terms}</div>'

    def _blocks(self, items: Items, words: Callable[[str], str], begin: str, end: str) -> Iterator[str]:
        """LaTeX for each run of notes, escaped by `words`, or of equations, between `begin` and `end`."""
        layout = Layout(self.notation.symbols, _PAGE_WIDTH - _WIDEST_LEFT_SIDE - 12)
        for is_note, run in groupby(items, lambda item: isinstance(item, Note)):
            if is_note:
                notes = (item for item in run if isinstance(item, Note))
                yield " ".join(note.written(words, lambda n: f"${layout.box(n).latex}$") for note in notes)
            else:
                yield begin + _aligned(layout, [item.parts for item in run]) + end


def _row(layout: Layout, parts: tuple[Node | str, ...]) -> list[Box]:
    return [
        box for part in parts for box in ([connective(part)] if isinstance(part, str) else layout.row(part))
    ]


def _aligned(layout: Layout, equations: list[tuple[Node | str, ...]]) -> str:
    """The rows of an alignment at each equation's first relation, or at its start if that is far off."""
    sides = [(_row(layout, parts[:1]), _row(layout, parts[1:])) for parts in equations]
    sides = [
        ([], left + right) if width(left) > _WIDEST_LEFT_SIDE else (left, right) for left, right in sides
    ]
    room = _PAGE_WIDTH - max(width(left) for left, _ in sides) - 2
    rows = []
    for left, right in sides:
        first, *continuations = (joined(line).latex for line in broken(right, room))
        rows += [f"{joined(left).latex} &{first}", *(rf"  &\quad {{}} {line}" for line in continuations)]
    # A bracket straight after the line break would be read as that break's option.
    return " \\\\\n".join("{}" + row if row.startswith("[") else row for row in rows)


def _split(boxes: list[Box], breaks: Callable[[int], bool]) -> list[list[Box]]:
    """The boxes in groups, with a new one at each gap that `breaks` allows."""
    starts = [0, *(i for i, box in enumerate(boxes) if i and box.gap is not None and breaks(box.gap))]
    return [boxes[start:end] for start, end in pairwise([*starts, len(boxes)])]


def _wrappable(term: list[Box]) -> str:
    """A term that moves to a new line whole, and wraps inside its brackets only if it is still too wide."""
    pieces = [
        '<math displaystyle="true" style="margin:0.2em 0">' + "".join(box.mathml for box in piece) + "</math>"
        for inner in _split(term, lambda gap: gap % 2 == 1)
        for piece in broken(inner, _PHONE_WIDTH + 4, repeat_sign=False)
    ]
    if len(pieces) == 1:
        return pieces[0]
    # Unlike a block, a table lines up with its neighbours by its first line.
    return f'<span style="display:inline-table;text-indent:0">{"<wbr>".join(pieces)}</span>'


def _wrapped(item: Equation | Note) -> str:
    """An item as indented lines for a terminal."""
    words = str(item)
    if isinstance(item, Note):
        return textwrap.fill(words, _TERMINAL_COLUMNS, initial_indent="  ", subsequent_indent="  ")
    # A line breaks before a sign, and as far outside brackets as it can without being left half empty.
    depths = list(accumulate((letter == "(") - (letter == ")") for letter in words))
    places = [sign.start() for sign in re.finditer(r"(?<!\(t) [-+] ", words)]
    lines, start, room = [], 0, _TERMINAL_COLUMNS - 6
    while len(words) - start > room and (first := bisect(places, start)) < len(places):
        choices = places[first : max(bisect(places, start + room), first + 1)]
        cut = min(choices, key=lambda place: depths[place] * room / 2 - place)
        lines.append(words[start:cut])
        start = cut + 1
    return "  " + "\n      ".join([*lines, words[start:]])


def _latex_words(words: str) -> str:
    """`latex_text`, but with the spaces at both ends kept."""
    return latex_text(f"x{words}x")[1:-1]


def _markdown_words(words: str) -> str:
    # A dollar sign alone in an element cannot pair with another.
    escaped = re.sub(r"[\\`*_\[\]<>&#|~!]", lambda sign: f"&#{ord(sign[0])};", re.sub(r"\s+", " ", words))
    return escaped.replace("$", "<span>&#36;</span>")
