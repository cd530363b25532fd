"""R0, equilibria and their stability."""

from tbopt.studies.analysis.analyzing import analyze
from tbopt.studies.analysis.results import Analysis

__all__ = ["Analysis", "analyze"]
