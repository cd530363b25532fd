"""The search returns the best of several optima, in a solve and in every study that solves."""

import json

import numpy as np
import pytest
from command_line import run
from control_problems import lockdown, problem
from scipy.integrate import solve_ivp

import tbopt
from tbopt.search.multistart import Basin


def two_targets(tilt=0.5):
    """The optimum steers x to near -1 or near 1 at a constant rate. From 0.3, downhill is towards 1."""
    terminal = "10*(x^2 - 1)^2 + tilt*x"
    outputs = {"cost": "integral(u^2)", "cases": "final(x)"}
    tables = {"parameters": {"tilt": tilt}, "outputs": outputs}
    return problem(1, {"x": 0.3}, {"u": [-3, 3]}, {"x": "u"}, "u^2", terminal, **tables)


def optima(tilt):
    """Where x ends and the objective, for each local optimum, the best first."""
    ends = np.sort(np.roots([40, 0, -38, tilt - 0.6]).real)[[0, 2]]
    objectives = (ends - 0.3) ** 2 + 10 * (ends**2 - 1) ** 2 + tilt * ends
    return ends[np.argsort(objectives)], np.sort(objectives)


@pytest.mark.parametrize("method", ["direct", "sweep"])
@pytest.mark.parametrize("tilt", [0.5, 0.7])
def test_both_optima_are_listed_and_the_better_is_returned(tilt, method):
    solution, (ends, objectives) = tbopt.solve(two_targets(tilt), method=method), optima(tilt)
    assert [optimum.objective for optimum in solution.local_optima] == pytest.approx(objectives, rel=1e-6)
    assert [optimum.states["x"][-1] for optimum in solution.local_optima] == pytest.approx(ends, abs=1e-3)
    assert solution.objective == solution.local_optima[0].objective


def test_the_runner_up_is_told_and_opens_as_a_solution():
    solution = tbopt.solve(two_targets(0.7))
    second, (ends, objectives) = solution.local_optima[1], optima(0.7)
    sentence = solution.summary().splitlines()[-1]
    assert f"{100 * (objectives[1] / objectives[0] - 1):.3g}% worse" in sentence
    assert f"more of u ({ends[1] - 0.3:.3g} on average instead of {ends[0] - 0.3:.3g})" in sentence
    assert isinstance(second, tbopt.Solution) and "The policy is optimal" not in second.summary()
    assert second.at(0.5)["u"].item() == pytest.approx(ends[1] - 0.3, abs=1e-3)
    assert "Runner-up" in [text.get_text() for text in solution.plot().legends[0].get_texts()]


def test_a_runner_up_that_differs_in_timing_is_told_so():
    # One short effort serves, either at the first of two opportunities or at the second.
    pulses = "exp(-((t - 2)/0.5)^2)", "exp(-((t - 8)/0.5)^2)"
    dynamics = {"a": f"u*{pulses[0]}", "b": f"u*{pulses[1]}"}
    either = problem(
        10, {"a": 0, "b": 0}, {"u": [0, 3]}, dynamics, "(1 + t/100)*u^2", "30*((1 - a)*(1 - b))^2"
    )
    assert "u later (around t = 7." in tbopt.solve(either).summary()


def test_mirror_images_are_two_optima_and_one_basin_is_listed_once():
    assert "as good" in tbopt.solve(two_targets(0.6)).summary()
    assert len(tbopt.solve(tbopt.load("indonesia"), starts=6).local_optima) == 1


def test_without_the_search_the_sweep_stays_in_the_basin_of_the_baseline():
    solution = tbopt.solve(two_targets(0.7), method="sweep", search="off")
    assert [optimum.objective for optimum in solution.local_optima] == pytest.approx(
        optima(0.7)[1][1:], rel=1e-6
    )


@pytest.mark.parametrize("weight", [0.5, 0.9, 1.3, 2.0])
def test_no_constant_lockdown_beats_the_optimum(weight):
    def cost(u):
        def rates(_, x):
            infections = 0.4 * (1 - u) * x[0] * x[1]
            return [-infections, infections - 0.15 * x[1], 100 * infections + weight * u**2]

        return solve_ivp(rates, [0, 200], [1 - 1e-5, 1e-5, 0], rtol=1e-9, atol=1e-14).y[2, -1]

    solution = tbopt.solve(lockdown(f"40*(1 - u)*S*I + {weight}*u^2", 1e-5))
    assert solution.objective <= min(map(cost, np.linspace(0, 0.7, 15)))


def test_a_scan_crosses_to_the_better_basin_and_marks_the_place():
    tilts = [0.1, 0.3, 0.5, 0.7, 0.9]
    scan = tbopt.scan(two_targets(), {"tilt": tilts})
    assert [row.objective for row in scan.rows] == pytest.approx([optima(t)[1][0] for t in tilts], rel=1e-6)
    assert scan.to_dict()["crossings"] == [{"name": "tilt", "between": [0.5, 0.7], "at": {}, "rows": [2, 3]}]
    assert "between tilt = 0.5 and 0.7" in scan.summary()
    assert "The best policy jumps" in [text.get_text() for text in scan.plot().legends[0].get_texts()]


