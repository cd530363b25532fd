"""The optimum over a grid of parameters, initial values or horizons.

`study` lays out the grid, `measuring` solves it or takes R0, and `crossings` finds where the basin changes.
"""

from tbopt.studies.scan.result import Scan
from tbopt.studies.scan.study import scan

__all__ = ["Scan", "scan"]
