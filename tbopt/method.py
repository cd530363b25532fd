"""What every method of solution is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tbopt.checks import Candidate, Verdict
from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.model import Model
from tbopt.simulation.ode import Run
from tbopt.trajectory import Policy

# CasADi cannot be interrupted while it builds and differentiates a model. That is about so much work for each
# operation of the rates, and the solve that follows takes several times as long.
WORK_TO_SET_UP = 1e5
# The simulation of a start has polynomials of this degree.
GUESS_DEGREE = 4


@dataclass(frozen=True)
class Settings:
    """The options of `tbopt.solve`, already validated. None leaves a choice to the method."""

    method: str = "direct"
    tolerance: float = 1e-6
    time_limit: float = 300.0
    sampled: bool = False
    constant: bool | None = None
    price_hold: bool | None = None
    search: str = "on"
    starts: int = 1
    seed: int = 0
    max_iterations: int | None = None
    # The direct method's.
    mesh: int | Sequence[float] | None = None
    degree: int | None = None
    ipopt: Mapping[str, Any] | None = None
    # For studies that differentiate the outputs, or take small differences of them.
    sharpen: bool | None = None
    # The sweep's.
    steps: int | None = None
    relaxation: float | None = None
    relative_change: float | None = None


@dataclass(frozen=True, eq=False)
class Survey:
    """What simulating many cheap policies has shown of a problem.

    Attributes:
        control_sizes: (controls,) the width of the range in which each was tried.
        fast_growing: (states,) those that stayed positive, and grew by orders of magnitude.
        violated: (constraints at all times,) those that some policy broke.
        feasible: Whether some policy kept all constraints.
        extremes: Policies at the edges of that range, for a method that needs other starts.
        stiff: Whether some policy needed many substeps, or implicit ones.
    """

    control_sizes: Array
    fast_growing: np.ndarray
    violated: np.ndarray
    feasible: bool
    extremes: tuple[Policy, ...]
    stiff: bool = False


@dataclass(frozen=True, eq=False)
class Start:
    """Where a method begins. `neighbour` is its own optimum in the same basin of a similar problem.

    The method must take care not to leave a `narrow` basin, such as one that all other starts have missed.
    """

    policy: Policy
    survey: Survey
    neighbour: "Outcome | None" = None
    narrow: bool = False
    # The policy with its states, once a method has simulated it.
    simulation: Candidate | None = None
    # The mesh on which the policy is the optimum of nearly the same model.
    edges: Array | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """A method's best candidate, with its verdict, and how the method got there.

    It is optimal only if the method `converged` and the verdict passed. Otherwise `message` gives the
    cause and a remedy, unless the remedy is the `accepting_tolerance`, at which the solve would pass.
    `history` has one row of plain values for each mesh or each sweep. `warm_start` is what the method keeps
    for starting from this outcome or differentiating it.
    """

    candidate: Candidate | None = None
    verdict: Verdict | None = None
    converged: bool = False
    infeasible: bool = False
    # The problem has no optimum. If it is `unbounded` too, the objective has no limit, and no policy is good.
    without_optimum: bool = False
    unbounded: bool = False
    timed_out: bool = False
    # Set by the search: it had no time to finish this outcome, or has put a better policy in its place.
    overruled: bool = False
    iterations: int = 0
    message: str = ""
    accepting_tolerance: float | None = None
    history: tuple[dict[str, Any], ...] = ()
    recoveries: tuple[str, ...] = ()
    warm_start: Any = None

    @property
    def optimal(self) -> bool:
        return self.converged and not self.overruled and self.verdict is not None and self.verdict.passed

    @property
    def run(self) -> Run | None:
        return self.verdict.run if self.verdict else None

    @property
    def objective(self) -> float:
        """The re-run's objective, as minimised; infinite without a re-run."""
        return self.run.objective if self.run else np.inf

    @property
    def accuracy(self) -> float:
        return self.verdict.accuracy if self.verdict else np.inf

    @property
    def feasible(self) -> bool:
        return self.verdict is not None and self.verdict.feasible

    def beats(self, other: "Outcome") -> bool:
        """Whether this is feasible, and the other either is not or is clearly worse."""
        if self.verdict is None or other.verdict is None or not other.feasible:
            return self.feasible
        return self.verdict.beats(other.verdict)


class Attempt(Protocol):
    """A method's way down from one start. A search solves several coarsely, and finishes the best."""

    def coarse_solve(self, deadline: Deadline) -> Outcome:
        """Find a rough optimum, at a small part of the cost."""

    def finish(self, deadline: Deadline) -> Outcome:
        """Do the best that the method can."""


# Begins an attempt.
Method = Callable[[Model, Settings, Start], Attempt]
