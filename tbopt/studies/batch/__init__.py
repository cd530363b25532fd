"""Many solves of one problem: their order, where they run, and how their rows are saved."""

from tbopt.common.progress import Progress
from tbopt.studies.batch.cases import MOST_CASES, Case, Row
from tbopt.studies.batch.running import Running, solve_all

__all__ = ["MOST_CASES", "Case", "Progress", "Row", "Running", "solve_all"]
