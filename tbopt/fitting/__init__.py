"""Estimating parameters and initial values from data.

`study.fit` takes these steps:

    inputs, observations     what is estimated, and what each column of the data is compared with
    prediction, segments     the model's value for each row, and its derivatives, also across breaks
    memory                   the same with delays or a fractional order
    likelihoods, misfit      how the data scatter about the model, and the residuals that follow
    scales, least_squares    where to start, and the search for the smallest sum of squares
    dispersions              how much each column scatters, which weighs the columns against each other
    uncertainty, profiles    linearised intervals, and better ones where those mislead, also for R0
    diagnostics              the checks on the best fit, and on whether the likelihood suits the data
    draws, bands             draws of the estimates, and the bands that they give
"""

from tbopt.fitting.result import Fit, Observation
from tbopt.fitting.study import fit

__all__ = ["Fit", "Observation", "fit"]
