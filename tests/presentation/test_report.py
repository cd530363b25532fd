"""What the report says, what it leaves out, and where it is written."""

import base64
import html
import pickle
import re
import shlex
import tomllib
from pathlib import Path

import matplotlib
import pytest
from command_line import run
from small_studies import REGULATOR, regulator, regulator_file, regulator_optimum

import tbopt
from tbopt.presentation.blocks import Numeral, Tabular
from tbopt.presentation.figures import style
from tbopt.presentation.report import page, pictures
from tbopt.solving import Solver
from tbopt.studies.report import study as findings

SIS = {
    "horizon": 5,
    "parameters": {"beta": 3, "gamma": 2},
    "states": {"S": 0.9, "I": 0.1},
    "dynamics": {"S": "gamma*I - beta*S*I", "I": "beta*S*I - gamma*I"},
    "epidemiology": {"infected": ["I"], "new_infections": {"I": "beta*S*I"}},
}


def words(text, section=None):
    """The text that a reader sees, of one section or of the whole page."""
    if section:
        text = re.search(rf'<section id="{section}">(.*?)</section>', text, re.DOTALL)[1]
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", text, flags=re.DOTALL)).split())


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The command's page and JSON for a file in a private folder, and each problem that was solved."""
    folder, solved, solve = tmp_path_factory.mktemp("private-folder"), [], Solver.solve

    def counted(solver, problem, **options):
        solved.append((solver.settings.method, problem.controls["u"].off))
        return solve(solver, problem, **options)

    def uncounted(*arguments, **options):
        """The trade-off solves problems of its own."""
        before, result = len(solved), tbopt.tradeoff(*arguments, **options)
        del solved[before:]
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Solver, "solve", counted)
        patch.setattr("tbopt.studies.report.study.tradeoff", uncounted)
        out = folder / "new" / "page.html"
        document = run("report", regulator_file(folder), "--set", "w=4", "--out", out, "--json").json
    return out.read_text(encoding="utf-8"), document, solved


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a report's time, and these tests read only its words."""
    monkeypatch.setattr("tbopt.presentation.report.pictures.figure_bytes", lambda *_: b"<svg/>")


def test_the_page_has_the_known_optimum_and_its_derivative(written):
    text, document, _ = written
    optimum = regulator_optimum(w=4)
    assert document["status"] == "optimal"
    assert document["objective"] == pytest.approx(optimum, rel=1e-6)
    assert document["bytes"] == len(text.encode())
    assert f"Objective {document['objective']:.8g} 1 −7.58%" in words(text, "outcomes")
    slope = (regulator_optimum(w=4.001) - regulator_optimum(w=3.999)) / 0.002
    assert f"w weight 4 {slope:.5g} {4 * slope / optimum:.5g}" in words(text, "sensitivity")
    assert "Direct Sweep Status optimal optimal" in words(text, "comparison")
    assert "does not promise" in words(text, "checks")
    assert list(document["left_out"]) == ["analysis"]
    assert "[epidemiology]" in words(text, "left-out")


def test_one_solve_serves_the_policy_the_derivatives_and_the_comparison(written):
    # The last two are the strategies: without the control and with it.
    assert written[2] == [("direct", False), ("sweep", False), ("direct", True), ("direct", False)]


def test_the_page_alone_is_enough_to_repeat_it(written, tmp_path, monkeypatch, undrawn):
    text, document, _ = written
    command, problem = map(html.unescape, re.findall(r"<pre>(.*?)</pre>", text, re.DOTALL))
    assert base64.b64decode(re.search(r'toml;base64,([^"]*)', text)[1]).decode() == problem
    monkeypatch.chdir(tmp_path)
    (tmp_path / "problem.toml").write_text(problem)
    assert run(*shlex.split(command)[1:], "--json").json["objective"] == document["objective"]
    assert "private-folder" not in text


