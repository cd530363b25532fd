"""What a national programme plans: spending by year, doses by province, doses by age. Values are made up."""

from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.population.models import log_uniform

Problem = dict[str, Any]

# The coverage that some spending buys, where `half` is about what half the most coverage costs.
RETURNS = {
    "diminishing": "0.9*(1 - exp(-{spent}/{half}))",
    "capped": "min(0.9, 0.5*{spent}/{half})",
    "start-up": "0.9*{spent}^2/({half}^2 + {spent}^2)",
}
BUDGETS = ("yearly", "whole", "priced")
# For each programme: the range of that cost, in millions for each million people.
_PROGRAMMES = {"find": (0.5, 2.5), "prevent": (0.4, 2.0), "care": (0.05, 0.5)}
_TB = {
    "S": "(E@ + L@ + A@ + I@ + T@)/65 + 0.25*I@ + 0.1*(1 - 0.6*care@)*T@ - force@*S@",
    "E": "force@*(S@ + 0.3*L@) - (fast + 0.9 + 0.8*prevent@ + 1/65)*E@",
    "L": "(0.9 + 0.8*prevent@)*E@ + 0.3*A@ + (1.6 + 0.24*care@)*T@ - (0.3*force@ + slow + 1/65)*L@",
    "A": "fast*E@ + slow*L@ - (1.8 + 0.7*find@ + 1/65)*A@",
    "I": "1.5*A@ + 0.3*(1 - 0.6*care@)*T@ - (found + find@ + 0.25 + 1/65)*I@",
    "T": "(found + find@)*I@ + 0.7*find@*A@ - (2 + 1/65)*T@",
}
_DALYS = "0.33*I@ + 25*(0.25*I@ + 0.1*(1 - 0.6*care@)*T@)"


def programme(returns: str, budget: str, places: int, random: Generator) -> Problem:
    """Yearly spending on case finding, prevention and care in each place, for the fewest DALYs from TB."""
    years, halves, burden = int(random.integers(5, 16)), 0.0, 0.0
    states, controls, definitions, dynamics = {}, {}, {}, {}
    for place in map(str, range(places)):
        people, ill = log_uniform(random, 1e6, 3e7), log_uniform(random, 2e-3, 1.5e-2)
        shares = {"E": 8 * ill, "L": random.uniform(0.5, 0.75), "A": 0.5 * ill, "I": ill, "T": 0.3 * ill}
        shares = {"S": 1 - sum(shares.values())} | shares
        states |= {name + place: round(people * share) for name, share in shares.items()}
        definitions[f"force{place}"] = f"{random.uniform(12, 24):.3g}*(I{place} + 0.4*A{place})/{people:.3g}"
        for name, costs in _PROGRAMMES.items():
            half = float(f"{people / 1e6 * log_uniform(random, *costs):.3g}")
            controls[f"{name}_{place}"] = {"bounds": [0, 6 * half], "hold": 1}
            definitions[name + place] = RETURNS[returns].format(spent=f"{name}_{place}", half=half)
            halves += half
        dynamics |= {name + place: flows.replace("@", place) for name, flows in _TB.items()}
        burden += 7 * people * ill
    dalys = " + ".join(_DALYS.replace("@", str(place)) for place in range(places))
    spending, money = " + ".join(controls), halves * log_uniform(random, 0.15, 0.8)
    limits = {"yearly": f"{spending} <= {money:.4g}", "whole": f"integral({spending}) <= {years * money:.4g}"}
    price = (
        "" if budget in limits else f" + {burden / money * log_uniform(random, 0.03, 0.3):.4g}*({spending})"
    )
    return {
        "horizon": years,
        "parameters": {
            "fast": random.uniform(0.07, 0.1),
            "slow": log_uniform(random, 1e-3, 3e-3),
            "found": random.uniform(0.4, 1),
        },
        "states": states,
        "controls": controls,
        "definitions": definitions,
        "dynamics": dynamics,
        "objective": {"running": f"exp(-0.03*t)*({dalys}{price})"},
        "constraints": {"budget": limits[budget]} if budget in limits else {},
    }


