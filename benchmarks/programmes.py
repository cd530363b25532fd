"""Yearly spending on TB programmes: a verified solve against a page of single shooting."""

import statistics
from functools import partial
from typing import Any

import numpy as np

import tbopt
from benchmarks.findings import Findings, Measure, table
from benchmarks.population.equations import Equations
from benchmarks.population.judging import MARGIN
from benchmarks.population.problems import NAMES, draw
from benchmarks.population.single_shooting import SingleShooting
from benchmarks.timing import interleaved

_RETURNS = ("diminishing", "capped")
# The script starts with each programme at this share of its range, which is near what a budget allows.
_START = 0.1
_METHOD = """\
The problems are the population's programmes, with one to four places and 5 to 15 years. tbopt is timed at its
defaults, from reading the problem to the end of its checks. The script is single shooting with four RK4 steps
a year, CasADi's gradient and SciPy's SLSQP, on scaled variables and from one start. It is timed for building
and one solve, and checks nothing. Its policy is costed by SciPy, and compared with tbopt's objective."""


def programmes(repeats: int, seed: int) -> Findings:
    # Neither side should pay for loading IPOPT.
    tbopt.solve(tbopt.load("two-strain"))
    rows, measures = [], []
    for returns in _RETURNS:
        numbers = [number for number, name in enumerate(NAMES) if name.startswith(f"programme {returns}")]
        ours, theirs, gaps = np.array([_compared(draw(number, seed), repeats) for number in numbers]).T
        ratio = statistics.geometric_mean(theirs / ours)
        times = [f"{value:.2f}" for value in (np.median(ours), np.median(theirs), ratio, min(theirs / ours))]
        rows.append([returns, len(numbers), *times, (gaps > MARGIN).sum(), (gaps < -MARGIN).sum()])
        measures.append(Measure(f"programmes with {returns} returns", ratio, "{} times as fast", 1, 5))
    header = [
        "returns",
        "problems",
        "tbopt, median (s)",
        "script, median (s)",
        "times as fast",
        "at the least",
    ]
    intro = f"Seed {seed}. CPU time, the median of {repeats} runs taken in turn. Ratios are geometric means."
    results = table([*header, "script is worse", "script is better"], rows)
    return Findings("Programmes by year", [intro, results, _METHOD], measures)


def _compared(data: dict[str, Any], repeats: int) -> tuple[float, float, float]:
    """The two times, and the share by which the script's policy is worse."""
    runs = {0: lambda: tbopt.solve(tbopt.Problem.from_dict(data)), 1: partial(_script, data)}
    ours, theirs = interleaved(runs, repeats, warm_up=False).values()
    shooting, variables = theirs.results[0]
    cost = shooting.course(Equations(data), variables).objective
    return ours.seconds, theirs.seconds, cost / ours.results[0].objective - 1


def _script(data: dict[str, Any]) -> tuple[SingleShooting, np.ndarray]:
    shooting = SingleShooting(data, fewest_steps=0)
    return shooting, shooting.solve(np.full(shooting.size, _START))[1]
