"""`calibrate`: its speed against emcee over `solve_ivp`, and how often its intervals hold the truth.

The rival and the simulated data use SciPy and rates that are written out here, so neither depends on tbopt.
The models' values are made up.
"""

import time
import tomllib
from pathlib import Path

import click
import emcee
import loky
import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import tbopt
from benchmarks.findings import Findings, Measure, WrongAnswerError, table
from tbopt.studies.batch.processes import available_cores
from tbopt.studies.calibration.convergence import effective_size

_Z95 = 1.96
_ESS, _SPEED_UP, _LOWEST, _HIGHEST = 400, 10, 91, 99

# Susceptible, early and late latent, subclinical, clinical, treated and recovered, in 100,000 people.
_PRIORS = {
    "beta": (12, 0.35),
    "fast": (0.35, 0.3),
    "settle": (3.5, 0.2),
    "slow": (0.001, 0.5),
    "reinfect": (0.4, 0.3),
    "detect": (0.8, 0.4),
    "heal": (0.2, 0.3),
    "death": (0.25, 0.3),
}
_START = {"S": 99_000, "E": 0, "L": 0, "A": 500, "I": 500, "T": 0, "R": 0}
_SEVEN_STATES = {
    "time_unit": "year",
    "start_time": 2025,
    "horizon": 2035,
    "history": {"start_time": 1825},
    "parameters": {name: median for name, (median, _) in _PRIORS.items()} | {"mu": 0.015},
    "uncertainty": {name: {"lognormal": list(prior)} for name, prior in _PRIORS.items()},
    "states": _START,
    "definitions": {
        "force": "beta*(I + 0.5*A)/100000",
        "found": "detect/(1 + exp(-(t - 1990)/8))",
        "incidence": "fast*E + slow*L + 0.01*R",
    },
    "dynamics": {
        "S": "mu*100000 + death*I + 0.1*T - (force + mu)*S",
        "E": "force*(S + reinfect*(L + R)) - (fast + settle + mu)*E",
        "L": "settle*E - (slow + reinfect*force + mu)*L",
        "A": "incidence - (1.5 + heal + mu)*A",
        "I": "1.5*A - (heal + death + found + mu)*I",
        "T": "found*I - (2.1 + mu)*T",
        "R": "2*T + heal*(A + I) - (0.01 + reinfect*force + mu)*R",
    },
}
# Each target's expression, and its years, values and ranges. An integral covers the year.
_TARGETS = {
    "incidence": (
        "integral(incidence)",
        [2000, 2012, 2023],
        [520, 350, 270],
        [370, 250, 190],
        [700, 470, 360],
    ),
    "deaths": ("integral(death*I)", [2000, 2023], [105, 48], [70, 32], [150, 68]),
    "notified": ("integral(found*I)", [2023], [150], [130], [170]),
    "survey": ("A + I", [2017], [390], [320], [460]),
}
# The rival has emcee's usual walkers and move. Its ESS is measured as calibrate's is, with each walker as a
# chain and the first quarter left out. emcee's own estimate holds only for a chain several times as long.
_WALKERS, _STEPS_BETWEEN_LOOKS = 32, 100
# It is stopped after this many times calibrate's seconds, since it could go on for most of an hour.
_PATIENCE = 20
# The two posteriors' medians may differ by this many standard deviations at an ESS of 400: about five errors.
_AGREEMENT = 0.4


def _seven_states() -> "tbopt.Problem":
    targets = {
        name: dict(zip(("value", "times", "values", "low", "high"), target, strict=True))
        | ({"period": 1} if "integral" in target[0] else {})
        for name, target in _TARGETS.items()
    }
    return tbopt.Problem.from_dict(_SEVEN_STATES | {"targets": targets})


def _seven_rates(t, y, beta, fast, settle, slow, reinfect, detect, heal, death):
    s, e, latent, a, i, treated, r = y[:7].tolist()
    force, found = beta * (i + 0.5 * a) / 1e5, detect / (1 + np.exp(-(t - 1990) / 8).item())
    incidence, mu = fast * e + slow * latent + 0.01 * r, 0.015
    return [
        mu * 1e5 + death * i + 0.1 * treated - (force + mu) * s,
        force * (s + reinfect * (latent + r)) - (fast + settle + mu) * e,
        settle * e - (slow + reinfect * force + mu) * latent,
        incidence - (1.5 + heal + mu) * a,
        1.5 * a - (heal + death + found + mu) * i,
        found * i - (2.1 + mu) * treated,
        2 * treated + heal * (a + i) - (0.01 + reinfect * force + mu) * r,
        incidence,
        death * i,
        found * i,
    ]


