"""How delays and an order are written, and what is said when they are wrong."""

import pytest
from control_problems import problem

import tbopt


def model(rate="-x(t - d)", running="x^2 + u^2", terminal=None, **tables):
    tables = {"parameters": {"d": 0.5}} | tables
    return problem(2, {"x": 1}, {"u": [0, 1]}, {"x": f"u + {rate}"}, running, terminal, **tables)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"order": 0}, "order: must be above 0 and at most 1, not 0"),
        ({"order": 1.2}, "at most 1, not 1.2"),
        ({"order": "4*d"}, "at most 1, not 2"),
        ({"order": "x"}, "'x' is a state"),
        ({"order": [0.5]}, "All states share one order"),
        ({"rate": "x(t + 1)"}, r"x\(t \+ 1\) looks into the future"),
        ({"parameters": {"d": -1}}, "looks into the future, as its delay is -1"),
        ({"rate": "x(t - x)"}, "depends on 'x', which changes during the run"),
        ({"rate": "x(t - u)"}, "depends on 'u'"),
        ({"rate": "x(t/2)"}, "depends on time"),
        ({"rate": "x(2 - t)"}, "depends on time"),
        ({"rate": "x(t - lag)"}, "unknown name 'lag'"),
        ({"rate": "d(t - 1)"}, r"'d' is a parameter.*write d\*\(t - 1\)"),
        ({"rate": "heaviside(t - 1)"}, r"Write step\(t - 5\)"),
        ({"rate": "x(t)"}, r"write x, not x\(t\)"),
        ({"rate": "step(x(t - 1))"}, "step takes time and parameters"),
        ({"rate": "x(t - c)", "decisions": {"c": {"bounds": [0, 1]}}}, "left to the solver"),
        ({"parameters": {"d": "x(t - 1)"}}, "must be known before the run"),
        ({"terminal": "x(t - 1)"}, "cannot be optimised at a single time"),
        ({"constraints": {"c": "at(x(t - 1), 2) <= 1"}}, "cannot be optimised at a single time"),
        ({"history": {"start_time": -5}}, "cannot lead up to a model with a delay"),
        ({"rate": "0", "order": 0.5, "history": {"equilibrium": True}}, "with a fractional order"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(tbopt.ProblemError, match=message):
        model(**changes)


def test_new_values_are_checked():
    with pytest.raises(tbopt.ProblemError, match="add order = 1"):
        model().with_values(order=0.9)
    for values in ({"d": -0.1}, {"order": 1.01}):
        with pytest.raises(tbopt.ProblemError, match=r"future|at most 1"):
            model(order=0.5).with_values(values)


@pytest.mark.parametrize(
    "tables",
    [
        {"order": 0.8},
        {"order": "d"},
        {"order": "1 - d/2"},
        {"order": 0.8, "parameters": {"d": 1, "order": 2}},
    ],
)
def test_a_problem_is_written_as_it_was_read(tables):
    written = model(**tables)
    assert written.to_dict()["order"] == tables["order"]
    assert tbopt.Problem.from_dict(written.to_dict()) == written


def test_an_entry_beyond_its_stratum_has_no_past():
    aged = problem(
        1,
        {"x[age]": [1, 0]},
        {},
        {"x[age]": "x[age - 1](t - lag[age])"},
        strata={"age": 2},
        parameters={"lag[age]": [0.1, 0.2]},
    )
    ends = [values[-1] for values in tbopt.simulate(aged).states.values()]
    assert ends == pytest.approx([1, 1])
