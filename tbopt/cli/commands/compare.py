"""`tbopt compare`."""

from typing import Any

import click

from tbopt.cli import terminal
from tbopt.cli.options import (
    problem_options,
    search_option,
    sweep_options,
    time_limit_option,
    tolerance_option,
)
from tbopt.cli.output import Output, output_options
from tbopt.common.progress import progress_bar
from tbopt.problem import Problem
from tbopt.studies.compare.study import comparison_of


@click.command()
@problem_options
@tolerance_option
@click.option("--study", is_flag=True, help="Also measure error against time over a range of tolerances.")
@time_limit_option
@search_option
@output_options
@click.option("--max-iterations", type=int, metavar="N", help="Sweep: the most sweeps.")
@sweep_options
def command(problem: Problem, output: Output, **options: Any) -> None:
    """Solve PROBLEM, a built-in name or a path, by collocation and by the forward-backward sweep.

    Where the sweep cannot do the problem, the direct result comes alone, with the reason.
    If a method ends unverified, the exit status is 1.

    \b
    Examples:
      tbopt compare two-strain --out results
      tbopt compare two-strain --study --out results
      tbopt compare two-strain --steps 1000 --relaxation 0.5 --relative-change 1e-4
    """
    with progress_bar("Solving") as advance:
        comparison = comparison_of(problem, progress=advance, **options)
    output.deliver(
        comparison, problem, failure=comparison._failure() and f"{problem.origin}: {comparison.message}"
    )
    if comparison.study is not None and output.folder is None and not output.as_json:
        terminal.note("Add --out DIR to save the figure of error against time.")
