"""Far scales, plateaus, sparse columns, rival fits, poor draws and the time limit."""

from itertools import count

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import tbopt
from tbopt.common import deadline
from tbopt.fitting import bands, draws

DAYS = np.arange(12.0)
WOBBLE = np.sin(5 * DAYS + 1)


def model(parameters, states, dynamics, **others):
    tables = {"horizon": 12, "parameters": parameters, "states": states, "dynamics": dynamics}
    return tbopt.Problem.from_dict(tables | others)


def fit(problem, columns, estimate, **options):
    data = pd.DataFrame({"t": DAYS, **columns})
    options = {"starts": 2, "profile": "off"} | options
    return tbopt.fit(problem, data, time="t", observe={c: c for c in columns}, estimate=estimate, **options)


def said(result, words):
    return any(words in warning for warning in result.warnings)


def ill(people, *rates):
    """Each strain's ill, under mass action."""

    def slopes(_, y):
        new = np.array(rates) * y[0] * y[1:]
        return [-new.sum(), *(new - 0.4 * y[1:])]

    return solve_ivp(slopes, (0, 11), [people, *[50] * len(rates)], "DOP853", DAYS, rtol=1e-11).y[1:]


def mass_action(people, beta):
    return model({"beta": beta}, {"S": people, "I": 50}, {"S": "-beta*S*I", "I": "beta*S*I - 0.4*I"})


def test_a_rate_of_mass_action_with_head_counts():
    counts = [50, 70, 120, 190, 290, 450, 620, 900, 1400, 2100, 3000, 4700]
    best = optimize.minimize_scalar(lambda b: np.sum((ill(1.4e9, b * 1e-10) - counts) ** 2), (5.7, 5.9))
    result = fit(mass_action(1.4e9, 1e-3), {"I": counts}, {"beta": (0, 0.1)})
    assert (1e10 * result.parameters["beta"], result.sse) == pytest.approx((best.x, best.fun), rel=1e-5)


@pytest.mark.parametrize(
    ("people", "own", "bounds", "options"),
    [
        (1e13, 1, None, {"likelihood": "lognormal"}),
        (1e9, 0, (0, 10), {"method": "evolution", "generations": 2}),
        (1e7, 0, (1e-18, 1), {}),
        (1e3, 1e-12, None, {}),
    ],
)
def test_a_scale_far_from_the_value_and_the_bounds(people, own, bounds, options):
    columns = {"I": ill(people, 0.8 / people)[0]}
    result = fit(mass_action(people, own), columns, {"beta": bounds}, starts=1, **options)
    assert people * result.parameters["beta"] == pytest.approx(0.8, rel=1e-6)
    assert result.warnings == ()


def test_two_rates_that_each_saturate_the_model():
    dynamics = {"S": "-(a*I + b*J)*S", "I": "a*S*I - 0.4*I", "J": "b*S*J - 0.4*J"}
    problem = model({"a": 0.3, "b": 0.3}, {"S": 1e9, "I": 50, "J": 50}, dynamics)
    result = fit(problem, dict(zip("IJ", ill(1e9, 8e-10, 6e-10), strict=True)), dict.fromkeys("ab", (0, 1)))
    assert result.parameters == pytest.approx({"a": 8e-10, "b": 6e-10}, rel=1e-6, abs=0)


def test_starts_that_end_on_a_plateau_do_not_agree():
    saturated = model({"a": 1e7}, {"x": 1}, {"x": "0"})
    result = fit(saturated, {"a*t/(1 + a*t)": 0.5 + 0.1 * WOBBLE}, {"a": (1e6, 1e8)}, starts=3)
    assert (result.starts, result.starts_at_best) == (3, 1)
    assert said(result, "ended on a plateau")


def test_an_estimate_with_a_token_value_is_on_no_plateau_at_0():
    result = fit(model({}, {"x": 1e-6}, {"x": "0"}), {"x": WOBBLE - 1}, {"x": (0, 100)})
    assert (result.parameters["x"], result.starts_at_best) == (0, result.starts)


