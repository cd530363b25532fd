"""`tbopt analyze`."""

from typing import Any

import click

from tbopt.analysis import analyze
from tbopt.cli.options import (
    Texts,
    constant_control_option,
    names,
    numbers_by_name,
    problem_options,
    repeatable_option,
    seed_option,
)
from tbopt.cli.output import Output, output_options
from tbopt.cli.studies import parse_grid
from tbopt.errors import ProblemError
from tbopt.expressions.names import split_list
from tbopt.presentation.blocks import Paragraph
from tbopt.problem import Problem

# How many values --vary takes where it gives no count.
_DEFAULT_COUNT = 61


@click.command()
@problem_options
@constant_control_option
@click.option("--time", type=float, metavar="TIME", help="Freeze rates that depend on time at this time.")
@click.option("--period", type=float, metavar="P", help="Give the R0 of a whole period of a seasonal model.")
@click.option(
    "--effective",
    is_flag=True,
    help="Also give the effective number, with the immunity that there is at the start or at --time.",
)
@repeatable_option(
    "--vary",
    metavar="NAME=LOW:HIGH[:COUNT[:log]]",
    help="Follow the equilibria along a parameter or a control, through their folds.",
)
@click.option("--against", metavar="R0", help="Draw those with R0, or a strain's R0, as the horizontal axis.")
@click.option("--portrait", metavar="A,B[,C]", help="Draw a phase portrait in these two or three states.")
@repeatable_option(
    "--start", metavar="A=1,B=2", help="Initial values for one run of the portrait. Repeatable."
)
@click.option(
    "--until", type=float, metavar="TIME", help="End the portrait's runs here.  [default: near rest]"
)
@click.option(
    "--starts",
    type=int,
    default=16,
    show_default=True,
    metavar="N",
    help="Random starts in the search for equilibria.",
)
@seed_option
@output_options
def command(
    problem: Problem,
    output: Output,
    controls: Texts,
    vary: Texts,
    against: str | None,
    portrait: str | None,
    start: Texts,
    until: float | None,
    **options: Any,
) -> None:
    """Find R0, the equilibria and their stability for PROBLEM, a built-in name or a path.

    The controls stay at their baselines unless --control gives other values. R0 needs the file's
    [epidemiology] table. Figures are saved by --out.

    \b
    Examples:
      tbopt analyze indonesia
      tbopt analyze vaccination --control u2=0.1 --json
      tbopt analyze indonesia --vary beta=0:0.3 --portrait S,I --out results
    """
    if len(vary) > 1:
        raise ProblemError("analyze varies one parameter at a time. Give --vary once.")
    if against is not None and not vary:
        raise ProblemError(
            "--against chooses the axis of a bifurcation diagram. Give --vary NAME=LOW:HIGH too."
        )
    counted = [f"{text}:{_DEFAULT_COUNT}" if text.count(":") == 1 else text for text in vary]
    ranges = list(parse_grid(counted).items())
    starts = [numbers_by_name("--start", split_list(text)) for text in start]
    analysis = analyze(problem, controls=numbers_by_name("--control", controls), **options)
    runs = None
    if portrait is not None or starts or until is not None:
        runs = analysis.portrait(
            None if portrait is None else names([portrait]), starts=starts or 8, until=until
        )
    branches = analysis.branches(*ranges[0], against=against) if ranges else None
    view = [*analysis._blocks(), *(branches._blocks() if branches else ())]
    if (branches or runs) and output.folder is None:
        view.append(Paragraph("Give --out DIR to save the figure."))
    output.deliver(analysis, problem, view=view, branches=branches, portrait=runs)
