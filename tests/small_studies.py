"""Small problems whose optimum is known in closed form for every value of their parameters."""

import math
import tomllib

import pytest

import tbopt

REGULATOR = """
name = "regulator"
horizon = 1
[parameters]
w = 1
[states]
x = 1
[controls]
u = { bounds = [-50, 50] }
[dynamics]
x = "u"
[objective]
running = "x^2 + w*u^2"
[outputs]
cost = "integral(u^2)"
cases = "integral(x^2)"
"""


def regulator(**tables):
    return tbopt.Problem.from_dict(tomllib.loads(REGULATOR) | tables)


def regulator_file(folder):
    path = folder / "regulator.toml"
    path.write_text(REGULATOR)
    return path


def regulator_optimum(w=1.0, x=1.0, horizon=1.0):
    return x**2 * math.sqrt(w) * math.tanh(horizon / math.sqrt(w))


def assert_regulator_optima(rows):
    assert {row.status for row in rows} == {"optimal"}
    expected = [regulator_optimum(**row.values) for row in rows]
    assert [row.objective for row in rows] == pytest.approx(expected, rel=1e-6)
