"""A problem without an optimum is never `optimal`, and no advice leads there."""

import math

import pytest
from control_problems import problem, unverified, vaccination

import tbopt

UPWARDS = [0, math.inf]
SPENDING = {"K": "0.5*K - c"}
GROWTH = {"I": "0.2*I - u*I"}
UTILITY = "-exp(-0.33*t)*log(c)"


def spending(running, c=UPWARDS, **tables):
    return problem(10, {"K": 10}, {"c": c}, SPENDING, running, **tables)


def decay(rate, running):
    return problem(1, {"K": 10}, {}, {"K": f"-{rate}*K"}, running, decisions={"a": {"bounds": UPWARDS}})


NO_OPTIMUM = {
    "logarithm": (spending(UTILITY), "without limit as c grows"),
    "held": (spending(UTILITY, {"bounds": UPWARDS, "hold": 2}), "without limit as c grows"),
    "late": (spending("100 - log(1 + c) + c*step(9 - t)"), "without limit as c grows"),
    "downwards": (spending("1 + 1/(1 - c)", [-math.inf, 0]), "however far c falls"),
    "asymptote": (spending("1 + exp(-c)"), "however far c grows"),
    "decision": (
        problem(1, {"x": 1}, {}, {"x": "0"}, "x + 1/(1 + a)", decisions={"a": {"bounds": UPWARDS}}),
        "a grows",
    ),
    "saturating": (
        problem(10, {"I": 100}, {"u": UPWARDS}, {"I": "(0.2 - 0.3*tanh(u))*I"}, "I"),
        "however far u",
    ),
    "impulse": (
        problem(1, {"x": 1}, {"u": [-math.inf, math.inf]}, {"x": "u"}, "1 + x^2"),
        "an impulse near t = 0",
    ),
}


@pytest.mark.parametrize("tolerance", [1e-6, 0.1])
@pytest.mark.parametrize("name", NO_OPTIMUM)
def test_no_tolerance_makes_an_optimum(name, tolerance):
    hopeless, cause = NO_OPTIMUM[name]
    solution = unverified(hopeless, tolerance=tolerance)
    assert solution.status == "failed" and solution.accuracy is None
    assert cause in solution.message and "--tolerance" not in solution.message


def test_a_control_with_neither_a_cost_nor_a_bound():
    assert "however far u grows" in unverified(vaccination("I", UPWARDS)).message


def test_a_level_that_a_concave_cost_would_keep_by_flickering():
    """With u = 1/2 on average, the cost tends to 105 and never reaches it. The constant costs 105.025."""
    level = problem(10, {"x": 0}, {"u": [0, 1]}, {"x": "u - 0.5"}, "10 + 100*x^2 + 1.01*u - 0.01*u^2")
    solution = unverified(level, tolerance=0.01)
    assert solution.status == "failed" and "flicker" in solution.message


@pytest.mark.parametrize(
    ("bounded", "optimum"),
    [
        # The costate falls as exp(-t/2), so c = exp(0.17 t) / price, and the capital pays for all of it.
        (spending(UTILITY, constraints={"debt": "final(K) >= 0"}), -4.90767),
        # Only the total effort counts, so an impulse merely ties with a constant.
        (problem(10, {"I": 100}, {"u": UPWARDS}, GROWTH, "10*u", "I"), 30 + 10 * math.log(10)),
        (problem(10, {"I": 100}, {"u": UPWARDS}, GROWTH, "1 + max(I - 200, 0)"), 10),
        (problem(10, {"I": 100}, {"u": UPWARDS}, GROWTH, objective={"total": "peak(I)"}), 100),
        (decay("min(a, 2)", "K"), 5 * (1 - math.exp(-2))),
        (
            problem(
                1, {"x": 0}, {"u": [-math.inf, math.inf]}, {"x": "u"}, "1 + (x - tanh(60*(t - 0.5)) - 1)^2"
            ),
            1,
        ),
    ],
)
@pytest.mark.slow
def test_an_optimum_needs_no_bounds(bounded, optimum):
    assert tbopt.solve(bounded).objective == pytest.approx(optimum, rel=2e-6)
