"""`analyze` on models with closed forms, and on those where R0 has no meaning."""

import json
import pickle

import numpy as np
import pytest
from analysis_models import backward, competing, groups, model, seir, sir

import tbopt
from tbopt.analysis.equilibria import routh_hurwitz


def open_sis(infection="b*S*I", extra="", new=None, **parameters):
    dynamics = {"S": f"0.1 - {infection} - 0.1*S", "I": f"{infection} - I {extra}"}
    return model({"b": 3} | parameters, {"S": 0.9, "I": 0.1}, dynamics, {"I": new or infection})


@pytest.mark.parametrize(("people", "time"), [(1e3, 1), (1e10, 1e-8), (1e-6, 1e6)])
def test_any_units_with_derived_parameters_and_a_count_of_cases(people, time):
    analysis = tbopt.analyze(seir(people, time), starts=4)
    r0 = 3 * 0.7 / (0.72 * 0.52)
    free, endemic = analysis.equilibria
    assert analysis.r0 == pytest.approx(r0, rel=1e-10)
    assert (free.stable, endemic.stable, analysis.accumulators) == (False, True, ("C",))
    assert endemic.state["S"] / people == pytest.approx(1 / r0, rel=1e-10)
    assert endemic.state["I"] / people == pytest.approx(0.02 * (r0 - 1) / 3, rel=1e-10)
    assert "C" not in endemic.state
    # N0 cancels between beta and the births, and mu between the births and the disease-free state.
    expected = {"N0": 0, "births": 1, "b": 1, "mu": -0.02 / 0.72 - 0.02 / 0.52}
    assert {name: analysis.elasticities[name] for name in expected} == pytest.approx(expected)


def test_without_births_everybody_counts_as_susceptible():
    analysis = tbopt.analyze(sir().with_values(R=100), starts=2)
    (free,) = analysis.equilibria
    assert (analysis.r0, analysis.formula.text) == (pytest.approx(8), "beta/gamma")
    assert analysis.formula.latex == r"\frac{\beta}{\gamma}"
    assert free.state == pytest.approx({"S": 1100, "I": 0, "R": 0})
    assert (free.isolated, free.stable) == (False, False)
    assert any("continuum" in note for note in analysis.notes)
    # Any vaccination at all empties S in the end, so R0 jumps past 1.
    assert analysis.thresholds["u"].level is None
    assert tbopt.analyze(sir().with_values(beta=0.2), starts=2).equilibria[0].stability == "neutral"


def test_a_population_given_by_a_parameter_moves_r0():
    problem = model(
        {"N": 1000, "b": 0.002, "g": 0.5, "I0": 3},
        {"S": "N - I0", "I": "I0", "R": 0, "C": 0},
        {"S": "-b*S*I", "I": "b*S*I - g*I", "R": "g*I", "C": "b*S*I"},
        {"I": "b*S*I"},
    )
    analysis = tbopt.analyze(problem, starts=2)
    assert analysis.equilibria[0].state == pytest.approx({"S": 1000, "I": 0, "R": 0, "C": 0})
    assert analysis.elasticities == pytest.approx({"N": 1, "b": 1, "g": -1, "I0": 0})


def test_rates_that_decide_where_in_a_continuum_the_population_rests():
    problem = model(
        {"p": 0.3, "q": 0.1},
        {"S": 1, "A": 0, "B": 0, "I": 0},
        {"S": "-(p + q)*S", "A": "p*S - 2*A*I", "B": "q*S", "I": "2*A*I - I"},
        {"I": "2*A*I"},
    )
    analysis = tbopt.analyze(problem, starts=2)
    assert analysis.r0 == pytest.approx(2 * 0.3 / 0.4)
    assert analysis.elasticities == pytest.approx({"p": 0.25, "q": -0.25})


