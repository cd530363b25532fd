"""The public `sensitivity`: derivatives at one optimum, or global indices from many.

The equations are in `tbopt.direct.sensitivity` and in `global_sensitivity.indices`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import casadi
import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.expressions.names import canonical, one_or_many
from tbopt.model import Model
from tbopt.model.inputs import dependent_numbers
from tbopt.model.threads import ONE_AT_A_TIME
from tbopt.problem import Problem
from tbopt.rewrites.rewrite import applied_controls
from tbopt.solution import Solution
from tbopt.solving import Solver
from tbopt.solving.one_solve import verified
from tbopt.solving.options import checked_settings
from tbopt.studies.sensitivity.result import Sensitivity, Switch
from tbopt.text.suggestions import listing, suggestion

if TYPE_CHECKING:
    from tbopt.studies.global_sensitivity import GlobalSensitivity


@overload
def sensitivity(
    problem: Problem,
    *,
    wrt: str | Iterable[str] | None = None,
    tolerance: float = 1e-6,
    time_limit: float = 300.0,
    search: str | bool = "on",
) -> Sensitivity: ...


@overload
def sensitivity(
    problem: Problem,
    *,
    vary: Mapping[str, Any],
    tolerance: float = 1e-6,
    time_limit: float = 300.0,
    search: str | bool = "on",
    **sampling: Any,
) -> "GlobalSensitivity": ...


@interruptible
def sensitivity(
    problem: Problem,
    *,
    wrt: str | Iterable[str] | None = None,
    vary: Mapping[str, Any] | None = None,
    tolerance: float = 1e-6,
    time_limit: float = 300.0,
    search: str | bool = "on",
    **sampling: Any,
) -> "Sensitivity | GlobalSensitivity":
    """How the optimal objective, the outputs and the controls depend on the problem's numbers.

    Args:
        problem: From `load` or `Problem.from_dict`.
        wrt: Parameters, states (for their initial values), decisions that are set, or "horizon". Every
            parameter by default. A bare name means each of its entries.
        vary: `(low, high)` or `(low, high, "log")` by name. It gives Sobol indices and PRCC over those
            ranges, instead of derivatives.
        tolerance, search: As for `solve`.
        time_limit: Seconds for the solve and for any further ones that doubtful derivatives need.
        sampling: With `vary`: `samples`, `seed`, and `r0`, `controls`, `time`, `jobs`, `executor`,
            `scheduler`, `out` and `progress` as for `scan`.

    Raises:
        ProblemError: A name or an option is wrong.
        SolveError: There is no verified optimum to differentiate.
    """
    if vary is not None:
        from tbopt.studies.global_sensitivity import global_sensitivity

        if wrt is not None:
            raise ProblemError("wrt asks for derivatives and vary for global indices. Give one of the two.")
        return global_sensitivity(
            problem, vary, tolerance=tolerance, time_limit=time_limit, search=search, **sampling
        )
    if sampling:
        option = next(iter(sampling))
        raise ProblemError(f"{option} has no use for derivatives. Give vary too, or leave it out.")
    settings = checked_settings(
        problem, tolerance=tolerance, time_limit=time_limit, search=search, sharpen=True
    )
    # Sharp corners serve only the linearised conditions.
    settings = replace(settings, sharpen=not problem._memory)
    solver, deadline = Solver(problem, settings, differentiable=True), Deadline(settings.time_limit)
    names = list(_values(problem, wrt))
    solution = verified(solver.solve(problem, deadline=deadline))
    with ONE_AT_A_TIME, np.errstate(all="ignore"):
        return _local(solver, solution, names, deadline)


def _local(solver: Solver, solution: Solution, names: list[str], deadline: Deadline) -> Sensitivity:
    """The derivatives of the `solution` that `solver` has just found."""
    from tbopt.direct.sensitivity.derivatives import Derivatives, differentiate
    from tbopt.direct.sensitivity.sharpening import output_errors
    from tbopt.studies.sensitivity.differences import Differences
    from tbopt.studies.sensitivity.trust import DerivativeCheck

    assert solver.found is not None and solver.pipeline is not None
    problem, model, optima = solution.problem, solver.pipeline.optimised, solver.found.best.warm_start
    # A value that follows a decision is that of the optimum.
    values = _values(problem.with_values(solution.decisions) if problem.decisions else problem, names)
    sizes = np.array(list(values.values()))
    # A small change in a year of the calendar is a share of the run, and not of that year's number.
    dated = (problem.start_time <= sizes) & (sizes <= solution.horizon)
    sizes = np.where(dated, np.minimum(sizes, solution.horizon - problem.start_time), sizes)
    sizes = np.where(sizes != 0, np.abs(sizes), 1.0)
    rewrites, coarser = (*solver.pipeline.rewrites, optima.last.rewrite), None
    # The program has the delays and the past as numbers, and pins the times at which they repeat a switch.
    if all(rewrite.linearisable for rewrite in rewrites) and not model.memory:
        applied = applied_controls(solver.model, model)
        kkt = differentiate(model, optima.last, names, sizes, solution.time, applied)
        if optima.coarser:
            coarser = differentiate(model, optima.coarser[-1], names, sizes, solution.time[:1], applied)
    else:
        kkt = Derivatives.unknown(solver.model, optima.last.mesh.switches, len(solution.time), len(names))
    lost = dict(entry for rewrite in rewrites for entry in rewrite.lost_derivatives(names).items())
    warnings = [*solution.warnings, *kkt.warnings, *lost]
    unknown = np.isin(names, [name for group in lost.values() for name in group])
    kkt.lost[unknown] = True
    # At an order of 1 or a delay of 0 the program has no trace of either, so further solves must tell.
    of_memory = np.isin(names, list(problem.equations.shaping_memory))
    for part in (kkt.objective, kkt.outputs, kkt.controls, kkt.horizon, kkt.switch_moves):
        part[..., unknown | of_memory] = np.nan

    errors, differences = output_errors(optima.last, optima.coarser), Differences(solver, solution, deadline)
    slopes = DerivativeCheck(solution, values, sizes, errors, kkt, differences).slopes(coarser)
    if slopes.withheld.any():
        cause = (
            f"{deadline.message} Raise --time-limit, or name fewer with --wrt."
            if deadline.passed
            else "The optimum does not change smoothly here, or cannot be solved closely enough. Use a scan."
        )
        withheld = listing(np.array(names)[slopes.withheld])
        warnings.append(f"Some derivatives by {withheld} are withheld. {cause}")
    finite = np.isfinite(slopes.figures).all(axis=0) | unknown | slopes.withheld
    if undefined := ", ".join(names[i] for i in np.flatnonzero(~finite)):
        warnings.append(f"Some derivatives by {undefined} are not finite: look for a state at 0.")

    def by_name(row: Array) -> dict[str, float]:
        return dict(zip(names, row.tolist(), strict=True))

    def nested(table: Array) -> dict[str, dict[str, Any]]:
        return {name: _nested(solution, column) for name, column in zip(names, table.T, strict=True)}

    first = len(slopes.figures) - len(kkt.switches)
    switches = zip(kkt.switches.tolist(), slopes.figures[first:], slopes.errors[first:], strict=True)
    return Sensitivity(
        solution=solution,
        values=values,
        weights=tuple(x for x in _weights(model, names) if x not in problem.equations.shaping_memory),
        derivatives=nested(slopes.figures),
        control_derivatives={
            name: dict(zip(problem.controls, slopes.controls[:, :, i].T, strict=True))
            for i, name in enumerate(names)
        },
        switches=tuple(Switch(time, by_name(moves), by_name(errors)) for time, moves, errors in switches),
        warnings=tuple(warnings),
        errors=nested(slopes.errors),
        differenced=tuple(names[i] for i in np.flatnonzero(slopes.differenced)),
    )


def _nested(solution: Solution, column: Array) -> dict[str, Any]:
    """One name's figures of `Slopes`, as the result has them."""
    figures = iter(column.tolist())
    nested: dict[str, Any] = {
        "objective": next(figures),
        "outputs": {key: next(figures) for key in solution.outputs},
    }
    horizon, decisions = next(figures), {key: next(figures) for key in solution.decisions}
    if solution.problem.horizon is None:
        nested["horizon"] = horizon
    return nested | ({"decisions": decisions} if decisions else {})


