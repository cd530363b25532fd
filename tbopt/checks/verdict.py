"""All the checks on a candidate, and their verdict.

The policy is run again by an integrator that shares nothing with the methods. With that run's objective J and
states x, and the candidate's own J' and x', the checks and their limits are

    resimulation    |J - J'| / |J|                                         tolerance
    states          the largest |x - x'| / size of x, at the mesh's edges   sqrt(tolerance)
    pontryagin      the residual of `pontryagin`                           tolerance
    bounds          how far a control leaves its bounds or its holds       0
    constraints     the largest relative violation, also of a max_change   tolerance
    approximation   see `approximation`, for a model that needs one        tolerance

Here |J| and the sizes are those of `scales`, taken along the candidate. The states' error has a weight, which
falls from 1 to 1/100 once no state matters to the objective any more. The first two checks show that the
policy does what is claimed, and the third that it meets Pontryagin's necessary conditions. For a rewritten
problem, `rewrites.Exactness` says on which model each check is made.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from tbopt.checks.candidate import Candidate
from tbopt.checks.changes import report_changes
from tbopt.checks.constraints import ConstraintReport, report_constraints
from tbopt.checks.pontryagin import Residuals, residuals
from tbopt.common.arrays import Array, midpoints
from tbopt.model import Model
from tbopt.simulation.ode import IntegrationError, Run, integrate, step_tolerance
from tbopt.trajectory import Policy
from tbopt.trajectory.nodes import chebyshev

# Each check's limit is this power of the tolerance. The Pontryagin residual is measured on the method's
# states, and their error enters it squared. The bounds have no tolerance.
_POWERS = {"resimulation": 1.0, "states": 0.5, "pontryagin": 1.0, "constraints": 1.0, "approximation": 1.0}
# The Pontryagin residual is an estimate, so a policy may lose this many tolerances before it is beaten.
_MARGIN = 2.0
# Below these shares of a state's size, its error in the re-run may be absolute. A constraint may be about a
# small value, such as the last few cases, where the objective alone would not feel it.
_NEGLIGIBLE, _NEGLIGIBLE_IF_CONSTRAINED = 1e-3, 1e-9
# Between its steps the re-run is interpolated to this relative error, which is enough to draw it. Where a
# limit or a peak is read from that curve, it is a tenth of the tolerance, down to what rounding allows.
_ROUGH_CURVE, _FINEST_CURVE = 1e-3, 1e-11
# The states' error counts in full while some state is worth 1/100 of the objective, and never less than
# 1/100.
_DISCOUNT = 100


@dataclass(frozen=True)
class Check:
    """A measured error and the most that is accepted."""

    value: float
    limit: float

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)


@dataclass(frozen=True, eq=False)
class Verdict:
    """The results of all checks on one candidate.

    `run` is the independent re-run of the policy. Where that broke down, `breakdown` says how. `scale` is the
    size of the objective, to which its errors are relative. `borrowed` is what the objective owes to breaking
    constraints, if only within the tolerance.
    """

    checks: dict[str, Check]
    run: Run | None
    constraints: dict[str, ConstraintReport] = field(default_factory=dict)
    breakdown: str = ""
    scale: float = np.nan
    borrowed: float = 0.0

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks.values())

    @property
    def feasible(self) -> bool:
        """Whether the re-run reached the horizon and kept every bound and constraint."""
        passed = (self.checks[name].passed for name in ("bounds", "constraints") if name in self.checks)
        return self.run is not None and all(passed)

    @property
    def accuracy(self) -> float:
        """The tightest tolerance at which every check would pass; infinite if there is none."""
        if not self.checks["bounds"].passed:
            return np.inf
        with np.errstate(over="ignore"):
            errors = [
                np.power(c.value, 1 / _POWERS[name]) for name, c in self.checks.items() if name in _POWERS
            ]
        return float(np.fmin(np.max(errors), np.inf))

    def beats(self, other: "Verdict") -> bool:
        """Whether this policy is feasible, and better than the other by more than the tolerance explains."""
        if not self.feasible or self.run is None or other.run is None:
            return self.feasible
        margin = _MARGIN * other.checks["resimulation"].limit * other.scale
        return bool(self.run.objective + self.borrowed < other.run.objective - margin)

    def at(self, tolerance: float) -> "Verdict":
        """Hold the same measurements to another tolerance."""
        limits = {name: tolerance**power for name, power in _POWERS.items()}
        return replace(self, checks={n: Check(c.value, limits.get(n, 0.0)) for n, c in self.checks.items()})


@np.errstate(all="ignore")
def verify(
    model: Model,
    candidate: Candidate,
    tolerance: float,
    measured: Residuals | None = None,
    step_counts: Array | None = None,
) -> Verdict:
    """Check a candidate. A method that has its `residuals` already passes them as `measured`.

    `step_counts` are those of the re-run of a similar candidate, which spares the integrator a trial pass.
    """
    measured = measured or residuals(model, candidate)
    bounds, scale = inadmissibility(model, candidate.policy), measured.objective_scale
    # The residuals may be those of a rewritten model, which has further states.
    sizes = np.minimum(measured.state_sizes, measured.felt_sizes)[: model.nx]
    read_from_curve = len(model.path) or model.outputs.peaked.numel()
    try:
        run = integrate(
            model,
            candidate.policy,
            tolerance=step_tolerance(tolerance, constrained=model.constrained),
            resolution=max(tolerance / 10, _FINEST_CURVE) if read_from_curve else _ROUGH_CURVE,
            step_counts=step_counts,
            edges=candidate.states.edges,
            digits=False,
            negligible=sizes * (_NEGLIGIBLE_IF_CONSTRAINED if model.constrained else _NEGLIGIBLE),
        )
    except IntegrationError as error:
        checks = {"resimulation": Check(np.inf, tolerance), "bounds": Check(bounds, 0.0)}
        return Verdict(checks, None, breakdown=str(error))

    reports, end_slackness, borrowed = report_constraints(model, candidate, run, measured.integral_sizes)
    reports |= report_changes(model, candidate.policy, measured.change_prices)
    errors = {
        "resimulation": abs(run.objective - candidate.objective) / scale,
        "states": _state_error(candidate, run, measured, len(model.problem.states)),
        "pontryagin": measured.suboptimality + end_slackness / scale,
        "bounds": bounds,
    }
    if reports:
        errors["constraints"] = np.max([report.violation for report in reports.values()])
    checks = {name: Check(float(error), 0.0) for name, error in errors.items()}
    return Verdict(checks, run, reports, scale=scale, borrowed=borrowed).at(tolerance)


def _state_error(candidate: Candidate, run: Run, measured: Residuals, count: int) -> float:
    """Compare the first states with the re-run's, less strictly once none matters much to the objective."""
    edges, sizes = candidate.states.edges, measured.state_sizes
    errors = np.abs(run.states(edges) - candidate.states(edges, from_left=True))[:, :count] / sizes[:count]
    worth = (np.abs(measured.costates).max(axis=1) * sizes / measured.objective_scale).max(axis=1)
    worth_ahead = np.maximum.accumulate(worth[::-1])[::-1]
    pieces = np.clip(np.searchsorted(measured.edges, edges) - 1, 0, len(worth) - 1)
    return float((errors * np.clip(_DISCOUNT * worth_ahead[pieces, None], 1 / _DISCOUNT, 1.0)).max())


def inadmissibility(model: Model, policy: Policy) -> float:
    """Measure how far a policy leaves its bounds, or moves within a period in which it is held."""
    controls, values = model.controls, policy.on(policy.edges, chebyshev(6))
    worst = np.maximum(values - controls.upper, controls.lower - values).max(initial=0.0)
    middles = midpoints(policy.edges)
    for j in np.flatnonzero(controls.held).tolist():
        edges = controls.hold_edges(j, policy.horizon)
        held = policy(midpoints(edges))[controls.period_of(j, middles, policy.horizon), j]
        worst = np.maximum(worst, np.abs(values[:, :, j] - held[:, None]).max())
    return float(worst)
