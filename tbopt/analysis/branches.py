"""The equilibria against one parameter p, by natural-parameter continuation.

At each value, Newton's method for f(x; p) = 0 starts from the equilibria at its neighbour, on the way up and
again on the way down. A branch found anywhere is so followed along its length. This does not turn a fold as
arclength continuation would: random starts find the branch on its other side.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tbopt.analysis.equilibria import Equilibrium, EquilibriumSearch, equilibrium_table
from tbopt.analysis.system import System
from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.evaluation.constant_controls import constant_controls
from tbopt.expressions.names import canonical
from tbopt.model import model_of
from tbopt.problem import Problem
from tbopt.results.plain import Document, from_fields, plain
from tbopt.results.result import Show, Viewed, Width
from tbopt.results.source import Source
from tbopt.text.suggestions import suggestion
from tbopt.version import FORMAT

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from tbopt.analysis.result import Analysis

_MOST_VALUES = 2_000
# Neighbours supply most starts, so only every tenth value gets all the random ones, and the rest a quarter.
_FULL_SEARCH_EVERY, _FEWER_STARTS = 10, 4


@interruptible
@dataclass(frozen=True, eq=False, repr=False)
class Branches(Viewed):
    """R0 and the equilibria found at each of the rising `values` of `name`."""

    problem: Problem
    name: str
    values: tuple[float, ...]
    r0: tuple[float | None, ...]
    equilibria: tuple[tuple[Equilibrium, ...], ...]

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
        return {"format": FORMAT, "name": self.name, "rows": rows}

    def plot(self, *, show: Show = None, width: Width = None, axes: Any = None) -> "Figure":
        """R0 and each state against the parameter: solid where stable, and dashed where not."""
        return self._figure(width, axes, show=show)

    def __repr__(self) -> str:
        return (
            f"<Branches of {self.problem.name!r}: {self.name} from {self.values[0]:g} to {self.values[-1]:g}>"
        )

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        keys = {"values": "value", "r0": "r0", "equilibria": "equilibria"}
        columns = {field: [row[key] for row in data["rows"]] for field, key in keys.items()}
        return from_fields(cls, {**data, **columns}, source)


@np.errstate(all="ignore")
def branches_of(analysis: "Analysis", name: str, values: Iterable[float]) -> Branches:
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

    model, searches = model_of(problem), []
    for level in levels.tolist():
        varied = dict.fromkeys(entries, level)
        changed = problem if entries[0] in problem.controls else problem.with_values(varied)
        constants = {**controls, **varied} if entries[0] in problem.controls else controls
        applied = constant_controls(changed, constants, analysis.time)[0]
        system = System(model.with_problem(changed), applied, analysis.time)
        searches.append(EquilibriumSearch(system))
    rows: list[list[tuple[Array, Equilibrium]]] = []
    for i, search in enumerate(searches):
        guesses = [state for state, _ in rows[-1]] if rows else []
        count = max(starts // _FEWER_STARTS, 1) if i % _FULL_SEARCH_EVERY else starts
        rows.append(search.equilibria(count, seed + i, guesses))
    for i in range(len(searches) - 2, -1, -1):
        rows[i] = searches[i].equilibria(0, seed, [state for state, _ in rows[i] + rows[i + 1]])
    return Branches(
        problem,
        name,
        tuple(levels.tolist()),
        tuple(search.r0 for search in searches),
        tuple(tuple(equilibrium for _, equilibrium in pairs) for pairs in rows),
    )
