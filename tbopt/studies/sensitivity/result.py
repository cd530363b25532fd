"""The derivatives of an optimum."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.results.choices import Show, Width
from tbopt.results.forms import fields_of
from tbopt.results.viewed import Viewed
from tbopt.solution import Solution
from tbopt.version import FORMAT

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from tbopt.presentation.blocks import Block


@dataclass(frozen=True)
class Switch:
    """A time at which a control jumps from one arc to another, and its derivative by each name."""

    time: float
    derivatives: Mapping[str, float]
    errors: Mapping[str, float] = field(default_factory=dict)


@interruptible
@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Viewed):
    """`derivatives[name]` is `{"objective": x, "outputs": {output: x}}`, with "horizon" too if that is free.

    Where the problem has decisions, it has `"decisions": {decision: x}` as well.
    `control_derivatives[name][control]` holds a value for each of `solution.time`. `weights` are the names
    that only the objective uses. `errors` estimates the absolute error of each of `derivatives`, and one that
    is withheld is NaN. The `differenced` names have theirs from further solves.
    """

    solution: Solution
    values: Mapping[str, float]
    weights: tuple[str, ...]
    derivatives: Mapping[str, Mapping[str, Any]]
    control_derivatives: Mapping[str, Mapping[str, Array]]
    switches: tuple[Switch, ...]
    warnings: tuple[str, ...]
    errors: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    differenced: tuple[str, ...] = ()

    @property
    def elasticities(self) -> dict[str, dict[str, Any]]:
        """As `derivatives`: the per cent change for one per cent more of a name. NaN where a result is 0."""
        solution = self.solution
        levels = {"objective": solution.objective, "horizon": solution.horizon}
        tables = {"outputs": solution.outputs, "decisions": solution.decisions}
        return {
            name: {key: _relative(own[key], value, level) for key, level in levels.items() if key in own}
            | {
                kind: {key: _relative(x, value, table[key]) for key, x in own[kind].items()}
                for kind, table in tables.items()
                if kind in own
            }
            for (name, own), value in zip(self.derivatives.items(), self.values.values(), strict=True)
        }

    @property
    def control_elasticities(self) -> dict[str, dict[str, Array]]:
        """As `control_derivatives`, relative to each control's value at the time. NaN where that is 0."""
        levels = {name: np.where(u != 0, u, np.nan) for name, u in self.solution.controls.items()}
        return {
            name: {control: slopes * self.values[name] / levels[control] for control, slopes in own.items()}
            for name, own in self.control_derivatives.items()
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row for each name, with columns such as "derivative(objective)" and "elasticity(cases)"."""
        import pandas as pd

        rows = {name: {"value": value, "weight": name in self.weights} for name, value in self.values.items()}
        for kind, table in (("derivative", self.derivatives), ("elasticity", self.elasticities)):
            for name, own in table.items():
                figures = {key: x for key, x in own.items() if key not in ("outputs", "decisions")}
                figures |= own.get("decisions", {}) | own["outputs"]
                rows[name] |= {f"{kind}({key})": x for key, x in figures.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt sensitivity --json` prints."""
        own = "values weights derivatives elasticities errors differenced switches warnings"
        solved = self.solution.to_dict()
        return {
            "format": FORMAT,
            "problem": self.solution.problem.name,
            **fields_of(self, f"{own} control_derivatives control_elasticities"),
            **{
                key: solved[key]
                for key in ("status", "objective", "outputs", "decisions", "checks", "time", "controls")
            },
        }

    def plot(
        self, kind: str = "tornado", *, show: Show = None, width: Width = None, axes: Any = None
    ) -> "Figure":
        """The elasticities as bars ("tornado"), or how each control would shift ("controls")."""
        from tbopt.presentation.figures.canvas import Canvas
        from tbopt.presentation.figures.sensitivity import shift_figure, tornado_figure

        if kind not in ("tornado", "controls"):
            raise ProblemError(f'kind must be "tornado" or "controls", not {kind!r}.')
        return (
            tornado_figure(self, show, Canvas(width, axes))
            if kind == "tornado"
            else shift_figure(self, show, Canvas(width, axes))
        )

    def __repr__(self) -> str:
        return f"<Sensitivity of {self.solution.problem.name!r} to {', '.join(self.values)}>"

    def _blocks(self) -> "Iterable[Block]":
        from tbopt.presentation.views import sensitivity

        return sensitivity.blocks(self)


def _relative(derivative: float, value: float, level: float) -> float:
    return derivative * value / level if level else np.nan
