"""Held and sampled controls."""

import numpy as np
import pytest
from control_problems import FREE, problem, vaccination

import tbopt

COSTLY = tbopt.load("vaccination", "adults").with_values(phi=3000)
SUPPLY = {"doses": "u*S <= 300"}


@pytest.mark.parametrize(
    ("paper", "optima"),
    [
        (tbopt.load("vaccination", "newborns"), [519730875.6, 519732905.5, 519732905.5, 519742674]),
        (tbopt.load("vaccination", "adults"), [355104358.7, 355106174, 355106174, 355115733]),
        (COSTLY, [395268294, 395919807, 399735329, 405712997]),
    ],
)
def test_held_optima_and_their_cost(paper, optima):
    continuous, *held = optima
    for hold, optimum in zip((2, 3, 4), held, strict=True):
        solution = tbopt.solve(paper.with_controls(hold=hold))
        assert solution.objective == pytest.approx(optimum, rel=1e-6)
        assert solution.holding.cost == pytest.approx(optimum - continuous, abs=1e-6 * optimum)


@pytest.mark.parametrize(("hold", "objective"), [(2, 3.97336e8), (3, 4.00529e8), (4, 4.06366e8)])
def test_sampled_policies(hold, objective):
    solution = tbopt.solve(COSTLY.with_controls(hold=hold), sampled=True)
    assert solution.status == "sampled" and "sampled policy" in solution.summary()
    assert solution.objective == pytest.approx(objective, rel=1e-4)
    assert solution.holding.relative_cost == pytest.approx(objective / 395268294 - 1, abs=1e-4)
    starts = np.arange(0, 20, hold)
    np.testing.assert_allclose(
        solution.at(starts + 1)["u2"], tbopt.solve(COSTLY).at(starts)["u2"], atol=1e-12
    )


def test_a_short_last_period_in_closed_form():
    # The costate is 1 - t, and each held value is minus its mean over the period.
    solution = tbopt.solve(
        problem(1, {"x": 0}, {"u": {"bounds": FREE, "hold": 0.4}}, {"x": "u"}, "x + u^2/2")
    )
    np.testing.assert_allclose(
        solution.at([0, 0.39, 0.4, 0.8, 1])["u"], [-0.8, -0.8, -0.4, -0.1, -0.1], atol=1e-7
    )
    np.testing.assert_allclose(solution.time[1:][np.diff(solution.time) == 0], [0.4, 0.8])


def test_rounding_adds_no_period():
    solution = tbopt.solve(
        problem(2.1, {"x": 0}, {"u": {"bounds": FREE, "hold": 0.3}}, {"x": "u"}, "x + u^2")
    )
    assert len(np.unique(solution.controls["u"])) == 7


def test_held_and_continuous_controls_together():
    mixed = tbopt.load("two-strain").with_controls(hold={"u2": 2, "u3": 0.75})
    solution = tbopt.solve(mixed)
    assert solution.objective == pytest.approx(tbopt.solve(mixed, method="sweep").objective, rel=1e-6)
    distinct = {name: len(np.unique(values)) for name, values in solution.controls.items()}
    assert distinct["u1"] > 10 and (distinct["u2"], distinct["u3"]) == (3, 7)


def test_sampling_that_breaks_a_budget_says_so():
    budgeted = vaccination(u={"bounds": [0, 0.9], "hold": 2}, constraints={"money": "integral(u) <= 0.5"})
    solution = tbopt.solve(budgeted, sampled=True)
    assert solution.constraints["money"].violation > 0.1
    assert any("breaks the constraint money" in warning for warning in solution.warnings)


@pytest.mark.parametrize(
    ("limits", "asked", "priced"),
    [({}, None, True), ({}, False, False), (SUPPLY, None, False), (SUPPLY, True, True)],
)
def test_a_hold_is_priced_where_that_is_cheap_or_asked_for(limits, asked, priced):
    continuous = vaccination(constraints=limits)
    solution = tbopt.solve(continuous.with_controls(hold=4), price_hold=asked)
    assert not solution.warnings and (solution.holding is not None) == priced
    if priced:
        assert solution.objective - solution.holding.cost == pytest.approx(tbopt.solve(continuous).objective)


def test_capped_coverage_is_bought_up_to_its_cap_and_no_further():
    """Each unit up to the cap at u = 1 saves 3.5, 2.5, 1.5 and 0.5 in turn, and the budget buys 2.5 units."""
    control, limit = {"u": {"bounds": [0, 3], "hold": 1}}, {"budget": "integral(u) <= 2.5"}
    solution = tbopt.solve(problem(4, {"x": 5}, control, {"x": "-min(u, 1)"}, "x", constraints=limit))
    assert solution.objective == pytest.approx(20 - 3.5 - 2.5 - 1.5 / 2, rel=1e-6)
    np.testing.assert_allclose(solution.at([0.5, 1.5, 2.5, 3.5])["u"], [1, 1, 0.5, 0], atol=1e-5)
    assert solution.constraints["budget"].shadow_price == pytest.approx(-1.5, rel=1e-4)
