"""Optima with delays and fractional orders, against closed forms, ordinary problems and linear algebra."""

import math
from dataclasses import replace

import numpy as np
import pytest
from control_problems import FREE, problem

import tbopt
from tbopt.checks import verify
from tbopt.method import Settings
from tbopt.model import model_of
from tbopt.rewrites import memory
from tbopt.rewrites.kernel import points_for, reservoirs
from tbopt.solving import Solver


def test_the_example_of_goellmann_kern_and_maurer():
    solution = tbopt.solve(problem(3, {"x": 1}, {"u": FREE}, {"x": "x(t - 1)*u(t - 2)"}, "x^2 + u^2"))
    assert solution.objective == pytest.approx(2 + math.tanh(1), rel=1e-8)
    assert list(solution.states) == list(solution.costates) == ["x"]
    exact = -np.sinh(np.maximum(1 - solution.time, 0)) / math.cosh(1)
    np.testing.assert_allclose(solution.controls["u"], exact, atol=1e-5)


def test_a_switch_comes_one_delay_early():
    """A unit at t is worth 1 - exp(t + 0.7 - 4), and costs 0.5."""
    late = problem(4, {"x": 0}, {"u": [0, 1]}, {"x": "u(t - 0.7) - x"}, "0.5*u - x")
    solution, switch = tbopt.solve(late), 3.3 + math.log(0.5)
    assert solution.objective == pytest.approx(0.5 - math.exp(-3.3) - switch / 2, rel=1e-7)
    assert set(solution.controls["u"]) == {0, 1}
    assert solution.time[solution.controls["u"] == 1][-1] == pytest.approx(switch, abs=1e-3)


@pytest.mark.parametrize(
    ("effect", "hold", "constraints"),
    [("{u}", False, {"cap": "I <= 0.2"}), ("sqrt({u} + 0.01) - 0.1", 2, {"budget": "integral({u}) <= 1"})],
)
def test_a_control_that_only_acts_late_can_be_shifted(effect, hold, constraints):
    def epidemic(u):
        dynamics = {"S": f"-S*I - ({effect.format(u=u)})*S", "I": "S*I - I/4"}
        limits = {name: text.format(u=u) for name, text in constraints.items()}
        control = {"u": {"bounds": [0, 0.5], "hold": hold}}
        return problem(16, {"S": 0.98, "I": 0.02}, control, dynamics, "I + 8*u^2", constraints=limits)

    late, shifted = tbopt.solve(epidemic("u(t - 2)")), tbopt.solve(epidemic("(u*step(t - 2))"))
    assert late.objective == pytest.approx(shifted.objective, rel=2e-6)
    for name, report in shifted.constraints.items():
        assert late.constraints[name].shadow_price == pytest.approx(report.shadow_price, rel=1e-2)


def test_a_limit_on_a_delayed_value():
    """x may reach t/2 + 1 one delay earlier than the limit says, and is free in the last delay."""
    tables = {"definitions": {"seen": "2*x(t - 1)"}, "constraints": {"cap": "seen <= t + 1"}}
    solution = tbopt.solve(problem(5, {"x": 0}, {"u": [0, 1]}, {"x": "u"}, "-x", **tables))
    assert solution.objective == pytest.approx(-(2 + 5 + 3.5), rel=1e-6)
    assert solution.constraints["cap"].during[0] == pytest.approx((3, 5), abs=0.05)


@pytest.mark.slow
def test_a_rugged_landscape_is_searched():
    """Mackey and Glass's chaos. The first descents all end above 16, and 25 starts of SLSQP reach 13.4."""
    rate, control = "0.2*x(t - 17)/(1 + x(t - 17)^10) - (0.1 + u)*x", {"bounds": [0, 0.05], "hold": 40}
    rugged = problem(400, {"x": 1.2}, {"u": control}, {"x": rate}, "(x - 0.9)^2 + 50*u^2")
    assert tbopt.solve(rugged, price_hold=False).objective < 13.4


@pytest.mark.parametrize(
    ("order", "lag"), [(1, 0.37), (0.7, 0), pytest.param(0.85, 0.37, marks=pytest.mark.slow)]
)
def test_held_values_minimise_their_quadratic(order, lag):
    """The objective is quadratic in the two held values, so six runs give its minimum."""
    rate, tables = "-x - 2*x(t - lag) + u - 3*u(t - 1.5*lag)", {"order": order, "parameters": {"lag": lag}}
    held = problem(2, {"x": 1}, {"u": {"bounds": FREE, "hold": 1}}, {"x": rate}, "x^2 + u^2", "x^2", **tables)
    points = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1)]
    costs = [tbopt.simulate(held, controls={"u": f"{a} + {b - a}*step(t - 1)"}).objective for a, b in points]
    level, *slope, aa, ab, bb = np.linalg.solve([[1, a, b, a * a, a * b, b * b] for a, b in points], costs)
    best = np.linalg.solve([[2 * aa, ab], [ab, 2 * bb]], np.negative(slope))
    assert tbopt.solve(held).objective == pytest.approx(level + best @ slope / 2, rel=1e-6)


