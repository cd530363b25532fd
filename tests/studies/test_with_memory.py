"""The commands other than `solve`, on models with delays or a fractional order, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from command_line import run
from scipy.optimize import curve_fit
from scipy.special import gammaln

import tbopt
from tbopt import Problem, ProblemError
from tbopt.model.copies import Effort
from tbopt.studies.calibration.forecast import Forecast

TIMES = np.linspace(0, 2, 9)


def mittag_leffler(order, a, t, integrals=0):
    """The solution of D^order x = -a x from 1, or its integral from 0."""
    powers = order * np.arange(120) + integrals
    terms = (
        (-a) ** np.arange(120) * np.power.outer(np.asarray(t, float), powers) / np.exp(gammaln(powers + 1))
    )
    return terms.sum(axis=-1)


def retarded(delay, a, t):
    """The solution of x' = -a x(t - delay) that is 1 up to t = 0."""
    return sum((-a) ** k * np.maximum(t - (k - 1) * delay, 0) ** k / math.factorial(k) for k in range(40))


def decay(rate="-a*x(t - d)", **tables):
    file = {"horizon": 2, "parameters": {"a": 0.5, "d": 0.5}, "states": {"x": 1}, "dynamics": {"x": rate}}
    return Problem.from_dict(file | {"outputs": {"last": "final(x)"}} | tables)


def fractional(order, **tables):
    return decay("-a*x", order=order, parameters={"a": 0.5}, **tables)


def steering(order=1, **tables):
    """D^order x = u(t - d) from 0, where u is `past` before the start. `least_cost` has the optimum."""
    file = {
        "horizon": 2,
        "order": order,
        "parameters": {"d": 0.5, "past": 0.2},
        "states": {"x": 0},
        "controls": {"u": {"bounds": [-9, 9], "baseline": "past", "hold": 2}},
        "dynamics": {"x": "u(t - d)"},
        "objective": {"total": "integral(u^2) + (integral(x) - 1)^2"},
    }
    return Problem.from_dict(file | tables)


def least_cost(order=1.0, d=0.5, past=0.2):
    """The integral of x is drift + gain*u. With arrays, the least mean cost of one u for all."""
    power = np.add(order, 1)
    gamma = np.exp(gammaln(power + 1))
    gain = (2 - np.asarray(d)) ** power / gamma
    miss = 1 - past * (2.0**power / gamma - gain)
    return np.mean(miss**2) - np.mean(gain * miss) ** 2 / (2 + np.mean(gain**2))


def test_each_draw_has_its_own_delay_and_past():
    draws = pd.DataFrame({"d": [0, 0.3, 0.3, 0.3, 0.8], "a": [1, 0.4, 0.9, 0.6, 0.5], "x": [1, 2, 3, 4, 5]})
    result = tbopt.simulate(decay(), draws=draws)
    expected = [x * retarded(d, a, 2.0) for d, a, x in draws.to_numpy()]
    assert [row.outputs["last"] for row in result.rows] == pytest.approx(expected, rel=1e-6)


def test_each_draw_has_its_own_order():
    draws = pd.DataFrame({"order": [1, 0.6, 0.6, 0.9], "a": [1, 0.4, 0.9, 0.6]})
    result = tbopt.simulate(fractional(1), draws=draws)
    expected = [mittag_leffler(order, a, 2) for order, a in draws.to_numpy()]
    assert [row.outputs["last"] for row in result.rows] == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ProblemError, match=r"order = 1\.2.* is impossible: .*at most 1"):
        tbopt.simulate(fractional(1), draws=pd.DataFrame({"order": [0.9, 1.2]}))


def test_a_rule_may_look_back_in_an_ordinary_model():
    problem = decay("-u", parameters={}, controls={"u": {"bounds": [-1, 1]}})
    result = tbopt.simulate(problem, controls={"u": "0.7*x(t - 0.5)"}, every=1, show="final(x)")
    assert result.states["x"] == pytest.approx(retarded(0.5, 0.7, result.time), abs=1e-7)
    assert result.controls["u"] == pytest.approx(0.7 * retarded(0.5, 0.7, result.time - 0.5), abs=1e-6)
    assert result.periods[0].values["final(x)"] == pytest.approx(retarded(0.5, 0.7, 1.0))


def test_the_order_is_fitted_from_1_with_a_rate_and_an_initial_value():
    data = pd.DataFrame({"t": TIMES, "x": 2 * mittag_leffler(0.7, 1.2, TIMES)})
    options = {"time": "t", "observe": {"x": "x"}, "starts": 1, "profile": "off"}
    result = tbopt.fit(fractional(1), data, estimate=["order", "a", "x"], **options)
    assert result.parameters == pytest.approx({"order": 0.7, "a": 1.2, "x": 2}, rel=1e-7)
    assert result.bounds["order"] == (0, 1)
    with pytest.raises(ProblemError, match="'order' is the order, whose bounds"):
        tbopt.fit(fractional(1), data, estimate={"order": (0.5, 2)}, **options)


