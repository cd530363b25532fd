"""R0 in a fully susceptible population, the effective number, and rates that depend on time.

Each expected value is derived by hand from the next-generation matrix.
"""

import math

import numpy as np
import pytest
from analysis_models import groups, model, sir

import tbopt
from tbopt.analysis.reproduction import r0_function


def reinfection(sigma=0.2, mu=0.0, w=0.0, people="S + I + R"):
    return model(
        {"beta": 1, "gamma": 0.5, "sigma": sigma, "mu": mu, "w": w},
        {"S": 590, "I": 10, "R": 400},
        {
            "S": "mu*N - force*S - mu*S + w*R",
            "I": "force*(S + sigma*R) - (gamma + mu)*I",
            "R": "gamma*I - sigma*force*R - (mu + w)*R",
        },
        {"I": "force*(S + sigma*R)"},
        definitions={"N": people, "force": "beta*I/N"},
    )


def vaccinated(rate="u", sigma=0.3, mu=0.0, nu=0.0, back="R"):
    dynamics = {
        "S": f"mu*N - force*S - ({rate} + mu)*S",
        "V": f"({rate})*S - sigma*force*V - mu*V",
        "I": "force*(S + sigma*V) - (gamma + mu)*I",
        "R": "-mu*R",
    }
    dynamics[back] += " + gamma*I"
    return model(
        {"beta": 1, "gamma": 0.5, "sigma": sigma, "mu": mu, "nu": nu},
        {"S": 290, "V": 600, "I": 10, "R": 100 * (back == "R")},
        dynamics,
        {"I": "force*(S + sigma*V)"},
        definitions={"N": "S + V + I + R", "force": "beta*I/N"},
        controls={"u": {"bounds": [0, 1]}},
    )


def two_ages(ageing=0.0, w=0.0):
    """300 children and 700 adults, with reinfection. K_ij = c_ij n_i / (1000 gamma)."""
    states, dynamics, new = {}, {}, {}
    for age, (s, i, r), force in (("1", (195, 5, 100), "3*I1 + I2"), ("2", (190, 10, 500), "I1 + 0.5*I2")):
        states |= {f"S{age}": s, f"I{age}": i, f"R{age}": r}
        new[f"I{age}"] = f"({force})/1000*(S{age} + 0.4*R{age})"
        ages = "- a*" if age == "1" else "+ a*"
        dynamics |= {
            f"S{age}": f"-({force})/1000*S{age} + w*R{age} {ages}S1",
            f"I{age}": f"{new[f'I{age}']} - 0.5*I{age} {ages}I1",
            f"R{age}": f"0.5*I{age} - 0.4*({force})/1000*R{age} - w*R{age} {ages}R1",
        }
    return model({"a": ageing, "w": w}, states, dynamics, new)


def risk_groups():
    """Two levels of risk that share their infected and recovered."""
    return model(
        {"beta": 1},
        {"H": 200, "L": 800, "I": 0, "R": 0},
        {"H": "-3*force*H", "L": "-0.1*force*L", "I": "force*(3*H + 0.1*L) - I/2", "R": "I/2"},
        {"I": "force*(3*H + 0.1*L)"},
        definitions={"force": "beta*I/(H + L + I + R)"},
    )


def second_infections():
    """The recovered have an infected state of their own, which plays no part in R0."""
    return model(
        {"beta": 1},
        {"S": 500, "I": 10, "R": 470, "J": 20},
        {"S": "-force*S", "I": "force*S - I/2", "R": "I/2 + J - 0.6*force*R", "J": "0.6*force*R - J"},
        {"I": "force*S", "J": "0.6*force*R"},
        definitions={"force": "beta*(I + J)/(S + I + R + J)"},
    )


def two_classes(rate):
    """S moves to V, which is less at risk and has infected and recovered of its own."""
    return model(
        {"m": 0},
        {"S": 590, "I": 10, "R": 0, "V": 300, "J": 0, "Q": 100},
        {
            "S": f"-force*S - {rate}*S",
            "I": "force*S - I/2",
            "R": "I/2",
            "V": f"{rate}*S - force*V/4",
            "J": "force*V/4 - J/2",
            "Q": "J/2",
        },
        {"I": "force*S", "J": "force*V/4"},
        definitions={"force": "(I + J)/(S + I + R + V + J + Q)"},
        controls={"u": {"bounds": [0, 1]}},
    )


def without_susceptibles():
    """SEIS, in which S is what is left of 1000."""
    new = "(1000 - E - I)*I/1000"
    return model({}, {"E": 100, "I": 200}, {"E": f"{new} - E", "I": "E - I/2"}, {"E": new}, ["E", "I"])


def deadly_in_two_groups():
    """SEIS with deaths, so that no total is conserved. The second group is a third as much at risk."""
    states, dynamics, new = {}, {}, {}
    for k, risk, people in ((1, 0.9, 300), (2, 0.3, 700)):
        states |= {f"S{k}": people - 30, f"E{k}": 20, f"I{k}": 10}
        new[f"E{k}"] = f"{risk}*S{k}*(I1 + I2)/(S1 + E1 + I1 + S2 + E2 + I2)"
        dynamics |= {
            f"S{k}": f"0.4*I{k} - {new[f'E{k}']}",
            f"E{k}": f"{new[f'E{k}']} - E{k}",
            f"I{k}": f"E{k} - 0.5*I{k}",
        }
    return model({}, states, dynamics, new, ["E1", "I1", "E2", "I2"])


