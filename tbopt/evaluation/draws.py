"""Draws of the uncertain values: from the problem's distributions, or from a user's table.

A scrambled Sobol sequence gives points that fill the unit cube evenly, and each coordinate goes through the
inverse of its distribution function. The mean over such draws settles far sooner than that over random ones.
"""

import contextlib
import numbers
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.data.options import Reading
from tbopt.errors import ProblemError, require_number
from tbopt.model.history import died_out, start_of, starts_of
from tbopt.problem import Problem
from tbopt.problem.equations import Distribution
from tbopt.problem.variations import Variations
from tbopt.text.suggestions import listing

_DEFAULT_DRAWS, MOST_DRAWS = 32, 10_000
# New draws on which the policy is tried. They show a share of broken limits to about 1.5%.
HOLDOUT = 200
_UNCALIBRATED = (
    "These draws come from [uncertainty] alone, and ignore [targets]. For calibrated ones, give --draws the "
    "file calibration-draws.csv that `tbopt calibrate --out` saves."
)


@dataclass(frozen=True, eq=False)
class Draws:
    """Each draw's `values` by name, what a message calls it, and the problem with those values."""

    values: tuple[dict[str, float], ...]
    titles: tuple[str, ...]
    problems: tuple[Problem, ...] = ()
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    def part(self, indices: Any) -> "Draws":
        chosen = list(indices)
        values, titles = tuple(self.values[i] for i in chosen), tuple(self.titles[i] for i in chosen)
        problems = tuple(self.problems[i] for i in chosen) if self.problems else ()
        return Draws(values, titles, problems, self.warnings)

    def order(self) -> list[int]:
        """The indices, so that each draw is near the one before by the ranks of its values."""
        table = np.array([list(values.values()) for values in self.values])
        return by_neighbourhood(table.argsort(axis=0).argsort(axis=0) / len(table))

    def described(self, index: int) -> str:
        values = listing(f"{name} = {value:.4g}" for name, value in self.values[index].items())
        return f"{self.titles[index]} ({values})"


def is_count(draws: Any) -> bool:
    return draws is None or isinstance(draws, numbers.Number)


def draws_of(problem: Problem, draws: Any, seed: int, reading: Reading) -> Draws:
    """Take so many `draws` from [uncertainty], or read them from a table. An impossible one is refused."""
    require_number("seed", seed, 0, np.inf, whole=True)
    if is_count(draws):
        reading.require_unused("draws from a file")
        drawn = _sampled(problem, _DEFAULT_DRAWS if draws is None else draws, seed)
        if problem._targets:
            drawn = replace(drawn, warnings=(_UNCALIBRATED,))
    else:
        from tbopt.evaluation.posteriors.layout import read_draws

        by_title, notes = read_draws(problem, draws, reading)
        drawn = Draws(tuple(by_title.values()), tuple(by_title), warnings=tuple(notes))
    if overruled := [name for name in problem._set if problem._matching(name, drawn.values[0])]:
        warning = f"The draws have their own {listing(overruled)}, so --set changes it only outside them."
        drawn = replace(drawn, warnings=(*drawn.warnings, warning))
    varied = Variations(problem, drawn.values[0])
    drawn = replace(drawn, problems=tuple(_problem_in(varied, drawn, i) for i in range(len(drawn))))
    drawn = _with_histories(drawn) if problem.equations.history else drawn
    doubts = [_sign_warning(problem, drawn, i) for i in range(len(drawn))]
    if doubtful := [doubt for doubt in doubts if doubt]:
        more = f" So it is in {len(doubtful) - 1} more." if len(doubtful) > 1 else ""
        advice = "If it is a rate, that is impossible: use a lognormal, or remove those rows."
        drawn = replace(drawn, warnings=(*drawn.warnings, f"{doubtful[0]}{more} {advice}"))
    return drawn


def holdout_draws(problem: Problem, count: int, seed: int) -> Draws:
    """New draws from [uncertainty], without any that are impossible."""
    drawn, problems = _sampled(problem, count, seed, holdout=True), {}
    varied = Variations(problem, drawn.values[0])
    for i in range(count):
        with contextlib.suppress(ProblemError):
            problems[i] = _problem_in(varied, drawn, i)
    if problems and problem.equations.history:
        settled = np.isfinite(starts_of([*problems.values()]).sum(axis=1))
        problems = dict(compress(problems.items(), settled))
    return replace(drawn.part(problems), problems=tuple(problems.values()))


