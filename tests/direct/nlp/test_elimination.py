"""With the states eliminated, IPOPT reaches the optimum that it reaches on the whole program."""

import numpy as np
import pytest
from control_problems import problem, vaccination

import tbopt
from benchmarks.population.plans import provinces
from tbopt.direct.nlp import condensed, elimination, ipopt

SIR = {"S": "-4*S*I/1000 - u*S", "I": "4*S*I/1000 - I/2"}
PROBLEMS = {
    "two-strain": tbopt.load("two-strain"),
    "tb-hiv": tbopt.load("tb-hiv"),
    "held": vaccination(u={"bounds": [0, 0.9], "hold": 2}),
    "budget": vaccination(u={"bounds": [0, 0.9], "hold": 2}, constraints={"all": "integral(u*S) <= 400"}),
    "supply": vaccination(u={"bounds": [0, 0.9], "hold": 2}, constraints={"daily": "u*S <= 100"}),
    "maximised": vaccination("-I - 50*u^2", sense="maximize"),
    "free horizon": problem([0.5, 9], {"x": 0}, {"u": [-5, 5]}, {"x": "u"}, "1 + u^2", "10*(x - 2)^2"),
    "decided start": problem(
        20,
        {"S": "990*(1 - c)", "I": 10},
        {"u": [0, 0.9]},
        SIR,
        "I + 50*u^2",
        "900*c^2",
        decisions={"c": {"bounds": [0, 1]}},
    ),
    "total of integrals": tbopt.Problem.from_dict(
        vaccination().to_dict() | {"objective": {"total": "integral(I)^2/1000 + integral(50*u^2)"}}
    ),
}


@pytest.fixture
def runs(monkeypatch):
    """For each run of IPOPT, whether the states were eliminated, and whether it converged."""
    seen, run = [], ipopt.Ipopt.run

    def watched(self, *arguments):
        result = run(self, *arguments)
        seen.append((self.condensed is not None, result.converged))
        return result

    monkeypatch.setattr(ipopt.Ipopt, "run", watched)
    return seen


def always_eliminate(monkeypatch):
    monkeypatch.setattr(ipopt, "worth_condensing", lambda _: True)


@pytest.mark.parametrize("dense", [0.0, 1.0], ids=["dense factors", "sparse factors"])
@pytest.mark.parametrize("given", PROBLEMS.values(), ids=PROBLEMS)
def test_the_optimum_and_its_multipliers_are_those_of_the_whole_program(monkeypatch, runs, given, dense):
    expected = tbopt.solve(given, price_hold=False)
    assert not any(eliminated for eliminated, _ in runs)
    runs.clear()
    always_eliminate(monkeypatch)
    monkeypatch.setattr(elimination, "_DENSE_SHARE", dense)
    solution = tbopt.solve(given, price_hold=False)
    assert set(runs) == {(True, True)}
    assert solution.objective == pytest.approx(expected.objective, rel=1e-7)
    assert solution.horizon == pytest.approx(expected.horizon, rel=1e-4)
    assert solution.decisions == pytest.approx(expected.decisions, abs=1e-4)
    for name, report in expected.constraints.items():
        assert solution.constraints[name].shadow_price == pytest.approx(report.shadow_price, rel=1e-4)


def test_a_plan_for_many_provinces_takes_this_way(monkeypatch, runs):
    plan = tbopt.Problem.from_dict(provinces(24, np.random.default_rng(0)))
    objective = tbopt.solve(plan, search="off").objective
    assert set(runs) == {(True, True)}
    monkeypatch.setattr(ipopt, "worth_condensing", lambda _: False)
    assert objective == pytest.approx(tbopt.solve(plan, search="off").objective, rel=1e-6)


def test_the_whole_program_takes_over_where_the_states_cannot_be_solved_for(monkeypatch, runs):
    expected = tbopt.solve(vaccination()).objective
    runs.clear()
    always_eliminate(monkeypatch)
    monkeypatch.setattr(condensed, "_SOLVED", 0.0)
    monkeypatch.setattr(condensed, "_NEARLY_SOLVED", 0.0)
    assert tbopt.solve(vaccination()).objective == pytest.approx(expected, rel=1e-9)
    assert set(runs) == {(True, False), (False, True)}


def test_sensitivities_and_scans_go_on_from_its_optimum(monkeypatch):
    paper, weights = tbopt.load("two-strain"), {"C1": [40, 50, 60, 70]}

    def studied():
        rows = tbopt.scan(paper, weights, jobs=1, progress=False).rows
        return [row.objective for row in rows], tbopt.sensitivity(paper, wrt="C1").derivatives["C1"]

    objectives, derivatives = studied()
    always_eliminate(monkeypatch)
    eliminated = studied()
    assert eliminated[0] == pytest.approx(objectives, rel=1e-7)
    assert eliminated[1]["objective"] == pytest.approx(derivatives["objective"], rel=1e-5)
    assert eliminated[1]["outputs"] == pytest.approx(derivatives["outputs"], rel=1e-4)
