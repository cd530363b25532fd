"""The signs of costates and prices that are known before a solve."""

import math

import pytest
from control_problems import problem

from tbopt.model import model_of
from tbopt.model.adjoint_signs import adjoint_signs

EITHER = "either"


def signs(constraints, running="x", **more):
    """For x, which acts on a rate, for the counter `spent`, and for any integral."""
    tables = {"parameters": {"w": 2}, "constraints": dict(zip("ab", constraints, strict=False))} | more
    given = problem(1, {"x": 1, "spent": 0}, {"u": [0, 1]}, {"x": "-u*x", "spent": "u"}, running, **tables)
    return [EITHER if math.isnan(sign) else sign for sign in adjoint_signs(model_of(given))]


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        ([], [EITHER, 0]),
        (["integral(u) <= 1"], [EITHER, 0, 1]),
        (["integral(u) >= 1"], [EITHER, 0, -1]),
        (["(1 - w)*integral(u) <= 1"], [EITHER, 0, -1]),
        (["integral(u) == 1"], [EITHER, 0, EITHER]),
        (["(integral(u) - 1)^2 <= 1"], [EITHER, 0, EITHER]),
        (["spent <= 1"], [EITHER, 1]),
        (["spent <= 1", "final(spent) >= 0.5"], [EITHER, EITHER]),
        (["spent*(x - 0.5) <= 1"], [EITHER, EITHER]),
    ],
)
def test_a_sign_is_known_only_where_all_lean_one_way(constraints, expected):
    assert signs(constraints) == expected


def test_the_objective_leans_too():
    assert signs([], "x + spent") == [EITHER, 1]
    assert signs([], "x + spent", sense="maximize") == [EITHER, -1]
    assert signs(["spent <= 1"], "x - spent") == [EITHER, EITHER]
