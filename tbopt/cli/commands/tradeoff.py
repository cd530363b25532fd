"""`tbopt tradeoff`."""

import re
from typing import Any

import click

from tbopt.cli.options import Texts, problem_options, repeatable_option, solving_options
from tbopt.cli.output import Output, output_options
from tbopt.cli.studies import running_options
from tbopt.errors import ProblemError
from tbopt.problem import Problem
from tbopt.studies.tradeoff import tradeoff


@click.command()
@problem_options
@click.option("--cost", metavar="OUTPUT", help="The output that the budget limits.  [default: cost]")
@click.option("--burden", metavar="OUTPUT", help="The output to minimise.  [default: cases]")
@click.option("--points", type=int, metavar="N", help="Spread N budgets along the curve.  [default: 12]")
@repeatable_option("--budgets", metavar="A,B,C", help="Solve for these budgets instead.")
@solving_options
@running_options
@output_options
def command(problem: Problem, output: Output, budgets: Texts, **options: Any) -> None:
    """For each budget, find the least burden that it can buy, and the cost of averting one more.

    The budgets run from the least cost to where more buys nothing. PROBLEM's constraints stay, and its
    objective only marks its own optimum on the figure.

    \b
    Examples:
      tbopt tradeoff two-strain --out results
      tbopt tradeoff two-strain --burden final_infected --budgets 50,200
    """
    result = tradeoff(
        problem, budgets=_numbers(",".join(budgets)) if budgets else None, out=output.folder, **options
    )
    solved = result.failed < len(result.rows)
    output.deliver(
        result, problem, failure="" if solved else f"{problem.origin}: no budget has a verified optimum."
    )


def _numbers(text: str) -> list[float]:
    parts = [part.strip() for part in text.replace("−", "-").split(",")]
    if any(re.fullmatch(r"0\d\d", part) for part in parts[1:]):
        raise ProblemError(f"--budgets {text}: a comma parts two budgets. Write 50000, not 50,000.")
    try:
        return [float(part) for part in parts]
    except ValueError:
        raise ProblemError(f"--budgets takes numbers between commas, such as 50,200, not {text!r}.") from None
