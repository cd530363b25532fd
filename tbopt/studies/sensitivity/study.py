"""The public `sensitivity`: exact derivatives from one solve, or global indices from many.

The equations are in `tbopt.direct.sensitivity` and in `global_sensitivity.indices`.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

import casadi
import numpy as np

from tbopt.errors import ProblemError
from tbopt.expressions.names import canonical, one_or_many
from tbopt.interrupts import interruptible
from tbopt.model import Model
from tbopt.model.inputs import dependent_numbers
from tbopt.problem import Problem
from tbopt.solving import Solver
from tbopt.solving.one_solve import verified
from tbopt.solving.options import checked_settings
from tbopt.solving.varying_bounds import applied_controls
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
        tolerance, time_limit, search: As for `solve`.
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
        raise ProblemError(
            f"{next(iter(sampling))} has no use for derivatives. Give vary too, or leave it out."
        )
    from tbopt.direct.sensitivity.derivatives import differentiate

    settings = checked_settings(
        problem, tolerance=tolerance, time_limit=time_limit, search=search, sharpen=True
    )
    solver = Solver(problem, settings, differentiable=True)
    values = _values(problem, wrt)
    names = list(values)
    solution = verified(solver.solve(problem))
    assert solver.found is not None
    model, last = solver.optimised, solver.found.best.memory.last
    with np.errstate(all="ignore"):
        # A value that follows a decision is that of the optimum.
        values = _values(problem.with_values(solution.decisions), names) if problem.decisions else values
        applied, sizes = applied_controls(solver.model, model), np.array(list(values.values()))
        # A small change in a year of the calendar is a share of the run, and not of that year's number.
        dated = (problem.start_time <= sizes) & (sizes <= solution.horizon)
        sizes = np.where(dated, np.minimum(sizes, solution.horizon - problem.start_time), sizes)
        found = differentiate(model, last, names, sizes, solution.time, applied)
    warnings = [*solution.warnings, *found.doubts]
    if unknown := _weights_of_idle_peaks(solver, names):
        warnings.append(
            f"A peak has a weight of 0, so there are no derivatives by {listing(unknown)}. "
            "Give it a small one."
        )
        for part in (found.objective, found.outputs, found.controls, found.horizon, found.switch_moves):
            part[..., np.isin(names, unknown)] = np.nan

    derivatives = {}
    for i, name in enumerate(names):
        outputs = dict(zip(solution.outputs, found.outputs[:, i].tolist(), strict=True))
        own: dict[str, Any] = {"objective": float(found.objective[i]), "outputs": outputs}
        if problem.horizon is None:
            own["horizon"] = float(found.horizon[i])
        if problem.decisions:
            moves = found.controls[0, len(problem.controls) :, i].tolist()
            own["decisions"] = dict(zip(problem.decisions, moves, strict=True))
        derivatives[name] = own
    finite = np.isfinite(found.objective + found.outputs.sum(axis=0)) | np.isin(names, unknown)
    if undefined := ", ".join(names[i] for i in np.flatnonzero(~finite)):
        warnings.append(f"Some derivatives by {undefined} are not finite: look for a state at 0.")
    return Sensitivity(
        solution=solution,
        values=values,
        weights=_weights(model, names),
        derivatives=derivatives,
        control_derivatives={
            name: dict(zip(problem.controls, found.controls[:, :, i].T, strict=False))
            for i, name in enumerate(names)
        },
        switches=tuple(
            Switch(time, dict(zip(names, moves, strict=True)))
            for time, moves in zip(found.switches.tolist(), found.switch_moves.tolist(), strict=True)
        ),
        warnings=tuple(warnings),
    )


def _values(problem: Problem, wrt: str | Iterable[str] | None) -> dict[str, float]:
    known = {**problem.parameters, **problem.states}
    known |= {name: decision.baseline for name, decision in problem.decisions.items() if decision.off}
    if problem.horizon is not None:
        known["horizon"] = problem.horizon
    asked = list(problem.parameters) if wrt is None else one_or_many(wrt)
    if not asked:
        raise ProblemError(
            f"{problem.origin}: there is no parameter to differentiate by. Name a state in wrt."
        )
    values: dict[str, float] = {}
    for name in map(canonical, asked):
        if not (entries := problem._matching(name, known)):
            advice = suggestion(name, known)
            if problem._matching(name, problem.decisions):
                advice = f"It is a decision, which the solver chooses. Fix it with --set {name}=VALUE."
            raise ProblemError(
                f"{problem.origin}: wrt names {name!r}, which is no parameter, state or fixed horizon. "
                f"{advice}"
            )
        values |= {entry: known[entry] for entry in entries}
    return values


def _weights_of_idle_peaks(solver: Solver, names: Sequence[str]) -> list[str]:
    """Those of `names` that weigh peaks, if one of those costs nothing and so was left out of the solve."""
    model = solver.searched
    if model.peaks.numel() <= solver.optimised.nu - model.nu:
        return []
    shifts = casadi.SX.sym("shift", len(names))
    parameters = dependent_numbers(model, names, as_shifts=True)(shifts)[0]
    prices = casadi.substitute(casadi.gradient(model.terminal, model.peaks), model.point.p, parameters)
    return [
        name for name, shift in zip(names, shifts.elements(), strict=True) if casadi.depends_on(prices, shift)
    ]


def _weights(model: Model, names: Sequence[str]) -> tuple[str, ...]:
    """Those of `names` that reach the objective, and nothing else that shapes the optimum."""
    shifts = casadi.SX.sym("shift", len(names))
    parameters, *others = dependent_numbers(model, names, as_shifts=True)(shifts)
    objective = casadi.vcat([model.running, model.terminal])
    rest = casadi.vcat([model.dynamics, model.path.excess, model.end.excess, model.integrands, *others])
    rest = casadi.vcat([rest, model.decided_starts, model.breaks.arguments])
    objective, rest = casadi.substitute([objective, rest], [model.point.p], [parameters])
    in_objective, elsewhere = (casadi.which_depends(part, shifts, 1, False) for part in (objective, rest))
    return tuple(name for name, a, b in zip(names, in_objective, elsewhere, strict=True) if a and not b)
