"""The table [strategies]."""

import pytest

import tbopt

STRATIFIED = {
    "horizon": 1,
    "strata": {"age": ["young", "old"]},
    "states": {"I[age]": 1},
    "controls": {"u[age]": {"bounds": [0, 1]}},
    "decisions": {"clinics": {"bounds": [0, 1]}},
    "dynamics": {"I[age]": "-(u[age] + clinics)*I[age]"},
}


def test_strategies_are_written_back_and_a_scenario_changes_them(sir, tmp_path):
    text = '[strategies]\n"Plan <1> & $2" = ["u"]\nB = "u"\n[scenarios.less.strategies]\nB = false\n'
    problem = sir(extra=text)
    assert problem.to_dict()["strategies"] == {"Plan <1> & $2": ["u"], "B": ["u"]}
    (tmp_path / "again.toml").write_text(problem.to_toml())
    assert tbopt.load(tmp_path / "again.toml") == problem != sir()
    assert list(sir(extra=text, scenario="less").to_dict()["strategies"]) == ["Plan <1> & $2"]
    assert "Plan &lt;1&gt; &amp; $2" in problem._repr_html_()
    assert r"\& \$2" in problem.to_latex()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("A = []", "strategies.A: names no control. List some"),
        ('A = ["u", "beta"]', "strategies.A: 'beta' names no control."),
        ("A = [1]", 'must be a list of controls in quotes, such as ["u"]'),
        ('"(none)" = ["u"]', "cannot be a name"),
    ],
)
def test_a_wrong_strategy_is_refused(refusal, line, message):
    assert message in refusal(extra=f"[strategies]\n{line}\n")


def test_a_strategy_takes_families_entries_and_decisions():
    named = {"all": ["u", "clinics"], "children": ["u[ young ]"]}
    problem = tbopt.Problem.from_dict(STRATIFIED | {"strategies": named})
    assert problem.to_dict()["strategies"] == named | {"children": ["u[young]"]}
    with pytest.raises(tbopt.ProblemError, match="names no control: 'yong' is not a label of age"):
        tbopt.Problem.from_dict(STRATIFIED | {"strategies": {"A": ["u[yong]"]}})
