"""`tbopt strategies`."""

from typing import Any

import click

from tbopt.cli.options import problem_options, recovered_option, seed_option, solving_options, table_options
from tbopt.cli.output import Output, output_options
from tbopt.cli.studies import count_or_file, running_options
from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.problem import Problem
from tbopt.studies.strategies import strategies


@click.command()
@problem_options
@click.option("--cost", metavar="OUTPUT", help="The output that is a strategy's cost.  [default: cost]")
@click.option("--burden", metavar="OUTPUT", help="The output that a strategy should lower.  [default: cases]")
@recovered_option
@click.option("--all", is_flag=True, help="Solve every subset, though the file names some in [strategies].")
@click.option("--each", is_flag=True, help="Count each entry of an indexed control as a control of its own.")
@click.option(
    "--draws", metavar="N|FILE", help="Also cost each policy in N draws from [uncertainty], or in a table."
)
@click.option(
    "--willingness",
    metavar="LOW:HIGH",
    help="With --draws: the prices for a unit of burden averted.  [default: 0 to twice the highest ICER]",
)
@table_options
@seed_option
@solving_options
@running_options
@output_options
def command(
    problem: Problem, output: Output, draws: str | None, willingness: str | None, **options: Any
) -> None:
    """Optimise combinations of PROBLEM's controls, the rest at baseline, and weigh cost against burden.

    The combinations are those in [strategies], or else all subsets. Controls that are off stay off, and a
    decision counts as a control. A strategy that is infeasible or fails is a row with its status.

    \b
    Examples:
      tbopt strategies two-strain
      tbopt strategies indonesia --scenario untreated --burden final_I --out results
      tbopt strategies outbreak.toml --draws 1000 --willingness 0:50
    """
    options |= {"draws": count_or_file(draws), "willingness": _span(willingness)}
    result = strategies(problem, out=output.folder, **options)
    solved = any(row.status == Status.OPTIMAL for row in result.rows)
    output.deliver(
        result, problem, failure="" if solved else f"{problem.origin}: no strategy has a verified optimum."
    )


def _span(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.replace("−", "-").split(":"))
    except ValueError:
        raise ProblemError(f"--willingness takes LOW:HIGH, such as 0:500, not {text!r}.") from None
    return low, high
