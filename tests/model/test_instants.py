"""`at` and `integral` over a window, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from control_problems import FREE, changed, problem
from scipy.optimize import minimize

import tbopt
from tbopt.derivation.model_sheet import model_sheet

START = 2020.1
HELD = {"bounds": [0, 9], "hold": 1}


def milestone(rule="at(x, due) >= goal", u=FREE, horizon=START + 4, **tables):
    """With s = due - START, the optimum is u = goal/s until then, at a cost of goal^2/s."""
    tables = {"parameters": {"due": START + 2.5, "goal": 3}, "constraints": {"target": rule}, **tables}
    return problem(horizon, {"x": 0}, {"u": u}, {"x": "u"}, "u^2", start_time=START, **tables)


def decay(**outputs):
    """x = exp(-k s), at s after the start."""
    return problem(
        START + 4,
        {"x": 1},
        {"u": {"bounds": [0, 9], "baseline": 2}},
        {"x": "-k*x"},
        start_time=START,
        parameters={"k": 10, "at": START + 1},
        definitions={"s": f"t - {START}", "later": "at + 1"},
        series={"price": {"times": [START, START + 2], "values": [1, 5], "between": "step"}},
        outputs=outputs,
    )


def test_outputs_at_the_ends_at_jumps_and_over_windows():
    expected = {
        f"at(x, {START})": 1,
        "at(x, horizon)": math.exp(-40),
        "at(u*x + s*x, at)": 3 * math.exp(-10),
        "at(price, later)": 5,
        "at(step(later - t) + floor(s) + mod(s, 0.5), later)": 2,
        "integral(x, at, later)": (math.exp(-10) - math.exp(-20)) / 10,
        f"integral(price, {START + 1.5}, horizon)": 10.5,
        "integral(x, at, at)": 0,
    }
    run = tbopt.simulate(decay(**{f"o{i}": text for i, text in enumerate(expected)}))
    assert list(run.outputs.values()) == pytest.approx(list(expected.values()), rel=1e-6, abs=0)


def test_a_milestone_has_its_price_its_costate_and_its_derivatives():
    outputs = {"early": "at(x + u, due - 1)", "spent": "integral(u, due - 2, due + 1)", "x": "at(x, due)"}
    result = tbopt.sensitivity(milestone(outputs=outputs), wrt=["due", "goal", "x"])
    solution = result.solution
    assert solution.objective == pytest.approx(9 / 2.5, rel=1e-6)
    assert solution.constraints["target"].shadow_price == pytest.approx(6 / 2.5, rel=1e-6)
    before, costate = solution.time < START + 2.5 - 1e-6, solution.costates["x"]
    np.testing.assert_allclose(costate[before], -6 / 2.5, rtol=1e-6)
    np.testing.assert_allclose(costate[solution.time > START + 2.5 + 1e-6], 0, atol=1e-6)
    assert solution.outputs == pytest.approx({"early": 3, "spent": 2.4, "x": 3}, rel=1e-6)
    slopes = [result.derivatives[name]["objective"] for name in ("due", "goal", "x")]
    assert slopes == pytest.approx([-9 / 2.5**2, 6 / 2.5, -6 / 2.5], rel=1e-5)
    by_due = [result.derivatives["due"]["outputs"][name] for name in outputs]
    assert by_due == pytest.approx([0, -6 / 2.5**2, 0], abs=1e-5)


def test_held_controls_series_and_steps_at_an_instant_agree_with_slsqp():
    given = milestone(
        f"at(x*price + u*step(t - due) + mod(t - {START}, 2), due) >= goal + at(x, {START})",
        HELD,
        parameters={"due": START + 3, "goal": 9},
        series={"price": {"times": [START, START + 4], "values": [1, 3]}},
    )
    given = changed(given, objective={"total": f"(at(u, horizon) - 4)^2 - integral(u, {START}, due - 1.5)"})
    reference = minimize(
        lambda u: u @ u + (u[3] - 4) ** 2 - u[0] - u[1] / 2,
        np.ones(4),
        constraints={"type": "ineq", "fun": lambda u: 2.5 * u[:3].sum() + u[3] + 1 - 9},
        tol=1e-12,
    )
    assert tbopt.solve(given).objective == pytest.approx(reference.fun, rel=1e-6)


def test_yearly_budgets_have_the_prices_of_finite_differences():
    given = problem(
        2030,
        {"x": 5},
        {"u": [0, 9]},
        {"x": "0.2*x - u*x/5"},
        "x + u^2/2",
        start_time=2026,
        strata={"year": [2026, 2027, 2028, 2029]},
        parameters={"budget[year]": 0.5},
        constraints={"annual[year]": "integral(u, year, year + 1) <= budget[year]"},
    )
    reports = tbopt.solve(given).constraints
    assert list(reports) == [f"annual[{year}]" for year in range(2026, 2030)]
    above, below = (tbopt.solve(given.with_values({"budget[2027]": x})).objective for x in (0.51, 0.49))
    assert reports["annual[2027]"].shadow_price == pytest.approx((above - below) / 0.02, rel=1e-3)


def test_a_milestone_keeps_its_digits_when_the_epidemic_returns_after_it():
    # Growth at the rate 0.2 - 0.6 u needs a constant u, and after it the cases grow 1e12 times.
    rule = {"few": "at(I, 60) <= 1e-8"}
    given = problem(200, {"I": 0.01}, {"u": [0, 1]}, {"I": "(0.2 - 0.6*u)*I"}, "u^2", constraints=rule)
    level = (0.2 + math.log(1e6) / 60) / 0.6
    assert tbopt.solve(given, search="off").objective == pytest.approx(60 * level**2, rel=1e-6)


def test_a_programme_stops_at_the_milestone_and_a_free_horizon_passes_it():
    objective = {"running": "u^2 + step(d - t)", "total": "-at(x, 3)"}
    stop = {"d": {"bounds": [0, 8]}}
    given = problem(
        8, {"x": 0}, {"u": [0, 1]}, {"x": "2*step(d - t) + u"}, objective=objective, decisions=stop
    )
    assert tbopt.solve(given, search="off").decisions["d"] == pytest.approx(3, abs=1e-5)
    objective = {"running": "u^2 + t - 3.1", "total": "4*at(x, 3)"}
    given = problem([3, 20], {"x": 0}, {"u": FREE}, {"x": "u + 1"}, objective=objective)
    assert tbopt.solve(given, search="off").objective == pytest.approx(-(3.1**2) / 2, rel=1e-6)


def test_a_time_that_leaves_the_end_of_a_hold_period_does_not_take_it_along():
    # With s = 2 + e, the optimum is goal^2/(2 + e^2) for e > 0, and goal^2/(1 + (1 + e)^2) for e < 0.
    given = milestone(u=HELD, horizon=START + 3).with_values(due=START + 2)
    result = tbopt.sensitivity(given, wrt=["due"], search="off")
    slope = result.derivatives["due"]["objective"]
    assert "due" in result.differenced and (math.isnan(slope) or min(abs(slope), abs(slope + 4.5)) < 0.05)


def test_derive_gives_the_jump_and_the_sheet_shows_the_times():
    given = changed(milestone(), objective={"total": "at(x^3, due) + integral(x, 2021, due)"})
    derivation = tbopt.derive(given)
    assert derivation.totals["before(lambda_x, due) - after(lambda_x, due)"] == "rho*at(3*x^2, due)"
    assert derivation.adjoints["x"] == "step(t - due) - step(t - 2021)"
    assert r"\int_{2021}^{\mathit{due}}" in model_sheet(given).to_latex()


def test_under_noise_an_instant_is_that_of_each_path():
    given = changed(decay(first="at(x, at)", second="at(x^2, at)"), parameters={"k": 0}, noise={"x": "0.3*x"})
    spread = tbopt.simulate(given, paths=2000, seed=1)._output_spreads
    assert spread["first"].std == pytest.approx(math.sqrt(math.exp(0.09) - 1), rel=0.06)
    assert spread["second"].mean == pytest.approx(math.exp(0.09), rel=0.04)


@pytest.mark.parametrize(
    ("rule", "tables", "words"),
    [
        ("at(x, 2020) >= 1", {}, "needs the time 2020, before the run starts at 2020.1"),
        ("at(x, due + 2) >= 1", {}, r"at\(x, due \+ 2\) needs the time 2024.6, and the run ends at 2024.1"),
        ("integral(u, 2023, due) <= 1", {}, "runs backwards, from 2023 to 2022.6"),
        ("at(x, x) >= 1", {}, "'x' changes during the run"),
        ("integral(x, due, u) >= 1", {}, "'u' changes during the run"),
        ("at(x, d) >= 1", {"decisions": {"d": {"bounds": [2021, 2022]}}}, "'d' is left to the solver"),
        ("at(x*step(t - d), due) >= 1", {"decisions": {"d": {"bounds": [2021, 2023]}}}, "a decision moves"),
        ("at(x, due) >= 1", {"horizon": [2022, 2030]}, "the free horizon may end at 2022"),
        ("at(x, horizon - 1) >= 1", {"horizon": [2022, 2030]}, "the horizon is free"),
        ("at(x*u, due) >= 1", {}, "the control 'u', which has no hold"),
        ("at(x) >= 1", {}, "at takes an expression and a time"),
        ("integral(x, due) >= 1", {}, "integral takes one argument, or that and two times"),
        ("at(integral(x), due) >= 1", {}, "cannot be nested"),
        ("at(x, final(goal)) >= 1", {}, "cannot be nested"),
        ("at(x, soon) >= 1", {}, "unknown name 'soon'"),
    ],
)
def test_a_wrong_time_is_named_at_its_key(rule, tables, words):
    with pytest.raises(tbopt.ProblemError, match=rf"^problem: constraints\.target: .*{words}"):
        milestone(rule, **tables)


def test_new_values_are_checked_too():
    with pytest.raises(tbopt.ProblemError, match=r"constraints\.target: .* the run ends at 2022"):
        milestone().with_values(horizon=2022)
    with pytest.raises(tbopt.ProblemError, match="has no hold"):
        milestone("at(u, due) >= goal", HELD).with_controls(hold=None)


def test_fit_refuses_them_by_name():
    with pytest.raises(tbopt.ProblemError, match=r"has at\(x, time\)"):
        tbopt.fit(decay(o="at(x, at)"), {"t": [2021, 2022], "y": [1, 2]}, observe={"o": "y"}, estimate=["k"])
