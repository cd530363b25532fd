"""Expression trees as mathematics: plain text, LaTeX and MathML. None of it needs SymPy."""

from tbopt.expressions.typesetting.notation import Notation
from tbopt.expressions.typesetting.sheet import Equation, Items, Note, Sheet

__all__ = ["Equation", "Items", "Notation", "Note", "Sheet"]
