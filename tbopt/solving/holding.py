"""Held controls against continuous ones: what holding costs, sampling, and the best constant policy."""

from dataclasses import replace

import numpy as np

from tbopt.checks import Candidate, Check
from tbopt.checks.changes import report_changes
from tbopt.checks.constraints import report_constraints
from tbopt.checks.verdict import inadmissibility
from tbopt.common.deadline import Deadline
from tbopt.common.status import Status
from tbopt.errors import ProblemError, SolveError
from tbopt.method import Settings
from tbopt.model import Model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.rewrites.posing import with_constant_controls
from tbopt.rewrites.simplification import simplified
from tbopt.simulation.ode import IntegrationError, integrate
from tbopt.simulation.outputs import outputs_of
from tbopt.simulation.warnings import outside_varying_bounds
from tbopt.solution import BestConstant, Holding, Solution
from tbopt.solving.options import checked_settings
from tbopt.solving.solver import Solver
from tbopt.text.suggestions import listing
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.nodes import merge

# With up to so many states and controls, a quadratic Hamiltonian and nothing that makes a continuous control
# turn corners, the continuous problem takes about as long as the held one did.
_MOST_VARIABLES = 12
# Errors add up over a run, so each step gets a thousandth of the tolerance, down to what rounding allows.
_STEP_TOLERANCES_PER_RUN, _TIGHTEST_STEP_TOLERANCE = 1000, 1e-13


def with_cost_of_holding(held: Solution, deadline: Deadline, *, asked: bool) -> Solution:
    """Add what its holding costs to a solution. Unless that is `asked` for, only where it is cheap."""
    problem = held.problem
    if not any(c.hold and not c.off for c in problem.controls.values()):
        return held
    if limited := [name for name, c in problem.controls.items() if c.max_change and c.hold and not c.off]:
        warning = (
            f"The cost of holding is not worked out, as the max_change of {listing(limited)} counts by the "
            "period, and so has no continuous counterpart."
        )
        return replace(held, warnings=(*held.warnings, warning)) if asked else held
    model = held._model.with_problem(simplified(problem))
    rough = len(model.path) or model.kinked or model.peaks.numel() or held.patterns or model.controls.changes
    cheap = not rough and model.nx + model.nu <= _MOST_VARIABLES and Hamiltonian.of(model).quadratic.all()
    if not (asked or cheap):
        return held
    # A mesh or a step count chosen for the held problem need not suit the continuous one.
    options = {name: held.settings[name] for name in ("method", "tolerance", "search")}
    try:
        continuous = problem.with_controls(hold=None)
    except ProblemError:
        warning = "The cost of holding is unknown, as at(...) of a control has no meaning without its hold."
        return replace(held, warnings=(*held.warnings, warning)) if asked else held
    solver = Solver(continuous, checked_settings(continuous, **options), like=held._model)
    allowance = deadline if asked else deadline.for_extras()
    optimum = solver.solve(continuous, extras=False, deadline=allowance)
    if optimum.status == Status.OPTIMAL and (asked or not allowance.passed):
        return _compared(held, optimum)
    warning = f"The cost of holding is unknown, as the continuous problem was not solved. {optimum.message}"
    return replace(held, warnings=(*held.warnings, warning)) if asked else held


def _compared(held: Solution, continuous: Solution) -> Solution:
    cost = (held.objective - continuous.objective) * (-1 if held.problem.equations.maximize else 1)
    relative = cost / abs(continuous.objective) if continuous.objective else np.nan
    return replace(held, holding=Holding(continuous.objective, cost, relative))


def sample_and_hold(model: Model, continuous: Solution, tolerance: float) -> Solution:
    """Read a continuous optimum at the start of each period, for each control that `model` holds."""
    assert continuous._run is not None
    policy = _sampled(model, continuous._run.policy)
    step_tolerance = max(tolerance / _STEP_TOLERANCES_PER_RUN, _TIGHTEST_STEP_TOLERANCE)
    try:
        run = integrate(model, policy, tolerance=step_tolerance)
    except IntegrationError as error:
        message = f"The sampled policy cannot be run. {error}"
        raise SolveError(message, replace(continuous, status=Status.FAILED, message=message)) from None
    candidate = Candidate.of_run(model, run)
    constraints = report_constraints(model, candidate, run, np.abs(run.integrals)).reports
    constraints |= report_changes(model, policy, np.zeros((model.nu, 2)))
    broken = [
        f"Sampling breaks the constraint {name} by {100 * report.violation:.3g}%. "
        "Optimise the held values instead."
        for name, report in constraints.items()
        if report.violation > tolerance
    ]
    broken += outside_varying_bounds(model, run)
    sampled = replace(
        continuous,
        problem=model.problem,
        status=Status.SAMPLED,
        objective=float(model.sign * run.objective),
        outputs=outputs_of(model, run),
        checks={**continuous.checks, "bounds": Check(inadmissibility(model, policy), 0.0)},
        constraints={name: replace(report, shadow_price=np.nan) for name, report in constraints.items()},
        warnings=(*continuous.warnings, *broken),
        feasible=not broken,
        accuracy=None,
        _run=run,
    )
    return _compared(sampled, continuous)


def _sampled(model: Model, policy: Policy) -> Policy:
    policy = policy.with_edges(model.aligned(policy.edges, policy.decisions))
    held = np.flatnonzero(model.controls.held).tolist()
    periods = {j: model.controls.hold_edges(j, policy.horizon) for j in held}
    curve = policy.curve.split(merge(np.unique(np.concatenate(list(periods.values()))), policy.edges))
    middles = (curve.edges[:-1] + curve.edges[1:]) / 2
    coefficients = curve.coefficients.copy()
    for j, edges in periods.items():
        coefficients[:, :, j] = 0.0
        coefficients[:, 0, j] = policy(edges[:-1])[model.controls.period_of(j, middles, policy.horizon), j]
    return Policy(Piecewise(curve.edges, coefficients), policy.lower, policy.upper)


def with_best_constant(solution: Solution, settings: Settings, deadline: Deadline) -> Solution:
    """Add the best constant policy to a solution, with the decisions and a free horizon chosen anew."""
    try:
        problem = with_constant_controls(solution.problem)
    except ProblemError:
        warning = "No constant policy keeps both the bounds and the max_change."
        return replace(solution, warnings=(*solution.warnings, warning))
    options = Settings(
        tolerance=settings.tolerance, search=settings.search, starts=settings.starts, seed=settings.seed
    )
    best = Solver(problem, options).solve(problem, extras=False, deadline=deadline)
    if best.status != Status.OPTIMAL:
        impossible = best.status == Status.INFEASIBLE
        warning = (
            "No constant policy keeps the constraints."
            if impossible
            else "The best constant policy was not found."
        )
        return replace(solution, warnings=(*solution.warnings, f"{warning} {best.message}"))
    gain = (best.objective - solution.objective) * (-1 if problem.equations.maximize else 1)
    values = {name: float(curve[0]) for name, curve in best.controls.items()}
    relative = gain / abs(best.objective) if best.objective else float("nan")
    return replace(
        solution, constant=BestConstant(best.objective, values, dict(best.decisions), gain, relative)
    )