def test_an_infeasible_problem_gets_an_honest_page_without_its_path(tmp_path, undrawn):
    path = tmp_path / "problem.toml"
    path.write_text(REGULATOR + '[constraints]\nfar = "final(x) >= 100"\n[labels]\nnobody = "unused"\n')
    finished = run("report", path, "--out", tmp_path / "page.html", "--json", status=1)
    assert (finished.json["status"], finished.json["objective"]) == ("infeasible", None)
    assert {"comparison", "sensitivity", "strategies"} <= set(finished.json["left_out"])
    text = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "Infeasible. No policy was found" in words(text)
    assert "Optimal policy" not in text
    assert "<math" in text
    assert tmp_path.name not in text


def test_a_policy_that_fails_a_check_is_only_a_last_attempt(monkeypatch, undrawn):
    def coarse(problem, **options):
        return tbopt.solve(problem, mesh=1, degree=1)

    monkeypatch.setattr(findings, "sensitivity", coarse)
    result = tbopt.report(regulator())
    assert (result.status, result.objective) == ("inaccurate", None)
    assert "FAILED" in words(result.html, "checks")
    assert words(result.html, "policy").startswith("The last attempt")
    assert "Optimal policy" not in result.html


def test_a_shadow_price_and_the_cost_of_holding(undrawn):
    # To move x by d in unit time costs d^2, which for d = 2 rises by 4 for each further unit.
    problem = regulator(objective={"running": "w*u^2"}, constraints={"far": "final(x) >= 3"}, outputs={})
    result = tbopt.report(problem.with_controls(hold=0.5))
    assert re.search(r"far 3 yes \S+ 4 A shadow price", words(result.html, "constraints"))
    assert "Holding costs" in words(result.html, "policy")
    assert "each period t u 0 2.000 0.5 2.000" in words(result.html, "policy")
    assert "constraints (far)" in result.left_out["comparison"]
    assert "one control" in result.left_out["strategies"]


def test_a_model_without_controls_is_simulated_and_analysed(undrawn):
    settings = dict(matplotlib.rcParams)
    result = tbopt.report(tbopt.Problem.from_dict(SIS))
    assert (result.status, result.left_out["policy"]) == ("simulated", "The problem has no controls.")
    assert "ℛ 0 = 1.5," in words(result.html, "analysis")
    assert "S 1 0.6666667 I 0 0.3333333" in words(result.html, "analysis")
    assert "(disease-free) is unstable" in words(result.html, "analysis")
    assert "(endemic) is locally asymptotically stable" in words(result.html, "analysis")
    assert pickle.loads(pickle.dumps(result)).html == result.html
    assert html.unescape(re.search(r'srcdoc="([^"]*)"', result._repr_html_())[1]) == result.html
    assert dict(matplotlib.rcParams) == settings


def test_a_model_that_blows_up_fails_with_its_cause(tmp_path):
    path = tmp_path / "problem.toml"
    path.write_text('horizon = 3\n[states]\nx = 1\n[dynamics]\nx = "x^2"\n')
    assert "dynamics.x" in run("report", path, "--out", tmp_path / "page.html", status=1).stderr
    text = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "Failed. The model cannot be followed" in words(text)
    assert tmp_path.name not in text


def test_twenty_controls_are_not_combined(monkeypatch):
    monkeypatch.setattr(page, "_SECTIONS", {})
    names = [f"u{i}" for i in range(20)]
    problem = regulator(
        controls={name: {"bounds": [-1, 1]} for name in names},
        dynamics={"x": "+".join(names)},
        objective={"running": f"x^2 + w*({'+'.join(f'{name}^2' for name in names)})"},
        outputs={},
    )
    result = tbopt.report(problem)
    assert result.objective == pytest.approx(regulator_optimum(w=1 / 20), rel=1e-6)
    assert "1,048,576 strategies" in result.left_out["strategies"]


