"""Tables by period, bands and spending, against the closed form of x' = -(k + u + v) x."""

import csv
import json
import math

import numpy as np
import pandas as pd
import pytest
from command_line import run

import tbopt
from tbopt.problem.spending import required_spending, spending_of
from tbopt.problem.values import values_in_time

DECAY = {
    "time_unit": "year",
    "start_time": 2026,
    "horizon": 2028.5,
    "parameters": {"k": 0.3},
    "states": {"x": 100},
    "controls": {"u": {"bounds": [0, 2], "hold": 1, "baseline": "k/3"}, "v": {"bounds": [0, 1]}},
    "definitions": {"deaths": "k*x", "discount": "exp(-0.03*(t - 2026))"},
    "dynamics": {"x": "-(k + u + v)*x"},
    "objective": {"running": "x + 20*u^2 + 40*v^2"},
    "outputs": {"dead": "integral(deaths)", "cost": "integral(discount*(2*u*x + v))", "left": "final(x)"},
}
EDGES = np.array([0, 1, 2, 2.5])
RATES = np.array([0.1, 0.2, 0.25, 0.5, 0.9])


def decay(**changes):
    return tbopt.Problem.from_dict(DECAY | changes)


def totals(rate):
    """The integral of x over each period, with a row for each rate."""
    rate = np.asarray(rate)[..., None]
    return -np.diff(100 * np.exp(-rate * EDGES)) / rate


def column(result, name, part="values"):
    return np.array([getattr(period, part)[name] for period in result.periods])


def test_means_totals_ends_and_peaks_with_a_shorter_last_period():
    show = "x,dead,final(x),peak(x),Share = dead_share,integral(deaths)/integral(x) + k"
    problem = decay(definitions=DECAY["definitions"] | {"dead_share": "deaths/x"})
    result = tbopt.simulate(problem, controls={"u": 0.5, "v": 0.2}, every=1, show=show)
    assert [(p.start, p.end) for p in result.periods] == [(2026, 2027), (2027, 2028), (2028, 2028.5)]
    expected = [
        totals(1) / np.diff(EDGES),
        0.3 * totals(1),
        100 * np.exp(-EDGES[1:]),
        100 * np.exp(-EDGES[:-1]),
    ]
    for name, values in zip(result.periods[0].values, [*expected, 0.3, 0.6], strict=True):
        assert column(result, name) == pytest.approx(values, rel=1e-7), name
    assert column(result, "dead", "baseline_values") == pytest.approx(0.3 * totals(0.4), rel=1e-7)
    assert result.periods[2].controls == pytest.approx({"u": 0.5, "v": 0.2})
    assert result.periods[2].baseline_controls == pytest.approx({"u": 0.1, "v": 0})
    assert column(result, "u", "spending") == pytest.approx(totals(1), rel=1e-7)
    assert column(result, "v", "spending") == pytest.approx([0.2, 0.2, 0.1])


def test_steps_pulses_kinks_and_poles_of_a_formula_that_the_model_lacks():
    show = {
        "step": "step(t - 2026.3)",
        "pulse": "exp(-((t - 2026.61)/0.001)^2)",
        "kink": "max(x - 50, 0)",
        "root": "sqrt(100 - x)/sqrt(100 - x)",
        "pole": "1/(100 - x)^2",
        "none": "sqrt(x - 50)",
    }
    result = tbopt.simulate(decay(), controls={"u": 0.7}, show=show)
    (period,) = result.periods
    exact = {"step": 2.2, "pulse": 0.001 * math.sqrt(math.pi), "kink": 50 - 50 * math.log(2), "root": 2.5}
    for name, total in exact.items():
        assert 2.5 * period.values[name] == pytest.approx(total, rel=1e-6), name
    assert math.isnan(period.values["pole"]) and math.isnan(period.values["none"])
    assert "show: none has no finite value in 1 of 1 periods." in result.warnings


def test_a_solve_by_period_adds_up_and_is_saved(tmp_path):
    (tmp_path / "decay.toml").write_text(decay().to_toml())
    options = ["--every", "1/2", "--search", "off", "--no-price-hold", "--figure-format", "none"]
    printed = run("solve", tmp_path / "decay.toml", *options, "--out", tmp_path, "--latex").stdout
    assert "Totals over the period: dead, cost." in printed and "without the factor discount" in printed
    solution = tbopt.read(tmp_path)
    assert list(solution.periods[0].values) == ["dead", "cost"] and len(solution.periods) == 5
    for name in ("dead", "cost"):
        assert column(solution, name).sum() == pytest.approx(solution.outputs[name], rel=1e-6)
    held = solution.at([2026.1, 2026.6, 2027.1, 2027.6, 2028.1])["u"]
    assert column(solution, "u", "controls") == pytest.approx(held.to_numpy())
    rows = list(csv.DictReader((tmp_path / "solution-periods.csv").read_text().splitlines()))
    assert [float(row["baseline(dead)"]) for row in rows] == list(column(solution, "dead", "baseline_values"))

    bars = solution.plot(show="spending").axes[0].containers
    for name, stack in zip("uv", bars, strict=True):
        heights = [bar.get_height() for bar in stack]
        assert heights == pytest.approx(column(solution, name, "spending"), rel=1e-3)
    assert [bar.get_y() for bar in bars[1]] == pytest.approx([bar.get_height() for bar in bars[0]])


