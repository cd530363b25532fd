"""The machine's speed changes no answer, unless the time limit runs out, and then the result says so."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from control_problems import problem

import tbopt
from benchmarks.population.problems import NAMES, draw
from tbopt.common import deadline
from tbopt.search import starts

SEVERAL_OPTIMA = problem(6, {"x": 1}, {"u": {"bounds": [0, 1], "hold": 1}}, {"x": "-u*x"}, "x + sqrt(u)")


def slow_clock(monkeypatch, step):
    """Each look at the clock takes `step` seconds."""
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=itertools.count(0.0, step).__next__))


@pytest.mark.parametrize("name", ["sir start-up", "seir hold", "sir linear cap"])
@pytest.mark.slow
def test_a_far_slower_machine_gives_the_very_same_result(monkeypatch, name):
    given = tbopt.Problem.from_dict(draw(NAMES.index(name)))
    usual = tbopt.solve(given, time_limit=1e9)
    slow_clock(monkeypatch, 100.0)
    slow = tbopt.solve(given, time_limit=1e9)
    for result in ("objective", "iterations", "patterns", "holding", "warnings"):
        assert getattr(slow, result) == getattr(usual, result)
    assert [one.objective for one in slow.local_optima] == [one.objective for one in usual.local_optima]
    assert all(np.array_equal(slow.controls[name], values) for name, values in usual.controls.items())


def test_a_search_that_the_time_limit_cuts_short_is_reported(monkeypatch):
    assert not tbopt.solve(SEVERAL_OPTIMA).warnings
    explored = starts.explored_patterns
    monkeypatch.setattr(starts, "explored_patterns", lambda *given: explored(*given[:2], given[2].within(0)))
    assert "cut the search short" in " ".join(tbopt.solve(SEVERAL_OPTIMA).warnings)


@pytest.mark.parametrize("looks", [1, 3, 10, 30, 100])
def test_whenever_the_time_runs_out_the_result_says_so(monkeypatch, looks):
    slow_clock(monkeypatch, 1.0)
    try:
        solution = tbopt.solve(SEVERAL_OPTIMA, time_limit=looks)
    except tbopt.SolveError as error:
        solution = error.solution
    assert f"time limit of {looks} s" in " ".join([solution.message, *solution.warnings])
