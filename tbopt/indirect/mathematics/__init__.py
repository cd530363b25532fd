"""Expression trees as mathematics: plain text, LaTeX and MathML. None of it needs SymPy."""

from tbopt.indirect.mathematics.model_sheet import model_sheet
from tbopt.indirect.mathematics.notation import Notation
from tbopt.indirect.mathematics.sheet import Equation, Note, Section, Sheet

__all__ = ["Equation", "Notation", "Note", "Section", "Sheet", "model_sheet"]
