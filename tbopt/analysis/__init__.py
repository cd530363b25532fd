"""R0, equilibria and their stability."""

from tbopt.analysis.result import Analysis
from tbopt.analysis.study import analyze

__all__ = ["Analysis", "analyze"]
