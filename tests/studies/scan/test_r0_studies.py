"""R0 in scans and in global indices, against closed forms."""

import json
import math

import numpy as np
import pytest
from analysis_models import model, sir
from command_line import run
from scipy import stats

import tbopt
from tbopt.studies.batch.cases import CaseSolver


def sis(force="a*b", **more):
    """R0 is `force`."""
    new = f"({force})*S*I"
    return model(
        {"a": 2, "b": 1}, {"S": 0.9, "I": 0.1}, {"S": f"I - {new}", "I": f"{new} - I"}, {"I": new}, **more
    )


def controlled(**more):
    return sis("a*b*(1 - u)", controls={"u": {"bounds": [0, 1]}}, objective={"running": "I + u^2"}, **more)


def test_a_model_with_nothing_to_optimise_is_scanned_for_r0():
    scan = tbopt.scan(sis(), {"a": [0.25, 2], "b": [1, 3]})
    frame = scan.to_frame()
    assert list(frame) == ["a", "b", "status", "R0", "message"]
    assert list(frame["R0"]) == pytest.approx([0.25, 0.75, 2, 6])
    assert (scan.failed, scan.warnings) == (0, ())
    assert json.loads(json.dumps(scan.to_dict(), allow_nan=False))["rows"][3]["outputs"] == {
        "R0": pytest.approx(6)
    }
    assert "$R_0$ = 1" in [line.get_label() for line in scan.plot().axes[0].lines]


def test_r0_alone_takes_controls_and_time_and_solves_nothing(monkeypatch):
    monkeypatch.delattr(CaseSolver, "__call__")
    scan = tbopt.scan(controlled(), {"u": [0, 0.25, 2]}, r0="only")
    assert [row.outputs["R0"] for row in scan.rows[:2]] == pytest.approx([2, 1.5])
    assert "outside its bounds" in " ".join(scan.warnings)
    assert "can be negative" in " ".join(scan.warnings)
    seasonal = sis("a + b*cos(t)")
    assert list(tbopt.scan(seasonal, {"t": [0, 2]}).to_frame()["R0"]) == pytest.approx([3, 2 + math.cos(2)])
    assert tbopt.scan(seasonal, {"a": [3]}, time=math.pi).rows[0].outputs["R0"] == pytest.approx(2)
    assert "taken at the start" in tbopt.scan(seasonal, {"a": [3]}).warnings[0]


def test_a_point_without_r0_says_why():
    scan = tbopt.scan(sir(), {"gamma": [0, 1]})
    assert [row.status for row in scan.rows] == ["failed", "analyzed"]
    assert "No R0 for 1 of 2 points" in scan.warnings[0]
    assert "would not empty" in scan.rows[0].message


def test_r0_joins_rows_that_were_saved_without_it(tmp_path):
    problem, options = controlled(outputs={"R0": "a"}), {"out": tmp_path, "search": "off"}
    plain = tbopt.scan(problem, {"a": [2, 3]}, **options)
    scan = tbopt.scan(problem, {"a": [2, 3]}, r0=True, controls={"u": 0.5}, **options)
    assert scan.resumed == 2
    assert [row.objective for row in scan.rows] == [row.objective for row in plain.rows]
    assert scan.rows[1].outputs == pytest.approx({"R0": 3, "R0_": 1.5})


def test_the_indices_of_a_product():
    study = tbopt.sensitivity(sis(), vary={"a": (1, 3), "b": (1, 2)}, samples=128)
    # The variance of a*b has the parts var(a) mean(b)^2, var(b) mean(a)^2 and var(a) var(b).
    parts = np.array([1.5**2 / 3, 2**2 / 12, 1 / 36])
    sobol = study.sobol["a"].outputs["R0"]
    assert (sobol.first, sobol.total) == pytest.approx(
        [parts[0], parts[0] + parts[2]] / parts.sum(), abs=0.02
    )
    frame = study.samples_frame()[:256]
    ranks = stats.rankdata([frame["a"], frame["b"], frame["a"] * frame["b"]], axis=1)
    precision = np.linalg.inv(np.corrcoef(ranks))
    partial = -precision[0, 2] / math.sqrt(precision[0, 0] * precision[2, 2])
    assert study.prcc["a"].outputs["R0"].value == pytest.approx(partial)
    assert list(study.to_frame().index) == [("R0", "a"), ("R0", "b")]
    assert study.warnings == ()


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (controlled, {"r0": "yes"}, "r0 must be"),
        (controlled, {"time": 3}, "Ask for R0"),
        (controlled, {"r0": "only", "controls": {"v": 1}}, "no control 'v'"),
        (lambda: model({"a": 1}, {"x": 1}, {"x": "-a*x"}), {"r0": "only"}, "epidemiology"),
    ],
)
def test_wrong_options_are_named(problem, options, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        tbopt.scan(problem(), {"a": [1]}, **options)


@pytest.mark.parametrize("r0", ["--r0", "--r0-only"])
def test_saved_indices_of_r0_are_read_again(r0, tmp_path):
    (file := tmp_path / "sis.toml").write_text(controlled().to_toml())
    options = ["--samples", 8, "--jobs", 1, "--search", "off", "--figure-format", "none"]
    run("sensitivity", file, "--vary", "a=1:2", r0, *options, "--out", tmp_path / "saved")
    samples = tbopt.read(tmp_path / "saved").samples_frame()
    assert list(samples["R0"]) == pytest.approx(list(samples["a"]))
