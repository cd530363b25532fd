"""`calibrate`, against closed forms, quadrature, SciPy and ArviZ.

Most targets are formulas of the parameters at the start, so that the sampler has nothing to integrate.
"""

import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from command_line import run
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import tbopt
from tbopt.model.copies import Effort
from tbopt.presentation.report.page import page_of
from tbopt.studies.calibration import cautions, convergence, sampling
from tbopt.studies.calibration.forecast import Forecast
from tbopt.studies.calibration.frame import Frame
from tbopt.studies.calibration.posterior import Posterior
from tbopt.studies.report import Findings

NORMAL = {"normal": [0.3, 1]}
SHARES = [0.5, 0.025, 0.975]


def problem_with(priors, targets, rate="-0.1*x", **more):
    parameters = {name: 1 for name in priors if name != "x"}
    tables = {"horizon": 10, "parameters": parameters, "states": {"x": 1}, "dynamics": {"x": rate}}
    return tbopt.Problem.from_dict(tables | {"uncertainty": priors, "targets": targets} | more)


def target(value, observed, time=0, **scatter):
    return {
        "value": value,
        "times": [time] * np.size(observed),
        "values": np.ravel(observed).tolist(),
        **scatter,
    }


def calibrated(problem, **options):
    return tbopt.calibrate(problem, **{"jobs": 1} | options)


def assert_follows(result, name, law):
    """The median and the interval are the law's, to within four errors of a sample of 1,000."""
    shares = law([result.parameters[name], *result.intervals[name]])
    assert (np.abs(shares - np.array(SHARES)) < [0.064, 0.02, 0.02]).all()
    assert stats.kstest(result.draws[name], law).statistic < 0.08


def by_quadrature(grid, density):
    return lambda values: np.interp(values, grid, np.cumsum(density) / density.sum())


@pytest.fixture(scope="module")
def mixed():
    priors = {
        "rate": {"gamma": [3, 2]},
        "share": {"beta": [2, 5]},
        "x": {"normal": [0.5, 1]},
        "price": {"triangular": [1, 2, 5]},
    }
    targets = {
        "count": target("rate", [9, 14], likelihood="poisson"),
        "ranged": target("share", 0.4, low=[0.35], high=[0.7]),
        "level": target("x", 0.2, sd=0.5),
    }
    return calibrated(problem_with(priors, targets, outputs={"cost": "integral(price*x)"}))


def test_posteriors_match_closed_forms(mixed):
    assert mixed.converged and min(mixed.ess.values()) >= 1000 and len(mixed.draws) == 1000
    assert_follows(mixed, "rate", stats.gamma(3 + 23, scale=1 / 2.5).cdf)
    grid = np.linspace(0, 1, 4001)
    residuals = (grid - 0.4) / np.where(grid < 0.4, 0.05, 0.3) * 1.96
    assert_follows(
        mixed, "share", by_quadrature(grid, stats.beta(2, 5).pdf(grid) * np.exp(-(residuals**2) / 2))
    )
    # A state may not start below 0, which cuts the conjugate normal off.
    assert_follows(mixed, "x", stats.truncnorm(-0.26 / 0.2**0.5, np.inf, 0.26, 0.2**0.5).cdf)
    assert_follows(mixed, "price", stats.triang(0.25, 1, 4).cdf)
    assert mixed.uninformed == ("price",)
    assert mixed.targets["count"].model[:, 0] == pytest.approx(
        stats.gamma(26, scale=0.4).ppf(SHARES), rel=0.06
    )
    (warning,) = mixed.warnings
    assert "does not run under 3" in warning


def test_the_next_steps_take_the_medians_and_the_draws(mixed):
    problem = tbopt.Problem.from_dict(tomllib.loads(mixed.problem.to_toml()))
    assert problem.warnings == () and list(problem.equations.uncertainty) == ["price"]
    assert {**problem.parameters, **problem.states} == mixed.parameters
    assert tbopt.simulate(problem, draws=mixed.draws[:3]).warnings == ()
    assert "ignore [targets]" in tbopt.simulate(problem, draws=3).warnings[0]
    with pytest.raises(tbopt.ProblemError, match="calibrate the original"):
        calibrated(problem)


def test_the_report_has_a_section(mixed):
    mixed = replace(mixed, parameters={"share": 0.4}, targets={"ranged": mixed.targets["ranged"]})
    findings = Findings(mixed.problem, None, 1e-6, 300, "on", left_out={"policy": "None."}).with_result(mixed)
    page, sections = page_of(findings)
    assert "calibration" in sections and "The prior and the posterior of share" in page


