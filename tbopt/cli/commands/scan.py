"""`tbopt scan`."""

from typing import Any

import click

from tbopt.cli.options import Texts, problem_options, repeatable_option, solving_options
from tbopt.cli.output import Output, output_options
from tbopt.cli.studies import parse_grid, r0_options, running_options, with_r0
from tbopt.problem import Problem
from tbopt.studies.scan import scan


@click.command()
@problem_options
@repeatable_option(
    "--vary",
    required=True,
    metavar="NAME=VALUES",
    help="A parameter, state, decision or horizon, with LOW:HIGH:COUNT[:log] or A,B,C. Repeatable.",
)
@r0_options
@solving_options
@running_options
@output_options
def command(problem: Problem, output: Output, vary: Texts, **options: Any) -> None:
    """Solve PROBLEM, and check the optimum, at every combination of the values given.

    A point that fails is a row with its status, and the scan goes on; the exit status is 1 only if all fail.
    With --out each row is saved as it comes, and the same command resumes a scan that was stopped.

    \b
    Examples:
      tbopt scan two-strain --vary C1=10:1000:20:log
      tbopt scan indonesia --vary c1=1:100:10:log --vary beta=0.4,0.65,0.9 --out results
      tbopt scan indonesia --r0-only --vary beta=0.1:1:10 --vary u1=0:1:11
    """
    result = scan(problem, parse_grid(vary), out=output.folder, **with_r0(**options))
    lacking = "a verified optimum" if result.solved else "an R0"
    failure = f"{problem.origin}: no point has {lacking}." if result.failed == len(result.rows) else ""
    output.deliver(result, problem, failure=failure)
