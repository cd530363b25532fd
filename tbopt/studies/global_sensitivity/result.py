"""The result of a global sensitivity study."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.problem import Problem
from tbopt.results.plain import Document, from_fields, restored
from tbopt.results.result import Show, Viewed, Width
from tbopt.results.source import Source
from tbopt.studies.batch import Row
from tbopt.studies.batch.tables import columns_of, failures, quantities
from tbopt.studies.global_sensitivity.indices import CONFIDENCE, Correlation, Sobol

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Index = TypeVar("Index")


@dataclass(frozen=True)
class Span:
    """The range of a name, sampled evenly in its value or in its logarithm."""

    low: float
    high: float
    log: bool = False


@dataclass(frozen=True)
class Indices(Generic[Index]):
    """One name's index for the objective and for each output."""

    objective: Index
    outputs: Mapping[str, Index]

    def of(self, output: str | None) -> Index:
        """The index for an output, or for the objective if there is none."""
        return self.objective if output is None else self.outputs[output]


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GlobalSensitivity(Viewed):
    """Sobol indices and PRCC by varied name. An index that the samples cannot give is NaN.

    `rows` has the `samples * (names + 2)` solves. The Sobol indices rest on the `complete` samples, those
    for which every solve was verified. A study that is not `solved` has the indices of R0 alone.
    """

    problem: Problem
    ranges: Mapping[str, Span]
    sobol: Mapping[str, Indices[Sobol]]
    prcc: Mapping[str, Indices[Correlation]]
    samples: int
    complete: int
    rows: tuple[Row, ...]
    seed: int
    tolerance: float
    resumed: int
    seconds: float
    warnings: tuple[str, ...]
    solved: bool = True

    _keys = "ranges solved sobol prcc samples complete failed seed tolerance resumed seconds warnings"

    @property
    def failed(self) -> int:
        """How many solves have no verified optimum."""
        return sum(failures(self.rows).values())

    @property
    def _quantities(self) -> list[str | None]:
        return quantities(self.rows, self.solved)

    def summary(self) -> str:
        """The result in one sentence."""
        if not self.solved:
            return f"{self.samples} samples took {len(self.rows)} points, of which {self.failed} have no R0."
        resumed = f"; {self.resumed} were saved by an earlier run" if self.resumed else ""
        return (
            f"{self.samples} samples took {len(self.rows)} solves, of which {self.failed} have no verified "
            f"optimum{resumed}."
        )

    def to_frame(self) -> "pd.DataFrame":
        """The indices with their intervals, indexed by quantity and varied name."""
        import pandas as pd

        lines = []
        for output in self._quantities:
            quantity = "output(objective)" if output == "objective" else output or "objective"
            for name in self.ranges:
                sobol, prcc = self.sobol[name].of(output), self.prcc[name].of(output)
                shares = (sobol.first, *sobol.first_interval, sobol.total, *sobol.total_interval)
                lines.append((quantity, name, *shares, prcc.value, *prcc.interval, prcc.p_value))
        columns = [f"{index}{end}" for index in ("first", "total", "prcc") for end in ("", "_low", "_high")]
        frame = pd.DataFrame(lines, columns=["quantity", "name", *columns, "p_value"])
        return frame.set_index(["quantity", "name"])

    def samples_frame(self) -> "pd.DataFrame":
        """One line for each solve, as in a scan."""
        import pandas as pd

        return pd.DataFrame(columns_of(self.problem, self.rows, solved=self.solved))

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt sensitivity --vary ... --json` prints."""
        # The file of rows has only what the solves gave.
        has_r0 = not self.solved or self.rows[0].outputs.keys() != self.problem.equations.outputs.keys()
        return {
            **super().to_dict(),
            "confidence": CONFIDENCE,
            "solves": len(self.rows),
            "failures": [row.to_dict() for row in self.rows if row.failed],
            **({"rows": [row.to_dict() for row in self.rows]} if has_r0 else {}),
        }

    def plot(
        self, kind: str = "indices", *, show: Show = None, width: Width = None, axes: Any = None
    ) -> "Figure":
        """The "indices" with their intervals, or the objective or R0 at the "samples", failures marked."""
        return self._figure(width, axes, kind=kind, show=show)

    def __repr__(self) -> str:
        noun = "solves" if self.solved else "points"
        return (
            f"<GlobalSensitivity of {self.problem.name!r} to {', '.join(self.ranges)}: "
            f"{self.samples} samples, {self.failed} of {len(self.rows)} {noun} failed>"
        )

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        rows = data.get("rows") or list(source.solves("sensitivity").values())
        if len(rows) != data["solves"]:
            # A solve that ran out of time is not among the saved rows.
            rows = [*(row for row in rows if not restored(Row, row, source).failed), *data["failures"]]
        if len(rows) != data["solves"]:
            raise ProblemError(
                f"{source.path}: its samples are in rows.jsonl, which is missing or cut short. "
                "Keep the two together."
            )
        return from_fields(cls, {**data, "rows": rows}, source)
