"""What a formula means at the problem's values decides the result, and not how it is spelt."""

import math

import numpy as np
import pytest
from control_problems import problem

import tbopt

LINEAR = [
    ("u", {}),
    ("u^p", {"p": 1}),
    ("u^(3*a)", {"a": "1/3"}),
    ("u + B*u^2", {"B": 0}),
    ("a*u + (1 - a)*u^1.5", {"a": 1}),
    ("u + B*sqrt(u)", {"B": 0}),
    ("u + B*abs(u - 0.5)*step(t - 1)", {"B": 0}),
    ("u/(1 + a*u)", {"a": 0}),
    ("(u^2)^0.5", {}),
    ("abs(u)^p", {"p": 1}),
]


def stock(cost, u=(0, 1), parameters=(), **tables):
    """The costate of x is 3 - t. At a linear cost u is 1 until t = 3 - W, and J = 4.5 - (3 - W)^2/2."""
    control = u if isinstance(u, dict) else list(u)
    tables |= {"parameters": {"W": 1.3, **dict(parameters)}, "outputs": {"used": "integral(u)"}}
    return problem(3, {"x": 1}, {"u": control}, {"x": "-u"}, f"x + 0.5 + W*({cost})", **tables)


def courses(solution):
    return [(phase.level, *(arc.kind for arc in phase.arcs)) for phase in solution.phases["u"]]


@pytest.mark.parametrize(("cost", "values"), LINEAR)
@pytest.mark.slow
def test_a_linear_cost_gives_the_switch_its_law_and_its_derivatives(cost, values):
    spelt = stock(cost, parameters=values)
    solution = tbopt.solve(spelt)
    assert solution.objective == pytest.approx(4.5 - 1.7**2 / 2, rel=1e-8)
    assert courses(solution) == [("maximum",), ("minimum",)]
    assert solution.phases["u"][0].end == pytest.approx(1.7, abs=1e-6)
    assert solution.states["x"][-1] == pytest.approx(-0.7, abs=1e-6)
    assert tbopt.derive(spelt).controls["u"].kind == "switching"
    with pytest.raises(tbopt.ProblemError, match="Hamiltonian is linear"):
        tbopt.solve(spelt, method="sweep")
    by_weight = tbopt.sensitivity(spelt).derivatives["W"]
    assert (by_weight["objective"], by_weight["outputs"]["used"]) == pytest.approx((1.7, -1), rel=1e-5)


@pytest.mark.parametrize("term", ["u^2", "u^1.5", "sqrt(u)", "u^0.2", "root"])
def test_a_weight_of_zero_keeps_its_derivative(term):
    """Each term is u at both bounds, so to first order B adds to the linear cost."""
    spelt = stock(f"u + B*{term}", parameters={"B": 0}, definitions={"root": "sqrt(u)"})
    slopes = tbopt.sensitivity(spelt, wrt="B").derivatives["B"]
    assert (slopes["objective"], slopes["outputs"]["used"]) == pytest.approx((1.3 * 1.7, -1.3), rel=1e-5)


def test_a_square_may_be_a_parameter_where_the_control_is_negative():
    """u = (3 - t - 2 W)/(2 W) changes sign. The derivative by p is that of |u|^p."""
    spelt = stock("u^p + 2*u", (-5, 5), {"p": 2})
    times = (np.arange(100_000) + 0.5) * 3e-5
    best = (3 - times - 2.6) / 2.6
    for method in ("direct", "sweep"):
        objective = tbopt.solve(spelt, method=method).objective
        assert objective == pytest.approx(4.5 - 3.9 * np.mean(best**2), rel=1e-6)
    assert tbopt.derive(spelt).controls["u"].kind == "formula"
    slopes = tbopt.sensitivity(spelt).derivatives
    assert slopes["W"]["outputs"]["used"] == pytest.approx(-4.5 / (2 * 1.3**2), rel=1e-6)
    assert slopes["p"]["objective"] == pytest.approx(3.9 * np.mean(best**2 * np.log(np.abs(best))), rel=1e-4)


