"""Fits against published figures, closed forms and an independent integrator."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import linregress, t

import tbopt
from tbopt.data.timeline import Timeline
from tbopt.fitting import inputs, least_squares
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import Predictor, observing_model

TIMES = np.linspace(0, 5, 11)
WOBBLE = 0.01 * np.sin(9 * TIMES)
SIR = {
    "horizon": 1,
    "parameters": {"beta": 1, "gamma": "1/duration", "duration": 1, "N": 1000, "seeds": 1},
    "states": {"S": "N - seeds", "I": "seeds"},
    "controls": {"u": {"bounds": [0, 1]}},
    "definitions": {"infections": "(1 - u)*beta*S*I/N"},
    "dynamics": {"S": "-infections", "I": "infections - gamma*I"},
    "outputs": {"cases": "integral(infections)"},
}


def model(parameters, states, **dynamics):
    return tbopt.Problem.from_dict(
        {"horizon": 1, "parameters": parameters, "states": states, "dynamics": dynamics}
    )


def fit_x(problem, values, estimate, observed="x", times=TIMES, **options):
    data = pd.DataFrame({"t": times, "y": values})
    return tbopt.fit(
        problem, data, time="t", observe={observed: "y"}, estimate=estimate, **{"starts": 2, **options}
    )


def outbreak(times, beta=1.8, duration=2.0, seeds=4.0):
    def rates(_, y):
        return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - y[1] / duration]

    return solve_ivp(rates, (0, times[-1]), [1000 - seeds, seeds], "DOP853", times, rtol=1e-11, atol=1e-11).y


def said(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("options", [{"starts": 3}, {"method": "evolution", "starts": 1, "generations": 5}])
def test_indonesia(options):
    bounds = {"beta": (0, 2), "gamma": (0, 1)}
    problem = tbopt.load("indonesia")
    result = tbopt.fit(
        problem, "indonesia", time="year", observe={"I": "cumulative"}, estimate=bounds, **options
    )
    assert result.initial_sse == pytest.approx(43188.48, abs=0.005)
    assert result.sse == pytest.approx(26990.05, abs=0.005)
    assert result.parameters == pytest.approx({"beta": 0.65275, "gamma": 0.06947}, abs=5e-6)
    assert (result.origin, result.converged, result.warnings) == (2008, True, ())


def test_malang_beats_table_3():
    problem = tbopt.load("malang").with_values(S=7915, I=1433)
    shared = {"time": "year", "time_unit": "year", "observe": {"S": "susceptible", "I": "infected"}}
    hidden = {"E": (0, 20000), "R": (0, 20000)}
    rates = dict.fromkeys(["beta", "eta", "mu", "nu", "alpha", "gamma", "theta"], (0, 1)) | {"pi": (0, 5000)}
    table_3 = tbopt.fit(problem, "malang", estimate=hidden, starts=2, **shared)
    ours = tbopt.fit(problem, "malang", estimate=rates | hidden, starts=2, **shared)
    assert ours.sse < 6e7 < table_3.sse / 10
    assert said(ours, "cannot tell")

    p = ours.problem.parameters

    def system_1(_, y):
        s, e, i, r = y
        new = p["beta"] * s * i / (1 + p["eta"] * i)
        return [
            p["pi"] - new - p["mu"] * s,
            new - (p["mu"] + p["nu"]) * e,
            p["nu"] * e - (p["gamma"] + p["alpha"] + p["mu"]) * i + p["theta"] * r,
            p["gamma"] * i - (p["mu"] + p["theta"]) * r,
        ]

    run = solve_ivp(system_1, (0, 8), list(ours.problem.states.values()), "LSODA", np.arange(9), rtol=1e-10)
    data = [series.observed for series in ours.observations.values()]
    assert np.sum((run.y[[0, 2]] - data) ** 2) == pytest.approx(ours.sse, rel=1e-6)


def test_recovers_an_outbreak_from_noisy_counts_and_prevalence_with_gaps():
    rng, times = np.random.default_rng(3), np.arange(16.0)
    susceptible, infected = outbreak(np.arange(17.0))
    data = pd.DataFrame({"day": times, "new": -np.diff(susceptible), "ill": infected[:-1]})
    data[["new", "ill"]] += rng.normal(0, [1, 4], (16, 2))
    data.loc[3, "new"] = data.loc[[5, 6], "ill"] = np.nan
    result = tbopt.fit(
        tbopt.Problem.from_dict(SIR),
        data,
        time="day",
        observe={"cases": "new", "I": "ill"},
        estimate={"beta": (0, 50), "duration": (0.01, 30), "seeds": (0, 100)},
        starts=4,
    )
    for name, truth in {"beta": 1.8, "duration": 2.0, "seeds": 4.0}.items():
        low, high = result.intervals[name]
        assert 0.8 * truth < low < truth < high < 1.2 * truth
    assert [len(values) for values in result.residuals.values()] == [15, 14]
    assert result.problem.states["S"] == pytest.approx(1000 - result.parameters["seeds"])
    assert result.problem.parameters["gamma"] == pytest.approx(1 / result.parameters["duration"])
    assert result.problem.horizon == 1
    assert result.warnings == ()


def test_sensitivities_match_finite_differences():
    problem = tbopt.Problem.from_dict(SIR | {"controls": {"u": {"bounds": [0, 1], "baseline": "seeds/20"}}})
    observed = inputs.checked_observed(problem, {"gamma*I^2*cos(t)": "", "integral(infections*t)/S": ""})
    unknowns = inputs.checked_unknowns(problem, ["beta", "duration", "seeds", "I"])
    predictor = Predictor(
        observing_model(problem, observed), unknowns, {}, Timeline(TIMES, TIMES, TIMES + 1, 0)
    )
    point = np.array([1.8, 2.0, 4.0, 3.0])
    exact = predictor.derivatives(point, 1e-11)
    for i, step in enumerate(1e-4 * np.eye(4)):
        slope = (predictor.values(point + step, 1e-12) - predictor.values(point - step, 1e-12)) / 2e-4
        assert (np.abs(exact[..., i] - slope).max(axis=0) < 1e-5 * np.abs(slope).max(axis=0)).all()


def test_intervals_are_those_of_linear_regression():
    values = 2 + 3 * TIMES + 30 * WOBBLE
    result = fit_x(model({"a": 1}, {"x": 1}, x="a"), values, ["a", "x"])
    line, quantile = linregress(TIMES, values), t.ppf(0.975, 9)
    assert result.intervals["a"] == pytest.approx(line.slope + np.array([-1, 1]) * quantile * line.stderr)
    assert result.standard_errors["x"] == pytest.approx(line.intercept_stderr)


def test_each_series_has_its_own_noise():
    problem = model({"a": 1, "b": 1}, {"x": 0, "y": 0}, x="a", y="b")
    data = pd.DataFrame({"t": TIMES, "x": TIMES + WOBBLE, "y": TIMES + 50 * WOBBLE})
    result = tbopt.fit(problem, data, time="t", observe={"x": "x", "y": "y"}, estimate=["a", "b"], starts=1)
    assert result.standard_errors["b"] == pytest.approx(50 * result.standard_errors["a"])


def test_weights_move_the_estimate_and_leave_sse_plain():
    data = pd.DataFrame({"t": TIMES, "x": 1.0, "y": 5.0})
    problem = model({}, {"x": 1}, x="0")
    observe = {"x": "x", "1*x": "y"}
    result = tbopt.fit(problem, data, time="t", observe=observe, estimate="x", weights={"1 * x": 3}, starts=1)
    assert result.parameters["x"] == pytest.approx(4)
    assert result.sse == pytest.approx(11 * (9 + 1))


@pytest.mark.parametrize(
    ("options", "start", "end"),
    [
        ({}, TIMES, TIMES + 0.5),
        ({"period": 0.2}, TIMES, TIMES + 0.2),
        ({"counts": "ending"}, TIMES, TIMES + 0.5),
        ({"counts": "ending", "origin": -2}, TIMES + 1.5, TIMES + 2),
        ({"counts": "cumulative"}, 0 * TIMES, TIMES),
    ],
)
def test_the_period_of_a_count(options, start, end):
    counts = (np.exp(0.4 * end) - np.exp(0.4 * start)) / 0.4
    result = fit_x(
        model({"a": 1}, {"x": 1}, x="a*x"), counts, {"a": (0, 1)}, "integral(x)", starts=1, **options
    )
    assert result.parameters["a"] == pytest.approx(0.4, rel=1e-7)
    assert result.observations["integral(x)"].periods == pytest.approx(np.column_stack([start, end]))


def test_a_given_control_replaces_the_baseline():
    problem = tbopt.Problem.from_dict(SIR).with_values(duration=2, seeds=4)
    result = fit_x(problem, outbreak(TIMES)[1], {"beta": (0, 10)}, "I", controls={"u": 0.5})
    assert result.parameters["beta"] == pytest.approx(3.6, rel=1e-7)
    assert (result.controls, result.problem.controls) == ({"u": 0.5}, problem.controls)


def test_exploding_and_stiff_trials_do_not_end_the_fit():
    exploding = fit_x(model({"a": 5}, {"x": 1}, x="a*x^2"), 1 / (1 - 0.15 * TIMES), {"a": (0, 10)})
    assert exploding.parameters["a"] == pytest.approx(0.15, rel=1e-7)
    stiff = fit_x(model({"a": 1e7}, {"x": 1}, x="-a*x"), np.exp(-0.7 * TIMES), {"a": (0.01, 1e8)}, starts=4)
    assert stiff.parameters["a"] == pytest.approx(0.7, rel=1e-7)


@pytest.mark.parametrize("method", ["least-squares", "evolution"])
@pytest.mark.slow
def test_a_model_that_explodes_everywhere_is_explained(method):
    with pytest.raises(tbopt.SolveError, match=r"dynamics\.x"):
        fit_x(model({"a": 5}, {"x": 1}, x="a*x^2"), TIMES, {"a": (1, 10)}, method=method)


def test_equations_without_a_derivative_are_still_fitted():
    problem = model({"a": 2}, {"x": 1, "y": 0}, x="-a*x + sqrt(y)", y="0")
    result = fit_x(problem, np.exp(-0.7 * TIMES), {"a": (0, 5)}, starts=1)
    assert result.parameters["a"] == pytest.approx(0.7, rel=1e-6)
    assert said(result, "finite differences")


def test_both_searches_escape_a_local_minimum_and_repeat_with_their_seed():
    problem, times = model({"w": 9}, {"x": 0}, x="0"), np.linspace(0, 5, 40)

    def frequency(**options):
        return fit_x(problem, np.sin(2.3 * times), {"w": (1, 10)}, "sin(w*t)", times, **options).parameters[
            "w"
        ]

    assert frequency(starts=1) > 5
    assert frequency(starts=4, seed=1) == frequency(starts=4, seed=1) == pytest.approx(2.3)
    evolution = {"method": "evolution", "starts": 1, "generations": 6}
    assert frequency(**evolution) == frequency(**evolution) == pytest.approx(2.3)


def test_names_what_the_data_cannot_tell_apart():
    problem = model({"a": 1, "b": 2, "c": 1}, {"x": 4, "y": 1}, x="-a*b*x", y="c")
    result = fit_x(problem, 5 * np.exp(-0.7 * TIMES) + WOBBLE, dict.fromkeys("abcx", (0, 10)))
    assert result.indistinguishable == (("a", "b"),)
    assert said(result, "cannot tell a and b apart")
    assert said(result, "c has no effect")
    assert result.intervals["a"] == (0, 10)
    assert result.intervals["x"] == pytest.approx((5, 5), abs=0.05)
    assert result.to_dict()["standard_errors"]["a"] is None


def test_names_what_the_data_can_hardly_tell_apart():
    problem = model({"a": 1, "b": 1}, {"x": 0}, x="a + b*(1 + t/1000)")
    result = fit_x(problem, 2 * TIMES + WOBBLE, dict.fromkeys("ab", (-100, 100)))
    assert said(result, "cannot tell a and b apart with any precision")


def test_reports_a_second_fit_that_is_as_good():
    problem = model({"a": 1, "b": 2}, {"x": 1, "y": 0}, x="-a*x", y="a*x - b*y")
    values = (3 * np.exp(-0.5 * TIMES) - 0.5 * np.exp(-3 * TIMES)) / 2.5
    assert said(fit_x(problem, values, dict.fromkeys("ab", (0, 10)), "x + y", starts=6), "another with a = ")


def test_warns_of_a_bound_of_too_few_data_and_of_a_negative_state():
    problem = model({"a": 1}, {"x": 1}, x="a")
    bounded = fit_x(problem, 1 - TIMES, {"a": (0, 2)})
    assert bounded.parameters == {"a": 0}
    assert said(bounded, "At a bound: a (lower, 0)")
    assert said(fit_x(problem, [1, 3], ["a", "x"], times=[0, 1]), "Too few data: 2 values for 2")
    assert said(fit_x(problem, 1 - TIMES, {"a": (-2, 2)}), "x goes negative")


def test_a_search_cut_short_says_so(monkeypatch):
    hasty = least_squares._Tuning(steps_per_start=1, steps_per_polish=2, most_polishes=2)
    monkeypatch.setattr(least_squares, "_TUNING", hasty)
    result = fit_x(model({"a": 2}, {"x": 1}, x="a*x"), np.exp(0.1 * TIMES), ["a"], starts=1)
    assert not result.converged
    assert said(result, "did not converge")


def test_a_fit_that_a_second_integration_does_not_confirm_is_refused(monkeypatch):
    true = Misfit.residuals
    monkeypatch.setattr(Misfit, "residuals", lambda self, x, tol: true(self, x, tol) + 0.1 * (tol != 1e-10))
    with pytest.raises(tbopt.SolveError, match="cannot be integrated accurately"):
        fit_x(model({"a": 2}, {"x": 1}, x="a"), TIMES, ["a"], starts=1)


def test_the_result_pickles_and_shows_itself():
    data = pd.DataFrame({"t": TIMES, "$a^$": 1 + TIMES + WOBBLE})
    result = tbopt.fit(model({"a": 2}, {"x": 1}, x="a"), data, time="t", observe={"x": "$a^$"}, estimate="a")
    result = pickle.loads(pickle.dumps(result))
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["sse"] == result.sse
    frame = result.to_frame()
    assert frame.residual.to_numpy() == pytest.approx(
        frame.observed - 1 - result.parameters["a"] * TIMES, abs=1e-7
    )
    assert "95% interval" in result._repr_html_()
    figure = result.plot()
    figure.draw_without_rendering()
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(frame.observed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": {"betta": (0, 1)}}, "Did you mean 'beta'"),
        ({"estimate": {"u": (0, 1)}}, "It is a control"),
        ({"estimate": {"beta": (2, 1)}}, "first must be the lower"),
        ({"estimate": {"beta": 3}}, "two numbers"),
        ({"estimate": {}}, "must give names"),
        ({"observe": {"J": "y"}}, "observe"),
        ({"observe": {"peak(I)": "y"}}, "row by row"),
        ({"observe": "I"}, "must map"),
        ({"method": "genetic"}, "least-squares, evolution"),
        ({"method": "evolution"}, "finite bounds"),
        ({"generations": 3}, "evolution method"),
        ({"starts": 0}, "starts must be"),
        ({"period": 1}, "are for counts"),
        ({"weights": {"S": 1}}, "not observed"),
        ({"controls": {"v": 1}}, "no control 'v'"),
        ({"origin": "soon"}, "--origin must be a number"),
        ({"origin": 9}, "earlier --origin"),
    ],
)
def test_bad_options(options, message):
    arguments = {"time": "t", "observe": {"I": "y"}, "estimate": ["beta"]} | options
    with pytest.raises(tbopt.ProblemError, match=message):
        tbopt.fit(tbopt.Problem.from_dict(SIR), pd.DataFrame({"t": TIMES, "y": TIMES}), **arguments)