def test_a_baseline_follows_its_parameter_unless_the_control_is_given():
    new, control = "3*(1 - u)*(1 - I)*I", {"bounds": [0, np.inf], "baseline": "c"}
    problem = model({"c": 0.2}, {"I": 0.1}, {"I": f"{new} - I"}, {"I": new}, controls={"u": control})
    analysis = tbopt.analyze(problem, starts=1)
    assert analysis.elasticities["c"] == pytest.approx(-0.25)
    assert analysis.thresholds["u"].level == pytest.approx(2 / 3)
    assert tbopt.analyze(problem, controls={"u": 0.2}, starts=1).elasticities["c"] == 0


def test_bacteria_in_water_are_not_people():
    problem = model(
        {"b": 1e-9, "x": 1e4, "d": 0.3, "g": 0.2},
        {"S": 9990, "I": 10, "W": 1e6, "R": 0},
        {"S": "-b*S*W", "I": "b*S*W - g*I", "W": "x*I - d*W", "R": "g*I"},
        {"I": "b*S*W"},
        ["I", "W"],
    )
    assert tbopt.analyze(problem, starts=1).r0 == pytest.approx(1e4 * 1e-9 * 1e4 / 0.06)


def test_hosts_and_vectors_give_a_square_root():
    bites = {"I": "a*S*W/H", "W": "c*U*I/H"}
    problem = model(
        {"a": 0.15, "c": 0.12, "g": 0.05, "m": 0.1, "H": 1000, "M": 5000},
        {"S": "H - 1", "I": 1, "U": "M", "W": 0},
        {"S": "g*I - a*S*W/H", "I": "a*S*W/H - g*I", "U": "m*W - c*U*I/H", "W": "c*U*I/H - m*W"},
        bites,
    )
    analysis = tbopt.analyze(problem, starts=2)
    assert analysis.r0 == pytest.approx(18**0.5)
    assert "sqrt" in analysis.formula.text
    assert [analysis.elasticities[name] for name in "HM"] == pytest.approx([-0.5, 0.5])


def test_both_endemic_equilibria_of_a_backward_bifurcation():
    analysis = tbopt.analyze(backward())
    roots = sorted(np.roots([-125, 72.5, -1.5]))
    assert [found.state["I"] for found in analysis.equilibria] == pytest.approx([0, *roots])
    assert [found.stable for found in analysis.equilibria] == [True, False, True]
    assert any("below 1" in note for note in analysis.notes)
    branches = analysis.branches("beta", [1, 1.5, 2, 3, 5])
    assert [len(row) for row in branches.equilibria] == [1, 1, 3, 3, 2]
    assert branches.r0 == pytest.approx([0.25, 0.375, 0.5, 0.75, 1.25])


@pytest.mark.parametrize("beta", [1.87, 2, 3.5, 3.99])
def test_the_search_finds_both_arms_near_the_fold_and_near_r0_of_1(beta):
    found = tbopt.analyze(backward().with_values(beta=beta)).equilibria
    roots = sorted(np.roots([-50 * beta, 49 * beta - 50, beta - 4]))
    assert [each.state["I"] for each in found] == pytest.approx([0, *roots])


def test_competing_strains():
    analysis = tbopt.analyze(competing(), starts=4)
    assert {name: strain.r0 for name, strain in analysis.strains.items()} == pytest.approx({"I1": 3, "I2": 2})
    found = {each.strains: (each.state["S"], each.stable) for each in analysis.equilibria}
    assert found == {
        (): (1, False),
        ("I1",): (pytest.approx(1 / 3), True),
        ("I2",): (pytest.approx(0.5), False),
    }
    assert set(tbopt.analyze(competing(b2=3), starts=1).elasticities.values()) == {None}


def test_many_groups_with_a_total_each():
    analysis = tbopt.analyze(groups(7), starts=2)
    assert (analysis.r0, analysis.thresholds["u"].level) == pytest.approx((4, 0.75))
    assert sorted(total.value for total in analysis.totals) == pytest.approx(100 * np.arange(1, 8))
    endemic = analysis.equilibria[1]
    assert (endemic.state["S6"], endemic.stable, endemic.polynomial) == (pytest.approx(175), True, None)


