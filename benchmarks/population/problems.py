"""The population: each problem follows from its number and a seed."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.population import plans
from benchmarks.population.features import FEATURES
from benchmarks.population.models import FAMILIES
from benchmarks.population.outbreaks import COSTS, LIMITS, outbreak_problem

Maker = Callable[[Generator], dict[str, Any]]


def _outbreak(family: str, cost: str, limit: str, random: Generator) -> dict[str, Any]:
    return outbreak_problem(FAMILIES[family](random), cost, limit, random)


def _featured(family: str, feature: str, random: Generator) -> dict[str, Any]:
    return FEATURES[feature](FAMILIES[family](random), random)


# Each problem's name, whose words say what kind it is, and what makes it.
_OUTBREAKS: list[tuple[str, Maker]] = 5 * [
    (f"{family} {cost} {limit}", partial(_outbreak, family, cost, limit))
    for limit, cost, family in itertools.product(LIMITS, COSTS, FAMILIES)
]
_FEATURED: list[tuple[str, Maker]] = 4 * [
    (f"{family} {feature}", partial(_featured, family, feature))
    for family, feature in itertools.product(FAMILIES, FEATURES)
    if family != "groups"
]
_PLANS: list[tuple[str, Maker]] = [
    *(
        (f"programme {returns} {budget} {places}", partial(plans.programme, returns, budget, places))
        for places, budget, returns in itertools.product((1, 1, 1, 2, 2, 3, 4), plans.BUDGETS, plans.RETURNS)
    ),
    *((f"provinces {count}", partial(plans.provinces, count)) for count in (4, 6, 8, 12, 16, 20, 24, 30)),
    *(
        (f"ages {'weekly' if held else 'daily'} {count}", partial(plans.ages, count, held))
        for count, held in itertools.product((3, 5, 8, 10, 12), (False, True))
    ),
]
_ALL = [*_OUTBREAKS, *_FEATURED, *_PLANS]
NAMES = [name for name, _ in _ALL]
# The plain outbreaks come first.
OUTBREAKS, SIZE = len(_OUTBREAKS), len(_ALL)


def draw(number: int, seed: int = 0) -> dict[str, Any]:
    """A problem for `Problem.from_dict`."""
    name, make = _ALL[number]
    return {"name": name} | make(np.random.default_rng([seed, number]))


def has_start_up_costs(name: str) -> bool:
    return "start-up" in name.split()
