"""Every release opens what format 1 wrote. If these fail, mend the reader: the files never change.

The scan was stopped after two of its four points.
"""

import json
import math
import shutil
from pathlib import Path

import pytest
from small_studies import regulator_optimum

import tbopt

STORED = Path(__file__).parent / "format-1"
WEIGHTS = [0.5, 1, 2, 4]


@pytest.fixture(scope="module")
def problem():
    return tbopt.load(STORED / "problem.toml")


def test_the_problem_file_means_what_it_meant(problem):
    assert (problem.name, problem.time_unit, problem.horizon) == ("regulator", "year", 1)
    assert (problem.parameters, problem.states) == ({"w": 1, "start": 1}, {"x": 1})
    assert (problem.label("x"), problem.warnings) == ("Stock (µg)", ())
    u, v = problem.controls.values()
    assert (u.lower, u.upper, v.baseline, v.hold, v.off) == (-math.inf, 50, 0.5, 0.25, True)
    assert (problem.equations.infected, list(problem.equations.noise)) == (("x",), ["x", "shared"])

    solution = tbopt.solve(problem)
    assert solution.objective == pytest.approx(2 - regulator_optimum(), rel=1e-6)
    assert solution.outputs["left"] == pytest.approx(1 / math.cosh(1), rel=1e-4)
    assert list(solution.constraints) == ["cap", "budget"]


def test_the_unfinished_scan_resumes(problem, tmp_path):
    folder = shutil.copytree(STORED / "scan", tmp_path / "scan")
    _, *saved = map(json.loads, (folder / "rows.jsonl").read_bytes().splitlines())

    scan = tbopt.scan(problem, {"w": WEIGHTS}, tolerance=1e-6, out=folder)
    assert scan.resumed == len(saved) == 2
    expected = [2 - regulator_optimum(w) for w in WEIGHTS]
    assert [row.objective for row in scan.rows] == pytest.approx(expected, rel=1e-6)
    for record in saved:
        row = scan.rows[record["index"]]
        assert (row.seconds, row.outputs) == (record["seconds"], record["outputs"])
        assert row.curves["u"].tolist() == record["curves"]["u"]

    assert tbopt.scan(problem, {"w": WEIGHTS}, tolerance=1e-6, out=folder).resumed == 4
