"""Estimating parameters and initial values from data.

`study.fit` takes these steps:

    inputs, series           what is estimated, and what each column is compared with
    prediction, likelihoods  the model's value for each row, and how the data scatter about it
    misfit, scales           the residuals, and the order of magnitude at which each estimate moves them
    least_squares            the search for their smallest sum of squares; `dispersions` weighs the series
    best_point, observations the checks on the best estimates, and the data beside the model that they give
    uncertainty, profiles    linearised intervals, and better ones where those mislead; `reproduction` adds R0
    adequacy                 whether the likelihood suits the data
    draws, bands             draws of the estimates, and the bands that they give
"""

from tbopt.fitting.result import Fit, Observation
from tbopt.fitting.study import fit

__all__ = ["Fit", "Observation", "fit"]
