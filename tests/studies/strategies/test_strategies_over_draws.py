"""Strategies over draws, in a model whose optima and figures have closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from command_line import run
from control_problems import problem

import tbopt

# With dx/dt = -a u - b v and the objective x(1) + integral(u^2/2 + v^2/2), the optima are u = a and v = b.
DRAWS = pd.DataFrame({"a": np.linspace(0.5, 1.5, 9), "b": [1.1, 0.2, -0.3, 0.7, 0.9, 0.4, 1.3, 0.05, 0.6]})
QUICK = {"jobs": 1, "progress": False, "search": "off"}


def linear(**tables):
    tables = {"outputs": {"cases": "final(x)", "cost": "integral(u^2/2 + 3*v^2)"}} | tables
    return problem(
        1,
        {"x": 9},
        {"u": [0, 5], "v": [0, 5]},
        {"x": "-a*u - b*v"},
        "u^2/2 + v^2/2",
        "x",
        parameters={"a": 1, "b": 0.5},
        **tables,
    )


def ends(values):
    return pytest.approx(np.quantile(values, [0.025, 0.975]), rel=1e-4)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strategies")
    return tbopt.strategies(linear(), draws=DRAWS, willingness=(0, 7), out=folder, **QUICK), folder


def test_intervals_and_acceptability_have_their_closed_forms(saved):
    result, (a, b) = saved[0], DRAWS.to_numpy().T
    averted, costs = np.array([0 * a, a, b / 2, a + b / 2]), np.array([0, 0.5, 0.75, 1.25])
    for row, truth in zip(result.rows, averted, strict=True):
        assert row.averted_interval == ends(truth) and row.averted_draws == pytest.approx(truth, rel=1e-4)
    _, first, dominated, both = result.rows
    assert first.icer_interval == ends(0.5 / a) and not first.icer_note
    assert dominated.icer_interval is None and not dominated.icer_note
    assert both.icer == pytest.approx(3, rel=1e-4) and both.icer_interval is None
    assert "changes sign" in both.icer_note and "1 of 9" in both.icer_note
    assert "has no interval" in result._repr_html_()
    curve = result.acceptability
    best = np.array([(price * averted - costs[:, None]).argmax(axis=0) for price in curve.willingness])
    assert curve.willingness[[0, -1]].tolist() == [0, 7]
    assert curve.shares == pytest.approx(np.array([(best == i).mean(axis=1) for i in range(4)]))


def test_a_study_is_resumed_with_its_policies_and_is_read_back(saved, tmp_path):
    result, folder = saved
    (tmp_path / "p.toml").write_text(linear().to_toml())
    DRAWS.to_csv(tmp_path / "d.csv", index=False)
    options = ("--draws", tmp_path / "d.csv", "--willingness", "0:7", "--search", "off", "--jobs", "1")
    found = run(
        "strategies", tmp_path / "p.toml", *options, "--out", folder, "--json", "--figure-format", "none"
    ).json
    assert found["resumed"] == 4 and found["acceptability"] == result.to_dict()["acceptability"]
    assert tbopt.read(folder).to_dict() == found
    assert len(pd.read_csv(folder / "strategies-draws.csv")) == 36
    again = tbopt.read(folder)
    assert len(again.plot("acceptability").axes[0].lines) == 3
    clouds = [line for line in again.plot(show="plane").axes[0].lines if len(line.get_xdata()) == len(DRAWS)]
    assert clouds[0].get_xdata() == pytest.approx(DRAWS["a"], rel=1e-4) and len(clouds) == 3


def test_rows_that_were_saved_without_policies_are_solved_again(saved, tmp_path):
    records = [json.loads(line) for line in (saved[1] / "rows.jsonl").read_text().splitlines()]
    older = ({key: value for key, value in record.items() if key != "policy"} for record in records)
    (tmp_path / "rows.jsonl").write_text("".join(json.dumps(record) + "\n" for record in older))
    found = tbopt.strategies(linear(), draws=DRAWS, out=tmp_path, **QUICK)
    assert found.rows[1].averted_interval == ends(DRAWS["a"])


def test_no_control_is_the_reference_even_where_it_is_no_option():
    given = linear(constraints={"aim": "final(x) <= 8.1"}).with_controls(off="v")
    found = tbopt.strategies(given, draws=DRAWS, **QUICK)
    assert found.rows[0].averted_interval is None and found.rows[1].averted_interval == ends(DRAWS["a"])
    assert found.acceptability.shares[:, 0].tolist() == [0, 1]
    assert "break a constraint in some of the draws: u in 44.4%" in found.warnings[-1]


@pytest.mark.parametrize(
    ("tables", "options", "words"),
    [
        ({}, {"willingness": (0, 1)}, "Give draws too"),
        ({}, {"draws": DRAWS, "willingness": (2, 1)}, "lowest first"),
        ({}, {"draws": DRAWS, "willingness": 5}, "a pair"),
        ({}, {"draws": 10}, "nothing is uncertain"),
        ({"outputs": {}}, {"draws": DRAWS}, "--cost and --burden"),
    ],
)
def test_wrong_options_are_refused(tables, options, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        tbopt.strategies(linear(**tables), **options)
