"""The search's weights simulations and gradients, against accurate runs and central differences."""

import numpy as np
import pytest
from control_problems import problem
from scipy.optimize import minimize

import tbopt
from tbopt.common.deadline import Deadline
from tbopt.model import model_of
from tbopt.search.budgets import Budgets
from tbopt.search.screen import Screen
from tbopt.search.stepping import IMPLICIT
from tbopt.simulation.ode import integrate

POLICIES = 11


def outbreak(beta="b", horizon=20, infected=0.01, running="I + u^2 + v*S", terminal=None, **tables):
    dynamics = {"S": f"-{beta}*(1 - u)*S*I - v*S", "I": f"{beta}*(1 - u)*S*I - 0.2*I"}
    states, controls = {"S": 0.99, "I": infected}, {"u": [0, 0.7], "v": [0, 0.1]}
    return problem(horizon, states, controls, dynamics, running, terminal, parameters={"b": 0.9}, **tables)


DAY = {"d": {"bounds": [2, 15]}}
LIMITS = {"cap": "I <= 0.05", "doses": "v*S <= 0.02", "budget": "integral(u) <= 3", "aim": "final(S) == 0.5"}
PROBLEMS = {
    "plain": outbreak(),
    "limits": outbreak(constraints=LIMITS),
    "free horizon": outbreak("b*(1 + 0.3*sin(t))", [10, 30], terminal="t*I", constraints=LIMITS),
    "moving step": outbreak("b*(1 - 0.5*step(t - d))", terminal="0.01*d^2", decisions=DAY),
    "moving step, free horizon": outbreak("b*(1 - 0.5*step(t - d))", [16, 30], decisions=DAY),
    "fixed step": outbreak("b*(1 - 0.5*step(t - 7.3))"),
    "decided start": outbreak(infected="0.001*d^2", decisions=DAY),
    "held": outbreak("b*(1 + 0.3*sin(t))", constraints=LIMITS).with_controls(hold=4),
    "peaks": tbopt.Problem.from_dict(
        outbreak().to_dict() | {"objective": {"total": "peak(I) + 2*peak(v*S) + integral(u^2)"}}
    ),
}
every_problem = pytest.mark.parametrize("given", PROBLEMS.values(), ids=PROBLEMS)


def some_policies(given):
    model, random = model_of(given), np.random.default_rng(0)
    screen = Screen(model, 20.0)
    low, high = map(screen.grid.spread, model.controls.bounds, model.durations)
    return model, screen, random.uniform(low, high, (POLICIES, len(low)))


@every_problem
@pytest.mark.parametrize("implicit", [False, True])
def test_the_screen_agrees_with_an_accurate_run_of_each_policy(given, implicit):
    model, screen, policies = some_policies(given)
    screen.substeps = IMPLICIT if implicit else screen.substeps
    trials = screen.run(policies, Deadline(1e9))
    assert len(trials) == POLICIES
    for trial in trials:
        run = integrate(model, screen.grid.policy(trial.variables))
        # The implicit steps are only of second order.
        error = 1e-2 if implicit else 1e-3
        assert trial.objective == pytest.approx(run.objective, rel=error)
        assert trial.states == pytest.approx(run.states(screen.grid.shares[1:] * trial.horizon), rel=error)


def test_a_policy_that_blows_the_model_up_leaves_its_neighbours_alone():
    model = model_of(problem(1, {"x": 1}, {"u": [0, 5]}, {"x": "u*x^2"}, terminal="x"))
    screen = Screen(model, 1.0)
    policies = np.array([screen.grid.spread(np.array([level]), 1.0) for level in (0.5, 5, 0.9, 0)])
    trials = screen.run(policies, Deadline(1e9))
    assert [trial.objective for trial in trials] == pytest.approx([2, np.inf, 10, 1], rel=1e-3)


