"""What a command saves opens as the result that it was."""

import json
import math
import pickle
import shutil
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from command_line import run
from small_studies import regulator, regulator_optimum

import tbopt
from tbopt.cli.output import Output
from tbopt.presentation import files
from tbopt.results.kinds import KINDS, imported, kind_of

STORED = Path(__file__).parents[1] / "stored" / "format-1"
RESULTS = STORED / "results"
# One folder for each kind of result, as commit b3a60a6 wrote it.
LATER = STORED.with_name("format-1-b3a60a6")


def assert_holds(saved, again):
    """`again` has all that was `saved`. A later release may add keys."""
    if isinstance(saved, dict):
        for key in saved.keys() - {"version", "branches", "portrait"}:
            assert_holds(saved[key], again[key])
    elif isinstance(saved, list):
        for pair in zip(saved, again, strict=True):
            assert_holds(*pair)
    else:
        assert again == saved or math.isclose(again, saved, rel_tol=1e-8, abs_tol=1e-12)


def assert_opens(file):
    result = pickle.loads(pickle.dumps(tbopt.read(file)))
    assert_holds(json.loads(file.read_text("utf-8")), result.to_dict())
    if file.stem != "derivation":
        assert len(result.to_frame()) and "<table" in result._repr_html_()
        assert result.plot(width=85).get_figwidth() == pytest.approx(85 / 25.4)


@pytest.mark.parametrize("file", sorted(RESULTS.glob("*.json")), ids=lambda file: file.stem)
def test_the_first_releases_results_open(file):
    assert_opens(file)


@pytest.mark.parametrize("file", sorted(LATER.glob("*/*.json")), ids=lambda file: file.parent.name)
def test_the_second_releases_results_open(file):
    assert_opens(file)


# For each row of the table, the command lines that save it.
EXAMPLES = {
    "solution": ["solve --constant"],
    "simulation": ["simulate --control u=I/2000 --gap", "simulate --paths 5", "simulate --draws 3"],
    "comparison": ["compare --hold none --search off"],
    "sensitivity": ["sensitivity --search off"],
    "robust": ["robust --draws 3 --every 4 --figure-format none --search off --jobs 1"],
    "global": ["sensitivity --vary beta=1:2 --vary gamma=0.4:0.6 --samples 8 --r0-only --jobs 1"],
    "scan": ["scan --vary beta=1:1.2:2 --search off --jobs 1"],
    "strategies": ["strategies --search off --jobs 1"],
    "tradeoff": ["tradeoff --points 3 --search off --jobs 1"],
    "analysis": ["analyze --control u=0.1"],
    "branches": ["analyze --vary beta=0.2:1:3"],
    "portrait": ["analyze --portrait S,I"],
    "fit": ["fit cases.csv --time t --observe I=I --estimate beta=0: --starts 1 --draws 5"],
    "calibration": ["calibrate --draws 5 --jobs 1"],
    "derivation": ["derive"],
}
TARGET = '[targets.rate]\nvalue = "infections"\ntimes = [10]\nvalues = [12]\nlikelihood = "poisson"\n'


def assert_same(first, second, where):
    """Equal to the last digit and of the same types, in every public field at any depth."""
    if isinstance(first, Mapping):
        assert list(first) == list(second), where
        for key in first:
            assert_same(first[key], second[key], f"{where}[{key!r}]")
    elif isinstance(first, tuple):
        assert isinstance(second, tuple), where
        for pair in zip(first, second, strict=True):
            assert_same(*pair, where)
    elif is_dataclass(first) and not isinstance(first, tbopt.Problem):
        assert type(first) is type(second), where
        for name in (field.name for field in fields(first) if not field.name.startswith("_")):
            if f"{where}.{name}" not in NOT_SAVED:
                assert_same(getattr(first, name), getattr(second, name), f"{where}.{name}")
    else:
        np.testing.assert_equal(second, first, where)


# The fields that a file has only in part, or not at all.
NOT_SAVED = {
    "solution.local_optima",
    "comparison.direct.local_optima",
    "comparison.sweep.local_optima",
    "sensitivity.solution",
    "robust.solution",
    "robust.nominal",
    "tradeoff.rows.values",
    "fit.observations['I'].curve",
}


@pytest.mark.parametrize("name", KINDS)
def test_reading_is_the_inverse_of_saving(name, tmp_path, monkeypatch):
    kind, delivered, deliver = KINDS[name], {}, Output.deliver

    def watched(output, result, problem, **options):
        delivered.update(options, **{kind_of(result).name: result})
        deliver(output, result, problem, **options)

    monkeypatch.setattr(Output, "deliver", watched)
    monkeypatch.setattr(files, "figure_bytes", lambda *_: b"")
    monkeypatch.chdir(tmp_path)
    Path("cases.csv").write_text("t,I\n10,10\n11,19\n12,36\n13,66\n14,108\n")
    problem = (LATER / "problem.toml").read_text("utf-8") + TARGET * (name == "calibration")
    Path("problem.toml").write_text(problem, "utf-8")
    assert EXAMPLES[name]
    for number, line in enumerate(EXAMPLES[name]):
        (command, *options), folder = line.split(), tmp_path / str(number)
        run(command, "problem.toml", *options, "--out", folder)
        (file,) = folder.glob("*.json")
        assert file.stem == json.loads(file.read_text("utf-8"))["kind"] == (kind.part_of or name)
        result = tbopt.read(folder, name)
        assert isinstance(result, imported(kind.result)) and kind_of(result) is kind
        assert_same(delivered[name], result, name)
        assert_holds(delivered[name].to_dict(), result.to_dict())
        assert_opens(file)
        if kind.runs:
            assert tbopt.plot(result, kind="curves").axes