def test_a_delay_is_fitted_from_0_to_counts_of_a_delayed_flow():
    counts = -np.diff(retarded(0.6, 0.8, TIMES)) + 1e-3 * np.resize([1, -1], 8)
    result = tbopt.fit(
        decay().with_values(d=0),
        pd.DataFrame({"t": TIMES[:-1], "out": counts}),
        time="t",
        observe={"integral(a*x(t - d))": "out"},
        estimate={"d": (0, 1), "a": (0.1, 2)},
        starts=1,
        profile="off",
    )
    best, covariance = curve_fit(lambda t, d, a: -np.diff(retarded(d, a, t)), TIMES, counts, (0.5, 0.7))
    assert list(result.parameters.values()) == pytest.approx(best, rel=1e-6)
    assert list(result.standard_errors.values()) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


def test_the_data_may_lag_behind_an_ordinary_model():
    data = pd.DataFrame({"t": TIMES, "x": np.exp(-0.5 * np.maximum(TIMES - 0.3, 0))})
    result = tbopt.fit(
        decay("-a*x"), data, time="t", observe={"x(t - d)": "x"}, estimate={"d": (0, 1)}, starts=1
    )
    assert result.parameters["d"] == pytest.approx(0.3)


def test_rates_that_act_only_as_a_product_are_found_out():
    problem = decay("-a*b*x", order=0.8, parameters={"a": 0.5, "b": 2.4})
    data = pd.DataFrame({"t": TIMES, "x": mittag_leffler(0.8, 1.2, TIMES) + 1e-3 * np.resize([1, -1], 9)})
    result = tbopt.fit(
        problem, data, time="t", observe={"x": "x"}, estimate=["a", "b"], starts=1, profile="off"
    )
    assert result.parameters["a"] * result.parameters["b"] == pytest.approx(1.2, rel=1e-2)
    assert result.standard_errors == {"a": math.inf, "b": math.inf}


def test_a_calibration_forecasts_with_each_set_of_its_own_order():
    priors = {"order": {"normal": [0.9, 0.1]}, "a": {"uniform": [0, 1]}}
    target = {"value": "integral(x)", "times": [0, 1], "period": 1, "values": [1, 1], "sd": 0.1}
    problem = fractional(1, uncertainty=priors, targets={"count": target})
    sets = np.array([[0.7, 0.3], [1, 0.5], [0.7, 0.9], [1.1, 0.5]])
    (counts,) = Forecast(problem, problem._targets)(sets, Effort(1e-7))
    expected = [np.diff(mittag_leffler(order, a, [0, 1, 2], 1)) for order, a in sets[:3]]
    assert counts[:3] == pytest.approx(np.array(expected), rel=1e-6)
    assert np.isnan(counts[3]).all()


@pytest.mark.parametrize(
    "drawn", [{"order": [0.9, 1.0], "d": [0, 0]}, {"d": [0.0, 0.8]}, {"past": [0.0, 0.9]}]
)
def test_one_policy_suits_draws_with_their_own_memory(drawn):
    result = tbopt.robust(steering(), draws=pd.DataFrame(drawn), perfect_information=False, search="off")
    assert result.objective == pytest.approx(
        least_cost(**{k: np.array(x) for k, x in drawn.items()}), rel=1e-5
    )
    assert np.mean([row.objective for row in result.rows]) == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize(("name", "d"), [("past", 0.5), ("d", 0.0), ("order", 0.0)])
def test_the_derivatives_by_the_past_a_delay_of_0_and_an_order_of_1(name, d):
    values = {"order": 1, "d": d, "past": 0.2}
    result = tbopt.sensitivity(steering().with_values(d=d), wrt=name, search="off")
    above, below = (least_cost(**values | {name: values[name] + h}) for h in (1e-5, -1e-5))
    assert result.derivatives[name]["objective"] == pytest.approx((above - below) / 2e-5, rel=1e-3)


def test_a_saved_solution_has_the_problems_own_states_and_a_scan_starts_at_no_delay(tmp_path):
    (path := tmp_path / "problem.toml").write_text(steering().to_toml())
    run("solve", str(path), "--out", str(tmp_path / "one"), "--figure-format", "none", "--search", "off")
    frame = tbopt.read(tmp_path / "one").at([0, 0.5])
    assert list(frame) == ["x", "u", "costate(x)"]
    assert frame["x"].tolist() == pytest.approx([0, 0.1])
    rows = tbopt.scan(steering(), {"d": [0, 0.5]}, jobs=1, search="off").rows
    assert [row.objective for row in rows] == pytest.approx(
        [least_cost(**row.values) for row in rows], rel=1e-5
    )
