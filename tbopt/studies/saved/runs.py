"""Readers of the results that hold whole runs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.evaluation.over_draws import SimulationOverDraws
from tbopt.evaluation.result import Simulation, Spread, StochasticSimulation
from tbopt.method import Settings
from tbopt.model import model_of
from tbopt.problem import Problem
from tbopt.simulation.ensemble import LEVELS, Ensemble
from tbopt.simulation.ode import IntegrationError, Run, integrate
from tbopt.simulation.outputs import outputs_of
from tbopt.simulation.series import Series
from tbopt.solution import LocalOptimum, Solution
from tbopt.solution.phases import Phase
from tbopt.studies.compare.result import Comparison
from tbopt.studies.robust.result import Robust
from tbopt.studies.saved.policies import columns_of, joined, policy_of, recorded, replayed
from tbopt.studies.saved.restoring import restored, value_of
from tbopt.studies.saved.source import Document, Source
from tbopt.studies.sensitivity import Sensitivity

# A replay from a table is good to about five digits of the objective, so this gap means another problem.
_SAME_OBJECTIVE = 1e-3
# What a study keeps of a solve is only its outcome and its policy.
_NOT_KEPT: Document = {
    "method": "direct",
    "objective": None,
    "baseline_objective": None,
    "outputs": {},
    "checks": {},
    "constraints": {},
    "iterations": 0,
    "seconds": None,
}


@dataclass(frozen=True, eq=False, repr=False)
class _SavedSolution(Solution):
    """The phases are those that were saved, which a table of the policy could only approach."""

    _phases: Mapping[str, tuple[Phase, ...]] | None = None

    @property
    def phases(self) -> dict[str, tuple[Phase, ...]]:
        return super().phases if self._phases is None else dict(self._phases)


@dataclass(frozen=True, eq=False, repr=False)
class _SavedOptimum(_SavedSolution, LocalOptimum):
    pass


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _SavedPaths(StochasticSimulation):
    """Of each path's totals, only their spread was saved."""

    _spreads: Mapping[str | None, Spread | None]

    @property
    def objective_spread(self) -> Spread | None:
        return self._spreads[None]

    @property
    def output_spreads(self) -> dict[str, Spread]:
        return {name: own for name, own in self._spreads.items() if name is not None and own is not None}


def solution(source: Source, document: Document | None = None) -> Solution:
    """`document` is the part of the file that holds the solution, if that is not all of it."""
    problem, saved = source.problem, document or source.document
    time = np.array(saved["time"], float)
    known: dict[str, Any] = {**_NOT_KEPT, "horizon": time[-1] if len(time) else None, **saved}
    # The strictest check's limit is the tolerance.
    limits = [check["limit"] for check in known["checks"].values() if check["limit"]]
    known.setdefault("settings", {"tolerance": min(limits, default=Settings().tolerance)})
    known.setdefault("feasible", Status(saved["status"]).verified)
    run, series, costates = None, None, None
    if len(time) and "states" in saved:
        run, series = _run(source, saved)
        costates = joined(problem, time, columns_of(problem, "states", saved["costates"], len(time)))
        costates = type(costates)(
            costates.edges, costates.coefficients * (-1 if problem.equations.maximize else 1)
        )
    elif len(time):
        run = replayed(problem, time, saved["controls"], saved.get("decisions", {}))
        controls = columns_of(problem, "controls", saved["controls"], len(time))
        model = model_of(problem)
        known |= {"objective": model.sign * run.objective, "outputs": outputs_of(model, run)} | dict(saved)
        series = Series(time, run.states(time - problem.start_time), controls)
        costates = joined(problem, time, np.full_like(series.states, math.nan))
    own: dict[str, Any] = {"problem": problem, "_run": run, "_costates": costates}
    optima = []
    for i, other in enumerate(saved.get("local_optima", ())):
        # Only the best one's curves were saved.
        whole = own if other["objective"] == saved["objective"] else {"problem": problem}
        more = {"local_optima": (), "_beaten": i > 0, "_phases": _phases(other)}
        optima.append(restored(_SavedOptimum, known | {"status": Status.OPTIMAL} | other, **whole, **more))
    found = restored(_SavedSolution, known, **own, local_optima=tuple(optima), _phases=_phases(saved))
    for one in (found, *optima):
        if one._run is not None:
            vars(one).update(_series=series, _resolved=run)
    return found


