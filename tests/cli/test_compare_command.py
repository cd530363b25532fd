import math

import pandas as pd
import pytest
from command_line import run


def test_both_methods_and_their_gaps(regulator):
    document = run("compare", regulator, "--json").json
    for method in ("direct", "sweep"):
        assert (document[method]["method"], document[method]["status"]) == (method, "optimal")
        assert document[method]["objective"] == pytest.approx(math.tanh(1), rel=1e-6)
    assert document["objective_gap"] < 1e-6 and document["control_gap"] < 5e-3
    assert "The objectives differ by" in run("compare", regulator).stdout


def test_what_the_sweep_cannot_do_is_named(regulator):
    document = run("compare", regulator, "--scenario", "target", "--json").json
    assert [document[key] for key in ("sweep", "objective_gap", "control_gap")] == [None] * 3
    assert document["direct"]["status"] == "optimal"
    assert "constraints (end)" in run("compare", regulator, "--scenario", "target").stdout


def test_an_unverified_method_exits_1(regulator):
    finished = run("compare", regulator, "--max-iterations", "1", "--json", status=1)
    assert [finished.json[method]["status"] for method in ("direct", "sweep")] == ["optimal", "failed"]
    assert "sweep" in finished.stderr


def test_with_no_policy_at_all_there_is_still_a_table(regulator, tmp_path):
    finished = run("compare", regulator, "--time-limit", "1e-9", "--study", "--out", tmp_path, status=1)
    assert finished.stdout.count("failed") == 2
    assert (tmp_path / "unverified" / "comparison.json").exists()


@pytest.mark.slow
def test_a_study_is_saved_and_does_not_outlive_its_comparison(regulator, tmp_path):
    out = tmp_path / "results"
    assert "1e-08" in run("compare", regulator, "--study", "--out", out).stdout
    assert set(pd.read_csv(out / "comparison-study.csv")["method"]) == {"direct", "sweep"}
    assert (out / "comparison-study.png").exists()
    run("compare", regulator, "--scenario", "target", "--out", out)
    left = {path.name.removeprefix("comparison") for path in out.iterdir()}
    assert left == {".json", ".csv", ".png", "-problem.toml", "-direct.csv"}
