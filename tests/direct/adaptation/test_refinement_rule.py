"""The number of parts into which the refinement rule cuts each interval."""

import itertools

import numpy as np
import pytest

from tbopt.direct.adaptation.refinement_rule import _TUNING, equidistributed

ORDER = 5


@pytest.mark.parametrize("seed", range(10))
def test_it_meets_the_goal_with_nearly_the_fewest_intervals(seed):
    errors = 10 ** np.random.default_rng(seed).uniform(-3, 0.5, 6)
    parts = equidistributed(errors, ORDER, np.zeros(6, bool))
    every = np.array(list(itertools.product(range(1, 5), repeat=6)))
    fewest = every[(errors / every**ORDER).sum(axis=1) <= _TUNING.goal].sum(axis=1).min()
    assert (errors / parts**ORDER).sum() <= _TUNING.goal and parts.sum() <= fewest + 1


def test_a_junction_takes_more_parts_for_the_same_error():
    smooth, junction = equidistributed(np.array([1.0, 1.0]), ORDER, np.array([False, True]))
    assert junction > smooth > 1
