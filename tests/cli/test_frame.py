"""What all commands share: help, options, messages and the exit status."""

import math
import tomllib

import pytest
from command_line import run

import tbopt
from tbopt.cli import app, terminal
from tbopt.common.progress import progress_bar
from tbopt.presentation.blocks import Tabular


def test_version():
    assert run("--version").stdout == f"tbopt {tbopt.__version__}\n"


def test_no_arguments_list_every_command():
    listed = [line.split()[0] for line in run().stdout.splitlines() if line.strip()]
    assert set(app.COMMANDS) <= set(listed)


@pytest.mark.parametrize("name", ["list", "show", "solve", "compare"])
def test_help(name):
    assert run(name, "--help").stdout.startswith(f"Usage: tbopt {name}")


def test_a_misspelt_command_gets_a_suggestion():
    assert "Did you mean 'analyze'?" in run("analyse", status=2).stderr


def test_list_names_each_problem_and_scenario():
    entries, text = run("list", "--json").json["problems"], run("list").stdout
    assert [entry["name"] for entry in entries] == [entry.name for entry in tbopt.problems()]
    assert all(word in text for entry in entries for word in (entry["name"], *entry["scenarios"]))
    assert "III (default)" in text


def test_show_prints_the_file_as_it_is(regulator):
    assert run("show", regulator).stdout == regulator.read_text()


def test_show_with_changes_prints_the_resulting_problem(regulator):
    options = ("--scenario", "dear", "--set", "x=2*w", "--hold", "1/4")
    shown = tomllib.loads(run("show", regulator, *options).stdout)
    problem = tbopt.Problem.from_dict(shown)
    assert (problem.parameters["w"], problem.states["x"], problem.controls["u"].hold) == (4, 8, 0.25)
    assert run("show", regulator, *options, "--json").json == shown


def test_holds_by_name_win_over_the_one_for_all():
    options = ("--hold", "u1=0.5", "--hold", "1", "--hold", "u2=none", "--off", "u2,u3", "--json")
    controls = tbopt.Problem.from_dict(run("show", "two-strain", *options).json).controls.values()
    assert [(c.hold, c.off) for c in controls] == [(0.5, False), (None, True), (1, True)]


@pytest.mark.parametrize(
    ("options", "weight", "horizon"),
    [
        ((), 1, 1),
        (("--scenario", "dear", "--scenario", "long"), 4, 3),
        (("--scenario", "dear", "--set", "w=1/4", "--set", "horizon=2"), 0.25, 2),
    ],
)
def test_options_reach_the_solve(regulator, options, weight, horizon):
    root = math.sqrt(weight)
    objective = run("solve", regulator, *options, "--json").json["objective"]
    assert objective == pytest.approx(root * math.tanh(horizon / root), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--set", "w"), "NAME=VALUE"),
        (("--set", "=1"), "NAME=VALUE"),
        (("--set", "w=1", "--set", "w=2"), "twice"),
        (("--set", "W=2"), "Did you mean 'w'?"),
        (("--set", "w=nan"), "parameters.w"),
        (("--set", "w=1e999"), "parameters.w"),
        (("--scenario", "daer"), "dear"),
        (("--off", "v"), "no control 'v'"),
        (("--hold", "-1"), "hold"),
        (("--hold", "1", "--hold", "2"), "twice"),
        (("--tolerance", "nan"), "tolerance"),
        (("--tolerance", "fine"), "--tolerance"),
        (("--mesh", "1.5"), "--mesh"),
        (("--steps", "10"), "sweep"),
        (("--sampled",), "--hold"),
        (("--ipopt", "no_such=1"), "no_such"),
        (("--figure-format", "pdf"), "--out"),
        (("--tolerence", "1e-3"), "--tolerance"),
    ],
)
def test_bad_input_is_explained_with_status_2(regulator, options, words):
    finished = run("solve", regulator, *options, "--json", status=2)
    assert words in finished.stderr
    assert finished.stdout == ""


def test_a_fault_of_our_own_has_no_traceback(monkeypatch, capsys):
    monkeypatch.delenv("TBOPT_DEBUG", raising=False)
    monkeypatch.setattr("tbopt.cli.commands.list.problems", lambda: 1 / 0)
    assert app.run(["list"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "ZeroDivisionError" in line


def test_users_text_is_neither_markup_nor_an_escape(regulator):
    label = r"[bold]a[/oops] :smile: \u001b[2J\u202e"
    regulator.write_text(regulator.read_text() + f'[labels]\nu = "{label}"\n')
    text = run("solve", regulator).stdout
    assert r"[bold]a[/oops] :smile: \x1b[2J\u202e" in text
    assert "\x1b" not in text + run("solve", "\x1b[2J.toml", status=2).stderr


def test_a_narrow_terminal_never_cuts_a_number(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "30")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    terminal.show(
        [Tabular("", ["name", *"abcd"], [("several words to wrap", *[-1.2345678e-10] * 4)], digits=8)]
    )
    assert capsys.readouterr().out.count("-1.2345678e-10") == 4


def test_progress_shows_on_a_terminal_only(monkeypatch, capsys):
    def printed():
        with progress_bar("[red]Solving") as advance:
            advance(3, 7)
        return capsys.readouterr()

    assert printed() == ("", "")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    out, err = printed()
    assert out == "" and "[red]Solving" in err and "3/7" in err


def test_draws_with_two_minus_signs_is_a_file_name():
    assert "neither a data file" in run("simulate", "two-strain", "--draws=--5", status=2).stderr
