"""Pontryagin's conditions for a problem, written out as a paper would print them."""

from tbopt.indirect.derivation.deriving import derive
from tbopt.indirect.derivation.result import ControlLaw, Derivation

__all__ = ["ControlLaw", "Derivation", "derive"]