def test_eigenvalues_and_polynomial_in_closed_form():
    endemic = tbopt.analyze(open_sis(), starts=2).equilibria[1]
    assert endemic.polynomial == pytest.approx([1, 0.3, 0.2])
    assert endemic.eigenvalues == pytest.approx(tuple(np.roots([1, 0.3, 0.2])))
    assert tbopt.analyze(open_sis(b=1), starts=2).equilibria[0].stable is None


def test_routh_hurwitz_agrees_with_the_roots():
    random = np.random.default_rng(0)
    for degree in list(range(1, 13)) * 5:
        roots = np.linalg.eigvals(random.normal(size=(degree, degree))) - 0.8 * degree**0.5
        assert routh_hurwitz(np.poly(roots).real.tolist()) == (
            "stable" if roots.real.max() < 0 else "unstable"
        )
    assert [routh_hurwitz(p) for p in ([1, 1, 1, 1], [1, 2, 0], [1, 0, -1], [1, 1, 2, 2, 3])] == [
        "critical",
        "critical",
        "unstable",
        "unstable",
    ]


def test_equilibria_without_epidemiology_may_be_negative():
    analysis = tbopt.analyze(model({}, {"x": 2, "y": 0}, {"x": "y", "y": "x - x^3 - 0.2*y"}))
    assert [(round(found.state["x"], 9), found.stable) for found in analysis.equilibria] == [
        (-1, True),
        (0, False),
        (1, True),
    ]
    assert analysis.r0 is None
    assert "[epidemiology]" in analysis.notes[0]


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda: open_sis(extra="+ 0.01"), "people enter I"),
        (lambda: open_sis("b*S*sqrt(I)"), "no derivative"),
        (lambda: open_sis(new="0.1*S*I"), "would not empty"),
        (lambda: tbopt.load("vaccination").with_values(b=0.02), "the number is 4.66076"),
    ],
)
def test_no_r0_is_given_where_it_has_no_meaning(problem, words):
    analysis = tbopt.analyze(problem(), starts=1)
    assert analysis.r0 is None
    assert words in " ".join(analysis.warnings)
    json.dumps(analysis.to_dict(), allow_nan=False)


def test_a_relapsing_state_left_out_of_the_infected_is_named():
    data = tbopt.load("malang").to_dict()
    data["epidemiology"]["infected"] = ["E", "I"]
    analysis = tbopt.analyze(tbopt.Problem.from_dict(data), starts=1)
    assert not analysis.conditions["no_infection_without_infected"]
    assert "fed by R" in " ".join(analysis.warnings)


def test_time_is_refused_unless_its_term_is_off():
    seasonal = open_sis("b*(1 + a*cos(t))*S*I", a=0.1)
    with pytest.raises(tbopt.ProblemError, match=r"time t enters dynamics\.S"):
        tbopt.analyze(seasonal)
    assert tbopt.analyze(seasonal.with_values(a=0), starts=1).formula.text == "b"


def test_definitions_that_double_in_size_get_no_formula_and_no_hang():
    data = open_sis().to_dict()
    data["definitions"] = {"d0": "b"} | {f"d{i + 1}": f"d{i}*(d{i} + S)/(S + b)" for i in range(18)}
    data["dynamics"]["I"], data["epidemiology"]["new_infections"] = "d18*S*I - I", {"I": "d18*S*I"}
    analysis = tbopt.analyze(tbopt.Problem.from_dict(data), starts=1)
    assert (analysis.r0, analysis.formula) == (pytest.approx(3), None)


def test_a_portrait_keeps_the_total_and_ends_at_the_stable_equilibria():
    analysis = pickle.loads(pickle.dumps(tbopt.analyze(backward())))
    for run in analysis.portrait().runs:
        assert run["S"] + run["I"] == pytest.approx(1)
        assert run["I"][-1] == pytest.approx(0.5585144 * (run["I"][0] > 0.0215), abs=1e-3)
    given = analysis.portrait(["I", "S"], starts=[{"I": 0.5}], until=2)
    assert (given.runs[0]["S"][0], given.runs[0]["t"][-1]) == pytest.approx((0.999, 2))
    assert "another conserved total" in given.warnings[0]
