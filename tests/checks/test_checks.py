"""The checks can fail: each kind of wrong answer is caught by the check that is there for it."""

from dataclasses import replace

import numpy as np
import pytest
from control_problems import FREE, problem, unverified, vaccination

import tbopt
from tbopt.checks import Candidate, costates, verify
from tbopt.checks.pontryagin import residuals
from tbopt.method import Settings
from tbopt.model import model_of
from tbopt.simulation.ode import integrate
from tbopt.solving import Solver
from tbopt.trajectory import Piecewise, Policy


def solved(problem):
    solver = Solver(problem, Settings())
    solver.solve(problem)
    return solver.model, solver.found.best.candidate


def failures(model, candidate):
    return {name for name, check in verify(model, candidate, 1e-6).checks.items() if not check.passed}


def scaled(curve, factor):
    return replace(curve, coefficients=curve.coefficients * factor)


def honestly_run(model, candidate, policy):
    """The candidate under another policy, with the states and the objective that this really gives."""
    run = integrate(model, policy)
    return replace(candidate, policy=policy, states=run.states, objective=run.objective)


@pytest.fixture(scope="module")
def optimum():
    return solved(tbopt.load("two-strain"))


def test_the_optimum_passes(optimum):
    assert failures(*optimum) == set()


def test_a_tampered_control(optimum):
    model, candidate = optimum
    policy = replace(candidate.policy, curve=scaled(candidate.policy.curve, [0.99, 1, 1]))
    assert "resimulation" in failures(model, replace(candidate, policy=policy))


def test_a_worse_control_whose_own_figures_are_true(optimum):
    model, candidate = optimum
    policy = replace(candidate.policy, curve=scaled(candidate.policy.curve, [1, 1.03, 1]))
    worse = honestly_run(model, candidate, policy)
    assert failures(model, worse) == {"pontryagin"}
    loss = worse.objective / candidate.objective - 1
    assert loss < verify(model, worse, 1e-6).checks["pontryagin"].value < 3 * loss


def test_wrong_costates_cannot_vouch_for_a_wrong_control(optimum):
    # With twice the weight on every state, the costates double and the controls agree with them.
    model = optimum[0]
    other = solved(tbopt.load("two-strain").with_values(a=2, b=2, c=2, d=2))[1]
    assert failures(model, honestly_run(model, other, other.policy)) == {"pontryagin"}


def test_the_infinite_slope_of_a_cheap_root_does_not_excuse_doing_nothing():
    def draining(weight):
        return problem(
            1, {"x": 1}, {"u": {"bounds": [0, 1], "hold": 0.5}}, {"x": "-u"}, f"x + {weight}*sqrt(u)"
        )

    model, idle = solved(draining(10))
    assert idle.objective == pytest.approx(1) and failures(model, idle) == set()
    assert failures(model_of(draining(1e-6)), idle) == {"pontryagin"}


def test_a_false_objective_and_false_states(optimum):
    model, candidate = optimum
    assert failures(model, replace(candidate, objective=candidate.objective * (1 - 1e-5))) == {"resimulation"}
    assert "states" in failures(model, replace(candidate, states=scaled(candidate.states, 1.01)))


def test_a_control_beyond_its_bound_or_its_hold():
    model, candidate = solved(vaccination())
    assert "bounds" in failures(model_of(vaccination(u=(0, 0.9 - 1e-12))), candidate)
    assert "bounds" in failures(model.with_problem(model.problem.with_controls(hold=4)), candidate)


@pytest.mark.parametrize("rule", ["I <= limit", "integral(I)/5 <= limit"])
def test_a_constraint_broken_by_a_hair(rule):
    limited = vaccination("I + 5000*u^2", parameters={"limit": 200}, constraints={"beds": rule})
    model, candidate = solved(limited)
    assert "constraints" in failures(model.with_problem(limited.with_values(limit=199.999)), candidate)
    assert "pontryagin" in failures(model.with_problem(limited.with_values(limit=200.1)), candidate)


