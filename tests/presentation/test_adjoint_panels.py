"""Costates, switching functions and outputs in `show`, against closed forms."""

import numpy as np
import pytest
from command_line import run
from small_studies import regulator

import tbopt

UNIT = {"bounds": [0, 1]}


def growth(sense="maximize", **tables):
    """Reinvest until t = 2. The costate is exp(2 - t) and then 3 - t, and dH/du = (costate - 1) x."""
    objective = {"running": "(1 - u)*x" if sense == "maximize" else "(u - 1)*x", "sense": sense}
    model = {"horizon": 3, "controls": {"u": UNIT}, "dynamics": {"x": "u*x"}, "objective": objective}
    return regulator(**model | {"parameters": {}} | tables)


def rationed(**tables):
    """x' = u, to maximise the integral of x. The costate is 3 - t, and the budget's price comes off that."""
    objective = {"running": "x", "sense": "maximize"}
    return growth(**{"dynamics": {"x": "u"}, "objective": objective} | tables)


def drawn(result, show, panel=-1):
    return tbopt.plot(result, show=show).axes[panel].lines[0].get_xydata().T


@pytest.mark.parametrize(("sense", "sign"), [("maximize", 1), ("minimize", -1)])
def test_signs_follow_the_objective_and_survive_saving(sense, sign, tmp_path):
    (tmp_path / "growth.toml").write_text(growth(sense, start_time=2020, horizon=2023).to_toml())
    options = ["--every", "1", "--out", tmp_path, "--json", "--figure-format", "none"]
    periods = run("solve", tmp_path / "growth.toml", "--show", "costate(x),switching(u)", *options).json[
        "periods"
    ]
    assert periods[2]["values"] == pytest.approx(
        {"costate(x)": sign / 2, "switching(u)": -sign * np.e**2 / 2}, rel=1e-4
    )
    time, costate = drawn(tmp_path, "costate(x)") - [[2020], [0]]
    assert costate == pytest.approx(sign * np.where(time < 2, np.exp(2 - time), 3 - time), abs=1e-3)
    time, phi = drawn(tmp_path, "switching(u)") - [[2020], [0]]
    assert phi == pytest.approx(
        sign * np.where(time < 2, np.e**2 - np.exp(time), np.e**2 * (2 - time)), abs=2e-3
    )


@pytest.mark.parametrize(
    ("tables", "price"),
    [
        ({"constraints": {"budget": "integral(u) <= 1"}}, 2),
        ({"constraints": {"budget": "1 >= integral(u)^2"}}, 2),
        ({"constraints": {"budget": "integral(u) <= 1.5"}, "controls": {"u": {"bounds": [0, "1 + t"]}}}, 2),
        ({"objective": {"running": "x", "total": "-integral(u)^2/2", "sense": "maximize"}}, 1.5),
        ({"objective": {"running": "x", "total": "-2*peak(x)", "sense": "maximize"}}, 2),
    ],
)
def test_a_budget_a_varying_bound_and_a_peak_have_their_price(tables, price):
    time, phi = drawn(tbopt.solve(rationed(**tables), search="off"), "switching(u)")
    early = time < 1
    assert phi[early] == pytest.approx(3 - price - time[early], abs=2e-3)


def test_a_held_control_has_the_mean_of_each_period_and_each_stratum_a_panel():
    problem = rationed(
        strata={"age": ["young", "old"]},
        parameters={"price[age]": [1, 2]},
        states={"x[age]": 0},
        controls={"u[age]": UNIT | {"hold": 1}},
        dynamics={"x[age]": "u[age]"},
        objective={"running": "sum(x[age] - price[age]*u[age] for age in age)", "sense": "maximize"},
        outputs={},
    )
    solution = tbopt.solve(problem, search="off")
    figure = solution.plot(show="switching(u),costate(x)", total=True)
    for axes, price in zip(figure.axes[3:], (1, 2), strict=True):
        time, phi = axes.lines[0].get_xydata().T
        assert np.interp([0.1, 1.9, 2.5], time, phi) == pytest.approx(np.array([2.5, 1.5, 0.5]) - price)
    assert [line.get_ydata()[0] for line in figure.axes[2].lines if len(line.get_ydata())] == pytest.approx(
        [3, 3]
    )


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"constraints": {"supply": "u*x <= 1"}}, "'supply' binds"),
        ({"controls": {"u": UNIT | {"max_change": 0.5}}}, "'max_change(u)' binds"),
        ({"objective": {"running": "x - sqrt(u)", "sense": "maximize"}}, "bends the wrong way"),
        ({"objective": {"running": "x - 5*abs(u - 0.5)", "sense": "maximize"}}, "kink"),
    ],
)
def test_a_slope_that_does_not_decide_the_control_is_refused(tables, words):
    solution = tbopt.solve(rationed(**tables), search="off", show="switching(u)")
    assert np.isnan(solution.periods[0].values["switching(u)"])
    assert words in solution.warnings[-1]
    with pytest.raises(tbopt.ProblemError, match="there is no switching"):
        solution.plot(show="switching(u)")


def test_only_an_optimum_has_costates():
    solution, simulation = tbopt.solve(regulator()), tbopt.simulate(regulator())
    time, costate = drawn([simulation, solution], "costate(x)")
    assert costate == pytest.approx(2 * np.sinh(1 - time) / np.cosh(1), abs=1e-4)
    for refused in (
        lambda: simulation.plot(show="costate(x)"),
        lambda: tbopt.simulate(regulator(), show="costate(x)"),
    ):
        with pytest.raises(tbopt.ProblemError, match="Ask solve for it"):
            refused()
    for show, words in (("costate(u)", "takes a state"), ("2*costate(x)", "item of its own")):
        with pytest.raises(tbopt.ProblemError, match=words):
            solution.plot(show=show)


def test_an_output_is_drawn_as_the_curve_behind_it():
    outputs = {
        "total": "3*integral(x)",
        "top": "2*peak(x)",
        "end": "final(x)^2",
        "share": "final(x)/peak(2*x)",
    }
    simulation = tbopt.simulate(regulator(dynamics={"x": "u - x"}, outputs=outputs))
    for name, (factor, rate) in {"total": (3, 1), "top": (2, 1), "end": (1, 2)}.items():
        time, values = drawn(simulation, name)
        assert values == pytest.approx(factor * np.exp(-rate * time), rel=1e-5)
    with pytest.raises(tbopt.ProblemError, match=r"no single curve.*made of: 2\*x, x"):
        simulation.plot(show="share")


def test_tradeoffs_share_a_figure():
    """With x' = -k u, a budget B for the integral of u^2 leaves 1 - k sqrt(B)."""
    tables = {"dynamics": {"x": "-w*u"}, "outputs": {"cost": "integral(u^2)", "cases": "final(x)"}}
    quick = {"budgets": [0.04, 0.16], "jobs": 1, "progress": False, "search": "off"}
    curves = [tbopt.tradeoff(regulator(**tables).with_values(w=w), **quick) for w in (1, 2)]
    burden, _ = tbopt.plot(curves).axes
    lines = {line.get_label(): line.get_ydata() for line in burden.lines}
    assert [*lines["$w$ = 1"], *lines["$w$ = 2"]] == pytest.approx([0.8, 0.6, 0.6, 0.2], abs=1e-5)
    assert tbopt.plot(curves, show="x").axes[0].get_xlabel().startswith("Time")
    with pytest.raises(tbopt.ProblemError, match="Draw them apart"):
        tbopt.plot(curves[0], tbopt.tradeoff(curves[0].problem, cost="cases", burden="cost", **quick))
