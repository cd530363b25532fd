"""Strategies under the names of the file, and the infection averted ratio."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from command_line import run
from matplotlib.text import Text

import tbopt

ODD = "50% & $1_b$"
# Each lever that is on sits at 1, so x ends at 10 less the levers' effects.
LEVERS = {
    "horizon": 1,
    "parameters": {"k": 1},
    "controls": {"a": {"bounds": [0, 1]}, "b": {"bounds": [0, 1]}},
    "states": {"x": 10},
    "dynamics": {"x": "-k*(4*a + 3*b)"},
    "objective": {"running": "a^2 + 3*b^2", "terminal": "10*x"},
    "outputs": {"cost": "integral(a^2 + 3*b^2)", "cases": "final(x)", "cured": "integral(2*a + b)"},
    "uncertainty": {"k": {"uniform": [0.5, 1.5]}},
    "strategies": {ODD: ["b", "a"], "b": ["a"]},
}
QUICK = {"jobs": 1, "progress": False, "search": "off"}


def levers(**tables):
    return tbopt.Problem.from_dict(LEVERS | tables)


def test_the_command_names_its_rows_everywhere(tmp_path):
    import pandas as pd

    (tmp_path / "levers.toml").write_text(levers().to_toml())
    (tmp_path / "draws.csv").write_text("k\n0.5\n1.5\n")
    options = ["--recovered", "cured", "--draws", tmp_path / "draws.csv", "--jobs", "1", "--search", "off"]
    run("strategies", tmp_path / "levers.toml", *options, "--out", tmp_path, "--figure-format", "none")
    rows = json.loads((tmp_path / "strategies.json").read_text())["rows"]
    assert [(row["name"], row["controls"]) for row in rows] == [
        ("(none)", []),
        (ODD, ["a", "b"]),
        ("b", ["a"]),
    ]
    assert [row["iar"] for row in rows] == [None, pytest.approx(7 / 3), pytest.approx(2)]
    assert rows[2]["iar_interval"] == pytest.approx(np.quantile([1, 3], [0.025, 0.975]))
    table = pd.read_csv(tmp_path / "strategies.csv", index_col="name")
    assert table.loc[ODD, ["controls", "versus"]].tolist() == ["a + b", "b"]
    saved = tbopt.read(tmp_path)
    assert r"50\% \& \$1\_b\$" in saved.to_latex()
    assert "IAR" in saved.to_latex()
    bars = saved.plot(show="iar").axes[0]
    assert [label.get_text() for label in bars.get_yticklabels()] == ["(none)", r"50% & \$1_b\$", "b"]
    assert [bar.get_width() for bar in bars.patches] == pytest.approx([0, 7 / 3, 2])


def test_all_subsets_keep_the_names_and_no_two_share_one():
    result = tbopt.strategies(levers(), all=True, **QUICK)
    assert [row.name for row in result.rows] == ["(none)", "b", "(b)", ODD]
    assert all(math.isnan(row.iar) for row in result.rows)


def test_what_is_switched_off_is_told():
    result = tbopt.strategies(levers().with_controls(off="a"), **QUICK)
    assert [(row.name, row.controls) for row in result.rows[1:]] == [(ODD, ("b",))]
    assert "solved without what is switched off: a" in result.warnings[0]
    assert "b names no control that is on" in result.warnings[1]
    with pytest.raises(tbopt.ProblemError, match="names no control that is on"):
        tbopt.strategies(levers().with_controls(off=["a", "b"]), **QUICK)
    with pytest.raises(tbopt.ProblemError, match="--recovered: there is no 'cure'"):
        tbopt.strategies(levers(), recovered="cure", **QUICK)


def test_entries_of_a_family_and_a_tie_that_the_fewest_controls_win():
    problem = levers(
        strata={"age": ["young", "old"]},
        controls={"a[age]": {"bounds": [0, 1]}, "b": {"bounds": [0, 0]}},
        dynamics={"x": "-k*(4*a[young] + a[old] + b)"},
        objective={"running": "a[young]^2 + a[old]^2", "terminal": "10*x"},
        outputs={"cost[age]": "integral(a[age])", "cases": "final(x)", "cured[age]": "integral(2*a[age])"},
        strategies={"more": ["a", "b"], "both": ["a[old]", "a[young]"], "children": ["a[young]"]},
    )
    _, more, both, children = tbopt.strategies(problem, recovered="cured", **QUICK).rows
    assert (both.controls, children.controls, more.tied_with) == (("a",), ("a[young]",), ("a",))
    assert (both.iar, children.iar) == pytest.approx((5 / 4, 2))


@pytest.mark.parametrize("name", ["", "S{}", "A long name of strategy {}"])
def test_the_names_in_a_crowded_plane_do_not_overprint(name):
    result = tbopt.strategies(levers(), **QUICK)
    subsets = [c for size in range(6) for c in itertools.combinations("vwxyz", size)]
    names = [name.format(i) if name and i else " + ".join(c) or "(none)" for i, c in enumerate(subsets)]
    rows = [
        replace(result.rows[1], name=names[i], controls=c, averted=i**0.5, extra_cost=i, dominated=i % 4 > 0)
        for i, c in enumerate(subsets)
    ]
    problem = levers(strategies={key: ["a"] for key in names[1:] if name})
    figure = replace(result, problem=problem, rows=tuple(rows)).plot(show="plane", width="85mm")
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in figure.axes[0].texts]
    assert len(boxes) == (32 if name else 8)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
