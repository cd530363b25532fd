"""Decisions and total objectives, against closed forms and against SciPy."""

import math

import numpy as np
import pytest
from control_problems import FREE, case, problem, unverified
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import tbopt
from tbopt.checks import verify
from tbopt.method import Settings
from tbopt.solving import Solver


def deciding(
    decisions, dynamics, running=None, terminal=None, horizon=10, states=None, controls=None, **tables
):
    bounds = {name: {"bounds": own} for name, own in decisions.items()}
    states = states or dict.fromkeys(dynamics, 0)
    return problem(horizon, states, controls or {}, dynamics, running, terminal, decisions=bounds, **tables)


def outbreak(pieces):
    """SciPy's S and I of the lockdown case, for (end, rate of transmission) in turn, and the peak."""
    state, now, peak = [0.99, 0.01], 0.0, 0.0
    for end, beta in pieces:
        if end > now:
            run = solve_ivp(
                lambda _, x, b=beta: [-b * x[0] * x[1], b * x[0] * x[1] - x[1] / 4],
                (now, end),
                state,
                rtol=1e-11,
                atol=1e-13,
                dense_output=True,
            )
            peak = max(peak, run.sol(np.linspace(now, end, 5000))[1].max())
            state, now = run.y[:, -1], end
    return state, peak


@pytest.mark.parametrize(
    ("name", "optimum", "accuracy"),
    [
        ("lockdown-start", 0.5949025, 2e-7),
        ("lowest-peak", 14.808839, 1e-6),
        ("funding-years", 6003.95723, 1e-6),
        ("vaccine-by-age", 633.472, 3e-6),
    ],
)
def test_known_optima(name, optimum, accuracy):
    assert tbopt.solve(case(name)).objective == pytest.approx(optimum, rel=accuracy)


def test_a_start_day_is_found_without_smoothing():
    def cases(day):
        return 0.99 - outbreak([(day, 0.5), (day + 20, 0.25), (100, 0.5)])[0][0]

    best = minimize_scalar(cases, bracket=(10, 14, 20), tol=1e-8)
    solution = tbopt.solve(case("lockdown-start"), tolerance=1e-9)
    assert solution.objective == pytest.approx(best.fun, rel=2e-9)
    assert solution.to_dict()["decisions"] == {"start": pytest.approx(best.x, abs=1e-4)}
    fixed = tbopt.solve(case("lockdown-start").with_values(start=30))
    assert fixed.objective == pytest.approx(cases(30), rel=1e-6) and fixed.decisions == {"start": 30}


def test_the_latest_start_that_keeps_a_cap():
    """The peak lies on the moving break, and nothing but the decision can meet the constraint."""
    data = case("lockdown-start").to_dict() | {"constraints": {"beds": "I <= 0.1"}}
    data |= {
        "objective": {"terminal": "start", "sense": "maximize"},
        "definitions": data["definitions"] | {"closed": "step(t - start)"},
    }
    expected = brentq(lambda day: outbreak([(day, 0.5)])[0][1] - 0.1, 1, 20)
    assert tbopt.solve(tbopt.Problem.from_dict(data)).objective == pytest.approx(expected, rel=2e-6)


# In each, x' = step(t - d) and x(0) = 0, so that x(10) = 10 - d while d is inside the run.
@pytest.mark.parametrize(
    ("bounds", "terminal", "day", "optimum"),
    [
        ([0, 10], "(x - 3)^2 + 1", 7, 1),
        ([0, 10], "20 - x", 0, 10),
        ([0, 10], "1 + x", 10, 1),
        ([-5, 15], "x + (d - 12)^2 + 1", 12, 1),
        ([-5, 15], "x + (d - 9.8)^2 + 1", 10, 1.04),
        ([-5, 15], "(d - 0.2)^2 - x + 20", 0, 10.04),
    ],
    ids=["inside", "at once", "never", "beyond the run", "kink at the end", "kink at the start"],
)
def test_a_step_anywhere_in_the_run(bounds, terminal, day, optimum):
    solution = tbopt.solve(deciding({"d": bounds}, {"x": "step(t - d)"}, terminal=terminal))
    assert solution.objective == pytest.approx(optimum, rel=1e-7)
    assert solution.decisions["d"] == pytest.approx(day, abs=1e-6)