def test_a_singular_arc_is_one_and_has_a_derivative_by_the_exponent():
    """x rests at 1/2 while u = 1/2, where the cost u^p has the derivative u log(u) by p."""
    tables = {"parameters": {"p": 1}}
    spelt = problem(2, {"x": 0.5}, {"u": [0, 1]}, {"x": "u - 0.5"}, "(x - 0.5)^2 + u^p", "-x", **tables)
    result = tbopt.sensitivity(spelt)
    assert courses(tbopt.solve(spelt)) == [("between", "singular")]
    assert result.derivatives["p"]["objective"] == pytest.approx(math.log(0.5), rel=1e-4)


def test_a_scan_passes_through_whole_exponents():
    """u = min(1, ((3 - t)/(W p))^(1/(p - 1))) for p above 1."""
    exponents, left = [2.0, 1.5, 1.0, 3.0], (np.arange(100_000) + 0.5) * 3e-5
    found = tbopt.scan(stock("u^p", parameters={"p": 2}), {"p": exponents}, jobs=1).to_frame()
    for p, objective in zip(found["p"], found["objective"], strict=True):
        best = np.minimum(1, (left / (1.3 * p)) ** (1 / (p - 1))) if p > 1 else left > 1.3
        assert objective == pytest.approx(4.5 + 3 * np.mean(1.3 * best**p - left * best), rel=2e-6)


def test_each_stratum_has_its_own_exponent_and_a_control_may_be_off():
    spelt = problem(
        3,
        {"x[group]": 1},
        {"u[group]": [0, 1]},
        {"x[group]": "-u[group]"},
        "sum(x[g] + 1.5*u[g]^p[g] for g in group)",
        strata={"group": ["a", "b"]},
        parameters={"p[group]": [1, 2]},
    )
    assert [law.kind for law in tbopt.derive(spelt).controls.values()] == ["switching", "formula"]
    assert tbopt.solve(spelt).objective == pytest.approx(6 - 1.5**2 / 2 - 1.5, rel=1e-7)
    assert tbopt.solve(spelt.with_controls(off="u[a]")).objective == pytest.approx(4.5, rel=1e-7)


def test_an_exponent_may_be_a_decision_that_is_set():
    spelt = stock("u^p", decisions={"p": {"bounds": [1, 2]}}).with_values(p=1)
    assert courses(tbopt.solve(spelt)) == [("maximum",), ("minimum",)]


def test_a_magnitude_stays_where_the_control_can_be_negative():
    spelt = stock("sqrt(u^p) + 3*u", (-1, 1), {"p": 2})
    assert tbopt.derive(spelt).controls["u"].kind == "implicit"


def test_a_constraint_that_a_zero_empties_holds():
    rules = {"always": "B*u <= 1", "budget": "B*integral(u^2) <= 1"}
    solution = tbopt.solve(stock("u", parameters={"B": 0}, constraints=rules))
    assert solution.objective == pytest.approx(4.5 - 1.7**2 / 2, rel=1e-8)


@pytest.mark.parametrize("cost", ["u^1.5", "sqrt(u)", "(u*x)^q", "spent^q"])
@pytest.mark.parametrize("fixed", [{"bounds": [0, 1], "off": True}, [0, 0]])
def test_a_control_that_is_fixed_at_zero_may_have_an_infinite_curvature_there(cost, fixed):
    """w = (3 - t)/(2 W), which leaves J = 12 - 9/(4 W)."""
    tables = {"parameters": {"W": 2, "q": 1.5}, "definitions": {"spent": "q*u/2"}}
    spelt = problem(3, {"x": 4}, {"u": fixed, "w": [0, 1]}, {"x": "-u - w"}, f"x + W*w^2 + {cost}", **tables)
    result = tbopt.sensitivity(spelt)
    assert result.solution.objective == pytest.approx(12 - 9 / 8, rel=1e-7)
    assert [own["objective"] for own in result.derivatives.values()] == pytest.approx([9 / 16, 0], abs=1e-6)


@pytest.mark.parametrize("p", [1.05, 1.2])
def test_a_held_control_may_all_but_vanish_under_an_exponent_just_above_one(p):
    """The costate's mean in each period takes the place of 3 - t."""
    left = np.arange(0.125, 3, 0.25)
    best = np.minimum(1, (left / (13 * p)) ** (1 / (p - 1)))
    held = stock("u^p", {"bounds": [0, 1], "hold": 0.25}, {"p": p, "W": 13})
    objective = tbopt.solve(held, search="off").objective
    assert objective == pytest.approx(4.5 + 3 * np.mean(13 * best**p - left * best), rel=1e-6)
