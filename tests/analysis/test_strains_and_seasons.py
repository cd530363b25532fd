"""Each strain's own numbers, and the R0 of a whole period."""

import math
from itertools import pairwise

import numpy as np
import pytest
from analysis_models import competing, model
from scipy import integrate, optimize

import tbopt


def test_each_strain_has_elasticities_and_an_invasion_number():
    first, second = tbopt.analyze(competing(), starts=2).strains.values()
    assert second.elasticities == pytest.approx({"b1": 0, "b2": 1, "g": -0.9, "mu": -0.1})
    assert (first.invasion, second.invasion) == pytest.approx((3 / 2, 2 / 3))
    assert tbopt.analyze(competing(b2=0.5), starts=2).strains["I1"].invasion is None


def test_two_diseases_that_ignore_each_other_invade_with_their_own_r0():
    """That holds only if the infections of people who have the other disease count as new."""
    dynamics = {
        "S": "A + 2*B - (fA + fB)*S",
        "A": "fA*S - fB*A - A + 2*C",
        "B": "fB*S - fA*B - 2*B + C",
        "C": "fB*A + fA*B - 3*C",
    }
    states, forces = {"S": 0.98, "A": 0.01, "B": 0.01, "C": 0}, {"fA": "3*(A + C)", "fB": "5*(B + C)"}
    problem = model({}, states, dynamics, {"A": "fA*S", "B": "fB*S"}, ["A", "B", "C"], definitions=forces)
    strains = tbopt.analyze(problem, starts=2).strains.values()
    assert [strain.invasion for strain in strains] == pytest.approx([3, 2.5])


def test_each_strain_is_scanned_and_has_labelled_contours_and_a_prcc():
    scan = tbopt.scan(competing(), {"b2": [0, 1, 2], "g": [0.4, 0.9]}, progress=False)
    assert [row.outputs["R0_I2"] for row in scan.rows] == pytest.approx([0, 0, 2, 1, 4, 2])
    assert {"1", "2", "3"} <= {text.get_text() for text in scan.plot(show="R0_I2").axes[0].texts}
    study = tbopt.sensitivity(competing(), vary={"b2": (1, 2), "g": (0.8, 1)}, samples=8, progress=False)
    assert study.prcc["b2"].outputs["R0_I2"].value > 0.9


def seir(contact, births="mu", **more):
    dynamics = {"S": f"{births} - new - mu*S", "E": "new - 1.5*E", "I": "E - 2*I"}
    definitions = {"new": f"({contact})*S*I"}
    return model(
        {"mu": 0.5},
        {"S": 0.9, "E": 0, "I": 0.1},
        dynamics,
        {"E": "new"},
        ["E", "I"],
        definitions=definitions,
        **more,
    )


def by_floquet(contact, edges):
    """The r at which the monodromy matrix of `seir`, by SciPy, has the spectral radius 1."""

    def excess(r):
        y = np.eye(2).ravel()
        for ends in pairwise(edges):

            def rates(t, y, ends=ends):
                return (np.array([[-1.5, contact(t, sum(ends) / 2) / r], [1, -2]]) @ y.reshape(2, 2)).ravel()

            y = integrate.solve_ivp(rates, ends, y, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        return np.abs(np.linalg.eigvals(y.reshape(2, 2))).max() - 1

    return optimize.brentq(excess, 0.3, 5)


def test_the_r0_of_a_period_with_seasonal_contacts_and_births():
    def susceptible(t):
        return 1 + 0.4 * (0.5 * math.cos(math.pi * t) + math.pi * math.sin(math.pi * t)) / (0.25 + math.pi**2)

    expected = by_floquet(lambda t, _: 4 * (1 + 0.9 * math.sin(math.pi * t)) * susceptible(t), [0, 2])
    analysis = tbopt.analyze(seir("4*(1 + 0.9*sin(pi*t))", "mu + 0.4*cos(pi*t)"), period=2)
    assert (analysis.r0, analysis.strains["E+I"].r0) == pytest.approx((expected, expected), rel=1e-7)
    assert not (analysis.elasticities or analysis.thresholds or analysis.equilibria)


def test_a_season_by_steps_by_a_series_and_by_a_baseline():
    expected = by_floquet(lambda _, middle: 12 * (middle < 0.3), [0, 0.3, 1])
    table = {"times": [year + part for year in range(10) for part in (0, 0.3)], "values": [12, 0] * 10}
    series = {"term": table | {"between": "step"}}
    controls = {"u": {"bounds": [0, 12], "baseline": "term"}}
    for problem in (
        seir("12*step(0.3 - mod(t, 1))"),
        seir("term", series=series),
        seir("u", series=series, controls=controls),
    ):
        assert tbopt.analyze(problem, period=1).r0 == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("contact", "period"), [("2 + cos(2*pi*t)", 0.5), ("2 + cos(2*pi*t) + step(t - 8)", 1), ("2 + t/100", 20)]
)
def test_a_model_that_is_not_periodic_is_refused(contact, period):
    with pytest.raises(tbopt.ProblemError, match=f"not periodic with the period {period}"):
        tbopt.analyze(seir(contact), period=period)


@pytest.mark.parametrize("contact", ["2 + cos(2*pi*t/365)", "(2 + cos(2*pi*t))*exp(-t/1e4)"])
def test_a_slow_season_or_trend_in_a_long_run_is_not_taken_to_repeat(contact):
    with pytest.raises(tbopt.ProblemError, match="not periodic with the period 1"):
        tbopt.analyze(seir(contact).with_values({"horizon": 3650}), period=1)


def test_an_invasion_number_of_1_decides_nothing():
    analysis = tbopt.analyze(competing(b2=3), starts=2)
    assert [strain.invasion for strain in analysis.strains.values()] == pytest.approx([1, 1])
    assert analysis._repr_html_().count("does not decide whether it can invade") == 2


def test_a_growing_population_has_no_r0_over_a_period():
    analysis = tbopt.analyze(seir("2 + cos(2*pi*t)", "0.6*S"), period=1)
    assert analysis.r0 is None
    assert "grows or dies out" in analysis.warnings[0]
