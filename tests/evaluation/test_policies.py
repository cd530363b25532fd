"""`simulate` with strata, decisions and calendar time, and under rules and tables."""

import numpy as np
import pandas as pd
import pytest
from command_line import run
from scipy.integrate import solve_ivp

import tbopt

# Each x[a] grows at its control's rate, and from the day `start` at 1 more. So all has a closed form.
GROWTH = {
    "start_time": 2020,
    "horizon": 2024,
    "strata": {"age": ["young", "old"]},
    "series": {"cap": {"times": [2020, 2022], "values": [2, 1], "between": "step"}},
    "decisions": {"start": {"bounds": [2020, 2024]}, "first": {"bounds": [1, 5]}},
    "states": {"x[age]": "first"},
    "controls": {"v[age]": {"bounds": [0, "cap"]}},
    "dynamics": {"x[age]": "v[age] + step(t - start)"},
    "objective": {"total": "peak(x[old]) + integral(v[old])/integral(cap)"},
    "constraints": {"room": "x[old] <= 8"},
}
QUADRATIC = {
    "horizon": 2,
    "states": {"x": 1, "U": 0},
    "controls": {"u": {"bounds": [-2, 2]}},
    "dynamics": {"x": "u", "U": "u"},
    "objective": {"running": "x^2 + u^2"},
}


def growth(**changes):
    return tbopt.Problem.from_dict(GROWTH | changes)


def test_bare_names_entries_and_decisions():
    given = {"v[young]": 0.25, "v": 0.5, "start": 2021.3, "first": 2}
    result = tbopt.simulate(growth(), controls=given)
    assert (result.time[0], result.horizon, result.feasible) == (2020, 2024, True)
    assert result.at([2024]).iloc[0].tolist() == pytest.approx([5.7, 6.7, 0.25, 0.5])
    assert result.objective == pytest.approx(6.7 + 2 / 6)
    assert result.decisions == {"start": 2021.3, "first": 2}
    with pytest.raises(tbopt.ProblemError, match="not a label of age"):
        tbopt.simulate(growth(), controls={"v[baby]": 1})


def test_broken_limits_are_reported():
    result = tbopt.simulate(growth(), controls={"v[old]": 1.5})
    room = result.constraints["room"]
    assert (result.feasible, room.kept, room.value) == (False, False, pytest.approx(11))
    assert room.during[0] == pytest.approx((2022.8, 2024), abs=0.05)
    assert "v[old] = 1.5 lies outside its bounds, 0 to 1, at t = 2022" in result.warnings[0]
    assert "breaks the constraint room" in result.warnings[1]


@pytest.mark.parametrize("steps", [None, 7])
def test_random_paths_stop_at_breaks_and_cost_a_total(steps):
    given = {"v": 0.5, "start": 2021.3, "first": 2}
    problem = growth(noise={"x[young]": "step(t - 2022.9)"})
    result = tbopt.simulate(problem, controls=given, paths=4000, steps=steps)
    assert (result.time[0], result.time[-1], result.mean["x[old]"][0]) == (2020, 2024, 2)
    assert result.mean["x[old]"][-1] == pytest.approx(6.7)
    assert result.objective_spread.mean == pytest.approx(6.7 + 2 / 6)
    assert result.std["x[young]"][-1] ** 2 == pytest.approx(1.1, rel=0.07)
    assert list(result.controls) == ["v[young]", "v[old]"]


def test_a_rule_with_a_corner_against_scipy():
    result = tbopt.simulate(tbopt.Problem.from_dict(QUADRATIC), controls={"u": "-min(0.7, x)"}, gap=True)

    def rates(_, y):
        return [-min(0.7, y[0]), y[0] ** 2 + min(0.7, y[0]) ** 2]

    cost = solve_ivp(rates, (0, 2), [1, 0], rtol=1e-11, atol=1e-13).y[1, -1]
    assert (result.policy, result.objective) == ("rule", pytest.approx(cost, rel=1e-7))
    assert result.controls["u"] == pytest.approx(-np.minimum(0.7, result.states["x"]), abs=1e-7)
    assert result.gap.loss == pytest.approx(cost - np.tanh(2), abs=2e-6)