def provinces(count: int, random: Generator) -> Problem:
    """Each week's stock of vaccine, shared among provinces between which people travel."""
    people = np.array([round(log_uniform(random, 1e5, 2e6), -3) for _ in range(count)])
    places = random.random((count, 2))
    pull = people / (0.01 + ((places[:, None] - places) ** 2).sum(axis=2)) * (1 - np.eye(count))
    mixing = 0.85 * np.eye(count) + 0.15 * pull / pull.sum(axis=1, keepdims=True)
    states, controls, definitions, dynamics = {}, {}, {}, {}
    for i, size in enumerate(people.tolist()):
        ill = round(size * log_uniform(random, 5e-4, 8e-3))
        met = " + ".join(f"{share / people[j]:.4g}*I{j}" for j, share in enumerate(mixing[i]))
        states |= {f"S{i}": 0.8 * size, f"E{i}": ill, f"I{i}": ill}
        controls[f"doses{i}"] = {"bounds": [0, 0.06 * size], "hold": 1}
        definitions[f"new{i}"] = f"{random.uniform(2, 3):.4g}*S{i}*({met})"
        dynamics[f"S{i}"] = f"-new{i} - doses{i}*S{i}/{size}"
        dynamics |= {f"E{i}": f"new{i} - 1.75*E{i}", f"I{i}": f"1.75*E{i} - 1.4*I{i}"}
    stock = people.sum() * random.uniform(0.008, 0.03)
    return {
        "horizon": int(random.integers(8, 17)),
        "parameters": {},
        "states": states,
        "controls": controls,
        "definitions": definitions,
        "dynamics": dynamics,
        "objective": {"running": " + ".join(definitions)},
        "constraints": {"stock": f"{' + '.join(controls)} <= {stock:.5g}"},
    }


def ages(count: int, held: bool, random: Generator) -> Problem:
    """A daily supply of doses for age groups of four states, at a quadratic cost. A hold lasts 15 days."""
    people, places = 1e6 / count * np.linspace(1.4, 0.4, count), np.arange(count)
    contacts = (0.1 + np.exp(-np.abs(places - places[:, None]))) * random.uniform(0.5, 1.5, (count, count))
    contacts *= 0.2 * random.uniform(1.6, 2.6) / np.abs(np.linalg.eigvals(contacts)).max()
    fatalities, weight = np.geomspace(1e-4, 0.04, count), log_uniform(random, 100, 3000) / count
    states, controls, definitions, dynamics, costs = {}, {}, {}, {}, []
    for i, size in enumerate(people.tolist()):
        met = " + ".join(f"{rate / people[j]:.4g}*I{j}" for j, rate in enumerate(contacts[i]))
        states |= {f"S{i}": size, f"E{i}": 0.0, f"I{i}": 30 / count, f"H{i}": 0.0}
        controls[f"v{i}"] = {"bounds": [0, 0.05]} | ({"hold": 15} if held else {})
        definitions[f"new{i}"] = f"S{i}*({met})"
        dynamics |= {f"S{i}": f"-new{i} - v{i}*S{i}", f"E{i}": f"new{i} - E{i}/3"}
        dynamics |= {f"I{i}": f"E{i}/3 - I{i}/5", f"H{i}": f"{0.6 * fatalities[i]:.4g}*I{i} - H{i}/10"}
        costs.append(f"{fatalities[i]:.4g}*new{i} + {weight:.4g}*v{i}^2")
    doses = " + ".join(f"v{i}*S{i}" for i in range(count))
    return {
        "horizon": 150,
        "parameters": {},
        "states": states,
        "controls": controls,
        "definitions": definitions,
        "dynamics": dynamics,
        "objective": {"running": " + ".join(costs)},
        "constraints": {"doses": f"{doses} <= {random.uniform(3000, 9000):.4g}"},
    }
