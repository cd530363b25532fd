"""What a loaded problem holds, and how it is varied, written and copied."""

import copy
import dataclasses
import json
import math
import pickle
import tomllib

import numpy as np
import pytest

from tbopt import load
from tbopt.common import limits
from tbopt.errors import ProblemError
from tbopt.problem import Control, Problem, parse_expression

DERIVED = {
    "horizon = 20": 'horizon = "5*beta"',
    "beta = 4": 'late = "horizon/2 + mu"\nbeta = 4',
    "mu = 0.5": 'mu = "beta/8"',
    "I = 10": 'I = "late"',
    "[0, 0.9]": '[-inf, "mu"], hold = "horizon/10", baseline = "-mu"',
}
EVERYTHING = """terminal = "t*I/horizon"
sense = "maximize"
[constraints]
supply = "u*S ≤ 700"
beds = "500 >= peak(I + 1)"
stock = "integral(u*S) <= 8*weight"
"end state" = "final(I) == -1e-3"
[outputs]
I = "final(I)/horizon + final(u)"
[epidemiology]
infected = ["I"]
new_infections = { I = \"\"\"beta*S*I/N +\r\nu\"\"\" }
[noise]
S = 0.1
contact = { S = "-I", I = "I" }
[labels]
S = '<b>$\\nu$ "well"</b>'
"""


def test_numbers_follow_from_parameters_in_any_order(sir):
    problem = sir(DERIVED)
    assert list(problem.parameters.items()) == [("late", 10.5), ("beta", 4), ("mu", 0.5), ("weight", 50)]
    assert list(problem.equations.parameters)[-1] == "late"
    assert (problem.horizon, problem.horizon_bounds, problem.states["I"]) == (20, (20, 20), 10.5)
    assert problem.controls == {"u": Control(-math.inf, 0.5, -0.5, 2, False)}


def test_with_values_moves_dependants_and_keeps_the_formulas(sir):
    problem = sir(DERIVED, EVERYTHING)
    changed = problem.with_values({"beta": np.float32(8)}, S="2*weight")
    assert list(changed.parameters.items()) == [("late", 21), ("beta", 8), ("mu", 1), ("weight", 50)]
    assert (changed.horizon, changed.states) == (40, {"S": 100, "I": 21})
    assert changed.controls["u"] == Control(-math.inf, 1, -1, 4, False)
    for part in ("dynamics", "definitions", "running", "terminal", "constraints", "outputs"):
        assert getattr(changed.equations, part) is getattr(problem.equations, part)
    assert problem.parameters["beta"] == 4
    assert problem.with_values(mu=3).with_values(beta=1).parameters["mu"] == 3
    assert problem.with_values(beta="weight/25", horizon=6).parameters["late"] == 3.25


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        ({"bta": 1}, "Did you mean 'beta'"),
        ({"u": 1}, "is a control"),
        ({"N": 1}, "is a definition"),
        ({"beta": math.nan}, "finite"),
        ({"beta": None}, "must be a number"),
        ({"beta": "0,5"}, "decimal comma"),
        ({"beta": "mu"}, "cycle"),
        ({"weight": "S"}, "is a state"),
        ({"beta": -1}, "horizon: must be above 0"),
        ({"horizon": {"bounds": [1, 2]}}, "horizon is free"),
    ],
)
def test_with_values_checks_again(sir, values, advice):
    with pytest.raises(ProblemError, match=advice):
        sir(DERIVED).with_values(values)


def test_a_free_horizon_can_be_constrained_or_fixed(sir):
    problem = sir({"20": "{ bounds = [1, 30] }"}, '[constraints]\nsoon = "horizon <= 9"')
    assert (problem.horizon, problem.horizon_bounds) == (None, (1, 30))
    assert not problem.equations.constraints["soon"].at_all_times
    assert Problem.from_dict(problem.to_dict()) == problem
    assert problem.with_values(horizon=5).with_controls(hold=1).horizon == 5


def test_with_controls(sir):
    problem = sir({"[controls]": "[controls]\nv = { bounds = [1, 2], hold = 5 }"})
    assert problem.with_controls(off="v").controls["v"] == Control(1, 2, 0, 5, True)
    assert problem.with_controls(off=["u", "v"]).with_controls(on=("v", "u")) == problem
    for hold, expected in [(2, [2, 2]), (None, [None, None]), ({"u": "beta"}, [5, 4])]:
        assert [control.hold for control in problem.with_controls(hold=hold).controls.values()] == expected
    for options in ({"off": "w"}, {"hold": {"w": 1}}, {"hold": -1}, {"off": "u", "on": "u"}):
        with pytest.raises(ProblemError):
            problem.with_controls(**options)
    with pytest.raises(ProblemError, match="limit"):
        problem.with_values(horizon=5 * limits.HOLD_PERIODS + 1)


def test_constraints_are_sorted_by_kind(sir):
    constraints = sir(extra=EVERYTHING).equations.constraints
    assert [dataclasses.astuple(rule)[1::2] for rule in constraints.values()] == [
        ("<=", True),
        (">=", True),
        ("<=", False),
        ("==", False),
    ]
    assert constraints["beds"].right.text == "I + 1"


