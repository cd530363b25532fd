"""A problem's names and formulas in `derive`'s notation, for matplotlib's own typesetter.

That knows only part of LaTeX. For what it cannot set these functions give None, and the figure shows text.
"""

import re
from functools import lru_cache

from matplotlib.mathtext import MathTextParser

from tbopt.expressions.names import split_name
from tbopt.expressions.tree import Expression
from tbopt.expressions.typesetting import Notation
from tbopt.expressions.typesetting.layout import Layout, joined, width
from tbopt.problem import Problem

R0 = "$R_0$"
# In half ems. A longer formula would not fit beside a panel, and only text can be wrapped.
_WIDEST_FORMULA = 19


def of_name(problem: Problem, name: str) -> str | None:
    """The symbol of anything that the problem declares, or of a whole family such as I for I[age]."""
    names = tuple(problem._names)
    if name not in names:
        names = tuple(dict.fromkeys(split_name(entry)[0] for entry in names))
    notation = _notation(names)
    if name not in names or name in notation.substitutes:
        return None
    return _mathematics(notation.symbols[name].latex)


def of_formula(problem: Problem, formula: Expression) -> str | None:
    notation = _notation(tuple(problem._names))
    if not formula.names.isdisjoint(notation.substitutes):
        return None
    # With no room for a stacked fraction, whose letters would be too small to read.
    boxes = Layout(notation.symbols, 0).row(formula.tree)
    return _mathematics(joined(boxes).latex) if width(boxes) <= _WIDEST_FORMULA else None


@lru_cache(maxsize=8)
def _notation(names: tuple[str, ...]) -> Notation:
    return Notation(names)


@lru_cache(maxsize=1024)
def _mathematics(latex: str) -> str | None:
    # Matplotlib sets plain words, but would show LaTeX's escapes in them as they are written.
    if re.search(r"\\text|\\#|\$|--", re.sub(r"\\text\{([^{}\\]*)\}", r"\1", latex)):
        return None
    text = "$" + re.sub(r"\\[lr]vert", "|", re.sub(r"\\[Bb]igg?[lr]", "", latex)) + "$"
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return None
    return text


def of_r0(problem: Problem, name: str) -> str:
    """R0, or that of a strain, which is named R0_ and its first state. Empty for any other name."""
    state = name.removeprefix("R0_")
    if state != name and state in problem.equations.infected and (symbol := of_name(problem, state)):
        return f"{R0} of {symbol}"
    return R0 if name == "R0" else ""