DECLINE = model({"fall": 0.02, "a": 1, "b": 1}, {"x": 200}, {"x": "-fall*x"})
YEARLY = 230 * np.exp(-0.03 * DAYS + 0.03 * WOBBLE)


def surveys(values):
    return pd.Series(values).reindex(range(len(DAYS))).to_numpy()


@pytest.mark.parametrize("likelihood", ["normal", "lognormal", "negative-binomial"])
def test_single_surveys_leave_the_other_estimates_alone(likelihood):
    yearly = {"x": np.round(100 * YEARLY)}
    problem, estimate = DECLINE.with_values(x=2e4), {"x": (1e3, 1e5), "fall": (0, 0.1)}
    alone = fit(problem, yearly, estimate, likelihood=likelihood)
    more = {"1e5*a*x": surveys({5: 3e9}), "b*x": surveys({2: 4000})}
    result = fit(problem, yearly | more, estimate | dict.fromkeys("ab", (0.1, 5)), likelihood=likelihood)
    for name in estimate:
        assert result.intervals[name] == pytest.approx(alone.intervals[name], rel=1e-4)
    # The survey is as exact as one yearly value, and the curve that it is divided by adds a little.
    assert 0.02 < result.standard_errors["a"] / result.parameters["a"] < 0.03
    assert sum("going by the other columns" in warning for warning in result.warnings) == 2


def test_two_surveys_share_the_scatter_of_the_other_column():
    """The model could pass through both. With one scatter for all, this is a linear regression of logs."""
    result = fit(
        DECLINE, {"x": YEARLY, "a*x": surveys({1: 340, 9: 262})}, ["x", "fall", "a"], likelihood="lognormal"
    )
    design = np.column_stack([np.ones(14), -np.append(DAYS, [1, 9]), np.arange(14) >= 12])
    x, fall, a = np.linalg.lstsq(design, np.log([*YEARLY, 340, 262]))[0]
    assert result.parameters == pytest.approx({"x": np.exp(x), "fall": fall, "a": np.exp(a)}, rel=1e-5)
    assert result.dispersion["a*x"] == pytest.approx(result.dispersion["x"])


def test_two_large_surveys_do_not_rule_a_plain_fit():
    result = fit(DECLINE, {"x": YEARLY, "1e4*a*x": surveys({1: 340e4, 9: 200e4})}, ["x", "fall", "a"])
    # By themselves they would give a fall of 0.066.
    assert result.parameters["fall"] == pytest.approx(0.03, abs=0.01)
    assert result.observations["1e4*a*x"].weight == pytest.approx(np.mean(YEARLY**2) / 7.78e12)
    assert said(result, "does not rule the fit")


@pytest.mark.parametrize(
    ("scatter", "words"), [(0.0, None), (0.295, "nearly as well"), (0.3, "fits as well")]
)
def test_rival_fits_are_compared_by_their_likelihoods(scatter, words):
    """Near s = 1 the first column is met, and near s = -1 the second."""
    problem = model({"s": 0.9}, {"x": 1}, {"x": "0"})
    signs = (-1) ** DAYS
    columns = {"exp(s*x)": np.exp(1 + max(scatter, 0.03) * signs), "exp(-s*x)": np.exp(1 + 0.3 * signs)}
    columns["exp(5*s^2)"] = np.exp(5 + 0.3 * signs)

    def loss(s):
        misses = [np.log(y) - m for y, m in zip(columns.values(), (s, -s, 5 * s**2), strict=True)]
        return sum(6 * np.log(np.mean(miss**2)) for miss in misses)

    first, second = (optimize.minimize_scalar(loss, bounds=span).fun for span in ((0.5, 1.5), (-1.5, -0.5)))
    result = fit(problem, columns, {"s": (-2, 2)}, likelihood="lognormal", starts=8)
    assert said(result, words or "another with") == (second - first < 1.92) == bool(words)
    assert (result.starts_at_best < result.starts) or words == "fits as well"