def test_scenarios_merge_in_order_and_replace_the_default(sir):
    extra = """[constraints]\nc = "I <= 50"
[scenarios.cheap]\nparameters.weight = 5\ncontrols.u.hold = 2
[scenarios.loose]\nparameters.weight = 7\ncontrols.u.hold = false\nconstraints.c = false
[scenarios.short]\nhorizon = 4"""
    default = {'name = "sir"': 'default_scenario = "cheap"'}
    cheap = sir(default, extra, [])
    assert (cheap.name, cheap.scenario, cheap.scenarios) == ("sir", ("cheap",), ("cheap", "loose", "short"))
    assert (cheap.parameters["weight"], cheap.controls["u"]) == (5, Control(0, 0.9, hold=2))
    assert sir(default, extra, "short").parameters["weight"] == 50
    both = sir(default, extra, ["cheap", "loose"])
    assert (both.parameters["weight"], both.controls["u"].hold, both.equations.constraints) == (7, None, {})
    with pytest.raises(ProblemError, match="Did you mean 'cheap'"):
        sir(default, extra, "Cheap")


def test_it_is_written_and_read_back_equal(sir):
    problem = sir(DERIVED, EVERYTHING).with_values(weight=1 / 3, S=-2).with_controls(off="u")
    for twin in (
        Problem.from_dict(json.loads(json.dumps(problem.to_dict(), allow_nan=False))),
        Problem.from_dict(tomllib.loads(problem.to_toml())),
        pickle.loads(pickle.dumps(problem)),
    ):
        assert twin == problem
        assert hash(twin) == hash(problem)
        assert list(twin.parameters.items()) == list(problem.parameters.items())
    assert problem != problem.with_values(weight=1)


def test_it_cannot_be_changed(sir):
    data = sir(extra=EVERYTHING).to_dict()
    problem = Problem.from_dict(data)
    data["labels"]["S"] = data["epidemiology"]["infected"][0] = "other"
    assert problem == sir(extra=EVERYTHING)
    for mapping in (problem.parameters, problem.labels, problem.equations.noise["contact"]):
        with pytest.raises(TypeError):
            mapping["S"] = 1
    for frozen, attribute in ((problem, "horizon"), (problem, "name"), (problem.controls["u"], "upper")):
        with pytest.raises(AttributeError):
            setattr(frozen, attribute, 1)


def test_from_dict_takes_numpy_values_and_needs_no_controls():
    data = {"horizon": np.int64(2), "states": {np.str_("x"): np.float32(0.5)}, "dynamics": {"x": "-x"}}
    assert Problem.from_dict(data).states == {"x": 0.5}
    controls = {
        "u": {"bounds": np.array([0, np.inf]), "off": np.True_},
        "v": {"bounds": (0, 1), "hold": None},
    }
    assert list(Problem.from_dict(data | {"controls": controls}).controls.values()) == [
        Control(0, math.inf, off=True),
        Control(0, 1),
    ]


def test_long_and_deep_formulas_need_no_deep_recursion():
    chain = range(3000, 0, -1)
    problem = Problem.from_dict(
        {
            "horizon": 1,
            "parameters": {f"p{i}": f"p{i - 1} + 1" for i in chain} | {"p0": 0},
            "states": {
                "x": " + ".join(["p0"] * 5000),
                "y": "abs(" * limits.NESTING + "2" + ")" * limits.NESTING,
            },
            "definitions": {f"d{i}": f"d{i - 1}" for i in chain} | {"d0": "x"},
            "dynamics": {"x": "d3000*p3000", "y": "1+x*(" * 49 + "y" + ")" * 49},
        }
    ).with_values(p0=1)
    assert (problem.parameters["p3000"], problem.states) == (3001, {"x": 5000, "y": 2})
    assert list(problem.equations.definitions)[:2] == ["d0", "d1"]
    assert pickle.loads(pickle.dumps(problem)) == copy.deepcopy(problem)
    assert len(repr(problem)) < 100


def test_users_text_stays_text_in_a_notebook(sir):
    page = sir({'"sir"': '"<script>"\ndescription = "a & <b>"'})._repr_html_()
    assert "&lt;script&gt;" in page
    assert "a &amp; &lt;b&gt;" in page


def test_warnings_name_what_is_unused(sir):
    assert sir(DERIVED, EVERYTHING).warnings == ()
    changes = {" - mu*I": "", " - u*S": "", "[dynamics]": 'spare = "u"\n[dynamics]'}
    parameter, definition, control, label = sir(changes, '[labels]\ns = "x"').warnings
    assert "parameter 'mu' is unused" in parameter
    assert "definition 'spare' is unused" in definition
    assert "control 'u' affects nothing but its own cost" in control
    assert "Did you mean 'S'" in label


def test_what_another_scenario_uses_is_not_unused(sir):
    extra = '[scenarios.x]\ndynamics.I = "-k*I"'
    assert sir({"mu = 0.5": "mu = 0.5\nk = 1"}, extra).warnings == ()
    assert sir({"mu = 0.5": "mu = 0.5\nk = 1"}, extra, "x").warnings == ()


def test_a_further_expression_is_checked_against_the_problem(sir):
    problem = sir()
    assert parse_expression(problem, "I/N", "observe").names == {"I", "N"}
    assert parse_expression(problem, "integral(I)", "observe", functionals=True).names == {"I"}
    for text in ("J", "integral(I)"):
        with pytest.raises(ProblemError, match=r"sir\.toml: observe: "):
            parse_expression(problem, text, "observe")


def test_a_notebook_shows_every_parameter():
    problem = load("two-strain")
    page = problem._repr_html_()
    assert len(problem.parameters) > 12
    assert all(f"{name} = {value:g}" in page for name, value in problem.parameters.items())