_MEDIANS, _SPREADS = np.array([*_PRIORS.values()]).T
_VALUES, _LOWS, _HIGHS = (np.hstack([target[i] for target in _TARGETS.values()]) for i in (2, 3, 4))


def _log_posterior(z: np.ndarray) -> float:
    """In the logarithms of the rates, by the method and the tolerance that suit this model best."""
    years, rates = [2000, 2001, 2012, 2013, 2017, 2023, 2024], (_MEDIANS * np.exp(_SPREADS * z)).tolist()
    start = [*_START.values(), 0, 0, 0]
    run = solve_ivp(_seven_rates, (1825, 2024), start, "LSODA", years, args=rates, rtol=1e-5, atol=1e-6)
    if not run.success:
        return -np.inf
    cases, deaths, notified = np.diff(run.y[7:])
    model = np.hstack([cases[[0, 2, 5]], deaths[[0, 5]], notified[5], run.y[3:5, 4].sum()])
    residuals = (model - _VALUES) / np.where(model < _VALUES, _VALUES - _LOWS, _HIGHS - _VALUES) * _Z95
    return -(residuals @ residuals + z @ z) / 2


def _rival(seed: int, wanted: float, until: float) -> tuple[np.ndarray, float, int]:
    """Its points, their least ESS, and how often it ran the model. The walkers start from the priors."""
    sampler = emcee.EnsembleSampler(_WALKERS, len(_PRIORS), _log_posterior)
    random = np.random.RandomState(seed)
    state = emcee.State(random.standard_normal((_WALKERS, len(_PRIORS))), random_state=random.get_state())
    while True:
        state = sampler.run_mcmc(state, _STEPS_BETWEEN_LOOKS)
        chain = sampler.get_chain(discard=sampler.iteration // 4)
        ess = min(map(effective_size, chain.T))
        click.echo(f"emcee: {sampler.iteration} steps, ESS {ess:.0f}", err=True)
        if ess >= wanted or time.process_time() > until:
            return chain.reshape(-1, len(_PRIORS)), ess, _WALKERS * sampler.iteration


def calibration_speed(repeats: int, seed: int) -> Findings:
    runs = []
    for repeat in range(repeats):
        began = time.process_time()
        result = tbopt.calibrate(_seven_states(), _ESS, seed=seed + repeat, jobs=1, progress=False)
        runs.append((time.process_time() - began, repeat, result))
    seconds, _, result = sorted(runs)[len(runs) // 2]
    began = time.process_time()
    points, ess, evaluations = _rival(seed, _ESS, began + _PATIENCE * seconds)
    rival_seconds = time.process_time() - began
    medians = np.log(np.array([*result.parameters.values()]) / _MEDIANS) / _SPREADS
    gap = np.abs((medians - np.median(points, axis=0)) / points.std(axis=0)).max()
    if gap > _AGREEMENT * np.sqrt(max(_ESS / ess, 1)):
        raise WrongAnswerError(f"The two posteriors' medians differ by {gap:.2f} standard deviations.")
    rows = [
        ["`calibrate`", f"{min(result.ess.values()):.0f}", result.evaluations, f"{seconds:.1f}"],
        ["emcee over `solve_ivp`", f"{ess:.0f}", evaluations, f"{rival_seconds:.1f}"],
    ]
    return Findings(
        "The time of a calibration",
        [
            f"8 parameters of a TB model with 7 states and 200 years of history, and {len(_VALUES)} values "
            f"with ranges. CPU time in one process, warm-up included: the median of {repeats} runs of "
            f"`calibrate`, and one of emcee with {_WALKERS} walkers over LSODA. Each stops at an ESS of "
            f"{_ESS}, measured alike, but `calibrate` also waits for its checks. emcee is stopped after "
            f"{_PATIENCE} times as long, and then the ratio is a lower bound. The two posteriors' "
            f"medians differ by at most {gap:.2f} standard deviations.",
            table(["sampler", "least ESS", "runs of the model", "seconds"], rows),
        ],
        [
            Measure(
                f"a calibration to an ESS of {_ESS}", rival_seconds / seconds, "{} times faster", _SPEED_UP
            )
        ],
    )


# The priors of the coverage, for the manual's model, each as SciPy has it too.
_LAWS = {
    "beta": ({"lognormal": [12, 0.2]}, stats.lognorm(0.2, scale=12)),
    "p": ({"beta": [20, 180]}, stats.beta(20, 180)),
    "gamma": ({"gamma": [25, 0.028]}, stats.gamma(25, scale=0.028)),
    "d": ({"uniform": [0.1, 0.2]}, stats.uniform(0.1, 0.1)),
}
_HISTORY, _YEARS, _SURVEY = 30, [-20, -10, -1], -5
# The two pieces of incidence's error, the sd of the survey's logarithm, and the share of deaths that is seen.
_BELOW, _ABOVE, _SURVEY_SD, _REGISTERED = 30, 45, 0.1, 0.5


def _simulated_targets(truth: dict[str, float], random: np.random.Generator) -> dict[str, dict]:
    beta, p, gamma, d = truth.values()

    def rates(_time: float, y: np.ndarray) -> list[float]:
        s, latent, i = y[:3]
        infections, k, mu = beta * s * i / (s + latent + i), 0.003, 1 / 70
        incidence = p * infections + k * latent
        return [
            mu * (latent + i) + d * i - infections,
            (1 - p) * infections + gamma * i - (k + mu) * latent,
            incidence - (gamma + d + mu) * i,
            incidence,
            _REGISTERED * d * i,
        ]

    start = [70_000, 29_700, 300, 0, 0]
    path = solve_ivp(rates, (-_HISTORY, 0), start, "DOP853", dense_output=True, rtol=1e-10, atol=1e-10).sol
    cases, deaths = (path(np.add(_YEARS, 1)) - path(_YEARS))[3:]
    # The model lies below the value with a chance that is in proportion to that piece's sd.
    sides = np.where(random.random(len(_YEARS)) < _BELOW / (_BELOW + _ABOVE), -_BELOW, _ABOVE)
    values = cases - sides * np.abs(random.standard_normal(len(_YEARS)))
    yearly = {"times": _YEARS, "period": 1}
    return {
        "incidence": {
            "value": "integral(incidence)",
            "values": values.tolist(),
            "low": (values - _Z95 * _BELOW).tolist(),
            "high": (values + _Z95 * _ABOVE).tolist(),
            **yearly,
        },
        "deaths": {
            "value": f"integral({_REGISTERED}*d*I)",
            "values": random.poisson(deaths).tolist(),
            "likelihood": "poisson",
            **yearly,
        },
        "survey": {
            "value": "I",
            "times": [_SURVEY],
            "values": [float(path(_SURVEY)[2] * np.exp(_SURVEY_SD * random.standard_normal()))],
            "likelihood": "lognormal",
            "sd": _SURVEY_SD,
        },
    }


def _one_data_set(seed: int, number: int) -> tuple[list[bool], list[float], bool]:
    """Whether each interval holds the truth, its width over the prior's, and whether the checks passed."""
    random = np.random.default_rng([seed, number])
    truth = {name: float(law.rvs(random_state=random)) for name, (_, law) in _LAWS.items()}
    tables = tomllib.loads((Path(__file__).parents[1] / "examples" / "tb.toml").read_text("utf-8")) | {
        "history": {"start_time": -_HISTORY},
        "uncertainty": {name: prior for name, (prior, _) in _LAWS.items()},
        "targets": _simulated_targets(truth, random),
    }
    try:
        result = tbopt.calibrate(tbopt.Problem.from_dict(tables), _ESS, seed=number, jobs=1, progress=False)
    except tbopt.SolveError as failure:
        result = failure.solution
    intervals = result.intervals.items()
    held = [low <= truth[name] <= high for name, (low, high) in intervals]
    return (
        held,
        [np.ptp(ends) / np.ptp(result.prior_intervals[name]) for name, ends in intervals],
        result.converged,
    )


def calibration_coverage(_repeats: int, data_sets: int, seed: int) -> Findings:
    with loky.ProcessPoolExecutor(available_cores(), env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        outcomes = list(pool.map(_one_data_set, [seed] * data_sets, range(data_sets)))
    held, widths, converged = (np.array(part) for part in zip(*outcomes, strict=True))
    rows = [
        [f"`{name}`", f"{own.mean():.0%}", f"{np.median(width):.0%}"]
        for name, own, width in zip(_LAWS, held.T, widths.T, strict=True)
    ]
    name, share = "the share of a calibration's intervals that hold the truth", 100 * held.mean()
    return Findings(
        "Coverage of a calibration",
        [
            f"{data_sets} data sets from seed {seed}, each simulated from a draw of the priors: incidence "
            "with lopsided ranges, Poisson deaths and a lognormal survey, in the model of `examples/tb.toml` "
            f"with {_HISTORY} years of history. {converged.sum()} calibrations passed their checks, and all "
            "count. The target is for all intervals together, since chance alone gives one parameter's "
            f"share a standard error of {100 * np.sqrt(0.95 * 0.05 / data_sets):.1f} points.",
            table(["parameter", "95% intervals that hold the truth", "median width, of the prior's"], rows),
        ],
        [Measure(name, share, "{}%", _LOWEST), Measure(name, share, "{}%", _HIGHEST, at_most=True)],
    )
