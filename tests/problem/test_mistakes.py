"""Each mistake is named with its place and its remedy, and they come together."""

import random
import tomllib

import pytest

from tbopt.common import limits
from tbopt.errors import ProblemError
from tbopt.problem import Problem, load

FREE = {"horizon = 20": "horizon = { bounds = [1, 30] }"}


@pytest.mark.parametrize(
    ("old", "new", "place", "advice"),
    [
        ("0.5", "1/70", "line 5", 'Write: mu = "1/70"'),
        ("0.5", "0,5", "line 5", "Write: mu = 0.5"),
        ("0.5", ".5", "line 5", "Write: mu = 0.5"),
        ("0.5", "5%", "line 5", "Write: mu = 0.05"),
        ("0.5", "“1/70”", "line 5", 'curly quotes must be straight ones. Write: mu = "1/70"'),
        ("0.5", "0.5; % per year", "line 5", "Write: mu = 0.5 # per year"),
        ("0.5", '"1/70', "line 5", "not closed"),
        ("0.5", '"""1/70', "line 5", "not closed"),
        ("0.5", "", "line 5", "value is missing"),
        ("0.5", "0.5\nmu = 1", "line 6", "'mu' is used twice"),
        ("990", "12,000", "line 8", "Write: S = 12000"),
        ("[0, 0.9]", "[0, 1/2]", "line 11", '[0, "1/2"]'),
        ("[0, 0.9]", "[0,05, 0,95]", "line 11", "[0.05, 0.95]"),
        ("[0, 0.9]", "[0,1], hold = 0,5", "line 11", "[0,1], hold = 0.5"),
        ('I = "beta', 'dI/dt = "beta', "line 16", 'Write: I = "beta'),
        ('I = "beta', 'dI = "beta', "dynamics.dI", "Did you mean 'I'"),
        ("[dynamics]", "[dynamic]", "dynamic", "Did you mean 'dynamics'"),
        ("[dynamics]", "[equations]", "equations", "Did you mean 'dynamics'"),
        ("[0, 0.9]", "[0, 1], hlod = 1", "controls.u.hlod", "Did you mean 'hold'"),
        ("[0, 0.9]", "[0, 0,9]", "controls.u.bounds", "0.5, not 0,5"),
        ("[0, 0.9]", "[0.9, 0]", "controls.u.bounds", "[0, 0.9]"),
        ("[0, 0.9]", "[inf, inf]", "controls.u.bounds", "[-inf, inf]"),
        ("[0, 0.9]", '[0, "S"]', "controls.u.bounds", "[constraints]"),
        ("[0, 0.9]", "[0, 1], hold = 0", "controls.u.hold", "above 0"),
        ("[0, 0.9]", "[0, 1], hold = 1e-9", "controls.u.hold", "limit is 5,000"),
        ("[0, 0.9]", '[0, 1], off = "no"', "controls.u.off", "true or false"),
        ("mu*I", "muu*I", "dynamics.I", "Did you mean 'mu'"),
        ("-beta*S*I", "-betaSI", "dynamics.S", "'beta*S*I'?"),
        ("-beta", "-β", "dynamics.S", "Did you mean 'beta'"),
        ("I = 10", "I = 10\nR = 0", "states.R", "has no equation"),
        ("I = 10", 'I = "1000 - S"', "states.I", "'S' is a state"),
        ("weight = 50", "weight = 50\nN = 1", "definitions.N", "used twice"),
        ("weight = 50", "weight = 50\nt = 1", "parameters.t", "reserved"),
        ("weight = 50", 'weight = 50\n"a-b" = 1', "parameters.a-b", "cannot be a name"),
        ("weight = 50", "weight = 50\nµ = 1\nμ = 2", "parameters.μ", "twice"),
        ("4\nmu = 0.5", '"mu"\nmu = "2*beta"', "parameters.beta", "beta -> mu -> beta"),
        ('"S + I"', '"S + N"', "definitions.N", "N -> N"),
        ("0.5", '"1/(beta - 4)"', "parameters.mu", "divides by zero with beta = 4"),
        ("0.5", '"(-beta)^0.5"', "parameters.mu", "not a real number"),
        ("0.5", '"log(-1)"', "parameters.mu", "not a real number"),
        ("0.5", '"9^9^9"', "parameters.mu", "overflows"),
        ("0.5", '"1e200*1e200"', "parameters.mu", "overflows"),
        ("0.5", "nan", "parameters.mu", "finite"),
        ("0.5", "9" * 400, "parameters.mu", "finite"),
        ("0.5", "true", "parameters.mu", "number"),
        ("20", "-1", "horizon", "above 0"),
        ("20", "[0, 20]", "horizon", "one number"),
        ("20", "{ bounds = [30, 1] }", "horizon.bounds", "[1, 30]"),
        ("20", "{ bounds = [1, inf] }", "horizon.bounds", "finite"),
        ("20", '"2*horizon"', "horizon", "cycle"),
        ('name = "sir"', "format = 2\nnovelty = 1", "format", "upgrade"),
        ('name = "sir"', 'default_scenario = "x"', "default_scenario", "no scenario 'x'"),
        ("running", "terminal", "objective.terminal", "'u' is a control"),
        ("running", 'sense = "up"\nrunning', "objective.sense", '"maximize"'),
        ("running", "time_unit = 'day'\nrunning", "objective.time_unit", "top of the file"),
    ],
    ids=lambda text: text[:20],
)
def test_one_mistake_is_one_message(refusal, old, new, place, advice):
    message = refusal({old: new})
    assert f"sir.toml: {place}: " in message
    assert advice in message