def test_an_open_scatter_is_sampled_and_is_no_column():
    counts = np.array([10, 30, 22, 15, 41, 9, 18, 25])
    targets = {"cases": target("a", counts, likelihood="negative-binomial")}
    result = calibrated(problem_with({"a": {"lognormal": [20, 1]}}, targets))
    means, k = np.linspace(2, 90, 1000), (0.15 * np.exp(1.5 * (z := np.linspace(-5, 4, 60)[:, None]))) ** -2
    likelihood = stats.nbinom.pmf(counts[:, None, None], k, k / (k + means)).prod(axis=0)
    density = (likelihood * stats.norm.pdf(z)).sum(axis=0) * stats.lognorm(1, scale=20).pdf(means)
    assert_follows(result, "a", by_quadrature(means, density))
    assert list(result.draws) == ["a"] and "dispersion k of cases" in result.summary()


def test_two_modes_have_their_shares():
    result = calibrated(problem_with({"a": NORMAL}, {"y": target("a^2", 2.25, sd=0.4)}))
    grid = np.linspace(-3, 3, 2001)
    density = stats.norm(0.3).pdf(grid) * stats.norm(2.25, 0.4).pdf(grid**2)
    assert_follows(result, "a", by_quadrature(grid, density))


def test_chains_in_different_modes_are_refused_and_saved_as_unverified(tmp_path, monkeypatch):
    def in_a_mode(chain):
        points = next(modes) + 0.003 * np.random.default_rng(0).standard_normal(chain.points.shape)
        fits = Posterior(problem).log_likelihood(points, Effort(1e-5))
        return replace(chain, points=points, fits=fits, power=1.0, frame=Frame.around(points))

    modes = iter([1.2, -1.8, 1.2, 1.2])
    monkeypatch.setattr(sampling, "heated", in_a_mode)
    monkeypatch.setattr(sampling, "_STEPS_TO_MIX", 40)
    problem = problem_with({"a": NORMAL}, {"y": target("a^2", 2.25, sd=0.01)})
    (tmp_path / "p.toml").write_text(problem.to_toml())
    options = "--jobs", "1", "--json", "--figure-format", "none", "--out", tmp_path
    finished = run("calibrate", tmp_path / "p.toml", *options, status=1)
    assert "different modes" in finished.stderr and not finished.json["converged"]
    assert len(pd.read_csv(tmp_path / "unverified" / "calibration-draws.csv")) == 1000
    assert not (tmp_path / "calibration-draws.csv").exists()


def test_a_conflict_is_warned_of():
    result = calibrated(problem_with({"a": NORMAL}, {"y": target("a", 9.7, sd=1)}))
    assert_follows(result, "a", stats.norm(5, 0.5**0.5).cdf)
    miss, pressed = result.warnings
    assert "target y lies outside" in miss and "highest 2.5%" in pressed


def test_a_smooth_estimate_is_told_from_independent_values():
    years, noise = np.arange(10.0), np.random.default_rng(0).standard_normal(10)
    rows = {"value": "x", "times": years.tolist(), "sd": 1}
    targets = {
        "who": rows | {"values": np.exp(3 - years / 20).tolist()},
        "own": rows | {"values": noise.tolist()},
    }
    (warning,) = cautions.smooth_estimates(problem_with({"x": NORMAL}, targets)._targets)
    assert "of who (10) lie" in warning


@pytest.mark.slow
def test_any_number_of_jobs_gives_the_same_draws(monkeypatch):
    for name, value in {"_FEWEST_WALKERS": 16, "MOST_RHAT": 1.2}.items():
        monkeypatch.setattr(sampling, name, value)
    problem = problem_with({"a": {"lognormal": [0.2, 0.3]}}, {"y": target("x", 0.8, 1, sd=0.1)}, "-a*x")
    heard = []
    one = calibrated(problem, draws=50, progress=lambda done, total: heard.append(done / total))
    assert one.draws.equals(calibrated(problem, draws=50, jobs=2).draws)
    assert heard == sorted(heard) and heard[0] < 1 == heard[-1]


def test_the_second_opinion_calls_for_a_greater_effort(monkeypatch):
    exact = Posterior.log_likelihood

    def rough(self, points, effort):
        return exact(self, points, effort) + points[:, 0] * bool(effort and effort.hasty)

    monkeypatch.setattr(Posterior, "log_likelihood", rough)
    result = calibrated(problem_with({"a": NORMAL}, {"y": target("a", 0.3, sd=1)}))
    assert_follows(result, "a", stats.norm(0.3, 0.5**0.5).cdf)


