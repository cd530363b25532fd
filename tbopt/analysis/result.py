"""What `analyze` returns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from tbopt.analysis.branches import Branches, branches_of
from tbopt.analysis.equilibria import Equilibrium, equilibrium_table
from tbopt.analysis.formula import Formula
from tbopt.analysis.portrait import Portrait, portrait_of
from tbopt.analysis.thresholds import Threshold
from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.problem import Problem
from tbopt.results.plain import Document, from_fields
from tbopt.results.result import Show, Viewed, Width
from tbopt.results.source import Source

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Strain:
    """Infected states that sustain their own chain of infection, and their reproduction number.

    `invasion` is that number at the other strains' endemic state, which is `equilibria[resident]`. Both are
    None where no such state is stable without this strain.
    """

    states: tuple[str, ...]
    r0: float
    formula: Formula | None
    elasticities: Mapping[str, float | None] = field(default_factory=dict)
    invasion: float | None = None
    resident: int | None = None


@dataclass(frozen=True)
class Total:
    """A weighted sum of states that never changes."""

    weights: Mapping[str, float]
    value: float


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(Viewed):
    """R0 and the equilibria at constant `controls`. Where `r0` is None, `warnings` or `notes` say why.

    `next_generation` is F V^-1, with rows and columns in the order of `infected`. `conditions` tells
    which of the method's conditions hold. An elasticity is None where it is not defined. Rates that depend on
    time are frozen at `time`. `effective` is the effective reproduction number, if that was asked for.
    The `decisions` have the values given, or else their baselines, and are parameters in `problem`.
    With a `period`, R0 and the strains are those of a whole period, and nothing else is given.
    In JSON an eigenvalue is [real part, imaginary part].
    """

    problem: Problem
    controls: Mapping[str, float]
    infected: tuple[str, ...]
    equilibria: tuple[Equilibrium, ...]
    conditions: Mapping[str, bool]
    totals: tuple[Total, ...]
    accumulators: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    starts: int
    seed: int
    r0: float | None = None
    time: float | None = None
    period: float | None = None
    effective: float | None = None
    formula: Formula | None = None
    next_generation: Array | None = None
    strains: Mapping[str, Strain] = field(default_factory=dict)
    elasticities: Mapping[str, float | None] = field(default_factory=dict)
    thresholds: Mapping[str, Threshold] = field(default_factory=dict)
    decisions: Mapping[str, float] = field(default_factory=dict)
    # The controls that the caller gave. The others follow their baseline's formula.
    _given: frozenset[str]

    _keys = (
        "controls r0 formula strains infected next_generation conditions elasticities thresholds totals "
        "decisions time period effective accumulators notes warnings starts seed equilibria"
    )

    def branches(self, name: str, values: Iterable[float], *, against: str | None = None) -> Branches:
        """The curves of equilibria across `values` of one parameter, initial value or control.

        `against` puts "R0", or a strain's R0 such as "R0_I1", on the horizontal axis of the figure.
        """
        self._require_equilibria("branches of equilibria")
        return branches_of(self, name, values, against)

    def portrait(
        self,
        states: Sequence[str] | None = None,
        *,
        starts: int | Iterable[Mapping[str, float]] = 8,
        until: float | None = None,
    ) -> Portrait:
        """Runs in the plane or space of two or three `states`, by default a susceptible and an infected one.

        `starts` is how many to choose, or each one's initial values by name; states left out start as in
        the problem. Each run lasts until it nears rest, or to the time `until`.
        """
        self._require_equilibria("phase portrait")
        return portrait_of(self, states, starts, until)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each equilibrium."""
        return equilibrium_table(self.equilibria)

    def plot(self, *, show: Show = None, width: Width = None, axes: Any = None) -> "Figure":
        """The elasticities of R0, and the eigenvalues of each equilibrium."""
        self._require_equilibria("figure")
        if not self._has_figure:
            raise ProblemError(
                "There is nothing to draw: no eigenvalues under a delay, and no elasticities of R0."
            )
        return self._figure(width, axes, show=show)

    @property
    def _delayed(self) -> bool:
        return any(point.stability == "unknown" for point in self.equilibria)

    @property
    def _has_figure(self) -> bool:
        return not self._delayed or any(self.elasticities.values())

    def _require_equilibria(self, wanted: str) -> None:
        if self.period is not None:
            raise ProblemError(
                f"An analysis over a period has no equilibria, and so no {wanted}. Freeze the rates with "
                "--time in place of --period."
            )

    def __repr__(self) -> str:
        r0 = "no R0" if self.r0 is None else f"R0 {self.r0:.7g}"
        kinds = ", ".join(f"{point.kind} ({point.stability})" for point in self.equilibria[:6])
        return f"<Analysis of {self.problem.name!r}: {r0}; {kinds or 'no equilibrium'}>"

    @classmethod
    def _restored(cls, data: Document, source: Source) -> Self:
        problem, time = source.problem, data.get("time")
        changed = frozenset(
            name
            for name, value in data["controls"].items()
            if (time is None and name in problem.equations.baseline_curves)
            or value != problem._baseline_at(name, time)
        )
        return from_fields(cls, data, source, _given=changed)