def test_a_result_of_a_kind_that_this_release_lacks_is_refused(tmp_path):
    document = json.loads((RESULTS / "solution.json").read_text("utf-8"))
    (tmp_path / "s.json").write_text(json.dumps(document | {"kind": "forecast"}))
    with pytest.raises(tbopt.ProblemError, match="holds no result that can be read"):
        tbopt.read(tmp_path / "s.json")


@pytest.mark.parametrize(("kind", "panels"), [("branches", 6), ("portrait", 1)])
def test_the_parts_of_an_analysis_open(kind, panels):
    saved = json.loads((RESULTS / "analysis.json").read_text("utf-8"))[kind]
    assert_holds(saved, tbopt.read(RESULTS, kind).to_dict())
    assert len(tbopt.plot(RESULTS, kind=kind).axes) == panels


def test_a_saved_policy_replays_at_other_values():
    solution = tbopt.read(RESULTS, "solution")
    assert solution.at(0.5)["x"].item() == pytest.approx(math.cosh(0.5) / math.cosh(1), rel=1e-4)
    replay = tbopt.simulate(solution.problem, controls=solution)
    assert replay.objective == pytest.approx(2 - regulator_optimum(), rel=1e-6)
    moved = tbopt.simulate(solution.problem.with_values(start=2), controls=solution)
    assert moved.outputs["left"] == pytest.approx(1 + 1 / math.cosh(1), rel=1e-4)


def test_a_saved_policy_keeps_its_jumps_its_decisions_and_its_calendar(tmp_path):
    tables = {
        "start_time": 2020,
        "horizon": 2022,
        "states": {"x": 0},
        "decisions": {"d": {"bounds": [0, 2]}},
        "controls": {"u": {"bounds": [0, 9], "hold": 1}},
        "dynamics": {"x": "u + d"},
        "objective": {"running": "(u - (t - 2020))^2 + (d - 0.25)^2"},
        "outputs": {"last": "final(x)"},
    }
    problem = tbopt.Problem.from_dict(tables)
    (tmp_path / "s.json").write_text(json.dumps(tbopt.solve(problem).to_dict()))
    saved = tbopt.read(tmp_path / "s.json", problem=problem)
    assert saved.at([2020.99, 2021])["u"].tolist() == pytest.approx([0.5, 1.5], abs=1e-4)
    assert tbopt.simulate(problem, controls=saved).outputs["last"] == pytest.approx(2.5, abs=1e-4)
    with pytest.raises(tbopt.ProblemError, match="gives other results"):
        tbopt.read(tmp_path / "s.json", problem=problem.with_values(x=1))
    with pytest.raises(tbopt.ProblemError, match=r"needs s-problem\.toml beside it"):
        tbopt.read(tmp_path / "s.json")


def test_an_icer_that_is_not_known_is_not_taken_for_an_infinite_one(tmp_path):
    result, icers = tbopt.tradeoff(regulator(), points=3), [2.0, math.nan, math.inf]
    rows = tuple(replace(row, icer=icer) for row, icer in zip(result.rows, icers, strict=True))
    (tmp_path / "t.json").write_text(json.dumps(replace(result, rows=rows).to_dict()))
    saved = tbopt.read(tmp_path / "t.json", problem=result.problem)
    np.testing.assert_array_equal([row.icer for row in saved.rows], icers)


def test_a_scan_whose_keys_were_sorted_is_refused(tmp_path):
    scan = tbopt.scan(regulator(), {"x": [1, 2], "w": [3, 4]})
    (tmp_path / "s.json").write_text(json.dumps(scan.to_dict(), sort_keys=True))
    with pytest.raises(tbopt.ProblemError, match="not in the order of its grid"):
        tbopt.read(tmp_path / "s.json", problem=scan.problem)


def test_an_unfinished_scan_opens_from_its_rows():
    scan = tbopt.read(STORED / "scan")
    expected = [2 - regulator_optimum(w) for w in scan.grid["w"]]
    assert [row.objective for row in scan.rows] == pytest.approx(expected, rel=1e-6)
    assert "2 of the scan's 4 points" in scan.warnings[0]
    with pytest.raises(tbopt.ProblemError, match="is not of"):
        tbopt.read(STORED / "scan", problem=regulator())


def test_a_fit_keeps_its_bands(tmp_path):
    options = ["--time", "year", "--observe", "I=cumulative", "--estimate", "beta=0:2", "--starts", 1]
    run("fit", "indonesia", "indonesia", *options, "--out", tmp_path)
    table = np.genfromtxt(tmp_path / "fit-bands.csv", delimiter=",", names=True)
    bands = tbopt.read(tmp_path).bands()
    assert bands["high"].tolist() == table["high"].tolist() and (bands["high"] >= bands["fitted"]).all()


def test_what_cannot_be_read_is_named(tmp_path):
    def refused(words, *arguments):
        with pytest.raises(tbopt.ProblemError, match=words):
            tbopt.read(*arguments)

    refused("holds several results", RESULTS)
    refused("holds no tradeoff", RESULTS, "tradeoff")
    refused("Did you mean 'solution'", RESULTS, "soluton")
    refused("holds no result", tmp_path)
    refused("is not JSON", STORED / "problem.toml")
    shutil.copy(RESULTS / "solution-problem.toml", tmp_path)
    text, file = (RESULTS / "solution.json").read_text("utf-8"), tmp_path / "solution.json"
    for words, damaged in {
        "cut short": text[:500],
        "Upgrade tbopt": text.replace('"format": 1', '"format": 2'),
        "it lacks 'time'": text.replace('"time"', '"when"'),
        "has the states y": text.replace('"x"', '"y"'),
    }.items():
        file.write_text(damaged)
        refused(words, tmp_path)
