"""The bifurcation diagram along one number: its curves of equilibria, and the points where they change.

`diagram` follows the curves, and gives the equilibria at each value. Searches only supply its seeds. A curve
that meets no other, such as an isola, can be found in no other way, so every value gets at least a brief one.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tbopt.analysis.arcs import Arc, Critical, Numbers, arcs_of, critical_points, joined
from tbopt.analysis.bifurcation import Bifurcation, bifurcation_at
from tbopt.analysis.diagram import Diagram
from tbopt.analysis.equilibria import Equilibrium, EquilibriumSearch, equilibrium_table
from tbopt.analysis.family import Family, crossings
from tbopt.analysis.reproduction import strain_numbers
from tbopt.analysis.system import System
from tbopt.common.arrays import Array, midpoints
from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.evaluation.constant_controls import constant_controls
from tbopt.expressions.names import canonical
from tbopt.model import model_of
from tbopt.problem import Problem
from tbopt.results.plain import Document, fields_of, from_fields, plain
from tbopt.results.result import Show, Viewed, Width
from tbopt.results.source import Source
from tbopt.text.suggestions import listing, suggestion
from tbopt.version import FORMAT

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from tbopt.analysis.result import Analysis

_MOST_VALUES = 2_000
# So many values, evenly spread, get a run of the model and all the random starts.
_FULL_SEARCHES = 7
# Where few values are given, R0 is sampled at this many as well.
_R0_SAMPLES = 25
# A change in R0 below this share of it is no change.
_FLAT = 1e-6

Row = list[tuple[Array, Equilibrium]]


@interruptible
@dataclass(frozen=True, eq=False, repr=False)
class Branches(Viewed):
    """R0 and the equilibria at each of the rising `values` of `name`, and the `curves` through them.

    `bifurcations` are where R0 is 1. Two equilibria meet and vanish at each of the `folds`, and a cycle
    begins at each of the points `hopf`. At each of the `invasions`, a strain can start to grow beside those
    present.
    """

    problem: Problem
    name: str
    values: tuple[float, ...]
    r0: tuple[float | None, ...]
    equilibria: tuple[tuple[Equilibrium, ...], ...]
    curves: tuple[Arc, ...] = ()
    folds: tuple[Critical, ...] = ()
    hopf: tuple[Critical, ...] = ()
    invasions: tuple[Critical, ...] = ()
    bifurcations: tuple[Bifurcation, ...] = ()
    against: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def bifurcation(self) -> Bifurcation | None:
        """The first of the `bifurcations`. Where there is none, `notes` say so."""
        return self.bifurcations[0] if self.bifurcations else None

    def to_frame(self) -> "pd.DataFrame":
        """One row for each equilibrium, indexed by the value."""
        import pandas as pd

        counts = [len(row) for row in self.equilibria]
        frame = equilibrium_table([equilibrium for row in self.equilibria for equilibrium in row])
        frame.insert(0, "r0", np.repeat(np.array(self.r0, float), counts), allow_duplicates=True)
        return frame.set_axis(pd.Index(np.repeat(self.values, counts), name=self.name))

    def to_dict(self) -> dict[str, Any]:
        rows = [
            {"value": value, "r0": r0, "equilibria": plain(equilibria)}
            for value, r0, equilibria in zip(self.values, self.r0, self.equilibria, strict=True)
        ]
        points = fields_of(self, "bifurcation bifurcations folds hopf invasions against notes warnings")
        return {"format": FORMAT, "name": self.name, **points, "rows": rows, "curves": plain(self.curves)}

    def plot(
        self, *, x: str | None = None, show: Show = None, width: Width = None, axes: Any = None
    ) -> "Figure":
        """Each state against `x`: solid where stable, and dashed where not.

        `x` is the varied name, "R0", or a strain's R0 such as "R0_I1". By default it is `against`, or the
        name.
        """
        return self._figure(width, axes, x=self._axis(x or self.against), show=show)

    def _axis(self, x: str | None) -> str | None:
        """The R0 that `x` names, which must be fit for an axis, or None for the varied name."""
        if x is None or canonical(x) == self.name:
            return None
        numbers = {name.lower(): name for arc in self.curves for name in arc.r0}
        if (name := numbers.get(str(x).lower())) is None:
            raise ProblemError(
                f"The horizontal axis can be {listing([self.name, *numbers.values()])}, not {x!r}."
            )
        values, r0 = np.hstack([[arc.values, arc.r0[name]] for arc in self.curves])
        r0 = r0[np.argsort(values)]
        changes, rounding = np.diff(r0 := r0[np.isfinite(r0)]), _FLAT * np.abs(r0).max(initial=0.0)
        if not abs(changes.sum()) > max(np.abs(changes).sum() - rounding, rounding):
            raise ProblemError(
                f"{name} does not rise or fall steadily with {self.name}, so it cannot be the horizontal "
                "axis. Narrow the range" + ", or name a strain's R0" * (len(numbers) > 1) + "."
            )
        return name

    def __repr__(self) -> str:
        return (
            f"<Branches of {self.problem.name!r}: {self.name} from {self.values[0]:g} to {self.values[-1]:g}>"
        )

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        keys = {"values": "value", "r0": "r0", "equilibria": "equilibria"}
        columns = {field: [row[key] for row in data["rows"]] for field, key in keys.items()}
        branches = from_fields(cls, {**data, **columns}, source)
        if "curves" in data:
            return branches
        # An older file has the rows alone.
        numbers = {"R0": dict(zip(branches.values, np.array(branches.r0, float), strict=True))}
        return replace(branches, curves=tuple(joined(branches.values, branches.equilibria, numbers)))


@np.errstate(all="ignore")
def branches_of(analysis: "Analysis", name: str, values: Iterable[float], against: str | None) -> Branches:
    """Follow R0 and the equilibria along `values` of `name`, with all else as in `analysis`."""
    problem, starts, seed = analysis.problem, analysis.starts, analysis.seed
    controls = {key: value for key, value in analysis.controls.items() if key in analysis._given}
    name, variable = canonical(name), [*problem.parameters, *problem.states, *problem.controls]
    if not (entries := problem._matching(name, variable)):
        message = f"cannot vary '{name}', which is not a parameter, a state or a control."
        raise ProblemError(f"{problem.origin}: {message} {suggestion(name, variable)}")
    try:
        levels = np.unique(np.array(list(values), float))
    except (TypeError, ValueError):
        levels = np.zeros(0)
    if not (2 <= len(levels) <= _MOST_VALUES and np.isfinite(levels).all()):
        raise ProblemError(f"To vary {name}, give from 2 to {_MOST_VALUES} different finite numbers.")

    grid, last = levels.tolist(), dict.fromkeys(entries, float(levels[-1]))
    changed, constants = (
        (problem, controls | last)
        if entries[0] in problem.controls
        else (problem.with_values(last), controls)
    )
    system = System(model_of(changed), constant_controls(changed, constants, analysis.time)[0], analysis.time)
    family = Family(entries, controls, grid[-1], EquilibriumSearch(system))
    for i in np.linspace(0, len(grid) - 1, _FULL_SEARCHES).round().astype(int):
        family.explore(grid[i])
    extra = np.linspace(grid[0], grid[-1], _R0_SAMPLES if len(grid) < _R0_SAMPLES else 0)
    sampled = sorted({*grid, *extra.tolist()})
    critical = list(crossings(family.r0, sampled))
    # A level between two crossings shows the disease-free curve that it is unstable there, however briefly.
    diagram = Diagram(family, sorted({*grid, *midpoints(np.array(critical)).tolist()}), drawn=True)
    rows = _rows(family, diagram, grid, starts, seed)

    curves, named = diagram.curves, max(family.searches.values(), key=lambda search: len(search.strains))
    numbers = _numbers(
        family, problem, [*sampled, *critical, *(at.value for curve in curves for at in curve.nodes)]
    )
    loose = [[point for state, point in row if not diagram.has(value, state)] for value, row in rows.items()]
    arcs = [
        *joined(grid, loose, numbers, critical),
        *(arc for curve in curves for arc in arcs_of(curve, named, numbers)),
    ]
    entering = critical_points(curves, "branch", named, numbers)
    r0 = numbers.get("R0", {})
    delayed = any(search.system.delayed for search in family.searches.values())
    branches = Branches(
        problem,
        name,
        tuple(grid),
        tuple(r0[value] if np.isfinite(r0.get(value, np.nan)) else None for value in grid),
        tuple(tuple(point for _, point in row) for row in rows.values()),
        curves=tuple(sorted(arcs, key=lambda arc: (arc.kind, len(arc.strains), arc.strains))),
        folds=critical_points(curves, "fold", named, numbers),
        hopf=critical_points(curves, "hopf", named, numbers),
        invasions=tuple(point for point in entering if 0 < len(point.strains) < len(named.strains)),
        bifurcations=tuple(bifurcation_at(family, value, grid[0], grid[-1]) for value in critical),
        notes=((_no_crossing(name, r0),) if r0 and not critical else ())
        + ("Under a delay, stability is unknown, and Hopf points are not sought.",) * delayed,
        warnings=tuple(
            f"A curve of equilibria could not be followed beyond {name} = {value}, so a fold may be missing. "
            "A rate may jump there."
            for value in dict.fromkeys(f"{node.value:.6g}" for node in diagram.lost)
        ),
    )
    return replace(branches, against=branches._axis(against))


def _rows(
    family: Family, diagram: Diagram, grid: Sequence[float], starts: int, seed: int
) -> dict[float, Row]:
    """Grow the curves from seeds at the values of the `grid`, and give the equilibria at each."""
    searches = {value: family.searches.get(value) or EquilibriumSearch(family.at(value)) for value in grid}
    rows = {
        value: search.equilibria(starts, seed + i, brief=value not in family.searches)
        for i, (value, search) in enumerate(searches.items())
    }
    diagram.grow((value, state) for value, row in rows.items() for state, point in row if point.isolated)
    for value, search in searches.items():
        system, found = search.system, [state for state, _ in rows[value]]
        # Where a rate is 0, a curve may end at other totals than those of the initial values.
        traced = [x for x in diagram.states_at(value) if system.same_totals(x, system.model.initial)]
        rows[value] = search.among([*found, *traced])
    return rows


def _numbers(family: Family, problem: Problem, values: Iterable[float]) -> Numbers:
    """R0 and each of several strains' own at these values. It is empty for a model without R0."""
    rising = sorted(set(values))
    points = [None if at is None else at.by_strain() for at in map(family.generations, rising)]
    r0 = [np.nan if point is None else max(point.values(), default=0.0) for point in points]
    columns = {"R0": r0, **strain_numbers(problem, points)} if np.isfinite(r0).any() else {}
    return {name: dict(zip(rising, column, strict=True)) for name, column in columns.items()}


def _no_crossing(name: str, r0: Mapping[float, float]) -> str:
    least, most = np.nanmin(list(r0.values())), np.nanmax(list(r0.values()))
    span = f"from {name} = {min(r0):g} to {max(r0):g}"
    if least < 1 < most:
        return f"R0 jumps past 1 {span}, and is nowhere equal to it."
    if most - least <= _FLAT * most:
        return f"R0 does not cross 1 {span}: it stays at {most:.6g}."
    return f"R0 does not cross 1 {span}: it lies between {least:.6g} and {most:.6g}."
