"""[targets], inline and from tables."""

import pytest

import tbopt

MODEL = """
time_unit = "year"
start_time = 2020
horizon = 2030
[strata]
age = ["0-14", "15+"]
[parameters]
reported = 0.7
[states]
"I[age]" = 1
[dynamics]
"I[age]" = "-I[age]"
"""
BURDEN = """iso3,year,age_group,best,lo,hi
AAA,2022,15plus,40,30,55
AAA,2021,0-14,5,3,8
AAA,2021,15plus,44,33,60
AAA,2022,0-14,NA,,
BBB,2021,0-14,9,,
"""
FILE = 'file = "burden.csv"\ntime = "year"\ncolumn = "best"\nlow = "lo"\nhigh = "hi"\n'


@pytest.fixture
def targets(tmp_path):
    def read(text, scenario=None):
        (tmp_path / "burden.csv").write_text(BURDEN)
        (tmp_path / "model.toml").write_text(MODEL + text)
        problem = tbopt.load(tmp_path / "model.toml", scenario=scenario)
        assert tbopt.Problem.from_dict(problem.to_dict()) == problem
        return problem.to_dict().get("targets"), problem.warnings

    return read


def test_an_indexed_target_takes_the_rows_of_each_label(targets):
    text = '[targets."cases[age]"]\nvalue = "integral(reported*I[age])"\nperiod = 1\n'
    text += FILE + 'where = { iso3 = "AAA" }'
    young, old = (read := targets(text))[0].values()
    assert young == {
        "value": "integral(reported*I[0-14])",
        "times": [2021],
        "values": [5],
        "low": [3],
        "high": [8],
        "period": [1],
    }
    assert (old["times"], old["values"], old["high"]) == ([2021, 2022], [44, 40], [60, 55])
    assert ["lacks 1 of its values" in warning for warning in read[1]] == [True]
    with pytest.raises(tbopt.ProblemError, match="needs the length of its period"):
        targets(text.replace("period = 1\n", ""))


def test_a_bare_name_is_its_total_and_a_scenario_drops_a_target(targets):
    text = '[targets.survey]\nvalue = "I"\ntimes = [2021, 2022]\nvalues = [3, 2]\nsd = 0.5\n'
    text += "[scenarios.none]\ntargets.survey = false"
    survey = targets(text)[0]["survey"]
    assert (survey["value"], survey["sd"]) == ("I[0-14] + I[15+]", [0.5, 0.5])
    assert targets(text, "none")[0] is None


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("values = [9]\nlow = [1]\nhigh = [5]", "at 2021 the value 9 lies outside its own range, 1 to 5"),
        ("values = [9]\nlow = [1]", "a range needs both low and high"),
        ("values = [9]", "say how sure the values are"),
        ("values = [9, 8]\nsd = 1", "targets.t.values: has 2 numbers for 1 times"),
        ("values = [9]\nsd = 0", "has an sd of 0"),
        ("values = [9.5]\nlikelihood = 'poisson'", "9.5 is no count"),
        ("values = [9]\nlikelihood = 'binomial'", "targets.t.likelihood: must be one of"),
        ("values = [9]\nsd = 1\nperiod = 1", "targets.t.period: is for a count"),
        ("values = [9]\nsd = 1\nlo = 1", "targets.t.lo: unknown key"),
        ("sd = 1", "needs times and values"),
    ],
)
def test_a_bad_target_is_named(targets, text, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        targets(f'[targets.t]\nvalue = "I"\ntimes = [2021]\n{text}')


def test_rows_of_several_places_or_without_their_range_are_refused(targets):
    with pytest.raises(tbopt.ProblemError, match=r"comes twice. They differ in column"):
        targets(f'[targets.t]\nvalue = "I"\n{FILE}')
    with pytest.raises(tbopt.ProblemError, match="row 6, column 'lo': the empty cell is no value"):
        targets(f'[targets.t]\nvalue = "I"\n{FILE}where = {{ iso3 = "BBB" }}')
