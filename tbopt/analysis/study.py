"""The public `analyze`."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from tbopt.analysis.disease_free import FullySusceptible
from tbopt.analysis.elasticities import elasticities
from tbopt.analysis.equilibria import Equilibrium, EquilibriumSearch
from tbopt.analysis.formula import formulas
from tbopt.analysis.invasion import invasion
from tbopt.analysis.periodic import NoOrbitError, Season
from tbopt.analysis.reproduction import Generations, checked_time, effective_number, require_epidemiology
from tbopt.analysis.result import Analysis, Strain, Total
from tbopt.analysis.system import System
from tbopt.analysis.thresholds import threshold
from tbopt.common.arrays import Array
from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError, require_number
from tbopt.evaluation.constant_controls import constant_controls, with_decisions_fixed
from tbopt.model import model_of
from tbopt.problem import Problem, require_problem
from tbopt.text.suggestions import listing

_MOST_STARTS = 10_000


# Trial states may lie where a rate has no value. Each step checks its own results for that.
@interruptible
@np.errstate(all="ignore")
def analyze(
    problem: Problem,
    *,
    controls: Mapping[str, float] | None = None,
    time: float | None = None,
    period: float | None = None,
    effective: bool = False,
    starts: int = 16,
    seed: int = 0,
) -> Analysis:
    """Find R0, the equilibria and their stability, with the controls held constant.

    Args:
        problem: From `load` or `Problem.from_dict`. R0 needs its `[epidemiology]` table.
        controls: Values of controls and decisions by name. The others stay at their baseline.
        time: Freezes the rates at this time. A model that depends on time needs it, or `period`.
        period: Gives the R0 of a whole period of a seasonal model, and no equilibria.
        effective: Whether to give the effective number too: that of the population as it is at `time`, or
            else at the start. R0 itself is always that of a fully susceptible population.
        starts: How many random starts the search for equilibria takes, for each set of strains.
        seed: Seeds those starts.

    Raises:
        ProblemError: An option is wrong, or the model depends on time and neither `time` nor its `period` is
            given.
    """
    require_problem(problem)
    require_number("starts", starts, 1, _MOST_STARTS, whole=True)
    require_number("seed", seed, 0, math.inf, whole=True)
    time = checked_time(time)
    if period is not None:
        require_number("period", period, 0, math.inf)
        if not 0 < period < math.inf:
            raise ProblemError(f"period must be a finite number above 0, not {period:g}.")
        if time is not None or effective:
            raise ProblemError(
                "--period gives the R0 of a whole period, and --time and --effective are for one moment. "
                "Give one or the other."
            )
    if effective or period:
        require_epidemiology(problem)
    values, warnings = constant_controls(problem, controls, time)
    values, chosen = np.split(values, [len(problem.controls)])
    decisions = dict(zip(problem.decisions, chosen.tolist(), strict=True))
    problem, fixed = with_decisions_fixed(problem, controls)
    curved = [name for name in problem.equations.baseline_curves if name not in fixed]
    if time is None and period is None and curved:
        raise ProblemError(
            f"the baseline of {curved[0]} depends on time, so the model has no equilibria. Freeze it with "
            f'--time, or give a value with --control "{curved[0]}=VALUE".',
            origin=problem.origin,
        )
    if problem.start_time and time is not None and time < problem.start_time:
        warnings.append(f"The time {time:g} lies before the start_time of {problem.start_time:g}.")
    system = System(model_of(problem), values, problem.start_time if period else time, explored=not period)
    if system.memory and (period or effective):
        wanted = "R0 of a whole period" if period else "effective number"
        raise ProblemError(
            f"analyze has no {wanted} for a model with {system.memory}, whose growth depends on its past. "
            "Use simulate.",
            origin=problem.origin,
        )
    found = (
        _seasonal(system, float(period), curved)
        if period
        else _frozen(system, fixed, effective, starts, seed)
    )
    if decisions:
        taken = ", ".join(f"{name} = {value:g}" for name, value in decisions.items())
        found["notes"] += (f"The decisions are taken as parameters: {taken}. --set gives other values.",)
    found["warnings"] = (*system.model.warnings, *warnings, *found["warnings"])
    return Analysis(
        problem=problem,
        controls=dict(zip(problem.controls, values.tolist(), strict=True)),
        decisions=decisions,
        infected=system.named(system.infected),
        accumulators=system.named(~system.active),
        time=time,
        starts=int(starts),
        seed=int(seed),
        _given=frozenset(fixed),
        **found,
    )


def _seasonal(system: System, period: float, curved: list[str]) -> dict[str, Any]:
    """The fields of an analysis over a whole period."""
    season, names = Season(system, period, curved), np.array(system.named(system.infected))
    notes = [
        "Elasticities, thresholds, invasion numbers and equilibria are left out, since they need rates that "
        "stay the same."
    ]
    if curved:
        notes.append(f"{listing(curved)}: the baseline is followed through the period, from the value shown.")
    if season.assumed:
        notes.append("The run is shorter than two periods, so its series are taken to repeat.")
    found = {"period": period, "equilibria": (), "conditions": {}, "totals": (), "notes": tuple(notes)}
    try:
        r0, numbers, warnings = season.numbers()
    except NoOrbitError as error:
        return found | {"warnings": [str(error)]}
    strains = [Strain(tuple(names[mask].tolist()), number, None) for mask, number in numbers]
    return found | {
        "r0": r0,
        "strains": {"+".join(strain.states): strain for strain in strains},
        "warnings": warnings,
    }


def _frozen(
    system: System, fixed: Mapping[str, float], effective: bool, starts: int, seed: int
) -> dict[str, Any]:
    """The fields of an analysis at rates that stay the same. The controls in `fixed` were given a value."""
    search, problem = EquilibriumSearch(system), system.model.problem
    pairs, generations = search.equilibria(starts, seed), search.generations
    equilibria = tuple(equilibrium for _, equilibrium in pairs)
    breaches = generations.breaches() if generations else {}
    warnings = [*filter(None, breaches.values()), *_doubts(search, equilibria)]
    if not equilibria:
        warnings.append("No equilibrium was found. Try more starts, or simulate to see where the model goes.")
    notes = list(_notes(search, equilibria))
    number = effective_number(system) if effective else None
    if effective and number is None:
        warnings.append("There is no effective number: at that time, infections have no end or no rate.")

    reproduction: dict[str, Any] = {}
    if generations is not None and generations.matrix is not None:
        r0_formula, strain_formulas = formulas(generations, list(search.strains.values()))
        if r0_formula is None and search.strains:
            notes.append(
                "No formula is given for R0: it is too large to derive or to read, or has no closed form. "
                "The number does not rest on it, and --json has the next-generation matrix."
            )
        slopes = partial(elasticities, generations, [name not in fixed for name in problem.controls])
        overall = slopes(system.infected)
        endemic = [state for state, point in pairs if point.kind == "endemic" and point.isolated]
        reproduction = {
            "r0": generations.r0,
            "formula": r0_formula,
            "next_generation": generations.matrix,
            "strains": {
                name: Strain(
                    system.named(mask),
                    generations.number_of(mask),
                    formula,
                    slopes(mask) if len(search.strains) > 1 else overall,
                    *invasion(search, mask, pairs),
                )
                for (name, mask), formula in zip(search.strains.items(), strain_formulas, strict=True)
            },
            "elasticities": overall,
            "thresholds": {
                name: threshold(search, endemic, name, starts, seed)
                for name, control in problem.controls.items()
                if not control.off
            },
        }
    return reproduction | {
        "equilibria": equilibria,
        "conditions": {name: not breach for name, breach in breaches.items()},
        "totals": tuple(_total(system, row) for row in system.totals),
        "notes": tuple(notes),
        "effective": number,
        "warnings": warnings,
    }


def _total(system: System, weights: Array) -> Total:
    named = dict(zip(system.named(weights != 0), weights[weights != 0].tolist(), strict=True))
    return Total(named, float(weights @ system.model.initial))


def _doubts(search: EquilibriumSearch, equilibria: tuple[Equilibrium, ...]) -> list[str]:
    """Warnings that say why there is no R0, where one would be expected."""
    system = search.system
    if not system.infected.any():
        return []
    if entered := system.named(search.imported):
        return [
            f"There is no disease-free equilibrium, and so no R0: people enter {listing(entered)} "
            "even when nobody is infected. Set that inflow to 0, or add its source to epidemiology.infected."
        ]
    if search.state is None:
        fate = "grows, dies out or cycles, so there is no disease-free equilibrium to take R0 at"
    elif system.uninfected.any() and not any(equilibria[0].state.values()):
        fate = "dies out, so R0 is taken where nobody is left"
    else:
        return []
    doubt = f"Without disease the population {fate}. Check that births balance deaths."
    if (at_start := Generations(system, FullySusceptible(system)(system.model.initial)).r0) is not None:
        doubt += f" In the initial population, with nobody infected, the number is {at_start:.6g}."
    return [doubt]


def _immunity(system: System, state: Array, isolated: bool) -> Iterator[str]:
    """Notes on who was counted as susceptible, where the disease-free state depends on that."""
    initial = system.model.initial
    if isolated and len(system.totals) < 2:
        return
    start = FullySusceptible(system)(initial)
    if moved := system.named(system.uninfected & (initial != 0) & (start == 0)):
        yield (
            f"R0 is for a fully susceptible population, so the people in {listing(moved)} count as "
            "susceptible. --effective gives the number with their immunity."
        )
    if not system.same_totals(start, initial):
        yield (
            "At these rates they would stay immune, so the disease-free equilibrium lies at other conserved "
            "totals than the initial values and the other equilibria."
        )
    if len(peopled := system.named(system.uninfected & (initial != 0) & (state != 0))) > 1:
        yield (
            f"R0 is taken with people in {listing(peopled)}. If one of these holds people who were immune at "
            "the start, move its initial value to the susceptible state."
        )


def _notes(search: EquilibriumSearch, equilibria: tuple[Equilibrium, ...]) -> Iterator[str]:
    """Notes on the choices made, which a reader of the results should know."""
    system, r0 = search.system, search.r0
    if not system.infected.any():
        yield (
            'For R0, add an [epidemiology] table, such as infected = ["I"] and '
            'new_infections = { I = "beta*S*I/N" }.'
        )
    if system.delayed:
        yield (
            "Stability under a delay is not analysed, since the Jacobian's eigenvalues do not decide it. "
            "Use simulate to see whether a run settles."
        )
    elif system.order < 1:
        yield (
            f"At order {system.order:g}, stability is by Matignon's criterion: each eigenvalue must lie more "
            f"than {90 * system.order:g} degrees from the positive real axis."
        )
    if len(system.totals):
        yield "Equilibria and their stability are taken at the conserved totals of the initial values."
    if not system.active.all():
        yield (
            f"No rate depends on {listing(system.named(~system.active))}. Such a state "
            "only accumulates, and is left out of the eigenvalues and wherever it has no resting value."
        )
    if search.state is not None and not equilibria[0].isolated:
        yield (
            "The disease-free states form a continuum. The one taken is where the initial population "
            "comes to rest when its infected and recovered are counted as susceptible."
        )
    if search.state is not None:
        yield from _immunity(system, search.state, equilibria[0].isolated)
    if system.time is not None and system.forced:
        yield (
            f"The rates are frozen at t = {system.time:g}. While they change, R0 at one time does not decide "
            "whether the disease persists. For a seasonal model, --period gives the R0 that does."
        )
    if any(not point.isolated and point.kind != "disease-free" for point in equilibria):
        yield "Some equilibria form a continuum, of which one member is shown."
    endemic = [point for point in equilibria if point.kind == "endemic"]
    if r0 is not None and r0 < 1 and any(point.stable for point in endemic):
        yield (
            "A stable endemic equilibrium exists although R0 is below 1, so that alone does not end the "
            "disease."
        )
    if r0 is not None and r0 > 1 and not endemic:
        yield (
            "R0 is above 1, but no endemic equilibrium was found: an outbreak may burn out, as it does "
            "without births."
        )
