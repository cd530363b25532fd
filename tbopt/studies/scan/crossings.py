"""Where, between two neighbouring points of a scan, the best policy changes from one valley to another.

Along one valley, a blend of two neighbouring optima does about as well as they do. Across two valleys, such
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
# The test is made at both points and between them, since either valley may have vanished at the far point.
_SHARES_OF_THE_WAY = (0.5, 0.0, 1.0, 0.25, 0.75)
# A valley that bends can look like two from afar, so the gap is halved this often and tested again.
_HALVINGS = 3


@dataclass(frozen=True)
class Crossing:
    """The best policy jumps while `name` goes `between` two values, with the other names `at` theirs.

    `rows` are the positions of those two points in the scan's rows.
    """

    name: str
    between: tuple[float, float]
    at: Mapping[str, float]
    rows: tuple[int, int]

    def __str__(self) -> str:
        others = ", ".join(f"{name} = {value:g}" for name, value in self.at.items())
        return (
            f"between {self.name} = {self.between[0]:g} and {self.between[1]:g}{others and f' at {others}'}"
        )


def crossings_of(
    problem: Problem, settings: Settings, grid: Mapping[str, Sequence[float]], rows: Sequence[Row]
) -> list[Crossing]:
    found, test, solver = [], HillValleyTest(), CaseSolver(problem, settings)
    for name, first, second in _neighbours(grid, rows):
        one, other = rows[first], rows[second]
        suspected = _parted(problem, test, name, one, other)
        if suspected and _parted(problem, test, name, *_narrowed(problem, solver, name, one, other)):
            at = {key: value for key, value in one.values.items() if key != name}
            found.append(Crossing(name, (one.values[name], other.values[name]), at, (first, second)))
    return found


def _parted(problem: Problem, test: HillValleyTest, name: str, one: Row, other: Row) -> bool:
    if one._sketch is None or other._sketch is None or one._sketch.shape != other._sketch.shape:
        return False
    size = max(np.linalg.norm(_shape(problem, one)), np.linalg.norm(_shape(problem, other)))
    if _distance(problem, one, other) <= _LEAST_CHANGE * size:
        return False
    low, high = one.values[name], other.values[name]
    places = ({**one.values, name: low + share * (high - low)} for share in _SHARES_OF_THE_WAY)
    sketches = (
        (one._sketch, one.horizon - problem.start_time),
        (other._sketch, other.horizon - problem.start_time),
    )
    return any(test.separates(problem, values, *sketches) for values in places)


def _narrowed(problem: Problem, solver: CaseSolver, name: str, one: Row, other: Row) -> tuple[Row, Row]:
    """Two nearer points between which the policy changes most. A jump stays as they close in."""
    for _ in range(_HALVINGS):
        middle = solver(Case(0, {**one.values, name: (one.values[name] + other.values[name]) / 2}))
        if middle._sketch is None:
            break
        one, other = max((one, middle), (middle, other), key=lambda pair: _distance(problem, *pair))
    return one, other


def _distance(problem: Problem, one: Row, other: Row) -> float:
    return float(np.linalg.norm(_shape(problem, one) - _shape(problem, other)))


def _shape(problem: Problem, row: Row) -> Array:
    """The sketch, with each decision as a share of its range: a calendar year would dwarf the rest."""
    shape = np.array(row._sketch)
    for column, own in enumerate(problem.decisions.values(), len(problem.controls)):
        if 0 < own.upper - own.lower < np.inf:
            shape[:, column] = (shape[:, column] - own.lower) / (own.upper - own.lower)
    return shape


def _neighbours(grid: Mapping[str, Sequence[float]], rows: Sequence[Row]) -> Iterator[tuple[str, int, int]]:
    """Each pair of verified rows between which one name rises, with no other such row between them."""
    positions = np.arange(len(rows)).reshape([len(axis) for axis in grid.values()])
    for along, (name, axis) in enumerate(grid.items()):
        rising = np.unique(axis, return_index=True)[1]
        for line in np.moveaxis(positions, along, -1).reshape(-1, len(axis))[:, rising].tolist():
            known = [position for position in line if rows[position]._sketch is not None]
            yield from ((name, *pair) for pair in pairwise(known))
