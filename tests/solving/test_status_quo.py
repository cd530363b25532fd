"""A baseline that depends on time, against the same curve written into the model and against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest

import tbopt
from tbopt.presentation.views.simulate import _circumstances

CURVE = "past + grow*step(t - 2022.5)"


def tables(**control):
    return {
        "start_time": 2020,
        "horizon": 2024,
        "parameters": {"grow": 0.2, "beta": 1.0},
        "series": {"past": {"times": [2018, 2022], "values": [0.0, 0.4]}},
        "states": {"S": 0.9, "I": 0.1},
        "controls": {"u": {"bounds": [0, 1], "baseline": "usual", **control}, "v": {"bounds": [0, 1]}},
        "definitions": {"usual": CURVE},
        "dynamics": {"S": "0.1 - beta*S*I - 0.1*S", "I": "beta*S*I - (0.1 + u + v)*I"},
        "objective": {"running": "10*I + u^2 + v^2"},
        "outputs": {"cost": "integral(u + v)", "cases": "integral(beta*S*I)", "most": "peak(u)"},
        "epidemiology": {"infected": ["I"], "new_infections": {"I": "beta*S*I"}},
    }


def problem(**control):
    return tbopt.Problem.from_dict(tables(**control))


def by_hand():
    data = tables()
    data["definitions"]["u"] = CURVE
    del data["controls"]["u"]
    return tbopt.Problem.from_dict(data)


@pytest.mark.parametrize("hold", [False, 1])
def test_the_run_without_control_follows_the_curve(hold):
    solution, run = tbopt.solve(problem(hold=hold)), tbopt.simulate(problem(hold=hold))
    expected = tbopt.simulate(by_hand())
    assert solution.baseline_objective == pytest.approx(expected.objective, rel=1e-7)
    assert solution.baseline_outputs == pytest.approx({**expected.outputs, "cost": 1.7, "most": 0.6})
    assert (run.policy, run.feasible, run.warnings, dict(run.rules)) == ("baseline", True, (), {})
    assert run.objective == pytest.approx(expected.objective, rel=1e-9)
    assert "These controls follow their baselines over time: u = usual." in _circumstances(run)
    assert tbopt.simulate(problem(), controls={"u": 0.2}).policy == "constant"


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_a_control_that_is_off_follows_the_curve(method):
    solution = tbopt.solve(problem(off=True), method=method)
    assert solution.objective == pytest.approx(tbopt.solve(by_hand()).objective, rel=2e-6)
    assert solution.at([2021, 2022.4, 2023])["u"].tolist() == pytest.approx([0.3, 0.4, 0.6])
    assert "u is off, at its baseline (usual), throughout." in solution.summary()


def test_a_curve_that_starts_at_zero_is_not_taken_for_zero():
    data = tables(off=True, baseline="0.1*(t - 2020)")
    data["objective"]["running"] = "u^1.5 + v^2"
    solution = tbopt.solve(tbopt.Problem.from_dict(data))
    assert [solution.objective, solution.baseline_objective] == pytest.approx([0.1**1.5 * 4**2.5 / 2.5] * 2)


def test_analyze_takes_the_curve_at_its_time():
    with pytest.raises(tbopt.ProblemError, match="the baseline of u depends on time"):
        tbopt.analyze(problem())
    analysis = tbopt.analyze(problem(), time=2023, starts=1)
    assert analysis.r0 == pytest.approx(1 / 0.7)
    assert analysis.elasticities["grow"] == pytest.approx(-0.2 / 0.7)


def test_a_fit_estimates_what_the_curve_depends_on():
    data = tables() | {"states": {"I": 1}, "dynamics": {"I": "-(u + v)*I"}, "outputs": {}}
    del data["epidemiology"]
    table = pd.DataFrame({"t": [2022, 2023, 2024], "y": np.exp(-np.array([0.6, 1.15, 1.85]))})
    options = {"time": "t", "observe": {"I": "y"}, "estimate": {"grow": (0, 1)}, "starts": 1}
    fitted = tbopt.fit(tbopt.Problem.from_dict(data), table, **options)
    assert math.isclose(fitted.parameters["grow"], 0.3, rel_tol=1e-5)


@pytest.mark.parametrize(
    ("baseline", "words"),
    [("I", "'I' is a state, and a baseline takes only time"), ("log(2021 - t)", "not a real number at t = ")],
)
def test_a_wrong_baseline_is_named(baseline, words):
    with pytest.raises(tbopt.ProblemError, match=f"controls.u.baseline.*{words}"):
        problem(baseline=baseline)