@pytest.mark.parametrize("names", [["beta"], ["beta", "began"]])
def test_forecasts_match_scipy_with_strata_history_and_a_moving_break(names):
    counted = {"value": "integral(beta*(1 - I[age])*I[age])", "times": [2019, 2026], "period": 2}
    tables = {
        "start_time": 2025,
        "horizon": 2028,
        "history": {"start_time": 2015, "equilibrium": True},
        "strata": {"age": ["young", "old"]},
        "parameters": {"beta": 2, "began": 2020, "gamma[age]": [0.5, 0.7], "effect": 1},
        "uncertainty": dict.fromkeys([*names, "effect"], NORMAL),
        "states": {"I[age]": 0.01},
        "controls": {
            "u": {"bounds": [0, 1], "baseline": "0.3*step(t - began)"},
            "w": {"bounds": [0, 1]},
        },
        "dynamics": {"I[age]": "beta*(1 - I[age])*I[age] - (gamma[age] + u + effect*w)*I[age]"},
        "targets": {
            "cases[age]": counted | {"counts": "ending", "values": [1, 1], "sd": 1},
            "all": {"value": "I", "times": [2015, 2021.5], "values": [1, 1], "sd": 1},
        },
    }
    problem = tbopt.Problem.from_dict(tables)
    forecast, values = Forecast(problem, problem._targets), np.array([[2, 2020], [3, 2018.3], [1.5, 2030]])
    assert list(forecast.names) == names
    expected, gamma = [], np.array([0.5, 0.7])
    for beta, began in values:

        def rates(t, y, beta=beta, began=began if "began" in names else 2020):
            new = beta * (1 - y[:2]) * y[:2]
            return [*(new - (gamma + 0.3 * (t >= began)) * y[:2]), *new]

        start = [*(1 - gamma / beta), 0, 0]
        path = solve_ivp(rates, (2015, 2026), start, dense_output=True, rtol=1e-9, atol=1e-10).sol
        counts = path([2019, 2026]) - path([2017, 2024])
        expected.append([*counts[2], *counts[3], *path([2015, 2021.5])[:2].sum(axis=0)])
    values = values[:, : len(names)]
    assert np.hstack(forecast(values, Effort(1e-5, hasty=True))) == pytest.approx(
        np.array(expected), rel=1e-3
    )
    assert np.hstack(forecast.accurate(values[:1]))[0] == pytest.approx(expected[0], rel=1e-6)


def test_a_hasty_run_sees_a_short_pulse():
    problem = problem_with({"a": NORMAL}, {"y": target("x", 1, 10, sd=1)}, "exp(-((t - a)/0.02)^2)")
    (found,) = Forecast(problem, problem._targets)(np.array([[7.3]]), Effort(1e-5, hasty=True))
    assert found[0, 0] == pytest.approx(1 + 0.02 * np.pi**0.5, rel=1e-3)


def test_a_frame_straightens_a_ridge_and_is_undone():
    wide, thin = np.random.default_rng(0).standard_normal((2, 400))
    points = np.column_stack([3 * wide, 0.2 * wide**2 + 0.03 * thin])
    frame = Frame.around(points)
    assert frame.outward(frame.inward(points)) == pytest.approx(points)
    assert frame.scatters[1] < 0.2 and frame.inward(points).std(axis=0) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("shift", "scale", "rhat", "ess"),
    [(0, 1, 1.0137141, 441.07), (0.5, 1, 1.0124350, 445.01), (0, 2, 1.0618120, 81.87)],
)
def test_diagnostics_match_arviz(shift, scale, rhat, ess):
    """The values are from ArviZ 0.23.4: `rhat`, and the lesser of the bulk's and the tails' `ess`."""
    draws = lfilter([1], [1, -0.8], np.random.default_rng(1).standard_normal((4, 1000)))
    draws[0] = draws[0] * scale + shift
    assert convergence.rhat(draws) == pytest.approx(rhat, rel=1e-6)
    assert convergence.effective_size(draws) == pytest.approx(ess, rel=0.01)


@pytest.mark.parametrize(
    ("priors", "targets", "words"),
    [
        ({"x": NORMAL}, {}, "no targets"),
        ({}, {"y": target("x", 1, sd=1)}, "no priors"),
        ({"a": NORMAL}, {"y": target("x", 1, sd=1)}, "no target depends on a"),
        ({"x": NORMAL}, {"y": target("x", 1, -1, sd=1)}, "targets.y: the time -1 is outside the run"),
        ({"x": NORMAL}, {"y": target("integral(x)", 1, 10, sd=1, period=1)}, "period 10 to 11 is outside"),
        ({"a": {"uniform": [1, 2]}}, {"y": target("sqrt(-a*x)", 1, sd=1)}, "ran under none of"),
    ],
)
def test_bad_input_is_named(priors, targets, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        calibrated(problem_with(priors, targets))


def test_a_time_limit_that_leaves_no_draws():
    with pytest.raises(tbopt.SolveError, match="no draws yet"):
        calibrated(problem_with({"x": NORMAL}, {"y": target("x", 1, sd=1)}), time_limit=1e-9)
