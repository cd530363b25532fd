"""The result of a scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tbopt.common.interrupts import interruptible
from tbopt.problem import Problem
from tbopt.results.plain import Document, from_fields
from tbopt.results.result import Show, Viewed, Width
from tbopt.results.source import Source
from tbopt.studies.batch import Row
from tbopt.studies.batch.tables import columns_of, failures, quantities
from tbopt.studies.scan.crossings import Crossing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_CROSSINGS_TOLD = 5


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scan(Viewed):
    """One row for each point of `grid`, the last name changing fastest. `resumed` came from disk.

    `crossings` are the places where the best policy jumps from one local optimum to another. A scan
    that is not `solved` has R0 alone.
    """

    problem: Problem
    grid: Mapping[str, tuple[float, ...]]
    rows: tuple[Row, ...]
    tolerance: float
    resumed: int
    seconds: float
    warnings: tuple[str, ...]
    crossings: tuple[Crossing, ...] = ()
    solved: bool = True

    _keys = "grid solved tolerance failed resumed seconds warnings crossings rows"

    @property
    def failed(self) -> int:
        """How many points have no verified optimum, or no R0 where nothing is solved."""
        return sum(failures(self.rows).values())

    @property
    def _quantities(self) -> list[str | None]:
        return quantities(self.rows, self.solved)

    def summary(self) -> str:
        """The result in plain words, one sentence a line."""
        resumed = f"; {self.resumed} were saved by an earlier run" if self.resumed else ""
        sought = "a verified optimum" if self.solved else "an R0"
        lines = [f"{len(self.rows) - self.failed} of {len(self.rows)} points have {sought}{resumed}."]
        lines += [
            f"The best policy jumps to another local optimum {crossing}."
            for crossing in self.crossings[:_MOST_CROSSINGS_TOLD]
        ]
        if len(self.crossings) > _MOST_CROSSINGS_TOLD:
            lines.append(f"It jumps in {len(self.crossings) - _MOST_CROSSINGS_TOLD} more places.")
        return "\n".join(lines)

    def to_frame(self) -> "pd.DataFrame":
        """One line for each point: its values, status, objective, outputs and message."""
        import pandas as pd

        return pd.DataFrame(columns_of(self.problem, self.rows, solved=self.solved))

    def plot(
        self,
        kind: str | None = None,
        *,
        x: str | None = None,
        y: str | None = None,
        show: Show = None,
        width: Width = None,
        axes: Any = None,
    ) -> "Figure":
        """Draw the scan: by default a heat map where two names vary, and otherwise the outputs.

        Args:
            kind: "outputs" for the objective and outputs against the name `x`, "controls" for the family of
                control curves along `x`, "heatmap" for the names `x` and `y`, or "tradeoff" for the output
                `y` against the output `x`.
            x: By default the first varied name; for "tradeoff", `cost`.
            y: By default the second varied name; for "tradeoff", `cases`.
        """
        return self._figure(width, axes, kind=kind, x=x, y=y, show=show)

    def __repr__(self) -> str:
        shape = " x ".join(f"{len(axis)} {name}" for name, axis in self.grid.items())
        lacking = "a verified optimum" if self.solved else "R0"
        return f"<Scan of {self.problem.name!r}: {shape}, {self.failed} without {lacking}>"

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        scan = from_fields(cls, {**data, "rows": source.rows_with_curves("scan")}, source)
        # A tool that sorts the keys of JSON would otherwise turn a heat map on its side.
        points = [tuple(row.values[name] for name in scan.grid) for row in scan.rows]
        if points != list(product(*scan.grid.values())):
            raise ValueError("its rows are not in the order of its grid")
        return scan


def middle_of(axis: Sequence[float]) -> int:
    """The position of the median value."""
    return int(np.argsort(axis, kind="stable")[len(axis) // 2])


def line_through_middle(axes: Sequence[Sequence[float]], along: int) -> list[int]:
    """The rows at which one name takes its values in rising order, and each other name its median."""
    rows = [0]
    for i, axis in enumerate(axes):
        positions = np.argsort(axis, kind="stable").tolist() if i == along else [middle_of(axis)]
        rows = [row * len(axis) + position for row in rows for position in positions]
    return rows
