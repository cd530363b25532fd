"""Combinations of the controls, and which of them are worth their cost.

`choices` lists them, `study` solves them, `dominance` ranks them, and `accuracy` solves again those that are
too close to rank. `uncertainty` costs their policies over draws.
"""

from tbopt.studies.strategies.result import Strategies, Strategy
from tbopt.studies.strategies.study import strategies

__all__ = ["Strategies", "Strategy", "strategies"]
