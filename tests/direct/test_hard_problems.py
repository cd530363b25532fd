"""Units, stiffness, forcing and corners; recoveries; and honest failure."""

import math

import numpy as np
import pytest
from control_problems import AT_REST, CART, FREE, lockdown, problem, unverified, vaccination
from scipy.integrate import solve_ivp

import tbopt

SEASONS = problem(
    10,
    {"S": 0.5, "I": 0.01},
    {"u": [0, 1]},
    {"S": "0.5*(1 - S) - contact*S*I", "I": "contact*S*I - (5 + 3*u)*I"},
    "I + 0.02*u^2",
    definitions={"contact": "12*(1 + 0.5*sin(2*pi*t))"},
)
PULSE = problem(100, {"x": 0}, {"u": [0, 5]}, {"x": "10*exp(-((t - 41)/0.3)^2) - (0.1 + u)*x"}, "x + u^2")


@pytest.mark.parametrize(
    "awkward",
    [
        vaccination("I + 1e-2*u^2"),
        vaccination("I + 1e9*u^2"),
        vaccination("I + 50*u^4"),
        vaccination("I - 50*log(1 - u)", u=(0, 0.999)),
        vaccination(u=(0, 1e6)),
        lockdown("I + 0.01*u^2", 1e-12, 150),
        SEASONS,
        PULSE,
    ],
    ids=["tiny weight", "huge weight", "quartic", "barrier", "wide bounds", "tiny seed", "seasons", "pulse"],
)
def test_the_sweep_agrees(awkward):
    swept = tbopt.solve(awkward, method="sweep")
    assert tbopt.solve(awkward).objective == pytest.approx(swept.objective, rel=1e-6)


@pytest.mark.parametrize("cost", ["1e6*u^2", "1e7*u"])
def test_a_very_stiff_model_approaches_its_limit(cost):
    infections = "2*(1 - u)*S*I/1e8"
    states, controls = {"S": 1e8, "I": 1e3}, {"u": [0, 1]}
    limit = problem(10, states, controls, {"S": f"-{infections}", "I": f"{infections} - I/2"}, f"I + {cost}")
    dynamics = {"S": f"-{infections}", "E": f"{infections} - 1e7*E", "I": "1e7*E - I/2"}
    stiff = problem(10, states | {"E": 0}, controls, dynamics, f"I + {cost}")
    assert tbopt.solve(stiff).objective == pytest.approx(tbopt.solve(limit).objective, rel=1e-5)


def test_a_model_that_blows_up_under_the_guess():
    solution = tbopt.solve(problem(8, {"x": 1}, {"u": FREE}, {"x": "x^2 + u"}, "x^2 + u^2"))
    # The value over an endless horizon, from the Hamilton-Jacobi equation.
    assert solution.objective == pytest.approx(2 / 3 * (1 + (2**1.5 - 1)), rel=1e-5)
    assert math.isnan(solution.baseline_objective) and "no run without control" in solution.warnings[0]


def test_least_fuel_has_a_corner_in_its_cost():
    solution = tbopt.solve(problem(3, {"x": 1, "v": 0}, {"u": [-1, 1]}, CART, "abs(u)", constraints=AT_REST))
    assert solution.objective == pytest.approx(3 - math.sqrt(5), rel=1e-6)
    assert list(solution.controls) == ["u"] and list(solution.constraints) == ["place", "speed"]


def test_a_capacity_written_with_min_equals_one_written_as_a_constraint():
    def clinic(treated, **tables):
        dynamics = {"S": "-2*S*I/1000", "I": f"2*S*I/1000 - 0.3*I - {treated}"}
        return problem(10, {"S": 990, "I": 10}, {"u": [0, 1]}, dynamics, "I + 20*u^2", **tables)

    constrained = tbopt.solve(clinic("u*I", constraints={"capacity": "u*I <= 50"}))
    assert tbopt.solve(clinic("min(u*I, 50)")).objective == pytest.approx(constrained.objective, rel=2e-6)


def test_smoothing_leaves_no_bias():
    # The penalty is steep enough for the target to be met exactly, so the optimum rests on the corner.
    solution = tbopt.solve(problem(1, {"x": 0}, {"u": [-3, 3]}, {"x": "u"}, "u^2", "5*abs(x - 1)"))
    assert solution.objective == pytest.approx(1, rel=1e-6)
    assert "rounding off" in solution.recoveries[-1]


@pytest.mark.parametrize(
    "pulse", ["max(0, 1 - abs(t - 1234)/3.5)/3.5", "exp(-((t - 2001)/0.1)^2)/(0.1*sqrt(pi))"]
)
@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_a_brief_pulse_in_a_long_run(pulse, method):
    dynamics, outputs = {"x": "arrivals - (0.1 + u)*x"}, {"arrived": "integral(arrivals)"}
    tables = {"definitions": {"arrivals": pulse}, "outputs": outputs}
    solution = tbopt.solve(
        problem(3650, {"x": 0}, {"u": [0, 1]}, dynamics, "x + 100*u^2", **tables), method=method
    )
    assert solution.outputs["arrived"] == pytest.approx(1, rel=1e-6)
    assert solution.baseline_objective == pytest.approx(10, rel=1e-6) and 8 < solution.objective < 10


