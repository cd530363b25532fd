"""Seven families of epidemic models, with rates drawn from plausible ranges. All values are made up."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator


@dataclass(frozen=True)
class Measure:
    """A control from 0 to `upper`. Its rate times `reached` is the number of people that it serves."""

    upper: float
    reached: str


@dataclass(frozen=True)
class Outbreak:
    """A model without costs or limits. `burden` is the harm for each unit of time."""

    horizon: float
    states: dict[str, float]
    measures: dict[str, Measure]
    dynamics: dict[str, str]
    parameters: dict[str, float]
    infectious: str = "I"
    burden: str = "I"
    definitions: dict[str, str] = field(default_factory=dict)
    series: dict[str, dict[str, list[float]]] = field(default_factory=dict)


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _acute(random: Generator, *, latent: bool, waning: bool) -> Outbreak:
    """An infection of days, met with one or two of distancing (d), vaccination (v) and isolation (q)."""
    people, recovery = log_uniform(random, 1e4, 2e7), random.uniform(0.08, 0.3)
    seed = people * log_uniform(random, 2e-5, 5e-3)
    parameters = {"N": people, "gamma": recovery, "beta": recovery * random.uniform(1.5, 4)}
    offered = {
        "d": Measure(random.uniform(0.5, 0.85), "N"),
        "v": Measure(random.uniform(0.01, 0.05), "S"),
        "q": Measure(recovery * random.uniform(0.5, 2), "I"),
    }
    chosen = ["d", "v", "q", "dv", "dq", "vq"][random.integers(6)]
    parameters |= {name: 0.0 for name in offered if name not in chosen}
    parameters["omega"] = log_uniform(random, 1 / 400, 1 / 60) if waning else 0.0
    states = {"S": people - seed, "I": seed, "R": 0.0}
    dynamics = {
        "S": "omega*R - infections - v*S",
        "I": "infections - (gamma + q)*I",
        "R": "(gamma + q)*I + v*S - omega*R",
    }
    if latent:
        parameters["kappa"] = random.uniform(0.15, 0.5)
        states |= {"E": seed / 2, "I": seed / 2}
        dynamics |= {"E": "infections - kappa*E", "I": "kappa*E - (gamma + q)*I"}
    return Outbreak(
        int(random.integers(100, 365 if waning else 240)),
        states,
        {name: offered[name] for name in chosen},
        dynamics,
        parameters,
        definitions={"infections": "(1 - d)*beta*S*I/N"},
    )


def _tuberculosis(random: Generator) -> Outbreak:
    """Years of TB, with preventive therapy of the latent (p) and case finding (f)."""
    people, prevalence = log_uniform(random, 3e4, 5e7), log_uniform(random, 1e-3, 1e-2)
    latent = random.uniform(0.1, 0.35)
    return Outbreak(
        int(random.integers(10, 31)),
        {
            "S": people * (1 - latent - prevalence),
            "L": people * latent,
            "I": people * prevalence,
            "R": 0.0,
        },
        {"p": Measure(random.uniform(0.05, 0.4), "L"), "f": Measure(random.uniform(0.8, 2.5), "I")},
        {
            "S": "mu*N - force*S - mu*S",
            "L": "(1 - fast)*force*(S + R/2) - (slow + mu + p)*L",
            "I": "fast*force*(S + R/2) + slow*L - (cure + mu + f)*I",
            "R": "p*L + (cure + f)*I - force*R/2 - mu*R",
        },
        {
            "N": people,
            "mu": 1 / random.uniform(50, 75),
            "beta": random.uniform(7, 15),
            "fast": random.uniform(0.05, 0.15),
            "slow": log_uniform(random, 1e-3, 1e-2),
            "cure": random.uniform(0.3, 0.8),
        },
        definitions={"force": "beta*I/N"},
    )


def _vector(random: Generator) -> Outbreak:
    """People and mosquitoes, with bed nets (n) and spraying (s)."""
    people, density = log_uniform(random, 1e4, 2e7), random.uniform(1.5, 4)
    recovery, death = random.uniform(0.1, 0.25), random.uniform(0.04, 0.1)
    seed = people * log_uniform(random, 1e-4, 5e-3)
    biting = random.uniform(1.8, 6) * np.sqrt(recovery * death / density)
    return Outbreak(
        int(random.integers(90, 200)),
        {"S": people - seed, "I": seed, "Sv": density * people, "Iv": seed},
        {"n": Measure(random.uniform(0.5, 0.8), "S"), "s": Measure(random.uniform(0.05, 0.2), "N")},
        {
            "S": "-bites*S*Iv",
            "I": "bites*S*Iv - gamma*I",
            "Sv": "nu*m*N - bites*Sv*I - (nu + s)*Sv",
            "Iv": "bites*Sv*I - (nu + s)*Iv",
        },
        {"N": people, "m": density, "b": float(biting), "gamma": recovery, "nu": death},
        definitions={"bites": "(1 - n)*b/N"},
    )


def _water(random: Generator) -> Outbreak:
    """Spread by contact and through a reservoir W, with sanitation (c) and vaccination (v)."""
    people, recovery = log_uniform(random, 1e4, 5e6), random.uniform(0.15, 0.33)
    seed, spread = people * log_uniform(random, 1e-4, 5e-3), recovery * random.uniform(1.6, 4)
    by_water = random.uniform(0.5, 0.9)
    return Outbreak(
        int(random.integers(90, 240)),
        {"S": people - seed, "I": seed, "W": 0.0},
        {"c": Measure(random.uniform(0.5, 0.9), "N"), "v": Measure(random.uniform(0.005, 0.03), "S")},
        {"S": "-infections - v*S", "I": "infections - gamma*I", "W": "xi*(I/N - W)"},
        {
            "N": people,
            "gamma": recovery,
            "contact": spread * (1 - by_water),
            "water": spread * by_water,
            "xi": random.uniform(0.04, 0.2),
        },
        definitions={"infections": "S*(contact*I/N + (1 - c)*water*W/(1 + W))"},
    )


def _groups(random: Generator) -> Outbreak:
    """Two to eight groups that mix unevenly and differ in their risk, each vaccinated or each treated."""
    count, recovery = int(random.integers(2, 9)), random.uniform(0.1, 0.2)
    sizes = np.array([log_uniform(random, 1e5, 1e6) for _ in range(count)])
    mixing = random.uniform(0.05, 0.4, (count, count)) + np.diag(random.uniform(0.8, 1.3, count))
    mixing *= recovery * random.uniform(1.6, 3) / np.abs(np.linalg.eigvals(mixing)).max()
    vaccinates, seed = random.random() < 0.6, log_uniform(random, 10, 300)
    states, measures, dynamics, definitions, harms = {}, {}, {}, {}, []
    for i, size in enumerate(sizes.tolist()):
        force = " + ".join(f"{rate:.5g}*I{j}/{sizes[j]:.5g}" for j, rate in enumerate(mixing[i]))
        definitions[f"new{i}"] = f"S{i}*({force})"
        states |= {f"S{i}": size - seed, f"I{i}": seed}
        measures[f"u{i}"] = Measure(0.05, f"S{i}") if vaccinates else Measure(2 * recovery, f"I{i}")
        dynamics[f"S{i}"] = f"-new{i}" + (f" - u{i}*S{i}" if vaccinates else "")
        dynamics[f"I{i}"] = f"new{i} - gamma*I{i}" + ("" if vaccinates else f" - u{i}*I{i}")
        harms.append(f"{log_uniform(random, 1e-4, 3e-2):.3g}*new{i}")
    return Outbreak(
        int(random.integers(120, 240)),
        states,
        measures,
        dynamics,
        {"gamma": recovery},
        infectious=" + ".join(f"I{i}" for i in range(count)),
        burden=" + ".join(harms),
        definitions=definitions,
    )


FAMILIES: dict[str, Callable[[Generator], Outbreak]] = {
    "sir": lambda random: _acute(random, latent=False, waning=False),
    "seir": lambda random: _acute(random, latent=True, waning=False),
    "waning": lambda random: _acute(random, latent=bool(random.integers(2)), waning=True),
    "tb": _tuberculosis,
    "vector": _vector,
    "water": _water,
    "groups": _groups,
}
