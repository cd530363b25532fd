"""`tbopt fit`."""

import math

import pytest
from command_line import run

import tbopt

INDONESIA = ("fit", "indonesia", "indonesia", "--time", "year", "--observe", "I=cumulative", "--starts", 1)
RATES = ("--estimate", "beta=0:2", "--estimate", "gamma=0:")


def test_the_saved_problem_is_solved_as_it_is(tmp_path):
    document = run(*INDONESIA, *RATES, "--json", "--out", tmp_path).json
    assert document["sse"] == pytest.approx(26990.05, abs=0.005)
    assert document["sse"] == pytest.approx(sum(value**2 for value in document["residuals"]["I"]))
    assert document["bounds"]["gamma"] == [0, None]
    assert {path.name for path in tmp_path.iterdir()} == {
        "fit.json",
        "fit.csv",
        "fit-bands.csv",
        "fit.png",
        "fit-problem.toml",
    }
    saved = tmp_path / "fit-problem.toml"
    assert tbopt.load(saved) == tbopt.load("indonesia").with_values(document["parameters"])
    assert run("solve", saved, "--json").json["status"] == "optimal"


def test_counts_of_one_place_with_draws(tmp_path):
    (tmp_path / "decay.toml").write_text(
        'time_unit = "day"\nhorizon = 70\n[parameters]\nk = 1\n[states]\nx = 1e6\n[dynamics]\nx = "-k*x"\n'
    )
    rows = [
        f"{place},2020,{45 + i},{10**6 // base**i}" for i in range(6) for place, base in (("A", 2), ("B", 3))
    ]
    (tmp_path / "cases.csv").write_text("\n".join(["place,year,week,ill", *rows]))
    options = "--time year,week --where place=A --observe x=ill --estimate k=0:2 --starts 2 --draws 20 --json"
    likelihoods = ("--likelihood", "ill=poisson", "--likelihood", "lognormal")
    files = (tmp_path / "decay.toml", tmp_path / "cases.csv")
    document = run("fit", *files, *options.split(), *likelihoods, "--out", tmp_path / "out").json
    assert document["parameters"]["k"] == pytest.approx(math.log(2) / 7)
    assert (document["likelihood"], document["warnings"]) == ({"x": "poisson"}, [])
    name, *draws = (tmp_path / "out" / "fit-draws.csv").read_text().split()
    assert {name: [*map(float, draws)]} == document["draws"]
    assert len(draws) == 20


def test_tables_and_warnings():
    finished = run(*INDONESIA, "--observe", "cases=notified", "--estimate", "beta=0:0.1", "--estimate", "I")
    for words in ("t = 0 is 2008", "the first covers t = 0 to 1", "I at t = 0", "the column 'notified'"):
        assert words in finished.stdout
    assert "At a bound: beta (upper, 0.1)" in finished.stderr


def test_a_fit_with_no_time_says_so():
    document = run(*INDONESIA, *RATES, "--time-limit", "1e-9", "--json").json
    assert (document["converged"], document["sse"]) == (False, pytest.approx(document["initial_sse"]))
    assert "The time limit of 1e-09 s cut the search short" in document["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--estimate", "beta=0,2"), "NAME=LOW:HIGH"),
        ((*RATES, "--observe", "S"), "EXPRESSION=COLUMN"),
        ((*RATES, "--observe", "S=deaths"), "no column 'deaths'"),
        ((*RATES, "--where", "year"), "COLUMN=VALUE"),
        ((*RATES, "--likelihood", "poisson", "--likelihood", "normal"), "COLUMN=NAME"),
        ((*RATES, "--weight", "I=much"), "weight of I"),
        ((*RATES, "--time-limit", "0"), "limit must be"),
        ((*RATES, "--control", "u9=1"), "no control 'u9'"),
    ],
)
def test_bad_input(arguments, message):
    assert message in run(*INDONESIA, *arguments, status=2).stderr
