"""R0, equilibria and their stability, at constant controls. `study.analyze` builds on these in turn:

system, flow                        the autonomous system, runs to rest, and Newton's method
disease_free, reproduction          the disease-free equilibrium, and the next-generation matrix there
equilibria                          the search for all equilibria, and the stability of each
formula, elasticities, thresholds   R0 in symbols, its derivatives, and the controls that bring it to 1

`branches` and `portrait` are computed from a result, on request.
"""

from tbopt.analysis.result import Analysis
from tbopt.analysis.study import analyze

__all__ = ["Analysis", "analyze"]
