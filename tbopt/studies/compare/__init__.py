"""The direct method against the sweep. `work_precision` also measures their errors against their times."""

from tbopt.studies.compare.result import Comparison
from tbopt.studies.compare.study import compare

__all__ = ["Comparison", "compare"]
