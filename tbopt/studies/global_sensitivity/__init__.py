"""How much of the optimum's spread over ranges of values each name accounts for."""

from tbopt.studies.global_sensitivity.result import GlobalSensitivity
from tbopt.studies.global_sensitivity.study import global_sensitivity

__all__ = ["GlobalSensitivity", "global_sensitivity"]
