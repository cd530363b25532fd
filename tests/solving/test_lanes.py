"""The screen and the descents take policies side by side. Each must fare as it would alone."""

import numpy as np
import pytest
from control_problems import problem

import tbopt
from tbopt.deadline import Deadline
from tbopt.model import model_of
from tbopt.simulation.ode import integrate
from tbopt.solving.search import lanes
from tbopt.solving.search.screen import Screen
from tbopt.solving.search.shooting import Shooting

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
    screen, (low, high) = Screen(model, 20.0, Deadline(1e9)), model.controls.bounds
    values = screen.held(random.uniform(low, high, (POLICIES, len(screen.middles), model.nu)))
    decided = model.controls.decided
    values[:, :, decided] = random.uniform(low, high, (POLICIES, 1, model.nu))[:, :, decided]
    return model, screen, values, random.uniform(*model.durations, POLICIES)


@every_problem
@pytest.mark.parametrize("most_lanes", [1, 8])
def test_the_screen_agrees_with_an_accurate_run_of_each_policy(monkeypatch, given, most_lanes):
    monkeypatch.setattr(lanes, "_MOST_LANES", most_lanes)
    model, screen, values, horizons = some_policies(given)
    trials = screen.run(values, horizons)
    assert len(trials) == POLICIES
    for trial in trials:
        run = integrate(model, screen.policy(trial))
        assert trial.objective == pytest.approx(run.objective, rel=1e-3)
        assert trial.states == pytest.approx(run.states(screen.shares[1:] * trial.horizon), rel=1e-3)


def test_a_policy_that_blows_the_model_up_leaves_its_neighbours_alone():
    model = model_of(problem(1, {"x": 1}, {"u": [0, 5]}, {"x": "u*x^2"}, terminal="x"))
    screen, levels = Screen(model, 1.0, Deadline(1e9)), np.array([0.5, 5, 0.9, 0])
    trials = screen.run(np.tile(levels[:, None, None], (1, len(screen.middles), 1)), np.ones(4))
    assert [trial.objective for trial in trials] == pytest.approx([2, np.inf, 10, 1], rel=1e-3)


@every_problem
@pytest.mark.parametrize("substeps", [1, 2])
def test_the_gradient_of_the_merit_is_that_of_central_differences(given, substeps):
    model, screen, values, horizons = some_policies(given)
    scales, random = np.full(len(model.path) + len(model.end), 0.1), np.random.default_rng(1)
    shooting = Shooting(model, screen.shares, substeps, 2.0, scales)
    points = np.column_stack([values.reshape(POLICIES, -1), horizons])
    multipliers = random.random((POLICIES, len(shooting.least_multipliers)))
    merits, gradients, _ = shooting(points, multipliers, 3.0)
    if not model.constrained:
        objectives = [trial.objective for trial in screen.run(values, horizons)]
        assert 2 * np.sinh(merits) == pytest.approx(objectives, rel=0.03)
    for _ in range(3):
        moves = screen.held(random.normal(size=values.shape)).reshape(POLICIES, -1)
        move = 1e-6 * np.column_stack([moves, random.normal(size=POLICIES) * (model.duration is None)])
        above, below = (shooting(points + side * move, multipliers, 3.0)[0] for side in (1, -1))
        assert (gradients * move).sum(axis=1) == pytest.approx((above - below) / 2, rel=1e-5, abs=1e-13)
