"""`simulate` without noise, and the command."""

import pickle

import numpy as np
import pytest
from command_line import run

import tbopt

DECAY = {
    "horizon": 2,
    "states": {"x": 1},
    "controls": {"u": {"bounds": [0, 2], "baseline": 1}},
    "dynamics": {"x": "-u*x"},
    "objective": {"running": "x", "terminal": "3*x", "sense": "maximize"},
    "outputs": {"last": "final(x)"},
}


@pytest.mark.parametrize(("controls", "rate"), [(None, 1), ({"u": 0.5}, 0.5), ({"u": 3}, 3)])
def test_constant_controls_against_the_closed_form(controls, rate):
    result = pickle.loads(pickle.dumps(tbopt.simulate(tbopt.Problem.from_dict(DECAY), controls=controls)))
    last = np.exp(-2 * rate)
    assert result.states["x"] == pytest.approx(np.exp(-rate * result.time), abs=1e-7)
    assert (result.objective, result.outputs["last"]) == pytest.approx(((1 - last) / rate + 3 * last, last))
    assert result.at([1])["x"].item() == pytest.approx(np.exp(-rate))
    assert any("outside its bounds" in warning for warning in result.warnings) == (rate > 2)


def test_a_bare_model_whose_compartment_goes_negative():
    result = tbopt.simulate(
        tbopt.Problem.from_dict({"horizon": 2, "states": {"x": 1}, "dynamics": {"x": "-1"}})
    )
    assert (result.objective, list(result.to_frame())) == (None, ["x"])
    assert "x goes negative" in result.warnings[0]


def test_a_free_horizon_has_a_remedy_that_works():
    problem = tbopt.Problem.from_dict(DECAY | {"horizon": {"bounds": [1, 5]}})
    with pytest.raises(tbopt.ProblemError, match="--set horizon=5"):
        tbopt.simulate(problem)
    assert tbopt.simulate(problem.with_values(horizon=5)).time[-1] == 5


def test_a_solutions_policy_on_its_own_model_and_on_others():
    problem = tbopt.load("malang")
    solution = tbopt.solve(problem)
    assert tbopt.simulate(problem, controls=solution).objective == pytest.approx(13.24975571, rel=1e-6)
    assert tbopt.simulate(problem.with_values(beta=0.3), controls=solution).objective > 13.26
    for other, words in (
        (problem.with_values(horizon=9), "horizon"),
        (tbopt.load("tb-hiv"), "controls psi1"),
    ):
        with pytest.raises(tbopt.ProblemError, match=words):
            tbopt.simulate(other, controls=solution)


def test_the_command_gives_the_baseline_objective():
    assert run("simulate", "indonesia", "--json").json["objective"] == pytest.approx(9588.304049, rel=1e-8)
    assert "9588.304" in run("simulate", "indonesia").stdout


def test_the_command_with_paths_under_the_optimal_policy(tmp_path):
    arguments = ["simulate", "malang", "--scenario", "stochastic", "--paths", 20, "--steps", 40, "--optimal"]
    document = run(*arguments, "--json", "--out", tmp_path).json
    assert (document["policy"], document["objective_spread"]["paths"]) == ("optimal", 20)
    series = (document["mean"]["I"], document["std"]["I"], document["quantiles"]["I"]["0.95"])
    assert {len(values) for values in series} == {len(document["time"])}
    assert {"simulation.csv", "simulation-samples.csv", "simulation.png"} < {
        p.name for p in tmp_path.iterdir()
    }
    assert f"{document['objective_spread']['mean']:.5g}" in run(*arguments).stdout


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--paths", 10], "stochastic"),
        (["--scenario", "stochastic", "--paths", 0], "paths must be"),
        (["--scenario", "stochastic", "--paths", 10**12], "paths must be"),
        (["--steps", 10], "Give paths too"),
        (["--optimal", "--control", "psi1=1"], "Keep one"),
        (["--control", "psi1=much"], "the rule for psi1"),
    ],
)
def test_bad_options(options, words):
    assert words in run("simulate", "malang", *options, status=2).stderr