def test_a_summit_between_two_samples():
    def arch(limit):
        return problem(
            1, {"x": 0}, {"u": [0, 1]}, {"x": "0.737 - 2*t"}, "1 + u", constraints={"roof": f"x <= {limit}"}
        )

    candidate, summit = solved(arch(1))[1], 0.737**2 / 4
    report = verify(model_of(arch(summit * (1 - 2e-6))), candidate, 1e-6).constraints["roof"]
    assert report.violation == pytest.approx(2e-6, rel=1e-3) and report.value == pytest.approx(
        summit, rel=1e-9
    )


def test_riding_a_limit_that_should_be_let_go():
    def pulled(relation):
        return problem(
            1, {"x": 0}, {"u": FREE}, {"x": "u"}, "u^2 - x", constraints={"rule": f"u {relation} 1"}
        )

    assert failures(model_of(pulled("<=")), solved(pulled("=="))[1]) == {"pontryagin"}


def test_a_horizon_that_is_not_the_best():
    def journey(horizon):
        return problem(
            horizon, {"x": 1}, {"u": FREE}, {"x": "u"}, "1 + u^2", constraints={"home": "final(x) == 0"}
        )

    assert failures(model_of(journey([0.1, 10])), solved(journey(1.01))[1]) == {"pontryagin"}


def test_a_valley_that_no_single_control_follows():
    model, candidate = solved(
        problem(1, {"x": 0}, {"u": [-2, 2], "w": [-2, 2]}, {"x": "u"}, "1 + 1e4*(u - w)^2 + 1e-2*u^2")
    )
    curve = Piecewise(np.array([0.0, 1.0]), np.ones((1, 1, 2)))
    assert failures(model, honestly_run(model, candidate, replace(candidate.policy, curve=curve))) == {
        "pontryagin"
    }


@pytest.mark.parametrize("options", [{"mesh": 2}, {"mesh": 20, "degree": 1}, {"mesh": [0, 1, 5]}])
def test_a_mesh_fixed_too_coarse(options):
    solution = unverified(tbopt.load("two-strain"), **options)
    assert solution.status == "inaccurate" and "mesh is fixed" in solution.message
    assert not all(check.passed for check in solution.checks.values())


def test_a_mesh_fixed_fine_enough():
    solution = tbopt.solve(tbopt.load("two-strain"), mesh=5 * np.sin(np.linspace(0, np.pi / 2, 41)), degree=5)
    assert [(row["intervals"], row["degree"]) for row in solution.history] == [(40, 5)]
    assert solution.objective == pytest.approx(31726.74416, rel=1e-6)


def test_ipopt_stopped_early_is_not_believed():
    slack = {"tol": 1e3, "dual_inf_tol": 1e6, "constr_viol_tol": 1e3, "compl_inf_tol": 1e6}
    assert unverified(tbopt.load("malang"), mesh=30, ipopt=slack).status == "inaccurate"


def test_a_policy_that_uses_up_a_budget_which_it_would_do_better_to_leave():
    """Spending 2 at u = 2 meets every condition of `used <= 2` but the multiplier's sign. u = 1 is better."""

    def budgeted(relation):
        rule = {"used": f"integral(u) {relation} 2"}
        return problem(1, {"x": 0}, {"u": [0, 5]}, {"x": "u"}, "(u - 1)^2", constraints=rule)

    model, candidate = solved(budgeted("=="))
    assert failures(model, candidate) == set()
    assert failures(model_of(budgeted("<=")), candidate) == {"pontryagin"}


@pytest.mark.parametrize("dense", [False, True])
def test_the_costates_of_a_mere_run_are_worked_out_by_either_factorisation(monkeypatch, dense):
    # With dx/dt = -x and dy/dt = x, a running cost of y prices y at 1 - t, and x at exp(t - 1) - t.
    monkeypatch.setattr(costates, "_MANY_STATES", 1 if dense else 3)
    model = model_of(problem(1, {"x": 1, "y": 0}, {"u": [0, 1]}, {"x": "u - x", "y": "x"}, "y"))
    run = integrate(model, Policy.constant(np.zeros(1), 1.0))
    measured = residuals(model, Candidate.of_run(model, run))
    times = measured.points.point.t
    expected = np.column_stack([np.exp(times - 1) - times, 1 - times])
    assert measured.costates.reshape(-1, 2) == pytest.approx(expected, abs=1e-6)
