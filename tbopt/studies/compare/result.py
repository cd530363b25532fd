"""What `compare` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tbopt.common.interrupts import interruptible
from tbopt.common.status import Status
from tbopt.problem import Problem
from tbopt.results.result import Show, Viewed, Width
from tbopt.solution import Solution
from tbopt.studies.compare.work_precision import WorkPrecision

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@interruptible
@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Viewed):
    """Both methods' solutions, each with its own `status`, and how far apart they are.

    Where the sweep cannot do the problem, `sweep` is None and `message` names the feature.
    The gaps are None unless both methods gave a policy.
    """

    direct: Solution
    sweep: Solution | None
    objective_gap: float | None
    """The objectives' difference, relative to the larger."""
    control_gap: float | None
    """The largest of `control_gaps`."""
    control_gaps: Mapping[str, float]
    """Each control's RMS difference over its range, or over its largest size if it is unbounded."""
    message: str = ""
    warnings: tuple[str, ...] = ()
    study: WorkPrecision | None = None

    _keys = "status objective_gap control_gap control_gaps message warnings study direct sweep"

    @property
    def status(self) -> Status:
        """The status of the first method that is not verified, or else "optimal"."""
        return next(
            (solution.status for solution in self._solutions if solution.status != Status.OPTIMAL),
            Status.OPTIMAL,
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row for each method: its status, objective, iterations and seconds."""
        import pandas as pd

        fields = ["method", "status", "objective", "iterations", "seconds"]
        rows = [[getattr(solution, name) for name in fields] for solution in self._solutions]
        return pd.DataFrame(rows, columns=fields).set_index("method")

    def summary(self) -> str:
        """The gaps, or why there are none, in plain words."""
        return "\n".join(filter(None, [self._gaps_in_words(), self.message]))

    def plot(self, *, show: Show = None, width: Width = None, axes: Any = None) -> "Figure":
        """Both methods' controls and costates, the sweep's convergence, and the study if there is one."""
        return self._figure(width, axes, show=show)

    def __repr__(self) -> str:
        methods = ", ".join(
            f"{solution.method} {solution.status} {solution._shown(solution.objective)}"
            for solution in self._solutions
        )
        return f"<Comparison of {self.direct.problem.name!r}: {methods}>"

    def _gaps_in_words(self) -> str:
        if self.objective_gap is None or self.control_gap is None:
            return ""
        return (
            f"The objectives differ by {self.objective_gap:.2g} (relative), and the controls by at most "
            f"{100 * self.control_gap:.2g}% of their range (RMS)."
        )

    def _failure(self) -> str:
        """Why a method is not verified. It is empty if each is."""
        return "" if self.status == Status.OPTIMAL else self.message

    @property
    def _problem(self) -> Problem:
        return self.direct.problem

    @property
    def _solutions(self) -> list[Solution]:
        return [self.direct] if self.sweep is None else [self.direct, self.sweep]
