"""The derivatives of an optimum."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.problem import Problem
from tbopt.results.kinds import kind_of
from tbopt.results.plain import Document, fields_of, from_fields
from tbopt.results.result import Show, Viewed, Width
from tbopt.results.source import Source
from tbopt.solution import Solution
from tbopt.version import FORMAT

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def _numbers(data: Any) -> Any:
    """Nested mappings of numbers from JSON, which has null for NaN."""
    if isinstance(data, dict):
        return {key: _numbers(item) for key, item in data.items()}
    return np.nan if data is None else float(data)


# A number for the objective and the horizon, and a mapping of numbers for the outputs and the decisions.
ByResult = Annotated[Mapping[str, Any], _numbers]


@dataclass(frozen=True)
class Switch:
    """A time at which a control switches from one arc to another, and its derivative by each name."""

    time: float
    derivatives: Mapping[str, float]
    errors: Mapping[str, float] = field(default_factory=dict)


@interruptible
@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Viewed):
    """The derivatives of an optimum by parameters, initial values and the horizon.

    `derivatives[name]` is `{"objective": x, "outputs": {output: x}}`, with "horizon" too if that is free.
    Where the problem has decisions, it has `"decisions": {decision: x}` as well.
    `control_derivatives[name][control]` holds a value for each of `solution.time`. `weights` are the names
    that only the objective uses. `errors` estimates the absolute error of each of `derivatives`, and one that
    is withheld is NaN. The `differenced` names have theirs from further solves.
    """

    solution: Solution
    values: Mapping[str, float]
    weights: tuple[str, ...]
    derivatives: Mapping[str, ByResult]
    control_derivatives: Mapping[str, Mapping[str, Array]]
    switches: tuple[Switch, ...]
    warnings: tuple[str, ...]
    errors: Mapping[str, ByResult] = field(default_factory=dict)
    differenced: tuple[str, ...] = ()

    _keys = (
        "values weights derivatives elasticities errors differenced switches warnings control_derivatives "
        "control_elasticities"
    )

    @property
    def elasticities(self) -> dict[str, dict[str, Any]]:
        """As `derivatives`: the per cent change for one per cent more of a name. NaN where a result is 0."""
        solution = self.solution
        levels = {"objective": solution.objective, "horizon": solution.horizon}
        tables = {"outputs": solution.outputs, "decisions": solution.decisions}
        return {
            name: {key: _relative(row[key], value, level) for key, level in levels.items() if key in row}
            | {
                kind: {key: _relative(x, value, table[key]) for key, x in row[kind].items()}
                for kind, table in tables.items()
                if kind in row
            }
            for (name, row), value in zip(self.derivatives.items(), self.values.values(), strict=True)
        }

    @property
    def control_elasticities(self) -> dict[str, dict[str, Array]]:
        """As `control_derivatives`, relative to each control's value at the time. NaN where that is 0."""
        levels = {name: np.where(u != 0, u, np.nan) for name, u in self.solution.controls.items()}
        return {
            name: {control: slopes * self.values[name] / levels[control] for control, slopes in row.items()}
            for name, row in self.control_derivatives.items()
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row for each name, with columns such as "derivative(objective)" and "elasticity(cases)"."""
        import pandas as pd

        rows = {name: {"value": value, "weight": name in self.weights} for name, value in self.values.items()}
        for kind, table in (("derivative", self.derivatives), ("elasticity", self.elasticities)):
            for name, row in table.items():
                figures = {key: x for key, x in row.items() if key not in ("outputs", "decisions")}
                figures |= row.get("decisions", {}) | row["outputs"]
                rows[name] |= {f"{kind}({key})": x for key, x in figures.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt sensitivity --json` prints."""
        heading = {"format": FORMAT, "kind": kind_of(self).name, "problem": self._problem.name}
        solved = self.solution.to_dict()
        keys = ("status", "objective", "outputs", "decisions", "checks", "time", "controls")
        return heading | fields_of(self) | {key: solved[key] for key in keys}

    def plot(
        self, kind: str = "tornado", *, show: Show = None, width: Width = None, axes: Any = None
    ) -> "Figure":
        """The elasticities as bars ("tornado"), or how each control would shift ("controls")."""
        if kind not in ("tornado", "controls"):
            raise ProblemError(f'kind must be "tornado" or "controls", not {kind!r}.')
        return self._figure(width, axes, kind=kind, show=show)

    def __repr__(self) -> str:
        return f"<Sensitivity of {self.solution.problem.name!r} to {', '.join(self.values)}>"

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        return from_fields(cls, {**data, "solution": data}, source)

    @property
    def _problem(self) -> Problem:
        return self.solution.problem


def _relative(derivative: float, value: float, level: float) -> float:
    return derivative * value / level if level else np.nan
