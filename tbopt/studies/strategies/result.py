"""The result of comparing strategies."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.common.status import Status
from tbopt.expressions.names import split_name
from tbopt.problem import Problem
from tbopt.problem.strategies import NO_CONTROL
from tbopt.results.plain import Document, fields_of, from_fields, plain
from tbopt.results.result import Show, Viewed, Width
from tbopt.results.source import Source
from tbopt.studies.batch import Row
from tbopt.studies.batch.tables import columns_of
from tbopt.text.suggestions import listing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_ECONOMICS = ("averted", "extra_cost", "acer", "icer", "iar", "dominated", "dominance")
_INTERVALS = ("averted_interval", "extra_cost_interval", "icer_interval", "iar_interval")
_OVER_DRAWS = (*_INTERVALS, "icer_note", "averted_draws", "extra_cost_draws")
_UNWEIGHED = "Cost-effectiveness needs two [outputs]. Call them cost and cases, or give --cost and --burden."


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Strategy(Row):
    """The optimum with only `controls` in use. A figure that does not apply is NaN or None."""

    name: str
    """The name in `[strategies]`, or else its controls, as in "u1 + u2"."""
    controls: tuple[str, ...]
    """Controls and decisions. An indexed one has its bare name, unless its entries count by themselves."""
    averted: float = math.nan
    """The burden without control, less this strategy's."""
    extra_cost: float = math.nan
    """This strategy's cost, less the cost without control."""
    acer: float = math.nan
    """The extra cost for each unit of burden averted."""
    icer: float = math.nan
    """On the frontier, the same ratio against the next cheaper strategy there."""
    iar: float = math.nan
    """The infection averted ratio: the burden averted over the output that counts the recovered."""
    dominated: bool | None = None
    dominance: str | None = None
    """The kind: "strong" or "extended"."""
    versus: tuple[str, ...] | None = None
    """The strategy that the ICER is against, or one that strongly dominates this."""
    tied_with: tuple[str, ...] | None = None
    """A strategy with the same cost and burden, and no more controls."""
    tied_with_mix: bool = False
    """Whether a mix of its neighbours on the frontier has the same cost and burden."""
    errors: Mapping[str, float] = field(default_factory=dict)
    """How far each output may lie from that of the exact optimum, as an estimate."""
    averted_interval: tuple[float, float] | None = None
    """With draws, the 2.5% and 97.5% points over them. So are the next three."""
    extra_cost_interval: tuple[float, float] | None = None
    icer_interval: tuple[float, float] | None = None
    iar_interval: tuple[float, float] | None = None
    icer_note: str = ""
    """Why an ICER has no interval."""
    averted_draws: Array | None = field(default=None, repr=False)
    """The value in each draw, which is NaN where a run breaks down. So is the next."""
    extra_cost_draws: Array | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The row as strict JSON data, without its curves."""
        solved = {key: value for key, value in Row.to_dict(self).items() if key != "values"}
        economics = fields_of(self, f"{' '.join(_ECONOMICS)} versus tied_with tied_with_mix errors")
        return {"name": self.name, "controls": list(self.controls), **solved, **economics}

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        return from_fields(cls, {"name": strategy_name(data["controls"]), **data}, source, values={})


@dataclass(frozen=True, eq=False)
class Acceptability:
    """`shares` (rows, willingness) of the `draws` in which each strategy has the highest net benefit."""

    willingness: Array
    shares: Array
    draws: int


def strategy_name(controls: Sequence[str]) -> str:
    return " + ".join(controls) or NO_CONTROL


def simplest_first(rows: Sequence[Strategy]) -> list[int]:
    """The rows' positions, in the order in which they win a tie."""
    return sorted(range(len(rows)), key=lambda i: len(rows[i].controls))


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Strategies(Viewed):
    """The run without control, and then a row for each named strategy or each subset of the controls.

    `cost` and `burden` name the outputs that were weighed, if any, and `reference` has them without control.
    `recovered` names that of the IAR. `draws` counts those in which each policy was costed again.
    """

    problem: Problem
    rows: tuple[Strategy, ...]
    cost: str | None
    burden: str | None
    recovered: str | None = None
    reference: Mapping[str, float] = field(default_factory=dict)
    tolerance: float
    resumed: int
    seconds: float
    _faults: tuple[str, ...]
    draws: int = 0
    acceptability: Acceptability | None = None

    _keys = "cost burden recovered reference tolerance resumed seconds warnings"

    @property
    def warnings(self) -> tuple[str, ...]:
        """What went wrong, and then that there were no outputs to weigh, if so."""
        return self._faults if self.cost else (*self._faults, _UNWEIGHED)

    @property
    def frontier(self) -> tuple[Strategy, ...]:
        """The strategies that are not dominated, cheapest first, with one for each tie."""
        efficient = [row for row in self.rows if row.dominated is False and row.tied_with is None]
        return tuple(sorted(efficient, key=lambda row: row.outputs[self.cost or ""]))

    def _is_named(self, row: Strategy) -> bool:
        return row.name in self.problem._strategies

    @cached_property
    def _has_names(self) -> bool:
        return any(map(self._is_named, self.rows))

    @cached_property
    def _by_controls(self) -> dict[tuple[str, ...], Strategy]:
        """The rows that `versus` and `tied_with` mean. Of two with the same controls, that is the first."""
        return {row.controls: row for row in reversed(self.rows)}

    def summary(self) -> str:
        """The result in plain words, one sentence a line."""
        solved = sum(row.status == Status.OPTIMAL for row in self.rows)
        lines = [f"{solved} of {len(self.rows)} strategies have a verified optimum."]
        if self.frontier:
            names = ", then ".join(row.name for row in self.frontier)
            lines.append(f"Not dominated in {self.cost} and {self.burden}, from the cheapest: {names}.")
        if tied := [row.name for row in self.rows if row.tied_with is not None and not row.dominated]:
            lines.append(f"Tied with one of these, within the accuracy of the solves: {listing(tied)}.")
        return "\n".join([*lines, *self._on_all_controls()])

    def _on_all_controls(self) -> Iterator[str]:
        """Say if all controls together are dominated, as the least cost plus a price on burden never is."""
        problem, sign = self.problem, -1 if self.problem.equations.maximize else 1
        on = [name for name, rule in {**problem.controls, **problem.decisions}.items() if not rule.off]
        complete = (
            x for x in self.rows if all(u in x.controls or split_name(u)[0] in x.controls for u in on)
        )
        if (full := next(complete, None)) is None:
            return
        subsets = [row for row in self.rows if row.controls != full.controls and not row.failed]
        margin = 2 * self.tolerance * abs(full.objective)
        if full.dominance and all(sign * (row.objective - full.objective) > margin for row in subsets):
            yield (
                "All controls together have the best objective, and yet are dominated: the objective is not "
                f"just {self.cost} plus a price on {self.burden}."
            )
        elif full.dominance:
            yield "All controls together are dominated."

    def to_frame(self) -> "pd.DataFrame":
        """One line for each strategy, indexed by its name if the file gives any, or else by its controls."""
        import pandas as pd

        extra = {name: [getattr(row, name) for row in self.rows] for name in self._reported(_ECONOMICS)}
        for name in ("versus", "tied_with"):
            rivals = [getattr(row, name) for row in self.rows]
            extra[name] = [None if rival is None else self._by_controls[rival].name for rival in rivals]
        for name in self._reported(_INTERVALS) if self.draws else ():
            ends = [getattr(row, name) or (math.nan, math.nan) for row in self.rows]
            extra[name.replace("interval", "low")] = [low for low, _ in ends]
            extra[name.replace("interval", "high")] = [high for _, high in ends]
        names = {self._heading: [row.name for row in self.rows]}
        columns = columns_of(self.problem, self.rows, (extra if self.cost else {}) | names)
        controls = {"controls": [strategy_name(row.controls) for row in self.rows]}
        return pd.DataFrame(controls | columns).set_index(self._heading)

    @property
    def _heading(self) -> str:
        """What a CSV file calls the column of names."""
        return "name" if self._has_names else "controls"

    def _reported(self, figures: Sequence[str]) -> list[str]:
        return [name for name in figures if self.recovered or not name.startswith("iar")]

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt strategies --json` prints."""
        frontier = [list(row.controls) for row in self.frontier]
        document = super().to_dict() | {"frontier": frontier, "rows": plain(self.rows)}
        if not self.draws:
            return document
        rows = [row.to_dict() | fields_of(row, " ".join(_OVER_DRAWS)) for row in self.rows]
        return document | {"rows": rows} | fields_of(self, "draws acceptability")

    def plot(
        self, kind: str = "comparison", *, show: Show = None, width: Width = None, axes: Any = None
    ) -> "Figure":
        """The "comparison" of objectives with the cost-effectiveness plane, or each strategy's "controls".

        With draws there is also the "acceptability" curve.
        """
        return self._figure(width, axes, kind=kind, show=show)

    def __repr__(self) -> str:
        return (
            f"<Strategies of {self.problem.name!r}: {len(self.rows)}, {len(self.frontier)} on the frontier>"
        )

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        # The last warning of a study without costs is worked out again.
        faults = tuple(data["warnings"][: None if data["cost"] else -1])
        return from_fields(
            cls, {**data, "rows": source.rows_with_curves("strategies")}, source, _faults=faults
        )
