"""A TB model with any number of age groups, five states and one control to each. Its values are made up."""

import tbopt

OPTIMUM_OF_TWENTY = 18298.53925
COMPARTMENTS = "SELIR"
_PARAMETERS = {
    "beta": 9,
    "mu": 0.014,
    "fast": 0.1,
    "slow": 0.002,
    "cure": 0.8,
    "relapse": 0.01,
    "weight": 200,
}
_GROUP_SIZE = 10_000
_YEARS_OF_LIFE = 80
# Older groups start with more latent infection: this many more, over the whole range of ages.
_LATENT_SHIFT = 3000


def age_groups(count: int) -> tbopt.Problem:
    """Each group infects itself and its neighbours, and ages into the next."""
    states, definitions, dynamics = {}, {}, {}
    for group in range(count):
        shift = _LATENT_SHIFT * group / count
        initial = {"S": 7000 - shift, "E": 200, "L": 2500 + shift, "I": 50, "R": 250}
        definitions[f"force{group}"] = _force(group, count)
        for name, flows in _disease(group).items():
            arriving = f" + ageing*{name}{group - 1}" if group > 0 else ""
            leaving = f" - ageing*{name}{group}" if group < count - 1 else ""
            states[f"{name}{group}"] = initial[name]
            dynamics[f"{name}{group}"] = f"{flows} - mu*{name}{group}{arriving}{leaving}"
    return tbopt.Problem.from_dict(
        {
            "name": f"age-groups-{count}",
            "horizon": 20,
            "parameters": {**_PARAMETERS, "ageing": count / _YEARS_OF_LIFE},
            "states": states,
            "controls": {f"u{group}": {"bounds": [0, 1]} for group in range(count)},
            "definitions": definitions,
            "dynamics": dynamics,
            "objective": {"running": " + ".join(f"I{g} + weight*u{g}^2" for g in range(count))},
        }
    )


def _force(group: int, count: int) -> str:
    """A group at either end has one neighbour, and meets itself twice as much."""
    younger = f"0.25*I{group - 1}" if group > 0 else f"0.5*I{group}"
    older = f"0.25*I{group + 1}" if group < count - 1 else f"0.5*I{group}"
    return f"beta*({younger} + 0.5*I{group} + {older})/{_GROUP_SIZE}"


def _disease(g: int) -> dict[str, str]:
    return {
        "S": f"mu*{_GROUP_SIZE} - force{g}*S{g}",
        "E": f"force{g}*(S{g} + 0.3*L{g}) - (fast + 0.9)*E{g}",
        "L": f"0.9*E{g} - (0.3*force{g} + slow)*L{g}",
        "I": f"fast*E{g} + slow*L{g} + relapse*R{g} - (cure + u{g})*I{g}",
        "R": f"(cure + u{g})*I{g} - relapse*R{g}",
    }