def test_a_policy_that_changes_much_but_smoothly_is_not_marked():
    assert not tbopt.scan(tbopt.load("two-strain"), {"C2": [5, 500, 50_000]}).crossings
    capped = lockdown("u^2", parameters={"beds": 0.05}, constraints={"cap": "I <= beds"})
    assert not tbopt.scan(capped, {"beds": [0.02, 0.065]}).crossings


@pytest.mark.slow
def test_rows_and_marks_depend_on_neither_jobs_nor_resuming(tmp_path):
    grid = {"tilt": [0.9, 0.1, 0.7, 0.5], "x": [0.3, 0.2]}
    whole = tbopt.scan(two_targets(), grid, out=tmp_path)
    lines = (tmp_path / "rows.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "rows.jsonl").write_text("".join(lines[:6]))
    for other in (tbopt.scan(two_targets(), grid, out=tmp_path), tbopt.scan(two_targets(), grid, jobs=2)):
        assert [row.objective for row in other.rows] == pytest.approx(
            [r.objective for r in whole.rows], rel=2e-6
        )
        assert other.crossings == whole.crossings and len(other.crossings) == 3
    with pytest.raises(tbopt.ProblemError, match="--search"):
        tbopt.scan(two_targets(), grid, out=tmp_path, search="off")


def test_the_other_studies_use_the_best_optimum():
    tilted, (ends, objectives) = two_targets(0.7), optima(0.7)
    assert tbopt.sensitivity(tilted).derivatives["tilt"]["objective"] == pytest.approx(ends[0], rel=1e-4)
    assert tbopt.strategies(tilted).rows[-1].objective == pytest.approx(objectives[0], rel=1e-6)
    compared = tbopt.compare(tilted)
    assert [compared.direct.objective, compared.sweep.objective] == pytest.approx(
        [objectives[0]] * 2, rel=1e-6
    )


def test_the_command_lists_the_optima(tmp_path):
    (tmp_path / "two.toml").write_text(two_targets(0.7).to_toml())
    document = run("solve", tmp_path / "two.toml", "--json").json
    assert [optimum["objective"] for optimum in document["local_optima"]] == pytest.approx(
        optima(0.7)[1], rel=1e-6
    )
    assert document["feasible"] is True and document["accuracy"] <= 1e-6
    assert "runner-up" in run("solve", tmp_path / "two.toml").stdout
    assert (
        len(
            json.loads(run("solve", tmp_path / "two.toml", "--search", "off", "--json").stdout)[
                "local_optima"
            ]
        )
        == 1
    )


def test_a_wrong_search_is_refused():
    with pytest.raises(tbopt.ProblemError, match='search must be "on" or "off"'):
        tbopt.solve(two_targets(), search="maybe")


def test_a_basin_that_was_cut_short_as_an_extra_goes_on_if_it_is_the_best(monkeypatch):
    finish, cut = Basin.finish, []

    def first_as_an_extra(basin, deadline, *, as_extra):
        first = basin not in cut
        finish(basin, deadline.within(work=0) if first else deadline, as_extra=first or as_extra)
        cut.extend([basin] * (not basin.finished))

    monkeypatch.setattr(Basin, "finish", first_as_an_extra)
    capped = lockdown("u^2", constraints={"beds": "I <= 0.05"})
    hurried = tbopt.solve(capped)
    monkeypatch.undo()
    assert cut
    assert hurried.objective == pytest.approx(tbopt.solve(capped).objective, rel=2e-6)


def test_a_free_horizon_ends_in_the_best_season():
    def seasonal(horizon):
        dynamics = {"I": "(1 + 0.9*sin(2*pi*t))*I*(1 - I) - (0.8 + u)*I"}
        return problem(horizon, {"I": 0.1}, {"u": [0, 1]}, dynamics, "I + u^2 + 0.1", "100*I")

    best_whole_year = min(tbopt.solve(seasonal(years), method="sweep").objective for years in range(3, 9))
    assert tbopt.solve(seasonal([1, 40])).objective <= best_whole_year


def test_a_model_that_most_policies_break():
    # Consuming too much takes the capital below 0, where its root has no value. The Euler equation is
    # c'/c = 1/(2*sqrt(k)) - 0.15.
    tables = {"constraints": {"left": "final(k) >= 1"}, "sense": "maximize"}
    growth = problem(
        10, {"k": 1}, {"c": [0.01, 5]}, {"k": "sqrt(k) - c - 0.1*k"}, "exp(-0.05*t)*log(c)", **tables
    )
    course = tbopt.solve(growth).at([4.9, 5, 5.1])
    rise = np.log(course["c"].iloc[2] / course["c"].iloc[0]) / 0.2
    assert rise == pytest.approx(0.5 / np.sqrt(course["k"].iloc[1]) - 0.15, abs=2e-3)
