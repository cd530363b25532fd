"""Continuation, and the level at which the last endemic state goes, against closed forms."""

import math

import numpy as np
import pytest
from analysis_models import backward, model
from scipy import optimize

import tbopt


def sis(contact, parameters, people=1.0, **more):
    """SIS with recovery at the rate 1. The endemic share x solves contact(x) (1 - x) = 1."""
    definitions = {"x": f"I/{people}", "new": f"({contact})*S*x"}
    states = {"S": 0.99 * people, "I": 0.01 * people}
    return model(
        parameters, states, {"S": "I - new", "I": "new - I"}, {"I": "new"}, definitions=definitions, **more
    )


def branches(problem, name, values, **options):
    return tbopt.analyze(problem, starts=2).branches(name, values, **options)


def test_the_fold_and_the_coefficients_of_a_backward_bifurcation():
    found = branches(backward(), "beta", [5, 1])
    least = optimize.minimize_scalar(
        lambda x: (1 + 3 / (1 + 50 * x)) / (1 - x), bounds=(0, 0.9), options={"xatol": 1e-10}
    )
    (fold,) = found.folds
    assert (fold.value, fold.r0, fold.state["I"]) == pytest.approx((least.fun, least.fun / 4, least.x))
    # With S = 1 - I, I' = beta I (1 - I) - I - 3 I/(1 + 50 I), whose second derivative is 300 - 2 beta.
    point = found.bifurcation
    assert (point.value, point.a, point.b, point.direction) == pytest.approx((4, 292, 1, "backward"))
    assert not found.warnings


@pytest.mark.parametrize("people", [1e-3, 1e9])
def test_two_folds_beyond_a_forward_bifurcation(people):
    found = branches(sis("b*(1 + 30*x^2)", {"b": 2}, people), "b", [0.1, 2])
    shares = np.sort(np.roots([90, -60, 1]))[::-1]
    assert [fold.state["I"] / people for fold in found.folds] == pytest.approx(shares)
    assert [fold.value for fold in found.folds] == pytest.approx(1 / ((1 + 30 * shares**2) * (1 - shares)))
    assert (found.bifurcation.direction, found.bifurcation.a) == ("forward", pytest.approx(-2 / people))
    assert [arc.stability for arc in found.curves if arc.kind == "endemic"] == [
        "stable",
        "unstable",
        "stable",
    ]


def test_an_isola_where_r0_neither_crosses_1_nor_rises_steadily():
    found = branches(sis("(0.25 + 5*x)*exp(-(p - 1)^2)", {"p": 1}), "p", [-1, 1.2, 3])
    reach = math.sqrt(math.log(5 * 0.525**2))
    assert [fold.value for fold in found.folds] == pytest.approx([1 - reach, 1 + reach])
    assert [len(row) for row in found.equilibria] == [1, 3, 1]
    assert found.bifurcation is None
    assert "R0 does not cross 1 from p = -1 to 3" in found.notes[0]
    with pytest.raises(tbopt.ProblemError, match="does not rise or fall steadily"):
        found.plot(x="R0")


def test_a_hump_of_r0_between_two_values_has_its_endemic_curve():
    found = branches(sis("1.0001*exp(-(p - 1.1)^2)", {"p": 1}), "p", [0, 4])
    ends = pytest.approx(1.1 + np.array([-1, 1]) * math.sqrt(math.log(1.0001)))
    assert [point.value for point in found.bifurcations] == ends
    assert sorted(found.curves[-1].values[[0, -1]]) == ends


def test_a_fold_at_the_corner_of_a_limit_to_treatment():
    rate = "beta*S*I - I - 2*min(I, 0.05)"
    problem = model({"beta": 2}, {"S": 0.99, "I": 0.01}, {"S": f"-({rate})", "I": rate}, {"I": "beta*S*I"})
    smooth = 1.2 + math.sqrt(1.2**2 - 1)
    assert [fold.value for fold in branches(problem, "beta", [1, 4]).folds] == pytest.approx(
        [smooth, 3 / 0.95]
    )


def test_the_hopf_point_of_rosenzweig_and_macarthur():
    new = "2*S*I/(30 + S)"
    problem = model(
        {"K": 50}, {"S": 50, "I": 1}, {"S": f"S*(1 - S/K) - {new}", "I": f"{new} - I"}, {"I": new}
    )
    (point,) = branches(problem, "K", [60, 92]).hopf
    assert (point.value, point.period) == pytest.approx((90, 2 * math.pi * math.sqrt(3)))


def test_coexistence_between_two_values_is_entered_from_a_strain_alone():
    second = "2*(S + 0.01*I1)*I2"
    dynamics = {"S": "I1 + I2 - b*S*I1 - 2*S*I2", "I1": "b*S*I1 - I1 - 0.02*I1*I2", "I2": f"{second} - I2"}
    problem = model({"b": 3}, {"S": 0.98, "I1": 0.01, "I2": 0.01}, dynamics, {"I1": "b*S*I1", "I2": second})
    found = branches(problem, "b", [1.5, 3], against="R0_I1")
    ends = pytest.approx([2.02, 0.99 / 0.49])
    assert [point.value for point in found.invasions] == ends
    (both,) = (arc for arc in found.curves if len(arc.strains) == 2)
    assert (sorted(both.r0["R0_I1"][[0, -1]]), both.stability) == (ends, "stable")


