"""The optimum over a grid of parameters, initial values or horizons."""

from tbopt.studies.scanning.grid import scan
from tbopt.studies.scanning.result import Scan

__all__ = ["Scan", "scan"]
