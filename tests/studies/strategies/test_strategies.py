import itertools
import math
import pickle

import numpy as np
import pytest
from command_line import run
from scipy.optimize import brentq
from small_studies import regulator

import tbopt
from tbopt.studies.strategies.dominance import close_calls, standings


def rank(figures, error=0.0):
    figures = np.array(figures, float)
    return standings(figures, np.full(figures.shape, error))


def two_levers(**tables):
    """Each lever that is on sits at 1, so that a strategy's cost and cases are plain sums."""
    levers = {
        "parameters": {},
        "controls": {"a": {"bounds": [0, 1]}, "b": {"bounds": [0, 1]}},
        "states": {"x": 10},
        "dynamics": {"x": "-4*a - 3*b"},
        "objective": {"running": "a^2 + 3*b^2", "terminal": "10*x"},
        "outputs": {"cost": "integral(a^2 + 3*b^2)", "cases": "final(x)"},
    }
    return regulator(**levers | tables)


def test_dominance_and_ratios_worked_by_hand():
    found = rank([(0, 100), (100, 95), (150, 80), (200, 85), (300, 78), (450, 70), (500, 70)])
    assert [s.dominance for s in found] == [None, "extended", None, "strong", "extended", None, "strong"]
    assert [(s.icer, s.versus) for s in found if not math.isnan(s.icer)] == [(7.5, 0), (30, 2)]
    assert (found[3].versus, found[6].versus) == (2, 5)


def test_extended_dominance_is_applied_again_after_each_removal():
    found = rank([(0, 100), (10, 99), (30, 98), (60, 97), (61, 0)])
    assert [s.dominance for s in found] == [None, "extended", "extended", "extended", None]


def test_differences_within_the_errors_decide_nothing():
    found = rank([(0, 10), (5, 5), (5 - 1e-7, 5 + 1e-7), (9, 5 - 1e-7), (2.5 + 1e-7, 7.5)], error=1e-6)
    assert [s.dominance for s in found] == [None, None, None, "strong", None]
    assert (found[2].tied_with, found[2].icer) == (1, found[1].icer)


@pytest.mark.parametrize("seed", range(10))
def test_the_frontier_is_what_some_price_of_burden_would_choose(seed):
    figures = np.random.default_rng(seed).random((12, 2))
    even = [(a[0] - b[0]) / (b[1] - a[1]) for a, b in itertools.combinations(figures, 2)]
    prices = [0, *(price * (1 + 1e-9) for price in even if price > 0)]
    chosen = {int(np.argmin(figures @ [1, price])) for price in prices}
    assert {i for i, standing in enumerate(rank(figures)) if standing.dominance is None} == chosen


@pytest.mark.parametrize(
    ("scenario", "optima"),
    [
        (None, [9588.304049, 1015.7971, 9588.1617, 9588.1518, 1014.9786, 1015.3657, 9588.0078, 1014.440831]),
        ("untreated", [11359.821, 1147.595, 10333.402, 11359.821, 1147.595, 1147.595, 9588.0078, 1014.4408]),
    ],
)
@pytest.mark.slow
def test_the_strategies_of_indonesia(scenario, optima):
    result = tbopt.strategies(tbopt.load("indonesia", scenario), jobs=1)
    assert [row.objective for row in result.rows] == pytest.approx(optima, rel=1e-6)
    ties = {row.name: row.tied_with for row in result.rows if row.tied_with is not None}
    assert ties == ({"u3": (), "u1 + u2": ("u1",), "u1 + u3": ("u1",)} if scenario else {})


def test_ratios_of_a_problem_with_known_costs():
    result = pickle.loads(pickle.dumps(tbopt.strategies(two_levers())))
    assert [row.controls for row in result.rows] == [(), ("a",), ("b",), ("a", "b")]
    assert [row.dominance for row in result.rows] == [None, None, "strong", None]
    frame = result.to_frame()
    assert list(frame["averted"]) == pytest.approx([0, 4, 3, 7], rel=1e-4)
    assert list(frame["acer"]) == pytest.approx([math.nan, 1 / 4, 1, 4 / 7], rel=1e-4, nan_ok=True)
    assert list(frame["icer"]) == pytest.approx([math.nan, 1 / 4, math.nan, 1], rel=1e-4, nan_ok=True)


def small_beside_large(gain, price=1, **tables):
    """Both controls sit at 1. u averts half of a million cases for 1000, and w averts `gain` for `price`."""
    spent = f"1000*u^2 + {price}*w^2"
    return tbopt.Problem.from_dict(
        {
            "horizon": 1,
            "states": {"C": 0},
            "controls": {"u": {"bounds": [0, 1]}, "w": {"bounds": [0, 1]}},
            "dynamics": {"C": f"1000000 - 500000*u - {gain}*w"},
            "objective": {"terminal": "C", "running": "1000*u^2 - w"},
            "outputs": {"cases": "final(C)", "cost": f"integral({spent})"},
        }
        | tables
    )


@pytest.mark.parametrize("gain", [150, 0.01])
def test_a_small_gain_beside_a_large_burden_is_on_the_frontier(gain):
    result = tbopt.strategies(small_beside_large(gain), jobs=1)
    assert [row.name for row in result.frontier] == ["(none)", "u", "u + w"]
    assert result.rows[-1].icer == pytest.approx(1 / gain, rel=1e-4)
    assert "together" not in result.summary()