def _with_histories(draws: Draws) -> Draws:
    """Run the histories of all draws at once. One that has no end is refused, and dying out is warned of."""
    starts_of(draws.problems)
    extinct = {}
    for index, problem in enumerate(draws.problems):
        try:
            if gone := died_out(problem, start_of(problem)):
                extinct[index] = gone
        except ProblemError as error:
            raise ProblemError(
                f"{draws.described(index)} is impossible: {error.reason}", origin=problem.origin
            ) from None
    if not extinct:
        return draws
    counts = Counter(name for gone in extinct.values() for name in gone)
    emptied = listing(f"{name} in {count}" for name, count in counts.items())
    warning = (
        f"Of {len(draws)} draws, the history leaves nothing of {emptied}. If the disease or a strain dies "
        f"out in them, they still count in every interval. The first is {draws.described(min(extinct))}."
    )
    return replace(draws, warnings=(*draws.warnings, warning))


def _sampled(problem: Problem, count: Any, seed: int, *, holdout: bool = False) -> Draws:
    """Sobol draws from [uncertainty]. The `holdout` draws of a seed are independent of its others."""
    from scipy.stats import qmc

    require_number("draws", count, 1, MOST_DRAWS, whole=True)
    uncertain = problem.equations.uncertainty
    if not uncertain:
        raise ProblemError(
            f"{problem.origin}: nothing is uncertain. "
            f"Add [uncertainty], as in beta = {{ lognormal = [1.2, 0.3] }}, "
            "or give a file of draws with --draws."
        )
    with warnings.catch_warnings():
        # SciPy prefers a power of 2, which balances the points best.
        warnings.simplefilter("ignore")
        shares = qmc.Sobol(len(uncertain), seed=np.random.default_rng([seed, holdout])).random(count)
    columns = [column.tolist() for column in map(quantiles, uncertain.values(), shares.T)]
    values = tuple(dict(zip(uncertain, row, strict=True)) for row in zip(*columns, strict=True))
    return Draws(values, tuple(f"{'holdout ' * holdout}draw {number}" for number in range(1, count + 1)))


def quantiles(distribution: Distribution, shares: Array, *, from_above: bool = False) -> Array:
    """The values that have these `shares` of the distribution below them, or else above them."""
    if distribution.kind == "values":
        values = distribution.numbers[::-1] if from_above else distribution.numbers
        return np.take(values, (shares * len(values)).astype(int), mode="clip")
    law = scipy_law(distribution)
    return np.asarray(law.isf(shares) if from_above else law.ppf(shares))


@lru_cache(1024)
def scipy_law(distribution: Distribution) -> Any:
    """A continuous distribution as SciPy has it, which takes a millisecond to make."""
    from scipy import stats

    parameters = distribution.numbers
    low, width = parameters[0], parameters[-1] - parameters[0]
    frozen = {
        "lognormal": lambda: stats.lognorm(parameters[1], scale=parameters[0]),
        "normal": lambda: stats.norm(*parameters),
        "beta": lambda: stats.beta(*parameters),
        "gamma": lambda: stats.gamma(parameters[0], scale=parameters[1]),
        "uniform": lambda: stats.uniform(low, width),
        "triangular": lambda: stats.triang((parameters[1] - low) / width, low, width),
    }
    return frozen[distribution.kind]()  # type: ignore[no-untyped-call]


def _problem_in(varied: Variations, draws: Draws, index: int) -> Problem:
    """The problem in one draw, unless that is impossible."""
    problem = varied.problem
    try:
        drawn = varied(draws.values[index])
    except ProblemError as error:
        cause = str(error).removeprefix(f"{problem.origin}: ")
        raise ProblemError(f"{problem.origin}: {draws.described(index)} is impossible: {cause}") from None
    for name, value in drawn.states.items():
        if value < 0 <= problem.states[name] and not may_be_negative(problem, name):
            raise ProblemError(
                f"{problem.origin}: "
                f"{draws.described(index)} is impossible, as it starts {name} at {value:.4g}. "
                "Use a distribution that stays above 0, such as lognormal, or remove the row."
            )
    return drawn


def _sign_warning(problem: Problem, draws: Draws, index: int) -> str:
    for name, value in draws.values[index].items():
        if value < 0 < problem.parameters.get(name, 0) and not may_be_negative(problem, name):
            return f"{name} is negative in {draws.described(index)}."
    return ""


def may_be_negative(problem: Problem, name: str) -> bool:
    """Whether the user has written a negative value into its distribution."""
    distribution = problem.equations.uncertainty.get(name)
    return distribution is not None and min(distribution.numbers) < 0


def by_neighbourhood(shares: Array) -> list[int]:
    """An order of the (points, names) in the unit cube, by a k-d tree, in which each is near the last."""
    from scipy.spatial import KDTree

    return [int(index) for index in KDTree(shares, leafsize=1).indices]
