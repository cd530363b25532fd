"""`python -m benchmarks.population`: Markdown on standard output, and a line for each problem on error."""

import json
import re
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager
from functools import partial
from unittest.mock import patch

import click
import numpy as np

from benchmarks.findings import table
from benchmarks.population.features import FEATURES
from benchmarks.population.judging import REFERENCES, Result, judged, reference, stored_references
from benchmarks.population.outbreaks import LIMITS
from benchmarks.population.plans import RETURNS
from benchmarks.population.problems import SIZE
from tbopt.direct.recovery import sequence
from tbopt.rewrites import Stage
from tbopt.rewrites.pipeline import REWRITES

_LEAST_VERIFIED = 0.99


@click.command()
@click.option(
    "--only",
    type=(click.IntRange(0, SIZE - 1), click.IntRange(0, SIZE - 1)),
    multiple=True,
    metavar="FIRST LAST",
    help="Solve only the problems with these numbers. Repeatable.",
)
@click.option("--seed", type=int, default=0, help="Any other seed than 0 needs a new independent search.")
@click.option("--jobs", type=click.IntRange(1), default=1, show_default=True, help="Processes.")
@click.option("--search", type=click.Choice(["on", "off"]), default="on", help="As for tbopt solve.")
@click.option("--recoveries", is_flag=True, help="Also switch off each recovery in turn.")
@click.option("--store", is_flag=True, help="First run the independent search anew and store it. Slow.")
def main(
    only: Sequence[tuple[int, int]], seed: int, jobs: int, search: str, recoveries: bool, store: bool
) -> None:
    """Solve generated problems at tbopt's defaults, and judge each against an independent search.

    Exits with 1 if an optimum is beaten, a policy is not feasible, or under 99% are verified.
    """
    numbers = [number for first, last in only or [(0, SIZE - 1)] for number in range(first, last + 1)]
    if store and (seed or only):
        raise click.UsageError("--store is for the whole population of seed 0.")
    with ProcessPoolExecutor(jobs) as pool:
        references = list(map(stored_references().__getitem__, numbers))
        if seed or store:
            references = list(pool.map(partial(reference, seed=seed), numbers))
        if store:
            REFERENCES.write_text(json.dumps(references, indent=0) + "\n")
        results = []
        for result in pool.map(partial(judged, seed=seed, search=search), numbers, references):
            click.echo(result, err=True)
            results.append(result)
    click.echo(table(_HEADINGS, list(_rows(results))))
    if recoveries:
        needy = [result.number for result in results if result.recoveries]
        rows = [[name, _unverified_without(off, needy, seed)] for name, off in _switches()]
        click.echo(table(["switched off", f"not verified, of the {len(needy)} that tried a recovery"], rows))
    verified = sum(result.status == "optimal" for result in results)
    sys.exit(verified < _LEAST_VERIFIED * len(results) or not all(result.sound for result in results))


def _switches() -> Iterator[tuple[str, AbstractContextManager]]:
    """Each recovery's name, with the patch that switches it off."""
    for kind in REWRITES:
        if kind.stage in (Stage.RECOVERY, Stage.LOGARITHMS):
            yield kind.__name__, patch.object(kind, "apply", return_value=None)
    yield "a finer mesh", patch.object(sequence, "finer_in_logarithms", return_value=[])


def _unverified_without(switch: AbstractContextManager, numbers: Sequence[int], seed: int) -> str:
    # A problem that tried no recovery goes the same way without any of them.
    with switch:
        return str(sum(judged(number, None, seed).status != "optimal" for number in numbers))


_HEADINGS = ["problems", "count", "verified", "beaten", "feasible", "several optima", "median s", "slowest s"]


def _rows(results: Sequence[Result]) -> Iterator[list[str]]:
    groups = {f"outbreaks, limit: {limit}": f"^\\w+ \\S+ {limit}$" for limit in LIMITS}
    groups |= {f"outbreaks with: {feature}": f"^\\w+ {feature}$" for feature in FEATURES}
    groups |= {f"programmes: {returns}": f"^programme {returns}" for returns in RETURNS}
    for title, pattern in (groups | {"provinces": "^provinces", "age groups": "^ages", "all": ""}).items():
        if own := [result for result in results if re.search(pattern, result.kind)]:
            counts = [
                len(own),
                sum(result.status == "optimal" for result in own),
                sum(result.beaten for result in own),
                sum(result.feasible and result.confirmed for result in own),
                sum(result.optima > 1 for result in own),
            ]
            seconds = [result.seconds for result in own]
            yield [title, *map(str, counts), f"{np.median(seconds):.2f}", f"{max(seconds):.1f}"]


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.population")
