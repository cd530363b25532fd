"""Pontryagin's conditions. They typeset themselves, so there are no blocks."""

from tbopt.derivation import Derivation
from tbopt.presentation.files import Contents


def files(derivation: Derivation) -> Contents:
    return {"derivation.txt": derivation.to_text(), "derivation.tex": derivation.to_latex()}
