"""Many solves of one problem.

`running` takes a study's `cases` to local `processes` or to `executors`, in which a `worker` solves them.
`store` saves each row as it comes, and `tables` sums the rows up.
"""

from tbopt.common.progress import Progress
from tbopt.studies.batch.cases import MOST_CASES, Case, Row
from tbopt.studies.batch.running import Running, solve_all

__all__ = ["MOST_CASES", "Case", "Progress", "Row", "Running", "solve_all"]
