"""Costs and limits for the drawn models. Each limit is set so that a known constant policy keeps it."""

from typing import Any

from numpy.random import Generator

from benchmarks.population.equations import Equations
from benchmarks.population.models import Outbreak, log_uniform

COSTS = ("quadratic", "linear", "per-person")
LIMITS = ("none", "cap", "supply", "budget", "target")


def outbreak_problem(outbreak: Outbreak, cost: str, limit: str, random: Generator) -> dict[str, Any]:
    """A problem for `Problem.from_dict`, with one of the `COSTS` and one of the `LIMITS`."""
    problem: dict[str, Any] = {
        "horizon": outbreak.horizon,
        "parameters": outbreak.parameters,
        "states": outbreak.states,
        "controls": {name: {"bounds": [0, measure.upper]} for name, measure in outbreak.measures.items()},
        "series": outbreak.series,
        "definitions": outbreak.definitions,
        "dynamics": outbreak.dynamics,
    }
    equations = Equations(problem)
    # A resource that is rationed needs no price, so a third of those with a linear cost have none.
    free = cost == "linear" and limit in ("supply", "budget") and random.random() < 1 / 3
    terms = [] if free else _cost_terms(outbreak, equations, cost, random)
    problem["objective"] = {"running": " + ".join([outbreak.burden, *terms])}
    problem["constraints"] = {} if limit == "none" else {limit: _rule(outbreak, equations, limit, random)}
    return problem


def _cost_terms(outbreak: Outbreak, equations: Equations, cost: str, random: Generator) -> list[str]:
    """Weights at which full use of all measures costs from a twentieth to five times the unchecked burden.

    Over that range the best policy goes from suppressing the outbreak to letting it run.
    """
    reached = [measure.reached for measure in outbreak.measures.values()]
    burden, *people = equations.follow(0 * equations.upper[None], [outbreak.burden, *reached]).totals
    price, terms = burden * log_uniform(random, 0.05, 5) / len(reached), []
    for (name, measure), person_time in zip(outbreak.measures.items(), people, strict=True):
        own, power = price * log_uniform(random, 0.4, 2.5), 1 if cost == "linear" else 2
        if cost == "per-person":
            terms.append(f"{own / (measure.upper * person_time):.5g}*{name}*{measure.reached}")
            own *= log_uniform(random, 0.03, 1)
        weight = own / (measure.upper**power * outbreak.horizon)
        terms.append(f"{weight:.5g}*{name}" + "^2" * (power == 2))
    return terms


def _rule(outbreak: Outbreak, equations: Equations, limit: str, random: Generator) -> str:
    served = " + ".join(f"{name}*{measure.reached}" for name, measure in outbreak.measures.items())
    formulas = [outbreak.infectious, served]
    if limit in ("supply", "budget"):
        # Doing nothing keeps these. They allow a part of what a moderate effort would use.
        moderate, share = equations.follow(0.4 * equations.upper[None], formulas), random.uniform(0.15, 0.9)
        if limit == "supply":
            return f"{served} <= {share * moderate.values[:, 1].max():.5g}"
        return f"integral({served}) <= {share * moderate.totals[1]:.5g}"
    strong, idle = (equations.follow(share * equations.upper[None], formulas) for share in (0.9, 0.0))

    def between(reachable: float, unchecked: float) -> float:
        """A level a little or well above what a strong effort reaches."""
        return 1.05 * reachable * max(unchecked / reachable, 1.0) ** random.uniform(0.1, 0.8)

    if limit == "cap":
        cap = between(strong.values[:, 0].max(), idle.values[:, 0].max())
        return f"{outbreak.infectious} <= {cap:.5g}"
    if strong.values[-1, 0] < idle.values[-1, 0] / 2:
        # No target asks for less than a thousandth of the first cases.
        reachable = max(strong.values[-1, 0], 1e-3 * strong.values[0, 0])
        return f"final({outbreak.infectious}) <= {between(reachable, idle.values[-1, 0]):.5g}"
    return f"integral({outbreak.infectious}) <= {between(strong.totals[0], idle.totals[0]):.5g}"
