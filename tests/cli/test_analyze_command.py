"""`tbopt analyze`, and its figures."""

import pytest
from analysis_models import backward
from command_line import run

import tbopt


def test_tables():
    text = run("analyze", "vaccination", "--starts", 2).stdout
    for words in ("R0 = 4.660759", "214.5573", "Routh-Hurwitz: stable", "V + S + E + L + I stays at 1000"):
        assert words in text


def test_json_and_files_with_both_figures(tmp_path):
    options = ["--control", "psi1=0.5", "--vary", "beta=0.1:1:4", "--portrait", "S,E,I", "--start", "S=3,I=1"]
    document = run("analyze", "malang", *options, "--starts", 2, "--json", "--out", tmp_path).json
    assert document["r0"] == pytest.approx(0.5723308 / 2)
    assert [(found["kind"], found["stable"]) for found in document["equilibria"]] == [("disease-free", True)]
    assert [len(row["equilibria"]) for row in document["branches"]["rows"]] == [1, 1, 2, 2]
    assert document["portrait"]["starts"] == [{"S": 3, "E": 5, "I": 1, "R": 0}]
    drawn = {path.stem for path in tmp_path.glob("*.png")}
    assert drawn == {"analysis", "analysis-branches", "analysis-portrait"}


def test_the_arms_of_a_fold_meet_in_the_figure_against_r0():
    branches = tbopt.analyze(backward(), starts=2).branches("beta", [1, 5], against="r0")
    (axes,) = branches.plot(show="I").axes
    lines = {line.get_label(): line for line in axes.lines}
    low, high, fold = lines["Endemic, unstable"], lines["Endemic, stable"], lines["Fold"].get_xydata()[0]
    assert (low.get_linestyle(), high.get_linestyle(), axes.get_xlabel()) == ("--", "-", "$R_0$")
    for line, end in ((low, (1, 0)), (high, (1.25, 0.7850947))):
        ends = sorted(map(tuple, line.get_xydata()[[0, -1]]))
        assert ends == [pytest.approx(tuple(fold)), pytest.approx(end)]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--control", "psi=1"], "Did you mean"),
        (["--control", "psi1=nan"], "finite number"),
        (["--vary", "bta=0:1"], "Did you mean 'beta'"),
        (["--vary", "beta=1"], "different finite numbers"),
        (["--against", "R0"], "Give --vary"),
        (["--period", "0"], "above 0"),
        (["--period", "1", "--time", "0"], "one or the other"),
        (["--period", "1", "--vary", "beta=0:1"], "no branches of equilibria"),
        (["--portrait", "S"], "two or three"),
        (["--start", "X=1"], "no state 'X'"),
        (["--starts", "0"], "starts must be"),
    ],
)
def test_bad_options(options, words):
    assert words in run("analyze", "malang", "--starts", 1, *options, status=2).stderr


def test_each_run_of_a_portrait_has_its_own_colour_and_name():
    (axes,) = tbopt.analyze(backward(), starts=2).portrait(starts=3).plot().axes
    runs = axes.lines[:3]
    assert [run.get_label() for run in runs] == ["Run 1", "Run 2", "Run 3"]
    assert len({run.get_color() for run in runs}) == 3


def test_the_effective_number_at_a_time():
    text = run("analyze", "vaccination", "--effective", "--time", 0, "--starts", 1).stdout
    assert "R0 = 4.660759 at t = 0" in text
    # 800 of 1000 are susceptible.
    assert f"The effective number at t = 0 is {0.8 * 4.66076:.5f}"[:-1] in text


def test_r0_alone_in_a_scan_and_in_global_indices(tmp_path):
    options = ["malang", "--r0-only", "--control", "psi1=0.5", "--json"]
    rows = run("scan", *options, "--vary", "beta=0.15658,0.31316").json["rows"]
    assert [row["outputs"]["R0"] for row in rows] == pytest.approx([0.5723308 / 2, 0.5723308])
    ranges = ["--vary", "beta=0.1:1", "--vary", "psi2=0:1", "--samples", 16]
    prcc = run("sensitivity", *options, *ranges, "--out", tmp_path).json["prcc"]
    assert prcc["psi2"]["outputs"]["R0"]["value"] < 0 < prcc["beta"]["outputs"]["R0"]["value"]
    assert (tmp_path / "global.png").exists()
