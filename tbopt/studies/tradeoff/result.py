"""The result of a trade-off."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from tbopt.common.interrupts import interruptible
from tbopt.problem import Problem
from tbopt.results.plain import Document, fields_of, from_fields, plain
from tbopt.results.result import Show, Viewed, Width
from tbopt.results.source import Source
from tbopt.studies.batch import Row
from tbopt.text.digits import Errors, rounded

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FIGURES = ("budget", "cost", "burden", "icer", "status")


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Purchase(Row):
    """The least `burden` within a `budget`. Its policy is `curves` at each of `time`, and `decisions`."""

    budget: float
    cost: float
    """What the policy spends. It is below the budget where the rest would buy nothing."""
    burden: float
    icer: float
    """The cost of averting one more unit. It is infinite where a little more buys nothing, and NaN at the
    least cost, which has no multiplier."""

    def to_dict(self) -> dict[str, Any]:
        """The row as strict JSON data, with its policy."""
        # JSON has null both for an ICER that is infinite and for one that is not known.
        infinite = {"icer_infinite": math.isinf(self.icer)}
        return fields_of(self, " ".join(_FIGURES)) | infinite | _with_policy(self)

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        icer = math.inf if data["icer_infinite"] else data["icer"]
        return from_fields(cls, {**_as_row(data), "icer": icer}, source)


def _with_policy(row: Row) -> dict[str, Any]:
    """A row as JSON data, with its curves as "controls" and without its values."""
    solved = {key: value for key, value in Row.to_dict(row).items() if key != "values"}
    return solved | {"time": [] if row.time is None else plain(row.time), "controls": plain(row.curves)}


def _as_row(data: Document) -> Document:
    """The inverse of `_with_policy`."""
    return {**data, "values": {}, "time": data["time"] or None, "curves": data["controls"]}


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tradeoff(Viewed):
    """One row for each budget, cheapest first. `cost` and `burden` name the two outputs.

    `optimum` is that of the file's own objective, if it has a verified one. `resumed` solves came from disk.
    """

    problem: Problem
    cost: str
    burden: str
    rows: tuple[Purchase, ...]
    optimum: Row | None
    tolerance: float
    resumed: int
    seconds: float
    warnings: tuple[str, ...]

    _keys = "cost burden tolerance failed resumed seconds warnings"

    @property
    def failed(self) -> int:
        """How many budgets have no verified optimum."""
        return sum(row.failed for row in self.rows)

    def summary(self) -> str:
        """The result in plain words, one sentence a line."""
        solved = [row for row in self.rows if not row.failed]
        resumed = f"; {self.resumed} solves were saved by an earlier run" if self.resumed else ""
        lines = [f"{len(solved)} of {len(self.rows)} budgets have a verified optimum{resumed}."]
        if solved and solved[-1].burden < solved[0].burden:
            first, last = solved[0], solved[-1]
            lines.append(
                f"As {self.cost} rises from {first.cost:z.6g} to {last.cost:z.6g}, the least {self.burden} "
                f"falls from {first.burden:z.6g} to {last.burden:z.6g}."
            )
            lines += filter(None, [last.message])
        if optimum := self.optimum:
            error = Errors.at(self.tolerance).shape
            figures = (f"{name} {rounded(optimum.outputs[name], error)}" for name in (self.cost, self.burden))
            lines.append(f"The optimum of the file's own objective has {' and '.join(figures)}.")
        return "\n".join(lines)

    def to_frame(self) -> "pd.DataFrame":
        """One line for each budget: its cost, burden, ICER, status, decisions, other outputs and message."""
        import pandas as pd

        return pd.DataFrame(self._columns() | {"message": [row.message for row in self.rows]})

    def policies(self) -> "pd.DataFrame":
        """The controls of every row, indexed by budget and time. A time comes twice at a switch."""
        import pandas as pd

        rows = [row for row in self.rows if row.time is not None]
        places = [(row.budget, t) for row in rows for t in plain(row.time)]
        curves = {name: [u for row in rows for u in row.curves[name]] for name in self.problem.controls}
        return pd.DataFrame(curves, index=pd.MultiIndex.from_tuples(places, names=["budget", "t"]))

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt tradeoff --json` prints."""
        optimum = None
        if (row := self.optimum) is not None:
            optimum = plain(
                {"cost": row.outputs[self.cost], "burden": row.outputs[self.burden]}
            ) | _with_policy(row)
        return super().to_dict() | {"optimum": optimum, "rows": plain(self.rows)}

    def plot(
        self, kind: str = "curve", *, show: Show = None, width: Width = None, axes: Any = None
    ) -> "Figure":
        """The "curve" of the least burden with its marginal cost, or the "controls" that each budget buys."""
        return self._figure(width, axes, kind=kind, show=show)

    def _columns(self) -> dict[str, list[Any]]:
        """The table by column. A name that is taken already becomes "decision(name)" or "output(name)"."""
        columns = {name: [getattr(row, name) for row in self.rows] for name in _FIGURES}
        if self.problem.horizon is None:
            columns["horizon"] = [row.horizon for row in self.rows]
        outputs = [name for name in self.problem.equations.outputs if name not in (self.cost, self.burden)]
        for kind, names in (("decision", list(self.problem.decisions)), ("output", outputs)):
            for name in names:
                heading = f"{kind}({name})" if name in (*columns, "message") else name
                columns[heading] = [getattr(row, f"{kind}s").get(name, math.nan) for row in self.rows]
        return columns

    def __repr__(self) -> str:
        return (
            f"<Tradeoff of {self.problem.name!r}: {self.burden} against {self.cost}, "
            f"{len(self.rows)} budgets, {self.failed} without a verified optimum>"
        )

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        return from_fields(cls, {**data, "optimum": data["optimum"] and _as_row(data["optimum"])}, source)