def test_an_indexed_rule_with_a_step():
    result = tbopt.simulate(growth(), controls={"v": "step(t - 2023)*x[age]/10", "start": 2024})
    assert result.states["x[old]"][-1] == pytest.approx(np.exp(0.1))
    assert result.controls["v[young]"][result.time == 2023] == pytest.approx([0, 0.1])


def test_a_rule_reacts_to_each_random_path():
    problem = tbopt.Problem.from_dict(QUADRATIC | {"noise": {"x": "1"}})
    result = tbopt.simulate(problem, controls={"u": "-x"}, paths=4000, steps=50)
    assert result.std["x"][-1] ** 2 == pytest.approx((1 - np.exp(-4)) / 2, rel=0.07)


@pytest.mark.parametrize(("rule", "words"), [("2*u", "own control"), ("step(x - 1)", "the rule for u")])
def test_bad_rules(rule, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        tbopt.simulate(tbopt.Problem.from_dict(QUADRATIC), controls={"u": rule})


@pytest.mark.parametrize(
    ("times", "values", "between", "total"),
    [
        ([0, 1, 2], [0, 1, 0], None, 1),
        ([2, 1, 0], [0, 1, 0], None, 1),
        ([0, 1], [1, 0.5], "step", 1.5),
        ([0, 0.5, 0.5, 2], [1, 1, 0, 0], None, 0.5),
        ([-2, 4], [-1, 2], None, 1),
    ],
)
def test_a_table_is_joined_as_asked(times, values, between, total):
    table = pd.DataFrame({"u": values}, pd.Index(times, name="t"))
    result = tbopt.simulate(tbopt.Problem.from_dict(QUADRATIC), policy=table, between=between)
    assert (result.policy, result.states["U"][-1]) == ("table", pytest.approx(total))


def test_a_table_that_ignores_a_hold_is_not_feasible():
    problem = tbopt.Problem.from_dict(QUADRATIC).with_controls(hold=1)
    table = pd.DataFrame({"t": [0, 1, 2], "u": [1, 0.5, 0.5]})
    assert tbopt.simulate(problem, policy=table).feasible
    assert "within a period" in tbopt.simulate(problem, policy=table, between="linear").warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,w\n0,1\n2,1", "no column for the control u"),
        ("t,U\n0,1\n2,1", "no column for the control u"),
        ("when,u\n0,1\n2,1", "--time"),
        ("t,u\n0,1\n1.5,1", "ends early, at t = 1.5"),
        ("t,u\n1,1\n2,1", "starts late"),
        ("t,u\n0,1\n1,\n2,1", "row 3, column 'u'"),
        ("t,u\n0,1\n2,1\n0,0\n2,0", "goes back in time"),
        ("t,u\n0,1\n0,0\n2,1\n2,0", "one policy"),
    ],
)
def test_the_faults_of_a_policy_file_are_named(tmp_path, text, words):
    (tmp_path / "policy.csv").write_text(text)
    with pytest.raises(tbopt.ProblemError, match=words):
        tbopt.simulate(tbopt.Problem.from_dict(QUADRATIC), policy=tmp_path / "policy.csv")


def test_a_saved_solution_is_replayed_with_its_decisions(tmp_path):
    cost = {"running": "sum((x[a] - 4)^2 + v[a]^2 for a in age) + (first - 1)^2"}
    path = tmp_path / "growth.toml"
    path.write_text(growth(objective=cost).to_toml())
    solved = run("solve", path, "--json", "--out", tmp_path / "out").json
    replayed = run("simulate", path, "--policy", tmp_path / "out" / "solution.csv", "--gap", "--json").json
    assert (replayed["decisions"], replayed["feasible"]) == (solved["decisions"], True)
    assert replayed["gap"]["relative_loss"] == pytest.approx(0, abs=1e-5)
    (tmp_path / "out" / "solution.json").unlink()
    refusal = run("simulate", path, "--policy", tmp_path / "out" / "solution.csv", status=2).stderr
    assert "no column for the decision" in refusal
