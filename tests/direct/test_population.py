"""A sample of the generated problems, against the independent search and SciPy's run of each policy."""

import pytest

from benchmarks.population.features import FEATURES
from benchmarks.population.judging import judged, reference, stored_references
from benchmarks.population.plans import BUDGETS, RETURNS
from benchmarks.population.problems import NAMES, OUTBREAKS, SIZE

# Steps of 8 visit every family, cost and limit. In problem 120 the best optimum lies in a very narrow valley.
SAMPLE = [*range(0, OUTBREAKS // 5, 8), 30, 120]
# In 39 the error does not arise where the residual shows it. In 603 a linear control has scores of optima.
SAMPLE += [39, 603]
# The first problem with each feature, each kind of programme in one place, and the smallest with strata.
SAMPLE += [NAMES.index(f"sir {feature}") for feature in FEATURES]
SAMPLE += [NAMES.index(f"programme {returns} {budget} 1") for returns in RETURNS for budget in BUDGETS]
SAMPLE += map(NAMES.index, ["provinces 4", "ages weekly 3"])


@pytest.mark.parametrize("number", SAMPLE)
@pytest.mark.slow
def test_the_optimum_is_verified_feasible_and_unbeaten(number):
    result = judged(number, stored_references()[number], time_limit=300)
    assert result.status == "optimal" and result.sound, result


def test_the_stored_references_belong_to_the_problems_that_are_drawn():
    assert len(stored_references()) == SIZE
    assert reference(0) == pytest.approx(stored_references()[0], rel=1e-6)


@pytest.mark.parametrize(
    ("number", "best"),
    [(103, 458375.18), (165, 70344235.4), (550, 474323.51)],
    ids=["a steep target", "a narrow way under a supply", "patterns under a cap"],
)
@pytest.mark.slow
def test_valleys_behind_the_wall_of_a_constraint_are_found(number, best):
    """The values are those of the independent search."""
    result = judged(number, best, seed=3, time_limit=300)
    assert result.status == "optimal" and result.sound, result
