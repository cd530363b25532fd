"""A national plan: what its history adds to a solve, and its impact in 1,000 draws against SciPy."""

import itertools
import math

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import tbopt
from benchmarks.findings import Findings, Measure, WrongAnswerError, table
from benchmarks.timing import interleaved
from tbopt.model import history

_DRAWS = 1_000
_FIND, _PREVENT = 12.0, 2.0
_STATES = {"S": 60_000, "L": 39_700, "I": 300}
# Of LSODA, which is the quickest of SciPy's methods here. Its outputs are then about as exact as tbopt's.
_TOLERANCES = {"rtol": 1e-8, "atol": 1e-8}
# In years. The slowest draws need thousands to come to rest, and LSODA crosses the rest in a few steps.
_UNTIL_REST = 1e5
# As a share of each output's mean. What is averted is a difference, and so has fewer digits than either run.
_AGREEMENT = 1e-4
_PROBLEM = {
    "start_time": 2026,
    "horizon": 2036,
    "history": {"start_time": 2000, "equilibrium": True},
    "strata": {"year": list(range(2026, 2036))},
    "parameters": {"beta": 14, "detect0": 0.5, "slow": 0.002, "mu": "1/65", "budget": 30},
    "series": {"past": {"times": [2000, 2025], "values": [0, 10]}},
    "states": _STATES,
    "controls": {
        "find": {"bounds": [0, 60], "hold": 1, "baseline": "past"},
        "prevent": {"bounds": [0, 60], "hold": 1},
    },
    "definitions": {
        "cured": "detect0 + 0.2 + 1.5*(1 - exp(-find/40))",
        "therapy": "0.05*(1 - exp(-prevent/20))",
        "force": "beta*I/100000",
        "incidence": "0.1*force*(S + 0.3*L) + slow*L",
        "discount": "exp(-0.03*(t - 2026))",
    },
    "dynamics": {
        "S": "mu*100000 + 0.2*I + therapy*L - (force + mu)*S",
        "L": "force*S + cured*I - incidence - (therapy + mu)*L",
        "I": "incidence - (cured + 0.2 + mu)*I",
    },
    "objective": {"running": "discount*4.33*I"},
    "constraints": {"annual[year]": "integral(find + prevent, year, year + 1) <= budget"},
    "outputs": {
        "cases": "integral(incidence)",
        "cost": "integral(discount*(find + prevent))",
        "incidence_2030": "at(incidence, 2030)",
    },
}


def solve_with_history(repeats: int) -> Findings:
    controls = {name: rule | {"max_change": 4} for name, rule in _PROBLEM["controls"].items()}
    data = _PROBLEM | {"controls": controls}
    start = {
        name: float(values[0]) for name, values in tbopt.solve(tbopt.Problem.from_dict(data)).states.items()
    }
    typed_in = {key: value for key, value in data.items() if key != "history"} | {"states": start}

    def solved(tables: dict) -> float:
        # tbopt would remember the history from the round before.
        history._last_model.cache_clear()
        return tbopt.solve(tbopt.Problem.from_dict(tables)).objective

    timed = interleaved(
        {"with [history]": lambda: solved(data), "typed in": lambda: solved(typed_in)}, repeats
    )
    worked_out, typed = timed.values()
    if not math.isclose(worked_out.results[0], typed.results[0], rel_tol=1e-6):
        raise WrongAnswerError(f"The objectives are {worked_out.results[0]} and {typed.results[0]}.")
    return Findings(
        "A solve with a history",
        [
            "A ten-year TB plan with yearly budgets and limits on change, from an equilibrium and 26 "
            "years of history. Each time is for loading and solving, and is the median of "
            f"{repeats} runs taken in turn.",
            table(
                ["the start", "CPU time (s)"], [[name, f"{run.seconds:.3f}"] for name, run in timed.items()]
            ),
        ],
        [
            Measure(
                "a history against typed states",
                worked_out.seconds / typed.seconds,
                "{} times as long",
                1.5,
                at_most=True,
            )
        ],
    )


