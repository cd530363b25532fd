"""The public `simulate`: the model under given controls, without noise, as random paths or over draws."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, Unpack, overload

import numpy as np

from tbopt.common.interrupts import interruptible
from tbopt.data.options import Origin, Reading
from tbopt.errors import ProblemError, require_number
from tbopt.evaluation import appraisal
from tbopt.evaluation.draws import draws_of
from tbopt.evaluation.impact import Pair
from tbopt.evaluation.intervals import with_intervals
from tbopt.evaluation.over_draws import SimulationOverDraws, over_draws
from tbopt.evaluation.plan import plan_of, unbounded
from tbopt.evaluation.policy_table import PolicyFile
from tbopt.evaluation.result import Simulation, StochasticSimulation
from tbopt.evaluation.trials import Trial
from tbopt.model import Model, model_of
from tbopt.problem import Problem, require_problem
from tbopt.results.result import Show
from tbopt.rewrites.rewrite import applied_curve, floor_of
from tbopt.simulation import sde
from tbopt.simulation.ensemble import CAUSES, Ensemble, run_paths
from tbopt.simulation.ode import IntegrationError, Run, integrate
from tbopt.simulation.outputs import TimeCourse, final_time, outputs_of, time_course_of
from tbopt.simulation.warnings import doubtful_states, ruled_by_rounding
from tbopt.solution import Solution
from tbopt.solution.periods import Tabulation
from tbopt.text.suggestions import listing

if TYPE_CHECKING:
    import pandas as pd

# Paths times the numbers that each one carries. A step holds about a dozen arrays of this size.
_MOST_NUMBERS = 10_000_000
_MOST_SAMPLE_NUMBERS = 100_000

Controls = Mapping[str, float | str] | Solution | None
_Draws: TypeAlias = "int | str | os.PathLike[str] | pd.DataFrame"


class _Options(TypedDict, total=False):
    controls: Controls
    policy: "str | os.PathLike[str] | pd.DataFrame | None"
    gap: bool | Solution
    seed: int
    steps: int | None
    samples: int
    time: str | None
    between: str | None
    sheet: str | None
    decimal: str | None
    encoding: str | None
    where: Mapping[str, Any] | None
    origin: Origin
    dates: str | None
    every: float | str | None
    show: Show


@overload
def simulate(problem: Problem, *, paths: int, **options: Unpack[_Options]) -> StochasticSimulation: ...
@overload
def simulate(problem: Problem, *, draws: _Draws, **options: Unpack[_Options]) -> SimulationOverDraws: ...
@overload
def simulate(
    problem: Problem, *, paths: int | None = ..., draws: "_Draws | None" = ..., **options: Unpack[_Options]
) -> Simulation: ...
@interruptible
def simulate(
    problem: Problem,
    *,
    controls: Controls = None,
    policy: "str | os.PathLike[str] | pd.DataFrame | None" = None,
    gap: bool | Solution = False,
    paths: int | None = None,
    draws: "_Draws | None" = None,
    seed: int = 0,
    steps: int | None = None,
    samples: int = 5,
    time: str | None = None,
    between: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    where: Mapping[str, Any] | None = None,
    origin: Origin = None,
    dates: str | None = None,
    every: float | str | None = None,
    show: Show = None,
) -> Simulation:
    """Run the model from its start to the horizon, and cost the policy.

    Args:
        problem: From `load` or `Problem.from_dict`. It needs no controls and no objective.
        controls: By name, a constant or a rule in time and states such as "min(1, I/500)". The others stay
            at their baseline. A decision takes a constant. Or else a `Solution` whose policy is followed,
            which may come from the same model with other parameter values.
        policy: A CSV or XLSX file, or a DataFrame, with a column of times and one for each control that is
            on and not in `controls`.
        gap: True also solves the problem, and says what the policy loses. A `Solution` spares that solve.
        paths: How many random paths of the Ito equation in `[noise]` to draw. None leaves the noise out.
        draws: Also runs the policy in so many draws from `[uncertainty]`, or in each row of a file or a
            DataFrame. A rule responds to each draw's own states.
        seed: Seeds the paths or the draws.
        steps: Fixes the paths' number of equal steps, which otherwise follows the model's rates.
        samples: How many of the paths to return whole.
        time: The policy's column of times, if that is not called t or time, or after the unit of time.
        between: "linear" joins the policy's rows by lines, and "step" holds each until the next. By
            default only a control with a hold moves in steps.
        origin, dates: For the policy's times, as in `fit`.
        sheet, decimal, encoding, where: As in `fit`, for the policy's table, or without one for the draws'.
        every, show: As in `solve`. Over draws, each period also has intervals.

    Raises:
        ProblemError: The problem, the policy or an option is wrong.
        SolveError: The model cannot be followed to the horizon, or `gap` finds no verified optimum.
    """
    require_problem(problem)
    model = model_of(problem)
    if paths is not None and draws is not None:
        raise ProblemError(
            "paths varies the noise and draws the values, and one run cannot do both. Keep one."
        )
    _check_options(model, paths, seed, steps, samples)
    tabulation = Tabulation.checked(problem, every, show)
    if tabulation and paths is not None:
        raise ProblemError("Random paths have no table by period. Leave out paths, or every and show.")
    reading = Reading.checked(sheet, where, decimal=decimal, encoding=encoding, origin=origin, dates=dates)
    if policy is None:
        unused = reading if draws is None else Reading(origin=origin, dates=dates)
        unused.require_unused("policy", time=time, between=between)
    plan = plan_of(problem, controls, None if policy is None else PolicyFile(policy, reading, time, between))
    closed_loop = model if plan.problem is problem else model_of(plan.problem)
    # The switches must lie exactly on the model's breaks and periods.
    followed = plan.policy.with_edges(closed_loop.aligned(plan.policy.edges, plan.policy.decisions))
    try:
        run = integrate(closed_loop, followed)
    except IntegrationError as error:
        raise IntegrationError(str(error), origin=problem.origin) from None
    reported = run if closed_loop is model else _with_rules_applied(model, closed_loop, run)
    outputs = outputs_of(closed_loop, run)
    objective = float(model.sign * run.objective) if problem.equations.has_objective else None

    tolerance = controls.settings["tolerance"] if isinstance(controls, Solution) else 0.0
    allowed = max(appraisal.LIMIT_TOLERANCE, tolerance)
    limits = appraisal.limits_of(closed_loop, run, allowed)
    faults = [*appraisal.outside_bounds(model, reported), *appraisal.unheld(model, reported)]
    faults += appraisal.changing_too_fast(model, reported)
    faults += [appraisal.broken_in_words(problem, *named) for named in limits.items() if not named[1].kept]
    warnings = [*model.warnings, *plan.warnings, *faults, *doubtful_states(closed_loop, run)]
    warnings += ruled_by_rounding(closed_loop, run)
    undefined = [key for key, value in outputs.items() if not math.isfinite(value)]
    warnings += [f"outputs.{key} has no finite value in this run." for key in undefined]
    optimality_gap = appraisal.gap_to_optimum(problem, gap, objective) if gap else None
    if optimality_gap and optimality_gap.loss < -appraisal.LIMIT_TOLERANCE * abs(
        optimality_gap.optimal_objective
    ):
        warnings.append(
            "The policy beats the optimum only by breaking a limit."
            if faults
            else "The policy beats the optimum that was found. Check that it uses no control that is off "
            "and no baseline outside its bounds, and solve with more --starts."
        )
    chosen = reported.policy.decisions[model.controls.decided].tolist()
    common: dict[str, Any] = {
        "problem": problem,
        "policy": plan.name,
        "horizon": final_time(model, followed.horizon),
        "objective": objective,
        "outputs": outputs,
        "decisions": dict(zip(problem.decisions, chosen, strict=True)),
        "rules": dict(plan.rules),
        "constraints": limits,
        "feasible": not faults,
        "gap": optimality_gap,
        "_run": reported,
    }
    periods = tabulation.periods(plan.problem, followed) if tabulation else ()
    if draws is not None:
        drawn = draws_of(closed_loop.problem, draws, seed, reading if policy is None else Reading())
        pair = Pair.of(Trial(closed_loop.problem, followed, drawn, plan.resting), problem)
        spread = over_draws(pair, allowed, warnings, **common, _course=time_course_of(model, reported))
        return with_intervals(spread, tabulation, periods, pair) if tabulation else spread
    if paths is None:
        result = Simulation(**common, warnings=tuple(warnings), _course=time_course_of(model, reported))
        return tabulation.added_to(result, periods) if tabulation else result
    times = sde.step_times(closed_loop, run, steps)
    ensemble = run_paths(closed_loop, run, times, paths, seed, samples)
    elapsed = ensemble.time
    return StochasticSimulation(
        **common,
        warnings=(*warnings, *_path_warnings(model, ensemble)),
        paths=int(paths),
        seed=int(seed),
        steps=len(times) - 1,
        scheme=sde.SCHEME,
        _course=TimeCourse(
            np.append(problem.start_time + elapsed[:-1], common["horizon"]),
            np.vstack([closed_loop.start(run.policy.decisions), run.states(elapsed[1:])]),
            reported.policy(elapsed)[:, : len(problem.controls)],
        ),
        _ensemble=ensemble,
    )


def _with_rules_applied(model: Model, closed_loop: Model, run: Run) -> Run:
    """The run of the `closed_loop` model, with all the user's controls as curves."""
    curve = applied_curve(model, closed_loop, run)
    # A rule may have delay lines of its own.
    kept = [closed_loop.state_names.index(name) for name in model.state_names]
    states = run.states.columns(kept).split(curve.edges)
    policy = replace(unbounded(curve), lower=floor_of(curve))
    return replace(run, policy=policy, states=states, final=run.final[kept])


