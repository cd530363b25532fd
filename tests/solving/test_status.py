"""The rule that gives a solve its status, and the warning about a control without effect."""

from types import SimpleNamespace

import pytest
from control_problems import problem

import tbopt
from tbopt.checks import Check, Verdict
from tbopt.common.deadline import Deadline
from tbopt.method import Outcome
from tbopt.search.choice import superseded, unfinished
from tbopt.solving.status import status_of, why_not_optimal


def outcome(error=0.0, objective=1.0, **fields):
    checks = {"pontryagin": Check(error, 1e-6), "bounds": Check(0.0, 0.0)}
    return Outcome(verdict=Verdict(checks, SimpleNamespace(objective=objective), scale=1.0), **fields)


@pytest.mark.parametrize(
    ("given", "status"),
    [
        (outcome(converged=True), "optimal"),
        (outcome(1e-3, converged=True), "inaccurate"),
        (outcome(1e-3, converged=True, infeasible=True), "infeasible"),
        (outcome(), "failed"),
        (Outcome(converged=True), "failed"),
    ],
)
def test_optimal_takes_convergence_and_every_check(given, status):
    assert status_of(given) == status


def test_the_failed_check_is_named():
    assert "another policy may be better by 0.001" in why_not_optimal(outcome(1e-3, converged=True))
    assert why_not_optimal(outcome(converged=True)) == ""


@pytest.mark.parametrize("error", [0.0, 1e-3])
def test_an_outcome_that_is_superseded_or_unfinished_is_never_optimal(error):
    assert status_of(superseded(outcome(converged=True), outcome(error, objective=0.5))) != "optimal"
    assert status_of(unfinished(outcome(error, converged=True), Deadline(1))) != "optimal"


def test_an_idle_control_is_named_even_if_its_name_is_a_word_of_another_warning():
    parameters = {"rate": 0, "spare": 1}
    idle = problem(1, {"x": 1}, {"a": [0, 1]}, {"x": "rate*a"}, "x + a^2", parameters=parameters)
    unused, warning = tbopt.solve(idle).warnings
    assert " a " in unused and "control a affects no state" in warning


@pytest.mark.parametrize(
    ("effect", "bounds", "idle"),
    [
        ("min(0.9, u)", [0, 1e4], False),
        ("min(0.9, u)", [1, 3], False),
        ("max(0, u - 2.9)", [0, 3], False),
        ("(1 - exp(-u))", [0, 1e7], False),
        ("min(0.9, c*u)", [0, 3], True),
        ("min(0.9, u)*max(0, t - 10)", [0, 3], True),
    ],
)
def test_a_control_that_saturates_is_not_idle(effect, bounds, idle):
    held = {"bounds": bounds, "hold": 5}
    capped = problem(5, {"I": 1}, {"u": held}, {"I": f"-{effect}*I - c"}, "I + 0.1*u", parameters={"c": 0})
    warnings = tbopt.solve(capped).warnings
    assert ["affects no state" in warning for warning in warnings] == [True] * idle
