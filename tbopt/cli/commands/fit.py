"""`tbopt fit`."""

import math
from typing import Any

import click

from tbopt.cli import terminal
from tbopt.cli.options import (
    Texts,
    assignments,
    bare_and_assigned,
    constant_control_option,
    dates_option,
    names,
    numbers_by_name,
    problem_options,
    repeatable_option,
    seed_option,
    table_options,
)
from tbopt.cli.output import Output, output_options
from tbopt.data.timeline import COUNTS
from tbopt.errors import ProblemError
from tbopt.fitting import fit
from tbopt.fitting.diagnostics import cut_short
from tbopt.fitting.likelihoods import LIKELIHOODS
from tbopt.fitting.profiles import MODES
from tbopt.fitting.study import METHODS
from tbopt.problem import Problem


@click.command()
@problem_options
@click.argument("data")
@click.option(
    "--time",
    metavar="COLUMN",
    help="The column of times or dates, or several, as year,week. Leave it out if they are the headings.",
)
@repeatable_option(
    "--observe",
    required=True,
    metavar="EXPRESSION=COLUMN",
    help="What a column measures. integral(...) is a count over each row's period. Repeatable.",
)
@repeatable_option(
    "--estimate",
    required=True,
    metavar="NAME=LOW:HIGH",
    help="A parameter, or a state for its initial value, with its bounds. Repeatable.",
)
@repeatable_option(
    "--likelihood",
    "likelihoods",
    metavar="[COLUMN=]NAME",
    help=f"How the data scatter: {', '.join(LIKELIHOODS)}. For all columns, or repeated for each.  "
    "[default: normal]",
)
@click.option("--draws", type=int, metavar="N", help="Draw the estimates N times, for `tbopt robust`.")
@click.option(
    "--profile",
    type=click.Choice(MODES),
    default=MODES[0],
    show_default=True,
    help="Profile-likelihood intervals: where the linearised ones mislead, for all estimates, or for none.",
)
@click.option(
    "--method", type=click.Choice(METHODS), default=METHODS[0], show_default=True, help="The search."
)
@click.option("--starts", type=int, metavar="N", help="The starts of least squares.  [default: 8 to 30]")
@click.option("--generations", type=int, metavar="N", help="Evolution: the most generations.  [default: 100]")
@seed_option
@click.option("--time-limit", type=float, metavar="SECONDS", help="Return what there is after this long.")
@repeatable_option(
    "--weight",
    "weights",
    metavar="EXPRESSION=WEIGHT",
    help="Multiply an expression's squared residuals. Repeatable.",
)
@constant_control_option
@click.option(
    "--origin",
    metavar="TIME",
    help="The number or date at which the run starts.  [default: start_time, or the earliest]",
)
@click.option("--time-unit", metavar="UNIT", help="Replace the problem's time unit: day, week, month, year.")
@click.option(
    "--counts",
    type=click.Choice(COUNTS),
    help="A count covers the period starting at its row (the default), or ending there, or all from t = 0.",
)
@click.option(
    "--period", type=float, metavar="LENGTH", help="That period's length.  [default: the rows' spacing]"
)
@dates_option
@table_options
@output_options
def command(
    problem: Problem,
    data: str,
    observe: Texts,
    estimate: Texts,
    likelihoods: Texts,
    weights: Texts,
    controls: Texts,
    output: Output,
    **options: Any,
) -> None:
    """Estimate parameters and initial values of PROBLEM, a built-in name or a path, from DATA.

    DATA is a CSV, TSV or XLSX file, or one of the examples: indonesia, malang.
    --out saves fit-problem.toml, the problem with the estimates in it, for `tbopt solve`, and with
    --draws also fit-draws.csv.

    \b
    Examples:
      tbopt fit indonesia indonesia --time year --observe I=cumulative --estimate beta=0:2 --out fitted
      tbopt fit mine.toml cases.csv --time year --observe "integral(infections)=cases" --estimate beta=0:20
    """
    observed = assignments("--observe", observe, "EXPRESSION=COLUMN")
    result = fit(
        problem,
        data,
        observe=observed,
        likelihood=_likelihoods(likelihoods, observed),
        estimate=_bounds(estimate),
        weights=numbers_by_name("--weight", weights),
        controls=numbers_by_name("--control", controls),
        **options,
    )
    output.deliver(result, result.problem)
    if output.folder is not None and any(band.cut_short for band in result._bands.values()):
        terminal.warn([cut_short(options["time_limit"], "bands", "they are left out")])


def _likelihoods(texts: Texts, observed: dict[str, str]) -> dict[str, str]:
    """The likelihood of each column. A name alone holds for every column that has none of its own."""
    general, assigned = bare_and_assigned(texts)
    if len(general) > 1:
        raise ProblemError(
            f"--likelihood gives both {general[0]} and {general[1]}. Write COLUMN=NAME for each column."
        )
    by_column = assignments("--likelihood", assigned, "NAME or COLUMN=NAME")
    return {text: name for name in general for text in observed if text not in by_column} | by_column


def _bounds(texts: Texts) -> dict[str, tuple[float, float] | None]:
    """The bounds of each --estimate. A name alone has none but its sign, and one left out is infinite."""
    bare, assigned = bare_and_assigned(texts)
    bounds: dict[str, tuple[float, float] | None] = dict.fromkeys(names(bare))
    for name, span in assignments("--estimate", assigned, "NAME=LOW:HIGH").items():
        try:
            low, high = span.replace("−", "-").split(":")
            bounds[name] = (float(low or -math.inf), float(high or math.inf))
        except ValueError:
            raise ProblemError(
                f"--estimate takes NAME=LOW:HIGH, such as {name}=0:2.5, not {f'{name}={span}'!r}. "
                "Repeat the option for each name."
            ) from None
    return bounds
