"""One policy for many draws, against closed forms and independent values."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from command_line import run
from control_problems import CASES, case, changed, problem

import tbopt
from tbopt.common.status import Status
from tbopt.data.options import Reading
from tbopt.evaluation.draws import draws_of
from tbopt.evaluation.risk import Risk
from tbopt.studies.robust import shared_policy

SIX = CASES / "uncertain-outbreak.csv"
TARGETS = pd.DataFrame({"a": [0.0, 1, 2, 9]})


def aiming(running="(u - a)^2 + 1", **tables):
    """In one unit of time a draw costs (u - a)^2 + 1, for a constant u."""
    return problem(1, {"x": 0}, {"u": [-20, 20]}, {"x": "u"}, running, parameters={"a": 1}, **tables)


def test_the_known_values(tmp_path):
    found = run(
        "robust",
        str(CASES / "uncertain-outbreak.toml"),
        "--draws",
        str(SIX),
        "--json",
        "--out",
        str(tmp_path),
    ).json
    figures = [found[key] for key in ("objective", "nominal_objective", "perfect_information")]
    assert (
        figures == pytest.approx([762.62630, 764.760, 700.01372], rel=1e-6) and found["status"] == "optimal"
    )
    assert np.mean([row["objective"] for row in found["rows"]]) == pytest.approx(found["objective"], rel=1e-7)
    assert found["holdout"]["method"] == "halves" and "too few draws" in found["warnings"][0]
    assert (
        list(pd.read_csv(tmp_path / "robust-policy.csv")) == ["t", "u"] and (tmp_path / "robust.png").exists()
    )


@pytest.mark.parametrize(
    ("risk", "control", "optimum", "nominal"),
    [
        ("mean", 3, 13.5, 17.5),
        ("worst", 4.5, 21.25, 65),
        ("tail=0.75", 10 / 3, 1 + 146 / 9, 23),
        ("tail=0.375", 4.5, 21.25, 44),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_each_measure_of_risk(risk, control, optimum, nominal, sign):
    given = aiming(f"{sign}*((u - a)^2 + 1)", sense="minimize" if sign > 0 else "maximize")
    result = tbopt.robust(given, TARGETS, risk=risk)
    figures = (result.objective, result.nominal_objective, result.perfect_information)
    assert figures == pytest.approx([sign * optimum, sign * nominal, sign], rel=2e-6)
    assert result.solution.states["x"][-1] == pytest.approx(control, rel=1e-3)


def test_the_holdout_compares_two_policies_in_the_same_draws():
    # The first and the last row are optimised for, so u = 3. The others cost far more under any policy.
    others = np.array([-9.0, 16, -8, 14, -10, 15, -7, 13])
    table = pd.DataFrame({"a": [2, *others, 4]})
    result = tbopt.robust(aiming(), table, most_draws=2, perfect_information=False)
    held, gaps = result.holdout, (1 - others) ** 2 - (3 - others) ** 2
    assert held.objective > 50 * result.objective and not any("too few" in text for text in result.warnings)
    assert held.nominal_objective - held.objective == pytest.approx(gaps.mean(), rel=1e-4)
    assert held.gap_error == pytest.approx(gaps.std(ddof=1) / math.sqrt(8), rel=1e-4)
    assert "In 8 new draws the policy for the best guess is 4 (3%) worse, with a" in result.summary()


def test_halves_are_paired_draw_by_draw():
    # The policies for the halves are u = 1 and u = 5, and the best guess's is u = 1.
    held = tbopt.robust(aiming(), TARGETS, perfect_information=False).holdout
    gaps = np.array([1 - 25, 0, 1 - 9, 0])
    assert held.nominal_objective - held.objective == pytest.approx(gaps.mean(), rel=1e-4)
    assert held.gap_error == pytest.approx(gaps.std(ddof=1) / 2, rel=1e-4)
    assert Risk(1.0).error_of_gap([1, 50, 900], [3, 52, 902], 1) == pytest.approx(0, abs=1e-9)


def test_a_policy_that_ran_out_of_time_has_one_objective(monkeypatch):
    solved = shared_policy.SharedPolicy._solved

    def late(*given):
        return replace(solved(*given), status=Status.FAILED, _timed_out=True)

    monkeypatch.setattr(shared_policy.SharedPolicy, "_solved", late)
    with pytest.raises(tbopt.SolveError, match=r"objective of 13\.5\.") as refusal:
        tbopt.robust(aiming(), TARGETS)
    assert refusal.value.solution.to_dict()["objective"] == pytest.approx(13.5, rel=1e-6)


def test_constraints_hold_in_every_draw():
    result = tbopt.robust(aiming(constraints={"cap": "x <= 0.5 + a"}), TARGETS)
    assert result.objective == pytest.approx(13.5 + 2.5**2, rel=1e-6) and result.nominal_broken == 0.25
    assert [row.nominal_broken for row in result.rows] == [("cap",), (), (), ()]


def test_decisions_strata_holds_and_peaks():
    data = {
        "horizon": 2,
        "strata": {"town": ["port", "hill"]},
        "parameters": {"a[town]": [1, 1]},
        "decisions": {"d": {"bounds": [0, 2]}},
        "states": {"x[town]": 0},
        "controls": {"u": {"bounds": [0, 9], "hold": 1}},
        "dynamics": {"x[town]": "a[town]*step(t - d)"},
        "objective": {"running": "(u - a[hill])^2", "total": "peak(x[port]) + d^2"},
    }
    result = tbopt.robust(tbopt.Problem.from_dict(data), pd.DataFrame({"a.1": [1, 3], "a[hill]": [0, 4]}))
    # The mean is 2*(2 - d) + d^2 + 2*(4 + (u - 2)^2).
    assert result.objective == pytest.approx(11, rel=1e-6) and result.decisions["d"] == pytest.approx(
        1, abs=1e-4
    )


def test_many_draws_find_the_valley_that_the_best_guess_is_not_in():
    two_valleys = problem(
        1,
        {"x": 0},
        {"u": [-3, 3]},
        {"x": "u"},
        "u^2",
        "10*(x^2 - 1)^2 + a*x",
        parameters={"a": 0.5},
        uncertainty={"a": {"uniform": [-2, 1]}},
    )
    result = tbopt.robust(two_valleys, 32, perfect_information=False)
    mean, ends = np.mean([row.values["a"] for row in result.rows]), np.linspace(-2, 2, 400_001)
    assert result.objective == pytest.approx(
        (ends**2 + 10 * (ends**2 - 1) ** 2 + mean * ends).min(), rel=1e-6
    )
    assert result.holdout.draws == 200 and math.isnan(result.perfect_information) and not result.warnings


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"reach": "final(x) >= 3*a"}, r"draw 4, in row 4 of the DataFrame \(a = 9\), even by itself.*reach"),
        (
            {"low": "final(x) >= a", "high": "final(x) <= a + 8.5"},
            "(low in draw 4.*high in draw 1)|(high in draw 1.*low in draw 4)",
        ),
    ],
)
def test_the_constraint_and_the_draws_are_named_where_no_policy_suits_all(limits, words):
    with pytest.raises(tbopt.SolveError, match=words) as refusal:
        tbopt.robust(aiming(constraints=limits), TARGETS)
    assert refusal.value.solution.to_dict()["status"] == "infeasible"


@pytest.mark.parametrize(("limit", "optimum"), [(30, 13.5), (0.5, 13.5 + 2.5**2)])
def test_the_shared_policy_is_solved_beside_the_workers(limit, optimum, monkeypatch):
    events, stacked = [], shared_policy.stacked
    monkeypatch.setattr(shared_policy, "stacked", lambda *given: events.append("stacked") or stacked(*given))
    given = aiming(constraints={"cap": f"x <= {limit} + a"})
    with ThreadPoolExecutor(1) as pool:
        result = tbopt.robust(given, TARGETS, executor=pool, progress=lambda done, _: events.append(done))
    assert events.index("stacked") == 0
    assert (result.objective, result.perfect_information) == pytest.approx((optimum, 1), rel=2e-6)
    assert [row.values["a"] for row in result.rows] == [0, 1, 2, 9]


def test_no_shared_policy_is_sought_where_the_hardest_draw_is_infeasible_by_itself(monkeypatch):
    monkeypatch.setattr(shared_policy, "stacked", None)
    with pytest.raises(tbopt.SolveError, match="even by itself"):
        tbopt.robust(aiming(constraints={"reach": "final(x) >= 3*a"}), TARGETS)


@pytest.mark.parametrize("jobs", [1, 2])
def test_draws_too_many_for_the_time_limit_are_neither_stacked_nor_solved_singly(monkeypatch, jobs):
    monkeypatch.setattr(shared_policy, "stacked", None)
    monkeypatch.setattr(shared_policy, "WORK_TO_SET_UP", 1e12)
    solved = []
    with pytest.raises(tbopt.SolveError, match=r"time limit of 300 s ran out.*fewer draws"):
        tbopt.robust(aiming(), TARGETS, jobs=jobs, progress=lambda done, _: solved.append(done))
    assert not any(solved)


def test_draws_follow_their_distributions():
    kinds = {
        "a": {"lognormal": [2, 0.5]},
        "b": {"normal": [9, 2]},
        "c": {"uniform": [1, 3]},
        "d": {"triangular": [0, 1, 5]},
        "e": {"values": [1, 2, 6]},
    }
    given = changed(aiming(), parameters=dict.fromkeys(kinds, 1), uncertainty=kinds)
    first, again, other = (pd.DataFrame(draws_of(given, 512, seed, Reading()).values) for seed in (0, 0, 1))
    assert first.mean().tolist() == pytest.approx([2 * math.exp(0.125), 9, 2, 2, 3], rel=5e-3)
    assert (
        first["b"].quantile(0.8413) == pytest.approx(11, abs=0.02)
        and first.equals(again)
        and not first.equals(other)
    )


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#WERT!"])
def test_a_spreadsheets_error_is_not_passed_over_as_a_comment(tmp_path, cell):
    (tmp_path / "draws.csv").write_text(f"a,x\n1,0\n{cell},0\n2,0\n")
    with pytest.raises(tbopt.ProblemError, match="row 3, column 'a'"):
        draws_of(aiming(), tmp_path / "draws.csv", 0, Reading())


def test_a_posterior_from_stan(tmp_path):
    rows = "".join(f"-3.5,{1 + i / 1000},0.5,7\n" for i in range(30))
    (tmp_path / "chain.csv").write_text(
        f"# model = sir\nlp__,beta,gamma,sigma\n# Adaptation terminated\n{rows}# Elapsed Time: 0.1\n"
    )
    result = tbopt.robust(
        case("uncertain-outbreak"), tmp_path / "chain.csv", most_draws=2, perfect_information=False
    )
    assert [row.values["beta"] for row in result.rows] == [1, 1.029] and result.holdout.draws == 28
    assert "passed over: sigma." in result.warnings[0]


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, {}, "nothing is uncertain"),
        ({}, {"draws": 0}, "draws must be a whole number"),
        ({}, {"draws": TARGETS, "risk": "tail=2"}, "tail=SHARE"),
        ({}, {"draws": pd.DataFrame({"b": [1]})}, "no column names a parameter or a state"),
        ({}, {"draws": pd.DataFrame({"a": [1, None]})}, "row 2, column 'a'"),
        ({}, {"draws": pd.DataFrame({"x": [1, -1]})}, "draw 2.*starts x at -1"),
        ({"parameters": {"b": "1/a"}}, {"draws": TARGETS}, "draw 1.*impossible.*divides by zero"),
        (
            {"controls": {"u": {"bounds": [0, "a"]}}},
            {"draws": TARGETS},
            "a differs between the draws, and sets the bounds",
        ),
    ],
)
def test_bad_input_is_named(changes, options, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        tbopt.robust(changed(aiming(), **changes), **options)
