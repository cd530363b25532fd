"""Held controls with economies of scale, against patterns of periods that are run without tbopt."""

import itertools
import json

import numpy as np
import pytest
from control_problems import problem
from scipy.optimize import brentq

import tbopt
from tbopt.method import Settings
from tbopt.solving import Solver


def solved(given):
    solution = Solver(given, Settings()).solve(given, extras=False)
    assert solution.status == "optimal", solution.message
    return solution


def held(top, period):
    return {"u": {"bounds": [0, top], "hold": period}}


def ends_of(rates, start, patterns, period, steps=20):
    """(states, patterns) after the last period."""
    x, h = np.outer(start, np.ones(len(patterns))), period / steps
    for u in np.repeat(np.transpose(patterns), steps, axis=0):
        k1 = rates(x, u)
        k2 = rates(x + h / 2 * k1, u)
        k3 = rates(x + h / 2 * k2, u)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + h * k3, u))
    return x


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.slow
def test_a_concave_cost_in_the_objective(stiff):
    def rates(x, u):
        return np.array([1.5 * (1 - u) * x[0] * (1 - x[0]) - 0.7 * x[0], 4 * x[0] ** 2 + 0.5 * u])

    periods = 6 if stiff else 10
    best = ends_of(rates, [0.1, 0], list(itertools.product([0, 1], repeat=periods)), 1)[1].min()
    states, dynamics = {"I": 0.1}, {"I": "1.5*(1 - u)*I*(1 - I) - 0.7*I"}
    if stiff:
        states, dynamics = states | {"seen": 0.1}, dynamics | {"seen": "1e5*(I - seen)"}
    given = problem(periods, states, held(1, 1), dynamics, "4*I^2 + 0.5*u*(2 - u)")
    assert solved(given).objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "cost", "budget"),
    [("u/(0.1 + u)", lambda u: u / (0.1 + u), 6), ("sqrt(u)", np.sqrt, 3)],
    ids=["levelling off", "root"],
)
def test_a_concave_cost_under_a_budget(formula, cost, budget):
    """Some periods are fully on, and one takes what is left."""

    def rates(x, u):
        infections = (1 - u) * 1.2 * x[0] * x[1] / 1000
        return np.array([-infections, infections - 0.5 * x[1], x[1] ** 2])

    full, left = divmod(budget / 3, cost(0.6))
    levels = [0.6] * int(full) + [brentq(lambda u: cost(u) - left, 0, 0.6)]
    places = np.array(list(itertools.permutations(range(10), len(levels))))
    patterns = np.zeros((len(places), 10))
    np.put_along_axis(patterns, places, levels, axis=1)
    best = ends_of(rates, [990, 10, 0], patterns, 3, steps=40)[2].min()

    dynamics = {"S": "-(1 - u)*1.2*S*I/1000", "I": "(1 - u)*1.2*S*I/1000 - 0.5*I"}
    limit = {"budget": f"integral({formula}) <= {budget}"}
    given = problem(30, {"S": 990, "I": 10}, held(0.6, 3), dynamics, "I^2", constraints=limit)
    assert solved(given).objective == pytest.approx(best, rel=1e-5)


def test_a_concave_cost_under_a_cap():
    """Three pulses, each just strong enough, do better than any steady effort."""
    pulses = np.zeros(12)
    pulses[[0, 4, 8]] = 0.8339, 0.9689, 1

    def rates(x, u):
        return x * (0.5 - u - x)

    assert max(ends_of(rates, [0.3], [pulses[:k]], 1).item() for k in range(1, 13)) <= 0.35
    dynamics, cap = {"I": "I*(0.5 - u - I)"}, {"cap": "I <= 0.35"}
    given = problem(12, {"I": 0.3}, held(1, 1), dynamics, "sqrt(u + 0.01)", constraints=cap)
    assert solved(given).objective <= np.sqrt(pulses + 0.01).sum()


def test_a_cost_with_two_wells_between_the_bounds():
    def rates(x, u):
        return np.array([u, np.ones(len(u)), (x[0] - 0.3 * x[1]) ** 2])

    at_the_wells = ends_of(rates, [0, 0, 0], list(itertools.product([-1, 1], repeat=12)), 0.5, steps=1)[2]
    controls = {"u": {"bounds": [-1.5, 1.5], "hold": 0.5}}
    given = problem(6, {"x": 0}, controls, {"x": "u"}, "(u^2 - 1)^2 + (x - 0.3*t)^2")
    assert solved(given).objective <= at_the_wells.min()


@pytest.mark.parametrize(("cost", "many"), [("sqrt(u)", True), ("u^2", False)])
def test_the_result_says_whether_it_is_the_best_of_many_optima(tmp_path, cost, many):
    solution = solved(problem(4, {"x": 1}, held(1, 1), {"x": "-u*x"}, f"x + {cost}"))
    (saved := tmp_path / "solution.json").write_text(json.dumps(solution.to_dict()))
    for result in (solution, tbopt.read(saved, problem=solution.problem)):
        assert (result.patterns > 1) == ("best of many local optima" in result.summary()) == many
