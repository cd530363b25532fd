"""How the optimum depends on the weights, the parameters and the initial values.

`study` differentiates the optimum, and `trust` checks the derivatives against `differences` of new solves.
"""

from tbopt.studies.sensitivity.result import Sensitivity
from tbopt.studies.sensitivity.study import sensitivity

__all__ = ["Sensitivity", "sensitivity"]
