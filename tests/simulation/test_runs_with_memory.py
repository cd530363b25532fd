"""Runs with delays and fractional orders, against closed forms."""

import math
from fractions import Fraction

import numpy as np
import pytest
from control_problems import problem
from scipy.special import erfcx

import tbopt


def final(dynamics, horizon=1, states=None, controls=None, given=None, **tables):
    made = problem(horizon, states or dict.fromkeys(dynamics, 1), controls or {}, dynamics, **tables)
    run = tbopt.simulate(made, controls=given)
    assert list(run.states) == list(dynamics)
    return run.states["x"][-1]


def mittag_leffler(order, z):
    return math.fsum(z**k / math.gamma(order * k + 1) for k in range(160))


@pytest.mark.parametrize("order", [0.15, 0.6, 0.999])
def test_fractional_decay_is_mittag_lefflers_function(order):
    assert final({"x": "-x"}, order=order) == pytest.approx(mittag_leffler(order, -1), rel=1e-9)


def test_a_stiff_fractional_model():
    assert final({"x": "-300*x"}, order=0.5) == pytest.approx(erfcx(300), rel=1e-8)


def test_a_fractional_state_remembers_a_pulse():
    exact = 1 + (0.8**0.4 - 0.7**0.4) / math.gamma(1.4)
    assert final({"x": "step(t - 0.2) - step(t - 0.3)"}, order=0.4) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("delay", [7, 1, 0.3, 1e-5])
@pytest.mark.parametrize("copies", [1, 9])
def test_the_method_of_steps_gives_its_polynomials(delay, copies):
    """Nine copies are enough for the sparse factors."""
    terms = range(min(int(5 / delay) + 2, 80))
    exact = float(sum((-1) ** k * (5 - (k - 1) * Fraction(delay)) ** k / math.factorial(k) for k in terms))
    dynamics = {name: f"-{name}(t - {delay})" for name in "xabcdefgh"[:copies]}
    assert final(dynamics, 5) == pytest.approx(exact, rel=1e-8)


def test_both_kinds_of_memory_at_once():
    exact = 1 + sum((-1) ** k * (2.5 - (k - 1)) ** (0.7 * k) / math.gamma(0.7 * k + 1) for k in (1, 2, 3))
    assert final({"x": "-x(t - 1)"}, 2.5, order=0.7) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("given", [{"u": 3}, {"u": "3 + 0*x"}])
def test_a_control_has_its_baseline_before_the_start(given):
    control = {"u": {"bounds": [0, 5], "baseline": "t - 10"}}
    reached = final({"x": "u(t - 2)^2"}, 15, controls=control, given=given, start_time=10)
    assert reached == pytest.approx(1 + 8 / 3 + 27, rel=1e-9)


def test_a_definition_is_delayed_whole():
    tables = {
        "definitions": {"flow": "(2 + sin(t))*rate*x*c", "nested": "flow(t - 0.25)"},
        "series": {"rate": {"times": [-1, 1], "values": [0, 2]}},
    }
    written_out = final({"x": "-(2 + sin(t - 0.5))*(t + 0.5)*x(t - 0.5)*0.7"})
    decision = {"decisions": {"c": {"bounds": [0, 1], "baseline": 0.7}}}
    for rate in ("-flow(t - 0.5)", "-nested(t - 0.25)"):
        for c in ({"parameters": {"c": 0.7}}, decision):
            assert final({"x": rate}, **tables, **c) == pytest.approx(written_out, rel=1e-8)


def test_an_empty_compartment_stays_empty():
    dynamics = {"y": "-y(t - 0.1) - x*y", "x": "x*y - 3*x(t - 0.2)"}
    assert final(dynamics, states={"y": 1, "x": 0}) == 0


@pytest.mark.parametrize(
    ("rate", "order", "message"),
    [
        ("x^2 + x(t - 1)", 1, "beyond t = 0.785"),
        ("-2*sqrt(x(t - 1))", 1, "NaN"),
        ("x^2", 0.8, "beyond t = 0."),
    ],
)
def test_a_breakdown_is_explained(rate, order, message):
    with pytest.raises(tbopt.SolveError, match=message):
        final({"x": rate}, 3, order=order)


def test_the_curve_is_good_between_the_steps():
    run = tbopt.simulate(problem(1, {"x": 1}, {}, {"x": "-x"}, order=0.5))
    later = np.asarray(run.time) > 1e-4
    np.testing.assert_allclose(run.states["x"][later], erfcx(np.sqrt(run.time[later])), rtol=1e-6)


def test_a_state_keeps_its_digits_through_a_trough():
    """The logarithm falls to -70 and comes back, and y follows it one delay later."""
    dynamics = {"y": "(t - 11.8)*y + 0*x(t - 1)", "x": "y(t - 1)*(t - 12.8)*step(t - 1)"}
    assert final(dynamics, 24.6, states={"y": 1, "x": 3}) == pytest.approx(3, rel=1e-7)


def test_a_run_that_needs_too_many_steps_says_so(monkeypatch):
    monkeypatch.setattr("tbopt.simulation.ode.MOST_STEPS", 20)
    with pytest.raises(tbopt.SolveError, match="takes more than 20 steps"):
        final({"x": "y(t - 1e-3)", "y": "-x"}, 300)
