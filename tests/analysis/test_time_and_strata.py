"""R0 with calendar time, series, steps, decisions and strata, against its closed form."""

import numpy as np
import pytest
from command_line import run

import tbopt

CALENDAR = {
    "start_time": 2020,
    "horizon": 2030,
    "parameters": {"gamma": 2, "mu": 0.5},
    "series": {"beta": {"times": [2020, 2030], "values": [10, 20]}},
    "decisions": {"start": {"bounds": [2020, 2030], "baseline": 2026}, "seed": {"bounds": [0.01, 0.5]}},
    "states": {"S": "1 - seed", "I": "seed", "R": 0},
    "controls": {"u": {"bounds": [0, "step(t - 2025)"]}},
    "definitions": {"infections": "beta*(1 - u)*(1 - 0.5*step(t - start))*S*I"},
    "dynamics": {"S": "mu - infections - mu*S", "I": "infections - (gamma + mu)*I", "R": "gamma*I - mu*R"},
    "epidemiology": {"infected": ["I"], "new_infections": {"I": "infections"}},
}
TOWNS = {
    "horizon": 10,
    "strata": {"town": ["port", "hill"], "age": ["0-4"]},
    "parameters": {"beta[town]": [2, 3], "mixing[town, town]": [[1, 0.2], [0.4, 1]], "gamma": 1},
    "states": {"S[town, age]": 1, "I[town, age]": 0.01},
    "controls": {"v[town]": {"bounds": [0, 1]}},
    "definitions": {
        "new[town, age]": "beta[town]*(1 - v[town])*S[town, age]*sum(mixing[town, j]*I[j, age] for j in town)"
    },
    "dynamics": {
        "S[town, age]": "0.1 - 0.1*S[town, age] - new[town, age]",
        "I[town, age]": "new[town, age] - gamma*I[town, age]",
    },
    "epidemiology": {"infected": ["I"], "new_infections": {"I[town, age]": "new[town, age]"}},
}


def radius(port, hill):
    return np.abs(np.linalg.eigvals(np.diag([port, hill]) @ [[1, 0.2], [0.4, 1]])).max()


@pytest.mark.parametrize(
    ("time", "given", "r0"),
    [(2020, {}, 4), (2025, {}, 6), (2026, {}, 3.2), (2025, {"start": 2021, "u": 0.5}, 1.5)],
)
def test_r0_at_a_calendar_time(time, given, r0):
    found = tbopt.analyze(tbopt.Problem.from_dict(CALENDAR), time=time, controls=given, starts=2)
    assert found.r0 == pytest.approx(r0)
    assert found.decisions["start"] == given.get("start", 2026)
    assert "beta" in found.formula.text
    assert found.elasticities["gamma"] == pytest.approx(-0.8)
    level = None if time < 2025 else pytest.approx(1 - (1 - given.get("u", 0)) / r0)
    assert found.thresholds["u"].level == level


def test_a_series_alone_needs_a_time():
    stepped = {"series": {"beta": {"times": [2020, 2025], "values": [10, 20], "between": "step"}}}
    with pytest.raises(tbopt.ProblemError, match="through a step or a series"):
        tbopt.analyze(tbopt.Problem.from_dict(CALENDAR | stepped))


def test_the_effective_number_follows_the_run_and_its_decisions():
    problem = tbopt.Problem.from_dict(CALENDAR).with_values(seed=0.2)
    assert tbopt.analyze(problem, time=2020, effective=True, starts=1).effective == pytest.approx(3.2)
    susceptible = tbopt.simulate(problem).at([2022])["S"].item()
    found = tbopt.analyze(problem, time=2022, effective=True, starts=1)
    assert found.effective == pytest.approx(4.8 * susceptible)


def test_a_scan_of_r0_over_time_and_a_decision():
    problem = tbopt.Problem.from_dict(CALENDAR)
    scan = tbopt.scan(problem, {"start": [2021, 2029], "t": [2020, 2025]})
    assert [row.outputs["R0"] for row in scan.rows] == pytest.approx([4, 3, 4, 6])
    assert tbopt.scan(problem, {"gamma": [4.5]}).rows[0].outputs["R0"] == pytest.approx(2)


def test_strata_in_the_formula_and_the_options(tmp_path):
    (path := tmp_path / "towns.toml").write_text(tbopt.Problem.from_dict(TOWNS).to_toml())
    options = ["--control", "v=0.5", "--control", "v[hill]=0.1", "--vary", "beta=1:2:2", "--starts", 1]
    options += ["--portrait", "I", "--start", "I[port, 0-4]=0.2,S=0.5"]
    found = run("analyze", path, *options, "--json").json
    assert found["r0"] == pytest.approx(radius(1, 2.7))
    assert [row["r0"] for row in found["branches"]["rows"]] == pytest.approx(
        [radius(0.5, 0.9), radius(1, 1.8)]
    )
    assert list(found["portrait"]["starts"][0].values()) == [0.5, 0.5, 0.2, 0.01]
    given = {"parameters": TOWNS["parameters"] | {"v[town]": [0.5, 0.1], "r0": found["formula"]["text"]}}
    bare = {"horizon": 1, "strata": TOWNS["strata"], "states": {"x": 0}, "dynamics": {"x": "r0"}}
    assert tbopt.Problem.from_dict(bare | given).parameters["r0"] == pytest.approx(found["r0"])


def test_scans_and_indices_of_r0_by_entry_and_bare_name():
    problem = tbopt.Problem.from_dict(TOWNS)
    scan = tbopt.scan(problem, {"v": [0, 0.5], "beta[hill]": [1]})
    assert [row.outputs["R0"] for row in scan.rows] == pytest.approx([radius(2, 1), radius(1, 0.5)])
    study = tbopt.sensitivity(problem, vary={"beta": (1, 2), "I[port,0-4]": (0.01, 0.02)}, samples=16)
    for row in study.rows:
        assert row.outputs["R0"] == pytest.approx(radius(row.values["beta"], row.values["beta"]))
