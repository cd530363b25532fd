"""A run that starts late, as in 2020, is the run from 0, though its times are rounded more coarsely."""

import numpy as np
import pytest
from control_problems import problem

import tbopt
from tbopt.presentation.views import solve as view

STARTS = [(2020, 1 / 365), (2460000.5, 1 / 24), (1.7e9, 0.7)]


def daily(start, day, level):
    """Under u*level <= 1 the most that can be bought in each of 20 days is 1/level."""
    return problem(
        start + 20 * day,
        {"x": 0},
        {"u": {"bounds": [0, 2], "hold": day}},
        {"x": "u/day"},
        terminal="-x",
        start_time=start,
        parameters={"day": day, "t0": start},
        definitions={"level": level},
        series={"z": {"times": list(start + day * np.arange(20)), "values": [1, 2] * 10, "between": "step"}},
        constraints={"cap": "u*level <= 1"},
        outputs={"most": "peak(u*level)", "other": "final(z + t0)"},
    )


@pytest.mark.parametrize(("start", "day"), STARTS)
@pytest.mark.parametrize("level", ["z", "1 + floor(mod((t - t0)/day, 2))"])
def test_periods_and_breaks_stay_together_through_tables(start, day, level):
    late = daily(start, day, level)
    run = solution = tbopt.solve(late, search="off")
    assert len(next(view.schedule(solution)).rows) == 20
    assert list(solution.at(start + day * np.arange(20))["u"]) == pytest.approx([1, 0.5] * 10)
    for _ in range(2):
        run = tbopt.simulate(late, policy=run.to_frame().reset_index())
        assert (run.objective, run.outputs["most"]) == pytest.approx((-15, 1), rel=1e-6)
        assert not run.warnings


@pytest.mark.parametrize(("start", "day"), STARTS)
def test_a_sampled_policy_is_read_after_each_break(start, day):
    sampled = tbopt.solve(daily(start, day, "z"), sampled=True, search="off")
    assert sampled.objective == pytest.approx(-15, rel=1e-6)


def test_a_series_alone_has_its_sensitivity():
    """u = z/(2 W) gives J = -integral(z^2)/(4 W), where that integral is 1/3 + 1."""
    tables = {"parameters": {"W": 2}, "series": {"z": {"times": [2020, 2021], "values": [0, 1]}}}
    late = problem(2022, {"x": 0}, {"u": [0, 1]}, {"x": "u"}, "W*u^2 - z*u", start_time=2020, **tables)
    assert tbopt.sensitivity(late).derivatives["W"]["objective"] == pytest.approx(1 / 12, rel=1e-6)
