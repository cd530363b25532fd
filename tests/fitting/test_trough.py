"""Fits through a trough in which infections fall to 1e-28, against a run in logarithms."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import tbopt
from tbopt.data.timeline import Timeline
from tbopt.fitting import bands, inputs
from tbopt.fitting.prediction import FAIR, Predictor, observing_model

BIRTHS = 1 / 18250
# No row lies in the trough.
DAYS = np.array([0, 5, 20, 2380, 2400, 2420, 2440.0])


def waves(change="1", latent=False):
    new, ended = f"beta*{change}*S*I/1e6", f"(0.125 + {BIRTHS})*I"
    ill = {"E": f"{new} - 1e6*E", "I": f"1e6*E - {ended}"} if latent else {"I": f"{new} - {ended}"}
    states = {"S": 990_000, "I": 10_000} | ({"E": 0} if latent else {})
    dynamics = {"S": f"{BIRTHS}*(1e6 - S) - {new}", **ill}
    return tbopt.Problem.from_dict(
        {"horizon": 2500, "parameters": {"beta": 1.99}, "states": states, "dynamics": dynamics}
    )


def log_ill(days, beta):
    def rates(_, y):
        return [BIRTHS * (1e6 - y[0]) - beta * y[0] * np.exp(y[1]) / 1e6, beta * y[0] / 1e6 - 0.125 - BIRTHS]

    start = [990_000, np.log(10_000)]
    return solve_ivp(rates, (0, days[-1]), start, "DOP853", days, rtol=1e-12, atol=1e-12, max_step=10).y[1]


@pytest.mark.parametrize("problem", [waves(), waves(latent=True), waves("(1 + 1e-12*step(t - 900))")])
def test_values_and_derivatives_keep_their_digits(problem):
    model = observing_model(problem, inputs.checked_observed(problem, {"I": "y"}))
    predictor = Predictor(model, inputs.checked_unknowns(problem, "beta"), {}, Timeline(DAYS, DAYS, DAYS, 0))
    ill, beta = np.exp(log_ill(DAYS, 2)), np.array([2.0])
    slopes = ill * (log_ill(DAYS, 2 + 1e-5) - log_ill(DAYS, 2 - 1e-5)) / 2e-5
    assert predictor.values(beta, FAIR)[:, 0] == pytest.approx(ill, rel=1e-4)
    assert predictor.derivatives(beta, FAIR)[:, 0, 0] == pytest.approx(slopes, rel=1e-3)


def test_a_state_that_a_ramp_feeds_with_rounding_costs_the_trough_no_digits():
    tables = waves().to_dict()
    tables["states"]["T"], tables["dynamics"]["T"] = 0, "(1 + tanh((t - 2000)/80))*S/1e3 - T"
    problem = tbopt.Problem.from_dict(tables)
    model = observing_model(problem, inputs.checked_observed(problem, {"I": "y"}))
    predictor = Predictor(model, inputs.checked_unknowns(problem, "beta"), {}, Timeline(DAYS, DAYS, DAYS, 0))
    assert predictor.values(np.array([2.0]), FAIR)[:, 0] == pytest.approx(np.exp(log_ill(DAYS, 2)), rel=1e-4)


@pytest.mark.slow
def test_a_fit_with_its_draws_and_bands(monkeypatch):
    monkeypatch.setattr(bands, "_RUNS", 4)
    data = pd.DataFrame({"t": DAYS, "y": np.exp(log_ill(DAYS, 2))})
    options = {"likelihood": "lognormal", "starts": 1, "draws": 4, "profile": "off"}
    found = tbopt.fit(waves(), data, time="t", observe={"I": "y"}, estimate={"beta": (1, 3)}, **options)
    assert found.parameters["beta"] == pytest.approx(2, rel=1e-6)
    assert found.warnings == ()
    band = found.bands()
    for edge in ("low", "fitted", "high"):
        assert np.log(band[edge].to_numpy()) == pytest.approx(log_ill(band.t.to_numpy(), 2), abs=1e-3)
    assert band.high.min() < 1e-27