CURVED = model({"a": 1, "b": 1}, {"x": 0}, {"x": "a*b + b*t/200"})


def curved_fit(**options):
    """The data fix a*b well and b poorly. Returns each draw's F statistic too."""
    values = 2 * DAYS + DAYS**2 / 200 + 0.2 * WOBBLE
    result = fit(CURVED, {"x": values}, dict.fromkeys("ab", (0.1, 20)), draws=20, **options)
    a, b = result.draws.to_numpy().T[..., None]
    squares = np.sum((a * b * DAYS + b * DAYS**2 / 400 - values) ** 2, axis=1)
    return result, (squares / result.sse - 1) * 10 / 2


@pytest.mark.parametrize("profile", ["off", "auto"])
def test_draws_fit_the_data_along_a_curved_valley(profile):
    result, statistics = curved_fit(profile=profile)
    assert np.quantile(statistics, 0.9) < stats.f.ppf(0.99, 2, 10)
    assert statistics.max() < stats.f.ppf(0.9999, 2, 10)
    assert result.draws.b.max() > 2 * result.draws.b.min()


def test_draws_that_do_not_fit_are_warned_of(monkeypatch):
    monkeypatch.setattr(draws.Sampler, "_refit", lambda self, step, far: self._best * 2)
    assert said(curved_fit()[0], "draws do not fit the data")


def test_the_fitted_problem_drops_the_distributions_that_the_fit_outdates():
    uncertainty = {name: {"uniform": [0.1, 2]} for name in ("span", "rate", "x", "other")}
    parameters = {"span": 1, "rate": "1/span", "other": 1}
    problem = model(parameters, {"x": 1}, {"x": "-rate*other*x"}, uncertainty=uncertainty)
    result = fit(problem, {"x": YEARLY}, ["span", "x"])
    assert result.problem.to_dict()["uncertainty"] == {"other": {"uniform": [0.1, 2]}}
    assert said(result, "no [uncertainty] for span, rate, x")


@pytest.mark.parametrize(("change", "time"), [("1", None), ("exp(-t/50)", 0), ("season", 0)])
def test_r0_says_which_time_it_is_for(change, time):
    problem = model(
        {"b": 1},
        {"x": 230},
        {"x": "new - x"},
        definitions={"new": f"b*{change}*x"},
        series={"season": {"times": [0, 12], "values": [1, 0.9]}},
        epidemiology={"infected": ["x"], "new_infections": {"x": "new"}},
    )
    result = fit(problem, {"x": YEARLY}, {"b": (0.5, 2)}, starts=1)
    assert result.r0 == pytest.approx(result.parameters["b"])
    assert result.to_dict()["r0_time"] == time
    assert ("R0 at t = 0" in result._repr_html_()) == (time is not None)


def test_a_fit_that_is_cut_short_at_any_stage_returns_what_it_has(monkeypatch):
    # A second passes whenever the clock is read.
    clock = count()
    monkeypatch.setattr(deadline, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    monkeypatch.setattr(bands, "_RUNS", 40)

    def within(limit):
        options = {"likelihood": "lognormal", "profile": "all", "draws": 20, "time_limit": limit}
        return fit(DECLINE, {"x": YEARLY}, {"x": (100, 400), "fall": (0.01, 0.1)}, **options)

    whole, needed = within(1e9), next(clock)
    assert whole.warnings == ()
    nothing, searched, profiled = within(1e-9), within(needed // 2), within(needed - 20)
    assert (nothing.parameters, nothing.converged) == (pytest.approx({"x": 200, "fall": 0.02}), False)
    assert said(nothing, "cut the search short")
    assert nothing.bands().high.isna().all()
    assert searched.parameters == pytest.approx(whole.parameters)
    assert said(searched, "only linearised")
    assert searched.draws is None
    assert profiled.intervals == whole.intervals
    assert profiled.draws.equals(whole.draws[: len(profiled.draws)])
    assert said(profiled, f"there are {len(profiled.draws)} of 20")
