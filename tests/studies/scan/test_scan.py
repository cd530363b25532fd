import itertools
import json
import math
import pickle

import numpy as np
import pytest
from control_problems import AT_REST, CART, case
from control_problems import problem as small_problem
from small_studies import assert_regulator_optima, regulator

import tbopt
from tbopt.evaluation.draws import by_neighbourhood
from tbopt.method import Settings
from tbopt.solving import Solver
from tbopt.studies.scan.study import snake


def test_rows_are_in_grid_order_and_match_the_closed_form():
    grid = {"w": [4, 0.01, 1], "x": np.array([2, 1]), "horizon": (0.5, 3)}
    scan = tbopt.scan(regulator(), grid)
    assert [tuple(row.values.values()) for row in scan.rows] == list(itertools.product(*grid.values()))
    assert_regulator_optima(scan.rows)


def test_curves_are_the_optimal_controls():
    (row,) = tbopt.scan(regulator(), {"w": 1}).rows
    assert row.curves["u"] == pytest.approx(-np.sinh(1 - row.time) / np.cosh(1), abs=1e-3)


def test_a_paper_agrees_with_separate_solves():
    problem = tbopt.load("two-strain")
    for row in tbopt.scan(problem, {"C2": [20, 500, 5000]}).rows:
        alone = tbopt.solve(problem.with_values(row.values))
        assert row.objective == pytest.approx(alone.objective, rel=2e-6)
        assert row.outputs == pytest.approx(alone.outputs, rel=1e-3)


def test_a_near_neighbour_needs_fewer_iterations_than_a_cold_start():
    first, *later = tbopt.scan(tbopt.load("two-strain"), {"C2": np.linspace(500, 520, 5)}).rows
    assert np.median([row.iterations for row in later]) <= first.iterations / 2


def test_a_mesh_that_follows_moving_corners_stays_small():
    wall = case("bryson-denham")
    solver = Solver(wall, Settings())
    for limit in np.linspace(0.08, 0.14, 22):
        solution = solver.solve(wall.with_values(limit=limit))
        assert solution.objective == pytest.approx(4 / (9 * limit), rel=1e-6)
    assert solver.found.best.warm_start.last.mesh.intervals < 80


def test_a_long_scan_follows_a_free_horizon():
    states, free = {"x": 1, "v": 0}, {"bounds": [0.1, 20]}
    cart = small_problem(free, states, {"u": [-1, 1]}, CART, terminal="t", constraints=AT_REST)
    for row in tbopt.scan(cart, {"x": np.linspace(1, 4, 25)}, jobs=1).rows:
        assert row.objective == pytest.approx(2 * math.sqrt(row.values["x"]), rel=1e-6)


def test_a_free_horizon_can_be_scanned():
    assert_regulator_optima(tbopt.scan(regulator(horizon={"bounds": [0.1, 5]}), {"horizon": [1, 2]}).rows)


def test_invalid_and_infeasible_points_are_rows_without_numbers():
    problem = regulator(controls={"u": {"bounds": [-1, 1]}}, constraints={"target": "final(x) <= 0"})
    scan = tbopt.scan(problem, {"horizon": [-1, 0.5, 2]})
    assert [row.status for row in scan.rows] == ["failed", "infeasible", "optimal"]
    assert "above 0" in scan.rows[0].message
    assert "2 of 3" in scan.warnings[0]
    rows = json.loads(json.dumps(scan.to_dict(), allow_nan=False))["rows"]
    assert [row["objective"] is None for row in rows] == [True, True, False]
    assert rows[1]["outputs"] == {"cost": None, "cases": None}


def test_a_solve_that_breaks_down_does_not_end_the_scan(monkeypatch):
    solve = Solver.solve

    def fragile(solver, problem, **options):
        if problem.parameters["w"] == 2:
            raise np.linalg.LinAlgError("singular")
        return solve(solver, problem, **options)

    monkeypatch.setattr(Solver, "solve", fragile)
    first, broken, last = tbopt.scan(regulator(), {"w": [1, 2, 3]}, jobs=1).rows
    assert (broken.status, "singular" in broken.message) == ("failed", True)
    assert_regulator_optima([first, last])


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ({"W": [1]}, {}, "Did you mean 'w'"),
        ({"u": [1]}, {}, "It is a control"),
        ({}, {}, "at least one name"),
        (["w"], {}, "at least one name"),
        ({"w": []}, {}, "no values"),
        ({"w": "1:2:3"}, {}, "list of values"),
        ({"w": [1, math.nan]}, {}, "finite"),
        ({"w": range(1000), "x": range(1000)}, {}, "limit"),
        ({"w": itertools.count()}, {}, "limit"),
        ({"w": [1]}, {"jobs": 0}, "jobs"),
        ({"w": [1]}, {"executor": 4}, "concurrent.futures"),
        ({"w": [1]}, {"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_input_is_refused_before_any_work(vary, options, words, tmp_path):
    with pytest.raises(tbopt.ProblemError, match=words):
        tbopt.scan(regulator(), vary, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_columns_of_the_same_name_stay_apart_and_the_result_pickles():
    problem = regulator(
        parameters={"status": 1}, objective={"running": "x^2 + status*u^2"}, outputs={"message": "final(x)"}
    )
    scan = pickle.loads(pickle.dumps(tbopt.scan(problem, {"status": [1]})))
    frame = scan.to_frame()
    assert list(frame) == ["value(status)", "status", "objective", "output(message)", "message"]
    assert frame["output(message)"][0] == pytest.approx(1 / math.cosh(1), rel=1e-4)
    assert "1 of 1 points" in scan._repr_html_()


def test_the_walk_through_a_grid_goes_from_neighbour_to_neighbour():
    axes = [[2, 0, 1], [1, 0], [0, 3, 1, 2]]
    walk = np.array(list(itertools.product(*axes)))[snake(axes)]
    assert len(np.unique(walk, axis=0)) == 24
    assert (np.abs(np.diff(walk, axis=0)).sum(axis=1) == 1).all()


def test_scattered_points_are_put_in_an_order_with_short_steps():
    points = np.random.default_rng(0).random((500, 2))
    order = by_neighbourhood(points)
    assert sorted(order) == list(range(500))
    assert np.abs(np.diff(points[order], axis=0)).mean() < np.abs(np.diff(points, axis=0)).mean() / 4
