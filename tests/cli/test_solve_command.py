import json
import math

import pandas as pd
import pytest
from command_line import run

import tbopt


def row(text, first_word):
    return next(line.split() for line in text.splitlines() if line.split()[:1] == [first_word])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_the_policy_stands_beside_the_run_without_control(regulator):
    text = run("solve", regulator).stdout
    assert [float(cell) for cell in row(text, "objective")[1:3]] == pytest.approx([math.tanh(1), 1], rel=1e-6)
    assert float(row(text, "0.5")[1]) == pytest.approx(-math.sinh(0.5) / math.cosh(1), abs=1e-3)
    assert "local optimum" in text
    assert row(text, "pontryagin")[-1] == "passed"


def test_a_constraint_is_shown_with_its_shadow_price(regulator):
    # With x(1) = b the optimum is ((1 + b^2)*cosh(1) - 2*b)/sinh(1).
    _, value, binds, _, price = row(run("solve", regulator, "--scenario", "target").stdout, "end")
    assert (float(value), binds) == (pytest.approx(0.25), "yes")
    assert float(price) == pytest.approx((0.5 * math.cosh(1) - 2) / math.sinh(1), rel=1e-4)


def test_each_held_value_is_listed(regulator):
    text = run("solve", regulator, "--hold", "0.3").stdout
    times = [line.split()[0] for line in text.split("t (day)")[1].split("\n\n")[0].splitlines()[2:]]
    assert times == ["0", "0.3", "0.6", "0.9"]
    assert "Holding costs" in text


def test_a_sampled_policy_counts_as_done(regulator):
    assert run("solve", regulator, "--hold", "0.5", "--sampled", "--json").json["status"] == "sampled"


def test_local_optima_are_listed(regulator):
    text = run("solve", regulator, "--starts", "3").stdout
    assert text.splitlines()[-1].split()[::2] == ["1", "3"]


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        (
            "--mesh 0,0.25,0.5,1 --degree 5 "
            "--ipopt tol=1e-9 --ipopt max_iter=50 --ipopt mu_strategy=monotone",
            {
                "mesh": [0, 0.25, 0.5, 1],
                "degree": 5,
                "ipopt": {"tol": 1e-9, "max_iter": 50, "mu_strategy": "monotone"},
            },
        ),
        (
            "--method sweep --steps 40 --relaxation 0.5 --relative-change 1e-7 --time-limit 60 --seed 3",
            {"steps": 40, "relaxation": 0.5, "relative_change": 1e-7, "time_limit": 60, "seed": 3},
        ),
    ],
)
def test_expert_options_reach_the_method(regulator, options, settings):
    document = run("solve", regulator, *options.split(), "--json").json
    assert settings.items() <= document["settings"].items()
    assert document["objective"] == pytest.approx(math.tanh(1), rel=1e-6)


def test_an_unverified_result_exits_1_and_is_still_shown(regulator):
    coarse = ("solve", regulator, "--mesh", "1", "--degree", "1")
    assert run(*coarse, "--json", status=1).json["status"] == "inaccurate"
    finished = run(*coarse, status=1)
    assert "FAILED" in finished.stdout and "optimal" not in finished.stdout
    assert str(regulator) in finished.stderr


def test_an_infeasible_problem_names_its_constraint(regulator):
    finished = run("solve", regulator, "--scenario", "impossible", "--json", status=1)
    assert finished.json["status"] == "infeasible"
    assert "end" in finished.stderr


def test_out_saves_data_figure_and_a_problem_that_repeats_the_result(regulator, tmp_path):
    out = tmp_path / "new" / "results"
    printed = run("solve", regulator, "--set", "w=2", "--out", out, "--figure-format", "SVG", "--json").json
    assert set(contents(out)) == {"solution.json", "solution.csv", "solution.svg", "solution-problem.toml"}
    assert json.loads((out / "solution.json").read_text()) == printed
    series = pd.read_csv(out / "solution.csv")
    assert list(series) == ["t", "x", "u", "costate(x)"]
    assert series["u"].tolist() == pytest.approx(printed["controls"]["u"])
    assert tbopt.load(out / "solution-problem.toml") == tbopt.load(regulator).with_values(w=2)


def test_a_failed_run_leaves_earlier_results_alone(regulator, tmp_path):
    out = tmp_path / "results"
    run("solve", regulator, "--out", out)
    before = contents(out)
    run("solve", regulator, "--mesh", "1", "--degree", "1", "--out", out, status=1)
    assert json.loads(contents(out / "unverified")["solution.json"])["status"] == "inaccurate"
    run("solve", regulator, "--time-limit", "1e-9", "--out", out, status=1)
    assert set(contents(out / "unverified")) == {"solution.json", "solution-problem.toml"}
    run("solve", regulator, "--set", "nothing=1", "--out", out, status=2)
    assert contents(out) == before


def test_bad_input_makes_no_folder(tmp_path):
    run("solve", "two-strain", "--tolerance", "5", "--out", tmp_path / "results", status=2)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("inside", ["", "deeper"])
def test_an_unwritable_folder_is_found_before_the_solve(regulator, monkeypatch, inside):
    monkeypatch.setattr("tbopt.cli.commands.solve.solve", lambda *_, **__: pytest.fail("solved first"))
    assert "a file is in the way" in run("solve", regulator, "--out", regulator / inside, status=2).stderr


def test_results_can_be_saved_without_a_figure(regulator, tmp_path):
    with_figure, without = tmp_path / "with", tmp_path / "without"
    run("solve", regulator, "--out", with_figure)
    run("solve", regulator, "--out", without, "--figure-format", "none")
    assert {name.split(".")[-1] for name in contents(with_figure).keys() - contents(without).keys()} == {
        "png"
    }
    assert all(
        contents(with_figure)[name] == text for name, text in contents(without).items() if "csv" in name
    )


def test_the_price_of_a_hold_can_be_declined(regulator):
    assert "Holding costs" not in run("solve", regulator, "--hold", "0.3", "--no-price-hold").stdout
