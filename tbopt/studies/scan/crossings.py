"""Where, between two neighbouring points of a scan, the best policy changes from one basin to another.

Along one basin, a blend of two neighbouring optima does about as well as they do. Across two basins, such
as "suppress it" and "let it run", it does worse than both. Only the rows' own sketches are used, so the
marks do not depend on the order in which the rows were solved.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tbopt.common.arrays import Array
from tbopt.method import Settings
from tbopt.problem import Problem
from tbopt.search.sketches import HillValleyTest
from tbopt.studies.batch import Case, Row
from tbopt.studies.batch.cases import CaseSolver

# Policies are only tested if they differ by this share of their size, as a root mean square.
_LEAST_CHANGE = 0.1
# The test is made at both points and between them, since either basin may have vanished at the far point.
_SHARES_OF_THE_WAY = (0.5, 0.0, 1.0, 0.25, 0.75)
# A basin that bends can look like two from afar, so the gap is halved this often and tested again.
_HALVINGS = 3


@dataclass(frozen=True)
class Crossing:
    """The best policy changes basin while `name` goes `between` two values, with the other names `at` theirs.

    `rows` are the positions of those two points in the scan's rows.
    """

    name: str
    between: tuple[float, float]
    at: Mapping[str, float]
    rows: tuple[int, int]

    def __str__(self) -> str:
        others = ", ".join(f"{name} = {value:g}" for name, value in self.at.items())
        low, high = self.between
        return f"between {self.name} = {low:g} and {high:g}{others and f' at {others}'}"


def crossings_of(
    problem: Problem, settings: Settings, grid: Mapping[str, Sequence[float]], rows: Sequence[Row]
) -> list[Crossing]:
    """The changes of basin between neighbouring rows."""
    crossings, test, solver = [], HillValleyTest(), CaseSolver(problem, settings)
    for name, i, j in _neighbours(grid, rows):
        first, second = rows[i], rows[j]
        if not _in_two_basins(problem, test, name, first, second):
            continue
        if _in_two_basins(problem, test, name, *_narrowed(problem, solver, name, first, second)):
            at = {key: value for key, value in first.values.items() if key != name}
            crossings.append(Crossing(name, (first.values[name], second.values[name]), at, (i, j)))
    return crossings


def _in_two_basins(problem: Problem, test: HillValleyTest, name: str, first: Row, second: Row) -> bool:
    """Whether the policies of two rows, between which `name` changes, lie in different basins."""
    if first._sketch is None or second._sketch is None or first._sketch.shape != second._sketch.shape:
        return False
    size = max(np.linalg.norm(_shape(problem, first)), np.linalg.norm(_shape(problem, second)))
    if _distance(problem, first, second) <= _LEAST_CHANGE * size:
        return False
    low, high = first.values[name], second.values[name]
    places = ({**first.values, name: low + share * (high - low)} for share in _SHARES_OF_THE_WAY)
    start = problem.start_time
    sketches = (first._sketch, first.horizon - start), (second._sketch, second.horizon - start)
    return any(test.separates(problem, values, *sketches) for values in places)


def _narrowed(problem: Problem, solver: CaseSolver, name: str, first: Row, second: Row) -> tuple[Row, Row]:
    """Two nearer points between which the policy changes most. A change of basin stays as they close in."""
    for _ in range(_HALVINGS):
        middle = solver(Case(0, {**first.values, name: (first.values[name] + second.values[name]) / 2}))
        if middle._sketch is None:
            break
        first, second = max((first, middle), (middle, second), key=lambda pair: _distance(problem, *pair))
    return first, second


def _distance(problem: Problem, first: Row, second: Row) -> float:
    return float(np.linalg.norm(_shape(problem, first) - _shape(problem, second)))


def _shape(problem: Problem, row: Row) -> Array:
    """The sketch, with each decision as a share of its range: a calendar year would dwarf the rest."""
    shape = np.array(row._sketch)
    for column, decision in enumerate(problem.decisions.values(), len(problem.controls)):
        if 0 < decision.upper - decision.lower < np.inf:
            shape[:, column] = (shape[:, column] - decision.lower) / (decision.upper - decision.lower)
    return shape


def _neighbours(grid: Mapping[str, Sequence[float]], rows: Sequence[Row]) -> Iterator[tuple[str, int, int]]:
    """Each pair of verified rows between which one name rises, with no other such row between them."""
    positions = np.arange(len(rows)).reshape([len(axis) for axis in grid.values()])
    for along, (name, axis) in enumerate(grid.items()):
        rising = np.unique(axis, return_index=True)[1]
        for line in np.moveaxis(positions, along, -1).reshape(-1, len(axis))[:, rising].tolist():
            verified = [position for position in line if rows[position]._sketch is not None]
            yield from ((name, *pair) for pair in pairwise(verified))
