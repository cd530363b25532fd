"""`tbopt robust`."""

from typing import Any

import click

from tbopt.cli.options import period_options, problem_options, seed_option, solving_options, table_options
from tbopt.cli.output import Output, best_effort, output_options
from tbopt.cli.studies import count_or_file, running_options
from tbopt.problem import Problem
from tbopt.studies.robust import robust


@click.command()
@problem_options
@click.option(
    "--draws", metavar="N|FILE", help="So many from [uncertainty], or a table of them.  [default: 32]"
)
@click.option(
    "--risk",
    default="mean",
    show_default=True,
    metavar="mean|worst|tail=SHARE",
    help="What is minimised over the draws.",
)
@click.option(
    "--most-draws",
    type=int,
    default=200,
    show_default=True,
    metavar="N",
    help="The most rows of a table to optimise for.",
)
@click.option(
    "--perfect-information/--no-perfect-information",
    default=True,
    help="Also solve each draw by itself.  [default: yes]",
)
@table_options
@seed_option
@solving_options
@running_options
@period_options
@output_options
def command(problem: Problem, output: Output, draws: str | None, **options: Any) -> None:
    """Find the one policy for PROBLEM that is best over many draws of its uncertain values.

    Every constraint holds in every draw. The result is compared with the policy for the best guess, with
    perfect knowledge, and on draws that it was not optimised for.

    \b
    Examples:
      tbopt robust outbreak.toml --draws 100 --risk tail=0.1
      tbopt robust outbreak.toml --draws results/fit-draws.csv --out results
    """
    result, failure = best_effort(lambda: robust(problem, count_or_file(draws), out=output.folder, **options))
    output.deliver(result, problem, failure=failure)
