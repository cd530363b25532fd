"""`tbopt calibrate`."""

from typing import Any

import click

from tbopt.cli.options import problem_options, seed_option
from tbopt.cli.output import Output, best_effort, output_options
from tbopt.problem import Problem
from tbopt.studies.calibration import calibrate


@click.command()
@problem_options
@click.option("--draws", type=int, default=1000, show_default=True, metavar="N", help="How many to give.")
@seed_option
@click.option(
    "--time-limit",
    type=float,
    default=300.0,
    show_default=True,
    metavar="SECONDS",
    help="For the whole calibration.",
)
@click.option(
    "--jobs",
    type=int,
    metavar="N",
    help="Run the chains in N processes.  [default: all cores, if it is long]",
)
@output_options
def command(problem: Problem, output: Output, **options: Any) -> None:
    """Calibrate the priors under [uncertainty] in PROBLEM to its [targets], and draw from the posterior.

    --out saves calibration-draws.csv, which every --draws reads, and calibration-problem.toml, the problem
    with the medians in it.

    \b
    Examples:
      tbopt calibrate mine.toml --out results
      tbopt robust results/calibration-problem.toml --draws results/calibration-draws.csv
    """
    result, failure = best_effort(lambda: calibrate(problem, **options))
    output.deliver(result, result.problem, failure=failure)
