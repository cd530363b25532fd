"""Derivatives with strata, decisions, breaks, varying bounds and peaks, against differences of solves."""

import math

import numpy as np
import pytest
from control_problems import problem
from scipy.optimize import brentq

import tbopt

BOUNDED = {
    "start_time": 2020,
    "horizon": 2024,
    "strata": {"age": ["young", "old"]},
    "parameters": {"rate[age]": [0.2, 0.5], "grant": 0.4, "ends": 2021.5, "arrives": 2022.7},
    "series": {"funds": {"times": [2020, 2023], "values": [1, 0.5]}},
    "states": {"x[age]": 1},
    "controls": {"v[age]": {"bounds": [0, "0.3 + grant*funds*step(ends - t)"]}},
    "dynamics": {"x[age]": "(rate[age] - v[age])*x[age] + step(t - arrives)"},
    "objective": {"running": "sum(x[a] + 2*v[a]^2 for a in age)"},
    "outputs": {"effort": "integral(v[old]*funds)"},
}
DECIDED = {
    "start_time": 10,
    "horizon": 70,
    "parameters": {"length": 15, "beta": 0.5, "price": 0.5},
    "decisions": {"start": {"bounds": [10, 50]}, "cover": {"bounds": [0, 0.5]}},
    "states": {"S": "0.99*(1 - cover)", "I": 0.01},
    "definitions": {"infections": "beta*(1 - 0.5*(step(t - start) - step(t - start - length)))*S*I"},
    "dynamics": {"S": "-infections", "I": "infections - 0.2*I"},
    "objective": {"running": "infections", "terminal": "10*price*cover^2"},
    "outputs": {"left": "final(S)"},
}
PEAKED = {
    "horizon": 3,
    "parameters": {"weight": 2, "push": 1},
    "states": {"x": 0},
    "controls": {"u": {"bounds": [0, 5]}},
    "dynamics": {"x": "push*(2 - t) - u"},
    "objective": {"total": "weight*peak(x) + integral(u^2)"},
}


def against_differences(problem, wrt=None):
    found = tbopt.sensitivity(problem, wrt=wrt, search="off")
    for name, value in found.values.items():
        up, down = (
            tbopt.solve(problem.with_values({name: value + step}), tolerance=1e-8, search="off")
            for step in (5e-3, -5e-3)
        )
        own = found.derivatives[name]
        assert own["objective"] == pytest.approx((up.objective - down.objective) / 1e-2, rel=1e-3), name
        for kind in ("outputs", "decisions"):
            for key, slope in own.get(kind, {}).items():
                change = getattr(up, kind)[key] - getattr(down, kind)[key]
                assert slope == pytest.approx(change / 1e-2, rel=1e-2, abs=1e-4), (name, key)
        for control, slopes in found.control_derivatives[name].items():
            times = found.solution.time
            changes = (up.at(times)[control] - down.at(times)[control]).to_numpy() / 1e-2
            assert np.quantile(np.abs(slopes - changes), 0.85) < 5e-3, (name, control)
    return found


def test_entries_moving_steps_and_varying_bounds():
    found = against_differences(tbopt.Problem.from_dict(BOUNDED), ["rate[old]", "grant", "ends", "arrives"])
    assert found.warnings == ()
    assert found.control_derivatives["grant"]["v[old]"][0] == pytest.approx(1, rel=1e-5)


def test_the_derivatives_of_decisions():
    found = against_differences(tbopt.Problem.from_dict(DECIDED))
    assert found.weights == ("price",)
    assert found.to_frame().loc["beta", "derivative(start)"] < 0


def test_a_decision_that_is_set_and_one_that_is_not():
    problem = tbopt.Problem.from_dict(DECIDED)
    against_differences(problem.with_values(start=18), "start")
    with pytest.raises(tbopt.ProblemError, match="--set start=VALUE"):
        tbopt.sensitivity(problem, wrt="start")


def test_a_bare_name_means_each_entry():
    found = tbopt.sensitivity(tbopt.Problem.from_dict(BOUNDED), wrt=["rate", "x[ old ]"], search="off")
    assert list(found.values) == ["rate[young]", "rate[old]", "x[old]"]


def test_the_weight_of_a_peak():
    problem = tbopt.Problem.from_dict(PEAKED)
    found = tbopt.sensitivity(problem)
    # u is weight/2 until x reaches its peak of (2 - weight/2)^2/2, which is the derivative.
    assert found.derivatives["weight"]["objective"] == pytest.approx(0.5, rel=1e-3)
    assert found.weights == ("weight",)
    idle = tbopt.sensitivity(problem.with_values(weight=0))
    assert np.isnan(idle.derivatives["weight"]["objective"])
    assert "weight of 0" in idle.warnings[-1]


def test_a_concave_cost_whose_exponent_is_a_parameter():
    # The control is 1 until s, where 3 exp(-s) (2 - s) = B, and 0 after. The optimum's slope by B is s.
    given = problem(2, {"x": 1}, {"u": [0, 1]}, {"x": "-u*x"}, "3*x + B*u^q", parameters={"B": 1, "q": 0.5})
    result = tbopt.sensitivity(given, wrt="B")
    switch = brentq(lambda s: 3 * math.exp(-s) * (2 - s) - 1, 0, 2)
    assert result.derivatives["B"]["objective"] == pytest.approx(switch, rel=1e-4) and not result.warnings