# (1 + 4 x)(1 - x) is at most 25/16, so an endemic state needs a factor of 0.64 where R0 = 1 needs 1.
@pytest.mark.parametrize(
    ("contact", "bounds", "level", "eliminates", "subcritical"),
    [
        ("2*(1 - u)", [0, 1], 0.5, 0.5, False),
        ("2*(1 - u)*(1 + 4*x)", [0, 1], 0.5, 0.68, True),
        ("2*(1 - u)*(1 + 4*x)", [0, 0.6], 0.5, None, True),
        ("0.8*(1 - u)*(1 + 4*x)", [0, 1], None, 0.2, True),
        ("2*u*(1 + 4*x)", [0, 1], 0.5, 0.32, True),
        ("2/(1 + u)*(1 + 4*x)", [0, math.inf], 1, 2.125, True),
    ],
)
def test_the_level_at_which_the_last_endemic_state_goes(contact, bounds, level, eliminates, subcritical):
    analysis = tbopt.analyze(sis(contact, {}, controls={"u": {"bounds": bounds}}), starts=2)
    found = analysis.thresholds["u"]
    assert (found.level, found.eliminates, found.subcritical) == pytest.approx(
        (level, eliminates, subcritical)
    )
    assert ("not enough to end the disease" in analysis._repr_html_()) == subcritical


@pytest.mark.parametrize(
    ("factor", "free"),
    [("0.8*u", (0, 0.8)), ("2*u", (0, 0.32)), ("0.28 + 4*(u - 0.5)^2", (0.2, 0.8)), ("2*(1 - u)", None)],
)
def test_where_more_of_a_control_brings_an_endemic_state_back(factor, free):
    analysis = tbopt.analyze(sis(f"({factor})*(1 + 4*x)", {}, controls={"u": {"bounds": [0, 1]}}), starts=2)
    assert analysis.thresholds["u"].free == pytest.approx(free)
    said = "None was found from u = {} to {}.".format(*free) if free else "lasts until u = 0.68."
    assert said in analysis._repr_html_()


@pytest.mark.parametrize(("contact", "below"), [("b*(1 + 30*x^2)", True), ("b", False)])
def test_endemic_states_below_a_forward_bifurcation_are_pointed_out(contact, below):
    text = branches(sis(contact, {"b": 2}), "b", [0.1, 2])._repr_html_()
    assert "is forward" in text
    assert ("Even so, endemic states exist where R0 is below 1" in text) == below


@pytest.mark.parametrize("weight", ["1", "(1 + b)"])
def test_a_fold_with_a_conserved_total_in_each_of_several_groups(weight):
    """Each group's S is counted in units of its own, which may change along the curve."""
    groups, shares = range(4), "(I0 + I1 + I2 + I3)/4"
    new = {f"I{i}": f"b*x*(1 + 4*x)*S{i}/{weight}" for i in groups}
    dynamics = {f"S{i}": f"{weight}*(I{i} - {new[f'I{i}']})" for i in groups}
    dynamics |= {name: f"{rate} - {name}" for name, rate in new.items()}
    states = {name: f"0.9*{weight}" if name[0] == "S" else 0.1 for name in dynamics}
    found = branches(model({"b": 2}, states, dynamics, new, definitions={"x": shares}), "b", [0.1, 2])
    assert [(fold.value, fold.state["I0"]) for fold in found.folds] == [pytest.approx((0.64, 3 / 8))]
    assert not found.warnings
    # The steps become tiny if the totals' order is taken for a change.
    assert sum(len(arc.values) for arc in found.curves) < 300


def test_a_state_that_one_run_never_fills_is_not_taken_for_signed():
    """At p = 0 the contacts are 1e-30, and E holds the integrator's error alone."""
    new = "(0.2 + 8*I)*exp(-((p - 1.25)/0.15)^2)*S*I"
    dynamics = {"S": f"I - {new}", "E": f"{new} - 3*E", "I": "3*E - I"}
    problem = model({"p": 1}, {"S": 0.9, "E": 0, "I": 0.1}, dynamics, {"E": new}, ["E", "I"])
    found = branches(problem, "p", [0, 1.25])
    # At rest S = 1 - 4 I/3, and (0.2 + 8 I) S is largest at I = 0.3625.
    assert [fold.value for fold in found.folds] == pytest.approx(
        [1.25 - 0.15 * math.sqrt(math.log(3.1 * 31 / 60))]
    )
    assert [arc.kind for arc in found.curves] == ["disease-free", "endemic", "endemic"]


def test_infection_from_outside_leaves_no_disease_free_state_in_a_closed_population():
    new = "(2*I + 1e-6)*S"
    problem = model({}, {"S": 0.9, "I": 0.1}, {"S": f"I - {new}", "I": f"{new} - I"}, {"I": "2*S*I"})
    assert [point.kind for point in tbopt.analyze(problem, starts=2).equilibria] == ["endemic"]