def simulation(source: Source) -> Simulation:
    problem, saved = source.problem, source.document
    run, series = _run(source, saved)
    own: dict[str, Any] = {"problem": problem, "_run": run, "_series": series}
    if "paths" not in saved:
        return restored(SimulationOverDraws if "rows" in saved else Simulation, saved, **own)
    statistics = [
        [saved["mean"][name], saved["std"][name], *(saved["quantiles"][name][str(level)] for level in LEVELS)]
        for name in problem.states
    ]
    samples = np.array([saved["samples"][name] for name in problem.states], float)
    ensemble = Ensemble(
        time=series.time,
        statistics=np.array(statistics, float).transpose(2, 0, 1),
        samples=samples.reshape(len(samples), -1, len(series.time)).transpose(2, 0, 1),
        totals=np.zeros((0, 0)),
        broken=np.array([saved["broken_paths"]]),
        negative=np.zeros(0),
    )
    spreads = {None: saved["objective_spread"], **saved["output_spreads"]}
    spreads = {name: own and restored(Spread, own) for name, own in spreads.items()}
    return restored(_SavedPaths, saved, **own, _ensemble=ensemble, _spreads=spreads)


def comparison(source: Source) -> Comparison:
    saved = source.document
    direct, sweep = (saved[method] and solution(source, saved[method]) for method in ("direct", "sweep"))
    return restored(Comparison, saved, direct=direct, sweep=sweep)


def sensitivity(source: Source) -> Sensitivity:
    def numbers(data: Any) -> Any:
        return (
            {key: numbers(x) for key, x in data.items()} if isinstance(data, dict) else value_of(float, data)
        )

    saved = source.document
    tables = {"derivatives": numbers(saved["derivatives"]), "errors": numbers(saved.get("errors", {}))}
    return restored(Sensitivity, saved, solution=solution(source), **tables)


def robust(source: Source) -> Robust:
    saved = source.document
    # The document's objective is the risk over the draws, and not the policy's at the problem's own values.
    policy = {key: saved[key] for key in ("status", "checks", "message", "time", "controls", "decisions")}
    own, nominal = solution(source, policy), solution(source, saved["nominal"])
    return restored(Robust, saved, problem=source.problem, solution=own, nominal=nominal)


def _phases(saved: Document) -> Any:
    return value_of(Mapping[str, tuple[Phase, ...]], saved["phases"]) if "phases" in saved else None


def _run(source: Source, saved: Document) -> tuple[Run, Series]:
    problem, time = source.problem, np.array(saved["time"], float)
    states, controls = (columns_of(problem, kind, saved[kind], len(time)) for kind in ("states", "controls"))
    policy = policy_of(problem, time, saved["controls"], saved.get("decisions", {}))
    run = recorded(problem, policy, time, states, value_of(float, saved["objective"] or 0.0))
    # Random paths keep the policy at their own times only, which is too coarse to judge by.
    if source.foreign and "paths" not in saved and not _agrees(problem, run, states):
        raise ProblemError(
            f"{source.path}: its policy gives other results in {problem.origin}. "
            "Give the problem that it came from, with the same scenario and values."
        )
    return run, Series(time, states, controls)


def _agrees(problem: Problem, run: Run, states: Array) -> bool:
    try:
        again = integrate(model_of(problem), run.policy)
    except IntegrationError:
        return False
    same_end = np.abs(again.final - run.final) <= _SAME_OBJECTIVE * np.abs(states).max(axis=0)
    return bool(same_end.all()) and math.isclose(
        again.objective, run.objective, rel_tol=_SAME_OBJECTIVE, abs_tol=1e-9
    )
