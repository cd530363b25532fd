"""[history], against SciPy and closed forms."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import tbopt
from tbopt.model import copies, history

# SIS in shares. It rests at I = 1 - (gamma + u)/beta, and the status quo's u has risen since 2020.
SIS = {
    "start_time": 2025,
    "horizon": 2028,
    "history": {"start_time": 2015, "equilibrium": True},
    "parameters": {"beta": 2, "gamma": 0.5, "began": 2020, "weight": 1},
    "states": {"S": 0.99, "I": 0.01},
    "controls": {"u": {"bounds": [0, 1], "baseline": "0.1 + 0.04*(t - began)*step(t - began)"}},
    "dynamics": {"S": "(gamma + u)*I - beta*S*I", "I": "beta*S*I - (gamma + u)*I"},
    "objective": {"running": "I + weight*u^2"},
    "outputs": {"burden": "integral(I)"},
}


def sis(**changes):
    return tbopt.Problem.from_dict(SIS | changes)


def infected(beta=2, gamma=0.5, began=2020, times=(2025,)):
    def rate(t, y):
        return y * (beta * (1 - y) - gamma - 0.1 - 0.04 * max(t - began, 0))

    return solve_ivp(
        rate, (2015, max(times)), [1 - (gamma + 0.1) / beta], t_eval=times, rtol=1e-11, atol=1e-13
    ).y[0]


def typed_in(**values):
    (start,) = infected(**values)
    plain = {key: value for key, value in SIS.items() if key != "history"}
    return tbopt.Problem.from_dict(plain | {"states": {"S": 1 - start, "I": start}}).with_values(values)


def start_of(problem, **options):
    return {name: values[0] for name, values in tbopt.simulate(problem, **options).states.items()}


def test_the_plan_starts_where_the_history_ends_and_its_tables_start_there():
    solution = tbopt.solve(sis())
    assert solution.time[0] == 2025 and not solution.warnings
    assert solution.states["I"][0] == pytest.approx(infected()[0], rel=1e-8)
    assert solution.objective == pytest.approx(tbopt.solve(typed_in()).objective, rel=1e-7)
    assert tbopt.Problem.from_dict(solution.problem.to_dict()) == sis()


def test_either_part_of_a_history_may_stand_alone():
    resting = sis(history={"equilibrium": True})
    assert start_of(resting)["I"] == pytest.approx(1 - (0.5 + 0.1 + 0.2) / 2, rel=1e-8)
    running = sis(history={"start_time": 2024}, controls={"u": {"bounds": [0, 1]}})
    assert start_of(running)["I"] == pytest.approx(0.75 / (1 + 74 * np.exp(-1.5)), rel=1e-7)
    assert start_of(sis(history={"equilibrium": False}))["I"] == 0.01


def test_a_rule_or_a_fixed_decision_leaves_the_past_alone():
    assert start_of(sis(), controls={"u": "I"})["I"] == pytest.approx(infected()[0], rel=1e-8)
    parameters = SIS["parameters"] | {"gamma": "0.3 + extra"}
    decided = sis(parameters=parameters, decisions={"extra": {"bounds": [0, 1], "baseline": 0.2}})
    fixed = tbopt.Problem.from_dict(decided.with_values(extra=1).to_dict())
    assert start_of(fixed)["I"] == pytest.approx(infected()[0], rel=1e-8)


def test_each_draw_and_each_point_of_a_scan_has_its_own_history():
    draws = pd.DataFrame({"beta": [1.5, 2.5, 3], "began": [2020, 2018.5, 2020]})
    alone = [typed_in(**values) for values in draws.to_dict("records")]
    run = tbopt.simulate(sis(), controls={"u": 0.4}, draws=draws)
    burdens = [tbopt.simulate(problem, controls={"u": 0.4}).outputs["burden"] for problem in alone]
    assert [row.outputs["burden"] for row in run.rows] == pytest.approx(burdens, rel=1e-6)
    scan = tbopt.scan(sis(), {"beta": [1.5, 2.5]}, progress=False, jobs=1)
    assert scan.rows[0].objective == pytest.approx(tbopt.solve(alone[0]).objective, rel=1e-6)
    shared = tbopt.robust(sis(), draws[["beta"]][:1], perfect_information=False, progress=False)
    assert shared.objective == pytest.approx(scan.rows[0].objective, rel=1e-6)


def test_derivatives_pass_through_the_history():
    result = tbopt.sensitivity(sis(), wrt=["beta", "began", "weight", "I"])
    for name, value in (("beta", 2), ("began", 2020)):
        up, down = (
            tbopt.solve(typed_in(**{name: value + h}), tolerance=1e-9).objective for h in (0.01, -0.01)
        )
        assert result.derivatives[name]["objective"] == pytest.approx((up - down) / 0.02, rel=1e-3)
    assert result.weights == ("weight",) and not result.differenced


def test_fit_sees_the_years_before_the_plan():
    years = np.arange(2016.0, 2025)
    data = pd.DataFrame({"year": years, "ill": infected(beta=1.7, began=2019.5, times=years)})
    bounds = {"beta": (1, 3), "began": (2017, 2023)}
    result = tbopt.fit(
        sis(), data, time="year", observe={"I": "ill"}, estimate=bounds, starts=2, profile="off"
    )
    assert result.parameters == pytest.approx({"beta": 1.7, "began": 2019.5}, abs=1e-5)
    assert result.observations["I"].time.tolist() == years.tolist()
    assert start_of(result.problem)["I"] == pytest.approx(infected(1.7, began=2019.5)[0], rel=1e-6)


def test_rest_is_where_the_states_lead_and_an_absent_strain_stays_absent():
    # x rests at 0 below 1, and at 3 above it. y would grow if there were any.
    model = {
        "horizon": 1,
        "history": {"equilibrium": True},
        "dynamics": {"x": "x*(x - 1)*(3 - x) - y", "y": "x*y"},
    }
    assert start_of(tbopt.Problem.from_dict(model | {"states": {"x": 1.01, "y": 0}})) == pytest.approx(
        {"x": 3, "y": 0}
    )
    run = tbopt.simulate(tbopt.Problem.from_dict(model | {"states": {"x": 0.99, "y": 0}}))
    assert run.states["x"][0] == 0 and "Nothing is left of x" in run.warnings[0]


def test_dying_out_and_coming_to_no_rest_are_named(monkeypatch):
    monkeypatch.setattr(history, "Effort", partial(copies.Effort, most_steps=5_000))
    epidemiology = {"infected": ["I"], "new_infections": {"I": "beta*S*I"}}
    (warning,) = tbopt.simulate(sis(epidemiology=epidemiology).with_values(beta=0.3)).warnings
    assert "The disease dies out before the plan starts" in warning
    run = tbopt.simulate(sis(), draws=pd.DataFrame({"beta": [2, 0.3]}))
    assert any("Of 2 draws, the history leaves nothing of I in 1" in warning for warning in run.warnings)
    for dynamics in ({"S": "I", "I": "-S"}, {"S": "0.01*S", "I": "-I"}):
        with pytest.raises(tbopt.ProblemError, match="history: the model comes to no rest"):
            tbopt.simulate(sis(dynamics=dynamics))


def test_a_counter_does_not_keep_the_model_from_rest():
    counted = {
        "states": SIS["states"] | {"C": 0},
        "dynamics": SIS["dynamics"] | {"C": "1"},
        "outputs": {"n": "final(C)"},
    }
    run = tbopt.simulate(sis(**counted))
    assert run.outputs["n"] == pytest.approx(13) and "C began to count at 2015" in run.warnings[0]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("start_time = 2030", r"history.start_time: 2030 is after the plan starts, at 2025"),
        ("equilibrium = 'yes'", r"history.equilibrium: must be true or false"),
        ("start = 2000", r"history.start: unknown key"),
        ("", r"history: is empty"),
    ],
)
def test_a_bad_history_is_named_by_its_key(tmp_path, table, words):
    text = f'start_time = 2025\nhorizon = 2030\n[history]\n{table}\n[states]\nx = 1\n[dynamics]\nx = "-x"'
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(tbopt.ProblemError, match=words):
        tbopt.load(tmp_path / "model.toml")


def test_a_figure_can_begin_with_the_history():
    ill, control = tbopt.plot(tbopt.simulate(sis()), show="I,u", history=True).axes[:2]
    (time, values), (_, levels) = (
        next(line.get_data() for line in axes.lines if line.get_label() == "History")
        for axes in (ill, control)
    )
    assert (time[0], time[-1]) == (2015, 2025) and (levels[0], levels[-1]) == pytest.approx((0.1, 0.3))
    assert values == pytest.approx(
        np.interp(time, np.unique(time), infected(times=np.unique(time))), rel=1e-6
    )


def test_a_strain_that_is_driven_out_is_named():
    dynamics = {"S": "I + J - S*(3*I + 2*J)", "I": "3*S*I - I", "J": "2*S*J - J"}
    epidemiology = {"infected": ["I", "J"], "new_infections": {"I": "3*S*I", "J": "2*S*J"}}
    problem = sis(states={"S": 0.8, "I": 0.1, "J": 0.1}, dynamics=dynamics, epidemiology=epidemiology)
    assert any("Nothing is left of J after" in warning for warning in tbopt.simulate(problem).warnings)


@pytest.mark.parametrize(("value", "warned"), [(0.2, False), (1, True)])
def test_fit_says_when_a_decision_has_another_value_in_the_plan(value, warned):
    parameters = SIS["parameters"] | {"gamma": "0.3 + extra"}
    problem = sis(parameters=parameters, decisions={"extra": {"bounds": [0, 1], "baseline": 0.2}})
    data = pd.DataFrame({"year": [2016, 2020, 2024], "ill": infected(times=[2016, 2020, 2024])})
    options = {"estimate": {"beta": (1, 3)}, "starts": 1, "profile": "off", "controls": {"extra": value}}
    result = tbopt.fit(problem, data, time="year", observe={"I": "ill"}, **options)
    assert result.parameters["beta"] == pytest.approx(2, rel=1e-5)
    assert any("extra = 0.2 throughout" in warning for warning in result.warnings) == warned
