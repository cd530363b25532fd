"""The five papers' optima in their default scenarios, and the accuracy at which methods are compared."""

import math

ACCURACY = 1e-6
# Fine collocation and a boundary-value solve of Pontryagin's conditions agree on these within 2e-8.
OPTIMA = {
    "two-strain": 31726.74416,
    "indonesia": 1014.440831,
    "vaccination": 340928649.8,
    "tb-hiv": 874.7101978,
    "malang": 13.24975571,
}
CERTAINTY = 2e-8


def error(paper: str, objective: float) -> float:
    """The relative distance from the known optimum; infinite for a run that gave no number."""
    return abs(objective / OPTIMA[paper] - 1) if math.isfinite(objective) else math.inf
