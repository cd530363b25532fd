"""Formulas with a corner solve as well as their smooth equivalents."""

import numpy as np
import pytest
from control_problems import problem

import tbopt
from tbopt.checks import Candidate, verify
from tbopt.model import model_of
from tbopt.simulation.ode import integrate
from tbopt.trajectory import Policy


@pytest.mark.parametrize("given", ["min(d, S)", "-max(-d, -S)"])
def test_doses_limited_by_min_equal_those_limited_by_a_constraint(given):
    def campaign(given, **tables):
        dynamics = {"S": f"-0.3*S*I/1e6 - ({given})", "I": "0.3*S*I/1e6 - I/7"}
        return problem(200, {"S": 999_900, "I": 5_000}, {"d": [0, 20_000]}, dynamics, "I + 0.01*d", **tables)

    constrained = tbopt.solve(campaign("d", constraints={"limit": "d <= S"}))
    assert constrained.objective == pytest.approx(870205.3, rel=1e-6)
    assert tbopt.solve(campaign(given)).objective == pytest.approx(constrained.objective, rel=1e-6)


def rising_reward(norm, lowest):
    """The reward for a step r along (0.6, 0.8) is t r, so r = max(t - 1, 0), and the objective is -1/6."""
    running = f"{norm} + (u^2 + w^2)/2 - t*(0.6*u + 0.8*w)"
    controls = {"u": [lowest, 5], "w": [lowest, 5]}
    return problem(2, {"x": 0}, controls, {"x": "u + w"}, running, definitions={"square": "u*u + w*w"})


@pytest.mark.parametrize("lowest", [0, -5])
@pytest.mark.parametrize("norm", ["sqrt(u^2 + w^2)", "(4*u^2 + 4*w^2)^0.5/2", "sqrt(square)"])
def test_a_norm_may_rest_at_zero(norm, lowest):
    solution = tbopt.solve(rising_reward(norm, lowest))
    assert solution.objective == pytest.approx(-1 / 6, rel=1e-6)
    np.testing.assert_allclose(solution.controls["w"], 0.8 * np.maximum(solution.time - 1, 0), atol=5e-3)


def test_resting_is_not_optimal_where_only_both_controls_together_pay():
    running = "1 + sqrt(u^2 + w^2) - 0.8*(u + w)"
    model = model_of(problem(1, {"x": 0}, {"u": [-1, 1], "w": [-1, 1]}, {"x": "u + w"}, running))
    run = integrate(model, Policy.constant(np.zeros(2), 1.0))
    assert verify(model, Candidate.of_run(model, run), 1e-6).checks["pontryagin"].value > 0.1
