"""States that become tiny keep their digits, against runs in logarithms and closed forms."""

import numpy as np
import pytest
from control_problems import problem
from scipy.integrate import solve_ivp

import tbopt
from tbopt.simulation import ode

BIRTHS = 1 / 18250


@pytest.fixture(params=["explicit", "implicit"])
def simulate(request, monkeypatch):
    if request.param == "implicit":
        monkeypatch.setattr(ode, "dormand_prince", lambda *_: None)
    return tbopt.simulate


def model(horizon, states, dynamics, **tables):
    outputs = {"last": "final(I)"} | tables.pop("outputs", {})
    return tbopt.Problem.from_dict(
        {"horizon": horizon, "states": states, "dynamics": dynamics, "outputs": outputs, **tables}
    )


def waves(beta=2, gamma=0.125, horizon=3650):
    return model(
        horizon,
        {"S": 990_000, "I": 10_000},
        {"S": f"{BIRTHS}*(1e6 - S) - new", "I": f"new - ({gamma} + {BIRTHS})*I"},
        definitions={"new": f"{beta}*S*I/1e6"},
        outputs={"cases": "integral(new)"},
        epidemiology={"infected": ["I"], "new_infections": {"I": "new"}},
    )


@pytest.fixture(scope="module")
def in_logarithms():
    def rates(_, y):
        new = 2 * y[0] * np.exp(y[1]) / 1e6
        return [BIRTHS * (1e6 - y[0]) - new, 2 * y[0] / 1e6 - 0.125 - BIRTHS, new]

    start = [990_000, np.log(10_000), 0]
    return solve_ivp(
        rates, [0, 3650], start, "DOP853", dense_output=True, rtol=1e-11, atol=1e-11, max_step=5
    ).sol


def test_the_trough_between_two_waves(simulate, in_logarithms):
    run = simulate(waves())
    assert run.outputs["cases"] == pytest.approx(1089152.786, rel=1e-8)
    np.testing.assert_allclose(run.states["I"], np.exp(in_logarithms(run.time)[1]), rtol=1e-4)
    assert run.states["I"].min() < 1e-27
    assert not run.warnings


def test_a_portrait_passes_through_the_trough(in_logarithms):
    start = {"S": 990_000, "I": 10_000}
    run = tbopt.analyze(waves()).portrait(["S", "I"], starts=[start], until=3650).runs[0]
    assert run["I"][-1] == pytest.approx(np.exp(in_logarithms(3650)[1]), rel=1e-2)


def test_a_trough_in_a_stiff_model_whose_latent_stage_starts_empty():
    """A latent period of ten seconds leaves the waves nearly as they are without one."""
    dynamics = {"S": f"{BIRTHS}*(1e6 - S) - new", "E": "new - 1e4*E", "I": f"1e4*E - (0.125 + {BIRTHS})*I"}
    states = {"S": 990_000, "E": 0, "I": 10_000}
    tables = {"definitions": {"new": "2*S*I/1e6"}, "outputs": {"cases": "integral(new)"}}
    run = tbopt.simulate(model(3650, states, dynamics, **tables))
    assert run.outputs["cases"] == pytest.approx(1089152.786, rel=1e-4)
    assert run.states["I"].min() == pytest.approx(7.7e-28, rel=0.02)


def test_elimination(simulate):
    run = simulate(model(100, {"I": 1e4}, {"I": "-3*I"}))
    np.testing.assert_allclose(run.states["I"], 1e4 * np.exp(-3 * run.time), rtol=1e-5)


def test_a_strain_that_grows_from_a_faint_inflow(simulate):
    """With A = t, the inflow gives I = 1e-40 (exp(t) - 1 - t)."""
    run = simulate(model(90, {"A": 0, "I": 0, "N": 1e6}, {"A": "N/1e6", "I": "1e-40*A + I", "N": "0"}))
    assert run.outputs["last"] == pytest.approx(1e-40 * np.exp(90), rel=1e-6)


def test_a_state_that_rounding_feeds_is_followed_as_far_as_it_has_digits(simulate):
    run = simulate(model(100, {"y": 0.3, "I": 1}, {"y": "2*(1 - y)", "I": "1 - y - 3*I"}))
    np.testing.assert_allclose(
        run.states["I"], 0.7 * np.exp(-2 * run.time) + 0.3 * np.exp(-3 * run.time), atol=1e-7
    )


