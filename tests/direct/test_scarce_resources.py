"""Supplies, caps, idle limits, wide bounds, overflow costs and norms, against closed forms and each other."""

import math

import pytest
from control_problems import CART, changed, lockdown, problem
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import tbopt


def two_measures(running, bounds=(0, 0.5), **constraints):
    """Vaccination and treatment of a disease whose immunity wanes."""
    dynamics = {
        "S": "-0.3*S*I/1000 - v*S + 0.01*R",
        "I": "0.3*S*I/1000 - 0.1*I - w*I",
        "R": "0.1*I + w*I + v*S - 0.01*R",
    }
    controls = {"v": list(bounds), "w": list(bounds)}
    return problem(100, {"S": 990, "I": 10, "R": 0}, controls, dynamics, running, constraints=constraints)


def two_groups(running):
    """Two groups at risk share 10 doses a day."""
    controls, supply = {"a": [0, 0.2], "b": [0, 0.2]}, {"doses": "a*A + b*B <= 10"}
    return problem(
        12, {"A": 100, "B": 400}, controls, {"A": "-a*A", "B": "-b*B"}, running, constraints=supply
    )


def test_a_supply_goes_first_to_those_at_most_risk():
    # A takes all doses until t = 5, when its bound allows no more than that. B gets what A leaves.
    solution, left = tbopt.solve(two_groups("3*A + B")), 50 * (1 - math.exp(-0.2 * 7)) / 0.2
    everyone = 500 * 12 - 10 * 12**2 / 2
    assert solution.objective == pytest.approx(everyone + 2 * (75 * 5 + left), rel=1e-6)
    assert solution.constraints["doses"].violation <= 1e-6


def test_a_held_supply_is_used_up_as_each_period_begins():
    held = problem(
        6,
        {"A": 100},
        {"a": {"bounds": [0, 1], "hold": 2}},
        {"A": "-a*A"},
        "A",
        constraints={"doses": "a*A <= 10"},
    )
    people, total = 100.0, 0.0
    for _ in range(3):
        rate = 10 / people
        total, people = total + people * (1 - math.exp(-2 * rate)) / rate, people * math.exp(-2 * rate)
    solution = tbopt.solve(held)
    assert solution.objective == pytest.approx(total, rel=1e-6) and len(solution.history) <= 3


@pytest.mark.parametrize(
    "idle",
    ["S + I + R <= 1000", "S + I + R == 1000", "final(S + I + R) == 1000", "I >= 0", "v <= 0.5", "I <= 1e9"],
)
def test_a_limit_that_never_restricts_changes_nothing(idle):
    free = tbopt.solve(two_measures("I + 300*(v^2 + w^2)"), method="sweep")
    limited = tbopt.solve(two_measures("I + 300*(v^2 + w^2)", idle=idle))
    assert limited.objective == pytest.approx(free.objective, rel=2e-6) and not limited.recoveries


@pytest.mark.parametrize("bounds", [(0, 1e6), (0, math.inf), (-1e4, 1e4)])
@pytest.mark.slow
def test_bounds_far_wider_than_the_optimum(bounds):
    narrow = tbopt.solve(two_measures("I + 300*(v^2 + w^2)"), method="sweep")
    assert tbopt.solve(two_measures("I + 300*(v^2 + w^2)", bounds)).objective == pytest.approx(
        narrow.objective, rel=2e-6
    )


def test_a_budget_as_a_state_equals_one_as_an_integral():
    as_integral = lockdown("I^2 + u^2/1000", constraints={"budget": "integral(u) <= 15"})
    as_state = changed(
        as_integral, states={"spent": 0}, dynamics={"spent": "u"}, constraints={"budget": "spent <= 15"}
    )
    assert tbopt.solve(as_state).objective == pytest.approx(tbopt.solve(as_integral).objective, rel=2e-6)


@pytest.mark.parametrize("cost", ["u^2", "u"])
def test_a_steep_cost_of_overflow_acts_as_a_cap(cost):
    capped = tbopt.solve(lockdown(cost, constraints={"beds": "I <= 0.05"}))
    overflowing = tbopt.solve(lockdown(f"{cost} + 3000*max(I - 0.05, 0)"))
    # At the moment of entry the cap's price is an impulse, which any finite cost undercuts by a little.
    assert capped.objective * (1 - 2e-3) < overflowing.objective <= capped.objective * (1 + 2e-6)