def test_elimination_is_not_faked_by_a_coarse_mesh():
    def eliminating(state, start, rate, end):
        return problem(200, {state: start}, {"u": [0, 1]}, {state: rate}, "u^2", constraints={"gone": end})

    plain = eliminating("I", 0.1, "0.3*I*(1 - I) - (0.1 + u)*I", "final(I) <= 1e-6")
    by_hand = eliminating("y", "log(0.1)", "0.3*(1 - exp(y)) - 0.1 - u", "final(y) <= log(1e-6)")
    found, expected = tbopt.sensitivity(plain, wrt="I"), tbopt.sensitivity(by_hand, wrt="y")
    assert found.solution.objective == pytest.approx(expected.solution.objective, rel=2e-6)
    assert 0.1 * found.derivatives["I"]["objective"] == pytest.approx(
        expected.derivatives["y"]["objective"], rel=1e-3
    )


def test_heavy_discounting_makes_the_far_future_harmless():
    def discounted(horizon):
        dynamics = {"S": "0.02 - 0.02*S - S*I", "I": "S*I - (0.3 + u)*I"}
        return problem(horizon, {"S": 0.6, "I": 0.05}, {"u": [0, 2]}, dynamics, "exp(-0.1*t)*(I + 0.1*u^2)")

    assert tbopt.solve(discounted(200)).objective == pytest.approx(
        tbopt.solve(discounted(150)).objective, rel=2e-6
    )


def test_a_disease_that_is_absent_needs_no_control():
    solution = tbopt.solve(lockdown("I + u^2", 0, 400))
    assert solution.objective == 0 and not solution.controls["u"].any() and not solution.states["I"].any()


@pytest.mark.slow
def test_states_at_rest_lead_to_the_optimum_where_every_start_blows_up():
    # The value function has the slope 2 (x^3 + sqrt(x^6 + x^2)), by the Hamilton-Jacobi-Bellman equation.
    solution = tbopt.solve(problem(8, {"x": 1}, {"u": [-20, 20]}, {"x": "x^3 + u"}, "x^2 + u^2"))
    assert solution.objective == pytest.approx((1 + 2**0.5 + np.arcsinh(1)) / 2, rel=2e-6)
    assert "states at rest" in solution.recoveries[0]


@pytest.mark.slow
def test_a_compartment_that_starts_empty_is_followed_through_a_trough():
    dynamics = {"S": "(100*(1 - p) - S)/5000 - S*I/50", "E": "S*I/50 - E/2", "I": "E/2 - I/4"}
    solution = tbopt.solve(
        problem(1500, {"S": 99, "E": 0, "I": 1}, {"p": [0, 0.9]}, dynamics, "S*I/50 + p^2/100")
    )
    assert "logarithms" in solution.recoveries[-1] and solution.states["E"][0] == pytest.approx(0, abs=1e-12)

    def rates(time, values):
        susceptible, exposed, infectious, _ = values
        p, new = np.interp(time, solution.time, solution.controls["p"]), susceptible * infectious / 50
        births = (100 * (1 - p) - susceptible) / 5000
        return births - new, new - exposed / 2, exposed / 2 - infectious / 4, new + p**2 / 100

    run = solve_ivp(rates, (0, 1500), [99, 0, 1, 0], "DOP853", rtol=1e-9, atol=1e-60, first_step=1e-3)
    assert solution.objective == pytest.approx(run.y[3, -1], rel=1e-5)
    assert solution.objective < 0.995 * solution.baseline_objective


def test_starts_list_the_distinct_optima():
    two_targets = problem(1, {"x": 0}, {"u": [-3, 3]}, {"x": "u"}, "u^2", "10*(x^2 - 1)^2 + x/2")
    ends = np.sort(np.roots([40, 0, -38, 0.5]).real)[[0, 2]]
    solution = tbopt.solve(two_targets, starts=8, seed=1)
    expected = ends**2 + 10 * (ends**2 - 1) ** 2 + ends / 2
    assert [optimum.objective for optimum in solution.local_optima] == pytest.approx(expected, rel=1e-6)
    assert sum(optimum.starts for optimum in solution.local_optima) == 8
    assert solution.objective == solution.local_optima[0].objective
    assert tbopt.solve(two_targets, starts=8, seed=1).local_optima == solution.local_optima


def test_an_objective_without_a_floor_fails():
    solution = unverified(problem(1, {"x": -1}, {"u": FREE}, {"x": "u"}, "x"))
    assert solution.status == "failed" and "without limit" in solution.message
    assert solution.to_dict()["objective"] is None


def test_an_equation_that_gives_nan_is_named_with_the_time_and_the_state():
    drained = problem(
        5,
        {"x": 1, "y": 0},
        {"u": [0, 1]},
        {"x": "-1", "y": "root - u"},
        "y + u^2",
        definitions={"root": "sqrt(x)"},
    )
    message = unverified(drained).message
    assert "definitions.root" in message and "NaN at t = 1" in message and "x = -" in message


def test_an_infinite_derivative_is_named():
    rooted = problem(5, {"x": 1, "y": 1}, {"u": [0, 1]}, {"x": "0", "y": "sqrt(x - 1) - u*y"}, "y + u^2")
    assert "derivative of dynamics.y by x" in unverified(rooted).message


def test_the_time_limit_ends_a_solve():
    solution = unverified(tbopt.load("two-strain"), time_limit=1e-6)
    assert solution.status == "failed" and "time limit" in solution.message and solution.iterations == 0


def test_warnings_about_the_model():
    dynamics = {"x": "-2 - u + rate*idle"}
    leaky = problem(
        1, {"x": 1}, {"u": [0, 1], "idle": [0, 1]}, dynamics, "x + u^2 + idle^2", parameters={"rate": 0}
    )
    negative, idle = tbopt.solve(leaky).warnings
    assert negative.startswith("x goes negative near t = 0.4") and "control idle affects no state" in idle
