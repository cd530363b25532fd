"""What a solution says of itself: its phases and arcs, and no more digits than are right."""

import math

import numpy as np
import pytest

import tbopt
from tbopt.presentation import terminal
from tbopt.presentation.views import solve as view
from tbopt.solution.arcs import bridged
from tbopt.solution.phases import _drop_negligible
from tbopt.text.digits import rounded


def drift(running, bounds=(-1, 1), **tables):
    data = {
        "horizon": 3,
        "states": {"x": 1},
        "controls": {"u": {"bounds": list(bounds)}},
        "dynamics": {"x": "u"},
    }
    return tbopt.Problem.from_dict(data | {"objective": {"running": running}} | tables)


def arcs(solution):
    return [(arc.kind, arc.start, arc.end, arc.constraints) for p in solution.phases["u"] for arc in p.arcs]


def about(time):
    return pytest.approx(time, abs=0.02)


@pytest.mark.parametrize("running", ["x^2", "x^2 + c*u^2"])
def test_a_singular_arc_is_named_and_keeps_its_level(running):
    solution = tbopt.solve(drift(running, parameters={"c": 0}), search="off")
    assert [phase["level"] for phase in solution.to_dict()["phases"]["u"]] == ["minimum", "between"]
    assert arcs(solution) == [("singular", about(1), 3, ())]
    assert "(-1) until t = 1, then on a singular arc to the end." in solution.summary()


def test_a_cost_that_bends_has_no_singular_arc():
    assert arcs(tbopt.solve(drift("x^2 + u^2"), search="off")) == []


def test_an_arc_along_a_constraint_is_not_called_singular():
    solution = tbopt.solve(drift("x", constraints={"floor": "x >= t/2 - 1/2"}), search="off")
    assert arcs(solution) == [("constraint", about(1), 3, ("floor",))]
    assert "on an arc along the constraint floor to the end" in solution.summary()


def test_a_constraint_that_another_control_keeps_makes_no_arc():
    controls = {name: {"bounds": [-2, 2]} for name in "uw"}
    problem = drift("x^2 + u^2 + (w - 1)^2", controls=controls, constraints={"cap": "w <= 0.5"})
    solution = tbopt.solve(problem, search="off")
    assert arcs(solution) == [] and solution.phases["w"][0].arcs[0].constraints == ("cap",)


def test_a_peak_counts_as_a_constraint():
    # Holding x back costs 4 - t for each unit and saves 2, so it pays from t = 2 on.
    problem = drift(
        "u*(4 - t)", (0, 2), dynamics={"x": "1 - u"}, objective={"total": "2*peak(x) + integral(u*(4 - t))"}
    )
    assert arcs(tbopt.solve(problem, search="off")) == [("constraint", about(2), 3, ("peak(x)",))]


@pytest.mark.parametrize(
    ("use", "level", "expected"),
    [(0.5, "between", ["minimum", "maximum"]), (900.0, "between", ["minimum", "between", "maximum"])],
)
def test_a_brief_phase_goes_unless_it_is_a_heavy_dose(use, level, expected):
    levels = np.array(["minimum", level, "maximum"])
    _drop_negligible(
        levels, np.array([0, 50, 50.01, 100]), np.array([[0.0], [use], [1.0]]), np.full(3, np.nan), 1e-4
    )
    assert list(dict.fromkeys(levels)) == expected


@pytest.mark.parametrize(
    ("running", "levels"),
    [
        ("u*(2*step(0.002 - t) - 1)", ["minimum", "maximum"]),
        ("u*(2*step(t - 2.998) - 1)", ["maximum", "minimum"]),
        ("u*(2*step(t - 1.1)*step(1.102 - t) - 1)", ["maximum", "minimum", "maximum"]),
        ("(u - 2 + 1.5*step(t - 1.5)*step(1.502 - t))^2", ["maximum", "between", "maximum"]),
        ("(u - 500*(3 - t))^2", ["maximum", "between"]),
    ],
)
def test_a_brief_phase_stays_if_it_is_at_the_other_bound_or_in_the_table(running, levels):
    solution = tbopt.solve(drift(running, (0, 1)), search="off")
    phases = solution.phases["u"]
    assert [phase.level for phase in phases] == levels
    for time, value in next(view.schedule(solution)).rows:
        level = [phase.level for phase in phases if phase.start <= time.value + 1e-9][-1]
        assert level == "between" or value.value == (level == "maximum")


def test_only_brief_gaps_in_a_constraint_are_bridged():
    assert bridged([(0, 83.69), (83.74, 96.25), (120, 121)], 150) == ((0, 96.25), (120, 121))


@pytest.mark.parametrize(
    ("value", "error", "size", "expected"),
    [
        (12345.678, 1e-3, None, "12300"),
        (-0.00123456, 5e-4, None, "-0.001235"),
        (2031.23456, 3e-4, 20, "2031.23"),
        (1 / 3, 0, None, "0.33333333"),
        (1 / 3, 0.5, None, "0.33"),
        (math.inf, 1e-3, None, "inf"),
    ],
)
def test_rounding(value, error, size, expected):
    assert rounded(value, error, size) == expected


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_the_digits_shown_are_those_of_a_tight_solve(tolerance):
    problem = tbopt.load("malang")
    shown, tight = (tbopt.solve(problem, tolerance=limit, search="off") for limit in (tolerance, 1e-10))
    rows = next(view.outcomes(shown)).rows
    for (_, number, *_), exact in zip(rows, [tight.objective, *tight.outputs.values()], strict=True):
        last_place = 10.0 ** (math.floor(math.log10(abs(exact))) + 1 - number.digits)
        assert abs(float(number.plain()) - exact) <= 1.5 * last_place
    assert rows[0][1].digits > rows[1][1].digits >= 2


def test_many_groups_stay_short_and_the_constant_policy_is_shown():
    data = {
        "horizon": 1,
        "strata": {"age": 9, "place": 3},
        "states": {"x[age, place]": 0},
        "controls": {"u[age, place]": {"bounds": [0, 4.5]}},
        "dynamics": {"x[age, place]": "u[age, place]"},
        "objective": {"running": "sum((u[a, p] - a*t)^2 for a in age for p in place)"},
    }
    solution = tbopt.solve(tbopt.Problem.from_dict(data), search="off", constant=True)
    sentences = [line for line in solution.summary().splitlines() if line.startswith("u[")]
    assert len(sentences) == 2
    assert "and 12 more are between their bounds until some time from t = 0.5 to 0.9," in sentences[0]
    lines = [line.split() for line in terminal.render(view.blocks(solution)).splitlines()]
    assert len(lines) < 55
    # The best constant of u[a, p] is a/2, and so is its mean if it never reaches the bound.
    assert ["u,", "median", "of", "27", "2.5"] in lines and ["3", "1.5", "1.5", "1.5"] in lines
    assert "$u_{9,3}$ & $4.5$" in solution.to_latex()
