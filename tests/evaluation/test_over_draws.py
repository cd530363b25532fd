"""Any policy over draws, against closed forms and against `robust`."""

import numpy as np
import pandas as pd
import pytest
from command_line import run
from control_problems import CASES, problem

import tbopt

RATES = pd.DataFrame({"a": [0.5, 1, 2]})


def growing(**tables):
    return problem(1, {"x": 1}, {"u": [0, 9]}, {"x": "a*x - u"}, "x", parameters={"a": 1}, **tables)


def test_a_rule_responds_to_each_draws_own_states():
    """Under u = x/4, x = exp((a - 1/4) t)."""
    found = tbopt.simulate(growing(constraints={"cap": "x <= 3"}), controls={"u": "x/4"}, draws=RATES)
    net = RATES["a"].to_numpy() - 0.25
    assert found.draws["objective"].to_numpy() == pytest.approx(np.expm1(net) / net, rel=1e-6)
    assert found.objective_mean == pytest.approx(np.mean(np.expm1(net) / net), rel=1e-6)
    assert found.bands["x"][0.5] == pytest.approx(np.exp(0.75 * found.band_time), rel=1e-3)
    assert [row.broken for row in found.rows] == [(), (), ("cap",)]
    assert found.broken_shares == {"cap": 1 / 3} and found.feasible


def test_a_draw_that_breaks_down_is_named_and_left_out():
    exploding = problem(1, {"x": 1}, {"u": [0, 1]}, {"x": "a*x^2 - u"}, "u + x", parameters={"a": 0.5})
    found = tbopt.simulate(exploding, draws=pd.DataFrame({"a": [0.5, 3]}))
    assert found.objective_mean == pytest.approx(2 * np.log(2), rel=1e-6)
    assert "1 of 2 draws broke down" in found.warnings[0] and "(a = 3)" in found.warnings[0]


def test_paths_and_draws_are_not_mixed():
    with pytest.raises(tbopt.ProblemError, match="Keep one"):
        tbopt.simulate(growing(noise={"x": "x/10"}), paths=10, draws=RATES)


def test_the_best_guess_costs_its_known_mean_and_reads_back(tmp_path):
    outbreak, six = (str(CASES / f"uncertain-outbreak.{kind}") for kind in ("toml", "csv"))
    found = run("simulate", outbreak, "--optimal", "--draws", six, "--json", "--out", str(tmp_path)).json
    assert found["objective_mean"] == pytest.approx(764.760, rel=1e-6)
    again = run("simulate", outbreak, "--draws", tmp_path / "simulation-draws.csv", "--json").json
    assert [row["values"] for row in again["rows"]] == pd.read_csv(six).to_dict("records")
    assert tbopt.read(tmp_path).to_dict() == found


def test_an_output_that_no_draw_changes_is_shown_without_a_spread():
    outbreak, six = (CASES / f"uncertain-outbreak.{kind}" for kind in ("toml", "csv"))
    shown = run("simulate", outbreak, "--optimal", "--draws", six).stdout.split("Averted")[0]
    cases, cost = (line.split() for line in shown.splitlines() if line.startswith(("cases ", "cost ")))
    assert cost[3] == "0" and float(cases[3]) > 1


@pytest.mark.parametrize(("limit", "share"), [("u <= 0.4", 1), ("u <= 0.6", 0), ("k*u <= 0.25", 0.5)])
def test_a_limit_on_the_controls_is_judged_in_every_draw_of_many(limit, share):
    model = {"horizon": 1, "parameters": {"k": 1}, "states": {"x": 1}, "dynamics": {"x": "-(k + u)*x"}}
    problem = tbopt.Problem.from_dict(
        model | {"controls": {"u": {"bounds": [0, 1]}}, "constraints": {"c": limit}}
    )
    run = tbopt.simulate(problem, controls={"u": 0.5}, draws=pd.DataFrame({"k": np.linspace(0, 1, 120)}))
    assert run.broken_shares == {"c": share}


def test_a_value_that_is_set_and_drawn_is_warned_of(tmp_path):
    (tmp_path / "draws.csv").write_text("beta\n0.8\n0.9\n")
    finished = run("simulate", "indonesia", "--set", "beta=0.5", "--draws", str(tmp_path / "draws.csv"))
    assert "The draws have their own beta" in finished.stderr