@every_problem
@pytest.mark.parametrize("substeps", [1, 2, IMPLICIT])
def test_the_gradient_of_the_merit_is_that_of_central_differences(given, substeps):
    (model, screen, policies), random = some_policies(given), np.random.default_rng(1)
    stepping, count = (
        screen.stepping(substeps),
        2 * len(screen.grid.middles) * len(model.path) + len(model.end),
    )
    weighing = (
        random.random((POLICIES, count)),
        3.0,
        2.0,
        np.full(count, 0.1),
        np.ones(count),
        np.zeros(count),
    )
    merits, _, gradients = stepping.slopes(*screen.arguments(policies), *weighing)
    if not model.constrained:
        objectives = [trial.objective for trial in screen.run(policies, Deadline(1e9))]
        assert 2 * np.sinh(merits[:, 0]) == pytest.approx(objectives, rel=0.03)
    for _ in range(3):
        move = 1e-6 * random.normal(size=policies.shape)
        move[:, -1] *= model.duration is None
        above, below = (
            stepping.merit(*screen.arguments(policies + shift), *weighing)[0] for shift in (move, -move)
        )
        by_step = np.column_stack([move[:, screen.grid.places.T].reshape(POLICIES, -1), move[:, -1]])
        predicted = (gradients * by_step[:, : gradients.shape[1]]).sum(axis=1)
        assert predicted == pytest.approx((above - below)[:, 0] / 2, rel=1e-5, abs=1e-13)


@pytest.mark.parametrize(
    ("budget", "spare"),
    [
        ("u + 5*v <= 0.4", lambda u, v: 0.4 - u - 5 * v),
        ("integral(u + 5*v) <= 6", lambda u, v: 6 - 4 * (u + 5 * v).sum()),
        ("integral(t*u) <= 30", lambda u, v: 30 - 4 * np.arange(2, 20, 4) @ u),
    ],
    ids=["yearly", "whole", "dearer with time"],
)
def test_a_plan_is_put_at_the_nearest_one_within_a_linear_budget(budget, spare):
    given = outbreak(constraints={"budget": budget, "cap": "I <= 0.05"}).with_controls(hold=4)
    model, screen, policies = some_policies(given)
    low, high = map(screen.grid.spread, model.controls.bounds, model.durations)
    scaling, budgets = np.random.default_rng(1).uniform(0.5, 2, policies.shape), Budgets(model, screen.grid)
    assert np.array([*model.path.names, *model.end.names])[budgets.enforced].tolist() == ["budget"]
    for start, weights, projected in zip(
        policies, scaling, budgets.projected(policies, scaling, low, high), strict=True
    ):
        nearest = minimize(
            lambda x, start=start, weights=weights: ((x - start) ** 2 / weights).sum(),
            low,
            bounds=list(zip(low, high, strict=True)),
            constraints={"type": "ineq", "fun": lambda x: spare(x[:5], x[5:10])},
            tol=1e-14,
        )
        assert projected == pytest.approx(nearest.x, abs=1e-6)


def test_no_step_leaps_through_an_empty_compartment():
    """The biomass can grow no further than the food allows, but past the pole it would grow for ever."""
    dynamics = {"s": "-0.1*s/(s + 0.05)*b", "b": "0.1*s/(s + 0.05)*b - u*b"}
    model = model_of(problem(300, {"s": 5, "b": 3}, {"u": [0, 1]}, dynamics, terminal="b"))
    screen = Screen(model, 300.0)
    (trial,) = screen.run(screen.grid.spread(np.zeros(1), 300.0)[None], Deadline(1e9))
    assert trial.objective in (np.inf, pytest.approx(8, rel=1e-3))


def test_a_state_that_really_changes_sign_is_followed():
    model = model_of(problem(9, {"x": 1, "v": 0}, {"u": [0, 1]}, {"x": "v", "v": "u - x"}, terminal="x"))
    screen = Screen(model, 9.0)
    (trial,) = screen.run(screen.grid.spread(np.zeros(1), 9.0)[None], Deadline(1e9))
    assert trial.objective == pytest.approx(np.cos(9), rel=1e-3)