def test_the_table_shows_the_digits_that_its_verdicts_rest_on_and_close_calls_are_resumed(
    tmp_path, monkeypatch
):
    (tmp_path / "small.toml").write_text(small_beside_large(0.01).to_toml())
    command = ("strategies", tmp_path / "small.toml", "--out", tmp_path, "--jobs", "1")
    assert "499999.99" in run(*command).stdout
    monkeypatch.setattr("tbopt.studies.batch.cases.Solver", None)
    again = run(*command, "--json").json
    assert again["resumed"] == 4 and again["rows"][3]["icer"] == pytest.approx(100, rel=1e-4)
    assert tbopt.read(tmp_path / "strategies.json").rows[3].time is not None


@pytest.mark.parametrize(
    ("price", "dominance", "tied"), [(0.3, None, True), (0.30001, "extended", False), (0.29999, None, False)]
)
@pytest.mark.slow
def test_a_close_call_against_a_mix(price, dominance, tied):
    # At 0.3, both controls cost 1/500 for each case.
    alone = tbopt.strategies(small_beside_large(150, price), jobs=1).rows[2]
    assert (alone.name, alone.dominance, alone.tied_with_mix) == ("w", dominance, tied)


def test_true_ties_are_called_ties():
    free = tbopt.strategies(small_beside_large(0, price=0), jobs=1)
    assert [row.tied_with for row in free.rows] == [None, None, (), ("u",)]
    assert "Tied with one of these" in free.summary()
    wasted = tbopt.strategies(small_beside_large(0), jobs=1)
    assert wasted.rows[-1].versus == ("u",) and "with the same cases" in wasted._repr_html_()


@pytest.mark.filterwarnings("error")
def test_an_endless_burden_without_control_blurs_no_other_row():
    outputs = {"cost": "integral(a^2 + 3*b^2)", "cases": "1/integral(4*a + 3*b)"}
    result = tbopt.strategies(two_levers(outputs=outputs), jobs=1)
    assert [row.name for row in result.frontier] == ["a", "a + b"] and result._repr_html_()


def test_only_close_calls_are_solved_again():
    figures = np.array([(0, 10), (1, 5), (2, 4), (3, 3), (9, 8), (9, 7)], float)
    assert close_calls(figures, np.full(figures.shape, 1e-6)).tolist() == [False, *[True] * 5]


def test_the_errors_cover_a_junction_in_closed_form():
    # u = 1 - t but for its limit of 0.6*x, where x = exp(-t).
    limited = regulator(
        horizon=1,
        states={"x": 1},
        controls={"u": {"bounds": [0, 2]}},
        dynamics={"x": "-x"},
        objective={"running": "1 + (u - 1 + t)^2"},
        constraints={"supply": "u <= 0.6*x"},
        outputs={"cost": "integral(u)", "cases": "integral((1 - u)^2)"},
    )
    row = tbopt.strategies(limited, jobs=1).rows[1]
    meeting = brentq(lambda t: 1 - t - 0.6 * math.exp(-t), 0, 1, xtol=1e-15)
    exact = 0.6 * (1 - math.exp(-meeting)) + (1 - meeting) ** 2 / 2
    assert abs(row.outputs["cost"] - exact) <= row.errors["cost"] < 1e-3


def test_a_control_that_is_off_stays_off():
    rows = tbopt.strategies(two_levers().with_controls(off="a")).rows
    assert [row.controls for row in rows] == [(), ("b",)]
    assert [row.outputs["cases"] for row in rows] == pytest.approx([10, 7], rel=1e-4)


def test_infeasible_strategies_are_marked_and_burden_is_still_averted_from_no_control():
    result = tbopt.strategies(two_levers(constraints={"target": "final(x) <= 6.5"}))
    assert [row.status for row in result.rows] == ["infeasible", "optimal", "infeasible", "optimal"]
    assert [row.dominated for row in result.rows] == [None, False, None, False]
    assert [row.averted for row in result.frontier] == pytest.approx([4, 7], rel=1e-4)


def test_without_the_default_outputs_there_are_objectives_alone():
    problem = two_levers(outputs={"left": "final(x)"})
    result = tbopt.strategies(problem)
    assert [row.objective for row in result.rows] == pytest.approx([100, 61, 73, 34], rel=1e-6)
    assert {(row["icer"], row["dominated"]) for row in result.to_dict()["rows"]} == {(None, None)}
    assert "--burden" in result.warnings[-1]
    with pytest.raises(tbopt.ProblemError, match="--cost: there is no 'cost'"):
        tbopt.strategies(problem, burden="left")


def test_a_burden_that_no_strategy_lowers_is_pointed_out():
    result = tbopt.strategies(two_levers(outputs={"cost": "integral(a + b)", "cases": "final(20 - x)"}))
    assert "No strategy lowers cases" in result.warnings[-1]


def test_too_many_controls_are_refused():
    names = [f"u{i}" for i in range(13)]
    problem = regulator(
        controls={name: {"bounds": [0, 1]} for name in ["u", *names]}, dynamics={"x": "+".join(["u", *names])}
    )
    with pytest.raises(tbopt.ProblemError, match="--off"):
        tbopt.strategies(problem)
