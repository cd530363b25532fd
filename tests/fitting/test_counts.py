"""Likelihoods, running totals, profiles, R0, draws and bands, against SciPy and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import tbopt
from tbopt.fitting.likelihoods import LIKELIHOODS

DAYS = np.arange(20.0)
# The count on day t is c exp(a t) (exp(a) - 1)/a, and R0 is 1 + a.
GROWTH = tbopt.Problem.from_dict(
    {
        "horizon": 25,
        "parameters": {"a": 0.3, "c": 3, "before": 0},
        "states": {"x": "c", "total": 0},
        "dynamics": {"x": "(1 + a)*x - x", "total": "x"},
        "epidemiology": {"infected": ["x"], "new_infections": {"x": "(1 + a)*x"}},
    }
)
BOTH = {"a": (0.01, 1), "c": (0.01, 100)}


def means(a=0.2, c=5.0, days=DAYS):
    return c * np.exp(a * days) * np.expm1(a) / a


def fit(values, estimate=BOTH, observed="integral(x)", days=DAYS, problem=GROWTH, **options):
    data = pd.DataFrame({"t": days, "y": values})
    options = {"starts": 1, "profile": "off"} | options
    return tbopt.fit(problem, data, time="t", observe={observed: "y"}, estimate=estimate, **options)


def said(result, words):
    return any(words in warning for warning in result.warnings)


POISSON = np.random.default_rng(1).poisson(means())
SCATTERED = np.random.default_rng(2).negative_binomial(4, 4 / (4 + means())) + 1
DENSITIES = {
    "normal": lambda y, m, s: stats.norm.logpdf(y, m, s),
    "poisson": lambda y, m, _: stats.poisson.logpmf(y, m),
    "negative-binomial": lambda y, m, k: stats.nbinom.logpmf(y, k, k / (k + m)),
    "lognormal": lambda y, m, s: stats.lognorm.logpdf(y, s, scale=m),
}


def maximum(log_likelihood, start):
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 5000}
    found = optimize.minimize(
        lambda z: -log_likelihood(*np.exp(z)), np.log(start), method="Nelder-Mead", options=options
    )
    return np.exp(found.x), -found.fun


@pytest.mark.parametrize("name", DENSITIES)
def test_the_estimates_maximise_the_likelihood(name):
    (a, c, k), height = maximum(lambda a, c, k: DENSITIES[name](SCATTERED, means(a, c), k).sum(), [0.2, 5, 3])
    result = fit(SCATTERED, likelihood=name)
    assert result.parameters == pytest.approx({"a": a, "c": c}, rel=1e-4)
    assert result.log_likelihood == pytest.approx(height, abs=1e-6)
    assert result.aic == pytest.approx(2 * (2 + (name != "poisson")) - 2 * height, abs=1e-5)
    assert result.dispersion == {"integral(x)": None if name == "poisson" else pytest.approx(k, rel=1e-3)}
    assert said(result, "times the variance of Poisson") == (name == "poisson")


@pytest.mark.parametrize("name", DENSITIES)
def test_slopes_match_finite_differences(name):
    own, m, y = LIKELIHOODS[name], np.array([0.3, 5, 40, 1e6]), np.array([name == "lognormal", 5, 7, 1.1e6])
    slopes = (own.residuals(m * 1.0001, y, 3.0) - own.residuals(m * 0.9999, y, 3.0)) / (2e-4 * m)
    assert own.slopes(m, y, 3.0) == pytest.approx(slopes, rel=1e-6)


def test_a_likelihood_for_each_column():
    levels = 5 * np.exp(0.2 * DAYS) + np.random.default_rng(3).normal(0, 2, 20)

    def joint(a, c, s):
        return (
            stats.poisson.logpmf(POISSON, means(a, c)).sum()
            + stats.norm.logpdf(levels, c * np.exp(a * DAYS), s).sum()
        )

    (a, c, s), height = maximum(joint, [0.2, 5, 2])
    data = pd.DataFrame({"t": DAYS, "new": POISSON, "level": levels})
    observe = {"integral(x)": "new", "x": "level"}
    result = tbopt.fit(
        GROWTH, data, time="t", observe=observe, estimate=BOTH, likelihood={"new": "poisson"}, starts=1
    )
    assert [*result.parameters.values(), result.dispersion["x"]] == pytest.approx([a, c, s], rel=1e-4)
    assert result.log_likelihood == pytest.approx(height, abs=1e-5)


def test_a_likelihood_that_does_not_suit_the_data_is_warned_of():
    assert said(fit(POISSON), "--likelihood negative-binomial")
    assert said(fit(POISSON, observed="x"), "looks like counts")
    assert said(fit(POISSON[:6], days=DAYS[:6], likelihood="negative-binomial"), "rough guess")
    assert said(fit(np.cumsum(POISSON), likelihood="poisson"), "--counts cumulative")
    assert said(fit(POISSON + 1, observed="total", likelihood="poisson"), "next to nothing")
    assert said(fit(SCATTERED / 7), "--likelihood lognormal")
    assert said(
        fit(np.cumsum(POISSON), counts="cumulative", origin=-1, likelihood="normal"), "far too narrow"
    )
    assert fit(POISSON, likelihood="normal").warnings == fit(POISSON, likelihood="poisson").warnings == ()


@pytest.mark.parametrize("observed", ["integral(x)", "total"])
def test_a_running_total_is_fitted_by_its_increments(observed):
    totals = np.cumsum([900, *POISSON])
    result = fit(totals, BOTH, observed, np.arange(21.0), counts="cumulative", likelihood="poisson")
    weekly = fit(POISSON, likelihood="poisson")
    assert result.parameters == pytest.approx(weekly.parameters, rel=1e-6)
    assert result.standard_errors == pytest.approx(weekly.standard_errors, rel=1e-5)
    assert result.observations[observed].periods.tolist() == [[t, t + 1] for t in DAYS]
    assert said(result, "'900' is the first total")


@pytest.mark.parametrize(("rows", "change"), [(slice(4, None), -4e5), (4, -4e5), (4, 4e6), (4, 0)])
def test_revisions_and_irregular_dates_leave_the_rate_alone(rows, change):
    days = np.array([0, 1, 3, 4, 5, 9, 10, 13, 19.0])
    totals = np.round(7e6 + 5e4 * np.expm1(0.2 * days) / 0.2)
    totals[rows] += change
    problem = GROWTH.with_values(c=5e4)
    result = fit(totals, {"a": (0, 1)}, days=days, problem=problem, counts="cumulative", likelihood="poisson")
    assert result.parameters["a"] == pytest.approx(0.2, rel=1e-5)
    assert said(result, "is below the total before it") == bool(change)


@pytest.mark.parametrize(
    ("observed", "extra"), [("integral(x)", {}), ("before + integral(x)", {"before": None})]
)
def test_under_the_normal_likelihood_the_first_total_is_counted_once(observed, extra):
    totals = 900 + 5 * np.expm1(0.2 * DAYS) / 0.2
    result = fit(totals, BOTH | extra, observed, counts="cumulative")
    assert result.parameters == pytest.approx({"a": 0.2, "c": 5} | dict.fromkeys(extra, 900), rel=1e-6)


def test_a_first_total_that_the_origin_does_not_explain_is_warned_of():
    options = {"counts": "cumulative", "origin": -1, "likelihood": "negative-binomial"}
    assert said(fit(np.cumsum(POISSON) + 900, {"a": (0, 1)}, **options), "includes earlier cases")
    assert fit(np.cumsum(POISSON), **options).warnings == ()


def test_rows_before_the_origin_do_not_count():
    totals = 900 + 5 * np.expm1(0.2 * (DAYS - 2.5)) / 0.2
    assert fit(totals, counts="cumulative", origin=2.5).parameters == pytest.approx(
        {"a": 0.2, "c": 5}, rel=1e-6
    )


FEW = np.array([1, 0, 1, 2, 1, 4, 3, 6])


@pytest.fixture(scope="module")
def few():
    return fit(
        FEW, {"a": (-1, 2), "c": (0, 100)}, days=DAYS[:8], likelihood="poisson", profile="auto", draws=300
    )


def test_profile_intervals_end_where_the_likelihood_ratio_does(few):
    def height(a, c):
        return stats.poisson.logpmf(FEW, means(a, c, DAYS[:8])).sum()

    assert "c" in few.profiles
    for c in few.intervals["c"]:
        best = optimize.minimize_scalar(lambda a, c=c: -height(a, c), bounds=(0.01, 2), method="bounded")
        assert 2 * (few.log_likelihood + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
    assert few.profiles["c"].linearised[0] == 0 < few.intervals["c"][0]


def test_r0_and_its_profile():
    problem = tbopt.Problem.from_dict(
        {
            "horizon": 1,
            "parameters": {"b": 1, "g": 0.5},
            "states": {"x": 5},
            "dynamics": {"x": "b*x - g*x"},
            "epidemiology": {"infected": ["x"], "new_infections": {"x": "b*x"}},
        }
    )
    # Births and deaths in proportion b : g, so that R0 = b/g is a ratio of two Poisson means.
    data = pd.DataFrame({"t": [0.0], "births": [30], "deaths": [8]})
    observe = {"10*b": "births", "10*g": "deaths"}
    result = tbopt.fit(
        problem, data, time="t", observe=observe, estimate=["b", "g"], likelihood="poisson", starts=1
    )
    assert result.r0 == pytest.approx(30 / 8)
    for end in result.r0_interval:
        fall = stats.binom.logpmf(30, 38, 30 / 38) - stats.binom.logpmf(30, 38, end / (1 + end))
        assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
    # Growth alone gives b - g, which says nothing of b/g.
    assert fit(POISSON, ["b", "g"], problem=problem, likelihood="poisson").r0_interval == (0, np.inf)


def test_a_limit_that_the_data_do_not_set():
    problem = tbopt.Problem.from_dict(
        {"horizon": 1, "parameters": {"a": 1}, "states": {"x": 0}, "dynamics": {"x": "a*(20 - x)"}}
    )
    result = fit(
        [17, 21, 20, 19], ["a"], "x", DAYS[1:5], problem, origin=0, likelihood="poisson", profile="auto"
    )
    assert 0.5 < result.intervals["a"][0] < result.parameters["a"] < result.intervals["a"][1] == np.inf
    assert said(result, "no upper limit on a")
    assert (result.r0, result.r0_interval, result.draws) == (None, None, None)


def test_a_profile_that_crowds_towards_a_bound():
    values, days = np.array([440, 350, 660, 760]), DAYS[:4]
    decay = {
        "horizon": 9,
        "parameters": {"c": 500, "r": 0.02},
        "states": {"x": "c"},
        "dynamics": {"x": "-r*x"},
    }
    result = fit(
        values, {"c": None, "r": (0, 0.5)}, days=days, problem=tbopt.Problem.from_dict(decay), profile="auto"
    )
    assert result.parameters == pytest.approx({"c": values.mean(), "r": 0})
    # Below the mean, r stays at 0, and the profile is that of a constant.
    reach = stats.t.ppf(0.975, 2) * np.sqrt(result.sse / 2 / 4)
    assert result.intervals["c"][0] == pytest.approx(values.mean() - reach, abs=0.01 * reach)


@pytest.mark.slow
def test_draws_keep_correlations_and_bounds_and_repeat():
    result = fit(POISSON, likelihood="poisson", draws=4000)
    assert dict(result.draws.std()) == pytest.approx(result.standard_errors, rel=0.05)
    assert result.draws.corr()["a"]["c"] == pytest.approx(result.correlations["a"]["c"], abs=0.01)
    bound = result.parameters["a"] + 0.3 * result.standard_errors["a"]
    first, again, other = (
        fit(POISSON, BOTH | {"a": (0, bound)}, likelihood="poisson", draws=200, seed=seed).draws
        for seed in (1, 1, 2)
    )
    assert first.a.max() < bound
    assert first.equals(again)
    assert not first.equals(other)


def test_draws_follow_a_skewed_profile(few):
    low, high = few.intervals["c"]
    assert few.draws.c.min() > 0
    assert 0.005 < (few.draws.c < low).mean() < 0.05
    assert 0.005 < (few.draws.c > high).mean() < 0.05


def test_bands_are_those_of_linear_regression_and_reach_the_horizon():
    problem = tbopt.Problem.from_dict(
        {"horizon": 30, "parameters": {"a": 1}, "states": {"x": 1}, "dynamics": {"x": "a"}}
    )
    values = 50 + 3 * DAYS + np.random.default_rng(4).normal(0, 2, 20)
    result = fit(values, ["a", "x"], "x", problem=problem)
    last = pickle.loads(pickle.dumps(result)).bands().iloc[-1]
    leverage = 1 / 20 + (30 - DAYS.mean()) ** 2 / (20 * DAYS.var())
    reach = 2 * stats.t.ppf(0.975, 18) * np.sqrt(result.sse / 18 * np.array([leverage, 1 + leverage]))
    assert last.t == 30
    assert [last.high - last.low, last.new_high - last.new_low] == pytest.approx(reach, rel=0.12)


def test_the_figure_has_both_bands_and_the_profiles(few):
    figure = few.plot()
    assert [band.get_label() for band in figure.axes[0].collections] == [
        "95% for the curve",
        "95% for new observations",
    ]
    assert [axes.get_xlabel() for axes in figure.axes[2:]] == [f"${name}$" for name in few.profiles]
    bands = few.bands()
    assert bands.t.tolist() == list(range(25))
    assert bands.fitted.to_numpy() == pytest.approx(means(*few.parameters.values(), np.arange(25)), rel=1e-5)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, -2, 3], {"likelihood": "poisson"}, "row 2, column 'y': '-2' is negative"),
        ([1, 2, 3.5], {"likelihood": "negative-binomial"}, "row 3, column 'y': '3.5' is not a whole"),
        ([1, 0, 3], {"likelihood": "lognormal"}, "row 2, .* no logarithm"),
        ([1, 1, 3], {"likelihood": "lognormal", "counts": "cumulative"}, "row 2, .* adds nothing"),
        ([3, 2, 4], {"likelihood": "poisson", "counts": "cumulative"}, "no increment"),
        ([1, 2, 3], {"likelihood": "gamma"}, "normal, poisson, negative-binomial, lognormal"),
        ([1, 2, 3], {"likelihood": {"z": "poisson"}}, "'z' is not observed"),
        ([1, 2, 3], {"likelihood": "poisson", "weights": {"integral(x)": 2}}, "weights are for the normal"),
        ([1, 2, 3], {"draws": 0}, "draws must be"),
        ([1, 2, 3], {"where": "y=1"}, "where must map"),
    ],
)
def test_bad_counts_and_options(values, options, message):
    with pytest.raises(tbopt.ProblemError, match=message):
        fit(values, days=DAYS[:3], **options)
