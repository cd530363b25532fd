"""Many solves of one problem: their order, where they run, and how their rows are saved."""

from tbopt.studies.batch.points import MOST_POINTS, Point, Row
from tbopt.studies.batch.running import Running, solve_all
from tbopt.studies.progress import Progress

__all__ = ["MOST_POINTS", "Point", "Progress", "Row", "Running", "solve_all"]
