"""Many draws run at once, against closed forms, SciPy and single runs."""

import numpy as np
import pandas as pd
import pytest
from control_problems import problem
from scipy.integrate import solve_ivp
from scipy.special import erf

import tbopt
from tbopt.evaluation import trials
from tbopt.problem import parse_expression
from tbopt.problem.variations import Variations
from tbopt.simulation import cohort

RATES = np.linspace(0.2, 2, 9)


@pytest.fixture(autouse=True)
def small_cohorts(monkeypatch):
    for module in (trials, cohort):
        monkeypatch.setattr(module, "FEWEST_MEMBERS", 4)


@pytest.fixture
def alone(monkeypatch):
    """The parameters of each draw that is run by itself."""
    parameters, integrate = [], trials.integrate

    def counted(model, *arguments, **options):
        parameters.append(model.parameters[0])
        return integrate(model, *arguments, **options)

    monkeypatch.setattr(trials, "integrate", counted)
    return parameters


def simulated(states, dynamics, rates=RATES, horizon=1, controls=None, **tables):
    given = problem(horizon, states, {"u": [0, 9]}, dynamics, "x + u", parameters={"a": 1}, **tables)
    return tbopt.simulate(given, controls=controls, draws=pd.DataFrame({"a": rates}))


def test_a_second_wave_from_almost_nothing_agrees_with_scipy(alone):
    """So many draws take NumPy's way, and the last few of each step CasADi's."""
    dynamics = {"s": "0.008*(1 - s) - a*s*x", "x": "(a*s - 1)*x", "r": "x"}
    rates, outputs = np.linspace(2, 4, 320), {"x_end": "final(x)", "r_end": "final(r)"}
    found = simulated({"s": 1, "x": 1e-3, "r": 0}, dynamics, rates, horizon=120, outputs=outputs)
    assert not alone and found.bands["x"][0.5].min() < 1e-5

    def in_logarithms(_, y, a):
        return [0.008 * (1 - y[0]) - a * y[0] * np.exp(y[1]), a * y[0] - 1, np.exp(y[1])]

    for row in found.rows[::106]:
        options = {"args": (row.values["a"],), "rtol": 1e-11, "atol": 1e-13}
        end = solve_ivp(in_logarithms, (0, 120), [1, np.log(1e-3), 0], "DOP853", **options).y[:, -1]
        assert [*row.outputs.values(), row.objective] == pytest.approx(
            [np.exp(end[1]), *end[[2, 2]]], rel=1e-6
        )


def test_instants_windows_budgets_and_bands_have_their_closed_forms(alone):
    outputs = {"middle": "at(a*x, 0.3)", "late": "integral(x, 0.5, 1)"}
    constraints = {"end": "final(x) <= 0.2", "spent": "integral(u) <= a"}
    tables = {"controls": {"u": 1}, "outputs": outputs, "constraints": constraints}
    found, net = simulated({"x": 1}, {"x": "-(a + u)*x"}, **tables), RATES + 1
    assert not alone
    assert found.draws["middle"].to_numpy() == pytest.approx(RATES * np.exp(-0.3 * net), rel=1e-7)
    assert found.draws["late"].to_numpy() == pytest.approx((np.exp(-net / 2) - np.exp(-net)) / net, rel=1e-7)
    assert found.broken_shares == {"end": np.mean(np.exp(-net) > 0.2), "spent": np.mean(RATES < 1)}
    truth = np.quantile(np.exp(-np.outer(net, found.band_time)), 0.975, axis=0)
    assert found.bands["x"][0.975] == pytest.approx(truth, rel=1e-6)


def test_peaks_and_limits_are_read_from_each_draws_own_curve(alone):
    """x = t exp(-a t) peaks at 1/(e a)."""
    tables = {"outputs": {"top": "peak(x)"}, "constraints": {"cap": "x <= 0.5"}}
    found = simulated({"x": 0, "y": 1}, {"x": "y - a*x", "y": "-a*y"}, horizon=6, **tables)
    assert not alone and found.draws["top"].to_numpy() == pytest.approx(1 / (np.e * RATES), rel=1e-6)
    assert found.broken_shares["cap"] == np.mean(1 / (np.e * RATES) > 0.5)


def test_a_draw_that_is_stiff_or_breaks_down_is_run_alone(alone):
    found = simulated({"x": 1}, {"x": "-a*x^2*(x - 0.5)"}, [*RATES, 1e7, -50])
    assert sorted(alone) == [-50, 1e7] and "1 of 11 draws broke down" in found.warnings[-1]
    assert found.rows[-2].objective == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize(
    ("inflow", "total"),
    [
        ("step(t - a)", lambda a: np.maximum(1 - a, 0)),
        ("a*exp(-((t - 0.4321)/1e-4)^2)", lambda a: a * 1e-4 * np.sqrt(np.pi)),
        ("exp(-((t - a/3)/1e-4)^2)", lambda a: 1e-4 * np.sqrt(np.pi) + 0 * a),
        ("exp(-((t - a*x/3)/2e-3)^2)", lambda a: 1e-3 * np.sqrt(np.pi) * (1 + erf(a / 6e-3))),
    ],
)
def test_no_step_or_pulse_is_missed_whatever_sets_its_time(inflow, total):
    found = simulated({"x": 1, "y": 1}, {"x": "0", "y": inflow}, outputs={"gain": "final(y) - 1"})
    assert found.draws["gain"].to_numpy() == pytest.approx(total(RATES), rel=1e-3, abs=1e-12)


def test_each_draws_curves_have_the_breaks_of_what_is_watched():
    found = simulated({"x": 1}, {"x": "-(a + u)*x"}, controls={"u": 1})
    watched = [parse_expression(found.problem, "x*step(t - 0.37) + u", "show")]
    for trial, control in zip(found._pair, (1, 0), strict=True):
        for index, model, run in list(trial.curves(watched))[::4]:
            net = RATES[index] + control
            assert run.output_integrals == pytest.approx((np.exp(-0.37 * net) - np.exp(-net)) / net + control)
            assert model.parameters[0] == RATES[index] and np.isclose(run.states.edges, 0.37).any()


@pytest.mark.parametrize("name", ["a", "b", "c", "x", "end"])
def test_the_quick_way_to_a_draws_problem_gives_what_with_values_does(name):
    parameters = {"a": 1, "b": "1/(a - 3)", "c": 2, "top": "2*c", "end": 1}
    given = problem("end", {"x": "2*b"}, {"u": [0, "top"]}, {"x": "u"}, "x", parameters=parameters)
    quick, slow = Variations(given, [name])({name: 5.0}), given.with_values({name: 5.0})
    assert quick == slow and hash(quick) == hash(slow)
    with pytest.raises(tbopt.ProblemError, match="divides by zero"):
        Variations(given, ["a"])({"a": 3.0})
