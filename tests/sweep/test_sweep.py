"""The sweep against published optima, closed forms and the direct method."""

from pathlib import Path

import numpy as np
import pytest

import tbopt
from tbopt.method import Settings
from tbopt.model import model_of
from tbopt.solving import Solver
from tbopt.sweep import unsupported

CASES = Path(__file__).parents[1] / "cases"
INF = float("inf")
ONE = {"S": "-0.002*S*I - u*S", "I": "0.002*S*I - 0.5*I"}
TWO = {"S": "-0.002*S*I - u*S", "I": "0.002*S*I - (0.5 + v)*I"}
BOTH = {"u": {"bounds": [0, 1]}, "v": {"bounds": [0, 1]}}


def epidemic(running="I + 100*u^2", bounds=(0, 1), **tables):
    data = {
        "horizon": 20,
        "states": {"S": 990, "I": 10},
        "controls": {"u": {"bounds": list(bounds)}},
        "dynamics": ONE,
        "objective": {"running": running},
    }
    return tbopt.Problem.from_dict(data | tables)


def swept(problem, seconds=60, **options):
    solver = Solver(problem, Settings(method="sweep", search="off", time_limit=seconds, **options))
    solver.solve(problem, extras=False)
    return solver.found.best


def optimum(problem, **options):
    outcome = swept(problem, **options)
    assert outcome.optimal, outcome.message
    return outcome.verdict.run.objective


@pytest.mark.parametrize(
    ("source", "scenario", "known"),
    [
        ("two-strain", "I", 3011.679770),
        ("two-strain", "II", 28949.34678),
        ("two-strain", "III", 31726.74416),
        ("indonesia", None, 1014.440831),
        ("vaccination", "both", 340928649.8),
        ("vaccination", "newborns", 519730875.6),
        ("vaccination", "adults", 355104358.7),
        ("vaccination", "linear", 14668.465),
        ("tb-hiv", "low-contact", 874.7101978),
        ("tb-hiv", "high-contact", 963.0166444),
        ("tb-hiv", "no-hiv-care", 958.0874517),
        ("tb-hiv", "hiv-care", 957.7615110),
        ("tb-hiv", "high-hiv-care", 957.7555907),
        ("tb-hiv", "eradication", 956.4742216),
        ("malang", None, 13.24975571),
        ("malang", "treated-recover", 20.58940070),
        (CASES / "betts-tb.toml", None, 5152.0731),
        (CASES / "age-groups-2.toml", None, 1973.574717),
    ],
)
def test_reaches_known_optima_with_little_work(source, scenario, known):
    outcome = swept(tbopt.load(source, scenario))
    assert outcome.optimal
    assert outcome.verdict.run.objective == pytest.approx(known, rel=1e-6)
    assert outcome.iterations <= 60
    assert outcome.history[-1]["steps"] <= 700


@pytest.mark.parametrize(
    ("scenario", "phi", "hold", "known"),
    [
        ("newborns", 100, 3, 519732905.5),
        ("newborns", 100, 4, 519742674),
        ("adults", 100, 2, 355106174),
        ("adults", 100, 4, 355115733),
        ("adults", 3000, 2, 395919807),
        ("adults", 3000, 3, 399735329),
        ("adults", 3000, 4, 405712997),
    ],
)
def test_reaches_held_optima(scenario, phi, hold, known):
    problem = tbopt.load("vaccination", scenario).with_values(phi=phi).with_controls(hold=hold)
    assert optimum(problem) == pytest.approx(known, rel=1e-6)


@pytest.mark.parametrize(
    ("off", "treated", "untreated"),
    [
        ("u2 u3", 1015.7971, 1147.5955),
        ("u1 u3", 9588.1617, 10333.402),
        ("u1 u2", 9588.1518, 11359.821),
        ("u3", 1014.9786, 1147.5955),
        ("u2", 1015.3657, 1147.5955),
        ("u1", 9588.0078, 9588.0078),
    ],
)
def test_reaches_indonesias_strategies(off, treated, untreated):
    for scenario, known in ((None, treated), ("untreated", untreated)):
        problem = tbopt.load("indonesia", scenario).with_controls(off=off.split())
        assert optimum(problem) == pytest.approx(known, rel=1e-6)


def test_costates_of_two_strain():
    costates = swept(tbopt.load("two-strain")).candidate.costates(0)[0]
    assert costates == pytest.approx([1.862315, 3.150959, 9.054316, 3.025655, 3.034072, 1.874189], rel=1e-5)