def test_strata():
    problem = tbopt.Problem.from_dict(
        {
            "horizon": 1,
            "strata": {"age": ["young", "old"]},
            "states": {"x[age]": [1, 3]},
            "dynamics": {"x[age]": "0"},
            "outputs": {"area[age]": "integral(x[age])"},
        }
    )
    (period,) = tbopt.simulate(problem, show="x,sum(x),area,Twice = 2*x[age],sum(area),x[age]/2").periods
    expected = {"x[young]": 1, "x[old]": 3, "sum(x)": 4, "area[young]": 1, "area[old]": 3, "sum(area)": 4}
    expected |= {"x[young]/2": 0.5, "x[old]/2": 1.5}
    assert period.values == pytest.approx(expected | {"Twice[young]": 2, "Twice[old]": 6})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": 0}, "every must be a number of at least 0.0005"),
        ({"every": "x"}, "every must be a number"),
        ({"show": "death"}, "deaths"),
        ({"show": "integral(x) + x"}, "must be one number"),
        ({"show": "at(x, 2027)"}, "each period has its own times"),
        ({"show": "a = x,a = u"}, "two formulas 'a'"),
        ({"show": "spending(left)"}, "cannot split"),
    ],
)
def test_bad_options_are_refused_before_a_solve(options, message, monkeypatch):
    monkeypatch.setattr("tbopt.solving.one_solve.Solver", None)
    with pytest.raises(tbopt.ProblemError, match=message):
        tbopt.solve(decay(), **options)


@pytest.mark.parametrize(
    ("cost", "parts", "title"),
    [
        ("integral(discount*(u + v))", {"u": 2, "v": 3}, "cost by programme, without the factor discount"),
        ("integral(effort)/2 - integral(5)", {"u": 2, "v": 7.5, "other costs": -5}, "cost by programme"),
        ("integral((t - 2024)*(u*v - v))", {"v": -6, "several controls": 12}, "cost by programme"),
        ("integral(u) + final(x)", None, None),
        ("integral(x)", None, None),
    ],
)
def test_the_terms_of_a_cost(cost, parts, title):
    problem = decay(definitions=DECAY["definitions"] | {"effort": "u^2 + v*x"}, outputs={"cost": cost})
    spending, point = spending_of(problem), {"u": 2, "v": 3, "x": 5}
    rates = spending and {
        n: values_in_time(problem.equations, point, x, 2026.0) for n, x in spending.rates.items()
    }
    assert (rates, spending and spending.title) == (parts, title)
    assert required_spending(problem, "discount*u").title == "discount*u by programme"


@pytest.fixture(scope="module")
def drawn():
    draws = pd.DataFrame({"k": RATES})
    return tbopt.simulate(decay(), controls={"v": "0.4 + 0*x"}, draws=draws, every=1, show="dead")


def test_intervals_are_paired_by_draw_and_the_baseline_follows_each_draw(drawn):
    own, without = (RATES[:, None] * totals(4 * RATES / 3 + v) for v in (0.4, 0))
    for part, values in (("intervals", own), ("baseline_intervals", without)):
        assert column(drawn, "dead", part) == pytest.approx(np.quantile(values, [0.025, 0.975], axis=0).T)
    for averted, gaps in zip(column(drawn, "dead", "averted"), (without - own).T, strict=True):
        expected = (gaps.mean(), *np.quantile(gaps, [0.025, 0.975]))
        assert (averted.mean, averted.low, averted.high) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("saved", [False, True])
def test_any_formula_has_a_band_under_the_plan_and_without_control(drawn, saved, tmp_path):
    if saved:
        (tmp_path / "run.json").write_text(json.dumps(drawn.to_dict()))
        drawn, before = tbopt.read(tmp_path / "run.json", problem=drawn.problem), drawn
        assert drawn.periods == before.periods
    (axes,) = drawn.plot(show="10*deaths").axes
    assert [line.get_label() for line in axes.lines] == [
        "This policy, at the file's values",
        "Without control",
    ]
    for band, v in zip(axes.collections, (0.4, 0), strict=True):
        time, height = band.get_paths()[0].vertices.T
        curves = 1000 * RATES[:, None] * np.exp(-np.outer(4 * RATES / 3 + v, time - 2026))
        assert np.abs(np.quantile(curves, [0.025, 0.975], axis=0) / height - 1).min(axis=0).max() < 1e-5
