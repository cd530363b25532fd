import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats
from small_studies import regulator

import tbopt
from tbopt.studies.global_sensitivity import global_sensitivity, indices

# Ishigami and Homma (1990), with a = 7 and b = 0.1: the variances of x1, of x2, and of x1 with x3.
V1, V2, V13 = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * (1 / 18 - 1 / 50)
FIRST, TOTAL = (np.array(parts) / (V1 + V2 + V13) for parts in ([V1, V2, 0], [V1 + V13, V2, V13]))


def ishigami(samples):
    x1, x2, x3 = np.moveaxis(math.pi * (2 * indices.design(3, samples, 0) - 1), -1, 0)
    return np.sin(x1) + 7 * np.sin(x2) ** 2 + 0.1 * x3**4 * np.sin(x1)


def additive():
    """The optimum is a + 2*b, at u = a."""
    return regulator(
        parameters={"a": 1, "b": 1},
        objective={"running": "(u - a)^2 + a + 2*b"},
        outputs={"fall": "final(-x)", "fixed": "final(t)"},
    )


def test_sobol_indices_of_the_ishigami_function():
    found = indices.sobol(ishigami(2048), 0)
    assert [index.first for index in found] == pytest.approx(FIRST, abs=0.02)
    assert [index.total for index in found] == pytest.approx(TOTAL, abs=0.02)
    for index, first, total in zip(found, FIRST, TOTAL, strict=True):
        for (low, high), truth in ((index.first_interval, first), (index.total_interval, total)):
            assert low < truth < high < low + 0.2


def test_sobol_indices_equal_scipys_and_ignore_an_offset():
    results = ishigami(64)
    parts = {"f_A": results[None, 0], "f_B": results[None, 1], "f_AB": results[2:, None]}
    expected, found = stats.sobol_indices(func=parts, n=64), indices.sobol(results + 1e6, 0)
    assert [index.first for index in found] == pytest.approx(expected.first_order, abs=1e-8)
    assert [index.total for index in found] == pytest.approx(expected.total_order, abs=1e-8)


def test_samples_with_a_failed_solve_are_left_out():
    results = ishigami(2048)
    results[np.random.default_rng(1).random(results.shape) < 0.01] = np.nan
    assert [index.total for index in indices.sobol(results, 0)] == pytest.approx(TOTAL, abs=0.04)


def test_prcc_equals_the_partial_correlation_from_the_inverse_matrix():
    random = np.random.default_rng(2)
    inputs = random.random((200, 3))
    results = np.exp(2 * inputs[:, 0] - inputs[:, 1] + 0.3 * random.normal(size=200))
    inverse = np.linalg.inv(stats.spearmanr(inputs, results).statistic)
    expected = -inverse[-1, :-1] / np.sqrt(inverse[-1, -1] * np.diag(inverse)[:-1])
    rising, falling, idle = found = indices.prcc(inputs, results)
    assert [index.value for index in found] == pytest.approx(expected)
    assert falling.interval[1] < idle.interval[0] < 0 < idle.interval[1] < rising.interval[0]
    assert rising.p_value < 1e-6 < 0.05 < idle.p_value


def test_prcc_of_one_name_has_spearmans_p_value():
    inputs, results = np.random.default_rng(3).random((2, 30))
    (found,), expected = indices.prcc(inputs[:, None], results), stats.spearmanr(inputs, results)
    assert (found.value, found.p_value) == pytest.approx((expected.statistic, expected.pvalue))


@pytest.mark.slow
def test_indices_of_an_optimum_with_a_closed_form():
    study = pickle.loads(pickle.dumps(global_sensitivity(additive(), {"a": (1, 2), "b": (1, 2)}, samples=60)))
    assert (study.samples, len(study.rows), study.failed) == (64, 256, 0)
    assert [study.sobol[name].objective.total for name in "ab"] == pytest.approx([0.2, 0.8], abs=0.05)
    assert [study.sobol[name].objective.first for name in "ab"] == pytest.approx([0.2, 0.8], abs=0.05)
    assert [study.prcc[name].outputs["fall"].value for name in "ab"] == pytest.approx([-1, 0])
    document = json.loads(json.dumps(study.to_dict(), allow_nan=False))
    assert document["sobol"]["a"]["outputs"]["fixed"]["first"] is None
    assert any("fixed varies by no more" in warning for warning in study.warnings)
    assert study.to_frame().loc[("objective", "b"), "total"] == study.sobol["b"].objective.total


@pytest.mark.slow
def test_failed_samples_are_counted_and_a_seed_is_part_of_the_study(tmp_path):
    vary = {"horizon": (-1, 7), "w": (0.1, 10, "log")}
    study = global_sensitivity(regulator(), vary, samples=16, out=tmp_path)
    invalid = [row for row in study.rows if row.values["horizon"] <= 0]
    assert study.failed == len(invalid) == len(study.to_dict()["failures"]) > 0
    spoilt = {i % 16 for i, row in enumerate(study.rows) if row in invalid}
    assert study.complete == 16 - len(spoilt)
    assert sum(row.values["w"] < 1 for row in study.rows[:16]) == 8
    again = global_sensitivity(regulator(), vary, samples=16, out=tmp_path)
    assert (again.resumed, again.sobol) == (64, study.sobol)
    with pytest.raises(tbopt.ProblemError, match="another seed"):
        global_sensitivity(regulator(), vary, samples=16, seed=1, out=tmp_path)


def test_with_no_verified_sample_there_is_no_result():
    with pytest.raises(tbopt.SolveError, match="24 of 24") as caught:
        global_sensitivity(regulator(), {"horizon": (-2, -1)}, samples=8)
    assert caught.value.solution.failed == 24


@pytest.mark.parametrize(
    ("span", "samples", "words"),
    [
        ((2, 1), 8, "must rise"),
        ((0, 1, "log"), 8, "above 0"),
        ((1, 2, 3), 8, "low, high"),
        ((1, math.inf), 8, "finite"),
        ((1, 2), 1, "at least 8"),
        ((1, 2), 10**9, "limit"),
    ],
)
def test_bad_ranges_and_counts_are_refused(span, samples, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        global_sensitivity(regulator(), {"w": span}, samples=samples)