@pytest.mark.parametrize(
    ("extra", "advice"),
    [
        ('[constraints]\nc = "I < 5"', "Write <="),
        ('[constraints]\nc = "final(I) = 5"', "Write =="),
        ('[constraints]\nc = "1 <= I <= 5"', "two constraints"),
        ('[constraints]\nc = "I"', "compare two sides"),
        ('[constraints]\nc = "I <="', "each side"),
        ('[constraints]\nc = "mu <= 1"', "no state or control"),
        ('[constraints]\nc = "integral(u) <= S"', "final(S)"),
        ('[constraints]\nc = "peak(I) <= S"', "final(S)"),
        ('[constraints]\nc = "peak(I) >= 5"', "only be capped"),
        ('[constraints]\nc = "2*peak(I) <= 5"', "only be capped"),
        ('[constraints]\nc = "final(u*S) <= 5"', "'u' is a control"),
        ('[outputs]\no = "N"', "integral(N), final(N) or peak(N)"),
        ('[outputs]\no = "peak(integral(I))"', "nested"),
        ('[outputs]\nobjective = "final(I)"', "another name"),
        ('[epidemiology]\ninfected = ["i"]', "Did you mean 'I'"),
        ('[epidemiology]\ninfected = ["I"]\nnew_infections = { S = "I" }', "not in epidemiology.infected"),
        ('[noise]\nshared = { S = "I", R = "I" }', "noise.shared.R: 'R' is not a state"),
        ("```", "code fence is not part of the file. Remove this line"),
        ("[states]", "table is used twice"),
        ("x = " + "[" * 5000, "nested more than 100"),
        ("x." * 5000 + "x = 1", "nested more than 100"),
        ("x = " + "9" * 5000, "digits"),
    ],
    ids=lambda text: text[:40],
)
def test_mistakes_in_optional_tables(refusal, extra, advice):
    assert advice in refusal(extra=extra)


def test_a_free_horizon_has_no_value_and_takes_no_hold(refusal):
    assert "horizon is free" in refusal(FREE | {"0.5": '"1/horizon"'})
    assert "needs a fixed horizon" in refusal(FREE | {"0.9]": "0.9], hold = 2"})


def test_a_control_is_found_through_definitions(refusal):
    message = refusal({'"S + I"': '"S + M"\nM = "u*I"', "running": 'terminal = "N"\nrunning'})
    assert "objective.terminal: 'N' depends on a control" in message


def test_latex_nu_is_not_read_as_a_new_line_and_the_control(refusal):
    assert "line 17: LaTeX" in refusal({"mu = 0.5": "mu = 0.5\nnu = 1", "mu*I": r"\nu*I"})


def test_mistakes_of_every_stage_come_at_once(refusal):
    mistakes = {"0.5": "1/70", "990": "990,5", "[objective]": "[objectives]", "u*S": "2S", "mu*I": "m*I"}
    message = refusal(mistakes | {"[0, 0.9]": "[1, 0]"})
    assert "has 6 mistakes" in message
    for place in ("line 5", "line 8", "objectives", "dynamics.S", "dynamics.I", "controls.u.bounds"):
        assert f"\n- {place}: " in message


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ("parameters.wieght = 5", "scenarios.x.parameters.wieght: the problem has no parameter"),
        ("controls.uu.off = true", "scenarios.x.controls.uu: there is no control"),
        ('dynamics.I = "2I"', "scenarios.x.dynamics.I: an operator"),
        ("weight = 5", "goes in [scenarios.x.parameters]"),
    ],
)
def test_a_scenarios_mistake_is_named_there(refusal, change, advice):
    assert advice in refusal(extra=f"[scenarios.x]\n{change}", scenario="x")


def test_too_many_states_are_refused():
    states = {f"x{index}": 1 for index in range(limits.STATES + 1)}
    with pytest.raises(ProblemError, match="limit is 2,000"):
        Problem.from_dict({"horizon": 1, "states": states, "dynamics": states})


def test_messages_carry_no_control_characters(refusal):
    assert "\x1b" not in refusal({"weight = 50": 'weight = "\\u001b[2J"\n"\\u001b[2J" = 1'})


def test_a_randomly_damaged_file_loads_or_is_refused(sir_text, tmp_path):
    rng = random.Random(3)
    path = tmp_path / "damaged.toml"
    pieces = ["", *"\n\"'[]{}(),.=#\\/*^-0 β−“²%;", '"""', "[[", "inf"]
    refused = 0
    for _ in range(700):
        text = sir_text
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(text))
            text = text[:place] + rng.choice(pieces) + text[place + rng.randrange(3) :]
        path.write_text(text, encoding="utf-8")
        try:
            problem = load(path)
        except ProblemError as error:
            assert str(error).startswith(str(path))
            refused += 1
        else:
            assert Problem.from_dict(tomllib.loads(problem.to_toml())) == problem
    assert 400 < refused < 700


def test_any_value_at_any_key_loads_or_is_refused(sir):
    extra = """[constraints]\nc = "I <= 5"\n[outputs]\no = "peak(I)"\n[labels]\nS = "x"
[noise]\nw = { S = "S" }
[epidemiology]\ninfected = ["I"]\nnew_infections = { I = "S" }"""
    whole = sir({"0.9]": "0.9], hold = 2, off = true, baseline = 1"}, extra).to_dict()
    whole |= {"default_scenario": "x", "scenarios": {"x": {"controls": {"u": {"hold": 4}}}}}

    def damaged(entry, junk):
        yield junk
        for key in entry if isinstance(entry, dict) else ():
            yield from (entry | {key: inner} for inner in damaged(entry[key], junk))

    refused = 0
    for junk in (None, True, -1, float("nan"), 1j, "", "?", [], [[1], {}], {}, {1: {2: 3}}, object()):
        for data in damaged(whole, junk):
            try:
                Problem.from_dict(data)
            except ProblemError:
                refused += 1
    assert refused > 300
