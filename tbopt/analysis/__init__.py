"""R0, equilibria and their stability, at constant controls. `study.analyze` builds on these in turn:

system, flow                        the autonomous system, runs to rest, and Newton's method
disease_free, reproduction          the disease-free equilibrium, and the next-generation matrix there
equilibria                          the search for all equilibria, and the stability of each
formula, elasticities, invasion     R0 in symbols, its derivatives, and a strain's number beside the others
family, continuation, diagram       the systems along one number, a curve of their equilibria, and all curves
thresholds, bifurcation             the controls that end the disease, and the direction at R0 = 1
periodic                            the R0 of a whole period
memory                              what carries over to delays and to a fractional order

`branches`, with its `arcs`, and `portrait` are computed from a result, on request.
"""

from tbopt.analysis.result import Analysis
from tbopt.analysis.study import analyze

__all__ = ["Analysis", "analyze"]
