"""What each control is like, for costs whose curvature is known."""

import numpy as np
import pytest
from control_problems import problem

from tbopt.model import model_of
from tbopt.model.traits import Traits

TRAITS = ("switching", "concave", "downwards", "steep", "idle")


@pytest.mark.parametrize(
    ("effect", "cost", "expected"),
    [
        ("u", "u^2", set()),
        ("u", "u", {"switching"}),
        ("u", "u*(2 - u)", {"switching", "concave", "downwards"}),
        ("u", "sqrt(u)", {"switching", "concave", "downwards", "steep"}),
        ("u^2/(0.1 + u^2)", "u", {"downwards"}),
        ("0.5", "u^2", {"idle"}),
    ],
)
def test_the_traits_of_a_treatment(effect, cost, expected):
    model = model_of(problem(5, {"I": 1}, {"u": [0, 1]}, {"I": f"-{effect}*I"}, f"I + {cost}"))
    traits = Traits(model, model.at(np.array([1.0, 3.0]), [[0.7], [0.4]], np.full((2, 1), 0.5), 5.0))
    assert {name for name in TRAITS if getattr(traits, name)[0]} == expected


@pytest.mark.parametrize(("effect", "wells"), [("(1 - exp(-u))", False), ("u^2/(0.1 + u^2)", True)])
def test_a_costate_tells_diminishing_returns_from_a_start_up_cost(effect, wells):
    model = model_of(problem(5, {"I": 1}, {"u": [0, 1]}, {"I": f"-{effect}*I"}, "I + u"))
    along = model.at(np.array([1.0]), [[0.7]], np.full((1, 1), 0.5), 5.0)
    assert Traits(model, along).downwards[0]
    assert Traits(model, along, (np.array([[3.0]]), np.zeros((1, 0)))).wells[0] == wells