def test_a_fractional_optimum_with_a_limit_has_its_closed_form():
    """x(1) is the integral of the kernel k times u, so the cheapest u is a multiple of k up to its bound.

    Here the bound is reached at t = 0.9, and the costate is the multiplier times k.
    """
    order, gamma, scale = 0.75, math.gamma(0.75), 0.1**0.25
    reach = (0.1**order / order + scale * 2 * (1 - 0.1**0.5)) / gamma
    limit = {"order": order, "constraints": {"reach": f"final(x) >= {reach}"}}
    solution = tbopt.solve(problem(1, {"x": 0}, {"u": [0, 1]}, {"x": "u"}, "u^2", **limit))
    assert solution.objective == pytest.approx(0.1 + scale**2 * 2 * (1 - 0.1**0.5), rel=2e-6)
    assert list(solution.states) == ["x"] and solution.checks["approximation"].passed
    early = solution.time < 0.8
    exact = -2 * scale * (1 - solution.time[early]) ** (order - 1)
    np.testing.assert_allclose(solution.costates["x"][early], exact, rtol=1e-3)


def regulator(rate="u - x", **tables):
    return problem(1, {"x": 1}, {"u": [-5, 5]}, {"x": rate}, "(x^2 + u^2)/2", **tables)


def test_the_example_of_agrawal():
    assert tbopt.solve(regulator(order=0.8)).objective == pytest.approx(0.1670768, rel=1e-6)


def test_order_1_and_no_delay_are_the_ordinary_problem():
    ordinary, spelt = (tbopt.solve(made) for made in (regulator(), regulator("u(t - 0) - x(t - 0)", order=1)))
    assert (spelt.objective, spelt.iterations, spelt.checks) == (
        ordinary.objective,
        ordinary.iterations,
        ordinary.checks,
    )


def test_a_free_horizon_under_a_delay():
    """Until t = 1 the delayed state is 1, and then it is 1 + u(t - 1). With u = 1, x is 2.625 at t = 1.5."""
    limit = {"constraints": {"reach": "final(x) >= 2.625"}}
    solution = tbopt.solve(
        problem([0.5, 3], {"x": 1}, {"u": [0, 1]}, {"x": "u*x(t - 1)"}, "1", **limit), tolerance=1e-4
    )
    assert solution.horizon == pytest.approx(1.5, rel=1e-4)


def test_an_approximation_that_cannot_be_bettered_is_not_optimal(monkeypatch):
    """The re-run alone would pass it, for its objective is right to the tolerance."""
    monkeypatch.setattr(memory, "_LEVELS", ((0.1, 1e7),))
    with pytest.raises(tbopt.SolveError) as failure:
        tbopt.solve(regulator(order=0.8))
    assert [name for name, check in failure.value.solution.checks.items() if not check.passed] == [
        "approximation"
    ]


def test_the_checks_have_the_advanced_term():
    """The optimum for another delay, with its own costates, is honestly costed here and yet fails."""
    given = regulator("u(t - lag) - x", parameters={"lag": 0.2})
    solver = Solver(given, Settings())
    solver.solve(given)
    candidate = solver.found.best.candidate
    assert verify(solver.model, candidate, 1e-6).passed
    other = model_of(given.with_values(lag=0.3))
    run = verify(other, candidate, 1e-6).run
    checks = verify(other, replace(candidate, states=run.states, objective=run.objective), 1e-6).checks
    assert [name for name, check in checks.items() if not check.passed] == ["pontryagin"]


@pytest.mark.parametrize("order", [0.05, 0.5, 0.9, 0.99999])
def test_the_reservoirs_have_the_transform_of_caputos_derivative(order):
    kernel, s = reservoirs(order, 7.0, points_for(order, 1e-7, 1e9)), np.geomspace(0.1, 3, 9)
    exchanged = (kernel.exchanges * s[:, None] / (s[:, None] + kernel.rates)).sum(axis=1)
    np.testing.assert_allclose(s / kernel.gain + kernel.anchor + exchanged, s**order, rtol=1e-7)