def test_a_study_that_breaks_down_costs_only_its_own_part(monkeypatch, undrawn):
    def broken(problem):
        raise RuntimeError("in /home/someone/library.cpp")

    monkeypatch.setattr(findings, "analyze", broken)
    result = tbopt.report(tbopt.Problem.from_dict(SIS))
    assert "RuntimeError" in result.left_out["analysis"]
    assert "simulation" in result.sections
    assert "someone" not in result.html


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        (["--out", "regulator.toml"], ".html"),
        (["--out", "regulator.toml/page.html"], "in the way"),
        (["--out", "page.html", "--tolerance", "7"], "tolerance"),
        (["--out", "page.html", "--burden", "case"], "Did you mean 'cases'"),
        ([], "--out"),
    ],
)
def test_bad_input_changes_no_file(options, hint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.html").write_text("earlier")
    assert hint in run("report", regulator_file(tmp_path).name, *options, status=2).stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "page.html": "earlier",
        "regulator.toml": REGULATOR,
    }


def test_only_a_problem_is_reported():
    with pytest.raises(tbopt.ProblemError, match="Expected a Problem"):
        tbopt.report(tomllib.loads(REGULATOR))


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [(340928612.0, 7, "340,928,600"), (-0.0, 3, "0"), (1234.0, 2, "1200"), (-1.26e-9, 2, "−1.3e−09")],
)
def test_numbers_are_written_for_people(value, digits, text):
    assert Numeral(value, digits).typographic() == text


def test_a_wide_table_is_split_without_loss():
    row = list("abcdefghijklmnopqrstu")
    parts = Tabular("Wide", row, [row]).in_parts(6)
    assert max(len(part.headers) for part in parts) <= 7
    assert [cell for part in parts for cell in part.rows[0][1:]] == row[1:]


def test_strata_series_decisions_and_calendar_time():
    data = tbopt.load(Path(__file__).parents[1] / "odd_labels.toml").to_dict()
    del data["outputs"]
    result = tbopt.report(tbopt.Problem.from_dict(data), search="off")
    assert {"policy", "model", "values", "conditions"} <= set(result.sections) and "<b>" not in result.html
    model = result.html.partition('<section id="model">')[2].partition("</section>")[0]
    assert model.count("<mfrac><mrow><mi>d</mi>") == 1 and "<mn>2025</mn>" in model
    for words in (
        "start 2025",
        "1 decision",
        "Parameters by group",
        "Series, joined by",
        "The best start is",
    ):
        assert words in result.html


@pytest.mark.slow
def test_a_trade_off_and_a_robust_policy_appear_where_they_apply(monkeypatch):
    monkeypatch.setattr("tbopt.studies.report.study._DRAWS", 4)
    monkeypatch.setattr("tbopt.studies.report.study._BUDGETS", 3)
    monkeypatch.setattr("tbopt.studies.report.study._DRAWS_FOR_BANDS", 4)
    data = {
        "horizon": 1,
        "parameters": {"k": 1},
        "uncertainty": {"k": {"uniform": [0.5, 1.5]}},
        "states": {"x": 1},
        "controls": {"u": {"bounds": [0, 1]}},
        "dynamics": {"x": "-k*u*x"},
        "objective": {"running": "x + u^2"},
        "outputs": {"cost": "integral(u^2)", "cases": "integral(x)"},
    }
    problem = tbopt.Problem.from_dict(data)
    result = tbopt.report(problem, search="off", time_limit=1e5, every=0.5)
    assert {"periods", "tradeoff", "robust"} <= set(result.sections), result.left_out
    assert "middle 95% of the draws" in result.html and "--every 0.5" in result.html
    assert "3 of 3 budgets" in result.html and "uniform (0.5, 1.5)" in result.html


def test_a_figure_is_described_without_its_markup():
    figure, name = style.new_figure(3, 2), "From $5 to $10 a dose"
    axes = figure.add_subplot(ylabel=r"$\beta_{\mathrm{old}}$")
    axes.plot([0, 1], label=style.safe(name, 12))
    axes.plot([1, 0], label="$u_{1}$ + $u_{2}$")
    panels = pictures.Panels(figure)
    assert panels.subject(0) == "beta_old"
    assert panels.gallery("", {0: ""}).key.alt == f"Legend: {name}, u_1 + u_2."
