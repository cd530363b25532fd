"""Constraints: kept between the nodes, priced, and named when they cannot be met."""

import numpy as np
import pytest
from control_problems import FREE, case, changed, lockdown, problem, rerun_exported, unverified, vaccination

import tbopt

SUPPLY = {"supply": "u*S <= 700", "stock": "integral(u*S) <= 800", "target": "final(I) <= 5"}


@pytest.mark.parametrize("hold", [{}, {"hold": 4}])
def test_a_mixed_constraint_holds_at_all_times(hold):
    solution = tbopt.solve(vaccination(u={"bounds": [0, 0.9], **hold}, constraints=SUPPLY))
    dense = solution.at(np.append(np.linspace(0, 1, 20_001), np.linspace(1, 20, 2_001)))
    assert (dense["u"] * dense["S"]).max() == pytest.approx(700, rel=1e-6)
    assert {name: c.binds for name, c in solution.constraints.items()} == {
        "supply": True,
        "stock": False,
        "target": False,
    }
    assert solution.constraints["stock"].shadow_price == 0
    assert solution.constraints["supply"].during[0][0] == 0


@pytest.mark.parametrize("infected", [1e-2, 1e-8])
def test_a_state_constraint_holds_under_another_integrator(infected):
    solution = tbopt.solve(lockdown("u^2", infected, 300, constraints={"beds": "I <= 0.05"}))

    def rates(_, logs, u):
        return [-0.4 * (1 - u[0]) * np.exp(logs[1]), 0.4 * (1 - u[0]) * np.exp(logs[0]) - 0.15]

    states = np.exp(rerun_exported(solution, rates, np.log([1 - infected, infected])))
    # The straight lines of the export account for the margin.
    assert states[:, 1].max() == pytest.approx(0.05, rel=3e-4)
    assert solution.at(np.linspace(0, 300, 30_001))["I"].max() == pytest.approx(0.05, rel=1e-6)


@pytest.mark.parametrize("relation", ["<=", "=="])
def test_controls_that_share_a_limit(relation):
    solution = tbopt.solve(
        changed(tbopt.load("indonesia"), constraints={"staff": f"u1 + u2 + u3 {relation} 1.5"})
    )
    total = solution.at(np.linspace(0, 10, 50_001))[["u1", "u2", "u3"]].sum(axis=1)
    assert total.max() == pytest.approx(1.5, rel=1e-6)
    assert (total.min() == pytest.approx(1.5, rel=1e-6)) == (relation == "==")


@pytest.mark.parametrize(
    ("rule", "sense", "price"),
    [
        ("final(x) == 3", "minimize", 3),
        ("final(x) >= 3", "minimize", 3),
        ("-integral(u) <= -3", "minimize", -3),
        ("integral(u) >= 3", "maximize", -3),
    ],
)
def test_shadow_prices_in_closed_form(rule, sense, price):
    # Moving a distance d in the time 2 costs d^2/2.
    running = "u^2" if sense == "minimize" else "-u^2"
    solution = tbopt.solve(
        problem(2, {"x": 0}, {"u": FREE}, {"x": "u"}, running, sense=sense, constraints={"go": rule})
    )
    assert abs(solution.objective) == pytest.approx(4.5, rel=1e-6)
    assert solution.constraints["go"].shadow_price == pytest.approx(price, rel=1e-6)


def test_the_price_of_a_wall_and_when_it_binds():
    wall = tbopt.solve(case("bryson-denham")).constraints["wall"]
    assert wall.shadow_price == pytest.approx(-36, rel=1e-4)
    assert (wall.during[0][0], wall.during[-1][1]) == pytest.approx((1 / 3, 2 / 3), abs=0.01)


def test_a_budgets_price_against_finite_differences():
    budgeted = vaccination(parameters={"doses": 300}, constraints={"stock": "integral(u*S) <= doses"})
    more, less = (tbopt.solve(budgeted.with_values(doses=doses), tolerance=1e-9) for doses in (301, 299))
    price = tbopt.solve(budgeted).constraints["stock"].shadow_price
    assert price == pytest.approx((more.objective - less.objective) / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("constraints", "named"),
    [
        ({"easy": "final(I) <= 900", "easy_too": "u <= 0.9", "beds": "I <= 20"}, ["beds"]),
        ({"beds": "I <= 5"}, ["beds", "t = 0"]),
        ({"money": "integral(u) <= 0.1", "spare": "final(I) <= 0.01"}, ["money", "spare"]),
    ],
)
def test_infeasible_problems_name_their_constraint(constraints, named):
    solution = unverified(vaccination(constraints=constraints))
    assert solution.status == "infeasible"
    assert all(word in solution.message for word in named) and "easy" not in solution.message


def test_a_barely_feasible_problem_is_solved():
    # Vaccinating flat out gives a peak of 99.42.
    solution = tbopt.solve(vaccination("I + 5000*u^2", constraints={"beds": "I <= 99.6"}))
    assert solution.constraints["beds"].binds
