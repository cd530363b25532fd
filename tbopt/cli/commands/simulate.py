"""`tbopt simulate`."""

from typing import Any

import click

from tbopt.cli.options import (
    Texts,
    control_option,
    dates_option,
    numbers_by_name,
    period_options,
    problem_options,
    seed_option,
    solving_options,
    table_options,
)
from tbopt.cli.output import Output, output_options
from tbopt.cli.studies import count_or_file
from tbopt.errors import ProblemError, SolveError
from tbopt.evaluation.study import simulate
from tbopt.problem import Problem
from tbopt.solving import solve


@click.command()
@problem_options
@control_option(
    help="Give a control a constant, or a rule in time and states. A decision takes a constant. Repeatable.",
)
@click.option("--policy", metavar="FILE", help="Follow this table of times and controls, in CSV or XLSX.")
@click.option("--time", metavar="COLUMN", help="The policy's column of times.  [default: t]")
@click.option(
    "--between",
    type=click.Choice(["linear", "step"]),
    help="Join the policy's rows by lines, or hold each until the next.  [default: linear, unless held]",
)
@click.option("--origin", metavar="TIME", help="The number or date in the policy at which the run starts.")
@dates_option
@table_options
@click.option("--gap", is_flag=True, help="Also solve the problem, and say what this policy loses.")
@click.option("--optimal", is_flag=True, help="Solve the problem without noise first, and follow its policy.")
@click.option("--paths", type=int, metavar="N", help="Draw N random paths of the equation in [noise].")
@click.option(
    "--draws", metavar="N|FILE", help="Also run in N draws from [uncertainty], or in a table of them."
)
@click.option("--samples", type=int, default=5, show_default=True, metavar="N", help="Paths to keep whole.")
@click.option("--steps", type=int, metavar="N", help="Fix the number of steps of the random paths.")
@seed_option
@solving_options
@period_options
@output_options
def command(
    problem: Problem,
    output: Output,
    controls: Texts,
    optimal: bool,
    gap: bool,
    draws: str | None,
    tolerance: float,
    time_limit: float,
    search: str,
    **options: Any,
) -> None:
    """Run the model of PROBLEM, a built-in name or a path, and cost a policy.

    The controls stay at their baselines unless an option gives them. The file needs no controls and no
    objective. The options of a solve apply to --optimal and --gap.

    \b
    Examples:
      tbopt simulate indonesia --control u1=0.5 --out results
      tbopt simulate two-strain --control "u1=min(0.95, I1/500)" --control u2=0.5 --gap
      tbopt simulate malang --scenario stochastic --paths 1000
      tbopt simulate malang --scenario stochastic --paths 1000 --optimal
      tbopt simulate outbreak.toml --policy plan.csv --draws fit-draws.csv
    """
    if optimal and (controls or options["policy"]):
        rival = "--control" if controls else "--policy"
        raise ProblemError(f"--optimal and {rival} both choose the controls. Keep one of them.")
    rules: Any = numbers_by_name("--control", controls)
    optimum = None
    if optimal or gap:
        try:
            optimum = solve(problem, tolerance=tolerance, time_limit=time_limit, search=search)
        except SolveError as error:
            lacking = "optimal policy to follow" if optimal else "optimum to measure the gap to"
            raise SolveError(f"There is no {lacking}. {error}") from None
    measure = optimum if gap and optimum else False
    result = simulate(
        problem, controls=optimum if optimal else rules, gap=measure, draws=count_or_file(draws), **options
    )
    output.deliver(result, problem)
