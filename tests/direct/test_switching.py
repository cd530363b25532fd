"""Costs that are linear in the control: switching times, singular arcs and endless switching."""

import math

import numpy as np
import pytest
from control_problems import AT_REST, CART, case, lockdown, problem, vaccination
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import tbopt


def levels(solution):
    return [phase.level for phase in solution.phases["u"]]


def test_the_lockdown_switches_exactly():
    solution = tbopt.solve(case("sir-lockdown"))
    assert set(solution.controls["u"]) == {0, 0.5}
    np.testing.assert_allclose(solution.time[1:][np.diff(solution.time) == 0], [14.18, 34.18], atol=0.006)
    assert levels(solution) == ["minimum", "maximum", "minimum"]


@pytest.mark.parametrize(("limit", "switches"), [({}, [1, 2]), ({"slow": "v >= -0.5"}, [0.5, 2, 2.5])])
def test_least_time(limit, switches):
    cart = problem([0.1, 10], {"x": 1, "v": 0}, {"u": [-1, 1]}, CART, "1", constraints=AT_REST | limit)
    np.testing.assert_allclose([phase.end for phase in tbopt.solve(cart).phases["u"]], switches, rtol=1e-6)


@pytest.mark.parametrize(("cost", "at_full"), [("50*u", 45), ("50*sqrt(u)", 50 * math.sqrt(0.9))])
def test_one_switch_against_a_search_over_its_time(cost, at_full):
    def total(switch):
        state = [990, 10, at_full * switch]
        for u, span in ((0.9, (0, switch)), (0, (switch, 20))):

            def rates(_, x, u=u):
                return [-4e-3 * x[0] * x[1] - u * x[0], 4e-3 * x[0] * x[1] - x[1] / 2, x[1]]

            state = solve_ivp(rates, span, state, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
        return state[2]

    best = minimize_scalar(total, bounds=(1, 6))
    solution = tbopt.solve(vaccination(f"I + {cost}"))
    assert solution.objective == pytest.approx(best.fun, rel=1e-6)
    assert levels(solution) == ["maximum", "minimum"]
    assert solution.phases["u"][0].end == pytest.approx(best.x, abs=1e-3)


def test_a_singular_arc_is_exact_where_it_is_known():
    solution = tbopt.solve(problem(2, {"x": 1}, {"u": [-1, 1]}, {"x": "u"}, "x^2"))
    assert solution.objective == pytest.approx(1 / 3, rel=1e-6)
    np.testing.assert_allclose(solution.at([0.5, 1.1, 1.5, 1.9])["u"], [-1, 0, 0, 0], atol=1e-3)


def test_the_singular_arc_of_fishing_does_not_chatter():
    solution = tbopt.solve(case("fishing"))
    assert levels(solution)[:3] == ["minimum", "maximum", "between"]
    on_arc = solution.at(np.linspace(4.3, 11, 2000))["u"].to_numpy()
    assert np.abs(np.diff(on_arc)).sum() < 1.3 * np.ptp(on_arc)


def test_fuller_switches_without_end_yet_gets_its_cost():
    # The value function is known in closed form on the switching curve, from its self-similar solution.
    ratio = 0.4446235601859  # x = -ratio*v*|v| on the curve
    shrink = math.sqrt((1 - 2 * ratio) / (1 + 2 * ratio))
    first_arc = np.polynomial.Polynomial([-ratio, 1, -0.5]) ** 2
    optimum = first_arc.integ()(1 + shrink) / (1 - shrink**5)
    solution = tbopt.solve(problem(3, {"x": -ratio, "v": 1}, {"u": [-1, 1]}, CART, "x^2"))
    assert solution.objective == pytest.approx(optimum, rel=1e-6)


def test_goddards_rocket_has_a_singular_arc_and_a_free_horizon():
    rocket = problem(
        [0.01, 1],
        {"h": 1, "v": 0, "m": 1},
        {"u": [0, 3.5]},
        {"h": "v", "v": "(u - 310*v^2*exp(-500*(h - 1)))/m - 1/h^2", "m": "-2*u"},
        terminal="h",
        sense="maximize",
        constraints={"fuel": "final(m) >= 0.6"},
    )
    solution = tbopt.solve(rocket)
    assert solution.objective == pytest.approx(1.01283, abs=1e-5)
    assert levels(solution) == ["maximum", "between", "minimum"]


@pytest.mark.parametrize("relation", ["==", "<="])
def test_one_resource_split_between_two_uses(relation):
    states, running = {"x": 1, "y": 1}, "x + 2*y"
    dynamics, rule = {"x": "-a*x", "y": "-b*y"}, {"staff": f"a + b {relation} 1"}
    split = problem(10, states, {"a": [0, 1], "b": [0, 1]}, dynamics, running, constraints=rule)
    substituted = problem(10, states, {"a": [0, 1]}, {"x": "-a*x", "y": "(a - 1)*y"}, running)
    assert tbopt.solve(split).objective == pytest.approx(tbopt.solve(substituted).objective, rel=1e-6)


def test_a_lockdown_rides_on_the_hospitals_limit():
    solution = tbopt.solve(lockdown("u", constraints={"beds": "I <= 0.05"}))
    assert levels(solution) == ["minimum", "between", "minimum"]
    # Holding I at its limit takes 1 - u = 0.15/(0.4*S), and S then falls at 0.15*0.05 until that is 1.
    on_limit = solution.at(np.linspace(8, 78, 15))
    np.testing.assert_allclose(on_limit["u"], 1 - 0.375 / on_limit["S"], atol=1e-5)
    entry = solution.at(solution.phases["u"][1].start)["S"].item()
    assert solution.objective == pytest.approx(
        (entry - 0.375 - 0.375 * math.log(entry / 0.375)) / 0.0075, rel=1e-5
    )