@pytest.mark.parametrize(("rate", "returns"), [("100*(t - 4)", True), ("100*(t - 7)", False)])
@pytest.mark.slow
def test_a_return_from_below_the_smallest_numbers_is_warned_of(simulate, rate, returns):
    run = simulate(model(8, {"I": 1}, {"I": f"{rate}*I"}))
    assert run.outputs["last"] == 0
    assert ["too small to follow" in warning for warning in run.warnings] == [True] * returns


@pytest.mark.slow
def test_vaccination_that_puts_off_the_second_wave():
    dynamics = {"S": f"{BIRTHS}*(100*(1 - p) - S) - new", "I": f"new - (0.125 + {BIRTHS})*I"}
    tables = {"definitions": {"new": "2*S*I/100"}}
    solution = tbopt.solve(
        problem(3650, {"S": 99, "I": 1}, {"p": [0, 0.9]}, dynamics, "new + p^2/100", **tables)
    )
    assert solution.baseline_objective == pytest.approx(108.915279, rel=1e-7)
    assert 102.25 < solution.objective <= 102.26034


def test_a_trough_before_a_pulse_of_imports(simulate):
    """The pulse's tail is far below the trough, and the pulse itself far below the next wave."""
    run = simulate(model(3, {"I": 1, "N": 1}, {"I": "140*(t - 1)*I + N*exp(-40*(t - 3)^2)", "N": "0"}))
    assert run.outputs["last"] == pytest.approx(np.exp(210), rel=1e-5)


@pytest.mark.parametrize("risk", ["1 - exp(-I/1e12)", "1 - (1 - 2^-40)^(I*2^40/1e12)"])
def test_a_risk_written_as_one_less_a_chance(risk):
    """So small a risk is I/1e12 to six digits."""
    data = waves().to_dict() | {"definitions": {"new": f"2e6*S*({risk})"}}
    assert tbopt.simulate(tbopt.Problem.from_dict(data)).outputs["cases"] == pytest.approx(
        1089152.786, rel=1e-5
    )


def test_infections_that_are_a_difference_of_large_numbers_are_warned_of():
    dynamics = {"S": f"{BIRTHS}*(1e6 - S) - 2*S*(1e6 - S - R)/1e6", "R": f"0.125*(1e6 - S - R) - {BIRTHS}*R"}
    data = {"horizon": 3650, "states": {"S": 990_000, "R": 0}, "dynamics": dynamics}
    try:
        said = " ".join(tbopt.simulate(tbopt.Problem.from_dict(data)).warnings)
    except tbopt.SolveError as error:
        said = str(error)
    assert "difference of large" in said


@pytest.mark.slow
def test_a_draw_that_would_return_from_below_the_smallest_numbers_is_named():
    tables = {"parameters": {"k": 1}, "uncertainty": {"k": {"uniform": [0.1, 3]}}}
    found = tbopt.simulate(model(8, {"I": 1}, {"I": "50*k*(t - 4)*I"}, **tables), draws=4)
    assert any("draws broke down" in said and "too small to follow" in said for said in found.warnings)


@pytest.mark.slow
def test_a_trough_in_a_solve_whose_latent_stage_starts_empty():
    dynamics = {"S": "8e-5*(100 - S) - new", "E": "new - 0.50008*E", "I": "0.5*E - (0.15008 + u)*I"}
    states, tables = {"S": 99, "E": 0, "I": 1}, {"definitions": {"new": "1.5*S*I/100"}}
    waning = problem(3650, states, {"u": [0, 0.05]}, dynamics, "new + 100*u^2", **tables)
    # The sweep's optimum.
    assert tbopt.solve(waning, search="off").objective == pytest.approx(115.90256, rel=1e-6)


def test_a_tiny_state_that_an_inflow_refills(simulate):
    run = simulate(model(10, {"I": 1, "N": 1}, {"I": "N*step(t - 8) - 9*I", "N": "0"}))
    exact = np.exp(-9 * run.time) - np.expm1(-9 * np.maximum(run.time - 8, 0)) / 9
    np.testing.assert_allclose(run.states["I"], exact, rtol=1e-4)
