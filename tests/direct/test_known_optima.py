"""The direct method at its defaults against optima that are published, exact or computed otherwise."""

import math

import numpy as np
import pytest
from control_problems import AT_REST, CART, FREE, case, problem

import tbopt

# From fine collocation and a boundary-value solve of Pontryagin's conditions, which agree within 2e-8.
PAPERS = [
    ("two-strain", "I", 3011.679770, 4319.642952),
    ("two-strain", "II", 28949.34678, 47523.51851),
    ("two-strain", "III", 31726.74416, 51843.16146),
    ("indonesia", None, 1014.440831, 9588.304049),
    ("indonesia", "untreated", 1014.440831, 11359.82146),
    ("vaccination", "both", 340928649.8, 567312001.8),
    ("vaccination", "newborns", 519730875.6, 567312001.8),
    ("vaccination", "adults", 355104358.7, 567312001.8),
    ("vaccination", "linear", 14668.465, None),
    ("tb-hiv", "low-contact", 874.7101978, None),
    ("tb-hiv", "high-contact", 963.0166444, None),
    ("tb-hiv", "no-hiv-care", 958.0874517, None),
    ("tb-hiv", "hiv-care", 957.7615110, None),
    ("tb-hiv", "high-hiv-care", 957.7555907, None),
    ("tb-hiv", "eradication", 956.4742216, None),
    ("malang", None, 13.24975571, 30.77297832),
    ("malang", "treated-recover", 20.58940070, 30.77297832),
]


@pytest.mark.parametrize(("name", "scenario", "optimum", "baseline"), PAPERS)
def test_papers(name, scenario, optimum, baseline):
    solution = tbopt.solve(tbopt.load(name, scenario))
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert baseline is None or solution.baseline_objective == pytest.approx(baseline, rel=1e-7)
    assert not solution.recoveries and not solution.warnings
    assert len(solution.history) <= 3 and solution.iterations <= 45
    assert solution.history[-1]["intervals"] <= 40


@pytest.mark.parametrize(
    ("name", "optimum", "within"),
    [
        ("betts-tb", 5152.0731, 1e-6),
        ("age-groups-2", 1973.574717, 1e-6),
        ("linear-quadratic", math.tanh(1) / 2, 1e-6),
        ("brachistochrone", 0.8243386694, 1e-6),
        ("hypersensitive", 3.3620569, 1e-6),
        ("bryson-denham", 4, 1e-6),
        ("sir-lockdown", 0.5949025, 1e-6),
        ("fishing", 1.344082, 1e-5),
    ],
)
def test_cases(name, optimum, within):
    solution = tbopt.solve(case(name))
    assert solution.objective == pytest.approx(optimum, rel=within)
    assert not solution.recoveries and len(solution.history) <= 9


def test_linear_quadratic_trajectories():
    times = np.linspace(0, 1, 41)
    found = tbopt.solve(case("linear-quadratic")).at(times)
    state = np.cosh(1 - times) / np.cosh(1)
    costate = state * np.tanh(1 - times)
    np.testing.assert_allclose(found, np.column_stack([state, -state / 2 - costate, costate]), atol=2e-6)


def test_costates_of_two_strain():
    costates = tbopt.solve(tbopt.load("two-strain")).costates
    expected = [1.862315, 3.150959, 9.054316, 3.025655, 3.034072, 1.874189]
    np.testing.assert_allclose([values[0] for values in costates.values()], expected, rtol=1e-5)
    np.testing.assert_allclose([values[-1] for values in costates.values()], 0, atol=1e-9)


def test_phases_of_indonesia_are_those_of_its_figure():
    phases = tbopt.solve(tbopt.load("indonesia")).phases
    spans = [next((p.start, p.end) for p in phases[name] if p.level == "maximum") for name in phases]
    np.testing.assert_allclose(spans, [(0, 9.96), (0, 8.17), (0.40, 9.05)], atol=0.011)


def test_maximising_turns_the_objective_and_the_costates_round():
    lowest = tbopt.solve(problem(1, {"x": 1}, {"u": FREE}, {"x": "u"}, "x^2 + u^2"))
    highest = tbopt.solve(problem(1, {"x": 1}, {"u": FREE}, {"x": "u"}, "-x^2 - u^2", sense="maximize"))
    assert (lowest.objective, highest.objective) == pytest.approx((math.tanh(1), -math.tanh(1)), rel=1e-6)
    assert highest.costates["x"][0] == pytest.approx(-2 * math.tanh(1), rel=1e-6)


@pytest.mark.parametrize(("shortest", "horizon", "optimum"), [(0, 1, 2), (2, 2, 2.5)])
def test_free_horizon_inside_and_at_its_bound(shortest, horizon, optimum):
    home = {"home": "final(x) == 0"}
    solution = tbopt.solve(
        problem([shortest, 10], {"x": 1}, {"u": FREE}, {"x": "u"}, "1 + u^2", constraints=home)
    )
    assert (solution.horizon, solution.objective) == pytest.approx((horizon, optimum), rel=1e-6)
    assert solution.time[-1] == solution.horizon


@pytest.mark.parametrize(
    "exact",
    [
        problem(3, {"x": 0}, {"u": [-2, 2]}, {"x": "u"}, "(x - sin(t))^2 + (u - cos(t))^2"),
        problem(3, {"x": 0}, {"u": [-1, 1]}, {"x": "u - x"}, "x^2 + u^2"),
        problem(3, {"x": 1}, {"u": [0, 2]}, {"x": "-x - u"}, "u"),
        problem(3, {"x": 0}, {"u": [-2, 2]}, {"x": "u"}, terminal="(x - 1)^2"),
    ],
)
def test_an_optimum_of_zero(exact):
    assert abs(tbopt.solve(exact).objective) < 1e-12


def test_an_unstable_model():
    solution = tbopt.solve(problem(12, {"x": 1}, {"u": FREE}, {"x": "x + u"}, "x^2 + u^2"))
    assert solution.objective == pytest.approx(1 + math.sqrt(2), rel=1e-6)


def test_a_saddle_is_not_taken_for_the_optimum():
    # Doing nothing meets Pontryagin's conditions here, and costs 0.
    assert tbopt.solve(problem(1, {"x": 0}, {"u": [-1, 1]}, {"x": "u"}, "u^2 - 10*x^2")).objective < -2


def test_the_lower_of_two_valleys_of_the_hamiltonian_is_found():
    values = np.linspace(-2, 2, 400_001)
    solution = tbopt.solve(problem(1, {"x": 0}, {"u": [-2, 2]}, {"x": "u"}, "(u^2 - 1)^2", "x/2"))
    assert solution.objective == pytest.approx(((values**2 - 1) ** 2 + values / 2).min(), rel=1e-6)


def test_a_tight_tolerance_is_met():
    cart = problem(1, {"x": 1, "v": 0}, {"u": FREE}, CART, "u^2", constraints=AT_REST)
    assert tbopt.solve(cart, tolerance=1e-10).objective == pytest.approx(12, rel=1e-10)
    assert tbopt.solve(tbopt.load("malang"), tolerance=1e-9).objective == pytest.approx(13.24975571, rel=1e-9)


def test_small_errors_do_not_add_up_along_a_very_fine_mesh():
    assert tbopt.solve(tbopt.load("malang"), mesh=1000).objective == pytest.approx(13.24975571, rel=2e-9)
