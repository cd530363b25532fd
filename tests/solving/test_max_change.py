"""A limit on how fast a control changes, against closed forms, SciPy and finite differences."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog, minimize

import tbopt
from tbopt.checks import verify
from tbopt.method import Settings
from tbopt.model import model_of
from tbopt.search.grid import StepGrid
from tbopt.solving import Solver
from tbopt.trajectory.chain import Chain

LIMITED = {"bounds": [0, 1], "baseline": "usual", "max_change": "pace"}


def epidemic(control=None, **tables):
    data = {
        "start_time": 2020,
        "horizon": 2024,
        "parameters": {"pace": 0.3, "usual": 0.2, "beta": 2},
        "states": {"S": 0.9, "I": 0.1},
        "controls": {"u": LIMITED | (control or {})},
        "dynamics": {"S": "0.1 - beta*S*I - 0.1*S", "I": "beta*S*I - (0.3 + u)*I"},
        "objective": {"running": "10*I + u^2"},
    }
    return tbopt.Problem.from_dict(data | tables)


def tracking(running, control, horizon=4, **tables):
    data = {"horizon": horizon, "states": {"x": 0}, "controls": {"u": control}, "dynamics": {"x": "u"}}
    return tbopt.Problem.from_dict(data | {"objective": {"running": running}} | tables)


@pytest.mark.parametrize("seed", range(6))
def test_the_lowest_point_of_a_chain_and_its_multipliers_are_scipys(seed):
    random, count = np.random.default_rng(seed), 9
    slopes, curvatures = random.normal(size=count), random.random(count) * (seed % 2)
    low, high, falls, rises = random.uniform(0.1, 1, (4, count)) * [[-2], [2], [1], [1]]
    links = np.eye(count) - np.eye(count, k=-1)
    matrix, limits, bounds = np.vstack([links, -links]), np.append(rises, falls), np.c_[low, high]
    chain = Chain(slopes, curvatures, low, high, falls, rises)
    lowest = chain.lowest()
    # A convex function is lowest where its tangent is.
    tangent = slopes + curvatures * lowest
    reference = linprog(tangent, matrix, limits, bounds=bounds)
    assert (matrix @ lowest <= limits + 1e-12).all()
    assert tangent @ lowest == pytest.approx(reference.fun, abs=1e-9)
    by_rise, by_fall = np.split(reference.ineqlin.marginals, 2)
    assert chain.tensions() == pytest.approx(by_fall - by_rise, abs=1e-7)


def test_a_continuous_control_ramps_from_its_baseline():
    # The ramp u = 1 + r t meets the target at t = 2/r, so J = 8/(3 r).
    solution = tbopt.solve(tracking("(u - 3)^2", {"bounds": [0, 9], "baseline": 1, "max_change": 0.8}))
    report = solution.constraints["max_change(u)"]
    assert solution.objective == pytest.approx(8 / 3 / 0.8, rel=2e-6)
    assert solution.at([0, 1, 3.5])["u"].tolist() == pytest.approx([1, 1.8, 3], abs=1e-3)
    assert report.shadow_price == pytest.approx(-8 / 3 / 0.8**2, rel=1e-3)
    assert (report.value, *report.during[0]) == pytest.approx((0.8, 0, 2.5), abs=0.05)
    assert solution.phases["u"][0].arcs[0].constraints == ("max_change(u)",)


def test_a_continuous_control_falls_in_time_for_a_bound_that_drops():
    control = {"bounds": [0, "2 - 1.5*step(t - 3)"], "baseline": 2, "max_change": [-1, "inf"]}
    solution = tbopt.solve(tracking("-u", control), tolerance=1e-4)
    assert solution.objective == pytest.approx(-(6.5 - 1.5**2 / 2), rel=2e-4)
    assert list(solution.constraints) == ["max_fall(u)"]


def test_a_longer_horizon_leaves_more_time_to_change():
    # With u = t, x reaches 2 at T = 2.
    control, end = {"bounds": [0, 9], "max_change": 1}, {"done": "final(x) >= 2"}
    solution = tbopt.solve(tracking("1", control, {"bounds": [0.5, 9]}, constraints=end))
    assert solution.horizon == pytest.approx(2, rel=1e-5)


def test_held_controls_of_strata_under_a_budget_are_a_linear_program():
    data = {
        "horizon": 5,
        "strata": {"place": ["north", "south"]},
        "parameters": {"up[place]": [1.1, 0.7], "worth[place]": [1, 1.5]},
        "series": {"past": {"times": [-1, 1], "values": [0, 2]}},
        "states": {"x": 0},
        "controls": {
            "u[place]": {
                "bounds": [0, "4 - 0.3*t"],
                "hold": 1,
                "baseline": "past",
                "max_change": [-0.9, "up[place]"],
            }
        },
        "dynamics": {"x": "sum(worth[i]*u[i] for i in place)*(3.2 - t)"},
        "objective": {"terminal": "x", "sense": "maximize"},
        "constraints": {"budget": "u[north] + u[south] <= 4.45"},
    }
    problem = tbopt.Problem.from_dict(data)
    assert tbopt.Problem.from_dict(problem.to_dict()) == problem
    solution, periods = tbopt.solve(problem), np.arange(5)
    links, first = np.kron(np.eye(2), np.eye(5) - np.eye(5, k=-1)), np.tile(periods == 0, 2)
    reference = linprog(
        -np.kron([1, 1.5], 2.7 - periods),
        np.vstack([links, -links, np.tile(np.eye(5), 2)]),
        np.concatenate([np.repeat([1.1, 0.7], 5) + first, 0.9 - first, [4.45] * 5]),
        bounds=[(0, 3.7 - 0.3 * k) for k in periods] * 2,
    )
    assert solution.objective == pytest.approx(-reference.fun, rel=2e-6)
    names = [f"max_{side}(u[{place}])" for side in ("rise", "fall") for place in ("north", "south")]
    prices = -reference.ineqlin.marginals[:20].reshape(4, 5).sum(axis=1)
    assert [solution.constraints[name].shadow_price for name in names] == pytest.approx(prices, abs=1e-3)


def test_the_price_is_the_slope_of_the_optimum():
    problem = epidemic({"hold": 1})
    solution = tbopt.solve(problem)
    less, more = (tbopt.solve(problem.with_values(pace=0.3 + step)).objective for step in (-0.005, 0.005))
    assert solution.constraints["max_change(u)"].shadow_price == pytest.approx((more - less) / 0.01, rel=2e-3)
    assert "u changes as fast as its max_change allows from t = 2020" in solution.summary()
    assert tbopt.simulate(problem, controls=solution).feasible


def test_sensitivity_passes_through_the_limit_and_the_baseline():
    problem = tracking(
        "(u - aim)^2",
        {"bounds": [0, 9], "hold": 1, "baseline": "usual", "max_change": "pace"},
        parameters={"aim": 3, "usual": 1, "pace": 0.8},
    )
    # The first two periods miss the aim by 1.2 and 0.4.
    slopes = {name: of["objective"] for name, of in tbopt.sensitivity(problem).derivatives.items()}
    assert slopes == pytest.approx({"aim": 3.2, "usual": -3.2, "pace": -4}, rel=1e-3)


@pytest.mark.parametrize("hold", [False, 1])
def test_the_checks_refuse_the_optimum_of_another_limit(hold):
    problem = epidemic({"hold": hold})
    solver = Solver(problem, Settings())
    solver.solve(problem)
    tighter, looser = (
        verify(model_of(problem.with_values(pace=pace)), solver.found.best.candidate, 1e-6)
        for pace in (0.299, 0.301)
    )
    assert not tighter.feasible
    assert looser.feasible
    assert not looser.checks["pontryagin"].passed


def test_the_search_tries_only_policies_that_keep_the_limit():
    grid = StepGrid(model_of(epidemic({"hold": 1})), 4.0)
    wild = np.random.default_rng(0).uniform(0, 1, (1, len(grid.middles), 1)) + (grid.middles < 0.5)[:, None]
    targets = np.minimum(wild.reshape(4, -1).mean(axis=1), 1)
    room = {"type": "ineq", "fun": lambda u: 0.09 - np.diff(u, prepend=0.2) ** 2}
    nearest = minimize(lambda u: ((u - targets) ** 2).sum(), np.full(4, 0.2), constraints=room, tol=1e-12)
    assert grid.policies(wild, 4.0)[0, :4] == pytest.approx(nearest.x, abs=1e-5)


def test_a_baseline_that_breaks_a_constraint_leaves_no_continuous_policy():
    with pytest.raises(tbopt.SolveError, match=r"broken at t = 2020.*controls with a max_change start"):
        tbopt.solve(epidemic(constraints={"cap": "u <= 0.19"}))


def test_simulate_names_a_breach():
    held, free = epidemic({"hold": 1}), epidemic()
    table = pd.DataFrame({"t": [2020, 2021, 2022, 2023], "u": [0.5, 0.8, 0.3, 0.3]})
    for problem, options, warning in [
        (held, {"policy": table}, "u falls by 0.5 at t = 2022, where its max_change allows 0.3."),
        (
            free,
            {"controls": {"u": 0.4}},
            "u rises by 0.2 from its baseline at t = 2020, where its max_change",
        ),
        (
            free,
            {"controls": {"u": "min(0.2 + 0.4*(t - 2020), 1)"}},
            "to 2022, where its max_change allows 0.6.",
        ),
        (held, {"controls": {"u": 0.5}}, ""),
        (free, {"controls": {"u": "min(0.2 + 0.3*(t - 2020), 1)"}}, ""),
        (epidemic({"baseline": "usual + step(t - 2021)"}), {}, ""),
    ]:
        run = tbopt.simulate(problem, **options)
        assert (run.feasible, len(run.warnings)) == (not warning, bool(warning))
        assert warning in "".join(run.warnings)


def test_a_robust_policy_keeps_it():
    problem, options = epidemic({"hold": 1}), {"perfect_information": False, "progress": False}
    policy = tbopt.robust(problem, pd.DataFrame({"beta": [2.5]}), **options).solution
    assert policy.at([2020, 2021])["u"].tolist() == pytest.approx([0.5, 0.8])
    with pytest.raises(tbopt.ProblemError, match="usual differs between the draws, and sets the max_change"):
        tbopt.robust(problem, pd.DataFrame({"usual": [0.1, 0.2]}), **options)


@pytest.mark.parametrize("options", [{"method": "sweep"}, {"sampled": True}])
def test_what_cannot_serve_it_says_so(options):
    with pytest.raises(tbopt.ProblemError, match="max_change"):
        tbopt.solve(epidemic({"hold": 1}), **options)


@pytest.mark.parametrize(
    ("control", "words"),
    [
        ({"max_change": -1}, "must not be negative"),
        ({"max_change": [1, 2]}, r"write \[-1, 2\]"),
        ({"max_change": [-1, 0, 1]}, "one number, or"),
        ({"max_change": "0.1*t"}, "only parameters"),
        ({"bounds": [0.6, 1], "hold": 1}, "reach 0.5 at best by t = 2020, where its lower bound is 0.6"),
        ({"bounds": [0, 0.1]}, "reach 0.2 at best by t = 2020, where its upper bound is 0.1"),
        ({"bounds": ["0.9*step(t - 2021)", 1], "hold": 1}, "reach 0.8 at best by t = 2021,"),
        ({"bounds": ["0.9*step(t - 2022)", 1]}, "reach 0.8 at best by t = 2022,"),
    ],
)
def test_a_wrong_limit_is_named(control, words):
    with pytest.raises(tbopt.ProblemError, match=f"controls.u.max_change: .*{words}"):
        epidemic(control)


def test_a_limit_that_just_reaches_or_is_off_is_no_mistake():
    epidemic({"bounds": ["0.8*step(t - 2021)", 1], "hold": 1})
    epidemic({"bounds": ["0.8*step(t - 2022)", 1]})
    assert epidemic({"bounds": [0.6, 1], "off": True}).controls["u"].max_change == (-0.3, 0.3)
    assert epidemic({"max_change": [-math.inf, 1]}).to_dict()["controls"]["u"]["max_change"] == ["-inf", 1]