def _values(problem: Problem, wrt: str | Iterable[str] | None) -> dict[str, float]:
    """The value of each name that `wrt` asks for."""
    numbers = {**problem.parameters, **problem.states}
    numbers |= {name: decision.baseline for name, decision in problem.decisions.items() if decision.off}
    if problem.horizon is not None:
        numbers["horizon"] = problem.horizon
    asked = list(problem.parameters) if wrt is None else one_or_many(wrt)
    if not asked:
        message = "there is no parameter to differentiate by. Name a state in wrt."
        raise ProblemError(f"{problem.origin}: {message}")
    values: dict[str, float] = {}
    for name in map(canonical, asked):
        if not (entries := problem._matching(name, numbers)):
            advice = suggestion(name, numbers)
            if problem._matching(name, problem.decisions):
                advice = f"It is a decision, which the solver chooses. Fix it with --set {name}=VALUE."
            raise ProblemError(
                f"{problem.origin}: wrt names {name!r}, which is no parameter, state or fixed horizon. "
                f"{advice}"
            )
        values |= {entry: numbers[entry] for entry in entries}
    return values


def _weights(model: Model, names: Sequence[str]) -> tuple[str, ...]:
    """Those of `names` that reach the objective, and nothing else that shapes the optimum."""
    shifts = casadi.SX.sym("shift", len(names))
    parameters, *others = dependent_numbers(model, names, as_shifts=True)(shifts)
    objective = casadi.vcat([model.running, model.terminal])
    rest = casadi.vcat([model.dynamics, model.path.excess, model.end.excess, model.integrands, *others])
    rest = casadi.vcat([rest, model.decided_starts, model.breaks.arguments, model.instants.steering_formulas])
    objective, rest = casadi.substitute([objective, rest], [model.point.p], [parameters])
    in_objective, elsewhere = (casadi.which_depends(part, shifts, 1, False) for part in (objective, rest))
    return tuple(name for name, a, b in zip(names, in_objective, elsewhere, strict=True) if a and not b)