def test_a_norm_of_the_controls_takes_the_straight_way():
    # Moving costs 1 for each unit of distance, so the optimum stops 1/20 short of the point (3, 4).
    controls, dynamics = {"a": [0, 2], "b": [0, 2]}, {"x": "a", "y": "b"}
    solution = tbopt.solve(
        problem(5, {"x": 0, "y": 0}, controls, dynamics, "sqrt(a^2 + b^2)", "10*((x - 3)^2 + (y - 4)^2)")
    )
    assert solution.objective == pytest.approx(5 - 1 / 40, rel=1e-6)


def test_a_norm_is_not_mistaken_for_a_concave_cost():
    # Using one measure at a time, as a concave cost would, is 3% worse than using both together.
    solution = tbopt.solve(two_measures("I + 300*sqrt(v^2 + w^2)"))
    together = solution.at(30)
    assert together["v"].item() > 0.01 and together["w"].item() > 0.005


@pytest.mark.parametrize(
    ("cost", "beds", "hold"),
    [("u*(2 - u)", 70.65, {}), ("u*(2 - u)", 60, {"hold": 1}), ("sqrt(u + 0.01)", 40.2, {"hold": 1})],
)
def test_a_concave_cost_under_a_cap_is_paid_at_once(cost, beds, hold):
    def rates(t, x, u):
        return [-1.2 * x[0] * x[1] / 1000 - u * x[0], 1.2 * x[0] * x[1] / 1000 - 0.5 * x[1]]

    def campaign(effort):
        """Its level and its length. A hold fixes the second."""
        return (effort, 1) if hold else (0.9, effort)

    def peak(effort):
        level, length = campaign(effort)
        s, i = solve_ivp(rates, (0, length), [990, 10], args=(level,), rtol=1e-11, atol=1e-11).y[:, -1]
        # Once left alone, the epidemic peaks where S is at its threshold.
        threshold = 500 / 1.2
        return i + s - threshold * (1 + math.log(s / threshold))

    level, length = campaign(brentq(lambda effort: peak(effort) - beds, 0.1, 0.7))
    price = {"u*(2 - u)": lambda u: u * (2 - u), "sqrt(u + 0.01)": lambda u: math.sqrt(u + 0.01)}[cost]
    dynamics = {"S": "-1.2*S*I/1000 - u*S", "I": "1.2*S*I/1000 - 0.5*I"}
    controls = {"u": {"bounds": [0, 0.9], **hold}}
    capped = problem(20, {"S": 990, "I": 10}, controls, dynamics, cost, constraints={"beds": f"I <= {beds}"})
    expected = length * price(level) + (20 - length) * price(0)
    assert tbopt.solve(capped).objective == pytest.approx(expected, rel=2e-6)


def test_many_seasons():
    dynamics = {"S": "0.5*(1 - S) - contact*S*I", "I": "contact*S*I - (5 + 3*u)*I"}
    tables = {"definitions": {"contact": "12*(1 + 0.5*sin(2*pi*t))"}}
    seasons = problem(50, {"S": 0.5, "I": 0.01}, {"u": [0, 1]}, dynamics, "I + 0.02*u^2", **tables)
    assert tbopt.solve(seasons).objective == pytest.approx(
        tbopt.solve(seasons, method="sweep").objective, rel=2e-6
    )


@pytest.mark.parametrize(
    ("supply", "doses_given"),
    [
        ("max(t - 1.7, 0)", lambda t: max(t - 1.7, 0) ** 2 / 2),
        ("sin(t)^2", lambda t: t / 2 - math.sin(2 * t) / 4),
    ],
    ids=["arrives late", "touches zero"],
)
def test_a_supply_that_is_zero_at_times_is_used_up(supply, doses_given):
    scarce = problem(
        5, {"S": 100}, {"v": [0, 1]}, {"S": "-v*S"}, "S", constraints={"doses": f"v*S <= {supply}"}
    )
    expected = 500 - quad(doses_given, 0, 5, points=[1.7])[0]
    assert tbopt.solve(scarce).objective == pytest.approx(expected, rel=1e-6)


def test_without_an_objective_any_feasible_policy_is_optimal():
    goal = {"place": "final(x) == 1", "speed": "final(v) == 0"}
    solution = tbopt.solve(problem(2, {"x": 0, "v": 0}, {"u": [-2, 2]}, CART, "0", constraints=goal))
    assert solution.objective == 0 and solution.states["x"][-1] == pytest.approx(1, abs=1e-6)