@pytest.mark.parametrize("tolerance", [1e-6, 1e-10])
def test_follows_the_regulators_closed_form(tolerance):
    outcome = swept(tbopt.load(CASES / "linear-quadratic.toml"), tolerance=tolerance)
    times = np.linspace(0, 1, 37)
    state = np.cosh(1 - times) / np.cosh(1)
    costate = state * np.tanh(1 - times)
    assert outcome.optimal
    assert outcome.verdict.run.objective == pytest.approx(np.tanh(1) / 2, rel=tolerance)
    assert outcome.candidate.costates(times)[:, 0] == pytest.approx(costate, abs=tolerance**0.5 / 100)
    assert outcome.candidate.policy(times)[:, 0] == pytest.approx(
        -state / 2 - costate, abs=tolerance**0.5 / 100
    )


def test_fixed_steps_converge_at_fourth_order():
    problem = tbopt.load(CASES / "linear-quadratic.toml")
    costates = [swept(problem, steps=n, relative_change=1e-13).candidate.costates(0).item() for n in (8, 16)]
    coarse, fine = np.abs(np.array(costates) - np.tanh(1))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(
    ("cost", "bounds", "law"),
    [
        ("u^4/4", (-INF, INF), lambda gain: gain ** (1 / 3)),
        ("u^1.5/1.5", (0, 2), lambda gain: np.minimum(gain**2, 2)),
        ("exp(u)", (0, INF), lambda gain: np.log(np.maximum(gain, 1))),
        ("u*log(u)", (0, 5), lambda gain: np.minimum(np.exp(gain - 1), 5)),
        ("-log(1 - u)", (0, 1), lambda gain: 1 - 1 / np.maximum(gain, 1)),
        ("abs(u) + u^2/2", (-1, 1), lambda gain: np.clip(gain - 1, 0, 1)),
    ],
)
def test_convex_costs_follow_their_closed_forms(cost, bounds, law):
    # The costate is the time that is left, so the cost's slope must equal it.
    outcome = swept(epidemic(f"x + {cost}", bounds, horizon=3, states={"x": 10}, dynamics={"x": "-u"}))
    times = np.linspace(0, 2.9, 40)
    assert outcome.optimal
    assert outcome.candidate.policy(times)[:, 0] == pytest.approx(law(3 - times), abs=2e-3)


AGAINST_DIRECT = {
    "maximised, discounted and with a terminal value": {
        "objective": {"running": "-exp(-0.03*t)*(I + 100*u^2)", "terminal": "S*t/20", "sense": "maximize"}
    },
    "seasonal": {
        "dynamics": {"S": "20 - 0.002*(1 + sin(t))*S*I - u*S", "I": "0.002*(1 + sin(t))*S*I - 0.5*I"}
    },
    "cost by the head": {"running": "I + S*u^2"},
    "saturating effect": {
        "running": "I + 100*u",
        "bounds": (0, 10),
        "dynamics": {"S": "-0.002*S*I", "I": "0.002*S*I - (0.5 + u/(1 + u))*I"},
    },
    "coupled": {"running": "I + 300*(u^2 + v^2 + 1.9*u*v)", "dynamics": TWO, "controls": BOTH},
    "held beside continuous": {
        "running": "I + 300*(u^2 + v^2 + u*v)",
        "dynamics": TWO,
        "controls": BOTH | {"u": {"bounds": [0, 1], "hold": 3}},
    },
    "two holds": {
        "running": "I + 300*(u^4 + u^2 + v^2)",
        "dynamics": TWO,
        "controls": {"u": {"bounds": [0, 1], "hold": 1.3}, "v": {"bounds": [0, 1], "hold": 7}},
    },
}


@pytest.mark.parametrize("case", AGAINST_DIRECT)
def test_agrees_with_the_direct_method(case):
    problem = epidemic(**AGAINST_DIRECT[case])
    actual, expected = (tbopt.solve(problem, method=method) for method in ("sweep", "direct"))
    times = np.linspace(0.01, 19.99, 400)
    assert actual.objective == pytest.approx(expected.objective, rel=1e-6)
    for name, control in problem.controls.items():
        gap = np.sqrt(np.mean((actual.at(times)[name] - expected.at(times)[name]) ** 2))
        assert gap < 0.005 * (control.upper - control.lower)