def _check_options(model: Model, paths: int | None, seed: int, steps: int | None, samples: int) -> None:
    require_number("seed", seed, 0, math.inf, whole=True)
    if paths is None:
        if steps is not None:
            raise ProblemError("steps is an option of random paths. Give paths too, or leave it out.")
        return
    if model.memory:
        raise ProblemError(
            f"{model.problem.origin}: random paths cannot be drawn for a model with {model.problem._memory}. "
            "Leave paths out for the run without noise."
        )
    if not model.problem.equations.noise:
        scenarios, state = model.problem.scenarios, model.state_names[0]
        offer = f", or choose a scenario that has one. The scenarios are: {listing(scenarios)}"
        raise ProblemError(
            f"{model.problem.origin}: random paths need noise. Add a [noise] table with a term such as "
            f'{state} = "0.1*{state}"{offer if scenarios else ""}.'
        )
    carried = model.nx + model.all_integrands.numel() + model.peaked.numel() + model.outputs.peaked.numel()
    require_number("paths", paths, 1, _MOST_NUMBERS // carried, whole=True)
    require_number("samples", samples, 0, _MOST_SAMPLE_NUMBERS // model.nx, whole=True)
    if steps is not None:
        require_number("steps", steps, 1, sde.MOST_STEPS, whole=True)


def _path_warnings(model: Model, ensemble: Ensemble) -> list[str]:
    paths, broken = ensemble.totals.shape[1], int(ensemble.broken[-1])
    warnings = [
        f"{name} goes negative on {count} of {paths} paths. If it is a compartment, its noise and its "
        "outflows must vanish where it is 0."
        for name, count, start in zip(model.state_names, ensemble.negative, model.initial, strict=True)
        if count and start >= 0
    ]
    if broken:
        warnings.append(
            f"{broken} of {paths} paths broke down, the first by t = "
            f"{model.problem._when(ensemble.time[np.argmax(ensemble.broken > 0)])}. From then on the "
            f"statistics leave them out, and may be biased. {CAUSES}"
        )
    keys = ["The objective", *(f"outputs.{name}" for name in model.outputs.names)]
    undefined = (~np.isfinite(ensemble.totals)).sum(axis=1) - broken
    return warnings + [
        f"{key} has no finite value on {count} of {paths} paths, which its spread leaves out."
        for key, count in zip(keys, undefined, strict=True)
        if count
    ]
