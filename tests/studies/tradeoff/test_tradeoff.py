"""The budget curve, against closed forms, independent values and finite differences."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from command_line import run

import tbopt
from tbopt.common.status import Status
from tbopt.studies.batch.cases import CaseSolver, unsolved
from tbopt.studies.tradeoff.posing import LIMIT
from tbopt.studies.tradeoff.spacing import CurvePoint, next_budgets

QUICK = {"jobs": 1, "search": "off"}


def decay(cost="integral(u^2)", cases="final(x)", **tables):
    """Spending b evenly leaves exp(-sqrt(b)), or exp(-b) with a linear cost."""
    own = {
        "horizon": 1,
        "states": {"x": 1},
        "controls": {"u": {"bounds": [0, 2]}},
        "dynamics": {"x": "-u*x"},
        "outputs": {"cost": cost, "cases": cases},
    }
    return tbopt.Problem.from_dict(own | tables)


def choice(burden):
    """One decision d, which is also the cost."""
    tables = {"controls": {}, "decisions": {"d": {"bounds": [0, 1]}}, "dynamics": {"x": burden}}
    return decay("d", states={"x": 0}, **tables)


def column(result, name):
    return np.array([getattr(row, name) for row in result.rows])


def test_independent_values_and_finite_differences():
    outbreak = {
        "horizon": 20,
        "states": {"S": 990, "I": 10},
        "controls": {"u": {"bounds": [0, 0.9]}},
        "definitions": {"infections": "1.2*S*I/1000"},
        "dynamics": {"S": "-infections - u*S", "I": "infections - 0.5*I"},
        "outputs": {"cases": "integral(infections)", "cost": "integral(2000*u^2)"},
    }
    result = tbopt.tradeoff(tbopt.Problem.from_dict(outbreak), budgets=[800, 50, 199, 200, 201], **QUICK)
    burdens = column(result, "burden")
    assert burdens[::2] == pytest.approx([483.86363, 217.46516, 55.49382], rel=2e-6)
    assert result.rows[2].icer == pytest.approx(2 / (burdens[1] - burdens[3]), rel=1e-3)


def test_the_whole_curve_with_its_policies_and_the_files_optimum():
    result = tbopt.tradeoff(decay(objective={"running": "u^2", "terminal": "2*exp(1)*x"}), points=6, **QUICK)
    budgets, root = column(result, "budget"), np.sqrt(column(result, "budget"))
    assert not result.warnings and len(budgets) == 6
    assert (budgets[0], budgets[-1]) == (0, pytest.approx(4, rel=1e-5))
    assert column(result, "burden") == pytest.approx(np.exp(-root), rel=2e-6)
    assert column(result, "icer")[1:-1] == pytest.approx((2 * root * np.exp(root))[1:-1], rel=1e-3)
    assert math.isnan(result.rows[0].icer) and result.rows[-1].icer == math.inf
    assert [row.curves["u"].mean() for row in result.rows] == pytest.approx(root, abs=1e-3)
    assert result.optimum.outputs["cost"] == pytest.approx(1, rel=1e-3)
    (star,) = (line for line in result.plot().axes[0].lines if line.get_marker() == "*")
    assert star.get_xydata()[0] == pytest.approx([1, math.exp(-1)], rel=1e-3)


@pytest.mark.parametrize("cost", ["integral(u)", "peak(u)", "(peak(u) + integral(u))/2"])
def test_linear_costs_and_peaks_as_costs(cost):
    result = tbopt.tradeoff(decay(cost), budgets=[-1, 0, 0.5, 3], **QUICK)
    assert list(column(result, "status")) == ["infeasible", "optimal", "optimal", "optimal"]
    assert column(result, "burden")[1:] == pytest.approx(np.exp([0, -0.5, -2]), rel=1e-5)
    assert column(result, "icer")[2:] == pytest.approx([math.exp(0.5), math.inf], rel=1e-3)
    assert result.rows[-1].cost == pytest.approx(2, rel=1e-4)


def test_a_peak_ends_the_curve_at_the_least_cost_that_reaches_it():
    # x cannot go below its start, and u = 1 keeps it there.
    problem = decay(
        cases="peak(x)", dynamics={"x": "(1 - u)*x"}, controls={"u": {"bounds": [0, 2], "hold": 1}}
    )
    first, middle, last = tbopt.tradeoff(problem, points=3, **QUICK).rows
    assert middle.burden == pytest.approx(math.exp(1 - math.sqrt(middle.budget)), rel=1e-5)
    assert (first.burden, last.burden, last.cost) == pytest.approx((math.e, 1, 1), rel=1e-4)


@pytest.mark.parametrize(("constraints", "least"), [({}, 0), ({"duty": "integral(u) >= 0.5"}, 0.25)])
def test_the_cheapest_row_uses_what_is_free(constraints, least):
    controls = {"u": {"bounds": [0, 2]}, "v": {"bounds": [0, 1]}}
    problem = decay(controls=controls, dynamics={"x": "-(u + v)*x"}, constraints=constraints)
    first = tbopt.tradeoff(problem, points=2, **QUICK).rows[0]
    assert (first.cost, first.burden) == pytest.approx((least, math.exp(-1 - math.sqrt(least))), rel=2e-5)


def test_strata_and_a_start_time():
    tables = {"strata": {"age": ["young", "old"]}, "controls": {"u[age]": {"bounds": [0, 2], "hold": 0.5}}}
    cost, dynamics = "integral(sum(u[a]^2 for a in age))", {"x": "-(u[young] + 2*u[old])*x"}
    problem = decay(cost, dynamics=dynamics, start_time=2025, horizon=2026, **tables)
    (row,) = tbopt.tradeoff(problem, budgets=0.2, **QUICK).rows
    assert row.burden == pytest.approx(math.exp(-1), rel=1e-5)
    assert row.curves["u[old]"] == pytest.approx(0.4, rel=1e-3)
    assert (row.time[0], row.time[-1]) == (2025, 2026)


def test_a_curve_that_no_weight_reaches():
    result = tbopt.tradeoff(choice("2 - d^2"), points=4, **QUICK)
    budgets = column(result, "budget")
    assert column(result, "burden") == pytest.approx(2 - budgets**2, rel=1e-5)
    assert [row.decisions["d"] for row in result.rows] == pytest.approx(budgets, abs=1e-5)


@pytest.mark.parametrize("cost", ["integral(u*(4 - u)/4)", "integral(sqrt(u/2))", "final(spent)"])
def test_with_economies_of_scale_all_is_spent_at_once(cost):
    # Full effort costs 1 in a unit of time, so x falls as exp(-2t) until t = budget, and then stays.
    tables = {"states": {"x": 1, "spent": 0}, "dynamics": {"x": "-u*x", "spent": "u*(4 - u)/4"}}
    (row,) = tbopt.tradeoff(decay(cost, "integral(x)", **tables), budgets=[0.3], **QUICK).rows
    left = math.exp(-0.6)
    assert row.status == "optimal" and row.burden == pytest.approx((1 - left) / 2 + 0.7 * left, rel=1e-6)
    assert row.icer == pytest.approx(1 / (1.4 * left), rel=1e-3)


def test_a_curve_without_a_verified_start_points_to_budgets():
    result = tbopt.tradeoff(decay(), time_limit=1e-9, **QUICK)
    assert result.rows[0].failed and "no known start" in result.warnings[-1]


VALLEYS = "3 - d/2 - exp(-((d - 0.2)/0.1)^2) - 2*exp(-((d - 0.9)/0.1)^2)"


def least_of_valleys(budget):
    d = np.linspace(0, budget, 200_001)
    return (3 - d / 2 - np.exp(-(((d - 0.2) / 0.1) ** 2)) - 2 * np.exp(-(((d - 0.9) / 0.1) ** 2))).min()


def test_money_is_left_unspent_between_two_valleys():
    result = tbopt.tradeoff(choice(VALLEYS), budgets=[0.15, 0.6, 0.85], jobs=1)
    assert column(result, "burden") == pytest.approx(
        [least_of_valleys(b) for b in (0.15, 0.6, 0.85)], rel=1e-5
    )
    assert result.rows[1].cost < 0.21 and result.rows[1].icer == math.inf


@pytest.mark.parametrize("mendable", [True, False])
def test_no_row_is_beaten_by_a_cheaper_one(monkeypatch, mendable):
    solve = CaseSolver.__call__

    def astray(self, case):
        row = solve(self, case)
        lost = case.values.get(LIMIT) == 2 and not (mendable and case.via)
        return replace(row, outputs={**row.outputs, "cases": 0.9}) if lost else row

    monkeypatch.setattr(CaseSolver, "__call__", astray)
    result = tbopt.tradeoff(decay(), budgets=[1, 2], **QUICK)
    assert result.rows[1].burden == pytest.approx(math.exp(-math.sqrt(2 if mendable else 1)), rel=1e-5)
    assert (result.failed, bool(result.warnings)) == (not mendable, not mendable)


@pytest.mark.parametrize(("budgets", "warned"), [([1, 2], False), ([0.25, 2], True)])
def test_a_doubt_about_the_cheapest_row_is_told_only_with_that_row(monkeypatch, budgets, warned):
    solve = CaseSolver.__call__

    def without_ties(self, case):
        if case.posed.beside or 0.25 < case.values.get(LIMIT, 0) < 0.26:
            return unsolved(problem, case, "It failed.", Status.FAILED)
        return solve(self, case)

    problem = decay(constraints={"enough": "integral(u) >= 0.5"})
    monkeypatch.setattr(CaseSolver, "__call__", without_ties)
    result = tbopt.tradeoff(problem, budgets=budgets, **QUICK)
    assert not result.failed
    assert any("than the cheapest row" in warning for warning in result.warnings) == warned


@pytest.mark.parametrize("steepness", [1, 30])
def test_points_are_spread_along_the_curve(steepness):
    def known(b):
        burden = math.exp(-steepness * math.sqrt(b))
        return CurvePoint(b, burden, 2 * math.sqrt(b) / (steepness * burden))

    points = [known(0), known(1)]
    while len(points) < 12:
        points = sorted([*points, *map(known, next_budgets(points, 12 - len(points)))])
    places = np.array(points)[:, :2]
    steps = np.hypot(*np.diff(places / np.ptp(places, axis=0), axis=0).T)
    assert len(set(points)) == 12 and steps.max() < 2 * steps.mean()


def test_it_resumes_and_runs_on_an_executor(tmp_path):
    with ThreadPoolExecutor(1) as executor:
        first = tbopt.tradeoff(decay(), points=5, out=tmp_path, executor=executor)
    saved = tmp_path / "rows.jsonl"
    lines = saved.read_text().splitlines()
    saved.write_text("\n".join(lines[:-1]) + "\n" + lines[-1][:40])
    again = tbopt.tradeoff(decay(), points=5, out=tmp_path, jobs=1)
    assert (first.resumed, again.resumed) == (0, len(lines) - 2)
    for name in ("budget", "burden", "icer"):
        assert column(again, name) == pytest.approx(column(first, name), rel=1e-4, nan_ok=True)
    with pytest.raises(tbopt.ProblemError, match="different study"):
        tbopt.tradeoff(decay("integral(u)"), out=tmp_path)


def test_the_command_in_two_processes(tmp_path):
    path = tmp_path / "decay.toml"
    path.write_text(decay().to_toml())
    assert "ICER" in run("tradeoff", path, "--budgets", "1,0.25", "--jobs", "2", "--out", tmp_path).stdout
    rows = json.loads((tmp_path / "tradeoff.json").read_text())["rows"]
    assert [row["burden"] for row in rows] == pytest.approx(np.exp([-0.5, -1]), rel=1e-5)
    assert (tmp_path / "tradeoff-policies.csv").read_text().startswith("budget,t,u")


def test_a_burden_that_spending_raises():
    result = tbopt.tradeoff(decay(cases="-final(x)"), **QUICK)
    assert len(result.rows) == 1 and "no trade-off" in result.warnings[0]


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (decay(outputs={}), {}, "needs two"),
        (decay(), {"burden": "case"}, "no 'case'"),
        (decay(), {"burden": "cost"}, "two different"),
        (decay("3"), {}, "depends on no state"),
        (decay("final(u)"), {}, "final instant"),
        (decay(cases="-peak(x)"), {}, "can only be minimised"),
        (decay(), {"points": 1}, "points"),
        (decay(), {"points": 3, "budgets": [1]}, "only one"),
        (decay(), {"budgets": []}, "from 1"),
        (decay(), {"budgets": [math.nan]}, "finite"),
        (decay(), {"budgets": "1,2"}, "list of numbers"),
    ],
)
def test_mistakes(problem, options, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        tbopt.tradeoff(problem, **options)


def test_the_bare_name_of_an_indexed_output_is_its_sum(tmp_path):
    """Two like groups share a budget of 2 evenly, which leaves exp(-1) in each."""
    groups = {
        "horizon": 1,
        "strata": {"age": ["young", "old"]},
        "states": {"x[age]": 1},
        "controls": {"u[age]": {"bounds": [0, 2]}},
        "dynamics": {"x[age]": "-u[age]*x[age]"},
        "outputs": {"cost[age]": "integral(u[age]^2)", "cases[age]": "final(x[age])"},
    }
    path = tmp_path / "groups.toml"
    path.write_text(tbopt.Problem.from_dict(groups).to_toml())
    run(
        "tradeoff",
        str(path),
        "--budgets",
        "2",
        "--jobs",
        "1",
        "--search",
        "off",
        "--out",
        str(tmp_path / "o"),
    )
    found = tbopt.read(tmp_path / "o")
    assert found.burden == "total_cases" and found.rows[0].burden == pytest.approx(2 / math.e, rel=1e-5)
    assert found.plot().axes[0].get_ylabel() and found.rows[0].outputs["total_cost"] == pytest.approx(
        2, rel=1e-5
    )


def test_a_gain_within_the_margin_is_not_denied():
    # At most 5 of a million cases can be averted, for 1000.
    slight = {
        "horizon": 1,
        "states": {"C": 0},
        "controls": {"u": {"bounds": [0, 1]}},
        "dynamics": {"C": "1000000 - 5*u"},
        "outputs": {"cases": "final(C)", "cost": "integral(1000*u^2)"},
    }
    (warning,) = tbopt.tradeoff(tbopt.Problem.from_dict(slight), points=2, jobs=1).warnings
    assert "could still avert 5 more" in warning


def test_budgets_with_room_need_no_tie_broken_at_the_least_cost(monkeypatch):
    # With x' = -u, the burden x(1) = 1 - sqrt(budget).
    monkeypatch.delattr("tbopt.studies.tradeoff.front.Front.cheapest")
    model = {"horizon": 1, "states": {"x": 1}, "controls": {"u": {"bounds": [0, 1]}}, "dynamics": {"x": "-u"}}
    posed = tbopt.Problem.from_dict(model | {"outputs": {"cost": "integral(u^2)", "cases": "final(x)"}})
    curve = tbopt.tradeoff(posed, cost="cost", burden="cases", budgets=[0.04, 0.25], progress=False, jobs=1)
    assert [row.burden for row in curve.rows] == pytest.approx([0.8, 0.5], rel=1e-5)