@pytest.mark.parametrize("hold", [False, 1])
@pytest.mark.parametrize("search", ["on", "off"])
def test_a_step_passes_the_edges_of_hold_periods(hold, search):
    # u is 1/2 throughout, whatever d is.
    controls = {"u": {"bounds": [0, 1], "hold": hold}}
    given = deciding(
        {"d": [0, 10]}, {"x": "step(t - d)"}, "(u - 0.5)^2 + 1", "(x - 3.7)^2", controls=controls
    )
    solution = tbopt.solve(given, search=search)
    assert solution.objective == pytest.approx(10, rel=1e-7) and solution.decisions["d"] == pytest.approx(
        6.3, abs=1e-4
    )


def test_a_control_jumps_with_a_moving_step():
    # The control only works from d on, each unit of that time has a price, and u = 2/(10 - d) there.
    given = deciding(
        {"d": [0, 9]},
        {"x": "u*step(t - d)"},
        "u^2 + step(t - d)/4",
        controls={"u": FREE},
        constraints={"aim": "final(x) == 2"},
    )
    solution = tbopt.solve(given)
    assert solution.objective == pytest.approx(2, rel=1e-6) and solution.decisions["d"] == pytest.approx(
        6, abs=1e-3
    )


def test_an_optimum_on_a_fixed_break():
    prices = {"price": {"times": [0, 4], "values": [3, -1], "between": "step"}}
    solution = tbopt.solve(deciding({"d": [0, 10]}, {"x": "1"}, "2 + price*step(t - d)", series=prices))
    assert solution.objective == pytest.approx(14, rel=1e-8) and solution.decisions["d"] == pytest.approx(
        4, abs=1e-7
    )


def test_the_search_finds_the_best_of_many_seasons():
    gain = "exp(-((t - 6.25)/8)^2)*sin(2*pi*t)"
    given = deciding({"d": [0, 9.5]}, {"x": "1"}, f"1 - ({gain})*(step(t - d) - step(t - d - 0.5))")
    assert tbopt.solve(given).decisions["d"] == pytest.approx(6, abs=1e-3)


def test_a_yearly_campaign_moves_all_its_breaks():
    during = "step(mod(t, 1) - d) - step(mod(t, 1) - d - 0.2)"
    solution = tbopt.solve(deciding({"d": [0, 0.8]}, {"x": "1"}, f"1 - sin(2*pi*t)*({during})", horizon=4))
    assert solution.objective == pytest.approx(4 - 4 * math.sin(0.2 * math.pi) / math.pi, rel=1e-7)
    assert solution.decisions["d"] == pytest.approx(0.15, abs=1e-5)


def test_a_start_and_a_length_under_one_constraint():
    given = deciding(
        {"d": [0, 10], "length": [0, 10]},
        {"x": "1"},
        "30 - t*(10 - t)*(step(t - d) - step(t - stop))",
        parameters={"stop": "d + length"},
        constraints={"short": "length <= 2"},
    )
    solution = tbopt.solve(given)
    assert solution.decisions == pytest.approx({"d": 4, "length": 2}, abs=1e-4)
    assert solution.objective == pytest.approx(300 - 50 + 2 / 3, rel=1e-7)
    assert solution.constraints["short"].shadow_price == pytest.approx(-24, rel=1e-4)


@pytest.mark.parametrize("rate", [-1, 2])
def test_a_decision_in_an_initial_value(rate):
    # J = (1 - c)*a + 2*a*c^2 with a the integral of exp(rate*t), which is least at c = 1/4.
    area = (math.exp(4 * rate) - 1) / rate
    states, dynamics = {"x": "1 - c", "V": "c"}, {"x": f"{rate}*x", "V": "0"}
    solution = tbopt.solve(deciding({"c": [0, 0.9]}, dynamics, "x", f"{2 * area}*V^2", 4, states))
    assert solution.objective == pytest.approx(
        0.875 * area, rel=1e-6
    ) and solution.baseline_objective == pytest.approx(area)
    assert [solution.states[name][0] for name in states] == pytest.approx([0.75, 0.25], abs=1e-5)


def test_a_limit_on_a_decided_initial_value():
    given = deciding({"c": [0, 5]}, {"x": "-x"}, "-x", states={"x": "c"}, constraints={"cap": "x <= 2"})
    assert tbopt.solve(given).objective == pytest.approx(-2 * (1 - math.exp(-10)), rel=1e-6)


