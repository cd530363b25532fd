"""A solve that is not verified still returns a feasible policy, and says truly what would help."""

import re

import numpy as np
import pytest
from control_problems import FREE, lockdown, problem, rerun_exported, unverified

import tbopt

CAPPED = lockdown("u^2", constraints={"beds": "I <= 0.05"})


def peak_by_scipy(solution):
    def rates(_, x, u):
        infections = 0.4 * (1 - u[0]) * x[0] * x[1]
        return [-infections, infections - 0.15 * x[1]]

    return rerun_exported(solution, rates, [0.99, 0.01])[:, 1].max()


@pytest.mark.parametrize("options", [{"mesh": 5}, {"mesh": 12, "degree": 2}, {"max_iterations": 2}], ids=str)
def test_an_unverified_policy_keeps_the_cap(options):
    solution = unverified(CAPPED, **options)
    assert solution.feasible and peak_by_scipy(solution) <= 0.05 * (1 + 1e-4)
    assert solution.objective > tbopt.solve(CAPPED).objective and "feasible" in solution.summary()


def test_a_supply_is_kept_even_if_the_optimiser_does_nothing():
    rates = {"S": "-0.3*S*I - u*S", "I": "0.3*S*I - 0.1*I"}
    scarce = problem(
        100, {"S": 0.99, "I": 0.01}, {"u": [0, 0.1]}, rates, "I", constraints={"doses": "u*S <= 0.005"}
    )
    solution = unverified(scarce, max_iterations=1)
    assert solution.feasible and (solution.controls["u"] * solution.states["S"]).max() <= 0.005 * (1 + 1e-6)
    assert solution.objective < 0.9 * solution.baseline_objective


@pytest.mark.parametrize(
    ("stalling", "options"),
    [(CAPPED, {"mesh": 20}), (lockdown("u", constraints={"beds": "I <= 0.05"}), {"tolerance": 1e-12})],
    ids=["coarse mesh", "tight tolerance"],
)
@pytest.mark.slow
def test_the_tolerance_that_is_named_ends_optimal(stalling, options):
    solution = unverified(stalling, **options)
    named = float(re.search(r"--tolerance ([\d.e-]+\d)", solution.message)[1])
    assert solution.feasible and solution.accuracy <= named
    assert tbopt.solve(stalling, **(options | {"tolerance": named})).status == "optimal"


def test_accuracy_is_the_tightest_tolerance_that_all_checks_pass():
    solution = unverified(tbopt.load("two-strain"), mesh=4)
    errors = {name: check.value for name, check in solution.checks.items()}
    assert solution.accuracy == max(errors["resimulation"], errors["states"] ** 2, errors["pontryagin"])


def test_without_a_feasible_policy_there_is_no_accuracy():
    document = unverified(lockdown("u^2", constraints={"beds": "I <= 0.005"})).to_dict()
    assert (document["status"], document["feasible"], document["accuracy"]) == ("infeasible", False, None)


@pytest.mark.slow
def test_a_sum_of_squares_is_not_said_to_fall_without_limit():
    squares = problem(8, {"x": 1}, {"u": FREE}, {"x": "x^2 + u"}, "x^2 + u^2")
    assert "without limit" not in unverified(squares, ipopt={"diverging_iterates_tol": 1e-3}).message


def test_a_sampled_policy_that_breaks_a_cap_is_not_feasible():
    solution = tbopt.solve(CAPPED.with_controls(hold=20), sampled=True)
    assert not solution.feasible and solution.accuracy is None and np.max(solution.states["I"]) > 0.0505
