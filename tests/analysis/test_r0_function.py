"""R0 at many values, against closed forms."""

import math

import pytest
from analysis_models import groups, model, seir, sir

import tbopt
from tbopt.analysis.reproduction import r0_function


@pytest.mark.parametrize("people", [1e-3, 1e3, 1e9])
def test_r0_follows_the_numbers_in_any_units(people):
    r0 = r0_function(seir())
    assert r0(seir().with_values(N0=people, b=2, g=0.3)) == pytest.approx(2 * 0.7 / (0.72 * 0.32), rel=1e-9)


def test_controls_are_held_where_they_are_given():
    assert r0_function(groups(3), {"u": 0.25})(groups(3).with_values(beta=3)) == pytest.approx(4.5)


def test_there_is_none_where_infections_never_end():
    assert math.isnan(r0_function(sir())(sir().with_values(gamma=0)))


def test_a_problem_without_epidemiology_is_refused():
    with pytest.raises(tbopt.ProblemError, match="epidemiology"):
        r0_function(model({}, {"x": 1}, {"x": "-x"}))
