"""Stiff problems in which a compartment is used up at a saturating rate."""

import numpy as np
import pytest
from control_problems import problem, rerun_exported

import tbopt


@pytest.mark.slow
def test_immunotherapy_that_clears_a_tumour():
    """Treating in full from day 109.07 to day 344.78 earns -9.49993e10."""
    dynamics = {
        "X": "8.5e-5*Y - 0.03*X + 0.1245*X*Z/(2e7 + Z)",
        "Y": "0.18*Y*(1 - 1e-9*Y) - X*Y/(1e5 + Y)",
        "Z": "5*X*Y/(1e3 + Y) - 10*Z + 1e8*v",
    }
    states = {"X": 1, "Y": 1, "Z": 1}
    solution = tbopt.solve(
        problem(350, states, {"v": [0, 1]}, dynamics, "X - Y + Z - 1e8*v", sense="maximize")
    )

    def rates(_, y, controls):
        (x, tumour, z, _), (v,) = y, controls
        return [
            8.5e-5 * tumour - 0.03 * x + 0.1245 * x * z / (2e7 + z),
            0.18 * tumour * (1 - 1e-9 * tumour) - x * tumour / (1e5 + tumour),
            5 * x * tumour / (1e3 + abs(tumour)) - 10 * z + 1e8 * v,
            x - tumour + z - 1e8 * v,
        ]

    assert solution.objective == pytest.approx(
        rerun_exported(solution, rates, [1, 1, 1, 0], "LSODA")[-1, 3], rel=1e-5
    )
    assert solution.objective > -9.49993e10


@pytest.mark.slow
def test_a_fed_batch_reactor():
    """Feeding 19.31 until 28.9, nothing until 30.57 and then 9.28 yields 87.699."""
    dynamics = {
        "X": "h1*X - u*X/(500*V)",
        "P": "h2*X - 0.01*P - u*P/(500*V)",
        "G": "-h1*X/0.47 - h2*X/1.2 - 0.029*X*G/(0.0001 + G) + u/V*(1 - G/500)",
        "V": "u/500",
    }
    reactor = problem(
        132,
        {"X": 1.5, "P": 0, "G": 0, "V": 7},
        {"u": [0, 50]},
        dynamics,
        terminal="P*V",
        sense="maximize",
        definitions={"h1": "0.11*G/(0.006*X + G)", "h2": "0.0055*G/(0.0001 + G*(1 + 10*G))"},
        constraints={"cells": "X <= 40", "sugar": "G <= 25", "volume": "final(V) <= 10"},
    )
    solution = tbopt.solve(reactor, search="off")
    assert solution.objective > 88.04
    assert np.min(solution.states["G"]) >= 0
