"""Derivatives where a peak, a limit or a kink slides: right within their errors, or withheld."""

import numpy as np
import pytest
from command_line import run
from control_problems import FREE, problem
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import tbopt
from tbopt.studies.sensitivity import differences

OUTBREAK = """
horizon = 20
parameters = { beta = 1.2, pw = 5 }
states = { S = 990, I = 10 }
controls = { u = { bounds = [0, 0.9] } }
dynamics = { S = "-beta*S*I/1000 - u*S", I = "beta*S*I/1000 - 0.5*I" }
objective = { total = "pw*peak(I) + integral(2000*u^2)" }
outputs = { cases = "integral(beta*S*I/1000)" }
"""


def cases_by_shooting(beta):
    """Pontryagin's conditions: the costates are (0, pw) at the peak, and they and u are 0 after it."""

    def rates(_, y):
        S, I, a, b, _ = y  # noqa: E741
        u, infections = a * S / 4000, beta * S * I / 1000
        costates = [(a - b) * beta * I / 1000 + a * u, (a - b) * beta * S / 1000 + 0.5 * b]
        return [-infections - u * S, infections - 0.5 * I, *costates, infections]

    def end(span, start):
        return solve_ivp(rates, span, start, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]

    def misses(z):
        S, _, a, b, _ = end((0, z[2]), [990, 10, z[0], z[1], 0])
        return [a, b - 5, beta * S / 1000 - 0.5]

    a, b, time = fsolve(misses, [0.8, 14, 6.4], xtol=1e-10)
    return end((time, 20), end((0, time), [990, 10, a, b, 0]) * [1, 1, 0, 0, 1])[4]


def within_errors(result, name, exact):
    for key, slope in exact.items():
        error = result.errors[name]["outputs"][key]
        assert abs(result.derivatives[name]["outputs"][key] - slope) <= error < 0.01 * max(abs(slope), 1)


def test_a_peak_at_one_instant(tmp_path):
    (tmp_path / "peak.toml").write_text(OUTBREAK)
    printed = run("sensitivity", tmp_path / "peak.toml", "--wrt", "beta", "--out", tmp_path).stdout
    result = tbopt.read(tmp_path / "sensitivity.json")
    within_errors(result, "beta", {"cases": (cases_by_shooting(1.2001) - cases_by_shooting(1.1999)) / 2e-4})
    assert result.elasticities["beta"]["outputs"]["cases"] == pytest.approx(0.904, abs=2e-3)
    assert result.warnings == () and "further solves" in printed


def capped(cap):
    """u follows its aim of top - t, but for the limit."""
    return problem(
        1,
        {"x": 0},
        {"u": FREE},
        {"x": "u"},
        "1 + (u - top + t)^2",
        parameters={"top": 1, "cap": cap},
        constraints={"supply": "u + 0*x <= cap"},
        outputs={"used": "final(x)"},
    )


def test_a_limit_that_binds_over_a_stretch():
    # It binds until top - cap, so the use is top - 1/2 - (top - cap)^2/2.
    result = tbopt.sensitivity(capped(0.63), wrt="cap", search="off")
    within_errors(result, "cap", {"used": 0.37})
    time, slopes = result.solution.time, result.control_derivatives["cap"]["u"]
    clear = np.abs(time - 0.37) > 0.05
    np.testing.assert_allclose(slopes[clear], time[clear] < 0.37, atol=1e-2)


def test_many_names_are_tested_together_and_still_follow_each_other():
    given = problem(
        1,
        {"x": "start"},
        {"u": FREE},
        {"x": "u"},
        "price*(u - aim)^2 + 1",
        parameters={"half": 0.5, "aim": "2*half", "start": 1, "price": 2},
        outputs={"far": "max(final(x), 0)"},
    )
    result = tbopt.sensitivity(given, search="off")
    assert result.differenced == ()
    for name, slope in {"half": 2, "aim": 1, "start": 1, "price": 0}.items():
        within_errors(result, name, {"far": slope})


def resting(level):
    outputs = {"over": "integral(max(x - level, 0))", "kinked": "abs(final(x) - 1)"}
    parameters = {"level": level, "aim": 1}
    return problem(
        1, {"x": 0}, {"u": FREE}, {"x": "u"}, "1 + (u - aim)^2", parameters=parameters, outputs=outputs
    )


@pytest.mark.parametrize("level", [0.37, 0])
def test_a_kink_that_slides_through_an_output(level):
    # x = t, so the output is (1 - level)^2/2.
    within_errors(tbopt.sensitivity(resting(level), wrt="level", search="off"), "level", {"over": level - 1})


def test_a_derivative_that_does_not_exist_is_withheld_everywhere():
    result = tbopt.sensitivity(resting(0.5), wrt="aim", search="off")
    document = result.to_dict()
    assert {document[key]["aim"]["outputs"]["kinked"] for key in ("derivatives", "elasticities")} == {None}
    within_errors(result, "aim", {"over": 0.375})
    assert "by aim are withheld" in result.warnings[-1] and "–" in result._repr_html_()
    assert [len(axes.patches) for axes in result.plot().axes] == [1, 1, 0]


def test_without_further_solves_only_the_objective_has_a_derivative(monkeypatch):
    monkeypatch.setattr(differences.Differences, "_results", lambda *_: None)
    result = tbopt.sensitivity(capped(0.63), wrt="cap", search="off")
    assert result.derivatives["cap"]["objective"] == pytest.approx(-(0.37**2), rel=1e-2)
    assert np.isnan(result.derivatives["cap"]["outputs"]["used"]) and "withheld" in result.warnings[-1]
    assert np.isnan(result.control_derivatives["cap"]["u"]).all() and result.plot("controls")


def test_a_step_at_the_start_of_the_run():
    given = problem(
        1,
        {"x": 0},
        {"u": FREE},
        {"x": "u*step(t - opens)"},
        "1 + (u - 1)^2",
        parameters={"opens": 0},
        outputs={"far": "final(x)"},
    )
    result = tbopt.sensitivity(given, search="off")
    within_errors(result, "opens", {"far": -1})
    assert "one-sided" in result.warnings[-1]


def test_a_state_that_all_but_vanishes_and_an_output_that_is_0():
    given = problem(
        1,
        {"x": 1, "y": 0},
        {"u": FREE},
        {"x": "-rate*x", "y": "u"},
        "x + u^2",
        parameters={"rate": 45},
        constraints={"aim": "final(y) == rate/7"},
        outputs={"left": "final(x)", "missed": "final(y) - rate/7"},
    )
    result = tbopt.sensitivity(given, search="off")
    # It is exp(-rate), whose elasticity is -rate.
    assert not abs(result.elasticities["rate"]["outputs"]["left"] + 45) > 0.5
    assert result.derivatives["rate"]["outputs"]["missed"] == pytest.approx(0, abs=1e-8)


def test_the_errors_of_a_smooth_problem_cover_what_the_tolerance_changes():
    usual, tight = (tbopt.sensitivity(tbopt.load("two-strain"), tolerance=x) for x in (1e-6, 1e-10))
    assert usual.differenced == ()
    for name, own in tight.derivatives.items():
        for key, slope in own["outputs"].items():
            errors = usual.errors[name]["outputs"][key] + tight.errors[name]["outputs"][key]
            assert abs(usual.derivatives[name]["outputs"][key] - slope) <= 2 * errors, (name, key)
