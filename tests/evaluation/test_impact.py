"""What a policy averts, draw by draw, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from command_line import run
from control_problems import problem

import tbopt

RATES = np.linspace(0.2, 2, 9)


def decaying(control=None, rate="-(a + u)*x", **tables):
    outputs = {"cases": "integral(x)", "cost": "integral(u^2)"}
    controls = {"u": control or {"bounds": [0, 3]}}
    tables = {"parameters": {"a": 1}, "outputs": outputs} | tables
    return problem(1, {"x": 1}, controls, {"x": rate}, "x + u^2/10", **tables)


def cases(rate):
    return -np.expm1(-rate) / rate


def figures(averted):
    return [averted.mean, averted.low, averted.high]


def expected(differences):
    return pytest.approx([differences.mean(), *np.quantile(differences, [0.025, 0.975])], rel=1e-6)


def test_the_runs_are_paired_and_are_shown_saved_and_read_back(tmp_path):
    (tmp_path / "p.toml").write_text(decaying().to_toml())
    pd.DataFrame({"a": RATES}).to_csv(tmp_path / "a.csv", index=False)
    options = ("--control", "u=1", "--draws", tmp_path / "a.csv", "--figure-format", "none")
    shown = run("simulate", tmp_path / "p.toml", *options, "--out", tmp_path / "out").stdout
    averted, truth = tbopt.read(tmp_path / "out").averted, expected(cases(RATES) - cases(RATES + 1))
    assert figures(averted["cases"]) == truth and figures(averted["cost"]) == pytest.approx([-1] * 3)
    saved = pd.read_csv(tmp_path / "out" / "simulation-averted.csv", index_col="output")
    assert saved.loc["cases", ["mean", "low", "high"]].tolist() == truth
    assert "Averted against the baseline" in shown


def test_a_baseline_follows_each_draw_and_time():
    """Under u = 2 a t, x ends at exp(-2a)."""
    for baseline in ("a", "2*a*t"):
        given = decaying({"bounds": [0, 3], "baseline": baseline}, outputs={"left": "final(x)"})
        draws = pd.DataFrame({"a": RATES})
        averted = tbopt.simulate(given, controls={"u": 1}, draws=draws).averted["left"]
        assert figures(averted) == expected(np.exp(-2 * RATES) - np.exp(-RATES - 1))
        resting = tbopt.simulate(given, draws=draws)
        assert figures(resting.averted["left"]) == [0, 0, 0]
        assert resting.draws["left"].to_numpy() == pytest.approx(np.exp(-2 * RATES), rel=1e-6)


def test_a_decisions_baseline_follows_each_draw():
    decisions = {"d": {"bounds": [0, 3], "baseline": "a"}}
    given = decaying(rate="-(d + u)*x", decisions=decisions)
    averted = tbopt.simulate(given, controls={"d": 3}, draws=pd.DataFrame({"a": RATES})).averted
    assert figures(averted["cases"]) == expected(cases(RATES) - cases(3.0))


def test_a_draw_in_which_only_the_baseline_breaks_down_is_left_out_of_the_pairs():
    """x = 1/(1 - (a - u) t), which has no end for a = 1.5 without control."""
    given = decaying(rate="(a - u)*x^2", parameters={"a": 0.5}, outputs={"left": "final(x)"})
    found = tbopt.simulate(given, controls={"u": 1}, draws=pd.DataFrame({"a": [0.5, 1.5]}))
    assert found.averted["left"].draws == 1 and found.averted["left"].mean == pytest.approx(2 - 2 / 3)
    (warning,) = found.warnings
    assert "1 of 2 draws" in warning and "(a = 1.5)" in warning and found.output_spreads["left"].paths == 2


def test_an_output_without_a_value_is_left_out_with_a_warning():
    given = decaying(outputs={"root": "final(sqrt(x - 0.2))"})
    found = tbopt.simulate(given, controls={"u": 0.5}, draws=pd.DataFrame({"a": [1, 1.5]}))
    assert found.averted["root"].draws == 1 and "outputs.root has no finite value" in found.warnings[0]


def test_the_robust_policy_averts_what_its_constant_does():
    given = decaying({"bounds": [0, 3], "hold": 1})
    found = tbopt.robust(given, pd.DataFrame({"a": RATES[:1]}), perfect_information=False, search="off")
    differences = cases(RATES[:1]) - cases(RATES[:1] + found.controls["u"][0])
    assert figures(found.averted["cases"]) == expected(differences)
    assert found.to_dict()["averted"]["cases"]["mean"] == found.averted["cases"].mean
    assert "Averted against the baseline" in found._repr_html_()
