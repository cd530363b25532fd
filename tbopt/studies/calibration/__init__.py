"""`calibrate`: draws from the posterior of [uncertainty], given [targets].

`forecast` runs the model for many sets of values, and `posterior` weighs its answers against the targets.
`sampling` brings four `chains` to that posterior, each moving in a `frame` of its own, until `convergence`
is satisfied. `cautions` has the warnings, and `study` puts all together in a `result`.
"""

from tbopt.studies.calibration.result import Calibration
from tbopt.studies.calibration.study import calibrate

__all__ = ["Calibration", "calibrate"]