@pytest.mark.parametrize("seed", range(6))
def test_solves_redrawn_papers(seed):
    random = np.random.default_rng(seed)
    problem = tbopt.load("tb-hiv" if seed % 2 else "indonesia")
    fractions, weights = ("p", "k"), ("A", "c1", "c2", "c3")
    values = {
        name: value * (100 if name in weights else 3) ** random.uniform(-1, 1)
        for name, value in problem.parameters.items()
        if name not in fractions
    }
    assert swept(problem.with_values(values)).optimal


def test_a_continuous_control_has_no_jumps_and_sharp_corners():
    policy = swept(tbopt.load("indonesia")).candidate.policy
    assert len(policy.jumps()) == 0
    assert policy([8.16])[0, 1] == 1 > policy([8.18])[0, 1]


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 500},
        {"relaxation": 0.5},
        {"relative_change": 1e-6},
        {"steps": 500, "relaxation": 0.5, "relative_change": 1e-6},
    ],
)
def test_textbook_options_work_alone_and_together(options):
    outcome = swept(tbopt.load("two-strain"), **options)
    assert outcome.optimal
    assert outcome.verdict.run.objective == pytest.approx(31726.74416, rel=1e-6)
    assert [row["sweep"] for row in outcome.history] == list(range(1, outcome.iterations + 1))
    for option in options.keys() & {"steps", "relaxation"}:
        assert {row[option] for row in outcome.history} == {options[option]}


def test_history_has_the_users_own_objective():
    outcome = swept(epidemic(objective={"running": "-I - 100*u^2", "sense": "maximize"}))
    assert outcome.history[-1]["objective"] == pytest.approx(-optimum(epidemic()), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"steps": 80}, "raise steps"), ({"relaxation": 0.5, "relative_change": 0.3}, "lower relative_change")],
)
def test_the_checks_refuse_a_careless_textbook_run(options, remedy):
    outcome = swept(tbopt.load("malang"), **options)
    assert outcome.converged and not outcome.optimal
    assert remedy in outcome.message


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (tbopt.load("tb-hiv", "high-contact"), {"steps": 100}, "overflows"),
        (tbopt.load("malang"), {"relaxation": 1.0}, "oscillates"),
        (tbopt.load("indonesia"), {"steps": 1}, "Raise steps"),
        (tbopt.load("malang"), {"max_iterations": 3}, "Raise max_iterations"),
        (tbopt.load("malang"), {"seconds": 0}, "time limit"),
        (epidemic(dynamics={"S": "-100 - u", "I": "sqrt(S)"}), {}, 'dynamics.I = "sqrt(S)" gives NaN'),
        (epidemic(dynamics={"S": "-100 - u", "I": "sqrt(S)"}), {"steps": 50}, "dynamics.I"),
        (epidemic("sqrt(I) + u^2", states={"S": 1, "I": 0}), {}, "objective.running has no derivative by I"),
        (
            epidemic("I + 100*u", dynamics=ONE | {"I": "0.002*S*I - (0.5 + u^2)*I", "S": "-0.002*S*I"}),
            {},
            "convex in u",
        ),
    ],
)
def test_says_why_it_fails(problem, options, words):
    outcome = swept(problem, **options)
    assert not outcome.optimal
    assert words in outcome.message
    assert outcome.iterations <= options.get("max_iterations", 600)


@pytest.mark.parametrize(
    ("problem", "feature"),
    [
        (epidemic(constraints={"stock": "integral(u*S) <= 800"}), r"constraints \(stock\)"),
        (epidemic(horizon={"bounds": [1, 30]}), "a free horizon"),
        (epidemic("I + u"), r"linear \(u\)"),
        (epidemic("I + 0*u^2"), r"\(u\)"),
        (epidemic("I + sqrt(u)"), r"not strictly convex \(u\)"),
        (epidemic("I + abs(u)", (-1, 1)), r"\(u\)"),
        (epidemic(objective={"running": "S + u^2", "sense": "maximize"}), "not strictly convex"),
        (epidemic("I + (u + v)^2", dynamics=TWO, controls=BOTH), r"together.*\(u, v\)"),
    ],
)
def test_refuses_what_it_cannot_do(problem, feature):
    with pytest.raises(tbopt.ProblemError, match=feature) as refusal:
        swept(problem)
    assert str(refusal.value).endswith(unsupported(model_of(problem)))


def test_a_linear_control_that_is_off_is_no_obstacle():
    problem = epidemic("I + 100*u^2 + v", dynamics=TWO, controls=BOTH).with_controls(off="v")
    assert optimum(problem) == pytest.approx(optimum(epidemic()), rel=1e-9)