def impact_of_draws(repeats: int) -> Findings:
    problem = tbopt.Problem.from_dict(_PROBLEM)
    # Each round has new draws, since tbopt remembers the histories of those that it has seen.
    own_seeds, loop_seeds, default_seeds = (itertools.count() for _ in range(3))
    timed = interleaved(
        {
            "tbopt": lambda: _by_tbopt(problem, _draws(next(own_seeds))),
            "a loop over `solve_ivp`, by LSODA": lambda: _by_scipy(_draws(next(loop_seeds)), "LSODA"),
            "by its default, RK45": lambda: _by_scipy(_draws(next(default_seeds)), "RK45"),
        },
        repeats,
    )
    own, loop, _ = timed.values()
    for found, expected in zip(own.results, loop.results, strict=True):
        if not (np.abs(found - expected) <= _AGREEMENT * np.abs(expected[0])).all():
            raise WrongAnswerError(f"tbopt averts {found.tolist()}, and SciPy {expected.tolist()}.")
    return Findings(
        "Impact over many draws",
        [
            f"A national TB plan in {_DRAWS:,} draws of two parameters. Each draw comes to rest, has 26 "
            "years of history, and is then run for ten under a constant policy and under the status quo. "
            "Both ways give the mean and the interval of what is averted in three outputs, and agree to "
            f"{_AGREEMENT:g}. The loops have a tolerance of {_TOLERANCES['rtol']:g}, and both come to "
            "rest by LSODA. The target is for the quicker one. tbopt also "
            "checks ten budgets in each draw, and makes the bands. "
            f"Each time is the median of {repeats} runs taken in turn.",
            table(["way", "CPU time (s)"], [[name, f"{run.seconds:.2f}"] for name, run in timed.items()]),
        ],
        [Measure(f"{_DRAWS:,} draws against a loop", loop.seconds / own.seconds, "{} times faster", 10)],
    )


def _draws(seed: int) -> pd.DataFrame:
    factors = np.random.default_rng(seed).lognormal(0, [0.3, 0.4], (_DRAWS, 2))
    return pd.DataFrame(factors * [14, 0.5], columns=["beta", "detect0"])


def _by_tbopt(problem: tbopt.Problem, draws: pd.DataFrame) -> np.ndarray:
    """(mean, low and high; outputs) of what is averted."""
    result = tbopt.simulate(problem, controls={"find": _FIND, "prevent": _PREVENT}, draws=draws)
    return np.transpose([[x.mean, x.low, x.high] for x in result.averted.values()])


def _by_scipy(draws: pd.DataFrame, method: str) -> np.ndarray:
    averted = [_averted(beta, detect0, method) for beta, detect0 in draws.to_numpy().tolist()]
    return np.vstack([np.mean(averted, axis=0), np.quantile(averted, [0.025, 0.975], axis=0)])


def _averted(beta: float, detect0: float, method: str) -> np.ndarray:
    def rates(states: list[float], find: float, prevent: float) -> list[float]:
        """Those of the three states, and the incidence."""
        (susceptible, latent, ill), mu = states, 1 / 65
        cured, therapy = (
            detect0 + 0.2 + 1.5 * (1 - math.exp(-find / 40)),
            0.05 * (1 - math.exp(-prevent / 20)),
        )
        force = beta * ill / 100_000
        incidence = 0.1 * force * (susceptible + 0.3 * latent) + 0.002 * latent
        return [
            mu * 100_000 + 0.2 * ill + therapy * latent - (force + mu) * susceptible,
            force * susceptible + cured * ill - incidence - (therapy + mu) * latent,
            incidence - (cured + 0.2 + mu) * ill,
            incidence,
        ]

    def in_the_past(t: float, y: np.ndarray) -> list[float]:
        return rates(y.tolist(), min(max(0.4 * (t - 2000), 0.0), 10.0), 0.0)[:3]

    def in_the_plan(t: float, y: np.ndarray, find: float, prevent: float) -> list[float]:
        return [*rates(y[:3].tolist(), find, prevent), math.exp(-0.03 * (t - 2026)) * (find + prevent)]

    start = list(_STATES.values())
    for span, by in (((2000 - _UNTIL_REST, 2000), "LSODA"), ((2000, 2026), method)):
        start = solve_ivp(in_the_past, span, start, by, **_TOLERANCES).y[:, -1]

    def outputs(*controls: float) -> np.ndarray:
        options = {"t_eval": [2030, 2036], "args": controls, **_TOLERANCES}
        in_2030, end = solve_ivp(in_the_plan, (2026, 2036), [*start, 0, 0], method, **options).y.T
        return np.array([*end[3:], rates(in_2030[:3].tolist(), *controls)[3]])

    return outputs(10.0, 0.0) - outputs(_FIND, _PREVENT)
