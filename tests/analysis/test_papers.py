"""R0 and the equilibria of the five papers, against the formulas that they print and known values."""

from functools import cache
from types import SimpleNamespace

import pytest

import tbopt


@cache
def analysis_of(name, scenario=None):
    return tbopt.analyze(tbopt.load(name, scenario), starts=4)


@pytest.mark.parametrize(
    ("name", "scenario", "r0"),
    [
        ("two-strain", None, 25.48667),
        ("indonesia", None, 7.254027),
        ("vaccination", None, 4.660759),
        ("tb-hiv", "dies-out", 0.5827006),
        ("tb-hiv", "endemic", 4.952955),
        ("tb-hiv", "eradication", 1537.635),
        ("malang", None, 0.5723308),
    ],
)
def test_r0_its_formula_and_the_stability_that_it_implies(name, scenario, r0):
    analysis = analysis_of(name, scenario)
    assert analysis.r0 == pytest.approx(r0, rel=3e-7)
    assert all(analysis.conditions.values())
    expected = [("disease-free", True)] if r0 < 1 else [("disease-free", False), ("endemic", True)]
    assert [(found.kind, found.stable) for found in analysis.equilibria] == expected
    assert all(found.routh_hurwitz == found.stability for found in analysis.equilibria)
    # The formula is in the syntax of problem files, so a run at rest can evaluate it.
    data = analysis.problem.to_dict()
    data |= {
        "states": dict(analysis.equilibria[0].state),
        "outputs": {"r0": f"final({analysis.formula.text})"},
    }
    data["labels"] = {}
    assert tbopt.simulate(tbopt.Problem.from_dict(data).with_values(horizon=1e-3)).outputs[
        "r0"
    ] == pytest.approx(r0, rel=3e-7)


@pytest.mark.parametrize(
    ("name", "state"),
    [
        ("indonesia", [313.1714, 308.8485, 364.9425, 39.77445, 1245.017]),
        ("vaccination", [0, 214.5573, 45.59278, 735.3936, 4.456309]),
        ("malang", [2.051373, 0, 0, 0]),
    ],
)
def test_the_stable_equilibrium(name, state):
    assert list(analysis_of(name).equilibria[-1].state.values()) == pytest.approx(state, rel=3e-7)


@pytest.mark.parametrize(("u1", "u2"), [(0, 0), (0.3, 0.02)])
def test_the_vaccination_papers_formula(u1, u2):
    problem = tbopt.load("vaccination")
    v = SimpleNamespace(**problem.parameters)
    stay = v.kappa / ((v.mu + (1 - v.p) * v.kappa + v.alpha) * v.gamma + v.mu * (v.mu + v.alpha + v.kappa))
    exposed = v.b * v.beta * (v.xi * (v.mu * u1 + u2) / v.mu + 1 - u1) / (v.mu + u2)
    analysis = tbopt.analyze(problem, controls={"u1": u1, "u2": u2}, starts=1)
    assert analysis.r0 == pytest.approx(stay * exposed, rel=1e-11)
    assert [(set(total.weights), total.value) for total in analysis.totals] == [(set(problem.states), 1000)]
    assert all(len(found.eigenvalues) == 4 for found in analysis.equilibria)
    # Births that differ from deaths leave no equilibrium.
    assert {name for name, value in analysis.elasticities.items() if value is None} == {"b", "mu"}


def test_the_indonesia_papers_formula_and_the_prevention_that_it_calls_for():
    analysis = analysis_of("indonesia")
    v = SimpleNamespace(**analysis.problem.parameters)
    m = v.mu + v.rho + v.theta
    below = m * ((v.mu + v.delta) * (v.mu + v.alpha) + v.mu * v.gamma) + v.gamma * v.delta * (v.mu + v.theta)
    r0 = v.beta * (m + v.gamma * v.q) * ((1 - v.k) * v.mu + v.delta) / below
    assert analysis.r0 == pytest.approx(r0, rel=1e-11)
    assert analysis.thresholds["u1"].level == pytest.approx(1 - 1 / r0, rel=1e-10)
    assert analysis.thresholds["u2"].level is None


def tb_hiv_formula(problem, u=0.2):
    v = SimpleNamespace(**problem.parameters)
    s = v.pi1 / (v.mu_S + v.epsilon + u)
    exposed = s + v.theta1 * (v.pi2 + u * s) / v.mu_V + v.theta2 * (v.pi3 + v.epsilon * s) / v.mu_vih
    progress = v.omega * (v.nu * (1 - v.p) + v.p * (v.mu_L + v.nu))
    return v.beta * exposed * progress / ((v.mu_I + v.tau) * (v.mu_E + v.omega) * (v.mu_L + v.nu))


def test_the_tb_hiv_papers_formula_its_elasticities_and_its_threshold():
    analysis = analysis_of("tb-hiv", "dies-out")
    problem = analysis.problem
    assert analysis.r0 == pytest.approx(tb_hiv_formula(problem), rel=1e-11)
    assert tb_hiv_formula(problem, analysis.thresholds["u"].level) == pytest.approx(1, rel=1e-10)
    for name, value in problem.parameters.items():
        up, down = (tb_hiv_formula(problem.with_values({name: value * f})) for f in (1 + 1e-5, 1 - 1e-5))
        assert analysis.elasticities[name] == pytest.approx((up - down) / 2e-5 / analysis.r0, abs=1e-8), name


def test_the_resistant_strain_persists_alone_once_its_own_number_passes_1():
    problem = tbopt.load("two-strain").with_values(beta_star=0.029)
    v = SimpleNamespace(**problem.parameters)
    number = v.beta_star * v.k2 / ((v.mu + v.k2) * v.mu)
    analysis = tbopt.analyze(problem, starts=4)
    assert analysis.strains["L2+I2"].r0 == pytest.approx(number)
    (alone,) = [found for found in analysis.equilibria if found.strains == ("L2+I2",)]
    assert (alone.state["S"], alone.state["I1"], alone.stable) == (pytest.approx(12000 / number), 0, False)