AGES = max(np.linalg.eigvals([[1.8, 0.6], [1.4, 0.7]]))
# The equations of these do not show which state holds the never infected.
BY_ORDER = ("enhancement", "a group that nobody joins")
CASES = {
    "fixed population": (lambda: reinfection(people="1000"), 2),
    "reinfection": (reinfection, 2),
    "no protection": (lambda: reinfection(1), 2),
    "enhancement": (lambda: reinfection(3), 2),
    "births": (lambda: reinfection(mu=0.02), 1 / 0.52),
    "waning": (lambda: reinfection(w=0.1), 2),
    "second infections": (second_infections, 2),
    "leaky vaccine": (vaccinated, 2),
    "perfect vaccine": (lambda: vaccinated(sigma=0), 2),
    "vaccination rate of 0": (lambda: vaccinated("nu"), 2),
    "vaccine without natural immunity": (lambda: vaccinated(back="S"), 2),
    "vaccine and births": (lambda: vaccinated(mu=0.02), 1 / 0.52),
    "routine vaccination": (lambda: vaccinated("nu", mu=0.02, nu=0.06), (0.25 + 0.3 * 0.75) / 0.52),
    "a group that nobody joins": (lambda: vaccinated("0", back="S").with_values(I=0, S=400), 2 * 0.58),
    "vaccinated with their own infected": (lambda: two_classes("u"), 2),
    "ageing of the susceptible that is off": (lambda: two_classes("m"), 2 * (0.6 + 0.4 / 4)),
    "ages": (two_ages, AGES),
    "ages and waning": (lambda: two_ages(w=0.1), AGES),
    "everybody ages": (lambda: two_ages(0.1), 1),
    "groups with deaths": (deadly_in_two_groups, 2 * (0.9 * 0.3 + 0.3 * 0.7)),
    "levels of risk": (risk_groups, 2 * 0.68),
}


@pytest.mark.parametrize("case", CASES)
def test_r0_is_that_of_the_fully_susceptible_population(case):
    problem, r0 = CASES[case][0](), CASES[case][1]
    analysis = tbopt.analyze(problem, starts=1)
    assert analysis.r0 == pytest.approx(r0, rel=1e-8)
    assert r0_function(problem)(problem) == pytest.approx(r0, rel=1e-8)
    assert analysis.warnings == problem.warnings


@pytest.mark.parametrize("case", [case for case in CASES if case not in BY_ORDER])
def test_the_order_of_the_states_does_not_matter(case):
    data = CASES[case][0]().to_dict()
    problem = tbopt.Problem.from_dict(data | {"states": dict(reversed(data["states"].items()))})
    assert r0_function(problem)(problem) == pytest.approx(CASES[case][1], rel=1e-8)


def test_the_notes_say_who_counts_as_susceptible():
    analysis = tbopt.analyze(vaccinated(), starts=1)
    assert "people in V, R count as susceptible" in " ".join(analysis.notes)
    assert analysis.elasticities["beta"] == pytest.approx(1)
    kept = tbopt.analyze(vaccinated("0"), starts=1)
    assert "with people in S, V" in " ".join(kept.notes)


@pytest.mark.parametrize(
    ("problem", "number"),
    [
        (lambda: reinfection(people="1000"), 1.34),
        (reinfection, 1.34),
        (vaccinated, 0.94),
        (without_susceptibles, 1.4),
        (two_ages, max(np.linalg.eigvals([[1.41, 0.47], [0.78, 0.39]]))),
    ],
)
def test_the_effective_number_keeps_the_immunity(problem, number):
    assert tbopt.analyze(problem(), effective=True, starts=1).effective == pytest.approx(number)


def test_the_effective_number_of_sir_is_1_at_the_peak():
    from scipy.integrate import quad

    # Along the run I = 1000 - S + 125 log(S/990), and the peak is at S = 125.
    peak = quad(lambda s: 250 / (s * (1000 - s + 125 * math.log(s / 990))), 125, 990)[0]
    analysis = tbopt.analyze(sir(), time=peak, effective=True, starts=1)
    assert (analysis.r0, analysis.effective) == pytest.approx((8, 1), rel=1e-6)
    with pytest.raises(tbopt.ProblemError, match="covers that time"):
        tbopt.analyze(sir(), time=11, effective=True, starts=1)


def test_r0_at_a_stated_time():
    problem = model(
        {"b": 3, "a": 0.5},
        {"S": 0.9, "I": 0.1},
        {"S": "I - b*(1 + a*cos(t))*S*I", "I": "b*(1 + a*cos(t))*S*I - I"},
        {"I": "b*(1 + a*cos(t))*S*I"},
    )
    factor = 1 + 0.5 * math.cos(2)
    analysis = tbopt.analyze(problem, time=2, starts=1)
    assert analysis.r0 == pytest.approx(3 * factor)
    assert "cos(t)" in analysis.formula.text
    assert analysis.elasticities["a"] == pytest.approx(1 - 1 / factor)
    assert analysis.equilibria[1].state["S"] == pytest.approx(1 / (3 * factor))
    assert analysis.branches("b", [1, 2]).r0 == pytest.approx((factor, 2 * factor))
    assert r0_function(problem)(problem) == pytest.approx(4.5)
    with pytest.raises(tbopt.ProblemError, match="--time"):
        tbopt.analyze(problem)
    with pytest.raises(tbopt.ProblemError, match="finite number"):
        tbopt.analyze(problem, time=math.inf)


def test_those_vaccinated_before_a_later_campaign_count_as_susceptible():
    problem = vaccinated("0.1*max(t - 5, 0)")
    assert r0_function(problem)(problem) == pytest.approx(2)


def test_a_formula_that_is_too_large_is_said_to_be():
    analysis = tbopt.analyze(groups(5), starts=1)
    assert (analysis.r0, analysis.formula) == (pytest.approx(4), None)
    assert "too large" in " ".join(analysis.notes)
    assert "too large" not in " ".join(tbopt.analyze(sir(), starts=1).notes)
