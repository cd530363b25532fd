"""What a solution gives its user, and the options that are refused."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from control_problems import problem, rerun_exported, unverified, vaccination

import tbopt


@pytest.fixture(scope="module")
def solution():
    return tbopt.solve(
        vaccination(outputs={"worst": "peak(I)", "doses": "integral(u*S)", "left": "final(S)"})
    )


@pytest.mark.parametrize("control", [(0, 0.9), {"bounds": [0, 0.9], "hold": 3}])
@pytest.mark.parametrize("power", [1, 2])
def test_the_export_joined_by_straight_lines_gives_the_objective(control, power):
    solution = tbopt.solve(vaccination(f"I + 50*u^{power}", control))

    def rates(_, x, u):
        return [-4e-3 * x[0] * x[1] - u[0] * x[0], 4e-3 * x[0] * x[1] - x[1] / 2, x[1] + 50 * u[0] ** power]

    rerun, u = rerun_exported(solution, rates, [990, 10, 0]), solution.controls["u"]
    assert rerun[-1, 2] == pytest.approx(solution.objective, rel=1e-4)
    assert np.trapezoid(solution.states["I"] + 50 * u**power, solution.time) == pytest.approx(
        solution.objective, rel=1e-4
    )
    np.testing.assert_allclose(rerun[:, 1], solution.states["I"], atol=1e-2)
    assert u.min() >= 0 and u.max() <= 0.9 and (solution.time[0], solution.time[-1]) == (0, 20)


def test_outputs_agree_with_the_series(solution):
    dense = solution.at(np.linspace(0, 20, 100_001))
    expected = [dense["I"].max(), np.trapezoid(dense["u"] * dense["S"], dense.index), dense["S"].iloc[-1]]
    assert list(solution.outputs.values()) == pytest.approx(expected, rel=1e-6)


def test_frames(solution):
    frame = solution.to_frame()
    assert list(frame) == ["S", "I", "u", "costate(S)", "costate(I)"] and frame.index.is_monotonic_increasing
    assert frame.iloc[0][["S", "I"]].tolist() == [990, 10]
    np.testing.assert_allclose(solution.at(frame.index[::50]), frame[::50], atol=1e-9)


@pytest.mark.parametrize("times", [[-1], [21], [np.nan], ["soon"]])
def test_times_outside_the_run_are_refused(solution, times):
    with pytest.raises(tbopt.ProblemError):
        solution.at(times)


def test_json_and_words(solution):
    document = json.loads(json.dumps(solution.to_dict(), allow_nan=False))
    assert document["format"] == 1 and len(document["costates"]["S"]) == len(document["time"])
    assert all(check["passed"] for check in document["checks"].values())
    assert (
        "local optimum" in solution.summary() and "u is at its maximum (0.9) until t = " in solution.summary()
    )


def test_solutions_and_errors_pickle(solution):
    solution.to_dict()
    assert pickle.loads(pickle.dumps(solution)).to_dict() == solution.to_dict()
    error = tbopt.SolveError("no", unverified(vaccination(), mesh=1))
    assert pickle.loads(pickle.dumps(error)).solution.status == "inaccurate"


def test_threads_solve_side_by_side():
    problems = [vaccination(f"I + {weight}*u^2") for weight in (10, 20, 40, 80)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda one: tbopt.solve(one).to_dict()["objective"], problems))
    assert together == [tbopt.solve(one).objective for one in problems]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "shooting"}, "direct"),
        ({"tolerance": 0}, "tolerance must be"),
        ({"tolerance": "tight"}, "tolerance must be"),
        ({"mesh": 10**9}, "mesh must be"),
        ({"mesh": [0, 3, 2, 20]}, "times that rise from 0 to 20"),
        ({"degree": 30}, "degree must be"),
        ({"starts": 0}, "starts must be"),
        ({"steps": 100}, "option of the sweep"),
        ({"method": "sweep", "mesh": 10}, "option of the direct"),
        ({"sampled": True}, "needs a period"),
        ({"ipopt": {"no_such_option": 1}}, "no_such_option"),
        ({"ipopt": {"tol": -1}}, "IPOPT refuses"),
        ({"ipopt": {"max_iter": "many"}}, "IPOPT refuses"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        tbopt.solve(vaccination(), **options)


def test_what_cannot_be_solved():
    with pytest.raises(tbopt.ProblemError, match="nothing to optimise"):
        tbopt.solve(problem(1, {"x": 1}, {}, {"x": "-x"}, "x"))
    with pytest.raises(tbopt.ProblemError, match="Expected a Problem"):
        tbopt.solve("two-strain")


def test_with_every_control_off_the_baseline_is_the_answer():
    solution = tbopt.solve(tbopt.load("indonesia").with_controls(off=["u1", "u2", "u3"]))
    assert solution.objective == pytest.approx(9588.304049, rel=1e-7)
    assert set(solution.controls["u2"]) == {1}


def test_the_states_at_the_start_are_exactly_the_initial_ones():
    paper = tbopt.load("vaccination")
    solution = tbopt.solve(paper)
    start = solution.at([0]).iloc[0]
    assert all(start[name] == values[0] for name, values in solution.states.items())
