"""Equilibria, stability and R0 under delays and Caputo's derivative, against closed forms and runs."""

import math

import numpy as np
import pytest

import tbopt

# Its equilibrium (1, b) has the trace b - 2 and the determinant 1, so the argument is acos(b/2 - 1).
BRUSSELATOR = {
    "horizon": 25,
    "order": "alpha",
    "parameters": {"alpha": 0.8, "b": 2.3},
    "states": {"x": 1.1, "y": 2.3},
    "dynamics": {"x": "1 - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"},
}
LATENT = {
    "horizon": 10,
    "parameters": {"beta": 3, "mu": 0.2, "gamma": 1, "tau": 0.5, "lag": 0},
    "states": {"S": 0.9, "I": 0.1},
    "definitions": {"cases": "beta*S*I", "ready": "exp(-mu*tau)*cases(t - tau)"},
    "dynamics": {"S": "mu - cases - mu*S", "I": "ready - gamma*I(t - lag) - mu*I"},
    "epidemiology": {"infected": ["I"], "new_infections": {"I": "ready"}},
}
R0 = 3 * math.exp(-0.1) / 1.2


def test_matignons_criterion_decides_and_the_portrait_agrees():
    problem = tbopt.Problem.from_dict(BRUSSELATOR)
    assert tbopt.analyze(problem.with_values(alpha=1), starts=2).equilibria[0].stability == "unstable"
    analysis = tbopt.analyze(problem, starts=2)
    (point,) = analysis.equilibria
    assert (point.stability, point.routh_hurwitz) == ("stable", None)
    (run,) = analysis.portrait(starts=1).runs
    assert np.abs(run["x"][run["t"] > 20] - 1).max() < 0.01


def test_branches_change_stability_at_matignons_edge():
    branches = tbopt.analyze(tbopt.Problem.from_dict(BRUSSELATOR), starts=1).branches("alpha", [0.8, 1])
    edge = math.acos(0.15) * 2 / math.pi
    assert [(point.value, point.period) for point in branches.hopf] == [(pytest.approx(edge), None)]
    assert {arc.stability: arc.values.max() for arc in branches.curves}["stable"] == pytest.approx(edge)


def test_a_delay_keeps_the_equilibria_and_r0_but_has_no_stability():
    analysis = tbopt.analyze(tbopt.Problem.from_dict(LATENT), starts=2)
    assert analysis.r0 == pytest.approx(R0)
    assert analysis.elasticities["tau"] == pytest.approx(-0.1)
    assert analysis.equilibria[1].state["S"] == pytest.approx(1 / R0)
    assert {(x.stability, x.stable, x.eigenvalues) for x in analysis.equilibria} == {("unknown", None, ())}
    branches = analysis.branches("tau", [0, 6])
    assert {arc.stability for arc in branches.curves} == {"unknown"}
    assert branches.bifurcation.value == pytest.approx(math.log(2.5) / 0.2)


def test_r0_is_given_only_while_a_delayed_outflow_cannot_overshoot():
    scan = tbopt.scan(tbopt.Problem.from_dict(LATENT), {"lag": [0, 0.3, 2]}, r0="only")
    assert [row.outputs["R0"] for row in scan.rows] == pytest.approx([R0, R0, math.nan], nan_ok=True)
    assert "With this delay" in scan.rows[2].message


@pytest.mark.parametrize("option", [{"effective": True}, {"period": 1}])
def test_what_follows_the_flow_is_refused(option):
    with pytest.raises(tbopt.ProblemError, match="for a model with a delay"):
        tbopt.analyze(tbopt.Problem.from_dict(LATENT), **option)


def test_a_total_that_leaves_out_those_in_transit_is_refused():
    dynamics = {"S": "gamma*I(t - tau) - cases", "I": "cases - gamma*I"}
    epidemiology = {"infected": ["I"], "new_infections": {"I": "cases"}}
    problem = tbopt.Problem.from_dict(LATENT | {"dynamics": dynamics, "epidemiology": epidemiology})
    with pytest.raises(tbopt.ProblemError, match="waiting it out"):
        tbopt.analyze(problem)
    assert tbopt.analyze(problem.with_values(tau=0), starts=1).r0 == pytest.approx(3)
