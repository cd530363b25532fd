"""Outbreaks with one further feature: a hold, a decision, a series, a peak or a free end."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.population.equations import Equations
from benchmarks.population.models import Outbreak, log_uniform
from benchmarks.population.outbreaks import COSTS, LIMITS, outbreak_problem

Problem = dict[str, Any]


def _any_problem(outbreak: Outbreak, random: Generator, limits: tuple[str, ...] = LIMITS) -> Problem:
    return outbreak_problem(outbreak, str(random.choice(COSTS)), str(random.choice(limits)), random)


def _in_periods(problem: Problem, periods: int) -> Problem:
    hold = {"hold": problem["horizon"] / periods}
    return problem | {"controls": {name: rule | hold for name, rule in problem["controls"].items()}}


def _unchecked_burden(problem: Problem, outbreak: Outbreak) -> float:
    equations = Equations(problem)
    return float(equations.follow(0 * equations.upper[None], [outbreak.burden]).totals[0])


def _hold(outbreak: Outbreak, random: Generator) -> Problem:
    return _in_periods(_any_problem(outbreak, random), int(random.integers(4, 27)))


def _start_up(outbreak: Outbreak, random: Generator) -> Problem:
    """Each measure's cost levels off, so that running it at all costs nearly as much as running it fully."""
    problem = outbreak_problem(outbreak, "linear", str(random.choice(["none", "cap", "budget"])), random)
    price = _unchecked_burden(problem, outbreak) * log_uniform(random, 0.05, 1) / outbreak.horizon
    each = price / len(outbreak.measures)
    terms = [
        f"{each:.5g}*{name}/({measure.upper * random.uniform(0.05, 0.3):.5g} + {name})"
        for name, measure in outbreak.measures.items()
    ]
    problem["objective"] = {"running": " + ".join([outbreak.burden, *terms])}
    return _in_periods(problem, int(random.integers(6, 16)))


def _decision(outbreak: Outbreak, random: Generator) -> Problem:
    """A campaign of a fixed length takes infectious people out. Its start or else its strength is chosen."""
    problem, horizon = _any_problem(outbreak, random, ("none", "supply", "budget")), outbreak.horizon
    length, rate = horizon * random.uniform(0.1, 0.3), log_uniform(random, 3, 20) / horizon
    if random.random() < 0.5:
        campaign = f"{rate:.5g}*(step(t - start) - step(t - start - {length:.5g}))"
        problem["decisions"] = {"start": {"bounds": [0, round(horizon - length, 2)]}}
    else:
        price = _unchecked_burden(problem, outbreak) * log_uniform(random, 0.1, 2) / horizon
        campaign, problem["decisions"] = f"{rate:.5g}*strength", {"strength": {"bounds": [0, 1]}}
        problem["objective"]["running"] += f" + {price:.5g}*strength^2"
    return problem | {"dynamics": outbreak.dynamics | {"I": f"{outbreak.dynamics['I']} - {campaign}*I"}}


def _series(outbreak: Outbreak, random: Generator) -> Problem:
    """The rate of infection follows a table."""
    rate = next(name for name in ("beta", "b", "water") if name in outbreak.parameters)
    times = np.linspace(0, outbreak.horizon, int(random.integers(4, 10)))
    values = outbreak.parameters[rate] * random.uniform(0.6, 1.3, len(times))
    others = {name: value for name, value in outbreak.parameters.items() if name != rate}
    table = {rate: {"times": times.tolist(), "values": values.tolist()}}
    return _any_problem(replace(outbreak, parameters=others, series=table), random)


def _peak(outbreak: Outbreak, random: Generator) -> Problem:
    problem = _any_problem(outbreak, random, ("none", "supply", "budget"))
    equations = Equations(problem)
    unchecked = equations.follow(0 * equations.upper[None], [outbreak.burden, outbreak.infectious])
    price = unchecked.totals[0] / unchecked.values[:, 1].max() * log_uniform(random, 0.3, 5)
    problem["objective"]["total"] = f"peak({price:.5g}*({outbreak.infectious}))"
    return problem


def _free_horizon(outbreak: Outbreak, random: Generator) -> Problem:
    """The run ends with few cases left, and each day of it has a price."""
    problem = _any_problem(outbreak, random, ("none",))
    equations = Equations(problem)
    left = equations.follow(0.9 * equations.upper[None], [outbreak.infectious]).values[:, 0]
    target = max(1.5 * left[-1], 0.05 * left[0])
    price = _unchecked_burden(problem, outbreak) * log_uniform(random, 0.05, 1) / outbreak.horizon
    problem["objective"]["running"] += f" + {price:.5g}"
    problem["constraints"] = {"target": f"final({outbreak.infectious}) <= {target:.5g}"}
    return problem | {"horizon": {"bounds": [outbreak.horizon / 5, outbreak.horizon]}}


FEATURES: dict[str, Callable[[Outbreak, Generator], Problem]] = {
    "hold": _hold,
    "start-up": _start_up,
    "decision": _decision,
    "series": _series,
    "peak": _peak,
    "free-horizon": _free_horizon,
}
