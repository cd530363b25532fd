"""Fits with steps, series, decisions, strata and calendar time, against closed forms."""

import numpy as np
import pandas as pd
import pytest

import tbopt
from tbopt.data.timeline import Timeline
from tbopt.fitting import bands, inputs
from tbopt.fitting.prediction import FINE, Predictor, observing_model

# x[a] grows at rate[a], which falls by `cut` from the year `start` on, and at the series' rate from 2012 on.
FALL = {
    "time_unit": "year",
    "start_time": 2005,
    "horizon": 2025,
    "strata": {"age": ["young", "old"]},
    "parameters": {"rate[age]": [0.1, 0.1], "cut": 0.3, "start": 2012},
    "series": {"more": {"times": [2005, 2012], "values": [0, 0.05], "between": "step"}},
    "states": {"x[age]": 10},
    "dynamics": {"x[age]": "(rate[age] + more - cut*step(t - start))*x[age]"},
}
YEARS = np.arange(2010.0, 2021)


def exact(time, rate, start=2014.4, cut=0.3):
    since = np.maximum(time - start, 0)
    return 10 * np.exp(rate * (time - 2005) + 0.05 * np.maximum(time - 2012, 0) - cut * since)


@pytest.mark.parametrize("start", [2014.4, 2014, 2012, 2005])
def test_the_derivative_by_the_time_of_a_step(start):
    """Also where the step falls on a row, on a break of the series, and on the start of the run."""
    problem = tbopt.Problem.from_dict(FALL)
    model = observing_model(problem, inputs.checked_observed(problem, {"x[old]": "y"}))
    line = Timeline(YEARS - 2005, YEARS - 2005, YEARS - 2005, 0)
    predictor = Predictor(model, inputs.checked_unknowns(problem, ["start", "cut"]), {}, line)
    values = exact(YEARS, 0.1, start)
    assert predictor.values(np.array([start, 0.3]), FINE)[:, 0] == pytest.approx(values, rel=1e-7)
    slopes = predictor.derivatives(np.array([start, 0.3]), FINE)[:, 0]
    assert slopes[:, 0] == pytest.approx(0.3 * values * (start < YEARS), rel=1e-6, abs=1e-9)
    assert slopes[:, 1] == pytest.approx(-np.maximum(YEARS - start, 0) * values, rel=1e-6, abs=1e-9)


def test_entries_a_sum_and_a_decision_with_draws_and_bands(monkeypatch):
    monkeypatch.setattr(bands, "_RUNS", 40)
    decided = {"parameters": {"rate[age]": 0.1, "cut": 0.3}, "decisions": {"start": {"bounds": [2008, 2019]}}}
    noise = np.random.default_rng(0).normal(0, 0.02, (2, len(YEARS)))
    young, old = exact(YEARS, 0.2), exact(YEARS, 0.15)
    table = pd.DataFrame({"year": YEARS, "old": old + noise[0], "all": young + old + noise[1]})
    found = tbopt.fit(
        tbopt.Problem.from_dict(FALL | decided),
        table,
        time="year",
        observe={"x[old]": "old", "x": "all"},
        estimate={"rate": (0, 0.5), "start": None},
        starts=2,
        draws=40,
        profile="off",
    )
    truth = {"rate[young]": 0.2, "rate[old]": 0.15, "start": 2014.4}
    assert found.parameters == pytest.approx(truth, abs=3e-3)
    assert found.problem.decisions["start"].off
    assert found.observations["x"].time.tolist() == YEARS.tolist()
    assert found.to_dict()["draws"]["start"] == pytest.approx([2014.4] * 40, abs=0.02)
    band = found.bands().query("expression == 'x[old]'")
    assert (band["t"].min(), band["t"].max()) == (2005, 2025)
    assert band["high"].to_numpy() == pytest.approx(exact(band["t"].to_numpy(), 0.15), rel=3e-3)


@pytest.mark.parametrize(
    ("stamps", "options", "times"),
    [
        (["2010-01-01", "2010-07-01", "2011-04-01"], {}, [2010, 2010.5, 2011.25]),
        (["2010-12-31", "2011-12-31", "2012-12-31"], {}, [2011, 2012, 2013]),
        (["2010-03-15", "2012-07-02", "2015-01-20"], {}, [2010.2, 2012.5, 2015 + 19 / 365]),
        ([3, 4, 6], {"origin": 0}, [2008, 2009, 2011]),
    ],
)
def test_times_line_up_with_the_start_time(stamps, options, times):
    table = pd.DataFrame({"when": stamps, "y": 2 * exact(np.array(times), 0.1, 2008, 0.2)})
    observe = {"sum(x[a] for a in age)": "y"}
    problem = tbopt.Problem.from_dict(FALL).with_values(start=2008)
    found = tbopt.fit(problem, table, time="when", observe=observe, estimate="cut", starts=1, **options)
    assert found.to_frame()["t"].tolist() == pytest.approx(times, abs=1e-9)
    assert found.parameters["cut"] == pytest.approx(0.2, rel=1e-5)


def test_counts_of_a_weekly_step():
    weekly = {"start_time": 100, "horizon": 130, "parameters": {"rate": 1, "first": 4.5}, "states": {"x": 1}}
    problem = tbopt.Problem.from_dict(weekly | {"dynamics": {"x": "-0.01*x"}})
    days = np.arange(105, 119)
    table = pd.DataFrame({"t": days, "y": 3 * np.clip(days % 7 + 1 - 4.8, 0, 1)})
    observe = {"integral(rate*step(mod(t, 7) - first))": "y"}
    estimate = {"rate": (0, 9), "first": (4, 6)}
    found = tbopt.fit(problem, table, time="t", observe=observe, estimate=estimate, starts=1, profile="off")
    assert found.parameters == pytest.approx({"rate": 3, "first": 4.8}, rel=1e-6)


def test_data_that_end_before_the_start_time():
    table = pd.DataFrame({"year": [0, 1, 2], "y": [1, 2, 3]})
    with pytest.raises(tbopt.ProblemError, match="before the start_time of 2005"):
        tbopt.fit(tbopt.Problem.from_dict(FALL), table, time="year", observe={"x": "y"}, estimate="cut")


@pytest.mark.parametrize("rate", ["1 + step(t - 3)", "(1 - u)*more"])
def test_running_totals_of_a_model_with_breaks(rate):
    problem = {
        "horizon": 9,
        "parameters": {"a": 1},
        "series": {"more": {"times": [0, 3], "values": [1, 2], "between": "step"}},
        "states": {"x": 1},
        "controls": {"u": {"bounds": [0, 1]}},
        "dynamics": {"x": "0"},
    }
    days = np.arange(6.0)
    found = tbopt.fit(
        tbopt.Problem.from_dict(problem),
        pd.DataFrame({"t": days, "y": 15 + 4 * (days + np.maximum(days - 3, 0))}),
        time="t",
        observe={f"integral(a*({rate}))": "y"},
        estimate="a",
        counts="cumulative",
        starts=1,
    )
    assert found.parameters["a"] == pytest.approx(4, rel=1e-6)
