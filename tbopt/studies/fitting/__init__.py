"""Estimating parameters and initial values from data."""

from tbopt.studies.fitting.estimation import fit
from tbopt.studies.fitting.result import Fit, Observation

__all__ = ["Fit", "Observation", "fit"]
