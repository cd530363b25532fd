"""`tbopt report`."""

from collections.abc import Iterator
from typing import Any

import click

from tbopt.cli import interrupt
from tbopt.cli.options import period_options, problem_options, recovered_option, solving_options
from tbopt.cli.output import Output, UnverifiedError, json_option
from tbopt.common.progress import progress_bar
from tbopt.presentation.blocks import Block, Paragraph, title
from tbopt.presentation.report.result import Report, page_path, report_of, saved
from tbopt.problem import Problem


@click.command()
@problem_options
@click.option("--out", required=True, metavar="FILE.html", help="Write the page to this file.")
@click.option("--cost", metavar="OUTPUT", help="The output that strategies spend.  [default: cost]")
@click.option("--burden", metavar="OUTPUT", help="The output that strategies avert.  [default: cases]")
@recovered_option
@period_options
@solving_options
@json_option
def command(problem: Problem, output: Output, out: str, **options: Any) -> None:
    """Write one HTML page on PROBLEM, a built-in name or a path, that works offline and prints well.

    It has the model, the optimal policy and its checks, the comparison with the sweep, sensitivities,
    strategies and R0. A part that does not apply is left out, with its reason. Without a verified
    optimum the page says so, and the exit status is 1.

    \b
    Examples:
      tbopt report two-strain --out two-strain.html
      tbopt report vaccination --scenario adults --hold 2 --out adults.html
    """
    path = page_path(out)
    with progress_bar("Reporting") as advance:
        result = report_of(problem, progress=advance, **options)
    interrupt.check()
    result = saved(result, path)
    output.show(result.to_dict, _blocks(result), result.warnings)
    if result.message:
        raise UnverifiedError(f"{problem.origin}: {result.message}")


def _blocks(result: Report) -> Iterator[Block]:
    objective = "" if result.objective is None else f", objective {result.objective:z.7g}"
    yield title(result.problem, result.status + objective)
    lines = [f"Left out ({part}): {reason}" for part, reason in result.left_out.items()]
    lines.append(f"Wrote {result.path} ({len(result.html.encode()) / 1000:,.0f} kB).")
    yield Paragraph("\n".join(lines))
