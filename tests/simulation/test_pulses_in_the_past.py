"""A brief event before the start arrives one delay later, however long the integrator's steps are."""

import math

import pandas as pd
import pytest

import tbopt

WIDTH = 0.05
BOX, BELL = f"step(t + 3 + {WIDTH}) - step(t + 3)", f"exp(-((t + 3)*sqrt(pi)/{WIDTH})^2)"
TABLE = {"times": [-9, -3 - WIDTH, -3], "values": [0, 1, 0], "between": "step"}


def counter(baseline="0", inflow="p(t - 10)", **tables):
    """x counts what arrives, and the optimum is u = count/21, with the objective count^2/21."""
    return tbopt.Problem.from_dict(
        {
            "horizon": 20,
            "states": {"x": 0.01, "y": 0.01},
            "controls": {"u": {"bounds": [0, 1]}, "w": {"bounds": [0, 0], "baseline": baseline}},
            "dynamics": {"x": inflow, "y": "u"},
            "objective": {"running": "u^2", "terminal": "(x - y)^2"},
        }
        | tables
    )


@pytest.mark.parametrize(
    "tables",
    [
        {"definitions": {"p": BOX}},
        {"definitions": {"p": BELL}},
        {"series": {"p": TABLE}},
        {"baseline": BOX, "inflow": "w(t - 10)"},
        {"baseline": "q", "definitions": {"p": "w(t - 1.3)", "q": BELL}},
        {"definitions": {"p": "q(t - 4.3)", "q": "1 + " + BELL.replace("+", "-")}, "inflow": "p(t - 10) - 1"},
    ],
    ids=["step", "bell", "series", "baseline", "nested baseline", "nested after the start"],
)
def test_a_pulse_arrives_whole(tables):
    problem = counter(**tables)
    assert math.sqrt(tbopt.simulate(problem).objective) == pytest.approx(WIDTH, rel=1e-7)
    assert tbopt.solve(problem, search="off").objective == pytest.approx(WIDTH**2 / 21, rel=2e-6)


def test_each_draw_has_its_own_pulse():
    problem = counter(BOX.replace("3", "ago"), "w(t - 10)", parameters={"ago": 3})
    spread = tbopt.simulate(problem, draws=pd.DataFrame({"ago": [1.7, 6.2]})).objective_spread
    assert spread.mean == pytest.approx(WIDTH**2, rel=1e-5)
