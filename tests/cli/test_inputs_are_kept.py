"""Nothing that is saved takes the place of a file that was read."""

import json
import re
from pathlib import Path

import pytest
from command_line import run
from small_studies import REGULATOR, regulator

import tbopt

DECAY = 'horizon = 3\n[parameters]\nk = 1\n[states]\nx = 8\n[dynamics]\nx = "-k*x"\n'
COUNTS, POLICY = "t,x\n0,8\n1,4.1\n2,2\n3,0.9\n", "t,u\n0,-1\n1,0\n"
NO_FIGURES = ("--figure-format", "none")


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    Path("model.toml").write_text(REGULATOR)


def files_here():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def saved_elsewhere(name, *arguments, out="."):
    """The folder that has the files of a command which found its input `name` in the way."""
    before = files_here()
    error = run(*arguments, "--out", out, *NO_FIGURES, status=2).stderr
    assert f"{name}: it was read as an input" in error and files_here() == before
    return Path(re.search(r"are in (.+) instead", error)[1])


def test_a_fit_keeps_its_data_and_its_result(monkeypatch):
    # The bands would take most of the time.
    monkeypatch.setattr("tbopt.fitting.result.Fit.bands", lambda fit: None)
    Path("decay.toml").write_text(DECAY)
    Path("fit.csv").write_text(COUNTS)
    options = ("--time", "t", "--observe", "x=x", "--estimate", "k=0:2", "--starts", 1)
    folder = saved_elsewhere("fit.csv", "fit", "decay.toml", "fit.csv", *options)
    assert tbopt.read(folder).parameters["k"] == pytest.approx(0.69, abs=0.02)


def test_the_problem_is_kept():
    Path("model.toml").rename("solution-problem.toml")
    folder = saved_elsewhere("solution-problem.toml", "solve", "solution-problem.toml", "--set", "w=2")
    assert tbopt.read(folder).problem.parameters["w"] == 2


@pytest.mark.parametrize(
    ("link", "policy", "out"),
    [
        (None, "~/simulation.csv", "."),
        (None, "simulation.csv", "~"),
        (None, "sub/../simulation.csv", "sub/.."),
        (Path.symlink_to, "link.csv", "."),
        (Path.hardlink_to, "link.csv", "."),
    ],
)
def test_an_input_is_known_under_any_name(link, policy, out):
    Path("sub").mkdir()
    Path("simulation.csv").write_text(POLICY)
    if link:
        link(Path(policy), "simulation.csv")
    folder = saved_elsewhere("simulation.csv", "simulate", "model.toml", "--policy", policy, out=out)
    assert folder.parent.samefile(".") and (folder / "simulation.json").is_file()


def test_a_file_that_the_problem_names_is_kept():
    Path("simulation.csv").write_text("t,rain\n0,1\n3,2\n")
    series = '[series.rain]\nfile = "simulation.csv"\ntime = "t"\n'
    Path("wet.toml").write_text(DECAY.replace("k*x", "k*rain*x") + series)
    saved_elsewhere("simulation.csv", "simulate", "wet.toml")


def test_an_input_is_not_removed_as_an_earlier_runs_file():
    Path("simulation-draws.csv").write_text(POLICY)
    run("simulate", "model.toml", "--policy", "simulation-draws.csv", "--out", ".", *NO_FIGURES)
    assert Path("simulation-draws.csv").read_text() == POLICY
    # To the next command it is no input.
    run("simulate", "model.toml", "--out", ".", *NO_FIGURES)
    assert not Path("simulation-draws.csv").exists()


def test_a_scan_resumes_from_its_own_saved_problem():
    options = ("--vary", "w=1,2", "--out", ".", *NO_FIGURES)
    run("scan", "model.toml", *options)
    before = Path("scan-problem.toml").stat()
    run("scan", "scan-problem.toml", *options)
    assert json.loads(Path("scan.json").read_text())["resumed"] == 2
    assert Path("scan-problem.toml").stat().st_ino == before.st_ino


def test_a_report_is_refused_before_the_work(monkeypatch):
    monkeypatch.setattr("tbopt.presentation.report.result.findings_of", None)
    Path("model.html").write_text(REGULATOR)
    assert "read as an input" in run("report", "model.html", "--out", "model.html", status=2).stderr
    Path("page.html").symlink_to("model.toml")
    with pytest.raises(tbopt.ProblemError, match="read as an input"):
        tbopt.report(tbopt.load("model.toml"), "page.html")


def test_a_figure_that_could_not_be_read_as_a_result_is_drawn_again():
    Path("figure.svg").write_text('<?xml version="1.0"?><svg/>')
    with pytest.raises(tbopt.ProblemError):
        tbopt.read("figure.svg")
    tbopt.plot(tbopt.simulate(regulator()), show="x", out="figure.svg")
    assert "Drawn by tbopt" in Path("figure.svg").read_text()