def test_a_peak_equals_a_chosen_capacity():
    data = case("lowest-peak").to_dict()
    data |= {"decisions": {"beds": {"bounds": [0, 1]}}, "constraints": {"cap": "I <= beds"}}
    data["objective"] = {"running": "2*u^2", "terminal": "100*beds"}
    solution = tbopt.solve(tbopt.Problem.from_dict(data))
    assert solution.objective == pytest.approx(14.808839, rel=1e-6) and solution.decisions[
        "beds"
    ] == pytest.approx(0.1017, abs=1e-4)


def total(formula, dynamics="u", start=0, bounds=(-5, 5), sense="minimize", **tables):
    data = problem(2, {"x": start}, {"u": list(bounds)}, {"x": dynamics}, **tables).to_dict()
    return tbopt.Problem.from_dict(data | {"objective": {"total": formula, "sense": sense}})


@pytest.mark.parametrize(
    ("given", "optimum"),
    [
        (total("peak(u) + (final(x) - 3)^2"), 1.4375),
        (total("peak(abs(u))", constraints={"aim": "final(x) == -3"}), 1.5),
        (total("peak(x) + integral((u + 1)^2)", start=4), 4),
        (total("-peak(-x) - integral(u^2)", "u - 1", sense="maximize"), -1.5),
        (total("(1 + integral(u^2))/integral(u)", bounds=(0.1, 5)), math.sqrt(2)),
        (total("sqrt(integral((u - t)^2) + 1) + 0*peak(x)"), 1),
        (total("peak(x)^2 + peak(-u) + integral(u^2)/2 - 4*final(x)", start=1), -4.25),
    ],
    ids=[
        "of a control",
        "of a kink",
        "at the start",
        "lowest value",
        "ratio",
        "unweighted peak",
        "two peaks",
    ],
)
def test_totals(given, optimum):
    assert tbopt.solve(given).objective == pytest.approx(optimum, rel=1e-6)


def test_the_sweep_takes_a_linear_total_and_names_the_rest():
    linear = total("3*(integral(u^2)/3 + (final(x) - 3)^2/3)")
    assert tbopt.solve(linear, method="sweep").objective == pytest.approx(3, rel=1e-6)
    for given, feature in [
        (case("lowest-peak"), "a peak"),
        (case("lockdown-start"), "decisions"),
        (total("integral(u^2)^2"), "not linear"),
    ]:
        with pytest.raises(tbopt.ProblemError, match=feature):
            tbopt.solve(given, method="sweep")


def test_a_peak_that_turns_out_to_be_rewarded_is_not_called_optimal():
    solution = unverified(total("(peak(x) - 3)^2 + integral(u^2)"))
    assert solution.status != "optimal"


def test_the_checks_refuse_a_decision_that_is_off_its_optimum():
    given = case("lockdown-start")
    late = Solver(given.with_values(start=14.3), Settings())
    late.solve(late.model.problem)
    candidate, free = late.found.best.candidate, late.model.with_problem(given)
    assert verify(late.model, candidate, 1e-6).passed
    failed = [name for name, check in verify(free, candidate, 1e-6).checks.items() if not check.passed]
    assert failed == ["pontryagin"]


def test_the_best_constant_policy():
    # For x' = u, J = integral of (u - t)^2 + 1: the best constant is u = 1, and it loses the variance of t.
    solution = tbopt.solve(total("integral((u - t)^2 + 1)"), constant=True)
    assert solution.constant.controls == {"u": pytest.approx(1, abs=1e-5)}
    assert (
        solution.to_dict()["constant"]["gain"] == pytest.approx(2 / 3, rel=1e-6)
        and "Varying" in solution.summary()
    )
    assert tbopt.solve(total("integral((u - t)^2 + 1)")).constant is None


def test_a_start_day_beside_a_smooth_control_is_verified():
    """Its slope is read at the campaign's two ends, which takes a finer mesh than the objective does."""
    campaign = case("campaign")
    found = tbopt.solve(campaign, search="off")
    start = found.decisions["start"]
    early, late = (
        tbopt.solve(campaign.with_values(start=start + step), search="off") for step in (-0.1, 0.1)
    )
    assert min(early.objective, late.objective) > found.objective
    assert early.objective - found.objective == pytest.approx(late.objective - found.objective, rel=0.2)
